//! Demonstrations as tables: in our own layout, or with their owners' column names.

mod assemble;
pub(super) mod cells;
mod columns;
pub(crate) mod derived;
mod filling;
mod guess;
pub(super) mod header;
#[cfg(feature = "parquet")]
mod parquet;
mod placing;
mod sheet;
mod steps;
mod survey;
mod wide;
mod write;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

pub use columns::Columns;
use header::Table;
use sheet::{Sheet, Source};
pub(super) use write::write;

use super::{Demonstrations, Format};
use crate::error::{Error, Place, Result, ensure};
use crate::{files, text};

/// The names by which a header in our own layout is known, wherever it stands.
const OWN_NAMES: [&str; 6] = ["episode", "step", "agent", "obs0", "action", "action0"];

pub(super) fn parse(bytes: &[u8]) -> Result<Table> {
    if bytes.starts_with(b"PAR1") {
        #[cfg(feature = "parquet")]
        return Table::find(&parquet::to_csv(bytes)?, &[], 0);
        #[cfg(not(feature = "parquet"))]
        return Err(Error::data(
            "this build does not read Parquet; build it with `--features parquet`, or save the table as CSV",
        ));
    }
    Table::find(bytes, &OWN_NAMES, 3)
}

/// The tables in a file or a folder, and a note of any other files there.
fn sources(path: &Path) -> Result<(Vec<Source>, Option<String>)> {
    let (mut paths, mut others) = (vec![path.to_owned()], Vec::new());
    if path.is_dir() {
        let entries = std::fs::read_dir(path)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>());
        let is_hidden =
            |path: &PathBuf| path.file_name().is_some_and(|name| name.to_string_lossy().starts_with('.'));
        let mut entries: Vec<PathBuf> =
            entries.map_err(Error::io(path))?.into_iter().filter(|path| !is_hidden(path)).collect();
        entries.sort();
        (paths, others) = entries
            .into_iter()
            .partition(|path| matches!(Format::of_name(path), Some(Format::Csv | Format::Parquet)));
        ensure!(
            !paths.is_empty(),
            Error::data,
            "the folder has no tables: files that end in .csv, .tsv, .txt or .parquet"
        );
    }
    let read = |path: PathBuf| {
        let table = parse(&files::read(&path)?)
            .map_err(|error| error.within(Place { file: Some(path.clone()), ..Place::default() }))?;
        Ok((Some(path), table))
    };
    let others =
        text::listed(others.iter().filter_map(|path| path.file_name()).map(|name| name.to_string_lossy()));
    Ok((
        paths.into_iter().map(read).collect::<Result<_>>()?,
        others.map(|names| format!("ignored {names}, which are not tables")),
    ))
}

pub(super) fn load(path: &Path, columns: &Columns) -> Result<Demonstrations> {
    let (sources, note) = sources(path)?;
    let mut demos = read(sources, columns)?;
    demos.notes.extend(note);
    Ok(demos)
}

pub(super) fn read(sources: Vec<Source>, columns: &Columns) -> Result<Demonstrations> {
    columns.check()?;
    // A model's columns are those of its own kind of table, which one in our layout is not.
    let is_own = |(_, table): &Source| {
        ["obs0", "episode", "step", "agent"]
            .iter()
            .all(|own| table.names.iter().any(|name| header::plain(name) == *own))
    };
    let for_labels = columns.for_labels();
    let (columns, mut sheet) = match Sheet::read(&sources, columns) {
        Err(_) if columns.is_remembered && sources.iter().all(is_own) => {
            (&for_labels, Sheet::read(&sources, &for_labels)?)
        }
        sheet => (columns, sheet?),
    };
    let is_guessed = sources.iter().any(|(_, table)| table.is_guessed);
    drop(sources);
    let all_names = [("episodes", &sheet.episodes), ("agents", &sheet.agents), ("subtasks", &sheet.subtasks)];
    let mut notes = Vec::new();
    if let Some(name) =
        all_names.iter().flat_map(|(_, names)| &names.list).find(|name| is_guessed && !name.is_ascii())
    {
        notes.push(format!("the file is not UTF-8, and was read as Windows-1252; if the name `{name}` looks wrong, save it as UTF-8"));
    }
    let categories = sheet.fields.iter().map(|field| ("categories", &field.categories));
    for (kind, names) in all_names.iter().map(|(kind, names)| (*kind, &names.list)).chain(categories) {
        let mut seen = HashMap::new();
        let twins = names.iter().find_map(|name| Some((seen.insert(text::skeleton(name), name)?, name)));
        notes.extend(twins.map(|(first, second)| {
            format!("`{first}` and `{second}` look alike, but are read as two {kind}")
        }));
    }
    sheet.notes.extend(notes);
    let remembered = Columns { is_remembered: true, ..columns.clone() };
    let is_told = remembered != Columns { is_remembered: true, ..Columns::default() };
    let mut demos =
        Demonstrations { columns: is_told.then_some(remembered), ..assemble::assemble(sheet, columns)? };
    if columns.degrees.is_none() && demos.latitude_axis(0).is_some() && !demos.tracks[0].positions.is_empty()
    {
        demos
            .notes
            .push("guessed that the position is in degrees; `degrees` in a columns file settles it".into());
    }
    demos.check_degrees().map(|()| demos)
}

impl Columns {
    /// A first draft for a table, or for the first in a folder, with the names of the columns that it has.
    pub fn guess(path: impl AsRef<Path>) -> Result<(Self, Vec<String>)> {
        let path = path.as_ref();
        ensure!(
            path.is_dir() || matches!(Format::of_content(path)?, Format::Csv | Format::Parquet),
            Error::data,
            "this is not a table"
        );
        let (_, table) = sources(path)?.0.swap_remove(0);
        Ok((guess::guess(&table)?, table.names))
    }
}
