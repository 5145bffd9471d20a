//! Factored IQ-Learn: the M-step of `dtil-paper` and `iiql`, and one term of the loss in `dtil`'s practice.

mod critic;
mod loss;
#[cfg(test)]
mod loss_tests;

use burn::tensor::{Device, Tensor};
pub(crate) use critic::Critic;
use loss::Values;

use crate::device::matrix;
use crate::error::Result;
use crate::learn::parts::adam::track;
use crate::learn::parts::replay::{Ending, Replay, Transitions};
use crate::learn::parts::roles::Role;
use crate::learn::parts::table::Table;
use crate::learn::{Archive, IqLoss};
use crate::model::{AgentModel, Level};
use crate::random::Generator;
use crate::space::Part;

/// A batch of IQ-Learn: `demonstrated` transitions from the demonstrations, followed by any from the agent's own play.
pub(crate) struct Batch {
    transitions: Transitions,
    demonstrated: usize,
}

/// One level's loss, and the critic's loss if a critic was updated while computing it.
pub(crate) struct Objective {
    pub loss: Tensor<1>,
    pub critic_loss: Option<Tensor<1>>,
}

impl Batch {
    /// Turns on one level's gradients, and returns what its parameters should minimise: the IQ loss of a discrete
    /// choice, or the actor's loss once the critic has taken its step.
    pub fn objective(
        &self,
        model: &mut dyn AgentModel,
        critic: Option<&mut Critic>,
        table: &Table,
        level: Level,
        loss: &IqLoss,
        rng: &mut Generator,
    ) -> Objective {
        if level == Level::Action
            && let Some(critic) = critic
        {
            return critic.update(model, table, self, loss, rng);
        }
        let links = &self.transitions.links;
        track(model.parameters(level));
        let pairs =
            links.iter().map(|link| link.state(level)).chain(links.iter().map(|link| link.next_state(level)));
        let group = table.group(pairs, Some(level));
        let (states, next_states) = group.positions.split_at(links.len());
        let logits = table.outputs(&group, model, level);
        let actions = &model.layout().space().actions;
        let values = if level == Level::Action && actions.width() > 1 {
            // Q is a sum over the parts of the action, and therefore so is V.
            let of_part = |(index, part): (usize, Part)| {
                let choices =
                    (0..links.len()).map(|link| self.transitions.action(link)[index] as usize - part.offset);
                let logits = logits.clone().narrow(1, part.offset, part.count);
                Values::soft(logits, loss.temperature, states, choices, next_states)
            };
            let parts: Vec<Values> = actions.parts().enumerate().map(of_part).collect();
            Values::sum(&parts)
        } else {
            let choices = (0..links.len()).map(|index| self.transitions.choice(index, level));
            Values::soft(logits, loss.temperature, states, choices, next_states)
        };
        Objective {
            loss: loss.evaluate(values, self.continues(&model.device()), self.demonstrated),
            critic_loss: None,
        }
    }

    /// A column that is 0 where the task terminated, and 1 elsewhere.
    fn continues(&self, device: &Device) -> Tensor<2> {
        let flags = self.transitions.links.iter().map(|link| f32::from(link.ending != Ending::Terminal));
        matrix(flags.collect(), 1, device)
    }
}

/// What IQ-Learn keeps for one role.
pub(crate) struct Factored {
    pub replay: Replay,
    pub critic: Option<Critic>,
    /// The demonstrated transitions, with their inferred subtasks. Every iteration starts by replacing them, so they
    /// are not archived.
    pub expert: Transitions,
}

impl Factored {
    pub fn new(capacity: usize, critic: Option<Critic>) -> Self {
        Self { replay: Replay::new(capacity), critic, expert: Transitions::default() }
    }

    pub fn batch(&self, size: usize, rng: &mut Generator) -> Batch {
        let mut transitions = Transitions::default();
        transitions.draw_from(&self.expert, size, rng);
        transitions.draw_from(&self.replay.transitions, size, rng);
        Batch { transitions, demonstrated: size }
    }

    pub fn archive(&mut self, role: &mut Role, archive: &mut Archive) -> Result<()> {
        self.replay.archive(&mut role.table, archive)?;
        self.critic.as_mut().map_or(Ok(()), |critic| critic.archive(archive))
    }
}

pub(crate) fn loss_name(level: Level) -> &'static str {
    if level == Level::Subtask { "subtask_loss" } else { "action_loss" }
}
