//! Times as tables write them, and the steps that they make.

use super::table::cells;

/// A gap of more usual spacings than this breaks the chain of subtasks.
const LONGEST_GAP: f64 = 10.0;
/// How far from a whole number of spacings a gap may be, in a recording that ticks evenly.
const JITTER: f64 = 0.25;

/// When each step of an episode was, and then its final observation. Empty where they count up by one.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Timeline {
    /// As the file wrote them.
    pub texts: Vec<Box<str>>,
    /// As numbers. A date is its seconds since 1970.
    pub values: Vec<f64>,
}

/// How to read one column of times.
#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    pub mark: Option<char>,
    /// Whether a date such as 01/02/2024 starts with its day, if the file shows it.
    pub day_first: Option<bool>,
}

impl Clock {
    /// Notes what a cell proves about the order of days and months.
    pub fn observe(&mut self, cell: &str) {
        let mut numbers = cell.split(['/', '-', ' ']).map(|part| part.parse::<u32>().ok());
        match (numbers.next().flatten(), numbers.next().flatten()) {
            (Some(13..=31), Some(1..=12)) => self.day_first = self.day_first.or(Some(true)),
            (Some(1..=12), Some(13..=31)) => self.day_first = self.day_first.or(Some(false)),
            _ => {}
        }
    }

    /// Whether a cell is a date whose day and month could be either way round.
    pub fn is_ambiguous(&self, cell: &str) -> bool {
        let as_read = |day_first| Self { day_first: Some(day_first), ..*self }.date(cell);
        self.day_first.is_none() && as_read(true) != as_read(false)
    }

    pub fn read(&self, cell: &str) -> Result<f64, String> {
        let number = cells::number(cell, self.mark).ok().filter(|number| number.is_finite());
        let is_clock = cell.contains([':', '/']) || number.is_none();
        let time = if is_clock { self.date(cell).or_else(|| seconds_of_day(cell)) } else { number };
        time.ok_or_else(|| {
            format!("`{cell}` is not a number, a date such as 2024-05-01 12:30:00, or a time of day")
        })
    }

    fn date(&self, cell: &str) -> Option<f64> {
        let (date, time) = cell.split_once(['T', ' ']).unwrap_or((cell, "0:0"));
        let numbers: Vec<i64> =
            date.split(['-', '/', '.']).map(|part| part.parse().ok()).collect::<Option<_>>()?;
        let (year, month, day) = match numbers[..] {
            [year @ 100..=9999, month, day] => (year, month, day),
            [day, month, year] if date.contains('.') || self.day_first != Some(false) => (year, month, day),
            [month, day, year] => (year, month, day),
            _ => return None,
        };
        let is_valid = (0..=9999).contains(&year) && (1..=12).contains(&month) && (1..=31).contains(&day);
        let time = time.trim().trim_end_matches('Z').trim_end_matches("UTC");
        let (local, zone) =
            time.rfind(['+', '-']).map_or((time, None), |sign| (&time[..sign], Some(&time[sign..])));
        let offset = zone.map_or(Some(0.0), |zone| {
            let digits = zone[1..].replace(':', "");
            let (hours, minutes) = digits.split_at_checked(2)?;
            let size = seconds_of_day(&format!("{hours}:0{minutes}"))?;
            Some(if zone.starts_with('-') { -size } else { size })
        })?;
        is_valid.then(|| {
            Some(86_400.0 * days_since_1970(year, month, day) as f64 + seconds_of_day(local.trim())? - offset)
        })?
    }
}

fn days_since_1970(year: i64, month: i64, day: i64) -> i64 {
    // Years that start in March have their leap day last.
    let (year, month) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
    365 * year + year.div_euclid(4) - year.div_euclid(100)
        + year.div_euclid(400)
        + (153 * month + 2) / 5
        + day
        - 719_469
}

/// The year, month and day that lie so many days after the start of 1970.
pub(super) fn civil_date(days: i64) -> (i64, i64, i64) {
    let days = days.clamp(-700_000, 2_900_000);
    let year = (1968 + days.div_euclid(365) - 8..)
        .take_while(|&year| days_since_1970(year, 1, 1) <= days)
        .last()
        .unwrap_or(0);
    let month = (1..=12).rfind(|&month| days_since_1970(year, month, 1) <= days).unwrap_or(1);
    (year, month, days - days_since_1970(year, month, 1) + 1)
}

/// `12:30`, `12:30:05.5` or `1:30:05 PM`. With a fraction and no hours, as in `30:05.5`, it starts with minutes.
fn seconds_of_day(cell: &str) -> Option<f64> {
    let upper = cell.to_uppercase();
    let (clock, half) = [("AM", 0.0), ("PM", 12.0)]
        .iter()
        .find_map(|(word, hours)| Some((upper.strip_suffix(word)?.trim(), Some(*hours))))
        .unwrap_or((&upper, None));
    let read = |part: &str| {
        part.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
    };
    let (hours, minutes, seconds) = match clock.split(':').map(read).collect::<Option<Vec<f64>>>()?[..] {
        [minutes, seconds] if clock.contains(['.', ',']) => (0.0, minutes, seconds),
        [hours, minutes] => (hours, minutes, 0.0),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return None,
    };
    Some(3600.0 * half.map_or(hours, |half| hours % 12.0 + half) + 60.0 * minutes + seconds)
}

/// How the distinct times of a recording make steps.
#[derive(Clone, Copy)]
pub(super) struct Spacing {
    pub usual: f64,
    /// The time of one step, if a missing one can be told by its gap.
    tick: Option<f64>,
}

impl Spacing {
    /// From the gaps between consecutive times.
    pub fn of(mut gaps: Vec<f64>) -> Self {
        gaps.sort_by(f64::total_cmp);
        let usual = gaps.get(gaps.len().saturating_sub(1) / 2).copied().unwrap_or(1.0);
        let is_counted =
            gaps.first() == Some(&1.0) && usual <= 3.0 && gaps.iter().all(|gap| gap.fract() == 0.0);
        let is_even = |gap: &&f64| {
            **gap > LONGEST_GAP * usual || (**gap / usual - (**gap / usual).round().max(1.0)).abs() < JITTER
        };
        let ticks_evenly = 20 * gaps.iter().filter(is_even).count() >= 19 * gaps.len();
        Self { usual, tick: if is_counted { Some(1.0) } else { ticks_evenly.then_some(usual) } }
    }

    /// How many steps a gap is, or `None` if it breaks the chain.
    pub fn steps(&self, gap: f64) -> Option<usize> {
        (gap <= LONGEST_GAP * self.usual * (1.0 + 1e-9))
            .then(|| self.tick.map_or(1, |tick| ((gap / tick).round() as usize).max(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are Python's `datetime.timestamp`.
    #[test]
    fn dates_are_seconds_since_1970() {
        let read = |cell| Clock::default().read(cell);
        for cell in [
            "2024-03-01 12:30:05.5",
            "2024-03-01T14:30:05.5+02:00",
            "01.03.2024 12:30:05,5",
            "2024/03/01 12:30:05.5 PM",
        ] {
            assert_eq!(read(cell), Ok(1_709_296_205.5), "{cell}");
        }
        assert_eq!((read("1969-12-31"), read("00:01:30"), read("-2.5")), (Ok(-86_400.0), Ok(90.0), Ok(-2.5)));
        assert!(read("2024-13-01").is_err() && read("soon").is_err());
    }
}
