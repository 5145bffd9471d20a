//! Everything about a model but its weights.

mod fitting;

use std::ops::Range;

pub(crate) use fitting::Memory;
use serde::{Deserialize, Serialize};

use super::encoder::{CLIP, Encoder};
use super::geometry::Geometry;
use super::reference::Reference;
use super::slot::Slot;
use super::{Head, Level, SubtaskNames};
use crate::error::{Error, Result, ensure};
use crate::space::{Action, ActionSpace, AgentSpace};
use crate::text::counted;

/// A model's shapes, and how raw observations and actions map to its inputs and outputs.
///
/// A step is encoded as one row: the scaled observation, flags for its gaps, flags for the members of the role,
/// the recent history, the memory and the action mask. π's input is everything before the memory. ζ's input also
/// includes the memory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    space: AgentSpace,
    #[serde(flatten)]
    names: SubtaskNames,
    encoder: Encoder,
    head: Head,
    #[serde(default)]
    reference: Reference,
    #[serde(skip)]
    slot: Slot,
}

/// A raw observation and its action mask, before they are encoded.
#[derive(Clone, Copy, Default)]
pub(crate) struct RawObservation<'a> {
    pub observation: &'a [f32],
    /// What `f32` rounded away from the observation, if that is known.
    pub remainders: &'a [f32],
    pub mask: Option<&'a [bool]>,
}

impl<'a> From<&'a crate::env::Observation> for RawObservation<'a> {
    fn from(observation: &'a crate::env::Observation) -> Self {
        Self {
            observation: &observation.values,
            remainders: &observation.remainders,
            mask: observation.mask.as_deref(),
        }
    }
}

impl Layout {
    /// The layout of a model that takes raw observations, has no memory, and gives logits or a Gaussian over raw
    /// actions.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if `subtasks` is 0 or above the limit, or if `space` is invalid: a size or an action is
    /// out of range, a lower bound is above its upper bound, or the names do not match the widths.
    pub fn new(space: AgentSpace, subtasks: usize) -> Result<Self> {
        let space = space.with_subtasks(subtasks);
        space.check().map_err(Error::Settings)?;
        let head = match space.actions {
            ActionSpace::Continuous { .. } => Head::Gaussian(vec![[0.0, 1.0]; space.actions.width()]),
            _ => Head::Categorical,
        };
        Ok(Self {
            space,
            names: SubtaskNames::default(),
            encoder: Encoder::default(),
            head,
            reference: Reference::default(),
            slot: Slot::default(),
        })
    }

    /// Adds an input flag for each member of a role, so that the networks can tell the members' habits apart.
    pub(crate) fn with_members(mut self, members: usize) -> Self {
        self.encoder.members = members;
        self
    }

    pub(crate) fn with_history(mut self, steps: usize) -> Self {
        self.encoder.history = steps;
        self
    }

    /// Encodes these observation columns as 0, and drops them from the memory.
    pub(crate) fn muting(mut self, columns: Vec<usize>) -> Self {
        self.encoder.memory.retain(|extreme| !columns.contains(&extreme.column()));
        self.encoder.muted = columns;
        self
    }

    /// The same layout for another agent of the role, whose flag is `member`.
    pub(crate) fn for_agent(&self, name: Option<String>, member: Option<usize>) -> Self {
        let mut layout = self.clone();
        layout.space.name = name;
        layout.encoder.member = member;
        layout
    }

    /// A copy with `count` subtasks, which have these names.
    pub(crate) fn with_names(&self, count: usize, names: SubtaskNames) -> Self {
        Self { space: self.space.clone().with_subtasks(count), names, ..self.clone() }
    }

    /// A copy with a single, unnamed subtask.
    pub(crate) fn flat(&self) -> Self {
        self.with_names(1, SubtaskNames::default())
    }

    /// This layout with the scaling, flags and features of an earlier one for the same agents, so that the earlier
    /// weights still apply. `None` if the two differ in their kind of head or in how many values they scale.
    pub(crate) fn scaled_as(&self, earlier: &Self) -> Option<Self> {
        let (new, old) = (&self.encoder, &earlier.encoder);
        let is_alike = std::mem::discriminant(&self.head) == std::mem::discriminant(&earlier.head)
            && new.scaling.len() == old.scaling.len();
        // The earlier memory is kept, unless memory has been turned on or off since.
        let memory = if new.memory.is_empty() == old.memory.is_empty() { &old.memory } else { &new.memory };
        let encoder = Encoder { memory: memory.clone(), history: new.history, member: None, ..old.clone() };
        let space = AgentSpace { actions: earlier.space.actions.clone(), ..self.space.clone() };
        is_alike.then(|| Self { space, encoder, head: earlier.head.clone(), ..self.clone() })
    }

    /// Whether both layouts encode observations and actions alike, apart from which member's flag is set.
    pub(crate) fn encodes_as(&self, other: &Self) -> bool {
        Encoder { member: other.member(), ..self.encoder.clone() } == other.encoder && self.head == other.head
    }

    pub(crate) fn slot(&self) -> &Slot {
        &self.slot
    }

    /// The agent's observation and action spaces.
    pub fn space(&self) -> &AgentSpace {
        &self.space
    }

    /// How many subtasks the agent has.
    pub fn subtasks(&self) -> usize {
        self.space.subtasks.unwrap_or(1)
    }

    /// A subtask's name, or else its number.
    pub fn subtask_name(&self, subtask: usize) -> String {
        self.names.name(subtask)
    }

    pub(crate) fn subtask_names(&self) -> impl Iterator<Item = String> {
        (0..self.subtasks()).map(|subtask| self.subtask_name(subtask))
    }

    /// The subtask with this name, or with this number where they have no names.
    pub fn subtask_named(&self, name: &str) -> Option<usize> {
        self.subtask_names().position(|own| own == name)
    }

    /// The subtask that each label of a file stands for, if the model has it.
    pub(crate) fn subtasks_of_labels(&self, label_names: &[String]) -> Vec<Option<usize>> {
        let by_name = self.names.matches_by_name(label_names);
        let subtask = |label: usize| {
            if !by_name {
                return (label < self.subtasks()).then(|| self.merged_into(label));
            }
            match label_names.get(label) {
                Some(name) => self.names.find(name),
                None => self.names.find(&label.to_string()),
            }
        };
        let labels = if label_names.is_empty() { crate::limits::SUBTASKS } else { label_names.len() };
        (0..labels).map(subtask).collect()
    }

    /// The subtask under which `subtask` is reported. That is `subtask` itself, unless
    /// [`Team::renamed`](crate::Team::renamed) merged it into one with a lower number.
    pub fn merged_into(&self, subtask: usize) -> usize {
        self.names.merged_into(subtask)
    }

    /// [`merged_into`](Self::merged_into) for every subtask, or an empty list if none was merged.
    pub(crate) fn merges(&self) -> Vec<usize> {
        let targets: Vec<usize> = (0..self.subtasks()).map(|subtask| self.merged_into(subtask)).collect();
        if targets.iter().copied().eq(0..self.subtasks()) { Vec::new() } else { targets }
    }

    pub(crate) fn names(&self) -> &SubtaskNames {
        &self.names
    }

    /// The width of ζ's input: π's, then the memory.
    pub fn subtask_inputs(&self) -> usize {
        self.action_inputs() + self.encoder.memory.len()
    }

    /// The width of π's input. It starts with the observation. Flags for any gaps, flags for the members of a
    /// role, and any recent history come after that.
    pub fn action_inputs(&self) -> usize {
        self.member_flags().end + self.encoder.history * self.history_step_width()
    }

    /// A scaled value of an observation's column, back in the user's units.
    pub(crate) fn unscaled(&self, column: usize, value: f32) -> f64 {
        let [offset, unit] = self.encoder.scaling.get(column).map_or([0.0, 1.0], |pair| pair.map(f64::from));
        offset + unit * f64::from(value)
    }

    pub(crate) fn member(&self) -> Option<usize> {
        self.encoder.member
    }

    /// Where the members' flags are in a row. Only the observation and its gap flags come before them.
    pub(crate) fn member_flags(&self) -> Range<usize> {
        let first = self.space.observation_width + self.encoder.gaps.len();
        first..first + self.encoder.members
    }

    pub(crate) fn moving(&self) -> &[(usize, f32)] {
        &self.encoder.moving
    }

    pub(crate) fn geometry(&self) -> Option<&Geometry> {
        self.encoder.geometry.as_ref()
    }

    pub(crate) fn reference(&self) -> &Reference {
        &self.reference
    }

    pub(crate) fn muted(&self) -> &[usize] {
        &self.encoder.muted
    }

    /// One step of history is the change in the observation, then the action that made it.
    fn history_step_width(&self) -> usize {
        self.space.observation_width + self.action_feature_width()
    }

    pub(crate) fn action_feature_width(&self) -> usize {
        self.space.actions.choices().unwrap_or(self.space.actions.width())
    }

    /// Appends an encoded action as network inputs: one-hot if discrete, or else its values. Missing parts are 0.
    pub(crate) fn push_action_features(&self, action: &[f32], features: &mut Vec<f32>) {
        let first = features.len();
        features.resize(first + self.action_feature_width(), 0.0);
        for (axis, &value) in action.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
            if self.is_discrete() {
                features[first + value as usize] = 1.0;
            } else {
                features[first + axis] = value.clamp(-CLIP, CLIP);
            }
        }
    }

    /// The width of π's output under one subtask.
    pub fn action_outputs(&self) -> usize {
        self.space.actions.choices().unwrap_or(2 * self.space.actions.width())
    }

    /// The width of a level's outputs under every subtask, side by side.
    pub fn outputs(&self, level: Level) -> usize {
        match level {
            Level::Subtask => (self.subtasks() + 1) * self.subtasks(),
            Level::Action => self.subtasks() * self.action_outputs(),
        }
    }

    /// Encodes a step of your own play as ζ's input, which starts with π's.
    ///
    /// `before` holds this method's result for the agent's previous step, and the action taken at that step. It is
    /// `None` at the start of an episode.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`] if the observation or its mask has the wrong width, an observation value is infinite, the
    /// previous inputs have the wrong width, or the previous action does not fit the action space.
    pub fn encode(
        &self,
        observation: &crate::Observation,
        before: Option<(&[f32], &Action)>,
    ) -> Result<Vec<f32>> {
        observation.check(&self.space, false).map_err(Error::Mismatch)?;
        let mut previous_inputs: &[f32] = &[];
        let mut previous_action = Vec::new();
        if let Some((earlier, taken)) = before {
            let width = self.subtask_inputs();
            let values = taken.to_values(&self.space.actions);
            ensure!(
                earlier.len() == width,
                Error::Mismatch,
                "the earlier inputs have {}; expected {width}",
                counted(earlier.len(), "value")
            );
            self.space.actions.check_recorded(&values, None).map_err(Error::Mismatch)?;
            previous_inputs = earlier;
            previous_action = self.encode_action(&values);
        }
        let mut row = self.row(observation.into(), previous_inputs, &previous_action);
        row.truncate(self.subtask_inputs());
        Ok(row)
    }

    /// The width of a level's input.
    pub fn inputs(&self, level: Level) -> usize {
        match level {
            Level::Subtask => self.subtask_inputs(),
            Level::Action => self.action_inputs(),
        }
    }

    pub(crate) fn head(&self) -> &Head {
        &self.head
    }

    pub(crate) fn is_discrete(&self) -> bool {
        self.head == Head::Categorical
    }

    /// The width of an encoded row: ζ's input, then the action mask as 0 and 1.
    pub(crate) fn row_width(&self) -> usize {
        self.subtask_inputs() + self.space.actions.choices().unwrap_or(0)
    }

    /// Encodes a step. `previous` and `action` are the row and the encoded action of the step before, and are
    /// empty at an episode's start.
    pub(crate) fn row(&self, seen: RawObservation<'_>, previous: &[f32], action: &[f32]) -> Vec<f32> {
        let mut row = Vec::with_capacity(self.row_width());
        self.encoder.encode(seen.observation, seen.remainders, previous, &mut row);
        if self.encoder.history > 0 && !previous.is_empty() {
            for (column, before) in previous.iter().enumerate().take(self.space.observation_width) {
                row.push(row[column] - before);
            }
            self.push_action_features(action, &mut row);
            // The previous row's history follows, less its oldest step.
            let older = self.member_flags().end..self.action_inputs() - self.history_step_width();
            row.extend_from_slice(&previous[older]);
        }
        row.resize(self.action_inputs(), 0.0);
        for extreme in &self.encoder.memory {
            row.push(extreme.updated(previous.get(row.len()).copied(), &row));
        }
        // A final observation's mask may allow no action at all. Its state value is then taken over all actions.
        let mask = seen.mask.filter(|mask| self.space.actions.is_playable(mask));
        row.extend(mask.into_iter().flatten().map(|&open| f32::from(open)));
        row.resize(self.row_width(), 1.0);
        row
    }

    pub(crate) fn mask_of<'a>(&self, row: &'a [f32]) -> &'a [f32] {
        &row[self.subtask_inputs()..]
    }

    /// Stored action values in the model's units: each choice's position among the logits, or scaled values. A
    /// choice that the model does not have is missing, like one that was not recorded.
    pub(crate) fn encode_action(&self, values: &[f32]) -> Vec<f32> {
        if !self.is_discrete() {
            return self.head.scale(values);
        }
        let positions = self.space.actions.parts().zip(values).map(|(part, &value)| part.position_of(value));
        positions.map(|position| position.map_or(f32::NAN, |position| position as f32)).collect()
    }

    /// The inverse of [`encode_action`](Self::encode_action). A continuous action is clipped to its bounds.
    pub(crate) fn decode_action(&self, scaled: &[f32]) -> Action {
        if self.is_discrete() {
            let parts = self.space.actions.parts().zip(scaled);
            let values: Vec<f32> =
                parts.map(|(part, &position)| part.value_at(position as usize) as f32).collect();
            return self.space.actions.action_of(&values);
        }
        let mut values: Vec<f32> = scaled
            .iter()
            .zip(self.head.scaling())
            .map(|(value, [offset, unit])| offset + unit * value)
            .collect();
        self.space.actions.clip(&mut values);
        Action::Continuous(values)
    }

    /// Says why a layout that came from a file cannot be used.
    pub(crate) fn check(&self) -> Result<(), String> {
        self.space.check()?;
        let scaled_axes =
            if self.space.actions.choices().is_some() { None } else { Some(self.space.actions.width()) };
        let head_fits = scaled_axes == (!self.is_discrete()).then(|| self.head.scaling().len());
        let observed = self.space.observation_width;
        let axes = scaled_axes.unwrap_or(0);
        ensure!(
            head_fits
                && self.encoder.fits(observed)
                && self.geometry().is_none_or(|geometry| geometry.fits(observed, axes))
                && self.reference.fits(observed + axes),
            String::from,
            "the scaling does not fit {}",
            self.space
        );
        ensure!(
            self.names.fit(self.subtasks()),
            String::from,
            "the names do not fit {}",
            counted(self.subtasks(), "subtask")
        );
        Ok(())
    }
}
