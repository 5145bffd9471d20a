//! The reward for behaving as the recordings do.
//!
//! An event is an observation value crossing a threshold. Its reward grows with how much more often it happens in the
//! recordings than in the team's latest play. So what the team neglects pays, what it overdoes costs, and nothing pays
//! once the rates agree. A step also earns a little for the side of each threshold that it ends on, which catches slow
//! faults such as clutter piling up.

use serde::{Deserialize, Serialize};

use super::rollout::Turn;
use crate::events::{Events, gap};
use crate::inference::{Corpus, Next};
use crate::learn::parts::replay::Ending;
use crate::model::Layout;

/// Added to every rate, so that the reward is finite for an event that the recordings or the team never show.
const LEAST_RATE: f32 = 1e-3;
/// The weight of the reward for being on one side of a threshold for a step, relative to that for crossing it.
const SIDE_WEIGHT: f32 = 0.03;
/// The weight of the latest round in the moving average of the team's rates.
const LATEST_WEIGHT: f32 = 0.3;

/// How often things happen, per step.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Rates {
    /// Each event's rate, and then that of the task's end.
    events: Vec<f32>,
    /// The share of steps that end above each threshold.
    above: Vec<f32>,
}

/// A step's rows before and after, and whether the task ended with it.
type Change<'a> = (&'a [f32], &'a [f32], bool);

pub(super) struct Reward {
    events: Events,
    /// The rates in the recordings, or `None` if no recorded step shows its outcome.
    recorded: Option<Rates>,
}

impl Reward {
    pub fn new(layout: &Layout, corpus: &Corpus) -> Self {
        let entries = 0..corpus.entries.len();
        let events =
            Events::new(entries.clone().map(|entry| corpus.row(entry)), layout.space().observation_width);
        let changes = entries.filter_map(|entry| {
            let row = corpus.row(entry);
            match corpus.entries[entry].next {
                Next::Step => Some((row, corpus.row(entry + 1), false)),
                Next::Final(last) => Some((row, corpus.numbered_row(last as usize), false)),
                Next::Terminal => Some((row, row, true)),
                Next::Unknown => None,
            }
        });
        Self { recorded: Rates::measure(&events, changes), events }
    }

    /// Updates the team's rates with a round's turns. Returns each turn's reward, and the [`gap`] between the round's
    /// event rates and the recordings'.
    pub fn of_round(&self, turns: &[Turn], team: &mut Option<Rates>) -> (Vec<f32>, f64) {
        let latest = Rates::measure(&self.events, turns.iter().map(change_of));
        let (Some(recorded), Some(latest)) = (&self.recorded, latest) else {
            return (vec![0.0; turns.len()], 0.0);
        };
        let team = team.get_or_insert_with(|| latest.clone());
        team.move_towards(&latest);
        let mut event_rewards: Vec<f32> =
            recorded.events.iter().zip(&team.events).map(event_reward).collect();
        // Many files do not say which episodes terminated, and finishing must not be punished for that.
        let recordings_terminate = recorded.events.last() > Some(&0.0);
        let ending_reward = event_rewards.pop().filter(|_| recordings_terminate).unwrap_or(0.0);
        // If the recordings stay on one side of a threshold, crossing back to that side is free. The team would
        // otherwise put off returning.
        for (crossings, &above) in event_rewards.chunks_mut(2).zip(&recorded.above) {
            if above == 0.0 || above == 1.0 {
                let back = &mut crossings[usize::from(above == 0.0)];
                *back = back.max(0.0);
            }
        }
        let sides: Vec<[f32; 2]> = recorded.above.iter().zip(&team.above).map(side_rewards).collect();
        let reward = |(before, after, is_terminal): Change<'_>| {
            let for_events: f32 = self.events.between(before, after).map(|event| event_rewards[event]).sum();
            let ends_above = self.events.sides(after).map(usize::from);
            let for_sides: f32 = ends_above.zip(&sides).map(|(side, rewards)| rewards[side]).sum();
            for_events + SIDE_WEIGHT * for_sides + if is_terminal { ending_reward } else { 0.0 }
        };
        (turns.iter().map(change_of).map(reward).collect(), gap(&recorded.events, &latest.events))
    }
}

fn ratio(recorded: f32, played: f32) -> f32 {
    (recorded + LEAST_RATE) / (played + LEAST_RATE)
}

/// Close to the log of the rates' ratio where that ratio is near 1, but never below −2. With the log itself, a mishap
/// that the recordings never show would cost so much, on the way in and on the way out, that the team would rather stay
/// in it.
fn event_reward((&recorded, &played): (&f32, &f32)) -> f32 {
    2.0 * (ratio(recorded, played).sqrt() - 1.0)
}

/// The rewards for being below a threshold and above it, given the fractions of recorded and played steps above it.
fn side_rewards((&recorded, &played): (&f32, &f32)) -> [f32; 2] {
    [ratio(1.0 - recorded, 1.0 - played).ln(), ratio(recorded, played).ln()]
}

/// A turn as a [`Change`]. The recordings do not keep the observation after the task ends, so a terminal turn drops it
/// too.
fn change_of(turn: &Turn) -> Change<'_> {
    let is_terminal = turn.ending == Ending::Terminal;
    (&turn.choice.row, if is_terminal { &turn.choice.row } else { &turn.next_row }, is_terminal)
}

impl Rates {
    /// The rates over these steps, or `None` if there are no steps.
    fn measure<'a>(events: &Events, changes: impl Iterator<Item = Change<'a>>) -> Option<Self> {
        let mut counts = vec![0; events.len() + 1];
        let mut above = vec![0; events.thresholds.len()];
        let mut steps = 0;
        for (before, after, is_terminal) in changes {
            events.between(before, after).for_each(|event| counts[event] += 1);
            counts[events.len()] += u32::from(is_terminal);
            for (count, is_above) in above.iter_mut().zip(events.sides(after)) {
                *count += u32::from(is_above);
            }
            steps += 1;
        }
        let rates = |counts: Vec<u32>| counts.into_iter().map(|count| count as f32 / steps as f32).collect();
        (steps > 0).then(|| Self { events: rates(counts), above: rates(above) })
    }

    fn move_towards(&mut self, latest: &Self) {
        let events = self.events.iter_mut().zip(&latest.events);
        let above = self.above.iter_mut().zip(&latest.above);
        for (rate, latest) in events.chain(above) {
            *rate += LATEST_WEIGHT * (latest - *rate);
        }
    }
}
