//! What an environment can tell a page about recordings that were made in it.

use crate::demos::{Demonstrations, Trajectory};
use crate::env::Environment;
use crate::space::{AgentSpace, pair_agents};

/// An environment, with its agents paired to those of the demonstrations.
pub(super) struct World<'a> {
    pub environment: &'a dyn Environment,
    /// Each recorded agent's number in the environment.
    agents: Vec<usize>,
}

impl<'a> World<'a> {
    pub fn new(environment: &'a dyn Environment, demos: &Demonstrations) -> crate::Result<Self> {
        let agents =
            pair_agents(("the demonstrations", &demos.spaces()), ("the environment", &environment.spaces()))?;
        Ok(Self { environment, agents })
    }

    pub fn position(&self, trajectory: &Trajectory<'_>, step: usize) -> Option<[f64; 2]> {
        let (_, agent) = trajectory.numbers();
        let position = self.environment.position_in(self.agents[agent], trajectory.observation(step))?;
        Some(position.map(f64::from))
    }

    pub fn caption(&self, trajectory: &Trajectory<'_>, step: usize) -> Option<String> {
        let (_, agent) = trajectory.numbers();
        self.environment.caption_in(self.agents[agent], trajectory.observation(step))
    }
}

/// Each agent's space. Observation columns that have no names in the file take the environment's names.
pub(super) fn named_spaces(demos: &Demonstrations, world: Option<&World<'_>>) -> Vec<AgentSpace> {
    let mut spaces = demos.spaces();
    let Some(world) = world else { return spaces };
    let known = world.environment.spaces();
    for (space, &agent) in spaces.iter_mut().zip(&world.agents) {
        if space.names.observations.is_empty() {
            space.names.observations.clone_from(&known[agent].names.observations);
        }
    }
    spaces
}
