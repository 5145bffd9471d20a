//! Telling the learner's steps from the demonstrations'.

use std::collections::BTreeMap;

use burn::tensor::Tensor;
use burn::tensor::activation::log_sigmoid;

use super::action_features;
use crate::device;
use crate::error::Result;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::replay::{Link, Transitions};
use crate::learn::parts::roles::Role;
use crate::learn::parts::table::Grouped;
use crate::learn::{Archive, GailSettings};
use crate::model::{Level, MultiHead, MultiHeadShape};

/// One network on (o, a) for each pair (x⁻, x), or a single network if there is only one subtask. The output is the
/// logit of the step being the learner's.
pub(super) struct Discriminator {
    networks: MultiHead,
    adam: Adam,
}

/// A batch, ready for the networks.
struct Inputs {
    group: Grouped,
    values: Tensor<2>,
    options: Vec<usize>,
}

impl Discriminator {
    pub fn new(role: &mut Role, settings: &GailSettings) -> Self {
        let layout = role.model.layout();
        let count = layout.subtasks();
        let inputs = layout.action_inputs() + layout.action_feature_width();
        let (options, rate) = if count == 1 {
            (1, settings.learning_rate)
        } else {
            ((count + 1) * count, settings.option_discriminator_rate)
        };
        let shape = MultiHeadShape {
            inputs,
            hidden: &settings.discriminator_hidden,
            options,
            outputs: 1,
            separate: true,
        };
        let mut networks = MultiHead::new(shape, 1.0, &mut role.rng, &role.model.device());
        Self { adam: Adam::new(networks.parameters(), rate, Decay::Coupled(settings.weight_decay)), networks }
    }

    /// Learns from batches whose first half is the learner's, and whose second is demonstrated. The networks share
    /// nothing, so each goes through all the batches in turn, and stays in the processor's cache meanwhile.
    pub fn learn(&mut self, role: &mut Role, batches: &[Transitions], steps: usize) {
        let count = role.model.layout().subtasks();
        let device = role.model.device();
        // For each option and batch, the indices of that option's transitions in the batch.
        let mut by_option: BTreeMap<(usize, usize), Vec<usize>> = BTreeMap::new();
        for (number, batch) in batches.iter().enumerate() {
            for (index, link) in batch.links.iter().enumerate() {
                by_option.entry((option_of(link, count), number)).or_default().push(index);
            }
        }
        let mut total = Tensor::zeros([1], &device);
        for ((option, number), indices) in by_option {
            let batch = &batches[number];
            let mut subset = Transitions::default();
            subset.extend_from(batch, indices.iter().copied());
            let inputs = Inputs::new(role, &subset);
            let signs =
                indices.iter().map(|index| if 2 * index < batch.len() { 1.0 } else { -1.0 }).collect();
            let signs = device::matrix(signs, 1, &device);
            for _ in 0..steps {
                track(self.networks.parameters_of(option));
                let loss = log_sigmoid(self.logits(&inputs) * signs.clone()).sum() / -(batch.len() as f32);
                let parameters = self.networks.parameters_of(option);
                total = total + self.adam.step_part(option * parameters.len(), parameters, loss);
            }
        }
        role.tally.add("discriminator_loss", total / (batches.len() * steps).max(1) as f32);
    }

    /// −log P(the step is the learner's)
    pub fn rewards(&self, role: &Role, steps: &Transitions) -> Result<Vec<f32>> {
        device::read(log_sigmoid(self.logits(&Inputs::new(role, steps))).neg())
    }

    fn logits(&self, inputs: &Inputs) -> Tensor<2> {
        inputs.group.ungroup(self.networks.given(inputs.values.clone(), &inputs.options))
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.tensors("discriminator", self.networks.parameters())?;
        self.adam.archive("discriminator_adam", archive)
    }
}

/// The index of the network that judges a transition.
fn option_of(link: &Link, subtasks: usize) -> usize {
    if subtasks == 1 { 0 } else { link.previous * subtasks + link.subtask }
}

impl Inputs {
    fn new(Role { model, table, .. }: &Role, batch: &Transitions) -> Self {
        let layout = model.layout();
        let count = layout.subtasks();
        let choices = layout.space().actions.choices();
        // A discrete action joins the option in the key, so that only true repeats are merged.
        let key = |(index, link): (usize, &Link)| {
            let option = option_of(link, count);
            match choices {
                Some(choices) => (link.row, option * choices + batch.choice(index, Level::Action)),
                None => (link.row, option),
            }
        };
        let group = table.group(batch.links.iter().enumerate().map(key), choices.map(|_| Level::Action));
        let actions: Vec<f32> =
            (0..batch.len()).flat_map(|index| action_features(layout, Some(batch.action(index)))).collect();
        let observations = table.inputs(&group, Level::Action);
        let actions = group.arrange(&actions, layout.action_feature_width());
        let values = Tensor::cat(vec![observations, actions], 1);
        let options = group.options.iter().map(|key| key / choices.unwrap_or(1)).collect();
        Self { group, values, options }
    }
}
