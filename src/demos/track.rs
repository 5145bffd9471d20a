//! One agent's columns, over all episodes.

use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::numeric::range;
use crate::space::{ActionSpace, AgentSpace};

pub(super) const UNKNOWN: i16 = -1;

/// Columns with a row for each step. An optional column that the data lacks is empty.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Track {
    pub space: AgentSpace,
    pub observations: Vec<f32>,
    pub actions: Vec<f32>,
    pub subtasks: Vec<i16>,
    pub masks: Vec<bool>,
    pub rewards: Vec<f32>,
    pub present: Vec<bool>,
    /// One for each episode.
    pub finals: Vec<Option<Box<[f32]>>>,
    pub subtask_names: Vec<String>,
}

/// What a present agent saw and did at one step.
#[derive(Default)]
pub(super) struct Entry<'a> {
    pub observation: &'a [f32],
    pub action: &'a [f32],
    pub subtask: Option<usize>,
    pub mask: Option<&'a [bool]>,
    pub reward: Option<f32>,
}

impl Track {
    pub fn new(space: AgentSpace) -> Self {
        Self {
            space,
            observations: Vec::new(),
            actions: Vec::new(),
            subtasks: Vec::new(),
            masks: Vec::new(),
            rewards: Vec::new(),
            present: Vec::new(),
            finals: Vec::new(),
            subtask_names: Vec::new(),
        }
    }

    /// A track for a reader to fill. `choices` is the masks' width, or 0 without masks, or `None` for continuous
    /// actions. [`Self::infer_actions`] settles the discrete range afterwards.
    pub fn unsettled(observation_width: usize, action_width: usize, choices: Option<usize>) -> Result<Self> {
        limits::check("observation values", observation_width, limits::WIDTH)?;
        limits::check("actions", action_width.max(choices.unwrap_or(0)), limits::WIDTH)?;
        ensure!(observation_width > 0, Error::data, "the observations have no values");
        ensure!(action_width > 0, Error::data, "the actions have no values");
        let actions = choices.map_or_else(|| ActionSpace::unbounded(action_width), ActionSpace::discrete);
        Ok(Self::new(AgentSpace::new(observation_width, actions)))
    }

    pub fn len(&self) -> usize {
        self.actions.len() / self.space.actions.width()
    }

    pub fn choices(&self) -> usize {
        self.space.actions.choices().unwrap_or(0)
    }

    pub fn is_present(&self, row: usize) -> bool {
        self.present.get(row).is_none_or(|&present| present)
    }

    pub fn present_rows(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        (0..self.len()).filter(|&row| self.is_present(row))
    }

    pub fn observation(&self, row: usize) -> &[f32] {
        &self.observations[row * self.space.observation_width..][..self.space.observation_width]
    }

    pub fn action(&self, row: usize) -> &[f32] {
        &self.actions[row * self.space.actions.width()..][..self.space.actions.width()]
    }

    pub fn subtask(&self, row: usize) -> Option<usize> {
        usize::try_from(*self.subtasks.get(row)?).ok()
    }

    pub fn mask(&self, row: usize) -> Option<&[bool]> {
        (!self.masks.is_empty()).then(|| &self.masks[row * self.choices()..][..self.choices()])
    }

    /// Says why an entry does not fit the columns.
    pub fn check_widths(&self, entry: &Entry<'_>) -> Result<()> {
        let widths = [
            ("observation", entry.observation.len(), self.space.observation_width),
            ("action", entry.action.len(), self.space.actions.width()),
            ("action mask", entry.mask.map_or(self.choices(), <[bool]>::len), self.choices()),
        ];
        for (what, given, expected) in widths {
            ensure!(
                given == expected,
                Error::data,
                "the {what} has {given} values, where this agent has {expected}"
            );
        }
        limits::check(
            "subtasks",
            entry.subtask.map_or(0, |subtask| subtask.saturating_add(1)),
            limits::SUBTASKS,
        )
    }

    /// Adds a step, `None` if the agent is absent from it.
    pub fn push(&mut self, entry: Option<Entry<'_>>) -> Result<()> {
        entry.as_ref().map_or(Ok(()), |entry| self.check_widths(entry))?;
        let (row, choices) = (self.len(), self.choices());
        push_optional(&mut self.present, row, 1, entry.is_none().then_some(&[false]), true);
        let entry = entry.unwrap_or_default();
        let subtask = entry.subtask.map(|subtask| [subtask as i16]);
        push_optional(
            &mut self.observations,
            row,
            self.space.observation_width,
            Some(entry.observation),
            0.0,
        );
        push_optional(&mut self.actions, row, self.space.actions.width(), Some(entry.action), 0.0);
        push_optional(&mut self.subtasks, row, 1, subtask.as_ref().map(|subtask| &subtask[..]), UNKNOWN);
        push_optional(&mut self.masks, row, choices, entry.mask, true);
        push_optional(&mut self.rewards, row, 1, entry.reward.as_ref().map(std::slice::from_ref), 0.0);
        Ok(())
    }

    /// Keeps the first `rows` steps and `episodes` episodes.
    pub fn truncate(&mut self, rows: usize, episodes: usize) {
        self.observations.truncate(rows * self.space.observation_width);
        self.actions.truncate(rows * self.space.actions.width());
        self.subtasks.truncate(rows);
        self.masks.truncate(rows * self.choices());
        self.rewards.truncate(rows);
        self.present.truncate(rows);
        self.finals.truncate(episodes);
    }

    /// Gives equal data equal bytes, whatever a file held at absent steps or in columns that say nothing.
    pub fn tidy(&mut self) {
        let widths = (self.space.observation_width, self.space.actions.width(), self.choices());
        for row in (0..self.present.len()).filter(|&row| !self.present[row]) {
            fill_row(&mut self.observations, row, widths.0, 0.0);
            fill_row(&mut self.actions, row, widths.1, 0.0);
            fill_row(&mut self.masks, row, widths.2, true);
            fill_row(&mut self.subtasks, row, 1, UNKNOWN);
            fill_row(&mut self.rewards, row, 1, 0.0);
        }
        if !self.present.contains(&false) {
            self.present = Vec::new();
        }
        if self.subtasks.iter().all(|&subtask| subtask == UNKNOWN) {
            self.subtasks = Vec::new();
        }
    }

    /// Takes the range of discrete actions from those seen. Masks fix the count, and leave only the start to find.
    pub fn infer_actions(&mut self) {
        let Some(masked) = self.space.actions.choices() else { return };
        let plausible = |action: &f32| action.abs() <= limits::ACTION_VALUE as f32;
        let (low, high) = range(self.present_rows().map(|row| self.actions[row]).filter(plausible));
        let (low, high) = if low <= high { (low as i64, high as i64) } else { (0, 0) };
        if self.masks.is_empty() {
            self.space.actions = ActionSpace::discrete_from(low, (high - low + 1) as usize);
            return;
        }
        let faults = |start: &i64| {
            let space = ActionSpace::discrete_from(*start, masked);
            let allowed = |&row: &usize| {
                space.index_of(self.actions[row] as i64).is_some_and(|index| self.masks[row * masked + index])
            };
            self.present_rows().filter(|row| !allowed(row)).count()
        };
        let others = (high + 1 - masked as i64..=low).rev().take(64);
        let start =
            if faults(&0) == 0 { 0 } else { [0].into_iter().chain(others).min_by_key(faults).unwrap_or(0) };
        self.space.actions = ActionSpace::discrete_from(start, masked);
    }
}

/// Adds row number `row` to a column that stays empty until it is first given a value.
fn push_optional<T: Copy>(column: &mut Vec<T>, row: usize, width: usize, values: Option<&[T]>, filler: T) {
    if values.is_some() || !column.is_empty() {
        column.resize(row * width, filler);
        column.extend_from_slice(values.unwrap_or_default());
        column.resize((row + 1) * width, filler);
    }
}

fn fill_row<T: Copy>(column: &mut [T], row: usize, width: usize, value: T) {
    if let Some(cells) = column.get_mut(row * width..(row + 1) * width) {
        cells.fill(value);
    }
}
