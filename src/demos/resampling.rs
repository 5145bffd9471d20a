//! Measuring a recording's rate of steps, and resampling it to another rate.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::time::Unit;
use super::track::{Entry, Track};
use super::{Demonstrations, Episode, Header, Trajectory};
use crate::error::Result;
use crate::numeric::remainder;
use crate::text::two_digits;

/// An agent's usual gap is estimated from this many of its first steps.
const SAMPLE_STEPS: usize = 200;
/// An episode has a rate if four gaps in five are within this factor of the mean. Rounded times vary that much.
const JITTER: f64 = 1.75;
/// A change of rate is looked for between blocks of this many steps.
const BLOCK_STEPS: usize = 40;
/// Keeps floating-point error from moving a value that should be whole across a step's boundary.
const NUDGE: f64 = 1e-3;

/// The unit of a table's times. Two rates can be compared only if their units match.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TimeUnit {
    /// The name of the `step` column, if its numbers were not converted. Whole numbers may have no known unit, and
    /// then columns of the same name are taken to have the same unit.
    column: Option<String>,
    is_seconds: bool,
}

impl TimeUnit {
    pub fn matches(&self, other: &Self) -> bool {
        self.is_seconds && other.is_seconds || self.column.is_some() && self.column == other.column
    }
}

impl Trajectory<'_> {
    /// The time between the agent's steps, if it is regular. Agents that take turns have none.
    pub(crate) fn interval(&self) -> Option<(f64, TimeUnit)> {
        let (episode, demos) = (self.episode(), self.episode().demos);
        let mean = even_gap(episode, &(0..episode.len()).collect::<Vec<_>>())?;
        let (_, agent) = self.numbers();
        if !demos.tracks[agent].waiting.is_empty() {
            return None;
        }
        // One agent may be recorded less often than another.
        let strides = self.steps().zip(self.steps().skip(1)).map(|(before, after)| after - before);
        let mut strides: Vec<usize> = strides.take(SAMPLE_STEPS).collect();
        strides.sort_unstable();
        let interval = mean * *strides.get(strides.len() / 2)? as f64;

        let unit = demos.clock.unit;
        let scale = unit.map_or(Some(1.0), |unit| unit.in_a_second().or_else(|| demos.columns()?.rate))?;
        let column = demos.id_columns[1].clone().filter(|_| matches!(unit, None | Some(Unit::Seconds)));
        Some((interval / scale, TimeUnit { column, is_seconds: unit.is_some() }))
    }
}

/// The mean time from each of these steps to the next, if those gaps are even.
fn even_gap(episode: Episode<'_>, steps: &[usize]) -> Option<f64> {
    let gaps = steps.array_windows().map(|&[step, next]| episode.time_value(next) - episode.time_value(step));
    let mean = gaps.clone().sum::<f64>() / gaps.len() as f64;
    let even = gaps.clone().filter(|gap| (1.0 / JITTER..JITTER).contains(&(gap / mean))).count();
    (5 * even >= 4 * gaps.len()).then_some(mean)
}

/// Finds the first block of steps whose rate differs from the rate at the episode's start. Returns the block's first
/// step, and the new rate divided by the old.
fn rate_change(episode: Episode<'_>) -> Option<(usize, f64)> {
    let has_rows =
        |&step: &usize| (0..episode.demos.agent_count()).any(|agent| episode.agent(agent).is_present(step));
    let steps: Vec<usize> = (0..episode.len()).filter(has_rows).collect();
    let blocks = steps.windows(BLOCK_STEPS + 1).step_by(BLOCK_STEPS / 2);
    let mut blocks = blocks.filter_map(|block| Some((block[0], even_gap(episode, block)?)));
    let (_, first) = blocks.next()?;
    blocks.map(|(start, gap)| (start, first / gap)).find(|(_, ratio)| !(1.0 / JITTER..JITTER).contains(ratio))
}

/// The resampled step in which an original step starts. `factor` is the number of resampled steps per original step.
pub(crate) fn resampled_step(step: usize, factor: f64) -> usize {
    (step as f64 * factor + NUDGE) as usize
}

impl Demonstrations {
    /// A warning that names the first episode whose rate changes, and says how many do. A game of turns has no rate.
    pub(super) fn rate_change_warning(&self) -> Option<String> {
        let has_turns = self.tracks.iter().any(|track| !track.waiting.is_empty());
        let episodes = self.episodes().filter(|_| !has_turns);
        let mut changes = episodes.filter_map(|episode| Some((episode, rate_change(episode)?)));
        let (episode, (step, ratio)) = changes.next()?;
        let more = Some(changes.count()).filter(|&more| more > 0);
        Some(format!(
            "episode {}, near step {}: the rate changes by a factor of {}{}; \
             split the episode there, since each is read at one rate",
            episode.name(),
            episode.time(step),
            two_digits(ratio),
            more.map(|more| format!(" (the first of {} such episodes)", more + 1)).unwrap_or_default()
        ))
    }

    /// Resamples the steps at which one agent is present, and drops the other agents. `factors` gives each episode's
    /// number of new steps per original step. The observation columns marked in `is_real` are interpolated, a movement
    /// is divided among the steps that it overlaps, and every other value is that of the latest original step.
    pub(crate) fn resampled(&self, agent: usize, factors: &[f64], is_real: &[bool]) -> Result<Self> {
        let mut track = Track::new(self.space(agent).clone());
        let mut headers = Vec::new();
        track.subtask_names = self.subtask_names(agent).to_vec();
        for (episode, &factor) in self.episodes().zip(factors) {
            let trajectory = episode.agent(agent);
            let start = track.len();
            let steps: Vec<usize> = trajectory.steps().collect();
            let count = steps.len().checked_sub(1).map_or(0, |last| resampled_step(last, factor) + 1);
            for number in 0..count {
                let [from, to] = [number, number + 1].map(|number| number as f64 / factor);
                push_between(&mut track, trajectory, &steps, from..to, is_real)?;
            }
            track.final_observations.push(None);
            headers.push(Header {
                rows: start..track.len(),
                name: Some(episode.name()),
                file: episode.header().file.clone(),
                ..Header::default()
            });
        }
        Ok(Self { source: self.source.clone(), ..Self::unchecked(headers, vec![track]) })
    }
}

/// Adds one resampled step. `span` is the range that it covers, as fractional indices into the original `steps`.
fn push_between(
    track: &mut Track,
    trajectory: Trajectory<'_>,
    steps: &[usize],
    span: Range<f64>,
    is_real: &[bool],
) -> Result<()> {
    let at = |number: usize| steps[number.min(steps.len() - 1)];
    let first = resampled_step(1, span.start);
    let step = at(first);
    let fraction = (span.start - first as f64).max(0.0);
    let observed = |(column, &is_real): (usize, &bool)| {
        let [now, next] = [step, at(first + 1)].map(|step| trajectory.exact_observation(step, column));
        if is_real && !next.is_nan() { now + fraction * (next - now) } else { now }
    };
    let exact: Vec<f64> = is_real.iter().enumerate().map(observed).collect();
    let mut action = trajectory.action_values(step).to_vec();
    if trajectory.space().acts_by_moving() {
        action.fill(0.0);
        for number in first..((span.end - NUDGE).ceil() as usize).max(first + 1) {
            let overlap = span.end.min(number as f64 + 1.0) - span.start.max(number as f64);
            let moved = trajectory.action_values(at(number));
            action.iter_mut().zip(moved).for_each(|(sum, moved)| *sum += overlap as f32 * moved);
        }
    }
    let remainders: Vec<f32> = exact.iter().map(|&value| remainder(value)).collect();
    track.push(Some(Entry {
        observation: &exact.iter().map(|&value| value as f32).collect::<Vec<_>>(),
        remainders: Some(&remainders[..]).filter(|_| !trajectory.remainder(step).is_empty()),
        action: &action,
        subtask: trajectory.subtask(step),
        mask: trajectory.mask(step),
        ..Entry::default()
    }))
}
