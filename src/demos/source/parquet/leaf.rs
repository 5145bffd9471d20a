//! Reads one leaf of a Parquet schema into typed columns.

use std::collections::BTreeSet;

use jiff::SignedDuration;
use jiff::civil::Time;
use jiff::tz::TimeZone;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{
    BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType, Int32Type, Int64Type,
    Int96Type,
};
use parquet::schema::types::ColumnDescPtr;

use super::arrow_schema::TimeType;
use super::{Parquet, name_of};
use crate::demos::source::Foreign;
use crate::demos::source::column::{Codes, Column};
use crate::demos::time::{TypedTime, day_after_1970};
use crate::limits;
use crate::text::counted;

/// Rows are decoded this many at a time.
const BATCH: usize = 1024;
/// A leaf's list lengths, and whether its bytes are text, are inferred from about this many non-null rows.
const PROBED_ROWS: usize = 16;
/// Untyped bytes count as text, and not as an image, if they are UTF-8 and no longer than this.
const LONGEST_NAME: usize = 256;

pub(super) struct Leaf<'a> {
    file: &'a Parquet,
    number: usize,
    descriptor: ColumnDescPtr,
}

/// The length of a leaf's lists at each depth. A leaf of plain values has none.
pub(super) struct Shape(Vec<usize>);

impl Shape {
    /// How many columns it fills.
    pub fn width(&self) -> usize {
        self.0.iter().fold(1, |width, &length| width.saturating_mul(length))
    }

    /// The column of the value at these list indices, or `None` if one is out of range. A short or null inner list does
    /// not shift the values after it.
    fn place(&self, indices: &[usize]) -> Option<usize> {
        self.0
            .iter()
            .zip(indices)
            .try_fold(0, |place, (&length, &index)| (index < length).then(|| place * length + index))
    }
}

/// Calls a generic method with the leaf's physical type.
macro_rules! by_type {
    ($leaf:ident . $method:ident ( $($argument:expr),* )) => {
        match $leaf.descriptor.physical_type() {
            Type::BOOLEAN => $leaf.$method::<BoolType>($($argument),*),
            Type::INT32 => $leaf.$method::<Int32Type>($($argument),*),
            Type::INT64 => $leaf.$method::<Int64Type>($($argument),*),
            Type::INT96 => $leaf.$method::<Int96Type>($($argument),*),
            Type::FLOAT => $leaf.$method::<FloatType>($($argument),*),
            Type::DOUBLE => $leaf.$method::<DoubleType>($($argument),*),
            Type::BYTE_ARRAY => $leaf.$method::<ByteArrayType>($($argument),*),
            Type::FIXED_LEN_BYTE_ARRAY => $leaf.$method::<FixedLenByteArrayType>($($argument),*),
        }
    };
}

impl<'a> Leaf<'a> {
    pub fn new(file: &'a Parquet, number: usize) -> Self {
        Self { file, number, descriptor: file.metadata.file_metadata().schema_descr().column(number) }
    }

    /// The length of its lists at each depth. It is `None` for images, whether stored as bytes or as long lists.
    pub fn shape(&self) -> Foreign<Option<Shape>> {
        let is_plain = self.descriptor.converted_type() == ConvertedType::NONE
            && self.descriptor.logical_type_ref().is_none();
        match self.descriptor.physical_type() {
            Type::FIXED_LEN_BYTE_ARRAY if is_plain => return Ok(None),
            Type::BYTE_ARRAY if is_plain && !self.holds_names()? => return Ok(None),
            _ => {}
        }
        let mut lengths = vec![1; self.depth()];
        let mut filled_rows = BTreeSet::new();
        if self.depth() > 0 {
            by_type!(self.each_place(&mut |row, indices, is_present| {
                for (length, index) in lengths.iter_mut().zip(indices) {
                    *length = (*length).max(index + 1);
                }
                if is_present {
                    filled_rows.insert(row);
                }
                filled_rows.len() <= PROBED_ROWS
            }))?;
        }
        Ok(Some(Shape(lengths)).filter(|shape| shape.width() <= limits::WIDTH))
    }

    fn depth(&self) -> usize {
        usize::try_from(self.descriptor.max_rep_level()).unwrap_or(0)
    }

    /// Whether the first values look like text. Older writers do not mark text as such.
    fn holds_names(&self) -> Foreign<bool> {
        let (mut names, mut others) = (0, 0);
        self.each_value::<ByteArrayType>(&mut |_, _, value| {
            match value {
                Some(bytes) if bytes.len() <= LONGEST_NAME && bytes.as_utf8().is_ok() => names += 1,
                Some(_) => others += 1,
                None => {}
            }
            Ok(others == 0 && names < PROBED_ROWS)
        })?;
        Ok(names > 0 && others == 0)
    }

    pub fn check_rows(&self, claimed: usize) -> Foreign<()> {
        let mut rows = 0;
        by_type!(self.each_place(&mut |row, _, _| {
            rows = row + 1;
            rows <= claimed
        }))?;
        if rows != claimed {
            return Err(format!("it claims {}, and has others", counted(claimed, "row")).into());
        }
        Ok(())
    }

    /// Like [`Self::each_value`], but tells `visit` only whether each value is present.
    fn each_place<T: DataType>(&self, visit: &mut impl FnMut(usize, &[usize], bool) -> bool) -> Foreign<()> {
        self.each_value::<T>(&mut |row, indices, value| Ok(visit(row, indices, value.is_some())))
    }

    /// Calls `visit` with each value's row and its index at each depth of that row's lists, until it returns false.
    fn each_value<T: DataType>(
        &self,
        visit: &mut impl FnMut(usize, &[usize], Option<&T::T>) -> Foreign<bool>,
    ) -> Foreign<()> {
        let mut rows = 0_usize;
        let mut indices = vec![0; self.depth()];
        let defined = self.descriptor.max_def_level();
        for group in self.file.metadata.row_groups() {
            let mut reader =
                ColumnReaderImpl::<T>::new(self.descriptor.clone(), self.file.pages(group, self.number)?);
            loop {
                let (mut definitions, mut repetitions, mut values) = (Vec::new(), Vec::new(), Vec::new());
                // Batches start small, because a probe stops early and its rows may be large images.
                let wanted = rows.clamp(PROBED_ROWS + 1, BATCH);
                let (_, _, levels) = reader.read_records(
                    wanted,
                    Some(&mut definitions),
                    Some(&mut repetitions),
                    &mut values,
                )?;
                if levels == 0 {
                    break;
                }
                let mut values = values.iter();
                for level in 0..levels {
                    // The repetition level: the depth of the list that this value continues. At 0, a row starts.
                    let depth =
                        repetitions.get(level).filter(|_| rows > 0).map_or(0, |&depth| depth as usize);
                    indices.get_mut(depth..).ok_or("a list is nested too deep")?.fill(0);
                    match depth {
                        0 => rows += 1,
                        _ => indices[depth - 1] += 1,
                    }
                    let is_present = definitions.get(level).is_none_or(|&definition| definition == defined);
                    if !visit(rows - 1, &indices, if is_present { values.next() } else { None })? {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }

    /// A vector of values for each place in the lists. A short list leaves the rest `blank`.
    fn gather<T: DataType, V: Clone>(
        &self,
        shape: &Shape,
        blank: V,
        mut convert: impl FnMut(&T::T) -> V,
    ) -> Foreign<Vec<Vec<V>>> {
        let rows = usize::try_from(self.file.metadata.file_metadata().num_rows())?;
        limits::check("values in a column", rows.saturating_mul(shape.width()), limits::VALUES)?;
        let mut columns = vec![vec![blank; rows]; shape.width()];
        self.each_value::<T>(&mut |row, indices, value| {
            let too_long = || {
                format!(
                    "column `{}` has a longer list in row {} than in its first rows",
                    name_of(&self.descriptor),
                    row + 1
                )
            };
            let cell = columns[shape.place(indices).ok_or_else(too_long)?].get_mut(row);
            let cell = cell.ok_or("a column has more rows than the file claims")?;
            if let Some(value) = value {
                *cell = convert(value);
            }
            Ok(true)
        })?;
        Ok(columns)
    }

    pub fn columns(&self, shape: &Shape) -> Foreign<Vec<Column>> {
        let converted = self.descriptor.converted_type();
        let logical = self.descriptor.logical_type_ref();
        let is_decimal = converted == ConvertedType::DECIMAL;
        Ok(match self.descriptor.physical_type() {
            Type::BOOLEAN => {
                self.texts::<BoolType>(shape, |flag, codes| codes.code(if *flag { "true" } else { "false" }))?
            }
            Type::FLOAT => {
                to_columns(self.gather::<FloatType, _>(shape, f32::NAN, |value| *value)?, Column::Singles)
            }
            Type::DOUBLE => {
                to_columns(self.gather::<DoubleType, _>(shape, f64::NAN, |value| *value)?, Column::Numbers)
            }
            Type::INT32 if converted == ConvertedType::UINT_32 => {
                self.integers::<Int32Type>(shape, |value| (*value as u32).into())?
            }
            Type::INT32 => self.integers::<Int32Type>(shape, |value| (*value).into())?,
            Type::INT64 if converted == ConvertedType::UINT_64 => {
                self.texts::<Int64Type>(shape, |value, codes| codes.code(&(*value as u64).to_string()))?
            }
            Type::INT64 => self.integers::<Int64Type>(shape, |value| (*value).into())?,
            Type::INT96 => self.integers::<Int96Type>(shape, |value| value.to_nanos().into())?,
            Type::BYTE_ARRAY if is_decimal => {
                self.integers::<ByteArrayType>(shape, |bytes| big_endian(bytes.data()))?
            }
            Type::BYTE_ARRAY => self.texts::<ByteArrayType>(shape, |bytes, codes| {
                codes.code(&String::from_utf8_lossy(bytes.data()))
            })?,
            Type::FIXED_LEN_BYTE_ARRAY if is_decimal => {
                self.integers::<FixedLenByteArrayType>(shape, |bytes| big_endian(bytes.data()))?
            }
            Type::FIXED_LEN_BYTE_ARRAY if logical == Some(&LogicalType::Float16) => {
                let single = |bytes: &[u8]| {
                    bytes.try_into().map_or(f32::NAN, |bytes| half::f16::from_le_bytes(bytes).into())
                };
                to_columns(
                    self.gather::<FixedLenByteArrayType, _>(shape, f32::NAN, |bytes| single(bytes.data()))?,
                    Column::Singles,
                )
            }
            Type::FIXED_LEN_BYTE_ARRAY => self.texts::<FixedLenByteArrayType>(shape, |bytes, codes| {
                codes.code(&bytes.data().iter().map(|byte| format!("{byte:02x}")).collect::<String>())
            })?,
        })
    }

    fn texts<T: DataType>(
        &self,
        shape: &Shape,
        code: impl Fn(&T::T, &mut Codes) -> u32,
    ) -> Foreign<Vec<Column>> {
        let mut codes = Codes::new();
        let columns = self.gather::<T, _>(shape, 0, |value| code(value, &mut codes))?;
        Ok(to_columns(columns, |rows| Column::Texts(rows, codes.texts())))
    }

    /// Reads integers, which may also encode times or fixed-point decimals.
    fn integers<T: DataType>(&self, shape: &Shape, integer: impl Fn(&T::T) -> i128) -> Foreign<Vec<Column>> {
        if let Some(time) = self.time_decoder()? {
            return Ok(to_columns(
                self.gather::<T, _>(shape, None, |value| time(integer(value)))?,
                Column::Times,
            ));
        }
        if self.descriptor.converted_type() == ConvertedType::DECIMAL && self.descriptor.type_scale() != 0 {
            let scale = 10_f64.powi(self.descriptor.type_scale());
            return Ok(to_columns(
                self.gather::<T, _>(shape, f64::NAN, |value| integer(value) as f64 / scale)?,
                Column::Numbers,
            ));
        }
        let mut is_too_large = false;
        let columns = self.gather::<T, _>(shape, None, |value| {
            i64::try_from(integer(value)).inspect_err(|_| is_too_large = true).ok()
        })?;
        if is_too_large {
            return Err(format!(
                "column `{}` has a whole number of over 18 digits",
                name_of(&self.descriptor)
            )
            .into());
        }
        Ok(to_columns(columns, Column::Wholes))
    }

    pub fn holds_times(&self) -> bool {
        self.time_decoder().is_ok_and(|time| time.is_some())
    }

    /// The function that turns the leaf's integers into times, if they are times.
    fn time_decoder(&self) -> Foreign<Option<TimeDecoder>> {
        let name = &self.descriptor.path().parts()[0];
        let arrow_type = self.file.time_types.iter().find(|(column, _)| column == name).map(|(_, kind)| kind);
        let nanoseconds = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => 1_000_000,
            TimeUnit::MICROS => 1000,
            TimeUnit::NANOS => 1,
        };
        let duration = |nanoseconds: i128| i64::try_from(nanoseconds).ok().map(SignedDuration::from_nanos);
        let of_day = |unit_nanos: i128| -> TimeDecoder {
            Box::new(move |count| {
                Time::midnight().checked_add(duration(count * unit_nanos)?).ok().map(TypedTime::OfDay)
            })
        };
        let date = |unit_nanos: i128, is_utc: bool| -> Foreign<TimeDecoder> {
            let zone = match arrow_type {
                Some(TimeType::Zone(zone)) => Some(TypedTime::zone(zone)?),
                _ => is_utc.then_some(TimeZone::UTC),
            };
            Ok(Box::new(move |count| TypedTime::since_1970(count * unit_nanos, zone.as_ref())))
        };
        Ok(Some(match (self.descriptor.logical_type_ref(), self.descriptor.converted_type(), arrow_type) {
            (Some(LogicalType::Timestamp(kind)), ..) => {
                date(nanoseconds(&kind.unit), kind.is_adjusted_to_u_t_c)?
            }
            (Some(LogicalType::Time(kind)), ..) => of_day(nanoseconds(&kind.unit)),
            (_, ConvertedType::TIMESTAMP_MILLIS, _) => date(1_000_000, false)?,
            (_, ConvertedType::TIMESTAMP_MICROS, _) => date(1000, false)?,
            (_, ConvertedType::TIME_MILLIS, _) => of_day(1_000_000),
            (_, ConvertedType::TIME_MICROS, _) => of_day(1000),
            (_, ConvertedType::DATE, _) => Box::new(|days| day_after_1970(days as i64).map(TypedTime::Day)),
            (.., Some(&TimeType::Duration(unit_nanos))) => {
                Box::new(move |count| duration(count * unit_nanos).map(TypedTime::Duration))
            }
            _ if self.descriptor.physical_type() == Type::INT96 => date(1, false)?,
            _ => return Ok(None),
        }))
    }
}

type TimeDecoder = Box<dyn Fn(i128) -> Option<TypedTime>>;

fn to_columns<V>(columns: Vec<Vec<V>>, column: impl Fn(Vec<V>) -> Column) -> Vec<Column> {
    columns.into_iter().map(column).collect()
}

/// Decodes a big-endian two's-complement integer of any length.
fn big_endian(bytes: &[u8]) -> i128 {
    let sign = bytes.first().map_or(0, |&first| -i128::from(first >= 0x80));
    bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte))
}
