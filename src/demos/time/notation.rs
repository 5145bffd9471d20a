//! Times as people and programs write them.

use jiff::civil::Date;

use super::Moment;
use super::typed::seconds_since_1970;
use super::{DAY, DateOrder};
use crate::demos::source::Cell;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// How a file writes its times. Many cells are ambiguous, so one that is not decides for the whole file.
#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::demos) struct Notation {
    pub dates: Option<DateOrder>,
    /// Whether `1:15` is minutes and seconds.
    pub starts_with_minutes: Option<bool>,
    /// The first time seen that has two parts, such as `1:15`.
    pub two_parts: Option<String>,
    /// The first date seen that is valid both day first and month first, with different meanings.
    pub doubtful_date: Option<String>,
}

impl Notation {
    pub const DATES_ADVICE: &str = "put `dates = \"day-first\"` or `\"month-first\"` in a columns file";

    /// Records whatever a cell reveals about the notation.
    pub fn observe(&mut self, cell: Cell<'_>) {
        let Cell::Text(text) = cell else { return };
        if !text.contains([':', '/', '-']) {
            return;
        }
        let (day, _) = split_date(text);
        if !day.is_empty() && self.dates.is_none() {
            match [DateOrder::DayFirst, DateOrder::MonthFirst].map(|order| date(day, order)) {
                [Some(_), None] => self.dates = Some(DateOrder::DayFirst),
                [None, Some(_)] => self.dates = Some(DateOrder::MonthFirst),
                [first, second] if first != second => {
                    self.doubtful_date.get_or_insert_with(|| text.into());
                }
                _ => {}
            }
        } else if let Some(Moment::TwoParts(seconds)) = clock_face(text).filter(|_| day.is_empty()) {
            self.two_parts.get_or_insert_with(|| text.into());
            if text.contains(['.', ',']) || seconds >= 25.0 * 60.0 {
                self.starts_with_minutes = Some(true);
            }
        }
    }

    /// An ambiguous date, if nothing settled the order. Such dates are read day first.
    pub fn doubt(&self) -> Option<&String> {
        self.doubtful_date.as_ref().filter(|_| self.dates.is_none())
    }

    pub fn doubt_note(&self) -> Option<String> {
        Some(format!("took `{}` to start with the day; to settle it, {}", self.doubt()?, Self::DATES_ADVICE))
    }

    /// Reads a cell as a time. `mark` is the file's decimal mark, if that is known.
    pub fn read(&self, cell: Cell<'_>, mark: Option<char>) -> Result<Moment, String> {
        let number = || cell.number(mark).ok().filter(|number| number.is_finite()).map(Moment::Number);
        let moment = match cell {
            Cell::Time(time) => Some(time.moment()),
            Cell::Text(text) if text.contains([':', '/']) => self.parse(text),
            Cell::Text(text) => number().or_else(|| self.parse(text)),
            _ => number(),
        };
        moment.ok_or_else(|| {
            format!("`{}` is not a number, a date such as 2024-05-01 12:30:00, or a time of day", cell.text())
        })
    }

    fn parse(&self, text: &str) -> Option<Moment> {
        let (day, time) = split_date(text);
        if day.is_empty() {
            return clock_face(time);
        }
        // A zone's name in brackets only repeats its offset.
        let time = time.split('[').next()?.trim();
        let (face, zone) = time.split_at(time.find(['+', '-', 'Z', 'U', 'G']).unwrap_or(time.len()));
        let time_of_day = if time.is_empty() { Moment::ClockFace(0.0) } else { clock_face(face.trim())? };
        let seconds = match time_of_day {
            Moment::TwoParts(number) => 60.0 * number,
            Moment::ClockFace(seconds) => seconds,
            _ => return None,
        };
        // pandas writes a duration as `0 days 00:00:01.5`.
        if let Some(days) =
            day.strip_suffix(" days").or(day.strip_suffix(" day,")).or(day.strip_suffix(" days,"))
        {
            return zone
                .is_empty()
                .then_some(Moment::Duration(f64::from(days.parse::<i32>().ok()?) * DAY + seconds));
        }
        let day = date(day, self.dates.unwrap_or(DateOrder::DayFirst)).filter(|_| seconds <= DAY + 1.0)?;
        let zone = if zone.is_empty() { None } else { Some(offset(zone)?) };
        Some(Moment::of_date(seconds_since_1970(day.into()) + seconds, zone))
    }
}

/// Splits a text into its date and its time. Either may be empty.
fn split_date(text: &str) -> (&str, &str) {
    let Some(colon) = text.find(':') else { return (text, "") };
    text[..colon].rfind([' ', 'T']).map_or(("", text), |gap| (text[..gap].trim(), &text[gap + 1..]))
}

/// Parses a date. `order` applies only if the text is ambiguous. With dots, the day always comes first.
fn date(text: &str, order: DateOrder) -> Option<Date> {
    let parts: Vec<&str> = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()).collect();
    let is_named = |part: &str| part.starts_with(char::is_alphabetic);
    let (year, month, day) = match parts[..] {
        [year, month, day] if year.len() > 2 && !is_named(year) => (year, month, day),
        [day, month, year] if is_named(month) || text.contains('.') => (year, month, day),
        [day, month, year] if order == DateOrder::DayFirst && !is_named(day) => (year, month, day),
        [month, day, year] => (year, month, day),
        _ => return None,
    };
    let named =
        || MONTHS.iter().position(|name| month.to_lowercase().starts_with(name)).map(|index| index as i8 + 1);
    let century = |year: i16| if year < 70 { 2000 } else { 1900 };
    let year =
        year.parse().ok().map(|number| if year.len() <= 2 { century(number) + number } else { number })?;
    Date::new(year, month.parse().ok().or_else(named)?, day.parse().ok()?).ok()
}

/// Parses `12:30`, `12:30:05.5` or `1:30:05 PM`.
fn clock_face(text: &str) -> Option<Moment> {
    let upper = text.to_uppercase();
    let strip = |(suffix, hours): (&str, f64)| Some((upper.strip_suffix(suffix)?.trim(), Some(hours)));
    // `half_day` is the hour at which the morning or the afternoon starts, on a 12-hour clock.
    let (face, half_day) = [("AM", 0.0), ("PM", 12.0)].into_iter().find_map(strip).unwrap_or((&upper, None));
    let read =
        |part: &str| part.replace(',', ".").parse().ok().filter(|number: &f64| (0.0..1e9).contains(number));
    let parts: Vec<f64> = face.split(':').map(read).collect::<Option<_>>()?;
    // 60 is allowed, since a leap second or rounding can give it.
    let (hours, minutes, seconds) = match parts[..] {
        _ if face.starts_with('-') || parts[1..].iter().any(|&part| part >= 61.0) => return None,
        [minutes, seconds] if half_day.is_none() => return Some(Moment::TwoParts(60.0 * minutes + seconds)),
        [hours, minutes] => (hours, minutes, 0.0),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return None,
    };
    let hours = half_day.map_or(hours, |start| hours % 12.0 + start);
    Some(Moment::ClockFace(3600.0 * hours + 60.0 * minutes + seconds))
}

/// The offset from UTC, in seconds, of a zone such as `Z`, `UTC`, `+02`, `-0530` or `GMT+02:00`.
pub(super) fn offset(text: &str) -> Option<f64> {
    let text = ["Z", "UTC", "GMT"].iter().find_map(|word| text.strip_prefix(word)).unwrap_or(text).trim();
    let text = text.trim_end_matches("UTC").trim();
    if text.is_empty() {
        return Some(0.0);
    }
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    let digits = text.strip_prefix(['+', '-'])?.replace(':', "");
    let (hours, minutes) =
        digits.split_at_checked(if digits.len() > 2 { digits.len() - 2 } else { digits.len() })?;
    let [hours, minutes] = [hours, minutes].map(|part| format!("0{part}").parse::<u8>().ok().map(f64::from));
    let hours = hours.filter(|&hours| hours < 24.0)?;
    let minutes = minutes.filter(|&minutes| minutes < 60.0)?;
    Some(sign * (3600.0 * hours + 60.0 * minutes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Moment, String> {
        Notation::default().read(Cell::Text(text), None)
    }

    /// The expected values are Python's `datetime.timestamp`.
    #[test]
    fn dates_are_seconds_since_1970() {
        let instant = 1_709_296_205.5;
        for text in [
            "2024-03-01 12:30:05.5",
            "01.03.2024 12:30:05,5",
            "2024/03/01 12:30:05.5 PM",
            "1 March 24 12:30:05.5",
            "Mar 1, 2024 12:30:05.5",
        ] {
            assert_eq!(read(text), Ok(Moment::Local(instant)), "{text}");
        }
        for (text, offset) in [
            ("14:30:05.5+02:00[Europe/Berlin]", 7200.0),
            ("12:30:05.5Z", 0.0),
            ("07:00:05.5 -0530", -19_800.0),
        ] {
            assert_eq!(read(&format!("2024-03-01T{text}")), Ok(Moment::Zoned { instant, offset }), "{text}");
        }
        assert_eq!(
            ["1969-12-31", "00:01:30", "-2.5", "1 days 00:00:01.5", "1:15"].map(|text| read(text).unwrap()),
            [
                Moment::Local(-DAY),
                Moment::ClockFace(90.0),
                Moment::Number(-2.5),
                Moment::Duration(DAY + 1.5),
                Moment::TwoParts(75.0)
            ]
        );
    }

    #[test]
    fn what_no_calendar_or_clock_shows_is_refused() {
        for text in ["2024-13-01", "2023-02-29", "2024-02-31 10:00", "2024-05-01 25:00", "10:75:00", "soon"] {
            assert!(read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn one_cell_settles_a_doubt_for_the_whole_file() {
        let mut notation = Notation::default();
        ["2/1/2024", "1:15"].into_iter().for_each(|text| notation.observe(Cell::Text(text)));
        assert_eq!((notation.doubt().is_some(), notation.starts_with_minutes), (true, None));
        ["2/13/2024", "1:15.5"].into_iter().for_each(|text| notation.observe(Cell::Text(text)));
        assert_eq!((notation.dates, notation.starts_with_minutes), (Some(DateOrder::MonthFirst), Some(true)));
    }
}
