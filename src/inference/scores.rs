//! A model's ζ and π on a set of rows, computed in batches on the device and kept on the host.

use rayon::prelude::*;

use super::factored::Factored;
use super::{Corpus, Potentials};
use crate::device::{self, matrix};
use crate::error::{Result, in_order};
use crate::model::{AgentModel, Head, check_finite};
use crate::numeric::log_normalise;

/// Rows in one batch. More would only push the hidden layers out of a processor's cache.
const BATCH: usize = 512;
/// Batches that threads work on at once, before their results are gathered.
const WAVE: usize = 32;
/// A factored ζ's terms are held within this, so that their exponentials stay in range.
const REACH: f32 = 60.0;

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
                matrix(values, columns, &device)
            };
            let mut transitions = device::read(match factored {
                Some(zeta) => zeta.terms.all(inputs(layout.subtask_inputs())),
                None => model.subtask_logits(inputs(layout.subtask_inputs())),
            })?;
            let mut policies = device::read(model.action_outputs(inputs(layout.action_inputs())))?;
            check_finite(&transitions).and_then(|()| check_finite(&policies))?;
            match &switches {
                Some(switches) => transitions = normalised_terms(switches, &transitions, subtasks),
                None => transitions.chunks_mut(subtasks).for_each(log_normalise),
            }
            if layout.is_discrete() {
                for (policies, row) in policies.chunks_mut(subtasks * outputs).zip(batch.chunks(width)) {
                    for policy in policies.chunks_mut(outputs) {
                        Head::normalise(&layout.space().actions, policy, layout.mask_of(row));
                    }
                }
            }
            Ok((transitions, policies))
        };
        let (mut transitions, mut policies) = (Vec::new(), Vec::new());
        for wave in rows.chunks(WAVE * BATCH * width) {
            for (own_transitions, own_policies) in in_order(wave.par_chunks(BATCH * width).map(score))? {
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

    /// π's normalised outputs under each subtask.
    pub fn policies(&self, row: usize) -> std::slice::Chunks<'_, f32> {
        let size = self.subtasks * self.outputs;
        self.policies[row * size..][..size].chunks(self.outputs)
    }

    /// log ζ at one row, after a subtask.
    pub fn next_subtasks(&self, row: usize, previous: usize) -> Vec<f32> {
        self.table([(row, &[][..])].into_iter(), true).transitions(0, Some(previous)).to_vec()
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
        let (count, mut transitions, mut emissions) = (self.subtasks, Vec::new(), Vec::new());
        transitions.reserve(steps.size_hint().0 * 3 * count);
        emissions.reserve(steps.size_hint().0 * count);
        for (row, action) in steps {
            transitions.extend_from_slice(self.stored(row));
            let log_volume = self.head.log_volume(action);
            emissions.extend(
                self.policies(row).map(|policy| self.head.log_probability(policy, action) - log_volume),
            );
        }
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
    let mut switching: Vec<f64> =
        switches[..count * count].iter().map(|&cell| f64::from(cell).exp()).collect();
    let staying: Vec<f64> = switching.iter_mut().step_by(count + 1).map(std::mem::take).collect();
    let (mut all, mut entering) = (Vec::with_capacity(terms.len() / 2 * 3), vec![0.0; count]);
    for row in terms.chunks(2 * count) {
        let held = |term: &f32| term.clamp(-REACH, REACH);
        entering.iter_mut().zip(row).for_each(|(weight, term)| *weight = held(term).exp().into());
        for (previous, cells) in switching.chunks(count).enumerate() {
            let leaving: f64 = cells.iter().zip(&entering).map(|(cell, weight)| cell * weight).sum();
            let keeping =
                staying[previous] * entering[previous] * f64::from(held(&row[count + previous]).exp());
            // Most totals fit an `f32`, whose logarithm takes half the time.
            let total = leaving + keeping;
            all.push(if (total as f32).is_normal() { -(total as f32).ln() } else { -total.ln() as f32 });
        }
        all.extend(row.iter().map(held));
    }
    all
}
