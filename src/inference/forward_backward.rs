//! Each step's posterior, given the whole episode.

use super::batch::Form;
use super::factored::Smoothed;
use super::{Batch, Forward, Inference, Potentials, SubtaskInference};
use crate::error::Result;

/// Gives each step's posterior probabilities, and the exact likelihood. Its subtasks are each step's likeliest.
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
            let Smoothed { posterior, filtered, log_likelihood } = factored.smooth(potentials)?;
            return Ok(Inference {
                filtered,
                ..Inference::from_probabilities(potentials, posterior, log_likelihood)?
            });
        }
        let (steps, count) = (potentials.steps(), potentials.subtasks());
        let (mut forward, mut filtered, mut evidence) = (Forward::default(), Vec::new(), Vec::new());
        for step in 0..steps {
            evidence.push(forward.advance(potentials, step)?);
            filtered.extend_from_slice(&forward.log_belief);
        }

        // Going back, each posterior is shared out over the previous subtasks that could have led to it.
        let mut posterior: Vec<f64> = filtered.iter().map(|belief| belief.exp()).collect();
        for step in (1..steps).rev() {
            let (before, now) = ((step - 1) * count, step * count);
            for previous in 0..count {
                let transitions = potentials.transitions(step, Some(previous));
                let mut total = 0.0;
                for subtask in 0..count {
                    if posterior[now + subtask] > 0.0 {
                        let predicted = filtered[now + subtask] + evidence[step]
                            - f64::from(potentials.emissions(step)[subtask]);
                        let share = (filtered[before + previous] + f64::from(transitions[subtask])
                            - predicted)
                            .exp()
                            .min(1.0);
                        total += share * posterior[now + subtask];
                    }
                }
                posterior[before + previous] = total.min(1.0);
            }
        }
        let probabilities = posterior.into_iter().map(|probability| probability as f32).collect();
        Ok(Inference {
            filtered: filtered.iter().map(|belief| belief.exp() as f32).collect(),
            ..Inference::from_probabilities(potentials, probabilities, forward.log_likelihood)?
        })
    }
}
