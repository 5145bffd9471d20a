//! Dropout whose masks come from our own generators, so that a run repeats on any device.

use burn::tensor::{Device, Tensor};
use rand::RngExt;

use crate::device::matrix;
use crate::fused::masked;
use crate::random::{self, Generator, Stream};

/// How many offsets into the pattern a mask can start at.
const STARTS: usize = 4096;
/// How many offsets a slice of noise can start at.
const NOISE_STARTS: usize = 4 * STARTS;

/// Each mask is a slice of one long random pattern, which costs nothing to draw.
pub(crate) struct Dropout {
    pattern: Option<Tensor<2>>,
}

impl Dropout {
    /// For layers of up to `most_values` values.
    pub fn new(rate: f32, most_values: usize, device: &Device) -> Self {
        let mut rng = random::generator(0, Stream::Agent, 0);
        let length = most_values + STARTS;
        let mut draw = |_| if rng.random::<f32>() < rate { 0.0 } else { 1.0 / (1.0 - rate) };
        Self { pattern: (rate > 0.0).then(|| matrix((0..length).map(&mut draw).collect(), 1, device)) }
    }

    /// A column of `values` factors, or `None` if the dropout rate is 0.
    pub fn mask(&self, values: usize, rng: &mut Generator) -> Option<Tensor<2>> {
        self.pattern.clone().map(|pattern| pattern.narrow(0, rng.random_range(0..STARTS), values))
    }

    pub fn apply(&self, layer: Tensor<2>, rng: &mut Generator) -> Tensor<2> {
        match self.mask(layer.dims().iter().product(), rng) {
            Some(mask) => masked(layer, mask),
            None => layer,
        }
    }
}

/// Standard normal numbers, as slices of one long draw.
pub(crate) struct Noise(Vec<f32>);

impl Noise {
    /// For slices of up to `most_values` numbers.
    pub fn new(most_values: usize) -> Self {
        Self(random::normals(most_values + NOISE_STARTS, &mut random::generator(0, Stream::Agent, 1)))
    }

    /// A random slice, with at least the `most_values` numbers that were asked for.
    pub fn draw(&self, rng: &mut Generator) -> &[f32] {
        &self.0[rng.random_range(0..NOISE_STARTS)..]
    }
}
