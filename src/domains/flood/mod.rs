//! Flood: two rescuers on a road map clear four sites. Two are bridges, which need both rescuers at once.

mod expert;

use std::ops::RangeInclusive;

pub use expert::FloodExpert;

use super::{block, index_in_block, two_choices};
use crate::env::{Environment, Observation, Step};
use crate::error::Result;
use crate::space::{Action, ActionSpace, AgentSpace};

const OBSERVATION_WIDTH: usize = 56;
const TIME_LIMIT: usize = 30;
const POSITIONS: usize = 32;
const STAY: usize = 4;
const RESCUE: usize = 5;
const MOST_POINTS: f32 = 7.0;

/// A junction of roads.
struct Place {
    name: &'static str,
    on_map: [f32; 2],
    /// The road that each action enters, from action 0 on.
    roads: &'static [usize],
}

/// Positions 0 to 5. All later positions are cells of roads.
const PLACES: [Place; 6] = [
    Place { name: "Fire Station", on_map: [4.0, 4.0], roads: &[0, 1, 2, 3] },
    Place { name: "City Hall", on_map: [3.0, 8.0], roads: &[0, 5] },
    Place { name: "Police Station", on_map: [2.0, 2.5], roads: &[5, 1, 4] },
    Place { name: "Bridge 1", on_map: [6.0, 0.0], roads: &[4] },
    Place { name: "Campsite", on_map: [8.5, 7.5], roads: &[3] },
    Place { name: "Bridge 2", on_map: [8.5, 3.0], roads: &[2] },
];
/// Each road's start, end and cells.
const ROADS: [(usize, usize, RangeInclusive<usize>); 6] =
    [(0, 1, 6..=9), (0, 2, 10..=11), (0, 5, 12..=15), (0, 4, 16..=20), (2, 3, 21..=25), (2, 1, 26..=31)];
/// The position of each site. A site's index here is also its subtask.
const SITES: [usize; 4] = [1, 3, 4, 5];
/// The indices in [`SITES`] of the bridges.
const BRIDGES: [usize; 2] = [1, 3];

/// Two rescuers split up for the small sites, and must meet to clear a bridge.
#[derive(Clone, Debug)]
pub struct Flood {
    positions: [usize; 2],
    last_actions: [usize; 2],
    uncleared: [bool; 4],
    time: usize,
}

impl Default for Flood {
    fn default() -> Self {
        Self::new()
    }
}

impl Flood {
    /// The paper's town.
    pub fn new() -> Self {
        Self { positions: [2, 0], last_actions: [STAY; 2], uncleared: [true; 4], time: 0 }
    }

    fn points(&self) -> f32 {
        let cleared = self.uncleared.map(|uncleared| f32::from(!uncleared));
        cleared[0] + 2.0 * cleared[2] + 4.0 * cleared[1].max(cleared[3])
    }

    fn observe(&self) -> Vec<Observation> {
        let view = |agent: usize| {
            let (position, mate) = (self.positions[agent], self.positions[1 - agent]);
            // The other agent is seen at any place, but on a road only from the same cell, which is coded as 0.
            let seen_at = if mate < PLACES.len() { Some(mate + 1) } else { (mate == position).then_some(0) };
            let values = block(Some(position), POSITIONS)
                .chain(block(Some(self.last_actions[agent]), 6))
                .chain(block(seen_at.and(Some(0)), 1))
                .chain(block(seen_at, 7))
                .chain(block(seen_at.and(Some(self.last_actions[1 - agent])), 6))
                .chain(self.uncleared.map(f32::from));
            Observation::new(values.collect::<Vec<_>>())
        };
        vec![view(0), view(1)]
    }
}

impl Environment for Flood {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(OBSERVATION_WIDTH, ActionSpace::discrete(6)).with_subtasks(SITES.len()); 2]
    }

    fn reset(&mut self, _seed: u64) -> Result<Vec<Observation>> {
        *self = Self::new();
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let actions = two_choices(actions)?;
        let before = self.points();
        for (site, place) in SITES.into_iter().enumerate() {
            let rescuers =
                (0..2).filter(|&agent| self.positions[agent] == place && actions[agent] == RESCUE).count();
            let needed = if BRIDGES.contains(&site) { 2 } else { 1 };
            self.uncleared[site] &= rescuers < needed;
        }
        self.positions = [0, 1]
            .map(|agent| travel(self.positions[agent], actions[agent]).unwrap_or(self.positions[agent]));
        self.last_actions = actions;
        self.time += 1;
        let done = self.points() == MOST_POINTS;
        let step = Step::new(self.observe()).shared_reward(self.points() - before);
        Ok(step.terminated(done).truncated(!done && self.time >= TIME_LIMIT))
    }

    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        Ok(super::clones(self, count))
    }

    fn positions(&self) -> Option<Vec<[f32; 2]>> {
        Some(self.positions.map(on_map).to_vec())
    }

    fn position_in(&self, _: usize, observation: &[f32]) -> Option<[f32; 2]> {
        index_in_block(observation, 0..POSITIONS).map(on_map)
    }

    fn agent_titles(&self) -> Vec<String> {
        vec!["police".into(), "fire".into()]
    }

    fn subtask_titles(&self) -> Vec<String> {
        SITES.map(|place| PLACES[place].name.into()).into()
    }

    fn landmarks(&self) -> Vec<(String, [f32; 2])> {
        (0..POSITIONS)
            .map(|position| (PLACES.get(position).map_or("", |place| place.name).into(), on_map(position)))
            .collect()
    }
}

fn road_of(position: usize) -> Option<&'static (usize, usize, RangeInclusive<usize>)> {
    ROADS.iter().find(|(.., cells)| cells.contains(&position))
}

/// Where an action leads, or `None` for a move that does not exist.
fn travel(position: usize, action: usize) -> Option<usize> {
    match (road_of(position), action) {
        (_, STAY | RESCUE) => Some(position),
        (Some((_, end, cells)), 0) => Some(if position == *cells.end() { *end } else { position + 1 }),
        (Some((start, _, cells)), 1) => Some(if position == *cells.start() { *start } else { position - 1 }),
        (Some(_), _) => None,
        (None, _) => {
            let (start, _, cells) = &ROADS[*PLACES[position].roads.get(action)?];
            Some(if *start == position { *cells.start() } else { *cells.end() })
        }
    }
}

fn on_map(position: usize) -> [f32; 2] {
    let Some((start, end, cells)) = road_of(position) else { return PLACES[position].on_map };
    let fraction = (position - cells.start() + 1) as f32 / (cells.clone().count() + 1) as f32;
    [0, 1].map(|axis| PLACES[*start].on_map[axis] * (1.0 - fraction) + PLACES[*end].on_map[axis] * fraction)
}
