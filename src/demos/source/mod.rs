//! Reads a table from any supported format into one typed form, [`Table`].

mod cells;
mod column;
mod folder;
mod frame;
#[cfg(feature = "hdf5")]
mod hdf5;
mod header;
#[cfg(feature = "parquet")]
mod parquet;
mod table;
mod text;
#[cfg(feature = "workbooks")]
mod workbook;

use std::path::{Path, PathBuf};

pub(super) use cells::{Cell, Kind, as_whole};
#[cfg(feature = "report")]
pub(crate) use cells::{MISSING_CELLS, NO_LABEL};
pub use frame::Frame;
pub(super) use header::{Expected, Headerless, plain};
pub(super) use table::{Record, Table};

use super::format::{Format, unpacked};
use crate::error::{Error, Place, Result};
use crate::files;

/// Where a table comes from.
#[derive(Debug)]
#[non_exhaustive]
pub enum Source {
    /// A file, or a folder of files.
    Path(PathBuf),
    /// A file's content.
    Bytes(Vec<u8>),
    /// Columns in memory.
    Frame(Frame),
}

/// The tables that were opened, with notes on any files, sheets or arrays that were skipped.
#[derive(Default)]
pub(super) struct Opened {
    pub tables: Vec<Table>,
    pub notes: Vec<String>,
}

impl Opened {
    /// Opens every source. A table that has no title is named after the position of its source.
    pub fn all(sources: Vec<Source>, expected: Expected<'_>) -> Result<Self> {
        let mut combined = Self::default();
        for (position, source) in sources.into_iter().enumerate() {
            let mut opened = match source {
                Source::Path(path) if path.is_dir() => {
                    folder::open(&path, expected).map_err(in_file(Some(&path)))?
                }
                Source::Path(path) => Self::from_file(&path, expected)?,
                Source::Bytes(bytes) => Self::from_bytes(bytes, expected)?,
                Source::Frame(frame) => Self::single(frame.into_table()?),
            };
            for table in opened.tables.iter_mut().filter(|table| table.title.is_empty()) {
                table.title = position.to_string();
            }
            combined.add(opened);
        }
        Ok(combined)
    }

    fn single(table: Table) -> Self {
        Self { tables: vec![table], notes: Vec::new() }
    }

    fn add(&mut self, other: Self) {
        self.tables.extend(other.tables);
        self.notes.extend(other.notes);
    }

    fn from_file(path: &Path, expected: Expected<'_>) -> Result<Self> {
        let open = || match Format::of_file(path)? {
            // Parquet and HDF5 are read in parts, without loading the whole file.
            #[cfg(feature = "parquet")]
            Format::Parquet => parquet::open(parquet::Input::File(path.into())).map(Self::single),
            #[cfg(feature = "hdf5")]
            Format::Hdf5 => hdf5::open(path.metadata().map_err(Error::io(path))?.len(), |options| {
                hdf5_reader::Hdf5File::open_with_options(path, options)
            }),
            _ => Self::from_bytes(files::read(path)?, expected),
        };
        let mut opened = open().map_err(in_file(Some(path)))?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = Path::new(name.strip_suffix(".gz").unwrap_or(&name)).file_stem().unwrap_or_default();
        for table in &mut opened.tables {
            table.file = Some(path.into());
            if table.title.is_empty() {
                table.title = stem.to_string_lossy().into();
            }
        }
        Ok(opened)
    }

    fn from_bytes(bytes: Vec<u8>, expected: Expected<'_>) -> Result<Self> {
        let bytes = unpacked(&bytes)?.unwrap_or(bytes);
        let not_built = |what: &str, feature: &str| {
            Err(Error::data(format!(
                "this build does not read {what}; build it with `--features {feature}`, or save the table as CSV"
            )))
        };
        #[allow(unreachable_patterns, reason = "it depends on the features")]
        match Format::of_bytes(&bytes)? {
            Format::Csv => text::open(bytes, expected).map(Self::single),
            #[cfg(feature = "parquet")]
            Format::Parquet => parquet::open(parquet::Input::Bytes(bytes.into())).map(Self::single),
            #[cfg(feature = "workbooks")]
            Format::Workbook => workbook::open(&bytes, expected),
            #[cfg(feature = "hdf5")]
            Format::Hdf5 => hdf5::open(bytes.len() as u64, |options| {
                hdf5_reader::Hdf5File::from_vec_with_options(bytes, options)
            }),
            Format::Parquet => not_built("Parquet", "parquet"),
            Format::Workbook => not_built("workbooks", "workbooks"),
            Format::Hdf5 => not_built("HDF5", "hdf5"),
            Format::Npz | Format::Pickle => {
                Err(Error::data("this is not a table, but NumPy's arrays or a pickle"))
            }
        }
    }
}

/// A function that adds the file to an error's place.
pub(super) fn in_file(file: Option<&Path>) -> impl Fn(Error) -> Error {
    move |error| error.within(Place { file: file.map(Path::to_owned), ..Place::default() })
}

/// A result whose error may come from another crate.
#[cfg(any(feature = "parquet", feature = "workbooks", feature = "hdf5"))]
type Foreign<T> = Result<T, Box<dyn std::error::Error>>;

/// Runs another crate's reader, and turns its errors into ours. It may panic on a damaged file, which is caught too.
#[cfg(any(feature = "parquet", feature = "workbooks", feature = "hdf5"))]
fn guarded<T>(kind: &str, read: impl FnOnce() -> Foreign<T>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(read));
    outcome.unwrap_or_else(|_| Err("it is damaged".into())).map_err(|cause| match cause.downcast::<Error>() {
        Ok(error) => *error,
        Err(cause) => Error::data(format!("the {kind} cannot be read ({cause})")),
    })
}
