//! Filling the tables from a model without leaving its device. [`Scores`](crate::inference::Scores) does this on the host.

use burn::tensor::Tensor;

use super::scan::Semiring;
use super::{Chain, TensorTables, Varying, episode_starts, first_steps, padded_steps};
use crate::device::{self, matrix};
use crate::fused::log_softmax;
use crate::inference::scores::TERM_LIMIT;
use crate::inference::{Corpus, Stretch};
use crate::model::{AgentModel, FactoredZeta};
use crate::numeric::{gathered, one_hot};

impl TensorTables {
    /// The tables of ζ and π for some stretches, ignoring their labels. There must be at least one step.
    pub fn of_model(model: &dyn AgentModel, corpus: &Corpus, stretches: &[Stretch]) -> Self {
        let layout = model.layout();
        let device = model.device();
        let count = layout.subtasks();
        let width = layout.row_width();
        let actions = &layout.space().actions;
        let mut entries: Vec<usize> = stretches.iter().flat_map(|stretch| stretch.entries.clone()).collect();
        let steps = padded_steps(entries.len());
        // The padding repeats a real step, since a model need not be finite on zeros.
        entries.resize(steps, entries[entries.len() - 1]);
        let widest = width.max(count * layout.action_outputs().max(count + 1));
        let batch_rows = device::batch_rows(&device, widest).min(steps);
        let identity = matrix((0..count).flat_map(|row| one_hot(row, count)).collect(), count, &device);

        let mut checksum = Tensor::zeros([1], &device);
        let (mut emission_parts, mut varying_parts, mut start_parts) = (Vec::new(), Vec::new(), Vec::new());
        for entries in entries.chunks(batch_rows) {
            let rows =
                matrix(gathered(entries.iter().map(|&entry| corpus.row(entry)), width), width, &device);
            let taken = gathered(entries.iter().map(|&entry| corpus.action(entry)), actions.width());
            let inputs = rows.clone().narrow(1, 0, layout.subtask_inputs());
            let policies = model.action_outputs(rows.clone().narrow(1, 0, layout.action_inputs()));
            let logits = match model.factored_zeta() {
                Some(zeta) => zeta.terms.all(inputs),
                None => model.subtask_logits(inputs),
            };
            checksum = checksum + logits.clone().sum() + policies.clone().sum();
            let (varying, starts) = match model.factored_zeta() {
                Some(zeta) => factored_terms(zeta, logits, &identity),
                None => dense_rows(logits),
            };
            let masks = layout
                .is_discrete()
                .then(|| rows.narrow(1, layout.subtask_inputs(), layout.action_outputs()));
            emission_parts.push(layout.head().log_likelihoods_on_tensors(actions, policies, masks, &taken));
            varying_parts.push(varying);
            start_parts.push(starts);
        }

        let emissions = Tensor::cat(emission_parts, 0);
        let varying = Tensor::cat(varying_parts, 0);
        let starts = Tensor::cat(start_parts, 0);
        let lengths: Vec<usize> = stretches.iter().map(Stretch::len).collect();
        let is_start: Vec<bool> = stretches.iter().map(|stretch| corpus.starts_episode(stretch)).collect();
        // Unless a stretch starts an episode, every subtask is equally likely to come first.
        let is_start = episode_starts(&is_start, &lengths, &device);
        let uniform = -(count as f32).ln();
        let starts = starts * is_start.clone() + (is_start.neg() + 1.0) * uniform;
        let (table, varying) = match model.factored_zeta() {
            Some(zeta) => {
                (zeta.switches.clone().narrow(0, 0, count), Varying::Terms(varying, identity.into()))
            }
            None => (Tensor::zeros([count, count], &device), Varying::Dense(varying)),
        };
        let chain = Chain { emissions, is_first: first_steps(&lengths, &device), starts, table, varying };
        Self { lengths, chain, checksum }
    }
}

/// Normalises ζ's logits. Returns the log probabilities after each subtask, `[steps, K²]`, and at a start, `[steps, K]`.
fn dense_rows(logits: Tensor<3>) -> (Tensor<2>, Tensor<2>) {
    let [steps, _, count] = logits.dims();
    let logs =
        log_softmax(logits.reshape([steps * (count + 1), count])).reshape([steps, (count + 1) * count]);
    (logs.clone().narrow(1, 0, count * count), logs.narrow(1, count * count, count))
}

/// Normalises a factored ζ, given its `to` and `keep` terms. Returns the terms `from`, `to` and `keep`, `[steps, 3 K]`,
/// and the log probabilities at a start, `[steps, K]`.
fn factored_terms(zeta: FactoredZeta<'_>, terms: Tensor<3>, identity: &Tensor<2>) -> (Tensor<2>, Tensor<2>) {
    let [steps, _, count] = terms.dims();
    let terms = terms.clamp(-TERM_LIMIT, TERM_LIMIT);
    let to = terms.clone().narrow(1, 0, 1);
    let keep = terms.clone().narrow(1, 1, 1);
    let table = zeta.switches.clone().narrow(0, 0, count);
    let start = zeta.switches.clone().narrow(0, count, 1);
    let logits = keep * identity.clone().unsqueeze() + to.clone() + table.unsqueeze();
    let from = Semiring::Sum.total(logits, 2).neg().reshape([steps, count]);
    (
        Tensor::cat(vec![from, terms.reshape([steps, 2 * count])], 1),
        log_softmax(to.reshape([steps, count]) + start),
    )
}
