//! A Gaussian kernel. It runs on the CPU, so that every device agrees.

use std::borrow::Borrow;

use burn::tensor::{Device, Tensor};

use crate::device::matrix;

/// Measures the similarity of any point to each point of a fixed sample.
pub(crate) struct Kernel {
    /// `[dimensions, sample]`
    sample: Tensor<2>,
    /// `[1, sample]`: each point's squared length.
    squares: Tensor<2>,
    bandwidth: f32,
}

impl Kernel {
    /// Points at a squared distance of `bandwidth` have a similarity of 1 / e. The sample must not be empty.
    pub fn new(sample: &[impl Borrow<[f32]>], bandwidth: f32) -> Self {
        let sample = stacked(sample);
        let squares = sample.clone().square().sum_dim(1).transpose();
        Self { sample: sample.transpose(), squares, bandwidth }
    }

    /// The similarity of each of `points` to each point of the sample: `[points, sample]`.
    pub fn similarity(&self, points: &[impl Borrow<[f32]>]) -> Tensor<2> {
        let points = stacked(points);
        let squares = points.clone().square().sum_dim(1) + self.squares.clone();
        let distances = squares - points.matmul(self.sample.clone()) * 2.0;
        // Smaller values would be subnormal, and slow.
        (distances / -self.bandwidth).clamp(-60.0, 0.0).exp()
    }
}

fn stacked(points: &[impl Borrow<[f32]>]) -> Tensor<2> {
    matrix(points.concat(), points[0].borrow().len(), &Device::flex())
}
