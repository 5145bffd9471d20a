//! One NumPy array. Values are converted as they stream in, so a file never sits in memory twice.

use std::io::{self, Read, Write};

use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::text::counted;

const MAGIC: &[u8; 6] = b"\x93NUMPY";
const MOST_HEADER_BYTES: usize = 65_535;
const MOST_NAME_BYTES: usize = 16_384;

/// NumPy's units for dates, each with how many of it make a day.
const DATE_UNITS: [(&str, i64); 7] = [
    ("D", 1),
    ("h", 24),
    ("m", 1440),
    ("s", 86_400),
    ("ms", 86_400_000),
    ("us", 86_400_000_000),
    ("ns", 86_400_000_000_000),
];

/// The type of an array's elements.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Dtype {
    kind: u8,
    pub size: usize,
    big_endian: bool,
    /// For dates, which of [`DATE_UNITS`] they count.
    date_unit: Option<u8>,
}

impl Dtype {
    /// Parses NumPy's short form, such as `<f4`.
    pub fn parse(descr: &str) -> Result<Self> {
        let code = descr.trim_start_matches(['<', '>', '|', '=']);
        let kind = code.bytes().next().unwrap_or(0);
        ensure!(
            kind != b'O',
            Error::data,
            "it holds Python objects, which are never loaded; save plain numeric arrays"
        );
        let date_unit =
            DATE_UNITS.iter().position(|(unit, _)| code == format!("M8[{unit}]")).map(|unit| unit as u8);
        let size = match (kind, code.get(1..).and_then(|size| size.parse::<usize>().ok())) {
            (b'b', Some(1)) => 1,
            (b'i' | b'u', Some(size @ (1 | 2 | 4 | 8))) | (b'f', Some(size @ (2 | 4 | 8 | 16))) => size,
            (b'M', _) if date_unit.is_some() => 8,
            (b'S', Some(size @ 1..=MOST_NAME_BYTES)) => size,
            (b'U', Some(size @ 1..=MOST_NAME_BYTES)) => size * 4,
            _ => return Err(Error::data(format!("its type `{descr}` is not a real number, a flag or text"))),
        };
        Ok(Self { kind, size, big_endian: descr.starts_with('>'), date_unit })
    }

    pub fn is_float(self) -> bool {
        self.kind == b'f'
    }

    pub fn is_text(self) -> bool {
        matches!(self.kind, b'S' | b'U' | b'M')
    }

    /// The value of one element of a numeric type.
    #[inline]
    pub fn number(self, bytes: &[u8]) -> f64 {
        if let (b'f', false, Ok(bytes)) = (self.kind, self.big_endian, bytes.try_into()) {
            return f32::from_le_bytes(bytes).into();
        }
        let bits = self.bits(bytes);
        match (self.kind, self.size) {
            (b'f', 2) => half::f16::from_bits(bits as u16).into(),
            (b'f', 4) => f32::from_bits(bits as u32).into(),
            (b'f', 8) => f64::from_bits(bits as u64),
            (b'f', _) => {
                // NumPy's `longdouble` on x86: 64 bits of mantissa, 15 of exponent, a sign, then padding.
                let magnitude = bits as u64 as f64 * 2f64.powi((bits >> 64 & 0x7fff) as i32 - 16_383 - 63);
                if bits >> 79 & 1 == 1 { -magnitude } else { magnitude }
            }
            _ => self.integer(bytes) as f64,
        }
    }

    fn bits(self, bytes: &[u8]) -> u128 {
        let push = |bits: u128, &byte: &u8| bits << 8 | u128::from(byte);
        if self.big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) }
    }

    /// The exact value of one element of an integer type.
    fn integer(self, bytes: &[u8]) -> i128 {
        let spare = 128 - 8 * self.size as u32;
        if matches!(self.kind, b'i' | b'M') {
            (self.bits(bytes) as i128) << spare >> spare
        } else {
            self.bits(bytes) as i128
        }
    }

    /// Refuses a run of 16-byte floats that are not x87's. ARM writes IEEE quads under the same dtype.
    pub fn check(self, bytes: &[u8]) -> Result<()> {
        if (self.kind, self.size) != (b'f', 16) {
            return Ok(());
        }
        // An x87 float stores its leading 1 explicitly, and its last six bytes are padding that may hold anything.
        // An IEEE quad keeps its exponent in those bytes, so a quad with a round value looks like an x87 zero.
        let elements = || bytes.chunks(16).map(|element| self.bits(element));
        let is_zero = |bits: u128| bits << 49 == 0;
        let has_leading_one = |bits: u128| bits >> 63 & 1 == 1;
        let x87_exponent = |bits: u128| bits >> 64 & 0x7fff;
        let quad_exponent = |bits: u128| bits >> 112 & 0x7fff;
        let is_ordinary = |exponent: u128| (0x3f00..0x4100).contains(&exponent);
        let is_x87 = elements().all(|bits| is_zero(bits) || has_leading_one(bits) && x87_exponent(bits) != 0);
        let looks_like_x87 = |bits: u128| is_ordinary(x87_exponent(bits)) || x87_exponent(bits) == 0x7fff;
        let looks_like_quad = |bits: u128| is_ordinary(quad_exponent(bits));
        ensure!(
            is_x87 && (elements().any(looks_like_x87) || !elements().any(looks_like_quad)),
            Error::data,
            "it holds 16-byte floats of another processor than x86; convert them with `astype(float)`"
        );
        Ok(())
    }

    pub fn text(self, bytes: &[u8]) -> String {
        let word = if self.big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        let text: String = match self.kind {
            b'U' => bytes.as_chunks().0.iter().filter_map(|&bytes| char::from_u32(word(bytes))).collect(),
            b'S' => String::from_utf8_lossy(bytes).into(),
            b'M' => {
                let (_, per_day) = DATE_UNITS[usize::from(self.date_unit.unwrap_or(0))];
                date(self.integer(bytes) as i64, per_day)
            }
            b'f' => self.number(bytes).to_string(),
            _ => self.integer(bytes).to_string(),
        };
        text.trim_end_matches('\0').into()
    }
}

/// A date as `2024-05-01`, with the time of day unless that is midnight.
fn date(count: i64, per_day: i64) -> String {
    let day = super::time::day_after_1970(count.div_euclid(per_day)).unwrap_or(jiff::civil::Date::MIN);
    let nanoseconds = i128::from(count.rem_euclid(per_day)) * 86_400_000_000_000 / i128::from(per_day);
    let (seconds, fraction) = (nanoseconds / 1_000_000_000, nanoseconds % 1_000_000_000);
    let time = format!("T{:02}:{:02}:{:02}.{fraction:09}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    let time = if nanoseconds == 0 { "" } else { time.trim_end_matches('0').trim_end_matches('.') };
    format!("{day}{time}")
}

struct Header {
    descr: String,
    column_major: bool,
    shape: Vec<usize>,
    /// The header's own length.
    bytes: usize,
}

impl Header {
    fn read(reader: &mut impl Read) -> Result<Self> {
        let mut prefix = [0; 8];
        reader.read_exact(&mut prefix).map_err(unreadable)?;
        ensure!(prefix.starts_with(MAGIC), Error::data, "it is not a NumPy array");
        let mut length = [0; 4];
        let length_bytes = if prefix[6] == 1 { 2 } else { 4 };
        reader.read_exact(&mut length[..length_bytes]).map_err(unreadable)?;
        let length = u32::from_le_bytes(length) as usize;
        limits::check("bytes of header", length, MOST_HEADER_BYTES)?;
        let mut header = vec![0; length];
        reader.read_exact(&mut header).map_err(unreadable)?;
        let header = String::from_utf8_lossy(&header).replace('"', "'");
        let (descr, column_major, shape) = parse_header(&header)
            .ok_or_else(|| Error::data("its header is damaged, or describes records"))?;
        Ok(Self { descr: descr.into(), column_major, shape, bytes: 8 + length_bytes + length })
    }
}

/// Reads an array of any type as at most `most` names. NumPy stores objects and `StringDType` as a pickle, which is
/// parsed and never executed.
pub(super) fn names(mut reader: impl Read, size: u64, most: usize) -> Result<Vec<String>> {
    let header = Header::read(&mut reader)?;
    let count = header.shape.iter().fold(1, |count: usize, &length| count.saturating_mul(length));
    ensure!(count <= most, Error::data, "it has {}; expected no more than {most}", counted(count, "name"));
    if header.descr.trim_start_matches('|') != "O" {
        return Array::with_header(header, reader, size)?.texts();
    }
    let mut bytes = Vec::new();
    reader.take(size).read_to_end(&mut bytes).map_err(unreadable)?;
    super::pickle::names(&bytes)
}

/// An array whose header has been read and checked, and whose values have not been read yet.
pub(super) struct Array<R> {
    reader: R,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    column_major: bool,
}

impl<R: Read> Array<R> {
    /// Reads the header of an array that takes up `size` bytes.
    pub fn open(mut reader: R, size: u64) -> Result<Self> {
        let header = Header::read(&mut reader)?;
        Self::with_header(header, reader, size)
    }

    fn with_header(
        Header { descr, column_major, shape, bytes }: Header,
        reader: R,
        size: u64,
    ) -> Result<Self> {
        let array = Self { reader, dtype: Dtype::parse(&descr)?, shape, column_major };
        let count = array.shape.iter().fold(1, |count: usize, &length| count.saturating_mul(length.max(1)));
        limits::check("values", count, limits::VALUES)?;
        let claimed = (array.count() * array.dtype.size) as u64;
        let held = size.saturating_sub(bytes as u64);
        ensure!(
            claimed <= held,
            Error::data,
            "its header claims {} for shape {:?}, but the file holds {held}",
            counted(array.count() * array.dtype.size, "byte"),
            array.shape
        );
        Ok(array)
    }

    pub fn count(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn rows(&self) -> usize {
        self.shape.first().copied().unwrap_or(1)
    }

    /// How many values a row has, once further dimensions are flattened.
    pub fn width(&self) -> usize {
        self.shape.iter().skip(1).product()
    }

    /// The values in row-major order. `convert` also gets each one's position.
    pub fn values<T: Clone + Default>(self, convert: impl Fn(usize, f64) -> Result<T>) -> Result<Vec<T>> {
        let dtype = self.dtype;
        ensure!(!dtype.is_text(), Error::data, "it holds text where numbers are expected");
        self.elements(|position, bytes| convert(position, dtype.number(bytes)))
    }

    /// The values as `f32`, in row-major order. Most large arrays already have that type, so it gets a fast path.
    pub fn floats(self) -> Result<Vec<f32>> {
        match (self.dtype.kind, self.dtype.big_endian, self.dtype.size) {
            (b'f', false, 4) => {
                self.elements(|_, bytes| Ok(f32::from_le_bytes(bytes.try_into().unwrap_or_default())))
            }
            _ => self.values(|_, value| Ok(value as f32)),
        }
    }

    pub fn texts(self) -> Result<Vec<String>> {
        let dtype = self.dtype;
        self.elements(|_, bytes| Ok(dtype.text(bytes)))
    }

    fn elements<T: Clone + Default>(mut self, convert: impl Fn(usize, &[u8]) -> Result<T>) -> Result<Vec<T>> {
        let (count, size) = (self.count(), self.dtype.size);
        let mut values = Vec::new();
        values
            .try_reserve_exact(count)
            .map_err(|_| Error::data(format!("its {count} values do not fit in memory")))?;
        let chunk = (65_536 / size).max(1);
        let mut buffer = vec![0; chunk * size];
        for first in (0..count).step_by(chunk) {
            let bytes = &mut buffer[..chunk.min(count - first) * size];
            self.reader.read_exact(bytes).map_err(unreadable)?;
            self.dtype.check(bytes)?;
            for (stored, element) in (first..).zip(bytes.chunks_exact(size)) {
                if self.column_major {
                    values.resize(count, T::default());
                    let position = row_major_position(stored, &self.shape);
                    values[position] = convert(position, element)?;
                } else {
                    values.push(convert(stored, element)?);
                }
            }
        }
        // The archive compares its checksum only on reaching the end.
        io::copy(&mut self.reader.take(1 << 20), &mut io::sink()).map_err(unreadable)?;
        Ok(values)
    }
}

/// Where the `stored`-th element of a column-major array belongs in row-major order.
pub(super) fn row_major_position(mut stored: usize, shape: &[usize]) -> usize {
    shape.iter().fold(0, |position, &length| {
        let index = stored % length;
        stored /= length;
        position * length + index
    })
}

fn unreadable(cause: io::Error) -> Error {
    Error::data(format!("it is damaged or cut short ({cause})"))
}

fn parse_header(header: &str) -> Option<(&str, bool, Vec<usize>)> {
    let after = |key: &str| Some(header.split_once(key)?.1.trim_start().strip_prefix(':')?.trim_start());
    let descr = after("'descr'")?.strip_prefix('\'')?.split_once('\'')?.0;
    let lengths = after("'shape'")?.strip_prefix('(')?.split_once(')')?.0.split(',').map(str::trim);
    let shape =
        lengths.filter(|length| !length.is_empty()).map(|length| length.trim_end_matches('L').parse().ok());
    Some((descr, after("'fortran_order'")?.starts_with("True"), shape.collect::<Option<_>>()?))
}

pub(super) fn write_header(out: &mut impl Write, descr: &str, shape: &[usize]) -> io::Result<()> {
    let shape: String = shape.iter().map(|length| format!("{length},")).collect();
    let header = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({shape}), }}");
    let length = (header.len() + 11).next_multiple_of(64) - 10;
    out.write_all(&[&MAGIC[..], &[1, 0], &(length as u16).to_le_bytes()].concat())?;
    writeln!(out, "{header:0$}", length - 1)
}
