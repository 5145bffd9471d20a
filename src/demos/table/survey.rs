//! What each column of a table holds.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use crate::demos::source::{Cell, Kind, Table};
use crate::error::Result;

/// A column of text with more distinct values than this is not one of categories.
pub(super) const MOST_CATEGORIES: usize = 256;

/// A summary of one column's cells.
#[derive(Clone, Default)]
pub(super) struct Contents {
    pub numbers: usize,
    pub texts: usize,
    pub filled: usize,
    /// The distinct values. Collecting stops at one more than [`MOST_CATEGORIES`].
    pub values: BTreeSet<String>,
    pub has_fractions: bool,
    /// The decimal mark, if any cell shows it unambiguously.
    pub mark: Option<char>,
}

impl Contents {
    /// Whether words outnumber numbers. In a numeric column, a few words are mistakes, and are refused when read.
    pub fn is_text(&self) -> bool {
        self.texts > self.numbers
    }

    pub fn absorb(&mut self, other: &Self) {
        self.numbers += other.numbers;
        self.texts += other.texts;
        self.filled += other.filled;
        self.has_fractions |= other.has_fractions;
        self.values.extend(other.values.iter().cloned());
    }

    fn add(&mut self, cell: Cell<'_>) {
        let kind = cell.kind();
        if kind == Kind::Missing {
            return;
        }
        self.filled += 1;
        self.numbers += usize::from(kind == Kind::Number);
        self.texts += usize::from(kind == Kind::Text);
        if self.values.len() <= MOST_CATEGORIES && !self.values.contains(&*cell.name()) {
            self.values.insert(cell.name().into_owned());
        }
        if kind == Kind::Number {
            self.mark = self.mark.or_else(|| cell.decimal_mark());
            self.has_fractions = self.has_fractions || cell.has_fraction();
        }
    }
}

/// The [`Contents`] of each column. Delimited text is surveyed whole, in one pass, and a typed column on first use.
pub(super) struct Survey<'a> {
    pub table: &'a Table,
    columns: Vec<OnceCell<Contents>>,
    /// The columns that only repeat an earlier one, name and values, as TRex's second `frame` does.
    pub copies: Vec<usize>,
}

impl<'a> Survey<'a> {
    pub fn new(table: &'a Table) -> Result<Self> {
        let positions: Vec<usize> = (0..table.names.len()).collect();
        let columns = match table.is_columnar() {
            true => vec![OnceCell::new(); positions.len()],
            false => contents(table, &positions)?.into_iter().map(OnceCell::from).collect(),
        };
        Ok(Self { table, columns, copies: copies(table)? })
    }

    pub fn column(&self, position: usize) -> Result<&Contents> {
        let cached = &self.columns[position];
        if let Some(contents) = cached.get() {
            return Ok(contents);
        }
        let read = contents(self.table, &[position])?.pop().unwrap_or_default();
        Ok(cached.get_or_init(|| read))
    }
}

fn contents(table: &Table, positions: &[usize]) -> Result<Vec<Contents>> {
    let mut columns = vec![Contents::default(); positions.len()];
    table.each_row(positions, |record| {
        for (contents, &position) in columns.iter_mut().zip(positions) {
            contents.add(record.cell(position));
        }
        Ok(())
    })?;
    Ok(columns)
}

fn copies(table: &Table) -> Result<Vec<usize>> {
    let mut firsts = std::collections::HashMap::new();
    let named = table.names.iter().enumerate().filter(|(_, name)| !name.is_empty());
    let mut pairs: Vec<[usize; 2]> =
        named.map(|(position, name)| [*firsts.entry(name).or_insert(position), position]).collect();
    pairs.retain(|[first, later]| first != later);
    if !pairs.is_empty() {
        table.each_row(&pairs.concat(), |record| {
            pairs.retain(|&[first, later]| record.cell(first) == record.cell(later));
            Ok(())
        })?;
    }
    Ok(pairs.into_iter().map(|[_, later]| later).collect())
}
