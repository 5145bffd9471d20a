//! Giving each agent of a recording one of a team's models.

use rayon::prelude::*;

use super::{AgentModel, Layout, Retimed, RoleInfo, RoleModel, Team, UNLIKE};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::space::AgentSpace;
use crate::text::listed;
use crate::warning::{Warning, WarningKind, messages};

/// A team that has been cast for some demonstrations, as actors are for a play. Both then have the same agents in the
/// same order, and number their subtasks alike.
#[derive(Clone, Debug)]
pub(crate) struct Cast {
    pub team: Team,
    pub demos: Demonstrations,
    /// Messages about the agents, columns, actions and labels that the model never met.
    warnings: Vec<String>,
    /// Each agent's position in the demonstrations as they were given.
    pub order: Vec<usize>,
    /// For each agent, `None` unless one of its episodes shows another rate than its model's.
    pub retimed: Vec<Option<Retimed>>,
}

/// The model that an agent gets. The agents that have one of their own come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Assignment {
    /// The model of this agent of the team.
    Agent(usize),
    /// The model of this role, without any member's own habits.
    Role(usize),
}

impl Cast {
    pub fn new(team: &Team, demos: Demonstrations) -> Result<Self> {
        let (given, mut warnings) = (demos.spaces(), Vec::new());
        let assignments = assign(team, &given, &mut warnings)?;
        let mut order: Vec<usize> = (0..given.len()).collect();
        order.sort_by_key(|&agent| assignments[agent]);
        let is_same_team =
            order.iter().map(|&agent| assignments[agent]).eq((0..team.models.len()).map(Assignment::Agent));

        let mut demos = demos.in_order(&order);
        let mut roles: Vec<RoleInfo> =
            team.roles.iter().map(|role| RoleInfo { members: Vec::new(), ..role.clone() }).collect();
        let mut models: Vec<RoleModel> = Vec::new();
        for (position, &agent) in order.iter().enumerate() {
            let (role, model, member) = match assignments[agent] {
                Assignment::Agent(own) => {
                    (team.role_of(own), &team.models[own], team.agent(own).layout().member())
                }
                Assignment::Role(role) => (role, &team.models[team.roles[role].members[0]], None),
            };
            let (layout, name) = (model.layout(), given[agent].name_or(agent));
            if given[agent].name.is_none() && !is_same_team {
                demos.name_agent(position, name.clone());
            }
            let own = layout.space();
            let mut found = demos.match_columns(position, own)?;
            let space = demos.space(position);
            ensure!(
                own.matches(space),
                Error::Mismatch,
                "agent {name} has {own} in the model, but {space} in the demonstrations"
            );
            let name_in_cast = space.name.clone().or_else(|| own.name.clone());
            found.extend(demos.fit_actions(position, own));
            use_current_names(&mut demos, position, layout);
            if layout.names().matches_by_name(demos.subtask_names(position)) {
                demos.renumber_subtasks(position, layout.names().current());
            }
            let shown = demos.shown_subtasks(position);
            let new_labels = (layout.subtasks()..shown.len()).filter(|&label| shown[label]);
            let label_name =
                |label: usize| demos.subtask_names(position).get(label).cloned().unwrap_or(label.to_string());
            found.extend(listed(new_labels.map(label_name)).map(|labels| {
                format!("the model has no subtask {labels}, so steps with that label are decoded like unlabelled ones")
            }));
            warnings.extend(found.into_iter().map(|warning| format!("agent {name}: {warning}")));
            roles[role].members.push(position);
            models.push(model.with_layout(layout.for_agent(name_in_cast, member)));
        }
        roles.retain(|role| !role.members.is_empty());
        let retime = |(agent, model): (usize, &RoleModel)| Retimed::new(&demos, agent, model.layout());
        let retimed = models.iter().enumerate().map(retime).collect::<Result<_>>()?;
        Ok(Self { team: Team { models, roles, ..team.clone() }, demos, warnings, order, retimed })
    }

    /// All that a user should know before trusting a decoding. It reads all the data.
    pub fn warnings(&self) -> Vec<Warning> {
        let differences = self.differences();
        let of_agent = |agent: usize| {
            let unlike = WarningKind::UnlikeTrainingData.each(&differences[agent]);
            self.retimed[agent].iter().flat_map(Retimed::warnings).chain(unlike).collect()
        };
        let fences = |agent: usize| {
            let layout = self.team.agent(agent).layout();
            // At another rate, the file's own movements have another size.
            let columns =
                if self.retimed[agent].is_some() { layout.space().observation_width } else { usize::MAX };
            layout.reference().fences().into_iter().take(columns).collect()
        };
        [
            Vec::from_iter(self.team.unfinished_warning()),
            self.demos.by_agent(of_agent),
            WarningKind::Unfamiliar.each(&self.warnings),
            self.demos.tracking_faults(fences),
        ]
        .concat()
    }

    /// What a user should know before a run that starts from this team. Training does not resample, so another rate
    /// counts as unlike data here.
    pub fn warnings_for_training(&self) -> Vec<Warning> {
        let differences = self.differences();
        let of_agent = |agent: usize| {
            let rate = self.retimed[agent].as_ref().map(|_| format!("its rate is {UNLIKE}"));
            let text = differences[agent].clone().or(rate);
            WarningKind::UnlikeTrainingData
                .each(text.map(|text| format!("for the earlier model, {text}. Label some of the new data")))
        };
        self.demos.by_agent(of_agent)
    }

    /// For each agent, how its steps differ from the training data, once they are at the model's rate.
    fn differences(&self) -> Vec<Option<String>> {
        let of_agent = |(agent, retimed): (usize, &Option<Retimed>)| {
            let (demos, own) = retimed.as_ref().map_or((&self.demos, agent), |retimed| (&retimed.demos, 0));
            let trajectories: Vec<_> = demos.trajectories(own).collect();
            let layout = self.team.agent(agent).layout();
            layout.reference().differences_of(&trajectories, layout.space())
        };
        self.retimed.par_iter().enumerate().map(of_agent).collect()
    }

    /// Whether a role's recordings have exactly the statistics of the data that it learned from.
    pub fn has_training_data(&self, role: &RoleInfo) -> bool {
        self.team.agent(role.members[0]).layout().reference().identifies(&self.demos, &role.members)
    }

    /// An agent's name as the recording has it, or else as the team does.
    pub fn agent_name(&self, agent: usize) -> String {
        self.demos.space(agent).name.clone().unwrap_or_else(|| self.team.agent_name(agent))
    }
}

impl Team {
    /// The demonstrations with their agents, columns and named subtasks numbered as this team numbers them.
    /// Scoring and decoding a whole team do this themselves. If the file has other agents than the team,
    /// [`cast`](Self::cast) gives the team that goes with the result.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if an agent fits none of the team's models, or lacks a column that its model needs.
    pub fn align(&self, demos: Demonstrations) -> Result<Demonstrations> {
        let Cast { team, mut demos, .. } = Cast::new(self, demos)?;
        team.agents().enumerate().for_each(|(agent, model)| demos.adopt_space(agent, model.layout().space()));
        Ok(demos)
    }

    /// A team with a model for each agent of the demonstrations, and any warnings about decoding them with it.
    ///
    /// An agent whose name this team knows gets its own model, and those come first, in this team's order. Any
    /// other gets the model of its role.
    ///
    /// # Errors
    /// As [`align`](Self::align).
    pub fn cast(&self, demos: &Demonstrations) -> Result<(Self, Vec<String>)> {
        let cast = Cast::new(self, demos.clone())?;
        let warnings = messages(&cast.warnings());
        Ok((cast.team, warnings))
    }

    /// The team that [`cast`](Self::cast) gives, and each of its agents' positions in the demonstrations.
    pub(crate) fn cast_in_order(&self, demos: &Demonstrations) -> Result<(Self, Vec<usize>)> {
        Cast::new(self, demos.clone()).map(|cast| (cast.team, cast.order))
    }

    /// The demonstrations with each agent's named columns and choices arranged as its model has them, and with
    /// the subtasks' current names.
    pub(crate) fn with_own_columns(&self, mut demos: Demonstrations) -> Result<Demonstrations> {
        for (agent, assignment) in assign(self, &demos.spaces(), &mut Vec::new())?.into_iter().enumerate() {
            let layout = match assignment {
                Assignment::Agent(own) => self.agent(own).layout(),
                Assignment::Role(role) => self.agent(self.roles[role].members[0]).layout(),
            };
            demos.match_columns(agent, layout.space())?;
            demos.fit_actions(agent, layout.space());
            use_current_names(&mut demos, agent, layout);
        }
        Ok(demos)
    }

    pub(crate) fn role_of(&self, agent: usize) -> usize {
        self.roles.iter().position(|role| role.members.contains(&agent)).unwrap_or_default()
    }
}

/// Gives an agent's labels the names that their subtasks now have, if the model's were ever renamed.
fn use_current_names(demos: &mut Demonstrations, agent: usize, layout: &Layout) {
    if layout.names().any_was_renamed() {
        let subtasks = layout.subtasks_of_labels(demos.subtask_names(agent));
        demos.rename_subtasks(agent, |label| subtasks[label].map(|subtask| layout.subtask_name(subtask)));
    }
}

/// Gives each of the `given` agents a model: that of the team's agent of the same name, or else that of its named role,
/// or else that of the missing agent whom it replaces, or else that of the largest role of its shape. The last two are
/// guesses, and add to `warnings`.
fn assign(team: &Team, given: &[AgentSpace], warnings: &mut Vec<String>) -> Result<Vec<Assignment>> {
    let own = team.spaces();
    let is_unnamed = |spaces: &[AgentSpace]| spaces.iter().all(|space| space.name.is_none());
    let names: Vec<String> = own.iter().enumerate().map(|(agent, space)| space.name_or(agent)).collect();
    let known: Vec<Option<usize>> = given
        .iter()
        .enumerate()
        .map(|(agent, space)| names.iter().position(|name| *name == space.name_or(agent)))
        .collect();
    let same_size = own.len() == given.len();
    if same_size && (is_unnamed(&own) || is_unnamed(given)) && known.iter().all(Option::is_none) {
        return Ok((0..own.len()).map(Assignment::Agent).collect());
    }
    let mut missing = (0..own.len()).filter(|&agent| !known.contains(&Some(agent))).filter(|_| same_size);
    let mut new_agents: Vec<(String, Vec<String>)> = Vec::new();
    let mut assignments = Vec::new();
    for (agent, space) in given.iter().enumerate() {
        if let Some(own) = known[agent] {
            assignments.push(Assignment::Agent(own));
            continue;
        }
        let stand_in = missing.next();
        let named = team.roles.iter().position(|role| role.name.is_some() && role.name == space.role);
        if let Some(role) = named {
            assignments.push(Assignment::Role(role));
            continue;
        }
        let fits = |role: &usize| space.might_fit_model(&own[team.roles[*role].members[0]]);
        let fitting: Vec<usize> = (0..team.roles.len()).filter(fits).collect();
        let largest = fitting.iter().copied().rev().max_by_key(|&role| team.roles[role].members.len());
        let (assignment, whose) = match (
            stand_in.filter(|&own| fitting.contains(&team.role_of(own))),
            largest,
        ) {
            (Some(own), _) if team.roles[team.role_of(own)].members.len() == 1 => {
                (Assignment::Agent(own), format!("agent {}", names[own]))
            }
            (Some(own), _) => {
                (Assignment::Role(team.role_of(own)), team.role_title(&team.roles[team.role_of(own)]))
            }
            (None, Some(role)) => (Assignment::Role(role), team.role_title(&team.roles[role])),
            (None, None) => {
                return Err(Error::Mismatch(format!(
                    "agent {} has {space} in the demonstrations, and the model has no agent of that name or shape; its first has {}",
                    space.name_or(agent),
                    own[0]
                )));
            }
        };
        assignments.push(assignment);
        match new_agents.iter_mut().find(|(other, _)| *other == whose) {
            Some((_, names)) => names.push(space.name_or(agent)),
            None => new_agents.push((whose, vec![space.name_or(agent)])),
        }
    }
    for (whose, names) in new_agents {
        let names = listed(names.iter()).unwrap_or_default();
        warnings.push(format!("the model has never met {names}, and uses what it learned of {whose}"));
    }
    Ok(assignments)
}
