//! A model that is a table over the observations seen in training, as BTIL learns.

use std::collections::HashMap;
use std::sync::Arc;

use burn::tensor::{Device, Tensor};

use super::{AgentModel, Layout, Level};
use crate::device::{self, matrix, take_rows};
use crate::numeric::fingerprint;

#[derive(Clone)]
pub(crate) struct Tabular {
    layout: Layout,
    /// The distinct observations, one after another.
    pub(super) observations: Arc<[f32]>,
    /// The row of each distinct observation, by its fingerprint.
    row_numbers: Arc<HashMap<u64, usize>>,
    /// Logits for each distinct observation, then a row for all unseen ones.
    zeta: Tensor<2>,
    pi: Tensor<2>,
}

impl Tabular {
    /// Uniform policies over the distinct ones among these observations.
    pub fn new<'a>(layout: Layout, observations: impl Iterator<Item = &'a [f32]>, device: &Device) -> Self {
        let mut row_numbers = HashMap::new();
        let mut distinct = Vec::new();
        for observation in observations {
            let next = row_numbers.len();
            if *row_numbers.entry(fingerprint(observation)).or_insert(next) == next {
                distinct.extend_from_slice(observation);
            }
        }
        let rows = row_numbers.len() + 1;
        let table = |width: usize| matrix(vec![0.0; rows * width], width, device);
        let zeta = table(layout.outputs(Level::Subtask));
        let pi = table(layout.outputs(Level::Action));
        Self { layout, observations: distinct.into(), row_numbers: Arc::new(row_numbers), zeta, pi }
    }

    /// An observation's row in the tables.
    pub fn number(&self, observation: &[f32]) -> usize {
        self.row_numbers.get(&fingerprint(observation)).copied().unwrap_or(self.row_numbers.len())
    }

    pub fn rows(&self) -> usize {
        self.row_numbers.len() + 1
    }

    fn look_up(&self, table: &Tensor<2>, inputs: Tensor<2>, options: usize) -> Tensor<3> {
        let [rows, width] = inputs.dims();
        let shape = [rows, options, table.dims()[1] / options];
        match device::read(inputs) {
            Ok(values) => {
                take_rows(table.clone(), values.chunks(width).map(|row| self.number(row))).reshape(shape)
            }
            // No error can be returned from here, but callers turn NaN into one.
            Err(_) => Tensor::full(shape, f32::NAN, &table.device()),
        }
    }
}

impl AgentModel for Tabular {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn device(&self) -> Device {
        self.pi.device()
    }

    fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3> {
        self.look_up(&self.zeta, inputs, self.layout.subtasks() + 1)
    }

    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
        self.look_up(&self.pi, inputs, self.layout.subtasks())
    }

    fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        vec![if level == Level::Subtask { &mut self.zeta } else { &mut self.pi }]
    }
}
