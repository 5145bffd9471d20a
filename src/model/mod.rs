//! The [`AgentModel`] and [`Evidence`] traits, teams of models, and acting with them.

mod actor;
mod cast;
mod choosing;
mod chunks;
mod column;
mod decoder;
mod encoder;
mod findings;
mod geometry;
mod head;
mod layout;
mod loader;
mod mlp;
mod model_ref;
mod modules;
mod names;
mod network;
mod player;
mod recogniser;
mod reference;
mod renaming;
mod retimed;
mod role;
mod role_model;
mod slot;
mod store;
mod tabular;
mod team;

use std::any::Any;
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

pub use actor::{Actor, TeamActor};
use burn::tensor::{Device, Tensor};
pub(crate) use cast::Cast;
pub(crate) use choosing::{AgentState, Drawing, draw_actions, draw_subtasks};
pub(crate) use chunks::{ChunkDesign, ChunkPolicy};
pub use decoder::{Decoder, Evidence, Steps, View};
pub(crate) use decoder::{DecoderDesign, Shape, SourceDesign, Weights, checked_answers};
pub(crate) use head::{Head, MASKED_LOGIT, log_choices, with_masks};
pub use layout::Layout;
pub(crate) use layout::{Memory, RawObservation};
pub use loader::Loader;
pub(crate) use mlp::{MultiHead, MultiHeadShape};
pub(crate) use model_ref::ModelRef;
pub use modules::{ModuleModel, Net};
pub(crate) use names::{SubtaskNames, distinct_names};
pub(crate) use network::{Architecture, FactoredZeta, Network, Spread};
pub(crate) use player::{Player, PlayerDesign};
pub(crate) use recogniser::{
    Convolutions, Densities, Features, Gaussians, Networks, TimeScales, Trees, best_columns, columns_of,
};
pub(crate) use reference::DataSummary;
use reference::UNLIKE;
pub(crate) use retimed::Retimed;
pub use role::{RoleInfo, Validation};
pub(crate) use role_model::RoleModel;
pub(crate) use store::{
    Kind, MANIFEST, Manifest, StoredAgent, StoredRole, Tensors, pack, stored_names, stored_networks,
};
pub(crate) use tabular::Tabular;
pub use team::Team;

use crate::device::take_rows;
use crate::error::{Error, Result, ensure};

/// One of an agent's two policies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// ζ, which picks the subtask.
    Subtask,
    /// π, which picks the action.
    Action,
}

/// One agent's subtask policy ζ(x | o, x⁻) and action policy π(a | o, x), for a batch.
///
/// Decoding, scoring and acting need only the first four methods. With [`parameters`](Self::parameters) too, the
/// built-in learners can train it. Derive `Clone` for your type. Below, K is [`Layout::subtasks`].
///
/// ```
/// use dtil::burn::tensor::Tensor;
/// use dtil::domains::Domain;
/// use dtil::model::{Layout, Level};
/// use dtil::{AgentModel, Device, Hbc, Result, Trainer};
///
/// /// ζ and π as linear maps.
/// #[derive(Clone)]
/// struct Linear {
///     layout: Layout,
///     zeta: Tensor<2>,
///     pi: Tensor<2>,
/// }
///
/// impl AgentModel for Linear {
///     fn layout(&self) -> &Layout {
///         &self.layout
///     }
///
///     fn device(&self) -> Device {
///         self.pi.device()
///     }
///
///     fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3> {
///         let (rows, subtasks) = (inputs.dims()[0], self.layout.subtasks());
///         inputs.matmul(self.zeta.clone()).reshape([rows, subtasks + 1, subtasks])
///     }
///
///     fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
///         let (rows, subtasks) = (inputs.dims()[0], self.layout.subtasks());
///         inputs.matmul(self.pi.clone()).reshape([rows, subtasks, self.layout.action_outputs()])
///     }
///
///     fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
///         vec![if level == Level::Subtask { &mut self.zeta } else { &mut self.pi }]
///     }
/// }
///
/// fn linear(_agent: usize, layout: Layout) -> Result<Box<dyn AgentModel>> {
///     let (subtasks, device) = (layout.subtasks(), Device::flex());
///     let zeta = Tensor::zeros([layout.subtask_inputs(), (subtasks + 1) * subtasks], &device);
///     let pi = Tensor::zeros([layout.action_inputs(), subtasks * layout.action_outputs()], &device);
///     Ok(Box::new(Linear { layout, zeta, pi }))
/// }
///
/// let demos = Domain::Flood.demonstrations(10, 0)?;
/// let team = Trainer::new(Hbc::builder().models(linear).build(&demos, &Device::flex())?).run()?;
/// assert!(dtil::eval::score(&team, &demos)?[0].action_accuracy > Some(0.5));
/// # Ok::<(), dtil::Error>(())
/// ```
pub trait AgentModel: CloneModel + Any + Send + Sync {
    /// The shapes, and how raw observations and actions are turned into the model's inputs and outputs.
    fn layout(&self) -> &Layout;

    /// Where its tensors live.
    fn device(&self) -> Device;

    /// ζ's logits. It takes `[rows, Layout::subtask_inputs]` and returns `[rows, K + 1, K]`: one row of logits
    /// for each previous subtask, then one for an episode's start.
    fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3>;

    /// π under each subtask. It takes `[rows, Layout::action_inputs]` and returns
    /// `[rows, K, Layout::action_outputs]`: logits for discrete actions, or means and then log standard deviations.
    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3>;

    /// One level's outputs for only the `given` subtask of each row: the previous one for ζ, the current one for
    /// π. Override it where that is cheaper than computing them all. Equal values of `given` mostly come in runs.
    fn outputs_given(&self, level: Level, inputs: Tensor<2>, given: &[usize]) -> Tensor<2> {
        let all = match level {
            Level::Subtask => self.subtask_logits(inputs),
            Level::Action => self.action_outputs(inputs),
        };
        pick(all, given)
    }

    /// [`outputs_given`](Self::outputs_given), as `dtil` and `hbc` call it in training.
    /// Override it to pass each hidden layer through `dropout`, which
    /// leaves out the share of units that the setting `hbc.dropout` says.
    fn outputs_with_dropout(
        &self,
        level: Level,
        inputs: Tensor<2>,
        given: &[usize],
        _dropout: &mut dyn FnMut(Tensor<2>) -> Tensor<2>,
    ) -> Tensor<2> {
        self.outputs_given(level, inputs, given)
    }

    /// One level's trainable tensors, always in the same order. They are also what a team saves.
    /// Weight decay spares those with one row, as biases.
    fn parameters(&mut self, _level: Level) -> Vec<&mut Tensor<2>> {
        Vec::new()
    }

    /// A distinct name for each of those tensors, under which it is saved. Without names, they are numbered.
    fn parameter_names(&self, _level: Level) -> Vec<String> {
        Vec::new()
    }

    /// The decoder that training gave its role, which all inference uses. With `None`, ζ and π decode alone.
    /// You need not implement it.
    fn decoder(&self) -> Option<Arc<Decoder>> {
        self.layout().slot().get().decoder
    }

    /// The policies that it acts by, if they are not those that predict.
    #[doc(hidden)]
    fn player(&self) -> Option<Arc<Player>> {
        self.layout().slot().get().player
    }

    /// ζ in a form whose cost grows with K and not K², if it has one.
    #[doc(hidden)]
    fn factored_zeta(&self) -> Option<FactoredZeta<'_>> {
        None
    }
}

/// Copies a model behind a pointer. Every [`AgentModel`] that is `Clone` has it.
pub trait CloneModel {
    /// A copy. Tensors share their memory until one side changes.
    fn clone_model(&self) -> Box<dyn AgentModel>;
}

impl<M: AgentModel + Clone> CloneModel for M {
    fn clone_model(&self) -> Box<dyn AgentModel> {
        let copy = self.clone();
        copy.layout().slot().set(self.layout().slot().get());
        Box::new(copy)
    }
}

impl Clone for Box<dyn AgentModel> {
    fn clone(&self) -> Self {
        (**self).clone_model()
    }
}

/// One level's tensors, each with its name, or with its number unless all have distinct names.
fn named_parameters(model: &mut dyn AgentModel, level: Level) -> Vec<(String, &mut Tensor<2>)> {
    let (mut names, tensors) = (model.parameter_names(level), model.parameters(level));
    if names.len() != tensors.len() || names.iter().collect::<BTreeSet<_>>().len() != tensors.len() {
        names = (0..tensors.len()).map(|index| index.to_string()).collect();
    }
    names.into_iter().zip(tensors).collect()
}

/// Gives both levels of a model the weights of another of its shape.
pub(crate) fn copy_weights(from: &dyn AgentModel, to: &mut dyn AgentModel) {
    [Level::Subtask, Level::Action].into_iter().for_each(|level| copy_parameters(from, to, level));
}

/// Gives one level of a model the weights of another of its shape.
pub(crate) fn copy_parameters(from: &dyn AgentModel, to: &mut dyn AgentModel, level: Level) {
    let mut from = from.clone_model();
    to.parameters(level).into_iter().zip(from.parameters(level)).for_each(|(to, from)| *to = from.clone());
}

/// Whether two models' tensors have the same names and shapes.
pub(crate) fn have_like_weights(left: &dyn AgentModel, right: &dyn AgentModel) -> bool {
    let [left, right] = [left, right].map(|model| {
        [Level::Subtask, Level::Action].map(|level| {
            let mut model = model.clone_model();
            let named = named_parameters(&mut *model, level).into_iter();
            named.map(|(name, tensor)| (name, tensor.dims())).collect::<Vec<_>>()
        })
    });
    left == right
}

/// Entry `given[row]` of each row of `[rows, options, width]`.
fn pick(all: Tensor<3>, given: &[usize]) -> Tensor<2> {
    let [rows, options, width] = all.dims();
    take_rows(
        all.reshape([rows * options, width]),
        given.iter().enumerate().map(|(row, option)| row * options + option),
    )
}

/// Calls a model once, so that one of the wrong shape or on the wrong device is an error here and not a panic later.
pub(crate) fn check_shapes(model: &dyn AgentModel) -> Result<()> {
    let (layout, device) = (model.layout(), model.device());
    let count = layout.subtasks();
    let shapes = || {
        let zeta = model.subtask_logits(Tensor::zeros([1, layout.subtask_inputs()], &device)).dims();
        (zeta, model.action_outputs(Tensor::zeros([1, layout.action_inputs()], &device)).dims())
    };
    let (zeta, pi) = catch_unwind(AssertUnwindSafe(shapes)).map_err(|_| {
        Error::Mismatch(format!(
            "the model panicked on one row; check the sizes of its layers, and that all its tensors can be on {device:?}"
        ))
    })?;
    let expected = ([1, count + 1, count], [1, count, layout.action_outputs()]);
    ensure!(
        (zeta, pi) == expected,
        Error::Mismatch,
        "for one row, the model's ζ and π have shapes {:?}; its layout calls for {expected:?}",
        (zeta, pi)
    );
    Ok(())
}

pub(crate) fn check_finite(outputs: &[f32]) -> Result<()> {
    ensure!(
        outputs.iter().fold(true, |all, output| all & output.is_finite()),
        Error::Diverged,
        "the model's outputs are not finite"
    );
    Ok(())
}
