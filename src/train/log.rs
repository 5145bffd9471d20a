//! A run's logs: JSON Lines, and TensorBoard events.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::tensorboard;
use crate::error::{Error, Result};
use crate::files;
use crate::learn::Metrics;

pub(super) const METRICS: &str = "metrics.jsonl";
const EVENTS: &str = "events.out.tfevents.dtil";

/// Where a run stands after an iteration. It is also one line of `metrics.jsonl`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// Iterations so far.
    pub iteration: usize,
    /// Environment steps so far.
    pub steps: usize,
    /// Updates so far.
    pub updates: usize,
    /// The share of the run that is done, from 0 to 1.
    pub share: f64,
    /// The iteration's figures, as means over the agents.
    pub metrics: Metrics,
}

/// Every iteration that a run's folder has logged. A folder with no log gives none.
pub fn history(folder: impl AsRef<Path>) -> Result<Vec<Progress>> {
    let path = folder.as_ref().join(METRICS);
    let bytes = if path.exists() { files::read(&path)? } else { Vec::new() };
    // A run that is under way, or was killed, may have written half a line.
    let lines = bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"));
    lines.map(|line| serde_json::from_slice(line).map_err(|cause| files::damaged(&path, cause))).collect()
}

pub(super) struct Logs {
    files: [(PathBuf, File); 2],
}

impl Logs {
    pub fn open(folder: &Path) -> Result<Self> {
        let open = |name| {
            let path = folder.join(name);
            let file = File::options()
                .create(true)
                .write(true)
                .truncate(false)
                .open(&path)
                .map_err(Error::io(&path))?;
            Ok((path, file))
        };
        Ok(Self { files: [open(METRICS)?, open(EVENTS)?] })
    }

    /// Cuts the logs back to where a checkpoint was made, so that no iteration is logged twice.
    pub fn rewind(&mut self, lengths: [u64; 2]) -> Result<()> {
        let starts = [Vec::new(), tensorboard::header()];
        self.each(|index, file| {
            let length = lengths[index].min(file.metadata()?.len());
            file.set_len(length)?;
            file.seek(SeekFrom::Start(length))?;
            if length == 0 { file.write_all(&starts[index]) } else { Ok(()) }
        })
    }

    pub fn append(&mut self, progress: &Progress) -> Result<()> {
        self.each(|index, file| match index {
            0 => file.write_all((serde_json::to_string(progress)? + "\n").as_bytes()),
            _ => file.write_all(&tensorboard::scalars(progress)),
        })
    }

    /// Flushes the logs to the disk, and returns their lengths.
    pub fn sync(&mut self) -> Result<[u64; 2]> {
        let mut lengths = [0; 2];
        self.each(|index, file| {
            file.sync_data().and_then(|()| file.stream_position()).map(|length| lengths[index] = length)
        })?;
        Ok(lengths)
    }

    fn each(&mut self, mut work: impl FnMut(usize, &mut File) -> io::Result<()>) -> Result<()> {
        self.files
            .iter_mut()
            .enumerate()
            .try_for_each(|(index, (path, file))| work(index, file).map_err(Error::io(path)))
    }
}
