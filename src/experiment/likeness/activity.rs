//! What happens in one agent's episodes: how often each event occurs, and how long the stretches without events are.

use std::ops::Range;

use super::rates::{self, Game};
use super::{Both, FEWEST_EPISODES};
use crate::events::{Events, gap};
use crate::inference::{Corpus, Stretch};
use crate::model::Layout;

/// A stall is a stretch without events, so long that at most this fraction of the recorded steps lie in one.
const RECORDED_STALL_SHARE: f64 = 0.02;
/// Long episodes are cut into windows of about this many steps, which is enough to notice that a rare event is absent.
const LONGEST_WINDOW: usize = 400;

pub(super) struct Activity {
    pub events: Events,
    /// The features of each window: the square root of each event's rate and of the fraction of steps in stalls, and
    /// then the [`waits`]. Square roots give rare and common events about the same variance.
    games: Both<Vec<Game>>,
    /// Over all steps: each event's rate, and then the fraction of steps in stalls.
    rates: Both<Vec<f32>>,
}

impl Activity {
    pub fn new(layout: &Layout, corpora: &Both<Corpus>) -> Self {
        let rows = (0..corpora[0].entries.len()).map(|entry| corpora[0].row(entry));
        let events = Events::new(rows, layout.space().observation_width);
        let quiet = corpora.each_ref().map(|corpus| quiet_lengths(&events, corpus));
        let mut recorded_quiet = quiet[0].clone();
        recorded_quiet.sort_unstable();
        let stall_steps =
            1 + recorded_quiet[((1.0 - RECORDED_STALL_SHARE) * recorded_quiet.len() as f64) as usize];

        let rates_in = |side: usize, entries: Range<usize>| {
            let mut counts = vec![0_u32; events.len() + 1];
            let steps = entries.len();
            for entry in entries {
                events_before(&events, &corpora[side], entry).for_each(|event| counts[event] += 1);
                counts[events.len()] += u32::from(quiet[side][entry] >= stall_steps);
            }
            counts.into_iter().map(|count| count as f32 / steps as f32).collect::<Vec<f32>>()
        };
        let mean_length = |corpus: &Corpus| corpus.entries.len() / corpus.stretches().count();
        let lengths = corpora.each_ref().map(mean_length);
        let window = lengths.into_iter().fold(LONGEST_WINDOW, usize::min);
        let games = [0, 1].map(|side| {
            let window_features = |Stretch { entries, .. }| {
                let roots = rates_in(side, entries.clone()).into_iter().map(f32::sqrt);
                roots.chain(waits(&events, &corpora[side], entries)).collect()
            };
            let episode_windows = |episode: &Stretch| {
                let count = ((episode.len() + window / 2) / window).max(1);
                episode.pieces(episode.len().div_ceil(count)).map(window_features)
            };
            // Short episodes are joined into games as long as the other side's.
            let episodes: Vec<Stretch> = corpora[side].stretches().collect();
            let joined = (lengths[1 - side] + lengths[side] / 2) / lengths[side];
            let games = episodes.chunks(joined.min(episodes.len() / FEWEST_EPISODES).max(1));
            games.map(|game| game.iter().flat_map(episode_windows).collect()).collect()
        });
        let rates = [0, 1].map(|side| rates_in(side, 0..corpora[side].entries.len()));
        Self { events, games, rates }
    }

    pub fn event_rates(&self) -> Both<&[f32]> {
        self.rates.each_ref().map(|rates| &rates[..self.events.len()])
    }

    pub fn stall_shares(&self) -> Both<f64> {
        self.rates.each_ref().map(|rates| rates[self.events.len()].into())
    }

    pub fn gap(&self) -> f64 {
        let [recorded, played] = self.event_rates();
        gap(recorded, played)
    }

    /// For each event, how many standard errors lie between its two rates.
    pub fn differences(&self) -> Vec<f64> {
        let mut scores = rates::z_scores(&self.games.each_ref().map(|games| games.iter().collect()));
        scores.truncate(self.events.len());
        scores
    }

    pub fn accuracy(&self) -> f64 {
        rates::accuracy(&self.games)
    }
}

/// For each threshold, the root of the summed squares of the waits between its crossings, as a fraction of the number
/// of entries. It is high when one kind of event stops, even if others go on.
fn waits(events: &Events, corpus: &Corpus, entries: Range<usize>) -> impl Iterator<Item = f32> {
    let mut waits = vec![(entries.start, 0.0); events.thresholds.len()];
    for entry in entries.clone() {
        for event in events_before(events, corpus, entry) {
            let (since, squares) = &mut waits[event / 2];
            *squares += ((entry - std::mem::replace(since, entry)) as f32).powi(2);
        }
    }
    waits.into_iter().map(move |(since, squares)| {
        (squares + ((entries.end - since) as f32).powi(2)).sqrt() / entries.len() as f32
    })
}

/// The events between the previous entry and this one.
fn events_before(events: &Events, corpus: &Corpus, entry: usize) -> impl Iterator<Item = usize> {
    let before = corpus.entry_before(entry).unwrap_or(entry);
    events.between(corpus.row(before), corpus.row(entry))
}

/// For each entry, the length of the stretch without events that it lies in.
fn quiet_lengths(events: &Events, corpus: &Corpus) -> Vec<usize> {
    let entries: Vec<usize> = (0..corpus.entries.len()).collect();
    let goes_on = |_: &usize, &entry: &usize| {
        corpus.entry_before(entry).is_some() && events_before(events, corpus, entry).next().is_none()
    };
    entries.chunk_by(goes_on).flat_map(|quiet| std::iter::repeat_n(quiet.len(), quiet.len())).collect()
}
