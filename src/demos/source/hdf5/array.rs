//! An HDF5 dataset of numbers, whatever their type.

use hdf5_reader::{Dataset, Datatype};

use crate::demos::source::Foreign;
use crate::limits;
use crate::numeric::widened;

pub(super) struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f64>,
    pub is_whole: bool,
}

/// The size of one number in bytes, and a function that decodes it from native byte order.
pub(super) type Reader = (usize, fn(&[u8]) -> f64);

/// The reader for a numeric type, or `None` for any other type.
pub(super) fn reader(datatype: &Datatype) -> Option<Reader> {
    macro_rules! reader_for {
        ($kind:ty, $convert:expr) => {
            (size_of::<$kind>(), |bytes| {
                bytes.try_into().map_or(f64::NAN, |bytes| $convert(<$kind>::from_ne_bytes(bytes)))
            })
        };
    }
    Some(match *datatype {
        Datatype::FloatingPoint { size: 2, .. } => reader_for!(half::f16, f64::from),
        Datatype::FloatingPoint { size: 4, .. } => reader_for!(f32, widened),
        Datatype::FloatingPoint { size: 8, .. } => reader_for!(f64, f64::from),
        Datatype::FixedPoint { size: 1, signed: true, .. } => reader_for!(i8, f64::from),
        Datatype::FixedPoint { size: 1, .. } | Datatype::Bitfield { size: 1, .. } => {
            reader_for!(u8, f64::from)
        }
        Datatype::FixedPoint { size: 2, signed: true, .. } => reader_for!(i16, f64::from),
        Datatype::FixedPoint { size: 2, .. } => reader_for!(u16, f64::from),
        Datatype::FixedPoint { size: 4, signed: true, .. } => reader_for!(i32, f64::from),
        Datatype::FixedPoint { size: 4, .. } => reader_for!(u32, f64::from),
        Datatype::FixedPoint { size: 8, signed: true, .. } => reader_for!(i64, |number| number as f64),
        Datatype::FixedPoint { size: 8, .. } => reader_for!(u64, |number| number as f64),
        // h5py stores booleans as an enum.
        Datatype::Enum { ref base, .. } => reader(base)?,
        _ => return None,
    })
}

impl Array {
    pub fn read(dataset: &Dataset) -> Foreign<Self> {
        let (size, read) =
            reader(dataset.dtype()).ok_or_else(|| format!("`{}` does not hold numbers", dataset.name()))?;
        limits::check("values in one array", usize::try_from(dataset.num_elements()?)?, limits::VALUES)?;
        Ok(Self {
            shape: dataset.shape().iter().map(|&length| length as usize).collect(),
            values: dataset.read_native_bytes()?.chunks_exact(size).map(read).collect(),
            is_whole: !matches!(dataset.dtype(), Datatype::FloatingPoint { .. }),
        })
    }

    pub fn rows(&self) -> usize {
        self.shape.first().copied().unwrap_or(0)
    }

    /// The array's columns, with all dimensions after the first flattened.
    pub fn columns(&self) -> impl Iterator<Item = Vec<f64>> {
        let width = self.values.len().checked_div(self.rows()).unwrap_or(0);
        (0..width).map(move |column| self.values.iter().copied().skip(column).step_by(width).collect())
    }
}
