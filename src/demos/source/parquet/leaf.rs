//! Reading one leaf of a Parquet schema, as its type says.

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

/// Rows are decoded so many at a time.
const BATCH: usize = 1024;
/// A list's length is told from so many rows.
const PROBED_ROWS: usize = 16;

pub(super) struct Leaf<'a> {
    file: &'a Parquet,
    number: usize,
    descriptor: ColumnDescPtr,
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

    /// How many columns it fills. Pictures fill none, whether as bytes or as long lists.
    pub fn width(&self) -> Foreign<usize> {
        let is_bytes =
            matches!(self.descriptor.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY);
        if is_bytes
            && self.descriptor.converted_type() == ConvertedType::NONE
            && self.descriptor.logical_type_ref().is_none()
        {
            return Ok(0);
        }
        if self.descriptor.max_rep_level() == 0 {
            return Ok(1);
        }
        let (_, width) = by_type!(self.shape(PROBED_ROWS))?;
        Ok(if width > limits::WIDTH { 0 } else { width.max(1) })
    }

    pub fn check_rows(&self, claimed: usize) -> Foreign<()> {
        let (rows, _) = by_type!(self.shape(claimed))?;
        if rows == claimed { Ok(()) } else { Err(format!("it claims {claimed} rows, and has {rows}").into()) }
    }

    /// The number of rows, up to `most`, and the length of the longest list among them.
    fn shape<T: DataType>(&self, most: usize) -> Foreign<(usize, usize)> {
        let (mut rows, mut width) = (0, 0);
        self.each_value::<T>(most, &mut |row, place, _| {
            (rows, width) = (row + 1, width.max(place + 1));
            Ok(())
        })?;
        Ok((rows, width))
    }

    /// Calls `visit` with each value's row, and its place in that row's list.
    fn each_value<T: DataType>(
        &self,
        most_rows: usize,
        visit: &mut impl FnMut(usize, usize, Option<&T::T>) -> Foreign<()>,
    ) -> Foreign<()> {
        let (mut rows, mut place, defined) = (0_usize, 0, self.descriptor.max_def_level());
        for group in self.file.metadata.row_groups() {
            let mut reader =
                ColumnReaderImpl::<T>::new(self.descriptor.clone(), self.file.pages(group, self.number)?);
            while rows < most_rows {
                let (mut definitions, mut repetitions, mut values) = (Vec::new(), Vec::new(), Vec::new());
                let wanted = BATCH.min(most_rows - rows);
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
                    let continues =
                        rows > 0 && repetitions.get(level).is_some_and(|&repetition| repetition > 0);
                    (rows, place) = if continues { (rows, place + 1) } else { (rows + 1, 0) };
                    let is_there = definitions.get(level).is_none_or(|&definition| definition == defined);
                    visit(rows - 1, place, if is_there { values.next() } else { None })?;
                }
            }
        }
        Ok(())
    }

    /// A vector of values for each place in the lists. A short list leaves the rest `blank`.
    fn gather<T: DataType, V: Clone>(
        &self,
        width: usize,
        blank: V,
        mut convert: impl FnMut(&T::T) -> V,
    ) -> Foreign<Vec<Vec<V>>> {
        let rows = usize::try_from(self.file.metadata.file_metadata().num_rows())?;
        limits::check("values in a column", rows.saturating_mul(width), limits::VALUES)?;
        let mut columns = vec![vec![blank; rows]; width];
        self.each_value::<T>(rows, &mut |row, place, value| {
            let too_long = || {
                format!(
                    "column `{}` has a list of over {width} values in row {}, and fewer before",
                    name_of(&self.descriptor),
                    row + 1
                )
            };
            let column = columns.get_mut(place).ok_or_else(too_long)?;
            column[row] = value.map_or(column[row].clone(), &mut convert);
            Ok(())
        })?;
        Ok(columns)
    }

    pub fn columns(&self, width: usize) -> Foreign<Vec<Column>> {
        let (converted, logical) = (self.descriptor.converted_type(), self.descriptor.logical_type_ref());
        let is_decimal = converted == ConvertedType::DECIMAL;
        Ok(match self.descriptor.physical_type() {
            _ if width == 0 => vec![Column::Numbers(Vec::new())],
            Type::BOOLEAN => {
                self.texts::<BoolType>(width, |flag, codes| codes.code(if *flag { "true" } else { "false" }))?
            }
            Type::FLOAT => {
                each(self.gather::<FloatType, _>(width, f32::NAN, |value| *value)?, Column::Singles)
            }
            Type::DOUBLE => {
                each(self.gather::<DoubleType, _>(width, f64::NAN, |value| *value)?, Column::Numbers)
            }
            Type::INT32 if converted == ConvertedType::UINT_32 => {
                self.integers::<Int32Type>(width, |value| (*value as u32).into())?
            }
            Type::INT32 => self.integers::<Int32Type>(width, |value| (*value).into())?,
            Type::INT64 if converted == ConvertedType::UINT_64 => {
                self.texts::<Int64Type>(width, |value, codes| codes.code(&(*value as u64).to_string()))?
            }
            Type::INT64 => self.integers::<Int64Type>(width, |value| (*value).into())?,
            Type::INT96 => self.integers::<Int96Type>(width, |value| value.to_nanos().into())?,
            Type::BYTE_ARRAY if is_decimal => {
                self.integers::<ByteArrayType>(width, |bytes| big_endian(bytes.data()))?
            }
            Type::BYTE_ARRAY => self.texts::<ByteArrayType>(width, |bytes, codes| {
                codes.code(&String::from_utf8_lossy(bytes.data()))
            })?,
            Type::FIXED_LEN_BYTE_ARRAY if is_decimal => {
                self.integers::<FixedLenByteArrayType>(width, |bytes| big_endian(bytes.data()))?
            }
            Type::FIXED_LEN_BYTE_ARRAY if logical == Some(&LogicalType::Float16) => {
                let single = |bytes: &[u8]| {
                    bytes.try_into().map_or(f32::NAN, |bytes| half::f16::from_le_bytes(bytes).into())
                };
                each(
                    self.gather::<FixedLenByteArrayType, _>(width, f32::NAN, |bytes| single(bytes.data()))?,
                    Column::Singles,
                )
            }
            Type::FIXED_LEN_BYTE_ARRAY => self.texts::<FixedLenByteArrayType>(width, |bytes, codes| {
                codes.code(&bytes.data().iter().map(|byte| format!("{byte:02x}")).collect::<String>())
            })?,
        })
    }

    fn texts<T: DataType>(
        &self,
        width: usize,
        code: impl Fn(&T::T, &mut Codes) -> u32,
    ) -> Foreign<Vec<Column>> {
        let mut codes = Codes::new();
        let columns = self.gather::<T, _>(width, 0, |value| code(value, &mut codes))?;
        Ok(each(columns, |own| Column::Texts(own, codes.texts())))
    }

    /// Integers stand for decimals and for times too.
    fn integers<T: DataType>(&self, width: usize, integer: impl Fn(&T::T) -> i128) -> Foreign<Vec<Column>> {
        if let Some(time) = self.time()? {
            return Ok(each(self.gather::<T, _>(width, None, |value| time(integer(value)))?, Column::Times));
        }
        if self.descriptor.converted_type() == ConvertedType::DECIMAL && self.descriptor.type_scale() != 0 {
            let scale = 10_f64.powi(self.descriptor.type_scale());
            return Ok(each(
                self.gather::<T, _>(width, f64::NAN, |value| integer(value) as f64 / scale)?,
                Column::Numbers,
            ));
        }
        let mut is_too_large = false;
        let columns = self.gather::<T, _>(width, None, |value| {
            i64::try_from(integer(value)).inspect_err(|_| is_too_large = true).ok()
        })?;
        if is_too_large {
            return Err(format!(
                "column `{}` has a whole number of over 18 digits",
                name_of(&self.descriptor)
            )
            .into());
        }
        Ok(each(columns, Column::Wholes))
    }

    /// What turns the leaf's integers into times, if they are times.
    fn time(&self) -> Foreign<Option<TimeOf>> {
        let name = &self.descriptor.path().parts()[0];
        let noted = self.file.time_types.iter().find(|(own, _)| own == name).map(|(_, kind)| kind);
        let nanoseconds = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => 1_000_000,
            TimeUnit::MICROS => 1000,
            TimeUnit::NANOS => 1,
        };
        let duration = |nanoseconds: i128| i64::try_from(nanoseconds).ok().map(SignedDuration::from_nanos);
        let of_day = |size: i128| -> TimeOf {
            Box::new(move |count| {
                Time::midnight().checked_add(duration(count * size)?).ok().map(TypedTime::OfDay)
            })
        };
        let date = |size: i128, is_utc: bool| -> Foreign<TimeOf> {
            let zone = match noted {
                Some(TimeType::Zone(zone)) => Some(TypedTime::zone(zone)?),
                _ => is_utc.then_some(TimeZone::UTC),
            };
            Ok(Box::new(move |count| TypedTime::since_1970(count * size, zone.as_ref())))
        };
        Ok(Some(match (self.descriptor.logical_type_ref(), self.descriptor.converted_type(), noted) {
            (Some(LogicalType::Timestamp(kind)), ..) => {
                date(nanoseconds(&kind.unit), kind.is_adjusted_to_u_t_c)?
            }
            (Some(LogicalType::Time(kind)), ..) => of_day(nanoseconds(&kind.unit)),
            (_, ConvertedType::TIMESTAMP_MILLIS, _) => date(1_000_000, false)?,
            (_, ConvertedType::TIMESTAMP_MICROS, _) => date(1000, false)?,
            (_, ConvertedType::TIME_MILLIS, _) => of_day(1_000_000),
            (_, ConvertedType::TIME_MICROS, _) => of_day(1000),
            (_, ConvertedType::DATE, _) => Box::new(|days| day_after_1970(days as i64).map(TypedTime::Day)),
            (.., Some(&TimeType::Duration(size))) => {
                Box::new(move |count| duration(count * size).map(TypedTime::Duration))
            }
            _ if self.descriptor.physical_type() == Type::INT96 => date(1, false)?,
            _ => return Ok(None),
        }))
    }
}

type TimeOf = Box<dyn Fn(i128) -> Option<TypedTime>>;

fn each<V>(columns: Vec<Vec<V>>, column: impl Fn(Vec<V>) -> Column) -> Vec<Column> {
    columns.into_iter().map(column).collect()
}

/// A signed integer of any length.
fn big_endian(bytes: &[u8]) -> i128 {
    let sign = bytes.first().map_or(0, |&first| -i128::from(first >= 0x80));
    bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte))
}
