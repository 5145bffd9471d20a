//! A Gaussian over the features for each subtask.

use burn::tensor::{Device, Tensor};

use crate::device::{self, matrix, padded_matrix};
use crate::error::Result;
use crate::fused::{dense, log_normalise_rows, vectorised};
use crate::model::check_finite;
use crate::numeric::inverse_cholesky;

/// Added to each variance, so that a feature that never varied in the examples does not decide alone.
const RIDGE: f64 = 0.1;
/// A floor on log probabilities, so that no single step can rule a subtask out.
const LEAST_LOG_PROBABILITY: f32 = -12.0;
/// The peak log density of a subtask with no examples.
const UNSEEN_LOG_PEAK: f32 = -1e4;
/// A step whose weight for a subtask is below this is left out of that subtask's fit.
const LEAST_WEIGHT: f32 = 0.01;

#[derive(Clone)]
pub(crate) struct Densities {
    /// `[features, subtasks × features]`, and one row to add. They turn each subtask's Gaussian into a standard one.
    whitening: Tensor<2>,
    shift: Tensor<2>,
    /// Each subtask's log density at its mean, up to a common constant. `[1, subtasks]`
    log_peaks: Tensor<2>,
}

/// The weight, the mean and the lower triangle of the covariance of one subtask's examples.
struct Moments {
    weight: f64,
    mean: Vec<f64>,
    covariance: Vec<f64>,
}

impl Densities {
    /// The features are limited, since a step's cost grows with the square of their number.
    pub const MOST_FEATURES: usize = 64;

    pub fn zeros(features: usize, subtasks: usize, device: &Device) -> Self {
        Self {
            whitening: Tensor::zeros([features, subtasks * features], device),
            shift: Tensor::zeros([1, subtasks * features], device),
            log_peaks: Tensor::zeros([1, subtasks], device),
        }
    }

    /// Fits to rows of `width` features, each with a weight for every one of `count` subtasks. Each covariance is
    /// shrunk towards the pooled covariance, by the share `pooling`.
    pub fn fit(
        rows: &[f32],
        width: usize,
        weights: &[f32],
        count: usize,
        pooling: f64,
        device: &Device,
    ) -> Self {
        let by_subtask: Vec<Moments> = (0..count)
            .map(|subtask| Moments::of(rows, width, weights.iter().skip(subtask).step_by(count)))
            .collect();
        let total = by_subtask.iter().map(|moments| moments.weight).sum::<f64>().max(1.0);
        let pooled: Vec<f64> = (0..width * width)
            .map(|cell| {
                by_subtask.iter().map(|moments| moments.covariance[cell] * moments.weight / total).sum()
            })
            .collect();
        let mut whitening = vec![0.0; width * count * width];
        let mut shift = Vec::new();
        let mut log_peaks = Vec::new();
        for (subtask, moments) in by_subtask.iter().enumerate() {
            let mixed =
                moments.covariance.iter().zip(&pooled).map(|(cell, pooled)| cell + pooling * (pooled - cell));
            let inverse = inverse_cholesky(&mixed.collect::<Vec<_>>(), width, RIDGE);
            for (axis, row) in inverse.chunks(width).enumerate() {
                for (feature, &value) in row.iter().enumerate() {
                    whitening[(feature * count + subtask) * width + axis] = value as f32;
                }
                let whitened_mean: f64 =
                    row.iter().zip(&moments.mean).map(|(value, mean)| value * mean).sum();
                shift.push(-whitened_mean as f32);
            }
            let log_peak: f64 = inverse.iter().step_by(width + 1).map(|value| value.ln()).sum();
            log_peaks.push(if moments.weight < 1.0 { UNSEEN_LOG_PEAK } else { log_peak as f32 });
        }
        Self {
            whitening: matrix(whitening, count * width, device),
            shift: matrix(shift, count * width, device),
            log_peaks: matrix(log_peaks, count, device),
        }
    }

    pub fn named_tensors(&mut self) -> [(&'static str, &mut Tensor<2>); 3] {
        [("whitening", &mut self.whitening), ("shift", &mut self.shift), ("log_peaks", &mut self.log_peaks)]
    }

    /// Each subtask's log density at each row, up to one constant.
    pub fn log_densities(&self, rows: &[f32]) -> Result<Vec<f32>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let [width, outputs] = self.whitening.dims();
        let count = outputs / width;
        let device = self.whitening.device();
        let layer = [self.whitening.clone(), self.shift.clone()];
        let squared_distances = |batch: &[f32]| {
            let whitened = dense(padded_matrix(batch.to_vec(), width, &device), &layer);
            let steps = whitened.dims()[0];
            (whitened.clone() * whitened).reshape([steps * count, width]).sum_dim(1).reshape([steps, count])
        };
        let squares =
            rows.chunks(device::batch_rows(&device, outputs) * width).map(squared_distances).collect();
        let mut densities = device::read(Tensor::cat(squares, 0) * -0.5 + self.log_peaks.clone())?;
        densities.truncate(rows.len() / width * count);
        check_finite(&densities)?;
        Ok(densities)
    }

    /// Each subtask's log probability at each row.
    pub fn log_probabilities(&self, rows: &[f32]) -> Result<Vec<f32>> {
        let mut logs = self.log_densities(rows)?;
        log_normalise_rows(&mut logs, self.log_peaks.dims()[1]);
        logs.iter_mut().for_each(|log| *log = log.max(LEAST_LOG_PROBABILITY));
        Ok(logs)
    }
}

impl Moments {
    fn of<'a>(rows: &[f32], width: usize, weights: impl Iterator<Item = &'a f32> + Clone) -> Self {
        let examples = rows.chunks(width).zip(weights).filter(|(_, weight)| **weight >= LEAST_WEIGHT);
        let weight: f64 = examples.clone().map(|(_, &weight)| f64::from(weight)).sum();
        let mut mean = vec![0.0; width];
        let mut covariance = vec![0.0; width * width];
        for (row, &row_weight) in examples.clone() {
            mean.iter_mut()
                .zip(row)
                .for_each(|(mean, &value)| *mean += f64::from(row_weight * value) / weight);
        }
        let mut centred = vec![0.0; width];
        vectorised(
            #[inline(always)]
            || {
                for (row, &row_weight) in examples {
                    for ((centred, &value), mean) in centred.iter_mut().zip(row).zip(&mean) {
                        *centred = f64::from(value) - mean;
                    }
                    let share = f64::from(row_weight) / weight;
                    for (axis, sums) in covariance.chunks_mut(width).enumerate() {
                        let factor = centred[axis] * share;
                        sums.iter_mut()
                            .zip(&centred[..=axis])
                            .for_each(|(sum, value)| *sum += factor * value);
                    }
                }
            },
        );
        Self { weight, mean, covariance }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_density_matches_the_closed_form() {
        // The mean is (1, 2), and the covariance with the ridge is [[1.1, 1], [1, 2.1]].
        let rows = [0.0, 0.0, 0.0, 2.0, 2.0, 2.0, 2.0, 4.0];
        let densities = Densities::fit(&rows, 2, &[1.0; 4], 1, 0.0, &Device::flex());
        let (determinant, x, y) = (1.1_f32 * 2.1 - 1.0, 2.0, -1.0);
        let expected = -0.5 * (determinant.ln() + (2.1 * x * x - 2.0 * x * y + 1.1 * y * y) / determinant);
        assert!((densities.log_densities(&[1.0 + x, 2.0 + y]).unwrap()[0] - expected).abs() < 1e-4);
    }
}
