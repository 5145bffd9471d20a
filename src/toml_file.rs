//! Reading TOML as people save it.

use std::path::Path;

use serde_json::{Map, Value};

use crate::error::{Error, Result};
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
