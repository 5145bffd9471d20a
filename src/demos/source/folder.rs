//! Folders of tables: plain ones, partitioned ones, and LeRobot's.

use std::fs;
use std::path::{Path, PathBuf};

use super::{Expected, Opened};
use crate::demos::Format;
use crate::error::{Error, Result, ensure};
use crate::text::listed;

/// No data set nests deeper, and a loop of links would never end.
const DEEPEST: usize = 8;
/// How Spark, Dask and Arrow start the names of a table's pieces.
const PIECES: [&str; 2] = ["part-", "part."];
/// How the names of files start that only describe a data set.
const PROSE: [&str; 3] = ["readme", "license", "licence"];

pub(super) fn open(folder: &Path, expected: Expected<'_>) -> Result<Opened> {
    let (info, data) = (folder.join("meta/info.json"), folder.join("data"));
    let is_lerobot = info.is_file() && data.is_dir();
    let (mut paths, mut others) = (Vec::new(), Vec::new());
    find_tables(if is_lerobot { &data } else { folder }, 0, &mut paths, &mut others)?;
    ensure!(
        !paths.is_empty(),
        Error::data,
        "the folder has no tables: files that end in .csv, .tsv, .txt, .parquet, .xlsx or .h5"
    );
    let rate = is_lerobot
        .then(|| serde_json::from_slice::<serde_json::Value>(&fs::read(&info).ok()?).ok()?["fps"].as_f64());
    let own_name = folder
        .canonicalize()
        .map_err(Error::io(folder))?
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    let mut all = Opened::default();
    for path in paths {
        let mut own = Opened::of_file(&path, expected)?;
        let inner = path.strip_prefix(folder).ok().and_then(Path::parent).into_iter().flatten();
        let inner: Vec<String> = inner.map(|name| name.to_string_lossy().into_owned()).collect();
        let partitions: Vec<(&str, &str)> = inner.iter().filter_map(|name| name.split_once('=')).collect();
        for table in &mut own.tables {
            for (key, value) in &partitions {
                if !table.names.iter().any(|name| name == key) {
                    table.add_constant(
                        unescaped(key),
                        unescaped(value).replace("__HIVE_DEFAULT_PARTITION__", ""),
                    );
                }
            }
            table.rate = rate.flatten().filter(|rate| rate.is_normal() && *rate > 0.0);
            table.is_piece = is_lerobot
                || !partitions.is_empty()
                || table.is_columnar() && PIECES.iter().any(|start| table.title.starts_with(start));
            table.title = match table.is_piece {
                true => own_name.clone(),
                false => inner.iter().chain([&table.title]).map(String::as_str).collect::<Vec<_>>().join("/"),
            };
        }
        all.add(own);
    }
    let others = others.iter().filter_map(|path| path.strip_prefix(folder).ok()).map(Path::display);
    all.notes.extend(
        listed(others).map(|names| format!("ignored {names}, which are not tables of the same kind")),
    );
    Ok(all)
}

/// A folder's own tables, in order. If it has none, those of the folders within it.
fn find_tables(
    folder: &Path,
    depth: usize,
    tables: &mut Vec<PathBuf>,
    others: &mut Vec<PathBuf>,
) -> Result<()> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.map_err(Error::io(folder))?;
    // Programs keep their own books in such files.
    let is_hidden = |name: &str| {
        ["_SUCCESS", "_metadata", "_common_metadata", ".", "~$"].iter().any(|start| name.starts_with(start))
    };
    entries.retain(|path| !is_hidden(&path.file_name().unwrap_or_default().to_string_lossy()));
    entries.sort();
    let format = |path: &PathBuf| {
        let name = path.file_name()?.to_string_lossy();
        let is_prose = PROSE.iter().any(|start| name.to_lowercase().starts_with(start));
        Format::of_name(Path::new(name.strip_suffix(".gz").unwrap_or(&name)))
            .filter(|own| own.is_table() && path.is_file() && !is_prose)
    };
    // A workbook of notes, or DeepLabCut's second copy in HDF5, often lies beside the tables.
    let is_plain = |format: Format| matches!(format, Format::Csv | Format::Parquet);
    let has_plain = entries.iter().filter_map(format).any(is_plain);
    let (own, rest): (Vec<_>, Vec<_>) =
        entries.into_iter().partition(|path| format(path).is_some_and(|own| is_plain(own) || !has_plain));
    for path in rest {
        match own.is_empty() && path.is_dir() && depth < DEEPEST {
            true => find_tables(&path, depth + 1, tables, others)?,
            false => others.push(path),
        }
    }
    tables.extend(own);
    Ok(())
}

/// Undoes the `%20` of a partition's folder.
fn unescaped(name: &str) -> String {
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
