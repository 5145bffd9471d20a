//! What an agent sees and does.

mod action;

use std::fmt;

pub(crate) use action::Part;
pub use action::{Action, ActionSpace};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::text::{counted, there_are};

/// If a table has no actions, the change in a column from one step to the next stands in for one. The name of such an
/// action starts with this.
pub(crate) const CHANGE_IN: &str = "change in ";

/// The shape of one agent's observations and actions. The agents of a team may all have different shapes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AgentSpace {
    /// How many values it observes.
    pub observation_width: usize,
    /// What it can do.
    pub actions: ActionSpace,
    /// How many subtasks it has, if that is known.
    pub subtasks: Option<usize>,
    /// Its name, if it has one.
    pub name: Option<String>,
    /// Its role, if the data or the world gives one. Agents with one role share a model.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    #[serde(default, skip_serializing_if = "ValueNames::is_empty")]
    pub(crate) names: ValueNames,
}

/// What a table called an agent's values. A list is empty where they are only numbered.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ValueNames {
    /// A category of a text column is `COLUMN=CATEGORY`.
    pub observations: Vec<String>,
    pub actions: Vec<String>,
    /// For each part of a discrete action, the names of its choices from 0 on.
    pub choices: Vec<Vec<String>>,
}

impl ValueNames {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl AgentSpace {
    /// An agent with no name and an unknown number of subtasks.
    pub fn new(observation_width: usize, actions: ActionSpace) -> Self {
        Self {
            observation_width,
            actions,
            subtasks: None,
            name: None,
            role: None,
            names: ValueNames::default(),
        }
    }

    /// Sets the number of subtasks, which learners then take as their default.
    pub fn with_subtasks(self, count: usize) -> Self {
        Self { subtasks: Some(count), ..self }
    }

    /// Names the agent.
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Gives it a role. `dtil` and `hbc` learn one model for all agents of a role.
    pub fn with_role(self, role: impl Into<String>) -> Self {
        Self { role: Some(role.into()), ..self }
    }

    /// The column that an observation value came from, or else `obs_N`.
    pub fn observation_name(&self, index: usize) -> String {
        self.names.observations.get(index).cloned().unwrap_or_else(|| format!("obs_{index}"))
    }

    /// The column that an action value came from, or else `action` or `action_N`.
    pub fn action_name(&self, index: usize) -> String {
        match (self.names.actions.get(index), &self.actions) {
            (Some(name), _) => name.clone(),
            (None, ActionSpace::Discrete { .. }) => "action".into(),
            (None, _) => format!("action_{index}"),
        }
    }

    /// What the table called a choice of one part of a discrete action, or else its number.
    pub fn choice_name(&self, part: usize, choice: i64) -> String {
        let name = self.names.choices.get(part).and_then(|names| names.get(usize::try_from(choice).ok()?));
        name.cloned().unwrap_or_else(|| choice.to_string())
    }

    /// A name for each choice, over all parts. With several parts, a name is `PART=CHOICE`.
    pub(crate) fn choice_names(&self) -> Vec<String> {
        let several = self.actions.width() > 1;
        let of_part = |(index, part): (usize, Part)| {
            part.positions().map(move |position| {
                let name = self.choice_name(index, part.value_at(position));
                if several { format!("{}={name}", self.action_name(index)) } else { name }
            })
        };
        self.actions.parts().enumerate().flat_map(of_part).collect()
    }

    pub(crate) fn name_or(&self, index: usize) -> String {
        self.name.clone().unwrap_or_else(|| index.to_string())
    }

    /// Checks that the sizes are within the limits, and that the bounds and names are consistent.
    pub(crate) fn check(&self) -> Result<(), String> {
        let sizes = [
            ("observation values", self.observation_width, limits::WIDTH),
            ("actions", self.actions.choices().unwrap_or(self.actions.width()), limits::WIDTH),
            ("subtasks", self.subtasks.unwrap_or(1), limits::SUBTASKS),
        ];
        for (what, size, limit) in sizes {
            ensure!(
                (1..=limit).contains(&size),
                String::from,
                "there are {size} {what}; the limits are 1 and {limit}"
            );
        }
        for Part { start, count, .. } in self.actions.parts() {
            let limit = limits::ACTION_VALUE;
            ensure!(count > 0, String::from, "a part of the action has no choices");
            let fits = start.unsigned_abs() <= (limit - count) as u64;
            ensure!(fits, String::from, "actions from {start} are past the limit of ±{limit}");
        }
        if let ActionSpace::Continuous { low, high } = &self.actions {
            let ordered = low.len() == high.len() && low.iter().zip(high).all(|(low, high)| low <= high);
            ensure!(ordered, String::from, "the action bounds {low:?} and {high:?} do not enclose a box");
        }
        let named = [
            ("observation", self.names.observations.len(), self.observation_width),
            ("action", self.names.actions.len(), self.actions.width()),
        ];
        for (what, names, width) in named {
            ensure!(
                names == 0 || names == width,
                String::from,
                "{} for {}",
                there_are(names, &format!("{what} name")),
                counted(width, "value")
            );
        }
        Ok(())
    }

    /// Whether its actions were not recorded, and its movement stands for them.
    pub(crate) fn acts_by_moving(&self) -> bool {
        self.action_name(0).starts_with(CHANGE_IN)
    }

    /// Whether a model trained on `other` might fit this agent, once their columns are matched by name.
    pub(crate) fn might_fit_model(&self, other: &Self) -> bool {
        let columns = |space: &Self| -> std::collections::BTreeSet<String> {
            let column = |name: &String| category_of(name).map_or(&name[..], |(column, _)| column).to_owned();
            space.names.observations.iter().map(column).collect()
        };
        let (available, needed) = (columns(self), columns(other));
        if available.is_empty() || needed.is_empty() {
            self.matches(other)
        } else {
            needed.is_subset(&available)
        }
    }

    /// Whether one model can serve both. Ranges of actions may differ, since those inferred from data do.
    pub(crate) fn matches(&self, other: &Self) -> bool {
        self.observation_width == other.observation_width
            && self.actions.width() == other.actions.width()
            && self.actions.choices().is_some() == other.actions.choices().is_some()
    }
}

impl fmt::Display for AgentSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} and {}", counted(self.observation_width, "observation value"), self.actions)
    }
}

/// The text column and the category that an observation value's name stands for, if it stands for one.
pub(crate) fn category_of(name: &str) -> Option<(&str, &str)> {
    name.split_once('=')
}

/// Checks the number of agents, each agent's space, and that no two agents have the same name.
pub(crate) fn check_team(spaces: &[AgentSpace]) -> Result<(), String> {
    let (agents, limit) = (spaces.len(), limits::AGENTS);
    ensure!(
        (1..=limit).contains(&agents),
        String::from,
        "there are {agents} agents; the limits are 1 and {limit}"
    );
    let mut names = std::collections::HashSet::new();
    for (agent, space) in spaces.iter().enumerate() {
        let name = space.name_or(agent);
        space.check().map_err(|cause| format!("agent {name}: {cause}"))?;
        ensure!(names.insert(name.clone()), String::from, "two agents are called {name}");
    }
    Ok(())
}

/// For each agent of `wanted`, its position in `given`: by name where both have it, and the rest in order.
/// Each list of spaces comes with the name that errors call it by, such as "the environment".
pub(crate) fn pair_agents(
    (wanted_name, wanted): (&str, &[AgentSpace]),
    (given_name, given): (&str, &[AgentSpace]),
) -> Result<Vec<usize>> {
    ensure!(
        wanted.len() == given.len(),
        Error::Mismatch,
        "{} in {wanted_name} and {} in {given_name}",
        there_are(wanted.len(), "agent"),
        given.len()
    );
    let by_name =
        |space: &AgentSpace| given.iter().position(|other| other.name.is_some() && other.name == space.name);
    let named: Vec<Option<usize>> = wanted.iter().map(by_name).collect();
    let mut rest = (0..given.len()).filter(|&other| !named.contains(&Some(other)));
    let order: Vec<usize> = named.iter().filter_map(|other| other.or_else(|| rest.next())).collect();
    for (agent, (space, &other)) in wanted.iter().zip(&order).enumerate() {
        let name = space.name_or(agent);
        let other = &given[other];
        ensure!(
            space.matches(other),
            Error::Mismatch,
            "agent {name} has {space} in {wanted_name}, but {other} in {given_name}"
        );
    }
    Ok(order)
}
