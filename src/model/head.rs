//! What π's outputs mean: the distribution over actions.

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::device::matrix;
use crate::fused::{
    combine, exp, log_normalise_rows, log_softmax, student_log_densities, student_log_density,
};
use crate::numeric::log_normalise;
use crate::random::{self, Generator};
use crate::space::ActionSpace;

/// The logit of a masked action, or of anything else that is ruled out. It is finite, so that a weight of zero cancels it.
pub(crate) const MASKED_LOGIT: f32 = -1e30;
/// The largest size of a scaled action under a squashed head. Demonstrations may lie at ±1, where atanh is infinite.
const SQUASHED_LIMIT: f32 = 1.0 - 1e-7;

/// A continuous action is `offset + unit × value`, for each `[offset, unit]` in the scaling.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Head {
    Categorical,
    Gaussian(Vec<[f32; 2]>),
    /// A Gaussian passed through tanh.
    Squashed(Vec<[f32; 2]>),
    /// Student's t on each axis. Real movement has jerks that would outweigh all other steps under a Gaussian.
    Student(Vec<[f32; 2]>),
}

impl Head {
    /// ln √(2π)
    pub const LOG_ROOT_TAU: f32 = 0.918_938_5;
    /// Keeps the log of tanh's slope finite on the bounds.
    pub const LEAST_SLOPE: f32 = 1e-6;

    pub fn scaling(&self) -> &[[f32; 2]] {
        match self {
            Self::Categorical => &[],
            Self::Gaussian(scaling) | Self::Squashed(scaling) | Self::Student(scaling) => scaling,
        }
    }

    pub fn is_squashed(&self) -> bool {
        matches!(self, Self::Squashed(_))
    }

    /// A continuous action in the model's units.
    pub fn scale(&self, action: &[f32]) -> Vec<f32> {
        let limit = if self.is_squashed() { SQUASHED_LIMIT } else { 1e6 };
        action
            .iter()
            .zip(self.scaling())
            .map(|(value, [offset, unit])| ((value - offset) / unit).clamp(-limit, limit))
            .collect()
    }

    /// Turns rows of logits into log probabilities in place, with a mask for each row. Each part of the action is
    /// normalised by itself. The outputs of a continuous π are left as they are.
    pub fn normalise<'a>(
        actions: &ActionSpace,
        policies: &mut [f32],
        masks: impl Iterator<Item = &'a [f32]>,
    ) {
        let Some(width) = actions.choices() else { return };
        policies.chunks_mut(width).zip(masks).for_each(|(logits, mask)| apply_mask(logits, mask));
        if actions.width() == 1 {
            return log_normalise_rows(policies, width);
        }
        for logits in policies.chunks_mut(width) {
            actions.parts().for_each(|part| log_normalise(&mut logits[part.positions()]));
        }
    }

    /// An encoded value as it was before any squashing.
    fn unsquashed(&self, value: f32) -> f32 {
        if self.is_squashed() { value.atanh() } else { value }
    }

    /// The log Jacobian determinant of the map from unsquashed values to the environment's units, at this action.
    /// Missing values are left out.
    fn log_jacobian(&self, action: &[f32]) -> f32 {
        let known = self.scaling().iter().zip(action).filter(|(_, value)| !value.is_nan());
        let slope =
            |value: f32| if self.is_squashed() { 1.0 - value * value + Self::LEAST_SLOPE } else { 1.0 };
        known.map(|([_, unit], &value)| (unit * slope(value)).ln()).sum()
    }

    /// log π of each step's action under each subtask, in the environment's units.
    ///
    /// A step is a pair of π's normalised outputs, `width` values for each subtask, and the encoded action. A missing
    /// action value adds nothing.
    pub fn log_likelihoods(&self, steps: &[(&[f32], &[f32])], width: usize) -> Vec<f32> {
        if *self == Self::Categorical {
            let log_likelihood = |logs: &[f32], action: &[f32]| -> f32 {
                let known = action.iter().filter(|position| !position.is_nan());
                known.map(|&position| logs[position as usize]).sum()
            };
            return steps
                .iter()
                .flat_map(|(policies, action)| {
                    policies.chunks(width).map(|logs| log_likelihood(logs, action))
                })
                .collect();
        }
        // All values go through the density in one long loop, which the compiler vectorises.
        let axes = width / 2;
        let size: usize = steps.iter().map(|(policies, _)| policies.len() / 2).sum();
        // Each term starts as an offset from the mean, and is then replaced by its log density.
        let mut terms = Vec::<f32>::with_capacity(size);
        let mut log_spreads = Vec::<f32>::with_capacity(size);
        let mut sums = Vec::with_capacity(size / axes);
        let mut values = Vec::new();
        for (policies, action) in steps {
            values.clear();
            values.extend(action.iter().map(|&value| self.unsquashed(value)));
            for policy in policies.chunks_exact(width) {
                terms.extend(values.iter().zip(policy).map(|(value, mean)| value - mean));
                log_spreads.extend(policy[axes..].iter().copied());
            }
            sums.resize(terms.len() / axes, -self.log_jacobian(action));
        }
        let if_known = |offset: f32, density: f32| if offset.is_nan() { 0.0 } else { density };
        match self {
            Self::Student(_) => {
                combine(
                    &mut terms,
                    &log_spreads,
                    #[inline(always)]
                    |offset, spread| if_known(offset, student_log_density(offset, spread)),
                );
            }
            _ => combine(
                &mut terms,
                &log_spreads,
                #[inline(always)]
                |offset, spread| {
                    let distance = offset * exp(-spread);
                    if_known(offset, -0.5 * distance * distance - Self::LOG_ROOT_TAU - spread)
                },
            ),
        }
        sums.iter_mut()
            .zip(terms.chunks_exact(axes))
            .for_each(|(sum, terms)| *sum += terms.iter().sum::<f32>());
        sums
    }

    /// The tensor form of [`log_likelihoods`](Self::log_likelihoods). It takes π's unnormalised outputs,
    /// `[steps, K, outputs]`, and returns `[steps, K]`. `masks` must be given for a discrete π, and only then.
    pub fn log_likelihoods_on_tensors(
        &self,
        actions: &ActionSpace,
        outputs: Tensor<3>,
        masks: Option<Tensor<2>>,
        taken: &[f32],
    ) -> Tensor<2> {
        let [steps, count, width] = outputs.dims();
        let axes = actions.width();
        let device = outputs.device();
        if let Some(masks) = masks {
            let mut chosen = vec![0.0; steps * width];
            for (cell, &position) in taken.iter().enumerate().filter(|(_, position)| !position.is_nan()) {
                chosen[cell / axes * width + position as usize] = 1.0;
            }
            let logits = outputs + ((masks - 1.0) * -MASKED_LOGIT).unsqueeze_dim(1);
            let logs =
                log_choices(actions, logits.reshape([steps * count, width])).reshape([steps, count, width]);
            return (logs * matrix(chosen, width, &device).unsqueeze_dim(1))
                .sum_dim(2)
                .reshape([steps, count]);
        }
        // One upload has, for each step, the action's values, flags for which are known, and the log Jacobian.
        let mut rows = Vec::with_capacity(steps * (width + 1));
        for action in taken.chunks(axes) {
            rows.extend(
                action.iter().map(|&value| if value.is_nan() { 0.0 } else { self.unsquashed(value) }),
            );
            rows.extend(action.iter().map(|value| f32::from(!value.is_nan())));
            rows.push(self.log_jacobian(action));
        }
        let rows = matrix(rows, width + 1, &device);
        let [values, known] =
            [0, axes].map(|first| rows.clone().narrow(1, first, axes).unsqueeze_dim::<3>(1));
        let offsets = (values - outputs.clone().narrow(2, 0, axes)).reshape([steps * count, axes]);
        let log_spreads = outputs.narrow(2, axes, axes).reshape([steps * count, axes]);
        let densities = match self {
            Self::Student(_) => student_log_densities(offsets, log_spreads),
            _ => {
                (offsets * log_spreads.clone().neg().exp()).square() * -0.5 - log_spreads - Self::LOG_ROOT_TAU
            }
        };
        (densities.reshape([steps, count, axes]) * known).sum_dim(2).reshape([steps, count])
            - rows.narrow(1, width, 1)
    }

    /// Draws a scaled action. A continuous one is the mean unless the agent explores.
    pub fn draw(
        &self,
        actions: &ActionSpace,
        mut outputs: Vec<f32>,
        mask: &[f32],
        temperature: f32,
        explore: bool,
        rng: &mut Generator,
    ) -> Vec<f32> {
        if *self == Self::Categorical {
            apply_mask(&mut outputs, mask);
            let choose = |part: crate::space::Part| {
                (part.offset + random::softmax_draw(&outputs[part.positions()], temperature, rng)) as f32
            };
            return actions.parts().map(choose).collect();
        }
        let (means, log_spreads) = outputs.split_at(outputs.len() / 2);
        let noise = if explore { random::normals(means.len(), rng) } else { vec![0.0; means.len()] };
        let values = (0..means.len()).map(|axis| means[axis] + noise[axis] * log_spreads[axis].exp());
        values.map(|value| if self.is_squashed() { value.tanh() } else { value }).collect()
    }
}

/// The log probabilities of a discrete π's choices, with each part of the action normalised by itself.
pub(crate) fn log_choices(actions: &ActionSpace, logits: Tensor<2>) -> Tensor<2> {
    if actions.width() == 1 {
        return log_softmax(logits);
    }
    Tensor::cat(
        actions.parts().map(|part| log_softmax(logits.clone().narrow(1, part.offset, part.count))).collect(),
        1,
    )
}

/// Adds [`MASKED_LOGIT`] to each logit whose mask is 0. Those whose mask is 1 stay as they are.
pub(crate) fn with_masks(logits: Tensor<2>, masks: Vec<f32>) -> Tensor<2> {
    if !masks.contains(&0.0) {
        return logits;
    }
    let (width, device) = (logits.dims()[1], logits.device().without_autodiff());
    logits + matrix(masks.into_iter().map(|open| (1.0 - open) * MASKED_LOGIT).collect(), width, &device)
}

fn apply_mask(logits: &mut [f32], mask: &[f32]) {
    for (logit, &open) in logits.iter_mut().zip(mask) {
        if open == 0.0 {
            *logit = f32::NEG_INFINITY;
        }
    }
}
