//! Where a run stands.

use serde::{Deserialize, Serialize};

use crate::learn::Metrics;

/// Where a run stands after an iteration. It is also one line of `metrics.jsonl`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// Iterations so far.
    pub iteration: usize,
    /// Environment steps so far.
    pub steps: usize,
    /// Updates so far.
    pub updates: usize,
    /// The fraction of the run that is done, from 0 to 1.
    pub share: f64,
    /// The iteration's metrics, as means over the agents.
    pub metrics: Metrics,
}
