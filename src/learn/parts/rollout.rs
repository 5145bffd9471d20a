//! Letting the team play in one world, as the paper's methods do.

use super::replay::{Ending, Experience, Link};
use super::roles::{Agent, Role, Roles};
use crate::env::{Observation, Presence, Step};
use crate::error::Result;
use crate::learn::Practice;
use crate::model::{AgentModel, AgentState, Drawing, draw_actions, draw_subtasks};
use crate::random::Generator;
use crate::space::Action;

/// What each agent did in a stretch of play, indexed by agent and then by step. An action is stored at the step that
/// showed its outcome.
pub(crate) type Rollout = Vec<Vec<Option<Experience>>>;

impl<S: Send> Roles<S> {
    /// Lets the team play, drawing every choice from its policies.
    pub fn roll_out(&mut self, practice: &mut Practice<'_>, steps: usize) -> Result<Rollout> {
        let mut rollout: Rollout = self.agents.iter().map(|_| Vec::with_capacity(steps)).collect();
        for _ in 0..steps {
            let (observations, is_first) = practice.observe()?;
            let mut actions = Vec::new();
            for (agent, observation) in self.agents.iter_mut().zip(observations) {
                if is_first {
                    agent.state = AgentState::default();
                    agent.primed = false;
                }
                let (role, _) = &mut self.all[agent.role];
                actions.push(agent.act(role, observation)?);
            }
            let step = practice.step(actions)?;
            for ((agent, next), history) in self.agents.iter_mut().zip(&step.observations).zip(&mut rollout) {
                let (role, _) = &mut self.all[agent.role];
                let experience = agent.see_outcome(role, &step, next, history)?;
                history.push(experience);
            }
        }
        Ok(rollout)
    }
}

impl Agent {
    fn act(&mut self, Role { model, rng, .. }: &mut Role, observation: &Observation) -> Result<Action> {
        if !observation.is_present() {
            return Ok(Action::Absent);
        }
        if !self.primed {
            self.perceive(&**model, observation, rng)?;
        }
        self.state.awaits_outcome = true;
        draw_actions(&**model, None, &mut [&mut self.state], Drawing::Exploring, rng)?;
        Ok(self.layout.decode_action(&self.state.action))
    }

    /// Takes in an observation, and draws the subtask for it.
    fn perceive(
        &mut self,
        model: &dyn AgentModel,
        observation: &Observation,
        rng: &mut Generator,
    ) -> Result<()> {
        self.state.see(&self.layout, observation);
        draw_subtasks(model, &mut [&mut self.state], rng)
    }

    /// The transition that this step completes, if there is one. `history` has the earlier ones.
    fn see_outcome(
        &mut self,
        Role { model, rng, .. }: &mut Role,
        step: &Step,
        next: &Observation,
        history: &mut [Option<Experience>],
    ) -> Result<Option<Experience>> {
        self.primed = false;
        let is_waiting = next.presence == Presence::Waiting && !step.is_last();
        if !self.state.awaits_outcome || is_waiting {
            return Ok(None);
        }
        self.state.awaits_outcome = false;
        let is_terminal = step.terminated || next.presence == Presence::Finished;
        if !is_terminal && !next.is_present() {
            // Nothing is known of what follows, so the chain of transitions breaks here.
            let last = history.iter_mut().rev().flatten().next();
            if let Some(last) = last.filter(|last| last.link.ending == Ending::Continues) {
                last.link.ending = Ending::Cut;
            }
            return Ok(None);
        }
        let AgentState { row: mut rows, previous, subtask, action, .. } = self.state.clone();
        if !is_terminal {
            self.perceive(&**model, next, rng)?;
            self.primed = true;
        }
        rows.extend_from_slice(&self.state.row);
        let ending = Ending::from_flags(is_terminal, step.truncated);
        let link = Link { previous, row: 0, subtask, next_row: 0, next_subtask: self.state.subtask, ending };
        Ok(Some(Experience { link, rows, action }))
    }
}
