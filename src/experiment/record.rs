//! What a sweep keeps of each run.

use serde::{Deserialize, Serialize};

use super::Algorithm;
use crate::eval::{AgentScore, Returns};

/// The result of one run. It is stored as `records/ID.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    pub(super) version: u64,
    /// The run's name.
    pub id: String,
    /// The domain's name.
    pub domain: String,
    /// The learner.
    pub method: Algorithm,
    /// The fraction of episodes with labels.
    pub labelled: f64,
    /// The seed.
    pub seed: u64,
    /// How it ended.
    pub status: Status,
    /// A hash of the data and of the settings that the method reads. It shows whether the record is out of date.
    pub inputs_sha256: String,
    /// Environment steps taken.
    pub steps: usize,
    /// The wall time of training on one thread since the run last started or resumed, including the evaluations for
    /// [`curve`](Self::curve).
    pub seconds: f64,
    /// The processor time of that thread, which other work on the machine does not inflate. It leaves out Python.
    pub cpu_seconds: Option<f64>,
    /// The final model's returns on fresh episodes.
    pub returns: Option<Returns>,
    /// Each agent's scores on the test demonstrations.
    pub scores: Vec<AgentScore>,
    /// Environment steps and team return, at each evaluation on the way.
    pub curve: Vec<(usize, f64)>,
}

/// How a run ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// It finished.
    Done,
    /// The learner cannot take this domain, for this reason.
    Unsupported(String),
    /// It failed with this error. The next sweep tries it again.
    Failed(String),
}
