//! A model's ζ and π on a set of rows, computed in batches on the device and kept on the host.

use rayon::prelude::*;

use super::factored::Factored;
use super::{Corpus, Potentials};
use crate::device::{self, padded_matrix};
use crate::error::{Result, in_order};
use crate::fused::{log_normalise_rows, map_in_place, vectorised, wide_exps, wide_ln};
use crate::model::{AgentModel, Head, check_finite};
use crate::numeric::log_normalise;

/// Emissions are computed for this many steps at a time, so that they stay in the nearest cache.
const EMISSION_STEPS: usize = 32;
/// This many batches are scored in parallel before their results are gathered.
const PARALLEL_BATCHES: usize = 32;
/// A factored ζ's terms are clamped to ± this, so that their exponentials stay in range.
pub(super) const TERM_LIMIT: f32 = 60.0;

pub(crate) struct Scores {
    head: Head,
    subtasks: usize,
    /// A factored ζ's table, `(K + 1) × K`.
    switches: Option<Vec<f32>>,
    /// For each row, log ζ as `(K + 1) × K`, or if ζ is factored, the three terms of [`Factored`].
    transitions: Vec<f32>,
    /// π's normalised outputs: `rows × K × outputs`
    policies: Vec<f32>,
    outputs: usize,
}

impl Scores {
    /// Scores encoded rows, one after another.
    pub fn new(model: &dyn AgentModel, rows: &[f32]) -> Result<Self> {
        let layout = model.layout();
        let device = model.device();
        let width = layout.row_width();
        let subtasks = layout.subtasks();
        let outputs = layout.action_outputs();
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
            // Drop the padding.
            let rows = batch.len() / width;
            let values_per_subtask = if factored.is_some() { 2 } else { subtasks + 1 };
            transitions.truncate(rows * subtasks * values_per_subtask);
            policies.truncate(rows * subtasks * outputs);
            check_finite(&transitions)?;
            check_finite(&policies)?;
            match &switches {
                Some(switches) => transitions = normalised_terms(switches, &transitions, subtasks),
                None => log_normalise_rows(&mut transitions, subtasks),
            }
            let masks =
                batch.chunks(width).flat_map(|row| std::iter::repeat_n(layout.mask_of(row), subtasks));
            Head::normalise(&layout.space().actions, &mut policies, masks);
            Ok((transitions, policies))
        };
        let widest = width.max(subtasks * outputs.max(subtasks + 1));
        let batch_size = width * device::batch_rows(&device, widest);
        let mut transitions = Vec::new();
        let mut policies = Vec::with_capacity(rows.len() / width * subtasks * outputs);
        for batches in rows.chunks(PARALLEL_BATCHES * batch_size) {
            for (batch_transitions, batch_policies) in in_order(batches.par_chunks(batch_size).map(score))? {
                transitions.extend(batch_transitions);
                policies.extend(batch_policies);
            }
        }
        Ok(Self { head: layout.head().clone(), subtasks, switches, transitions, policies, outputs })
    }

    /// Scores from tables of log potentials for discrete actions. They need not be normalised, and in variational Bayes
    /// they are not.
    pub fn from_tables(subtasks: usize, choices: usize, transitions: Vec<f32>, policies: Vec<f32>) -> Self {
        Self { head: Head::Categorical, subtasks, switches: None, transitions, policies, outputs: choices }
    }

    fn stored_transitions(&self, row: usize) -> &[f32] {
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
        let table =
            self.with_emissions(self.stored_transitions(row).to_vec(), vec![0.0; self.subtasks], true);
        table.transitions(0, Some(previous)).to_vec()
    }

    /// The table of one trajectory, ignoring its labels. `self` must have been computed from this corpus's rows.
    pub fn potentials(&self, corpus: &Corpus, trajectory: usize) -> Potentials {
        let steps = corpus.trajectories[trajectory].clone();
        let steps = steps.map(|entry| (corpus.entries[entry].row(), corpus.action(entry)));
        self.table(steps, corpus.sources[trajectory].is_start)
    }

    /// The table for a sequence of steps, each given as a row number and an encoded action. Unless the steps start an
    /// episode, every subtask is equally likely to come first.
    pub fn table<'a>(&self, steps: impl Iterator<Item = (usize, &'a [f32])>, is_start: bool) -> Potentials {
        let mut transitions = Vec::with_capacity(steps.size_hint().0 * 3 * self.subtasks);
        let mut taken = Vec::new();
        for (row, action) in steps {
            transitions.extend_from_slice(self.stored_transitions(row));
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
            if !is_start && let Some(start) = transitions.get_mut(count * count..(count + 1) * count) {
                start.copy_from_slice(&uniform);
            }
            return Potentials::dense(count, transitions, emissions);
        };
        let table = switches[..count * count].to_vec();
        let mut start = uniform;
        if is_start && let Some(entering) = transitions.get(count..2 * count) {
            start = switches[count * count..].iter().zip(entering).map(|(cell, term)| cell + term).collect();
            log_normalise(&mut start);
        }
        Potentials::factored(Factored { start, table, terms: transitions }, emissions)
    }
}

/// Turns each row's two terms, `to` and `keep`, into the three of [`Factored`]. The new first term, `from`, makes ζ sum
/// to 1 after each previous subtask.
fn normalised_terms(switches: &[f32], terms: &[f32], count: usize) -> Vec<f32> {
    let clamped: Vec<f32> = terms.iter().map(|term| term.clamp(-TERM_LIMIT, TERM_LIMIT)).collect();
    // Transposed, the table has a row for each subtask entered, so one inner loop adds to every previous subtask's total.
    let by_entered: Vec<f32> =
        (0..count * count).map(|cell| switches[cell % count * count + cell / count]).collect();
    let weights = wide_exps(&clamped);
    let mut switching = wide_exps(&by_entered);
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
    let mut normalised = Vec::with_capacity(terms.len() / 2 * 3);
    for (from, to_and_keep) in totals.chunks_exact(count).zip(clamped.chunks_exact(2 * count)) {
        normalised.extend(from.iter().map(|&term| term as f32));
        normalised.extend_from_slice(to_and_keep);
    }
    normalised
}
