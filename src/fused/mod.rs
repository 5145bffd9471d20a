//! The operations that training spends its time in, each as tensor operations and as one fused pass for `cpu`.
//!
//! Burn's `flex` backend fuses nothing: each bias, ReLU and exponential is a pass of its own over a new buffer, and
//! together they take longer than the matrix products. Every other device runs the tensor form, and tests check that
//! both forms give the same values and gradients.

mod convolution;
mod dense;
mod densities;
mod elementary;
mod operation;
mod product;
mod simd;
#[cfg(test)]
mod testing;

pub(crate) use convolution::{Activation, convolution};
pub(crate) use dense::{dense, dense_relu, given_heads, masked};
pub(crate) use densities::{
    bound_log_spreads, log_softmax, log_sum_exp, student_log_densities, student_log_density,
};
pub(crate) use elementary::{
    exp, ln, log_normalise_rows, softmax_rows, subtract_row_maxima, wide_exps, wide_ln,
};
pub(crate) use simd::{combine, map_in_place, vectorised};
