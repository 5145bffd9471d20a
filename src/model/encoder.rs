//! From raw observations to a network's inputs: scaling, and a memory of the episode so far.

use serde::{Deserialize, Serialize};

use crate::numeric::{mean_and_deviation, range};

/// A scaled value is held within this many standard deviations, so that one wild reading cannot swamp a network.
const CLIP: f32 = 10.0;

/// What the demonstrations show of one observation value.
pub(super) struct Column {
    low: f32,
    high: f32,
    mean: f32,
    deviation: f32,
    two_valued: bool,
}

impl Column {
    pub fn of(values: impl Iterator<Item = f32> + Clone) -> Self {
        let (low, high) = range(values.clone());
        let (mean, deviation) = mean_and_deviation(values.clone().map(f64::from));
        let two_valued = values.into_iter().all(|value| value == low || value == high);
        Self { low, high, mean: mean as f32, deviation: deviation as f32, two_valued }
    }

    /// The offset and the unit. Flags go to 0 and 1, because standardising a rare one would make it huge.
    pub fn scaling(&self) -> [f32; 2] {
        let [offset, unit] =
            if self.two_valued { [self.low, self.high - self.low] } else { [self.mean, self.deviation] };
        let offset = if self.low <= self.high { offset } else { 0.0 };
        [offset, if unit.is_normal() && unit > 0.0 { unit } else { offset.abs().max(1.0) }]
    }

    /// The extremes that are worth remembering: a flag's rarer value, and both ends of anything else.
    pub fn traces(&self, column: usize) -> Vec<Trace> {
        match (self.low < self.high, self.two_valued) {
            (false, _) => vec![],
            (true, false) => vec![Trace::Highest(column), Trace::Lowest(column)],
            (true, true) if self.mean - self.low <= self.high - self.mean => vec![Trace::Highest(column)],
            (true, true) => vec![Trace::Lowest(column)],
        }
    }
}

/// One value of memory: an extreme of one scaled observation value, over the episode so far.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Trace {
    Highest(usize),
    Lowest(usize),
}

impl Trace {
    fn column(self) -> usize {
        let (Self::Highest(column) | Self::Lowest(column)) = self;
        column
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Encoder {
    /// Each observation value's offset and unit. Empty leaves observations raw.
    pub scaling: Vec<[f32; 2]>,
    pub memory: Vec<Trace>,
}

impl Encoder {
    /// The scaled observation, then the memory. `previous` is the last step's row, and empty at the start.
    pub fn encode(&self, observation: &[f32], previous: &[f32], row: &mut Vec<f32>) {
        row.extend_from_slice(observation);
        for (value, [offset, unit]) in row.iter_mut().zip(&self.scaling) {
            *value = ((*value - offset) / unit).clamp(-CLIP, CLIP);
        }
        for (place, trace) in (observation.len()..).zip(&self.memory) {
            let past = previous.get(place).copied();
            row.push(match *trace {
                Trace::Highest(column) => past.map_or(row[column], |past| past.max(row[column])),
                Trace::Lowest(column) => past.map_or(row[column], |past| past.min(row[column])),
            });
        }
    }

    /// Keeps the flags, which are the values with a single trace.
    pub fn remember_flags_only(&mut self) {
        let by_column = self.memory.chunk_by(|left, right| left.column() == right.column());
        self.memory = by_column.filter(|traces| traces.len() == 1).flatten().copied().collect();
    }

    pub fn fits(&self, width: usize) -> bool {
        (self.scaling.is_empty() || self.scaling.len() == width)
            && self.memory.iter().all(|trace| trace.column() < width)
    }
}
