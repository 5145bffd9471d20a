//! Trajectories encoded for a model, with each distinct row kept once.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::tensors::TensorTables;
use super::{Batch, Inference, Passage, SubtaskInference};
use crate::demos::Trajectory;
use crate::error::{Error, Place, Result, ensure};
use crate::model::{AgentModel, Layout, RawObservation};
use crate::numeric::fingerprint;

/// Data with more distinct rows than this hardly repeats any, so looking for repeats would only cost memory.
const MOST_INTERNED: usize = 100_000;

/// Maps a row's fingerprint, or its number in another corpus, to its number in the corpus being built.
type RowNumbers = HashMap<u64, u32, foldhash::fast::FixedState>;

/// What follows a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Next {
    /// The agent's next entry in the corpus.
    Step,
    /// The episode was truncated, and this row holds its final observation.
    Final(u32),
    /// The task, or the agent's part in it, is over.
    Terminal,
    /// The recording stops, and does not say what came next.
    Unknown,
}

/// A step at which the agent is present. There may be millions, so its fields are narrow.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    row: u32,
    step: u32,
    label: Option<u8>,
    pub next: Next,
}

impl Entry {
    pub fn row(&self) -> usize {
        self.row as usize
    }

    /// The step within its episode.
    pub fn step(&self) -> usize {
        self.step as usize
    }

    pub fn label(&self) -> Option<usize> {
        self.label.map(usize::from)
    }
}

/// Consecutive entries of one trajectory.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stretch {
    pub trajectory: usize,
    pub entries: Range<usize>,
}

impl Stretch {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Cuts the stretch into nearly equal pieces of at most `longest` entries.
    pub fn pieces(&self, longest: usize) -> impl Iterator<Item = Self> + use<> {
        let trajectory = self.trajectory;
        let Range { start, end } = self.entries;
        let count = self.len().div_ceil(longest);
        let cut = move |piece: usize| start + piece * (end - start) / count;
        (0..count).map(move |piece| Self { trajectory, entries: cut(piece)..cut(piece + 1) })
    }

    /// The stretch with up to `margin` more entries on each side, as far as `bounds` reach.
    pub fn widened(&self, margin: usize, bounds: &Range<usize>) -> Self {
        let start = self.entries.start.saturating_sub(margin).max(bounds.start);
        let end = self.entries.end.saturating_add(margin).min(bounds.end);
        Self { entries: start..end, ..*self }
    }
}

/// Where a trajectory of the corpus comes from.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub episode: usize,
    pub agent: usize,
    /// Whether the trajectory begins at the agent's first step in the episode.
    pub is_start: bool,
    /// The mean of the whole trajectory's encoded observations.
    pub mean: Arc<[f32]>,
    place: Place,
}

impl Source {
    /// The file and episode name that identify the recording. Gaps may have cut a recording into several episodes,
    /// which then share both.
    pub fn recording(&self) -> (Option<&Path>, Option<&str>) {
        (self.place.file.as_deref(), self.place.episode.as_deref())
    }
}

/// Encoded trajectories. Each step is an [`Entry`], which refers to its row by number.
#[derive(Clone, Default)]
pub(crate) struct Corpus {
    /// The distinct encoded rows, one after another.
    pub rows: Arc<Vec<f32>>,
    pub entries: Vec<Entry>,
    /// Each trajectory's entries.
    pub trajectories: Vec<Range<usize>>,
    pub sources: Vec<Source>,
    actions: Vec<f32>,
    /// The subtask that each subtask was merged into. Empty if none was merged.
    merges: Vec<usize>,
    row_width: usize,
    action_width: usize,
}

impl Corpus {
    pub fn new<'a>(
        layout: &'a Layout,
        trajectories: impl IntoIterator<Item = Trajectory<'a>>,
    ) -> Result<Self> {
        Self::pooled(trajectories.into_iter().map(|trajectory| (layout, trajectory)))
    }

    /// The trajectories of a role's members, each encoded by its own layout.
    pub fn pooled<'a>(trajectories: impl IntoIterator<Item = (&'a Layout, Trajectory<'a>)>) -> Result<Self> {
        let passages =
            trajectories.into_iter().map(|(layout, trajectory)| Passage::whole(layout, trajectory));
        passages.collect::<Result<_>>().map(Self::of_passages)
    }

    /// A corpus with each passage as a trajectory.
    pub fn of_passages(passages: Vec<Passage<'_>>) -> Self {
        let Some(layout) = passages.first().map(|passage| passage.reader.layout) else {
            return Self::default();
        };
        // Growing by doubling would hold the rows twice for a moment.
        let steps: usize = passages.iter().map(|passage| passage.steps().count()).sum();
        let (row_width, action_width) = (layout.row_width(), layout.space().actions.width());
        let mut corpus = Self {
            entries: Vec::with_capacity(steps),
            actions: Vec::with_capacity(steps * action_width),
            merges: layout.merges(),
            row_width,
            action_width,
            ..Self::default()
        };
        let mut rows = Vec::new();
        let mut numbers = RowNumbers::default();
        for passage in passages {
            rows.reserve((passage.steps().count() + 1) * row_width);
            corpus.push(passage, |row| {
                let hash = fingerprint(row);
                let new_number = (rows.len() / row_width) as u32;
                let number = numbers.get(&hash).copied().unwrap_or(new_number);
                if number == new_number {
                    rows.extend_from_slice(row);
                    if numbers.len() < MOST_INTERNED {
                        numbers.insert(hash, number);
                    }
                }
                number
            });
        }
        Self { rows: Arc::new(rows), ..corpus }
    }

    /// Adds a passage as a trajectory. `intern` stores a row if it is new, and returns its number.
    fn push(&mut self, passage: Passage<'_>, mut intern: impl FnMut(&[f32]) -> u32) {
        let steps = passage.steps();
        let Passage { mut reader, mean, .. } = passage;
        let trajectory = reader.trajectory;
        let first = self.entries.len();
        let is_start = reader.row.is_empty();
        let episode = trajectory.episode();
        let subtasks = reader.layout.subtasks_of_labels(trajectory.subtask_names());
        for step in steps {
            reader.read(step);
            self.actions.extend_from_slice(&reader.action);
            let next_turn = (step + 1..episode.len()).find(|&later| !trajectory.is_waiting(later));
            let next = match (next_turn, trajectory.final_observation()) {
                (Some(later), _) if trajectory.is_present(later) => Next::Step,
                (Some(_), _) => Next::Terminal,
                (None, _) if episode.terminated() => Next::Terminal,
                (None, Some(observation)) => Next::Final(intern(
                    &reader.next_row(RawObservation { observation, ..RawObservation::default() }),
                )),
                (None, None) => Next::Unknown,
            };
            let label = trajectory.subtask(step).and_then(|label| subtasks[label]).map(|label| label as u8);
            self.entries.push(Entry { row: intern(&reader.row), step: step as u32, label, next });
        }
        self.trajectories.push(first..self.entries.len());
        let (episode, agent) = trajectory.numbers();
        let mean = mean.unwrap_or_else(|| reader.mean());
        self.sources.push(Source { episode, agent, is_start, mean, place: trajectory.place(0) });
    }

    /// One stretch for the whole of each trajectory that is not empty.
    pub fn stretches(&self) -> impl Iterator<Item = Stretch> + Clone {
        let whole =
            |(trajectory, entries): (usize, &Range<usize>)| Stretch { trajectory, entries: entries.clone() };
        self.trajectories.iter().enumerate().map(whole).filter(|stretch| stretch.len() > 0)
    }

    /// Groups the [`stretches`](Self::stretches) so that each group's tables fit in one tensor. A trajectory that is too
    /// long for that gets a group to itself.
    pub fn batches(&self, model: &dyn AgentModel) -> Vec<Vec<Stretch>> {
        let subtasks = model.layout().subtasks();
        let is_factored = model.factored_zeta().is_some();
        let mut batches: Vec<Vec<Stretch>> = Vec::new();
        let mut steps = 0;
        for stretch in self.stretches() {
            steps += stretch.len();
            match batches.last_mut() {
                Some(batch) if TensorTables::can_hold(steps, subtasks, is_factored) => batch.push(stretch),
                _ => {
                    steps = stretch.len();
                    batches.push(vec![stretch]);
                }
            }
        }
        batches
    }

    /// A corpus with each stretch as a trajectory, and with only the rows that they use. It is for inference, so
    /// every entry's `next` is [`Next::Unknown`].
    pub fn excerpt(&self, stretches: &[Stretch]) -> Self {
        let mut excerpt = Self {
            merges: self.merges.clone(),
            row_width: self.row_width,
            action_width: self.action_width,
            ..Self::default()
        };
        let mut rows = Vec::new();
        let mut numbers = RowNumbers::default();
        for stretch @ Stretch { trajectory, entries } in stretches {
            let first = excerpt.entries.len();
            for entry in entries.clone() {
                let row = *numbers.entry(self.entries[entry].row.into()).or_insert_with(|| {
                    rows.extend_from_slice(self.row(entry));
                    (rows.len() / self.row_width - 1) as u32
                });
                excerpt.entries.push(Entry { row, next: Next::Unknown, ..self.entries[entry] });
                excerpt.actions.extend_from_slice(self.action(entry));
            }
            excerpt.trajectories.push(first..excerpt.entries.len());
            let is_start = self.starts_episode(stretch);
            excerpt.sources.push(Source { is_start, ..self.sources[*trajectory].clone() });
        }
        Self { rows: Arc::new(rows), ..excerpt }
    }

    /// An entry's observation, in the model's units.
    pub fn observation(&self, layout: &Layout, entry: usize) -> &[f32] {
        &self.row(entry)[..layout.space().observation_width]
    }

    /// An entry's whole encoded row.
    pub fn row(&self, entry: usize) -> &[f32] {
        self.numbered_row(self.entries[entry].row())
    }

    pub fn numbered_row(&self, row: usize) -> &[f32] {
        &self.rows[row * self.row_width..][..self.row_width]
    }

    /// The entry that this one directly follows, if there is one.
    pub fn entry_before(&self, entry: usize) -> Option<usize> {
        entry.checked_sub(1).filter(|&before| self.entries[before].next == Next::Step)
    }

    /// An entry's action, in the model's units. A value that is missing is NaN.
    pub fn action(&self, entry: usize) -> &[f32] {
        &self.actions[entry * self.action_width..][..self.action_width]
    }

    pub fn has_whole_action(&self, entry: usize) -> bool {
        !self.action(entry).iter().any(|value| value.is_nan())
    }

    /// Whether a tenth or more of the steps repeat an earlier step's row.
    pub fn repeats_rows(&self) -> bool {
        10 * self.rows.len() <= 9 * self.entries.len() * self.row_width
    }

    pub fn has_unlabelled(&self) -> bool {
        self.entries.iter().any(|entry| entry.label.is_none())
    }

    pub fn has_label(&self, stretch: &Stretch) -> bool {
        self.labels(stretch.entries.clone()).any(|label| label.is_some())
    }

    pub fn lacks_label(&self, stretch: &Stretch) -> bool {
        self.labels(stretch.entries.clone()).any(|label| label.is_none())
    }

    /// Whether the stretch starts its agent's part in an episode.
    pub fn starts_episode(&self, stretch: &Stretch) -> bool {
        self.sources[stretch.trajectory].is_start
            && stretch.entries.start == self.trajectories[stretch.trajectory].start
    }

    /// For each of `count` subtasks, whether any step has it as its label.
    pub fn labelled_subtasks(&self, count: usize) -> Vec<bool> {
        let mut is_labelled = vec![false; count];
        self.labels(0..self.entries.len()).flatten().for_each(|label| is_labelled[label] = true);
        is_labelled
    }

    pub fn without_labels(&self) -> Self {
        let entries = self.entries.iter().map(|&entry| Entry { label: None, ..entry }).collect();
        Self { entries, ..self.clone() }
    }

    pub fn labels(&self, entries: Range<usize>) -> impl Iterator<Item = Option<usize>> + Clone {
        self.entries[entries].iter().map(Entry::label)
    }

    /// Constrains the stretches' tables to their labels, and solves them. An error says where in the demonstrations it
    /// arose.
    pub fn solve<I: SubtaskInference + ?Sized>(
        &self,
        tables: &mut Batch,
        stretches: &[Stretch],
        inference: &I,
    ) -> Result<Vec<Inference>> {
        let mut answers = self.solve_unmerged(tables, stretches, inference)?;
        answers.iter_mut().for_each(|answer| answer.merge(&self.merges));
        Ok(answers)
    }

    /// Like [`solve`](Self::solve), but keeps merged subtasks apart, as they are inside the model.
    pub fn solve_unmerged<I: SubtaskInference + ?Sized>(
        &self,
        tables: &mut Batch,
        stretches: &[Stretch],
        inference: &I,
    ) -> Result<Vec<Inference>> {
        self.constrain(tables, stretches);
        let answers = inference.solve_batch(tables).map_err(|error| self.locate(error, stretches))?;
        let sizes = answers.iter().map(|answer| (answer.subtasks.len(), answer.width));
        ensure!(
            sizes.eq(stretches.iter().map(|stretch| (stretch.len(), tables.subtasks()))),
            Error::Mismatch,
            "the inference answered for a table of another size"
        );
        Ok(answers)
    }

    /// Constrains the tables of some stretches to their labels.
    pub(super) fn constrain(&self, tables: &mut Batch, stretches: &[Stretch]) {
        let labels = stretches.iter().flat_map(|stretch| self.labels(stretch.entries.clone()));
        tables.constrain(labels, &self.merges);
    }

    /// Translates an error's place from a table and step in a batch of these stretches to a place in the demonstrations.
    pub(super) fn locate(&self, mut error: Error, stretches: &[Stretch]) -> Error {
        let Error::Data { place, .. } = &mut error else { return error };
        let number = place.episode.as_ref().and_then(|number| number.parse::<usize>().ok());
        let Some(stretch) = number.and_then(|number| stretches.get(number)) else { return error };
        let start = self.sources[stretch.trajectory].place.clone();
        let entry = place.step.and_then(|step| self.entries[stretch.entries.clone()].get(step as usize));
        place.step = entry.zip(start.step).map(|(entry, first)| first.saturating_add(entry.step.into()));
        place.episode = None;
        error.within(Place { step: None, line: None, ..start })
    }

    /// Whether the labels leave anything in a stretch to infer. After a merge, a label may stand for several subtasks, so
    /// even a fully labelled stretch counts.
    pub fn needs_inference(&self, stretch: &Stretch) -> bool {
        !self.merges.is_empty() || self.lacks_label(stretch)
    }
}
