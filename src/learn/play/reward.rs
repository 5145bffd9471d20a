//! The reward for behaving as the recordings do.
//!
//! An event earns by how much more often it happens in the recordings than in the team's latest play. So what the team
//! neglects pays, what it overdoes costs, and nothing pays once the rates agree. A step also earns a little for the side
//! of each threshold that it ends on, which notices slow faults such as piling clutter.

use serde::{Deserialize, Serialize};

use super::rollout::Turn;
use crate::events::{Events, gap};
use crate::inference::{Corpus, Next};
use crate::learn::parts::replay::Ending;
use crate::model::Layout;

/// Added to every rate, so that an event which one side never shows has a finite reward.
const LEAST_RATE: f32 = 1e-3;
/// What being on one side of a threshold for a step counts for, beside crossing it.
const SIDE_WEIGHT: f32 = 0.03;
/// The latest round's share in the team's rates.
const LATEST_SHARE: f32 = 0.3;

/// How often things happen, for each step.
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
    /// `None` if no recorded step shows its outcome.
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
        Self { recorded: Rates::of(&events, changes), events }
    }

    /// Takes a round's turns into the team's rates. It returns each turn's reward, and the round's gap to the
    /// recordings, as [`gap`] measures it.
    pub fn of_round(&self, turns: &[Turn], team: &mut Option<Rates>) -> (Vec<f32>, f64) {
        let (Some(recorded), Some(latest)) =
            (&self.recorded, Rates::of(&self.events, turns.iter().map(change_of)))
        else {
            return (vec![0.0; turns.len()], 0.0);
        };
        let team = team.get_or_insert_with(|| latest.clone());
        team.move_towards(&latest);
        let mut events: Vec<f32> = recorded.events.iter().zip(&team.events).map(event_reward).collect();
        // Many files do not say which episodes terminated, and finishing must not be punished for that.
        let ending = events.pop().filter(|_| recorded.events.last() > Some(&0.0)).unwrap_or(0.0);
        // The way back from where the recordings never go costs nothing, or the team would put it off.
        for (crossings, &above) in events.chunks_mut(2).zip(&recorded.above) {
            if above == 0.0 || above == 1.0 {
                let back = &mut crossings[usize::from(above == 0.0)];
                *back = back.max(0.0);
            }
        }
        let sides: Vec<[f32; 2]> = recorded.above.iter().zip(&team.above).map(side_rewards).collect();
        let reward = |(before, after, is_terminal): Change<'_>| {
            let for_events: f32 = self.events.between(before, after).map(|event| events[event]).sum();
            let for_sides: f32 =
                self.events.sides(after).zip(&sides).map(|(above, own)| own[usize::from(above)]).sum();
            for_events + SIDE_WEIGHT * for_sides + if is_terminal { ending } else { 0.0 }
        };
        (turns.iter().map(change_of).map(reward).collect(), gap(&recorded.events, &latest.events))
    }
}

fn ratio(recorded: f32, played: f32) -> f32 {
    (recorded + LEAST_RATE) / (played + LEAST_RATE)
}

/// Near 1 this is the log of the ratio, but it never falls below −2. Under the log, a mishap that the recordings never
/// show would cost so much, on the way in and on the way out, that the team would rather stay in it.
fn event_reward((&recorded, &played): (&f32, &f32)) -> f32 {
    2.0 * (ratio(recorded, played).sqrt() - 1.0)
}

/// For being below a threshold, and above it, from the shares of steps that are above.
fn side_rewards((&recorded, &played): (&f32, &f32)) -> [f32; 2] {
    [ratio(1.0 - recorded, 1.0 - played).ln(), ratio(recorded, played).ln()]
}

/// The recordings do not keep what is seen once the task is over, so that is left out of the team's play too.
fn change_of(turn: &Turn) -> Change<'_> {
    let is_terminal = turn.ending == Ending::Terminal;
    (&turn.choice.row, if is_terminal { &turn.choice.row } else { &turn.next_row }, is_terminal)
}

impl Rates {
    fn of<'a>(events: &Events, changes: impl Iterator<Item = Change<'a>>) -> Option<Self> {
        let (mut counts, mut above, mut steps) =
            (vec![0; events.len() + 1], vec![0; events.thresholds.len()], 0);
        for (before, after, is_terminal) in changes {
            events.between(before, after).for_each(|event| counts[event] += 1);
            counts[events.len()] += u32::from(is_terminal);
            above
                .iter_mut()
                .zip(events.sides(after))
                .for_each(|(count, is_above)| *count += u32::from(is_above));
            steps += 1;
        }
        let rates = |counts: Vec<u32>| counts.into_iter().map(|count| count as f32 / steps as f32).collect();
        (steps > 0).then(|| Self { events: rates(counts), above: rates(above) })
    }

    fn move_towards(&mut self, latest: &Self) {
        let pairs =
            self.events.iter_mut().zip(&latest.events).chain(self.above.iter_mut().zip(&latest.above));
        pairs.for_each(|(rate, latest)| *rate += LATEST_SHARE * (latest - *rate));
    }
}
