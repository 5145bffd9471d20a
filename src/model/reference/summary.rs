//! A summary of some steps' values, which takes constant memory however many there are.

use super::Reference;

/// Sizes are counted in bins of a third of a doubling, from 2⁻²² of a column's range up.
const BINS: usize = 96;
const BINS_IN_A_DOUBLING: f64 = 3.0;
const SMALLEST_LOG2: f64 = -22.0;
/// A column's typical size is this quantile of its sizes. A high one depends little on how often an agent rests.
const QUANTILE: f64 = 0.9;
/// The quantile is estimated only from this many sizes or more.
const LEAST_SIZES: u64 = 100;
/// A value is outside the training range only if it is beyond an end by this share of the range's width.
const MARGIN: f64 = 0.1;

/// Running statistics of some steps, to compare with a [`Reference`].
#[derive(Clone)]
pub(crate) struct DataSummary {
    pub(super) columns: Vec<ColumnSummary>,
    /// How many trajectories it has taken in, and their steps.
    trajectories: usize,
    pub(super) steps: usize,
    /// Whether the next step continues a trajectory that is already counted.
    is_under_way: bool,
}

#[derive(Clone)]
pub(super) struct ColumnSummary {
    /// The previous step's value, or NaN if there is none.
    last: f64,
    /// How many values were not missing.
    count: u64,
    /// The number and the sum of the values below the training range, and of those above it.
    outside: [(u64, f64); 2],
    /// The sizes of an observation's changes, or of an action. A size of 0 does not count.
    sizes: [u32; BINS],
}

impl DataSummary {
    /// Short trajectories count as one sample for every this many steps.
    pub(super) const SAMPLE_STEPS: usize = 150;

    pub fn new(reference: &Reference) -> Self {
        let blank = ColumnSummary { last: f64::NAN, count: 0, outside: [(0, 0.0); 2], sizes: [0; BINS] };
        Self { columns: vec![blank; reference.columns.len()], trajectories: 0, steps: 0, is_under_way: false }
    }

    /// Takes in a step. `remainders` is what `f32` rounded away from the observation, or is empty.
    pub fn add(&mut self, reference: &Reference, observation: &[f32], remainders: &[f32], action: &[f32]) {
        if !self.is_under_way {
            self.trajectories += 1;
            self.is_under_way = true;
        }
        self.steps += 1;
        let values = observation.iter().chain(action).enumerate();
        for ((stats, usual), (column, &value)) in self.columns.iter_mut().zip(&reference.columns).zip(values)
        {
            let value = f64::from(value) + remainders.get(column).map_or(0.0, |&rest| rest.into());
            let before = std::mem::replace(&mut stats.last, value);
            if value.is_nan() {
                continue;
            }
            stats.count += 1;
            let [low, high] = usual.range.map(f64::from);
            let margin = MARGIN * (high - low) + 1e-5 * low.abs().max(high.abs());
            if value < low - margin || value > high + margin {
                let (count, sum) = &mut stats.outside[usize::from(value > high)];
                *count += 1;
                *sum += value;
            }
            let size = if column < observation.len() { value - before } else { value }.abs();
            if usual.is_real && size > 0.0 {
                let bin =
                    (f64::from(((size / (high - low)) as f32).log2()) - SMALLEST_LOG2) * BINS_IN_A_DOUBLING;
                let count = &mut stats.sizes[(bin as usize).min(BINS - 1)];
                *count = count.saturating_add(1);
            }
        }
    }

    pub fn end_trajectory(&mut self) {
        self.is_under_way = false;
        self.skip_steps();
    }

    /// Marks a break, so that no change is measured between the last step and the next.
    pub(super) fn skip_steps(&mut self) {
        self.columns.iter_mut().for_each(|column| column.last = f64::NAN);
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        self.trajectories += other.trajectories;
        self.steps += other.steps;
        for (column, other) in self.columns.iter_mut().zip(&other.columns) {
            column.count += other.count;
            for (count, other_count) in column.sizes.iter_mut().zip(other.sizes) {
                *count = count.saturating_add(other_count);
            }
            for ((count, sum), (other_count, other_sum)) in column.outside.iter_mut().zip(other.outside) {
                *count += other_count;
                *sum += other_sum;
            }
        }
    }

    /// How many independent samples its steps are worth.
    pub(super) fn samples(&self) -> usize {
        self.trajectories.min(self.steps / Self::SAMPLE_STEPS).max(1)
    }
}

impl ColumnSummary {
    /// The mean of the values on one side of the training range, if most lie there.
    pub fn mostly_outside(&self) -> Option<f64> {
        let side = self.outside.iter().find(|(count, _)| 2 * count > self.count);
        side.map(|(count, sum)| sum / *count as f64)
    }

    /// The log of the high quantile of the sizes, as a share of the column's range.
    pub fn log_size(&self) -> Option<f64> {
        let total: u64 = self.sizes.iter().copied().map(u64::from).sum();
        if total < LEAST_SIZES {
            return None;
        }
        let mut wanted = QUANTILE * total as f64;
        for (bin, count) in self.sizes.map(f64::from).into_iter().enumerate() {
            if wanted <= count {
                let log2 = (bin as f64 + wanted / count) / BINS_IN_A_DOUBLING + SMALLEST_LOG2;
                return Some(log2 * std::f64::consts::LN_2);
            }
            wanted -= count;
        }
        None
    }
}
