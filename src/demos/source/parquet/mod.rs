//! Parquet files. Only the columns in use are read. A list or a struct becomes a column for each of its values.

mod arrow_schema;
mod leaf;

use std::cell::OnceCell;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use arrow_schema::TimeType;
use leaf::{Leaf, Shape};
use parquet::column::page::PageReader;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::ColumnDescriptor;
use serde_json::Value;

use super::column::{Column, Store};
use super::table::Table;
use super::{Foreign, guarded};
use crate::error::Result;
use crate::limits;

/// The parts of a leaf's path that only say how a list is stored.
const LIST_PARTS: [&str; 6] = ["list", "element", "item", "array", "bag", "array_element"];
const TIME: &str = "time";

/// A file is opened anew for each column, so that a folder of thousands needs no handle for each.
pub(super) enum Input {
    File(PathBuf),
    Bytes(bytes::Bytes),
}

struct Parquet {
    input: Input,
    metadata: ParquetMetaData,
    /// The time zones and duration units in Arrow's metadata, by column name.
    time_types: Vec<(String, TimeType)>,
    leaves: Vec<LazyLeaf>,
    /// For each of the table's columns, its leaf and its place in that leaf's flattened lists.
    places: Vec<(usize, usize)>,
    /// pandas' range index, which is the table's last column.
    index: Option<Column>,
}

/// A leaf of the schema, whose columns are read on first use.
struct LazyLeaf {
    /// `None` for images and other binary data, which are never read.
    shape: Option<Shape>,
    columns: OnceCell<Vec<Column>>,
}

pub(super) fn open(input: Input) -> Result<Table> {
    guarded("Parquet file", || {
        let metadata = match &input {
            Input::File(path) => ParquetMetaDataReader::new().parse_and_finish(&File::open(path)?)?,
            Input::Bytes(bytes) => ParquetMetaDataReader::new().parse_and_finish(bytes)?,
        };
        let footer = metadata.file_metadata().clone();
        let rows = usize::try_from(footer.num_rows())?;
        limits::check("rows", rows, limits::STEPS)?;
        let footer_value =
            |key: &str| footer.key_value_metadata()?.iter().find(|pair| pair.key == key)?.value.as_deref();
        let time_types = footer_value("ARROW:schema").and_then(arrow_schema::time_types).unwrap_or_default();
        let mut file =
            Parquet { input, metadata, time_types, leaves: Vec::new(), places: Vec::new(), index: None };

        let mut names = Vec::new();
        for (leaf, descriptor) in footer.schema_descr().columns().iter().enumerate() {
            let mut name = name_of(descriptor);
            let shape = Leaf::new(&file, leaf).shape()?;
            // pandas' index of dates often has no name.
            if name == "__index_level_0__"
                && Leaf::new(&file, leaf).holds_times()
                && !names.contains(&TIME.into())
            {
                name = TIME.into();
            }
            let width = shape.as_ref().map_or(1, Shape::width);
            names.extend(
                (0..width).map(|place| if width > 1 { format!("{name}_{place}") } else { name.clone() }),
            );
            file.places.extend((0..width).map(|place| (leaf, place)));
            file.leaves.push(LazyLeaf { shape, columns: OnceCell::new() });
            limits::check("columns", names.len(), 16 * limits::WIDTH)?;
        }
        if let Some((name, index)) =
            footer_value("pandas").and_then(range_index).filter(|(name, _)| !names.contains(name))
        {
            names.push(name);
            file.index = Some(index);
        }
        // The rows are counted from a real column, since the footer may claim any number.
        match file.leaves.iter().position(|leaf| leaf.shape.is_some()) {
            Some(leaf) => Leaf::new(&file, leaf).check_rows(rows)?,
            None => return Err("it has no column of numbers or text".into()),
        }
        Ok(Table::typed(vec![names], rows, file))
    })
}

/// A leaf's path, joined by underscores, without the parts that only encode a list.
fn name_of(descriptor: &ColumnDescriptor) -> String {
    let is_name = |&(depth, part): &(usize, &String)| {
        depth == 0 || descriptor.max_rep_level() == 0 || !LIST_PARTS.contains(&&part[..])
    };
    let parts = descriptor.path().parts().iter().enumerate().filter(is_name);
    parts.map(|(_, part)| part.trim()).collect::<Vec<_>>().join("_")
}

/// A named index that pandas keeps as a range, and not as a column.
fn range_index(json: &str) -> Option<(String, Column)> {
    let metadata: Value = serde_json::from_str(json).ok()?;
    let index = metadata["index_columns"].as_array()?.iter().find(|index| index["kind"] == "range")?;
    let column = Column::Range { start: index["start"].as_i64()?, step: index["step"].as_i64()? };
    Some((index["name"].as_str()?.into(), column))
}

impl Parquet {
    fn pages(&self, group: &RowGroupMetaData, leaf: usize) -> Foreign<Box<dyn PageReader>> {
        let chunk = group.column(leaf);
        let rows = usize::try_from(group.num_rows())?;
        Ok(match &self.input {
            Input::File(path) => {
                Box::new(SerializedPageReader::new(Arc::new(File::open(path)?), chunk, rows, None)?)
            }
            Input::Bytes(bytes) => {
                Box::new(SerializedPageReader::new(Arc::new(bytes.clone()), chunk, rows, None)?)
            }
        })
    }
}

impl Store for Parquet {
    fn column(&self, position: usize) -> Result<&Column> {
        if let Some(index) = self.index.as_ref().filter(|_| position == self.places.len()) {
            return Ok(index);
        }
        let (leaf, place) = self.places[position];
        let LazyLeaf { shape, columns } = &self.leaves[leaf];
        if let Some(columns) = columns.get() {
            return Ok(&columns[place]);
        }
        let read = match shape {
            Some(shape) => guarded("Parquet file", || Leaf::new(self, leaf).columns(shape))?,
            None => vec![Column::Numbers(Vec::new())],
        };
        Ok(&columns.get_or_init(|| read)[place])
    }
}
