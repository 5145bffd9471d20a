//! Where the agents and their body points are, on the map that a player draws.

use std::ops::Range;

use rand::seq::SliceRandom;
use serde::Serialize;

use super::packing::corners;
use crate::demos::points::body_points;
use crate::demos::{Demonstrations, METRES_IN_A_DEGREE, Trajectory};
use crate::numeric::{Fence, evenly, fence};
use crate::random::{self, Stream};
use crate::report::world::World;

/// The map's area is estimated from about this many steps, over all agents.
const AREA_STEPS: usize = 200_000;
/// An agent's body points are identified from about this many of its steps.
const BODY_STEPS: usize = 500;
const MOST_BODY_POINTS: usize = 32;
const MOST_LANDMARKS: usize = 1000;
/// A point is part of the body if its median distance to the agent is below this fraction of its median distance to
/// the agent's positions at random times. That leaves out velocities, offsets and fixed points, whose columns are
/// named like those of body points.
const BODY_NEARNESS: f64 = 0.8;

type Locate<'a> = Box<dyn Fn(&Trajectory<'_>, usize) -> Option<[f64; 2]> + 'a>;

#[derive(Clone, Serialize)]
pub(super) struct Landmark {
    name: String,
    at: [f32; 2],
}

pub(in crate::report) struct Map<'a> {
    locate: Locate<'a>,
    world: Option<&'a World<'a>>,
    /// For each agent, the two columns of each of its body points.
    bodies: Vec<Vec<[usize; 2]>>,
    /// The plausible values on each axis. Outliers, such as a tracker's value for a lost position, are not drawn.
    fences: [Fence; 2],
    /// The lowest and the highest corner of the box that the map shows.
    pub(super) area: [[f64; 2]; 2],
    pub(super) landmarks: Vec<Landmark>,
    pub(super) is_in_metres: bool,
}

impl<'a> Map<'a> {
    /// The environment's map, if it can place the recorded agents. Otherwise a map of the recorded positions, or
    /// `None` if there are none.
    pub fn new(demos: &Demonstrations, world: Option<&'a World<'a>>) -> Option<Self> {
        let of_world = |world: &'a World<'a>| {
            Self::of_world(demos, world, |trajectory, step| world.position(trajectory, step))
        };
        world.and_then(of_world).or_else(|| Self::of_table(demos))
    }

    pub fn of_world(
        demos: &Demonstrations,
        world: &'a World<'a>,
        locate: impl Fn(&Trajectory<'_>, usize) -> Option<[f64; 2]> + 'a,
    ) -> Option<Self> {
        let mut map = Self { world: Some(world), ..Self::located_by(demos, Box::new(locate))? };
        let landmarks = world.environment.landmarks().into_iter().take(MOST_LANDMARKS);
        let landmarks = landmarks.filter(|(_, at)| at.iter().all(|axis| axis.is_finite()));
        map.landmarks = landmarks.map(|(name, at)| Landmark { name, at }).collect();
        map.area = corners(map.landmarks.iter().map(|landmark| landmark.at.map(f64::from)).chain(map.area))?;
        Some(map)
    }

    fn of_table(demos: &Demonstrations) -> Option<Self> {
        let as_written = Self::located_by(demos, Box::new(|trajectory, step| trajectory.position(step)))?;
        let Some(north) = demos.latitude_axis(0) else {
            let bodies = (0..demos.agent_count()).map(|agent| body(demos, agent)).collect();
            return Some(Self { bodies, ..as_written });
        };
        let [low, high] = as_written.area;
        let east = 1 - north;
        let latitude = low[north].midpoint(high[north]);
        let in_metres = move |place: [f64; 2]| {
            // The short way round, for tracks that cross the date line.
            let eastward = (place[east] - low[east] + 180.0).rem_euclid(360.0) - 180.0;
            [eastward * latitude.to_radians().cos(), place[north] - latitude]
                .map(|degrees| degrees * METRES_IN_A_DEGREE)
        };
        let map = Self::located_by(
            demos,
            Box::new(move |trajectory, step| trajectory.position(step).map(in_metres)),
        )?;
        Some(Self { is_in_metres: true, ..map })
    }

    fn located_by(demos: &Demonstrations, locate: Locate<'a>) -> Option<Self> {
        let stride = (demos.step_count() * demos.agent_count()).div_ceil(AREA_STEPS);
        let steps = (0..demos.agent_count()).flat_map(|agent| steps_of(demos, agent)).step_by(stride);
        let positions = steps.filter_map(|(trajectory, step)| locate(&trajectory, step));
        let positions: Vec<[f64; 2]> =
            positions.filter(|point| point.iter().all(|axis| axis.is_finite())).collect();
        let fences = [0, 1].map(|axis| fence(positions.iter().map(|point| point[axis]), positions.len()));
        let area = corners(positions.iter().copied().filter(|&point| is_within(&fences, point)))?;
        let bodies = vec![Vec::new(); demos.agent_count()];
        Some(Self { locate, world: None, bodies, fences, area, landmarks: Vec::new(), is_in_metres: false })
    }

    /// Whether any agent has body points. These come from videos, where y runs down.
    pub(super) fn has_bodies(&self) -> bool {
        self.bodies.iter().any(|body| !body.is_empty())
    }

    /// How many [`points`](Self::points) an agent has.
    pub(super) fn point_count(&self, agent: usize) -> usize {
        1 + self.bodies[agent].len()
    }

    /// The environment's caption for an agent, at each step where it changes. Steps count from `steps.start`.
    pub(super) fn captions(&self, trajectory: &Trajectory<'_>, steps: Range<usize>) -> Vec<(usize, String)> {
        let Some(world) = self.world else { return Vec::new() };
        let present = steps.enumerate().filter(|&(_, step)| trajectory.is_present(step));
        let mut captions: Vec<_> = present
            .map(|(number, step)| (number, world.caption(trajectory, step).unwrap_or_default()))
            .collect();
        captions.dedup_by(|later, earlier| later.1 == earlier.1);
        captions
    }

    /// An agent's position and then its body points. A missing point or an outlier is NaN.
    pub(super) fn points(&self, trajectory: &Trajectory<'_>, step: usize) -> Vec<[f64; 2]> {
        let (_, agent) = trajectory.numbers();
        if !trajectory.is_present(step) {
            // An agent that waits for its turn stays where it was.
            let last_turn = (0..step).rev().find(|&earlier| !trajectory.is_waiting(earlier));
            return match last_turn.filter(|_| trajectory.is_waiting(step)) {
                Some(turn) => self.points(trajectory, turn),
                None => vec![[f64::NAN; 2]; self.point_count(agent)],
            };
        }
        let position = (self.locate)(trajectory, step).unwrap_or([f64::NAN; 2]);
        let body = self.bodies[agent].iter().map(|&columns| observed_point(trajectory, step, columns));
        let without_outlier =
            |point: [f64; 2]| if is_within(&self.fences, point) { point } else { [f64::NAN; 2] };
        [position].into_iter().chain(body).map(without_outlier).collect()
    }
}

fn is_within(fences: &[Fence; 2], [x, y]: [f64; 2]) -> bool {
    fences[0].contains(&x) && fences[1].contains(&y)
}

fn steps_of(demos: &Demonstrations, agent: usize) -> impl Iterator<Item = (Trajectory<'_>, usize)> + Clone {
    demos.trajectories(agent).flat_map(|trajectory| trajectory.steps().map(move |step| (trajectory, step)))
}

fn observed_point(trajectory: &Trajectory<'_>, step: usize, columns: [usize; 2]) -> [f64; 2] {
    columns.map(|column| trajectory.exact_observation(step, column))
}

/// The columns of the points that travel with an agent, except its position itself.
fn body(demos: &Demonstrations, agent: usize) -> Vec<[usize; 2]> {
    let candidates = body_points(&demos.space(agent).names.observations);
    let steps = steps_of(demos, agent);
    let stride = steps.clone().count().div_ceil(BODY_STEPS).max(1);
    let sample: Vec<_> = steps.step_by(stride).collect();
    let is_body_point = |&columns: &[usize; 2]| {
        let pairs = sample.iter().filter_map(|(trajectory, step)| {
            Some((observed_point(trajectory, *step, columns), trajectory.position(*step)?))
        });
        let (points, mut positions): (Vec<_>, Vec<_>) = pairs.filter(|([x, y], _)| !(x + y).is_nan()).unzip();
        let rounded =
            |points: &[[f64; 2]]| points.as_flattened().iter().map(|&axis| axis as f32).collect::<Vec<_>>();
        let is_position = rounded(&points) == rounded(&positions);
        let at_the_time = median_distance(&points, &positions);
        positions.shuffle(&mut random::generator(0, Stream::Episodes, 0));
        let at_other_times = median_distance(&points, &positions);
        !is_position && at_the_time < BODY_NEARNESS * at_other_times
    };
    let found: Vec<[usize; 2]> =
        candidates.iter().map(|point| [point[0], point[1]]).filter(is_body_point).collect();
    evenly(&found, MOST_BODY_POINTS)
}

fn median_distance(from: &[[f64; 2]], to: &[[f64; 2]]) -> f64 {
    let mut distances: Vec<f64> =
        from.iter().zip(to).map(|(from, to)| (from[0] - to[0]).hypot(from[1] - to[1])).collect();
    distances.sort_unstable_by(f64::total_cmp);
    distances.get(distances.len() / 2).copied().unwrap_or(0.0)
}
