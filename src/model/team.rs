//! One model for each agent.

use std::fmt;

use super::{AgentModel, Level, TeamActor, check_shapes};
use crate::demos::Demonstrations;
use crate::device;
use crate::error::{Error, Result};
use crate::space::{self, AgentSpace};

/// A learned team: one [`AgentModel`] for each agent. Cloning it is cheap.
#[derive(Clone)]
pub struct Team {
    pub(super) models: Vec<Box<dyn AgentModel>>,
}

impl Team {
    /// A team of your own models. Fails if one's outputs do not have the shapes of its layout.
    pub fn new(models: Vec<Box<dyn AgentModel>>) -> Result<Self> {
        let team = Self::of_checked(models);
        space::check_team(&team.spaces()).map_err(Error::Settings)?;
        team.agents().try_for_each(check_shapes)?;
        Ok(team)
    }

    pub(crate) fn of_checked(models: Vec<Box<dyn AgentModel>>) -> Self {
        Self { models }
    }

    /// One agent's model.
    ///
    /// # Panics
    /// If there is no such agent.
    pub fn agent(&self, agent: usize) -> &dyn AgentModel {
        &*self.models[agent]
    }

    /// Every agent's model, in order.
    pub fn agents(&self) -> impl ExactSizeIterator<Item = &dyn AgentModel> {
        self.models.iter().map(|model| &**model)
    }

    /// An agent's name, or else its number.
    pub fn agent_name(&self, agent: usize) -> String {
        self.models
            .get(agent)
            .map_or_else(|| agent.to_string(), |model| model.layout().space().name_or(agent))
    }

    /// Each agent's shape.
    pub fn spaces(&self) -> Vec<AgentSpace> {
        self.agents().map(|model| model.layout().space().clone()).collect()
    }

    /// A policy that plays this team.
    pub fn actor(&self) -> TeamActor<'_> {
        TeamActor::new(self)
    }

    /// The demonstrations with their agents and named subtasks numbered as this team numbers them.
    /// Scoring and decoding a whole team do this themselves.
    pub fn align(&self, demos: Demonstrations) -> Result<Demonstrations> {
        let mut demos = demos.with_spaces("the model", &self.spaces())?;
        for (agent, model) in self.agents().enumerate() {
            let layout = model.layout();
            let names: Vec<String> =
                (0..layout.subtasks()).map(|subtask| layout.subtask_name(subtask)).collect();
            if layout.subtask_name(0) != "0" {
                demos.renumber_subtasks(agent, &names)?;
            }
        }
        Ok(demos)
    }

    /// Whether every weight is finite. It takes one read for each agent.
    pub(crate) fn is_finite(&self) -> Result<bool> {
        for mut model in self.models.iter().cloned() {
            let mut sums = Vec::new();
            for level in [Level::Subtask, Level::Action] {
                sums.extend(model.parameters(level).into_iter().map(|tensor| tensor.clone().sum()));
            }
            if let Some(total) = sums.into_iter().reduce(|total, sum| total + sum)
                && !device::read(total)?[0].is_finite()
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl fmt::Debug for Team {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Team").field(&self.spaces()).finish()
    }
}
