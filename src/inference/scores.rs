//! A model's ζ and π on a set of rows, computed in batches on the device and kept on the host.

use burn::tensor::Tensor;

use super::Corpus;
use crate::device::{self, matrix};
use crate::error::Result;
use crate::model::{AgentModel, Head, check_finite};
use crate::numeric::log_normalise;

/// Rows in one batch. More would only push the hidden layers out of a processor's cache.
const BATCH: usize = 512;

pub(crate) struct Scores {
    head: Head,
    subtasks: usize,
    /// log ζ: `rows × (K + 1) × K`
    transitions: Vec<f32>,
    /// π's normalised outputs: `rows × K × outputs`
    policies: Vec<f32>,
    outputs: usize,
}

impl Scores {
    pub fn of(model: &dyn AgentModel, corpus: &Corpus) -> Result<Self> {
        // A tensor cannot be empty, as it would be for an agent that is never present.
        let width = model.layout().row_width();
        let rows = if corpus.rows.is_empty() { vec![0.0; width] } else { corpus.rows.clone() };
        Self::new(model, &matrix(rows, width, &model.device()), &corpus.rows)
    }

    /// Scores `rows`, of which `on_device` starts with a copy.
    pub fn new(model: &dyn AgentModel, on_device: &Tensor<2>, rows: &[f32]) -> Result<Self> {
        let layout = model.layout();
        let (width, subtasks, outputs) = (layout.row_width(), layout.subtasks(), layout.action_outputs());
        let (count, mut transitions, mut policies) = (rows.len() / width, Vec::new(), Vec::new());
        for first in (0..count).step_by(BATCH) {
            let inputs = |width| on_device.clone().slice([first..count.min(first + BATCH), 0..width]);
            transitions.extend(device::read(model.subtask_logits(inputs(layout.subtask_inputs())))?);
            policies.extend(device::read(model.action_outputs(inputs(layout.action_inputs())))?);
        }
        check_finite(&transitions).and_then(|()| check_finite(&policies))?;
        transitions.chunks_mut(subtasks).for_each(log_normalise);
        for (policies, row) in policies.chunks_mut(subtasks * outputs).zip(rows.chunks(width)) {
            policies
                .chunks_mut(outputs)
                .for_each(|policy| layout.head().normalise(policy, layout.mask_of(row)));
        }
        Ok(Self { head: layout.head().clone(), subtasks, transitions, policies, outputs })
    }

    /// Log potentials for discrete actions that need not be normalised, as variational Bayes has.
    pub fn from_tables(subtasks: usize, choices: usize, transitions: Vec<f32>, policies: Vec<f32>) -> Self {
        Self { head: Head::Categorical, subtasks, transitions, policies, outputs: choices }
    }

    pub fn subtasks(&self) -> usize {
        self.subtasks
    }

    /// How many discrete actions there are, or `None` for continuous ones.
    pub fn choices(&self) -> Option<usize> {
        (self.head == Head::Categorical).then_some(self.outputs)
    }

    pub fn transitions(&self, row: usize) -> &[f32] {
        let size = (self.subtasks + 1) * self.subtasks;
        &self.transitions[row * size..][..size]
    }

    /// π's normalised outputs under each subtask.
    pub fn policies(&self, row: usize) -> impl Iterator<Item = &[f32]> {
        self.policies[row * self.subtasks * self.outputs..].chunks(self.outputs).take(self.subtasks)
    }

    /// log π of an encoded action under each subtask.
    pub fn emissions(&self, row: usize, action: &[f32]) -> impl Iterator<Item = f32> {
        self.policies(row).map(|policy| self.head.log_probability(policy, action))
    }
}
