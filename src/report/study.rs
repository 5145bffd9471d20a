//! The data that all sections of a report share: the decoding, its scores, and the names of agents and subtasks.

use std::ops::Range;

use super::html::key;
use super::world::{World, named_spaces};
use crate::demos::Demonstrations;
use crate::env::Environment;
use crate::error::Result;
use crate::eval::guessed_labels::misleading_label_warnings;
use crate::eval::{AgentScore, Decoding, Segment};
use crate::inference::Viterbi;
use crate::model::{RoleInfo, Team, distinct_names};
use crate::numeric::mean_and_deviation;
use crate::space::AgentSpace;
use crate::warning::Warning;

/// A section shows no more roles than this, the largest first.
pub(super) const MOST_ROLES: usize = 8;

pub(super) struct Study<'a> {
    pub decoding: Decoding<'a>,
    pub scores: Vec<AgentScore>,
    /// About files of labels that make those scores mislead.
    pub label_warnings: Vec<Warning>,
    pub agent_names: Vec<String>,
    /// Each agent's space, with the names that the page shows for its values.
    pub spaces: Vec<AgentSpace>,
    /// By agent and subtask.
    pub subtask_names: Vec<Vec<String>>,
    /// The distinct subtask names. A name's index is the number of its colour.
    palette: Vec<String>,
}

impl<'a> Study<'a> {
    pub fn new(team: &'a Team, demos: &'a Demonstrations, world: Option<&dyn Environment>) -> Result<Self> {
        // Labels are hidden from the decoder, so that the page shows where the model disagrees with them.
        let decoding = Decoding::new(team, demos, false)?;
        let scores = decoding.cast.scores(&Viterbi)?;
        let label_warnings = misleading_label_warnings(&decoding.cast)?;
        let (agent_names, subtask_names) = titles(decoding.team(), &scores, world);
        let palette = distinct_names(subtask_names.iter().flatten().cloned());
        let world = world.and_then(|world| World::new(world, decoding.demonstrations()).ok());
        let spaces = named_spaces(decoding.demonstrations(), world.as_ref());
        Ok(Self { decoding, scores, label_warnings, agent_names, spaces, subtask_names, palette })
    }

    pub fn team(&self) -> &Team {
        self.decoding.team()
    }

    pub fn demos(&self) -> &Demonstrations {
        self.decoding.demonstrations()
    }

    pub fn agents(&self) -> Range<usize> {
        0..self.agent_names.len()
    }

    pub fn episodes(&self) -> Range<usize> {
        0..self.demos().episode_count()
    }

    pub fn roles(&self) -> Vec<&RoleInfo> {
        let mut roles: Vec<&RoleInfo> = self.team().roles().iter().collect();
        roles.sort_by_key(|role| std::cmp::Reverse(role.members.len()));
        roles.truncate(MOST_ROLES);
        roles
    }

    /// The [`roles`](Self::roles) that have several subtasks.
    pub fn roles_with_subtasks(&self) -> impl Iterator<Item = &RoleInfo> {
        self.roles().into_iter().filter(|role| self.subtasks(role.members[0]).len() > 1)
    }

    pub fn agent_title(&self, agent: usize) -> String {
        titled("agent", &self.agent_names[agent])
    }

    pub fn role_title(&self, role: &RoleInfo) -> String {
        role.title(|agent| self.agent_names[agent].clone())
    }

    /// An agent's subtasks, except those that were merged into another.
    pub fn subtasks(&self, agent: usize) -> Vec<usize> {
        let layout = self.team().agent(agent).layout();
        (0..layout.subtasks()).filter(|&subtask| layout.merged_into(subtask) == subtask).collect()
    }

    pub fn subtask_title(&self, agent: usize, subtask: usize) -> String {
        titled("subtask", &self.subtask_names[agent][subtask])
    }

    /// Subtasks of one name have one colour throughout the page.
    pub fn colour(&self, agent: usize, subtask: usize) -> usize {
        let name = self.subtask_names[agent].get(subtask);
        self.palette.iter().position(|other| Some(other) == name).unwrap_or(self.palette.len() + subtask)
    }

    /// The legend of the subtasks' colours.
    pub fn key(&self) -> String {
        let is_unsupervised =
            |role: &&RoleInfo| role.validation.is_none() && self.subtasks(role.members[0]).len() > 1;
        let caveat = if self.team().roles().iter().filter(is_unsupervised).count() > 1 {
            "(each model numbers its own, so one colour may stand for several things)"
        } else {
            ""
        };
        format!(
            "<p>Subtasks: {}{caveat}</p>",
            self.palette.iter().enumerate().map(|(colour, name)| key(colour, name)).collect::<String>()
        )
    }

    /// The subtask at a step, or at the last turn of an agent that waits. `None` where it is absent.
    pub fn decoded_subtask(&self, episode: usize, agent: usize, step: usize) -> Option<usize> {
        let trajectory = self.demos().episode(episode).agent(agent);
        let decoded = self.decoding.trajectory(episode, agent);
        let latest = decoded[..decoded.partition_point(|entry| entry.step <= step)].last()?;
        (trajectory.is_present(step) || trajectory.is_waiting(step)).then_some(latest.subtask)
    }

    pub fn segments(&self, agents: &[usize]) -> Vec<Segment> {
        self.episodes()
            .flat_map(|episode| agents.iter().flat_map(move |&agent| self.decoding.segments(episode, agent)))
            .collect()
    }

    /// Every episode with its mean log-likelihood per step, the least likely first.
    pub fn episodes_by_likelihood(&self) -> Vec<(usize, f64)> {
        let mean = |episode: usize| {
            let steps = self.agents().flat_map(|agent| self.decoding.trajectory(episode, agent));
            let (mean, _) = mean_and_deviation(steps.map(|decoded| decoded.log_likelihood.into()));
            (episode, mean)
        };
        let mut episodes: Vec<_> = self.episodes().map(mean).collect();
        episodes.sort_by(|left, right| left.1.total_cmp(&right.1));
        episodes
    }
}

/// A name, with its kind before it if it is only a number.
pub(super) fn titled(kind: &str, name: &str) -> String {
    if name.parse::<i64>().is_ok() { format!("{kind} {name}") } else { name.into() }
}

/// The name of each agent, and the names of its subtasks.
///
/// The environment's titles replace names that are only numbers. Subtasks take them only if the model numbers its
/// subtasks as the environment does, which a model trained without labels may not.
pub(super) fn titles(
    team: &Team,
    scores: &[AgentScore],
    world: Option<&dyn Environment>,
) -> (Vec<String>, Vec<Vec<String>>) {
    let (agent_titles, subtask_titles) =
        world.map(|world| (world.agent_titles(), world.subtask_titles())).unwrap_or_default();
    let title = |name: String, titles: &[String]| {
        name.parse().ok().and_then(|number: usize| titles.get(number)).cloned().unwrap_or(name)
    };
    let names_of = |agent: usize| {
        let layout = team.agent(agent).layout();
        let is_validated = team.roles()[team.role_of(agent)].validation.is_some();
        // If renumbering the subtasks would hardly raise the accuracy, they are already numbered as the labels are.
        let matches_labels = scores
            .get(agent)
            .and_then(|score| Some(score.subtask_accuracy? + 0.01 >= score.matched_subtask_accuracy?));
        let follows_world =
            layout.subtasks() == subtask_titles.len() && (is_validated || matches_labels == Some(true));
        let titles: &[String] = if follows_world { &subtask_titles } else { &[] };
        let subtask_names = layout.subtask_names().map(|name| title(name, titles));
        (title(team.agent_name(agent), &agent_titles), subtask_names.collect())
    };
    (0..team.agents().len()).map(names_of).unzip()
}
