//! Watching a whole team, live.

use super::Filter;
use crate::env::Observation;
use crate::error::{Error, Result, ensure};
use crate::model::Team;
use crate::space::Action;
use crate::text::{counted, there_are};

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

    /// The name and the [`Filter::warning`] of each agent that has a warning.
    pub fn warnings(&self) -> Vec<(String, String)> {
        (0..self.filters.len())
            .filter_map(|agent| Some((self.agent_name(agent), self.filters[agent].warning()?)))
            .collect()
    }

    /// Takes in what each agent saw and then did, and returns each agent's subtask probabilities. A step that
    /// fails for one agent changes nothing for any.
    ///
    /// # Errors
    /// [`Error::Mismatch`] unless there is one observation and one action for each agent. Otherwise it fails where
    /// [`Filter::step`] fails for any agent.
    pub fn step(&mut self, observations: &[Observation], actions: &[Action]) -> Result<Vec<&[f32]>> {
        let agents = self.filters.len();
        ensure!(
            observations.len() == agents && actions.len() == agents,
            Error::Mismatch,
            "{} and {} for {}",
            there_are(observations.len(), "observation"),
            counted(actions.len(), "action"),
            counted(agents, "agent")
        );
        let mut updates = Vec::with_capacity(agents);
        for (agent, filter) in self.filters.iter().enumerate() {
            let name_agent = |cause| Error::Mismatch(format!("agent {}: {cause}", self.agent_name(agent)));
            filter.check(&observations[agent], &actions[agent]).map_err(name_agent)?;
            updates.push(filter.work_out(&observations[agent], &actions[agent])?);
        }
        for (filter, update) in self.filters.iter_mut().zip(updates) {
            if let Some(update) = update {
                filter.take_in(update);
            }
        }
        Ok(self.filters.iter().map(Filter::probabilities).collect())
    }

    fn agent_name(&self, agent: usize) -> String {
        self.filters[agent].model().layout().space().name_or(agent)
    }
}
