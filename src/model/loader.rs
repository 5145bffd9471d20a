//! Reading a team that has your own models or evidence in it.

use std::path::Path;

use burn::tensor::Device;

use super::store::{Build, MANIFEST, Manifest};
use super::{AgentModel, Evidence, Layout, Team};
use crate::error::{Error, Result, ensure};
use crate::files;

/// Reads a stored team. You give it your own models and sources of evidence, and it fills in their weights.
///
/// [`Team::loader`] makes one.
#[must_use]
pub struct Loader<'a> {
    pub(super) device: Device,
    pub(super) models: Option<Box<Build<'a>>>,
    pub(super) evidence: Vec<Box<dyn Evidence>>,
}

impl<'a> Loader<'a> {
    /// `build` makes each of your models from its agent's number and stored layout.
    pub fn models(self, build: impl FnMut(usize, Layout) -> Result<Box<dyn AgentModel>> + 'a) -> Self {
        Self { models: Some(Box::new(build)), ..self }
    }

    /// Supplies one of your own sources of evidence. It is matched to the stored one by [`Evidence::name`].
    pub fn evidence(mut self, source: impl Evidence) -> Self {
        self.evidence.push(Box::new(source));
        self
    }

    /// Reads the team in a folder.
    ///
    /// # Errors
    ///
    /// [`Error::Stored`] if the folder has no `model.json`, and [`Error::Io`] if a file cannot be read. It also fails
    /// wherever [`load_bytes`](Self::load_bytes) does.
    pub fn load(self, folder: impl AsRef<Path>) -> Result<Team> {
        let folder = folder.as_ref();
        let path = folder.join(MANIFEST);
        ensure!(
            path.exists(),
            |cause| Error::stored(folder, cause),
            "there is no model here: `{MANIFEST}` is missing"
        );
        let manifest = Manifest::parse(&path, &files::read(&path)?)?;
        let weights = folder.join(manifest.weights_name());
        self.unpack(manifest, &path, (&weights, &files::read(&weights)?))
    }

    /// Reads a team from the contents of its `model.json` and its weights.
    ///
    /// # Errors
    ///
    /// - [`Error::Stored`] if either file is damaged or comes from a newer release, if the team needs a model or a
    ///   source of evidence that was not supplied, or if your model's parameters do not match the stored weights.
    /// - [`Error::Mismatch`] if your model panics on a trial row, or its outputs do not fit its layout.
    /// - [`Error::Settings`] if the stored agents do not make a valid team.
    /// - Any error that the function given to [`models`](Self::models) returns.
    pub fn load_bytes(self, manifest: &[u8], weights: &[u8]) -> Result<Team> {
        let path = Path::new(MANIFEST);
        self.unpack(Manifest::parse(path, manifest)?, path, (Path::new("the weights"), weights))
    }
}

impl Team {
    /// Starts to read a team with your own models or evidence, onto this device.
    pub fn loader<'a>(device: &Device) -> Loader<'a> {
        Loader { device: device.clone().without_autodiff(), models: None, evidence: Vec::new() }
    }

    /// Reads a team that a built-in learner made. It is put on `device`, whichever device it was trained on.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] if a file cannot be read. [`Error::Stored`] if the folder has no model, or the model is damaged
    /// or comes from a newer release. A team with your own models or evidence is also [`Error::Stored`] here: read
    /// it with [`loader`](Self::loader).
    pub fn load(folder: impl AsRef<Path>, device: &Device) -> Result<Self> {
        Self::loader(device).load(folder)
    }

    /// Reads a team that has your own models in it. `build` makes each from its agent's number and stored
    /// layout, and the stored weights then replace its parameters.
    ///
    /// # Errors
    ///
    /// Fails as [`Loader::load`] does, which includes any error that `build` returns.
    pub fn load_with(
        folder: impl AsRef<Path>,
        device: &Device,
        build: impl FnMut(usize, Layout) -> Result<Box<dyn AgentModel>>,
    ) -> Result<Self> {
        Self::loader(device).models(build).load(folder)
    }

    /// Reads a team from the contents of its `model.json` and its weights, such as `include_bytes!` gives.
    ///
    /// # Errors
    ///
    /// [`Error::Stored`] if the contents are damaged or come from a newer release, or if the team has your own
    /// models or evidence in it. Read such a team with [`loader`](Self::loader).
    pub fn from_bytes(manifest: &[u8], weights: &[u8], device: &Device) -> Result<Self> {
        Self::loader(device).load_bytes(manifest, weights)
    }

    /// Reads a team that has your own models in it, from the contents of its `model.json` and its weights. `build`
    /// is as in [`load_with`](Self::load_with).
    ///
    /// # Errors
    ///
    /// Fails as [`Loader::load_bytes`] does, which includes any error that `build` returns.
    pub fn from_bytes_with(
        manifest: &[u8],
        weights: &[u8],
        device: &Device,
        build: impl FnMut(usize, Layout) -> Result<Box<dyn AgentModel>>,
    ) -> Result<Self> {
        Self::loader(device).models(build).load_bytes(manifest, weights)
    }

    /// A copy of the team on another device. For your own model, [`AgentModel::device`] must return the device that
    /// its parameters are on.
    ///
    /// # Errors
    ///
    /// [`Error::Device`] if the weights cannot be read from their present device. [`Error::Mismatch`] if your own
    /// model panics after the move, as it may if it has tensors that are not among its parameters.
    pub fn to_device(&self, device: &Device) -> Result<Self> {
        let [manifest, weights] = self.to_bytes()?;
        let decoders = self.models.iter().filter_map(AgentModel::decoder);
        let evidence = decoders.flat_map(|decoder| decoder.sources.clone()).collect();
        let loader = Self::loader(device).models(|agent, _| Ok(self.models[agent].policy.clone()));
        Loader { evidence, ..loader }.load_bytes(&manifest, &weights)
    }
}
