//! Features of an agent's position that depend on neither its heading nor its place.

mod survey;

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use super::Layout;
use crate::demos::METRES_IN_A_DEGREE;

/// The features of the agent's own path: over a window of steps, and at its last.
const OWN_FEATURES: (usize, usize) = (4, 2);

/// Which of an agent's values say where it, its body points and its teammates are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Geometry {
    /// The observation columns of its position. It has these, or `movement`, or both.
    position: Option<[usize; 2]>,
    /// The action's axes that are the position's next change.
    movement: Option<[usize; 2]>,
    /// Where the position is in degrees: which axis is the latitude, and its usual value.
    latitude: Option<(usize, f32)>,
    /// The observation columns of each of the nearest teammates' offsets.
    teammates: Vec<Vec<usize>>,
    /// Pairs of body points, each by its observation columns.
    bones: Vec<[Vec<usize>; 2]>,
    /// The observation columns that depend on heading or place, and the action's axes that do.
    pub place_columns: Vec<usize>,
    pub heading_axes: Vec<usize>,
    /// The mean distance that it covers in a step.
    usual_speed: f32,
    /// Each feature's mean and deviation.
    scaling: Vec<[f32; 2]>,
}

/// A step as the features need it.
#[derive(Clone, Copy)]
pub(crate) struct Moment<'a> {
    row: &'a [f32],
    velocity: Option<[f64; 2]>,
    speed: f64,
    /// The angle from the velocity before, if the agent moved in both steps.
    turn: Option<f64>,
}

impl Geometry {
    /// How many features describe a window of steps. They come first.
    pub fn averages(&self) -> usize {
        OWN_FEATURES.0 + self.teammates.len()
    }

    pub fn width(&self) -> usize {
        self.averages() + OWN_FEATURES.1 + 3 * self.teammates.len() + self.bones.len()
    }

    /// From a step's encoded row and action.
    pub fn moment<'a>(
        &self,
        layout: &Layout,
        (row, action): (&'a [f32], &[f32]),
        before: Option<&Moment<'_>>,
    ) -> Moment<'a> {
        let change = match (self.movement, self.position.zip(before)) {
            (Some(axes), _) => Some(axes.map(|axis| {
                let [offset, unit] = layout.head().scaling()[axis];
                f64::from(offset + unit * action[axis])
            })),
            (None, Some((columns, before))) => {
                Some(columns.map(|column| value(layout, row, column) - value(layout, before.row, column)))
            }
            (None, None) => None,
        };
        let known = change.filter(|change| change.iter().all(|axis| axis.is_finite()));
        let velocity = known.map(|change| self.on_the_ground(layout, row, change));
        let speed = velocity.map_or(0.0, length);
        // Rounding gives a step that stands still a heading of its own.
        let moves = |speed: f64| speed > 1e-3 * f64::from(self.usual_speed);
        let earlier =
            before.filter(|before| moves(before.speed) && moves(speed)).and_then(|own| own.velocity);
        Moment { row, velocity, speed, turn: earlier.zip(velocity).map(|(from, to)| angle(from, to)) }
    }

    /// Adds the features of the last of some consecutive moments.
    pub fn push(&self, layout: &Layout, window: &[Moment<'_>], out: &mut Vec<f32>) {
        let (first, now, usual) = (window[0], window[window.len() - 1], f64::from(self.usual_speed));
        // The first moments' velocity and turn depend on steps before the window.
        let (moved, turned) = (&window[1..], window.get(2..).unwrap_or_default());
        let speeds = || moved.iter().filter(|own| own.velocity.is_some()).map(|own| own.speed);
        let turns = || turned.iter().filter_map(|own| own.turn);
        let velocities = moved.iter().filter_map(|own| own.velocity);
        let heading = velocities.fold([0.0; 2], |sum, own| [sum[0] + own[0], sum[1] + own[1]]);
        let (speed, turning) = (mean(speeds()).unwrap_or(usual), mean(turns().map(f64::abs)).unwrap_or(0.5));
        let straightness = length(heading) / speeds().sum::<f64>().max(1e-3 * usual);

        let start = out.len();
        let mut add = |value: f64| out.push(value as f32);
        add((0.1 + speed / usual).ln());
        add((0.05 + turning).ln());
        add((1.02 - straightness).ln());
        add(mean(turns()).unwrap_or(0.0));
        for columns in &self.teammates {
            let [then, now] = [first, now].map(|own| self.teammate(layout, own.row, columns).1);
            add(((then - now) / moved.len().max(1) as f64 / usual).asinh());
        }
        add((0.1 + now.velocity.map_or(speed, length) / usual).ln());
        add(now.turn.map_or(turning, f64::abs));
        for columns in &self.teammates {
            let (offset, distance) = self.teammate(layout, now.row, columns);
            let (sine, cosine) = angle(heading, offset).sin_cos();
            [(1.0 + distance / usual).ln(), cosine, sine].into_iter().for_each(&mut add);
        }
        for [from, to] in &self.bones {
            let gap =
                |(&from, &to): (&usize, &usize)| value(layout, now.row, to) - value(layout, now.row, from);
            add(from.iter().zip(to).map(|axes| gap(axes).powi(2)).sum::<f64>().sqrt());
        }
        for (feature, [mean, deviation]) in out[start..].iter_mut().zip(&self.scaling) {
            *feature = ((*feature - mean) / deviation).clamp(-6.0, 6.0);
        }
    }

    /// Its offset in the plane, and its distance with any height.
    fn teammate(&self, layout: &Layout, row: &[f32], columns: &[usize]) -> ([f64; 2], f64) {
        let offset = self.on_the_ground(layout, row, [0, 1].map(|axis| value(layout, row, columns[axis])));
        let height = columns.get(2).map_or(0.0, |&column| value(layout, row, column));
        (offset, length([length(offset), height]))
    }

    /// An offset in metres, if it was in degrees.
    fn on_the_ground(&self, layout: &Layout, row: &[f32], offset: [f64; 2]) -> [f64; 2] {
        let Some((north, usual)) = self.latitude else { return offset };
        let latitude = self.position.map_or(usual.into(), |columns| value(layout, row, columns[north]));
        let east = offset[1 - north] - 360.0 * (offset[1 - north] / 360.0).round();
        [east * (latitude * PI / 180.0).cos(), offset[north]].map(|degrees| degrees * METRES_IN_A_DEGREE)
    }

    /// Whether one that came from a file suits an agent with so many observation values and continuous actions.
    pub fn fits(&self, observed: usize, axes: usize) -> bool {
        let groups = self.teammates.iter().chain(self.bones.iter().flatten());
        groups.flatten().chain(self.position.iter().flatten()).all(|&column| column < observed)
            && self.movement.iter().flatten().all(|&axis| axis < axes)
            && self.teammates.iter().all(|columns| columns.len() >= 2)
            && self.latitude.is_none_or(|(axis, _)| axis < 2)
            && self.usual_speed > 0.0
            && self.scaling.len() == self.width()
    }
}

fn value(layout: &Layout, row: &[f32], column: usize) -> f64 {
    layout.unscaled(column, row[column])
}

fn length([x, y]: [f64; 2]) -> f64 {
    (x * x + y * y).sqrt()
}

/// The turn from one direction to another, anticlockwise and within ±π.
fn angle(from: [f64; 2], to: [f64; 2]) -> f64 {
    (from[0] * to[1] - from[1] * to[0]).atan2(from[0] * to[0] + from[1] * to[1])
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}

#[cfg(test)]
mod tests;
