//! Soft actor-critic's one critic, for continuous actions.

use burn::tensor::Tensor;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::Batch;
use super::loss::Values;
use crate::error::Result;
use crate::learn::adam::{Adam, Decay, track};
use crate::learn::crew::Apprentice;
use crate::learn::distribution::Gaussian;
use crate::learn::table::{Grouped, Table};
use crate::learn::{Archive, IqLoss};
use crate::model::{Bank, BankShape, Level};

const POLYAK: f32 = 0.005;

pub(in crate::learn) struct Critic {
    q: Bank,
    target: Bank,
    adam: Adam,
}

impl Critic {
    /// `None` for discrete actions, whose policy is its own critic.
    pub fn new(apprentice: &mut Apprentice, hidden: &[usize], separate: bool, rate: f32) -> Option<Self> {
        let layout = Some(apprentice.model.layout()).filter(|layout| !layout.is_discrete())?;
        let inputs = layout.action_inputs() + layout.space().actions.width();
        let shape = BankShape { inputs, hidden, options: layout.subtasks(), outputs: 1, separate };
        let mut q = Bank::new(shape, 1.0, &mut apprentice.rng, &apprentice.model.device());
        Some(Self { adam: Adam::new(q.parameters(), rate, Decay::None), target: q.clone(), q })
    }

    /// Takes the critic's IQ-Learn step. Then it turns on π's gradients, and returns the actor's loss.
    pub(super) fn update(&mut self, apprentice: &mut Apprentice, batch: &Batch, loss: &IqLoss) -> Tensor<1> {
        let Apprentice { model, table, rng, tally, .. } = apprentice;
        let (links, head) = (&batch.transitions.links, model.layout().head().clone());
        let now = table.group(links.iter().map(|link| link.state(Level::Action)), None);
        let next = table.group(links.iter().map(|link| link.next_state(Level::Action)), None);
        let mut soft_value = |critic: &Bank, group: &Grouped, policy: Gaussian| {
            let (actions, log_pi) =
                policy.sample(group.draw(head.scaling().len(), || rng.sample(StandardNormal)));
            group.ungroup(q_of(critic, table, group, actions) - log_pi * loss.temperature)
        };

        let next_value = soft_value(
            &self.target,
            &next,
            Gaussian::new(&head, table.outputs(&next, &**model, Level::Action)),
        );
        // The actor is the same for both losses, so one pass serves them.
        track(model.parameters(Level::Action));
        let policy = Gaussian::new(&head, table.outputs(&now, &**model, Level::Action));

        track(self.q.parameters());
        let taken = now.arrange(&batch.transitions.actions, head.scaling().len());
        let q = now.ungroup(q_of(&self.q, table, &now, taken));
        let values = Values { q, value: soft_value(&self.q, &now, policy.frozen()), next_value };
        let total = loss.of(values, batch.continues(&model.device()), batch.demonstrated);
        tally.add("critic_loss", self.adam.step(self.q.parameters(), total));
        for (target, weights) in self.target.parameters().into_iter().zip(self.q.parameters()) {
            target.inplace(|target| target * (1.0 - POLYAK) + weights.clone() * POLYAK);
        }

        soft_value(&self.q, &now, policy).mean().neg()
    }

    pub(super) fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.tensors("critic", self.q.parameters())?;
        archive.tensors("target", self.target.parameters())?;
        self.adam.archive("critic_adam", archive)
    }
}

fn q_of(critic: &Bank, table: &Table, group: &Grouped, actions: Tensor<2>) -> Tensor<2> {
    critic.given(Tensor::cat(vec![table.inputs(group, Level::Action), actions], 1), &group.options)
}
