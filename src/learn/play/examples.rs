//! The recordings as a player learns from them: every step, with the subtask that the model decodes there.

use rand::RngExt;
use rayon::prelude::*;

use crate::error::{Result, in_order};
use crate::inference::{Corpus, Filtering, Next, Stretch, Tables, Viterbi};
use crate::learn::em::Draw;
use crate::learn::fit::LABELLED_WEIGHT;
use crate::learn::folds::{LONG_PIECE_STEPS, in_long_pieces};
use crate::learn::parts::replay::Transitions;
use crate::learn::parts::roles::Role;
use crate::model::{AgentModel, Level, View};
use crate::random::{self, Generator, Stream};

/// The probability that π is shown an unlabelled step under a subtask drawn by how well it explains the action, instead
/// of the decoded subtask.
const REDRAW_PROBABILITY: f64 = 0.7;
/// A distribution over subtasks is stored as this many samples at each step.
const DRAWS: usize = 4;

/// The decoded steps of a role's corpus. The model that decodes them no longer changes, so a checkpoint need not hold
/// them.
pub(super) struct Examples {
    /// One for each of the corpus's entries.
    steps: Vec<Subtasks>,
    /// The entries that have a label.
    labelled: Vec<u32>,
    subtask_count: usize,
}

/// The subtasks that the model infers at one step.
struct Subtasks {
    /// The subtask on Viterbi's path.
    decoded: u8,
    /// Draws from the live filter, which knows only the steps so far.
    live: [u8; DRAWS],
    /// Draws in proportion to the probability that each subtask gives this step's action.
    by_action: [u8; DRAWS],
}

impl Examples {
    pub fn decoded(role: &Role) -> Result<Self> {
        let model = &role.whole_model(None);
        let corpus = &role.corpus;
        let pieces = in_long_pieces(&corpus.stretches().collect::<Vec<_>>());
        let per_job = (LONG_PIECE_STEPS * pieces.len()).div_ceil(corpus.entries.len());
        let mut steps = Vec::with_capacity(corpus.entries.len());
        // A rayon thread that waits inside one job starts another, so the jobs run in waves to bound how many are in
        // memory at once.
        for wave in pieces.chunks(2 * rayon::current_num_threads() * per_job) {
            let jobs = wave.par_chunks(per_job).map(|pieces| decode(model, corpus, pieces));
            steps.extend(in_order(jobs)?.into_iter().flatten());
        }
        let has_label = |&entry: &u32| corpus.entries[entry as usize].label().is_some();
        let labelled: Vec<u32> = (0..steps.len() as u32).filter(has_label).collect();
        Ok(Self { steps, labelled, subtask_count: model.layout().subtasks() })
    }

    pub fn unlabelled_share(&self) -> f32 {
        (self.steps.len() - self.labelled.len()) as f32 / self.steps.len() as f32
    }

    /// A step with its decoded subtask and the previous step's.
    pub fn at(&self, corpus: &Corpus, entry: usize) -> Draw {
        let previous =
            corpus.entry_before(entry).map_or(self.subtask_count, |before| self.steps[before].decoded.into());
        Draw { entry, previous: Some(previous), subtask: self.steps[entry].decoded.into() }
    }

    /// Random steps, as they were decoded.
    pub fn draw(&self, corpus: &Corpus, count: usize, rng: &mut Generator) -> Vec<Draw> {
        // Draw from all steps followed by repeats of the labelled ones, which makes a labelled step `LABELLED_WEIGHT`
        // times as likely as another.
        let places = self.steps.len() + (LABELLED_WEIGHT as usize - 1) * self.labelled.len();
        let entry = |place: usize| match place.checked_sub(self.steps.len()) {
            Some(repeat) => self.labelled[repeat % self.labelled.len()] as usize,
            None => place,
        };
        let entries: Vec<usize> = (0..count).map(|_| entry(rng.random_range(0..places))).collect();
        entries.into_iter().map(|entry| self.at(corpus, entry)).collect()
    }

    /// Random steps for one level to learn from. A decoded path has hindsight, which an agent in play lacks, so the
    /// agent will often be in a different subtask from the path's. The steps are altered to prepare the level for that.
    pub fn draw_for(&self, level: Level, corpus: &Corpus, count: usize, rng: &mut Generator) -> Vec<Draw> {
        let mut draws = self.draw(corpus, count, rng);
        for draw in &mut draws {
            let pick = rng.random_range(0..DRAWS);
            let is_labelled = corpus.entries[draw.entry].label().is_some();
            match (level, corpus.entry_before(draw.entry)) {
                // ζ is given the live filter's previous subtask, and so learns to switch when that was wrong.
                (Level::Subtask, Some(before)) => draw.previous = Some(self.steps[before].live[pick].into()),
                // A step teaches every subtask that would have taken the same action, so that a subtask can also act
                // outside the places where it was decoded.
                (Level::Action, _) if !is_labelled && rng.random_bool(REDRAW_PROBABILITY) => {
                    draw.subtask = self.steps[draw.entry].by_action[pick].into();
                }
                _ => {}
            }
        }
        draws
    }

    /// Up to `count` drawn steps as transitions. One is left out if its action or its outcome is unknown.
    pub fn transitions(&self, corpus: &Corpus, count: usize, rng: &mut Generator) -> Transitions {
        let mut transitions = Transitions::default();
        for Draw { entry, previous, subtask } in self.draw(corpus, count, rng) {
            let next = if corpus.entries[entry].next == Next::Step { entry + 1 } else { entry };
            let subtasks = [previous.unwrap_or(self.subtask_count), subtask];
            transitions.push_demonstrated(corpus, entry, subtasks, |_| self.steps[next].decoded.into());
        }
        transitions
    }
}

fn decode(model: &dyn AgentModel, corpus: &Corpus, pieces: &[Stretch]) -> Result<Vec<Subtasks>> {
    let tables = Tables::new(model, corpus, pieces);
    let plain = tables.policy_tables()?;
    let rng = &mut random::generator(0, Stream::Probe, pieces[0].entries.start);
    let paths = tables.solve(&mut tables.weighed(&plain, View::Whole)?, &Viterbi)?;
    let beliefs = tables.solve(&mut tables.weighed(&plain, View::Past)?, &Filtering)?;
    let mut steps = Vec::new();
    for ((path, live), plain) in paths.iter().zip(beliefs).zip(plain.into_tables()?) {
        steps.extend(path.subtasks().iter().enumerate().map(|(step, &subtask)| Subtasks {
            decoded: subtask as u8,
            live: [(); DRAWS].map(|()| random::weighted_draw(live.probabilities(step), rng) as u8),
            by_action: [(); DRAWS].map(|()| random::softmax_draw(plain.emissions(step), 1.0, rng) as u8),
        }));
    }
    Ok(steps)
}
