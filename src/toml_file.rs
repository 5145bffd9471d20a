//! Reading TOML, with tolerance for the encodings, line endings and stray characters that editors leave in it.

use std::path::Path;

use serde_json::{Map, Value};

use crate::error::{Error, Result};
use crate::{files, text};

pub(crate) type Table = Map<String, Value>;

pub(crate) fn parse(toml: &str) -> Result<Table> {
    let toml = toml.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ");
    toml::from_str(toml.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}'))
        .map_err(|cause| explain(&toml, &cause))
}

/// Quotes the faulty line, with a hint if it shows a common mistake.
fn explain(toml: &str, cause: &toml::de::Error) -> Error {
    let before = cause.span().and_then(|span| toml.get(..span.start));
    let line = before.map_or(0, |before| before.matches('\n').count());
    let content = toml.lines().nth(line).unwrap_or_default().trim();
    let hint = if content.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if has_comma_between_digits(content) && !content.contains('[') {
        "; write numbers with a decimal point and no commas"
    } else {
        ""
    };
    Error::Settings(format!("line {}, `{content}`: {}{hint}", line + 1, cause.message().trim()))
}

fn has_comma_between_digits(line: &str) -> bool {
    line.as_bytes().windows(3).any(|run| matches!(run, [b'0'..=b'9', b',', b'0'..=b'9']))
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
