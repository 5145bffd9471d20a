//! Filling the tables from a model without leaving its device. [`Scores`](crate::inference::Scores) is the same on the host.

use burn::tensor::Tensor;

use super::scan::Semiring;
use super::{Chain, TensorTables, Varying, episode_starts, first_steps, padded_steps};
use crate::device::{self, matrix};
use crate::fused::log_softmax;
use crate::inference::scores::REACH;
use crate::inference::{Corpus, Stretch};
use crate::model::{AgentModel, FactoredZeta};
use crate::numeric::{gathered, one_hot};

impl TensorTables {
    /// The tables of ζ and π for some stretches, whatever their labels. They have at least one step.
    pub fn of_model(model: &dyn AgentModel, corpus: &Corpus, stretches: &[Stretch]) -> Self {
        let (layout, device, count) = (model.layout(), model.device(), model.layout().subtasks());
        let (width, actions) = (layout.row_width(), &layout.space().actions);
        let mut entries: Vec<usize> = stretches.iter().flat_map(|stretch| stretch.entries.clone()).collect();
        let steps = padded_steps(entries.len());
        // The padding repeats a real step, since a model need not be finite on zeros.
        entries.resize(steps, entries[entries.len() - 1]);
        let size =
            device::batch_rows(&device, width.max(count * layout.action_outputs().max(count + 1))).min(steps);
        let identity = matrix((0..count).flat_map(|row| one_hot(row, count)).collect(), count, &device);

        let (mut checksum, mut parts) = (Tensor::zeros([1], &device), [(); 3].map(|()| Vec::new()));
        for entries in entries.chunks(size) {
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
            let emissions = layout.head().log_likelihoods_on_tensors(actions, policies, masks, &taken);
            parts.iter_mut().zip([emissions, varying, starts]).for_each(|(all, part)| all.push(part));
        }

        let [emissions, varying, starts] = parts.map(|parts| Tensor::cat(parts, 0));
        let lengths: Vec<usize> = stretches.iter().map(Stretch::len).collect();
        let is_start: Vec<bool> = stretches.iter().map(|stretch| corpus.starts_episode(stretch)).collect();
        // Unless a stretch starts an episode, any subtask may come first.
        let (is_start, uniform) = (episode_starts(&is_start, &lengths, &device), -(count as f32).ln());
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

/// From ζ's logits, each step's log probabilities after each subtask, and at a start.
fn dense_rows(logits: Tensor<3>) -> (Tensor<2>, Tensor<2>) {
    let [steps, _, count] = logits.dims();
    let logs =
        log_softmax(logits.reshape([steps * (count + 1), count])).reshape([steps, (count + 1) * count]);
    (logs.clone().narrow(1, 0, count * count), logs.narrow(1, count * count, count))
}

/// From a factored ζ's two terms, all three, and the log probabilities at a start.
fn factored_terms(zeta: FactoredZeta<'_>, terms: Tensor<3>, identity: &Tensor<2>) -> (Tensor<2>, Tensor<2>) {
    let ([steps, _, count], terms) = (terms.dims(), terms.clamp(-REACH, REACH));
    let [to, keep] = [0, 1].map(|kind| terms.clone().narrow(1, kind, 1));
    let [table, start] =
        [(0, count), (count, 1)].map(|(first, rows)| zeta.switches.clone().narrow(0, first, rows));
    let logits = keep * identity.clone().unsqueeze() + to.clone() + table.unsqueeze();
    let from = Semiring::Sum.total(logits, 2).neg().reshape([steps, count]);
    (
        Tensor::cat(vec![from, terms.reshape([steps, 2 * count])], 1),
        log_softmax(to.reshape([steps, count]) + start),
    )
}
