//! Files of labels: intervals, or the START and STOP events that BORIS exports.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::demos::clock::Clock;
use crate::demos::table::cells;
use crate::demos::table::header::{Table, plain};
use crate::error::{Error, Place, Result, ensure};

/// Each column, by the names that tools give it.
const EPISODE: &[&str] = &["episode", "observationid"];
const AGENT: &[&str] = &["agent", "subject"];
const SUBTASK: &[&str] = &["subtask", "behavior", "behaviour", "label"];
const START: &[&str] = &["start", "starts", "onset"];
const END: &[&str] = &["end", "stop", "stops", "ends", "offset"];
const TIME: &[&str] = &["time"];
const STATUS: &[&str] = &["status", "behaviortype"];
const RATE: &[&str] = &["fps", "fpsframes"];

pub(super) struct Interval {
    pub file: Option<PathBuf>,
    pub line: u64,
    pub episode: String,
    /// `None` is every agent.
    pub agent: Option<String>,
    pub subtask: String,
    pub start: f64,
    pub end: f64,
    /// Whether the file says that its times are seconds.
    pub in_seconds: bool,
    /// The frames a second that the file gives.
    pub rate: Option<f64>,
}

impl Interval {
    pub fn place(&self) -> Place {
        Place { file: self.file.clone(), line: Some(self.line), ..Place::default() }
    }
}

/// A file's intervals, and notes on what it passed over. `day_first` is the order of the table's own dates.
pub(super) fn read(
    bytes: &[u8],
    file: Option<&Path>,
    day_first: Option<bool>,
) -> Result<(Vec<Interval>, Vec<String>)> {
    let table = Table::find(bytes, &[EPISODE, AGENT, SUBTASK, START, END, TIME, STATUS].concat(), 3)
        .map_err(|_| no_header())?;
    let column = |names: &[&str]| {
        names.iter().find_map(|known| table.names.iter().position(|name| plain(name) == *known))
    };
    let subtask = column(SUBTASK).ok_or_else(no_header)?;
    let (status, times) = match (column(START).zip(column(END)), column(TIME).zip(column(STATUS))) {
        (Some((start, end)), _) => (None, [start, end]),
        (None, Some((time, status))) => (Some(status), [time, time]),
        (None, None) => return Err(no_header()),
    };
    let in_seconds = status.is_some() || plain(&table.names[times[0]]) == "starts";
    let mut clock = Clock { mark: None, day_first };
    table.each_row(0, &[], |_, cell| {
        for cell in times.map(cell) {
            clock.mark = clock.mark.or_else(|| cells::decimal_mark(cell));
            clock.observe(cell);
        }
        Ok(())
    })?;
    let titled =
        table.preamble().into_iter().find(|cells| cells.len() > 1 && plain(&cells[0]) == "observationid");
    let stem = file.and_then(Path::file_stem).map(|stem| stem.to_string_lossy().into_owned());
    let whole_file = titled.map(|mut cells| cells.swap_remove(1)).or(stem).unwrap_or_default();

    let (mut intervals, mut points) = (Vec::new(), 0);
    let mut open: HashMap<(String, Option<String>, String), Interval> = HashMap::new();
    table.each_row(0, &[], |line, cell| {
        let name = |position: usize| cells::identifier(cell(position));
        if cells::is_missing(name(subtask)) {
            return Ok(());
        }
        let time = |position: usize| {
            clock
                .read(cell(position))
                .map_err(|cause| Error::data(format!("column `{}`: {cause}", table.names[position])))
        };
        let is_someone = |name: &&str| !cells::is_missing(name) && *name != "No focal subject";
        let interval = Interval {
            file: file.map(Path::to_owned),
            line,
            episode: column(EPISODE).map(name).filter(|name| !name.is_empty()).unwrap_or(&whole_file).into(),
            agent: column(AGENT).map(name).filter(is_someone).map(String::from),
            subtask: name(subtask).into(),
            start: time(times[0])?,
            end: time(times[1])?,
            in_seconds,
            rate: column(RATE)
                .and_then(|position| cells::number(cell(position), clock.mark).ok())
                .filter(|rate| rate.is_normal() && *rate > 0.0),
        };
        let key = (interval.episode.clone(), interval.agent.clone(), interval.subtask.clone());
        let interval = match status.map(|position| cell(position).to_uppercase()).as_deref() {
            None => interval,
            Some("POINT") => {
                points += 1;
                return Ok(());
            }
            Some("START") => {
                let earlier = open.insert(key, interval);
                return earlier.map_or(Ok(()), |earlier| {
                    Err(Error::data(format!(
                        "`{}` starts again, and has not stopped since line {}",
                        earlier.subtask, earlier.line
                    )))
                });
            }
            Some("STOP") => {
                let started = open
                    .remove(&key)
                    .ok_or_else(|| Error::data(format!("`{}` stops, but never started", interval.subtask)))?;
                Interval { end: interval.end, ..started }
            }
            Some(other) => {
                return Err(Error::data(format!("the status `{other}` is not START, STOP or POINT")));
            }
        };
        ensure!(
            interval.start <= interval.end,
            Error::data,
            "the interval ends at {}, before it starts",
            cell(times[1])
        );
        intervals.push(interval);
        Ok(())
    })?;
    if let Some(unfinished) = open.into_values().min_by_key(|interval| interval.line) {
        return Err(unfinished.place().fault(format!("`{}` starts, and never stops", unfinished.subtask)));
    }
    Ok((
        intervals,
        (points > 0)
            .then(|| format!("ignored {points} POINT events, since a subtask lasts"))
            .into_iter()
            .collect(),
    ))
}

fn no_header() -> Error {
    Error::data(
        "a file of labels needs the columns `start`, `end` and `subtask`, and perhaps `episode` and `agent`; \
         or BORIS's `Time`, `Behavior` and `Status`",
    )
}
