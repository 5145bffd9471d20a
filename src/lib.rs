//! placeholder
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod bridge;
pub mod demos;
pub mod device;
pub mod domains;
pub mod env;
mod error;
pub mod eval;
pub mod experiment;
mod files;
pub mod inference;
pub mod learn;
pub mod limits;
pub mod model;
mod numeric;
mod random;
#[cfg(feature = "report")]
pub mod report;
mod space;
mod text;
pub mod train;

pub use burn;
pub use burn::tensor::Device;
pub use demos::{Demonstrations, Recorder};
pub use env::{Decision, Environment, Observation, Step, TeamPolicy};
pub use error::{Error, Place, Result};
pub use inference::{Filter, ForwardBackward, SubtaskInference, Viterbi};
pub use learn::{Dtil, Hbc, Learner, Settings};
pub use model::{AgentModel, Team};
pub use space::{Action, ActionSpace, AgentSpace};
pub use train::Trainer;

/// A file of the authors' recordings, for the opt-in tests.
#[cfg(test)]
fn reference_data(name: &str) -> std::path::PathBuf {
    let folder = std::env::var_os("DTIL_DATA").expect("set DTIL_DATA to the folder of reference data");
    std::path::Path::new(&folder).join(name)
}
