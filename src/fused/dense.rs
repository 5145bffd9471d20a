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
    fuse([&inputs, weights, bias], |all| dense_pass(all, false))
        .unwrap_or_else(|| dense_on_tensors(inputs, layer))
}

/// The same, and then a ReLU.
pub(crate) fn dense_relu(inputs: Tensor<2>, layer: &[Tensor<2>; 2]) -> Tensor<2> {
    let [weights, bias] = layer;
    fuse([&inputs, weights, bias], |all| dense_pass(all, true))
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

/// A layer whose outputs are one head of `width` values after another. It gives each row's `given` head alone.
pub(crate) fn given_heads(
    inputs: Tensor<2>,
    layer: &[Tensor<2>; 2],
    given: &[usize],
    width: usize,
) -> Tensor<2> {
    let [weights, bias] = layer;
    fuse([&inputs, weights, bias], |all| heads_pass(all, given, width))
        .unwrap_or_else(|| heads_on_tensors(inputs, layer, given, width))
}

fn heads_on_tensors(inputs: Tensor<2>, layer: &[Tensor<2>; 2], given: &[usize], width: usize) -> Tensor<2> {
    let heads = layer[0].dims()[1] / width;
    let all = dense_on_tensors(inputs, layer).reshape([given.len() * heads, width]);
    take_rows(all, given.iter().enumerate().map(|(row, head)| row * heads + head))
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
    let runs: Vec<_> = (order.chunk_by(|&left, &right| given[left] == given[right]))
        .map(|run| {
            (places[run[0]]..places[run[0]] + run.len(), given[run[0]] * width..(given[run[0]] + 1) * width)
        })
        .collect();

    let (depth, mut outputs) = (inputs.columns, Vec::with_capacity(given.len() * width));
    let sorted = rows_of(inputs.values(), depth, &order);
    for (rows, columns) in runs.iter().cloned() {
        rows.clone().for_each(|_| outputs.extend_from_slice(&bias.values()[columns.clone()]));
        let own = &mut outputs[rows.start * width..];
        add_product(own, width, sorted.operand().rows(rows), weights.operand().columns(columns));
    }
    let outputs = rows_of(&outputs, width, &places);

    let backward = move |gradient: Matrix, _| {
        let (gradient, all_columns) = (rows_of(gradient.values(), width, &order), weights.columns);
        let mut of_inputs = vec![0.0; order.len() * depth];
        let (mut of_weights, mut of_bias) = (vec![0.0; depth * all_columns], vec![0.0; all_columns]);
        for (rows, columns) in runs {
            let (slopes, head) =
                (gradient.operand().rows(rows.clone()), weights.operand().columns(columns.clone()));
            let own_inputs = sorted.operand().rows(rows.clone());
            add_product(&mut of_inputs[rows.start * depth..], depth, slopes, head.transposed());
            add_product(&mut of_weights[columns.start..], all_columns, own_inputs.transposed(), slopes);
            of_bias[columns].copy_from_slice(&column_sums(
                &gradient.values()[rows.start * width..rows.end * width],
                width,
            ));
        }
        [
            rows_of(&of_inputs, depth, &places),
            Matrix::new(of_weights, all_columns),
            Matrix::new(of_bias, all_columns),
        ]
        .map(Some)
    };
    (outputs, Box::new(backward))
}

fn rows_of(values: &[f32], width: usize, rows: &[usize]) -> Matrix {
    let mut chosen = Vec::with_capacity(rows.len() * width);
    rows.iter().for_each(|row| chosen.extend_from_slice(&values[row * width..][..width]));
    Matrix::new(chosen, width)
}

/// A layer times a constant mask. That is one column, with a factor for each of the layer's values or for each row.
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
