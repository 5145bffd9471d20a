//! Zones and durations, which Parquet has no types for. Arrow notes them in a FlatBuffer in the footer.
//!
//! Arrow's own crates would read it, and would add minutes to every build for these two facts.

use base64::Engine;

/// The tags of Arrow's `Type` union.
const TIMESTAMP: u8 = 10;
const DURATION: u8 = 18;

pub(super) enum TimeType {
    /// Dates in the zone of this name.
    Zone(String),
    /// Durations in units of so many nanoseconds.
    Duration(i128),
}

/// A position in a FlatBuffer.
#[derive(Clone, Copy)]
struct At<'a>(&'a [u8], usize);

impl<'a> At<'a> {
    fn bytes<const N: usize>(self) -> Option<[u8; N]> {
        self.0.get(self.1..)?.first_chunk().copied()
    }

    fn plus(self, offset: usize) -> Self {
        Self(self.0, self.1.saturating_add(offset))
    }

    fn number(self) -> Option<usize> {
        self.bytes().map(|bytes| u32::from_le_bytes(bytes) as usize)
    }

    /// What the offset that is stored here points to.
    fn follow(self) -> Option<Self> {
        Some(self.plus(self.number()?))
    }

    /// A field of the table that starts here, unless it is left at its default.
    fn field(self, index: usize) -> Option<Self> {
        let directory =
            Self(self.0, self.1.checked_add_signed(-(i32::from_le_bytes(self.bytes()?) as isize))?);
        let entry = |index: usize| {
            directory.plus(2 * index).bytes().map(|bytes| usize::from(u16::from_le_bytes(bytes)))
        };
        let offset = entry(2 + index).filter(|&offset| offset > 0 && entry(0) > Some(2 * (2 + index)))?;
        Some(self.plus(offset))
    }

    fn text(self) -> Option<&'a str> {
        let start = self.follow()?;
        str::from_utf8(self.0.get(start.plus(4).1..)?.get(..start.number()?)?).ok()
    }
}

/// The columns that have a zone or are durations, from the footer's `ARROW:schema`.
pub(super) fn time_types(encoded: &str) -> Option<Vec<(String, TimeType)>> {
    let bytes = base64::engine::general_purpose::STANDARD.decode(encoded).ok()?;
    let message = bytes.get(if bytes.starts_with(&[0xff; 4]) { 8 } else { 4 }..)?;
    let fields = At(message, 0).follow()?.field(2)?.follow()?.field(1)?.follow()?;
    let time_type = |index: usize| {
        let field = fields.plus(4 + 4 * index).follow()?;
        let details = field.field(3)?.follow()?;
        let kind = match field.field(2)?.bytes()? {
            [TIMESTAMP] => TimeType::Zone(details.field(1)?.text().filter(|zone| !zone.is_empty())?.into()),
            [DURATION] => {
                // The units run from seconds to nanoseconds, and milliseconds are the default.
                let [unit] = details.field(0).and_then(At::bytes).unwrap_or([1]);
                TimeType::Duration(*[1_000_000_000, 1_000_000, 1000, 1].get(usize::from(unit))?)
            }
            _ => return None,
        };
        Some((field.field(0)?.text()?.into(), kind))
    };
    Some((0..fields.number()?.min(message.len())).filter_map(time_type).collect())
}
