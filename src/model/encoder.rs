//! From raw observations to a network's inputs: scaling, gaps, and a memory of the episode so far.

use serde::{Deserialize, Serialize};

use super::geometry::Geometry;
use crate::numeric::fence;

/// A scaled value is held within this many standard deviations, so that one wild reading cannot swamp a network.
pub(super) const CLIP: f32 = 10.0;
/// A column with no more distinct values than this is a flag, a cue or a count.
const FEW_VALUES: usize = 12;
/// A value that changes by more standard deviations a step than this is a speed or a noise, and not a position.
const SMOOTH: f32 = 0.4;

/// What the demonstrations show of one value, wild readings aside.
pub(super) struct Column {
    low: f64,
    high: f64,
    pub mean: f64,
    pub deviation: f64,
    /// How many distinct values it has, up to one more than a few.
    distinct: usize,
}

impl Column {
    /// `at_most` is a bound on the number of values.
    pub fn of(values: impl Iterator<Item = f64> + Clone, at_most: usize) -> Self {
        let (fence, mut distinct) = (fence(values.clone(), at_most), Vec::new());
        let (mut low, mut high) = (f64::MAX, f64::MIN);
        let tame = values.filter(|value| fence.contains(value)).inspect(|&value| {
            (low, high) = (low.min(value), high.max(value));
            if distinct.len() <= FEW_VALUES && !distinct.contains(&value) {
                distinct.push(value);
            }
        });
        let (mean, deviation) = crate::numeric::mean_and_deviation(tame);
        Self { low, high, mean, deviation, distinct: distinct.len() }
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
    pub fn traces(&self, column: usize) -> Vec<Trace> {
        match self.distinct {
            0 | 1 => vec![],
            2 if self.mean - self.low <= self.high - self.mean => vec![Trace::Highest(column)],
            2 => vec![Trace::Lowest(column)],
            _ => vec![Trace::Highest(column), Trace::Lowest(column)],
        }
    }
}

/// The mean size of a scaled value's change from one step to the next, if it is a real value that moves smoothly.
pub(super) fn usual_change(pairs: impl Iterator<Item = [f64; 2]>) -> Option<f32> {
    let pairs: Vec<[f64; 2]> = pairs.filter(|[before, after]| !(after - before).is_nan()).collect();
    let sizes = pairs.iter().map(|[before, after]| (after - before).abs().min(CLIP.into()));
    let change = (sizes.sum::<f64>() / pairs.len() as f64) as f32;
    let is_real = !Column::of(pairs.iter().map(|[before, _]| *before), pairs.len()).has_few_values();
    (is_real && change.is_normal() && change < SMOOTH).then_some(change)
}

/// One value of memory: an extreme of one scaled observation value, over the episode so far.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Trace {
    Highest(usize),
    Lowest(usize),
}

impl Trace {
    pub fn column(self) -> usize {
        let (Self::Highest(column) | Self::Lowest(column)) = self;
        column
    }

    /// The extreme once this step's scaled observation is taken in.
    pub fn after(self, past: Option<f32>, scaled: &[f32]) -> f32 {
        let now = scaled[self.column()];
        past.map_or(now, |past| if matches!(self, Self::Highest(_)) { past.max(now) } else { past.min(now) })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Encoder {
    /// Each observation value's offset and unit. Empty leaves observations raw.
    pub scaling: Vec<[f32; 2]>,
    pub memory: Vec<Trace>,
    /// What `f32` rounded away from each offset. Empty where that does not matter.
    pub offset_remainders: Vec<f32>,
    /// The values that training sometimes missed. Each gets a flag that says when it is missing.
    pub gaps: Vec<usize>,
    /// The values that held-out data showed to be noise. They are encoded as 0.
    pub muted: Vec<usize>,
    /// How many members of the role have habits of their own. Each gets a flag.
    pub members: usize,
    /// Whose flag is set. An agent that the role never met has none.
    pub member: Option<usize>,
    /// How many earlier steps π sees.
    pub history: usize,
    /// The real values whose movement a recogniser is shown, each with its usual change in one step, once scaled.
    pub moving: Vec<(usize, f32)>,
    /// What a recogniser is shown of any position.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub geometry: Option<Geometry>,
}

impl Encoder {
    /// The scaled observation, the flags for gaps, and those for members. A missing value is the one before it,
    /// from `previous`, which is the last step's row and empty at the start.
    pub fn encode(&self, observation: &[f32], remainders: &[f32], previous: &[f32], row: &mut Vec<f32>) {
        row.extend_from_slice(observation);
        let remainder = |values: &[f32], column: usize| values.get(column).copied().unwrap_or(0.0);
        for (column, (value, [offset, unit])) in row.iter_mut().zip(&self.scaling).enumerate() {
            let fine = remainder(remainders, column) - remainder(&self.offset_remainders, column);
            *value = ((*value - offset + fine) / unit).clamp(-CLIP, CLIP);
        }
        for (column, value) in row.iter_mut().enumerate().filter(|(_, value)| value.is_nan()) {
            *value = previous.get(column).copied().unwrap_or(0.0);
        }
        self.muted.iter().for_each(|&column| row[column] = 0.0);
        row.extend(self.gaps.iter().map(|&column| f32::from(observation[column].is_nan())));
        row.extend((0..self.members).map(|member| f32::from(self.member == Some(member))));
    }

    pub fn fits(&self, width: usize) -> bool {
        let remembered = self.memory.iter().map(|trace| trace.column());
        [self.scaling.len(), self.offset_remainders.len()].iter().all(|&given| given == 0 || given == width)
            && remembered.chain(self.gaps.iter().chain(&self.muted).copied()).all(|column| column < width)
            && self.moving.iter().all(|&(column, change)| column < width && change > 0.0)
            && self.members <= crate::limits::AGENTS
            && self.history <= crate::limits::HISTORY
    }
}
