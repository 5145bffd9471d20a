//! What a set of demonstrations holds.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::Demonstrations;
use crate::space::AgentSpace;
use crate::text::{counted, listed};
use crate::warning::messages;

/// With more agents than this, the text has a line for each role and shape.
const MOST_LISTED: usize = 30;

/// An overview of demonstrations. It prints as text.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// How many episodes there are.
    pub episodes: usize,
    /// How many steps, in all.
    pub steps: usize,
    /// How many agents.
    pub agents: usize,
    /// How many steps have a subtask label, summed over the agents.
    pub labelled_steps: usize,
    /// How many episodes ended with the task, and were not cut short.
    pub terminated_episodes: usize,
    /// Each agent's part.
    pub by_agent: Vec<AgentSummary>,
    /// The messages of [`Demonstrations::warnings`].
    pub warnings: Vec<String>,
}

/// One agent's part of a [`Summary`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AgentSummary {
    /// Its name or number.
    pub name: String,
    /// Its shape.
    pub space: AgentSpace,
    /// The steps at which it is present.
    pub steps: usize,
    /// Each subtask's name or number, and how many steps have that label.
    pub labels: Vec<(String, usize)>,
}

impl Demonstrations {
    /// What the reader had to assume about the file, such as its encoding.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Counts what there is, and warns of what will hurt learning.
    pub fn summary(&self) -> Summary {
        let by_agent: Vec<AgentSummary> =
            (0..self.agent_count()).map(|agent| self.agent_summary(agent)).collect();
        Summary {
            episodes: self.episode_count(),
            steps: self.step_count(),
            agents: by_agent.len(),
            labelled_steps: self.labelled_steps(),
            terminated_episodes: self.episodes().filter(|episode| episode.terminated()).count(),
            warnings: messages(&self.warnings()),
            by_agent,
        }
    }

    pub(super) fn agent_summary(&self, agent: usize) -> AgentSummary {
        let track = &self.tracks[agent];
        let mut labels: Vec<(String, usize)> =
            (0..self.labelled_subtasks(agent)).map(|label| (track.subtask_name(label), 0)).collect();
        track.present_rows().filter_map(|row| track.subtask(row)).for_each(|label| labels[label].1 += 1);
        AgentSummary {
            name: track.space.name_or(agent),
            space: track.space.clone(),
            steps: track.present_rows().count(),
            labels,
        }
    }
}

/// One summary for all agents of a role and a shape, named after them.
fn by_role(agents: &[AgentSummary]) -> Vec<AgentSummary> {
    let mut groups: Vec<Vec<&AgentSummary>> = Vec::new();
    for agent in agents {
        let is_like = |group: &&mut Vec<&AgentSummary>| {
            group[0].space.role == agent.space.role && group[0].space.matches(&agent.space)
        };
        match groups.iter_mut().find(is_like) {
            Some(group) => group.push(agent),
            None => groups.push(vec![agent]),
        }
    }
    let together = |group: Vec<&AgentSummary>| {
        let mut labels = BTreeMap::<String, usize>::new();
        group
            .iter()
            .flat_map(|agent| &agent.labels)
            .for_each(|(name, count)| *labels.entry(name.clone()).or_default() += count);
        AgentSummary {
            name: format!(
                "agent{} {}",
                if group.len() > 1 { "s" } else { "" },
                listed(group.iter().map(|agent| &agent.name)).unwrap_or_default()
            ),
            space: group[0].space.clone(),
            steps: group.iter().map(|agent| agent.steps).sum(),
            labels: labels.into_iter().collect(),
        }
    };
    groups.into_iter().map(together).collect()
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({} terminated), {}, {}, {}",
            counted(self.episodes, "episode"),
            self.terminated_episodes,
            counted(self.steps, "step"),
            counted(self.agents, "agent"),
            counted(self.labelled_steps, "labelled step")
        )?;
        let groups = match self.by_agent.len() > MOST_LISTED {
            true => by_role(&self.by_agent),
            false => self
                .by_agent
                .iter()
                .map(|agent| AgentSummary { name: format!("agent {}", agent.name), ..agent.clone() })
                .collect(),
        };
        for agent in &groups {
            write!(f, "\n{}: {}, {}", agent.name, counted(agent.steps, "step"), agent.space)?;
            if let Some(role) = &agent.space.role {
                write!(f, ", role `{role}`")?;
            }
            if let Some(labels) = listed(
                agent
                    .labels
                    .iter()
                    .filter(|(_, count)| *count > 0)
                    .map(|(name, count)| format!("{name} ({count})")),
            ) {
                write!(f, "\n  subtasks (steps): {labels}")?;
            }
        }
        self.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}
