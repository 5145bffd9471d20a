//! The recordings as a player learns from them: every step, with the subtask that the model decodes there.

use rand::RngExt;
use rayon::prelude::*;

use crate::error::{Result, in_order};
use crate::inference::{Corpus, Decoder, Next, Stretch, Viterbi};
use crate::learn::em::Draw;
use crate::learn::parts::replay::Transitions;
use crate::learn::parts::roles::Role;
use crate::model::View;
use crate::random::Generator;

/// Decoding takes this many steps at a time, which bounds its memory.
const PIECE: usize = 4096;
/// A labelled step is drawn this many times as often as another, since good play needs the true moments of switching.
const LABELLED_WEIGHT: f64 = 3.0;

/// The model that decodes them no longer changes, so a checkpoint need not hold them.
pub(super) struct Examples {
    subtasks: Vec<u8>,
    count: usize,
}

impl Examples {
    pub fn decoded(role: &Role) -> Result<Self> {
        let pieces: Vec<Stretch> = role.corpus.stretches().flat_map(|stretch| stretch.pieces(PIECE)).collect();
        let per_job = (PIECE * pieces.len()).div_ceil(role.corpus.entries.len());
        let (model, corpus) = (&*role.model, &role.corpus);
        let decode = |pieces: &[Stretch]| {
            let (decoder, mut subtasks) = (Decoder::new(model, corpus, pieces)?, Vec::new());
            for (index, mut table) in decoder.weighed(&decoder.plain(), View::Whole)?.into_iter().enumerate() {
                let path = decoder.excerpt.solve(&mut table, index, &Viterbi)?;
                subtasks.extend(path.subtasks().iter().map(|&subtask| subtask as u8));
            }
            Ok(subtasks)
        };
        let mut subtasks = Vec::with_capacity(corpus.entries.len());
        // A thread that waits within one job starts another, so only a wave bounds how many are in memory.
        for wave in pieces.chunks(2 * rayon::current_num_threads() * per_job) {
            subtasks.extend(in_order(wave.par_chunks(per_job).map(decode))?.into_iter().flatten());
        }
        Ok(Self { subtasks, count: model.layout().subtasks() })
    }

    pub fn at(&self, corpus: &Corpus, entry: usize) -> Draw {
        let previous = corpus.entry_before(entry).map_or(self.count, |before| self.subtasks[before].into());
        Draw { entry, previous: Some(previous), subtask: self.subtasks[entry].into() }
    }

    pub fn draw(&self, corpus: &Corpus, count: usize, rng: &mut Generator) -> Vec<Draw> {
        let attempt = || {
            let entry = rng.random_range(0..self.subtasks.len());
            let is_kept = corpus.entries[entry].label().is_some() || rng.random_bool(1.0 / LABELLED_WEIGHT);
            is_kept.then(|| self.at(corpus, entry))
        };
        std::iter::repeat_with(attempt).flatten().take(count).collect()
    }

    /// Up to `count` drawn steps as transitions. One is left out if its action or its outcome is unknown.
    pub fn transitions(&self, corpus: &Corpus, count: usize, rng: &mut Generator) -> Transitions {
        let mut transitions = Transitions::default();
        for Draw { entry, previous, subtask } in self.draw(corpus, count, rng) {
            let next = if corpus.entries[entry].next == Next::Step { entry + 1 } else { entry };
            let subtasks = [previous.unwrap_or(self.count), subtask];
            transitions.push_demonstrated(corpus, entry, subtasks, |_| self.subtasks[next].into());
        }
        transitions
    }
}
