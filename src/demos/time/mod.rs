//! What the times of a table mean: their unit, origin and zone. Labels are converted to the same clock.

mod moment;
mod notation;
mod spacing;
mod typed;

use std::collections::BTreeMap;
use std::fmt;

pub(super) use moment::Moment;
pub(super) use notation::Notation;
use serde::{Deserialize, Serialize};
pub(super) use spacing::{Spacing, Timeline, period};
pub(super) use typed::{TypedTime, day_after_1970};

use super::source::Cell;

pub(super) const DAY: f64 = 86_400.0;
/// A time of at least this many seconds is taken to count from 1970. As such, it is in September 2001.
pub(super) const EPOCH_SECONDS: f64 = 1e9;
/// A zone's offset is stored for each quarter of an hour, since offsets change only at those times.
const QUARTER_HOUR: f64 = 900.0;
/// A table whose first time is below this many seconds, such as `0:00:30`, shows elapsed time and not the time of day.
const FIRST_TIME_OF_DAY: f64 = 60.0;

/// What a column of times counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Unit {
    /// Frames or steps, which [`Columns::rate`](crate::Columns::rate) turns into seconds.
    #[serde(rename = "frames", alias = "steps")]
    Frames,
    /// `s` in a columns file.
    #[serde(rename = "s", alias = "seconds")]
    Seconds,
    /// `ms` in a columns file.
    #[serde(rename = "ms", alias = "milliseconds")]
    Milliseconds,
    /// `us` in a columns file.
    #[serde(rename = "us", alias = "microseconds")]
    Microseconds,
    /// `ns` in a columns file.
    #[serde(rename = "ns", alias = "nanoseconds")]
    Nanoseconds,
    /// `min` in a columns file.
    #[serde(rename = "min", alias = "minutes")]
    Minutes,
    /// `h` in a columns file.
    #[serde(rename = "h", alias = "hours")]
    Hours,
}

/// How a date such as 01/02/2024 is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DateOrder {
    /// As 1 February.
    DayFirst,
    /// As 2 January.
    MonthFirst,
}

impl Unit {
    /// Each unit of time, how many of it make a second, and the words for it in a column's name.
    const OF_TIME: [(Self, f64, &[&str]); 6] = [
        (Self::Seconds, 1.0, &["seconds", "s", "ss", "sec", "secs", "second"]),
        (Self::Milliseconds, 1e3, &["milliseconds", "ms", "msec", "millis"]),
        (Self::Microseconds, 1e6, &["microseconds", "us", "µs", "μs", "usec", "micros"]),
        (Self::Nanoseconds, 1e9, &["nanoseconds", "ns", "nsec", "nanos"]),
        (Self::Minutes, 1.0 / 60.0, &["minutes", "min", "mins", "minute"]),
        (Self::Hours, 1.0 / 3600.0, &["hours", "h", "hr", "hrs", "hour"]),
    ];

    /// How many of this unit make a second, or `None` for frames.
    pub(super) fn in_a_second(self) -> Option<f64> {
        Self::OF_TIME.iter().find(|(unit, ..)| *unit == self).map(|(_, count, _)| *count)
    }

    /// The unit that a column's name states, as `Time [s]` and `start_frame` do.
    pub(super) fn of_name(name: &str) -> Option<Self> {
        let words = words(name);
        let has = |known: &[&str]| words.iter().any(|word| known.contains(&&word[..]));
        let of_time = Self::OF_TIME.iter().find(|(.., known)| has(known)).map(|(unit, ..)| *unit);
        of_time.or(has(&["frame", "frames"]).then_some(Self::Frames))
    }

    /// The unit in which a number is a time between 2001 and 2128, counted from 1970.
    fn since_1970(number: f64) -> Option<Self> {
        let is_recent =
            |count: f64| count >= 1.0 && (EPOCH_SECONDS..5.0 * EPOCH_SECONDS).contains(&(number / count));
        Self::OF_TIME.iter().find(|(_, count, _)| is_recent(*count)).map(|(unit, ..)| *unit)
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            Self::OF_TIME.iter().find(|(unit, ..)| unit == self).map_or("frames", |(.., words)| words[0]),
        )
    }
}

/// The words of a name in lower case. A capital after a small letter also starts a word.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for letter in name.chars() {
        if letter.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(letter);
    }
    spaced.split(|letter: char| !letter.is_alphanumeric()).map(str::to_lowercase).collect()
}

/// Whether a column is named like a clock, and not like a counter.
pub(super) fn is_named_as_time(name: &str) -> bool {
    let known =
        ["t", "time", "times", "timestamp", "datetime", "date", "clock", "elapsed", "seconds", "secs"];
    words(name).iter().any(|word| known.contains(&&word[..]))
}

/// What a time of 0 is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Origin {
    /// The start of the recording.
    #[default]
    Start,
    /// The midnight before the recording starts.
    Midnight,
    /// The start of 1970.
    Epoch,
}

/// A table's times are stored as numbers. This says what those numbers mean.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Clock {
    /// `None` if the times are whole numbers of an unknown unit.
    pub unit: Option<Unit>,
    pub origin: Origin,
    /// The zone's offset in seconds, by the quarter of an hour. Empty if the times have no zone.
    offsets: BTreeMap<i64, f64>,
    /// How the table wrote its times, which also decides how ambiguous times in its labels are read.
    pub notation: Notation,
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            unit: Some(Unit::Frames),
            origin: Origin::Start,
            offsets: BTreeMap::new(),
            notation: Notation::default(),
        }
    }
}

impl Clock {
    /// Rebuilds a clock from times that were stored as text. `first` is the numeric value of the first time.
    pub fn of_texts<'a>(
        texts: impl Iterator<Item = &'a str> + Clone,
        first: f64,
        unit: Option<Unit>,
        dates: Option<DateOrder>,
    ) -> Self {
        let mut reader = ClockReader::new(Notation { dates, ..Notation::default() });
        texts.clone().for_each(|text| reader.notation.observe(Cell::Text(text)));
        let mark = texts.clone().find_map(|text| Cell::Text(text).decimal_mark());
        for text in texts {
            // Errors are ignored: a step that had no row is stored as a bare number, even among dates.
            let moment = reader.notation.read(Cell::Text(text), mark);
            _ = moment.map(|moment| reader.number(moment));
        }
        reader.finish("", unit, false, (first, 1.0)).0
    }

    pub fn has_zone(&self) -> bool {
        !self.offsets.is_empty()
    }

    /// The instant at which the table's own wall clock showed a time. Both are seconds since 1970.
    pub fn instant(&self, local: f64) -> f64 {
        local - self.offset_near(local - self.offset_near(local))
    }

    /// The zone's offset at the recorded time nearest to an instant, or 0 if the times have no zone.
    pub fn offset_near(&self, instant: f64) -> f64 {
        let quarter = (instant / QUARTER_HOUR).floor() as i64;
        let before = self.offsets.range(..=quarter).next_back();
        let after = self.offsets.range(quarter..).next();
        let nearest = before.into_iter().chain(after).min_by_key(|(known, _)| known.abs_diff(quarter));
        nearest.map_or(0.0, |(_, offset)| *offset)
    }
}

/// Turns a table's times into numbers, and learns its [`Clock`] from them.
#[derive(Default)]
pub(super) struct ClockReader {
    pub notation: Notation,
    first: Option<Moment>,
    earliest: Option<f64>,
    has_fractions: bool,
    /// Whether any time was written as a clock shows it, such as `1:15:00`.
    has_clock_faces: bool,
    has_durations: bool,
    offsets: BTreeMap<i64, f64>,
}

impl ClockReader {
    pub fn new(notation: Notation) -> Self {
        Self { notation, ..Self::default() }
    }

    /// The number that stands for a time. Fails if the time differs from the first in having a date or a zone.
    pub fn number(&mut self, moment: Moment) -> Result<f64, &'static str> {
        let first = *self.first.get_or_insert(moment);
        let has_date = |moment: Moment| matches!(moment, Moment::Local(_) | Moment::Zoned { .. });
        let has_zone = |moment: Moment| matches!(moment, Moment::Zoned { .. });
        if has_date(first) != has_date(moment) {
            return Err("some times have a date, and others none");
        }
        if has_zone(first) != has_zone(moment) {
            return Err("some times have a zone, and others none");
        }
        let number = match moment {
            Moment::Number(number)
            | Moment::Duration(number)
            | Moment::ClockFace(number)
            | Moment::Local(number) => number,
            Moment::TwoParts(number) => {
                number * if self.notation.starts_with_minutes == Some(true) { 1.0 } else { 60.0 }
            }
            Moment::Zoned { instant, offset } => {
                self.offsets.insert((instant / QUARTER_HOUR).floor() as i64, offset);
                instant
            }
        };
        self.has_clock_faces |= matches!(moment, Moment::ClockFace(_) | Moment::TwoParts(_));
        self.has_durations |= matches!(moment, Moment::Duration(_));
        self.has_fractions |= number.fract() != 0.0;
        self.earliest = Some(self.earliest.map_or(number, |earliest| earliest.min(number)));
        Ok(number)
    }

    /// Whether the times are of the day, and so start again at midnight.
    pub fn shows_time_of_day(&self) -> bool {
        self.has_clock_faces && self.notation.starts_with_minutes != Some(true)
    }

    /// The clock of a column, and a note on whatever had to be assumed. `first` is the earliest time of the first
    /// episode, and `spacing` the usual gap.
    pub fn finish(
        mut self,
        column: &str,
        given_unit: Option<Unit>,
        has_rate: bool,
        (first, spacing): (f64, f64),
    ) -> (Clock, Option<String>) {
        let mut unit = Some(Unit::Seconds);
        let mut origin = Origin::Start;
        let mut note = None;
        if matches!(self.first, Some(Moment::Local(_) | Moment::Zoned { .. })) {
            origin = Origin::Epoch;
        } else if self.has_clock_faces {
            if self.shows_time_of_day() && first >= FIRST_TIME_OF_DAY {
                origin = Origin::Midnight;
            }
            if let Some(example) = self.notation.two_parts.as_ref().filter(|_| given_unit.is_none()) {
                note = Some(match *self.notation.starts_with_minutes.get_or_insert(false) {
                    true => format!("took times such as `{example}` as minutes and seconds"),
                    false => format!(
                        "took times such as `{example}` as hours and minutes; \
                         `unit = \"s\"` makes them minutes and seconds"
                    ),
                });
            }
        } else if !self.has_durations {
            let stated = given_unit
                .or(Unit::of_name(column).filter(|&unit| unit != Unit::Frames || !self.has_fractions));
            let earliest = self.earliest.unwrap_or(0.0);
            let assumed =
                Unit::since_1970(earliest).filter(|_| self.has_fractions || is_named_as_time(column));
            let assumed = assumed.or(self.has_fractions.then_some(Unit::Seconds));
            let is_counter = !is_named_as_time(column) || has_rate && spacing <= 1.0;
            unit = stated.or(assumed).or(is_counter.then_some(Unit::Frames));
            if unit.and_then(Unit::in_a_second).is_some_and(|count| earliest / count >= EPOCH_SECONDS) {
                origin = Origin::Epoch;
            }
            if stated.is_none() && (assumed.is_some() || is_named_as_time(column)) {
                let since = if origin == Origin::Epoch { " since 1970" } else { "" };
                note = Some(match unit {
                    Some(unit) => {
                        format!("took `{column}` as {unit}{since}; `unit` in a columns file settles it")
                    }
                    None => format!(
                        "`{column}` may count frames, seconds or milliseconds; `unit` in a columns file settles it"
                    ),
                });
            }
        }
        (Clock { unit, origin, offsets: self.offsets, notation: self.notation }, note)
    }
}
