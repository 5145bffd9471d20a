//! What a table of labels holds, before its times are matched to a recording.

use crate::demos::time::{Moment, Notation, Unit};

#[derive(Clone)]
pub(super) struct Interval {
    /// The index of the table that it came from.
    pub table: usize,
    pub line: u64,
    pub episode: String,
    /// `None` if it applies to every agent.
    pub agent: Option<String>,
    pub subtask: String,
    /// Whether its cell under `checked` says that a person made or accepted it.
    pub is_checked: bool,
    /// Its start and its end, as they were written.
    pub times: [Moment; 2],
    /// The frame rate, if the file gives one.
    pub rate: Option<f64>,
    pub media: Option<Media>,
}

/// What was read from one table of labels.
pub(super) struct Labels {
    pub intervals: Vec<Interval>,
    /// The unit of times that are bare numbers, if the file states it.
    pub unit: Option<Unit>,
    /// Whether it has the column `probability`, as the files that dtil writes do. Those use the recording's times.
    pub is_written_by_dtil: bool,
    /// Whether it has the column `checked`.
    pub has_checks: bool,
    /// Whether it names episodes, in a column or above the header.
    pub names_episodes: bool,
    pub notation: Notation,
    pub notes: Vec<String>,
}

/// What an event says of its observation's videos.
#[derive(Clone)]
pub(super) struct Media {
    pub offset: f64,
    /// The video that the event is in, without folder or extension.
    pub video: String,
    /// All the first player's videos in order, named in the same way.
    pub playlist: Vec<String>,
    pub durations: Vec<f64>,
    pub rates: Vec<f64>,
}

impl Media {
    /// The total length of the videos in seconds, if the export gives it.
    pub fn duration(&self) -> Option<f64> {
        self.durations.iter().copied().reduce(|total, duration| total + duration)
    }
}
