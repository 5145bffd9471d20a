//! Features of an agent's position that depend on neither its heading nor its place.

use std::f64::consts::PI;

use super::Geometry;
use crate::demos::METRES_IN_A_DEGREE;
use crate::model::Layout;

/// How the agent moves at one step, with that step's encoded row.
#[derive(Clone, Copy)]
pub(crate) struct Motion<'a> {
    row: &'a [f32],
    pub(super) velocity: Option<[f64; 2]>,
    pub(super) speed: f64,
    /// The angle from the velocity before, if the agent moved in both steps.
    turn: Option<f64>,
}

impl Geometry {
    /// The motion at a step, from its encoded row and action, and the motion at the step before.
    pub fn motion<'a>(
        &self,
        layout: &Layout,
        (row, action): (&'a [f32], &[f32]),
        before: Option<&Motion<'_>>,
    ) -> Motion<'a> {
        let change = match (self.movement, self.position.zip(before)) {
            (Some(axes), _) => Some(axes.map(|axis| {
                let [offset, unit] = layout.head().scaling()[axis];
                f64::from(offset + unit * action[axis])
            })),
            (None, Some((columns, before))) => Some(
                columns.map(|column| unscaled(layout, row, column) - unscaled(layout, before.row, column)),
            ),
            (None, None) => None,
        };
        let known = change.filter(|change| change.iter().all(|axis| axis.is_finite()));
        let velocity = known.map(|change| self.in_metres(layout, row, change));
        let speed = velocity.map_or(0.0, length);
        // An agent that stands still has no turn, since its heading would be rounding noise.
        let moves = |speed: f64| speed > 1e-3 * f64::from(self.usual_speed);
        let earlier =
            before.filter(|before| moves(before.speed) && moves(speed)).and_then(|before| before.velocity);
        Motion { row, velocity, speed, turn: earlier.zip(velocity).map(|(from, to)| angle(from, to)) }
    }

    /// Appends the standardised features of the last step of `window`, which is a run of consecutive steps.
    pub fn push(&self, layout: &Layout, window: &[Motion<'_>], out: &mut Vec<f32>) {
        let (first, now) = (window[0], window[window.len() - 1]);
        let usual_speed = f64::from(self.usual_speed);
        // The first velocity and the first two turns may depend on steps before the window, so they are left out.
        let moved = &window[1..];
        let turned = window.get(2..).unwrap_or_default();
        let speeds = || moved.iter().filter(|motion| motion.velocity.is_some()).map(|motion| motion.speed);
        let turns = || turned.iter().filter_map(|motion| motion.turn);
        let velocities = moved.iter().filter_map(|motion| motion.velocity);
        let heading = velocities.fold([0.0; 2], |[x, y], [dx, dy]| [x + dx, y + dy]);
        let speed = mean(speeds()).unwrap_or(usual_speed);
        let turning = mean(turns().map(f64::abs)).unwrap_or(0.5);
        let straightness = length(heading) / speeds().sum::<f64>().max(1e-3 * usual_speed);

        let start = out.len();
        let mut add = |value: f64| out.push(value as f32);
        // Over the window: the agent's path, and how fast it closes on each teammate.
        add((0.1 + speed / usual_speed).ln());
        add((0.05 + turning).ln());
        add((1.02 - straightness).ln());
        add(mean(turns()).unwrap_or(0.0));
        for columns in &self.teammates {
            let (_, first_distance) = self.teammate(layout, first.row, columns);
            let (_, last_distance) = self.teammate(layout, now.row, columns);
            let closing_speed = (first_distance - last_distance) / moved.len().max(1) as f64;
            add((closing_speed / usual_speed).asinh());
        }
        // At the last step: the speed and the turn, each teammate's distance and bearing, and each bone's length.
        add((0.1 + now.velocity.map_or(speed, length) / usual_speed).ln());
        add(now.turn.map_or(turning, f64::abs));
        for columns in &self.teammates {
            let (offset, distance) = self.teammate(layout, now.row, columns);
            let (sine, cosine) = angle(heading, offset).sin_cos();
            add((1.0 + distance / usual_speed).ln());
            add(cosine);
            add(sine);
        }
        for [from, to] in &self.bones {
            let coordinate = |column: usize| unscaled(layout, now.row, column);
            let gaps = from.iter().zip(to).map(|(&from, &to)| coordinate(to) - coordinate(from));
            add(gaps.map(|gap| gap.powi(2)).sum::<f64>().sqrt());
        }
        for (feature, [mean, deviation]) in out[start..].iter_mut().zip(&self.scaling) {
            *feature = ((*feature - mean) / deviation).clamp(-6.0, 6.0);
        }
    }

    /// A teammate's offset in the plane, and its distance, which includes any difference in height.
    fn teammate(&self, layout: &Layout, row: &[f32], columns: &[usize]) -> ([f64; 2], f64) {
        let offset = self.in_metres(layout, row, [0, 1].map(|axis| unscaled(layout, row, columns[axis])));
        let height = columns.get(2).map_or(0.0, |&column| unscaled(layout, row, column));
        (offset, length([length(offset), height]))
    }

    /// Converts an offset in degrees to metres east and north. An offset in any other unit is returned as it is.
    fn in_metres(&self, layout: &Layout, row: &[f32], offset: [f64; 2]) -> [f64; 2] {
        let Some((north, usual)) = self.latitude else { return offset };
        let latitude = self.position.map_or(usual.into(), |columns| unscaled(layout, row, columns[north]));
        let east = offset[1 - north] - 360.0 * (offset[1 - north] / 360.0).round();
        [east * (latitude * PI / 180.0).cos(), offset[north]].map(|degrees| degrees * METRES_IN_A_DEGREE)
    }
}

fn unscaled(layout: &Layout, row: &[f32], column: usize) -> f64 {
    layout.unscaled(column, row[column])
}

fn length([x, y]: [f64; 2]) -> f64 {
    (x * x + y * y).sqrt()
}

/// The turn from one direction to another, anticlockwise and within ±π.
fn angle(from: [f64; 2], to: [f64; 2]) -> f64 {
    (from[0] * to[1] - from[1] * to[0]).atan2(from[0] * to[0] + from[1] * to[1])
}

pub(super) fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}
