//! The values by which a page describes an agent's steps, in the user's units.

use crate::demos::Trajectory;
use crate::space::AgentSpace;
use crate::text::plain_name;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Measure {
    /// One column of the observation.
    Observation(usize),
    /// The distance to the nearest teammate. These columns hold the offset to it.
    TeammateDistance(Vec<usize>),
    /// Whether one part of a discrete action is this choice.
    Choice { part: usize, choice: i64 },
    /// One value of a continuous action.
    Action(usize),
    /// The Euclidean length of a continuous action.
    ActionLength,
}

impl Measure {
    /// Every observation and action value, and the lengths of the teammate offset and of a continuous action. A
    /// length can show a difference that the separate axes hide.
    pub fn all(space: &AgentSpace) -> Vec<Self> {
        let columns = 0..space.observation_width;
        let mut measures: Vec<Self> = columns.clone().map(Self::Observation).collect();
        let offset: Vec<usize> =
            columns.filter(|&column| space.observation_name(column).starts_with("teammate1_")).collect();
        if !offset.is_empty() {
            measures.push(Self::TeammateDistance(offset));
        }
        for (number, part) in space.actions.parts().enumerate() {
            let choices = part.positions().map(|position| part.value_at(position));
            measures.extend(choices.map(|choice| Self::Choice { part: number, choice }));
        }
        if space.actions.choices().is_none() {
            measures.extend((0..space.actions.width()).map(Self::Action));
            measures.push(Self::ActionLength);
        }
        measures
    }

    pub fn name(&self, space: &AgentSpace) -> String {
        match *self {
            Self::Observation(column) => space.observation_name(column).replacen('=', " = ", 1),
            Self::TeammateDistance(_) => "distance to the nearest teammate".into(),
            Self::Choice { part, choice } => {
                format!("{} = {}", space.action_name(part), space.choice_name(part, choice))
            }
            Self::Action(axis) => space.action_name(axis),
            Self::ActionLength if space.acts_by_moving() => "distance moved a step".into(),
            Self::ActionLength => "size of the action".into(),
        }
    }

    /// Whether it is one axis of a point or of a move, such as `nose_x` or `change in y`.
    pub fn is_coordinate(&self, space: &AgentSpace) -> bool {
        match self {
            Self::Observation(_) => plain_name(&self.name(space))
                .split('_')
                .any(|word| ["x", "y", "lon", "longitude", "lat", "latitude"].contains(&word)),
            Self::Action(_) => space.acts_by_moving(),
            _ => false,
        }
    }

    /// The value at a step. It is NaN if the value is missing or the agent is absent.
    pub fn at(&self, trajectory: &Trajectory<'_>, step: usize) -> f64 {
        if !trajectory.is_present(step) {
            return f64::NAN;
        }
        let action = trajectory.action_values(step);
        match *self {
            Self::Observation(column) => trajectory.exact_observation(step, column),
            Self::TeammateDistance(ref columns) => {
                length(columns.iter().map(|&column| trajectory.exact_observation(step, column)))
            }
            Self::Choice { part, .. } if action[part].is_nan() => f64::NAN,
            Self::Choice { part, choice } => f64::from(action[part] as i64 == choice),
            Self::Action(axis) => action[axis].into(),
            Self::ActionLength => length(action.iter().map(|&value| value.into())),
        }
    }
}

fn length(vector: impl Iterator<Item = f64>) -> f64 {
    vector.map(|value| value * value).sum::<f64>().sqrt()
}
