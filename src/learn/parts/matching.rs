//! Practice that leads back to the recordings: a policy gradient on how like theirs the team's own states are.

use std::collections::HashMap;

use burn::tensor::{Device, Tensor};
use rand::RngExt;

use super::distribution::{Gaussian, log_choices, log_softmax};
use super::replay::{Ending, Transitions};
use super::roles::Role;
use crate::device::{self, matrix, take_cells};
use crate::error::Result;
use crate::kernel::Kernel;
use crate::model::{AgentModel, Level};
use crate::numeric::{fingerprint, mean_and_deviation, squared_distance};
use crate::random::Generator;

/// States that stand for the demonstrations, for the team's own play, and in the baseline.
const SAMPLE: usize = 512;
/// The kernel's width, as a share of the mean squared distance between a demonstrated state and one of the team's.
const BANDWIDTH: f32 = 0.1;
/// Every sum of kernels has this added, so that a state far from all others has a finite reward.
const PRIOR: f32 = 0.5;
const DISCOUNT: f32 = 0.9;
/// Advantages are held within so many standard deviations.
const CLIP: f32 = 3.0;
/// A choice that is already this unlikely is pushed no lower.
const LEAST_LOG_PROBABILITY: f32 = -5.0;

/// The team's latest steps, each with how much better than usual its future matched the demonstrations.
#[derive(Default)]
pub(crate) struct Matching {
    steps: Transitions,
    advantages: Vec<f32>,
    /// Their rows, since the replay goes on overwriting the table's.
    rows: Vec<f32>,
}

impl Matching {
    /// A step's reward is the log of how much commoner its next state is in the demonstrations than in `steps`, which
    /// are the latest of the role's own play, in order.
    pub fn new(role: &mut Role, steps: Transitions) -> Result<Self> {
        if steps.len() < 2 {
            return Ok(Self::default());
        }
        let (table, corpus, width) = (&role.table, &role.corpus, role.model.layout().subtask_inputs());
        let states: Vec<&[f32]> = steps.links.iter().map(|link| &table.row(link.row)[..width]).collect();
        let next_states: Vec<&[f32]> =
            steps.links.iter().map(|link| &table.row(link.next_row)[..width]).collect();
        let mut draw =
            |count: usize| (0..SAMPLE).map(|_| role.rng.random_range(0..count)).collect::<Vec<usize>>();
        let demonstrated: Vec<&[f32]> =
            draw(corpus.entries.len()).into_iter().map(|entry| &corpus.row(entry)[..width]).collect();
        let picks = draw(steps.len());
        let [own, own_next] =
            [&states, &next_states].map(|all| picks.iter().map(|&pick| all[pick]).collect::<Vec<&[f32]>>());
        let spread = demonstrated
            .iter()
            .zip(&own_next)
            .map(|(left, right)| squared_distance(left, right))
            .sum::<f32>()
            / SAMPLE as f32;
        let bandwidth = (BANDWIDTH * spread).max(1e-6);

        let log_densities = |sample: &[&[f32]]| {
            device::read((Kernel::new(sample, bandwidth).likeness(&next_states).sum_dim(1) + PRIOR).log())
        };
        let ((theirs, ours), nearness) = rayon::join(
            || rayon::join(|| log_densities(&demonstrated), || log_densities(&own_next)),
            || Kernel::new(&own, bandwidth).likeness(&states),
        );
        let rewards: Vec<f32> = theirs?.into_iter().zip(ours?).map(|(theirs, ours)| theirs - ours).collect();
        // The members of a role take turns in the list, so a step's successor is the next that starts where it ends.
        let (mut returns, mut later) = (rewards, HashMap::new());
        for (index, link) in steps.links.iter().enumerate().rev() {
            let next =
                later.get(&fingerprint(next_states[index])).filter(|_| link.ending == Ending::Continues);
            returns[index] += DISCOUNT * next.unwrap_or(&0.0);
            later.insert(fingerprint(states[index]), returns[index]);
        }

        let mean = returns.iter().sum::<f32>() / returns.len() as f32;
        let sampled_returns = matrix(picks.iter().map(|&pick| returns[pick]).collect(), 1, &Device::flex());
        let baselines = device::read(
            (nearness.clone().matmul(sampled_returns) + PRIOR * mean) / (nearness.sum_dim(1) + PRIOR),
        )?;
        let gains: Vec<f32> = returns.iter().zip(baselines).map(|(own, baseline)| own - baseline).collect();
        let (_, deviation) = mean_and_deviation(gains.iter().map(|&gain| gain.into()));
        let advantages =
            gains.iter().map(|gain| (gain / (deviation as f32 + 1e-3)).clamp(-CLIP, CLIP)).collect();
        let rows = steps.links.iter().flat_map(|link| table.row(link.row)).copied().collect();
        Ok(Self { steps, advantages, rows })
    }

    /// One level's policy-gradient loss on a batch of the steps, if there are any.
    pub fn loss(
        &self,
        model: &dyn AgentModel,
        level: Level,
        batch: usize,
        rng: &mut Generator,
    ) -> Option<Tensor<1>> {
        let picks: Vec<usize> = (0..batch)
            .map(|_| (self.steps.len() > 0).then(|| rng.random_range(0..self.steps.len())))
            .collect::<Option<_>>()?;
        let (layout, device) = (model.layout(), model.device());
        let rows = picks.iter().map(|&pick| &self.rows[pick * layout.row_width()..][..layout.row_width()]);
        let inputs = matrix(
            rows.clone().flat_map(|row| &row[..layout.inputs(level)]).copied().collect(),
            layout.inputs(level),
            &device,
        );
        let given: Vec<usize> = picks.iter().map(|&pick| self.steps.links[pick].state(level).1).collect();
        let (outputs, actions) = (model.outputs_given(level, inputs, &given), &layout.space().actions);
        let taken = picks.iter().flat_map(|&pick| self.steps.action(pick)).copied();

        let log_probabilities = match level {
            Level::Subtask => take_cells(
                log_softmax(outputs),
                picks.iter().map(|&pick| self.steps.links[pick].subtask).enumerate(),
            ),
            Level::Action if layout.is_discrete() => {
                let closed =
                    rows.flat_map(|row| layout.mask_of(row)).map(|open| (1.0 - open) * super::table::CLOSED);
                let choices = log_choices(
                    actions,
                    outputs + matrix(closed.collect(), layout.action_outputs(), &device),
                );
                take_cells(
                    choices,
                    taken.enumerate().map(|(cell, choice)| (cell / actions.width(), choice as usize)),
                )
                .reshape([batch, actions.width()])
            }
            Level::Action => {
                // Only the means learn, in units of their spread. The spread is the demonstrations' to set.
                let mut policy = Gaussian::new(layout.head(), outputs);
                policy.log_spreads = policy.log_spreads.without_autodiff();
                policy.log_densities(matrix(taken.collect(), actions.width(), &device))
            }
        };
        let advantages = matrix(picks.iter().map(|&pick| self.advantages[pick]).collect(), 1, &device);
        Some((log_probabilities.clamp_min(LEAST_LOG_PROBABILITY) * advantages).sum() / -(batch as f32))
    }
}
