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

const JOINING: f64 = 0.1;

/// The scripted Flood team. The subtasks are City Hall, Bridge 1, the Campsite and Bridge 2.
#[derive(Clone, Debug)]
pub struct FloodExpert {
    /// Q for each site and position.
    routes: [Vec<[f32; 6]>; 4],
    subtasks: [Option<usize>; 2],
    /// The uncleared bridge at which each agent saw the other a step ago.
    calls: [Option<usize>; 2],
    rng: Generator,
}

impl Default for FloodExpert {
    fn default() -> Self {
        Self::new()
    }
}

impl FloodExpert {
    /// Plans the routes.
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
            calls: [None; 2],
            rng: random::generator(0, Stream::Policy, 0),
        }
    }

    fn decide(&mut self, agent: usize, view: &[f32]) -> Decision {
        let uncleared = |site: usize| view[52 + site] > 0.5;
        let worth_points = |&site: &usize| {
            if BRIDGES.contains(&site) { BRIDGES.into_iter().all(uncleared) } else { uncleared(site) }
        };
        let subtask = match self.subtasks[agent].filter(worth_points) {
            Some(site) => self.calls[agent].filter(|_| self.rng.random_bool(JOINING)).unwrap_or(site),
            None => (0..SITES.len()).filter(worth_points).choose(&mut self.rng).unwrap_or(0),
        };
        self.subtasks[agent] = Some(subtask);
        self.calls[agent] = BRIDGES.into_iter().find(|&site| uncleared(site) && view[40 + SITES[site]] > 0.5);
        let action = random::softmax_draw(
            &self.routes[subtask][argmax(&view[..POSITIONS])],
            TEMPERATURE,
            &mut self.rng,
        );
        Decision::new(Action::Discrete(action as i64)).pursuing(subtask)
    }
}

impl TeamPolicy for FloodExpert {
    fn reset(&mut self, seed: u64) -> Result<()> {
        (self.subtasks, self.calls, self.rng) =
            ([None; 2], [None; 2], random::generator(seed, Stream::Policy, 0));
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let views = two_views(observations, OBSERVATION_WIDTH)?;
        Ok((0..2).map(|agent| self.decide(agent, views[agent])).collect())
    }
}
