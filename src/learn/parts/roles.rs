//! What every built-in learner is made of: a model and its data for each role, learning side by side.

use std::sync::Arc;

use burn::tensor::Device;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::table::Table;
use super::tally::Tally;
use crate::demos::{Columns, Demonstrations};
use crate::error::{Error, Result, ensure, in_order};
use crate::inference::{Corpus, Inference, SubtaskInference, Tables};
use crate::learn::{Archive, Metrics, Provenance};
use crate::model::{
    AgentModel, AgentState, Decoder, Evidence, Layout, Level, Player, RoleInfo, RoleModel, Team,
};
use crate::random::Generator;

/// Who has a role, and how their steps are encoded.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub info: RoleInfo,
    /// The layout of the first member, with no member's flag set.
    pub layout: Layout,
    /// For each member, the input flag that identifies it, if it has one.
    pub flags: Vec<Option<usize>>,
}

impl Membership {
    pub fn alone(agent: usize, layout: Layout) -> Self {
        Self { info: RoleInfo { members: vec![agent], ..RoleInfo::default() }, layout, flags: vec![None] }
    }

    /// Each member, with its own layout.
    pub fn layouts(&self, demos: &Demonstrations) -> Vec<(usize, Layout)> {
        let with_layout = |(&agent, &flag): (&usize, &Option<usize>)| {
            (agent, self.layout.for_agent(demos.space(agent).name.clone(), flag))
        };
        self.info.members.iter().zip(&self.flags).map(with_layout).collect()
    }

    /// The members' trajectories, episode by episode.
    pub fn corpus(&self, demos: &Demonstrations) -> Result<Corpus> {
        let layouts = self.layouts(demos);
        let trajectories = demos
            .episodes()
            .flat_map(|episode| layouts.iter().map(move |(agent, layout)| (layout, episode.agent(*agent))));
        let present = trajectories.filter(|(_, trajectory)| trajectory.steps().next().is_some());
        let corpus = Corpus::pooled(present.map(|(layout, trajectory)| {
            // With one subtask, labels carry no information.
            let trajectory = if layout.subtasks() == 1 { trajectory.without_labels() } else { trajectory };
            (layout, trajectory)
        }))?;
        let name = self.layout.space().name_or(self.info.members[0]);
        ensure!(
            !corpus.entries.is_empty(),
            Error::data,
            "agent {name} is absent from every step, so there is nothing to learn from"
        );
        ensure!(
            (0..corpus.entries.len()).any(|entry| corpus.action(entry).iter().any(|value| !value.is_nan())),
            Error::data,
            "every action of agent {name} is missing, so there is nothing to learn from"
        );
        Ok(corpus)
    }
}

/// One model, and the data of the agents that share it. A role never sees another role's data.
pub(crate) struct Role {
    pub info: RoleInfo,
    /// ζ and π.
    pub model: Box<dyn AgentModel>,
    /// Whether `model` is the user's own, and not a built-in one.
    pub is_custom: bool,
    pub decoder: Decoder,
    pub corpus: Corpus,
    pub table: Table,
    pub rng: Generator,
    pub tally: Tally,
    pub inference: Arc<dyn SubtaskInference>,
}

impl Role {
    /// `spare_rows` is how many rows the table reserves for the role's own play.
    pub fn new(
        model: Box<dyn AgentModel>,
        corpus: Corpus,
        spare_rows: usize,
        rng: Generator,
        inference: Arc<dyn SubtaskInference>,
    ) -> Result<Self> {
        let table = Table::new(model.layout(), corpus.rows.clone(), spare_rows, &model.device())?;
        Ok(Self {
            info: RoleInfo::default(),
            model,
            is_custom: false,
            decoder: Decoder::default(),
            corpus,
            table,
            rng,
            tally: Tally::default(),
            inference,
        })
    }

    /// A copy of the role's policy and decoder as one model, together with `player`.
    pub fn whole_model(&self, player: Option<Player>) -> RoleModel {
        RoleModel::new(self.model.clone(), self.decoder.clone(), player)
    }

    pub fn device(&self) -> Device {
        self.model.device()
    }

    /// The paper's E-step: infers the subtasks of each trajectory from ζ and π alone, and notes the log likelihood.
    pub fn e_step(&mut self) -> Result<Vec<Inference>> {
        let corpus = &self.corpus;
        let mut answers = Vec::new();
        for stretches in corpus.batches(&*self.model) {
            let tables = Tables::new(&*self.model, corpus, &stretches);
            answers.extend(tables.solve(&mut tables.policy_tables()?, &*self.inference)?);
        }
        let total: f64 = answers.iter().map(Inference::log_likelihood).sum();
        self.tally.note("log_likelihood", total / corpus.entries.len() as f64);
        Ok(answers)
    }

    pub fn levels(&self) -> &'static [Level] {
        levels(self.model.layout())
    }
}

/// The levels that have something to learn. With one subtask, that is π alone.
pub(crate) fn levels(layout: &Layout) -> &'static [Level] {
    if layout.subtasks() > 1 { &[Level::Subtask, Level::Action] } else { &[Level::Action] }
}

/// Archives a decoder. `custom` has the user's sources of evidence, unfitted, from which a stored decoder is rebuilt.
pub(crate) fn archive_decoder(
    name: &str,
    decoder: &mut Decoder,
    model: &dyn AgentModel,
    custom: &[Box<dyn Evidence>],
    archive: &mut Archive,
) -> Result<()> {
    let mut design = decoder.design();
    archive.value(name, &mut design)?;
    if archive.is_restoring() {
        let blank = design.map(|design| design.blank(model.layout(), custom, &model.device())).transpose();
        *decoder = blank.map_err(|cause| archive.misfit(&cause))?.unwrap_or_default();
    }
    let tensors = decoder.named_tensors().into_iter().map(|(_, tensor, shape)| (tensor, shape));
    archive.shaped_tensors(name, tensors)
}

pub(crate) fn archive_model(name: &str, model: &mut dyn AgentModel, archive: &mut Archive) -> Result<()> {
    archive.tensors(&format!("{name}.zeta"), model.parameters(Level::Subtask))?;
    archive.tensors(&format!("{name}.pi"), model.parameters(Level::Action))
}

/// One agent of the team, which plays with its role's model.
pub(crate) struct Agent {
    pub role: usize,
    pub layout: Layout,
    /// The user's model for this agent, if any. Building a team copies the role's weights into a clone of it.
    pub custom: Option<Box<dyn AgentModel>>,
    pub state: AgentState,
    /// Whether the state has already taken in the current observation.
    pub primed: bool,
}

/// Each role with the state `S` that an algorithm keeps for it, and the agents that have them.
pub(crate) struct Roles<S> {
    pub all: Vec<(Role, S)>,
    pub agents: Vec<Agent>,
    pub provenance: Provenance,
    pub columns: Option<Columns>,
    /// The digest of each file of labels that the team is to remember.
    pub label_files: Vec<String>,
}

impl<S: Send> Roles<S> {
    pub fn team(&self) -> Team {
        self.team_with(|_| None)
    }

    /// The team, with each role's player taken from its state by `player_of`.
    pub fn team_with(&self, player_of: impl Fn(&S) -> Option<Player>) -> Team {
        let models: Vec<_> =
            self.all.iter().map(|(role, state)| role.whole_model(player_of(state))).collect();
        let model = |agent: &Agent| match &agent.custom {
            Some(custom) => models[agent.role].in_custom_model(custom.clone()),
            None => models[agent.role].with_layout(agent.layout.clone()),
        };
        let roles = self.all.iter().map(|(role, _)| role.info.clone()).collect();
        Team::of_checked(roles, self.agents.iter().map(model).collect())
            .with_columns(self.columns.clone())
            .with_label_files(self.label_files.clone())
    }

    /// Runs `work` for every role, in parallel. The error of the first that fails is returned.
    pub fn each<T: Send>(&mut self, work: impl Fn(&mut Role, &mut S) -> Result<T> + Sync) -> Result<Vec<T>> {
        in_order(self.all.par_iter_mut().map(|(role, state)| work(role, state)))
    }

    /// Each figure tallied since the last call, as a mean over the roles that have it.
    pub fn metrics(&mut self) -> Result<Metrics> {
        let by_role: Vec<Metrics> =
            self.all.iter_mut().map(|(role, _)| role.tally.take()).collect::<Result<_>>()?;
        let mean = |name: &String| {
            let values = by_role.iter().filter_map(|metrics| metrics.get(name));
            (name.clone(), values.clone().sum::<f64>() / values.count() as f64)
        };
        Ok(by_role.iter().flat_map(Metrics::keys).map(mean).collect())
    }

    /// Archives each agent's state, and each role's model and generator. `archive_state` archives the rest of a role.
    pub fn archive(
        &mut self,
        archive: &mut Archive,
        archive_state: impl Fn(&mut Role, &mut S, &mut Archive) -> Result<()>,
    ) -> Result<()> {
        if let Some(settings) = &archive.original_settings {
            self.provenance.settings = settings.clone();
        }
        for (number, agent) in self.agents.iter_mut().enumerate() {
            archive.value(&format!("{number}.mind"), &mut agent.state)?;
            archive.value(&format!("{number}.primed"), &mut agent.primed)?;
        }
        self.all.iter_mut().enumerate().try_for_each(|(number, (role, state))| {
            archive.within(number, |archive| {
                archive_model("model", &mut *role.model, archive)?;
                archive.value("rng", &mut role.rng)?;
                archive_state(role, state, archive)
            })
        })
    }
}

/// The agents of all these roles, in the team's order.
pub(crate) fn agents_of(memberships: &[Membership], demos: &Demonstrations) -> Vec<Agent> {
    let mut agents = Vec::new();
    for (role, membership) in memberships.iter().enumerate() {
        for (number, layout) in membership.layouts(demos) {
            let agent = Agent { role, layout, custom: None, state: AgentState::default(), primed: false };
            agents.push((number, agent));
        }
    }
    agents.sort_by_key(|(number, _)| *number);
    agents.into_iter().map(|(_, agent)| agent).collect()
}
