//! Multi-Jobs: two agents in a plane share out stations that run out of work and refill.

mod expert;

pub use expert::MultiJobsExpert;
use rand::RngExt;

use crate::env::{Environment, Observation, Step};
use crate::error::{Error, Result};
use crate::random::{self, Generator, Stream};
use crate::space::{Action, ActionSpace, AgentSpace};

type Point = [f32; 2];

const OBSERVATION_WIDTH: usize = 10;
const TIME_LIMIT: usize = 50;
const EDGE: f32 = 5.0;
pub(super) const NOISE: f32 = 0.1;
const REACH: f32 = 0.5;
const SIGHT: f32 = 2.0;
const FULL_STOCK: u8 = 5;
const REFILL_STEPS: usize = 15;

/// Two agents with continuous actions earn a point a step at a station, but only when alone there.
#[derive(Clone, Debug)]
pub struct MultiJobs {
    stations: &'static [Point],
    fixed_start: Option<[Point; 2]>,
    positions: [Point; 2],
    last_actions: [Point; 2],
    /// Each agent has its own stock of work at each station.
    stocks: [[Stock; 3]; 2],
    time: usize,
    rng: Generator,
}

#[derive(Clone, Copy, Debug, Default)]
struct Stock {
    used: u8,
    last_used_at: usize,
}

impl MultiJobs {
    /// The paper's Multi-Jobs-2, which has two stations.
    pub fn two_stations() -> Self {
        Self::new(&[[-4.0, 0.0], [4.0, 0.0]], 0)
    }

    /// The paper's Multi-Jobs-3, which has three stations.
    pub fn three_stations() -> Self {
        Self::new(&[[-4.0, -3.0], [4.0, -3.0], [0.0, 4.0]], 0)
    }

    /// Starts every episode at these positions, and not at random ones.
    pub fn starting_at(self, positions: [[f32; 2]; 2]) -> Self {
        Self { fixed_start: Some(positions), ..self }
    }

    /// The scripted expert for this layout.
    pub fn expert(&self) -> MultiJobsExpert {
        MultiJobsExpert::new(self.stations)
    }

    fn new(stations: &'static [Point], seed: u64) -> Self {
        let mut rng = random::generator(seed, Stream::World, 0);
        let positions = [(); 2].map(|()| [(); 2].map(|()| rng.random_range(-4.5..4.5)));
        Self {
            stations,
            fixed_start: None,
            positions,
            last_actions: [[0.0; 2]; 2],
            stocks: Default::default(),
            time: 0,
            rng,
        }
    }

    fn working_at(&self, agent: usize) -> Option<usize> {
        let within_reach = |agent: usize, station| distance(self.positions[agent], station) <= REACH;
        let station = self.stations.iter().position(|&station| within_reach(agent, station))?;
        (self.stocks[agent][station].used < FULL_STOCK && !within_reach(1 - agent, self.stations[station]))
            .then_some(station)
    }

    /// Each agent sees its position, its last action and whether it is working. If the other agent is in sight, a
    /// flag, that agent's relative position and its last action follow. Otherwise those values are 0.
    fn observe(&self) -> Vec<Observation> {
        let view = |agent: usize| {
            let (position, mate) = (self.positions[agent], self.positions[1 - agent]);
            let mut values = [position, self.last_actions[agent]].concat();
            values.push(self.working_at(agent).is_some().into());
            if distance(position, mate) <= SIGHT {
                values.extend([1.0, mate[0] - position[0], mate[1] - position[1]]);
                values.extend(self.last_actions[1 - agent]);
            }
            values.resize(OBSERVATION_WIDTH, 0.0);
            Observation::new(values)
        };
        vec![view(0), view(1)]
    }

    pub(super) fn advance(&mut self, actions: [Point; 2], noise: [Point; 2]) -> Step {
        let work = [0, 1].map(|agent| self.working_at(agent));
        for agent in 0..2 {
            if let Some(station) = work[agent] {
                let stock = &mut self.stocks[agent][station];
                *stock = Stock { used: stock.used + 1, last_used_at: self.time };
            }
            for stock in &mut self.stocks[agent] {
                if stock.used == FULL_STOCK && self.time == stock.last_used_at + REFILL_STEPS {
                    stock.used = 0;
                }
            }
            let action = actions[agent].map(|value| value.clamp(-1.0, 1.0));
            let moved = |axis: usize| {
                (self.positions[agent][axis] + action[axis] + noise[agent][axis]).clamp(-EDGE, EDGE)
            };
            self.positions[agent] = [moved(0), moved(1)];
            self.last_actions[agent] = action;
        }
        self.time += 1;
        Step::new(self.observe())
            .rewards(work.map(|work| f32::from(work.is_some())))
            .truncated(self.time >= TIME_LIMIT)
    }
}

impl Environment for MultiJobs {
    fn spaces(&self) -> Vec<AgentSpace> {
        let actions = ActionSpace::continuous([-1.0; 2], [1.0; 2]);
        vec![AgentSpace::new(OBSERVATION_WIDTH, actions).with_subtasks(self.stations.len()); 2]
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        *self = Self { fixed_start: self.fixed_start, ..Self::new(self.stations, seed) };
        self.positions = self.fixed_start.unwrap_or(self.positions);
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let point = |action: &Action| Point::try_from(action.continuous().ok()?).ok();
        let points: Option<Vec<Point>> = actions.iter().map(point).collect();
        let Some(&[first, second]) = points.as_deref() else {
            return Err(Error::environment(format!(
                "expected two actions of two values each, got {actions:?}"
            )));
        };
        let noise = [(); 2].map(|()| [(); 2].map(|()| self.rng.random_range(-NOISE..NOISE)));
        Ok(self.advance([first, second], noise))
    }

    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        Ok(super::clones(self, count))
    }

    fn positions(&self) -> Option<Vec<[f32; 2]>> {
        Some(self.positions.to_vec())
    }

    fn position_in(&self, _: usize, observation: &[f32]) -> Option<[f32; 2]> {
        observation.first_chunk().copied()
    }

    fn agent_titles(&self) -> Vec<String> {
        vec!["worker 0".into(), "worker 1".into()]
    }

    fn subtask_titles(&self) -> Vec<String> {
        self.landmarks().into_iter().map(|(name, _)| name).collect()
    }

    fn landmarks(&self) -> Vec<(String, [f32; 2])> {
        self.stations
            .iter()
            .enumerate()
            .map(|(index, &station)| (format!("station {index}"), station))
            .collect()
    }
}

fn distance(from: Point, to: Point) -> f32 {
    (to[0] - from[0]).hypot(to[1] - from[1])
}
