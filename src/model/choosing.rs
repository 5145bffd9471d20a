//! An agent's choices at one step. Any number of agents with one model share a forward pass.

use serde::{Deserialize, Serialize};

use super::{AgentModel, ChunkPolicy, Layout, Level, check_finite};
use crate::device::{self, padded, padded_matrix};
use crate::env::{Observation, Presence};
use crate::error::Result;
use crate::random::{self, Generator};

/// What an agent carries from step to step.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct AgentState {
    /// The latest observation, encoded with its memory and mask. Empty before the first.
    pub row: Vec<f32>,
    /// The row before that. It is needed only within a step.
    #[serde(skip)]
    earlier_row: Vec<f32>,
    /// The subtask before the current one, or the number of subtasks at the start.
    pub previous: usize,
    pub subtask: usize,
    /// The latest action, in the model's units.
    #[serde(default)]
    pub action: Vec<f32>,
    /// Whether a learner is still waiting for the observation that follows the latest action.
    #[serde(default)]
    pub awaits_outcome: bool,
    /// The chunk that the latest action came from, if π plans in chunks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chunk: Option<Chunk>,
}

/// Planned actions, and how far the agent has got with them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    /// The inputs from which the chunk was planned.
    pub inputs: Vec<f32>,
    /// The actions in order, not yet clamped to their ranges. Those already taken include any exploration noise.
    pub actions: Vec<f32>,
    /// The index in the chunk of the latest action taken.
    pub position: usize,
}

/// How actions are drawn from π.
#[derive(Clone, Copy)]
pub(crate) enum Drawing {
    /// Discrete actions as learned, and continuous ones with noise.
    Exploring,
    /// Discrete actions at this temperature, and continuous ones without noise.
    Playing(f32),
}

impl AgentState {
    /// Whether the agent acts at this step. If it is away, and not just waiting for its turn, its chunk ends.
    pub fn takes_part(&mut self, observation: &Observation) -> bool {
        if !observation.is_present() && observation.presence != Presence::Waiting {
            self.chunk = None;
        }
        observation.is_present()
    }

    /// A copy for a learner to keep, without what is needed only within the step.
    pub fn snapshot(&self) -> Self {
        Self {
            row: self.row.clone(),
            earlier_row: Vec::new(),
            action: self.action.clone(),
            chunk: self.chunk.clone(),
            ..*self
        }
    }

    /// Takes in an observation. The subtask is still to be set or drawn.
    pub fn see(&mut self, layout: &Layout, observation: &Observation) {
        self.previous = if self.row.is_empty() { layout.subtasks() } else { self.subtask };
        let row = layout.row(observation.into(), &self.row, &self.action);
        self.earlier_row = std::mem::replace(&mut self.row, row);
    }
}

/// Draws each agent's subtask from ζ.
pub(crate) fn draw_subtasks(
    model: &dyn AgentModel,
    agents: &mut [&mut AgentState],
    rng: &mut Generator,
) -> Result<()> {
    let count = model.layout().subtasks();
    if count > 1 {
        let logits = level_outputs(model, Level::Subtask, agents)?;
        for (agent, logits) in agents.iter_mut().zip(logits.chunks(count)) {
            agent.subtask = random::softmax_draw(logits, 1.0, rng);
        }
    }
    Ok(())
}

/// Draws each agent's action: from the chunks if there are any, and otherwise from the model's π.
pub(crate) fn draw_actions(
    model: &dyn AgentModel,
    chunks: Option<&ChunkPolicy>,
    agents: &mut [&mut AgentState],
    drawing: Drawing,
    rng: &mut Generator,
) -> Result<()> {
    let layout = model.layout();
    let explores = matches!(drawing, Drawing::Exploring);
    let actions = &layout.space().actions;
    let Some(policy) = chunks else {
        let temperature = if let Drawing::Playing(temperature) = drawing { temperature } else { 1.0 };
        let outputs = level_outputs(model, Level::Action, agents)?;
        for (agent, outputs) in agents.iter_mut().zip(outputs.chunks(layout.action_outputs())) {
            let mask = layout.mask_of(&agent.row);
            agent.action = layout.head().draw(actions, outputs.to_vec(), mask, temperature, explores, rng);
        }
        return Ok(());
    };
    advance_chunks(policy, layout, agents)?;
    for agent in agents {
        let Some(chunk) = &mut agent.chunk else { continue };
        let values = chunk.position * actions.width()..(chunk.position + 1) * actions.width();
        let planned = &mut chunk.actions[values.clone()];
        if explores {
            let noise = random::normals(actions.width(), rng).into_iter().zip(&policy.design.errors[values]);
            planned.iter_mut().zip(noise).for_each(|(value, (noise, error))| *value += noise * error);
        }
        agent.action = planned
            .iter()
            .zip(&policy.design.ranges)
            .map(|(value, &[low, high])| value.clamp(low, high))
            .collect();
    }
    Ok(())
}

/// Moves each agent to the next action of its chunk. Agents whose run is over or whose subtask has changed plan anew.
fn advance_chunks(policy: &ChunkPolicy, layout: &Layout, agents: &mut [&mut AgentState]) -> Result<()> {
    let design = &policy.design;
    let mut planners = Vec::new();
    let mut inputs = Vec::new();
    for agent in agents {
        match &mut agent.chunk {
            Some(chunk) if chunk.position + 1 < design.run && agent.subtask == agent.previous => {
                chunk.position += 1
            }
            _ => {
                design.push_inputs(layout, [&agent.earlier_row, &agent.row], 1.0, &mut inputs);
                planners.push(agent);
            }
        }
    }
    if planners.is_empty() {
        return Ok(());
    }
    let width = design.inputs(layout);
    let device = policy.units.device();
    let subtasks = padded(planners.iter().map(|agent| agent.subtask).collect(), &device);
    let plans = device::read(policy.plan(padded_matrix(inputs.clone(), width, &device), &subtasks))?;
    check_finite(&plans)?;
    let planned = inputs.chunks(width).zip(plans.chunks(design.outputs(layout)));
    for (agent, (inputs, actions)) in planners.into_iter().zip(planned) {
        agent.chunk = Some(Chunk { inputs: inputs.to_vec(), actions: actions.to_vec(), position: 0 });
    }
    Ok(())
}

/// One level's outputs for each agent in turn, followed by those of any padding rows.
fn level_outputs(model: &dyn AgentModel, level: Level, agents: &[&mut AgentState]) -> Result<Vec<f32>> {
    let width = model.layout().inputs(level);
    let mut inputs = Vec::new();
    for agent in agents {
        inputs.extend_from_slice(&agent.row[..width]);
    }
    let given =
        agents.iter().map(|agent| if level == Level::Subtask { agent.previous } else { agent.subtask });
    let device = model.device();
    let given = padded(given.collect(), &device);
    let inputs = padded_matrix(inputs, width, &device);
    let outputs = device::read(model.outputs_given(level, inputs, &given))?;
    let outputs_per_row = outputs.len() / given.len();
    check_finite(&outputs[..outputs_per_row * agents.len()])?;
    Ok(outputs)
}
