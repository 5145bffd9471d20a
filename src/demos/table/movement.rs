//! Stands in for actions that were not recorded: the action is the change in some columns up to the next step.

use super::columns::Columns;
use super::sheet::{Row, Sheet};
use crate::demos::positions::is_named_as_longitude;

pub(super) struct Movement(Vec<Axis>);

struct Axis {
    field: usize,
    /// The field has a value once in this many of the agent's rows, as when GPS is slower than another sensor.
    stride: usize,
    /// Whether it wraps around after 360 degrees.
    is_longitude: bool,
}

impl Movement {
    /// `rows` are all of an agent's rows that have values.
    pub fn new(sheet: &Sheet, rows: &[&Row], fields: &[usize], columns: &Columns) -> Self {
        let axis = |&field: &usize| {
            let is_longitude = is_longitude(&sheet.fields[field].name, columns);
            let known = (0..rows.len()).filter(|&row| !sheet.values(rows[row])[field].is_nan());
            let gaps = known.clone().zip(known.skip(1)).map(|(row, next)| next - row).collect();
            Axis { field, stride: stride(gaps), is_longitude }
        };
        Self(fields.iter().map(axis).collect())
    }

    /// The movement at each of an agent's rows in one episode, flattened, with NaN where it is unknown. Each row comes
    /// with its step. Two rows are consecutive if their steps are, or if their times are within `reach`.
    pub fn along(&self, sheet: &Sheet, rows: &[(usize, &Row)], reach: f64) -> Vec<f32> {
        let mut movements = vec![f32::NAN; rows.len() * self.0.len()];
        let follows = |&[(step, row), (later, next)]: &[(usize, &Row); 2]| {
            later == step + 1 || next.time - row.time <= reach
        };
        for (number, axis) in self.0.iter().enumerate() {
            let value = |row: usize| sheet.values(rows[row].1)[axis.field];
            let known = (0..rows.len()).filter(|&row| !value(row).is_nan());
            for (from, to) in known.clone().zip(known.skip(1)) {
                if 2 * (to - from) <= 3 * axis.stride && rows[from..=to].array_windows().all(follows) {
                    let change = change(value(from), value(to), axis.is_longitude) / (to - from) as f64;
                    (from..to).for_each(|row| movements[row * self.0.len() + number] = change as f32);
                }
            }
        }
        movements
    }
}

pub(crate) fn is_longitude(name: &str, columns: &Columns) -> bool {
    let is_named = is_named_as_longitude(name);
    let is_first_axis = columns.position_or_movement().first().is_some_and(|first| first == name);
    columns.degrees.map_or(is_named, |degrees| degrees && (is_named || is_first_axis))
}

/// `to - from`, but the short way round for a longitude that crosses the date line.
pub(crate) fn change(from: f64, to: f64, is_longitude: bool) -> f64 {
    let crosses = is_longitude && (350.0..=360.0).contains(&(to - from).abs());
    to - from - if crosses { 360_f64.copysign(to - from) } else { 0.0 }
}

/// The median gap between known values, if four in five gaps are above 1 and within 1 of it. Otherwise the values are
/// missing at random, and the stride is 1.
fn stride(mut gaps: Vec<usize>) -> usize {
    gaps.sort_unstable();
    let usual = gaps.get(gaps.len() / 2).copied().unwrap_or(1);
    let regular = gaps.iter().filter(|&&gap| gap > 1 && gap.abs_diff(usual) <= 1).count();
    if gaps.len() > 2 && 5 * regular >= 4 * gaps.len() { usual } else { 1 }
}
