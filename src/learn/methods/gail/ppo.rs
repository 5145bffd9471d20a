//! PPO on both levels, with one critic. π's value is V(o, x), and ζ's is the expectation of that under ζ.

use burn::tensor::Tensor;
use burn::tensor::activation::softmax;

use super::shuffled_batches;
use crate::device::{self, matrix, take_cells};
use crate::error::Result;
use crate::fused::log_softmax;
use crate::learn::iq::loss_name;
use crate::learn::parts::adam::{Adam, Decay, archive_pair, track};
use crate::learn::parts::advantage::{Horizon, advantages};
use crate::learn::parts::distribution::Gaussian;
use crate::learn::parts::replay::{Ending, Transitions};
use crate::learn::parts::roles::Role;
use crate::learn::{Archive, GailSettings};
use crate::model::{Level, MultiHead, MultiHeadShape};
use crate::numeric::mean_and_deviation;

pub(super) struct Ppo {
    critic: MultiHead,
    critic_adam: Adam,
    adams: [Adam; 2],
    /// The width of what the critic sees besides the observation.
    extra_width: usize,
}

/// One agent's round of play, in order.
pub(super) struct Round<'a> {
    pub steps: &'a Transitions,
    pub rewards: &'a [f32],
    /// What the critic sees besides the observation, for each step.
    pub extras: &'a [f32],
}

/// One level's figures for each step, from before the update.
struct Baseline {
    log_probabilities: Vec<f32>,
    values: Vec<f32>,
    advantages: Vec<f32>,
}

impl Ppo {
    pub fn new(role: &mut Role, extra_width: usize, settings: &GailSettings) -> Self {
        let layout = role.model.layout();
        let shape = MultiHeadShape {
            inputs: layout.action_inputs() + extra_width,
            hidden: &settings.hidden,
            options: layout.subtasks(),
            outputs: 1,
            separate: true,
        };
        let mut critic = MultiHead::new(shape, 1.0, &mut role.rng, &role.model.device());
        let adam = |parameters: Vec<&mut Tensor<2>>| {
            Adam::new(parameters, settings.learning_rate, Decay::Coupled(settings.weight_decay))
        };
        let adams = [Level::Subtask, Level::Action].map(|level| adam(role.model.parameters(level)));
        Self { critic_adam: adam(critic.parameters()), critic, adams, extra_width }
    }

    pub fn update(&mut self, role: &mut Role, round: &Round<'_>, settings: &GailSettings) -> Result<()> {
        let levels = role.levels();
        let device = role.model.device();
        let baselines: Vec<Baseline> =
            levels.iter().map(|&level| self.baseline(role, round, level, settings)).collect::<Result<_>>()?;
        let advantage_moments: Vec<(f64, f64)> = baselines
            .iter()
            .map(|baseline| mean_and_deviation(baseline.advantages.iter().map(|&value| value.into())))
            .collect();
        for indices in shuffled_batches(round.steps.len(), settings, &mut role.rng) {
            let column =
                |values: &[f32]| matrix(indices.iter().map(|&index| values[index]).collect(), 1, &device);
            let mut batch = Transitions::default();
            batch.extend_from(round.steps, indices.iter().copied());

            for ((&level, baseline), &(mean, deviation)) in
                levels.iter().zip(&baselines).zip(&advantage_moments)
            {
                track(role.model.parameters(level));
                let (log_probabilities, entropy) = log_probabilities(role, &batch, level);
                let advantages = (column(&baseline.advantages) - mean) / (deviation + 1e-8);
                let ratios = (log_probabilities - column(&baseline.log_probabilities)).clamp_max(20.0).exp();
                let clipped = ratios.clone().clamp(1.0 - settings.clip, 1.0 + settings.clip);
                let gain = (ratios * advantages.clone()).min_pair(clipped * advantages).mean();
                let objective = match entropy {
                    Some(entropy) => gain + entropy * settings.subtask_entropy,
                    None => gain,
                };
                let loss = self.adams[level as usize].step(role.model.parameters(level), objective.neg());
                role.tally.add(loss_name(level), loss);
            }

            // The critic is fitted to the returns of π, which is the last level.
            let Baseline { values: old, advantages, .. } = &baselines[levels.len() - 1];
            let (old, targets) = (column(old), column(old) + column(advantages));
            track(self.critic.parameters());
            let states = indices.iter().map(|&index| (index, round.steps.links[index].state(Level::Action)));
            let values = self.values(role, round, states);
            let clipped = old.clone() + (values.clone() - old).clamp(-settings.clip, settings.clip);
            let loss = (values - targets.clone()).square().max_pair((clipped - targets).square()).mean();
            role.tally.add("critic_loss", self.critic_adam.step(self.critic.parameters(), loss));
        }
        Ok(())
    }

    /// V for each `(step, (row, subtask))`. `step` says which of the round's extras the critic sees.
    fn values(
        &self,
        Role { table, .. }: &Role,
        round: &Round<'_>,
        states: impl Iterator<Item = (usize, (usize, usize))> + Clone,
    ) -> Tensor<2> {
        let width = self.extra_width;
        let group =
            table.group(states.clone().map(|(_, state)| state), (width == 0).then_some(Level::Action));
        let mut inputs = table.inputs(&group, Level::Action);
        if width > 0 {
            let extras: Vec<f32> =
                states.flat_map(|(step, _)| &round.extras[step * width..][..width]).copied().collect();
            inputs = Tensor::cat(vec![inputs, group.arrange(&extras, width)], 1);
        }
        group.ungroup(self.critic.given(inputs, &group.options))
    }

    /// One level's value of each `(step, state)`: V itself for π, and its expectation under ζ for ζ.
    fn level_values(
        &self,
        role: &Role,
        round: &Round<'_>,
        level: Level,
        states: Vec<(usize, (usize, usize))>,
    ) -> Result<Vec<f32>> {
        if level == Level::Action {
            return device::read(self.values(role, round, states.into_iter()));
        }
        let Role { model, table, .. } = role;
        let count = model.layout().subtasks();
        let group = table.group(states.iter().map(|&(_, state)| state), Some(level));
        let zeta = group.ungroup(softmax(table.outputs(&group, &**model, level), 1));
        let under_each_subtask =
            states.iter().flat_map(|&(step, (row, _))| (0..count).map(move |subtask| (step, (row, subtask))));
        let values = self.values(role, round, under_each_subtask).reshape([states.len(), count]);
        device::read((values * zeta).sum_dim(1))
    }

    fn baseline(
        &self,
        role: &Role,
        round: &Round<'_>,
        level: Level,
        settings: &GailSettings,
    ) -> Result<Baseline> {
        let links = &round.steps.links;
        let states = links.iter().map(|link| link.state(level)).enumerate();
        let values = self.level_values(role, round, level, states.collect())?;
        // Where the record stops, the next step's extras are unknown, and this step's stand in.
        let next_step = |step: usize| {
            if links[step].ending == Ending::Continues { (step + 1).min(links.len() - 1) } else { step }
        };
        let next_states =
            links.iter().enumerate().map(|(step, link)| (next_step(step), link.next_state(level)));
        let next_values = self.level_values(role, round, level, next_states.collect())?;
        let endings: Vec<Ending> = links.iter().map(|link| link.ending).collect();
        let horizon = Horizon { discount: settings.discount, gae: settings.gae };
        let (logs, _) = log_probabilities(role, round.steps, level);
        Ok(Baseline {
            log_probabilities: device::read(logs)?,
            advantages: advantages(round.rewards, &values, &next_values, &endings, horizon),
            values,
        })
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.tensors("critic", self.critic.parameters())?;
        self.critic_adam.archive("critic_adam", archive)?;
        archive_pair(&mut self.adams, archive)
    }
}

/// The log probability of what one level chose at each step, and for ζ, its mean entropy.
fn log_probabilities(
    Role { model, table, .. }: &Role,
    steps: &Transitions,
    level: Level,
) -> (Tensor<2>, Option<Tensor<1>>) {
    let group = table.group(steps.links.iter().map(|link| link.state(level)), Some(level));
    let outputs = table.outputs(&group, &**model, level);
    let layout = model.layout();
    if level == Level::Action && !layout.is_discrete() {
        let actions = matrix(steps.actions.clone(), layout.space().actions.width(), &model.device());
        return (Gaussian::new(layout.head(), group.ungroup(outputs)).log_density(actions), None);
    }
    let logs = log_softmax(outputs);
    let entropy = (level == Level::Subtask)
        .then(|| group.ungroup((logs.clone().exp() * logs.clone()).sum_dim(1)).mean().neg());
    let cells =
        group.positions.iter().enumerate().map(|(step, &position)| (position, steps.choice(step, level)));
    (take_cells(logs, cells), entropy)
}
