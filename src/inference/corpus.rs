//! One agent's trajectories, encoded for a model, with each distinct row kept once.

use std::collections::HashMap;
use std::ops::Range;

use super::{Inference, Potentials, Scores, SubtaskInference};
use crate::demos::Trajectory;
use crate::error::{Error, Place, Result, ensure};
use crate::model::Layout;
use crate::numeric::fingerprint;

/// What follows a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Next {
    /// The agent's next entry in the corpus.
    Step,
    /// The episode was cut short at this row.
    Final(usize),
    /// The task, or the agent's part in it, is over.
    Terminal,
    /// The recording stops without saying.
    Unknown,
}

/// A step at which the agent is present.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub row: usize,
    pub label: Option<usize>,
    pub next: Next,
    /// The step within its episode.
    pub step: usize,
}

#[derive(Clone)]
pub(crate) struct Corpus {
    /// The distinct encoded rows, one after another.
    pub rows: Vec<f32>,
    pub entries: Vec<Entry>,
    /// Each trajectory's entries.
    pub episodes: Vec<Range<usize>>,
    actions: Vec<f32>,
    action_width: usize,
    /// Where each trajectory starts, for errors.
    places: Vec<Place>,
}

impl Corpus {
    pub fn new<'a>(layout: &Layout, trajectories: impl IntoIterator<Item = Trajectory<'a>>) -> Result<Self> {
        let (own, count) = (layout.space(), layout.subtasks());
        let (mut rows, mut numbers) = (Vec::new(), HashMap::new());
        let mut intern = |row: &[f32]| {
            *numbers.entry(fingerprint(row)).or_insert_with(|| {
                rows.extend_from_slice(row);
                rows.len() / row.len() - 1
            })
        };
        let (mut entries, mut episodes, mut actions, mut places) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for trajectory in trajectories {
            let (given, episode) = (trajectory.space(), trajectory.episode());
            ensure!(
                own.matches(given),
                Error::Mismatch,
                "the model has {own}, but the trajectory has {given}"
            );
            let (first, mut row) = (entries.len(), Vec::new());
            for step in trajectory.steps() {
                let fault = |cause: String| trajectory.place(step).fault(cause);
                let mask = trajectory
                    .mask(step)
                    .and_then(|mask| given.actions.translate_mask(Some(mask), &own.actions));
                actions.extend(
                    layout.encode_action(trajectory.action_values(step), mask.as_deref()).map_err(fault)?,
                );
                row = layout.row(trajectory.observation(step), mask.as_deref(), &row);
                let label = trajectory.subtask(step);
                if let Some(label) = label {
                    ensure!(
                        label < count,
                        fault,
                        "the label is subtask {label}, but the model has only {count}"
                    );
                }
                let next = match trajectory.final_observation() {
                    _ if step + 1 < episode.len() => {
                        if trajectory.is_present(step + 1) {
                            Next::Step
                        } else {
                            Next::Terminal
                        }
                    }
                    _ if episode.terminated() => Next::Terminal,
                    Some(last) => Next::Final(intern(&layout.row(last, None, &row))),
                    None => Next::Unknown,
                };
                entries.push(Entry { row: intern(&row), label, next, step });
            }
            episodes.push(first..entries.len());
            places.push(trajectory.place(0));
        }
        Ok(Self { rows, entries, episodes, actions, action_width: own.actions.width(), places })
    }

    /// An entry's observation, in the model's units.
    pub fn observation(&self, layout: &Layout, entry: usize) -> &[f32] {
        &self.row(layout, entry)[..layout.action_inputs()]
    }

    /// An entry's whole encoded row.
    pub fn row(&self, layout: &Layout, entry: usize) -> &[f32] {
        &self.rows[self.entries[entry].row * layout.row_width()..][..layout.row_width()]
    }

    /// An entry's action, in the model's units.
    pub fn action(&self, entry: usize) -> &[f32] {
        &self.actions[entry * self.action_width..][..self.action_width]
    }

    pub fn potentials(&self, scores: &Scores, episode: usize) -> Potentials {
        let (subtasks, entries) = (scores.subtasks(), self.episodes[episode].clone());
        let mut transitions = Vec::with_capacity(entries.len() * (subtasks + 1) * subtasks);
        let mut emissions = Vec::with_capacity(entries.len() * subtasks);
        for index in entries {
            let Entry { row, label, .. } = self.entries[index];
            transitions.extend_from_slice(scores.transitions(row));
            let constrain = |(subtask, emission)| {
                if label.is_none_or(|label| label == subtask) { emission } else { f32::NEG_INFINITY }
            };
            emissions.extend(scores.emissions(row, self.action(index)).enumerate().map(constrain));
        }
        Potentials { subtasks, transitions, emissions }
    }

    /// Runs inference on one trajectory, and puts its place in any error.
    pub fn solve<I: SubtaskInference + ?Sized>(
        &self,
        scores: &Scores,
        episode: usize,
        inference: &I,
    ) -> Result<Inference> {
        let potentials = self.potentials(scores, episode);
        let answer = inference.solve(&potentials).map_err(|error| self.locate(error, episode))?;
        ensure!(
            answer.fits(&potentials),
            Error::Mismatch,
            "the inference answered for a table of another size"
        );
        Ok(answer)
    }

    fn locate(&self, mut error: Error, episode: usize) -> Error {
        let start = self.places[episode].clone();
        if let Error::Data { place, .. } = &mut error {
            let entry =
                place.step.and_then(|step| self.entries[self.episodes[episode].clone()].get(step as usize));
            place.step = entry.zip(start.step).map(|(entry, first)| first.saturating_add(entry.step as i64));
        }
        error.within(Place { step: None, ..start })
    }
}
