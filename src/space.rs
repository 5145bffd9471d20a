//! What an agent sees and does.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, ensure};
use crate::limits;

/// One agent's action at one step, in the environment's own values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Action {
    /// One of several choices.
    Discrete(i64),
    /// A vector of real values.
    Continuous(Vec<f32>),
    /// Stands for an agent that is absent at this step.
    Absent,
}

impl Action {
    /// The choice, or an error if this is another kind of action.
    pub fn discrete(&self) -> Result<i64> {
        match self {
            Self::Discrete(choice) => Ok(*choice),
            other => Err(Error::environment(format!("expected a discrete action, got {other:?}"))),
        }
    }

    /// The values, or an error if this is another kind of action.
    pub fn continuous(&self) -> Result<&[f32]> {
        match self {
            Self::Continuous(values) => Ok(values),
            other => Err(Error::environment(format!("expected a continuous action, got {other:?}"))),
        }
    }

    /// The action as demonstrations store it.
    pub(crate) fn to_values(&self) -> Vec<f32> {
        match self {
            Self::Discrete(choice) => vec![*choice as f32],
            Self::Continuous(values) => values.clone(),
            Self::Absent => Vec::new(),
        }
    }
}

/// The actions open to an agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ActionSpace {
    /// The whole numbers `start..start + count`.
    #[non_exhaustive]
    Discrete {
        /// The first action.
        start: i64,
        /// How many there are.
        count: usize,
    },
    /// A box. `f32::MIN` and `f32::MAX` stand for an open side.
    #[non_exhaustive]
    Continuous {
        /// The least of each value.
        low: Vec<f32>,
        /// The greatest of each value.
        high: Vec<f32>,
    },
}

impl ActionSpace {
    /// The actions `0..count`.
    pub fn discrete(count: usize) -> Self {
        Self::discrete_from(0, count)
    }

    /// The actions `start..start + count`.
    pub fn discrete_from(start: i64, count: usize) -> Self {
        Self::Discrete { start, count }
    }

    /// Real vectors between two bounds, which may be infinite.
    pub fn continuous(low: impl Into<Vec<f32>>, high: impl Into<Vec<f32>>) -> Self {
        let finite =
            |bounds: Vec<f32>| bounds.into_iter().map(|bound| bound.clamp(f32::MIN, f32::MAX)).collect();
        Self::Continuous { low: finite(low.into()), high: finite(high.into()) }
    }

    pub(crate) fn unbounded(width: usize) -> Self {
        Self::continuous(vec![f32::MIN; width], vec![f32::MAX; width])
    }

    /// How many choices there are, or `None` for continuous actions.
    pub fn choices(&self) -> Option<usize> {
        match self {
            Self::Discrete { count, .. } => Some(*count),
            Self::Continuous { .. } => None,
        }
    }

    /// How many numbers make up one action.
    pub fn width(&self) -> usize {
        match self {
            Self::Discrete { .. } => 1,
            Self::Continuous { low, .. } => low.len(),
        }
    }

    /// The position of a discrete action among the choices, if it is one of them.
    pub(crate) fn index_of(&self, action: i64) -> Option<usize> {
        let Self::Discrete { start, count } = self else { return None };
        usize::try_from(action.checked_sub(*start)?).ok().filter(|index| index < count)
    }

    /// Moves a continuous action inside the bounds.
    pub(crate) fn clip(&self, values: &mut [f32]) {
        if let Self::Continuous { low, high } = self {
            values
                .iter_mut()
                .zip(low)
                .zip(high)
                .for_each(|((value, low), high)| *value = value.clamp(*low, *high));
        }
    }

    /// Says why stored values are no legal action. Bounds are not checked, since worlds clip.
    pub(crate) fn check_action(&self, values: &[f32], mask: Option<&[bool]>) -> Result<(), String> {
        ensure!(
            values.len() == self.width(),
            String::from,
            "the action has {} values; expected {self}",
            values.len()
        );
        ensure!(
            values.iter().all(|value| value.is_finite()),
            String::from,
            "the action {values:?} is not finite"
        );
        if self.choices().is_some() {
            let action = values[0];
            let index = self.index_of(action as i64).filter(|_| action.fract() == 0.0);
            let index = index.ok_or_else(|| format!("action {action} is not one of the {self}"))?;
            let open = mask.is_none_or(|mask| mask.get(index) == Some(&true));
            ensure!(
                open,
                String::from,
                "action {action} is taken, but the action mask says it is unavailable"
            );
        }
        Ok(())
    }

    /// A mask over this space's choices, as a mask over another's. Choices that this one lacks are closed.
    pub(crate) fn translate_mask(&self, mask: Option<&[bool]>, to: &Self) -> Option<Vec<bool>> {
        let Self::Discrete { start, count } = *to else { return None };
        let open = |action| self.index_of(action).is_some_and(|index| mask.is_none_or(|mask| mask[index]));
        (mask.is_some() || self != to).then(|| (start..start + count as i64).map(open).collect())
    }
}

impl fmt::Display for ActionSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Discrete { start, count } => {
                write!(f, "{count} discrete actions ({start} to {})", start + *count as i64 - 1)
            }
            Self::Continuous { low, .. } => write!(f, "{} continuous action values", low.len()),
        }
    }
}

/// One agent's shape. Agents of a team may differ in every part of it.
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
}

impl AgentSpace {
    /// An agent with no name and an unknown number of subtasks.
    pub fn new(observation_width: usize, actions: ActionSpace) -> Self {
        Self { observation_width, actions, subtasks: None, name: None }
    }

    /// Sets the number of subtasks, which learners then take as their default.
    pub fn with_subtasks(self, count: usize) -> Self {
        Self { subtasks: Some(count), ..self }
    }

    /// Names the agent.
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    pub(crate) fn name_or(&self, index: usize) -> String {
        self.name.clone().unwrap_or_else(|| index.to_string())
    }

    /// Says why no agent can have this shape.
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
        match &self.actions {
            ActionSpace::Discrete { start, count } => {
                let limit = limits::ACTION_VALUE;
                let fits = start.unsigned_abs() <= (limit - count) as u64;
                ensure!(fits, String::from, "actions from {start} are past the limit of ±{limit}");
            }
            ActionSpace::Continuous { low, high } => {
                let ordered = low.len() == high.len() && low.iter().zip(high).all(|(low, high)| low <= high);
                ensure!(ordered, String::from, "the action bounds {low:?} and {high:?} do not enclose a box");
            }
        }
        Ok(())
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
        write!(f, "{} observation values and {}", self.observation_width, self.actions)
    }
}

/// Says why there can be no such team.
pub(crate) fn check_team(spaces: &[AgentSpace]) -> Result<(), String> {
    let (agents, limit) = (spaces.len(), limits::AGENTS);
    ensure!(
        (1..=limit).contains(&agents),
        String::from,
        "there are {agents} agents; the limits are 1 and {limit}"
    );
    for (agent, space) in spaces.iter().enumerate() {
        let name = space.name_or(agent);
        space.check().map_err(|cause| format!("agent {name}: {cause}"))?;
        let repeated = (0..agent).any(|other| spaces[other].name_or(other) == name);
        ensure!(!repeated, String::from, "two agents are called {name}");
    }
    Ok(())
}

/// For each agent of `wanted`, its position in `given`: by name where both have the same names, or else in order.
/// Each side comes with the words that an error calls it by.
pub(crate) fn pair_agents(wanted: (&str, &[AgentSpace]), given: (&str, &[AgentSpace])) -> Result<Vec<usize>> {
    let ((left, wanted), (right, given)) = (wanted, given);
    let counts = (wanted.len(), given.len());
    ensure!(
        counts.0 == counts.1,
        Error::Mismatch,
        "there are {} agents in {left} and {} in {right}",
        counts.0,
        counts.1
    );
    let by_name =
        |space: &AgentSpace| given.iter().position(|other| other.name.is_some() && other.name == space.name);
    let order: Vec<usize> =
        wanted.iter().map(by_name).collect::<Option<_>>().unwrap_or_else(|| (0..counts.0).collect());
    for (agent, (space, &other)) in wanted.iter().zip(&order).enumerate() {
        let (name, other) = (space.name_or(agent), &given[other]);
        ensure!(
            space.matches(other),
            Error::Mismatch,
            "agent {name} has {space} in {left}, but {other} in {right}"
        );
    }
    Ok(order)
}
