//! The agents that share a model, and how accurately that model decoded held-out labels.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text::{counted, listed};

/// Agents of a [`Team`](super::Team) that share their weights. An agent that shares with none is a role of one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RoleInfo {
    /// The role's name, if the data or the user gave one. A role that training chose has no name.
    pub name: Option<String>,
    /// Its agents, as the team numbers them.
    pub members: Vec<usize>,
    /// How well it decoded labels that it had not learned from. `None` if that was never checked.
    pub validation: Option<Validation>,
}

impl RoleInfo {
    /// Its name and its agents' names, for a message.
    pub(crate) fn title(&self, agent_name: impl Fn(usize) -> String) -> String {
        let agents = listed(self.members.iter().copied().map(agent_name)).unwrap_or_default();
        match (self.name.as_deref(), self.members.len()) {
            (Some(name), _) if !name.is_empty() => format!("role {name} ({agents})"),
            (_, 1) => format!("agent {agents}"),
            _ => format!("agents {agents}"),
        }
    }
}

/// How well a role's decoder predicts labels that it did not learn from, by cross-validation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Validation {
    /// The share of the held-out labelled steps that it got right.
    pub accuracy: f64,
    /// A 90 % interval for its accuracy on new recordings of the same kind. Models of version 0.2 have none.
    #[serde(default)]
    pub interval: Option<[f64; 2]>,
    /// The share of those steps that have the commonest label.
    pub commonest_label_accuracy: f64,
    /// How many labelled steps were held out.
    pub steps: usize,
    /// How many recordings they came from. Models of version 0.2 do not say.
    #[serde(default)]
    pub recordings: Option<usize>,
    /// Whether whole recordings were held out. If one recording has nearly all the labels, parts of it are held out
    /// instead, and the accuracy on a new recording is likely to be lower.
    pub whole_episodes: bool,
}

impl Validation {
    /// Whether the model did better than always guessing the commonest label: by more than a hundredth, and by
    /// about a standard error.
    pub fn beats_guessing(&self) -> bool {
        let error = self.interval.map_or(0.0, |[low, _]| (self.accuracy - low) / 2.0);
        self.accuracy > self.commonest_label_accuracy + error.max(0.01)
    }

    /// A warning with advice, if the accuracy is poor or may not carry over to new recordings.
    pub(crate) fn concern(&self) -> Option<&'static str> {
        if !self.beats_guessing() {
            Some(
                "that is no better than guessing, so do not trust this decoding. \
                 Label more, or add observations that show the subtasks",
            )
        } else if !self.whole_episodes {
            Some("a new recording may be decoded much worse. Label another one too")
        } else {
            None
        }
    }
}

impl fmt::Display for Validation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { accuracy, commonest_label_accuracy, steps, .. } = self;
        let interval =
            self.interval.map(|[low, high]| format!(" ({low:.2} to {high:.2})")).unwrap_or_default();
        let source = match (self.whole_episodes, self.recordings) {
            (true, Some(count)) => counted(count, "whole recording"),
            (true, None) => "whole episodes".into(),
            (false, Some(1)) => "parts of one recording".into(),
            (false, Some(_)) => "parts of one recording, and a few in others".into(),
            (false, None) => "stretches of the labelled episodes".into(),
        };
        let steps = counted(*steps, "step");
        write!(
            f,
            "held-out accuracy {accuracy:.2}{interval}, against {commonest_label_accuracy:.2} for the commonest label \
             ({steps}, in {source})"
        )
    }
}
