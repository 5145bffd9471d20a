//! A run's logs: JSON Lines, and TensorBoard events.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::Progress;
use super::tensorboard;
use crate::error::{Error, Result};
use crate::files;

pub(super) const METRICS: &str = "metrics.jsonl";
const EVENTS: &str = "events.out.tfevents.dtil";

/// Reads every iteration that a run has logged in its folder. The list is empty if the folder has no log.
///
/// # Errors
/// If the log cannot be read, or a complete line of it is damaged.
pub fn history(folder: impl AsRef<Path>) -> Result<Vec<Progress>> {
    let path = folder.as_ref().join(METRICS);
    let bytes = if path.exists() { files::read(&path)? } else { Vec::new() };
    // A run that is under way, or was killed, may have written half a line.
    let lines = bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"));
    lines.map(|line| serde_json::from_slice(line).map_err(|cause| files::damaged(&path, cause))).collect()
}

pub(super) struct Logs {
    folder: PathBuf,
    metrics: File,
    /// TensorBoard expects files that only grow, so each start gets a new one, once it has something to log.
    events: Option<File>,
    /// The first update that the new event file covers. TensorBoard drops what earlier files logged from there on.
    first_update: usize,
}

impl Logs {
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(METRICS);
        let metrics =
            File::options().create(true).write(true).truncate(false).open(&path).map_err(Error::io(&path))?;
        Ok(Self { folder: folder.into(), metrics, events: None, first_update: 0 })
    }

    /// Cuts the log back to its `length` at a checkpoint, so that no iteration is logged twice.
    pub fn rewind(&mut self, length: u64, progress: &Progress) -> Result<()> {
        self.first_update = if progress.iteration == 0 { 0 } else { progress.updates + 1 };
        let file = &mut self.metrics;
        let mut cut = || {
            let length = length.min(file.metadata()?.len());
            file.set_len(length)?;
            file.seek(SeekFrom::Start(length)).map(drop)
        };
        cut().map_err(Error::io(&self.folder.join(METRICS)))
    }

    pub fn append(&mut self, progress: &Progress) -> Result<()> {
        let mut write = || {
            self.metrics.write_all((serde_json::to_string(progress)? + "\n").as_bytes())?;
            let events = self.events.take().map_or_else(|| self.new_events(), Ok)?;
            self.events.insert(events).write_all(&tensorboard::scalars(progress))
        };
        write().map_err(Error::io(&self.folder))
    }

    /// Flushes the metrics to the disk, and returns their length.
    pub fn sync(&mut self) -> Result<u64> {
        let length = self.metrics.sync_data().and_then(|()| self.metrics.stream_position());
        length.map_err(Error::io(&self.folder.join(METRICS)))
    }

    /// Creates an event file whose name sorts after the earlier ones, since TensorBoard reads them in that order.
    fn new_events(&self) -> io::Result<File> {
        let mut name = EVENTS.to_owned();
        for start in 1.. {
            if !self.folder.join(&name).exists() {
                break;
            }
            name = format!("{EVENTS}.{start:06}");
        }
        let mut file = File::create_new(self.folder.join(name))?;
        file.write_all(&tensorboard::header(self.first_update))?;
        Ok(file)
    }
}
