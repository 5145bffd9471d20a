use rand::RngExt;

use super::{OBSERVATION_WIDTH, Point, REACH, distance};
use crate::domains::two_views;
use crate::env::{Decision, Observation, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::random::{self, Generator, Stream};
use crate::space::Action;

/// While the other agent is at its target station, an agent waits this far from the station.
const WAITING_DISTANCE: f32 = 1.0;
const WAITING_SPEED: f32 = 0.7;

/// The scripted Multi-Jobs team. Each agent's subtask is the station that it is heading for.
#[derive(Clone, Debug)]
pub struct MultiJobsExpert {
    stations: &'static [Point],
    targets: [Option<usize>; 2],
    pins: [Option<usize>; 2],
    rng: Generator,
}

impl MultiJobsExpert {
    pub(super) fn new(stations: &'static [Point]) -> Self {
        Self { stations, targets: [None; 2], pins: [None; 2], rng: random::generator(0, Stream::Policy, 0) }
    }

    /// Makes an agent always head for one station, or lets it choose again with `None`.
    ///
    /// # Errors
    /// Fails if there is no such agent or station.
    pub fn pin(&mut self, agent: usize, station: Option<usize>) -> Result<()> {
        let count = self.stations.len();
        ensure!(
            agent < 2 && station.is_none_or(|station| station < count),
            Error::Settings,
            "there are 2 agents and {count} stations"
        );
        self.pins[agent] = station;
        Ok(())
    }

    fn decide(&mut self, agent: usize, view: &[f32]) -> Decision {
        let count = self.stations.len();
        // `MultiJobs::observe` gives the layout of `view`.
        let position = [view[0], view[1]];
        let working = view[4] > 0.5;
        let mate = (view[5] > 0.5).then(|| [position[0] + view[6], position[1] + view[7]]);
        let target = match (self.pins[agent], self.targets[agent]) {
            (Some(pinned), _) => pinned,
            (_, Some(target)) if working => target,
            (_, Some(target)) if mate.is_none() && distance(position, self.stations[target]) <= REACH => {
                (target + self.rng.random_range(1..count)) % count
            }
            (_, Some(target)) if mate.is_none() => target,
            _ => self.rng.random_range(0..count),
        };
        self.targets[agent] = Some(target);

        let station = self.stations[target];
        let gap = distance(position, station);
        let taken = mate.is_some_and(|mate| distance(mate, station) <= REACH);
        let stride =
            if taken { (gap - WAITING_DISTANCE).clamp(-WAITING_SPEED, WAITING_SPEED) } else { gap.min(1.0) };
        let action = [0, 1].map(|axis| (station[axis] - position[axis]) * stride / gap.max(f32::EPSILON));
        Decision::new(Action::Continuous(action.to_vec())).pursuing(target)
    }
}

impl TeamPolicy for MultiJobsExpert {
    fn reset(&mut self, seed: u64) -> Result<()> {
        self.targets = [None; 2];
        self.rng = random::generator(seed, Stream::Policy, 0);
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let views = two_views(observations, OBSERVATION_WIDTH)?;
        Ok((0..2).map(|agent| self.decide(agent, views[agent])).collect())
    }
}
