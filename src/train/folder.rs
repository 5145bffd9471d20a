//! A run's folder: whose it is, and who may write to it.

use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::log::Logs;
use crate::error::{Error, Result, ensure};
use crate::files;
use crate::learn::{Archive, Provenance, overlay};
use crate::model::MANIFEST;

const IDENTITY: &str = "run.json";
const CHECKPOINT: &str = "checkpoint.bin";
const LOCK: &str = ".lock";
const VERSION: u64 = 1;

/// What to do when the folder already holds a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// Fail, and leave it as it is.
    Refuse,
    /// Go on from its checkpoint, or from the beginning if it has none. Its data and settings must be the same.
    Resume,
    /// Start again, and replace it.
    Overwrite,
}

/// All that fixes a run's result.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    version: u64,
    #[serde(flatten)]
    provenance: Provenance,
    steps: usize,
    online: bool,
    label: Option<String>,
}

impl Identity {
    pub fn new(provenance: &Provenance, steps: usize, online: bool, label: Option<String>) -> Self {
        Self { version: VERSION, provenance: provenance.clone(), steps, online, label }
    }

    fn differences(&self, stored: &Self) -> Vec<String> {
        let [now, then] = [self, stored].map(|identity| {
            let mut leaves = Vec::new();
            // By way of text, which keeps an f32's short form.
            let tree = serde_json::to_string(identity).and_then(|json| serde_json::from_str(&json));
            overlay::flatten("", tree.unwrap_or_default(), &mut leaves);
            leaves
        });
        let changed = now
            .into_iter()
            .zip(then)
            .filter(|(now, then)| now != then && now.0 != "version" && !self.provenance.ignores(&now.0));
        changed
            .map(|((name, now), (_, then))| match &name[..] {
                "data_sha256" => "the demonstrations' data or labels differ".into(),
                name => format!("{} was {then} and is now {now}", name.trim_start_matches("settings.")),
            })
            .collect()
    }
}

pub(super) struct Folder {
    pub path: PathBuf,
    pub logs: Logs,
    /// The system frees it however the process ends.
    _lock: File,
}

impl Folder {
    pub fn open(path: PathBuf, existing: Existing, identity: &Identity) -> Result<Self> {
        let (shown, has) = (path.display(), |name: &str| path.join(name).exists());
        fs::create_dir_all(&path).map_err(Error::io(&path))?;
        let lock = File::create(path.join(LOCK)).map_err(Error::io(&path))?;
        ensure!(
            !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)),
            Error::Run,
            "{shown} is in use by another run"
        );

        let identity_path = path.join(IDENTITY);
        match existing {
            Existing::Resume if has(IDENTITY) => {
                let stored = files::parse_versioned(&identity_path, &files::read(&identity_path)?, VERSION)?;
                let differences = identity.differences(&stored).join("; ");
                ensure!(
                    differences.is_empty(),
                    Error::Run,
                    "cannot resume the run in {shown} with different data or settings: {differences}"
                );
            }
            Existing::Refuse | Existing::Resume => {
                let taken = [IDENTITY, CHECKPOINT, MANIFEST, super::log::METRICS].into_iter().any(has);
                let ways = if has(IDENTITY) { "`--resume` it, `--overwrite` it" } else { "`--overwrite` it" };
                ensure!(
                    !taken,
                    Error::Run,
                    "{shown} already holds a run or a model; {ways}, or choose another folder"
                );
                files::write_json(&identity_path, identity)?;
            }
            Existing::Overwrite => {
                if has(CHECKPOINT) {
                    fs::remove_file(path.join(CHECKPOINT)).map_err(Error::io(&path))?;
                }
                files::write_json(&identity_path, identity)?;
            }
        }
        Ok(Self { logs: Logs::open(&path)?, path, _lock: lock })
    }

    pub fn checkpoint_path(&self) -> PathBuf {
        self.path.join(CHECKPOINT)
    }

    pub fn checkpoint(&self) -> Result<Option<Archive>> {
        self.checkpoint_path().exists().then(|| Archive::read(&self.checkpoint_path())).transpose()
    }
}
