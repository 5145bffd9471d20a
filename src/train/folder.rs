//! A run's folder: whose it is, and who may write to it.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::log::Logs;
use crate::error::{Error, Result, ensure};
use crate::files;
use crate::learn::{Archive, Provenance, Settings, overlay};
use crate::model::MANIFEST;

const IDENTITY: &str = "run.json";
const CHECKPOINT: &str = "checkpoint.bin";
const LOCK: &str = ".lock";
const VERSION: u64 = 2;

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
#[derive(Clone, Serialize, Deserialize)]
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
                "start_sha256" => "the model that it started from differs".into(),
                "data_sha256" => "the demonstrations' data or labels differ".into(),
                name => format!("{} was {then} and is now {now}", name.trim_start_matches("settings.")),
            })
            .collect()
    }
}

pub(super) struct Folder {
    pub path: PathBuf,
    pub logs: Logs,
    /// The settings to go on with, for a run that the first release started under other defaults.
    original_settings: Option<Settings>,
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
        let mut original_settings = None;
        match existing {
            Existing::Resume if has(IDENTITY) => {
                let stored: Identity =
                    files::parse_versioned(&identity_path, &files::read(&identity_path)?, VERSION)?;
                let mut now = identity.clone();
                if stored.version == 1 {
                    now.provenance.settings =
                        now.provenance.settings.with_defaults_of(&stored.provenance.settings);
                    original_settings = Some(now.provenance.settings.clone());
                }
                let differences = now.differences(&stored).join("; ");
                ensure!(
                    differences.is_empty(),
                    Error::Run,
                    "cannot resume the run in {shown} with different data or settings: {differences}"
                );
                // With no checkpoint, the run starts again, and is today's.
                if !has(CHECKPOINT) {
                    files::write_json(&identity_path, identity)?;
                }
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
        Ok(Self { logs: Logs::open(&path)?, path, original_settings, _lock: lock })
    }

    pub fn checkpoint_path(&self) -> PathBuf {
        self.path.join(CHECKPOINT)
    }

    pub fn checkpoint(&self) -> Result<Option<Archive>> {
        let mut archive =
            self.checkpoint_path().exists().then(|| Archive::read(&self.checkpoint_path())).transpose()?;
        archive.iter_mut().for_each(|archive| archive.original_settings = self.original_settings.clone());
        Ok(archive)
    }
}

/// What fixed the run in a folder, if the first release started it.
pub(crate) fn first_release_run(folder: &Path) -> Result<Option<Provenance>> {
    let path = folder.join(IDENTITY);
    let read = || files::parse_versioned::<Identity>(&path, &files::read(&path)?, VERSION);
    Ok(path
        .exists()
        .then(read)
        .transpose()?
        .filter(|stored| stored.version == 1)
        .map(|stored| stored.provenance))
}
