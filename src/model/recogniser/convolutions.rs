//! Dilated convolutions over time, as matrix products.

use burn::tensor::activation::relu;
use burn::tensor::{Device, Tensor};

use super::Features;
use crate::device::{self, matrix};
use crate::error::Result;
use crate::model::mlp::orthogonal;
use crate::model::{View, check_finite};
use crate::numeric::log_normalise;
use crate::random::Generator;

/// How far back each layer looks. They add up to [`Features::PAST`].
const DILATIONS: [usize; 5] = [1, 2, 4, 8, 16];
/// How far ahead the answer for a whole episode reads the last layer.
const LEADS: [usize; 4] = [0, 3, 10, Features::FUTURE];

/// Every layer sees only the past, so one network serves both views. It has no biases, which keeps it at exactly
/// zero before an episode starts. The last feature, a 1 at every step, stands in for them.
#[derive(Clone)]
pub(crate) struct Convolutions {
    input: Tensor<2>,
    /// The weights on the step itself, and on the earlier one.
    layers: Vec<[Tensor<2>; 2]>,
    /// One for each of [`LEADS`].
    whole: Vec<Tensor<2>>,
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
            whole: LEADS.iter().map(|_| make(width, subtasks, 0.2)).collect(),
            past: make(width, subtasks, 0.2),
        }
    }

    pub fn named_tensors(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let mut all = vec![("input".to_owned(), &mut self.input)];
        for (dilation, [now, earlier]) in DILATIONS.iter().zip(&mut self.layers) {
            all.extend([(format!("back{dilation}.now"), now), (format!("back{dilation}.earlier"), earlier)]);
        }
        all.extend(
            LEADS.iter().zip(&mut self.whole).map(|(lead, tensor)| (format!("whole.ahead{lead}"), tensor)),
        );
        all.push(("past".to_owned(), &mut self.past));
        all
    }

    pub fn width(&self) -> usize {
        self.past.dims()[0]
    }

    pub fn parameters(&mut self) -> Vec<&mut Tensor<2>> {
        self.named_tensors().into_iter().map(|(_, tensor)| tensor).collect()
    }

    /// The last layer, for features in order of time with `lanes` stretches side by side at each step.
    pub fn hidden(
        &self,
        features: Tensor<2>,
        lanes: usize,
        mut dropout: impl FnMut(Tensor<2>) -> Tensor<2>,
    ) -> Tensor<2> {
        let [rows, width] = features.dims();
        let is_step = features.clone().narrow(1, width - 1, 1);
        let mut hidden = relu(features.matmul(self.input.clone()));
        for (dilation, [now, earlier]) in DILATIONS.iter().zip(&self.layers) {
            let (mut sum, lag) = (hidden.clone().matmul(now.clone()), dilation * lanes);
            if lag < rows {
                let before = hidden.clone().narrow(0, 0, rows - lag).matmul(earlier.clone());
                sum = sum + Tensor::cat(vec![blank_rows(lag, &before), before], 0);
            }
            hidden = hidden + dropout(relu(sum));
        }
        hidden * is_step
    }

    pub fn logits(&self, hidden: &Tensor<2>, lanes: usize, view: View) -> Tensor<2> {
        if view == View::Past {
            return hidden.clone().matmul(self.past.clone());
        }
        let (rows, mut logits) = (hidden.dims()[0], hidden.clone().matmul(self.whole[0].clone()));
        for (lead, weights) in LEADS.iter().map(|lead| lead * lanes).zip(&self.whole).skip(1) {
            if lead < rows {
                let after = hidden.clone().matmul(weights.clone()).narrow(0, lead, rows - lead);
                logits = logits + Tensor::cat(vec![after.clone(), blank_rows(lead, &after)], 0);
            }
        }
        logits
    }

    /// Each subtask's log probability at each row of a strip.
    pub fn log_probabilities(&self, strip: &[f32], view: View) -> Result<Vec<f32>> {
        let features = matrix(strip.to_vec(), self.input.dims()[0], &self.input.device());
        let mut logs = device::read(self.logits(&self.hidden(features, 1, |hidden| hidden), 1, view))?;
        check_finite(&logs)?;
        logs.chunks_mut(self.past.dims()[1]).for_each(log_normalise);
        Ok(logs)
    }
}

fn blank_rows(rows: usize, like: &Tensor<2>) -> Tensor<2> {
    Tensor::zeros([rows, like.dims()[1]], &like.device())
}
