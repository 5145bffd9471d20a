//! Events: an observation value crossing a threshold, up or down. For a flag, that is turning on or off.
//!
//! The rates of events describe how a team plays, in any environment and without rewards.

use crate::numeric::range;

/// A real value has a threshold near each of these quantiles.
const QUANTILES: [f32; 5] = [0.1, 0.3, 0.5, 0.7, 0.9];
/// The quantiles are estimated from up to about this many observations.
const SAMPLE: usize = 10_000;

/// Thresholds on scaled observations. Event `2 i` is a rise through threshold `i`, and event `2 i + 1` a fall.
pub(crate) struct Events {
    /// Each threshold, as the column that it applies to and its value.
    pub thresholds: Vec<(usize, f32)>,
}

impl Events {
    /// The events for the first `width` values of these rows.
    pub fn new<'a>(rows: impl ExactSizeIterator<Item = &'a [f32]> + Clone, width: usize) -> Self {
        // An odd stride does not fall in step with values that alternate.
        let stride = rows.len().div_ceil(SAMPLE) | 1;
        let mut thresholds = Vec::new();
        for column in 0..width {
            let values = rows.clone().map(|row| row[column]);
            // The extremes are added, since a sample could miss a rare flag.
            let (low, high) = range(values.clone());
            let mut sample: Vec<f32> = values.step_by(stride).chain([low, high]).collect();
            sample.sort_unstable_by(f32::total_cmp);
            thresholds.extend(thresholds_of(&sample).into_iter().map(|threshold| (column, threshold)));
        }
        Self { thresholds }
    }

    pub fn len(&self) -> usize {
        2 * self.thresholds.len()
    }

    /// The events of one step.
    pub fn between(&self, before: &[f32], after: &[f32]) -> impl Iterator<Item = usize> {
        self.thresholds.iter().enumerate().filter_map(|(index, &(column, threshold))| {
            let was_above = before[column] > threshold;
            (was_above != (after[column] > threshold)).then_some(2 * index + usize::from(was_above))
        })
    }

    /// Whether an observation is above each threshold.
    pub fn sides(&self, observation: &[f32]) -> impl Iterator<Item = bool> {
        self.thresholds.iter().map(|&(column, threshold)| observation[column] > threshold)
    }
}

/// The thresholds for one column's sorted values. Each lies halfway between two neighbouring distinct values, so a flag
/// gets a single threshold, and no sampled value lies on one.
fn thresholds_of(sorted: &[f32]) -> Vec<f32> {
    let (low, high) = (sorted[0], sorted[sorted.len() - 1]);
    if low == high {
        // The recordings never change this value, and a team that does should be noticed.
        return vec![low - 0.5, low + 0.5];
    }
    let below_high = sorted.partition_point(|&value| value < high) - 1;
    let near = |quantile: f32| {
        let value = sorted[((quantile * sorted.len() as f32) as usize).min(below_high)];
        value.midpoint(sorted[sorted.partition_point(|&other| other <= value)])
    };
    let mut thresholds = QUANTILES.map(near).to_vec();
    thresholds.dedup();
    thresholds
}

/// How far apart two lists of rates are: 0 if they are the same, and 1 if no event occurs in both.
pub(crate) fn gap(left: &[f32], right: &[f32]) -> f64 {
    let apart: f32 = left.iter().zip(right).map(|(left, right)| (left.sqrt() - right.sqrt()).powi(2)).sum();
    let total: f32 = left.iter().chain(right).sum();
    if total > 0.0 { f64::from(apart / total).sqrt() } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_get_one_threshold_and_real_values_one_for_each_quantile() {
        // A flag that is on once in 30,000 steps, a constant, and a ramp.
        let rows: Vec<[f32; 3]> = (0..30_000).map(|step| [f32::from(step == 7), 2.0, step as f32]).collect();
        let events = Events::new(rows.iter().map(|row| &row[..]), 3);
        assert_eq!(events.thresholds[..3], [(0, 0.5), (1, 1.5), (1, 2.5)]);
        assert_eq!(events.thresholds.len(), 3 + QUANTILES.len());
        for (&(_, threshold), quantile) in events.thresholds[3..].iter().zip(QUANTILES) {
            assert!((threshold / 30_000.0 - quantile).abs() < 0.001);
        }
        // The flag turns on, and the ramp falls through its two highest thresholds.
        let found: Vec<usize> = events.between(&[0.0, 2.0, 29_000.0], &[1.0, 2.0, 16_000.0]).collect();
        assert_eq!(found, [0, 13, 15]);
    }

    #[test]
    fn the_gap_runs_from_0_to_1() {
        assert_eq!([gap(&[0.2, 0.1], &[0.2, 0.1]), gap(&[0.25, 0.0], &[0.0, 4.0])], [0.0, 1.0]);
    }
}
