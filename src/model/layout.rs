//! Everything about a model but its weights.

use serde::{Deserialize, Serialize};

use super::encoder::{Column, Encoder};
use super::{Head, Level};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::numeric::{mean_and_deviation, range};
use crate::space::{Action, ActionSpace, AgentSpace};

/// A model's shapes, and how raw observations and actions map to its inputs and outputs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    space: AgentSpace,
    subtask_names: Vec<String>,
    encoder: Encoder,
    head: Head,
}

impl Layout {
    /// A model that takes raw observations, has no memory, and gives logits or a Gaussian over raw actions.
    pub fn new(space: AgentSpace, subtasks: usize) -> Result<Self> {
        let space = space.with_subtasks(subtasks);
        space.check().map_err(Error::Settings)?;
        let head = match space.actions {
            ActionSpace::Discrete { .. } => Head::Categorical,
            ActionSpace::Continuous { .. } => Head::Gaussian(vec![[0.0, 1.0]; space.actions.width()]),
        };
        Ok(Self { space, subtask_names: Vec::new(), encoder: Encoder::default(), head })
    }

    /// A model for one agent of the demonstrations, with observations and continuous actions brought to unit
    /// scale. With `memory`, ζ also sees the highest and lowest observation values of the episode so far.
    pub fn fitted(demos: &Demonstrations, agent: usize, subtasks: usize, memory: bool) -> Result<Self> {
        let mut layout = Self::raw(demos, agent, subtasks)?.scaled(demos, agent, memory);
        if let Head::Gaussian(scaling) = &mut layout.head {
            for (axis, scaling) in scaling.iter_mut().enumerate() {
                let (mean, deviation) =
                    mean_and_deviation(demos.taken(agent).map(|action| action[axis].into()));
                *scaling = [mean as f32, usable_unit(deviation as f32)];
            }
        }
        Ok(layout)
    }

    pub(crate) fn raw(demos: &Demonstrations, agent: usize, subtasks: usize) -> Result<Self> {
        let space = demos.spaces().into_iter().nth(agent);
        let space = space.ok_or_else(|| {
            Error::Settings(format!("there is no agent {agent} among {}", demos.agent_count()))
        })?;
        let names = demos.subtask_names(agent);
        let subtask_names = if names.len() <= subtasks { names.to_vec() } else { Vec::new() };
        Ok(Self { subtask_names, ..Self::new(space, subtasks)? })
    }

    pub(crate) fn scaled(mut self, demos: &Demonstrations, agent: usize, memory: bool) -> Self {
        for index in 0..self.space.observation_width {
            let column = Column::of(demos.observed(agent).map(|observation| observation[index]));
            self.encoder.scaling.push(column.scaling());
            if memory && self.subtasks() > 1 {
                self.encoder.memory.extend(column.traces(index));
            }
        }
        self
    }

    pub(crate) fn remembering_flags_only(mut self) -> Self {
        self.encoder.remember_flags_only();
        self
    }

    /// Maps continuous actions' bounds to ±1, or the demonstrated range where a side is open.
    pub(crate) fn bounded(
        mut self,
        demos: &Demonstrations,
        agent: usize,
        head: fn(Vec<[f32; 2]>) -> Head,
    ) -> Self {
        if let ActionSpace::Continuous { low, high } = &self.space.actions {
            let scaling = |axis: usize| {
                let seen = range(demos.taken(agent).map(|action| action[axis]));
                let low = if low[axis] > f32::MIN { low[axis] } else { seen.0 };
                let high = if high[axis] < f32::MAX { high[axis] } else { seen.1 };
                [low.midpoint(high), usable_unit(high / 2.0 - low / 2.0)]
            };
            self.head = head((0..low.len()).map(scaling).collect());
        }
        self
    }

    /// The agent's shape.
    pub fn space(&self) -> &AgentSpace {
        &self.space
    }

    /// How many subtasks the agent has.
    pub fn subtasks(&self) -> usize {
        self.space.subtasks.unwrap_or(1)
    }

    /// A subtask's name, or else its number.
    pub fn subtask_name(&self, subtask: usize) -> String {
        self.subtask_names.get(subtask).cloned().unwrap_or_else(|| subtask.to_string())
    }

    /// The width of ζ's input: the observation, then the memory.
    pub fn subtask_inputs(&self) -> usize {
        self.space.observation_width + self.encoder.memory.len()
    }

    /// The width of π's input: the observation.
    pub fn action_inputs(&self) -> usize {
        self.space.observation_width
    }

    /// The width of π's output under one subtask.
    pub fn action_outputs(&self) -> usize {
        self.space.actions.choices().unwrap_or(2 * self.space.actions.width())
    }

    pub(crate) fn inputs(&self, level: Level) -> usize {
        match level {
            Level::Subtask => self.subtask_inputs(),
            Level::Action => self.action_inputs(),
        }
    }

    pub(crate) fn head(&self) -> &Head {
        &self.head
    }

    pub(crate) fn is_discrete(&self) -> bool {
        self.head == Head::Categorical
    }

    /// The width of an encoded row: ζ's input, then the action mask as 0 and 1.
    pub(crate) fn row_width(&self) -> usize {
        self.subtask_inputs() + self.space.actions.choices().unwrap_or(0)
    }

    /// Encodes a step. `previous` is the row of the step before, and empty at an episode's start.
    pub(crate) fn row(&self, observation: &[f32], mask: Option<&[bool]>, previous: &[f32]) -> Vec<f32> {
        let mut row = Vec::with_capacity(self.row_width());
        self.encoder.encode(observation, previous, &mut row);
        // A final observation may offer no action at all, and its value is then taken over every one.
        row.extend(
            mask.filter(|mask| mask.contains(&true)).into_iter().flatten().map(|&open| f32::from(open)),
        );
        row.resize(self.row_width(), 1.0);
        row
    }

    pub(crate) fn mask_of<'a>(&self, row: &'a [f32]) -> &'a [f32] {
        &row[self.subtask_inputs()..]
    }

    /// Stored action values in the model's units: a choice's index, or scaled values.
    pub(crate) fn encode_action(&self, values: &[f32], mask: Option<&[bool]>) -> Result<Vec<f32>, String> {
        self.space.actions.check_action(values, mask)?;
        Ok(self
            .space
            .actions
            .index_of(values[0] as i64)
            .map_or_else(|| self.head.scale(values), |index| vec![index as f32]))
    }

    pub(crate) fn decode_action(&self, scaled: &[f32]) -> Action {
        if let ActionSpace::Discrete { start, .. } = self.space.actions {
            return Action::Discrete(start + scaled[0] as i64);
        }
        let mut values: Vec<f32> = scaled
            .iter()
            .zip(self.head.scaling())
            .map(|(value, [offset, unit])| offset + unit * value)
            .collect();
        self.space.actions.clip(&mut values);
        Action::Continuous(values)
    }

    /// Says why a layout that came from a file cannot be used.
    pub(crate) fn check(&self) -> Result<(), String> {
        self.space.check()?;
        let scaled_axes =
            if self.space.actions.choices().is_some() { None } else { Some(self.space.actions.width()) };
        let head_fits = scaled_axes == (!self.is_discrete()).then(|| self.head.scaling().len());
        ensure!(
            head_fits && self.encoder.fits(self.space.observation_width),
            String::from,
            "the scaling does not fit {}",
            self.space
        );
        Ok(())
    }
}

fn usable_unit(unit: f32) -> f32 {
    if unit.is_normal() && unit > 0.0 { unit } else { 1.0 }
}
