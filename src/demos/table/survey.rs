//! What each column of a table holds, from one pass over it.

use std::collections::BTreeSet;

use super::cells::{self, Kind};
use super::header::Table;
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
}

pub(super) fn survey(table: &Table) -> Result<Vec<Contents>> {
    let (mut columns, mut visited) = (vec![Contents::default(); table.names.len()], 0);
    table.each_row(0, &[], |_, cell| {
        visited += columns.len();
        crate::error::ensure!(
            visited <= 64 * table.bytes(),
            crate::Error::data,
            "the rows are far shorter than the header"
        );
        for (position, contents) in columns.iter_mut().enumerate() {
            let (cell, kind) = (cell(position), cells::kind(cell(position)));
            if kind == Kind::Missing {
                continue;
            }
            contents.filled += 1;
            contents.numbers += usize::from(kind == Kind::Number);
            contents.texts += usize::from(kind == Kind::Text);
            if contents.values.len() <= MOST_CATEGORIES && !contents.values.contains(cells::identifier(cell))
            {
                contents.values.insert(cells::identifier(cell).to_owned());
            }
            if kind == Kind::Number {
                contents.mark = contents.mark.or_else(|| cells::decimal_mark(cell));
                contents.has_fractions =
                    contents.has_fractions || cells::identifier(cell).contains(['.', ',']);
            }
        }
        Ok(())
    })?;
    Ok(columns)
}
