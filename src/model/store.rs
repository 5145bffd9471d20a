//! A team on disk: versioned JSON that names a safetensors file.

use std::any::Any;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use burn::tensor::Tensor;
use safetensors::tensor::{Dtype, SafeTensors, TensorView};
use serde::{Deserialize, Serialize};

use super::{
    AgentModel, Architecture, DecoderDesign, Layout, Level, Network, Player, PlayerDesign, RoleInfo,
    SubtaskNames, Tabular, Team, named_parameters,
};
use crate::demos::Columns;
use crate::device;
use crate::error::{Error, Result};
use crate::files::{self, damaged};

pub(crate) const MANIFEST: &str = "model.json";
const VERSION: u64 = 3;
pub(super) const LEVELS: [(Level, &str); 2] = [(Level::Subtask, "zeta"), (Level::Action, "pi")];

/// Named matrices on the host: the shape, and the values.
pub(crate) type Tensors = BTreeMap<String, ([usize; 2], Vec<f32>)>;

#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub version: u64,
    pub weights_sha256: String,
    pub agents: Vec<StoredAgent>,
    pub roles: Vec<StoredRole>,
    pub columns: Option<Columns>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub label_files: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unfinished: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredAgent {
    pub name: Option<String>,
    /// Which of its role's flags is its own.
    pub member: Option<usize>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredRole {
    #[serde(flatten)]
    pub info: RoleInfo,
    pub model: Kind,
    pub layout: Layout,
    #[serde(default)]
    pub decoder: Option<DecoderDesign>,
    #[serde(default)]
    pub player: Option<PlayerDesign>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Network(Architecture),
    Tabular,
    Custom,
}

impl Manifest {
    pub fn weights_name(&self) -> String {
        weights_name(&self.weights_sha256)
    }

    pub fn parse(path: &Path, json: &[u8]) -> Result<Self> {
        match files::version_of(path, json)? {
            1 => Self::from_version_1(path, json),
            2 => Self::from_version_2(path, json),
            _ => files::parse_versioned(path, json, VERSION),
        }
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
        let weights = manifest.weights_name();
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
