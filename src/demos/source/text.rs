//! Tables as text: CSV and its relatives.

use std::io::{Cursor, SeekFrom};

use csv::{Position, StringRecord};

use super::cells::{Cell, trimmed};
use super::header::{self, Expected, Line, MOST_TITLE_LINES};
use super::table::{Body, Record, Table, TextRows};
use crate::error::{Error, Result, ensure};
use crate::text;

const SEPARATORS: [u8; 5] = *b",;\t| ";
/// A limit on rows × columns for each byte of text. A huge header above tiny rows would otherwise take very long.
const MOST_CELLS_A_BYTE: usize = 64;

struct Delimited {
    text: String,
    separator: u8,
    /// The byte at which the rows below the header start.
    offset: usize,
}

pub(super) fn open(bytes: Vec<u8>, expected: Expected<'_>) -> Result<Table> {
    let text::Decoded { text, guessed } = text::decode(&bytes).map_err(Error::data)?;
    // Old Macs end lines with a lone carriage return.
    let mut text = if text.contains('\n') { text.into_owned() } else { text.replace('\r', "\n") };
    text.truncate(text.trim_end_matches(['\u{1a}', '\0']).len());
    let header = header::find(&SEPARATORS.map(|separator| first_lines(&text, separator)), expected)?;
    let offset = text.split_inclusive('\n').take(header.line as usize).map(str::len).sum();
    let body = Body::Text(Box::new(Delimited { text, separator: SEPARATORS[header.split], offset }));
    let mut table = Table::new(header.rows, header.line, body);
    table.preamble = header.preamble;
    table.guessed_encoding = guessed;
    Ok(table)
}

fn reader(text: &str, separator: u8) -> csv::Reader<Cursor<&str>> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(Cursor::new(text))
}

/// The non-blank lines that may hold the header, split at `separator`.
fn first_lines(text: &str, separator: u8) -> Vec<Line> {
    let mut reader = reader("", separator);
    let line = |(number, content)| {
        // The parser starts afresh on each line, so that an unclosed quote in a title does not swallow the header.
        reader.seek_raw(SeekFrom::Start(0), Position::new()).ok()?;
        *reader.get_mut() = Cursor::new(content);
        let record = reader.records().next()?.ok()?;
        Some(Line { number, cells: record.iter().map(|cell| trimmed(cell).to_owned()).collect() })
    };
    let lines = (1..).zip(text.split_inclusive('\n').take(MOST_TITLE_LINES)).filter_map(line);
    lines.filter(|line| line.filled() > 0).collect()
}

impl TextRows for Delimited {
    fn each_row(
        &self,
        table: &Table,
        width: usize,
        needed: usize,
        visit: &mut dyn FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let body = &self.text[self.offset..];
        let mut reader = reader(body, self.separator);
        let mut record = StringRecord::new();
        // How many leading cells are row names: 0 or 1, as the first row decides.
        let mut row_names = None;
        // `line` is the line of the byte at `counted`.
        let mut line = table.line + 1;
        let mut counted = 0;
        let mut cells = 0;
        while reader.read_record(&mut record).map_err(|cause| Error::data(cause.to_string()))? {
            // The parser reports the position before any blank lines that it skipped.
            let start = record.position().map_or(counted, |position| position.byte() as usize);
            let start =
                start + body.as_bytes()[start..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
            line += body.as_bytes()[counted..start].iter().filter(|&&byte| byte == b'\n').count() as u64;
            counted = start;
            cells += width;
            ensure!(
                cells <= MOST_CELLS_A_BYTE * self.text.len(),
                Error::data,
                "the rows are far shorter than the header"
            );

            let raw = |position: usize| trimmed(record.get(position).unwrap_or_default());
            let filled =
                (0..record.len()).rposition(|position| !raw(position).is_empty()).map_or(0, |last| last + 1);
            let is_comment =
                raw(0).starts_with('#') && record.len().min(filled + 1) < width.min(needed.max(3));
            let repeats = |header: &Vec<String>| {
                header.iter().enumerate().all(|(position, name)| raw(position).eq_ignore_ascii_case(name))
            };
            if filled == 0 || is_comment || table.header_rows.iter().any(repeats) {
                continue;
            }
            // R's `write.table` numbers its rows in a column that the header leaves out.
            let has_row_names =
                record.len() == width + 1 && filled > width && body.as_bytes()[start..].starts_with(b"\"1\"");
            let skip = *row_names.get_or_insert(usize::from(has_row_names));
            if filled > width + skip {
                if table.skips_damaged_rows {
                    continue;
                }
                return Err(table.miscount(record.len()).within(table.place(line)));
            }
            visit(&Record {
                line,
                length: record.len() - skip,
                cell: &|position| Cell::Text(raw(position + skip)),
            })?;
        }
        Ok(())
    }
}
