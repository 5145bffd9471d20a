//! The [`Learner`] trait, and the algorithms. `docs/algorithms.md` has their equations, and which to pick.

mod archive;
mod builder;
mod count;
mod em;
mod expectation;
mod fit;
mod folds;
mod footprint;
mod grouping;
mod iq;
mod methods;
pub(crate) mod parts;
mod play;
mod practice;
mod recognition;
mod settings;
mod sharing;
mod starts;
#[cfg(test)]
mod testing;

use std::collections::BTreeMap;

pub use archive::Archive;
pub use builder::Builder;
pub(crate) use count::choose_for_roles;
pub use count::{Candidate, SubtaskChoice, choose_subtasks};
pub use expectation::{Transition, e_step};
pub use methods::bc::Bc;
pub use methods::btil::Btil;
pub use methods::dtil::Dtil;
pub use methods::gail::Gail;
pub use methods::hbc::Hbc;
pub use methods::paper::DtilPaper;
pub(crate) use practice::Budget;
pub use practice::Practice;
use serde::{Deserialize, Serialize};
pub(crate) use settings::overlay;
pub use settings::{
    BcSettings, BtilSettings, Divergence, DtilSettings, GailSettings, HbcSettings, IqLoss, PaperSettings,
    Sampling, Settings,
};
pub use sharing::Sharing;

use crate::demos::Demonstrations;
use crate::error::Result;
use crate::model::Team;

/// Named figures from one iteration, such as losses.
pub type Metrics = BTreeMap<String, f64>;

/// An algorithm that improves a team one iteration at a time.
///
/// It owns no loop, file, clock or terminal. A [`Trainer`](crate::Trainer) brings those.
pub trait Learner {
    /// Does a short piece of work. The trainer can stop, evaluate or save only between calls.
    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration>;

    /// The team as it stands.
    fn team(&self) -> Team;

    /// What fixes the run's result. A resumed run must have the same.
    fn provenance(&self) -> &Provenance;

    /// Hands the archive everything that changes as it learns. The one method both saves and restores.
    fn archive(&mut self, archive: &mut Archive) -> Result<()>;

    /// How many environment steps it takes, unless the trainer is told otherwise.
    fn default_steps(&self) -> usize {
        0
    }
}

impl<L: Learner + ?Sized> Learner for Box<L> {
    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        (**self).iterate(practice)
    }
    fn team(&self) -> Team {
        (**self).team()
    }
    fn provenance(&self) -> &Provenance {
        (**self).provenance()
    }
    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        (**self).archive(archive)
    }
    fn default_steps(&self) -> usize {
        (**self).default_steps()
    }
}

/// What one iteration did.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Iteration {
    /// Its figures. The trainer stops the run if one is not finite.
    pub metrics: Metrics,
    /// How many gradient updates, or passes over the data, it made.
    pub updates: usize,
    /// The share of the run that is done. At 1 the learner has finished.
    pub progress: f64,
}

impl Iteration {
    /// An iteration's report.
    pub fn new(metrics: Metrics, updates: usize, progress: f64) -> Self {
        Self { metrics, updates, progress }
    }
}

/// What fixes a run's result, besides the environment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Provenance {
    /// The algorithm's name.
    pub algorithm: String,
    /// The seed of every generator in the run, the environment's too.
    pub seed: u64,
    /// Each agent's number of subtasks.
    pub subtasks: Vec<usize>,
    /// [`Demonstrations::digest`] of the data.
    pub data_sha256: String,
    /// The built-in learners' settings.
    pub settings: Settings,
    /// Which agents were asked to share a model.
    #[serde(default)]
    pub roles: Sharing,
    /// A hash of the model that the run started from, if it did not start afresh.
    #[serde(default)]
    pub start_sha256: Option<String>,
}

impl Provenance {
    /// Whether the entry at this dotted path is a setting of other learners, which has no bearing on the run.
    pub(crate) fn ignores(&self, path: &str) -> bool {
        let own = Settings::groups_of(&self.algorithm);
        path.strip_prefix("settings.")
            .and_then(|rest| rest.split_once('.'))
            .is_some_and(|(group, _)| !own.contains(&group))
    }

    /// The provenance of your own learner. Put any settings of its own into the name.
    pub fn new(algorithm: impl Into<String>, seed: u64, demos: &Demonstrations) -> Self {
        let subtasks = demos.spaces().iter().map(|space| space.subtasks.unwrap_or(1)).collect();
        Self {
            algorithm: algorithm.into(),
            seed,
            subtasks,
            data_sha256: demos.digest(),
            settings: Settings::default(),
            roles: Sharing::Auto,
            start_sha256: None,
        }
    }
}

/// The share of a job that is done. An empty one is finished.
fn share(done: usize, total: usize) -> f64 {
    if done >= total { 1.0 } else { done as f64 / total as f64 }
}

/// The two methods of [`Learner`] that most built-in learners leave to their roles.
macro_rules! delegate_to_roles {
    () => {
        fn team(&self) -> $crate::model::Team {
            self.roles.team()
        }

        fn provenance(&self) -> &$crate::learn::Provenance {
            &self.roles.provenance
        }
    };
}
use delegate_to_roles;
