//! A round of play in many copies of the world. At each step, the agents of a role share their forward passes.

use crate::env::{Observation, Presence, Step};
use crate::error::Result;
use crate::learn::Practice;
use crate::learn::parts::replay::Ending;
use crate::learn::parts::roles::Agent;
use crate::model::{AgentState, Drawing, Player, draw_actions, draw_subtasks};
use crate::random::Generator;
use crate::space::Action;

/// One action of one agent, and what came of it.
pub(super) struct Turn {
    /// The agent's state just after it chose the action.
    pub choice: AgentState,
    /// The encoded observation that followed. If the task ended without one, this repeats the observation before.
    pub next_row: Vec<f32>,
    pub ending: Ending,
    /// The step of the round that showed the outcome. Teammates in the same copy share these step numbers.
    pub step: usize,
}

/// One agent in one copy of the world, during a round.
#[derive(Default)]
struct Seat {
    turns: Vec<Turn>,
    /// A choice whose outcome is still to be seen, as when it is another agent's turn.
    pending: Option<AgentState>,
}

/// The team in play.
pub(super) struct Rollout<'a> {
    pub agents: &'a [Agent],
    /// Each role's player, and its generator.
    pub players: Vec<(&'a Player, &'a mut Generator)>,
    /// Each agent's state, indexed by copy and then by agent. The states carry over from round to round.
    pub states: &'a mut [Vec<AgentState>],
    /// The mean length of a recorded episode.
    pub episode_length: usize,
}

impl Rollout<'_> {
    /// Plays `steps` steps, counted over all copies, and returns each role's turns. The turns of one agent in one copy
    /// are consecutive.
    pub fn play(mut self, practice: &mut Practice<'_>, steps: usize) -> Result<Vec<Vec<Turn>>> {
        let copies = self.states.len();
        let agents = self.agents;
        let mut seats: Vec<Vec<Seat>> =
            (0..copies).map(|_| agents.iter().map(|_| Seat::default()).collect()).collect();
        for first in (0..steps).step_by(copies) {
            let actions = self.choose(practice, &mut seats[..copies.min(steps - first)])?;
            for (copy, mut outcome) in practice.step_together(actions)?.into_iter().enumerate() {
                // Each copy truncates one episode at a different step. That staggers the copies, so that a round covers
                // every part of a game.
                if practice.steps_taken_in(copy) == copy * self.episode_length / copies {
                    practice.cut_episode(copy);
                    outcome.truncated = true;
                }
                for ((seat, agent), next) in seats[copy].iter_mut().zip(agents).zip(&outcome.observations) {
                    seat.see_outcome(agent, &outcome, next, first + copy);
                }
            }
        }
        let mut by_role: Vec<Vec<Turn>> = self.players.iter().map(|_| Vec::new()).collect();
        for (mut seat, agent) in seats.into_iter().flatten().zip(agents.iter().cycle()) {
            seat.break_chain();
            by_role[agent.role].append(&mut seat.turns);
        }
        Ok(by_role)
    }

    /// Draws every agent's action in the first `seats.len()` copies, and leaves each choice pending in its seat.
    fn choose(&mut self, practice: &mut Practice<'_>, seats: &mut [Vec<Seat>]) -> Result<Vec<Vec<Action>>> {
        let mut actions = vec![vec![Action::Absent; self.agents.len()]; seats.len()];
        // For each role, the `[copy, agent]` of each member that acts now, and those members' states.
        let mut by_role: Vec<(Vec<[usize; 2]>, Vec<&mut AgentState>)> =
            self.players.iter().map(|_| Default::default()).collect();
        for (copy, states) in self.states.iter_mut().enumerate().take(seats.len()) {
            let (observations, is_first) = practice.observe_in(copy)?;
            if is_first {
                states.fill(AgentState::default());
            }
            for (number, (state, observation)) in states.iter_mut().zip(observations).enumerate() {
                if state.takes_part(observation) {
                    let agent = &self.agents[number];
                    state.see(&agent.layout, observation);
                    let (places, role_states) = &mut by_role[agent.role];
                    places.push([copy, number]);
                    role_states.push(state);
                }
            }
        }
        for ((player, rng), (places, mut states)) in self.players.iter_mut().zip(by_role) {
            if states.is_empty() {
                continue;
            }
            draw_subtasks(&*player.model, &mut states, rng)?;
            draw_actions(&*player.model, player.chunks.as_ref(), &mut states, Drawing::Exploring, rng)?;
            for ([copy, agent], state) in places.into_iter().zip(states) {
                actions[copy][agent] = self.agents[agent].layout.decode_action(&state.action);
                seats[copy][agent].pending = Some(state.snapshot());
            }
        }
        Ok(actions)
    }
}

impl Seat {
    /// Completes the pending choice as a turn, if this step shows its outcome.
    fn see_outcome(&mut self, agent: &Agent, outcome: &Step, next: &Observation, step: usize) {
        if next.presence == Presence::Waiting && !outcome.is_last() {
            return;
        }
        let Some(choice) = self.pending.take() else { return };
        let is_terminal = outcome.terminated || next.presence == Presence::Finished;
        let next_row = match (next.is_present(), is_terminal) {
            (true, _) => agent.layout.row(next.into(), &choice.row, &choice.action),
            (false, true) => choice.row.clone(),
            (false, false) => return self.break_chain(),
        };
        let ending = Ending::from_flags(is_terminal, outcome.truncated);
        self.turns.push(Turn { choice, next_row, ending, step });
    }

    /// Marks the latest turn as cut off, because the turn that follows it will not be recorded here.
    fn break_chain(&mut self) {
        if let Some(last) = self.turns.last_mut().filter(|last| last.ending == Ending::Continues) {
            last.ending = Ending::Cut;
        }
    }
}
