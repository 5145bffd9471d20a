//! Parquet, by way of CSV, so that both kinds of table mean the same.

use std::panic::catch_unwind;

use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;

use crate::error::{Error, Result};
use crate::limits;
use crate::text::CsvWriter;

pub(super) fn to_csv(bytes: &[u8]) -> Result<Vec<u8>> {
    let unreadable =
        |cause: &dyn std::fmt::Display| Error::data(format!("the Parquet file cannot be read ({cause})"));
    let convert = || -> Result<Vec<u8>, Box<dyn std::error::Error>> {
        let reader = SerializedFileReader::new(bytes::Bytes::copy_from_slice(bytes))?;
        let (mut text, mut size) = (Vec::new(), 0);
        let mut out = CsvWriter::new(&mut text);
        out.row(reader.metadata().file_metadata().schema().get_fields().iter().map(|field| field.name()))?;
        for row in reader.get_row_iter(None)? {
            let cells: Vec<String> = row?.get_column_iter().map(|(_, field)| cell(field)).collect();
            size += cells.iter().map(|cell| cell.len() + 1).sum::<usize>();
            limits::check("bytes of table", size, limits::FILE_BYTES)?;
            out.row(cells)?;
        }
        out.finish()?;
        Ok(text)
    };
    // The reader panics on some damaged files.
    catch_unwind(|| convert().map_err(|cause| unreadable(&cause)))
        .unwrap_or_else(|_| Err(unreadable(&"it is damaged")))
}

fn cell(field: &Field) -> String {
    match field {
        Field::Null => String::new(),
        Field::Str(text) => text.clone(),
        Field::Float(value) => value.to_string(),
        Field::Double(value) => value.to_string(),
        Field::TimestampMillis(_) | Field::TimestampMicros(_) => {
            let text = field.to_string();
            let text = text.trim_end_matches(" +00:00");
            text.split_once('.')
                .filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'))
                .map_or(text, |(whole, _)| whole)
                .into()
        }
        other => other.to_string(),
    }
}
