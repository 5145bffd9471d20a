//! Laying TOML over defaults, with a useful message for each way in which it can be wrong.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{Error, Result, ensure};
use crate::text;
pub(crate) use crate::toml_file::{Table, load, parse};

/// `base` with the table's values in place of its own. Names match whatever their case, dashes or spaces.
pub(crate) fn apply<T: Serialize + DeserializeOwned>(base: &T, table: Table) -> Result<T> {
    let mut tree = serde_json::to_value(base).map_err(|cause| Error::Settings(cause.to_string()))?;
    let mut changes = Vec::new();
    flatten("", Value::Object(table), &mut changes);
    for (index, (path, value)) in changes.iter().enumerate() {
        ensure!(
            changes[..index].iter().all(|(earlier, _)| earlier != path),
            Error::Settings,
            "setting `{path}` is given twice"
        );
        let Some(slot) = tree.pointer_mut(&format!("/{}", path.replace('.', "/"))) else {
            return Err(unknown(path, tree));
        };
        if slot.is_object() {
            ensure!(value.is_object(), Error::Settings, "`{path}` is a group of settings, not a value");
            continue;
        }
        // People write 2e4 for a count, so a whole float is read as an integer unless the setting is a float.
        let is_whole = |number: f64| number.fract() == 0.0 && number.abs() < 1e15;
        *slot = match value.as_f64() {
            Some(number) if !slot.is_f64() && value.is_f64() && is_whole(number) => (number as i64).into(),
            _ => value.clone(),
        };
        // Deserialise after each change, so that an error can name the setting that caused it.
        T::deserialize(&tree).map_err(|cause| Error::Settings(format!("setting `{path}`: {cause}")))?;
    }
    T::deserialize(&tree).map_err(|cause| Error::Settings(cause.to_string()))
}

/// Appends each value in a tree to `leaves`, with its dotted name. `path` is the name of the tree itself.
pub(crate) fn flatten(path: &str, value: Value, leaves: &mut Vec<(String, Value)>) {
    match value {
        Value::Object(group) if !group.is_empty() || path.is_empty() => {
            for (name, value) in group {
                flatten(&join(path, &text::plain_name(&name)), value, leaves);
            }
        }
        value => leaves.push((path.into(), value)),
    }
}

pub(super) fn join(path: &str, name: &str) -> String {
    if path.is_empty() { name.into() } else { format!("{path}.{name}") }
}

/// The error for an unknown setting, which suggests the nearest known name.
fn unknown(path: &str, tree: Value) -> Error {
    let mut known = Vec::new();
    flatten("", tree, &mut known);
    let last = |path: &str| path.rsplit('.').next().unwrap_or_default().to_owned();
    // A setting in the wrong group is as likely as a typo, so the last part of the name counts most.
    let distance = |name: &&String| {
        4 * strsim::damerau_levenshtein(&last(path), &last(name)) + strsim::damerau_levenshtein(path, name)
    };
    let nearest = known.iter().map(|(name, _)| name).min_by_key(distance);
    Error::Settings(format!(
        "unknown setting `{path}`; did you mean `{}`?",
        nearest.map_or("", String::as_str)
    ))
}
