//! A table from any format, split into its header and its rows.

use std::path::PathBuf;

use super::cells::Cell;
use super::column::Store;
use super::header::joined;
use crate::error::{Error, Place, Result};
use crate::text::counted;

pub(in crate::demos) struct Table {
    pub file: Option<PathBuf>,
    /// The name of its file, sheet or frame, after which an episode or an agent may be named.
    pub title: String,
    /// The line of the last header row, from 1.
    pub line: u64,
    /// Each column's name, joined from the header rows.
    pub names: Vec<String>,
    /// The header rows as the file has them.
    pub header_rows: Vec<Vec<String>>,
    /// The cells of each line above the header.
    pub preamble: Vec<Vec<String>>,
    /// The name of its encoding, if that had to be guessed.
    pub guessed_encoding: Option<&'static str>,
    /// Whether it is one piece of a larger table, whose episodes may go on in the next.
    pub is_piece: bool,
    /// Whether its format says what its columns are, so that the user need not.
    pub describes_itself: bool,
    /// The frame rate, if the format records it.
    pub rate: Option<f64>,
    /// Whether a row with too many cells is skipped instead of refused. Only guessing the columns sets this.
    pub skips_damaged_rows: bool,
    body: Body,
    /// The values of the trailing columns that are the same in every row, such as a folder's partition keys.
    constants: Vec<String>,
}

pub(super) enum Body {
    Text(Box<dyn TextRows>),
    Typed {
        rows: usize,
        /// Each row's line number. It is empty if the rows follow the header without gaps.
        lines: Vec<u64>,
        store: Box<dyn Store>,
    },
}

/// One row of values.
pub(in crate::demos) struct Record<'a> {
    pub line: u64,
    /// How many cells the row has. In delimited text, it may have fewer than the header.
    pub length: usize,
    pub(super) cell: &'a dyn Fn(usize) -> Cell<'a>,
}

impl<'a> Record<'a> {
    pub fn cell(&self, position: usize) -> Cell<'a> {
        (self.cell)(position)
    }
}

impl Table {
    pub(super) fn new(header_rows: Vec<Vec<String>>, line: u64, body: Body) -> Self {
        Self {
            file: None,
            title: String::new(),
            line,
            names: joined(&header_rows),
            header_rows,
            preamble: Vec::new(),
            guessed_encoding: None,
            is_piece: false,
            describes_itself: false,
            rate: None,
            skips_damaged_rows: false,
            body,
            constants: Vec::new(),
        }
    }

    /// A table of typed columns. Its rows get the line numbers that they would have in a CSV file.
    pub(super) fn typed(header_rows: Vec<Vec<String>>, rows: usize, store: impl Store + 'static) -> Self {
        let line = header_rows.len() as u64;
        Self::new(header_rows, line, Body::Typed { rows, lines: Vec::new(), store: Box::new(store) })
    }

    pub(super) fn add_constant(&mut self, name: String, value: String) {
        self.names.push(name);
        self.constants.push(value);
    }

    /// Whether one column can be read without reading them all.
    pub fn is_columnar(&self) -> bool {
        matches!(self.body, Body::Typed { .. })
    }

    pub fn place(&self, line: u64) -> Place {
        Place { file: self.file.clone(), line: Some(line), ..Place::default() }
    }

    /// The error for a row that has too many cells, or too few.
    pub fn miscount(&self, cells: usize) -> Error {
        Error::data(format!(
            "the row has {}, but the header has {}; look for a lost cell, an unclosed quote, or a separator inside a value",
            counted(cells, "cell"),
            self.names.len()
        ))
    }

    /// The note for a name that a guessed encoding may have garbled.
    pub fn encoding_note<'a>(&self, names: impl IntoIterator<Item = &'a String>) -> Option<String> {
        let encoding = self.guessed_encoding?;
        let name = names.into_iter().find(|name| !name.is_ascii())?;
        Some(format!(
            "the file is not UTF-8, and was read as {encoding}; if the name `{name}` looks wrong, save it as UTF-8"
        ))
    }

    /// Calls `visit` with every row of values. Only the `wanted` columns are sure to be filled in.
    pub fn each_row(&self, wanted: &[usize], mut visit: impl FnMut(&Record<'_>) -> Result<()>) -> Result<()> {
        let stored = self.names.len() - self.constants.len();
        let mut visit = |record: &Record<'_>| {
            let cell = |position: usize| match position.checked_sub(stored) {
                Some(constant) => Cell::Text(&self.constants[constant]),
                None => record.cell(position),
            };
            let record =
                Record { line: record.line, length: record.length + self.constants.len(), cell: &cell };
            visit(&record).map_err(|error| error.within(self.place(record.line)))
        };
        let wanted = wanted.iter().copied().filter(|&position| position < stored);
        let visit_rows = || match &self.body {
            Body::Text(text) => {
                let needed = wanted.max().map_or(0, |last| last + 1);
                text.each_row(self, stored, needed, &mut visit)
            }
            Body::Typed { rows, lines, store } => {
                let mut columns = vec![None; stored];
                for position in wanted {
                    columns[position] = Some(store.column(position)?);
                }
                (0..*rows).try_for_each(|row| {
                    let cell =
                        |position: usize| columns[position].map_or(Cell::EMPTY, |column| column.cell(row));
                    let line = lines.get(row).copied().unwrap_or(self.line + 1 + row as u64);
                    visit(&Record { line, length: stored, cell: &cell })
                })
            }
        };
        visit_rows().map_err(super::in_file(self.file.as_deref()))
    }
}

/// The rows of a text, which are parsed each time that they are read.
pub(super) trait TextRows: Send + Sync {
    /// Calls `visit` with each row, skipping blank rows, repeated headers and comments. `width` is the number of
    /// columns in the header. The caller uses only the first `needed`, so a row that starts with `#` and is too short
    /// to fill those is taken for a comment.
    fn each_row(
        &self,
        table: &Table,
        width: usize,
        needed: usize,
        visit: &mut dyn FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<()>;
}
