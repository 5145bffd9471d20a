//! What the sections draw from: the decoding, and what the page calls its agents and subtasks.

use std::ops::Range;

use super::html::key;
use super::world::{World, named_spaces};
use crate::demos::Demonstrations;
use crate::env::Environment;
use crate::error::Result;
use crate::eval::{self, AgentScore, Decoding, Segment};
use crate::model::{RoleInfo, Team};
use crate::space::AgentSpace;

/// A section shows no more roles than this, the largest first.
pub(super) const MOST_ROLES: usize = 8;

pub(super) struct Study<'a> {
    pub decoding: Decoding<'a>,
    pub scores: Vec<AgentScore>,
    pub agent_names: Vec<String>,
    /// By agent, with the names that the page gives to its values.
    pub spaces: Vec<AgentSpace>,
    /// By agent.
    pub subtask_names: Vec<Vec<String>>,
    /// Every subtask name once. Its position is its colour.
    palette: Vec<String>,
}

impl<'a> Study<'a> {
    pub fn new(team: &'a Team, demos: &'a Demonstrations, world: Option<&dyn Environment>) -> Result<Self> {
        // Labels are hidden from the decoder, so that the page shows where the model disagrees with them.
        let decoding = Decoding::new(team, demos, false)?;
        let scores = eval::score(decoding.team(), decoding.demonstrations())?;
        let (agent_names, subtask_names) = titles(decoding.team(), &scores, world);
        let mut palette: Vec<String> = Vec::new();
        for name in subtask_names.iter().flatten() {
            palette.extend((!palette.contains(name)).then(|| name.clone()));
        }
        let world = world.and_then(|world| World::new(world, decoding.demonstrations()).ok());
        let spaces = named_spaces(decoding.demonstrations(), world.as_ref());
        Ok(Self { decoding, scores, agent_names, spaces, subtask_names, palette })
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

    /// An agent's name, where a bare number could be taken for something else.
    pub fn agent_title(&self, agent: usize) -> String {
        let name = &self.agent_names[agent];
        if name.parse::<i64>().is_ok() { format!("agent {name}") } else { name.clone() }
    }

    pub fn role_title(&self, role: &RoleInfo) -> String {
        role.title(|agent| self.agent_names[agent].clone())
    }

    /// An agent's subtasks, but for those that were merged into another.
    pub fn subtasks(&self, agent: usize) -> Vec<usize> {
        let layout = self.team().agent(agent).layout();
        (0..layout.subtasks()).filter(|&subtask| layout.merged_into(subtask) == subtask).collect()
    }

    pub fn subtask_title(&self, agent: usize, subtask: usize) -> String {
        let name = &self.subtask_names[agent][subtask];
        if name.parse::<i64>().is_ok() { format!("subtask {name}") } else { name.clone() }
    }

    /// Subtasks of one name have one colour throughout the page.
    pub fn colour(&self, agent: usize, subtask: usize) -> usize {
        let name = self.subtask_names[agent].get(subtask);
        self.palette.iter().position(|other| Some(other) == name).unwrap_or(self.palette.len() + subtask)
    }

    pub fn key(&self) -> String {
        let found_alone = self
            .team()
            .roles()
            .iter()
            .filter(|role| role.validation.is_none() && self.subtasks(role.members[0]).len() > 1);
        let caveat = if found_alone.count() > 1 {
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
        let (trajectory, decoded) =
            (self.demos().episode(episode).agent(agent), self.decoding.trajectory(episode, agent));
        let latest = decoded[..decoded.partition_point(|own| own.step <= step)].last()?;
        (trajectory.is_present(step) || trajectory.is_waiting(step)).then_some(latest.subtask)
    }

    pub fn segments(&self, agents: &[usize]) -> Vec<Segment> {
        self.episodes()
            .flat_map(|episode| agents.iter().flat_map(move |&agent| self.decoding.segments(episode, agent)))
            .collect()
    }

    /// Every episode with its log-likelihood a step, the least likely first.
    pub fn episodes_by_likelihood(&self) -> Vec<(usize, f64)> {
        let mean = |episode: usize| {
            let steps = self.agents().flat_map(|agent| self.decoding.trajectory(episode, agent));
            (
                episode,
                crate::numeric::mean_and_deviation(steps.map(|decoded| decoded.log_likelihood.into())).0,
            )
        };
        let mut episodes: Vec<_> = self.episodes().map(mean).collect();
        episodes.sort_by(|left, right| left.1.total_cmp(&right.1));
        episodes
    }
}

/// Each agent's name and its subtasks'. A world's titles stand in for numbers, but for subtasks only where the model
/// numbers them as the world's labels do, which one that learned without labels need not.
pub(super) fn titles(
    team: &Team,
    scores: &[AgentScore],
    world: Option<&dyn Environment>,
) -> (Vec<String>, Vec<Vec<String>>) {
    let (agents, subtasks) =
        world.map(|world| (world.agent_titles(), world.subtask_titles())).unwrap_or_default();
    let of_agent = |agent: usize| {
        let (name, layout) = (team.agent_name(agent), team.agent(agent).layout());
        let has_met_labels = team.roles()[team.role_of(agent)].validation.is_some();
        let agrees = scores
            .get(agent)
            .and_then(|score| Some(score.subtask_accuracy? + 0.01 >= score.matched_subtask_accuracy?));
        let follows_world = layout.subtasks() == subtasks.len() && (has_met_labels || agrees == Some(true));
        let title = |name: String, titles: &[String]| {
            name.parse().ok().and_then(|number: usize| titles.get(number)).cloned().unwrap_or(name)
        };
        let subtask =
            |subtask| title(layout.subtask_name(subtask), if follows_world { &subtasks } else { &[] });
        (title(name, &agents), (0..layout.subtasks()).map(subtask).collect())
    };
    (0..team.agents().len()).map(of_agent).unzip()
}
