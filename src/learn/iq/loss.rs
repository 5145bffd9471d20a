//! The IQ-Learn loss.

use burn::tensor::Tensor;

use crate::device::{matrix, take_cells, take_rows};
use crate::error::{Error, Result, ensure};
use crate::fused::log_sum_exp;
use crate::learn::{Divergence, IqLoss, Sampling};
use crate::text::counted;

/// Columns with one row for each transition. The demonstrations' rows come first.
pub(super) struct Values {
    pub q: Tensor<2>,
    pub value: Tensor<2>,
    pub next_value: Tensor<2>,
}

impl Values {
    /// Q and the soft values V, from a table of logits, which are Q / α. Transition `i` takes `choices[i]` in state
    /// `states[i]`, and leads to `next_states[i]`.
    pub fn soft(
        logits: Tensor<2>,
        temperature: f32,
        states: &[usize],
        choices: impl Iterator<Item = usize>,
        next_states: &[usize],
    ) -> Self {
        let values = log_sum_exp(logits.clone()) * temperature;
        Self {
            q: take_cells(logits, states.iter().copied().zip(choices)) * temperature,
            value: take_rows(values.clone(), states.iter().copied()),
            next_value: take_rows(values, next_states.iter().copied()),
        }
    }

    pub fn sum(parts: &[Self]) -> Self {
        let total = |column: fn(&Self) -> &Tensor<2>| {
            Tensor::cat(parts.iter().map(|part| column(part).clone()).collect(), 1).sum_dim(1)
        };
        Self {
            q: total(|part| &part.q),
            value: total(|part| &part.value),
            next_value: total(|part| &part.next_value),
        }
    }
}

impl IqLoss {
    /// The loss on a batch, for a learner of your own. Each tensor is a column with a row for each transition:
    /// Q(s, a), V(s) and V(s′). The first `demonstrated` rows are the demonstrations', and the rest the learner's.
    /// `continues` is false where the task terminated.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`] if a tensor's shape is not `[continues.len(), 1]`, or if `demonstrated` is 0 or more than
    /// the number of rows.
    pub fn loss(
        &self,
        q: Tensor<2>,
        value: Tensor<2>,
        next_value: Tensor<2>,
        continues: &[bool],
        demonstrated: usize,
    ) -> Result<Tensor<1>> {
        let rows = continues.len();
        let shapes = [&q, &value, &next_value].map(Tensor::dims);
        ensure!(
            shapes == [[rows, 1]; 3],
            Error::Mismatch,
            "Q, V and the next V have shapes {shapes:?}; each must be [{rows}, 1]"
        );
        ensure!(
            (1..=rows).contains(&demonstrated),
            Error::Mismatch,
            "{demonstrated} of the {} cannot be demonstrated",
            counted(rows, "row")
        );
        let flags = continues.iter().map(|&flag| f32::from(flag)).collect();
        let continues = matrix(flags, 1, &q.device().without_autodiff());
        Ok(self.evaluate(Values { q, value, next_value }, continues, demonstrated))
    }

    /// The loss, with no check of shapes. `continues` is 0 where the task terminated, and 1 elsewhere, even at a time
    /// limit.
    pub(super) fn evaluate(
        &self,
        Values { q, value, next_value }: Values,
        continues: Tensor<2>,
        demonstrated: usize,
    ) -> Tensor<1> {
        let expert = |column: Tensor<2>| column.narrow(0, 0, demonstrated);
        let target = next_value * (continues * self.discount);
        let reward = q - target.clone();
        let value_term = match self.sampling {
            Sampling::Value => (value - target).mean(),
            Sampling::ValueExpert => expert(value - target).mean(),
            Sampling::V0 => expert(value).mean() * (1.0 - self.discount),
        };
        let loss = value_term - self.divergence.phi(expert(reward.clone())).mean();
        if self.regularize { loss + reward.square().mean() * 0.5 } else { loss }
    }
}

impl Divergence {
    fn phi(self, reward: Tensor<2>) -> Tensor<2> {
        match self {
            Self::None => reward,
            Self::Chi => reward.clone() - reward.square() * 0.5,
            Self::Kl => (reward.neg() - 1.0).exp().neg(),
            Self::Js => (reward.neg().exp().neg() + 2.0).log(),
            Self::Hellinger => reward.clone() / (reward + 1.0),
        }
    }
}
