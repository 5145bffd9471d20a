//! One table of labels: intervals, or START and STOP events.

use std::collections::{BTreeSet, HashMap};

use super::boris::{self, Boris, Media};
use crate::demos::Demonstrations;
use crate::demos::source::{Cell, Record, Table, plain};
use crate::demos::time::{Moment, Notation, Unit};
use crate::error::{Error, Result, ensure};
use crate::text::listed;

/// Each column, by the plain names that tools give it.
const EPISODE: &[&str] = &["episode", "observationid"];
const AGENT: &[&str] = &["agent", "subject", "individual", "animal", "player"];
const SUBTASK: &[&str] = &["subtask", "behavior", "behaviour", "label", "annotation", "activity"];
const STARTS: &[&str] = &["start", "onset", "begin", "from"];
const ENDS: &[&str] = &["end", "stop", "offset", "to"];
const STATUS: &[&str] = &["status", "behaviortype"];
const RATE: &[&str] = &["fps", "fpsframes"];
/// The words that may follow `start` or `end` in a column's name, besides a unit.
const FILLERS: [&str; 5] = ["time", "timestamp", "hh", "mm", "idx"];
/// Columns that we write beside the labels, and ELAN's own.
const UNREMARKABLE: [&str; 3] = ["probability", "checked", "duration"];
/// A row with this as its subtask is skipped.
pub(crate) const NO_LABEL: &str = "-1";
/// A line with three of these is the header.
pub(super) const TELLTALES: [&str; 19] = [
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

#[derive(Clone)]
pub(super) struct Interval {
    /// The number of its table.
    pub table: usize,
    pub line: u64,
    pub episode: String,
    /// `None` is every agent.
    pub agent: Option<String>,
    pub subtask: String,
    /// Whether its cell under `checked` says that a person made or accepted it.
    pub is_checked: bool,
    /// Its start and its end, as they were written.
    pub times: [Moment; 2],
    /// The frames a second that the file gives.
    pub rate: Option<f64>,
    pub media: Option<Media>,
}

pub(super) struct Labels {
    pub intervals: Vec<Interval>,
    /// What its plain numbers count, if the file says so.
    pub unit: Option<Unit>,
    /// Whether it has `probability`, as the files that we write do. Their times are those of the recording's steps.
    pub is_our_own: bool,
    /// Whether it has `checked`.
    pub has_checks: bool,
    pub names_episodes: bool,
    pub notation: Notation,
    pub notes: Vec<String>,
}

/// Where a table has each thing.
struct Positions {
    episode: Option<usize>,
    agent: Option<usize>,
    subtask: usize,
    times: [usize; 2],
    status: Option<usize>,
    rate: Option<usize>,
    checked: Option<usize>,
}

impl Positions {
    /// `ids` are the recording's own columns, by whose names the labels may go too.
    fn of(table: &Table, ids: &[Option<String>; 4]) -> Result<Self> {
        let names: Vec<String> = table.names.iter().map(|name| plain(name)).collect();
        // BORIS writes the user's own variables, which may have any name, before its columns for the event.
        let is_boris = boris::wrote(table);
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
            match is_boris {
                true => words.iter().filter_map(|word| find(&format!("{word}s"))).collect(),
                false => {
                    let with_unit =
                        |word| (0..names.len()).filter(move |&own| is_bound(&table.names[own], word));
                    words.iter().flat_map(|word| find(word).into_iter().chain(with_unit(word))).collect()
                }
            }
        };
        let (subtask, status) = (column(SUBTASK, Some(3)).ok_or_else(no_header)?, column(STATUS, None));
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

    fn all(&self) -> Vec<usize> {
        [self.episode, self.agent, self.status, self.rate]
            .into_iter()
            .flatten()
            .chain([self.subtask])
            .chain(self.times)
            .collect()
    }
}

/// The first of the columns for a start and an end that have the same unit, or of which only one states any.
fn in_one_unit(table: &Table, starts: &[usize], ends: &[usize]) -> Result<Option<[usize; 2]>> {
    let units = |pair: &[usize; 2]| pair.map(|position| Unit::of_name(&table.names[position]));
    let pairs = || starts.iter().flat_map(|&start| ends.iter().map(move |&end| [start, end]));
    let pair = pairs().find(|pair| units(pair)[0] == units(pair)[1]);
    match (pair.or_else(|| pairs().find(|pair| units(pair).contains(&None))), pairs().next()) {
        (None, Some([start, end])) => Err(Error::data(format!(
            "`{}` and `{}` are in different units",
            table.names[start], table.names[end]
        ))),
        (pair, _) => Ok(pair),
    }
}

/// Whether a name is this word with at most a unit, as `Start (s)`, `end_frame` and `Begin Time - msec` are.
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
    pub fn read(table: &Table, number: usize, demos: &Demonstrations) -> Result<Self> {
        let mut positions = Positions::of(table, &demos.id_columns)?;
        let dates = demos.columns().and_then(|columns| columns.dates);
        let (mut notation, mut mark) = (Notation { dates, ..Notation::default() }, None);
        let (all, mut values): (Vec<usize>, _) =
            ((0..table.names.len()).collect(), vec![BTreeSet::new(); table.names.len()]);
        table.each_row(&all, |record| {
            for cell in positions.times.map(|position| record.cell(position)) {
                mark = mark.or_else(|| cell.decimal_mark());
                notation.observe(cell);
            }
            let filled =
                values.iter_mut().zip(&all).filter(|(_, position)| !record.cell(**position).is_missing());
            filled.for_each(|(own, &position)| own.extend([record.cell(position).name().into_owned()]));
            Ok(())
        })?;
        notation.dates = notation.dates.or(demos.clock.notation.dates);

        let boris = boris::wrote(table).then(|| Boris::new(table, mark)).transpose()?;
        let mut notes = recognise_by_values(table, &values, demos, &mut positions, boris.is_some());
        let used = positions.all();
        let is_ignored = |&position: &usize| {
            let name = plain(&table.names[position]);
            let is_expected = UNREMARKABLE.iter().any(|start| name.starts_with(start))
                || boris.is_some() && boris::is_routine(&name);
            !used.contains(&position) && !values[position].is_empty() && !is_expected
        };
        let ignored =
            all.iter().copied().filter(is_ignored).map(|position| format!("`{}`", table.names[position]));
        notes.extend(crate::text::listed_up_to(40, ignored).map(|names| format!("ignored {names}")));
        notes.extend(notation.doubt().map(|date| {
            format!("took `{date}` to start with the day; to settle it, put `dates = \"day-first\"` or `\"month-first\"` in a columns file")
        }));

        let titled =
            table.preamble.iter().find(|cells| cells.len() > 1 && plain(&cells[0]) == "observationid");
        let mut labels = Self {
            intervals: Vec::new(),
            unit: if positions.status.is_some() {
                Some(Unit::Seconds)
            } else {
                positions.times.iter().find_map(|&position| Unit::of_name(&table.names[position]))
            },
            is_our_own: table.names.iter().any(|name| {
                name == "probability" || positions.checked.is_some() && plain(name) == "probability"
            }),
            has_checks: positions.checked.is_some(),
            names_episodes: positions.episode.is_some() || titled.is_some(),
            notation,
            notes,
        };
        let whole_file = titled.map_or(&table.title, |cells| &cells[1]);
        labels.read_rows(&Rows { table, number, positions, mark, whole_file, boris }, demos.agent_count())?;
        let names = labels
            .intervals
            .iter()
            .flat_map(|own| [&own.subtask, &own.episode].into_iter().chain(&own.agent));
        labels.notes.extend(table.encoding_note(names));
        Ok(labels)
    }

    fn read_rows(&mut self, rows: &Rows<'_>, agents: usize) -> Result<()> {
        let (Rows { table, positions, boris, .. }, mut points) = (rows, BTreeSet::new());
        // The events that have started, each with its modifiers.
        let mut open = HashMap::<_, Vec<(Interval, String)>>::new();
        table.each_row(&(0..table.names.len()).collect::<Vec<_>>(), |record| {
            let (subtask, status) = (
                record.cell(positions.subtask),
                positions.status.map(|own| record.cell(own).text().to_uppercase()),
            );
            if subtask.is_missing() || subtask.name() == NO_LABEL {
                return Ok(());
            }
            if status.as_deref() == Some("POINT") {
                points.insert(format!("`{}`", subtask.name()));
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
            let same = started.iter().position(|(_, own)| *own == modifiers);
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
        if boris.is_some() && agents > 1 && self.intervals.iter().any(|interval| interval.agent.is_none()) {
            self.notes.push(format!("events with `{}` as their subject label every agent", boris::NOBODY));
        }
        Ok(())
    }
}

/// Takes an unknown column for the agent or the episode if its values are mostly names of those, and says so.
fn recognise_by_values(
    table: &Table,
    values: &[BTreeSet<String>],
    demos: &Demonstrations,
    positions: &mut Positions,
    is_boris: bool,
) -> Vec<String> {
    let agents: BTreeSet<String> =
        (0..demos.agent_count()).map(|agent| demos.space(agent).name_or(agent)).collect();
    let episodes: BTreeSet<String> = demos.episodes().map(|episode| episode.name()).collect();
    let mut notes = Vec::new();
    for (names, what) in [(agents, "agent"), (episodes, "episode")] {
        let used = positions.all();
        let slot = if what == "agent" { &mut positions.agent } else { &mut positions.episode };
        let fits = |&position: &usize| {
            let is_free = !used.contains(&position)
                && !UNREMARKABLE.iter().any(|start| plain(&table.names[position]).starts_with(start));
            let known = values[position].intersection(&names).count();
            // Numbers turn up in other columns too, so they need more proof.
            let are_words = names.iter().all(|name| name.parse::<f64>().is_err());
            let is_tier = what == "agent" && plain(&table.names[position]) == "tier";
            let is_proof = match (are_words, names.len()) {
                (false, 1) => false,
                (false, _) => known == values[position].len(),
                (true, _) => 2 * known >= values[position].len(),
            };
            is_free && known > 0 && (is_proof || is_tier)
        };
        if slot.is_none() && !is_boris {
            *slot = (0..values.len()).find(fits);
            notes.extend(slot.map(|position| {
                format!("took `{}` for the {what}, since it has their names", table.names[position])
            }));
        }
    }
    notes
}

/// Whether a cell is `true`, `yes`, `1` or a cross.
fn says_yes(cell: Cell<'_>, mark: Option<char>) -> bool {
    cell.number(mark).is_ok_and(|number| number > 0.0) || cell.text().eq_ignore_ascii_case("x")
}

/// ELAN names each row's own file, where it exports several.
fn episode_name(cell: &str) -> String {
    if cell.ends_with(".eaf") { boris::stem(cell) } else { cell.into() }
}

/// How a table's rows are read.
struct Rows<'a> {
    table: &'a Table,
    number: usize,
    positions: Positions,
    mark: Option<char>,
    /// The episode of a row that names none.
    whole_file: &'a str,
    boris: Option<Boris>,
}

impl Rows<'_> {
    fn interval(&self, record: &Record<'_>, notation: &Notation) -> Result<Interval> {
        let cell = |position: Option<usize>| position.map(|position| record.cell(position));
        let time = |position: usize| {
            let moment = notation.read(record.cell(position), self.mark);
            moment.map_err(|cause| Error::data(format!("column `{}`: {cause}", self.table.names[position])))
        };
        let is_someone = |cell: &Cell<'_>| !cell.is_missing() && *cell != Cell::Text(boris::NOBODY);
        let rates = cell(self.positions.rate).map_or(Vec::new(), |cell| boris::numbers(cell, self.mark));
        let media = self.boris.as_ref().map(|boris| boris.media(record, rates.clone())).transpose()?;
        Ok(Interval {
            table: self.number,
            line: record.line,
            episode: cell(self.positions.episode)
                .filter(|cell| !cell.is_empty())
                .map_or(self.whole_file.into(), |cell| episode_name(&cell.name())),
            agent: cell(self.positions.agent).filter(is_someone).map(|cell| cell.name().into()),
            subtask: record.cell(self.positions.subtask).name().into(),
            is_checked: cell(self.positions.checked).is_some_and(|cell| says_yes(cell, self.mark)),
            times: [time(self.positions.times[0])?, time(self.positions.times[1])?],
            rate: rates.first().copied().filter(|rate| rate.is_normal() && *rate > 0.0),
            media,
        })
    }
}
