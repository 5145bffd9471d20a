//! Demonstrations as a table with one row for each agent and step.

mod assemble;
mod cells;
mod columns;
mod rows;
mod write;

use std::collections::HashMap;

pub(super) use write::write;

use super::Demonstrations;
use crate::error::{Error, Result};
use crate::text;

pub(super) fn read(bytes: &[u8]) -> Result<Demonstrations> {
    let decoded = text::decode(bytes).map_err(Error::data)?;
    // Old Macs end lines with a lone carriage return.
    let text =
        if decoded.text.contains('\n') { decoded.text } else { decoded.text.replace('\r', "\n").into() };
    let sheet = rows::Sheet::read(text.trim_end_matches(['\u{1a}', '\0']))?;
    let mut notes = sheet.columns.notes.clone();
    if let Some(name) = sheet.names().find(|name| decoded.guessed && !name.is_ascii()) {
        notes.push(format!("the file is not UTF-8, and was read as Windows-1252; if the name `{name}` looks wrong, save it as UTF-8"));
    }
    for (kind, names) in
        [("episodes", &sheet.episodes), ("agents", &sheet.agents), ("subtasks", &sheet.subtasks)]
    {
        let mut seen = HashMap::new();
        let twins = names.list.iter().find_map(|name| Some((seen.insert(text::skeleton(name), name)?, name)));
        notes.extend(twins.map(|(first, second)| {
            format!("`{first}` and `{second}` look alike, but are read as two {kind}")
        }));
    }
    Ok(Demonstrations { notes, ..assemble::assemble(sheet)? })
}
