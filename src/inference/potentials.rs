//! The table of log potentials that every kind of inference reads.

use crate::error::{Error, Place, Result, ensure};

/// log ζ and log π along one trajectory. A label shows as −∞ for every other subtask.
#[derive(Clone, Debug)]
pub struct Potentials {
    pub(super) subtasks: usize,
    /// `steps × (K + 1) × K`
    pub(super) transitions: Vec<f32>,
    /// `steps × K`
    pub(super) emissions: Vec<f32>,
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
        Ok(Self { subtasks, transitions, emissions })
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
        &self.all_transitions(step)[previous.unwrap_or(self.subtasks) * self.subtasks..][..self.subtasks]
    }

    /// log π of the step's action under each subtask.
    ///
    /// # Panics
    /// If there is no such step.
    pub fn emissions(&self, step: usize) -> &[f32] {
        &self.emissions[step * self.subtasks..][..self.subtasks]
    }

    pub(crate) fn all_transitions(&self, step: usize) -> &[f32] {
        let size = (self.subtasks + 1) * self.subtasks;
        &self.transitions[step * size..][..size]
    }

    pub(super) fn log_joint(&self, path: &[usize]) -> f64 {
        let term = |(step, &subtask): (usize, &usize)| {
            let previous = step.checked_sub(1).map(|before| path[before]);
            f64::from(self.transitions(step, previous)[subtask]) + f64::from(self.emissions(step)[subtask])
        };
        path.iter().enumerate().map(term).sum()
    }
}

pub(super) fn no_path(step: usize) -> Error {
    Place { step: Some(step as i64), ..Place::default() }
        .fault("no sequence of subtasks fits the labels and actions up to here")
}
