//! The built-in neural model.

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::{AgentModel, Bank, BankShape, Layout, Level};
use crate::random::Generator;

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
    pub separate: bool,
    /// The networks' outputs times this are logits. It is 1 / α where the outputs are Q.
    pub logit_scale: f32,
    pub spread: Spread,
}

impl Architecture {
    pub(super) fn banks(&self, layout: &Layout) -> [BankShape<'_>; 2] {
        let count = layout.subtasks();
        let outputs =
            if self.has_free_spread(layout) { layout.action_outputs() / 2 } else { layout.action_outputs() };
        let pi = BankShape {
            inputs: layout.action_inputs(),
            hidden: &self.hidden,
            options: count,
            outputs,
            separate: self.separate,
        };
        // With one subtask, ζ has nothing to decide.
        let hidden = if count == 1 { &[] } else { pi.hidden };
        [BankShape { inputs: layout.subtask_inputs(), hidden, options: count + 1, outputs: count, ..pi }, pi]
    }

    fn has_free_spread(&self, layout: &Layout) -> bool {
        !layout.is_discrete() && matches!(self.spread, Spread::Free(..))
    }
}

#[derive(Clone)]
pub(crate) struct Network {
    layout: Layout,
    pub(super) architecture: Architecture,
    zeta: Bank,
    pi: Bank,
    /// `[subtasks, action values]`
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
        let [zeta, pi] = architecture.banks(&layout).map(|shape| Bank::new(shape, last_gain, rng, device));
        let spread_shape = [layout.subtasks(), layout.action_outputs() / 2];
        let free_spread = architecture.has_free_spread(&layout).then(|| Tensor::zeros(spread_shape, device));
        Self { layout, architecture, zeta, pi, free_spread, device: device.clone() }
    }

    /// Starts ζ with this much more logit for keeping the subtask.
    pub fn sticky(self, bonus: f32) -> Self {
        Self {
            zeta: self.zeta.with_bias(|previous, next| if previous == next { bonus } else { 0.0 }),
            ..self
        }
    }

    fn logits<const D: usize>(&self, outputs: Tensor<D>) -> Tensor<D> {
        if self.architecture.logit_scale == 1.0 { outputs } else { outputs * self.architecture.logit_scale }
    }

    fn policy(&self, outputs: Tensor<2>, subtasks: impl Iterator<Item = usize>) -> Tensor<2> {
        if self.layout.is_discrete() {
            return self.logits(outputs);
        }
        let width = self.layout.action_outputs() / 2;
        let (Spread::Predicted(low, high) | Spread::Free(low, high)) = self.architecture.spread;
        let log_spreads = match &self.free_spread {
            Some(free) => {
                // The gradient passes the bounds, or a parameter that once crossed one could never return.
                let fixed = free.clone().without_autodiff();
                crate::device::take_rows(free.clone() + (fixed.clone().clamp(low, high) - fixed), subtasks)
            }
            None => {
                outputs.clone().narrow(1, width, width).tanh() * ((high - low) / 2.0) + low.midpoint(high)
            }
        };
        Tensor::cat(vec![outputs.narrow(1, 0, width), log_spreads], 1)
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
        self.logits(self.zeta.all(inputs))
    }

    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
        let all = self.pi.all(inputs);
        let [rows, count, width] = all.dims();
        let policy =
            self.policy(all.reshape([rows * count, width]), (0..rows * count).map(|index| index % count));
        policy.reshape([rows, count, self.layout.action_outputs()])
    }

    fn outputs_given(&self, level: Level, inputs: Tensor<2>, given: &[usize]) -> Tensor<2> {
        match level {
            Level::Subtask => self.logits(self.zeta.given(inputs, given)),
            Level::Action => self.policy(self.pi.given(inputs, given), given.iter().copied()),
        }
    }

    fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        match level {
            Level::Subtask => self.zeta.parameters(),
            Level::Action => self.pi.parameters().into_iter().chain(&mut self.free_spread).collect(),
        }
    }
}
