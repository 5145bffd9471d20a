//! Trajectories encoded for a model, with each distinct row kept once.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::{Inference, Potentials, SubtaskInference};
use crate::demos::Trajectory;
use crate::error::{Error, Place, Result, ensure};
use crate::model::{Layout, Seen};
use crate::numeric::fingerprint;

/// Data with more distinct rows than this hardly repeats any, so looking for repeats would only cost memory.
const MOST_INTERNED: usize = 100_000;

/// What follows a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Next {
    /// The agent's next entry in the corpus.
    Step,
    /// The episode was cut short at this row.
    Final(u32),
    /// The task, or the agent's part in it, is over.
    Terminal,
    /// The recording stops without saying.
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

    pub fn set_label(&mut self, label: Option<usize>) {
        self.label = label.map(|label| label as u8);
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

    /// The stretch in even pieces of at most so many entries.
    pub fn pieces(&self, longest: usize) -> impl Iterator<Item = Self> + use<> {
        let (trajectory, Range { start, end }) = (self.trajectory, self.entries.clone());
        let count = self.len().div_ceil(longest);
        let cut = move |piece: usize| start + piece * (end - start) / count;
        (0..count).map(move |piece| Self { trajectory, entries: cut(piece)..cut(piece + 1) })
    }
}

/// Whose trajectory it is.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub episode: usize,
    pub agent: usize,
    /// Whether its first entry is the agent's first in the episode.
    pub is_start: bool,
    /// The mean of the whole trajectory's encoded observations.
    pub mean: Arc<[f32]>,
    place: Place,
}

#[derive(Clone, Default)]
pub(crate) struct Corpus {
    /// The distinct encoded rows, one after another.
    pub rows: Arc<Vec<f32>>,
    pub entries: Vec<Entry>,
    /// Each trajectory's entries.
    pub trajectories: Vec<Range<usize>>,
    pub sources: Vec<Source>,
    actions: Vec<f32>,
    /// As [`Layout::merges`] gives them.
    merges: Vec<usize>,
    row_width: usize,
    action_width: usize,
}

impl Corpus {
    pub fn new<'a>(layout: &Layout, trajectories: impl IntoIterator<Item = Trajectory<'a>>) -> Result<Self> {
        Self::pooled(trajectories.into_iter().map(|trajectory| (layout, trajectory)))
    }

    /// The trajectories of a role's members, each encoded by its own layout.
    pub fn pooled<'a, 'b>(
        trajectories: impl IntoIterator<Item = (&'b Layout, Trajectory<'a>)>,
    ) -> Result<Self> {
        let (mut corpus, mut rows, mut numbers) = (Self::default(), Vec::new(), HashMap::new());
        for (layout, trajectory) in trajectories {
            let (own, given) = (layout.space(), trajectory.space());
            ensure!(
                own.matches(given),
                Error::Mismatch,
                "the model has {own}, but the trajectory has {given}"
            );
            (corpus.row_width, corpus.action_width) = (layout.row_width(), own.actions.width());
            if corpus.trajectories.is_empty() {
                corpus.merges = layout.merges();
            }
            // Growing by doubling would hold a long episode's rows twice for a moment.
            let steps = trajectory.steps().count();
            rows.reserve((steps + 1) * layout.row_width());
            corpus.entries.reserve(steps);
            corpus.actions.reserve(steps * corpus.action_width);
            corpus.push(layout, &trajectory, |row| {
                let (print, next) = (fingerprint(row), (rows.len() / row.len()) as u32);
                let number = numbers.get(&print).copied().unwrap_or(next);
                if number == next {
                    rows.extend_from_slice(row);
                    numbers.extend((numbers.len() < MOST_INTERNED).then_some((print, next)));
                }
                number
            });
        }
        Ok(Self { rows: Arc::new(rows), ..corpus })
    }

    fn push(&mut self, layout: &Layout, trajectory: &Trajectory<'_>, mut intern: impl FnMut(&[f32]) -> u32) {
        let (episode, first) = (trajectory.episode(), self.entries.len());
        let subtasks = layout.subtasks_of_labels(trajectory.subtask_names());
        let (mut row, mut action) = (Vec::new(), Vec::new());
        let mut sums = vec![0.0; layout.space().observation_width];
        for step in trajectory.steps() {
            let actions = &trajectory.space().actions;
            let mask = trajectory
                .mask(step)
                .and_then(|mask| actions.translate_mask(Some(mask), &layout.space().actions));
            let (observation, remainders) = (trajectory.observation(step), trajectory.remainder(step));
            row = layout.row(Seen { observation, remainders, mask: mask.as_deref() }, &row, &action);
            sums.iter_mut().zip(&row).for_each(|(sum, &value)| *sum += f64::from(value));
            action = layout.encode_action(trajectory.action_values(step));
            self.actions.extend_from_slice(&action);
            let next_turn = (step + 1..episode.len()).find(|&later| !trajectory.is_waiting(later));
            let next = match (next_turn, trajectory.final_observation()) {
                (Some(later), _) if trajectory.is_present(later) => Next::Step,
                (Some(_), _) => Next::Terminal,
                (None, _) if episode.terminated() => Next::Terminal,
                (None, Some(observation)) => {
                    Next::Final(intern(&layout.row(Seen { observation, ..Seen::default() }, &row, &action)))
                }
                (None, None) => Next::Unknown,
            };
            let label = trajectory.subtask(step).and_then(|label| subtasks[label]).map(|label| label as u8);
            self.entries.push(Entry { row: intern(&row), step: step as u32, label, next });
        }
        self.trajectories.push(first..self.entries.len());
        let mean = sums.iter().map(|sum| (sum / (self.entries.len() - first).max(1) as f64) as f32).collect();
        let (episode, agent) = trajectory.numbers();
        self.sources.push(Source { episode, agent, is_start: true, mean, place: trajectory.place(0) });
    }

    /// Each trajectory that has any entries, whole.
    pub fn stretches(&self) -> impl Iterator<Item = Stretch> + Clone {
        let whole =
            |(trajectory, entries): (usize, &Range<usize>)| Stretch { trajectory, entries: entries.clone() };
        self.trajectories.iter().enumerate().map(whole).filter(|stretch| stretch.len() > 0)
    }

    /// A corpus with each stretch as a trajectory, and with their rows alone. It is for inference, and does not
    /// say what follows a step.
    pub fn excerpt(&self, stretches: &[Stretch]) -> Self {
        let mut excerpt = Self {
            merges: self.merges.clone(),
            row_width: self.row_width,
            action_width: self.action_width,
            ..Self::default()
        };
        let (mut rows, mut numbers) = (Vec::new(), HashMap::new());
        for Stretch { trajectory, entries } in stretches {
            let first = excerpt.entries.len();
            for entry in entries.clone() {
                let row = *numbers.entry(self.entries[entry].row).or_insert_with(|| {
                    rows.extend_from_slice(self.row(entry));
                    (rows.len() / self.row_width - 1) as u32
                });
                excerpt.entries.push(Entry { row, next: Next::Unknown, ..self.entries[entry] });
                excerpt.actions.extend_from_slice(self.action(entry));
            }
            excerpt.trajectories.push(first..excerpt.entries.len());
            let source = &self.sources[*trajectory];
            let is_start = source.is_start && entries.start == self.trajectories[*trajectory].start;
            excerpt.sources.push(Source { is_start, ..source.clone() });
        }
        Self { rows: Arc::new(rows), ..excerpt }
    }

    /// An entry's observation, in the model's units.
    pub fn observation(&self, layout: &Layout, entry: usize) -> &[f32] {
        &self.row(entry)[..layout.space().observation_width]
    }

    /// An entry's whole encoded row.
    pub fn row(&self, entry: usize) -> &[f32] {
        &self.rows[self.entries[entry].row() * self.row_width..][..self.row_width]
    }

    /// An entry's action, in the model's units. A value that is missing is NaN.
    pub fn action(&self, entry: usize) -> &[f32] {
        &self.actions[entry * self.action_width..][..self.action_width]
    }

    pub fn has_whole_action(&self, entry: usize) -> bool {
        !self.action(entry).iter().any(|value| value.is_nan())
    }

    pub fn labels(&self, entries: Range<usize>) -> impl Iterator<Item = Option<usize>> + Clone {
        self.entries[entries].iter().map(Entry::label)
    }

    /// Runs inference on one trajectory's table, held to its labels, and puts its place in any error.
    pub fn solve<I: SubtaskInference + ?Sized>(
        &self,
        potentials: &mut Potentials,
        trajectory: usize,
        inference: &I,
    ) -> Result<Inference> {
        self.constrain(potentials, self.trajectories[trajectory].clone());
        let mut answer = inference.solve(potentials).map_err(|error| self.locate(error, trajectory))?;
        ensure!(
            answer.fits(potentials),
            Error::Mismatch,
            "the inference answered for a table of another size"
        );
        answer.merge(&self.merges);
        Ok(answer)
    }

    /// Holds the table of some entries to their labels.
    pub fn constrain(&self, potentials: &mut Potentials, entries: Range<usize>) {
        potentials.constrain(self.labels(entries), &self.merges);
    }

    fn locate(&self, mut error: Error, trajectory: usize) -> Error {
        let start = self.sources[trajectory].place.clone();
        if let Error::Data { place, .. } = &mut error {
            let entries = &self.entries[self.trajectories[trajectory].clone()];
            let entry = place.step.and_then(|step| entries.get(step as usize));
            place.step = entry.zip(start.step).map(|(entry, first)| first.saturating_add(entry.step.into()));
        }
        error.within(Place { step: None, line: None, ..start })
    }
}
