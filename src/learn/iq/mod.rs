//! Factored IQ-Learn: the M-step that `dtil`, `dtil-paper` and `iiql` share.

mod critic;
mod loss;
#[cfg(test)]
mod loss_tests;

use burn::tensor::{Device, Tensor};
pub(super) use critic::Critic;
use loss::Values;

use super::adam::track;
use super::crew::{Apprentice, Crew};
use super::replay::{Ending, Replay, Transitions};
use super::{Archive, IqLoss, Practice};
use crate::device::matrix;
use crate::error::Result;
use crate::model::Level;

/// Demonstration rows, then rollout rows.
pub(super) struct Batch {
    transitions: Transitions,
    demonstrated: usize,
}

impl Batch {
    fn continues(&self, device: &Device) -> Tensor<2> {
        matrix(
            self.transitions.links.iter().map(|link| f32::from(link.ending != Ending::Terminal)).collect(),
            1,
            device,
        )
    }
}

/// What IQ-Learn keeps for one agent.
pub(super) struct Factored {
    replay: Replay,
    critic: Option<Critic>,
    /// The demonstrations under the latest E-step, with which every iteration starts.
    pub expert: Transitions,
}

/// When updates happen within an iteration.
pub(super) struct Rhythm {
    pub steps: usize,
    pub update_every: usize,
    pub warm_steps: usize,
}

impl Factored {
    pub fn new(capacity: usize, critic: Option<Critic>) -> Self {
        Self { replay: Replay::new(capacity), critic, expert: Transitions::default() }
    }

    pub fn batch(&self, apprentice: &mut Apprentice, size: usize) -> Batch {
        let mut transitions = Transitions::default();
        transitions.draw_from(&self.expert, size, &mut apprentice.rng);
        transitions.draw_from(&self.replay.transitions, size, &mut apprentice.rng);
        Batch { transitions, demonstrated: size }
    }

    /// Turns on one level's gradients, and returns what its parameters should minimise: the IQ loss of a discrete
    /// choice, or the actor's loss once the critic has taken its step.
    pub fn objective(
        &mut self,
        apprentice: &mut Apprentice,
        level: Level,
        batch: &Batch,
        loss: &IqLoss,
    ) -> Tensor<1> {
        if let Some(critic) = self.critic.as_mut().filter(|_| level == Level::Action) {
            return critic.update(apprentice, batch, loss);
        }
        let (Apprentice { model, table, .. }, links) = (apprentice, &batch.transitions.links);
        track(model.parameters(level));
        let pairs =
            links.iter().map(|link| link.state(level)).chain(links.iter().map(|link| link.next_state(level)));
        let group = table.group(pairs, Some(level));
        let (states, next_states) = group.positions.split_at(links.len());
        let choices = (0..links.len()).map(|index| batch.transitions.choice(index, level));
        let values = Values::soft(
            table.outputs(&group, &**model, level),
            loss.temperature,
            states,
            choices,
            next_states,
        );
        loss.of(values, batch.continues(&model.device()), batch.demonstrated)
    }

    pub fn archive(&mut self, apprentice: &mut Apprentice, archive: &mut Archive) -> Result<()> {
        self.replay.archive(&mut apprentice.table, archive)?;
        self.critic.as_mut().map_or(Ok(()), |critic| critic.archive(archive))
    }
}

impl Rhythm {
    /// Alternates play and `update`, and returns the number of updates. Offline, the updates come all the same.
    pub fn run<S: AsMut<Factored> + Send>(
        &self,
        crew: &mut Crew<S>,
        practice: &mut Practice<'_>,
        update: impl Fn(&mut Apprentice, &mut S) + Sync,
    ) -> Result<usize> {
        let (online, mut updates) = (practice.is_online(), 0);
        for done in (0..self.steps).step_by(self.update_every) {
            let play =
                crew.explore(practice, if online { self.update_every.min(self.steps - done) } else { 0 })?;
            let warm = !online || practice.steps_taken() >= self.warm_steps;
            crew.each(|agent, apprentice, state| {
                state.as_mut().replay.store(&mut apprentice.table, play[agent].iter().flatten());
                if warm {
                    update(apprentice, state);
                }
                Ok(())
            })?;
            updates += usize::from(warm);
        }
        Ok(updates)
    }
}

pub(super) fn loss_name(level: Level) -> &'static str {
    if level == Level::Subtask { "subtask_loss" } else { "action_loss" }
}
