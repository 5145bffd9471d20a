//! Actions, and the sets that they come from.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, ensure};
use crate::text::counted;

/// One agent's action at one step, in the environment's own values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Action {
    /// One of several choices.
    Discrete(i64),
    /// A vector of real values.
    Continuous(Vec<f32>),
    /// Stands for an agent that is absent at this step.
    Absent,
    /// One choice for each part of the action.
    MultiDiscrete(Vec<i64>),
    /// The agent acted, but the recording does not say how.
    Unknown,
}

impl Action {
    /// The choice of a discrete action.
    ///
    /// # Errors
    /// Fails if this is not [`Action::Discrete`].
    pub fn discrete(&self) -> Result<i64> {
        match self {
            Self::Discrete(choice) => Ok(*choice),
            other => Err(Error::environment(format!("expected a discrete action, got {other:?}"))),
        }
    }

    /// The values of a continuous action.
    ///
    /// # Errors
    /// Fails if this is not [`Action::Continuous`].
    pub fn continuous(&self) -> Result<&[f32]> {
        match self {
            Self::Continuous(values) => Ok(values),
            other => Err(Error::environment(format!("expected a continuous action, got {other:?}"))),
        }
    }

    /// The choice for each part of a multi-discrete action.
    ///
    /// # Errors
    /// Fails if this is not [`Action::MultiDiscrete`].
    pub fn multi_discrete(&self) -> Result<&[i64]> {
        match self {
            Self::MultiDiscrete(choices) => Ok(choices),
            other => Err(Error::environment(format!("expected an action of several parts, got {other:?}"))),
        }
    }

    /// The action as demonstrations store it, with NaN for what is unknown.
    pub(crate) fn to_values(&self, space: &ActionSpace) -> Vec<f32> {
        match self {
            Self::Discrete(choice) => vec![*choice as f32],
            Self::MultiDiscrete(choices) => choices.iter().map(|&choice| choice as f32).collect(),
            Self::Continuous(values) => values.clone(),
            Self::Unknown => vec![f32::NAN; space.width()],
            Self::Absent => Vec::new(),
        }
    }
}

/// The set of actions that an agent can take.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ActionSpace {
    /// The whole numbers `start..start + count`.
    #[non_exhaustive]
    Discrete {
        /// The first action.
        start: i64,
        /// How many there are.
        count: usize,
    },
    /// Real vectors within bounds. `f32::MIN` and `f32::MAX` stand for no bound.
    #[non_exhaustive]
    Continuous {
        /// The lower bound of each value.
        low: Vec<f32>,
        /// The upper bound of each value.
        high: Vec<f32>,
    },
    /// Several discrete choices a step. A mask lists the choices of the first part, then the second's, and so on.
    #[non_exhaustive]
    MultiDiscrete {
        /// Each part's first action, and how many it has.
        parts: Vec<(i64, usize)>,
    },
}

/// One discrete choice within an action.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part {
    pub start: i64,
    pub count: usize,
    /// Where its choices begin among those of all parts.
    pub offset: usize,
}

impl Part {
    /// Its entries in a mask, or in a row of logits.
    pub fn positions(self) -> Range<usize> {
        self.offset..self.offset + self.count
    }

    /// Where a value stands among the choices of all parts, if it is one of this part's.
    pub fn position_of(self, value: f32) -> Option<usize> {
        let index = usize::try_from((value as i64).checked_sub(self.start)?).ok()?;
        (value.fract() == 0.0 && index < self.count).then_some(self.offset + index)
    }

    pub fn value_at(self, position: usize) -> i64 {
        self.start + (position - self.offset) as i64
    }
}

impl ActionSpace {
    /// The actions `0..count`.
    pub fn discrete(count: usize) -> Self {
        Self::discrete_from(0, count)
    }

    /// The actions `start..start + count`.
    pub fn discrete_from(start: i64, count: usize) -> Self {
        Self::Discrete { start, count }
    }

    /// Several choices a step, each from 0 to below its count. Counts of 2 make Gymnasium's `MultiBinary`.
    pub fn multi_discrete(counts: impl IntoIterator<Item = usize>) -> Self {
        Self::multi_discrete_from(counts.into_iter().map(|count| (0, count)))
    }

    /// Several choices a step, each given as its first action and its count.
    pub fn multi_discrete_from(parts: impl IntoIterator<Item = (i64, usize)>) -> Self {
        Self::MultiDiscrete { parts: parts.into_iter().collect() }
    }

    /// `Discrete` if there is exactly one part, and otherwise `MultiDiscrete`.
    pub(crate) fn of_parts(parts: Vec<(i64, usize)>) -> Self {
        match parts[..] {
            [(start, count)] => Self::Discrete { start, count },
            _ => Self::MultiDiscrete { parts },
        }
    }

    /// Real vectors between two bounds, which may be infinite.
    pub fn continuous(low: impl Into<Vec<f32>>, high: impl Into<Vec<f32>>) -> Self {
        let finite =
            |bounds: Vec<f32>| bounds.into_iter().map(|bound| bound.clamp(f32::MIN, f32::MAX)).collect();
        Self::Continuous { low: finite(low.into()), high: finite(high.into()) }
    }

    pub(crate) fn unbounded(width: usize) -> Self {
        Self::continuous(vec![f32::MIN; width], vec![f32::MAX; width])
    }

    /// How many choices there are, over all parts, or `None` for continuous actions. It is the width of a mask.
    pub fn choices(&self) -> Option<usize> {
        match self {
            Self::Continuous { .. } => None,
            _ => Some(self.parts().fold(0, |total, part| part.count.saturating_add(total))),
        }
    }

    /// How many numbers make up one action.
    pub fn width(&self) -> usize {
        match self {
            Self::Discrete { .. } => 1,
            Self::MultiDiscrete { parts } => parts.len(),
            Self::Continuous { low, .. } => low.len(),
        }
    }

    /// The discrete choices that make up an action. A continuous one has none.
    pub(crate) fn parts(&self) -> impl Iterator<Item = Part> + Clone + '_ {
        let (single, several) = match self {
            Self::Discrete { start, count } => (Some((*start, *count)), &[][..]),
            Self::MultiDiscrete { parts } => (None, &parts[..]),
            Self::Continuous { .. } => (None, &[][..]),
        };
        single.into_iter().chain(several.iter().copied()).scan(0_usize, |next, (start, count)| {
            let offset = std::mem::replace(next, next.saturating_add(count));
            Some(Part { start, count, offset })
        })
    }

    /// The action that stored values stand for.
    pub(crate) fn action_of(&self, values: &[f32]) -> Action {
        let missing = values.iter().filter(|value| value.is_nan()).count();
        match self {
            _ if missing == values.len() => Action::Unknown,
            Self::Continuous { .. } => Action::Continuous(values.to_vec()),
            _ if missing > 0 => Action::Unknown,
            Self::Discrete { .. } => Action::Discrete(values[0] as i64),
            Self::MultiDiscrete { .. } => {
                Action::MultiDiscrete(values.iter().map(|&value| value as i64).collect())
            }
        }
    }

    /// The smallest space that contains both. They must be of the same kind.
    pub(crate) fn union(&self, other: &Self) -> Self {
        if self == other {
            return self.clone();
        }
        if let (Self::Continuous { low, high }, Self::Continuous { low: other_low, high: other_high }) =
            (self, other)
        {
            return Self::Continuous {
                low: low.iter().zip(other_low).map(|(left, right)| left.min(*right)).collect(),
                high: high.iter().zip(other_high).map(|(left, right)| left.max(*right)).collect(),
            };
        }
        let cover = |(left, right): (Part, Part)| {
            let start = left.start.min(right.start);
            let end = (left.start + left.count as i64).max(right.start + right.count as i64);
            (start, (end - start) as usize)
        };
        Self::of_parts(self.parts().zip(other.parts()).map(cover).collect())
    }

    /// Moves a continuous action inside the bounds.
    pub(crate) fn clip(&self, values: &mut [f32]) {
        if let Self::Continuous { low, high } = self {
            for ((value, low), high) in values.iter_mut().zip(low).zip(high) {
                *value = value.clamp(*low, *high);
            }
        }
    }

    /// Checks that an environment can take this action. Continuous bounds are not checked, since environments clip.
    pub(crate) fn check_action(&self, values: &[f32], mask: Option<&[bool]>) -> Result<(), String> {
        ensure!(
            !values.iter().any(|value| value.is_nan()),
            String::from,
            "the action {values:?} is not finite"
        );
        self.check_recorded(values, mask)
    }

    /// Checks a recorded action. Unlike in [`Self::check_action`], a value may be NaN, which means that it is missing.
    pub(crate) fn check_recorded(&self, values: &[f32], mask: Option<&[bool]>) -> Result<(), String> {
        ensure!(
            values.len() == self.width(),
            String::from,
            "the action has {}; expected {self}",
            counted(values.len(), "value")
        );
        ensure!(
            !values.iter().any(|value| value.is_infinite()),
            String::from,
            "the action {values:?} is not finite"
        );
        for (part, &action) in self.parts().zip(values).filter(|(_, action)| !action.is_nan()) {
            let position = part.position_of(action);
            let position = position.ok_or_else(|| format!("action {action} is not one of the {self}"))?;
            ensure!(
                mask.is_none_or(|mask| mask.get(position) == Some(&true)),
                String::from,
                "action {action} is taken, but the action mask says it is unavailable"
            );
        }
        Ok(())
    }

    /// Whether a mask of the right width leaves a choice in every part.
    pub(crate) fn is_playable(&self, mask: &[bool]) -> bool {
        self.parts().all(|part| mask[part.positions()].contains(&true))
    }

    /// Converts a mask over this space's choices to a mask over those of `to`. Choices that this space lacks are
    /// unavailable. Returns `None` if `to` is continuous, or if there is no mask and the spaces are equal.
    pub(crate) fn translate_mask(&self, mask: Option<&[bool]>, to: &Self) -> Option<Vec<bool>> {
        if to.choices().is_none() || mask.is_none() && self == to {
            return None;
        }
        let translate = |(source, target): (Part, Part)| {
            target.positions().map(move |position| {
                let source_position = source.position_of(target.value_at(position) as f32);
                source_position.is_some_and(|position| mask.is_none_or(|mask| mask[position]))
            })
        };
        Some(self.parts().zip(to.parts()).flat_map(translate).collect())
    }
}

impl fmt::Display for ActionSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Discrete { start, count } => {
                write!(f, "{} ({start} to {})", counted(*count, "discrete action"), start + *count as i64 - 1)
            }
            Self::MultiDiscrete { parts } => {
                let counts: Vec<String> = parts.iter().map(|(_, count)| count.to_string()).collect();
                write!(
                    f,
                    "{} a step ({} actions)",
                    counted(parts.len(), "discrete choice"),
                    counts.join(" × ")
                )
            }
            Self::Continuous { low, .. } => f.write_str(&counted(low.len(), "continuous action value")),
        }
    }
}
