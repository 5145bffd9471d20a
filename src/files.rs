//! Writing files so that a failure leaves the old file whole, and reading them with checks of size and version.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::error::{Error, Result};
use crate::limits;

/// Writes a temporary file beside `path`, flushes it to the disk, and only then renames it to `path`.
pub(crate) fn replace(path: &Path, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> Result<()> {
    let mut partial = path.as_os_str().to_owned();
    partial.push(".partial");
    let attempt = || {
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
        let mut file = BufWriter::new(File::create(&partial)?);
        write(&mut file)?;
        file.flush()?;
        file.get_ref().sync_all()?;
        fs::rename(&partial, path)
    };
    attempt().inspect_err(|_| drop(fs::remove_file(&partial))).map_err(Error::io(path))
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    replace(path, |file| file.write_all(bytes))
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    replace(path, |file| {
        serde_json::to_writer_pretty(&mut *file, value)?;
        writeln!(file)
    })
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    let size = fs::metadata(path).map_err(Error::io(path))?.len();
    if size > limits::FILE_BYTES as u64 {
        return Err(Error::stored(path, format!("{size} bytes is past the limit of {}", limits::FILE_BYTES)));
    }
    fs::read(path).map_err(Error::io(path))
}

pub(crate) fn damaged(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::stored(path, format!("the file is damaged ({cause})"))
}

/// The `version` of a JSON file.
pub(crate) fn version_of(path: &Path, json: &[u8]) -> Result<u64> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u64,
    }
    serde_json::from_slice(json).map(|Versioned { version }| version).map_err(|cause| damaged(path, cause))
}

/// Parses JSON that has a `version`. The version is checked first, since a newer layout may not parse at all.
pub(crate) fn parse_versioned<T: DeserializeOwned>(path: &Path, json: &[u8], newest: u64) -> Result<T> {
    let version = version_of(path, json)?;
    if version > newest {
        let cause =
            format!("format version {version} is newer than this dtil reads ({newest}); upgrade dtil");
        return Err(Error::stored(path, cause));
    }
    serde_json::from_slice(json).map_err(|cause| damaged(path, cause))
}

/// SHA-256 of the parts, in hexadecimal.
pub(crate) fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut hash = Sha256::new();
    parts.into_iter().for_each(|part| hash.update(part));
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}
