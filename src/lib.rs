//! Learn how a team works from recordings of it.
//!
//! Each agent sees only part of the world, and switches between hidden subtasks. dtil learns how each agent picks its
//! subtasks and how it acts on them, and tells which subtask it was pursuing at every step.
//!
//! The method comes from DTIL (Seo and Unhelkar, AAMAS 2025). **[`Dtil`] is our improved learner, and the one to start
//! with. The paper's own algorithm is [`DtilPaper`](learn::DtilPaper).**
//!
//! ```
//! use dtil::domains::{Domain, Flood};
//! use dtil::{Device, Dtil, Trainer, eval};
//!
//! // Your own recordings come from `Demonstrations::load`.
//! let (train, test) = Domain::Flood.demonstrations(25, 0)?.split(0.2, 0)?;
//! let learner = Dtil::builder().build(&train.labelled_share(0.5)?, &Device::flex())?;
//! let team = Trainer::new(learner).run()?;
//!
//! assert!(eval::score(&team, &test)?[0].subtask_accuracy > Some(0.6));
//! println!("return: {}", eval::returns(&mut Flood::new(), &mut team.actor(), 20, 0)?.team_return);
//! # Ok::<(), dtil::Error>(())
//! ```
//!
//! Build with `--release`, since training is many times slower without it. The crate's `docs/rust.md` goes from an empty
//! crate to a trained team in a world of your own.
//!
//! # What to use
//!
//! | to | use |
//! | --- | --- |
//! | Read, record, label or split recordings | [`Demonstrations`], and [`Columns`] for your own tables |
//! | Learn a team | [`Dtil`], or [`Hbc`] if you only want subtasks, run by a [`Trainer`] |
//! | Tell subtasks | [`eval::decode`] for a recording, and [`Filter`] live |
//! | Play, steer, save and load | [`Team`] |
//! | Know how far to trust a result | [`Team::findings`], [`eval::score`] and [`Warning`] |
//!
//! Each of these traits has an example of its own.
//!
//! | implement | to bring your own |
//! | --- | --- |
//! | [`Environment`] | World, for the team to practise and be scored in. Learning works without one too. |
//! | [`AgentModel`] | Model of an agent, on Burn tensors. |
//! | [`SubtaskInference`] | Way of turning a model and a trajectory into subtasks. |
//! | [`Learner`] | Algorithm. |
//! | [`model::Evidence`] | Knowledge of how a subtask shows, which the decoder weighs in. |
//!
//! # From the paper to this crate
//!
//! At each step an agent has an observation o, picks a subtask x, and takes an action a. Its previous subtask is x⁻.
//!
//! | in the paper | here |
//! | --- | --- |
//! | The Dec-POMDP | [`Environment`] |
//! | The demonstrations, of which a few have subtask labels | [`Demonstrations`] |
//! | The high-level policy ζ(x ∣ o, x⁻) | [`AgentModel::subtask_logits`], or [`Level::Subtask`](model::Level::Subtask) |
//! | The low-level policy π(a ∣ o, x) | [`AgentModel::action_outputs`], or [`Level::Action`](model::Level::Action) |
//! | The terms log ζ(x ∣ oₜ, y) and log π(aₜ ∣ oₜ, x) of one trajectory | [`inference::Potentials`] |
//! | The MAP recursion αₜ(x) = log π(aₜ ∣ oₜ, x) + max over y of (αₜ₋₁(y) + log ζ(x ∣ oₜ, y)) | [`Viterbi`] |
//! | The factored objective: match the occupancy of (o, x, a) for π, and of (o, x⁻, x) for ζ | [`learn::Transition::given`] gives each level its state |
//! | IQ-Learn's loss, on the implied reward Q(s, a) − γ V(s′) | [`learn::IqLoss`] |
//!
//! The paper's algorithm repeats three steps. [`DtilPaper`](learn::DtilPaper) does them in each [`Learner::iterate`], and
//! the [`Trainer`] is the loop. [`Dtil`] keeps the model and the outline, and changes each step.
//!
//! | step | for a learner of your own | what [`Dtil`] does instead |
//! | --- | --- | --- |
//! | E-step: infer the missing subtasks | [`learn::e_step`] | [`ForwardBackward`], with a classifier's evidence weighed in |
//! | The team plays | [`learn::Practice`] | Plays only once EM has ended, and only if there is an environment |
//! | M-step: IQ-Learn for ζ and for π | [`learn::IqLoss::loss`] and [`learn::Optimiser`] | Maximum likelihood, checked on held-out labels. In practice, IQ-Learn and PPO |
//!
//! `docs/algorithms.md` has the details, and `docs/results.md` compares the two.
//!
//! # Features
//!
//! None is on by default.
//!
//! | feature | adds |
//! | --- | --- |
//! | `report` | The module `report`, with the HTML report and the labelling page |
//! | `parquet`, `workbooks`, `hdf5` | Readers for those files |
//! | `wgpu`, `ndarray` | Those [devices](device::named) |
//! | `cli` | The `dtil` command, with `report` and the three readers |

#![forbid(unsafe_code)]
#![warn(missing_docs, clippy::missing_errors_doc)]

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
mod migrations;
pub mod model;
mod numeric;
mod random;
#[cfg(feature = "report")]
pub mod report;
mod space;
mod text;
mod toml_file;
pub mod train;
mod warning;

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
pub use warning::{Warning, WarningKind};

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
