//! Taking some of the episodes.

use std::ops::Range;
use std::sync::Arc;

use super::labels::FiledLabel;
use super::track::Track;
use super::{Demonstrations, Header};

impl Demonstrations {
    /// The episodes with these numbers, in this order. Each keeps its name.
    pub(crate) fn take_episodes(&self, episodes: &[usize]) -> Self {
        let (mut headers, mut rows) = (Vec::<Header>::new(), Vec::new());
        for (position, &episode) in episodes.iter().enumerate() {
            let (old, first_row) = (&self.headers[episode], headers.last().map_or(0, |last| last.rows.end));
            // An episode with no name goes by its number, which may be about to change.
            let name = old.name.clone().or_else(|| (position != episode).then(|| episode.to_string()));
            headers.push(Header { rows: first_row..first_row + old.rows.len(), name, ..old.clone() });
            rows.push(old.rows.clone());
        }
        Self {
            headers,
            tracks: Arc::new(self.tracks.iter().map(|track| track.take_episodes(episodes, &rows)).collect()),
            source: self.source.clone(),
            notes: self.notes.clone(),
            columns: self.columns.clone(),
            id_columns: self.id_columns.clone(),
            clock: self.clock.clone(),
        }
    }
}

impl Track {
    /// `rows` has the rows of each of the `episodes`.
    fn take_episodes(&self, episodes: &[usize], rows: &[Range<usize>]) -> Self {
        let labels_of = |(position, &episode): (usize, &usize)| {
            let own = self.filed_labels.iter().filter(move |label| label.episode == episode);
            own.map(move |label| FiledLabel { episode: position, ..label.clone() })
        };
        let width = self.space.observation_width;
        Self {
            space: self.space.clone(),
            observations: take_rows(&self.observations, rows, width),
            remainders: take_rows(&self.remainders, rows, width),
            actions: take_rows(&self.actions, rows, self.space.actions.width()),
            subtasks: take_rows(&self.subtasks, rows, 1),
            masks: take_rows(&self.masks, rows, self.choices()),
            rewards: take_rows(&self.rewards, rows, 1),
            present: take_rows(&self.present, rows, 1),
            waiting: take_rows(&self.waiting, rows, 1),
            positions: take_rows(&self.positions, rows, 1),
            lines: take_rows(&self.lines, rows, 1),
            times: take_rows(&self.times, rows, 1),
            finals: episodes.iter().map(|&episode| self.finals[episode].clone()).collect(),
            subtask_names: self.subtask_names.clone(),
            filed_labels: episodes.iter().enumerate().flat_map(labels_of).collect(),
        }
    }
}

/// A column that the data lacks is empty, and stays so.
fn take_rows<T: Clone>(column: &[T], rows: &[Range<usize>], width: usize) -> Vec<T> {
    let values = |rows: &Range<usize>| column.get(rows.start * width..rows.end * width).unwrap_or_default();
    rows.iter().map(values).collect::<Vec<_>>().concat()
}
