//! A team on disk: versioned JSON that names a safetensors file.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use burn::tensor::Tensor;
use safetensors::tensor::{Dtype, SafeTensors, TensorView};
use serde::{Deserialize, Serialize};

use super::{
    AgentModel, Architecture, Decoder, DecoderDesign, Layout, Level, Loader, Network, Player, PlayerDesign,
    RecogniserDesign, RoleInfo, RoleModel, Shape, SubtaskNames, Tabular, Team, named_parameters,
};
use crate::demos::Columns;
use crate::device::{self, matrix};
use crate::error::{Error, Result, ensure};
use crate::files::{self, damaged};
use crate::random::{self, Stream};

pub(crate) const MANIFEST: &str = "model.json";
const VERSION: u64 = 3;
pub(super) const LEVELS: [(Level, &str); 2] = [(Level::Subtask, "zeta"), (Level::Action, "pi")];

/// Named matrices on the host: the shape, and the values.
pub(crate) type Tensors = BTreeMap<String, ([usize; 2], Vec<f32>)>;
pub(super) type Build<'a> = dyn FnMut(usize, Layout) -> Result<Box<dyn AgentModel>> + 'a;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    version: u64,
    weights_sha256: String,
    agents: Vec<StoredAgent>,
    roles: Vec<StoredRole>,
    columns: Option<Columns>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    label_files: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    unfinished: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredAgent {
    name: Option<String>,
    /// Which of its role's flags is its own.
    member: Option<usize>,
}

#[derive(Serialize, Deserialize)]
struct StoredRole {
    #[serde(flatten)]
    info: RoleInfo,
    model: Kind,
    layout: Layout,
    #[serde(default)]
    decoder: Option<DecoderDesign>,
    /// Version 2 has this in place of a decoder.
    #[serde(default, skip_serializing)]
    recogniser: Option<RecogniserDesign>,
    #[serde(default)]
    player: Option<PlayerDesign>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Network(Architecture),
    Tabular,
    Custom,
}

/// Version 1 has a model for each agent, and numbers its tensors.
#[derive(Deserialize)]
struct FirstManifest {
    weights_sha256: String,
    agents: Vec<FirstAgent>,
}

#[derive(Deserialize)]
struct FirstAgent {
    model: Kind,
    layout: Layout,
}

impl Manifest {
    pub fn weights_name(&self) -> String {
        weights_name(&self.weights_sha256)
    }

    pub fn parse(path: &Path, json: &[u8]) -> Result<Self> {
        if files::version_of(path, json)? != 1 {
            return files::parse_versioned(path, json, VERSION);
        }
        let FirstManifest { weights_sha256, agents } = files::parse_versioned(path, json, 1)?;
        let migrate = |(agent, FirstAgent { model, layout }): (usize, FirstAgent)| {
            let own = StoredAgent { name: layout.space().name.clone(), member: None };
            let info = RoleInfo { members: vec![agent], ..RoleInfo::default() };
            (own, StoredRole { info, model, layout, decoder: None, recogniser: None, player: None })
        };
        let (agents, roles) = agents.into_iter().enumerate().map(migrate).unzip();
        Ok(Self {
            version: 1,
            weights_sha256,
            agents,
            roles,
            columns: None,
            label_files: Vec::new(),
            unfinished: false,
        })
    }
}

/// Weights are named by their content, so new ones never overwrite those that the old manifest still points to.
fn weights_name(sha256: &str) -> String {
    format!(
        "weights-{}.safetensors",
        sha256.chars().filter(char::is_ascii_hexdigit).take(16).collect::<String>()
    )
}

pub(crate) mod pack {
    use super::{Dtype, SafeTensors, TensorView, Tensors};

    pub fn to_bytes(tensors: &Tensors) -> Result<Vec<u8>, safetensors::SafeTensorError> {
        let mut views = Vec::new();
        for (name, (shape, values)) in tensors {
            views.push((name, TensorView::new(Dtype::F32, shape.to_vec(), bytemuck::cast_slice(values))?));
        }
        safetensors::serialize(views, None)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Tensors, String> {
        let stored = SafeTensors::deserialize(bytes).map_err(|cause| cause.to_string())?;
        let unpack = |(name, view): (&str, TensorView<'_>)| match (view.dtype(), view.shape()) {
            (Dtype::F32, &[rows, columns]) => {
                let values = view.data().as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
                Ok((name.to_owned(), ([rows, columns], values.collect())))
            }
            _ => Err(format!("`{name}` is not a matrix of f32")),
        };
        stored.iter().map(unpack).collect()
    }
}

impl Team {
    /// The manifest, and the weights that it names.
    fn packed(&self, place: &Path) -> Result<(Manifest, Vec<u8>)> {
        let (mut tensors, mut roles) = (Tensors::new(), Vec::new());
        for (role, info) in self.roles.iter().enumerate() {
            let own = &self.models[info.members[0]];
            let mut model = own.policy.clone();
            let mut keep = |name: String, tensor: &Tensor<2>| {
                device::read(tensor.clone()).map(|values| tensors.insert(name, (tensor.dims(), values)))
            };
            for (level, word) in LEVELS {
                for (name, tensor) in named_parameters(&mut *model, level) {
                    keep(format!("{role}.{word}.{name}"), tensor)?;
                }
            }
            let mut player = own.player().as_deref().cloned();
            if let Some(player) = &mut player {
                player.visit_tensors(|name, tensor| keep(format!("{role}.{name}"), tensor).map(drop))?;
            }
            let mut decoder = own.decoder().as_deref().cloned().unwrap_or_default();
            for (name, tensor, _) in decoder.named_tensors() {
                keep(format!("{role}.{name}"), tensor)?;
            }
            let kind = if let Some(network) = Network::of(&*model) {
                Kind::Network(network.architecture.clone())
            } else if let Some(table) = (&*model as &dyn Any).downcast_ref::<Tabular>() {
                let shape = [table.rows() - 1, model.layout().action_inputs()];
                tensors.insert(format!("{role}.observations"), (shape, table.observations.to_vec()));
                Kind::Tabular
            } else {
                Kind::Custom
            };
            roles.push(StoredRole {
                info: info.clone(),
                model: kind,
                layout: own.layout().for_agent(None, None),
                decoder: decoder.design(),
                recogniser: None,
                player: player.as_ref().map(Player::design),
            });
        }
        let agent = |model: &dyn AgentModel| StoredAgent {
            name: model.layout().space().name.clone(),
            member: model.layout().member(),
        };
        let bytes = pack::to_bytes(&tensors).map_err(|cause| Error::stored(place, cause.to_string()))?;
        let (weights_sha256, agents) = (files::digest([&bytes[..]]), self.agents().map(agent).collect());
        Ok((
            Manifest {
                version: VERSION,
                weights_sha256,
                agents,
                roles,
                columns: self.columns.clone(),
                label_files: self.label_files.clone(),
                unfinished: self.is_unfinished,
            },
            bytes,
        ))
    }

    pub(crate) fn digest(&self) -> Result<String> {
        Ok(self.packed(Path::new(MANIFEST))?.0.weights_sha256)
    }

    /// Writes the team into a folder, which is made if need be. A failure leaves any earlier model there whole.
    ///
    /// # Errors
    /// [`Error::Io`] if a file cannot be written, and [`Error::Device`] if the weights cannot be read from their device.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let (manifest, bytes) = self.packed(folder)?;
        let weights = weights_name(&manifest.weights_sha256);
        files::write(&folder.join(&weights), &bytes)?;
        files::write_json(&folder.join(MANIFEST), &manifest)?;
        for entry in fs::read_dir(folder).map_err(Error::io(folder))?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let whole_name = name.trim_end_matches(".partial");
            let is_ours =
                whole_name.strip_prefix("weights-").is_some_and(|rest| weights_name(rest) == whole_name);
            if is_ours && name != weights {
                fs::remove_file(entry.path()).map_err(Error::io(&entry.path()))?;
            }
        }
        Ok(())
    }

    /// The contents of the two files that [`save`](Self::save) writes: `model.json`, and the weights.
    ///
    /// # Errors
    /// [`Error::Device`] if the weights cannot be read from their device.
    pub fn to_bytes(&self) -> Result<[Vec<u8>; 2]> {
        let (manifest, weights) = self.packed(Path::new(MANIFEST))?;
        let json = serde_json::to_vec(&manifest)
            .map_err(|cause| Error::stored(Path::new(MANIFEST), cause.to_string()))?;
        Ok([json, weights])
    }
}

impl Loader<'_> {
    pub(super) fn unpack(
        mut self,
        manifest: Manifest,
        path: &Path,
        (weights, bytes): (&Path, &[u8]),
    ) -> Result<Team> {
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
        for (role, StoredRole { info, model: kind, layout, decoder, recogniser, player }) in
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
            let decoder = decoder.or(recogniser.map(Into::into)).map(blank).transpose();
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

/// The layout of each role in a folder's model, with its architecture if it is a built-in network.
pub(crate) fn stored_networks(folder: &Path) -> Result<Vec<(Layout, Option<Architecture>)>> {
    let path = folder.join(MANIFEST);
    let describe = |role: StoredRole| {
        role.layout.check().map_err(|cause| damaged(&path, cause))?;
        Ok((
            role.layout,
            if let Kind::Network(architecture) = role.model { Some(architecture) } else { None },
        ))
    };
    Manifest::parse(&path, &files::read(&path)?)?.roles.into_iter().map(describe).collect()
}

/// Each agent's names for its subtasks in a folder's model. It is empty if the folder has no readable model.
pub(crate) fn stored_names(folder: &Path) -> Vec<SubtaskNames> {
    let path = folder.join(MANIFEST);
    let Ok(manifest) = files::read(&path).and_then(|json| Manifest::parse(&path, &json)) else {
        return Vec::new();
    };
    let of_agent = |agent: usize| {
        let role = manifest
            .roles
            .iter()
            .find(|role| role.info.members.contains(&agent) && role.layout.check().is_ok());
        role.map(|role| role.layout.names().clone()).unwrap_or_default()
    };
    (0..manifest.agents.len()).map(of_agent).collect()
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
