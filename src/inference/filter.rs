//! Inference from the past alone, one step at a time.

use super::potentials::no_path;
use super::{Inference, Potentials, Scores, SubtaskInference};
use crate::device::matrix;
use crate::env::Observation;
use crate::error::{Error, Result};
use crate::model::AgentModel;
use crate::numeric::log_sum_exp;
use crate::space::Action;

/// The forward recursion, in logs so that no run of unlikely steps can underflow it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Forward {
    /// log P(subtask | steps so far). Empty before the first.
    pub log_belief: Vec<f64>,
    pub log_likelihood: f64,
    steps: usize,
}

impl Forward {
    /// log P(subtask) at a new step, before its action is seen.
    pub fn predict(&self, transitions: &[f32], count: usize) -> Vec<f64> {
        let into = |subtask: usize| {
            let arrivals = self.log_belief.iter().zip(transitions.chunks(count));
            log_sum_exp(arrivals.map(move |(belief, row)| belief + f64::from(row[subtask])))
        };
        match self.steps {
            0 => transitions[count * count..].iter().map(|&start| start.into()).collect(),
            _ => (0..count).map(into).collect(),
        }
    }

    /// Takes in a step, and returns the log probability of its action given the past.
    pub fn advance(&mut self, transitions: &[f32], emissions: &[f32]) -> Result<f64> {
        let mut belief = self.predict(transitions, emissions.len());
        belief.iter_mut().zip(emissions).for_each(|(belief, &emission)| *belief += f64::from(emission));
        let evidence = log_sum_exp(belief.iter().copied());
        if evidence == f64::NEG_INFINITY {
            return Err(no_path(self.steps));
        }
        belief.iter_mut().for_each(|belief| *belief -= evidence);
        *self = Self {
            log_belief: belief,
            log_likelihood: self.log_likelihood + evidence,
            steps: self.steps + 1,
        };
        Ok(evidence)
    }

    fn belief(&self) -> impl Iterator<Item = f32> {
        self.log_belief.iter().map(|belief| belief.exp() as f32)
    }
}

/// Gives each step's probabilities from that step and earlier ones alone: what a [`Filter`] would have said live.
#[derive(Clone, Copy, Debug, Default)]
pub struct Filtering;

impl SubtaskInference for Filtering {
    fn solve(&self, potentials: &Potentials) -> Result<Inference> {
        let (mut forward, mut probabilities) = (Forward::default(), Vec::new());
        for step in 0..potentials.steps() {
            forward.advance(potentials.all_transitions(step), potentials.emissions(step))?;
            probabilities.extend(forward.belief());
        }
        Inference::from_probabilities(potentials, probabilities, forward.log_likelihood)
    }
}

/// Watches a live agent, and tells its subtask after each step, in constant time and memory.
pub struct Filter<'a> {
    model: &'a dyn AgentModel,
    row: Vec<f32>,
    forward: Forward,
    belief: Vec<f32>,
}

impl<'a> Filter<'a> {
    /// A filter at the start of an episode.
    pub fn new(model: &'a dyn AgentModel) -> Self {
        let count = model.layout().subtasks();
        Self { model, row: Vec::new(), forward: Forward::default(), belief: vec![1.0 / count as f32; count] }
    }

    /// Starts a new episode.
    pub fn reset(&mut self) {
        *self = Self::new(self.model);
    }

    /// Takes in what the agent saw and then did, and returns the probability of each subtask. A step that is
    /// refused, or from which the agent is absent, changes nothing.
    pub fn step(&mut self, observation: &Observation, action: &Action) -> Result<&[f32]> {
        if observation.is_present() {
            let (layout, mask) = (self.model.layout(), observation.mask.as_deref());
            observation.check(layout.space(), true).map_err(Error::Mismatch)?;
            let action = layout.encode_action(&action.to_values(), mask).map_err(Error::Mismatch)?;
            let row = layout.row(&observation.values, mask, &self.row);
            let scores =
                Scores::new(self.model, &matrix(row.clone(), row.len(), &self.model.device()), &row)?;
            self.forward.advance(scores.transitions(0), &scores.emissions(0, &action).collect::<Vec<_>>())?;
            (self.row, self.belief) = (row, self.forward.belief().collect());
        }
        Ok(&self.belief)
    }

    /// The log probability of the episode's actions so far.
    pub fn log_likelihood(&self) -> f64 {
        self.forward.log_likelihood
    }
}
