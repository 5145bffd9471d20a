//! Fully connected layers, and dropout.

use burn::tensor::Tensor;
use burn::tensor::activation::relu;

use super::operation::{BackwardPass, Matrix, fuse};
use super::product::{add_product, affine, product};
use super::simd::{combine, vectorised};
use crate::device::take_rows;

/// `inputs × weights + bias`
pub(crate) fn dense(inputs: Tensor<2>, layer: &[Tensor<2>; 2]) -> Tensor<2> {
    let [weights, bias] = layer;
    fuse([&inputs, weights, bias], |matrices| dense_pass(matrices, false))
        .unwrap_or_else(|| dense_on_tensors(inputs, layer))
}

/// `relu(inputs × weights + bias)`
pub(crate) fn dense_relu(inputs: Tensor<2>, layer: &[Tensor<2>; 2]) -> Tensor<2> {
    let [weights, bias] = layer;
    fuse([&inputs, weights, bias], |matrices| dense_pass(matrices, true))
        .unwrap_or_else(|| relu(dense_on_tensors(inputs, layer)))
}

fn dense_on_tensors(inputs: Tensor<2>, [weights, bias]: &[Tensor<2>; 2]) -> Tensor<2> {
    inputs.matmul(weights.clone()) + bias.clone()
}

fn dense_pass([inputs, weights, bias]: [Matrix; 3], rectifies: bool) -> (Matrix, BackwardPass<3>) {
    let width = weights.columns;
    let outputs = Matrix::new(affine(inputs.operand(), weights.operand(), bias.values(), rectifies), width);
    let rectified_outputs = rectifies.then(|| outputs.clone());
    let backward = move |mut gradient: Matrix, wanted: [bool; 3]| {
        if let Some(outputs) = rectified_outputs {
            combine(
                gradient.values_mut(),
                outputs.values(),
                |slope, output| if output > 0.0 { slope } else { 0.0 },
            );
        }
        let slopes = gradient.operand();
        [
            wanted[0].then(|| Matrix::new(product(slopes, weights.operand().transposed()), inputs.columns)),
            wanted[1].then(|| Matrix::new(product(inputs.operand().transposed(), slopes), width)),
            wanted[2].then(|| Matrix::new(column_sums(gradient.values(), width), width)),
        ]
    };
    (outputs, Box::new(backward))
}

fn column_sums(rows: &[f32], width: usize) -> Vec<f32> {
    let mut sums = vec![0.0; width];
    vectorised(
        #[inline(always)]
        || {
            for row in rows.chunks_exact(width) {
                sums.iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
            }
        },
    );
    sums
}

/// A dense layer whose outputs are consecutive heads of `width` values. For each row, it returns only the head that
/// `given` names.
pub(crate) fn given_heads(
    inputs: Tensor<2>,
    layer: &[Tensor<2>; 2],
    given: &[usize],
    width: usize,
) -> Tensor<2> {
    let [weights, bias] = layer;
    fuse([&inputs, weights, bias], |matrices| heads_pass(matrices, given, width))
        .unwrap_or_else(|| heads_on_tensors(inputs, layer, given, width))
}

fn heads_on_tensors(inputs: Tensor<2>, layer: &[Tensor<2>; 2], given: &[usize], width: usize) -> Tensor<2> {
    let heads = layer[0].dims()[1] / width;
    let every_head = dense_on_tensors(inputs, layer).reshape([given.len() * heads, width]);
    take_rows(every_head, given.iter().enumerate().map(|(row, head)| row * heads + head))
}

/// The rows are sorted by head, so that each head is one product on its own rows.
fn heads_pass(
    [inputs, weights, bias]: [Matrix; 3],
    given: &[usize],
    width: usize,
) -> (Matrix, BackwardPass<3>) {
    assert_eq!(given.len(), inputs.rows, "each row needs one head");
    let mut order: Vec<usize> = (0..given.len()).collect();
    order.sort_by_key(|&row| given[row]);
    let mut places = vec![0; order.len()];
    order.iter().enumerate().for_each(|(place, &row)| places[row] = place);
    // For each head in use, its rows among the sorted inputs, and its columns of the weights.
    let ranges_of = |run: &[usize]| {
        let first_row = places[run[0]];
        let head = given[run[0]];
        (first_row..first_row + run.len(), head * width..(head + 1) * width)
    };
    let runs: Vec<_> = order.chunk_by(|&left, &right| given[left] == given[right]).map(ranges_of).collect();

    let depth = inputs.columns;
    let mut outputs = Vec::with_capacity(given.len() * width);
    let sorted = rows_of(inputs.values(), depth, &order);
    for (rows, columns) in runs.iter().cloned() {
        rows.clone().for_each(|_| outputs.extend_from_slice(&bias.values()[columns.clone()]));
        let sums = &mut outputs[rows.start * width..];
        add_product(sums, width, sorted.operand().rows(rows), weights.operand().columns(columns));
    }
    let outputs = rows_of(&outputs, width, &places);

    let backward = move |gradient: Matrix, _| {
        let gradient = rows_of(gradient.values(), width, &order);
        let all_columns = weights.columns;
        let mut input_gradient = vec![0.0; order.len() * depth];
        let mut weight_gradient = vec![0.0; depth * all_columns];
        let mut bias_gradient = vec![0.0; all_columns];
        for (rows, columns) in runs {
            let slopes = gradient.operand().rows(rows.clone());
            let head = weights.operand().columns(columns.clone());
            let head_inputs = sorted.operand().rows(rows.clone());
            add_product(&mut input_gradient[rows.start * depth..], depth, slopes, head.transposed());
            add_product(&mut weight_gradient[columns.start..], all_columns, head_inputs.transposed(), slopes);
            let slope_values = &gradient.values()[rows.start * width..rows.end * width];
            bias_gradient[columns].copy_from_slice(&column_sums(slope_values, width));
        }
        [
            Some(rows_of(&input_gradient, depth, &places)),
            Some(Matrix::new(weight_gradient, all_columns)),
            Some(Matrix::new(bias_gradient, all_columns)),
        ]
    };
    (outputs, Box::new(backward))
}

fn rows_of(values: &[f32], width: usize, rows: &[usize]) -> Matrix {
    let mut chosen = Vec::with_capacity(rows.len() * width);
    rows.iter().for_each(|row| chosen.extend_from_slice(&values[row * width..][..width]));
    Matrix::new(chosen, width)
}

/// A layer times a constant mask. The mask is one column, with a factor for each of the layer's values or for each of
/// its rows.
pub(crate) fn masked(layer: Tensor<2>, mask: Tensor<2>) -> Tensor<2> {
    fuse([&layer, &mask], mask_pass).unwrap_or_else(|| masked_on_tensors(layer, mask))
}

pub(super) fn masked_on_tensors(layer: Tensor<2>, mask: Tensor<2>) -> Tensor<2> {
    let (rows, factors) = (layer.dims()[0], mask.dims()[0]);
    layer * mask.reshape([rows, factors / rows])
}

fn mask_pass([layer, mask]: [Matrix; 2]) -> (Matrix, BackwardPass<2>) {
    let multiply = move |values: &mut [f32]| match values.len() / mask.rows {
        1 => combine(values, mask.values(), |value, factor| value * factor),
        width => {
            let rows = values.chunks_mut(width).zip(mask.values()).filter(|(_, factor)| **factor != 1.0);
            rows.for_each(|(row, factor)| row.iter_mut().for_each(|value| *value *= factor));
        }
    };
    let mut outputs = layer.values().to_vec();
    multiply(&mut outputs);
    let backward = move |mut gradient: Matrix, _| {
        multiply(gradient.values_mut());
        [Some(gradient), None]
    };
    (Matrix::new(outputs, layer.columns), Box::new(backward))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fused::testing::{assert_same, normals};

    #[test]
    fn fused_layers_equal_their_tensor_forms() {
        for (rows, depth, width) in [(1, 1, 1), (7, 5, 3), (33, 70, 130)] {
            let inputs = [normals(rows, depth, 0), normals(depth, width, 1), normals(1, width, 2)];
            let both = |fused: fn(Tensor<2>, &[Tensor<2>; 2]) -> Tensor<2>,
                        last: fn(Tensor<2>) -> Tensor<2>| {
                assert_same(
                    &inputs,
                    |[inputs, layer @ ..]| fused(inputs, &layer),
                    |[inputs, layer @ ..]| last(dense_on_tensors(inputs, &layer)),
                );
            };
            both(dense, |outputs| outputs);
            both(dense_relu, relu);
            for mask in [normals(rows, 1, 3), normals(rows * depth + 9, 1, 4).narrow(0, 9, rows * depth)] {
                assert_same(
                    &[inputs[0].clone()],
                    |[layer]| masked(layer, mask.clone()),
                    |[layer]| masked_on_tensors(layer, mask.clone()),
                );
            }
        }
    }

    #[test]
    fn the_given_heads_are_those_of_the_whole_layer() {
        for (rows, heads, width) in [(1, 4, 6), (40, 1, 20), (50, 7, 1), (9, 60, 4)] {
            let given: Vec<usize> = (0..rows).map(|row| (row * row + 3) % heads).collect();
            assert_same(
                &[normals(rows, 19, 0), normals(19, heads * width, 1), normals(1, heads * width, 2)],
                |[inputs, layer @ ..]| given_heads(inputs, &layer, &given, width),
                |[inputs, layer @ ..]| heads_on_tensors(inputs, &layer, &given, width),
            );
        }
    }
}
