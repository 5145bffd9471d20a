//! Columns whose values came with a type.

use std::collections::HashMap;

use super::cells::{Cell, trimmed};
use crate::demos::time::TypedTime;
use crate::error::Result;
use crate::numeric::widened;

#[derive(Debug)]
pub(super) enum Column {
    /// NaN marks a missing value.
    Numbers(Vec<f64>),
    Singles(Vec<f32>),
    Wholes(Vec<Option<i64>>),
    /// Dictionary encoding: each row's code, and the distinct texts that the codes index.
    Texts(Vec<u32>, Vec<String>),
    Times(Vec<Option<TypedTime>>),
    /// An arithmetic sequence, which is how pandas stores a `RangeIndex`.
    #[cfg(feature = "parquet")]
    Range {
        start: i64,
        step: i64,
    },
    /// A worksheet's column, in which each cell has a type of its own.
    #[cfg(feature = "workbooks")]
    Mixed(Vec<super::workbook::Value>),
}

/// Holds a table's columns. An implementation may read each one lazily.
pub(super) trait Store {
    fn column(&self, position: usize) -> Result<&Column>;
}

impl Store for Vec<Column> {
    fn column(&self, position: usize) -> Result<&Column> {
        Ok(&self[position])
    }
}

/// Numbers distinct texts in order of first appearance. The empty text has code 0.
pub(super) struct Codes(HashMap<String, u32>);

impl Codes {
    pub fn new() -> Self {
        Self(HashMap::from([(String::new(), 0)]))
    }

    pub fn code(&mut self, text: &str) -> u32 {
        let text = trimmed(text);
        let next = self.0.len() as u32;
        self.0.get(text).copied().unwrap_or_else(|| *self.0.entry(text.into()).or_insert(next))
    }

    /// The distinct texts, indexed by code.
    pub fn texts(&self) -> Vec<String> {
        let mut texts = vec![String::new(); self.0.len()];
        for (text, &code) in &self.0 {
            texts[code as usize].clone_from(text);
        }
        texts
    }
}

impl Column {
    pub fn of_texts(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut codes = Codes::new();
        let rows = texts.into_iter().map(|text| codes.code(text.as_ref())).collect();
        Self::Texts(rows, codes.texts())
    }

    /// The cell in a row. Past the end of the column, it is empty.
    pub fn cell(&self, row: usize) -> Cell<'_> {
        let cell = match self {
            Self::Numbers(values) => values.get(row).copied().map(Cell::of_number),
            Self::Singles(values) => values.get(row).map(|&value| Cell::of_number(widened(value))),
            Self::Wholes(values) => values.get(row).copied().flatten().map(Cell::Whole),
            Self::Texts(codes, texts) => codes.get(row).map(|&code| Cell::Text(&texts[code as usize])),
            Self::Times(values) => values.get(row).copied().flatten().map(Cell::Time),
            #[cfg(feature = "parquet")]
            Self::Range { start, step } => {
                Some(Cell::Whole(start.saturating_add(step.saturating_mul(row as i64))))
            }
            #[cfg(feature = "workbooks")]
            Self::Mixed(values) => values.get(row).map(super::workbook::Value::cell),
        };
        cell.unwrap_or(Cell::EMPTY)
    }
}
