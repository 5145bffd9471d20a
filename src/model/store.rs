//! A team on disk: versioned JSON that names a safetensors file.

use std::any::Any;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use burn::tensor::Device;
use safetensors::tensor::{Dtype, SafeTensors, TensorView};
use serde::{Deserialize, Serialize};

use super::{AgentModel, Architecture, Layout, Level, Network, Tabular, Team};
use crate::device::{self, matrix};
use crate::error::{Error, Result, ensure};
use crate::files::{self, damaged};
use crate::random::{self, Stream};

pub(crate) const MANIFEST: &str = "model.json";
const VERSION: u64 = 1;
const LEVELS: [(Level, &str); 2] = [(Level::Subtask, "zeta"), (Level::Action, "pi")];

/// Named matrices on the host: the shape, and the values.
pub(crate) type Tensors = BTreeMap<String, ([usize; 2], Vec<f32>)>;

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u64,
    weights_sha256: String,
    agents: Vec<StoredAgent>,
}

#[derive(Serialize, Deserialize)]
struct StoredAgent {
    model: Kind,
    layout: Layout,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Network(Architecture),
    Tabular,
    Custom,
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
    /// Writes the team into a folder, which is made if need be. A failure leaves any earlier model there whole.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let (mut tensors, mut agents) = (Tensors::new(), Vec::new());
        for (agent, mut model) in self.models.iter().cloned().enumerate() {
            for (level, level_name) in LEVELS {
                for (index, tensor) in model.parameters(level).into_iter().enumerate() {
                    tensors.insert(
                        format!("{agent}.{level_name}.{index}"),
                        (tensor.dims(), device::read(tensor.clone())?),
                    );
                }
            }
            let concrete: &dyn Any = &*model;
            let kind = if let Some(network) = concrete.downcast_ref::<Network>() {
                Kind::Network(network.architecture.clone())
            } else if let Some(table) = concrete.downcast_ref::<Tabular>() {
                let shape = [table.rows() - 1, model.layout().action_inputs()];
                tensors.insert(format!("{agent}.observations"), (shape, table.observations.to_vec()));
                Kind::Tabular
            } else {
                Kind::Custom
            };
            agents.push(StoredAgent { model: kind, layout: model.layout().clone() });
        }
        let bytes = pack::to_bytes(&tensors).map_err(|cause| Error::stored(folder, cause.to_string()))?;
        let manifest = Manifest { version: VERSION, weights_sha256: files::digest([&bytes[..]]), agents };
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

    /// Reads a team that any built-in learner made, on any device, onto this one.
    pub fn load(folder: impl AsRef<Path>, device: &Device) -> Result<Self> {
        let path = folder.as_ref().join(MANIFEST);
        Self::load_with(folder, device, |agent, _| {
            Err(Error::stored(
                &path,
                format!("agent {agent} is a custom `AgentModel`; read it with `Team::load_with`"),
            ))
        })
    }

    /// Reads a team that has your own models in it. `build` makes each from its agent's number and stored
    /// layout, and the stored weights then replace its parameters.
    pub fn load_with(
        folder: impl AsRef<Path>,
        device: &Device,
        mut build: impl FnMut(usize, Layout) -> Result<Box<dyn AgentModel>>,
    ) -> Result<Self> {
        let (folder, device) = (folder.as_ref(), &device.clone().without_autodiff());
        let path = folder.join(MANIFEST);
        ensure!(
            path.exists(),
            |cause| Error::stored(folder, cause),
            "there is no model here: `{MANIFEST}` is missing"
        );
        let manifest: Manifest = files::parse_versioned(&path, &files::read(&path)?, VERSION)?;
        let weights = folder.join(weights_name(&manifest.weights_sha256));
        let bytes = files::read(&weights)?;
        ensure!(
            files::digest([&bytes[..]]) == manifest.weights_sha256,
            |cause| damaged(&weights, cause),
            "its checksum is wrong"
        );
        let mut tensors = pack::from_bytes(&bytes).map_err(|cause| damaged(&weights, cause))?;

        let mut models = Vec::new();
        for (agent, StoredAgent { model: kind, layout }) in manifest.agents.into_iter().enumerate() {
            let misfit = || damaged(&path, format!("agent {agent} does not fit the stored weights"));
            layout.check().map_err(|cause| damaged(&path, cause))?;
            let mut model: Box<dyn AgentModel> = match kind {
                Kind::Network(architecture) if fits(&architecture, &layout, agent, &tensors) => {
                    Box::new(Network::new(
                        layout,
                        architecture,
                        1.0,
                        &mut random::generator(0, Stream::Agent, 0),
                        device,
                    ))
                }
                Kind::Network(_) => return Err(misfit()),
                Kind::Tabular => {
                    let width = layout.action_inputs();
                    let stored = tensors.remove(&format!("{agent}.observations"));
                    let (_, observations) =
                        stored.filter(|(shape, _)| shape[1] == width).ok_or_else(misfit)?;
                    Box::new(Tabular::new(layout, observations.chunks(width), device))
                }
                Kind::Custom => build(agent, layout)?,
            };
            for (level, level_name) in LEVELS {
                for (index, tensor) in model.parameters(level).into_iter().enumerate() {
                    let stored = tensors.remove(&format!("{agent}.{level_name}.{index}"));
                    let (shape, values) =
                        stored.filter(|(shape, _)| *shape == tensor.dims()).ok_or_else(misfit)?;
                    *tensor = matrix(values, shape[1], device);
                }
            }
            models.push(model);
        }
        if let Some(name) = tensors.keys().next() {
            return Err(damaged(&path, format!("no agent has a place for the stored weights `{name}`")));
        }
        Self::new(models)
    }
}

/// Whether the stored weights have the architecture's shapes, so that a damaged manifest cannot make us allocate.
fn fits(architecture: &Architecture, layout: &Layout, agent: usize, tensors: &Tensors) -> bool {
    architecture.banks(layout).into_iter().zip(LEVELS).all(|(bank, (_, level_name))| {
        let stored = |index: usize| {
            tensors.get(&format!("{agent}.{level_name}.{}", 2 * index)).map(|(shape, _)| *shape)
        };
        bank.layers().concat().into_iter().enumerate().all(|(index, shape)| stored(index) == Some(shape))
    })
}
