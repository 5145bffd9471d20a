//! The agents that share a model, and how far training found that it can be trusted.

use std::any::Any;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{AgentModel, Layout, Level, Network, Tabular};

/// Agents of a [`Team`](super::Team) that share their weights. An agent that shares with none is a role of one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RoleInfo {
    /// Its name, if the data or the user gave it. Training chose a role that has none.
    pub name: Option<String>,
    /// Its agents, as the team numbers them.
    pub members: Vec<usize>,
    /// How it decoded labels that it had not learned from. `None` if that was never checked.
    pub validation: Option<Validation>,
}

impl RoleInfo {
    /// Its name and its agents' names, for a message.
    pub(crate) fn title(&self, agent_name: impl Fn(usize) -> String) -> String {
        let agents = crate::text::listed(self.members.iter().copied().map(agent_name)).unwrap_or_default();
        match (self.name.as_deref(), self.members.len()) {
            (Some(name), _) if !name.is_empty() => format!("role {name} ({agents})"),
            (_, 1) => format!("agent {agents}"),
            _ => format!("agents {agents}"),
        }
    }
}

/// How a model decoded labelled steps that were held out of its training.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Validation {
    /// The share of them that it got right.
    pub accuracy: f64,
    /// The share that have the commonest label.
    pub commonest_label_accuracy: f64,
    /// How many there were.
    pub steps: usize,
    /// Whether whole episodes were held out. With fewer than three labelled ones, stretches of them were, and the
    /// accuracy on a new episode is likely to be lower.
    pub whole_episodes: bool,
}

impl Validation {
    /// Whether the model did better than always guessing the commonest label, by more than a hundredth.
    pub fn beats_guessing(&self) -> bool {
        self.accuracy > self.commonest_label_accuracy + 0.01
    }
}

impl fmt::Display for Validation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { accuracy, commonest_label_accuracy, steps, whole_episodes } = self;
        let source = if *whole_episodes { "whole episodes" } else { "stretches of the labelled episodes" };
        write!(
            f,
            "held-out accuracy {accuracy:.2}, against {commonest_label_accuracy:.2} for the commonest label \
             ({steps} steps, in {source})"
        )
    }
}

/// A built-in model's weights under another layout of the same shape. A custom model keeps its own.
pub(crate) fn model_for(model: &dyn AgentModel, layout: Layout) -> Box<dyn AgentModel> {
    match (Network::of(model), (model as &dyn Any).downcast_ref::<Tabular>()) {
        (Some(network), _) => Box::new(network.with_layout(layout)),
        (_, Some(table)) => Box::new(table.with_layout(layout)),
        _ => model.clone_model(),
    }
}

/// Gives one level of a model the weights of another of its shape.
pub(crate) fn copy_parameters(from: &dyn AgentModel, to: &mut dyn AgentModel, level: Level) {
    let mut from = from.clone_model();
    to.parameters(level).into_iter().zip(from.parameters(level)).for_each(|(to, from)| *to = from.clone());
}
