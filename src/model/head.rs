//! What π's outputs mean: the distribution over actions, one row at a time on the host.

use serde::{Deserialize, Serialize};

use crate::numeric::log_normalise;
use crate::random::{self, Generator};
use crate::space::ActionSpace;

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
    /// Student's t on each axis. Real movement has jerks that would outweigh all other steps under a Gaussian.
    Student(Vec<[f32; 2]>),
}

impl Head {
    /// ln √(2π)
    pub const LOG_ROOT_TAU: f32 = 0.918_938_5;
    /// Keeps the log of tanh's slope finite on the bounds.
    pub const LEAST_SLOPE: f32 = 1e-6;
    /// The degrees of freedom of Student's t, and the log of its density at 0.
    pub const FREEDOM: f32 = 4.0;
    pub const LOG_PEAK: f32 = -0.980_829_3;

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
        let reach = if self.is_squashed() { INSIDE } else { 1e6 };
        action
            .iter()
            .zip(self.scaling())
            .map(|(value, [offset, unit])| ((value - offset) / unit).clamp(-reach, reach))
            .collect()
    }

    /// Closes masked choices and turns each part's logits into log probabilities. Other outputs stay as they are.
    pub fn normalise(actions: &ActionSpace, outputs: &mut [f32], mask: &[f32]) {
        close(outputs, mask);
        actions.parts().for_each(|part| log_normalise(&mut outputs[part.positions()]));
    }

    /// The log of the volume that one unit of a continuous action's known values has in the environment's units.
    pub fn log_volume(&self, action: &[f32]) -> f32 {
        let known = self.scaling().iter().zip(action).filter(|(_, value)| !value.is_nan());
        known.map(|([_, unit], _)| unit.ln()).sum()
    }

    /// log π of an encoded action, as a density in the model's units. `outputs` are normalised. A missing value
    /// says nothing, so it adds nothing.
    pub fn log_probability(&self, outputs: &[f32], action: &[f32]) -> f32 {
        let known = action.iter().enumerate().filter(|(_, value)| !value.is_nan());
        if *self == Self::Categorical {
            return known.map(|(_, &position)| outputs[position as usize]).sum();
        }
        let (means, log_spreads) = outputs.split_at(action.len());
        let term = |(axis, &value): (usize, &f32)| {
            let (value, log_slope) = if self.is_squashed() {
                (value.atanh(), (1.0 - value * value + Self::LEAST_SLOPE).ln())
            } else {
                (value, 0.0)
            };
            let distance = (value - means[axis]) * (-log_spreads[axis]).exp();
            let standard = match self {
                Self::Student(_) => {
                    Self::LOG_PEAK
                        - (Self::FREEDOM + 1.0) / 2.0 * (1.0 + distance * distance / Self::FREEDOM).ln()
                }
                _ => -0.5 * distance * distance - Self::LOG_ROOT_TAU,
            };
            standard - log_spreads[axis] - log_slope
        };
        known.map(term).sum()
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
            close(&mut outputs, mask);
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

fn close(logits: &mut [f32], mask: &[f32]) {
    logits
        .iter_mut()
        .zip(mask)
        .filter(|(_, open)| **open == 0.0)
        .for_each(|(logit, _)| *logit = f32::NEG_INFINITY);
}
