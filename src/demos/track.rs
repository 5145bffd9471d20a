//! One agent's columns, over all episodes.

use super::FiledLabel;
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::numeric::range;
use crate::space::{ActionSpace, AgentSpace};
use crate::text::counted;

/// The subtask of a step that has no label.
pub(super) const UNKNOWN: i16 = -1;

/// A time as the file wrote it, and as a number.
pub(super) type WrittenTime = (Box<str>, f64);

/// Columns with a row for each step. An optional column that the data lacks is empty, and a missing value is NaN.
#[derive(Clone, Debug)]
pub(super) struct Track {
    pub space: AgentSpace,
    pub observations: Vec<f32>,
    /// What `f32` rounded away from each observation value. Empty unless a large offset makes that matter.
    pub remainders: Vec<f32>,
    pub actions: Vec<f32>,
    pub subtasks: Vec<i16>,
    pub masks: Vec<bool>,
    pub rewards: Vec<f32>,
    pub present: Vec<bool>,
    /// Whether the agent is absent only because it waits for its turn.
    pub waiting: Vec<bool>,
    /// Where the agent is, if a table said so. NaN where it did not.
    pub positions: Vec<[f64; 2]>,
    /// The line of the table that each step came from.
    pub lines: Vec<u64>,
    /// Each step's time on the agent's own clock. Empty unless clocks were aligned.
    pub times: Vec<Option<WrittenTime>>,
    /// Each episode's final observation, if it was recorded.
    pub final_observations: Vec<Option<Box<[f32]>>>,
    pub subtask_names: Vec<String>,
    /// The labels that came from files of intervals, each with its file. These are neither saved nor compared.
    pub filed_labels: Vec<FiledLabel>,
}

/// Missing values equal one another.
impl PartialEq for Track {
    fn eq(&self, other: &Self) -> bool {
        let same = |left: &[f32], right: &[f32]| {
            left.len() == right.len()
                && left
                    .iter()
                    .zip(right)
                    .all(|(left, right)| left == right || left.is_nan() && right.is_nan())
        };
        type Final = Option<Box<[f32]>>;
        let same_final = |(left, right): (&Final, &Final)| {
            same(left.as_deref().unwrap_or_default(), right.as_deref().unwrap_or_default())
        };
        self.space == other.space
            && self.subtasks == other.subtasks
            && self.subtask_names == other.subtask_names
            && self.masks == other.masks
            && self.present == other.present
            && self.waiting == other.waiting
            && self.times == other.times
            && same(&self.observations, &other.observations)
            && same(&self.remainders, &other.remainders)
            && same(&self.actions, &other.actions)
            && same(&self.rewards, &other.rewards)
            && self.final_observations.len() == other.final_observations.len()
            && self.final_observations.iter().zip(&other.final_observations).all(same_final)
    }
}

/// What a present agent saw and did at one step.
#[derive(Default)]
pub(super) struct Entry<'a> {
    pub observation: &'a [f32],
    pub action: &'a [f32],
    pub subtask: Option<usize>,
    pub mask: Option<&'a [bool]>,
    pub reward: Option<f32>,
    pub remainders: Option<&'a [f32]>,
    pub position: Option<[f64; 2]>,
    pub line: Option<u64>,
    pub time: Option<WrittenTime>,
}

impl Track {
    pub fn new(space: AgentSpace) -> Self {
        Self {
            space,
            observations: Vec::new(),
            remainders: Vec::new(),
            actions: Vec::new(),
            subtasks: Vec::new(),
            masks: Vec::new(),
            rewards: Vec::new(),
            present: Vec::new(),
            waiting: Vec::new(),
            positions: Vec::new(),
            lines: Vec::new(),
            times: Vec::new(),
            final_observations: Vec::new(),
            subtask_names: Vec::new(),
            filed_labels: Vec::new(),
        }
    }

    /// A track for a reader to fill. `choices` is the masks' width, or 0 without masks, or `None` for continuous
    /// actions. [`Self::infer_actions`] settles the discrete range afterwards.
    pub fn unsettled(observation_width: usize, action_width: usize, choices: Option<usize>) -> Result<Self> {
        limits::check("observation values", observation_width, limits::WIDTH)?;
        limits::check("actions", action_width.max(choices.unwrap_or(0)), limits::WIDTH)?;
        ensure!(observation_width > 0, Error::data, "the observations have no values");
        ensure!(action_width > 0, Error::data, "the actions have no values");
        let actions = match choices {
            None => ActionSpace::unbounded(action_width),
            Some(choices) => ActionSpace::of_parts(
                (0..action_width).map(|part| (0, if part == 0 { choices } else { 0 })).collect(),
            ),
        };
        Ok(Self::new(AgentSpace::new(observation_width, actions)))
    }

    pub fn len(&self) -> usize {
        self.actions.len() / self.space.actions.width()
    }

    pub fn choices(&self) -> usize {
        self.space.actions.choices().unwrap_or(0)
    }

    /// How many values each step takes.
    pub fn step_width(&self) -> usize {
        self.space.observation_width + self.space.actions.width() + self.choices()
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

    /// Empty where the observation is exact enough.
    pub fn remainder(&self, row: usize) -> &[f32] {
        let width = self.space.observation_width;
        self.remainders.get(row * width..(row + 1) * width).unwrap_or_default()
    }

    /// One observation value, as exactly as the file had it.
    pub fn exact(&self, row: usize, column: usize) -> f64 {
        let value = f64::from(self.observation(row)[column]);
        self.remainder(row).get(column).map_or(value, |&rest| value + f64::from(rest))
    }

    pub fn is_waiting(&self, row: usize) -> bool {
        self.waiting.get(row) == Some(&true)
    }

    /// Marks the latest step, at which the agent is absent, as one where it waits for its turn.
    pub fn mark_waiting(&mut self) {
        let rows = self.len();
        self.waiting.resize(rows, false);
        self.waiting[rows - 1] = true;
    }

    pub fn action(&self, row: usize) -> &[f32] {
        &self.actions[row * self.space.actions.width()..][..self.space.actions.width()]
    }

    pub fn subtask(&self, row: usize) -> Option<usize> {
        usize::try_from(*self.subtasks.get(row)?).ok()
    }

    /// A subtask's name, or else its number.
    pub fn subtask_name(&self, label: usize) -> String {
        self.subtask_names.get(label).cloned().unwrap_or_else(|| label.to_string())
    }

    pub fn mask(&self, row: usize) -> Option<&[bool]> {
        (!self.masks.is_empty()).then(|| &self.masks[row * self.choices()..][..self.choices()])
    }

    /// Fails if an entry does not have the widths of the columns, or its subtask is past the limit.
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
                "the {what} has {}, where this agent has {expected}",
                counted(given, "value")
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
        let row = self.len();
        let choices = self.choices();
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
        push_optional(&mut self.remainders, row, self.space.observation_width, entry.remainders, 0.0);
        push_optional(
            &mut self.positions,
            row,
            1,
            entry.position.as_ref().map(std::slice::from_ref),
            [f64::NAN; 2],
        );
        push_optional(&mut self.lines, row, 1, entry.line.as_ref().map(std::slice::from_ref), 0);
        if entry.time.is_some() || !self.times.is_empty() {
            self.times.resize(row, None);
            self.times.push(entry.time);
        }
        push_optional(&mut self.masks, row, choices, entry.mask, true);
        push_optional(&mut self.rewards, row, 1, entry.reward.as_ref().map(std::slice::from_ref), 0.0);
        Ok(())
    }

    /// Keeps the first `rows` steps and `episodes` episodes.
    pub fn truncate(&mut self, rows: usize, episodes: usize) {
        self.observations.truncate(rows * self.space.observation_width);
        self.actions.truncate(rows * self.space.actions.width());
        self.remainders.truncate(rows * self.space.observation_width);
        self.waiting.truncate(rows);
        self.positions.truncate(rows);
        self.lines.truncate(rows);
        self.times.truncate(rows);
        self.subtasks.truncate(rows);
        self.masks.truncate(rows * self.choices());
        self.rewards.truncate(rows);
        self.present.truncate(rows);
        self.final_observations.truncate(episodes);
        self.filed_labels.retain(|label| label.episode < episodes);
    }

    /// Resets the values at absent steps, and empties the columns that carry no information, so that equal data has
    /// equal bytes whatever its file held there.
    pub fn tidy(&mut self) {
        let observation_width = self.space.observation_width;
        let action_width = self.space.actions.width();
        let choices = self.choices();
        for row in (0..self.present.len()).filter(|&row| !self.present[row]) {
            fill_row(&mut self.observations, row, observation_width, 0.0);
            fill_row(&mut self.remainders, row, observation_width, 0.0);
            fill_row(&mut self.actions, row, action_width, 0.0);
            fill_row(&mut self.masks, row, choices, true);
            fill_row(&mut self.subtasks, row, 1, UNKNOWN);
            fill_row(&mut self.rewards, row, 1, 0.0);
        }
        self.waiting.resize(self.present.len(), false);
        self.waiting.iter_mut().zip(&self.present).for_each(|(waits, present)| *waits &= !present);
        if !self.waiting.contains(&true) {
            self.waiting = Vec::new();
        }
        if !self.present.contains(&false) {
            self.present = Vec::new();
        }
        if self.subtasks.iter().all(|&subtask| subtask == UNKNOWN) {
            self.subtasks = Vec::new();
        }
    }

    /// Infers the range of discrete actions from the recorded ones. With masks, the count is their width, and only
    /// the first action has to be found.
    pub fn infer_actions(&mut self) {
        let Some(masked) = self.space.actions.choices() else { return };
        let seen = |part: usize| {
            let plausible = |action: &f32| action.abs() <= limits::ACTION_VALUE as f32;
            let (low, high) = range(self.present_rows().map(|row| self.action(row)[part]).filter(plausible));
            if low <= high { (low as i64, high as i64) } else { (0, 0) }
        };
        let width = self.space.actions.width();
        if self.masks.is_empty() {
            let part = |part: usize| match self.space.names.choices.get(part) {
                Some(names) if !names.is_empty() => (0, names.len()),
                _ => {
                    let (low, high) = seen(part);
                    (low, (high - low + 1) as usize)
                }
            };
            self.space.actions = ActionSpace::of_parts((0..width).map(part).collect());
            return;
        }
        // A file with masks over several parts also states each part's range.
        if width > 1 {
            return;
        }
        let (low, high) = seen(0);
        let faults = |start: &i64| {
            let space = ActionSpace::discrete_from(*start, masked);
            self.present_rows()
                .filter(|&row| space.check_recorded(self.action(row), self.mask(row)).is_err())
                .count()
        };
        // Prefer to start at 0. Otherwise take the start at which the fewest actions are out of range or masked.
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
