//! One table of labels: intervals, or START and STOP events.

use std::collections::{BTreeSet, HashMap};

use super::boris::{self, Boris};
use super::intervals::{Interval, Labels};
use crate::demos::Demonstrations;
use crate::demos::source::{Cell, Record, Table, plain};
use crate::demos::time::{Notation, Unit};
use crate::error::{Error, Result, ensure};
use crate::text::listed;

// The names that labelling tools give each column, as `plain` normalises them.
const EPISODE: &[&str] = &["episode", "observationid"];
const AGENT: &[&str] = &["agent", "subject", "individual", "animal", "player"];
const SUBTASK: &[&str] = &["subtask", "behavior", "behaviour", "label", "annotation", "activity"];
const STARTS: &[&str] = &["start", "onset", "begin", "from"];
const ENDS: &[&str] = &["end", "stop", "offset", "to"];
const STATUS: &[&str] = &["status", "behaviortype"];
const RATE: &[&str] = &["fps", "fpsframes"];
/// The words that may follow `start` or `end` in a column's name, besides a unit.
const FILLERS: [&str; 5] = ["time", "timestamp", "hh", "mm", "idx"];
/// Prefixes of the extra columns that dtil and ELAN write. No note reports these as ignored.
const EXPECTED_EXTRAS: [&str; 3] = ["probability", "checked", "duration"];
/// A line with three of these names is the header.
pub(super) const HEADER_NAMES: [&str; 19] = [
    "episode",
    "observationid",
    "agent",
    "subject",
    "subtask",
    "behavior",
    "behaviour",
    "label",
    "start",
    "starts",
    "onset",
    "end",
    "stop",
    "stops",
    "ends",
    "offset",
    "time",
    "status",
    "behaviortype",
];

/// The index of each column in a table of labels.
struct Positions {
    episode: Option<usize>,
    agent: Option<usize>,
    subtask: usize,
    /// The start and the end. In a table of START and STOP events, both are the same column.
    times: [usize; 2],
    status: Option<usize>,
    rate: Option<usize>,
    checked: Option<usize>,
}

impl Positions {
    /// `ids` names the recording's columns for the episode, step, agent and subtask. The labels may use those names.
    fn find(table: &Table, ids: &[Option<String>; 4]) -> Result<Self> {
        let names: Vec<String> = table.names.iter().map(|name| plain(name)).collect();
        // BORIS writes the user's own variables, which may have any name, before its columns for the event.
        let is_boris = boris::is_export(table);
        let find = |known: &str| {
            if is_boris {
                names.iter().rposition(|name| name == known)
            } else {
                names.iter().position(|name| name == known)
            }
        };
        let column = |known: &[&str], id: Option<usize>| {
            known.iter().find_map(|known| find(known)).or_else(|| find(&plain(ids[id?].as_ref()?)))
        };
        let bounds = |words: &[&str]| -> Vec<usize> {
            if is_boris {
                return words.iter().filter_map(|word| find(&format!("{word}s"))).collect();
            }
            let with_unit =
                |word| (0..names.len()).filter(move |&position| is_bound(&table.names[position], word));
            words.iter().flat_map(|word| find(word).into_iter().chain(with_unit(word))).collect()
        };
        let subtask = column(SUBTASK, Some(3)).ok_or_else(no_header)?;
        let status = column(STATUS, None);
        let events = find("time").filter(|_| status.is_some()).map(|time| [time; 2]);
        let times = in_one_unit(table, &bounds(STARTS), &bounds(ENDS))?.or(events).ok_or_else(no_header)?;
        let agent = if is_boris { find("subject") } else { column(AGENT, Some(2)) };
        let episode = if is_boris {
            names.iter().position(|name| name == "observationid")
        } else {
            column(EPISODE, Some(0))
        };
        Ok(Self {
            episode,
            agent,
            subtask,
            times,
            status: status.filter(|_| is_boris || times[0] == times[1]),
            rate: column(RATE, None),
            checked: find("checked"),
        })
    }

    fn used(&self) -> Vec<usize> {
        [self.episode, self.agent, self.status, self.rate]
            .into_iter()
            .flatten()
            .chain([self.subtask])
            .chain(self.times)
            .collect()
    }
}

/// Picks a start column and an end column: the first pair with the same unit, or else the first pair in which only
/// one column states a unit.
fn in_one_unit(table: &Table, starts: &[usize], ends: &[usize]) -> Result<Option<[usize; 2]>> {
    let units = |pair: &[usize; 2]| pair.map(|position| Unit::of_name(&table.names[position]));
    let pairs = || starts.iter().flat_map(|&start| ends.iter().map(move |&end| [start, end]));
    let same_unit = pairs().find(|pair| units(pair)[0] == units(pair)[1]);
    let chosen = same_unit.or_else(|| pairs().find(|pair| units(pair).contains(&None)));
    match (chosen, pairs().next()) {
        (None, Some([start, end])) => Err(Error::data(format!(
            "`{}` and `{}` are in different units",
            table.names[start], table.names[end]
        ))),
        (pair, _) => Ok(pair),
    }
}

/// Whether a column's name is `word` plus nothing but units and fillers, as in `Start (s)`, `end_frame` and
/// `Begin Time - msec`.
fn is_bound(name: &str, word: &str) -> bool {
    let lower = name.to_lowercase();
    let rest = lower.strip_prefix(word).or(lower.strip_suffix(word)).filter(|_| word.len() > 2);
    let mut words = rest.into_iter().flat_map(|rest| rest.split(|letter: char| !letter.is_alphanumeric()));
    rest.is_some()
        && words.all(|word| word.is_empty() || FILLERS.contains(&word) || Unit::of_name(word).is_some())
}

pub(super) fn no_header() -> Error {
    Error::data(
        "a file of labels needs the columns `start`, `end` and `subtask`, and perhaps `episode` and `agent`; \
         or it is an export from BORIS or ELAN",
    )
}

impl Labels {
    /// `episodes` are the names of the recording's episodes.
    pub fn read(
        table: &Table,
        number: usize,
        demos: &Demonstrations,
        episodes: &BTreeSet<String>,
    ) -> Result<Self> {
        let mut positions = Positions::find(table, &demos.id_columns)?;
        let dates = demos.columns().and_then(|columns| columns.dates);
        let mut notation = Notation { dates, ..Notation::default() };
        let mut decimal_mark = None;
        let columns: Vec<usize> = (0..table.names.len()).collect();
        // The distinct values of each column.
        let mut values = vec![BTreeSet::new(); columns.len()];
        table.each_row(&columns, |record| {
            for cell in positions.times.map(|position| record.cell(position)) {
                decimal_mark = decimal_mark.or_else(|| cell.decimal_mark());
                notation.observe(cell);
            }
            for (position, distinct) in values.iter_mut().enumerate() {
                let cell = record.cell(position);
                if !cell.is_missing() {
                    distinct.insert(cell.name().into_owned());
                }
            }
            Ok(())
        })?;
        notation.dates = notation.dates.or(demos.clock.notation.dates);

        let boris = boris::is_export(table).then(|| Boris::new(table, decimal_mark)).transpose()?;
        let agents = &(0..demos.agent_count()).map(|agent| demos.space(agent).name_or(agent)).collect();
        let mut notes = match boris {
            Some(_) => Vec::new(),
            None => recognise_by_values(table, &values, [agents, episodes], &mut positions),
        };
        let used = positions.used();
        let is_ignored = |&position: &usize| {
            let name = plain(&table.names[position]);
            let is_expected = EXPECTED_EXTRAS.iter().any(|start| name.starts_with(start))
                || boris.is_some() && boris::is_routine(&name);
            !used.contains(&position) && !values[position].is_empty() && !is_expected
        };
        let ignored =
            columns.iter().copied().filter(is_ignored).map(|position| format!("`{}`", table.names[position]));
        notes.extend(crate::text::listed_up_to(40, ignored).map(|names| format!("ignored {names}")));
        notes.extend(notation.doubt_note());

        let observation_line =
            table.preamble.iter().find(|cells| cells.len() > 1 && plain(&cells[0]) == "observationid");
        let mut labels = Self {
            intervals: Vec::new(),
            unit: if positions.status.is_some() {
                Some(Unit::Seconds)
            } else {
                positions.times.iter().find_map(|&position| Unit::of_name(&table.names[position]))
            },
            is_written_by_dtil: table.names.iter().any(|name| {
                name == "probability" || positions.checked.is_some() && plain(name) == "probability"
            }),
            has_checks: positions.checked.is_some(),
            names_episodes: positions.episode.is_some() || observation_line.is_some(),
            notation,
            notes,
        };
        let default_episode = observation_line.map_or(&table.title, |cells| &cells[1]);
        let is_written_by_dtil = labels.is_written_by_dtil;
        labels.read_rows(&Rows {
            table,
            number,
            positions,
            decimal_mark,
            default_episode,
            boris,
            agents,
            episodes,
            is_written_by_dtil,
        })?;
        let names = labels
            .intervals
            .iter()
            .flat_map(|interval| [&interval.subtask, &interval.episode].into_iter().chain(&interval.agent));
        labels.notes.extend(table.encoding_note(names));
        Ok(labels)
    }

    fn read_rows(&mut self, rows: &Rows<'_>) -> Result<()> {
        let Rows { table, positions, boris, agents, .. } = rows;
        let mut points = BTreeSet::new();
        // The events that have started and not yet stopped, each with its modifiers.
        let mut open = HashMap::<_, Vec<(Interval, String)>>::new();
        table.each_row(&(0..table.names.len()).collect::<Vec<_>>(), |record| {
            let Some(subtask) = record.cell(positions.subtask).label() else { return Ok(()) };
            let status = positions.status.map(|position| record.cell(position).text().to_uppercase());
            if status.as_deref() == Some("POINT") {
                points.insert(format!("`{subtask}`"));
                return Ok(());
            }
            let interval = rows.interval(record, &self.notation)?;
            if positions.times[0] != positions.times[1] {
                self.intervals.push(interval);
                return Ok(());
            }
            let modifiers = boris.as_ref().map(|boris| boris.modifiers(record)).unwrap_or_default();
            let started = open
                .entry((interval.episode.clone(), interval.agent.clone(), interval.subtask.clone()))
                .or_default();
            let same = started.iter().position(|(_, other)| *other == modifiers);
            match (status.as_deref().unwrap_or_default(), same) {
                ("START", None) => started.push((interval, modifiers)),
                ("START", Some(same)) => {
                    let cause = format!(
                        "`{}` starts again, and has not stopped since line {}",
                        interval.subtask, started[same].0.line
                    );
                    return Err(Error::data(cause));
                }
                ("STOP", _) => {
                    ensure!(
                        !started.is_empty(),
                        Error::data,
                        "`{}` stops, but never started",
                        interval.subtask
                    );
                    let (start, _) = started.remove(same.unwrap_or(0));
                    self.intervals.push(Interval { times: [start.times[0], interval.times[1]], ..start });
                }
                (other, _) => {
                    return Err(Error::data(format!("the status `{other}` is not START, STOP or POINT")));
                }
            }
            Ok(())
        })?;
        if let Some((unfinished, _)) = open.into_values().flatten().min_by_key(|(interval, _)| interval.line)
        {
            return Err(table
                .place(unfinished.line)
                .fault(format!("`{}` starts, and never stops", unfinished.subtask)));
        }
        self.notes.extend(
            listed(points.iter())
                .map(|names| format!("left out the POINT events of {names}, since a subtask lasts")),
        );
        if boris.is_some()
            && agents.len() > 1
            && self.intervals.iter().any(|interval| interval.agent.is_none())
        {
            self.notes.push(format!("events with `{}` as their subject label every agent", boris::NOBODY));
        }
        Ok(())
    }
}

/// If no column is named as the agent or the episode, looks for one whose values are mostly the recording's agent or
/// episode names. Returns a note for each column found.
fn recognise_by_values(
    table: &Table,
    values: &[BTreeSet<String>],
    [agents, episodes]: [&BTreeSet<String>; 2],
    positions: &mut Positions,
) -> Vec<String> {
    let mut notes = Vec::new();
    for (names, what) in [(agents, "agent"), (episodes, "episode")] {
        let used = positions.used();
        let slot = if what == "agent" { &mut positions.agent } else { &mut positions.episode };
        let fits = |&position: &usize| {
            let is_free = !used.contains(&position)
                && !EXPECTED_EXTRAS.iter().any(|start| plain(&table.names[position]).starts_with(start));
            let known = values[position].intersection(names).count();
            // Names that are numbers could match any column by chance, so then every value must match.
            let are_words = names.iter().all(|name| name.parse::<f64>().is_err());
            let is_tier = what == "agent" && plain(&table.names[position]) == "tier";
            let enough_match = match (are_words, names.len()) {
                (false, 1) => false,
                (false, _) => known == values[position].len(),
                (true, _) => 2 * known >= values[position].len(),
            };
            is_free && known > 0 && (enough_match || is_tier)
        };
        if slot.is_none() {
            *slot = (0..values.len()).find(fits);
            notes.extend(slot.map(|position| {
                format!("took `{}` for the {what}, since it has their names", table.names[position])
            }));
        }
    }
    notes
}

/// Whether a cell is `true`, `yes`, `1` or a cross.
fn says_yes(cell: Cell<'_>, decimal_mark: Option<char>) -> bool {
    cell.number(decimal_mark).is_ok_and(|number| number > 0.0) || cell.text().eq_ignore_ascii_case("x")
}

/// How a table's rows are read.
struct Rows<'a> {
    table: &'a Table,
    number: usize,
    positions: Positions,
    decimal_mark: Option<char>,
    /// The episode of a row that names none.
    default_episode: &'a str,
    boris: Option<Boris>,
    /// The recording's names for its agents, and for its episodes.
    agents: &'a BTreeSet<String>,
    episodes: &'a BTreeSet<String>,
    is_written_by_dtil: bool,
}

impl Rows<'_> {
    /// Whether to take a name as it is, even if BORIS or ELAN gives it a special meaning. That is so if dtil wrote the
    /// file, or if the name is one of the recording's `known` names.
    fn is_literal(&self, name: &str, known: &BTreeSet<String>) -> bool {
        self.is_written_by_dtil || known.contains(name)
    }

    /// When ELAN exports several files together, each row names its `.eaf` file, whose stem is the episode.
    fn episode(&self, name: &str) -> String {
        if name.ends_with(".eaf") && !self.is_literal(name, self.episodes) {
            boris::stem(name)
        } else {
            name.into()
        }
    }

    fn interval(&self, record: &Record<'_>, notation: &Notation) -> Result<Interval> {
        let cell = |position: Option<usize>| position.map(|position| record.cell(position));
        let time = |position: usize| {
            let moment = notation.read(record.cell(position), self.decimal_mark);
            moment.map_err(|cause| Error::data(format!("column `{}`: {cause}", self.table.names[position])))
        };
        let is_someone = |cell: &Cell<'_>| {
            !cell.is_missing()
                && (*cell != Cell::Text(boris::NOBODY) || self.is_literal(boris::NOBODY, self.agents))
        };
        let rates =
            cell(self.positions.rate).map_or(Vec::new(), |cell| boris::numbers(cell, self.decimal_mark));
        let media = self.boris.as_ref().map(|boris| boris.media(record, rates.clone())).transpose()?;
        Ok(Interval {
            table: self.number,
            line: record.line,
            episode: cell(self.positions.episode)
                .filter(|cell| !cell.is_empty())
                .map_or(self.default_episode.into(), |cell| self.episode(&cell.name())),
            agent: cell(self.positions.agent).filter(is_someone).map(|cell| cell.name().into()),
            subtask: record.cell(self.positions.subtask).name().into(),
            is_checked: cell(self.positions.checked).is_some_and(|cell| says_yes(cell, self.decimal_mark)),
            times: [time(self.positions.times[0])?, time(self.positions.times[1])?],
            rate: rates.first().copied().filter(|rate| rate.is_normal() && *rate > 0.0),
            media,
        })
    }
}
