//! What a model remembers of its training data, to tell when new data is unlike it.
//!
//! The likelihood cannot tell that, since it rises when the units shrink.

mod differences;
mod profile;

pub(crate) use differences::UNLIKE;
pub(crate) use profile::Profile;
use serde::{Deserialize, Serialize};

use super::encoder::Column;
use crate::demos::{Demonstrations, TimeUnit, Trajectory};
use crate::numeric::{Fence, mean_and_deviation, range};

const MOST_TRAJECTORIES: usize = 400;
/// Of a long trajectory, a profile reads at most so many blocks, spread evenly, of so many steps.
const MOST_BLOCKS: usize = 100;
const BLOCK_STEPS: usize = 200;
/// A value is wild if it is this many times the training range outside that range.
const WILD_REACH: f64 = 5.0;
/// Until the trajectories show otherwise, the log of a size is taken to differ by this much between them. That counts
/// as this many trajectories.
const USUAL_SPREAD: (f64, f64) = (0.2, 3.0);
/// A rate is the model's own if it is within this factor of one that it learned on.
const SAME_RATE: f64 = 1.1;

/// It is empty for a model that an earlier release stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reference {
    /// The observation's values, and then any continuous action's.
    columns: Vec<Usual>,
    /// How many samples the sizes rest on.
    samples: usize,
    /// The shortest, the median and the longest time between steps.
    intervals: Option<([f32; 3], TimeUnit)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Usual {
    /// Its lowest and highest value, wild ones aside.
    range: [f32; 2],
    /// Whether it is more than a flag or a count.
    is_real: bool,
    size: Option<LogSize>,
}

/// How large a column's changes are, or an action's values.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct LogSize {
    overall: f32,
    /// Its deviation between the samples, and its extremes among them.
    spread: f32,
    extremes: [f32; 2],
}

impl Reference {
    pub fn of(demos: &Demonstrations, agents: &[usize]) -> Self {
        let (space, most) = (demos.space(agents[0]), demos.step_count() * agents.len());
        let observed = (0..space.observation_width)
            .map(|index| Column::of(agents.iter().flat_map(|&agent| demos.column(agent, index)), most));
        let taken = (0..space.actions.width()).filter(|_| space.actions.choices().is_none()).map(|axis| {
            let values =
                agents.iter().flat_map(|&agent| demos.taken(agent)).map(|action| f64::from(action[axis]));
            Column::of(values.filter(|value| !value.is_nan()), most)
        });
        let usual =
            |column: Column| Usual { range: column.range(), is_real: !column.has_few_values(), size: None };
        let trajectories = demos.sample_trajectories(agents, MOST_TRAJECTORIES);
        let columns = observed.chain(taken).map(usual).collect();
        let mut reference = Self { columns, samples: 0, intervals: intervals(&trajectories) };
        reference.note_sizes(&trajectories);
        reference
    }

    fn note_sizes(&mut self, trajectories: &[Trajectory<'_>]) {
        let (mut overall, mut sample) = (Profile::new(self), Profile::new(self));
        let mut sizes = vec![Vec::new(); self.columns.len()];
        for own in trajectories.iter().map(|&trajectory| self.profile(trajectory)).collect::<Vec<_>>() {
            overall.absorb(&own);
            sample.absorb(&own);
            if sample.steps >= Profile::SAMPLE_STEPS {
                sizes.iter_mut().zip(&sample.columns).for_each(|(all, column)| all.extend(column.log_size()));
                sample = Profile::new(self);
            }
        }
        self.samples = overall.samples();
        for ((usual, column), sizes) in self.columns.iter_mut().zip(&overall.columns).zip(sizes) {
            usual.size = column.log_size().map(|overall| {
                let (deviation, freedom) =
                    (mean_and_deviation(sizes.iter().copied()).1, sizes.len().saturating_sub(1) as f64);
                let (prior, weight) = USUAL_SPREAD;
                let variance = (freedom * deviation.powi(2) + weight * prior.powi(2)) / (freedom + weight);
                let extremes = range(sizes.iter().chain([&overall]).map(|&size| size as f32)).into();
                LogSize { overall: overall as f32, spread: variance.sqrt() as f32, extremes }
            });
        }
    }

    fn profile(&self, trajectory: Trajectory<'_>) -> Profile {
        let mut profile = Profile::new(self);
        let stride = trajectory.steps().count().div_ceil(MOST_BLOCKS * BLOCK_STEPS);
        let steps = trajectory.steps().enumerate();
        for (number, step) in steps.filter(|(number, _)| (number / BLOCK_STEPS).is_multiple_of(stride)) {
            if stride > 1 && number.is_multiple_of(BLOCK_STEPS) {
                profile.skip_steps();
            }
            profile.add(
                self,
                trajectory.observation(step),
                trajectory.remainder(step),
                trajectory.action_values(step),
            );
        }
        profile
    }

    /// How many steps at the model's rate each of a trajectory's is, if it shows another rate.
    pub fn rate_factor(&self, trajectory: Trajectory<'_>) -> Option<f64> {
        let (known, unit) = self.intervals.as_ref()?;
        let (interval, _) = trajectory.interval().filter(|(_, own)| own.matches(unit))?;
        let known @ [_, median, _] = known.map(f64::from);
        let is_known = known.iter().any(|own| (own / SAME_RATE..own * SAME_RATE).contains(&interval));
        // Times are rounded in files, and rates are mostly simple multiples of each other.
        let (factor, simple) = (interval / median, |ratio: f64| (ratio / ratio.round() - 1.0).abs() < 0.02);
        let factor = match factor {
            _ if simple(factor) => factor.round(),
            _ if simple(1.0 / factor) => 1.0 / (1.0 / factor).round(),
            _ => factor,
        };
        (!is_known).then_some(factor)
    }

    /// For each column, the range outside which a value is wild. One that never changed has no limits.
    pub fn fences(&self) -> Vec<Fence> {
        let fence = |usual: &Usual| {
            let [low, high] = usual.range.map(f64::from);
            let reach = if low < high { WILD_REACH * (high - low) } else { f64::INFINITY };
            low - reach..=high + reach
        };
        self.columns.iter().map(fence).collect()
    }

    /// For each of so many observation values, whether it is more than a flag or a count.
    pub fn real_columns(&self, observed: usize) -> Vec<bool> {
        (0..observed).map(|column| self.columns.get(column).is_some_and(|usual| usual.is_real)).collect()
    }

    pub fn fits(&self, most_columns: usize) -> bool {
        self.columns.len() <= most_columns
    }
}

fn intervals(trajectories: &[Trajectory<'_>]) -> Option<([f32; 3], TimeUnit)> {
    let mut all: Vec<(f64, TimeUnit)> = trajectories.iter().filter_map(Trajectory::interval).collect();
    all.sort_by(|left, right| left.0.total_cmp(&right.0));
    let (median, unit) = all.get(all.len() / 2).filter(|_| 2 * all.len() > trajectories.len())?.clone();
    let intervals = [all[0].0, median, all[all.len() - 1].0].map(|interval| interval as f32);
    intervals.iter().all(|interval| interval.is_normal()).then_some((intervals, unit))
}
