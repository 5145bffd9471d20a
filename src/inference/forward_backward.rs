//! Each step's posterior, given the whole episode.

use super::batch::Form;
use super::factored::Smoothed;
use super::{Batch, Forward, Inference, Potentials, SubtaskInference};
use crate::error::Result;

/// Gives each step's posterior probabilities, and the exact likelihood. The subtask reported for a step is its most
/// probable one.
#[derive(Clone, Copy, Debug, Default)]
pub struct ForwardBackward;

impl SubtaskInference for ForwardBackward {
    fn skips_labelled_stretches(&self) -> bool {
        true
    }

    fn solve_batch(&self, batch: &Batch) -> Result<Vec<Inference>> {
        match &batch.0 {
            Form::Host(_) => batch.each(|table| self.solve(table)),
            Form::Device(tables) => tables.forward_backward(),
        }
    }

    fn solve(&self, potentials: &Potentials) -> Result<Inference> {
        if let Some(factored) = &potentials.factored {
            let Smoothed { posterior, filtered, log_likelihood } = factored.smooth(&potentials.emissions)?;
            return Ok(Inference {
                filtered,
                ..Inference::from_probabilities(potentials, posterior, log_likelihood)?
            });
        }
        let (steps, count) = (potentials.steps(), potentials.subtasks());
        let mut forward = Forward::default();
        let mut log_filtered = Vec::new();
        let mut step_log_likelihoods = Vec::new();
        for step in 0..steps {
            step_log_likelihoods.push(forward.advance(potentials, step)?);
            log_filtered.extend_from_slice(&forward.log_belief);
        }

        // Going back, each subtask's posterior is divided among the previous subtasks that could have led to it.
        let mut posterior: Vec<f64> = log_filtered.iter().map(|belief| belief.exp()).collect();
        for step in (1..steps).rev() {
            let (before, now) = ((step - 1) * count, step * count);
            for previous in 0..count {
                let transitions = potentials.transitions(step, Some(previous));
                let mut total = 0.0;
                for subtask in 0..count {
                    if posterior[now + subtask] > 0.0 {
                        let emission = f64::from(potentials.emissions(step)[subtask]);
                        let log_predicted =
                            log_filtered[now + subtask] + step_log_likelihoods[step] - emission;
                        let log_joint = log_filtered[before + previous] + f64::from(transitions[subtask]);
                        let previous_given_subtask = (log_joint - log_predicted).exp().min(1.0);
                        total += previous_given_subtask * posterior[now + subtask];
                    }
                }
                posterior[before + previous] = total.min(1.0);
            }
        }
        let probabilities = posterior.into_iter().map(|probability| probability as f32).collect();
        Ok(Inference {
            filtered: log_filtered.iter().map(|belief| belief.exp() as f32).collect(),
            ..Inference::from_probabilities(potentials, probabilities, forward.log_likelihood)?
        })
    }
}
