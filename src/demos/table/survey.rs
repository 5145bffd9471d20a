//! What each column of a table holds.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use crate::demos::source::{Cell, Kind, Table};
use crate::error::Result;

/// A column of text with more distinct values than this is not one of categories.
pub(super) const MOST_CATEGORIES: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Contents {
    pub numbers: usize,
    pub texts: usize,
    pub filled: usize,
    /// The distinct values, up to one more than categories may have.
    pub values: BTreeSet<String>,
    pub has_fractions: bool,
    /// The decimal mark that a cell proves the file to use.
    pub mark: Option<char>,
}

impl Contents {
    /// A few words among numbers are slips, and are refused when they are read.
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

/// A text is surveyed whole, in one pass. A typed column is read only when it is asked about.
pub(super) struct Survey<'a> {
    pub table: &'a Table,
    columns: Vec<OnceCell<Contents>>,
    /// The columns that only repeat an earlier one, name and values, as TRex's second `frame` does.
    pub copies: Vec<usize>,
}

impl<'a> Survey<'a> {
    pub fn new(table: &'a Table) -> Result<Self> {
        let all: Vec<usize> = (0..table.names.len()).collect();
        let columns = match table.is_columnar() {
            true => vec![OnceCell::new(); all.len()],
            false => contents(table, &all)?.into_iter().map(OnceCell::from).collect(),
        };
        Ok(Self { table, columns, copies: copies(table)? })
    }

    pub fn of(&self, position: usize) -> Result<&Contents> {
        let own = &self.columns[position];
        let read = if own.get().is_none() { contents(self.table, &[position])?.pop() } else { None };
        Ok(own.get_or_init(|| read.unwrap_or_default()))
    }
}

fn contents(table: &Table, positions: &[usize]) -> Result<Vec<Contents>> {
    let mut all = vec![Contents::default(); positions.len()];
    table.each_row(positions, |record| {
        all.iter_mut().zip(positions).for_each(|(own, &position)| own.add(record.cell(position)));
        Ok(())
    })?;
    Ok(all)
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
