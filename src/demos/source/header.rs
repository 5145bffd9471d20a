//! Finding the header among the first rows of a text or a worksheet.

use std::cmp::Reverse;

use super::cells::{Cell, Kind};
use crate::error::{DataErrorKind, Error, Result};

/// The header must be within this many lines of the top.
pub(super) const MOST_TITLE_LINES: usize = 200;
/// How many rows of numbers may stand between two header rows, as shirt numbers do.
const MOST_NUMBER_ROWS: usize = 2;
const MOST_HEADER_ROWS: usize = 8;

/// What a reader knows of the header that it expects.
#[derive(Clone, Copy)]
pub(in crate::demos) struct Expected<'a> {
    /// Known column names, in [`plain`] form. A line with at least three of them is the header, wherever it stands.
    pub header_names: &'a [&'a str],
    pub headerless: Headerless<'a>,
}

/// Supplies the column names of a table that has no usable header, or returns `None` to have the header searched for.
/// Its arguments are the first row with a number, and whether another row of the same width stands above that one.
pub(in crate::demos) type Headerless<'a> = &'a dyn Fn(&[String], bool) -> Option<Vec<String>>;

/// A non-blank line near the top of the file.
pub(super) struct Line {
    pub number: u64,
    pub cells: Vec<String>,
}

pub(super) struct Header {
    /// The index of the split, among those given to [`find`], in which the header was found.
    pub split: usize,
    pub rows: Vec<Vec<String>>,
    /// The cells of each line above the header's last row.
    pub preamble: Vec<Vec<String>>,
    /// The values start below this line, which is counted from 1.
    pub line: u64,
}

impl Line {
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    fn kind(&self, column: usize) -> Kind {
        self.cells.get(column).map_or(Kind::Missing, |cell| Cell::Text(cell).kind())
    }

    fn has_number(&self) -> bool {
        (0..self.cells.len()).any(|column| self.kind(column) == Kind::Number)
    }
}

/// A name in lower case, with only its letters and digits.
pub(in crate::demos) fn plain(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).collect::<String>().to_lowercase()
}

/// Finds the header. `splits` has the file's first lines once for each candidate separator, the likeliest first.
///
/// It tries a line with known names, then names from the caller, and then rows of text above columns of numbers.
pub(super) fn find(splits: &[Vec<Line>], expected: Expected<'_>) -> Result<Header> {
    let header = |split: usize, rows: Vec<Vec<String>>, line: u64| {
        let above = splits[split].iter().take_while(|above| above.number < line);
        Header { split, rows, line, preamble: above.map(|above| above.cells.clone()).collect() }
    };
    let known_names = |line: &Line| {
        expected
            .header_names
            .iter()
            .filter(|name| line.cells.iter().any(|cell| plain(cell) == **name))
            .count()
    };
    let lines =
        splits.iter().enumerate().flat_map(|(split, lines)| lines.iter().map(move |line| (split, line)));
    let named = lines
        .filter(|(_, line)| known_names(line) >= 3)
        .min_by_key(|(_, line)| (Reverse(known_names(line)), line.number));
    if let Some((split, line)) = named {
        return Ok(header(split, vec![line.cells.clone()], line.number));
    }

    let evenest = (0..splits.len()).rev().max_by_key(|&split| evenness(&splits[split])).unwrap_or(0);
    let width = usual_width(&splits[evenest]);
    let mut rows = splits[evenest].iter().filter(|line| line.cells.len() == width).enumerate();
    if let Some((above, row)) = rows.find(|(_, line)| line.has_number())
        && let Some(names) = (expected.headerless)(&row.cells, above > 0)
    {
        return Ok(header(evenest, vec![names], row.number - 1));
    }

    // Decimal commas split every row evenly too, but not the header.
    let is_table = |split: usize| match usual_width(&splits[split]) {
        1 if split > 0 || width > 1 && evenness(&splits[split]) == 0 => false,
        _ => header_lines(&splits[split]).is_some(),
    };
    let split = (0..splits.len())
        .rev()
        .filter(|&split| is_table(split))
        .max_by_key(|&split| evenness(&splits[split]));
    let Some((split, lines)) = split.and_then(|split| Some((split, header_lines(&splits[split])?))) else {
        let cause = "no header was found: a table needs a row of column names above its values, or `names` in a columns file";
        return Err(Error::data(cause).of_kind(DataErrorKind::NoHeader));
    };
    Ok(header(split, lines.iter().map(|line| line.cells.clone()).collect(), lines[lines.len() - 1].number))
}

/// The commonest number of cells in a line.
fn usual_width(lines: &[Line]) -> usize {
    let frequency = |width: &usize| lines.iter().filter(|line| line.cells.len() == *width).count();
    lines.iter().map(|line| line.cells.len()).max_by_key(frequency).unwrap_or(0)
}

/// Scores a separator by how many lines have the usual width and hold a number. Lines of several cells count double.
fn evenness(lines: &[Line]) -> usize {
    let width = usual_width(lines);
    lines.iter().filter(|line| line.cells.len() == width && line.has_number()).count() * width.min(2)
}

/// The header rows. They end at the last of the leading rows that has text in columns which hold numbers further down.
fn header_lines(lines: &[Line]) -> Option<Vec<&Line>> {
    let width = usual_width(lines);
    let is_comment = |line: &Line| line.cells[0].starts_with('#') && line.filled() < width;
    // R leaves the column of row names out of the header.
    let lines: Vec<&Line> = lines
        .iter()
        .filter(|line| !is_comment(line) && (width.saturating_sub(1)..=width).contains(&line.cells.len()))
        .collect();
    // The last third of the lines shows which columns are numeric.
    let later = &lines[lines.len().saturating_sub(1).min(lines.len() * 2 / 3)..];
    let count = |column: usize, wanted: Kind| later.iter().filter(|line| line.kind(column) == wanted).count();
    let numeric: Vec<usize> =
        (0..width).filter(|&column| count(column, Kind::Number) > count(column, Kind::Text)).collect();
    let count_in_numeric =
        |line: &Line, wanted: Kind| numeric.iter().filter(|&&column| line.kind(column) == wanted).count();
    let has_names = |line: &Line| {
        let (texts, numbers) = (count_in_numeric(line, Kind::Text), count_in_numeric(line, Kind::Number));
        texts > 0 && (texts >= numbers || line.number == lines[0].number)
    };
    // Text in a numeric column may be a value, such as `ball` among numbered ids. If so, it recurs in a later row
    // that has numbers.
    let continues_header = |line: &Line| {
        let recurs = |&column: &usize| {
            let is_value =
                |other: &&Line| other.number > line.number && count_in_numeric(other, Kind::Number) > 0;
            line.kind(column) == Kind::Text
                && lines
                    .iter()
                    .any(|other| is_value(other) && other.cells.get(column) == line.cells.get(column))
        };
        count_in_numeric(line, Kind::Text) > count_in_numeric(line, Kind::Number)
            && !numeric.iter().any(recurs)
    };
    let mut last = if numeric.is_empty() { 0 } else { lines.iter().position(|line| has_names(line))? };
    while let Some(next) =
        lines.iter().skip(last + 1).take(MOST_NUMBER_ROWS + 1).position(|line| continues_header(line))
    {
        last += next + 1;
    }
    let mut first = last;
    let is_joined = |above: &Line, below: &Line| {
        above.number + 1 == below.number && above.cells.len() == width && above.filled() > 1
    };
    while first > 0 && last - first + 1 < MOST_HEADER_ROWS && is_joined(lines[first - 1], lines[first]) {
        first -= 1;
    }
    lines.get(first..=last).map(<[&Line]>::to_vec)
}

/// Joins the header rows into one name for each column.
///
/// An upper row is left out if it has the same text for every column after the first. A blank cell above a name takes
/// the nearest text to its left, as in cells that a spreadsheet merged.
pub(super) fn joined(rows: &[Vec<String>]) -> Vec<String> {
    let width = rows.iter().map(Vec::len).max().unwrap_or(0);
    let varies = |row: &&Vec<String>| {
        let mut filled = row.iter().skip(1).filter(|cell| !cell.is_empty());
        filled.next().is_none_or(|first| filled.any(|cell| cell != first))
    };
    let (lowest, upper) = (&rows[rows.len() - 1], &rows[..rows.len() - 1]);
    let kept: Vec<&Vec<String>> = upper.iter().filter(varies).chain([lowest]).collect();
    let name = |column: usize| {
        let Some(deepest) = kept.iter().rposition(|row| row.get(column).is_some_and(|cell| !cell.is_empty()))
        else {
            return String::new();
        };
        let words = kept[..=deepest]
            .iter()
            .filter_map(|row| row.iter().take(column + 1).skip(column.min(1)).rfind(|cell| !cell.is_empty()));
        words.map(String::as_str).collect::<Vec<_>>().join("_")
    };
    let mut names: Vec<String> = (0..width).map(name).collect();
    // DeepLabCut's first column holds frame numbers, and its header cells are the titles of the header rows.
    if rows.len() > 1 && lowest.first().is_some_and(|title| title == "coords") {
        names[0] = "frame".into();
    }
    names
}
