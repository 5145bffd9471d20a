//! The forward recursion along a chain, as a parallel scan over pieces of it.
//!
//! A step multiplies a vector by a matrix, and that is associative (Hassan, Särkkä and García-Fernández, 2021). So each
//! piece's matrices are first multiplied together. Those products are a shorter chain, whose recursion gives the exact
//! vector that enters each piece.

use burn::tensor::Tensor;

use crate::device::MOST_VALUES;
use crate::model::MASKED_LOGIT;

/// No piece is shorter than this, and a chain that would have fewer pieces than this is not cut at all.
const SMALLEST_CUT: usize = 4;

/// How the log potentials of alternative paths combine.
#[derive(Clone, Copy)]
pub(super) enum Semiring {
    /// Their probabilities add up, as in forward-backward.
    Sum,
    /// The best one counts, as in Viterbi.
    Max,
}

impl Semiring {
    /// Combines along one dimension, and keeps that as size 1.
    pub fn total<const D: usize>(self, logs: Tensor<D>, dimension: usize) -> Tensor<D> {
        let top = logs.clone().max_dim(dimension);
        match self {
            Self::Sum => (logs - top.clone()).exp().sum_dim(dimension).log() + top,
            Self::Max => top,
        }
    }

    /// Multiplies two `[pieces, K, K]` batches of matrices. Each product is shifted so that its largest entry is 0,
    /// which preserves precision.
    fn product(self, left: Tensor<3>, right: Tensor<3>) -> Tensor<3> {
        let [pieces, count, _] = left.dims();
        let paths = left.unsqueeze_dim::<4>(3) + right.unsqueeze_dim::<4>(1);
        let product = self.total(paths, 2).reshape([pieces, count * count]);
        (product.clone() - product.max_dim(1)).clamp_min(MASKED_LOGIT).reshape([pieces, count, count])
    }
}

/// Cuts the rows into `pieces` equal parts, and gives the row at `position` in each: `[pieces, 1, width]`.
pub(super) fn row_of_each_piece(rows: &Tensor<2>, pieces: usize, position: usize) -> Tensor<3> {
    let [steps, width] = rows.dims();
    rows.clone().reshape([pieces, steps / pieces, width]).narrow(1, position, 1)
}

/// A chain of matrices of log potentials, each with a row for each previous subtask. Its length is a power of two.
pub(super) struct Scan<'a> {
    /// `matrices(pieces, position)` cuts the chain into that many pieces, and gives the matrix at `position` in each.
    pub matrices: &'a dyn Fn(usize, usize) -> Tensor<3>,
    pub steps: usize,
    pub subtasks: usize,
    pub semiring: Semiring,
}

impl Scan<'_> {
    /// The forward vector after each step, `[steps, K]`. Each step starts from a normalised vector, so the total of its
    /// result is that step's own log-likelihood.
    ///
    /// At each position, `visit` gets the `[pieces, K, K]` scores for going from each subtask to each subtask.
    pub fn run(&self, visit: &mut dyn FnMut(&Tensor<3>)) -> Tensor<2> {
        let pieces = self.pieces();
        let mut vectors = Vec::new();
        let mut vector = self.entering(pieces);
        for position in 0..self.steps / pieces {
            let before = (vector.clone() - self.semiring.total(vector, 2)).clamp_min(MASKED_LOGIT);
            let scores = (self.matrices)(pieces, position) + before.swap_dims(1, 2);
            visit(&scores);
            vector = self.semiring.total(scores, 1);
            vectors.push(vector.clone());
        }
        Tensor::cat(vectors, 1).reshape([self.steps, self.subtasks])
    }

    /// How many pieces to cut the chain into: as many as fit in one tensor, where each piece's product takes K³ values.
    fn pieces(&self) -> usize {
        let most = (self.steps / SMALLEST_CUT).min(MOST_VALUES / self.subtasks.pow(3));
        if most < SMALLEST_CUT { 1 } else { 1 << most.ilog2() }
    }

    /// The vector that enters each piece, `[pieces, 1, K]`. The first is uniform.
    fn entering(&self, pieces: usize) -> Tensor<3> {
        let count = self.subtasks;
        let first = (self.matrices)(pieces, 0);
        let uniform = Tensor::zeros([1, count], &first.device());
        if pieces == 1 {
            return uniform.unsqueeze();
        }
        let rest = (1..self.steps / pieces).map(|position| (self.matrices)(pieces, position));
        let products = rest.fold(first, |product, next| self.semiring.product(product, next));
        let products = products.reshape([pieces, count * count]);
        let matrices =
            |groups, position| row_of_each_piece(&products, groups, position).reshape([groups, count, count]);
        let leaving = Scan { matrices: &matrices, steps: pieces, ..*self }.run(&mut |_| ());
        Tensor::cat(vec![uniform, leaving.narrow(0, 0, pieces - 1)], 0).unsqueeze_dim(1)
    }
}
