//! One model for each agent.

use std::fmt;

use super::{AgentModel, Level, RoleInfo, RoleModel, check_shapes, distinct_names};
use crate::demos::{Columns, LabelFile};
use crate::device;
use crate::error::{Error, Result};
use crate::space::{self, AgentSpace};
use crate::warning::{Warning, WarningKind};

/// A learned team: one [`AgentModel`] for each agent. Cloning it is cheap.
///
/// A [`Trainer`](crate::Trainer) makes one. It decodes recordings, plays, and is saved as a folder.
///
/// ```
/// use dtil::domains::{Domain, Flood};
/// use dtil::{Device, Hbc, Team, Trainer, eval};
///
/// let demos = Domain::Flood.demonstrations(10, 0)?;
/// let team = Trainer::new(Hbc::builder().build(&demos, &Device::flex())?).run()?;
///
/// let folder = tempfile::tempdir()?;
/// team.save(&folder)?;
/// let team = Team::load(&folder, &Device::flex())?;
///
/// let new = Domain::Flood.demonstrations(1, 1)?.labelled_share(0.0)?;
/// for segment in eval::decode(&team, &new)?.segments(0, 0) {
///     println!("steps {} to {}: subtask {}", segment.start, segment.end, segment.subtask);
/// }
/// let returns = eval::returns(&mut Flood::new(), &mut team.actor(), 20, 0)?;
/// assert!(returns.team_return > 1.0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Team {
    pub(super) models: Vec<RoleModel>,
    pub(super) roles: Vec<RoleInfo>,
    pub(super) columns: Option<Columns>,
    /// The digest of each file of labels that it learned from.
    pub(super) label_files: Vec<String>,
    pub(super) is_unfinished: bool,
}

impl Team {
    /// A team of your own models.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if a model's outputs do not have the shapes of its layout. [`Error::Settings`] if there are
    /// no models, or two agents have one name.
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
        Self { models, roles, columns: None, label_files: Vec::new(), is_unfinished: false }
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

    /// The columns of the table that it learned from, with which [`load_with`](crate::Demonstrations::load_with) reads another of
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

    /// Whether it comes from a run that was interrupted, or that failed, before its learner had finished.
    pub fn is_unfinished(&self) -> bool {
        self.is_unfinished
    }

    pub(crate) fn unfinished(self, is_unfinished: bool) -> Self {
        Self { is_unfinished, ..self }
    }

    pub(super) fn unfinished_warning(&self) -> Option<Warning> {
        let message = "this model comes from a run that did not finish; resume the run, or train again";
        self.is_unfinished.then(|| Warning::new(WarningKind::Unfinished, message))
    }

    /// One agent's model.
    ///
    /// # Panics
    /// If there is no such agent.
    pub fn agent(&self, agent: usize) -> &dyn AgentModel {
        self.models[agent].public_model()
    }

    pub(crate) fn role_model(&self, agent: usize) -> &RoleModel {
        &self.models[agent]
    }

    /// Every agent's model, in order.
    pub fn agents(&self) -> impl ExactSizeIterator<Item = &dyn AgentModel> {
        self.models.iter().map(RoleModel::public_model)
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
        distinct_names(
            self.roles.iter().flat_map(|role| self.agent(role.members[0]).layout().subtask_names()),
        )
    }

    /// Each agent's shape.
    pub fn spaces(&self) -> Vec<AgentSpace> {
        self.agents().map(|model| model.layout().space().clone()).collect()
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
