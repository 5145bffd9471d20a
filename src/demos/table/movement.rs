//! The action of an agent that recorded none: the next change in some of its values.

use super::columns::Columns;
use super::sheet::{Row, Sheet};
use crate::text::plain_name;

/// The words by which a column is known as a longitude.
pub(in crate::demos) const LONGITUDES: [&str; 4] = ["lon", "long", "lng", "longitude"];

pub(super) struct Movement(Vec<Axis>);

struct Axis {
    field: usize,
    /// It is measured in every so many of the agent's rows, as where GPS is slower than another sensor.
    stride: usize,
    /// Whether it starts again after 360.
    is_longitude: bool,
}

impl Movement {
    /// `rows` are all of an agent's rows that have values.
    pub fn new(sheet: &Sheet, rows: &[&Row], fields: &[usize], columns: &Columns) -> Self {
        let axis = |&field: &usize| {
            let name = &sheet.fields[field].name;
            let is_named = plain_name(name).split('_').any(|word| LONGITUDES.contains(&word));
            let is_longitude = columns.degrees.map_or(is_named, |degrees| {
                degrees && (is_named || columns.position_or_movement().first() == Some(name))
            });
            let known = (0..rows.len()).filter(|&row| !sheet.values(rows[row])[field].is_nan());
            Axis {
                field,
                stride: stride(known.clone().zip(known.skip(1)).map(|(row, next)| next - row).collect()),
                is_longitude,
            }
        };
        Self(fields.iter().map(axis).collect())
    }

    /// The movement at each of an agent's rows in one episode, which come with their steps. A row's next step is the
    /// one after it, or any row within `reach` of its time.
    pub fn along(&self, sheet: &Sheet, rows: &[(usize, &Row)], reach: f64) -> Vec<f32> {
        let mut all = vec![f32::NAN; rows.len() * self.0.len()];
        let follows = |&[(step, row), (later, next)]: &[(usize, &Row); 2]| {
            later == step + 1 || next.time - row.time <= reach
        };
        for (number, axis) in self.0.iter().enumerate() {
            let value = |row: usize| sheet.values(rows[row].1)[axis.field];
            let known = (0..rows.len()).filter(|&row| !value(row).is_nan());
            for (from, to) in known.clone().zip(known.skip(1)) {
                if 2 * (to - from) <= 3 * axis.stride && rows[from..=to].array_windows().all(follows) {
                    let change = axis.change(value(from), value(to)) / (to - from) as f64;
                    (from..to).for_each(|row| all[row * self.0.len() + number] = change as f32);
                }
            }
        }
        all
    }
}

impl Axis {
    fn change(&self, from: f64, to: f64) -> f64 {
        let crosses = self.is_longitude && (350.0..=360.0).contains(&(to - from).abs());
        to - from - if crosses { 360_f64.copysign(to - from) } else { 0.0 }
    }
}

/// The usual gap if nearly all are within one of it, and otherwise 1. Values that are missing by chance have no stride.
fn stride(mut gaps: Vec<usize>) -> usize {
    gaps.sort_unstable();
    let usual = gaps.get(gaps.len() / 2).copied().unwrap_or(1);
    let regular = gaps.iter().filter(|&&gap| gap > 1 && gap.abs_diff(usual) <= 1).count();
    if gaps.len() > 2 && 5 * regular >= 4 * gaps.len() { usual } else { 1 }
}
