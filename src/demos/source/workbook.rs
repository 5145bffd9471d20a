//! Excel and OpenDocument workbooks.

use std::borrow::Cow;
use std::io::Cursor;

use calamine::{Data, Dimensions, ExcelDateTime, Range, Reader, Sheets};
use jiff::SignedDuration;
use jiff::civil::{DateTime, Time};

use super::cells::{Cell, trimmed};
use super::column::Column;
use super::header::{self, Expected, Line, MOST_TITLE_LINES};
use super::table::{Body, Table};
use super::{Opened, guarded};
use crate::demos::time::TypedTime;
use crate::error::{Error, Result};
use crate::text::listed;

#[derive(Debug)]
pub(super) enum Value {
    Text(String),
    Number(f64),
    Time(TypedTime),
}

impl Value {
    fn new(data: &Data) -> Self {
        let text = || Self::Text(trimmed(&data.to_string()).into());
        match data {
            Data::Int(number) => Self::Number(*number as f64),
            Data::Float(number) => Self::Number(*number),
            Data::DateTime(time) => time_of(time).map_or_else(text, Self::Time),
            Data::DurationIso(duration) => duration
                .parse()
                .map_or_else(|_| text(), |duration: SignedDuration| Self::Time(clock_time(duration))),
            _ => text(),
        }
    }

    pub fn cell(&self) -> Cell<'_> {
        match self {
            Self::Text(text) => Cell::Text(text),
            Self::Number(number) => Cell::of_number(*number),
            Self::Time(time) => Cell::Time(*time),
        }
    }
}

/// A workbook stores a time as a number of days, precise to the millisecond. A value below 1 is a time of day.
fn time_of(time: &ExcelDateTime) -> Option<TypedTime> {
    let duration = SignedDuration::from_millis((time.as_f64() * 86_400_000.0).round() as i64);
    if time.is_duration() {
        return Some(TypedTime::Duration(duration));
    }
    if time.as_f64() < 1.0 {
        return Some(clock_time(duration));
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let [month, day, hour, minute, second] = [month, day, hour, minute, second].map(|part| part as i8);
    let date =
        DateTime::new(year as i16, month, day, hour, minute, second, i32::from(milli) * 1_000_000).ok()?;
    Some(if date.time() == Time::midnight() {
        TypedTime::Day(date.date())
    } else {
        TypedTime::Date(date, None)
    })
}

/// The time of day that is this long after midnight, or the duration itself if it does not fit in a day.
fn clock_time(duration: SignedDuration) -> TypedTime {
    Time::midnight().checked_add(duration).map_or(TypedTime::Duration(duration), TypedTime::OfDay)
}

/// Opens the longest sheet, and every other that has over three quarters of its columns. If there are several, each
/// table takes its sheet's name as its title.
pub(super) fn open(bytes: &[u8], expected: Expected<'_>) -> Result<Opened> {
    let mut sheets: Vec<(String, Worksheet)> = guarded("workbook", || {
        let mut workbook = calamine::open_workbook_auto_from_rs(Cursor::new(bytes))?;
        let names = workbook.sheet_names();
        let sheet = |name: String| {
            let cells = workbook.worksheet_range(&name)?;
            let merged = match &mut workbook {
                Sheets::Xlsx(book) => book.merge_cells_by_sheet_name(&name)?,
                Sheets::Xls(book) => book.merge_cells_by_sheet_name(&name)?,
                _ => Vec::new(),
            };
            Ok((name, Worksheet { cells, merged }))
        };
        names.into_iter().map(sheet).collect()
    })?;
    sheets.retain(|(_, sheet)| !sheet.cells.is_empty());
    let (_, longest) = sheets
        .iter()
        .rev()
        .max_by_key(|(_, sheet)| sheet.cells.height())
        .ok_or_else(|| Error::data("the workbook is empty"))?;
    let names = table(longest, expected)?.names;
    let mut opened = Opened::default();
    let mut others = Vec::new();
    // The columns need not match exactly, because BORIS adds one for each modifier that an observation uses.
    let is_alike =
        |table: &Table| 4 * names.iter().filter(|name| table.names.contains(name)).count() > 3 * names.len();
    for (title, sheet) in &sheets {
        match table(sheet, expected).ok().filter(is_alike) {
            Some(mut table) => {
                table.title.clone_from(title);
                opened.tables.push(table);
            }
            None => others.push(format!("`{title}`")),
        }
    }
    if let [only] = &mut opened.tables[..] {
        only.title.clear();
    }
    if let Some(titles) = listed(others.iter()) {
        opened.notes.push(format!("ignored the sheet {titles}, which has other columns"));
    }
    Ok(opened)
}

struct Worksheet {
    cells: Range<Data>,
    merged: Vec<Dimensions>,
}

impl Worksheet {
    /// The cells, with the value of each merged region copied down its first column. The header is left unchanged.
    fn filled_down(&self, header_rows: u64) -> Cow<'_, Range<Data>> {
        let mut cells = Cow::Borrowed(&self.cells);
        let (last_row, _) = self.cells.end().unwrap_or_default();
        for region in &self.merged {
            let (top, left) = region.start;
            let (bottom, _) = region.end;
            if u64::from(top) >= header_rows
                && let Some(value) = self.cells.get_value(region.start)
            {
                for row in top..=bottom.min(last_row) {
                    cells.to_mut().set_value((row, left), value.clone());
                }
            }
        }
        cells
    }
}

/// Each row, with its number as the sheet shows it.
fn numbered_rows(cells: &Range<Data>) -> impl Iterator<Item = (u64, &[Data])> {
    (u64::from(cells.start().map_or(0, |(row, _)| row)) + 1..).zip(cells.rows())
}

fn table(sheet: &Worksheet, expected: Expected<'_>) -> Result<Table> {
    let texts =
        |row: &[Data]| row.iter().map(|data| Value::new(data).cell().text().into_owned()).collect::<Vec<_>>();
    let lines = numbered_rows(&sheet.cells)
        .take(MOST_TITLE_LINES)
        .map(|(number, row)| Line { number, cells: texts(row) });
    let header = header::find(&[lines.filter(|line| line.filled() > 0).collect()], expected)?;

    let width = header.rows.iter().map(Vec::len).max().unwrap_or(0);
    let mut columns: Vec<Vec<Value>> = (0..width).map(|_| Vec::new()).collect();
    let mut lines = Vec::new();
    let cells = sheet.filled_down(header.line);
    for (number, row) in numbered_rows(&cells).filter(|(number, _)| *number > header.line) {
        let values: Vec<Value> = row.iter().map(Value::new).collect();
        let repeats = |names: &Vec<String>| {
            names.iter().zip(&values).all(|(name, value)| value.cell() == Cell::Text(name))
        };
        if !values.iter().all(|value| value.cell().is_empty()) && !header.rows.iter().any(repeats) {
            columns.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
            lines.push(number);
        }
    }
    let store = Box::new(columns.into_iter().map(Column::Mixed).collect::<Vec<_>>());
    let mut table = Table::new(header.rows, header.line, Body::Typed { rows: lines.len(), lines, store });
    table.preamble = header.preamble;
    Ok(table)
}
