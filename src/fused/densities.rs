//! From a network's outputs to log probabilities and log densities.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;

use super::elementary::{exp, ln, log_normalise_rows, softmax_rows};
use super::operation::{BackwardPass, Matrix, fuse};
use super::simd::{combine, map_in_place, vectorised};

/// The degrees of freedom of Student's t.
const DEGREES: f32 = 4.0;
/// The log density of the standard Student's t at 0.
const LOG_PEAK: f32 = -0.980_829_3;

/// The log of the sum of each row's exponentials, as one column.
pub(crate) fn log_sum_exp(logits: Tensor<2>) -> Tensor<2> {
    let pass = |[logits]: [Matrix; 1]| -> (Matrix, BackwardPass<1>) {
        let width = logits.columns;
        let mut probabilities = logits.values().to_vec();
        let totals = softmax_rows(&mut probabilities, width);
        let backward = move |gradient: Matrix, _| {
            for (row, slope) in probabilities.chunks_exact_mut(width).zip(gradient.values()) {
                row.iter_mut().for_each(|probability| *probability *= slope);
            }
            [Some(Matrix::new(probabilities, width))]
        };
        (Matrix::new(totals, 1), Box::new(backward))
    };
    fuse([&logits], pass).unwrap_or_else(|| log_sum_exp_on_tensors(logits))
}

fn log_sum_exp_on_tensors(logits: Tensor<2>) -> Tensor<2> {
    let top = logits.clone().without_autodiff().max_dim(1);
    (logits - top.clone()).exp().sum_dim(1).log() + top
}

/// Each row of logits as log probabilities.
pub(crate) fn log_softmax(logits: Tensor<2>) -> Tensor<2> {
    let pass = |[logits]: [Matrix; 1]| -> (Matrix, BackwardPass<1>) {
        let width = logits.columns;
        let mut logs = logits.values().to_vec();
        log_normalise_rows(&mut logs, width);
        let logs = Matrix::new(logs, width);
        let kept = logs.clone();
        let backward = move |gradient: Matrix, _| {
            let mut slopes = kept.values().to_vec();
            map_in_place(&mut slopes, exp);
            for (row, upstream) in slopes.chunks_exact_mut(width).zip(gradient.values().chunks_exact(width)) {
                let total: f32 = upstream.iter().sum();
                for (probability, upstream) in row.iter_mut().zip(upstream) {
                    *probability = upstream - *probability * total;
                }
            }
            [Some(Matrix::new(slopes, width))]
        };
        (logs, Box::new(backward))
    };
    fuse([&logits], pass).unwrap_or_else(|| logits.clone() - log_sum_exp_on_tensors(logits))
}

/// Squashes the log standard deviations between `low` and `high` by tanh. They are the second half of each row. The
/// first half has the means, which stay as they are.
pub(crate) fn bound_log_spreads(outputs: Tensor<2>, low: f32, high: f32) -> Tensor<2> {
    let pass = |[outputs]: [Matrix; 1]| -> (Matrix, BackwardPass<1>) {
        let width = outputs.columns;
        let mut values = outputs.values().to_vec();
        // One long loop over the means too is faster than a short loop for each row.
        let is_spread = [vec![0.0; width / 2], vec![1.0; width / 2]].concat().repeat(outputs.rows);
        combine(
            &mut values,
            &is_spread,
            #[inline(always)]
            move |value, is_spread| {
                let bounded = (high - low) / (1.0 + exp(-2.0 * value)) + low;
                if is_spread > 0.0 { bounded } else { value }
            },
        );
        let bounded = Matrix::new(values, width);
        let kept = bounded.clone();
        let backward = move |gradient: Matrix, _| {
            let mut slopes = is_spread;
            combine(&mut slopes, kept.values(), move |is_spread, value| {
                if is_spread > 0.0 { 2.0 * (value - low) * (high - value) / (high - low) } else { 1.0 }
            });
            combine(&mut slopes, gradient.values(), |slope, upstream| slope * upstream);
            [Some(Matrix::new(slopes, width))]
        };
        (bounded, Box::new(backward))
    };
    fuse([&outputs], pass).unwrap_or_else(|| bound_on_tensors(outputs, low, high))
}

fn bound_on_tensors(outputs: Tensor<2>, low: f32, high: f32) -> Tensor<2> {
    let width = outputs.dims()[1] / 2;
    // This is tanh between the bounds, in half the time.
    let log_spreads = sigmoid(outputs.clone().narrow(1, width, width) * 2.0) * (high - low) + low;
    Tensor::cat(vec![outputs.narrow(1, 0, width), log_spreads], 1)
}

/// The log density of Student's t at an offset from its mean.
#[inline(always)]
pub(crate) fn student_log_density(offset: f32, log_spread: f32) -> f32 {
    let distance = offset * exp(-log_spread);
    LOG_PEAK - (DEGREES + 1.0) / 2.0 * ln(1.0 + distance * distance / DEGREES) - log_spread
}

/// [`student_log_density`] for each value of a matrix.
pub(crate) fn student_log_densities(offsets: Tensor<2>, log_spreads: Tensor<2>) -> Tensor<2> {
    let pass = |[offsets, log_spreads]: [Matrix; 2]| -> (Matrix, BackwardPass<2>) {
        let width = offsets.columns;
        let mut densities = offsets.values().to_vec();
        combine(&mut densities, log_spreads.values(), student_log_density);
        let backward = move |gradient: Matrix, _| {
            // Each starts as a copy of its input, which the loop overwrites with the gradient.
            let mut offset_gradient = offsets.values().to_vec();
            let mut spread_gradient = log_spreads.values().to_vec();
            let cells = offset_gradient.iter_mut().zip(&mut spread_gradient).zip(gradient.values());
            vectorised(
                #[inline(always)]
                || {
                    for ((offset, log_spread), upstream) in cells {
                        let precision = exp(-*log_spread);
                        let distance = *offset * precision;
                        let pull = (DEGREES + 1.0) * distance / (DEGREES + distance * distance);
                        *offset = -upstream * pull * precision;
                        *log_spread = upstream * (pull * distance - 1.0);
                    }
                },
            );
            [offset_gradient, spread_gradient].map(|slopes| Some(Matrix::new(slopes, width)))
        };
        (Matrix::new(densities, width), Box::new(backward))
    };
    fuse([&offsets, &log_spreads], pass).unwrap_or_else(|| student_on_tensors(offsets, log_spreads))
}

fn student_on_tensors(offsets: Tensor<2>, log_spreads: Tensor<2>) -> Tensor<2> {
    let distances = offsets * log_spreads.clone().neg().exp();
    (distances.square() / DEGREES + 1.0).log() * -((DEGREES + 1.0) / 2.0) - log_spreads + LOG_PEAK
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fused::testing::{assert_same, normals};

    #[test]
    fn fused_densities_equal_their_tensor_forms() {
        for (rows, width) in [(1, 2), (9, 6), (40, 60)] {
            let outputs = [normals(rows, width, 0) * 8.0];
            assert_same(&outputs, |[logits]| log_sum_exp(logits), |[logits]| log_sum_exp_on_tensors(logits));
            assert_same(
                &outputs,
                |[logits]| log_softmax(logits),
                |[logits]| logits.clone() - log_sum_exp_on_tensors(logits),
            );
            assert_same(
                &outputs,
                |[outputs]| bound_log_spreads(outputs, -3.5, 1.0),
                |[outputs]| bound_on_tensors(outputs, -3.5, 1.0),
            );
            assert_same(
                &[outputs[0].clone(), normals(rows, width, 1)],
                |[offsets, log_spreads]| student_log_densities(offsets, log_spreads),
                |[offsets, log_spreads]| student_on_tensors(offsets, log_spreads),
            );
        }
    }
}
