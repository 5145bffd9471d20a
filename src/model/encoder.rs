//! From raw observations to a network's inputs: scaling, gaps, and a memory of the episode so far.

use serde::{Deserialize, Serialize};

use super::geometry::Geometry;

/// A scaled value is held within this many standard deviations, so that one wild reading cannot swamp a network.
pub(super) const CLIP: f32 = 10.0;

/// One value of memory: an extreme of one scaled observation value, over the episode so far.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Extreme {
    Highest(usize),
    Lowest(usize),
}

impl Extreme {
    pub fn column(self) -> usize {
        let (Self::Highest(column) | Self::Lowest(column)) = self;
        column
    }

    /// The new extreme, from the one so far and this step's scaled observation.
    pub fn updated(self, so_far: Option<f32>, scaled: &[f32]) -> f32 {
        let now = scaled[self.column()];
        match (self, so_far) {
            (_, None) => now,
            (Self::Highest(_), Some(highest)) => highest.max(now),
            (Self::Lowest(_), Some(lowest)) => lowest.min(now),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Encoder {
    /// Each observation value's offset and unit. Empty leaves observations raw.
    pub scaling: Vec<[f32; 2]>,
    pub memory: Vec<Extreme>,
    /// What `f32` rounded away from each offset. Empty where that does not matter.
    pub offset_remainders: Vec<f32>,
    /// The values that are sometimes missing in the training data. Each gets a flag that says when it is missing.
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
    /// How the recogniser's features of position are computed, if the agent has a position.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub geometry: Option<Geometry>,
}

impl Encoder {
    /// Writes the scaled observation, the gap flags and the members' flags to an empty `row`. A missing value is
    /// copied from `previous`, the last step's row. At an episode's start, `previous` is empty and the value is 0.
    pub fn encode(&self, observation: &[f32], remainders: &[f32], previous: &[f32], row: &mut Vec<f32>) {
        row.extend_from_slice(observation);
        let remainder = |values: &[f32], column: usize| values.get(column).copied().unwrap_or(0.0);
        for (column, (value, [offset, unit])) in row.iter_mut().zip(&self.scaling).enumerate() {
            let correction = remainder(remainders, column) - remainder(&self.offset_remainders, column);
            *value = ((*value - offset + correction) / unit).clamp(-CLIP, CLIP);
        }
        for (column, value) in row.iter_mut().enumerate().filter(|(_, value)| value.is_nan()) {
            *value = previous.get(column).copied().unwrap_or(0.0);
        }
        self.muted.iter().for_each(|&column| row[column] = 0.0);
        row.extend(self.gaps.iter().map(|&column| f32::from(observation[column].is_nan())));
        row.extend((0..self.members).map(|member| f32::from(self.member == Some(member))));
    }

    /// Whether an encoder that came from a file suits observations of this width.
    pub fn fits(&self, width: usize) -> bool {
        let remembered = self.memory.iter().map(|extreme| extreme.column());
        [self.scaling.len(), self.offset_remainders.len()].iter().all(|&given| given == 0 || given == width)
            && remembered.chain(self.gaps.iter().chain(&self.muted).copied()).all(|column| column < width)
            && self.moving.iter().all(|&(column, change)| column < width && change > 0.0)
            && self.members <= crate::limits::AGENTS
            && self.history <= crate::limits::HISTORY
    }
}
