//! The built-in neural model.

use std::any::Any;

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::{AgentModel, Layout, Level, MultiHead, MultiHeadShape};
use crate::device::{matrix, take_rows};
use crate::fused::bound_log_spreads;
use crate::numeric::one_hot;
use crate::random::Generator;

/// The heads of a factored ζ's network. One gives the terms for entering each subtask, and one those for keeping it.
const ENTER: usize = 0;
const KEEP: usize = 1;

/// How a continuous π gets its log standard deviation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Spread {
    /// From the network, mapped by tanh between two bounds.
    Predicted(f32, f32),
    /// From a parameter for each subtask, held between two bounds.
    Free(f32, f32),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Architecture {
    pub hidden: Vec<usize>,
    /// Whether each subtask has a network of its own, rather than a head on a shared trunk.
    pub separate: bool,
    /// The networks' outputs times this are logits. It is 1 / α where the outputs are Q.
    pub logit_scale: f32,
    pub spread: Spread,
    /// Whether ζ's logit is a sum of three terms, so that its cost grows with K and not K²: one from a table for
    /// the pair of subtasks, one from the network for the next subtask, and another for keeping it.
    #[serde(default)]
    pub factored: bool,
}

impl Architecture {
    /// The shapes of ζ's networks, and of π's.
    pub(super) fn shapes(&self, layout: &Layout) -> [MultiHeadShape<'_>; 2] {
        let count = layout.subtasks();
        let outputs =
            if self.has_free_spread(layout) { layout.action_outputs() / 2 } else { layout.action_outputs() };
        let pi = MultiHeadShape {
            inputs: layout.action_inputs(),
            hidden: &self.hidden,
            options: count,
            outputs,
            separate: self.separate,
        };
        // With one subtask, ζ has nothing to decide.
        let hidden = if count == 1 { &[] } else { pi.hidden };
        let options = if self.factored { 2 } else { count + 1 };
        [MultiHeadShape { inputs: layout.subtask_inputs(), hidden, options, outputs: count, ..pi }, pi]
    }

    fn has_free_spread(&self, layout: &Layout) -> bool {
        !layout.is_discrete() && matches!(self.spread, Spread::Free(..))
    }
}

#[derive(Clone)]
pub(crate) struct Network {
    layout: Layout,
    pub(crate) architecture: Architecture,
    zeta: MultiHead,
    pi: MultiHead,
    /// A factored ζ's table, `[subtasks + 1, subtasks]`.
    switches: Option<Tensor<2>>,
    /// The log standard deviations under [`Spread::Free`], `[subtasks, action values]`.
    free_spread: Option<Tensor<2>>,
    device: Device,
}

impl Network {
    pub fn new(
        layout: Layout,
        architecture: Architecture,
        last_gain: f32,
        rng: &mut Generator,
        device: &Device,
    ) -> Self {
        let [zeta, pi] =
            architecture.shapes(&layout).map(|shape| MultiHead::new(shape, last_gain, rng, device));
        let spread_shape = [layout.subtasks(), layout.action_outputs() / 2];
        let free_spread = architecture.has_free_spread(&layout).then(|| Tensor::zeros(spread_shape, device));
        let count = layout.subtasks();
        let switches = architecture.factored.then(|| Tensor::zeros([count + 1, count], device));
        Self { layout, architecture, zeta, pi, switches, free_spread, device: device.clone() }
    }

    /// The model as the built-in network, if it is one.
    pub fn of(model: &dyn AgentModel) -> Option<&Self> {
        (model as &dyn Any).downcast_ref()
    }

    /// Starts a factored ζ with this much more logit for keeping the subtask.
    pub fn sticky(self, bonus: f32) -> Self {
        Self { zeta: self.zeta.with_bias(|term, _| if term == KEEP { bonus } else { 0.0 }), ..self }
    }

    fn logits<const D: usize>(&self, outputs: Tensor<D>) -> Tensor<D> {
        if self.architecture.logit_scale == 1.0 { outputs } else { outputs * self.architecture.logit_scale }
    }

    /// Turns the raw outputs of π's network into logits, or into means and log standard deviations.
    fn policy(&self, outputs: Tensor<2>, subtasks: impl Iterator<Item = usize>) -> Tensor<2> {
        if self.layout.is_discrete() {
            return self.logits(outputs);
        }
        let (Spread::Predicted(low, high) | Spread::Free(low, high)) = self.architecture.spread;
        let Some(free) = &self.free_spread else { return bound_log_spreads(outputs, low, high) };
        // The clamp is straight-through. Otherwise a parameter past a bound would get no gradient, and never return.
        let fixed = free.clone().without_autodiff();
        let log_spreads = take_rows(free.clone() + (fixed.clone().clamp(low, high) - fixed), subtasks);
        Tensor::cat(vec![outputs, log_spreads], 1)
    }
}

impl AgentModel for Network {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn device(&self) -> Device {
        self.device.clone()
    }

    fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3> {
        let outputs = self.zeta.all(inputs);
        let Some(switches) = &self.switches else { return self.logits(outputs) };
        let count = self.layout.subtasks();
        let diagonal = matrix((0..=count).flat_map(|row| one_hot(row, count)).collect(), count, &self.device);
        outputs.clone().narrow(1, KEEP, 1) * diagonal.unsqueeze::<3>()
            + outputs.narrow(1, ENTER, 1)
            + switches.clone().unsqueeze::<3>()
    }

    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
        let outputs = self.pi.all(inputs);
        let [rows, count, width] = outputs.dims();
        let subtasks = (0..rows * count).map(|index| index % count);
        let policy = self.policy(outputs.reshape([rows * count, width]), subtasks);
        policy.reshape([rows, count, self.layout.action_outputs()])
    }

    fn outputs_given(&self, level: Level, inputs: Tensor<2>, given: &[usize]) -> Tensor<2> {
        self.outputs_with_dropout(level, inputs, given, &mut |hidden| hidden)
    }

    fn outputs_with_dropout(
        &self,
        level: Level,
        inputs: Tensor<2>,
        given: &[usize],
        dropout: &mut dyn FnMut(Tensor<2>) -> Tensor<2>,
    ) -> Tensor<2> {
        if level == Level::Action {
            return self.policy(self.pi.given_with_dropout(inputs, given, dropout), given.iter().copied());
        }
        let Some(switches) = &self.switches else {
            return self.logits(self.zeta.given_with_dropout(inputs, given, dropout));
        };
        let outputs = self.zeta.all_with_dropout(inputs, dropout);
        let (rows, count) = (given.len(), self.layout.subtasks());
        let mut is_previous = vec![0.0; rows * (count + 1)];
        for (row, previous) in given.iter().enumerate() {
            is_previous[row * (count + 1) + previous] = 1.0;
        }
        let is_previous = matrix(is_previous, count + 1, &self.device);
        let term = |kind: usize| outputs.clone().narrow(1, kind, 1).reshape([rows, count]);
        term(ENTER)
            + term(KEEP) * is_previous.clone().narrow(1, 0, count)
            + is_previous.matmul(switches.clone())
    }

    fn factored_zeta(&self) -> Option<FactoredZeta<'_>> {
        self.switches.as_ref().map(|switches| FactoredZeta { switches, terms: &self.zeta })
    }

    fn parameter_names(&self, level: Level) -> Vec<String> {
        let (networks, extra) = match level {
            Level::Subtask => (&self.zeta, self.switches.as_ref().map(|_| "switches")),
            Level::Action => (&self.pi, self.free_spread.as_ref().map(|_| "log_spreads")),
        };
        networks.parameter_names().into_iter().chain(extra.map(String::from)).collect()
    }

    fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        match level {
            Level::Subtask => self.zeta.parameters().into_iter().chain(&mut self.switches).collect(),
            Level::Action => self.pi.parameters().into_iter().chain(&mut self.free_spread).collect(),
        }
    }
}

/// A ζ whose logit is a table's entry for the pair of subtasks, plus terms for entering and keeping one.
#[derive(Clone, Copy)]
pub struct FactoredZeta<'a> {
    /// `[K + 1, K]`
    pub(crate) switches: &'a Tensor<2>,
    /// The network for the entering and keeping terms. Its output is `[rows, 2, K]`.
    pub(crate) terms: &'a MultiHead,
}
