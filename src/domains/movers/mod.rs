//! Movers: two agents on a grid carry three boxes to a truck, and can lift only together.

mod expert;

pub use expert::MoversExpert;
use rand::RngExt;

use super::{block, index_in_block, two_choices};
use crate::env::{Environment, Observation, Step};
use crate::error::Result;
use crate::random::{self, Generator, Stream};
use crate::space::{Action, ActionSpace, AgentSpace};

type Cell = [usize; 2];

const OBSERVATION_WIDTH: usize = 45;
const TIME_LIMIT: usize = 150;
const SIDE: usize = 7;
const WALLS: [Cell; 11] =
    [[4, 0], [5, 0], [6, 0], [5, 1], [6, 1], [2, 2], [5, 2], [6, 2], [4, 4], [2, 5], [5, 6]];
/// Where each box starts.
const HOMES: [Cell; 3] = [[0, 0], [2, 6], [6, 6]];
const TRUCK: Cell = [3, 3];
const STARTS: [Cell; 2] = [[2, 3], [4, 3]];
/// The action that lifts a box or puts it down.
const HANDLE: usize = 5;

/// Each number is the state's index in a box's one-hot block of an observation. Index 0 means that the box is not seen.
#[derive(Clone, Copy, Debug, PartialEq)]
enum BoxState {
    Home = 1,
    Carried = 2,
    Delivered = 3,
}

/// Two agents must agree on a box without talking, lift it together, and carry it to the truck.
#[derive(Clone, Debug)]
pub struct Movers {
    cells: [Cell; 2],
    last_actions: [usize; 2],
    boxes: [BoxState; 3],
    time: usize,
    rng: Generator,
}

impl Default for Movers {
    fn default() -> Self {
        Self::new()
    }
}

impl Movers {
    /// The paper's 7 × 7 warehouse.
    pub fn new() -> Self {
        let rng = random::generator(0, Stream::World, 0);
        Self { cells: STARTS, last_actions: [0; 2], boxes: [BoxState::Home; 3], time: 0, rng }
    }

    fn observe(&self) -> Vec<Observation> {
        let view = |agent: usize| {
            let (cell, mate) = (self.cells[agent], self.cells[1 - agent]);
            let seen = |index: usize| near(cell, mate).then_some(index);
            let mut values = Vec::with_capacity(OBSERVATION_WIDTH);
            values.extend(cell.iter().flat_map(|&along| block(Some(along), SIDE)));
            values.extend(block(Some(self.last_actions[agent]), 6).chain(block(seen(0), 1)));
            values
                .extend((0..2).flat_map(|axis| block(seen((mate[axis] + 1).saturating_sub(cell[axis])), 3)));
            values.extend(block(seen(self.last_actions[1 - agent]), 6));
            for (&state, home) in self.boxes.iter().zip(HOMES) {
                let shown = match state {
                    BoxState::Home => near(cell, home),
                    BoxState::Carried => true,
                    BoxState::Delivered => near(cell, TRUCK),
                };
                values.extend(block(Some(if shown { state as usize } else { 0 }), 4));
            }
            Observation::new(values)
        };
        vec![view(0), view(1)]
    }

    /// `leader` is the agent whose move a carrying pair follows.
    pub(super) fn advance(&mut self, actions: [usize; 2], leader: usize) -> Step {
        let both_handle = actions == [HANDLE; 2];
        let cell = self.cells[0];
        if let Some(carried) = self.boxes.iter().position(|&state| state == BoxState::Carried) {
            self.cells = [carry(cell, actions, leader, self.boxes.map(|state| state == BoxState::Home)); 2];
            if both_handle && cell == TRUCK {
                self.boxes[carried] = BoxState::Delivered;
                self.cells = STARTS;
            } else if both_handle && cell == HOMES[carried] {
                self.boxes[carried] = BoxState::Home;
            }
        } else {
            let underfoot =
                (0..3).find(|&index| self.boxes[index] == BoxState::Home && self.cells == [HOMES[index]; 2]);
            if let Some(lifted) = underfoot.filter(|_| both_handle) {
                self.boxes[lifted] = BoxState::Carried;
            }
            self.cells = [0, 1].map(|agent| walk(self.cells[agent], actions[agent]));
        }
        self.last_actions = actions;
        self.time += 1;
        let done = self.boxes == [BoxState::Delivered; 3];
        Step::new(self.observe())
            .shared_reward(-1.0)
            .terminated(done)
            .truncated(!done && self.time >= TIME_LIMIT)
    }
}

impl Environment for Movers {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(OBSERVATION_WIDTH, ActionSpace::discrete(6)).with_subtasks(4); 2]
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        *self = Self { rng: random::generator(seed, Stream::World, 0), ..Self::new() };
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let leader = self.rng.random_range(0..2);
        Ok(self.advance(two_choices(actions)?, leader))
    }

    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        Ok(super::clones(self, count))
    }

    fn positions(&self) -> Option<Vec<[f32; 2]>> {
        Some(self.cells.map(on_map).to_vec())
    }

    fn position_in(&self, _: usize, observation: &[f32]) -> Option<[f32; 2]> {
        Some(on_map([index_in_block(observation, 0..SIDE)?, index_in_block(observation, SIDE..2 * SIDE)?]))
    }

    fn agent_titles(&self) -> Vec<String> {
        vec!["mover 0".into(), "mover 1".into()]
    }

    fn subtask_titles(&self) -> Vec<String> {
        self.landmarks().into_iter().map(|(name, _)| name).filter(|name| !name.is_empty()).collect()
    }

    fn landmarks(&self) -> Vec<(String, [f32; 2])> {
        let boxes = HOMES.iter().enumerate().map(|(index, &home)| (format!("box {index}"), on_map(home)));
        boxes
            .chain([("truck".into(), on_map(TRUCK))])
            .chain(WALLS.map(|wall| (String::new(), on_map(wall))))
            .collect()
    }
}

/// The grid's y runs down, and a map's runs up.
fn on_map([x, y]: Cell) -> [f32; 2] {
    [x as f32, (SIDE - 1 - y) as f32]
}

fn near(from: Cell, to: Cell) -> bool {
    from[0].abs_diff(to[0]) <= 1 && from[1].abs_diff(to[1]) <= 1
}

/// Where an action leads, if only walls and edges block it.
fn neighbour([x, y]: Cell, action: usize) -> Cell {
    let next = match action {
        0 => [x, y.saturating_sub(1)],
        1 => [x, (y + 1).min(SIDE - 1)],
        2 => [x.saturating_sub(1), y],
        3 => [(x + 1).min(SIDE - 1), y],
        _ => [x, y],
    };
    if WALLS.contains(&next) { [x, y] } else { next }
}

/// Where an agent without a box ends up. It cannot enter the truck.
fn walk(cell: Cell, action: usize) -> Cell {
    Some(neighbour(cell, action)).filter(|&next| next != TRUCK).unwrap_or(cell)
}

/// Where a pair with a box ends up. It follows the leader, unless the two pull opposite ways or a box is in the way.
fn carry(cell: Cell, actions: [usize; 2], leader: usize, on_floor: [bool; 3]) -> Cell {
    let opposed = matches!(actions, [0, 1] | [1, 0] | [2, 3] | [3, 2]);
    let next = neighbour(cell, actions[leader]);
    if opposed || (0..3).any(|index| on_floor[index] && HOMES[index] == next) { cell } else { next }
}
