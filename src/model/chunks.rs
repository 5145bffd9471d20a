//! A continuous π that plans a chunk of actions at once: a linear fit, plus a network for the residual.

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::encoder::CLIP;
use super::{Layout, MultiHead, MultiHeadShape};
use crate::limits;
use crate::random::Generator;

/// The linear fit's cost is cubic in the number of inputs, so it leaves out any beyond this many.
const MOST_LINEAR_INPUTS: usize = 256;

/// Everything about a [`ChunkPolicy`] but its tensors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ChunkDesign {
    /// How many of a chunk's actions are taken before the next is planned.
    pub run: usize,
    pub hidden: Vec<usize>,
    /// The usual error in each value of a chunk, in the model's units. It scales the exploration noise.
    pub errors: Vec<f32>,
    /// The lowest and the highest recorded value on each axis of the action. A planned action is held between them.
    pub ranges: Vec<[f32; 2]>,
}

#[derive(Clone)]
pub(crate) struct ChunkPolicy {
    pub design: ChunkDesign,
    /// Decorrelates the first inputs, so that small differences between them, such as a gap between two places, show.
    pub whitening: Tensor<2>,
    /// Maps the whitened inputs to a chunk. It makes absolute positions as easy to learn as offsets.
    pub linear: Tensor<2>,
    /// The size of the linear fit's residual for each value, which is the unit of the network's output.
    pub units: Tensor<2>,
    pub network: MultiHead,
}

impl ChunkDesign {
    /// How many actions a chunk has. Predicting twice as many as are taken teaches the network where a movement leads.
    pub fn length(&self) -> usize {
        if self.run > 1 { 2 * self.run } else { 1 }
    }

    /// Adds the inputs for a step: a 1, `pace` times the observation's change since `earlier_row`, and π's usual
    /// inputs. A policy that plans afresh at every step is not shown the change, since it would learn to repeat itself.
    pub fn push_inputs(
        &self,
        layout: &Layout,
        [earlier_row, row]: [&[f32]; 2],
        pace: f32,
        inputs: &mut Vec<f32>,
    ) {
        inputs.push(1.0);
        if self.run > 1 {
            let change =
                |column: usize| earlier_row.get(column).map_or(0.0, |earlier| pace * (row[column] - earlier));
            inputs.extend((0..layout.space().observation_width).map(change));
        }
        inputs.extend_from_slice(&row[..layout.action_inputs()]);
    }

    /// How many values [`push_inputs`](Self::push_inputs) adds.
    pub fn inputs(&self, layout: &Layout) -> usize {
        1 + usize::from(self.run > 1) * layout.space().observation_width + layout.action_inputs()
    }

    pub fn linear_inputs(&self, layout: &Layout) -> usize {
        self.inputs(layout).min(MOST_LINEAR_INPUTS)
    }

    pub fn outputs(&self, layout: &Layout) -> usize {
        self.length() * layout.space().actions.width()
    }

    pub fn shape(&self, layout: &Layout) -> MultiHeadShape<'_> {
        let (inputs, outputs) = (self.inputs(layout), self.outputs(layout));
        MultiHeadShape { inputs, hidden: &self.hidden, options: layout.subtasks(), outputs, separate: false }
    }

    /// Whether a design that came from a file can be used.
    pub fn fits(&self, layout: &Layout) -> bool {
        !layout.is_discrete()
            && (1..=limits::RUN).contains(&self.run)
            && self.errors.len() == self.outputs(layout)
            && self.ranges.len() == layout.space().actions.width()
            && self.ranges.iter().all(|[low, high]| low <= high)
            && self.errors.iter().all(|&error| error > 0.0)
    }
}

impl ChunkPolicy {
    /// A policy with an untrained network, and no linear fit yet.
    pub fn blank(design: ChunkDesign, layout: &Layout, rng: &mut Generator, device: &Device) -> Self {
        let (inputs, outputs) = (design.linear_inputs(layout), design.outputs(layout));
        Self {
            whitening: Tensor::zeros([inputs, inputs], device),
            linear: Tensor::zeros([inputs, outputs], device),
            units: Tensor::zeros([1, outputs], device),
            network: MultiHead::new(design.shape(layout), 0.1, rng, device),
            design,
        }
    }

    /// For each row, its subtask's chunk: one action after another, in the model's units.
    pub fn plan(&self, inputs: Tensor<2>, subtasks: &[usize]) -> Tensor<2> {
        let (width, linear_width) = (inputs.dims()[1], self.whitening.dims()[0]);
        let whitened = self.whitened(inputs.clone());
        let network_inputs = match width - linear_width {
            0 => whitened.clone(),
            rest => Tensor::cat(vec![whitened.clone(), inputs.narrow(1, linear_width, rest)], 1),
        };
        whitened.matmul(self.linear.clone())
            + self.network.given(network_inputs, subtasks) * self.units.clone()
    }

    pub fn whitened(&self, inputs: Tensor<2>) -> Tensor<2> {
        inputs.narrow(1, 0, self.whitening.dims()[0]).matmul(self.whitening.clone()).clamp(-CLIP, CLIP)
    }

    pub fn named_tensors(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let fixed =
            [("whitening", &mut self.whitening), ("linear", &mut self.linear), ("units", &mut self.units)];
        let layers = self.network.parameter_names().into_iter().zip(self.network.parameters());
        fixed.into_iter().map(|(name, tensor)| (name.into(), tensor)).chain(layers).collect()
    }
}
