//! The rows of one table or several, parsed into numbers under one list of fields.

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;

use super::cells::{self, UNKNOWN_ACTION};
use super::columns::Columns;
use super::header::Table;
use super::placing::{Part, View, place};
use super::survey::{Contents, MOST_CATEGORIES, survey};
use crate::demos::clock::Clock;
use crate::error::{Error, Place, Result, ensure};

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

/// One value that a row may have.
pub(super) struct Field {
    pub part: Part,
    pub name: String,
    /// For a column of text, its categories in order. The value is then a position among them.
    pub categories: Vec<String>,
    /// Whether several agents of a wide table take it from one column.
    pub is_shared: bool,
}

#[derive(Clone)]
pub(super) struct Row {
    pub file: usize,
    pub line: u64,
    pub episode: usize,
    pub agent: usize,
    pub time: f64,
    /// The time as it was written, unless that is how the number prints.
    pub time_text: Option<Box<str>>,
    pub role: Option<usize>,
    pub subtask: Option<usize>,
    /// Whether the action is marked as taken and unknown.
    pub acted_unseen: bool,
    /// Where its numbers start.
    offset: usize,
}

/// A table with the name of its file, if it has one.
pub(super) type Source = (Option<PathBuf>, Table);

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
    /// The names of the columns for the episode, the step, the agent and the subtask.
    pub id_columns: [Option<String>; 4],
    pub notes: Vec<String>,
    /// For each agent of a wide table, which fields it has a column for.
    pub own_fields: HashMap<usize, Vec<bool>>,
    /// NaN for an empty cell.
    numbers: Vec<f64>,
}

fn in_file(file: &Option<PathBuf>) -> impl Fn(Error) -> Error {
    move |error| error.within(Place { file: file.clone(), ..Place::default() })
}

impl Sheet {
    pub fn read(sources: &[Source], columns: &Columns) -> Result<Self> {
        let mut sheet =
            Self { files: sources.iter().map(|(file, _)| file.clone()).collect(), ..Self::default() };
        let mut placed = Vec::new();
        for (file, table) in sources {
            let contents = survey(table).map_err(in_file(file))?;
            let at_header = |error: Error| {
                in_file(file)(error.within(Place { line: Some(table.line), ..Place::default() }))
            };
            let (views, notes) = place(table, &contents, columns).map_err(at_header)?;
            sheet
                .notes
                .extend(notes.into_iter().filter(|note| !sheet.notes.contains(note)).collect::<Vec<_>>());
            placed.push((views, contents));
        }
        sheet.is_native = placed.iter().flat_map(|(views, _)| views).all(|view| view.is_native);
        sheet.fields = fields_of(&placed).map_err(in_file(&sources[0].0))?;
        for (file, ((name, table), (views, contents))) in sources.iter().zip(&placed).enumerate() {
            let before = sheet.rows.len();
            sheet.add(file, table, views, contents).map_err(in_file(name))?;
            ensure!(
                sheet.rows.len() > before,
                |cause| in_file(name)(Error::data(cause)),
                "there are no rows below the header"
            );
        }
        sheet.separate_files();
        Ok(sheet)
    }

    fn add(&mut self, file: usize, table: &Table, views: &[View], contents: &[Contents]) -> Result<()> {
        let used = || views.iter().flat_map(|view| &view.used);
        let numeric = used()
            .filter(|(part, ..)| *part >= Part::Observation)
            .chain(used().filter(|(part, ..)| *part == Part::Step));
        let mark = numeric.clone().find_map(|(.., position)| contents[*position].mark);
        let needed = used().map(|(.., position)| position + 1).max().unwrap_or(0);
        let is_telling = |part: Part| matches!(part, Part::Discrete | Part::Continuous | Part::Movement);
        let telling: Vec<usize> =
            used().filter(|(part, ..)| is_telling(*part)).map(|(.., position)| *position).collect();
        let clock = clock_of(table, views[0].position(Part::Step), mark, &mut self.notes)?;
        let positions: Vec<Vec<Option<usize>>> = views.iter().map(|view| self.positions_in(view)).collect();
        let keys: Vec<[Option<usize>; 5]> = (views.iter())
            .map(|view| {
                [Part::Episode, Part::Step, Part::Agent, Part::Role, Part::Subtask]
                    .map(|part| view.position(part))
            })
            .collect();
        let stem = self.files[file].as_ref().and_then(|path| path.file_stem());
        let stem = stem.map_or("0".into(), |stem| stem.to_string_lossy().into_owned());
        self.id_columns = [Part::Episode, Part::Step, Part::Agent, Part::Subtask]
            .map(|part| Some(table.names[views[0].position(part)?].clone()));
        let first_row = self.rows.len();
        let mut rows_so_far: HashMap<(usize, usize), f64> = HashMap::new();
        table.each_row(needed, &telling, |line, cell| {
            for ((view, positions), &[episode, step, agent, role, subtask]) in
                views.iter().zip(&positions).zip(&keys)
            {
                for key in [episode, step, agent].into_iter().flatten() {
                    ensure!(!cell(key).is_empty(), Error::data, "column `{}` is empty", table.names[key]);
                }
                let name = |position: usize| cells::identifier(cell(position));
                let episode = self.episodes.number(episode.map_or(&stem[..], name));
                let agent = self.agents.number(view.agent.as_deref().or(agent.map(name)).unwrap_or("0"));
                let time = match step {
                    Some(step) => clock
                        .read(cell(step))
                        .map_err(|cause| Error::data(format!("column `{}`: {cause}", table.names[step])))?,
                    None => {
                        *rows_so_far.entry((episode, agent)).and_modify(|rows| *rows += 1.0).or_insert(0.0)
                    }
                };
                let is_label = |name: &&str| !cells::is_missing(name) && *name != "-1";
                let row = Row {
                    file,
                    line,
                    episode,
                    agent,
                    time,
                    time_text: step
                        .map(cell)
                        .filter(|text| text.len() > 15 || cells::as_whole(text).is_none())
                        .map(Box::from),
                    role: role.map(|role| {
                        self.roles.number(if cells::is_missing(name(role)) { "" } else { name(role) })
                    }),
                    subtask: subtask.map(name).filter(is_label).map(|name| self.subtasks.number(name)),
                    acted_unseen: telling.iter().any(|&position| cell(position) == UNKNOWN_ACTION),
                    offset: self.numbers.len(),
                };
                for (field, position) in self.fields.iter().zip(positions) {
                    let value = position.map_or(Ok(f64::NAN), |position| field.read(cell(position), mark));
                    let value = value.map_err(|cause| {
                        self.place(&row).fault(format!("column `{}`: {cause}", field.name))
                    })?;
                    self.numbers.push(value);
                }
                self.rows.push(row);
            }
            ensure!(
                self.numbers.len() <= crate::limits::VALUES,
                Error::data,
                "the table has too many values"
            );
            Ok(())
        })?;
        for (view, positions) in views.iter().zip(&positions) {
            if let Some(agent) = &view.agent {
                self.own_fields
                    .insert(self.agents.number(agent), positions.iter().map(Option::is_some).collect());
            }
        }
        if keys[0][0].is_none() {
            self.split_at_endings(first_row, &stem);
        }
        Ok(())
    }

    fn positions_in(&self, view: &View) -> Vec<Option<usize>> {
        let used: HashMap<(u8, &str), usize> = view
            .used
            .iter()
            .map(|(part, name, position)| ((*part as u8, key_of(*part, name)), *position))
            .collect();
        self.fields
            .iter()
            .map(|field| used.get(&(field.part as u8, key_of(field.part, &field.name))).copied())
            .collect()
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
    fn separate_files(&mut self) {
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
                let file =
                    self.files[row.file].as_ref().and_then(|path| path.file_name()).unwrap_or_default();
                row.episode =
                    self.episodes.number(&format!("{}/{}", file.to_string_lossy(), old.list[row.episode]));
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
            step: (row.time.fract() == 0.0 && row.time.abs() < 1e9).then_some(row.time as i64),
            agent: Some(self.agents.list[row.agent].clone()),
        }
    }
}

/// Files may call a single column, such as `done`, by different names.
fn key_of(part: Part, name: &str) -> &str {
    if part >= Part::Reward { "" } else { name }
}

impl Field {
    fn read(&self, cell: &str, mark: Option<char>) -> Result<f64, String> {
        if !self.categories.is_empty() {
            let position =
                self.categories.binary_search_by(|category| category[..].cmp(cells::identifier(cell)));
            return Ok(position.map_or(f64::NAN, |position| position as f64));
        }
        let value = cells::number(cell, mark)?;
        let is_flag =
            matches!(self.part, Part::Mask | Part::Terminated | Part::Truncated | Part::Won | Part::Waiting);
        ensure!(
            !is_flag || value.is_nan() || value == 0.0 || value == 1.0,
            String::from,
            "it is {value}, and must be true or false"
        );
        ensure!(
            self.part == Part::Reward || !(value as f32).is_infinite(),
            String::from,
            "`{cell}` is infinite, and must be a finite number or empty"
        );
        ensure!(
            self.part != Part::Discrete || value.is_nan() || value.fract() == 0.0,
            String::from,
            "action {value} is not a whole number; continuous actions go in `action_0`…, or under `actions` in a columns file"
        );
        Ok(value)
    }
}

fn fields_of(placed: &[(Vec<View>, Vec<Contents>)]) -> Result<Vec<Field>> {
    let (mut all, mut numbers): (Vec<(Part, &String, Contents)>, _) = (Vec::new(), HashMap::new());
    for (views, contents) in placed {
        for (part, name, position) in
            views.iter().flat_map(|view| &view.used).filter(|(part, ..)| *part >= Part::Observation)
        {
            let number = *numbers.entry((*part as u8, key_of(*part, name))).or_insert(all.len());
            all.extend((number == all.len()).then(|| (*part, name, Contents::default())));
            all[number].2.absorb(&contents[*position]);
        }
    }
    all.sort_by_key(|(part, ..)| *part);
    let is_shared = |part: Part, name: &String| {
        let views = &placed[0].0;
        let position =
            |view: &View| view.all(part).find(|(own, _)| *own == name).map(|(_, position)| position);
        views.len() > 1 && position(&views[0]).is_some() && position(&views[0]) == position(&views[1])
    };
    let field = |(part, name, contents): (Part, &String, Contents)| {
        let is_text = contents.is_text() && matches!(part, Part::Observation | Part::Discrete);
        ensure!(
            !is_text || contents.values.len() <= MOST_CATEGORIES,
            Error::data,
            "column `{name}` holds text with over {MOST_CATEGORIES} different values, which are too many for categories"
        );
        Ok(Field {
            part,
            name: name.clone(),
            is_shared: is_shared(part, name),
            categories: if is_text { contents.values.into_iter().collect() } else { Vec::new() },
        })
    };
    all.into_iter().map(field).collect()
}

/// How to read the column of steps. Dates that could be read two ways are refused, unless all are of one day.
fn clock_of(
    table: &Table,
    step: Option<usize>,
    mark: Option<char>,
    notes: &mut Vec<String>,
) -> Result<Clock> {
    let (mut clock, mut doubtful) = (Clock { mark, day_first: None }, Vec::<(u64, String)>::new());
    let Some(step) = step else {
        notes.push("there is no `step` column, so the rows are taken in their order".into());
        return Ok(clock);
    };
    let day = |cell: &str| cell.split([' ', 'T']).next().unwrap_or_default().to_owned();
    table.each_row(0, &[], |line, cell| {
        if cell(step).contains(['/', '-']) && clock.day_first.is_none() {
            clock.observe(cell(step));
            if doubtful.len() < 2 && doubtful.iter().all(|(_, other)| day(other) != day(cell(step))) {
                doubtful.push((line, cell(step).to_owned()));
            }
        }
        Ok(())
    })?;
    match doubtful.iter().find(|(_, cell)| doubtful.len() > 1 && clock.is_ambiguous(cell)) {
        Some((line, cell)) => Err(Place { line: Some(*line), ..Place::default() }.fault(format!(
            "`{cell}` is ambiguous: it may start with the day or the month; write dates as 2024-05-01"
        ))),
        None => Ok(clock),
    }
}
