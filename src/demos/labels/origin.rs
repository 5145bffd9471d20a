//! Noting the file that each label came from, and looking labels up by their file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::intervals::Labels;
use super::timing::Timed;
use crate::demos::source::Table;
use crate::demos::track::UNKNOWN;
use crate::demos::{Demonstrations, FiledLabel, LabelFile};
use crate::files;

impl LabelFile {
    pub(super) fn new(labels: &Labels, table: &Table, intervals: &[Timed]) -> Self {
        let name = table.file.as_deref().and_then(Path::file_name);
        let line = |Timed { interval, span: [start, end], .. }: &Timed| {
            let agent = interval.agent.as_deref().unwrap_or_default();
            format!("{}\t{agent}\t{start}\t{end}\t{}\n", interval.episode, interval.subtask)
        };
        let lines: BTreeSet<String> = intervals.iter().map(line).collect();
        Self {
            name: name.map_or("the labels".into(), |name| name.to_string_lossy().into()),
            digest: files::digest(lines.iter().map(String::as_bytes)),
            is_written_by_dtil: labels.is_written_by_dtil,
            is_from_page: labels.is_written_by_dtil && labels.has_checks,
        }
    }
}

impl Demonstrations {
    /// Each file that labels came from, with its labels. Each label comes with the index of its agent.
    pub(crate) fn labels_by_file(&self) -> Vec<(&LabelFile, Vec<(usize, &FiledLabel)>)> {
        let mut files = BTreeMap::new();
        for (agent, track) in self.tracks.iter().enumerate() {
            for label in &track.filed_labels {
                let (_, labels) = files.entry(&label.file.digest).or_insert((&*label.file, Vec::new()));
                labels.push((agent, label));
            }
        }
        files.into_values().collect()
    }

    /// Removes the label of every step that this file labels.
    pub(crate) fn without_labels_of(mut self, file: &LabelFile) -> Self {
        let first_rows: Vec<usize> = self.headers.iter().map(|header| header.rows.start).collect();
        for track in self.tracks_mut() {
            for label in track.filed_labels.iter().filter(|label| label.file.digest == file.digest) {
                let rows = track.subtasks.iter_mut().skip(first_rows[label.episode] + label.steps.start);
                rows.take(label.steps.len()).for_each(|subtask| *subtask = UNKNOWN);
            }
        }
        self
    }
}
