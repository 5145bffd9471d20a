//! The table of log potentials that every kind of inference reads.

use std::sync::OnceLock;

use super::factored::Factored;
use crate::error::{Error, Place, Result, ensure};
use crate::model::Weights;

/// log ζ and log π along one trajectory. A label shows as −∞ for every other subtask.
///
/// For a model with a [`Decoder`](crate::model::Decoder), each is weighted, and its evidence is added.
#[derive(Clone, Debug)]
pub struct Potentials {
    pub(super) subtasks: usize,
    /// `steps × K`
    pub(super) emissions: Vec<f32>,
    pub(super) factored: Option<Factored>,
    /// `steps × (K + 1) × K`. Factored transitions are spelt out only for a solver that asks for them so.
    dense: OnceLock<Vec<f32>>,
}

impl Potentials {
    /// A table from your own numbers. For each step, `transitions` has `(subtasks + 1) × subtasks` values laid
    /// out as [`AgentModel::subtask_logits`](crate::AgentModel::subtask_logits), and `emissions` has `subtasks`.
    pub fn new(subtasks: usize, transitions: Vec<f32>, emissions: Vec<f32>) -> Result<Self> {
        let whole_steps = subtasks > 0 && emissions.len().is_multiple_of(subtasks);
        let fits =
            whole_steps && Some(transitions.len()) == emissions.len().checked_mul(subtasks.saturating_add(1));
        ensure!(
            fits,
            Error::Mismatch,
            "{} transitions and {} emissions make no table for {subtasks} subtasks",
            transitions.len(),
            emissions.len()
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

    /// A table whose transitions are the same at every step. `switches` is laid out as ζ's logits are.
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
        let all = self.dense.get_or_init(|| {
            let factored = self.factored.iter();
            factored
                .flat_map(|factored| (0..self.steps()).flat_map(|step| factored.spelt_out(step)))
                .collect()
        });
        &all[(step * (count + 1) + previous.unwrap_or(count)) * count..][..count]
    }

    /// log π of the step's action under each subtask.
    ///
    /// # Panics
    /// If there is no such step.
    pub fn emissions(&self, step: usize) -> &[f32] {
        &self.emissions[step * self.subtasks..][..self.subtasks]
    }

    /// One step's transitions, `(K + 1) × K`. If they have to be worked out, they go into `room`.
    pub(super) fn all_transitions<'a>(&'a self, step: usize, room: &'a mut Vec<f32>) -> &'a [f32] {
        let size = (self.subtasks + 1) * self.subtasks;
        match (&self.factored, self.dense.get()) {
            (Some(factored), None) => {
                factored.spell_out(step, room);
                room
            }
            (_, dense) => dense.map_or(&[][..], |dense| &dense[step * size..][..size]),
        }
    }

    /// The transitions into one subtask at a step, from each previous one.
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

    pub(super) fn log_joint(&self, path: &[usize]) -> f64 {
        let term = |(step, &subtask): (usize, &usize)| {
            let previous = step.checked_sub(1).map(|before| path[before]);
            f64::from(self.transition(step, previous, subtask)) + f64::from(self.emissions(step)[subtask])
        };
        path.iter().enumerate().map(term).sum()
    }

    /// Rules out every subtask but the label and those merged into it, at each step that has one.
    pub(super) fn constrain(&mut self, labels: impl Iterator<Item = Option<usize>>, merges: &[usize]) {
        rule_out(&mut self.emissions, self.subtasks, labels, merges, f32::NEG_INFINITY);
    }

    /// This table of ζ and π, weighted and added to another whose transitions are stationary.
    pub(crate) fn added_to(&self, mut recognised: Self, weights: &Weights) -> Self {
        add(&mut recognised.emissions, &self.emissions, weights.pi);
        let Some(mut sum) = recognised.factored.take() else { return recognised };
        match &self.factored {
            _ if weights.zeta == 0.0 => {}
            Some(own) => {
                add(&mut sum.start, &own.start, weights.zeta);
                add(&mut sum.table, &own.table, weights.zeta);
                sum.terms = own.terms.iter().map(|term| weights.zeta * term).collect();
            }
            None => {
                let mut transitions = sum.spelt_out(0).repeat(self.steps());
                add(&mut transitions, self.dense.get().map_or(&[], |dense| dense), weights.zeta);
                return Self::dense(self.subtasks, transitions, recognised.emissions);
            }
        }
        Self::factored(sum, recognised.emissions)
    }
}

/// Sets the emissions of the subtasks that the labels rule out to `never`.
pub(super) fn rule_out(
    emissions: &mut [f32],
    subtasks: usize,
    labels: impl Iterator<Item = Option<usize>>,
    merges: &[usize],
    never: f32,
) {
    for (emissions, label) in emissions.chunks_mut(subtasks).zip(labels) {
        let Some(label) = label else { continue };
        for (subtask, emission) in emissions.iter_mut().enumerate() {
            if subtask != label && merges.get(subtask) != Some(&label) {
                *emission = never;
            }
        }
    }
}

fn add(sums: &mut [f32], terms: &[f32], weight: f32) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += weight * term);
}

pub(super) fn no_path(step: usize) -> Error {
    Place { step: Some(step as i64), ..Place::default() }
        .fault("no sequence of subtasks fits the labels and actions up to here")
}
