//! Demonstrations as tables, either in our native layout (`episode`, `step`, `agent`, `obs_0`…) or with the user's
//! column names.
//!
//! Reading gives each column a meaning (`placing`), parses the rows (`sheet`), blanks lost points (`lost`), sorts the
//! rows (`ordering`), and builds episodes from them (`assemble`).

mod alignment;
mod assemble;
mod columns;
pub(crate) mod derived;
mod fields;
mod filling;
mod guess;
mod layouts;
mod lost;
pub(crate) mod movement;
mod ordering;
mod part;
mod placing;
pub(crate) mod points;
mod sheet;
mod steps;
mod survey;
mod wide;
mod write;

pub use columns::{Columns, Files};
use sheet::Sheet;
pub(super) use write::write;

use super::Demonstrations;
use super::source::{Expected, Opened, Source, Table, plain};
use crate::error::{Error, Result, ensure};
use crate::text::look_alike_note;

/// The plain names that identify a header in the native layout, wherever it stands.
const NATIVE_NAMES: [&str; 6] = ["episode", "step", "agent", "obs0", "action", "action0"];

fn open(sources: Vec<Source>, names: &[String]) -> Result<Opened> {
    let headerless = |_: &[String], _: bool| (!names.is_empty()).then(|| names.to_vec());
    let opened = Opened::all(sources, Expected { header_names: &NATIVE_NAMES, headerless: &headerless })?;
    ensure!(!opened.tables.is_empty(), Error::data, "there are no tables");
    Ok(opened)
}

/// If each table holds some agents or some columns of a single episode, `recording` is that episode's name.
pub(super) fn read(sources: Vec<Source>, recording: &str, columns: &Columns) -> Result<Demonstrations> {
    columns.check()?;
    let Opened { tables, mut notes } = open(sources, &columns.names)?;
    let mut columns = guess::completed(columns, &tables[0], &mut notes)?;
    // Columns remembered by a model describe the tables that it was trained on. If they fail on tables in the native
    // layout, only their keys about labels and times are kept.
    let is_native = |table: &Table| {
        ["obs0", "episode", "step", "agent"]
            .iter()
            .all(|key| table.names.iter().any(|name| plain(name) == *key))
    };
    let mut sheet = match Sheet::read(&tables, recording, &columns) {
        Err(_) if columns.is_remembered && tables.iter().all(is_native) => {
            columns = columns.for_labels();
            Sheet::read(&tables, recording, &columns)?
        }
        sheet => sheet?,
    };
    notes.extend(notes_on_names(&sheet, &tables));
    drop(tables);
    sheet.notes.extend(notes);
    lost::blank_lost_points(&mut sheet, &columns)?;
    ordering::put_in_order(&mut sheet, &columns)?;

    let mut demos = assemble::assemble(sheet, &columns)?
        .described_by(Columns { is_remembered: false, ..columns.clone() });
    if columns.degrees.is_none() && demos.latitude_axis(0).is_some() && !demos.tracks[0].positions.is_empty()
    {
        demos
            .notes
            .push("guessed that the position is in degrees; `degrees` in a columns file settles it".into());
    }
    demos.check_degrees()?;
    Ok(demos)
}

/// Notes on names that a guessed encoding may have garbled, and on pairs of names that look alike.
fn notes_on_names(sheet: &Sheet, tables: &[Table]) -> Vec<String> {
    let ids = [("episodes", &sheet.episodes), ("agents", &sheet.agents), ("subtasks", &sheet.subtasks)];
    let categories = sheet.fields.iter().map(|field| ("categories", &field.categories));
    let lists: Vec<(&str, &Vec<String>)> =
        ids.iter().map(|(kind, names)| (*kind, &names.list)).chain(categories).collect();
    let names =
        || lists.iter().flat_map(|(_, names)| *names).chain(sheet.fields.iter().map(|field| &field.name));
    let garbled = tables.iter().find_map(|table| table.encoding_note(names()));
    garbled
        .into_iter()
        .chain(lists.iter().filter_map(|(kind, names)| look_alike_note(kind, *names)))
        .collect()
}
