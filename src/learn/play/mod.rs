//! Learning to play, which is what `dtil` adds to `hbc`: a long fit to the recordings, and then practice.
//!
//! Both train a [`Player`](crate::model::Player). The model that EM fitted does not change, and decodes the subtasks
//! that the player learns.

mod chunking;
mod examples;
mod learner;
mod ppo;
mod reward;
mod rollout;
mod schedule;

use std::collections::HashMap;

pub(crate) use learner::PlayerLearner;
use rayon::prelude::*;
use rollout::{Rollout, Turn};
use schedule::Schedule;
use serde::{Deserialize, Serialize};

use super::parts::roles::{Agent, Role};
use super::{Practice, Settings};
use crate::error::{Result, in_order};
use crate::model::AgentState;

/// The standard deviation of the rewards that the critic sees. It brings their discounted sums to a scale near 1.
const REWARD_SCALE: f32 = 0.1;

/// What the whole team's practice carries from round to round.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Rounds {
    /// Each agent's state, indexed by copy of the world and then by agent.
    states: Vec<Vec<AgentState>>,
    schedule: Schedule,
}

impl Rounds {
    /// The share of practice that is done.
    pub fn progress(&self, practice: &Practice<'_>) -> f64 {
        self.schedule.progress(practice.steps_taken(), practice.budget())
    }

    /// Lets the team play a round and learn from it, and returns the number of updates.
    pub fn practise(
        &mut self,
        mut learners: Vec<(&mut Role, &mut PlayerLearner)>,
        agents: &[Agent],
        practice: &mut Practice<'_>,
        settings: &Settings,
    ) -> Result<usize> {
        let taken = practice.steps_taken();
        let budget = practice.budget();
        let copies = practice.open_copies(settings.dtil.copies)?;
        let steps = settings.dtil.round_steps.max(copies).min(self.schedule.steps_left(taken, budget));
        // A copy with no states here starts a new episode. A run resumed from an older checkpoint may have left it in
        // the middle of an episode that these agents have not seen.
        for copy in self.states.len()..copies {
            practice.cut_episode(copy);
        }
        self.states.resize(copies, vec![AgentState::default(); agents.len()]);

        let (first_role, _) = &learners[0];
        let corpus = &first_role.corpus;
        let episode_length = corpus.entries.len() / corpus.trajectories.len();
        let players = learners.iter_mut().map(|(role, learner)| (&learner.player, &mut role.rng)).collect();
        let turns =
            Rollout { agents, players, states: &mut self.states, episode_length }.play(practice, steps)?;

        let mut playing: Vec<_> =
            learners.into_iter().zip(&turns).filter(|(_, turns)| !turns.is_empty()).collect();
        let (individual_rewards, gaps): (Vec<Vec<f32>>, Vec<f64>) =
            playing.par_iter_mut().map(|((role, learner), turns)| learner.reward(role, turns)).unzip();
        let team_rewards =
            team_rewards(playing.iter().flat_map(|(_, turns)| *turns).zip(individual_rewards.concat()));
        let rate = settings.dtil.learning_rate * self.schedule.rate_factor(taken, budget);
        in_order(playing.par_iter_mut().zip(&gaps).map(|(((role, learner), turns), &gap)| {
            role.tally.note("event_gap", gap);
            let rewards: Vec<f32> = turns.iter().map(|turn| team_rewards[&turn.step]).collect();
            let rewards: Vec<f32> =
                ppo::standardised(&rewards).iter().map(|reward| REWARD_SCALE * reward).collect();
            learner.learn_from_play(role, turns, &rewards, rate, settings)
        }))?;
        let mean_gap = gaps.iter().sum::<f64>() / gaps.len().max(1) as f64;
        self.schedule.record_gap(mean_gap, taken + steps, budget);
        Ok(settings.dtil.round_updates)
    }
}

/// The mean of the agents' rewards at each step. All agents get this mean, since one often makes another's events
/// possible.
fn team_rewards<'a>(rewards: impl Iterator<Item = (&'a Turn, f32)>) -> HashMap<usize, f32> {
    let mut sums: HashMap<usize, (f32, f32)> = HashMap::new();
    for (turn, reward) in rewards {
        let (sum, count) = sums.entry(turn.step).or_default();
        *sum += reward;
        *count += 1.0;
    }
    sums.into_iter().map(|(step, (sum, count))| (step, sum / count)).collect()
}
