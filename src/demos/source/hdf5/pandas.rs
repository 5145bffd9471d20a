//! A DataFrame of numbers that pandas stored with several header rows, as DeepLabCut's is.

use std::collections::HashMap;

use hdf5_reader::group::Group;
use hdf5_reader::{Dataset, Datatype};

use super::array::{Array, reader};
use crate::demos::source::{Foreign, Frame};

/// A column's cell in each header row, and its values.
type Columns = Vec<(Vec<String>, Vec<f64>)>;

/// `None` if the file is of another kind.
pub(super) fn frame(root: &Group) -> Foreign<Option<Frame>> {
    let Some(group) = root.groups()?.into_iter().find(|group| group.attribute("pandas_type").is_ok()) else {
        return Ok(None);
    };
    let (index, columns) = match group.dataset("table") {
        Ok(table) => of_table(&table)?,
        Err(_) => of_blocks(&group)?,
    };
    let titles: &[&str] = match columns.first().map_or(0, |(cells, _)| cells.len()) {
        3 => &["scorer", "bodyparts", "coords"],
        4 => &["scorer", "individuals", "bodyparts", "coords"],
        _ => return Err("its DataFrame is not DeepLabCut's; save it with `to_parquet`".into()),
    };
    let (mut frame, lowest) = (Frame::default().numbers("coords", index), titles.len() - 1);
    let cell = |cells: &[String], row: usize| cells.get(row).cloned().unwrap_or_default();
    for (row, title) in titles[..lowest].iter().enumerate() {
        frame = frame.header_row(
            [title.to_string()].into_iter().chain(columns.iter().map(|(cells, _)| cell(cells, row))),
        );
    }
    Ok(Some(
        columns
            .into_iter()
            .fold(frame, |frame, (cells, values)| frame.numbers(&cell(&cells, lowest), values)),
    ))
}

/// The `table` format, in which each row is a record of the index and some blocks of values.
fn of_table(table: &Dataset) -> Foreign<(Vec<f64>, Columns)> {
    let Datatype::Compound { size: size @ 1.., fields } = table.dtype() else {
        return Err("its `table` has no fields".into());
    };
    let (bytes, mut index, mut columns) = (table.read_native_bytes()?, Vec::new(), Vec::new());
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

/// The `fixed` format, in which each block has its values, and its header rows as codes of their distinct cells.
fn of_blocks(group: &Group) -> Foreign<(Vec<f64>, Columns)> {
    let mut columns = Vec::new();
    for (block, values) in
        (0..).map_while(|block| Some((block, group.dataset(&format!("block{block}_values")).ok()?)))
    {
        let (first, row) = (columns.len(), |kind: &str, row: usize| {
            group.dataset(&format!("block{block}_items_{kind}{row}")).ok()
        });
        columns.extend(Array::read(&values)?.columns().map(|values| (Vec::new(), values)));
        for (cells, codes) in (0..).map_while(|number| row("level", number).zip(row("label", number))) {
            let (cells, codes) = (cells.read_strings()?, Array::read(&codes)?.values);
            for ((own, _), code) in columns[first..].iter_mut().zip(codes) {
                own.push(cells.get(code as usize).cloned().unwrap_or_default());
            }
        }
    }
    Ok((Array::read(&group.dataset("axis1")?)?.values, columns))
}

/// The tuples of texts in a pickle of protocol 0, which is how PyTables stores a list. Nothing in it is executed.
fn pickled_tuples(mut bytes: &[u8]) -> Vec<Vec<String>> {
    let (mut tuples, mut open, mut memory) = (Vec::new(), Vec::<String>::new(), HashMap::new());
    while let Some((&code, rest)) = bytes.split_first() {
        let has_argument = b"VSILpg".contains(&code);
        let end =
            if has_argument { rest.iter().position(|&byte| byte == b'\n').unwrap_or(rest.len()) } else { 0 };
        let argument: String = rest[..end].iter().map(|&byte| char::from(byte)).collect();
        bytes = rest.get(end + usize::from(has_argument)..).unwrap_or_default();
        match code {
            b'V' | b'I' | b'L' => open.push(unescaped(&argument)),
            b'S' => open.push(argument.trim_matches('\'').into()),
            b'p' => drop(memory.insert(argument, open.last().cloned())),
            b'g' => open.extend(memory.get(&argument).cloned().flatten()),
            b't' => tuples.push(std::mem::take(&mut open)),
            _ => {}
        }
    }
    tuples
}

/// Undoes `\u0436`.
fn unescaped(text: &str) -> String {
    let mut pieces = text.split("\\u");
    let letter = |piece: &str| char::from_u32(u32::from_str_radix(piece.get(..4)?, 16).ok()?);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        letter(piece).map_or(format!("{text}\\u{piece}"), |letter| format!("{text}{letter}{}", &piece[4..]))
    })
}
