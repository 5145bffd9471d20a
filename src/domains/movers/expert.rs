use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{BoxState, Cell, HANDLE, HOMES, OBSERVATION_WIDTH, SIDE, TRUCK, carry, near, walk};
use crate::domains::planning::{TEMPERATURE, action_values};
use crate::domains::two_views;
use crate::env::{Decision, Observation, TeamPolicy};
use crate::error::Result;
use crate::numeric::argmax;
use crate::random::{self, Generator, Stream};
use crate::space::Action;

const TO_TRUCK: usize = 3;
/// Where an observation has the flag for whether the other agent is in sight, and the flags for the boxes' states.
const MATE_SEEN_FLAG: usize = 20;
const BOX_FLAGS: usize = 33;
/// The probability, at each step, that an agent who waits alone at a box tries another box.
const GIVING_UP_PROBABILITY: f64 = 0.1;

/// The scripted Movers team. Subtasks 0 to 2 fetch that box, and 3 carries one to the truck.
#[derive(Clone, Debug)]
pub struct MoversExpert {
    /// Q for each box and cell.
    fetching: Vec<Vec<[f32; 6]>>,
    /// Q for each set of boxes on the floor, as bits, and each cell.
    carrying: Vec<Vec<[f32; 6]>>,
    subtasks: [Option<usize>; 2],
    believed_at_home: [[bool; 3]; 2],
    rng: Generator,
}

impl Default for MoversExpert {
    fn default() -> Self {
        Self::new()
    }
}

impl MoversExpert {
    /// Creates the team, and plans its routes by value iteration.
    pub fn new() -> Self {
        let fetch = |home| plan(home, |cell, action, values| values[state_of(walk(cell, action))]);
        let deliver = |bits: usize| {
            let on_floor = [0, 1, 2].map(|index| bits >> index & 1 == 1);
            plan(TRUCK, |cell, action, values| {
                // Average over the other agent's six actions, and over which of the two agents leads.
                let outcome =
                    |case: usize| values[state_of(carry(cell, [action, case / 2], case % 2, on_floor))];
                (0..12).map(outcome).sum::<f32>() / 12.0
            })
        };
        Self {
            fetching: HOMES.map(fetch).to_vec(),
            carrying: (0..8).map(deliver).collect(),
            subtasks: [None; 2],
            believed_at_home: [[true; 3]; 2],
            rng: random::generator(0, Stream::Policy, 0),
        }
    }

    fn decide(&mut self, agent: usize, view: &[f32]) -> Decision {
        let cell = [argmax(&view[..SIDE]), argmax(&view[SIDE..2 * SIDE])];
        let mate_seen = view[MATE_SEEN_FLAG] > 0.5;
        let shown = |index: usize, state: BoxState| view[BOX_FLAGS + 4 * index + state as usize] > 0.5;
        let at_home = &mut self.believed_at_home[agent];
        for index in 0..3 {
            let gone = shown(index, BoxState::Delivered)
                || shown(index, BoxState::Carried)
                || near(cell, HOMES[index]);
            at_home[index] = shown(index, BoxState::Home) || at_home[index] && !gone;
        }
        let remaining = (0..3).filter(|&index| at_home[index]);
        let subtask = match self.subtasks[agent] {
            _ if (0..3).any(|index| shown(index, BoxState::Carried)) => TO_TRUCK,
            None | Some(TO_TRUCK) => remaining.clone().choose(&mut self.rng).unwrap_or(0),
            Some(target)
                if cell == HOMES[target] && !mate_seen && self.rng.random_bool(GIVING_UP_PROBABILITY) =>
            {
                remaining.clone().filter(|&index| index != target).choose(&mut self.rng).unwrap_or(target)
            }
            Some(target) => target,
        };
        self.subtasks[agent] = Some(subtask);
        let q = if subtask == TO_TRUCK {
            &self.carrying[remaining.map(|index| 1 << index).sum::<usize>()]
        } else {
            &self.fetching[subtask]
        };
        let action = random::softmax_draw(&q[state_of(cell)], TEMPERATURE, &mut self.rng);
        Decision::new(Action::Discrete(action as i64)).pursuing(subtask)
    }
}

impl TeamPolicy for MoversExpert {
    fn reset(&mut self, seed: u64) -> Result<()> {
        self.subtasks = [None; 2];
        self.believed_at_home = [[true; 3]; 2];
        self.rng = random::generator(seed, Stream::Policy, 0);
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let views = two_views(observations, OBSERVATION_WIDTH)?;
        Ok((0..2).map(|agent| self.decide(agent, views[agent])).collect())
    }
}

fn state_of([x, y]: Cell) -> usize {
    y * SIDE + x
}

/// Q for reaching `goal` and handling the box there. `ahead` gives a move's expected discounted value.
fn plan(goal: Cell, ahead: impl Fn(Cell, usize, &[f32]) -> f32) -> Vec<[f32; 6]> {
    action_values(SIDE * SIDE, |state, action, values| match [state % SIDE, state / SIDE] {
        cell if action != HANDLE => ahead(cell, action, values) - 1.0,
        cell if cell == goal => 0.0,
        _ => f32::NEG_INFINITY,
    })
}
