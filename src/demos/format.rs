//! Telling what kind of file some bytes are.

use std::fs::File;
use std::io::{Cursor, Read, Seek};
use std::path::Path;

use crate::error::{Error, Result};
use crate::limits;

/// How much of a file's start is read to tell its kind.
const HEAD_BYTES: u64 = 512;

/// Kinds of file that users may try but that dtil cannot read: the offset of the signature, the signature, and a
/// description for the error.
const UNREADABLE: [(usize, &[u8], &str); 21] = [
    (0, b"MATLAB", "a MATLAB file; save the table with `writetable`"),
    (0, b"\x93NUMPY", "a single NumPy array; write the arrays with `numpy.savez`"),
    (0, b"ARROW1", "an Arrow or Feather file; save the table as Parquet"),
    (0, b"\xff\xff\xff\xff", "an Arrow stream; save the table as Parquet"),
    (0, b"SQLite format", "an SQLite database; export the table as CSV"),
    (0, b"RDX", "an R data file; save the table with `write.csv`"),
    (0, b"X\n\0\0\0", "an R data file; save the table with `write.csv`"),
    (0, b"#ROSBAG", "a ROS bag; export its topics as CSV"),
    (0, b"\x89MCAP", "an MCAP recording; export its topics as CSV"),
    (0, b"CDF\x01", "a NetCDF file; save the table as CSV or Parquet"),
    (0, b"\x02\x50", "a C3D file; export its markers as CSV"),
    (0, b"%PDF", "a PDF document"),
    (0, b"\x89PNG", "a picture"),
    (0, b"\xff\xd8\xff", "a picture"),
    (4, b"ftyp", "a video; track it first, and give the tracks"),
    (0, b"RIFF", "a video or a sound; track it first, and give the tracks"),
    (0, b"\x1a\x45\xdf\xa3", "a video; track it first, and give the tracks"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with Zstandard; unpack it first"),
    (4, b"1AY&SY", "compressed with bzip2; unpack it first"),
    (0, b"\xfd7zXZ", "compressed with xz; unpack it first"),
    (257, b"ustar", "a tar archive; unpack it first"),
];

/// A file format for demonstrations. `docs/data.md` describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// NumPy's archive of arrays.
    Npz,
    /// A table as text, which may be compressed with gzip.
    Csv,
    /// The layout that DTIL's authors publish. It is read as data only, and never written.
    Pickle,
    /// A table in Apache Parquet. It is read with the `parquet` feature, and never written.
    Parquet,
    /// An Excel or OpenDocument workbook. It is read with the `workbooks` feature, and never written.
    Workbook,
    /// What Minari, robomimic, SLEAP and DeepLabCut save. It is read with the `hdf5` feature, and never written.
    Hdf5,
}

impl Format {
    pub(super) fn of_name(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "npz" => Some(Self::Npz),
            "csv" | "tsv" | "txt" => Some(Self::Csv),
            "parquet" | "pq" => Some(Self::Parquet),
            "pkl" | "pickle" => Some(Self::Pickle),
            "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Some(Self::Workbook),
            "h5" | "hdf5" | "hdf" => Some(Self::Hdf5),
            _ => None,
        }
    }

    pub(super) fn of_file(path: &Path) -> Result<Self> {
        let by_content = Self::of_content(File::open(path).map_err(Error::io(path))?, path)?;
        Ok(by_content.or(Self::of_name(path).filter(|format| !format.is_table())).unwrap_or(Self::Csv))
    }

    pub(super) fn of_bytes(bytes: &[u8]) -> Result<Self> {
        Ok(Self::of_content(Cursor::new(bytes), Path::new(""))?.unwrap_or(Self::Csv))
    }

    pub(super) fn is_table(self) -> bool {
        !matches!(self, Self::Npz | Self::Pickle)
    }

    /// The format that a file's signature shows, or `None` if it has none that we know, as with text.
    fn of_content(mut file: impl Read + Seek, path: &Path) -> Result<Option<Self>> {
        let mut head = Vec::new();
        file.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(Error::io(path))?;
        Ok(Some(match head[..] {
            [] => return Err(Error::data("the file is empty")),
            [b'P', b'K', 3 | 5, ..] => Self::of_archive(file)?,
            [0xd0, 0xcf, 0x11, 0xe0, ..] => Self::Workbook,
            [b'P', b'A', b'R', b'1', ..] => Self::Parquet,
            [0x89, b'H', b'D', b'F', ..] => Self::Hdf5,
            [0x80, 2..=5, ..] => Self::Pickle,
            _ => {
                let Some(kind) = unreadable_kind(&head) else { return Ok(None) };
                return Err(Error::data(format!("dtil cannot read this file, which is {kind}")));
            }
        }))
    }

    /// The format of a ZIP archive. A damaged one counts as NPZ, so that the NPZ reader reports the damage.
    fn of_archive(file: impl Read + Seek) -> Result<Self> {
        let Ok(archive) = zip::ZipArchive::new(file) else { return Ok(Self::Npz) };
        let has = |ending: &str| archive.file_names().flatten().any(|name| name.ends_with(ending));
        if archive.is_empty() || has(".npy") {
            Ok(Self::Npz)
        } else if ["xl/workbook.xml", "xl/workbook.bin", "content.xml"].into_iter().any(has) {
            Ok(Self::Workbook)
        } else {
            Err(Error::data(
                "dtil cannot read this file, which is a ZIP archive with no NumPy arrays; unpack it first",
            ))
        }
    }
}

/// Describes a file that starts with `head`, if it is of a kind that dtil knows but cannot read.
fn unreadable_kind(head: &[u8]) -> Option<&'static str> {
    for (offset, signature, kind) in UNREADABLE {
        if head.get(offset..).is_some_and(|rest| rest.starts_with(signature)) {
            return Some(kind);
        }
    }
    let text = String::from_utf8_lossy(head);
    let text: String = text.chars().filter(|letter| letter.is_ascii_graphic()).collect();
    if text.contains("<ANNOTATION_DOCUMENT") {
        Some("ELAN's own XML; export it as tab-delimited text")
    } else if text.starts_with("<?xml") || text.starts_with("<gpx") {
        Some("XML; save the table as CSV")
    } else if text.to_lowercase().starts_with("<!doctype") || text.starts_with("<html") {
        Some("a web page")
    } else if ["{\"", "[{", "[["].iter().any(|start| text.starts_with(start)) {
        Some("JSON; save the table as CSV, or from BORIS export the events")
    } else {
        None
    }
}

/// The content of a gzip file, or `None` if the bytes are not one.
pub(super) fn unpacked(bytes: &[u8]) -> Result<Option<Vec<u8>>> {
    if !bytes.starts_with(&[0x1f, 0x8b]) {
        return Ok(None);
    }
    let mut content = Vec::new();
    let most = limits::FILE_BYTES as u64 + 1;
    let outcome = flate2::read::MultiGzDecoder::new(bytes).take(most).read_to_end(&mut content);
    outcome.map_err(|cause| Error::data(format!("the gzip file is damaged ({cause})")))?;
    limits::check("bytes of table", content.len(), limits::FILE_BYTES).map(|()| Some(content))
}
