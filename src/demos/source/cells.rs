//! One cell: a typed value, or text as spreadsheets, pandas and R spell it.

use std::borrow::Cow;

use crate::demos::time::TypedTime;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::demos) enum Cell<'a> {
    /// The only variant that is parsed. The others came with their type.
    Text(&'a str),
    Whole(i64),
    /// Never NaN: a missing number is [`Cell::EMPTY`].
    Number(f64),
    Time(TypedTime),
}

impl<'a> Cell<'a> {
    pub const EMPTY: Self = Self::Text("");
    /// A value that the agent has, but that is not known. An empty cell could also mean that it has none.
    pub const UNKNOWN: Self = Self::Text("?");

    pub fn of_number(number: f64) -> Self {
        match number {
            _ if number.is_nan() => Self::EMPTY,
            _ if number.fract() == 0.0 && number.abs() < 1e15 => Self::Whole(number as i64),
            _ => Self::Number(number),
        }
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    /// Whether it is empty, or holds a marker such as `NA`.
    pub fn is_missing(self) -> bool {
        matches!(self, Self::Text(text) if is_missing(text))
    }

    pub fn kind(self) -> Kind {
        if let Self::Text(text) = self { kind(text) } else { Kind::Number }
    }

    pub fn text(self) -> Cow<'a, str> {
        match self {
            Self::Text(text) => text.into(),
            Self::Whole(number) => number.to_string().into(),
            Self::Number(number) => number.to_string().into(),
            Self::Time(time) => time.to_string().into(),
        }
    }

    /// The cell as the name of an episode, an agent, a subtask or a category.
    pub fn name(self) -> Cow<'a, str> {
        if let Self::Text(text) = self { identifier(text).into() } else { self.text() }
    }

    /// The cell as the name of a subtask, or `None` if it says that the subtask is unknown.
    pub fn label(self) -> Option<Cow<'a, str>> {
        Some(self.name()).filter(|name| !is_missing(name) && name != NO_LABEL)
    }

    pub fn has_fraction(self) -> bool {
        match self {
            Self::Text(text) => identifier(text).contains(['.', ',']),
            Self::Whole(_) => false,
            Self::Number(number) => number.fract() != 0.0,
            Self::Time(time) => time.duration().is_some_and(|seconds| seconds.fract() != 0.0),
        }
    }

    /// The decimal mark of its file, if this cell shows it unambiguously.
    pub fn decimal_mark(self) -> Option<char> {
        if let Self::Text(text) = self { decimal_mark(text) } else { None }
    }

    /// The cell as a number: 0 or 1 for a boolean, and NaN if it is missing. `mark` is the file's decimal mark, if
    /// known.
    pub fn number(self, mark: Option<char>) -> Result<f64, String> {
        match self {
            Self::Text(text) => number(text, mark),
            Self::Whole(number) => Ok(number as f64),
            Self::Number(number) => Ok(number),
            Self::Time(time) => time.duration().ok_or_else(|| format!("`{time}` is not a number")),
        }
    }
}

/// The ways of writing "no value".
pub(crate) const MISSING_CELLS: [&str; 10] =
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NULL", "null"];

/// The label of a step whose subtask is unknown.
pub(crate) const NO_LABEL: &str = "-1";

fn is_missing(cell: &str) -> bool {
    MISSING_CELLS.contains(&cell)
}

/// What a cell looks like, before anything is known of its column.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::demos) enum Kind {
    Missing,
    /// Digits and punctuation. This includes dates and times.
    Number,
    /// A word that reads as a number, such as `yes` or `inf`, but could also be a category.
    Either,
    Text,
}

fn kind(cell: &str) -> Kind {
    let bare = cell.trim_start_matches(['-', '+', '−', '.', ',']);
    let is_numeral = |letter: char| letter.is_ascii_digit() || "+-.,:/eETZ' ’\u{a0}\u{202f}".contains(letter);
    if bare.starts_with(|letter: char| letter.is_ascii_digit()) && bare.chars().all(is_numeral) {
        Kind::Number
    } else if is_missing(cell) || Cell::Text(cell) == Cell::UNKNOWN {
        Kind::Missing
    } else if number(cell, None).is_ok() {
        Kind::Either
    } else {
        Kind::Text
    }
}

/// The cell as a name. An id that passed through a float column loses its `.0`, but `1.000` may mean a thousand and
/// is kept.
fn identifier(cell: &str) -> &str {
    let is_zeros = |tail: &str| !tail.is_empty() && tail.bytes().all(|digit| digit == b'0');
    match cell.split_once(['.', ',']) {
        Some((head, tail))
            if is_zeros(tail) && as_whole(head).is_some() && (tail.len() != 3 || head == "0") =>
        {
            head
        }
        _ => crate::text::unguard_cell(cell),
    }
}

/// The integer, if it prints exactly as `name`. So `007` stays a name.
pub(in crate::demos) fn as_whole(name: &str) -> Option<i64> {
    name.parse().ok().filter(|number: &i64| number.to_string() == name)
}

/// The cell's last `.` or `,`, if that can only be a decimal mark and not a thousands separator.
fn decimal_mark(cell: &str) -> Option<char> {
    let position = cell.rfind(['.', ','])?;
    let mark = if cell[position..].starts_with('.') { '.' } else { ',' };
    let proves = ungrouped(cell, mark).is_none() && number(cell, Some(mark)).is_ok();
    proves.then_some(mark)
}

/// The cell without `separator`, if that stands only between groups of three digits.
fn ungrouped(cell: &str, separator: char) -> Option<String> {
    let mut groups = cell.trim_start_matches(['-', '+', '−']).split(separator);
    let digits = |group: &str| group.bytes().all(|digit| digit.is_ascii_digit());
    let first = groups
        .next()
        .filter(|first| (1..=3).contains(&first.len()) && digits(first) && !first.starts_with('0'));
    (first.is_some() && groups.all(|group| group.len() == 3 && digits(group)))
        .then(|| cell.replace(separator, ""))
}

fn number(cell: &str, mark: Option<char>) -> Result<f64, String> {
    if mark != Some(',')
        && let Ok(number) = cell.parse()
    {
        return Ok(number);
    }
    match &cell.to_lowercase()[..] {
        "true" | "t" | "yes" | "y" | "wahr" | "vrai" | "verdadero" => return Ok(1.0),
        "false" | "f" | "no" | "n" | "falsch" | "faux" | "falso" => return Ok(0.0),
        word if word == "none" || Cell::Text(word) == Cell::UNKNOWN || is_missing(cell) => {
            return Ok(f64::NAN);
        }
        _ => {}
    }
    let invalid = || format!("`{cell}` is not a number");
    if mark.is_none() && cell.contains(',') && ungrouped(cell, ',').is_some() {
        return Err(format!(
            "`{cell}` is ambiguous: its comma may mark decimals or thousands; save numbers with a decimal point and no grouping"
        ));
    }
    let plain = cell.replace('−', "-");
    let (whole, fraction) = plain.split_once(mark.unwrap_or('.')).unwrap_or((&plain, ""));
    let whole = match whole.chars().find(|&letter| ".,' ’\u{a0}\u{202f}".contains(letter)) {
        None => whole.to_owned(),
        Some(separator) => ungrouped(whole, separator).ok_or_else(|| {
            if matches!(separator, '.' | ',') && whole.replace(',', ".").parse::<f64>().is_ok() {
                format!("`{cell}` has another decimal mark than the rest of the file; use one throughout")
            } else {
                invalid()
            }
        })?,
    };
    let parsed = if fraction.is_empty() { whole.parse() } else { format!("{whole}.{fraction}").parse() };
    parsed.map_err(|_| invalid())
}

/// A cell without surrounding space or quotes. The CSV parser leaves the quotes in place if a space comes before them,
/// or in Excel's `="007"`.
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
