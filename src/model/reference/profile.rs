//! A summary of some steps' values, which takes constant memory however many there are.

use super::Reference;

/// Sizes are counted in bins of a third of a doubling, from 2⁻²² of a column's range up.
const BINS: usize = 96;
const BINS_IN_A_DOUBLING: f64 = 3.0;
const SMALLEST: f64 = -22.0;
/// A high quantile depends little on how much of the time an agent rests.
const QUANTILE: f64 = 0.9;
/// That quantile is known once there are this many sizes.
const LEAST_SIZES: u64 = 100;
/// A value is outside the training range once it is beyond it by this share of it.
const MARGIN: f64 = 0.1;

#[derive(Clone)]
pub(crate) struct Profile {
    pub(super) columns: Vec<ColumnProfile>,
    /// How many trajectories it has taken in, and their steps.
    trajectories: usize,
    pub(super) steps: usize,
    is_under_way: bool,
}

#[derive(Clone)]
pub(super) struct ColumnProfile {
    last: f64,
    count: u64,
    /// The number and the sum of the values below the training range, and of those above it.
    outside: [(u64, f64); 2],
    /// The sizes of an observation's changes, or of an action. A size of 0 does not count.
    sizes: [u32; BINS],
}

impl Profile {
    /// Short trajectories count as one sample for each so many steps.
    pub(super) const SAMPLE_STEPS: usize = 150;

    pub fn new(reference: &Reference) -> Self {
        let blank = ColumnProfile { last: f64::NAN, count: 0, outside: [(0, 0.0); 2], sizes: [0; BINS] };
        Self { columns: vec![blank; reference.columns.len()], trajectories: 0, steps: 0, is_under_way: false }
    }

    /// Takes in a step. `remainders` is what `f32` rounded away from the observation, or is empty.
    pub fn add(&mut self, reference: &Reference, observation: &[f32], remainders: &[f32], action: &[f32]) {
        self.trajectories += usize::from(!std::mem::replace(&mut self.is_under_way, true));
        self.steps += 1;
        let values = observation.iter().chain(action).enumerate();
        for ((own, usual), (column, &value)) in self.columns.iter_mut().zip(&reference.columns).zip(values) {
            let value = f64::from(value) + remainders.get(column).map_or(0.0, |&rest| rest.into());
            let before = std::mem::replace(&mut own.last, value);
            if value.is_nan() {
                continue;
            }
            own.count += 1;
            let [low, high] = usual.range.map(f64::from);
            let margin = MARGIN * (high - low) + 1e-5 * low.abs().max(high.abs());
            if value < low - margin || value > high + margin {
                let (count, sum) = &mut own.outside[usize::from(value > high)];
                (*count, *sum) = (*count + 1, *sum + value);
            }
            let size = if column < observation.len() { value - before } else { value }.abs();
            if usual.is_real && size > 0.0 {
                let bin = (f64::from(((size / (high - low)) as f32).log2()) - SMALLEST) * BINS_IN_A_DOUBLING;
                let count = &mut own.sizes[(bin as usize).min(BINS - 1)];
                *count = count.saturating_add(1);
            }
        }
    }

    pub fn end_trajectory(&mut self) {
        self.is_under_way = false;
        self.skip_steps();
    }

    /// The next step does not follow the last.
    pub(super) fn skip_steps(&mut self) {
        self.columns.iter_mut().for_each(|column| column.last = f64::NAN);
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        (self.trajectories, self.steps) = (self.trajectories + other.trajectories, self.steps + other.steps);
        for (own, other) in self.columns.iter_mut().zip(&other.columns) {
            own.count += other.count;
            own.sizes.iter_mut().zip(other.sizes).for_each(|(own, other)| *own = own.saturating_add(other));
            for (own, other) in own.outside.iter_mut().zip(other.outside) {
                *own = (own.0 + other.0, own.1 + other.1);
            }
        }
    }

    /// How many independent samples its steps are worth.
    pub(super) fn samples(&self) -> usize {
        self.trajectories.min(self.steps / Self::SAMPLE_STEPS).max(1)
    }
}

impl ColumnProfile {
    /// The mean of the values on one side of the training range, if most lie there.
    pub fn mostly_outside(&self) -> Option<f64> {
        let side = self.outside.iter().find(|(count, _)| 2 * count > self.count);
        side.map(|(count, sum)| sum / *count as f64)
    }

    /// The log of the high quantile of the sizes, as a share of the column's range.
    pub fn log_size(&self) -> Option<f64> {
        let total: u64 = self.sizes.iter().copied().map(u64::from).sum();
        let mut wanted = QUANTILE * total as f64;
        for (bin, count) in self.sizes.map(f64::from).into_iter().enumerate().filter(|_| total >= LEAST_SIZES)
        {
            if wanted <= count {
                return Some(
                    ((bin as f64 + wanted / count) / BINS_IN_A_DOUBLING + SMALLEST) * std::f64::consts::LN_2,
                );
            }
            wanted -= count;
        }
        None
    }
}
