//! One time, as a cell gives it.

/// What one cell says, before anything is known of its column. Every variant but `Number` is in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::demos) enum Moment {
    Number(f64),
    Duration(f64),
    /// `1:15:00`: a time of day, or the time elapsed.
    ClockFace(f64),
    /// `1:15`, read as minutes and seconds. It may turn out to be hours and minutes.
    TwoParts(f64),
    /// A date with no zone, counted from 1970 as if it were in UTC.
    Local(f64),
    Zoned {
        instant: f64,
        offset: f64,
    },
}

impl Moment {
    /// The value of a time that was written as a bare number.
    pub fn bare_number(self) -> Option<f64> {
        if let Self::Number(number) = self { Some(number) } else { None }
    }

    pub(super) fn of_date(local: f64, offset: Option<f64>) -> Self {
        offset.map_or(Self::Local(local), |offset| Self::Zoned { instant: local - offset, offset })
    }
}
