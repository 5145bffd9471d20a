//! A model's ζ and π on a set of rows, computed in batches on the device and kept on the host.

use rayon::prelude::*;

use super::factored::Factored;
use super::{Corpus, Potentials};
use crate::device::{self, padded_matrix};
use crate::error::{Result, in_order};
use crate::fused::{log_normalise_rows, map_in_place, vectorised, wide_exps, wide_ln};
use crate::model::{AgentModel, Head, check_finite};
use crate::numeric::log_normalise;

/// Steps whose emissions are worked out together, which keeps them in the nearest cache.
const EMISSION_STEPS: usize = 32;
/// Batches that threads work on at once, before their results are gathered.
const WAVE: usize = 32;
/// A factored ζ's terms are held within this, so that their exponentials stay in range.
pub(super) const REACH: f32 = 60.0;

pub(crate) struct Scores {
    head: Head,
    subtasks: usize,
    /// A factored ζ's table, `(K + 1) × K`.
    switches: Option<Vec<f32>>,
    /// For each row, log ζ as `(K + 1) × K`, or with a table, the three terms of [`Factored`].
    transitions: Vec<f32>,
    /// π's normalised outputs: `rows × K × outputs`
    policies: Vec<f32>,
    outputs: usize,
}

impl Scores {
    /// Scores encoded rows, one after another.
    pub fn new(model: &dyn AgentModel, rows: &[f32]) -> Result<Self> {
        let (layout, device) = (model.layout(), model.device());
        let (width, subtasks, outputs) = (layout.row_width(), layout.subtasks(), layout.action_outputs());
        let factored = model.factored_zeta();
        let switches = factored.map(|zeta| device::read(zeta.switches.clone())).transpose()?;
        let score = |batch: &[f32]| {
            let inputs = |columns: usize| {
                let mut values = Vec::with_capacity(batch.len());
                batch.chunks(width).for_each(|row| values.extend_from_slice(&row[..columns]));
                padded_matrix(values, columns, &device)
            };
            let mut transitions = device::read(match factored {
                Some(zeta) => zeta.terms.all(inputs(layout.subtask_inputs())),
                None => model.subtask_logits(inputs(layout.subtask_inputs())),
            })?;
            let mut policies = device::read(model.action_outputs(inputs(layout.action_inputs())))?;
            let rows = batch.len() / width;
            transitions.truncate(rows * subtasks * if factored.is_some() { 2 } else { subtasks + 1 });
            policies.truncate(rows * subtasks * outputs);
            check_finite(&transitions).and_then(|()| check_finite(&policies))?;
            match &switches {
                Some(switches) => transitions = normalised_terms(switches, &transitions, subtasks),
                None => log_normalise_rows(&mut transitions, subtasks),
            }
            let masks =
                batch.chunks(width).flat_map(|row| std::iter::repeat_n(layout.mask_of(row), subtasks));
            Head::normalise(&layout.space().actions, &mut policies, masks);
            Ok((transitions, policies))
        };
        let size = width * device::batch_rows(&device, width.max(subtasks * outputs.max(subtasks + 1)));
        let (mut transitions, mut policies) =
            (Vec::new(), Vec::with_capacity(rows.len() / width * subtasks * outputs));
        for wave in rows.chunks(WAVE * size) {
            for (own_transitions, own_policies) in in_order(wave.par_chunks(size).map(score))? {
                transitions.extend(own_transitions);
                policies.extend(own_policies);
            }
        }
        Ok(Self { head: layout.head().clone(), subtasks, switches, transitions, policies, outputs })
    }

    /// Log potentials for discrete actions that need not be normalised, as variational Bayes has.
    pub fn from_tables(subtasks: usize, choices: usize, transitions: Vec<f32>, policies: Vec<f32>) -> Self {
        Self { head: Head::Categorical, subtasks, switches: None, transitions, policies, outputs: choices }
    }

    fn stored(&self, row: usize) -> &[f32] {
        let size = self.subtasks * if self.switches.is_some() { 3 } else { self.subtasks + 1 };
        &self.transitions[row * size..][..size]
    }

    fn stored_policies(&self, row: usize) -> &[f32] {
        let size = self.subtasks * self.outputs;
        &self.policies[row * size..][..size]
    }

    /// π's normalised outputs under each subtask.
    pub fn policies(&self, row: usize) -> std::slice::Chunks<'_, f32> {
        self.stored_policies(row).chunks(self.outputs)
    }

    /// log ζ at one row, after a subtask.
    pub fn next_subtasks(&self, row: usize, previous: usize) -> Vec<f32> {
        let table = self.with_emissions(self.stored(row).to_vec(), vec![0.0; self.subtasks], true);
        table.transitions(0, Some(previous)).to_vec()
    }

    /// The table of one of the corpus's trajectories, whatever its labels. These must be the corpus's scores.
    pub fn potentials(&self, corpus: &Corpus, trajectory: usize) -> Potentials {
        let steps = corpus.trajectories[trajectory].clone();
        let steps = steps.map(|entry| (corpus.entries[entry].row(), corpus.action(entry)));
        self.table(steps, corpus.sources[trajectory].is_start)
    }

    /// The table of steps that each have a row and an encoded action. Unless they start an episode, any subtask
    /// may come first.
    pub fn table<'a>(&self, steps: impl Iterator<Item = (usize, &'a [f32])>, is_start: bool) -> Potentials {
        let (mut transitions, mut taken) =
            (Vec::with_capacity(steps.size_hint().0 * 3 * self.subtasks), Vec::new());
        for (row, action) in steps {
            transitions.extend_from_slice(self.stored(row));
            taken.push((self.stored_policies(row), action));
        }
        let emissions =
            taken.chunks(EMISSION_STEPS).map(|steps| self.head.log_likelihoods(steps, self.outputs));
        self.with_emissions(transitions, emissions.collect::<Vec<_>>().concat(), is_start)
    }

    fn with_emissions(&self, mut transitions: Vec<f32>, emissions: Vec<f32>, is_start: bool) -> Potentials {
        let count = self.subtasks;
        let uniform = vec![-(count as f32).ln(); count];
        let Some(switches) = &self.switches else {
            if let Some(start) = transitions.get_mut(count * count..(count + 1) * count).filter(|_| !is_start)
            {
                start.copy_from_slice(&uniform);
            }
            return Potentials::dense(count, transitions, emissions);
        };
        let (table, mut start) = (switches[..count * count].to_vec(), uniform);
        if let Some(entering) = transitions.get(count..2 * count).filter(|_| is_start) {
            start = switches[count * count..].iter().zip(entering).map(|(cell, term)| cell + term).collect();
            log_normalise(&mut start);
        }
        Potentials::factored(Factored { start, table, terms: transitions }, emissions)
    }
}

/// Puts before each row's terms for entering and keeping a subtask the one that makes ζ sum to 1.
fn normalised_terms(switches: &[f32], terms: &[f32], count: usize) -> Vec<f32> {
    let held: Vec<f32> = terms.iter().map(|term| term.clamp(-REACH, REACH)).collect();
    // With a row for each subtask that is entered, every subtask that is left gets its sum in one loop.
    let by_entered: Vec<f32> =
        (0..count * count).map(|cell| switches[cell % count * count + cell / count]).collect();
    let (weights, mut switching) = (wide_exps(&held), wide_exps(&by_entered));
    let staying: Vec<f64> = switching.iter_mut().step_by(count + 1).map(std::mem::take).collect();
    let mut totals = vec![0.0; terms.len() / 2];
    vectorised(
        #[inline(always)]
        || {
            for (totals, weights) in totals.chunks_exact_mut(count).zip(weights.chunks_exact(2 * count)) {
                let (entering, keeping) = weights.split_at(count);
                for (((total, staying), entering), keeping) in
                    totals.iter_mut().zip(&staying).zip(entering).zip(keeping)
                {
                    *total = staying * entering * keeping;
                }
                for (cells, entering) in switching.chunks_exact(count).zip(entering) {
                    totals.iter_mut().zip(cells).for_each(|(total, cell)| *total += cell * entering);
                }
            }
        },
    );
    map_in_place(
        &mut totals,
        #[inline(always)]
        |total| -f64::from(wide_ln(total)),
    );
    let mut all = Vec::with_capacity(terms.len() / 2 * 3);
    for (from, others) in totals.chunks_exact(count).zip(held.chunks_exact(2 * count)) {
        all.extend(from.iter().map(|&term| term as f32));
        all.extend_from_slice(others);
    }
    all
}
