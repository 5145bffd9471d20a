//! Times that arrive with a type, from Parquet, workbooks and DataFrames.

use std::fmt;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::Moment;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::demos) enum TypedTime {
    Duration(SignedDuration),
    #[cfg(any(feature = "parquet", feature = "workbooks"))]
    OfDay(Time),
    Day(Date),
    /// A date and a time as a wall clock showed them, with its offset if it has a zone.
    Date(DateTime, Option<Offset>),
}

impl TypedTime {
    /// The date and time this many nanoseconds after the start of 1970, or `None` if that is out of range.
    pub fn since_1970(nanoseconds: i128, zone: Option<&TimeZone>) -> Option<Self> {
        let instant = Timestamp::from_nanosecond(nanoseconds).ok()?;
        let offset = zone.map(|zone| zone.to_offset(instant));
        Some(Self::Date(offset.unwrap_or(Offset::UTC).to_datetime(instant), offset))
    }

    /// A zone by its name, or by its offset, as in `+02:00`.
    pub fn zone(name: &str) -> Result<TimeZone, String> {
        let fixed =
            super::notation::offset(name).and_then(|seconds| Offset::from_seconds(seconds as i32).ok());
        let named =
            || TimeZone::get(name).map_err(|_| format!("this machine does not know the time zone `{name}`"));
        fixed.map(TimeZone::fixed).map_or_else(named, Ok)
    }

    /// In seconds, if it is a duration.
    pub fn duration(self) -> Option<f64> {
        if let Self::Duration(duration) = self { Some(duration.as_secs_f64()) } else { None }
    }

    pub(super) fn moment(self) -> Moment {
        match self {
            Self::Duration(duration) => Moment::Duration(duration.as_secs_f64()),
            #[cfg(any(feature = "parquet", feature = "workbooks"))]
            Self::OfDay(time) => Moment::ClockFace(time.duration_since(Time::midnight()).as_secs_f64()),
            Self::Day(day) => Moment::Local(seconds_since_1970(day.into())),
            Self::Date(date, offset) => {
                Moment::of_date(seconds_since_1970(date), offset.map(|offset| offset.seconds().into()))
            }
        }
    }
}

pub(super) fn seconds_since_1970(date: DateTime) -> f64 {
    date.duration_since(Date::constant(1970, 1, 1).into()).as_secs_f64()
}

pub(in crate::demos) fn day_after_1970(days: i64) -> Option<Date> {
    Date::constant(1970, 1, 1).checked_add(SignedDuration::from_secs(days.checked_mul(86_400)?)).ok()
}

/// Writes dates and times as pandas does, and a duration as its exact number of seconds.
impl fmt::Display for TypedTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clock_face = |time: Time| {
            let digits: usize = match time.subsec_nanosecond() {
                0 => 0,
                nanoseconds if nanoseconds % 1_000_000 == 0 => 3,
                nanoseconds if nanoseconds % 1000 == 0 => 6,
                _ => 9,
            };
            format!("{time:.digits$}")
        };
        match *self {
            Self::Duration(duration) => {
                let sign = if duration.is_negative() { "-" } else { "" };
                let size = duration.unsigned_abs();
                let text = format!("{sign}{}.{:09}", size.as_secs(), size.subsec_nanos());
                f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
            }
            #[cfg(any(feature = "parquet", feature = "workbooks"))]
            Self::OfDay(time) => f.write_str(&clock_face(time)),
            Self::Day(day) => write!(f, "{day}"),
            Self::Date(date, offset) => {
                write!(f, "{} {}", date.date(), clock_face(date.time()))?;
                offset.map_or(Ok(()), |offset| {
                    let sign = if offset.is_negative() { '-' } else { '+' };
                    let minutes = offset.seconds().abs() / 60;
                    write!(f, "{sign}{:02}:{:02}", minutes / 60, minutes % 60)
                })
            }
        }
    }
}
