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

/// The size of one number, and how to read it from bytes in this machine's order.
pub(super) type Reader = (usize, fn(&[u8]) -> f64);

pub(super) fn reader(datatype: &Datatype) -> Option<Reader> {
    macro_rules! of {
        ($kind:ty, $convert:expr) => {
            (size_of::<$kind>(), |bytes| {
                bytes.try_into().map_or(f64::NAN, |bytes| $convert(<$kind>::from_ne_bytes(bytes)))
            })
        };
    }
    Some(match *datatype {
        Datatype::FloatingPoint { size: 2, .. } => of!(half::f16, f64::from),
        Datatype::FloatingPoint { size: 4, .. } => of!(f32, widened),
        Datatype::FloatingPoint { size: 8, .. } => of!(f64, f64::from),
        Datatype::FixedPoint { size: 1, signed: true, .. } => of!(i8, f64::from),
        Datatype::FixedPoint { size: 1, .. } | Datatype::Bitfield { size: 1, .. } => of!(u8, f64::from),
        Datatype::FixedPoint { size: 2, signed: true, .. } => of!(i16, f64::from),
        Datatype::FixedPoint { size: 2, .. } => of!(u16, f64::from),
        Datatype::FixedPoint { size: 4, signed: true, .. } => of!(i32, f64::from),
        Datatype::FixedPoint { size: 4, .. } => of!(u32, f64::from),
        Datatype::FixedPoint { size: 8, signed: true, .. } => of!(i64, |number| number as f64),
        Datatype::FixedPoint { size: 8, .. } => of!(u64, |number| number as f64),
        // h5py stores a flag so.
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

    /// A vector for each of a row's values, with further dimensions flattened.
    pub fn columns(&self) -> impl Iterator<Item = Vec<f64>> {
        let width = self.values.len().checked_div(self.rows()).unwrap_or(0);
        (0..width).map(move |column| self.values.iter().copied().skip(column).step_by(width).collect())
    }
}
