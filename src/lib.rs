//! Learn how a team works from recordings of it.
//!
//! Each agent sees only part of the world and switches between hidden subtasks. dtil learns, for each agent, how
//! it picks subtasks (ζ) and how it acts on them (π), and tells which subtask it was pursuing at every step.
//!
//! ```no_run
//! use dtil::{Demonstrations, Device, Dtil, SubtaskInference, Trainer, Viterbi, domains::Movers};
//!
//! let demos = Demonstrations::load("team.npz")?;
//! let learner = Dtil::builder().subtasks(4).build(&demos, &Device::flex())?;
//! let team = Trainer::new(learner).environment(Movers::new()).run()?;
//! team.save("model")?;
//!
//! let inference = Viterbi.infer(team.agent(0), &demos.episode(0).agent(0))?;
//! println!("{:?}", inference.subtasks());
//! # Ok::<(), dtil::Error>(())
//! ```
//!
//! | trait | its job |
//! | --- | --- |
//! | [`Environment`] | Step a world, with plain slices. Learning works without one too. |
//! | [`AgentModel`] | Give one agent's ζ and π for a batch, as Burn tensors. |
//! | [`SubtaskInference`] | Turn a model and a trajectory into subtasks. |
//! | [`model::Evidence`] | Tell the decoder what you know of the subtasks. |
//! | [`Learner`] | Do one iteration. A [`Trainer`] runs the loop. |
//!
//! The features `report`, `parquet`, `workbooks`, `hdf5`, `cli`, `wgpu` and `ndarray` are opt-in.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod bridge;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
pub mod demos;
pub mod device;
pub mod domains;
pub mod env;
mod error;
pub mod eval;
mod events;
pub mod experiment;
mod files;
mod fused;
pub mod inference;
mod kernel;
mod kmeans;
pub mod learn;
pub mod limits;
pub mod live;
pub mod model;
mod numeric;
mod random;
#[cfg(feature = "report")]
pub mod report;
mod space;
mod text;
mod toml_file;
pub mod train;

pub use burn;
pub use burn::tensor::Device;
pub use demos::{Columns, Demonstrations, Recorder};
pub use env::{Decision, Environment, Observation, Step, TeamPolicy};
pub use error::{DataErrorKind, Error, Place, Result};
pub use inference::{Filter, ForwardBackward, SubtaskInference, TeamFilter, Viterbi};
pub use learn::{Dtil, Hbc, Learner, Settings};
pub use model::{AgentModel, Team};
pub use space::{Action, ActionSpace, AgentSpace};
pub use train::Trainer;

/// Compiles the code in the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/models.md")]
#[doc = include_str!("../docs/data.md")]
#[doc = include_str!("../docs/devices.md")]
#[doc = include_str!("../docs/environments.md")]
struct Manual;

/// A file of the authors' recordings, for the opt-in tests.
#[cfg(test)]
fn reference_data(name: &str) -> std::path::PathBuf {
    let folder = std::env::var_os("DTIL_DATA").expect("set DTIL_DATA to the folder of reference data");
    std::path::Path::new(&folder).join(name)
}
