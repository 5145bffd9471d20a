//! The forward recursion, which filtering and likelihoods share.

use super::{Potentials, no_path};
use crate::error::Result;
use crate::numeric::log_sum_exp;

/// The forward recursion, in logs so that no run of unlikely steps can underflow it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Forward {
    /// log P(subtask | steps so far). Empty before the first.
    pub log_belief: Vec<f64>,
    pub log_likelihood: f64,
    steps: usize,
}

impl Forward {
    /// Runs over a whole table, and returns its log-likelihood. At each step, `visit` gets the subtasks' probabilities
    /// before the action is seen, their probabilities after it, and the log probability of the action given the past.
    pub fn run(potentials: &Potentials, mut visit: impl FnMut(&[f64], &[f64], f64)) -> Result<f64> {
        if let Some(factored) = &potentials.factored {
            return factored.filter(&potentials.emissions, visit);
        }
        let mut forward = Self::default();
        let exp = |logs: &[f64]| logs.iter().map(|log| log.exp()).collect::<Vec<_>>();
        for step in 0..potentials.steps() {
            let predicted = forward.predict(potentials, step);
            let step_log_likelihood = forward.update(predicted.clone(), potentials.emissions(step))?;
            visit(&exp(&predicted), &exp(&forward.log_belief), step_log_likelihood);
        }
        Ok(forward.log_likelihood)
    }

    /// log P(subtask) at a new step, before its action is seen.
    fn predict(&self, potentials: &Potentials, step: usize) -> Vec<f64> {
        let count = potentials.subtasks();
        let mut buffer = Vec::new();
        let transitions = potentials.transition_matrix(step, &mut buffer);
        let log_predicted = |subtask: usize| {
            let arrivals = self.log_belief.iter().zip(transitions.chunks(count));
            log_sum_exp(arrivals.map(move |(belief, row)| belief + f64::from(row[subtask])))
        };
        match self.steps {
            0 => transitions[count * count..].iter().map(|&start| start.into()).collect(),
            _ => (0..count).map(log_predicted).collect(),
        }
    }

    /// Takes in one step of a table, and returns the log probability of its action given the past.
    pub(super) fn advance(&mut self, potentials: &Potentials, step: usize) -> Result<f64> {
        let predicted = self.predict(potentials, step);
        self.update(predicted, potentials.emissions(step))
    }

    /// Conditions a prediction on the step's action, and returns the log probability of that action given the past.
    fn update(&mut self, mut log_belief: Vec<f64>, emissions: &[f32]) -> Result<f64> {
        log_belief.iter_mut().zip(emissions).for_each(|(belief, &emission)| *belief += f64::from(emission));
        let step_log_likelihood = log_sum_exp(log_belief.iter().copied());
        if step_log_likelihood == f64::NEG_INFINITY {
            return Err(no_path(self.steps));
        }
        log_belief.iter_mut().for_each(|belief| *belief -= step_log_likelihood);
        self.log_belief = log_belief;
        self.log_likelihood += step_log_likelihood;
        self.steps += 1;
        Ok(step_log_likelihood)
    }
}
