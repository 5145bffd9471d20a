//! What happens in one agent's episodes: how often each event occurs, and for how long at a time none does.

use std::ops::Range;

use crate::events::{Events, gap};
use crate::inference::{Corpus, Stretch};
use crate::model::Layout;
use crate::numeric::mean_and_deviation;

/// A stall is a stretch without events, so long that at most this share of the recorded steps lie in one.
const RECORDED_STALL_SHARE: f64 = 0.02;
/// Long episodes are judged in windows of about this many steps, in which even a rare event is missed if it is absent.
const LONGEST_WINDOW: usize = 400;
const FOLDS: usize = 8;

/// The recordings and the play, in that order.
pub(super) type Both<T> = [T; 2];

/// For each window of an episode: the square root of each event's rate, and then of the share of steps in stalls.
/// Roots give rare and common events about the same noise.
type Windows = Vec<Vec<f32>>;

pub(super) struct Activity {
    pub events: Events,
    episodes: Both<Vec<Windows>>,
    /// Over all steps: each event's rate, and then the share of steps in stalls.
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
            let (mut counts, steps) = (vec![0_u32; events.len() + 1], entries.len());
            for entry in entries {
                events_before(&events, &corpora[side], entry).for_each(|event| counts[event] += 1);
                counts[events.len()] += u32::from(quiet[side][entry] >= stall_steps);
            }
            counts.into_iter().map(|count| count as f32 / steps as f32).collect::<Vec<f32>>()
        };
        let mean_length = |corpus: &Corpus| corpus.entries.len() / corpus.stretches().count();
        let window = corpora.iter().map(mean_length).fold(LONGEST_WINDOW, usize::min);
        let episodes = [0, 1].map(|side| {
            let of_episode = |episode: Stretch| {
                let count = ((episode.len() + window / 2) / window).max(1);
                let pieces = episode.pieces(episode.len().div_ceil(count));
                pieces
                    .map(|piece| rates_in(side, piece.entries).into_iter().map(f32::sqrt).collect())
                    .collect()
            };
            corpora[side].stretches().map(of_episode).collect()
        });
        let rates = [0, 1].map(|side| rates_in(side, 0..corpora[side].entries.len()));
        Self { events, episodes, rates }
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
        let contrasts = self.contrasts(|_| true).into_iter().take(self.events.len());
        contrasts.map(|contrast| contrast.standard_errors.abs()).collect()
    }

    /// The balanced accuracy of telling held-out windows apart by their rates. Only rates that differ by more than
    /// chance have a say, and where none does, the verdict is a coin's.
    pub fn accuracy(&self) -> f64 {
        let by_chance = (2.0 * ((self.events.len() + 1) as f64).ln()).sqrt();
        let mut right = [0.0; 2];
        for fold in 0..FOLDS {
            let contrasts = self.contrasts(|episode| episode % FOLDS != fold);
            let vote = |(contrast, &value): (&Contrast, &f32)| {
                let weight = (contrast.standard_errors.abs() - by_chance).max(0.0);
                weight.copysign(contrast.standard_errors) * (f64::from(value) - contrast.middle)
                    / contrast.deviation
            };
            for (side, sign) in [1.0, -1.0].into_iter().enumerate() {
                for window in self.episodes[side].iter().skip(fold).step_by(FOLDS).flatten() {
                    let verdict = sign * contrasts.iter().zip(window).map(vote).sum::<f64>();
                    right[side] += if verdict == 0.0 { 0.5 } else { f64::from(verdict > 0.0) };
                }
            }
        }
        (0..2).map(|side| right[side] / self.episodes[side].iter().flatten().count() as f64 / 2.0).sum()
    }

    /// One for each value of a window, from the episodes whose numbers pass.
    fn contrasts(&self, passes: impl Fn(usize) -> bool) -> Vec<Contrast> {
        let kept = self.episodes.each_ref().map(|episodes| {
            let kept = episodes.iter().enumerate().filter(|(number, _)| passes(*number));
            kept.map(|(_, windows)| windows).collect::<Vec<&Windows>>()
        });
        (0..=self.events.len()).map(|value| Contrast::of(&kept, value)).collect()
    }
}

/// How one value of a window differs between the recordings and the play.
struct Contrast {
    /// The recorded mean less the played one, in standard errors.
    standard_errors: f64,
    /// Halfway between the two means.
    middle: f64,
    /// From one episode to another.
    deviation: f64,
}

impl Contrast {
    /// Keeps a value that never varies from weighing infinitely. It is a fifth of what one event in a window makes.
    const LEAST_DEVIATION: f64 = 0.01;

    /// The windows of one episode are alike, as its people are, so each episode counts once.
    fn of(episodes: &Both<Vec<&Windows>>, value: usize) -> Self {
        let [(recorded, recorded_deviation), (played, played_deviation)] =
            episodes.each_ref().map(|episodes| {
                let mean = |windows: &&Windows| {
                    mean_and_deviation(windows.iter().map(|window| window[value].into())).0
                };
                let (mean, deviation) = mean_and_deviation(episodes.iter().map(mean));
                (mean, deviation.max(Self::LEAST_DEVIATION))
            });
        let [recorded_count, played_count] =
            episodes.each_ref().map(|episodes| (episodes.len() as f64).sqrt());
        let error = (recorded_deviation / recorded_count).hypot(played_deviation / played_count);
        Self {
            standard_errors: (recorded - played) / error,
            middle: recorded.midpoint(played),
            deviation: recorded_deviation.hypot(played_deviation),
        }
    }
}

/// The events on the way to an entry.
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
