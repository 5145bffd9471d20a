//! A round of play in many copies of the world, with one forward pass a step for all who have a role.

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
    /// The agent just after it chose.
    pub choice: AgentState,
    /// What it saw next. If the task was over, that is its last sight of the world.
    pub next_row: Vec<f32>,
    pub ending: Ending,
    /// The step of the round that showed the outcome. Teammates in one copy have the same numbers.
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
    /// By copy and agent. They carry over from round to round.
    pub states: &'a mut [Vec<AgentState>],
    /// The length of a recorded episode.
    pub episode_length: usize,
}

impl Rollout<'_> {
    /// Takes so many steps in all. It returns each role's turns, with those of one agent in one copy in a row.
    pub fn play(mut self, practice: &mut Practice<'_>, steps: usize) -> Result<Vec<Vec<Turn>>> {
        let (copies, agents) = (self.states.len(), self.agents);
        let mut seats: Vec<Vec<Seat>> =
            (0..copies).map(|_| agents.iter().map(|_| Seat::default()).collect()).collect();
        for first in (0..steps).step_by(copies) {
            let actions = self.choose(practice, &mut seats[..copies.min(steps - first)])?;
            for (copy, mut outcome) in practice.step_together(actions)?.into_iter().enumerate() {
                // Each copy cuts one episode short at a time of its own, so that a round sees every part of a game.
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

    /// Every agent's action in the copies that have these seats.
    fn choose(&mut self, practice: &mut Practice<'_>, seats: &mut [Vec<Seat>]) -> Result<Vec<Vec<Action>>> {
        let mut actions = vec![vec![Action::Absent; self.agents.len()]; seats.len()];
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
                    by_role[agent.role].0.push([copy, number]);
                    by_role[agent.role].1.push(state);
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
                seats[copy][agent].pending = Some(state.as_chosen());
            }
        }
        Ok(actions)
    }
}

impl Seat {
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
        let ending = Ending::of(is_terminal, outcome.truncated);
        self.turns.push(Turn { choice, next_row, ending, step });
    }

    /// Says that the turn after the latest will not be among these.
    fn break_chain(&mut self) {
        if let Some(last) = self.turns.last_mut().filter(|last| last.ending == Ending::Continues) {
            last.ending = Ending::Cut;
        }
    }
}
