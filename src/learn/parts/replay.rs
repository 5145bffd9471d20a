//! Transitions, from the demonstrations or from a ring buffer of the agent's own play.

use std::collections::BTreeSet;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, ensure};
use crate::inference::{Corpus, Entry, Inference, Next, Scores};
use crate::learn::Archive;
use crate::learn::parts::table::Table;
use crate::model::{AgentModel, Level};
use crate::random::{self, Generator};

/// Whether an episode goes on after a transition.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Ending {
    Continues,
    /// The episode is truncated: the record stops here, but the task would go on.
    Cut,
    Terminal,
}

impl Ending {
    pub fn from_flags(is_terminal: bool, is_truncated: bool) -> Self {
        match (is_terminal, is_truncated) {
            (true, _) => Self::Terminal,
            (false, true) => Self::Cut,
            (false, false) => Self::Continues,
        }
    }
}

/// A transition without its action: (x⁻, o, x, o′, x′), with the observations as rows of a [`Table`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Link {
    pub previous: usize,
    pub row: usize,
    pub subtask: usize,
    pub next_row: usize,
    pub next_subtask: usize,
    pub ending: Ending,
}

impl Link {
    /// The state of one level: (o, x⁻) for ζ, and (o, x) for π.
    pub fn state(&self, level: Level) -> (usize, usize) {
        (self.row, if level == Level::Subtask { self.previous } else { self.subtask })
    }

    /// Its next state: (o′, x) for ζ, and (o′, x′) for π.
    pub fn next_state(&self, level: Level) -> (usize, usize) {
        (self.next_row, if level == Level::Subtask { self.subtask } else { self.next_subtask })
    }
}

/// One step of the agent's own play, before it has a place in the table.
pub(crate) struct Experience {
    /// Its row numbers are set when the experience is stored.
    pub link: Link,
    /// The encoded observation, then the next.
    pub rows: Vec<f32>,
    pub action: Vec<f32>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Transitions {
    pub links: Vec<Link>,
    /// In the model's units, one after another.
    pub actions: Vec<f32>,
}

impl Transitions {
    /// The transitions of a whole corpus along inferred paths. After a final observation, ζ picks the subtask.
    pub fn demonstrated(
        model: &dyn AgentModel,
        corpus: &Corpus,
        paths: &[Inference],
        rng: &mut Generator,
    ) -> Result<Self> {
        let final_row =
            |entry: &Entry| if let Next::Final(row) = entry.next { Some(row as usize) } else { None };
        let final_observations: BTreeSet<usize> = corpus.entries.iter().filter_map(final_row).collect();
        let final_observations: Vec<usize> = final_observations.into_iter().collect();
        let rows: Vec<f32> =
            final_observations.iter().flat_map(|&row| corpus.numbered_row(row)).copied().collect();
        let scores = Scores::new(model, &rows)?;
        Self::along(corpus, paths, |row, subtask| {
            let logits =
                scores.next_subtasks(final_observations.partition_point(|&other| other < row), subtask);
            random::softmax_draw(&logits, 1.0, rng)
        })
    }

    /// The transitions of a whole corpus along inferred paths. A path does not cover a final observation, so
    /// `final_subtask` gives the subtask there, from that observation's row and the subtask before it.
    pub fn along(
        corpus: &Corpus,
        paths: &[Inference],
        mut final_subtask: impl FnMut(usize, usize) -> usize,
    ) -> Result<Self> {
        let mut transitions = Self::default();
        for (stretch, answer) in corpus.stretches().zip(paths) {
            let path = answer.subtasks();
            let subtask_count = answer.probabilities(0).len();
            for (step, entry) in stretch.entries.enumerate() {
                let previous = step.checked_sub(1).map_or(subtask_count, |before| path[before]);
                let next_subtask = |next_row: usize| {
                    path.get(step + 1).copied().unwrap_or_else(|| final_subtask(next_row, path[step]))
                };
                transitions.push_demonstrated(corpus, entry, [previous, path[step]], next_subtask);
            }
        }
        ensure!(
            transitions.len() > 0,
            Error::Unsupported,
            "this learner needs to know what follows a step, and these episodes have one step and no final \
             observation; use `hbc`"
        );
        Ok(transitions)
    }

    /// Adds a recorded step, unless its action or its outcome is unknown. `next_subtask` is given the row that follows.
    pub fn push_demonstrated(
        &mut self,
        corpus: &Corpus,
        entry: usize,
        [previous, subtask]: [usize; 2],
        next_subtask: impl FnOnce(usize) -> usize,
    ) {
        let row = corpus.entries[entry].row();
        let (next_row, ending) = match corpus.entries[entry].next {
            Next::Step => (corpus.entries[entry + 1].row(), Ending::Continues),
            Next::Final(last) => (last as usize, Ending::Cut),
            Next::Terminal => (row, Ending::Terminal),
            Next::Unknown => return,
        };
        let next_subtask = if ending == Ending::Terminal { subtask } else { next_subtask(next_row) };
        if corpus.has_whole_action(entry) {
            self.push(Link { previous, row, subtask, next_row, next_subtask, ending }, corpus.action(entry));
        }
    }

    pub fn len(&self) -> usize {
        self.links.len()
    }

    pub fn action(&self, index: usize) -> &[f32] {
        let width = self.actions.len() / self.len();
        &self.actions[index * width..][..width]
    }

    /// What one level chose in a transition, where that is discrete. For an action, it is the first part.
    pub fn choice(&self, index: usize, level: Level) -> usize {
        if level == Level::Subtask { self.links[index].subtask } else { self.action(index)[0] as usize }
    }

    fn push(&mut self, link: Link, action: &[f32]) {
        self.links.push(link);
        self.actions.extend_from_slice(action);
    }

    pub fn extend_from(&mut self, source: &Self, indices: impl IntoIterator<Item = usize>) {
        indices.into_iter().for_each(|index| self.push(source.links[index], source.action(index)));
    }

    /// Adds transitions drawn with replacement, if the source has any.
    pub fn draw_from(&mut self, source: &Self, count: usize, rng: &mut Generator) {
        if source.len() > 0 {
            self.extend_from(source, (0..count).map(|_| rng.random_range(0..source.len())));
        }
    }
}

/// The latest transitions of the agent's own play. Each takes two of the table's spare rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct Replay {
    pub transitions: Transitions,
    /// How many have ever been stored.
    stored: usize,
    capacity: usize,
}

impl Replay {
    pub fn new(capacity: usize) -> Self {
        Self { transitions: Transitions::default(), stored: 0, capacity }
    }

    /// How many spare rows the table needs for this many transitions.
    pub fn table_rows(capacity: usize) -> usize {
        capacity.saturating_mul(2)
    }

    pub fn store<'a>(&mut self, table: &mut Table, experiences: impl Iterator<Item = &'a Experience>) {
        let mut experiences = experiences.peekable();
        while experiences.peek().is_some() {
            // Each turn of this loop fills consecutive slots, up to the end of the ring.
            let first = self.stored % self.capacity;
            let mut rows = Vec::new();
            for (slot, experience) in (first..self.capacity).zip(&mut experiences) {
                let row = table.first_spare + 2 * slot;
                let link = Link { row, next_row: row + 1, ..experience.link };
                let action = &experience.action;
                if slot < self.transitions.len() {
                    self.transitions.links[slot] = link;
                    self.transitions.actions[slot * action.len()..][..action.len()].copy_from_slice(action);
                } else {
                    self.transitions.push(link, action);
                }
                rows.extend_from_slice(&experience.rows);
                self.stored += 1;
            }
            table.write(table.first_spare + 2 * first, rows);
        }
    }

    pub fn archive(&mut self, table: &mut Table, archive: &mut Archive) -> Result<()> {
        archive.value("replay", self)?;
        table.archive(Self::table_rows(self.transitions.len()), archive)
    }
}
