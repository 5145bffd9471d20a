//! The [`Evidence`] trait, and the steps that a source of evidence is shown.

use std::any::Any;

use burn::tensor::{Device, Tensor};
use dyn_clone::DynClone;

use crate::error::Result;
use crate::model::Layout;
use crate::space::Action;

/// Which steps an answer may draw on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// Earlier and later ones, as in decoding a recording.
    Whole,
    /// The step itself and those before it, as in a live [`Filter`](crate::Filter).
    Past,
}

/// A source of evidence for which subtask an agent pursues, such as a classifier or a rule of thumb.
///
/// Give one to [`Builder::evidence`](crate::learn::Builder::evidence). Each role gets a copy, and held-out labels
/// decide how much it counts. Derive `Clone` for your type. `examples/custom_evidence.rs` has one that
/// learns, and shows how to load a team that has it.
///
/// ```
/// use dtil::domains::Domain;
/// use dtil::model::{Evidence, Steps, View};
/// use dtil::{Device, Hbc, Result, Trainer};
///
/// /// In Multi-Jobs-2, a worker in the west half is likelier to be working at station 0.
/// #[derive(Clone)]
/// struct Side;
///
/// impl Evidence for Side {
///     fn name(&self) -> &str {
///         "side"
///     }
///
///     fn log_potentials(&self, steps: &Steps<'_>, _: View) -> Result<Vec<f32>> {
///         let of_step = |step| if steps.observation(step, 0) < 0.0 { [0.8, 0.2] } else { [0.2, 0.8] };
///         Ok((0..steps.len()).flat_map(of_step).map(f32::ln).collect())
///     }
/// }
///
/// let demos = Domain::MultiJobs2.demonstrations(4, 0)?;
/// let team = Trainer::new(Hbc::builder().evidence(Side).build(&demos, &Device::flex())?).run()?;
/// let decoder = team.agent(0).decoder().expect("labels give a model a decoder");
/// println!("the weight of each source: {decoder:?}");
/// # Ok::<(), dtil::Error>(())
/// ```
pub trait Evidence: DynClone + Any + Send + Sync {
    /// The name under which it is stored and listed.
    fn name(&self) -> &str;

    /// The log probability of each subtask at each of the steps, one step after another. A constant may be added
    /// at any step, and every value must be finite.
    ///
    /// # Errors
    /// Any error stops the training or the decoding that asked.
    fn log_potentials(&self, steps: &Steps<'_>, view: View) -> Result<Vec<f32>>;

    /// [`log_potentials`](Self::log_potentials) for several runs of steps. Override it where a batch is cheaper.
    ///
    /// # Errors
    /// As [`log_potentials`](Self::log_potentials).
    fn log_potentials_of_all(&self, runs: &[Steps<'_>], view: View) -> Result<Vec<Vec<f32>>> {
        runs.iter().map(|steps| self.log_potentials(steps, view)).collect()
    }

    /// How many steps before a step, or after it, its answer depends on. Long recordings are read in pieces, and
    /// each piece comes with this many more steps on both sides.
    fn context(&self) -> usize {
        0
    }

    /// Learns from labelled steps. It is called on a fresh copy for each fold, and once more with all labels.
    ///
    /// # Errors
    /// Any error stops the training.
    fn fit(&mut self, _examples: &[Steps<'_>], _device: &Device) -> Result<()> {
        Ok(())
    }

    /// All that [`fit`](Self::fit) learns, each tensor with a distinct name. A team saves them. Loading replaces
    /// them with the stored ones, whatever their shapes are before.
    fn parameters(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        Vec::new()
    }
}

dyn_clone::clone_trait_object!(Evidence);

/// Consecutive steps of one agent. Its methods panic if they are asked for a step that it does not have.
pub struct Steps<'a> {
    pub(crate) layout: &'a Layout,
    /// Each step's encoded row and action.
    pub(crate) encoded: Vec<(&'a [f32], &'a [f32])>,
    /// Empty unless these steps are examples to learn from.
    pub(crate) labels: Vec<Option<usize>>,
    /// The mean of the whole trajectory's encoded observations. Empty while it is watched live.
    pub(crate) mean: &'a [f32],
}

impl<'a> Steps<'a> {
    /// The role's shapes and subtasks.
    pub fn layout(&self) -> &'a Layout {
        self.layout
    }

    /// How many steps there are.
    pub fn len(&self) -> usize {
        self.encoded.len()
    }

    /// Whether there are none, which is never so for the steps that a source is shown.
    pub fn is_empty(&self) -> bool {
        self.encoded.is_empty()
    }

    /// ζ's input at a step, which starts with the scaled observation.
    pub fn inputs(&self, step: usize) -> &'a [f32] {
        &self.encoded[step].0[..self.layout.subtask_inputs()]
    }

    /// One value of the observation, in your units. A missing value repeats the one before, and a wild one is held
    /// within ten standard deviations.
    pub fn observation(&self, step: usize, column: usize) -> f32 {
        self.layout.unscaled(column, self.inputs(step)[..self.layout.space().observation_width][column])
            as f32
    }

    /// The action, or [`Action::Unknown`] if any part of it is missing.
    pub fn action(&self, step: usize) -> Action {
        let action = self.encoded[step].1;
        if action.iter().any(|value| value.is_nan()) {
            Action::Unknown
        } else {
            self.layout.decode_action(action)
        }
    }

    /// The step's subtask, if it may be learned from. Outside [`Evidence::fit`] it is always `None`.
    pub fn label(&self, step: usize) -> Option<usize> {
        self.labels.get(step).copied().flatten()
    }
}
