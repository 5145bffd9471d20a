//! Reading a team that has your own models or evidence in it.

use std::path::Path;

use burn::tensor::Device;

use super::store::{Build, MANIFEST, Manifest};
use super::{AgentModel, Evidence, Layout, Team};
use crate::error::{Error, Result, ensure};
use crate::files;

/// Reads a stored team. It is given the parts that only your program can make, and fills in their weights.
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

    /// Adds a source that the team decodes with. It is found by its name.
    pub fn evidence(mut self, source: impl Evidence) -> Self {
        self.evidence.push(Box::new(source));
        self
    }

    /// Reads the team in a folder.
    pub fn load(self, folder: impl AsRef<Path>) -> Result<Team> {
        let (folder, path) = (folder.as_ref(), folder.as_ref().join(MANIFEST));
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

    /// Reads a team that any built-in learner made, on any device, onto this one.
    pub fn load(folder: impl AsRef<Path>, device: &Device) -> Result<Self> {
        Self::loader(device).load(folder)
    }

    /// Reads a team that has your own models in it. `build` makes each from its agent's number and stored
    /// layout, and the stored weights then replace its parameters.
    pub fn load_with(
        folder: impl AsRef<Path>,
        device: &Device,
        build: impl FnMut(usize, Layout) -> Result<Box<dyn AgentModel>>,
    ) -> Result<Self> {
        Self::loader(device).models(build).load(folder)
    }

    /// Reads a team from the contents of its `model.json` and its weights, such as `include_bytes!` gives.
    pub fn from_bytes(manifest: &[u8], weights: &[u8], device: &Device) -> Result<Self> {
        Self::loader(device).load_bytes(manifest, weights)
    }

    /// The same for a team that has your own models in it, with `build` as in [`load_with`](Self::load_with).
    pub fn from_bytes_with(
        manifest: &[u8],
        weights: &[u8],
        device: &Device,
        build: impl FnMut(usize, Layout) -> Result<Box<dyn AgentModel>>,
    ) -> Result<Self> {
        Self::loader(device).models(build).load_bytes(manifest, weights)
    }

    /// A copy on another device. Your own model's `device()` must follow its parameters.
    pub fn to_device(&self, device: &Device) -> Result<Self> {
        let [manifest, weights] = self.to_bytes()?;
        let decoders = self.models.iter().filter_map(AgentModel::decoder);
        let evidence = decoders.flat_map(|decoder| decoder.sources.clone()).collect();
        let loader = Self::loader(device).models(|agent, _| Ok(self.models[agent].policy.clone()));
        Loader { evidence, ..loader }.load_bytes(&manifest, &weights)
    }
}
