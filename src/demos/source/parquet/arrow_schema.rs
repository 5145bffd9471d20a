//! Time zones and durations, which Parquet has no types for. Arrow records them in a FlatBuffer in the footer.
//!
//! Arrow's own crates would read it, and would add minutes to every build for these two facts.

use base64::Engine;

/// The tags of Arrow's `Type` union.
const TIMESTAMP: u8 = 10;
const DURATION: u8 = 18;

pub(super) enum TimeType {
    /// Dates in the zone of this name.
    Zone(String),
    /// Durations in units of this many nanoseconds.
    Duration(i128),
}

/// A position in a FlatBuffer.
#[derive(Clone, Copy)]
struct Cursor<'a> {
    buffer: &'a [u8],
    position: usize,
}

impl<'a> Cursor<'a> {
    fn bytes<const N: usize>(self) -> Option<[u8; N]> {
        self.buffer.get(self.position..)?.first_chunk().copied()
    }

    fn plus(self, offset: usize) -> Self {
        Self { position: self.position.saturating_add(offset), ..self }
    }

    fn number(self) -> Option<usize> {
        self.bytes().map(|bytes| u32::from_le_bytes(bytes) as usize)
    }

    /// Follows the offset that is stored here.
    fn follow(self) -> Option<Self> {
        Some(self.plus(self.number()?))
    }

    /// A field of the table that starts here, or `None` if it is left at its default.
    fn field(self, index: usize) -> Option<Self> {
        let distance_back = i32::from_le_bytes(self.bytes()?) as isize;
        let vtable = Self { position: self.position.checked_add_signed(-distance_back)?, ..self };
        let entry =
            |index: usize| vtable.plus(2 * index).bytes().map(|bytes| usize::from(u16::from_le_bytes(bytes)));
        // A vtable has its own size in bytes, the table's size, and then the offset of each field.
        let offset = entry(2 + index).filter(|&offset| offset > 0 && entry(0) > Some(2 * (2 + index)))?;
        Some(self.plus(offset))
    }

    fn text(self) -> Option<&'a str> {
        let start = self.follow()?;
        str::from_utf8(self.buffer.get(start.plus(4).position..)?.get(..start.number()?)?).ok()
    }
}

/// The columns that have a zone or are durations, from the footer's `ARROW:schema`.
pub(super) fn time_types(encoded: &str) -> Option<Vec<(String, TimeType)>> {
    let bytes = base64::engine::general_purpose::STANDARD.decode(encoded).ok()?;
    let message = bytes.get(if bytes.starts_with(&[0xff; 4]) { 8 } else { 4 }..)?;
    let root = Cursor { buffer: message, position: 0 }.follow()?;
    let schema = root.field(2)?.follow()?;
    let fields = schema.field(1)?.follow()?;
    let time_type = |index: usize| {
        let field = fields.plus(4 + 4 * index).follow()?;
        let details = field.field(3)?.follow()?;
        let kind = match field.field(2)?.bytes()? {
            [TIMESTAMP] => TimeType::Zone(details.field(1)?.text().filter(|zone| !zone.is_empty())?.into()),
            [DURATION] => {
                // The units run from seconds to nanoseconds, and milliseconds are the default.
                let [unit] = details.field(0).and_then(Cursor::bytes).unwrap_or([1]);
                TimeType::Duration(*[1_000_000_000, 1_000_000, 1000, 1].get(usize::from(unit))?)
            }
            _ => return None,
        };
        Some((field.field(0)?.text()?.into(), kind))
    };
    Some((0..fields.number()?.min(message.len())).filter_map(time_type).collect())
}
