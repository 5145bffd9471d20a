//! The rows of one table or several, parsed into numbers under one list of fields.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::PathBuf;

use super::columns::{Columns, Files};
use super::fields::{Field, key_of};
use super::placing::{Part, View, place_all};
use super::survey::Survey;
use crate::demos::source::{Cell, Record, Table, UNKNOWN_ACTION, as_whole, in_file};
use crate::demos::time::{ClockReader, Notation, Unit};
use crate::error::{Error, Place, Result, ensure};
use crate::text::listed;

/// The columns that say whose row it is, and what it is labelled.
const KEYS: [Part; 5] = [Part::Episode, Part::Step, Part::Agent, Part::Role, Part::Subtask];

/// Names in the order of their first appearance.
#[derive(Default)]
pub(super) struct Names {
    pub list: Vec<String>,
    numbers: HashMap<String, usize>,
}

impl Names {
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
    /// Its time on the clock that all agents share, and on its own.
    pub time: f64,
    pub own_time: f64,
    /// The time as it was written, unless that is how the number prints.
    pub time_text: Option<Box<str>>,
    pub role: Option<usize>,
    pub subtask: Option<usize>,
    /// Whether the action is marked as taken and unknown.
    pub acted_unseen: bool,
    /// Whether the agent was there, although the tracker may have lost all its points.
    pub is_lost: bool,
    /// Where its numbers start.
    offset: usize,
}

#[derive(Default)]
pub(super) struct Sheet {
    /// In the order of their parts.
    pub fields: Vec<Field>,
    pub rows: Vec<Row>,
    pub files: Vec<Option<PathBuf>>,
    pub episodes: Names,
    pub agents: Names,
    pub roles: Names,
    pub subtasks: Names,
    pub is_native: bool,
    /// Whether the table says which agent each row is of.
    pub names_agents: bool,
    /// Whether some rows were moved onto a shared clock.
    pub is_aligned: bool,
    pub clock: ClockReader,
    /// The names of the columns for the episode, the step, the agent and the subtask.
    pub id_columns: [Option<String>; 4],
    pub notes: Vec<String>,
    /// For each agent of a wide table, which fields it has a column for.
    pub own_fields: HashMap<usize, Vec<bool>>,
    /// The labels that `behaviours` does not list.
    unwanted: BTreeSet<String>,
    /// NaN for an empty cell.
    numbers: Vec<f64>,
}

/// How one table's rows are read.
struct Reading<'a> {
    file: usize,
    table: &'a Table,
    /// The episode and the agent of a row that names none.
    episode: &'a str,
    agent: &'a str,
    mark: Option<char>,
    columns: &'a Columns,
    /// The columns of the action, and how many cells a row needs if it fills one of them.
    acting: Vec<usize>,
    needed: usize,
}

/// Where one view has its keys, and each of the sheet's fields.
struct Positions {
    keys: [Option<usize>; 5],
    fields: Vec<Option<usize>>,
}

impl Sheet {
    /// `recording` names the one episode of tables that are its agents or its columns.
    pub fn read(tables: &[Table], recording: &str, columns: &Columns) -> Result<Self> {
        let mut sheet =
            Self { files: tables.iter().map(|table| table.file.clone()).collect(), ..Self::default() };
        let placed = place_all(tables, columns, &mut sheet.notes)?;
        let views = || placed.iter().flat_map(|(views, _)| views);
        sheet.is_native = views().all(|view| view.is_native);
        sheet.names_agents = columns.files == Files::Agents
            || views().all(|view| view.agent.is_some() || view.position(Part::Agent).is_some());
        sheet.fields = Field::all(&placed).map_err(in_file(tables[0].file.as_deref()))?;
        sheet.clock = ClockReader::new(notation(&placed, columns, &mut sheet.notes)?);
        let (mut rows_so_far, mut unowned) = (HashMap::new(), Vec::new());
        for (file, (views, survey)) in placed.iter().enumerate() {
            let (table, first_row) = (survey.table, sheet.rows.len());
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
        sheet.notes.extend(
            listed(unowned.iter()).map(|lines| format!("left out line {lines}, whose agent is empty")),
        );
        sheet.notes.extend(
            listed(sheet.unwanted.iter())
                .map(|names| format!("left out the labels {names}, which `behaviours` does not list")),
        );
        if columns.files == Files::Episodes && !tables.iter().all(|table| table.is_piece) {
            sheet.separate_files(tables);
        }
        Ok(sheet)
    }

    /// `rows_so_far` counts each episode's and agent's rows, and `unowned` gathers the lines that name no agent.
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
        for (own, part) in
            self.id_columns.iter_mut().zip([Part::Episode, Part::Step, Part::Agent, Part::Subtask])
        {
            *own = views[0].position(part).map(|position| table.names[position].clone()).or(own.take());
        }
        let wanted: Vec<usize> =
            views.iter().flat_map(|view| &view.used).map(|(.., position)| *position).collect();
        table.each_row(&wanted, |record| {
            if record.length < reading.needed
                && reading.acting.iter().any(|&position| !record.cell(position).is_empty())
            {
                return Err(table.miscount(record.length));
            }
            for (view, positions) in views.iter().zip(&positions) {
                let empty_key =
                    positions.keys[..3].iter().flatten().find(|&&key| record.cell(key).is_empty());
                match empty_key {
                    None => self.add_row(reading, record, view, positions, rows_so_far)?,
                    Some(_) if wanted.iter().all(|&position| record.cell(position).is_empty()) => {}
                    // A tracker may keep points that it could give to no animal.
                    Some(&key) if Some(key) == positions.keys[2] && !self.is_native => {
                        unowned.push(record.line)
                    }
                    Some(&key) => return Err(Error::data(format!("column `{}` is empty", table.names[key]))),
                }
            }
            ensure!(
                self.numbers.len() <= crate::limits::VALUES,
                Error::data,
                "the table has too many values"
            );
            Ok(())
        })?;
        for (agent, positions) in
            views.iter().zip(&positions).filter_map(|(view, own)| Some((view.agent.as_ref()?, own)))
        {
            let own =
                self.own_fields.entry(self.agents.number(agent)).or_insert(vec![false; self.fields.len()]);
            own.iter_mut().zip(&positions.fields).for_each(|(has, position)| *has |= position.is_some());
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
                let time = self
                    .clock
                    .notation
                    .read(cell, reading.mark)
                    .and_then(|moment| Ok(self.clock.number(moment)?));
                let column = self.id_columns[1].as_deref().unwrap_or_default();
                time.map_err(|cause| Error::data(format!("column `{column}`: {cause}")))?
            }
            None => *rows_so_far.entry([episode, agent]).and_modify(|rows| *rows += 1.0).or_insert(0.0),
        };
        let label = subtask.map(Cell::name).filter(|name| !Cell::Text(name).is_missing() && name != "-1");
        let label = label.filter(|name| {
            let is_wanted = reading.columns.rank_of(name).is_some();
            self.unwanted.extend((!is_wanted).then(|| format!("`{name}`")));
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
            acted_unseen: reading
                .acting
                .iter()
                .any(|&position| record.cell(position) == Cell::Text(UNKNOWN_ACTION)),
            is_lost: false,
            offset: self.numbers.len(),
        };
        let infinity_is_lost = reading.columns.infinity_is_lost();
        for (field, position) in self.fields.iter().zip(&positions.fields) {
            let value = position.map_or(Ok(f64::NAN), |position| {
                field.read(record.cell(position), reading.mark, infinity_is_lost)
            });
            self.numbers.push(
                value.map_err(|cause| self.place(&row).fault(format!("column `{}`: {cause}", field.name)))?,
            );
        }
        self.rows.push(row);
        Ok(())
    }

    fn positions_in(&self, view: &View) -> Vec<Option<usize>> {
        let used: HashMap<(u8, &str), usize> =
            view.used.iter().map(|(part, name, position)| (key_of(*part, name), *position)).collect();
        self.fields.iter().map(|field| used.get(&key_of(field.part, &field.name)).copied()).collect()
    }

    /// Without a column of episodes, an agent's row that ends one starts the next.
    fn split_at_endings(&mut self, first_row: usize, stem: &str) {
        let (mut endings, mut numbers) = (HashMap::new(), Vec::new());
        for row in &self.rows[first_row..] {
            let ended = endings.entry(row.agent).or_insert(0_usize);
            numbers.push(*ended);
            *ended += usize::from(
                [Part::Terminated, Part::Truncated].iter().any(|&part| self.part(row, part).contains(&1.0)),
            );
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

    /// Files that each have the same agent in an episode of the same name hold different episodes.
    fn separate_files(&mut self, tables: &[Table]) {
        let mut owners = HashMap::new();
        if self.files.len() > 1
            && self
                .rows
                .iter()
                .any(|row| *owners.entry((row.episode, row.agent)).or_insert(row.file) != row.file)
        {
            self.notes.push(
                "several files have episodes of the same name, so each name starts with that of its file"
                    .into(),
            );
            let old = std::mem::take(&mut self.episodes);
            for row in &mut self.rows {
                let table = &tables[row.file];
                let name =
                    table.file.as_ref().and_then(|path| path.file_name()).map(|name| name.to_string_lossy());
                // A sheet's title, or one with a folder in it, says more than the file's name.
                let file =
                    name.filter(|name| name.starts_with(&table.title)).unwrap_or(table.title[..].into());
                row.episode = self.episodes.number(&format!("{file}/{}", old.list[row.episode]));
            }
        }
    }

    pub fn range(&self, part: Part) -> Range<usize> {
        self.fields.partition_point(|field| field.part < part)
            ..self.fields.partition_point(|field| field.part <= part)
    }

    /// A row's value for every field.
    pub fn values(&self, row: &Row) -> &[f64] {
        &self.numbers[row.offset..][..self.fields.len()]
    }

    pub fn values_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.numbers[self.rows[row].offset..][..self.fields.len()]
    }

    /// A part of a row, up to its last filled cell.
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
        let (table, used) = (survey.table, || views.iter().flat_map(|view| &view.used));
        let numeric = used()
            .filter(|(part, ..)| *part >= Part::Observation)
            .chain(used().filter(|(part, ..)| *part == Part::Step));
        let marks: Vec<Option<char>> =
            numeric.map(|(.., position)| Ok(survey.of(*position)?.mark)).collect::<Result<_>>()?;
        let acting =
            used().filter(|(part, ..)| matches!(part, Part::Discrete | Part::Continuous | Part::Movement));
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
            mark: marks.into_iter().flatten().next(),
            columns,
            acting: acting.map(|(.., position)| *position).collect(),
            needed: used()
                .filter(|(part, ..)| *part != Part::Likelihood)
                .map(|(.., position)| position + 1)
                .max()
                .unwrap_or(0),
        })
    }
}

/// TRex keeps all videos in one folder, in files such as `day1_fish0` and `day1_id0`.
fn video_and_animal(title: &str) -> Option<(&str, &str)> {
    let is_numbered =
        |animal: &str, kind: &str| animal.strip_prefix(kind).is_some_and(|rest| rest.parse::<u32>().is_ok());
    title.rsplit_once('_').filter(|(_, animal)| is_numbered(animal, "fish") || is_numbered(animal, "id"))
}

/// How the tables write their times. Dates that could be read two ways are refused, unless each file has only one.
fn notation(
    placed: &[(Vec<View>, Survey<'_>)],
    columns: &Columns,
    notes: &mut Vec<String>,
) -> Result<Notation> {
    let starts_with_minutes = (columns.unit == Some(Unit::Seconds)).then_some(true);
    let (mut notation, mut second_day) =
        (Notation { dates: columns.dates, starts_with_minutes, ..Notation::default() }, None);
    let steps: Vec<_> = placed
        .iter()
        .filter_map(|(views, survey)| Some((survey.table, views[0].position(Part::Step)?)))
        .collect();
    if steps.len() < placed.len() {
        notes.push("there is no `step` column, so the rows are taken in their order".into());
    }
    for (table, step) in steps {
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
    let advice = "put `dates = \"day-first\"` or `\"month-first\"` in a columns file";
    match (notation.doubt(), second_day) {
        (Some(date), Some(place)) => {
            Err(place
                .fault(format!("`{date}` is ambiguous: it may start with the day or the month; {advice}")))
        }
        (date, _) => {
            notes.extend(
                date.map(|date| format!("took `{date}` to start with the day; to settle it, {advice}")),
            );
            Ok(notation)
        }
    }
}
