//! What a model remembers of its training data, to tell when new data is unlike it.
//!
//! The likelihood cannot serve for this, since it rises when all values shrink, as after a change of units.

mod differences;
mod summary;

pub(crate) use differences::UNLIKE;
use serde::{Deserialize, Serialize};
pub(crate) use summary::DataSummary;

use super::column::Column;
use crate::demos::{Demonstrations, TimeUnit, Trajectory};
use crate::numeric::{Fence, mean_and_deviation, range};

const MOST_TRAJECTORIES: usize = 400;
/// A long trajectory is sampled: at most `MOST_BLOCKS` evenly spread blocks are read, of `BLOCK_STEPS` steps each.
const MOST_BLOCKS: usize = 100;
const BLOCK_STEPS: usize = 200;
/// A value is an outlier if it lies outside the training range by more than this many times that range's width.
const OUTLIER_REACH: f64 = 5.0;
/// The prior standard deviation of a log size between samples, and how many samples that prior is worth.
const PRIOR_SPREAD: f64 = 0.2;
const PRIOR_SAMPLES: f64 = 3.0;
/// A frame rate counts as familiar if it is within this factor of the training data's lowest, median or highest.
const SAME_RATE: f64 = 1.1;

/// Statistics of a role's training data. They are empty if the stored model has none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reference {
    /// The observation's values, and then any continuous action's.
    columns: Vec<ColumnReference>,
    /// How many samples the sizes rest on.
    samples: usize,
    /// The shortest, the median and the longest time between steps.
    intervals: Option<([f32; 3], TimeUnit)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct ColumnReference {
    /// Its lowest and highest value, without outliers.
    range: [f32; 2],
    /// Whether it is real-valued, rather than a flag or a count.
    is_real: bool,
    size: Option<LogSize>,
}

/// The log of a column's typical size: that of its change in a step for an observation, or of its value for an action.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct LogSize {
    overall: f32,
    /// The standard deviation between samples.
    spread: f32,
    /// The lowest and the highest among the samples and `overall`.
    extremes: [f32; 2],
}

impl LogSize {
    /// From the log size in all the data, and that in each sample. The spread is shrunk towards its prior.
    fn new(overall: f64, samples: &[f64]) -> Self {
        let (_, deviation) = mean_and_deviation(samples.iter().copied());
        let freedom = samples.len().saturating_sub(1) as f64;
        let variance =
            (freedom * deviation.powi(2) + PRIOR_SAMPLES * PRIOR_SPREAD.powi(2)) / (freedom + PRIOR_SAMPLES);
        let extremes = range(samples.iter().chain([&overall]).map(|&size| size as f32)).into();
        Self { overall: overall as f32, spread: variance.sqrt() as f32, extremes }
    }
}

impl Reference {
    pub fn of(demos: &Demonstrations, agents: &[usize]) -> Self {
        let space = demos.space(agents[0]);
        let most_values = demos.step_count() * agents.len();
        let continuous_axes = if space.actions.choices().is_none() { space.actions.width() } else { 0 };
        let observed =
            (0..space.observation_width).map(|index| Column::observed(demos, agents, index, most_values));
        let taken = (0..continuous_axes).map(|axis| Column::taken(demos, agents, axis, most_values));
        let usual = |column: Column| ColumnReference {
            range: column.range(),
            is_real: !column.has_few_values(),
            size: None,
        };
        let trajectories = demos.sample_trajectories(agents, MOST_TRAJECTORIES);
        let columns = observed.chain(taken).map(usual).collect();
        let mut reference = Self { columns, samples: 0, intervals: intervals(&trajectories) };
        reference.measure_sizes(&trajectories);
        reference
    }

    /// Whether these recordings give exactly these statistics, and so are taken to be the training data. It is false
    /// unless a real-valued column was measured, since other recordings may have the same ranges of flags and counts.
    pub fn identifies(&self, demos: &Demonstrations, agents: &[usize]) -> bool {
        self.columns.iter().any(|column| column.size.is_some()) && *self == Self::of(demos, agents)
    }

    fn measure_sizes(&mut self, trajectories: &[Trajectory<'_>]) {
        let mut overall = DataSummary::new(self);
        // Short trajectories are pooled until they have enough steps to make a sample.
        let mut sample = DataSummary::new(self);
        let mut sample_sizes = vec![Vec::new(); self.columns.len()];
        for &trajectory in trajectories {
            let summary = self.summarise(trajectory);
            overall.absorb(&summary);
            sample.absorb(&summary);
            if sample.steps >= DataSummary::SAMPLE_STEPS {
                for (sizes, column) in sample_sizes.iter_mut().zip(&sample.columns) {
                    sizes.extend(column.log_size());
                }
                sample = DataSummary::new(self);
            }
        }
        self.samples = overall.samples();
        for ((usual, column), sizes) in self.columns.iter_mut().zip(&overall.columns).zip(sample_sizes) {
            usual.size = column.log_size().map(|overall| LogSize::new(overall, &sizes));
        }
    }

    fn summarise(&self, trajectory: Trajectory<'_>) -> DataSummary {
        let mut summary = DataSummary::new(self);
        let stride = trajectory.steps().count().div_ceil(MOST_BLOCKS * BLOCK_STEPS);
        let steps = trajectory.steps().enumerate();
        for (number, step) in steps.filter(|(number, _)| (number / BLOCK_STEPS).is_multiple_of(stride)) {
            if stride > 1 && number.is_multiple_of(BLOCK_STEPS) {
                summary.skip_steps();
            }
            summary.add(
                self,
                trajectory.observation(step),
                trajectory.remainder(step),
                trajectory.action_values(step),
            );
        }
        summary
    }

    /// The trajectory's time between steps, divided by the training data's median. `None` if its frame rate is
    /// familiar, or if the two cannot be compared.
    pub fn rate_factor(&self, trajectory: Trajectory<'_>) -> Option<f64> {
        let (known, unit) = self.intervals.as_ref()?;
        let (interval, _) = trajectory.interval().filter(|(_, its_unit)| its_unit.matches(unit))?;
        let known @ [_, median, _] = known.map(f64::from);
        let is_known = known.iter().any(|known| (known / SAME_RATE..known * SAME_RATE).contains(&interval));
        // Times are rounded in files, and rates are mostly simple multiples of each other.
        let is_nearly_whole = |ratio: f64| (ratio / ratio.round() - 1.0).abs() < 0.02;
        let ratio = interval / median;
        let factor = if is_nearly_whole(ratio) {
            ratio.round()
        } else if is_nearly_whole(1.0 / ratio) {
            1.0 / (1.0 / ratio).round()
        } else {
            ratio
        };
        (!is_known).then_some(factor)
    }

    /// For each column, the range outside which a value is an outlier. A constant column has no limits.
    pub fn fences(&self) -> Vec<Fence> {
        let fence = |usual: &ColumnReference| {
            let [low, high] = usual.range.map(f64::from);
            let reach = if low < high { OUTLIER_REACH * (high - low) } else { f64::INFINITY };
            low - reach..=high + reach
        };
        self.columns.iter().map(fence).collect()
    }

    /// For each of the `observed` observation values, whether it is real-valued, rather than a flag or a count.
    pub fn real_columns(&self, observed: usize) -> Vec<bool> {
        (0..observed).map(|column| self.columns.get(column).is_some_and(|usual| usual.is_real)).collect()
    }

    pub fn fits(&self, most_columns: usize) -> bool {
        self.columns.len() <= most_columns
    }
}

/// The shortest, the median and the longest time between steps. `None` unless most trajectories show that time.
fn intervals(trajectories: &[Trajectory<'_>]) -> Option<([f32; 3], TimeUnit)> {
    let mut timed: Vec<(f64, TimeUnit)> = trajectories.iter().filter_map(Trajectory::interval).collect();
    if 2 * timed.len() <= trajectories.len() {
        return None;
    }
    timed.sort_by(|(left, _), (right, _)| left.total_cmp(right));
    let (shortest, _) = timed[0];
    let (median, unit) = timed[timed.len() / 2].clone();
    let (longest, _) = timed[timed.len() - 1];
    let intervals = [shortest, median, longest].map(|interval| interval as f32);
    intervals.iter().all(|interval| interval.is_normal()).then_some((intervals, unit))
}
