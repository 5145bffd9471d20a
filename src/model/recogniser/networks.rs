//! The evidence of several convolutional networks, averaged.

use burn::tensor::{Device, Tensor};

use super::{Convolutions, Features};
use crate::device::{self, padded_matrix};
use crate::error::Result;
use crate::limits;
use crate::model::{Evidence, Layout, Steps, View, check_finite};

/// The most networks that a stored model may claim.
const MOST_NETWORKS: usize = 16;

/// There is at least one.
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

    /// The runs share one strip, so far apart that none sees another.
    fn log_potentials_of_all(&self, runs: &[Steps<'_>], view: View) -> Result<Vec<Vec<f32>>> {
        let Some(layout) = runs.first().map(Steps::layout) else { return Ok(Vec::new()) };
        let (features, count) = (Features::new(layout), layout.subtasks());
        let (mut strip, mut places) = (Vec::new(), Vec::new());
        for steps in runs {
            if !strip.is_empty() {
                strip.resize(strip.len() + Features::PAST * features.width(), 0.0);
            }
            let first = strip.len() / features.width();
            places.push(first * count..(first + steps.len()) * count);
            features.push(steps.encoded.iter().copied(), 0, &mut strip);
        }
        let strip = padded_matrix(strip, features.width(), &self.0[0].device());
        let of_network = |network: &Convolutions| {
            network.log_probabilities(&network.hidden(strip.clone(), 1, |_| None), 1, view)
        };
        let sums = self.0[1..].iter().map(of_network).fold(of_network(&self.0[0]), |sums, own| sums + own);
        let means = device::read(sums / self.0.len() as f32)?;
        check_finite(&means)?;
        Ok(places.into_iter().map(|place| means[place].to_vec()).collect())
    }

    fn context(&self) -> usize {
        Features::PAST + Features::WARM_UP
    }

    fn parameters(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let mut all = Vec::new();
        for (number, network) in self.0.iter_mut().enumerate() {
            let named = network.named_tensors().into_iter();
            all.extend(named.map(|(name, tensor)| (format!("network{number}.{name}"), tensor)));
        }
        all
    }
}
