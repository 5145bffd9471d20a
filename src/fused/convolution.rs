//! Convolutions over time, on a matrix whose rows are in order of time.

use std::ops::Range;

use burn::tensor::Tensor;
use burn::tensor::activation::relu;

use super::dense::masked_on_tensors;
use super::operation::{BackwardPass, Matrix, fuse};
use super::product::{add_product, product};
use super::simd::{combine, map_in_place};

/// What is applied to a convolution's sums.
#[derive(Clone, Copy)]
pub(crate) enum Activation<'a> {
    Linear,
    Relu,
    /// A ReLU, then the dropout mask if there is one, and then the inputs are added. The mask is one column.
    Residual(Option<&'a Tensor<2>>),
}

/// A convolution over rows. The first tensor is the inputs, and the others are weights, one for each offset. Row `t` of
/// the sums adds up `inputs[t + offset] × weights` over the offsets, where rows outside the inputs are zeros.
pub(crate) fn convolution<const N: usize>(
    tensors: [&Tensor<2>; N],
    offsets: &[isize],
    activation: Activation<'_>,
) -> Tensor<2> {
    let mask = if let Activation::Residual(Some(mask)) = activation { Matrix::constant(mask) } else { None };
    fuse(tensors, |matrices| fused_pass(matrices, offsets, activation, mask))
        .unwrap_or_else(|| on_tensors(&tensors, offsets, activation))
}

/// The rows of the inputs that are read at an offset, and the rows of the outputs that they go to.
fn overlap(rows: usize, offset: isize) -> Option<[Range<usize>; 2]> {
    let distance = offset.unsigned_abs();
    if distance >= rows {
        return None;
    }
    let (early, late) = (0..rows - distance, distance..rows);
    Some(if offset < 0 { [early, late] } else { [late, early] })
}

fn on_tensors(tensors: &[&Tensor<2>], offsets: &[isize], activation: Activation<'_>) -> Tensor<2> {
    let inputs = tensors[0];
    let [rows, _] = inputs.dims();
    let [_, width] = tensors[1].dims();
    let zeros = |rows: usize| Tensor::zeros([rows, width], &inputs.device());
    let term = |(weights, &offset): (&&Tensor<2>, &isize)| {
        let [read, _] = overlap(rows, offset)?;
        let term = inputs.clone().narrow(0, read.start, read.len()).matmul((*weights).clone());
        Some(match offset {
            0 => term,
            ..0 => Tensor::cat(vec![zeros(rows - read.len()), term], 0),
            _ => Tensor::cat(vec![term, zeros(rows - read.len())], 0),
        })
    };
    let terms = tensors[1..].iter().zip(offsets).filter_map(term);
    let sums = terms.reduce(|sums, term| sums + term).unwrap_or_else(|| zeros(rows));
    match activation {
        Activation::Linear => sums,
        Activation::Relu => relu(sums),
        Activation::Residual(None) => inputs.clone() + relu(sums),
        Activation::Residual(Some(mask)) => inputs.clone() + masked_on_tensors(relu(sums), mask.clone()),
    }
}

/// A ReLU that lets NaN through, so that a run which diverges is noticed.
#[inline(always)]
fn rectified(value: f32) -> f32 {
    if value < 0.0 { 0.0 } else { value }
}

fn fused_pass<const N: usize>(
    matrices: [Matrix; N],
    offsets: &[isize],
    activation: Activation<'_>,
    mask: Option<Matrix>,
) -> (Matrix, BackwardPass<N>) {
    let inputs = &matrices[0];
    let depth = inputs.columns;
    let width = matrices[1].columns;
    let mut outputs = vec![0.0; inputs.rows * width];
    // For each offset that reaches any row: the index of its weights in `matrices`, and the rows read and written.
    let taps: Vec<(usize, [Range<usize>; 2])> =
        (1..).zip(offsets).filter_map(|(tap, &offset)| Some((tap, overlap(inputs.rows, offset)?))).collect();
    for (tap, [read, written]) in taps.iter().cloned() {
        let sums = &mut outputs[written.start * width..];
        add_product(sums, width, inputs.operand().rows(read), matrices[tap].operand());
    }

    let rectifies = !matches!(activation, Activation::Linear);
    let is_residual = matches!(activation, Activation::Residual(_));
    match &mask {
        Some(mask) => combine(&mut outputs, mask.values(), |sum, factor| rectified(sum) * factor),
        None if rectifies => map_in_place(&mut outputs, rectified),
        None => {}
    }
    let activations = Matrix::new(outputs, width);
    let mut outputs = activations.clone();
    if is_residual {
        let mut sums = inputs.values().to_vec();
        combine(&mut sums, activations.values(), |input, activation| input + activation);
        outputs = Matrix::new(sums, width);
    }

    let backward = move |gradient: Matrix, wanted: [bool; N]| {
        let inputs = &matrices[0];
        // The gradient with respect to the sums. After a ReLU, it overwrites the activations.
        let mut slopes = if rectifies { activations } else { gradient.clone() };
        if rectifies {
            let passed = |activation: f32, slope: f32| if activation > 0.0 { slope } else { 0.0 };
            combine(slopes.values_mut(), gradient.values(), passed);
        }
        if let Some(mask) = mask {
            combine(slopes.values_mut(), mask.values(), |slope, factor| slope * factor);
        }
        let mut gradients: [Option<Matrix>; N] = std::array::from_fn(|_| None);
        if wanted[0] {
            let start =
                if is_residual { gradient } else { Matrix::new(vec![0.0; inputs.rows * depth], depth) };
            gradients[0] = Some(start);
        }
        for (tap, [read, written]) in taps {
            let tap_slopes = slopes.operand().rows(written);
            if let Some(input_gradient) = &mut gradients[0] {
                let sums = &mut input_gradient.values_mut()[read.start * depth..];
                add_product(sums, depth, tap_slopes, matrices[tap].operand().transposed());
            }
            let weight_gradient = product(inputs.operand().rows(read).transposed(), tap_slopes);
            gradients[tap] = Some(Matrix::new(weight_gradient, width));
        }
        gradients
    };
    (outputs, Box::new(backward))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fused::testing::{assert_same, normals};

    #[test]
    fn a_fused_convolution_equals_its_tensor_form() {
        for (rows, width) in [(1, 1), (6, 5), (301, 48)] {
            let tensors = [normals(rows, width, 0), normals(width, width, 1), normals(width, width, 2)];
            let mask = normals(rows * width, 1, 3).greater_elem(0.0).float() * 2.0;
            let residuals = [None, Some(&mask)].map(Activation::Residual);
            for activation in [Activation::Linear, Activation::Relu].into_iter().chain(residuals) {
                for offsets in [[0, -4], [0, 5], [0, -6]] {
                    assert_same(
                        &tensors,
                        |tensors| convolution(tensors.each_ref(), &offsets, activation),
                        |tensors| on_tensors(&tensors.each_ref(), &offsets, activation),
                    );
                }
            }
        }
    }
}
