//! Viterbi, forward-backward and filtering on tensors. Each reads from the device only once.

use burn::tensor::{Int, Tensor};

use super::scan::{Scan, Semiring, row_of_each_piece};
use super::{Chain, RULED_OUT, TensorTables};
use crate::error::Result;
use crate::inference::{Inference, in_table, no_path};

/// What the forward recursion finds at each step.
struct Forward {
    /// `[steps, K]`, normalised.
    log_beliefs: Tensor<2>,
    /// `[steps, 1]`: the log probability of the step given the past.
    log_likelihoods: Tensor<2>,
}

impl Chain {
    /// Subtracts each step's largest emission from its emissions, so that an outlier does not round the beliefs away.
    /// Returns the new chain, and a column of what was subtracted.
    fn lowered(&self) -> (Self, Tensor<2>) {
        let tops = self.emissions.clone().max_dim(1);
        (Self { emissions: self.emissions.clone() - tops.clone(), ..self.clone() }, tops)
    }

    /// The transitions into one step of each piece, with that step's emissions.
    fn matrices(&self, pieces: usize, position: usize) -> Tensor<3> {
        self.transitions(pieces, position) + row_of_each_piece(&self.emissions, pieces, position)
    }

    fn forward(&self, semiring: Semiring, visit: &mut dyn FnMut(&Tensor<3>)) -> Forward {
        let (chain, tops) = self.lowered();
        let (steps, subtasks) = (self.steps(), self.subtasks());
        let matrices = |pieces, position| chain.matrices(pieces, position);
        let vectors = Scan { matrices: &matrices, steps, subtasks, semiring }.run(visit);
        let totals = semiring.total(vectors.clone(), 1);
        Forward { log_beliefs: vectors - totals.clone(), log_likelihoods: totals + tops }
    }

    /// For each step, the log probability of all later steps under each subtask, up to a constant.
    fn backward(&self) -> Tensor<2> {
        let chain = self.lowered().0.reversed();
        let (steps, subtasks) = (self.steps(), self.subtasks());
        let matrices = |pieces, position| chain.matrices(pieces, position).swap_dims(1, 2);
        let vectors = Scan { matrices: &matrices, steps, subtasks, semiring: Semiring::Sum }.run(&mut |_| ());
        moved_up(vectors.flip([0]), 1)
    }
}

/// Moves every row up by `distance`, and fills the last rows with zeros.
fn moved_up<Kind: burn::tensor::kind::Numeric>(rows: Tensor<2, Kind>, distance: usize) -> Tensor<2, Kind> {
    let [steps, width] = rows.dims();
    let zeros = Tensor::zeros([distance, width], (&rows.device(), rows.dtype()));
    if distance == steps {
        zeros
    } else {
        Tensor::cat(vec![rows.narrow(0, distance, steps - distance), zeros], 0)
    }
}

/// Follows Viterbi's back-pointers, and returns the path as one column. For each subtask at a step, that step's row of
/// `pointers` holds the best previous subtask.
fn backtrack(mut pointers: Tensor<2, Int>) -> Tensor<2> {
    // Pointer jumping: each round doubles the number of steps that a pointer spans. The chain ends in padding, so every
    // last subtask leads back along the same path.
    for distance in (0..pointers.dims()[0].ilog2()).map(|round| 1 << round) {
        pointers = pointers.clone().gather(1, moved_up(pointers, distance));
    }
    moved_up(pointers.narrow(1, 0, 1), 1).float()
}

impl TensorTables {
    pub fn viterbi(&self) -> Result<Vec<Inference>> {
        let (steps, count) = (self.chain.steps(), self.chain.subtasks());
        let mut pointers = Vec::new();
        let forward =
            self.chain.forward(Semiring::Max, &mut |scores| pointers.push(scores.clone().argmax(1)));
        let path = backtrack(Tensor::cat(pointers, 1).reshape([steps, count]));
        let [logs, path] = self.read_together([forward.log_likelihoods, path])?;
        let answer = |(path, log_likelihood): (&[f32], f64)| {
            Inference::of_path(path.iter().map(|&subtask| subtask as usize).collect(), count, log_likelihood)
        };
        Ok(self.split(&path, 1).zip(self.totals(&logs)?).map(answer).collect())
    }

    pub fn forward_backward(&self) -> Result<Vec<Inference>> {
        let count = self.chain.subtasks();
        let forward = self.chain.forward(Semiring::Sum, &mut |_| ());
        let joint = forward.log_beliefs.clone() + self.chain.backward();
        let posterior = (joint.clone() - Semiring::Sum.total(joint, 1)).exp().clamp_max(1.0);
        let [logs, posterior, filtered] =
            self.read_together([forward.log_likelihoods, posterior, forward.log_beliefs.exp()])?;
        let answer = |((posterior, filtered), log_likelihood): ((&[f32], &[f32]), f64)| Inference {
            filtered: filtered.to_vec(),
            ..Inference::of_probabilities(posterior.to_vec(), count, log_likelihood)
        };
        let parts = self.split(&posterior, count).zip(self.split(&filtered, count));
        Ok(parts.zip(self.totals(&logs)?).map(answer).collect())
    }

    pub fn filtering(&self) -> Result<Vec<Inference>> {
        let count = self.chain.subtasks();
        let forward = self.chain.forward(Semiring::Sum, &mut |_| ());
        let beliefs = forward.log_beliefs.exp().clamp_max(1.0);
        let [logs, beliefs] = self.read_together([forward.log_likelihoods, beliefs])?;
        let answer = |(beliefs, log_likelihood): (&[f32], f64)| {
            Inference::of_probabilities(beliefs.to_vec(), count, log_likelihood)
        };
        Ok(self.split(&beliefs, count).zip(self.totals(&logs)?).map(answer).collect())
    }

    pub fn step_log_likelihoods(&self) -> Result<Vec<Vec<f64>>> {
        let [logs] = self.read_together([self.chain.forward(Semiring::Sum, &mut |_| ()).log_likelihoods])?;
        // Called only for its error.
        self.totals(&logs)?;
        Ok(self.split(&logs, 1).map(|steps| steps.iter().map(|&log| log.into()).collect()).collect())
    }

    /// Each trajectory's log-likelihood, summed over its steps. It fails at the first step that no path reaches.
    fn totals(&self, log_likelihoods: &[f32]) -> Result<Vec<f64>> {
        let total = |(number, steps): (usize, &[f32])| match steps.iter().position(|&log| log < RULED_OUT) {
            Some(step) => Err(in_table(no_path(step), number)),
            None => Ok(steps.iter().map(|&log| f64::from(log)).sum()),
        };
        self.split(log_likelihoods, 1).enumerate().map(total).collect()
    }
}
