//! The evidence of several convolutional networks, averaged.

use burn::tensor::{Device, Tensor};

use super::{Convolutions, Features};
use crate::device::{self, padded_matrix};
use crate::error::Result;
use crate::limits;
use crate::model::{Evidence, Layout, Steps, View, check_finite};

/// The most networks that a stored model may claim.
const MOST_NETWORKS: usize = 16;

/// An ensemble of at least one network.
#[derive(Clone)]
pub(crate) struct Networks(pub Vec<Convolutions>);

impl Networks {
    /// Networks for stored tensors to fill, or `None` if the sizes are out of range.
    pub fn blank(count: usize, width: usize, layout: &Layout, device: &Device) -> Option<Self> {
        let fits = (1..=MOST_NETWORKS).contains(&count) && (1..=limits::RECOGNISER_WIDTH).contains(&width);
        let features = Features::new(layout).width();
        fits.then(|| Self(vec![Convolutions::zeros(features, width, layout.subtasks(), device); count]))
    }
}

impl Evidence for Networks {
    fn name(&self) -> &str {
        "networks"
    }

    fn log_potentials(&self, steps: &Steps<'_>, view: View) -> Result<Vec<f32>> {
        Ok(self.log_potentials_of_all(std::slice::from_ref(steps), view)?.concat())
    }

    /// The runs are joined into one sequence, with enough rows of zeros between them that none sees another.
    fn log_potentials_of_all(&self, runs: &[Steps<'_>], view: View) -> Result<Vec<Vec<f32>>> {
        let Some(layout) = runs.first().map(Steps::layout) else { return Ok(Vec::new()) };
        let features = Features::new(layout);
        let count = layout.subtasks();
        let mut strip = Vec::new();
        let mut output_ranges = Vec::new();
        for steps in runs {
            if !strip.is_empty() {
                strip.resize(strip.len() + Features::PAST * features.width(), 0.0);
            }
            let first = strip.len() / features.width();
            output_ranges.push(first * count..(first + steps.len()) * count);
            features.push(steps.encoded.iter().copied(), 0, &mut strip);
        }
        let strip = padded_matrix(strip, features.width(), &self.0[0].device());
        let log_probabilities = |network: &Convolutions| {
            network.log_probabilities(&network.hidden(strip.clone(), 1, |_| None), 1, view)
        };
        let mut sums = log_probabilities(&self.0[0]);
        for network in &self.0[1..] {
            sums = sums + log_probabilities(network);
        }
        let means = device::read(sums / self.0.len() as f32)?;
        check_finite(&means)?;
        Ok(output_ranges.into_iter().map(|range| means[range].to_vec()).collect())
    }

    fn context(&self) -> usize {
        Features::PAST + Features::WARM_UP
    }

    fn parameters(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let mut named = Vec::new();
        for (number, network) in self.0.iter_mut().enumerate() {
            for (name, tensor) in network.named_tensors() {
                named.push((format!("network{number}.{name}"), tensor));
            }
        }
        named
    }
}
