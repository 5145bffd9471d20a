//! Finding the position, the body points and the teammates among an agent's values.

use super::{Geometry, Moment, mean};
use crate::demos::points::body_points;
use crate::demos::{Demonstrations, Trajectory, derived};
use crate::model::{Features, Layout, Seen};
use crate::numeric::{evenly, mean_and_deviation};
use crate::space::{AgentSpace, CHANGE_IN};

/// The survey reads the first so many steps of so many trajectories.
const SAMPLE: (usize, usize) = (500, 40);
const MOST_TEAMMATES: usize = 3;
const MOST_BONES: usize = 28;
/// A value stands for the position, or for its change, if it is off by less than this share of the change.
const TOLERANCE: f64 = 0.2;

/// A step whose position is known, and the change in that by the next step.
type Move<'a> = (Trajectory<'a>, usize, [f64; 2], [f64; 2]);

impl Geometry {
    /// `None` unless the agents observe their position, or act by changing it.
    pub fn of(layout: &Layout, demos: &Demonstrations, agents: &[usize]) -> Option<Self> {
        let sample = demos.sample_trajectories(agents, SAMPLE.1);
        let mut geometry = Self::unscaled(layout, demos, &sample)?;
        geometry.latitude = geometry.latitude.zip(demos.latitude_axis(agents[0])).map(|(_, axis)| {
            (axis, mean(moves(&sample).iter().map(|(_, _, place, _)| place[axis])).unwrap_or(0.0) as f32)
        });

        let encoded: Vec<_> = sample.iter().map(|&trajectory| encode(layout, trajectory)).collect();
        let speeds = encoded.iter().flat_map(|steps| geometry.moments(layout, steps));
        geometry.usual_speed = mean(speeds.filter_map(|own| own.velocity.map(|_| own.speed)))? as f32;
        let mut rows = Vec::new();
        for moments in encoded.iter().map(|steps| geometry.moments(layout, steps)) {
            for step in 0..moments.len() {
                geometry.push(layout, &moments[step.saturating_sub(Features::WARM_UP)..=step], &mut rows);
            }
        }
        let scaling = |feature: usize| {
            let values = rows.iter().skip(feature).step_by(geometry.width());
            let (mean, deviation) = mean_and_deviation(values.map(|&value| value.into()));
            // What varies only by rounding must not be blown up.
            [mean, deviation.max(1e-3 * mean.abs()).max(1e-3)].map(|value| value as f32)
        };
        geometry.scaling = (0..geometry.width()).map(scaling).collect();
        let is_finite = geometry.scaling.iter().flatten().all(|value| value.is_finite());
        (geometry.usual_speed.is_normal() && is_finite).then_some(geometry)
    }

    fn unscaled(layout: &Layout, demos: &Demonstrations, sample: &[Trajectory<'_>]) -> Option<Self> {
        let (space, moves) = (layout.space(), moves(sample));
        let axes = if layout.is_discrete() { 0 } else { space.actions.width() };
        let mut position =
            matching(space.observation_width, &moves, |(own, step, place, _), column, axis| {
                own.exact_observation(*step, column) - place[axis]
            });
        let mut movement = matching(axes, &moves, |(own, step, _, change), column, axis| {
            f64::from(own.action_values(*step)[column]) - change[axis]
        });
        let is_told = position.is_some() || movement.is_some();

        let (names, count) = (&space.names.observations, demos.columns().map_or(0, |own| own.teammates));
        let dimensions = derived::teammate_axes(names, count).len();
        let first_teammate = names.len() - count * dimensions;
        let points = body_points(&names[..first_teammate]);
        if !is_told {
            // Where several body points move, the first stands for the agent.
            let moves = |point: &&Vec<usize>| point.iter().all(|&column| axis_of(space, column).is_some());
            let point = points.iter().find(moves)?;
            position = Some([point[0], point[1]]);
            movement = Some([axis_of(space, point[0])?, axis_of(space, point[1])?]);
        }
        let offsets: Vec<usize> = (first_teammate..names.len()).collect();
        let teammates = offsets.chunks(dimensions.max(1)).filter(|columns| columns.len() >= 2);
        let flat = points.iter().flat_map(|point| &point[..2]);
        let place_columns: Vec<usize> =
            position.iter().flatten().chain(flat).chain(&offsets).copied().collect();
        let changes = place_columns.iter().filter_map(|&column| axis_of(space, column));
        Some(Self {
            position,
            movement,
            latitude: is_told.then_some((0, 0.0)),
            teammates: teammates.take(MOST_TEAMMATES).map(<[usize]>::to_vec).collect(),
            bones: bones(&points),
            heading_axes: movement.into_iter().flatten().chain(changes).collect(),
            place_columns,
            usual_speed: 0.0,
            scaling: Vec::new(),
        })
    }

    fn moments<'a>(&self, layout: &Layout, steps: &'a [(Vec<f32>, Vec<f32>)]) -> Vec<Moment<'a>> {
        let mut moments = Vec::new();
        steps
            .iter()
            .for_each(|(row, action)| moments.push(self.moment(layout, (row, action), moments.last())));
        moments
    }
}

fn moves<'a>(sample: &[Trajectory<'a>]) -> Vec<Move<'a>> {
    let of_trajectory = |&own: &Trajectory<'a>| {
        own.steps().zip(own.steps().skip(1)).take(SAMPLE.0).filter_map(move |(step, next)| {
            let (place, later) = (own.position(step)?, own.position(next)?);
            Some((own, step, place, [later[0] - place[0], later[1] - place[1]]))
        })
    };
    sample.iter().flat_map(of_trajectory).collect()
}

/// For each axis, the first of so many columns whose `error` from it is small.
fn matching(
    columns: usize,
    moves: &[Move<'_>],
    error: impl Fn(&Move<'_>, usize, usize) -> f64,
) -> Option<[usize; 2]> {
    let of_axis = |axis: usize| {
        let bar = TOLERANCE * mean(moves.iter().map(|(.., change)| change[axis].abs()))?;
        (0..columns).find(|&column| {
            let errors = moves.iter().map(|own| error(own, column, axis).abs());
            mean(errors.filter(|error| !error.is_nan())).is_some_and(|error| error < bar)
        })
    };
    Some([of_axis(0)?, of_axis(1)?])
}

/// The action's axis that is the change in an observation's column.
fn axis_of(space: &AgentSpace, column: usize) -> Option<usize> {
    let name = [CHANGE_IN, &space.observation_name(column)].concat();
    space.names.actions.iter().position(|action| *action == name)
}

/// Every pair of points. Of too many pairs, it takes some spread evenly.
fn bones(points: &[Vec<usize>]) -> Vec<[Vec<usize>; 2]> {
    let pairs: Vec<[usize; 2]> =
        (0..points.len()).flat_map(|to| (0..to).map(move |from| [from, to])).collect();
    evenly(&pairs, MOST_BONES).into_iter().map(|pair| pair.map(|point| points[point].clone())).collect()
}

fn encode(layout: &Layout, trajectory: Trajectory<'_>) -> Vec<(Vec<f32>, Vec<f32>)> {
    let mut steps: Vec<(Vec<f32>, Vec<f32>)> = Vec::new();
    for step in trajectory.steps().take(SAMPLE.0) {
        let (observation, remainders) = (trajectory.observation(step), trajectory.remainder(step));
        let (row, action) = steps.last().map_or((&[][..], &[][..]), |(row, action)| (row, action));
        let row = layout.row(Seen { observation, remainders, mask: None }, row, action);
        steps.push((row, layout.encode_action(trajectory.action_values(step))));
    }
    steps
}
