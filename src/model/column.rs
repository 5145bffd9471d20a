//! Statistics of one column of the demonstrations.

use super::encoder::Extreme;
use crate::demos::Demonstrations;
use crate::numeric::{fence, mean_and_deviation};

/// A column with no more distinct values than this is a flag, a category or a count.
const FEW_VALUES: usize = 12;

/// Statistics of one observation or action value in the demonstrations, without outliers.
pub(super) struct Column {
    low: f64,
    high: f64,
    pub mean: f64,
    pub deviation: f64,
    /// How many distinct values it has. Counting stops at `FEW_VALUES + 1`.
    distinct: usize,
}

impl Column {
    /// `at_most` is a bound on the number of values.
    pub fn of(values: impl Iterator<Item = f64> + Clone, at_most: usize) -> Self {
        let fence = fence(values.clone(), at_most);
        let mut distinct = Vec::new();
        let (mut low, mut high) = (f64::MAX, f64::MIN);
        let inliers = values.filter(|value| fence.contains(value)).inspect(|&value| {
            (low, high) = (low.min(value), high.max(value));
            if distinct.len() <= FEW_VALUES && !distinct.contains(&value) {
                distinct.push(value);
            }
        });
        let (mean, deviation) = mean_and_deviation(inliers);
        Self { low, high, mean, deviation, distinct: distinct.len() }
    }

    /// One value of these agents' observations.
    pub fn observed(demos: &Demonstrations, agents: &[usize], index: usize, at_most: usize) -> Self {
        Self::of(agents.iter().flat_map(|&agent| demos.column(agent, index)), at_most)
    }

    /// One axis of these agents' continuous actions.
    pub fn taken(demos: &Demonstrations, agents: &[usize], axis: usize, at_most: usize) -> Self {
        let values =
            agents.iter().flat_map(|&agent| demos.taken(agent)).map(|action| f64::from(action[axis]));
        Self::of(values.filter(|value| !value.is_nan()), at_most)
    }

    /// The offset and the unit. Flags go to 0 and 1, because standardising a rare one would make it huge.
    pub fn scaling(&self) -> (f64, f32) {
        let (offset, unit) = match self.distinct {
            0 => (0.0, 1.0),
            1 | 2 => (self.low, (self.high - self.low) as f32),
            _ => (self.mean, self.deviation as f32),
        };
        (offset, if unit.is_normal() { unit } else { (offset as f32).abs().max(1.0) })
    }

    /// The lowest and the highest value. With no values, nothing is out of range.
    pub fn range(&self) -> [f32; 2] {
        if self.distinct == 0 { [f32::MIN, f32::MAX] } else { [self.low as f32, self.high as f32] }
    }

    pub fn has_few_values(&self) -> bool {
        self.distinct <= FEW_VALUES
    }

    /// The extremes that are worth remembering: a flag's rarer value, and both ends of anything else.
    pub fn extremes(&self, column: usize) -> Vec<Extreme> {
        match self.distinct {
            0 | 1 => vec![],
            2 if self.mean - self.low <= self.high - self.mean => vec![Extreme::Highest(column)],
            2 => vec![Extreme::Lowest(column)],
            _ => vec![Extreme::Highest(column), Extreme::Lowest(column)],
        }
    }
}
