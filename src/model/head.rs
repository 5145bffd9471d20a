//! What π's outputs mean: the distribution over actions, one row at a time on the host.

use serde::{Deserialize, Serialize};

use crate::numeric::log_normalise;
use crate::random::{self, Generator};

/// Demonstrated actions lie on the bounds, where atanh is infinite.
const INSIDE: f32 = 1.0 - 1e-7;

/// A continuous action is `offset + unit × value`, for each `[offset, unit]` in the scaling.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Head {
    Categorical,
    Gaussian(Vec<[f32; 2]>),
    /// A Gaussian passed through tanh.
    Squashed(Vec<[f32; 2]>),
}

impl Head {
    /// ln √(2π)
    pub const LOG_ROOT_TAU: f32 = 0.918_938_5;
    /// Keeps the log of tanh's slope finite on the bounds.
    pub const LEAST_SLOPE: f32 = 1e-6;

    pub fn scaling(&self) -> &[[f32; 2]] {
        match self {
            Self::Categorical => &[],
            Self::Gaussian(scaling) | Self::Squashed(scaling) => scaling,
        }
    }

    pub fn is_squashed(&self) -> bool {
        matches!(self, Self::Squashed(_))
    }

    /// A continuous action in the model's units.
    pub fn scale(&self, action: &[f32]) -> Vec<f32> {
        let reach = if self.is_squashed() { INSIDE } else { 1e6 };
        action
            .iter()
            .zip(self.scaling())
            .map(|(value, [offset, unit])| ((value - offset) / unit).clamp(-reach, reach))
            .collect()
    }

    /// Closes masked choices and turns logits into log probabilities. Gaussians' outputs stay as they are.
    pub fn normalise(&self, outputs: &mut [f32], mask: &[f32]) {
        if *self == Self::Categorical {
            close(outputs, mask);
            log_normalise(outputs);
        }
    }

    /// log π of a scaled action, as a density in the environment's units. `outputs` are normalised.
    pub fn log_probability(&self, outputs: &[f32], action: &[f32]) -> f32 {
        if *self == Self::Categorical {
            return outputs[action[0] as usize];
        }
        let (means, log_spreads) = outputs.split_at(action.len());
        let term = |(axis, &value): (usize, &f32)| {
            let (value, slope) = if self.is_squashed() {
                (value.atanh(), 1.0 - value * value + Self::LEAST_SLOPE)
            } else {
                (value, 1.0)
            };
            let distance = (value - means[axis]) * (-log_spreads[axis]).exp();
            -0.5 * distance * distance
                - log_spreads[axis]
                - Self::LOG_ROOT_TAU
                - (slope * self.scaling()[axis][1]).ln()
        };
        action.iter().enumerate().map(term).sum()
    }

    /// Draws a scaled action. A continuous one is the mean unless the agent explores.
    pub fn draw(
        &self,
        mut outputs: Vec<f32>,
        mask: &[f32],
        temperature: f32,
        explore: bool,
        rng: &mut Generator,
    ) -> Vec<f32> {
        if *self == Self::Categorical {
            close(&mut outputs, mask);
            return vec![random::softmax_draw(&outputs, temperature, rng) as f32];
        }
        let (means, log_spreads) = outputs.split_at(outputs.len() / 2);
        let noise = if explore { random::normals(means.len(), rng) } else { vec![0.0; means.len()] };
        let values = (0..means.len()).map(|axis| means[axis] + noise[axis] * log_spreads[axis].exp());
        values.map(|value| if self.is_squashed() { value.tanh() } else { value }).collect()
    }
}

fn close(logits: &mut [f32], mask: &[f32]) {
    logits
        .iter_mut()
        .zip(mask)
        .filter(|(_, open)| **open == 0.0)
        .for_each(|(logit, _)| *logit = f32::NEG_INFINITY);
}
