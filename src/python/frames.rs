//! Tables as `dtil/_frames.py` passes them: a path, a file's bytes, or typed columns.

use std::path::PathBuf;

use dtil::demos::{Frame, Source};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::raise;

/// NumPy's mark for a missing time, which serves for every kind of whole number.
const MISSING: i64 = i64::MIN;

/// A name, a kind, the values as NumPy holds them, and any texts that those refer to.
type Column = (String, String, PyBackedBytes, Vec<String>);

#[derive(FromPyObject)]
pub enum Table {
    Bytes(PyBackedBytes),
    Path(PathBuf),
    /// The header rows above the names, and the columns.
    Columns(Vec<Vec<String>>, Vec<Column>),
}

pub fn sources(tables: Vec<Table>) -> PyResult<Vec<Source>> {
    let source = |table: Table| match table {
        Table::Bytes(bytes) => Ok(Source::Bytes(bytes.to_vec())),
        Table::Path(path) => Ok(Source::Path(path)),
        Table::Columns(rows, columns) => {
            let frame = rows.into_iter().fold(Frame::default(), Frame::header_row);
            columns.into_iter().try_fold(frame, with_column).map(Source::Frame)
        }
    };
    tables.into_iter().map(source).collect()
}

fn with_column(frame: Frame, (name, kind, bytes, texts): Column) -> PyResult<Frame> {
    let wholes =
        bytes.as_chunks().0.iter().map(|&own| Some(i64::from_ne_bytes(own)).filter(|&own| own != MISSING));
    Ok(match &kind[..] {
        "numbers" => {
            frame.numbers(&name, bytes.as_chunks().0.iter().copied().map(f64::from_ne_bytes).collect())
        }
        "singles" => {
            frame.singles(&name, bytes.as_chunks().0.iter().copied().map(f32::from_ne_bytes).collect())
        }
        "wholes" => frame.wholes(&name, wholes),
        "texts" => frame.texts(
            &name,
            wholes.map(|code| code.and_then(|code| texts.get(code as usize)).map_or("", String::as_str)),
        ),
        "durations" => frame.durations(&name, wholes),
        "days" => frame.days(&name, wholes),
        "dates" => frame.dates(&name, wholes, texts.first().map(String::as_str)).map_err(raise)?,
        other => return Err(PyValueError::new_err(format!("unknown kind of column `{other}`"))),
    })
}
