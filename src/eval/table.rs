//! A decoding as a table. The command's CSV and Python's DataFrames are both made from it.

use std::borrow::Cow;
use std::io::{self, Write};

use rayon::prelude::*;

use super::decode::Probabilities;
use super::{Decoding, Segment};
use crate::error::Result;
use crate::model::AgentModel;
use crate::text::{CsvWriter, guard_cell, six_decimals};

const STEP_COLUMNS: &[&str] = &["episode", "step", "agent", "subtask"];
const SEGMENT_COLUMNS: &[&str] = &["episode", "agent", "start", "end", "subtask"];
/// Their cells are written as they are. All other text is a name, which a spreadsheet must not run as a formula.
const TIME_COLUMNS: [&str; 3] = ["step", "start", "end"];
/// One thread formats this many rows at a time.
const ROWS_IN_A_CHUNK: usize = 2048;
const CHUNKS_IN_MEMORY: usize = 16;

/// A decoding with the recording's own names and times: a row for each step, or for each segment.
///
/// Its columns of text come first, and then its columns of probabilities.
pub struct DecodedTable<'a> {
    decoding: &'a Decoding<'a>,
    /// `None` in a table of steps.
    segments: Option<Vec<Segment>>,
    all_subtasks: Option<AllSubtasks>,
    episode_names: Vec<String>,
    agent_names: Vec<String>,
    /// By agent.
    subtask_names: Vec<Vec<String>>,
}

/// What the columns `p_NAME` are filled from.
struct AllSubtasks {
    /// By agent, episode and entry.
    probabilities: Vec<Vec<Vec<Probabilities>>>,
    /// For each agent and column, the agent's subtask of that name, if it has one.
    subtasks: Vec<Vec<Option<usize>>>,
}

/// One row of a [`DecodedTable`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DecodedRow<'a> {
    /// One for each of the [`text_columns`](DecodedTable::text_columns).
    pub texts: Vec<Cow<'a, str>>,
    /// One for each of the [`probability_columns`](DecodedTable::probability_columns). It is NaN for a subtask that
    /// the agent does not have.
    pub probabilities: Vec<f32>,
    /// The line that a step came from, if the recording was a table. The header is line 1.
    pub line: Option<u64>,
}

#[derive(Clone, Copy)]
enum RowSource {
    Step { episode: usize, agent: usize, entry: usize },
    Segment(Segment),
}

impl<'a> DecodedTable<'a> {
    /// `episode, step, agent, subtask, probability`, by episode, then step, then agent.
    pub fn of_steps(decoding: &'a Decoding<'a>) -> Self {
        let demos = decoding.demonstrations();
        Self {
            decoding,
            segments: None,
            all_subtasks: None,
            episode_names: demos.episodes().map(|episode| episode.name()).collect(),
            agent_names: (0..demos.agent_count()).map(|agent| decoding.agent_name(agent)).collect(),
            subtask_names: decoding
                .team()
                .agents()
                .map(|model| model.layout().subtask_names().collect())
                .collect(),
        }
    }

    /// The table of steps, with a column `p_NAME` added for each subtask.
    ///
    /// # Errors
    /// As [`Decoding::probabilities`].
    pub fn of_steps_with_probabilities(decoding: &'a Decoding<'a>) -> Result<Self> {
        let names = decoding.team().subtask_names();
        let subtasks_of =
            |model: &dyn AgentModel| names.iter().map(|name| model.layout().subtask_named(name)).collect();
        let subtasks = decoding.team().agents().map(subtasks_of).collect();
        let all_subtasks = Some(AllSubtasks { probabilities: decoding.probabilities()?, subtasks });
        Ok(Self { all_subtasks, ..Self::of_steps(decoding) })
    }

    /// `episode, agent, start, end, subtask, probability`, for some segments of the decoding.
    pub fn of_segments(decoding: &'a Decoding<'a>, segments: impl IntoIterator<Item = Segment>) -> Self {
        Self { segments: Some(segments.into_iter().collect()), ..Self::of_steps(decoding) }
    }

    /// The names of the columns that hold names and times.
    pub fn text_columns(&self) -> &'static [&'static str] {
        if self.segments.is_some() { SEGMENT_COLUMNS } else { STEP_COLUMNS }
    }

    /// The names of the columns that follow those.
    pub fn probability_columns(&self) -> Vec<String> {
        let mut columns = vec!["probability".to_owned()];
        if self.all_subtasks.is_some() {
            columns.extend(self.decoding.team().subtask_names().iter().map(|name| format!("p_{name}")));
        }
        columns
    }

    /// Calls `visit` with each row in turn.
    pub fn for_each_row(&self, mut visit: impl FnMut(&DecodedRow<'_>)) {
        let mut row = DecodedRow::default();
        for source in self.row_sources() {
            self.fill(&mut row, source);
            visit(&row);
        }
    }

    /// Writes the table as CSV.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_csv(&self, mut out: impl Write) -> io::Result<()> {
        let mut header = CsvWriter::new(&mut out);
        header.row(
            self.text_columns().iter().copied().chain(self.probability_columns().iter().map(String::as_str)),
        )?;
        header.finish()?;
        let mut sources = self.row_sources().peekable();
        while sources.peek().is_some() {
            let wave: Vec<RowSource> = sources.by_ref().take(CHUNKS_IN_MEMORY * ROWS_IN_A_CHUNK).collect();
            let chunks: Vec<Vec<u8>> = wave
                .par_chunks(ROWS_IN_A_CHUNK)
                .map(|chunk| self.csv_of(chunk))
                .collect::<io::Result<_>>()?;
            chunks.iter().try_for_each(|chunk| out.write_all(chunk))?;
        }
        out.flush()
    }

    fn csv_of(&self, sources: &[RowSource]) -> io::Result<Vec<u8>> {
        let is_time: Vec<bool> = self.text_columns().iter().map(|name| TIME_COLUMNS.contains(name)).collect();
        let (mut bytes, mut row, mut digits) = (Vec::new(), DecodedRow::default(), Vec::new());
        let mut csv = CsvWriter::new(&mut bytes);
        for &source in sources {
            self.fill(&mut row, source);
            for (text, _) in row.texts.iter_mut().zip(&is_time).filter(|(_, is_time)| !**is_time) {
                if let Cow::Owned(guarded) = guard_cell(text) {
                    *text = guarded.into();
                }
            }
            digits.clear();
            digits.extend(
                row.probabilities.iter().map(|&value| (!value.is_nan()).then(|| six_decimals(value))),
            );
            let probabilities = digits.iter().map(|cell| cell.as_ref().map_or(&[][..], |cell| &cell[..]));
            csv.row(row.texts.iter().map(|text| text.as_bytes()).chain(probabilities))?;
        }
        csv.finish().map(|()| bytes)
    }

    fn row_sources(&self) -> Box<dyn Iterator<Item = RowSource> + '_> {
        match &self.segments {
            Some(segments) => Box::new(segments.iter().copied().map(RowSource::Segment)),
            None => Box::new(self.decoding.in_order().map(|(episode, agent, entry)| RowSource::Step {
                episode,
                agent,
                entry,
            })),
        }
    }

    /// Reuses the row's memory, since a table may have millions.
    fn fill<'t>(&'t self, row: &mut DecodedRow<'t>, source: RowSource) {
        let (RowSource::Step { episode, agent, .. } | RowSource::Segment(Segment { episode, agent, .. })) =
            source;
        let trajectory = self.decoding.demonstrations().episode(episode).agent(agent);
        let time = |step: usize| Cow::from(trajectory.time(step));
        let subtask_name = |subtask: usize| Cow::from(&self.subtask_names[agent][subtask]);
        let episode_name = Cow::from(&self.episode_names[episode]);
        let agent_name = Cow::from(&self.agent_names[agent]);
        row.texts.clear();
        row.probabilities.clear();
        match source {
            RowSource::Segment(Segment { start, end, subtask, probability, .. }) => {
                row.texts.extend([episode_name, agent_name, time(start), time(end), subtask_name(subtask)]);
                row.probabilities.push(probability);
            }
            RowSource::Step { entry, .. } => {
                let decoded = self.decoding.trajectory(episode, agent)[entry];
                row.texts.extend([
                    episode_name,
                    time(decoded.step),
                    agent_name,
                    subtask_name(decoded.subtask),
                ]);
                row.probabilities.push(decoded.probability);
                row.line = trajectory.line(decoded.step);
                if let Some(AllSubtasks { probabilities, subtasks }) = &self.all_subtasks {
                    let of_step = &probabilities[agent][episode][entry];
                    let cells =
                        subtasks[agent].iter().map(|subtask| subtask.map_or(f32::NAN, |own| of_step[own]));
                    row.probabilities.extend(cells);
                }
            }
        }
    }
}

impl Decoding<'_> {
    /// Writes `episode,step,agent,subtask,probability`, with names where there are any.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        DecodedTable::of_steps(self).write_csv(out)
    }

    /// Writes those columns and then `p_NAME` for each subtask. An agent's cell is empty if it lacks that subtask.
    ///
    /// # Errors
    /// If `out` fails, or [`probabilities`](Self::probabilities) does.
    pub fn write_csv_with_probabilities(&self, out: impl Write) -> io::Result<()> {
        DecodedTable::of_steps_with_probabilities(self).map_err(io::Error::other)?.write_csv(out)
    }

    /// Writes every segment as `episode,agent,start,end,subtask,probability`, which is also a file of labels.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_segments(&self, out: impl Write) -> io::Result<()> {
        DecodedTable::of_segments(self, self.all_segments()).write_csv(out)
    }
}
