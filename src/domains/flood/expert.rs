use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{BRIDGES, OBSERVATION_WIDTH, POSITIONS, RESCUE, SITES, travel};
use crate::domains::planning::{TEMPERATURE, action_values};
use crate::domains::two_views;
use crate::env::{Decision, Observation, TeamPolicy};
use crate::error::Result;
use crate::numeric::argmax;
use crate::random::{self, Generator, Stream};
use crate::space::Action;

/// Where an observation has the flags for the place at which the other agent is, and for the uncleared sites.
const MATE_PLACE_FLAGS: usize = 40;
const UNCLEARED_FLAGS: usize = 52;
/// The probability, at each step, that an agent switches to the bridge at which it saw the other.
const JOINING_PROBABILITY: f64 = 0.1;

/// The scripted Flood team. The subtasks are City Hall, Bridge 1, the Campsite and Bridge 2.
#[derive(Clone, Debug)]
pub struct FloodExpert {
    /// Q for each site and position.
    routes: [Vec<[f32; 6]>; 4],
    subtasks: [Option<usize>; 2],
    /// The uncleared bridge at which each agent saw the other a step ago.
    mate_seen_at: [Option<usize>; 2],
    rng: Generator,
}

impl Default for FloodExpert {
    fn default() -> Self {
        Self::new()
    }
}

impl FloodExpert {
    /// Creates the team, and plans its routes by value iteration.
    pub fn new() -> Self {
        let plan = |place| {
            action_values(POSITIONS, |position, action, values| {
                let reward = if (position, action) == (place, RESCUE) { 1.0 } else { -1.0 };
                travel(position, action).map_or(f32::NEG_INFINITY, |next| reward + values[next])
            })
        };
        Self {
            routes: SITES.map(plan),
            subtasks: [None; 2],
            mate_seen_at: [None; 2],
            rng: random::generator(0, Stream::Policy, 0),
        }
    }

    fn decide(&mut self, agent: usize, view: &[f32]) -> Decision {
        let uncleared = |site: usize| view[UNCLEARED_FLAGS + site] > 0.5;
        let worth_points = |&site: &usize| {
            if BRIDGES.contains(&site) { BRIDGES.into_iter().all(uncleared) } else { uncleared(site) }
        };
        let subtask = match self.subtasks[agent].filter(worth_points) {
            Some(site) => match self.mate_seen_at[agent] {
                Some(bridge) if self.rng.random_bool(JOINING_PROBABILITY) => bridge,
                _ => site,
            },
            None => (0..SITES.len()).filter(worth_points).choose(&mut self.rng).unwrap_or(0),
        };
        self.subtasks[agent] = Some(subtask);
        self.mate_seen_at[agent] =
            BRIDGES.into_iter().find(|&site| uncleared(site) && view[MATE_PLACE_FLAGS + SITES[site]] > 0.5);
        let position = argmax(&view[..POSITIONS]);
        let action = random::softmax_draw(&self.routes[subtask][position], TEMPERATURE, &mut self.rng);
        Decision::new(Action::Discrete(action as i64)).pursuing(subtask)
    }
}

impl TeamPolicy for FloodExpert {
    fn reset(&mut self, seed: u64) -> Result<()> {
        self.subtasks = [None; 2];
        self.mate_seen_at = [None; 2];
        self.rng = random::generator(seed, Stream::Policy, 0);
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let views = two_views(observations, OBSERVATION_WIDTH)?;
        Ok((0..2).map(|agent| self.decide(agent, views[agent])).collect())
    }
}
