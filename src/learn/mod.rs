//! The [`Learner`] trait, and the algorithms. `docs/algorithms.md` has their equations, and which to pick.

mod archive;
mod builder;
mod count;
mod em;
mod expectation;
pub(crate) mod fit;
mod folds;
mod footprint;
mod grouping;
mod iq;
mod methods;
mod optimiser;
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
pub(crate) use builder::shown_subtask_count;
pub(crate) use count::choose_for_roles;
pub use count::{Candidate, SubtaskChoice, choose_subtasks};
pub use expectation::{Transition, e_step};
pub use methods::bc::Bc;
pub use methods::btil::Btil;
pub use methods::dtil::Dtil;
pub use methods::gail::Gail;
pub use methods::hbc::Hbc;
pub use methods::paper::DtilPaper;
pub use optimiser::{Optimiser, network};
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

/// The updates in one iteration of supervised training. A run can be interrupted only between iterations.
const ITERATION_UPDATES: usize = 100;

/// Named figures from one iteration, such as losses.
pub type Metrics = BTreeMap<String, f64>;

/// An algorithm that improves a team one iteration at a time.
///
/// It owns no loop, file, clock or terminal. A [`Trainer`](crate::Trainer) brings those.
///
/// This one is behaviour cloning of a single agent, from the built-in [`network`] and [`Optimiser`].
/// `examples/custom_learner.rs` has one with subtasks.
///
/// ```
/// use dtil::burn::tensor::{Tensor, TensorData, activation::log_softmax};
/// use dtil::learn::{Archive, Iteration, Metrics, Optimiser, Practice, Provenance, Transition, e_step, network};
/// use dtil::model::{Layout, Level};
/// use dtil::{AgentModel, Demonstrations, Device, Learner, Result, Team, Trainer, Viterbi};
///
/// struct Cloning {
///     model: Box<dyn AgentModel>,
///     optimiser: Optimiser,
///     steps: Vec<Transition>,
///     provenance: Provenance,
///     updates: usize,
/// }
///
/// impl Learner for Cloning {
///     fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
///         let loss = self.optimiser.step(&mut *self.model, Level::Action, |model| {
///             let matrix = |rows: Vec<Vec<f32>>| {
///                 let data = TensorData::new(rows.concat(), [rows.len(), rows[0].len()]);
///                 Tensor::<2>::from_data(data, &model.device())
///             };
///             let inputs = matrix(self.steps.iter().map(|step| step.inputs.clone()).collect());
///             let actions = matrix(self.steps.iter().map(|step| step.action.clone()).collect()).int();
///             let logits = model.outputs_given(Level::Action, inputs, &vec![0; self.steps.len()]);
///             Ok(log_softmax(logits, 1).gather(1, actions).mean().neg())
///         })?;
///         self.updates += 1;
///         Ok(Iteration::new(Metrics::from([("loss".into(), loss.into())]), 1, self.updates as f64 / 50.0))
///     }
///
///     fn team(&self) -> Team {
///         Team::new(vec![self.model.clone()]).expect("the built-in network has the shapes of its layout")
///     }
///
///     fn provenance(&self) -> &Provenance {
///         &self.provenance
///     }
///
///     fn archive(&mut self, archive: &mut Archive) -> Result<()> {
///         self.optimiser.archive("agent", &mut *self.model, archive)?;
///         archive.value("updates", &mut self.updates)
///     }
/// }
///
/// let table = "step,x,action\n0,-1,0\n1,1,1\n2,-1,0\n3,1,1\n4,-1,0\n";
/// let demos = Demonstrations::from_bytes(table.as_bytes(), dtil::demos::Format::Csv)?;
/// let mut model = network(Layout::fitted(&demos, 0, 1, false)?, &[16], 0, &Device::flex())?;
/// let learner = Cloning {
///     optimiser: Optimiser::new(&mut *model, 0.05, 0.0),
///     steps: e_step(&*model, &demos, 0, &Viterbi)?,
///     provenance: Provenance::new("cloning", 0, &demos),
///     updates: 0,
///     model,
/// };
/// let team = Trainer::new(learner).run()?;
/// assert_eq!(dtil::eval::score(&team, &demos)?[0].action_accuracy, Some(1.0));
/// # Ok::<(), dtil::Error>(())
/// ```
pub trait Learner {
    /// Does a short piece of work. The trainer can stop, evaluate or save only between calls.
    ///
    /// # Errors
    /// Any error stops the run, and the trainer keeps the team of the iteration before.
    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration>;

    /// The team as it stands.
    fn team(&self) -> Team;

    /// What fixes the run's result. A resumed run must have the same.
    fn provenance(&self) -> &Provenance;

    /// Hands the archive everything that changes as it learns. The same calls save that state, or overwrite it
    /// from a checkpoint.
    ///
    /// # Errors
    /// Pass on those of the [`Archive`], which fails if a checkpoint does not have what is asked of it.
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
