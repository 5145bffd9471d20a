//! The table of log potentials that every kind of inference reads.

use std::sync::OnceLock;

use super::factored::Factored;
use crate::error::{Error, Result, ensure};
use crate::model::{Decoder, Weights};
use crate::text::counted;

/// Each source's log potentials for one stretch, `steps × K`.
pub(crate) type SourcePotentials = Vec<Vec<f32>>;

/// log ζ (the transitions) and log π (the emissions) along one trajectory. At a labelled step, every subtask but the
/// label has an emission of −∞.
///
/// For a model with a [`Decoder`], log ζ and log π are weighted, and the decoder's evidence is
/// added to them.
#[derive(Clone, Debug)]
pub struct Potentials {
    pub(super) subtasks: usize,
    /// `steps × K`
    pub(super) emissions: Vec<f32>,
    pub(super) factored: Option<Factored>,
    /// `steps × (K + 1) × K`. Factored transitions are expanded to this form only if a solver asks for it.
    dense: OnceLock<Vec<f32>>,
}

impl Potentials {
    /// A table from your own numbers. For each step, `transitions` has `(subtasks + 1) × subtasks` values laid
    /// out as [`AgentModel::subtask_logits`](crate::AgentModel::subtask_logits), and `emissions` has `subtasks`.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if `subtasks` is 0, if the two lengths do not make the same whole number of steps, or if a
    /// value is NaN or +∞.
    pub fn new(subtasks: usize, transitions: Vec<f32>, emissions: Vec<f32>) -> Result<Self> {
        let whole_steps = subtasks > 0 && emissions.len().is_multiple_of(subtasks);
        let fits =
            whole_steps && Some(transitions.len()) == emissions.len().checked_mul(subtasks.saturating_add(1));
        ensure!(
            fits,
            Error::Mismatch,
            "{} and {} make no table for {}",
            counted(transitions.len(), "transition"),
            counted(emissions.len(), "emission"),
            counted(subtasks, "subtask")
        );
        let usable = transitions.iter().chain(&emissions).all(|&value| value < f32::INFINITY);
        ensure!(usable, Error::Mismatch, "a log potential is NaN or +∞");
        Ok(Self::dense(subtasks, transitions, emissions))
    }

    pub(super) fn dense(subtasks: usize, transitions: Vec<f32>, emissions: Vec<f32>) -> Self {
        Self { subtasks, emissions, factored: None, dense: transitions.into() }
    }

    pub(super) fn factored(transitions: Factored, emissions: Vec<f32>) -> Self {
        Self {
            subtasks: transitions.start.len(),
            emissions,
            factored: Some(transitions),
            dense: OnceLock::new(),
        }
    }

    /// A table whose transitions are the same at every step. `switches` is `(K + 1) × K`, like ζ's logits. Its last
    /// row, for the start, is used only if the table starts an episode.
    pub(crate) fn stationary(switches: &[f32], is_start: bool, emissions: Vec<f32>, subtasks: usize) -> Self {
        let (table, start) = switches.split_at(subtasks * subtasks);
        let start = if is_start { start.to_vec() } else { vec![0.0; subtasks] };
        Self::factored(Factored { start, table: table.to_vec(), terms: Vec::new() }, emissions)
    }

    /// How many steps it has.
    pub fn steps(&self) -> usize {
        self.emissions.len() / self.subtasks
    }

    /// How many subtasks it has.
    pub fn subtasks(&self) -> usize {
        self.subtasks
    }

    /// log ζ of each subtask at a step, after `previous`, which is `None` at the start.
    ///
    /// # Panics
    /// If there is no such step.
    pub fn transitions(&self, step: usize, previous: Option<usize>) -> &[f32] {
        let count = self.subtasks;
        let dense = self.dense.get_or_init(|| match &self.factored {
            Some(factored) => (0..self.steps()).flat_map(|step| factored.expanded(step)).collect(),
            None => Vec::new(),
        });
        &dense[(step * (count + 1) + previous.unwrap_or(count)) * count..][..count]
    }

    /// log π of the step's action under each subtask.
    ///
    /// # Panics
    /// If there is no such step.
    pub fn emissions(&self, step: usize) -> &[f32] {
        &self.emissions[step * self.subtasks..][..self.subtasks]
    }

    /// One step's transitions, `(K + 1) × K`. Factored transitions are expanded into `buffer`.
    pub(super) fn transition_matrix<'a>(&'a self, step: usize, buffer: &'a mut Vec<f32>) -> &'a [f32] {
        let size = (self.subtasks + 1) * self.subtasks;
        match (&self.factored, self.dense.get()) {
            (Some(factored), None) => {
                factored.expand_into(step, buffer);
                buffer
            }
            (_, dense) => dense.map_or(&[][..], |dense| &dense[step * size..][..size]),
        }
    }

    /// The transitions into one subtask at a step, from each previous subtask.
    pub(super) fn arrivals(&self, step: usize, subtask: usize) -> Vec<f32> {
        match &self.factored {
            Some(factored) => {
                (0..self.subtasks).map(|previous| factored.log(step, previous, subtask)).collect()
            }
            None => {
                (0..self.subtasks).map(|previous| self.transitions(step, Some(previous))[subtask]).collect()
            }
        }
    }

    fn transition(&self, step: usize, previous: Option<usize>, subtask: usize) -> f32 {
        match (&self.factored, previous) {
            (Some(factored), None) => factored.start[subtask],
            (Some(factored), Some(previous)) => factored.log(step, previous, subtask),
            (None, _) => self.transitions(step, previous)[subtask],
        }
    }

    /// The sum of the transitions and emissions along a path of subtasks.
    pub(super) fn log_joint(&self, path: &[usize]) -> f64 {
        let term = |(step, &subtask): (usize, &usize)| {
            let previous = step.checked_sub(1).map(|before| path[before]);
            f64::from(self.transition(step, previous, subtask)) + f64::from(self.emissions(step)[subtask])
        };
        path.iter().enumerate().map(term).sum()
    }

    /// At each labelled step, rules out every subtask except the label and the subtasks merged into it.
    pub(super) fn constrain(&mut self, labels: impl Iterator<Item = Option<usize>>, merges: &[usize]) {
        rule_out(&mut self.emissions, self.subtasks, labels, merges, f32::NEG_INFINITY);
    }

    /// Weights this table of ζ and π, and adds it to a table made by [`stationary`](Self::stationary).
    pub(crate) fn added_to(&self, mut stationary: Self, weights: &Weights) -> Self {
        add_weighted(&mut stationary.emissions, &self.emissions, weights.pi);
        let Some(mut sum) = stationary.factored.take() else { return stationary };
        match &self.factored {
            _ if weights.zeta == 0.0 => {}
            Some(zeta) => {
                add_weighted(&mut sum.start, &zeta.start, weights.zeta);
                add_weighted(&mut sum.table, &zeta.table, weights.zeta);
                sum.terms = zeta.terms.iter().map(|term| weights.zeta * term).collect();
            }
            None => {
                let mut transitions = sum.expanded(0).repeat(self.steps());
                add_weighted(&mut transitions, self.dense.get().map_or(&[], |dense| dense), weights.zeta);
                return Self::dense(self.subtasks, transitions, stationary.emissions);
            }
        }
        Self::factored(sum, stationary.emissions)
    }
}

/// The weighted sum of three things: the table of ζ and π in `policies`, the sources' `evidence`, and the decoder's
/// counted switches.
pub(crate) fn weigh(
    decoder: &Decoder,
    weights: &Weights,
    evidence: &[Vec<f32>],
    is_start: bool,
    policies: &Potentials,
) -> Potentials {
    if decoder.is_empty() {
        return policies.clone();
    }
    let emissions = decoder.weighted_evidence(weights, evidence, policies.steps());
    let switches = decoder.weighted_switches(weights);
    let stationary = Potentials::stationary(&switches, is_start, emissions, policies.subtasks());
    policies.added_to(stationary, weights)
}

/// Writes `ruled_out` over the emission of each subtask that its step's label excludes.
pub(super) fn rule_out(
    emissions: &mut [f32],
    subtasks: usize,
    labels: impl Iterator<Item = Option<usize>>,
    merges: &[usize],
    ruled_out: f32,
) {
    for (emissions, label) in emissions.chunks_mut(subtasks).zip(labels) {
        let Some(label) = label else { continue };
        for (subtask, emission) in emissions.iter_mut().enumerate() {
            if subtask != label && merges.get(subtask) != Some(&label) {
                *emission = ruled_out;
            }
        }
    }
}

fn add_weighted(sums: &mut [f32], terms: &[f32], weight: f32) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += weight * term);
}
