//! Finding a table's separator and its header rows, and reading the rows below them.

use csv::StringRecord;

use super::cells::{self, Kind};
use crate::error::{Error, Place, Result, ensure};
use crate::text;

const SEPARATORS: [u8; 5] = *b",;\t| ";
/// The lines in which a header is looked for.
const MOST_TITLE_LINES: usize = 200;
/// How many rows of numbers may stand between two header rows, as shirt numbers do.
const MOST_NUMBER_ROWS: usize = 2;
const MOST_HEADER_ROWS: usize = 8;

/// A table's text, with its header found.
pub(in crate::demos) struct Table {
    text: String,
    separator: u8,
    /// Where the last header row starts in the text, and its line, from 1.
    offset: usize,
    pub line: u64,
    /// Each column's name, joined from the header rows.
    pub names: Vec<String>,
    /// The header rows as they stand.
    pub header_rows: Vec<Vec<String>>,
    /// Whether the encoding had to be guessed.
    pub is_guessed: bool,
}

/// One line near the top of the text, split by one separator.
struct Line {
    offset: usize,
    number: u64,
    cells: Vec<String>,
}

impl Line {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

/// A cell without the space around it, or the quotes that such space hid from the parser.
pub(super) fn trimmed(cell: &str) -> &str {
    let cell = cell
        .trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}' || letter == '\u{200b}');
    cell.strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .filter(|inner| !inner.contains('"'))
        .unwrap_or(cell)
}

pub(in crate::demos) fn plain(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).collect::<String>().to_lowercase()
}

impl Table {
    /// `telltales` are names by which a header of one row is known. The line with the most wins, if it has `enough`.
    pub fn find(bytes: &[u8], telltales: &[&str], enough: usize) -> Result<Self> {
        let decoded = text::decode(bytes).map_err(Error::data)?;
        // Old Macs end lines with a lone carriage return.
        let mut text = if decoded.text.contains('\n') {
            decoded.text.into_owned()
        } else {
            decoded.text.replace('\r', "\n")
        };
        text.truncate(text.trim_end_matches(['\u{1a}', '\0']).len());
        let splits = SEPARATORS.map(|separator| (separator, first_lines(&text, separator)));

        let known = |line: &Line| {
            telltales.iter().filter(|name| line.cells.iter().any(|cell| plain(cell) == **name)).count()
        };
        let lines =
            splits.iter().flat_map(|(separator, lines)| lines.iter().map(move |line| (*separator, line)));
        let named = lines
            .filter(|(_, line)| known(line) >= enough)
            .min_by_key(|(_, line)| (usize::MAX - known(line), line.number));
        let by_shape = || {
            let (separator, lines) =
                splits.iter().rev().max_by_key(|(separator, lines)| regularity(lines, *separator))?;
            Some((*separator, header_lines(lines)?))
        };
        let found = named.map(|(separator, line)| (separator, vec![line])).or_else(by_shape);
        let (separator, header) = found.ok_or_else(|| {
            Error::data("no header was found: a table needs a row of column names above its values")
        })?;
        let header_rows: Vec<Vec<String>> = header.iter().map(|line| line.cells.clone()).collect();
        let last = header[header.len() - 1];
        let (offset, line) = (last.offset, last.number);
        let mut names = joined(&header_rows);
        // DeepLabCut's first column has the frames, below the titles of its header rows.
        if header_rows.len() > 1 && last.cells[0] == "coords" {
            names[0] = "frame".into();
        }
        Ok(Self { names, header_rows, separator, offset, line, is_guessed: decoded.guessed, text })
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    /// The cells of each line above the header.
    pub fn preamble(&self) -> Vec<Vec<String>> {
        first_lines(&self.text[..self.offset], self.separator).into_iter().map(|line| line.cells).collect()
    }

    /// Calls `visit` with the line and the cells of every row of data. Blank rows, comments and repeated headers
    /// are passed over. A row must have the first `needed` cells, if it fills any of the `telling` ones.
    pub fn each_row(
        &self,
        needed: usize,
        telling: &[usize],
        mut visit: impl for<'a> FnMut(u64, &'a (dyn Fn(usize) -> &'a str + 'a)) -> Result<()>,
    ) -> Result<()> {
        let (body, width) = (&self.text[self.offset..], self.names.len());
        let (mut reader, mut record) = (reader(body, self.separator), StringRecord::new());
        let (mut row_names, mut line, mut counted) = (None, self.line, 0);
        while reader.read_record(&mut record).map_err(|cause| Error::data(cause.to_string()))? {
            // The parser's own count stands before any blank lines that it skips.
            let start = record.position().map_or(counted, |position| position.byte() as usize);
            let start =
                start + body.as_bytes()[start..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
            line += body.as_bytes()[counted..start].iter().filter(|&&byte| byte == b'\n').count() as u64;
            counted = start;

            let raw = |position: usize| trimmed(record.get(position).unwrap_or_default());
            let filled =
                (0..record.len()).rposition(|position| !raw(position).is_empty()).map_or(0, |last| last + 1);
            let is_comment =
                raw(0).starts_with('#') && record.len().min(filled + 1) < width.min(needed.max(3));
            let repeats = |header: &Vec<String>| {
                header.iter().enumerate().all(|(position, name)| raw(position).eq_ignore_ascii_case(name))
            };
            if filled == 0 || is_comment || line == self.line || self.header_rows.iter().any(repeats) {
                continue;
            }
            // R's `write.table` numbers its rows in a column that the header leaves out.
            let has_row_names =
                record.len() == width + 1 && filled > width && body[start..].starts_with("\"1\"");
            let skip = *row_names.get_or_insert(usize::from(has_row_names));
            let cell = |position: usize| raw(position + skip);
            let too_short =
                record.len() < needed + skip && telling.iter().any(|&position| !cell(position).is_empty());
            let check = || {
                ensure!(
                    filled <= width + skip && !too_short,
                    Error::data,
                    "the row has {} cells, but the header has {width}; look for a lost cell, an unclosed quote, or a separator inside a value",
                    record.len()
                );
                Ok(())
            };
            let place = || Place { line: Some(line), ..Place::default() };
            check().and_then(|()| visit(line, &cell)).map_err(|error| error.within(place()))?;
        }
        Ok(())
    }
}

/// The first lines that have anything on them.
fn first_lines(text: &str, separator: u8) -> Vec<Line> {
    let (mut lines, mut offset) = (Vec::new(), 0);
    for (number, content) in (1..).zip(text.split_inclusive('\n').take(MOST_TITLE_LINES)) {
        if let Some(Ok(record)) = reader(content, separator).records().next() {
            lines.push(Line {
                offset,
                number,
                cells: record.iter().map(|cell| trimmed(cell).to_owned()).collect(),
            });
        }
        offset += content.len();
    }
    lines.retain(|line| line.filled() > 0);
    lines
}

/// The commonest number of cells in a line.
fn usual_width(lines: &[Line]) -> usize {
    let times = |width: &usize| lines.iter().filter(|line| line.cells.len() == *width).count();
    lines.iter().map(|line| line.cells.len()).max_by_key(times).unwrap_or(0)
}

/// How well a separator splits the lines: into rows of one width, with a header, and with cells that are numbers.
/// Decimal commas split every row evenly too, but not the header.
fn regularity(lines: &[Line], separator: u8) -> (bool, usize) {
    let width = usual_width(lines);
    let regular = lines.iter().filter(|line| line.cells.len() == width);
    let has_number = |line: &&Line| line.cells.iter().any(|cell| cells::kind(cell) == Kind::Number);
    let is_table = header_lines(lines).is_some() && (width > 1 || separator == SEPARATORS[0]);
    (is_table, regular.filter(has_number).count() * width.min(2))
}

/// The header ends at the last of the leading rows that has text above numbers.
fn header_lines(lines: &[Line]) -> Option<Vec<&Line>> {
    let width = usual_width(lines);
    let is_comment = |line: &Line| line.cells[0].starts_with('#') && line.filled() < width;
    // R leaves the column of row names out of the header.
    let lines: Vec<&Line> = lines
        .iter()
        .filter(|line| !is_comment(line) && (width.saturating_sub(1)..=width).contains(&line.cells.len()))
        .collect();
    let kind =
        |line: &Line, column: usize| line.cells.get(column).map_or(Kind::Missing, |cell| cells::kind(cell));
    let later = &lines[lines.len().saturating_sub(1).min(lines.len() * 2 / 3)..];
    let count =
        |column: usize, wanted: Kind| later.iter().filter(|line| kind(line, column) == wanted).count();
    let numeric: Vec<usize> =
        (0..width).filter(|&column| count(column, Kind::Number) > count(column, Kind::Text)).collect();
    let has_names = |line: &Line| {
        let of_kind = |wanted: Kind| numeric.iter().filter(|&&column| kind(line, column) == wanted).count();
        of_kind(Kind::Text) > 0
            && (of_kind(Kind::Text) >= of_kind(Kind::Number) || line.number == lines[0].number)
    };
    let mut last = if numeric.is_empty() { 0 } else { lines.iter().position(|line| has_names(line))? };
    while let Some(next) =
        lines.iter().skip(last + 1).take(MOST_NUMBER_ROWS + 1).position(|line| has_names(line))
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

/// One name for each column. A row that says the same of every column but the first is left out, and a blank cell
/// above a name stands for the cell to its left, as where a spreadsheet merged them.
fn joined(rows: &[Vec<String>]) -> Vec<String> {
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
    (0..width).map(name).collect()
}
