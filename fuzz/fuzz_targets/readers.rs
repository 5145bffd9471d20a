//! Every parser that this crate wrote. An input's first letter says which one reads the rest, and `|||` divides files.
//! Under `c`, the content tells text from gzip, Parquet, a workbook and HDF5.
#![no_main]

use std::io::{Cursor, Write};

use dtil::demos::Format;
use dtil::{Columns, Demonstrations, Settings};

const ARRAYS: [&str; 14] = [
    "episode_lengths",
    "observations_0",
    "actions_0",
    "subtasks_0",
    "action_masks_0",
    "present_0",
    "terminated",
    "episode_names",
    "subtask_names_0",
    "times",
    "waiting_0",
    "observation_names_0",
    "action_starts_0",
    "action_counts_0",
];

/// The files of a workbook with one sheet.
const WORKBOOK: [&str; 6] = [
    "xl/worksheets/sheet1.xml",
    "xl/sharedStrings.xml",
    "xl/styles.xml",
    "xl/workbook.xml",
    "xl/_rels/workbook.xml.rels",
    "_rels/.rels",
];

/// Packs the parts between `|||` as files, since an archive's checksums would stop nearly every mutation.
fn archive(names: &[impl AsRef<str>], mut bytes: &[u8]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for name in names {
        let end = bytes.windows(3).position(|mark| mark == b"|||").unwrap_or(bytes.len());
        if end > 0 {
            let options =
                zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
            archive.start_file(name.as_ref(), options).unwrap();
            archive.write_all(&bytes[..end]).unwrap();
        }
        bytes = bytes.get(end + 3..).unwrap_or_default();
    }
    archive.finish().unwrap().into_inner()
}

/// A columns file, a table, and then any files of labels.
fn described(bytes: &[u8]) -> dtil::Result<Demonstrations> {
    let text = String::from_utf8_lossy(bytes);
    let mut files = text.split("|||");
    let columns = Columns::from_toml(files.next().unwrap_or_default())?;
    let demos =
        Demonstrations::from_bytes_with(files.next().unwrap_or_default().as_bytes(), Format::Csv, &columns)?;
    demos.with_label_bytes(files.map(str::as_bytes))
}

// The readers catch the panics of other crates, and libFuzzer's own hook would abort on those. One that escapes still aborts.
libfuzzer_sys::fuzz_target!(init: std::panic::set_hook(Box::new(|_| {})), |bytes: &[u8]| {
    let demos = match bytes {
        [b'c', rest @ ..] => Demonstrations::from_bytes(rest, Format::Csv),
        [b'd', rest @ ..] => described(rest),
        [b'p', rest @ ..] => Demonstrations::from_bytes(rest, Format::Pickle),
        [b'n', rest @ ..] => Demonstrations::from_bytes(&archive(&ARRAYS.map(|name| format!("{name}.npy")), rest), Format::Npz),
        [b'x', rest @ ..] => Demonstrations::from_bytes(&archive(&WORKBOOK, rest), Format::Workbook),
        [b't', rest @ ..] => return drop(Settings::default().with_toml(&String::from_utf8_lossy(rest))),
        _ => return,
    };
    if let Ok(demos) = demos {
        assert!(demos.summary().steps > 0);
    }
});
