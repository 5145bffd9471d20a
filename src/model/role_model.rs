//! A role's policies and its decoder, side by side, as one agent has them.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

use burn::tensor::{Device, Tensor};

use super::{AgentModel, Decoder, FactoredZeta, Layout, Level, Player, copy_weights};

/// The agents of a role share all but the layout, which has each one's own name and flag.
#[derive(Clone)]
pub(crate) struct RoleModel {
    layout: Layout,
    /// The ζ and π that predict.
    pub policy: Box<dyn AgentModel>,
    companions: Companions,
    /// Whether the policy is a user's, and has this very layout.
    keeps_own_type: bool,
}

/// What training gives a role besides its policy.
#[derive(Clone, Default)]
pub(crate) struct Companions {
    pub decoder: Option<Arc<Decoder>>,
    pub player: Option<Arc<Player>>,
}

impl RoleModel {
    pub fn new(policy: Box<dyn AgentModel>, decoder: Decoder, player: Option<Player>) -> Self {
        let decoder = (!decoder.is_empty()).then(|| Arc::new(decoder));
        Self {
            companions: Companions { decoder, player: player.map(Arc::new) },
            keeps_own_type: false,
            ..Self::of(policy)
        }
    }

    /// A model that a user gives, with any decoder and player that it has.
    pub fn of(model: Box<dyn AgentModel>) -> Self {
        // One that came from a team is not wrapped twice, since storage goes by the type of the policy.
        if let Some(own) = (&*model as &dyn Any).downcast_ref::<Self>() {
            return own.clone();
        }
        let (layout, companions) =
            (model.layout().clone(), Companions { decoder: model.decoder(), player: model.player() });
        Self { layout, policy: model, companions, keeps_own_type: true }
    }

    /// The same weights for another agent, or under other names. The layout has the same shape.
    pub fn with_layout(&self, layout: Layout) -> Self {
        Self { keeps_own_type: self.keeps_own_type && layout == self.layout, layout, ..self.clone() }
    }

    /// The same weights in a user's own model, which was made for one agent of the role.
    pub fn in_custom_model(&self, mut policy: Box<dyn AgentModel>) -> Self {
        copy_weights(&*self.policy, &mut *policy);
        let own = Self::of(policy);
        own.policy.layout().slot().set(self.companions.clone());
        Self { companions: self.companions.clone(), ..own }
    }

    /// What a team hands out: a user's own model where that can stand for the whole, and otherwise this.
    pub fn outward(&self) -> &dyn AgentModel {
        let addresses =
            |own: &Companions| (own.decoder.as_ref().map(Arc::as_ptr), own.player.as_ref().map(Arc::as_ptr));
        let is_whole = self.keeps_own_type
            && addresses(&self.policy.layout().slot().get()) == addresses(&self.companions);
        if is_whole { &*self.policy } else { self }
    }
}

/// Where a layout keeps the companions of a user's model, which has no field for them. A team hands such a model out
/// under its own type, so that a program can downcast it. A copy of the layout starts empty.
#[derive(Default)]
pub(crate) struct Slot(RwLock<Companions>);

impl Slot {
    pub fn get(&self) -> Companions {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&self, companions: Companions) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = companions;
    }
}

impl Clone for Slot {
    fn clone(&self) -> Self {
        Self::default()
    }
}

/// It is no part of what a layout describes.
impl PartialEq for Slot {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slot").finish_non_exhaustive()
    }
}

impl AgentModel for RoleModel {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn device(&self) -> Device {
        self.policy.device()
    }

    fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3> {
        self.policy.subtask_logits(inputs)
    }

    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
        self.policy.action_outputs(inputs)
    }

    fn outputs_given(&self, level: Level, inputs: Tensor<2>, given: &[usize]) -> Tensor<2> {
        self.policy.outputs_given(level, inputs, given)
    }

    fn outputs_with_dropout(
        &self,
        level: Level,
        inputs: Tensor<2>,
        given: &[usize],
        dropout: &mut dyn FnMut(Tensor<2>) -> Tensor<2>,
    ) -> Tensor<2> {
        self.policy.outputs_with_dropout(level, inputs, given, dropout)
    }

    fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        self.policy.parameters(level)
    }

    fn parameter_names(&self, level: Level) -> Vec<String> {
        self.policy.parameter_names(level)
    }

    fn decoder(&self) -> Option<Arc<Decoder>> {
        self.companions.decoder.clone()
    }

    fn player(&self) -> Option<Arc<Player>> {
        self.companions.player.clone()
    }

    fn factored_zeta(&self) -> Option<FactoredZeta<'_>> {
        self.policy.factored_zeta()
    }
}
