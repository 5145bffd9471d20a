//! Finding the position, the body points and the teammates among an agent's values.

use super::Geometry;
use super::motion::{Motion, mean};
use crate::demos::points::body_points;
use crate::demos::{Demonstrations, Trajectory, derived};
use crate::model::{Features, Layout, RawObservation};
use crate::numeric::{evenly, mean_and_deviation};
use crate::space::{AgentSpace, CHANGE_IN};

/// Only a sample of the data is read: at most this many trajectories, and this many steps from the start of each.
const SAMPLE_TRAJECTORIES: usize = 40;
const SAMPLE_STEPS: usize = 500;
const MOST_TEAMMATES: usize = 3;
const MOST_BONES: usize = 28;
/// A value stands for the position, or for its change, if it is off by less than this share of the change.
const TOLERANCE: f64 = 0.2;

/// A step whose position is known, as is the next step's.
struct Move<'a> {
    trajectory: Trajectory<'a>,
    step: usize,
    position: [f64; 2],
    /// The next step's position, less this one's.
    change: [f64; 2],
}

impl Geometry {
    /// `None` unless the agents observe their position, or act by changing it.
    pub fn of(layout: &Layout, demos: &Demonstrations, agents: &[usize]) -> Option<Self> {
        let sample = demos.sample_trajectories(agents, SAMPLE_TRAJECTORIES);
        let mut geometry = Self::unscaled(layout, demos, &sample)?;
        // `unscaled` leaves a placeholder here if the position could be in degrees.
        geometry.latitude = geometry.latitude.and(demos.latitude_axis(agents[0])).map(|axis| {
            let usual = mean(moves(&sample).iter().map(|moved| moved.position[axis]));
            (axis, usual.unwrap_or(0.0) as f32)
        });

        let encoded: Vec<_> = sample.iter().map(|&trajectory| encode(layout, trajectory)).collect();
        let motions = encoded.iter().flat_map(|steps| geometry.motions(layout, steps));
        let speeds = motions.filter(|motion| motion.velocity.is_some()).map(|motion| motion.speed);
        geometry.usual_speed = mean(speeds)? as f32;
        let mut rows = Vec::new();
        for motions in encoded.iter().map(|steps| geometry.motions(layout, steps)) {
            for step in 0..motions.len() {
                geometry.push(layout, &motions[step.saturating_sub(Features::WARM_UP)..=step], &mut rows);
            }
        }
        let scaling = |feature: usize| {
            let values = rows.iter().skip(feature).step_by(geometry.width());
            let (mean, deviation) = mean_and_deviation(values.map(|&value| value.into()));
            // The deviation has a floor, so that a feature that varies only by rounding is not magnified.
            [mean, deviation.max(1e-3 * mean.abs()).max(1e-3)].map(|value| value as f32)
        };
        geometry.scaling = (0..geometry.width()).map(scaling).collect();
        let is_finite = geometry.scaling.iter().flatten().all(|value| value.is_finite());
        (geometry.usual_speed.is_normal() && is_finite).then_some(geometry)
    }

    /// Finds the columns. The latitude, the usual speed and the scaling are left for [`of`](Self::of) to measure.
    fn unscaled(layout: &Layout, demos: &Demonstrations, sample: &[Trajectory<'_>]) -> Option<Self> {
        let space = layout.space();
        let moves = moves(sample);
        let axes = if layout.is_discrete() { 0 } else { space.actions.width() };
        let mut position = matching_columns(space.observation_width, &moves, |moved, column, axis| {
            moved.trajectory.exact_observation(moved.step, column) - moved.position[axis]
        });
        let mut movement = matching_columns(axes, &moves, |moved, column, axis| {
            f64::from(moved.trajectory.action_values(moved.step)[column]) - moved.change[axis]
        });
        let has_recorded_position = position.is_some() || movement.is_some();

        let names = &space.names.observations;
        let teammate_count = demos.columns().map_or(0, |columns| columns.teammates);
        let dimensions = derived::teammate_axes(names, teammate_count).len();
        let first_teammate = names.len() - teammate_count * dimensions;
        let points = body_points(&names[..first_teammate]);
        if !has_recorded_position {
            // Where several body points move, the first stands for the agent.
            let is_moved =
                |point: &&Vec<usize>| point.iter().all(|&column| change_axis(space, column).is_some());
            let point = points.iter().find(is_moved)?;
            position = Some([point[0], point[1]]);
            movement = Some([change_axis(space, point[0])?, change_axis(space, point[1])?]);
        }
        let offsets: Vec<usize> = (first_teammate..names.len()).collect();
        let teammates = offsets.chunks(dimensions.max(1)).filter(|columns| columns.len() >= 2);
        let planar_columns = points.iter().flat_map(|point| &point[..2]);
        let place_columns: Vec<usize> =
            position.iter().flatten().chain(planar_columns).chain(&offsets).copied().collect();
        let changes = place_columns.iter().filter_map(|&column| change_axis(space, column));
        Some(Self {
            position,
            movement,
            latitude: has_recorded_position.then_some((0, 0.0)),
            teammates: teammates.take(MOST_TEAMMATES).map(<[usize]>::to_vec).collect(),
            bones: bones(&points),
            heading_axes: movement.into_iter().flatten().chain(changes).collect(),
            place_columns,
            usual_speed: 0.0,
            scaling: Vec::new(),
        })
    }

    fn motions<'a>(&self, layout: &Layout, steps: &'a [(Vec<f32>, Vec<f32>)]) -> Vec<Motion<'a>> {
        let mut motions = Vec::new();
        for (row, action) in steps {
            motions.push(self.motion(layout, (row, action), motions.last()));
        }
        motions
    }
}

fn moves<'a>(sample: &[Trajectory<'a>]) -> Vec<Move<'a>> {
    let mut moves = Vec::new();
    for &trajectory in sample {
        for (step, next) in trajectory.steps().zip(trajectory.steps().skip(1)).take(SAMPLE_STEPS) {
            if let (Some(position), Some(later)) = (trajectory.position(step), trajectory.position(next)) {
                let change = [later[0] - position[0], later[1] - position[1]];
                moves.push(Move { trajectory, step, position, change });
            }
        }
    }
    moves
}

/// For each of the two axes, the first column in `0..columns` whose `error(move, column, axis)` is small on average.
fn matching_columns(
    columns: usize,
    moves: &[Move<'_>],
    error: impl Fn(&Move<'_>, usize, usize) -> f64,
) -> Option<[usize; 2]> {
    let column_for = |axis: usize| {
        let limit = TOLERANCE * mean(moves.iter().map(|moved| moved.change[axis].abs()))?;
        (0..columns).find(|&column| {
            let errors = moves.iter().map(|moved| error(moved, column, axis).abs());
            mean(errors.filter(|error| !error.is_nan())).is_some_and(|error| error < limit)
        })
    };
    Some([column_for(0)?, column_for(1)?])
}

/// The action's axis that is the change in an observation's column.
fn change_axis(space: &AgentSpace, column: usize) -> Option<usize> {
    let name = [CHANGE_IN, &space.observation_name(column)].concat();
    space.names.actions.iter().position(|action| *action == name)
}

/// Every pair of body points, or an evenly spread selection if there are more than [`MOST_BONES`] pairs.
fn bones(points: &[Vec<usize>]) -> Vec<[Vec<usize>; 2]> {
    let pairs: Vec<[usize; 2]> =
        (0..points.len()).flat_map(|to| (0..to).map(move |from| [from, to])).collect();
    evenly(&pairs, MOST_BONES).into_iter().map(|pair| pair.map(|point| points[point].clone())).collect()
}

/// The encoded row and action of each of a trajectory's first [`SAMPLE_STEPS`] steps.
fn encode(layout: &Layout, trajectory: Trajectory<'_>) -> Vec<(Vec<f32>, Vec<f32>)> {
    let mut steps: Vec<(Vec<f32>, Vec<f32>)> = Vec::new();
    for step in trajectory.steps().take(SAMPLE_STEPS) {
        let (observation, remainders) = (trajectory.observation(step), trajectory.remainder(step));
        let (row, action) = steps.last().map_or((&[][..], &[][..]), |(row, action)| (row, action));
        let row = layout.row(RawObservation { observation, remainders, mask: None }, row, action);
        steps.push((row, layout.encode_action(trajectory.action_values(step))));
    }
    steps
}
