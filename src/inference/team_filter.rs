//! Watching a whole team, live.

use super::Filter;
use crate::env::Observation;
use crate::error::{Error, Result, ensure};
use crate::model::Team;
use crate::space::Action;

/// A [`Filter`] for each agent of a team. It owns its models, and its clones share them.
#[derive(Clone)]
pub struct TeamFilter {
    filters: Vec<Filter<'static>>,
}

impl TeamFilter {
    /// A filter at the start of an episode.
    pub fn new(team: &Team) -> Self {
        Self { filters: team.agents().map(|model| Filter::new(model).into_owned()).collect() }
    }

    /// Starts a new episode.
    pub fn reset(&mut self) {
        self.filters.iter_mut().for_each(Filter::reset);
    }

    /// Each agent's [`Filter::warning`], by its name.
    pub fn warnings(&self) -> Vec<(String, String)> {
        let name = |agent: usize| self.filters[agent].model().layout().space().name_or(agent);
        (0..self.filters.len())
            .filter_map(|agent| Some((name(agent), self.filters[agent].warning()?)))
            .collect()
    }

    /// Takes in what each agent saw and then did, and returns each one's probability of each subtask. A step that
    /// is refused for one agent changes nothing for any.
    pub fn step(&mut self, observations: &[Observation], actions: &[Action]) -> Result<Vec<&[f32]>> {
        let (agents, seen, done) = (self.filters.len(), observations.len(), actions.len());
        ensure!(
            seen == agents && done == agents,
            Error::Mismatch,
            "there are {seen} observations and {done} actions for {agents} agents"
        );
        for (agent, filter) in self.filters.iter().enumerate() {
            let blame = |cause| {
                Error::Mismatch(format!("agent {}: {cause}", filter.model().layout().space().name_or(agent)))
            };
            filter.check(&observations[agent], &actions[agent]).map_err(blame)?;
        }
        let steps = self.filters.iter_mut().zip(observations).zip(actions);
        steps.map(|((filter, observation), action)| filter.step(observation, action)).collect()
    }
}
