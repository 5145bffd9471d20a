//! Comparing a fused pass with its tensor form.

use burn::tensor::{Device, Tensor};

use crate::device::{matrix, read};
use crate::random::{self, Stream};

pub fn normals(rows: usize, columns: usize, seed: u64) -> Tensor<2> {
    let values = random::normals(rows * columns, &mut random::generator(seed, Stream::Probe, 0));
    matrix(values, columns, &Device::flex())
}

/// Checks that both forms give the same outputs, with autodiff and without, and the same gradients of a randomly
/// weighted sum of the outputs.
pub fn assert_same<const N: usize>(
    inputs: &[Tensor<2>; N],
    fused: impl Fn([Tensor<2>; N]) -> Tensor<2>,
    plain: impl Fn([Tensor<2>; N]) -> Tensor<2>,
) {
    let results = |form: &dyn Fn([Tensor<2>; N]) -> Tensor<2>| {
        let tracked = inputs.clone().map(|input| input.autodiff().require_grad());
        let outputs = form(tracked.clone());
        let [rows, columns] = outputs.dims();
        let gradients = (outputs.clone() * normals(rows, columns, 99)).sum().backward();
        let slopes = tracked.iter().filter_map(|input| input.grad(&gradients));
        let tensors = [form(inputs.clone()), outputs.without_autodiff()].into_iter().chain(slopes);
        tensors.map(|tensor| (tensor.dims(), read(tensor).unwrap())).collect::<Vec<_>>()
    };
    let (found, expected) = (results(&fused), results(&plain));
    assert!(found.len() == expected.len() && found.len() > 2);
    for ((shape, found), (expected_shape, expected)) in found.into_iter().zip(expected) {
        let scale = expected.iter().fold(1.0_f32, |top, value| top.max(value.abs()));
        assert_eq!(shape, expected_shape);
        for (found, expected) in found.into_iter().zip(expected) {
            assert!((found - expected).abs() <= 1e-5 * scale, "{found} against {expected} in {shape:?}");
        }
    }
}
