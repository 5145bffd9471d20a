//! A DataFrame of numbers that pandas stored with several header rows, as DeepLabCut's is.

use std::collections::HashMap;

use hdf5_reader::group::Group;
use hdf5_reader::{Dataset, Datatype};

use super::array::{Array, reader};
use crate::demos::source::{Foreign, Frame};

/// For each column, its cell in each header row, and its values.
type Columns = Vec<(Vec<String>, Vec<f64>)>;

/// The file's DataFrame, or `None` if the file is of another kind.
pub(super) fn frame(root: &Group) -> Foreign<Option<Frame>> {
    let Some(group) = root.groups()?.into_iter().find(|group| group.attribute("pandas_type").is_ok()) else {
        return Ok(None);
    };
    let (index, columns) = match group.dataset("table") {
        Ok(table) => read_table_format(&table)?,
        Err(_) => read_fixed_format(&group)?,
    };
    let titles: &[&str] = match columns.first().map_or(0, |(cells, _)| cells.len()) {
        3 => &["scorer", "bodyparts", "coords"],
        4 => &["scorer", "individuals", "bodyparts", "coords"],
        _ => return Err("its DataFrame is not DeepLabCut's; save it with `to_parquet`".into()),
    };
    let mut frame = Frame::default().numbers("coords", index);
    let lowest = titles.len() - 1;
    let cell = |cells: &[String], row: usize| cells.get(row).cloned().unwrap_or_default();
    for (row, title) in titles[..lowest].iter().enumerate() {
        frame = frame.header_row(
            [title.to_string()].into_iter().chain(columns.iter().map(|(cells, _)| cell(cells, row))),
        );
    }
    for (cells, values) in columns {
        frame = frame.numbers(&cell(&cells, lowest), values);
    }
    Ok(Some(frame))
}

/// The index and the columns from pandas' `table` format, in which each row is a record of the index and some blocks
/// of values.
fn read_table_format(table: &Dataset) -> Foreign<(Vec<f64>, Columns)> {
    let Datatype::Compound { size: size @ 1.., fields } = table.dtype() else {
        return Err("its `table` has no fields".into());
    };
    let bytes = table.read_native_bytes()?;
    let mut index = Vec::new();
    let mut columns = Vec::new();
    for field in fields {
        let base = if let Datatype::Array { base, .. } = &field.datatype { base } else { &field.datatype };
        let (width, read) = reader(base).ok_or_else(|| {
            format!("its `{}` does not hold numbers; save it with `to_parquet`", field.name)
        })?;
        let column = |place: usize| {
            let start = field.byte_offset as usize + place * width;
            bytes
                .chunks_exact(*size as usize)
                .map(|record| record.get(start..start + width).map_or(f64::NAN, read))
                .collect()
        };
        match &field.name[..] {
            "index" => index = column(0),
            name => {
                let labels = pickled_tuples(&table.attribute(&format!("{name}_kind"))?.raw_data);
                columns.extend(labels.into_iter().enumerate().map(|(place, cells)| (cells, column(place))));
            }
        }
    }
    Ok((index, columns))
}

/// The index and the columns from pandas' `fixed` format. Each block stores a header row as its distinct cells (a
/// "level") and a code for each column (a "label").
fn read_fixed_format(group: &Group) -> Foreign<(Vec<f64>, Columns)> {
    let mut columns = Vec::new();
    for block in 0.. {
        let Ok(values) = group.dataset(&format!("block{block}_values")) else { break };
        let first = columns.len();
        let row = |kind: &str, row: usize| group.dataset(&format!("block{block}_items_{kind}{row}")).ok();
        columns.extend(Array::read(&values)?.columns().map(|values| (Vec::new(), values)));
        for (cells, codes) in (0..).map_while(|number| row("level", number).zip(row("label", number))) {
            let cells = cells.read_strings()?;
            let codes = Array::read(&codes)?.values;
            for ((header, _), code) in columns[first..].iter_mut().zip(codes) {
                header.push(cells.get(code as usize).cloned().unwrap_or_default());
            }
        }
    }
    Ok((Array::read(&group.dataset("axis1")?)?.values, columns))
}

/// The tuples of texts in a pickle of protocol 0, which is how PyTables stores a list. Nothing in it is executed.
fn pickled_tuples(mut bytes: &[u8]) -> Vec<Vec<String>> {
    let mut tuples = Vec::new();
    let mut stack = Vec::<String>::new();
    let mut memo = HashMap::new();
    while let Some((&code, rest)) = bytes.split_first() {
        let has_argument = b"VSILpg".contains(&code);
        let end =
            if has_argument { rest.iter().position(|&byte| byte == b'\n').unwrap_or(rest.len()) } else { 0 };
        let argument: String = rest[..end].iter().map(|&byte| char::from(byte)).collect();
        bytes = rest.get(end + usize::from(has_argument)..).unwrap_or_default();
        match code {
            b'V' | b'I' | b'L' => stack.push(unescaped(&argument)),
            b'S' => stack.push(argument.trim_matches('\'').into()),
            b'p' => drop(memo.insert(argument, stack.last().cloned())),
            b'g' => stack.extend(memo.get(&argument).cloned().flatten()),
            b't' => tuples.push(std::mem::take(&mut stack)),
            _ => {}
        }
    }
    tuples
}

/// Decodes escapes such as `\u0436`.
fn unescaped(text: &str) -> String {
    let mut pieces = text.split("\\u");
    let letter = |piece: &str| char::from_u32(u32::from_str_radix(piece.get(..4)?, 16).ok()?);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        letter(piece).map_or(format!("{text}\\u{piece}"), |letter| format!("{text}{letter}{}", &piece[4..]))
    })
}
