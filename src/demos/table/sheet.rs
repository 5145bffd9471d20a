//! The rows of one table or several, parsed into numbers under one list of fields.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::path::PathBuf;

use super::columns::{Columns, Files};
use super::fields::{Field, key_of};
use super::layouts::video_and_animal;
use super::part::Part;
use super::placing::{View, place_all};
use super::survey::Survey;
use crate::demos::source::{Cell, Record, Table, as_whole, in_file};
use crate::demos::time::{ClockReader, Notation, Unit};
use crate::error::{Error, Place, Result, ensure};
use crate::text::listed;

/// The columns that identify a row, and its role and label.
const KEYS: [Part; 5] = [Part::Episode, Part::Step, Part::Agent, Part::Role, Part::Subtask];

/// Names in the order of their first appearance.
#[derive(Default)]
pub(super) struct Names {
    pub list: Vec<String>,
    numbers: HashMap<String, usize>,
}

impl Names {
    /// The name's index in `list`. A new name is added.
    pub fn number(&mut self, name: &str) -> usize {
        self.numbers.get(name).copied().unwrap_or_else(|| {
            self.numbers.insert(name.into(), self.list.len());
            self.list.push(name.into());
            self.list.len() - 1
        })
    }
}

#[derive(Clone)]
pub(super) struct Row {
    pub file: usize,
    pub line: u64,
    pub episode: usize,
    pub agent: usize,
    /// The row's time on the clock that all agents share.
    pub time: f64,
    /// Its time before it was aligned to that clock.
    pub own_time: f64,
    /// The time as it was written, unless that is how the number prints.
    pub time_text: Option<Box<str>>,
    pub role: Option<usize>,
    pub subtask: Option<usize>,
    /// Whether the action is `?`: one was taken, but it is not known.
    pub has_unknown_action: bool,
    /// Whether the tracker briefly lost all the agent's points here. The agent still counts as present.
    pub is_lost: bool,
    /// Where the row's values start in [`Sheet::numbers`].
    offset: usize,
}

#[derive(Default)]
pub(super) struct Sheet {
    /// Sorted by part.
    pub fields: Vec<Field>,
    pub rows: Vec<Row>,
    pub files: Vec<Option<PathBuf>>,
    pub episodes: Names,
    pub agents: Names,
    pub roles: Names,
    pub subtasks: Names,
    /// Whether every table is in the native layout.
    pub is_native: bool,
    /// Whether the table says which agent each row belongs to.
    pub names_agents: bool,
    /// Whether some rows were moved onto a shared clock.
    pub is_aligned: bool,
    pub clock: ClockReader,
    /// The names of the columns for the episode, the step, the agent and the subtask.
    pub id_columns: [Option<String>; 4],
    pub notes: Vec<String>,
    /// For each agent of a wide table, which fields it has a column for.
    pub own_fields: HashMap<usize, Vec<bool>>,
    /// The indices in `numbers` of the cells that hold `?`.
    unknown_cells: HashSet<usize>,
    /// The labels that `behaviours` does not list.
    unwanted: BTreeSet<String>,
    /// Each row's value for every field, row after row. An empty cell is NaN.
    numbers: Vec<f64>,
}

/// How one table's rows are read.
struct Reading<'a> {
    file: usize,
    table: &'a Table,
    /// The episode and the agent of a row that names none.
    episode: &'a str,
    agent: &'a str,
    /// The table's decimal mark, if known.
    mark: Option<char>,
    columns: &'a Columns,
    /// The positions of the columns that hold the action or the movement.
    action_columns: Vec<usize>,
    /// How many cells a row must have if it fills one of those columns.
    needed: usize,
}

/// The column in which one view has each of [`KEYS`], and each of the sheet's fields.
struct Positions {
    keys: [Option<usize>; 5],
    fields: Vec<Option<usize>>,
}

impl Sheet {
    /// If each table holds some agents or some columns of a single episode, `recording` is that episode's name.
    pub fn read(tables: &[Table], recording: &str, columns: &Columns) -> Result<Self> {
        let mut sheet =
            Self { files: tables.iter().map(|table| table.file.clone()).collect(), ..Self::default() };
        let placed = place_all(tables, columns, &mut sheet.notes)?;
        let views = || placed.iter().flat_map(|(views, _)| views);
        sheet.is_native = views().all(|view| view.is_native);
        sheet.names_agents = columns.files == Files::Agents
            || views().all(|view| view.agent.is_some() || view.position(Part::Agent).is_some());
        sheet.fields = Field::of_tables(&placed).map_err(in_file(tables[0].file.as_deref()))?;
        sheet.clock = ClockReader::new(notation(&placed, columns, &mut sheet.notes)?);
        let (mut rows_so_far, mut unowned) = (HashMap::new(), Vec::new());
        for (file, (views, survey)) in placed.iter().enumerate() {
            let table = survey.table;
            let first_row = sheet.rows.len();
            let reading = Reading::new(file, views, survey, recording, columns)?;
            if !table.is_piece {
                rows_so_far.clear();
            }
            sheet.add(&reading, views, &mut rows_so_far, &mut unowned)?;
            ensure!(
                sheet.rows.len() > first_row || table.is_piece,
                |cause| in_file(table.file.as_deref())(Error::data(cause)),
                "there are no rows below the header"
            );
            if views[0].position(Part::Episode).is_none() {
                sheet.split_at_endings(first_row, reading.episode);
            }
        }
        if let Some(lines) = listed(unowned.iter()) {
            sheet.notes.push(format!("left out line {lines}, whose agent is empty"));
        }
        sheet.notes.extend(columns.unlisted_note(&sheet.unwanted));
        if columns.files == Files::Episodes && !tables.iter().all(|table| table.is_piece) {
            sheet.separate_files(tables);
        }
        Ok(sheet)
    }

    /// Adds one table's rows. `rows_so_far` numbers each agent's rows within an episode, for tables with no step
    /// column. `unowned` gathers the lines that name no agent.
    fn add(
        &mut self,
        reading: &Reading<'_>,
        views: &[View],
        rows_so_far: &mut HashMap<[usize; 2], f64>,
        unowned: &mut Vec<u64>,
    ) -> Result<()> {
        let table = reading.table;
        let positions = |view: &View| Positions {
            keys: KEYS.map(|part| view.position(part)),
            fields: self.positions_in(view),
        };
        let positions: Vec<Positions> = views.iter().map(positions).collect();
        let id_parts = [Part::Episode, Part::Step, Part::Agent, Part::Subtask];
        for (name, part) in self.id_columns.iter_mut().zip(id_parts) {
            if let Some(position) = views[0].position(part) {
                *name = Some(table.names[position].clone());
            }
        }
        let wanted: Vec<usize> =
            views.iter().flat_map(|view| &view.used).map(|column| column.position).collect();
        table.each_row(&wanted, |record| {
            if record.length < reading.needed
                && reading.action_columns.iter().any(|&position| !record.cell(position).is_empty())
            {
                return Err(table.miscount(record.length));
            }
            for (view, positions) in views.iter().zip(&positions) {
                let [episode, step, agent, ..] = positions.keys;
                let empty_key =
                    [episode, step, agent].into_iter().flatten().find(|&key| record.cell(key).is_empty());
                match empty_key {
                    None => self.add_row(reading, record, view, positions, rows_so_far)?,
                    Some(_) if wanted.iter().all(|&position| record.cell(position).is_empty()) => {}
                    // A tracker may keep points that it could not assign to any animal.
                    Some(key) if Some(key) == agent && !self.is_native => unowned.push(record.line),
                    Some(key) => return Err(Error::data(format!("column `{}` is empty", table.names[key]))),
                }
            }
            ensure!(
                self.numbers.len() <= crate::limits::VALUES,
                Error::data,
                "the table has too many values"
            );
            Ok(())
        })?;
        for (view, positions) in views.iter().zip(&positions) {
            let Some(agent) = &view.agent else { continue };
            let has_field =
                self.own_fields.entry(self.agents.number(agent)).or_insert(vec![false; self.fields.len()]);
            for (has, position) in has_field.iter_mut().zip(&positions.fields) {
                *has |= position.is_some();
            }
        }
        Ok(())
    }

    fn add_row(
        &mut self,
        reading: &Reading<'_>,
        record: &Record<'_>,
        view: &View,
        positions: &Positions,
        rows_so_far: &mut HashMap<[usize; 2], f64>,
    ) -> Result<()> {
        let [episode, step, agent, role, subtask] = positions.keys.map(|key| key.map(|key| record.cell(key)));
        let episode = self.episodes.number(&episode.map_or(reading.episode.into(), Cell::name));
        let agent = view.agent.as_deref().map(Into::into).or(agent.map(Cell::name));
        let agent = self.agents.number(&agent.unwrap_or(reading.agent.into()));
        let time = match step {
            Some(cell) => {
                let moment = self.clock.notation.read(cell, reading.mark);
                let time = moment.and_then(|moment| Ok(self.clock.number(moment)?));
                let column = self.step_column();
                time.map_err(|cause| Error::data(format!("column `{column}`: {cause}")))?
            }
            None => *rows_so_far.entry([episode, agent]).and_modify(|rows| *rows += 1.0).or_insert(0.0),
        };
        let label = subtask.and_then(Cell::label).filter(|name| {
            let is_wanted = reading.columns.rank_of(name).is_some();
            if !is_wanted {
                self.unwanted.insert(name.to_string());
            }
            is_wanted
        });
        let row = Row {
            file: reading.file,
            line: record.line,
            episode,
            agent,
            time,
            own_time: time,
            time_text: step
                .map(Cell::text)
                .filter(|text| text.len() > 15 || as_whole(text).is_none())
                .map(Box::from),
            role: role
                .map(|role| self.roles.number(&if role.is_missing() { "".into() } else { role.name() })),
            subtask: label.map(|name| self.subtasks.number(&name)),
            has_unknown_action: reading
                .action_columns
                .iter()
                .any(|&position| record.cell(position) == Cell::UNKNOWN),
            is_lost: false,
            offset: self.numbers.len(),
        };
        let infinity_is_lost = reading.columns.infinity_is_lost();
        for (field, position) in self.fields.iter().zip(&positions.fields) {
            let cell = position.map(|position| record.cell(position));
            if cell == Some(Cell::UNKNOWN) {
                self.unknown_cells.insert(self.numbers.len());
            }
            let value = cell.map_or(Ok(f64::NAN), |cell| field.read(cell, reading.mark, infinity_is_lost));
            self.numbers.push(
                value.map_err(|cause| self.place(&row).fault(format!("column `{}`: {cause}", field.name)))?,
            );
        }
        self.rows.push(row);
        Ok(())
    }

    fn positions_in(&self, view: &View) -> Vec<Option<usize>> {
        let used: HashMap<(u8, &str), usize> =
            view.used.iter().map(|column| (key_of(column.part, &column.name), column.position)).collect();
        self.fields.iter().map(|field| used.get(&key_of(field.part, &field.name)).copied()).collect()
    }

    /// Splits a table that has no episode column: an agent's next episode starts after each of its rows that is
    /// terminated or truncated.
    fn split_at_endings(&mut self, first_row: usize, stem: &str) {
        let (mut endings, mut numbers) = (HashMap::new(), Vec::new());
        for row in &self.rows[first_row..] {
            let ended = endings.entry(row.agent).or_insert(0_usize);
            numbers.push(*ended);
            let is_set = |part: Part| self.part(row, part).contains(&1.0);
            if is_set(Part::Terminated) || is_set(Part::Truncated) {
                *ended += 1;
            }
        }
        if numbers.iter().any(|&number| number > 0) {
            self.notes.push(
                "there is no `episode` column, so a new episode starts after each row that ends one".into(),
            );
            for (row, number) in self.rows[first_row..].iter_mut().zip(numbers) {
                row.episode = self.episodes.number(&format!("{stem}/{number}"));
            }
        }
    }

    /// If two files have the same agent in episodes of the same name, these are different episodes. Every episode's
    /// name then gets its file's name as a prefix.
    fn separate_files(&mut self, tables: &[Table]) {
        let mut first_files = HashMap::new();
        let clashes =
            |row: &Row| *first_files.entry((row.episode, row.agent)).or_insert(row.file) != row.file;
        if self.files.len() > 1 && self.rows.iter().any(clashes) {
            self.notes.push(
                "several files have episodes of the same name, so each name starts with that of its file"
                    .into(),
            );
            let old = std::mem::take(&mut self.episodes);
            for row in &mut self.rows {
                let table = &tables[row.file];
                let name =
                    table.file.as_ref().and_then(|path| path.file_name()).map(|name| name.to_string_lossy());
                // The title is used instead if it says more: a worksheet's name, or a path with a folder.
                let file =
                    name.filter(|name| name.starts_with(&table.title)).unwrap_or(table.title[..].into());
                row.episode = self.episodes.number(&format!("{file}/{}", old.list[row.episode]));
            }
        }
    }

    /// The name of the step column, or an empty string if there is none.
    pub fn step_column(&self) -> &str {
        let [_, step, ..] = &self.id_columns;
        step.as_deref().unwrap_or_default()
    }

    /// The indices of a part's fields.
    pub fn range(&self, part: Part) -> Range<usize> {
        self.fields.partition_point(|field| field.part < part)
            ..self.fields.partition_point(|field| field.part <= part)
    }

    /// A row's value for every field.
    pub fn values(&self, row: &Row) -> &[f64] {
        &self.numbers[row.offset..][..self.fields.len()]
    }

    /// Whether a cell holds `?`. Its value is NaN, like that of an empty cell.
    pub fn is_unknown(&self, row: &Row, field: usize) -> bool {
        self.unknown_cells.contains(&(row.offset + field))
    }

    pub fn values_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.numbers[self.rows[row].offset..][..self.fields.len()]
    }

    /// A row's values for one part, without any trailing empty cells.
    pub fn part(&self, row: &Row, part: Part) -> &[f64] {
        let cells = &self.values(row)[self.range(part)];
        &cells[..cells.iter().rposition(|value| !value.is_nan()).map_or(0, |last| last + 1)]
    }

    pub fn place(&self, row: &Row) -> Place {
        Place {
            file: self.files[row.file].clone(),
            line: Some(row.line),
            episode: Some(self.episodes.list[row.episode].clone()),
            step: (row.own_time.fract() == 0.0 && row.own_time.abs() < 1e9).then_some(row.own_time as i64),
            agent: Some(self.agents.list[row.agent].clone()),
        }
    }
}

impl Row {
    pub fn written_time(&self) -> Box<str> {
        self.time_text.clone().unwrap_or_else(|| self.own_time.to_string().into())
    }
}

impl<'a> Reading<'a> {
    fn new(
        file: usize,
        views: &[View],
        survey: &Survey<'a>,
        recording: &'a str,
        columns: &'a Columns,
    ) -> Result<Self> {
        let table = survey.table;
        let used = || views.iter().flat_map(|view| &view.used);
        let values = used().filter(|column| column.part >= Part::Observation);
        let steps = used().filter(|column| column.part == Part::Step);
        let mut mark = None;
        for column in values.chain(steps) {
            mark = mark.or(survey.column(column.position)?.mark);
        }
        let actions =
            used().filter(|column| matches!(column.part, Part::Discrete | Part::Continuous | Part::Movement));
        let required = used().filter(|column| column.part != Part::Likelihood);
        let (episode, agent) = match columns.files {
            Files::Episodes => (&table.title[..], "0"),
            Files::Agents => video_and_animal(&table.title).unwrap_or((recording, &table.title)),
            Files::Columns => (recording, "0"),
        };
        Ok(Self {
            file,
            table,
            episode,
            agent,
            mark,
            columns,
            action_columns: actions.map(|column| column.position).collect(),
            needed: required.map(|column| column.position + 1).max().unwrap_or(0),
        })
    }
}

/// How the tables write their times. Dates that could start with either the day or the month are refused, unless each
/// file stays within one day.
fn notation(
    placed: &[(Vec<View>, Survey<'_>)],
    columns: &Columns,
    notes: &mut Vec<String>,
) -> Result<Notation> {
    let starts_with_minutes = (columns.unit == Some(Unit::Seconds)).then_some(true);
    let mut notation = Notation { dates: columns.dates, starts_with_minutes, ..Notation::default() };
    // Where a file first has another day than the one that it started with.
    let mut second_day = None;
    for (views, Survey { table, .. }) in placed {
        let Some(step) = views[0].position(Part::Step) else { continue };
        let mut first_day = None;
        table.each_row(&[step], |record| {
            let cell = record.cell(step);
            notation.observe(cell);
            if second_day.is_none() && notation.doubt().is_some() {
                let day = cell.text().split([' ', 'T']).next().unwrap_or_default().to_owned();
                second_day =
                    (*first_day.get_or_insert_with(|| day.clone()) != day).then(|| table.place(record.line));
            }
            Ok(())
        })?;
    }
    if let Some((date, place)) = notation.doubt().zip(second_day) {
        let advice = Notation::DATES_ADVICE;
        return Err(
            place.fault(format!("`{date}` is ambiguous: it may start with the day or the month; {advice}"))
        );
    }
    notes.extend(notation.doubt_note());
    Ok(notation)
}
