//! Reading a team that has your own models or evidence in it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use burn::tensor::{Device, Tensor};

use super::store::{Kind, LEVELS, MANIFEST, Manifest, StoredAgent, StoredRole, Tensors, pack};
use super::{
    AgentModel, Architecture, Decoder, DecoderDesign, Evidence, Layout, Network, Player, PlayerDesign,
    RoleModel, Shape, Tabular, Team, named_parameters,
};
use crate::device::matrix;
use crate::error::{Error, Result, ensure};
use crate::files::{self, damaged};
use crate::random::{self, Stream};

/// Reads a stored team. You give it your own models and sources of evidence, and it fills in their weights.
///
/// [`Team::loader`] makes one.
#[must_use]
pub struct Loader<'a> {
    device: Device,
    models: Option<Box<Build<'a>>>,
    evidence: Vec<Box<dyn Evidence>>,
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

impl Loader<'_> {
    fn unpack(mut self, manifest: Manifest, path: &Path, (weights, bytes): (&Path, &[u8])) -> Result<Team> {
        let device = &self.device;
        let mut build = |agent: usize, layout: Layout| match &mut self.models {
            Some(build) => build(agent, layout),
            None => Err(Error::stored(
                path,
                format!("agent {agent} is a custom `AgentModel`; read it with `Team::load_with`"),
            )),
        };
        ensure!(
            files::digest([bytes]) == manifest.weights_sha256,
            |cause| damaged(weights, cause),
            "its checksum is wrong"
        );
        let mut tensors = pack::from_bytes(bytes).map_err(|cause| damaged(weights, cause))?;
        let mut members: Vec<usize> =
            manifest.roles.iter().flat_map(|role| &role.info.members).copied().collect();
        members.sort_unstable();
        ensure!(
            members.into_iter().eq(0..manifest.agents.len())
                && manifest.roles.iter().all(|role| !role.info.members.is_empty()),
            |cause| damaged(path, cause),
            "each agent must have one role, and each role an agent"
        );

        let (mut models, mut roles) = (BTreeMap::new(), Vec::new());
        for (role, StoredRole { info, model: kind, layout, decoder, player }) in
            manifest.roles.into_iter().enumerate()
        {
            let first = info.members[0];
            let misfit = || damaged(path, format!("agent {first} does not fit the stored weights"));
            layout.check().map_err(|cause| damaged(path, cause))?;
            let layout_of = |agent: usize| {
                let StoredAgent { name, member } = &manifest.agents[agent];
                layout.for_agent(name.clone(), *member)
            };
            let mut model: Box<dyn AgentModel> = match &kind {
                Kind::Network(architecture) if fits(architecture, player.as_ref(), &layout, &tensors) => {
                    let rng = &mut random::generator(0, Stream::Agent, 0);
                    Box::new(Network::new(layout_of(first), architecture.clone(), 1.0, rng, device))
                }
                Kind::Network(_) => return Err(misfit()),
                Kind::Tabular => {
                    let width = layout.action_inputs();
                    let stored = tensors.remove(&format!("{role}.observations"));
                    let (_, observations) =
                        stored.filter(|(shape, _)| shape[1] == width).ok_or_else(misfit)?;
                    Box::new(Tabular::new(layout_of(first), observations.chunks(width), device))
                }
                Kind::Custom => build(first, layout_of(first))?,
            };
            let mut fill = |name: String, tensor: &mut Tensor<2>, wanted: Shape| {
                let stored = tensors.remove(&name).filter(|(shape, _)| wanted.allows(*shape, tensor));
                stored.map(|(shape, values)| *tensor = matrix(values, shape[1], device)).ok_or_else(misfit)
            };
            for (level, word) in LEVELS {
                for (index, (name, tensor)) in named_parameters(&mut *model, level).into_iter().enumerate() {
                    let name = if manifest.version == 1 { index.to_string() } else { name };
                    fill(format!("{role}.{word}.{name}"), tensor, Shape::Same)?;
                }
            }
            let blank = |design: DecoderDesign| design.blank(&layout, &self.evidence, device);
            let decoder = decoder.map(blank).transpose();
            let mut decoder: Decoder =
                decoder.map_err(|cause| Error::stored(path, cause))?.unwrap_or_default();
            for (name, tensor, shape) in decoder.named_tensors() {
                fill(format!("{role}.{name}"), tensor, shape)?;
            }
            let mut player =
                player.map(|design| Player::blank(design, &*model).ok_or_else(misfit)).transpose()?;
            if let Some(player) = &mut player {
                player.visit_tensors(|name, tensor| fill(format!("{role}.{name}"), tensor, Shape::Same))?;
            }
            let shared = RoleModel::new(model, decoder, player);
            for &agent in &info.members {
                let own = match kind {
                    Kind::Custom if agent == first => shared.in_custom_model(shared.policy.clone()),
                    Kind::Custom => shared.in_custom_model(build(agent, layout_of(agent))?),
                    _ => shared.clone(),
                };
                models.insert(agent, own.with_layout(layout_of(agent)));
            }
            roles.push(info);
        }
        if let Some(name) = tensors.keys().next() {
            return Err(damaged(path, format!("no agent has a place for the stored weights `{name}`")));
        }
        Team::of_checked(roles, models.into_values().collect())
            .with_columns(manifest.columns)
            .with_label_files(manifest.label_files)
            .unfinished(manifest.unfinished)
            .checked()
    }
}

/// Whether the stored weights have the architecture's shapes, so that a damaged manifest cannot make us allocate.
fn fits(
    architecture: &Architecture,
    player: Option<&PlayerDesign>,
    layout: &Layout,
    tensors: &Tensors,
) -> bool {
    let chunks = player.and_then(|player| player.chunks.as_ref()).filter(|chunks| chunks.fits(layout));
    let shapes = architecture.shapes(layout).into_iter().chain(chunks.map(|chunks| chunks.shape(layout)));
    let needed: Vec<[usize; 2]> = shapes.flat_map(|shape| shape.layers().concat()).collect();
    let stored: BTreeSet<[usize; 2]> = tensors.values().map(|(shape, _)| *shape).collect();
    needed.len() <= tensors.len() && needed.iter().all(|shape| stored.contains(shape))
}

type Build<'a> = dyn FnMut(usize, Layout) -> Result<Box<dyn AgentModel>> + 'a;
