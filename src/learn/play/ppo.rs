//! Proximal policy optimisation on a round's turns: the critic, and the clipped loss of ζ and of π.

use burn::tensor::{Device, Tensor};
use rand::seq::SliceRandom;

use super::rollout::Turn;
use crate::device::{self, matrix, take_cells};
use crate::error::Result;
use crate::fused::log_softmax;
use crate::learn::Archive;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::advantage::{Horizon, advantages};
use crate::learn::parts::distribution::Gaussian;
use crate::learn::parts::replay::Ending;
use crate::model::{AgentModel, Level, MultiHead, MultiHeadShape, Player, log_choices, with_masks};
use crate::numeric::{gathered, mean_and_deviation};
use crate::random::Generator;

const HORIZON: Horizon = Horizon { discount: 0.97, gae: 0.9 };
const CLIP: f32 = 0.2;
const CRITIC_HIDDEN: [usize; 2] = [64, 64];
/// A round's updates use each turn this often, unless its batches would then be larger than [`LARGEST_BATCH`].
const PASSES: usize = 2;
const LARGEST_BATCH: usize = 512;

/// V(o, x⁻), the value of an observation and the previous subtask. That state precedes both choices of a step, so it is
/// the baseline for both ζ and π.
pub(super) struct StateCritic {
    network: MultiHead,
    adam: Adam,
    inputs: usize,
    device: Device,
}

/// A round's turns, with what the updates need to know of them.
pub(super) struct Round<'a> {
    turns: &'a [Turn],
    /// Standardised to a mean of 0 and a standard deviation of 1.
    advantages: Vec<f32>,
    returns: Vec<f32>,
    /// For each update, the indices of its turns.
    pub batches: Vec<Vec<usize>>,
}

impl StateCritic {
    pub fn new(model: &dyn AgentModel, rng: &mut Generator) -> Self {
        let inputs = model.layout().action_inputs();
        // One head for each previous subtask, and one for an episode's start.
        let options = model.layout().subtasks() + 1;
        let shape = MultiHeadShape { inputs, hidden: &CRITIC_HIDDEN, options, outputs: 1, separate: false };
        let mut network = MultiHead::new(shape, 0.1, rng, &model.device());
        Self {
            adam: Adam::new(network.parameters(), 0.0, Decay::None),
            network,
            inputs,
            device: model.device(),
        }
    }

    fn values<'a>(&self, states: impl Iterator<Item = (&'a [f32], usize)>) -> Tensor<2> {
        let (rows, subtasks): (Vec<&[f32]>, Vec<usize>) = states.unzip();
        let inputs = gathered(rows.into_iter(), self.inputs);
        self.network.given(matrix(inputs, self.inputs, &self.device), &subtasks)
    }

    /// Estimates each turn's advantage and return, and shuffles the turns into `updates` batches.
    pub fn prepare_round<'a>(
        &mut self,
        turns: &'a [Turn],
        rewards: &[f32],
        updates: usize,
        rng: &mut Generator,
    ) -> Result<Round<'a>> {
        // The state after a turn is the one before the next turn, unless its chain of turns breaks there.
        let breaks = turns.iter().filter(|turn| turn.ending != Ending::Continues);
        let after_breaks = breaks.map(|turn| (&turn.next_row[..], turn.choice.subtask));
        let states: Vec<_> = turns.iter().map(state_before).chain(after_breaks).collect();
        let mut values =
            in_batches(&states, self.inputs, &self.device, |states| self.values(states.iter().copied()))?;
        let mut after_breaks = values.split_off(turns.len()).into_iter();
        let next_value = |(number, turn): (usize, &Turn)| match turn.ending {
            Ending::Continues => values[number + 1],
            _ => after_breaks.next().unwrap_or_default(),
        };
        let next_values: Vec<f32> = turns.iter().enumerate().map(next_value).collect();
        let endings: Vec<_> = turns.iter().map(|turn| turn.ending).collect();
        let advantages = advantages(rewards, &values, &next_values, &endings, HORIZON);
        let returns = advantages.iter().zip(&values).map(|(advantage, value)| advantage + value).collect();

        let size = (PASSES * turns.len()).div_ceil(updates).min(LARGEST_BATCH);
        let mut order: Vec<usize> = (0..turns.len()).collect();
        let mut dealt: Vec<usize> = Vec::new();
        while dealt.len() < size * updates {
            order.shuffle(rng);
            dealt.extend_from_slice(&order);
        }
        let batches = dealt.chunks(size).take(updates).map(<[usize]>::to_vec).collect();
        Ok(Round { turns, advantages: standardised(&advantages), returns, batches })
    }

    /// Takes the round's updates, and returns their losses.
    pub fn learn(&mut self, round: &Round<'_>, rate: f32) -> Vec<Tensor<1>> {
        self.adam.rate = rate;
        let update = |batch: &Vec<usize>| {
            track(self.network.parameters());
            let values = self.values(batch.iter().map(|&turn| state_before(&round.turns[turn])));
            let returns = column(&round.returns, batch, &values);
            self.adam.step(self.network.parameters(), (values - returns).square().mean())
        };
        round.batches.iter().map(update).collect()
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.tensors("critic", self.network.parameters())?;
        self.adam.archive("critic_adam", archive)
    }
}

impl Round<'_> {
    /// The log probability of what one level chose, by turn. It is 0 for a turn that is in none of these batches.
    pub fn log_probabilities(&self, player: &Player, level: Level, batches: &[&[usize]]) -> Result<Vec<f32>> {
        let mut used = batches.concat();
        used.sort_unstable();
        used.dedup();
        let of_turns = |indices: &[usize]| log_probabilities(player, level, &self.turns_at(indices));
        let logs = in_batches(&used, player.model.layout().inputs(level), &player.model.device(), of_turns)?;
        let mut by_turn = vec![0.0; self.turns.len()];
        used.into_iter().zip(logs).for_each(|(turn, log)| by_turn[turn] = log);
        Ok(by_turn)
    }

    /// The clipped loss on a batch. `old_logs` has each turn's log probability from before the round's first update.
    pub fn loss(&self, player: &Player, level: Level, batch: &[usize], old_logs: &[f32]) -> Tensor<1> {
        let logs = log_probabilities(player, level, &self.turns_at(batch));
        let advantages = column(&self.advantages, batch, &logs);
        let old_logs = column(old_logs, batch, &logs);
        // The bound keeps one turn whose probability has leapt from swamping the batch.
        let ratios = (logs - old_logs).clamp_max(2.0).exp();
        let clipped = ratios.clone().clamp(1.0 - CLIP, 1.0 + CLIP);
        (ratios * advantages.clone()).min_pair(clipped * advantages).mean().neg()
    }

    fn turns_at(&self, indices: &[usize]) -> Vec<&Turn> {
        indices.iter().map(|&index| &self.turns[index]).collect()
    }
}

/// Computes one value for each item, in batches of a size that suits the device, and reads them all back at once.
fn in_batches<T: Copy>(
    items: &[T],
    width: usize,
    device: &Device,
    of_batch: impl Fn(&[T]) -> Tensor<2>,
) -> Result<Vec<f32>> {
    let padded = |batch: &[T]| of_batch(&device::padded(batch.to_vec(), device));
    let mut values =
        device::read(Tensor::cat(items.chunks(device::batch_rows(device, width)).map(padded).collect(), 0))?;
    values.truncate(items.len());
    Ok(values)
}

pub(super) fn standardised(values: &[f32]) -> Vec<f32> {
    let (mean, deviation) = mean_and_deviation(values.iter().map(|&value| value.into()));
    values.iter().map(|value| (value - mean as f32) / (deviation as f32 + 1e-6)).collect()
}

fn state_before(turn: &Turn) -> (&[f32], usize) {
    (&turn.choice.row, turn.choice.previous)
}

/// The values of a batch's turns as a column, on the same device as `beside`.
fn column(values: &[f32], batch: &[usize], beside: &Tensor<2>) -> Tensor<2> {
    matrix(batch.iter().map(|&turn| values[turn]).collect(), 1, &beside.device().without_autodiff())
}

/// The log probability of what one level chose, with a row for each turn. For continuous actions it may omit a
/// constant, which cancels in PPO's ratio.
fn log_probabilities(player: &Player, level: Level, turns: &[&Turn]) -> Tensor<2> {
    let model = &*player.model;
    let layout = model.layout();
    let device = model.device().without_autodiff();
    let actions = &layout.space().actions;
    let width = actions.width();
    let choices = turns.iter().map(|turn| &turn.choice);
    let subtasks: Vec<usize> = choices.clone().map(|choice| choice.subtask).collect();
    let taken = || gathered(choices.clone().map(|choice| &choice.action[..]), width);
    let outputs = |given: &[usize]| {
        let inputs = gathered(choices.clone().map(|choice| &choice.row[..]), layout.inputs(level));
        model.outputs_given(level, matrix(inputs, layout.inputs(level), &device), given)
    };
    match (level, &player.chunks) {
        (Level::Subtask, _) => {
            let previous: Vec<usize> = choices.clone().map(|choice| choice.previous).collect();
            take_cells(log_softmax(outputs(&previous)), subtasks.into_iter().enumerate())
        }
        (Level::Action, None) if layout.is_discrete() => {
            let masks =
                gathered(choices.clone().map(|choice| layout.mask_of(&choice.row)), layout.action_outputs());
            let logits = with_masks(outputs(&subtasks), masks);
            let cells =
                taken().into_iter().enumerate().map(|(cell, position)| (cell / width, position as usize));
            take_cells(log_choices(actions, logits), cells).reshape([turns.len(), width]).sum_dim(1)
        }
        (Level::Action, None) => {
            // Only the means learn from play. The spread is learned from the recordings alone.
            let mut policy = Gaussian::new(layout.head(), outputs(&subtasks));
            policy.log_spreads = policy.log_spreads.without_autodiff();
            policy.log_density(matrix(taken(), width, &device))
        }
        (Level::Action, Some(policy)) => {
            // An action's density comes from the inputs that its chunk was planned from, at its position in that chunk.
            let (mut inputs, mut cells, mut drawn) = (Vec::new(), Vec::new(), Vec::new());
            for (row, chunk) in choices.clone().flat_map(|choice| &choice.chunk).enumerate() {
                inputs.extend_from_slice(&chunk.inputs);
                drawn.extend_from_slice(&chunk.actions[chunk.position * width..][..width]);
                cells.extend((0..width).map(|axis| (row, chunk.position * width + axis)));
            }
            let spreads =
                matrix(cells.iter().map(|&(_, value)| policy.design.errors[value]).collect(), width, &device);
            let plans = policy.plan(matrix(inputs, policy.design.inputs(layout), &device), &subtasks);
            let means = take_cells(plans, cells).reshape([turns.len(), width]);
            ((means - matrix(drawn, width, &device)) / spreads).square().sum_dim(1) * -0.5
        }
    }
}
