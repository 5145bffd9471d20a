//! Which of an agent's values are positions. `survey` finds them, and `motion` derives features from them.

mod motion;
mod survey;

use serde::{Deserialize, Serialize};

/// The agent's path over a window of steps gives its speed, its absolute turn, its straightness and its signed turn.
const PATH_FEATURES: usize = 4;
/// The window's last step gives the speed and the absolute turn.
const STEP_FEATURES: usize = 2;

/// Which of an agent's values say where it, its body points and its teammates are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Geometry {
    /// The observation columns of its position. At least one of `position` and `movement` is set.
    position: Option<[usize; 2]>,
    /// The action's axes that are the position's next change.
    movement: Option<[usize; 2]>,
    /// If the position is in degrees: which axis is the latitude, and its usual value.
    latitude: Option<(usize, f32)>,
    /// The observation columns of each of the nearest teammates' offsets.
    teammates: Vec<Vec<usize>>,
    /// Pairs of body points, each by its observation columns.
    bones: Vec<[Vec<usize>; 2]>,
    /// The observation columns that depend on heading or place.
    pub place_columns: Vec<usize>,
    /// The action's axes that depend on heading.
    pub heading_axes: Vec<usize>,
    /// The mean distance that the agent covers in a step.
    usual_speed: f32,
    /// Each feature's mean and deviation.
    scaling: Vec<[f32; 2]>,
}

impl Geometry {
    /// How many features describe a window of steps. They come first.
    pub fn averages(&self) -> usize {
        PATH_FEATURES + self.teammates.len()
    }

    pub fn width(&self) -> usize {
        self.averages() + STEP_FEATURES + 3 * self.teammates.len() + self.bones.len()
    }

    /// Whether a geometry that came from a file suits `observed` observation values and `axes` continuous actions.
    pub fn fits(&self, observed: usize, axes: usize) -> bool {
        let groups = self.teammates.iter().chain(self.bones.iter().flatten());
        groups.flatten().chain(self.position.iter().flatten()).all(|&column| column < observed)
            && self.movement.iter().flatten().all(|&axis| axis < axes)
            && self.teammates.iter().all(|columns| columns.len() >= 2)
            && self.latitude.is_none_or(|(axis, _)| axis < 2)
            && self.usual_speed > 0.0
            && self.scaling.len() == self.width()
    }
}

#[cfg(test)]
mod tests;
