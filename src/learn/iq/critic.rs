//! The single critic of soft actor-critic, for continuous actions.

use burn::tensor::Tensor;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::loss::Values;
use super::{Batch, Objective};
use crate::error::Result;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::distribution::Gaussian;
use crate::learn::parts::roles::Role;
use crate::learn::parts::table::{Grouped, Table};
use crate::learn::{Archive, IqLoss};
use crate::model::{AgentModel, Level, MultiHead, MultiHeadShape};
use crate::random::Generator;

/// The fraction of the way that the target network moves towards the critic at each update.
const POLYAK: f32 = 0.005;

pub(crate) struct Critic {
    q: MultiHead,
    target: MultiHead,
    adam: Adam,
}

impl Critic {
    /// `None` for discrete actions, whose policy is its own critic.
    pub fn new(role: &mut Role, hidden: &[usize], rate: f32) -> Option<Self> {
        let layout = role.model.layout();
        if layout.is_discrete() {
            return None;
        }
        let inputs = layout.action_inputs() + layout.space().actions.width();
        let shape = MultiHeadShape { inputs, hidden, options: layout.subtasks(), outputs: 1, separate: true };
        let mut q = MultiHead::new(shape, 1.0, &mut role.rng, &role.model.device());
        Some(Self { adam: Adam::new(q.parameters(), rate, Decay::None), target: q.clone(), q })
    }

    /// Takes the critic's IQ-Learn step. Then it turns on π's gradients, and returns the actor's loss.
    pub(super) fn update(
        &mut self,
        model: &mut dyn AgentModel,
        table: &Table,
        batch: &Batch,
        loss: &IqLoss,
        rng: &mut Generator,
    ) -> Objective {
        let links = &batch.transitions.links;
        let head = model.layout().head().clone();
        let now = table.group(links.iter().map(|link| link.state(Level::Action)), None);
        let next = table.group(links.iter().map(|link| link.next_state(Level::Action)), None);
        let mut soft_value = |critic: &MultiHead, group: &Grouped, policy: Gaussian| {
            let noise = group.draw(head.scaling().len(), || rng.sample(StandardNormal));
            let (actions, log_pi) = policy.sample(noise);
            group.ungroup(q_values(critic, table, group, actions) - log_pi * loss.temperature)
        };

        let next_value =
            soft_value(&self.target, &next, Gaussian::new(&head, table.outputs(&next, model, Level::Action)));
        // The actor is the same for both losses, so one pass serves them.
        track(model.parameters(Level::Action));
        let policy = Gaussian::new(&head, table.outputs(&now, model, Level::Action));

        track(self.q.parameters());
        let taken = now.arrange(&batch.transitions.actions, head.scaling().len());
        let q = now.ungroup(q_values(&self.q, table, &now, taken));
        let values = Values { q, value: soft_value(&self.q, &now, policy.frozen()), next_value };
        let total = loss.evaluate(values, batch.continues(&model.device()), batch.demonstrated);
        let critic_loss = Some(self.adam.step(self.q.parameters(), total));
        for (target, weights) in self.target.parameters().into_iter().zip(self.q.parameters()) {
            target.inplace(|target| target * (1.0 - POLYAK) + weights.clone() * POLYAK);
        }

        Objective { loss: soft_value(&self.q, &now, policy).mean().neg(), critic_loss }
    }

    pub(super) fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.tensors("critic", self.q.parameters())?;
        archive.tensors("target", self.target.parameters())?;
        self.adam.archive("critic_adam", archive)
    }
}

fn q_values(critic: &MultiHead, table: &Table, group: &Grouped, actions: Tensor<2>) -> Tensor<2> {
    critic.given(Tensor::cat(vec![table.inputs(group, Level::Action), actions], 1), &group.options)
}
