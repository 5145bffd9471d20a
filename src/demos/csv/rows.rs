//! Parsing the rows below the header.

use std::collections::HashMap;

use csv::StringRecord;

use super::cells;
use super::columns::{Columns, Part, plain, reader, trimmed};
use crate::error::{Error, Place, Result, ensure};

/// Names in the order of their first appearance.
#[derive(Default)]
pub(super) struct Names {
    pub list: Vec<String>,
    numbers: HashMap<String, usize>,
}

impl Names {
    fn number(&mut self, name: &str) -> usize {
        self.numbers.get(name).copied().unwrap_or_else(|| {
            self.numbers.insert(name.into(), self.list.len());
            self.list.push(name.into());
            self.list.len() - 1
        })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Row {
    pub line: u64,
    pub episode: usize,
    pub step: i64,
    pub agent: usize,
    pub subtask: Option<usize>,
    /// Where its numbers start.
    offset: usize,
}

pub(super) struct Sheet {
    pub columns: Columns,
    pub rows: Vec<Row>,
    pub episodes: Names,
    pub agents: Names,
    pub subtasks: Names,
    /// NaN for an empty cell.
    numbers: Vec<f32>,
}

impl Sheet {
    pub fn read(text: &str) -> Result<Self> {
        let columns = Columns::find(text)?;
        let body = &text[columns.offset..];
        let mut mark = None;
        each_record(body, &columns, |_, cell| {
            mark = mark.or_else(|| {
                columns.numbers.iter().flatten().find_map(|&position| cells::decimal_mark(cell(position)))
            });
            Ok(())
        })?;

        let (mut episodes, mut agents, mut subtasks) = (Names::default(), Names::default(), Names::default());
        let (mut rows, mut numbers) = (Vec::new(), Vec::new());
        each_record(body, &columns, |line, cell| {
            let number = |position: usize| {
                cells::number(cell(position), mark)
                    .map_err(|cause| Error::data(format!("column `{}`: {cause}", columns.names[position])))
            };
            for key in columns.keys {
                ensure!(!cell(key).is_empty(), Error::data, "column `{}` is empty", columns.names[key]);
            }
            let [episode, agent] = [0, 2].map(|key| cells::identifier(cell(columns.keys[key])));
            let step = number(columns.keys[1])?;
            ensure!(
                step.fract() == 0.0 && step.abs() < 1e15,
                Error::data,
                "the step `{}` is not a whole number",
                cell(columns.keys[1])
            );
            let place = || Place {
                episode: Some(episode.into()),
                step: Some(step as i64),
                agent: Some(agent.into()),
                ..Place::default()
            };
            let subtask = columns
                .subtask
                .map(|position| cells::identifier(cell(position)))
                .filter(|name| !cells::is_missing(name) && *name != "-1");
            let subtask = subtask.map(|name| subtasks.number(name));
            rows.push(Row {
                line,
                episode: episodes.number(episode),
                step: step as i64,
                agent: agents.number(agent),
                subtask,
                offset: numbers.len(),
            });
            for &position in &columns.numbers {
                numbers.push(
                    position.map_or(Ok(f64::NAN), number).map_err(|error| error.within(place()))? as f32
                );
            }
            ensure!(
                numbers.len() <= 64 * text.len(),
                Error::data,
                "the rows are far shorter than the header"
            );
            Ok(())
        })?;
        ensure!(!rows.is_empty(), Error::data, "there are no rows below the header");
        Ok(Self { columns, rows, episodes, agents, subtasks, numbers })
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        [&self.episodes, &self.agents, &self.subtasks].into_iter().flat_map(|names| &names.list)
    }

    /// A part of a row, up to its last filled cell.
    pub fn part(&self, row: &Row, part: Part) -> &[f32] {
        let cells = &self.numbers[row.offset..][self.columns.range(part)];
        &cells[..cells.iter().rposition(|value| !value.is_nan()).map_or(0, |last| last + 1)]
    }

    pub fn place(&self, row: &Row) -> Place {
        let (episode, agent) = (self.episodes.list[row.episode].clone(), self.agents.list[row.agent].clone());
        Place {
            file: None,
            line: Some(row.line),
            episode: Some(episode),
            step: Some(row.step),
            agent: Some(agent),
        }
    }
}

/// Calls `visit` with the line and the cells of every row of data. Blank rows, comments and repeated headers are
/// passed over.
fn each_record(
    body: &str,
    columns: &Columns,
    mut visit: impl for<'a> FnMut(u64, &'a (dyn Fn(usize) -> &'a str + 'a)) -> Result<()>,
) -> Result<()> {
    let (mut reader, mut record, width) =
        (reader(body, columns.separator), StringRecord::new(), columns.names.len());
    let last_used = columns
        .numbers
        .iter()
        .flatten()
        .chain(&columns.keys)
        .chain(&columns.subtask)
        .max()
        .copied()
        .unwrap_or(0);
    let actions: Vec<usize> = [Part::Discrete, Part::Continuous]
        .into_iter()
        .flat_map(|part| &columns.numbers[columns.range(part)])
        .flatten()
        .copied()
        .collect();
    let (mut row_names, mut line, mut counted) = (None, columns.line, 0);
    while reader.read_record(&mut record).map_err(|cause| Error::data(cause.to_string()))? {
        // The parser's own count stands before any blank lines that it skips.
        let start = record.position().map_or(counted, |position| position.byte() as usize);
        let start = start + body.as_bytes()[start..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
        line += body.as_bytes()[counted..start].iter().filter(|&&byte| byte == b'\n').count() as u64;
        counted = start;

        let raw = |position: usize| trimmed(record.get(position).unwrap_or_default());
        let filled =
            (0..record.len()).rposition(|position| !raw(position).is_empty()).map_or(0, |last| last + 1);
        let is_comment = raw(0).starts_with('#') && record.len().min(filled + 1) < width.min(last_used + 1);
        if filled == 0 || is_comment || plain(raw(columns.keys[1])) == "step" {
            continue;
        }
        // R's `write.table` numbers its rows in a column that the header leaves out.
        let skip = *row_names.get_or_insert(usize::from(
            record.len() == width + 1 && filled > width && body[start..].starts_with("\"1\""),
        ));
        let cell = |position: usize| raw(position + skip);
        let too_short =
            record.len() <= last_used + skip && actions.iter().any(|&position| !cell(position).is_empty());
        let check = || {
            ensure!(
                filled <= width + skip && !too_short,
                Error::data,
                "the row has {} cells, but the header has {width}; look for a lost cell, an unclosed quote, or a separator inside a value",
                record.len()
            );
            Ok(())
        };
        check()
            .and_then(|()| visit(line, &cell))
            .map_err(|error| error.within(Place { line: Some(line), ..Place::default() }))?;
    }
    Ok(())
}
