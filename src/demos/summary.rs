//! What a set of demonstrations holds, and what in it will hurt learning.

use std::collections::HashSet;
use std::fmt;

use serde::Serialize;

use super::Demonstrations;
use crate::numeric::{fingerprint, range};
use crate::space::AgentSpace;
use crate::text::listed;

const FEW_EPISODES: usize = 10;
const FEW_LABELS: usize = 10;
/// The share of steps past which one action drowns out the rest.
const DOMINANT: f64 = 0.95;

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
    /// What may hurt learning, and what the reader had to assume.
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
        let labelled_steps = by_agent.iter().flat_map(|agent| &agent.labels).map(|(_, count)| count).sum();
        let episodes = self.episode_count();
        let deserted = (0..self.step_count())
            .filter(|&row| !self.tracks.iter().any(|track| track.is_present(row)))
            .count();
        let print = |header: &super::Header| -> Vec<u64> {
            let rows = |values: &[f32], width: usize| {
                fingerprint(&values[header.rows.start * width..header.rows.end * width])
            };
            self.tracks
                .iter()
                .flat_map(|track| {
                    [
                        rows(&track.observations, track.space.observation_width),
                        rows(&track.actions, track.space.actions.width()),
                    ]
                })
                .collect()
        };
        let repeats = episodes - self.headers.iter().map(print).collect::<HashSet<_>>().len();
        let general = [
            (episodes < FEW_EPISODES).then(|| format!("there are only {episodes} episodes, so a model will overfit quickly")),
            (labelled_steps == 0).then(|| "no step has a subtask label; labelling even two episodes helps a great deal".into()),
            (deserted > 0).then(|| format!("no agent is present at {deserted} steps; are rows missing, or the steps not numbered one by one?")),
            (repeats > 0).then(|| format!("{repeats} episodes repeat an earlier one exactly, which flatters held-out scores")),
        ];
        let of_agent = |(agent, summary): (usize, &AgentSummary)| {
            self.agent_warnings(agent, summary)
                .into_iter()
                .map(|warning| format!("agent {}: {warning}", summary.name))
                .collect::<Vec<_>>()
        };
        Summary {
            episodes,
            steps: self.step_count(),
            agents: by_agent.len(),
            labelled_steps,
            terminated_episodes: self.episodes().filter(|episode| episode.terminated()).count(),
            warnings: self
                .notes
                .iter()
                .cloned()
                .chain(general.into_iter().flatten())
                .chain(by_agent.iter().enumerate().flat_map(of_agent))
                .collect(),
            by_agent,
        }
    }

    fn agent_summary(&self, agent: usize) -> AgentSummary {
        let track = &self.tracks[agent];
        let name =
            |label: usize| track.subtask_names.get(label).cloned().unwrap_or_else(|| label.to_string());
        let mut labels: Vec<(String, usize)> =
            (0..self.labelled_subtasks(agent)).map(|label| (name(label), 0)).collect();
        track.present_rows().filter_map(|row| track.subtask(row)).for_each(|label| labels[label].1 += 1);
        AgentSummary {
            name: track.space.name_or(agent),
            space: track.space.clone(),
            steps: track.present_rows().count(),
            labels,
        }
    }

    fn agent_warnings(&self, agent: usize, summary: &AgentSummary) -> Vec<String> {
        if summary.steps == 0 {
            return vec!["it is absent from every step, and cannot be learned".into()];
        }
        let track = &self.tracks[agent];
        let mut ranges = vec![range(std::iter::empty()); track.space.observation_width];
        for observation in self.observed(agent) {
            ranges
                .iter_mut()
                .zip(observation)
                .for_each(|((low, high), &value)| (*low, *high) = (low.min(value), high.max(value)));
        }
        let columns = |test: fn(f32, f32) -> bool| {
            listed((0..ranges.len()).filter(|&column| test(ranges[column].0, ranges[column].1)))
        };
        let mut taken = vec![0; track.choices()];
        for action in self.taken(agent) {
            let positions = track.space.actions.parts().zip(action).filter_map(|(part, &value)| part.position_of(value));
            positions.for_each(|position| taken[position] += 1);
        }
        let names = track.space.choice_names();
        let actions = |test: &dyn Fn(usize) -> bool| {
            listed(names.iter().zip(&taken).filter(|&(_, &count)| test(count)).map(|(name, _)| name))
        };
        let unfinished = self
            .episodes()
            .filter(|episode| !episode.terminated() && episode.agent(agent).final_observation().is_none())
            .count();
        let warnings = [
            columns(|low, high| low == high).map(|list| format!("observation values {list} never change, so nothing is learned about them")),
            columns(|low, high| low.abs().max(high.abs()) > 1e3).map(|list| format!("observation values {list} are large; `dtil` and `hbc` rescale them, and the other learners need `normalise = true`")),
            actions(&|count| count == 0).map(|list| format!("actions {list} are never taken")),
            actions(&|count| count as f64 > DOMINANT * summary.steps as f64).map(|list| format!("action {list} is taken at nearly every step")),
            listed(summary.labels.iter().filter(|(_, count)| *count < FEW_LABELS).map(|(name, _)| name)).map(|list| format!("subtasks {list} have fewer than {FEW_LABELS} labelled steps")),
            (unfinished == self.episode_count()).then(|| "no episode terminates or has a final observation, so IQ-Learn cannot use their last steps".into()),
        ];
        warnings.into_iter().flatten().collect()
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { episodes, steps, agents, labelled_steps, terminated_episodes, .. } = self;
        write!(
            f,
            "{episodes} episodes ({terminated_episodes} terminated), {steps} steps, {agents} agents, {labelled_steps} labelled steps"
        )?;
        for agent in &self.by_agent {
            write!(f, "\nagent {}: {} steps, {}", agent.name, agent.steps, agent.space)?;
            if let Some(labels) = listed(agent.labels.iter().map(|(name, count)| format!("{name} ({count})")))
            {
                write!(f, "\n  subtasks (steps): {labels}")?;
            }
        }
        self.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}
