//! Dilated convolutions over time, as matrix products.

use burn::tensor::{Device, Tensor};

use super::Features;
use crate::device::matrix;
use crate::fused::{Activation, convolution, log_softmax, masked};
use crate::model::View;
use crate::model::mlp::orthogonal;
use crate::random::Generator;

/// How far back each layer looks. They add up to [`Features::PAST`].
const DILATIONS: [usize; 5] = [1, 2, 4, 8, 16];
/// Under [`View::Whole`], the output at a step reads the last hidden layer at each of these offsets ahead.
const LEADS: [usize; 4] = [0, 3, 10, Features::FUTURE];

/// Every layer sees only the past, so one network serves both views. It has no biases, which keeps it at exactly
/// zero before an episode starts. The last feature, a 1 at every step, stands in for them.
#[derive(Clone)]
pub(crate) struct Convolutions {
    input: Tensor<2>,
    /// The weights on the step itself, and on the earlier one.
    layers: Vec<[Tensor<2>; 2]>,
    /// The output weights for [`View::Whole`], one matrix for each of [`LEADS`].
    whole: [Tensor<2>; LEADS.len()],
    /// The output weights for [`View::Past`].
    past: Tensor<2>,
}

impl Convolutions {
    pub fn new(features: usize, width: usize, subtasks: usize, rng: &mut Generator, device: &Device) -> Self {
        Self::build(features, width, subtasks, |rows, columns, gain| {
            matrix(orthogonal(rows, columns, gain, rng), columns, device)
        })
    }

    pub fn zeros(features: usize, width: usize, subtasks: usize, device: &Device) -> Self {
        Self::build(features, width, subtasks, |rows, columns, _| Tensor::zeros([rows, columns], device))
    }

    fn build(
        features: usize,
        width: usize,
        subtasks: usize,
        mut make: impl FnMut(usize, usize, f32) -> Tensor<2>,
    ) -> Self {
        Self {
            input: make(features, width, 0.6),
            layers: DILATIONS.iter().map(|_| [make(width, width, 0.4), make(width, width, 0.4)]).collect(),
            whole: LEADS.map(|_| make(width, subtasks, 0.2)),
            past: make(width, subtasks, 0.2),
        }
    }

    pub fn named_tensors(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let mut named = vec![("input".to_owned(), &mut self.input)];
        for (dilation, [now, earlier]) in DILATIONS.iter().zip(&mut self.layers) {
            named.push((format!("back{dilation}.now"), now));
            named.push((format!("back{dilation}.earlier"), earlier));
        }
        for (lead, tensor) in LEADS.iter().zip(&mut self.whole) {
            named.push((format!("whole.ahead{lead}"), tensor));
        }
        named.push(("past".to_owned(), &mut self.past));
        named
    }

    pub fn width(&self) -> usize {
        self.past.dims()[0]
    }

    pub fn parameters(&mut self) -> Vec<&mut Tensor<2>> {
        self.named_tensors().into_iter().map(|(_, tensor)| tensor).collect()
    }

    pub fn device(&self) -> Device {
        self.input.device()
    }

    /// The last hidden layer's activations. `features` interleaves `lanes` sequences, so that row `t * lanes + lane`
    /// is step `t` of one of them. `dropout` is given a layer's number of values, and may return a mask for them.
    pub fn hidden(
        &self,
        features: Tensor<2>,
        lanes: usize,
        mut dropout: impl FnMut(usize) -> Option<Tensor<2>>,
    ) -> Tensor<2> {
        let [rows, width] = features.dims();
        let mut hidden = convolution([&features, &self.input], &[0], Activation::Relu);
        for (dilation, [now, earlier]) in DILATIONS.iter().zip(&self.layers) {
            let offsets = [0, -((dilation * lanes) as isize)];
            let mask = dropout(rows * self.width());
            hidden = convolution([&hidden, now, earlier], &offsets, Activation::Residual(mask.as_ref()));
        }
        let is_step = features.narrow(1, width - 1, 1);
        masked(hidden, is_step)
    }

    /// Each subtask's log probability at each row of the result of [`hidden`](Self::hidden).
    pub fn log_probabilities(&self, hidden: &Tensor<2>, lanes: usize, view: View) -> Tensor<2> {
        let [now, soon, later, last] = &self.whole;
        let leads = LEADS.map(|lead| (lead * lanes) as isize);
        log_softmax(match view {
            View::Past => convolution([hidden, &self.past], &[0], Activation::Linear),
            View::Whole => convolution([hidden, now, soon, later, last], &leads, Activation::Linear),
        })
    }
}
