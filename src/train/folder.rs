//! A run's folder: which run it holds, its lock, and its checkpoint.

use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::log::Logs;
use crate::error::{Error, Result, ensure};
use crate::files;
use crate::learn::{Archive, Budget, Provenance, overlay};
use crate::model::MANIFEST;

pub(crate) const IDENTITY: &str = "run.json";
const CHECKPOINT: &str = "checkpoint.bin";
const LOCK: &str = ".lock";
pub(crate) const VERSION: u64 = 3;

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

/// Everything that determines a run's result. It is stored as `run.json`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub version: u64,
    #[serde(flatten)]
    pub provenance: Provenance,
    pub steps: usize,
    /// Whether the run takes all of its steps. Before version 3, every run did.
    #[serde(default = "always")]
    pub exact_steps: bool,
    pub online: bool,
    pub label: Option<String>,
}

fn always() -> bool {
    true
}

impl Identity {
    pub fn new(provenance: &Provenance, budget: Budget, online: bool, label: Option<String>) -> Self {
        // Only `dtil` can stop before its steps are used up.
        let exact_steps = budget.is_exact || provenance.algorithm != "dtil" || !online;
        Self {
            version: VERSION,
            provenance: provenance.clone(),
            steps: budget.steps,
            exact_steps,
            online,
            label,
        }
    }

    fn differences(&self, stored: &Self) -> Vec<String> {
        let [now, then] = [self, stored].map(|identity| {
            let mut leaves = Vec::new();
            // Going through text keeps an `f32` short, as 0.1 and not 0.10000000149.
            let tree = serde_json::to_string(identity).and_then(|json| serde_json::from_str(&json));
            overlay::flatten("", tree.unwrap_or_default(), &mut leaves);
            leaves
        });
        let mut differences = Vec::new();
        for (leaf, stored_leaf) in now.into_iter().zip(then) {
            if leaf == stored_leaf || leaf.0 == "version" || self.provenance.ignores(&leaf.0) {
                continue;
            }
            let (name, now) = leaf;
            let (_, then) = stored_leaf;
            differences.push(match &name[..] {
                "start_sha256" => "the model that it started from differs or is not given".into(),
                "data_sha256" => "the demonstrations' data or labels differ".into(),
                "exact_steps" => "the steps were given for only one of the two runs".into(),
                name => format!("{} was {then} and is now {now}", name.trim_start_matches("settings.")),
            });
        }
        differences
    }
}

pub(super) struct Folder {
    pub path: PathBuf,
    pub logs: Logs,
    /// The identity that a resumed run started with, if an earlier release started it.
    original: Option<Identity>,
    /// The operating system releases the lock however the process ends.
    _lock: File,
}

impl Folder {
    pub fn open(path: PathBuf, existing: Existing, identity: &Identity) -> Result<Self> {
        let shown = path.display();
        let has = |name: &str| path.join(name).exists();
        fs::create_dir_all(&path).map_err(Error::io(&path))?;
        let lock = File::create(path.join(LOCK)).map_err(Error::io(&path))?;
        ensure!(
            !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)),
            Error::Run,
            "{shown} is in use by another run"
        );

        let identity_path = path.join(IDENTITY);
        let mut original = None;
        match existing {
            Existing::Resume if has(IDENTITY) => {
                let mut stored: Identity =
                    files::parse_versioned(&identity_path, &files::read(&identity_path)?, VERSION)?;
                if stored.version < VERSION {
                    original = Some(identity.as_started(&stored));
                    stored = stored.with_method_of(identity);
                }
                let differences = original.as_ref().unwrap_or(identity).differences(&stored).join("; ");
                ensure!(
                    differences.is_empty(),
                    Error::Run,
                    "cannot resume the run in {shown} with different data or settings: {differences}"
                );
            }
            Existing::Refuse | Existing::Resume => {
                let taken = [IDENTITY, CHECKPOINT, MANIFEST, super::log::METRICS].into_iter().any(has);
                let ways = if has(IDENTITY) { "resume it, overwrite it" } else { "overwrite it" };
                ensure!(
                    !taken,
                    Error::Run,
                    "{shown} already holds a run or a model; {ways}, or choose another folder"
                );
            }
            Existing::Overwrite => {
                if has(CHECKPOINT) {
                    fs::remove_file(path.join(CHECKPOINT)).map_err(Error::io(&path))?;
                }
            }
        }
        // With no checkpoint, even a resumed run starts from the beginning, under the current defaults.
        if !has(CHECKPOINT) {
            original = None;
            files::write_json(&identity_path, identity)?;
        }
        Ok(Self { logs: Logs::open(&path)?, path, original, _lock: lock })
    }

    /// The steps of a run that an earlier release started.
    pub fn original_budget(&self) -> Option<Budget> {
        self.original.as_ref().map(|original| Budget { steps: original.steps, is_exact: true })
    }

    pub fn checkpoint_path(&self) -> PathBuf {
        self.path.join(CHECKPOINT)
    }

    pub fn checkpoint(&self) -> Result<Option<Archive>> {
        let path = self.checkpoint_path();
        if !path.exists() {
            return Ok(None);
        }
        let mut archive = Archive::read(&path)?;
        if let Some(original) = &self.original {
            archive.original_settings = Some(original.provenance.settings.clone());
        }
        Ok(Some(archive))
    }
}
