//! Laying TOML over defaults, with a useful message for each way in which it can be wrong.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::error::{Error, Result, ensure};
use crate::{files, text};

pub(crate) type Table = Map<String, Value>;

pub(crate) fn parse(toml: &str) -> Result<Table> {
    let toml = toml.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ");
    let explain = |cause: toml::de::Error| {
        let line = cause
            .span()
            .and_then(|span| toml.get(..span.start))
            .map_or(0, |before| before.matches('\n').count());
        let content = toml.lines().nth(line).unwrap_or_default().trim();
        let decimal_comma = content
            .as_bytes()
            .windows(3)
            .any(|run| run[0].is_ascii_digit() && run[1] == b',' && run[2].is_ascii_digit());
        let hint = match () {
            () if content.contains(['“', '”', '‘', '’']) => "; use straight quotes",
            () if decimal_comma && !content.contains('[') => {
                "; write numbers with a decimal point and no commas"
            }
            () => "",
        };
        Error::Settings(format!("line {}, `{content}`: {}{hint}", line + 1, cause.message().trim()))
    };
    toml::from_str(toml.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}')).map_err(explain)
}

/// Reads a TOML file in any common encoding, hands it to `read`, and puts the file's name in any error.
pub(crate) fn load<T>(path: &Path, read: impl FnOnce(Table) -> Result<T>) -> Result<T> {
    let bytes = files::read(path)?;
    let parsed = text::decode(&bytes).map_err(Error::Settings).and_then(|decoded| parse(&decoded.text));
    parsed.and_then(read).map_err(|error| match error {
        Error::Settings(cause) => Error::Settings(format!("{}: {cause}", path.display())),
        other => other,
    })
}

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
        *slot = match value.as_f64() {
            // People write 2e4 for a count.
            Some(number)
                if !slot.is_f64() && value.is_f64() && number.fract() == 0.0 && number.abs() < 1e15 =>
            {
                (number as i64).into()
            }
            _ => value.clone(),
        };
        // Trying after each change is what lets an error name its setting.
        T::deserialize(&tree).map_err(|cause| Error::Settings(format!("setting `{path}`: {cause}")))?;
    }
    T::deserialize(&tree).map_err(|cause| Error::Settings(cause.to_string()))
}

/// Every value under its dotted name.
pub(crate) fn flatten(path: &str, value: Value, leaves: &mut Vec<(String, Value)>) {
    match value {
        Value::Object(group) if !group.is_empty() || path.is_empty() => {
            group
                .into_iter()
                .for_each(|(name, value)| flatten(&join(path, &text::plain_name(&name)), value, leaves));
        }
        value => leaves.push((path.into(), value)),
    }
}

pub(super) fn join(path: &str, name: &str) -> String {
    if path.is_empty() { name.into() } else { format!("{path}.{name}") }
}

fn unknown(path: &str, tree: Value) -> Error {
    let mut known = Vec::new();
    flatten("", tree, &mut known);
    let last = |path: &str| path.rsplit('.').next().unwrap_or_default().to_owned();
    // A setting in the wrong group is as likely as a slip of the finger, so the last part counts most.
    let distance = |name: &&String| {
        4 * strsim::damerau_levenshtein(&last(path), &last(name)) + strsim::damerau_levenshtein(path, name)
    };
    let nearest = known.iter().map(|(name, _)| name).min_by_key(distance);
    Error::Settings(format!(
        "unknown setting `{path}`; did you mean `{}`?",
        nearest.map_or("", String::as_str)
    ))
}
