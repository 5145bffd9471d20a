//! One agent's model: the policies, the decoder and the player of its role.

use std::any::Any;
use std::sync::Arc;

use burn::tensor::{Device, Tensor};

use super::slot::Companions;
use super::{AgentModel, Decoder, FactoredZeta, Layout, Level, Player, copy_weights};

/// The agents of a role share everything here but the layout, which has each agent's name and member flag.
#[derive(Clone)]
pub(crate) struct RoleModel {
    layout: Layout,
    /// The ζ and π that predict.
    pub policy: Box<dyn AgentModel>,
    companions: Companions,
    /// Whether `policy` is a user's model whose layout equals `layout`, so that it may be handed out unwrapped.
    keeps_own_type: bool,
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

    /// Wraps a user's model, together with any decoder and player that it has.
    pub fn of(model: Box<dyn AgentModel>) -> Self {
        // A model that came from a team is not wrapped twice, since storage looks at the type of `policy`.
        if let Some(wrapped) = (&*model as &dyn Any).downcast_ref::<Self>() {
            return wrapped.clone();
        }
        let layout = model.layout().clone();
        let companions = Companions { decoder: model.decoder(), player: model.player() };
        Self { layout, policy: model, companions, keeps_own_type: true }
    }

    /// A copy for another agent, or with other subtask names. `layout` must have the same shapes as the present one.
    pub fn with_layout(&self, layout: Layout) -> Self {
        Self { keeps_own_type: self.keeps_own_type && layout == self.layout, layout, ..self.clone() }
    }

    /// Copies the weights and the companions into `policy`, a user's model that was made for one agent of the role.
    pub fn in_custom_model(&self, mut policy: Box<dyn AgentModel>) -> Self {
        copy_weights(&*self.policy, &mut *policy);
        let wrapped = Self::of(policy);
        wrapped.policy.layout().slot().set(self.companions.clone());
        Self { companions: self.companions.clone(), ..wrapped }
    }

    /// The model that a team hands out: the user's own if it has this layout and these companions, or else `self`.
    pub fn public_model(&self) -> &dyn AgentModel {
        let addresses = |Companions { decoder, player }: &Companions| {
            (decoder.as_ref().map(Arc::as_ptr), player.as_ref().map(Arc::as_ptr))
        };
        let policy_is_complete = self.keeps_own_type
            && addresses(&self.policy.layout().slot().get()) == addresses(&self.companions);
        if policy_is_complete { &*self.policy } else { self }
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
