//! One model for each agent.

use std::fmt;

use super::{AgentModel, Cast, Level, RoleInfo, RoleModel, TeamActor, check_shapes};
use crate::demos::{Columns, Demonstrations, LabelFile};
use crate::device;
use crate::error::{Error, Result};
use crate::space::{self, AgentSpace};
use crate::text;

/// A learned team: one [`AgentModel`] for each agent. Cloning it is cheap.
#[derive(Clone)]
pub struct Team {
    pub(super) models: Vec<RoleModel>,
    pub(super) roles: Vec<RoleInfo>,
    pub(super) columns: Option<Columns>,
    /// The digest of each file of labels that it learned from.
    pub(super) label_files: Vec<String>,
}

impl Team {
    /// A team of your own models. Fails if one's outputs do not have the shapes of its layout.
    pub fn new(models: Vec<Box<dyn AgentModel>>) -> Result<Self> {
        let alone = |agent: usize| RoleInfo { members: vec![agent], ..RoleInfo::default() };
        let roles = (0..models.len()).map(alone).collect();
        Self::of_checked(roles, models.into_iter().map(RoleModel::of).collect()).checked()
    }

    pub(super) fn checked(self) -> Result<Self> {
        space::check_team(&self.spaces()).map_err(Error::Settings)?;
        self.roles.iter().try_for_each(|role| check_shapes(self.agent(role.members[0])))?;
        Ok(self)
    }

    pub(crate) fn of_checked(roles: Vec<RoleInfo>, models: Vec<RoleModel>) -> Self {
        Self { models, roles, columns: None, label_files: Vec::new() }
    }

    pub(crate) fn with_columns(self, columns: Option<Columns>) -> Self {
        Self { columns: columns.map(|columns| Columns { is_remembered: true, ..columns }), ..self }
    }

    pub(crate) fn with_label_files(self, label_files: Vec<String>) -> Self {
        Self { label_files, ..self }
    }

    pub(crate) fn label_file_count(&self) -> usize {
        self.label_files.len()
    }

    pub(crate) fn learned_from(&self, file: &LabelFile) -> bool {
        self.label_files.contains(&file.digest)
    }

    /// The columns of the table that it learned from, with which [`Demonstrations::load_with`] reads another of
    /// the same kind.
    pub fn columns(&self) -> Columns {
        self.columns.clone().unwrap_or_default()
    }

    /// Which agents share a model, and how well each model decoded held-out labels.
    pub fn roles(&self) -> &[RoleInfo] {
        &self.roles
    }

    /// The names of a role's agents, for a message.
    pub(crate) fn role_title(&self, role: &RoleInfo) -> String {
        role.title(|agent| self.agent_name(agent))
    }

    /// What training chose and how far the result can be trusted, in a line for each finding. A line that
    /// calls for action starts with `warning:`.
    pub fn findings(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for role in &self.roles {
            let (title, layout) = (self.role_title(role), self.agent(role.members[0]).layout());
            if role.members.len() > 1 {
                lines.push(format!("{title}: one shared model"));
            }
            if let Some(columns) =
                text::listed(layout.muted().iter().map(|&column| layout.space().observation_name(column)))
            {
                lines.push(format!(
                    "{title}: {columns} are left out, since held-out steps are predicted better so"
                ));
            }
            let player = self.agent(role.members[0]).player();
            let chunks = player.as_ref().and_then(|player| player.chunks.as_ref());
            if let Some(design) = chunks.map(|chunks| &chunks.design).filter(|design| design.run > 1) {
                lines.push(format!(
                    "{title}: plans {} actions at a time, and takes {}",
                    design.length(),
                    design.run
                ));
            }
            match role.validation {
                Some(validation) => lines.push(match validation.concern() {
                    Some(concern) => format!("warning: {title}: {validation}; {concern}"),
                    None => format!("{title}: {validation}"),
                }),
                None if layout.subtasks() > 1 => {
                    lines.push(format!(
                        "{title}: no held-out labels were decoded, so the probabilities are unchecked"
                    ));
                }
                None => {}
            }
            let decoder = self.agent(role.members[0]).decoder().filter(|_| role.validation.is_some());
            let known = decoder.iter().flat_map(|decoder| decoder.known.iter().enumerate());
            let unlabelled =
                known.filter(|&(subtask, known)| !known && layout.merged_into(subtask) == subtask);
            lines.extend(
                text::listed(unlabelled.map(|(subtask, _)| layout.subtask_name(subtask)))
                    .map(|names| format!("{title}: no label shows {names}, so that accuracy leaves it out")),
            );
        }
        lines
    }

    /// One agent's model.
    ///
    /// # Panics
    /// If there is no such agent.
    pub fn agent(&self, agent: usize) -> &dyn AgentModel {
        self.models[agent].outward()
    }

    pub(crate) fn role_model(&self, agent: usize) -> &RoleModel {
        &self.models[agent]
    }

    /// Every agent's model, in order.
    pub fn agents(&self) -> impl ExactSizeIterator<Item = &dyn AgentModel> {
        self.models.iter().map(RoleModel::outward)
    }

    /// The model of the agent with this name, or with this number where it has no name.
    pub fn agent_named(&self, name: &str) -> Option<&dyn AgentModel> {
        (0..self.models.len()).find(|&agent| self.agent_name(agent) == name).map(|agent| self.agent(agent))
    }

    /// An agent's name, or else its number.
    pub fn agent_name(&self, agent: usize) -> String {
        self.models
            .get(agent)
            .map_or_else(|| agent.to_string(), |model| model.layout().space().name_or(agent))
    }

    /// The names of all agents' subtasks, each once.
    pub fn subtask_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        for layout in self.roles.iter().map(|role| self.agent(role.members[0]).layout()) {
            for name in (0..layout.subtasks()).map(|subtask| layout.subtask_name(subtask)) {
                names.extend((!names.contains(&name)).then_some(name));
            }
        }
        names
    }

    /// Each agent's shape.
    pub fn spaces(&self) -> Vec<AgentSpace> {
        self.agents().map(|model| model.layout().space().clone()).collect()
    }

    /// A policy that plays this team.
    pub fn actor(&self) -> TeamActor<'_> {
        TeamActor::new(self)
    }

    /// The demonstrations with their agents, columns and named subtasks numbered as this team numbers them.
    /// Scoring and decoding a whole team do this themselves. If the file has other agents than the team,
    /// [`cast`](Self::cast) gives the team that goes with the result.
    pub fn align(&self, demos: Demonstrations) -> Result<Demonstrations> {
        let Cast { team, mut demos, .. } = Cast::new(self, demos)?;
        team.agents().enumerate().for_each(|(agent, model)| demos.adopt_space(agent, model.layout().space()));
        Ok(demos)
    }

    /// A team with a model for each agent of the demonstrations, and the warnings that reading them so calls for.
    ///
    /// An agent whose name this team knows gets its own model, and those come first, in this team's order. Any
    /// other gets the model of its role.
    pub fn cast(&self, demos: &Demonstrations) -> Result<(Self, Vec<String>)> {
        let cast = Cast::new(self, demos.clone())?;
        let warnings = cast.warnings();
        Ok((cast.team, warnings))
    }

    /// Whether every weight is finite. It takes one read for each role.
    pub(crate) fn is_finite(&self) -> Result<bool> {
        for mut model in self.roles.iter().map(|role| self.models[role.members[0]].clone()) {
            let (mut sums, mut player) = (Vec::new(), model.player().as_deref().cloned());
            for level in [Level::Subtask, Level::Action] {
                let playing = player.iter_mut().flat_map(|player| player.parameters(level));
                sums.extend(
                    model.parameters(level).into_iter().chain(playing).map(|tensor| tensor.clone().sum()),
                );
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
