//! A table that a program builds in memory.

use jiff::SignedDuration;

use super::cells::trimmed;
use super::column::Column;
use super::table::Table;
use crate::demos::time::{TypedTime, day_after_1970};
use crate::error::{Error, Result, ensure};
use crate::text::counted;

/// A table of typed columns in memory, such as those of a DataFrame.
///
/// It is read by the same rules as a file, but its numbers and times keep their types and never pass through text.
/// All columns must have the same length, which is checked when the frame is read.
///
/// ```
/// use dtil::demos::{Frame, Source};
///
/// let frame = Frame::new("monday")
///     .durations("time", [0, 40_000_000, 80_000_000].map(Some))
///     .numbers("x", vec![0.5, 0.75, 1.5])
///     .texts("subtask", ["walk", "", "run"]);
/// let columns = dtil::Columns::from_toml("movement = ['x']")?;
/// let demos = dtil::Demonstrations::from_sources([Source::Frame(frame)], &columns)?;
/// assert_eq!(demos.episode(0).time(1), "0.04");
/// # Ok::<(), dtil::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct Frame {
    title: String,
    /// The header rows above the names.
    upper_rows: Vec<Vec<String>>,
    names: Vec<String>,
    columns: Vec<Column>,
    lengths: Vec<usize>,
}

impl Frame {
    /// A frame with no columns. Without an episode column, `title` names the episode, as a file's name would. If the
    /// title is empty, the frame's position among the sources is used.
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), ..Self::default() }
    }

    /// Adds a header row, above the column names and below any header row added before. It needs a cell for each
    /// column.
    pub fn header_row(mut self, cells: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.upper_rows.push(cells.into_iter().map(Into::into).collect());
        self
    }

    /// Adds a column of numbers. NaN marks a missing value.
    pub fn numbers(self, name: &str, values: Vec<f64>) -> Self {
        self.with(name, values.len(), Column::Numbers(values))
    }

    /// Adds a column of single-precision numbers. NaN marks a missing value. Each number is widened to the shortest
    /// decimal that it stands for, so 0.1 stays 0.1.
    pub fn singles(self, name: &str, values: Vec<f32>) -> Self {
        self.with(name, values.len(), Column::Singles(values))
    }

    /// Adds a column of integers. They keep all their digits when they are used as names or times.
    pub fn wholes(self, name: &str, values: impl IntoIterator<Item = Option<i64>>) -> Self {
        let values: Vec<_> = values.into_iter().collect();
        self.with(name, values.len(), Column::Wholes(values))
    }

    /// Adds a column of names or categories. An empty text marks a missing value.
    pub fn texts(self, name: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut length = 0;
        let column = Column::of_texts(values.into_iter().inspect(|_| length += 1));
        self.with(name, length, column)
    }

    /// Adds a column of durations, in nanoseconds.
    pub fn durations(self, name: &str, values: impl IntoIterator<Item = Option<i64>>) -> Self {
        self.times(name, values, |count| Some(TypedTime::Duration(SignedDuration::from_nanos(count))))
    }

    /// Adds a column of dates without a time, in days since 1970.
    pub fn days(self, name: &str, values: impl IntoIterator<Item = Option<i64>>) -> Self {
        self.times(name, values, |count| day_after_1970(count).map(TypedTime::Day))
    }

    /// Adds a column of dates and times, in nanoseconds since 1970, with an optional time zone.
    ///
    /// # Errors
    ///
    /// [`Error::Data`] if `zone` is neither a known name, such as `Europe/Berlin`, nor an offset, such as `+02:00`.
    pub fn dates(
        self,
        name: &str,
        values: impl IntoIterator<Item = Option<i64>>,
        zone: Option<&str>,
    ) -> Result<Self> {
        let zone = zone
            .map(TypedTime::zone)
            .transpose()
            .map_err(|cause| Error::data(format!("column `{name}`: {cause}")))?;
        Ok(self.times(name, values, |count| TypedTime::since_1970(count.into(), zone.as_ref())))
    }

    fn times(
        self,
        name: &str,
        counts: impl IntoIterator<Item = Option<i64>>,
        time: impl Fn(i64) -> Option<TypedTime>,
    ) -> Self {
        let times: Vec<_> = counts.into_iter().map(|count| count.and_then(&time)).collect();
        self.with(name, times.len(), Column::Times(times))
    }

    fn with(mut self, name: &str, length: usize, column: Column) -> Self {
        self.names.push(trimmed(name).into());
        self.lengths.push(length);
        self.columns.push(column);
        self
    }

    pub(super) fn into_table(self) -> Result<Table> {
        let Self { title, mut upper_rows, names, columns, lengths } = self;
        let rows = *lengths.first().ok_or_else(|| Error::data("the table has no columns"))?;
        for (name, &length) in names.iter().zip(&lengths) {
            ensure!(
                length == rows,
                Error::data,
                "column `{name}` has {}, but `{}` has {rows}",
                counted(length, "value"),
                names[0]
            );
        }
        ensure!(
            upper_rows.iter().all(|row| row.len() == names.len()),
            Error::data,
            "each header row needs a cell for each of the {}",
            counted(names.len(), "column")
        );
        upper_rows.push(names);
        let mut table = Table::typed(upper_rows, rows, columns);
        table.title = title;
        Ok(table)
    }
}
