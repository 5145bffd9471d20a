//! A learner's state on its way into or out of a checkpoint.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use burn::tensor::Tensor;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Settings;
use crate::device::{self, matrix};
use crate::error::{Error, Result, ensure};
use crate::files::{self, damaged};
use crate::model::{Shape, Tensors, pack};

const MAGIC: &[u8] = b"dtil checkpoint\n";
const VERSION: u64 = 3;
const DIGEST_BYTES: usize = 64;

/// Either collects a learner's state for a checkpoint, or restores it from one, so that a single method,
/// [`Learner::archive`](super::Learner::archive), does both.
pub struct Archive {
    path: PathBuf,
    restoring: bool,
    prefix: String,
    index: Index,
    tensors: Tensors,
    /// The settings that a run of an earlier release started with, where today's defaults differ.
    pub(crate) original_settings: Option<Settings>,
}

#[derive(Serialize, Deserialize)]
struct Index {
    version: u64,
    /// Each value as JSON text.
    values: BTreeMap<String, String>,
}

impl Archive {
    /// Stores a value under `name`. When restoring, replaces the value with the stored one.
    ///
    /// # Errors
    ///
    /// [`Error::Stored`] if the value cannot be written as JSON or, when restoring, if `name` is missing or cannot be
    /// read as a `T`.
    pub fn value<T: Serialize + DeserializeOwned>(&mut self, name: &str, value: &mut T) -> Result<()> {
        let name = format!("{}{name}", self.prefix);
        let fault = |cause: &dyn std::fmt::Display| {
            Error::stored(&self.path, format!("`{name}` cannot be used: {cause}"))
        };
        if self.restoring {
            let json = self.index.values.get(&name).ok_or_else(|| fault(&"it is missing"))?;
            *value = serde_json::from_str(json).map_err(|cause| fault(&cause))?;
        } else {
            let json = serde_json::to_string(value).map_err(|cause| fault(&cause))?;
            self.index.values.insert(name, json);
        }
        Ok(())
    }

    /// Stores tensors under `name`. When restoring, replaces each with the stored one, on the same device.
    ///
    /// # Errors
    ///
    /// [`Error::Device`] if a tensor cannot be read from its device. When restoring, [`Error::Stored`] if a tensor is
    /// missing or has another shape.
    pub fn tensors<'a>(
        &mut self,
        name: &str,
        tensors: impl IntoIterator<Item = &'a mut Tensor<2>>,
    ) -> Result<()> {
        self.shaped_tensors(name, tensors.into_iter().map(|tensor| (tensor, Shape::Same)))
    }

    /// Like [`Self::tensors`], but a tensor marked [`Shape::Any`] may be restored with another shape.
    pub(crate) fn shaped_tensors<'a>(
        &mut self,
        name: &str,
        tensors: impl Iterator<Item = (&'a mut Tensor<2>, Shape)>,
    ) -> Result<()> {
        for (index, (tensor, wanted)) in tensors.enumerate() {
            let name = format!("{}{name}.{index}", self.prefix);
            if self.restoring {
                let stored = self.tensors.remove(&name).filter(|(shape, _)| wanted.allows(*shape, tensor));
                let (shape, values) = stored.ok_or_else(|| {
                    Error::stored(&self.path, format!("`{name}` is missing, or has another shape"))
                })?;
                *tensor = matrix(values, shape[1], &tensor.device());
            } else {
                self.tensors.insert(name, (tensor.dims(), device::read(tensor.clone())?));
            }
        }
        Ok(())
    }

    /// Runs `visit` with `name` and a dot as a prefix to every name that it archives.
    ///
    /// # Errors
    ///
    /// Any error that `visit` returns.
    pub fn within(
        &mut self,
        name: impl std::fmt::Display,
        visit: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let outer = self.prefix.len();
        self.prefix += &format!("{name}.");
        let result = visit(self);
        self.prefix.truncate(outer);
        result
    }

    /// Whether state is being restored, rather than saved.
    pub fn is_restoring(&self) -> bool {
        self.restoring
    }

    /// The checkpoint's format version. It can be older than the current version only when restoring.
    pub(crate) fn version(&self) -> u64 {
        self.index.version
    }

    /// The checkpoint's folder, if a checkpoint of format version 1 is being restored.
    pub(crate) fn first_release_folder(&self) -> Option<&Path> {
        self.path.parent().filter(|_| self.index.version == 1)
    }

    /// The error for stored state that does not fit the learner.
    pub(crate) fn misfit(&self, cause: &str) -> Error {
        Error::stored(&self.path, cause)
    }

    /// Collects state with `visit`, and writes it: a marker line, the SHA-256 of the rest, a line of JSON, and
    /// the tensors as safetensors.
    pub(crate) fn write(path: &Path, visit: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let index = Index { version: VERSION, values: BTreeMap::new() };
        let mut archive = Self::new(path, index, Tensors::new());
        visit(&mut archive)?;
        let json =
            serde_json::to_vec(&archive.index).map_err(|cause| Error::stored(path, cause.to_string()))?;
        let tensors =
            pack::to_bytes(&archive.tensors).map_err(|cause| Error::stored(path, cause.to_string()))?;
        let body = [&json[..], b"\n", &tensors];
        let digest = files::digest(body);
        files::replace(path, |file| {
            let header = [MAGIC, digest.as_bytes()];
            header.iter().chain(&body).try_for_each(|part| std::io::Write::write_all(file, part))
        })
    }

    pub(crate) fn read(path: &Path) -> Result<Self> {
        let bytes = files::read(path)?;
        let parts = bytes.strip_prefix(MAGIC).and_then(|rest| rest.split_at_checked(DIGEST_BYTES));
        let (digest, body) = parts.ok_or_else(|| damaged(path, "it does not start as a checkpoint does"))?;
        ensure!(
            files::digest([body]).as_bytes() == digest,
            |cause| damaged(path, cause),
            "its checksum is wrong"
        );
        let mut sections = body.splitn(2, |&byte| byte == b'\n');
        let index = files::parse_versioned(path, sections.next().unwrap_or_default(), VERSION)?;
        let tensors =
            pack::from_bytes(sections.next().unwrap_or_default()).map_err(|cause| damaged(path, cause))?;
        Ok(Self { restoring: true, ..Self::new(path, index, tensors) })
    }

    fn new(path: &Path, index: Index, tensors: Tensors) -> Self {
        let prefix = String::new();
        Self { path: path.into(), restoring: false, prefix, index, tensors, original_settings: None }
    }
}
