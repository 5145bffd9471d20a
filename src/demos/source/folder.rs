//! Folders of tables: plain ones, partitioned ones, and LeRobot's.

use std::fs;
use std::path::{Path, PathBuf};

use super::{Expected, Opened};
use crate::demos::Format;
use crate::error::{Error, Result, ensure};
use crate::text::listed;

/// How deep folders are searched. The limit stops a loop of symbolic links.
const MAX_DEPTH: usize = 8;
/// How Spark, Dask and Arrow start the names of a table's pieces.
const PIECE_PREFIXES: [&str; 2] = ["part-", "part."];
/// Files whose names start with these describe a data set, and are not tables.
const PROSE_PREFIXES: [&str; 3] = ["readme", "license", "licence"];
/// Files whose names start with these are hidden, or are other programs' metadata and lock files.
const HIDDEN_PREFIXES: [&str; 5] = ["_SUCCESS", "_metadata", "_common_metadata", ".", "~$"];

pub(super) fn open(folder: &Path, expected: Expected<'_>) -> Result<Opened> {
    let info = folder.join("meta/info.json");
    let data = folder.join("data");
    let is_lerobot = info.is_file() && data.is_dir();
    let (mut paths, mut others) = (Vec::new(), Vec::new());
    find_tables(if is_lerobot { &data } else { folder }, 0, &mut paths, &mut others)?;
    ensure!(
        !paths.is_empty(),
        Error::data,
        "the folder has no tables: files that end in .csv, .tsv, .txt, .parquet, .xlsx or .h5"
    );
    let rate = if is_lerobot { lerobot_rate(&info) } else { None };
    let canonical = folder.canonicalize().map_err(Error::io(folder))?;
    let folder_name = canonical.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let mut combined = Opened::default();
    for path in paths {
        let mut opened = Opened::from_file(&path, expected)?;
        let subfolders = path.strip_prefix(folder).ok().and_then(Path::parent).into_iter().flatten();
        let subfolders: Vec<String> = subfolders.map(|name| name.to_string_lossy().into_owned()).collect();
        let partitions: Vec<(&str, &str)> =
            subfolders.iter().filter_map(|name| name.split_once('=')).collect();
        for table in &mut opened.tables {
            for (key, value) in &partitions {
                let key = percent_decoded(key);
                if !table.names.contains(&key) {
                    let value = percent_decoded(value).replace("__HIVE_DEFAULT_PARTITION__", "");
                    table.add_constant(key, value);
                }
            }
            table.rate = rate;
            let is_named_as_piece = PIECE_PREFIXES.iter().any(|start| table.title.starts_with(start));
            table.is_piece = is_lerobot || !partitions.is_empty() || table.is_columnar() && is_named_as_piece;
            table.title = match table.is_piece {
                true => folder_name.clone(),
                false => {
                    subfolders.iter().chain([&table.title]).map(String::as_str).collect::<Vec<_>>().join("/")
                }
            };
        }
        combined.add(opened);
    }
    let others = others.iter().filter_map(|path| path.strip_prefix(folder).ok()).map(Path::display);
    if let Some(names) = listed(others) {
        combined.notes.push(format!("ignored {names}, which are not tables of the same kind"));
    }
    Ok(combined)
}

/// The frame rate in a LeRobot data set's `info.json`, if it has a valid one.
fn lerobot_rate(info: &Path) -> Option<f64> {
    let info: serde_json::Value = serde_json::from_slice(&fs::read(info).ok()?).ok()?;
    info["fps"].as_f64().filter(|rate| rate.is_normal() && *rate > 0.0)
}

/// Adds a folder's tables to `tables`, sorted by name, and its other entries to `others`. Subfolders are searched only
/// if the folder itself has no table.
fn find_tables(
    folder: &Path,
    depth: usize,
    tables: &mut Vec<PathBuf>,
    others: &mut Vec<PathBuf>,
) -> Result<()> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.map_err(Error::io(folder))?;
    let is_hidden = |name: &str| HIDDEN_PREFIXES.iter().any(|start| name.starts_with(start));
    entries.retain(|path| !is_hidden(&path.file_name().unwrap_or_default().to_string_lossy()));
    entries.sort();
    let format = |path: &PathBuf| {
        let name = path.file_name()?.to_string_lossy();
        let is_prose = PROSE_PREFIXES.iter().any(|start| name.to_lowercase().starts_with(start));
        Format::of_name(Path::new(name.strip_suffix(".gz").unwrap_or(&name)))
            .filter(|format| format.is_table() && path.is_file() && !is_prose)
    };
    // CSV and Parquet win over other formats, because a workbook of notes or DeepLabCut's HDF5 copy often lies
    // beside them.
    let is_plain = |format: Format| matches!(format, Format::Csv | Format::Parquet);
    let has_plain = entries.iter().filter_map(format).any(is_plain);
    let is_wanted = |path: &PathBuf| format(path).is_some_and(|format| is_plain(format) || !has_plain);
    let (found, rest): (Vec<_>, Vec<_>) = entries.into_iter().partition(is_wanted);
    for path in rest {
        if found.is_empty() && path.is_dir() && depth < MAX_DEPTH {
            find_tables(&path, depth + 1, tables, others)?;
        } else {
            others.push(path);
        }
    }
    tables.extend(found);
    Ok(())
}

/// Decodes escapes such as `%20` in the name of a partition's folder.
fn percent_decoded(name: &str) -> String {
    let mut pieces = name.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(piece.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into()
}
