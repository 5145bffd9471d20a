//! Cheap guesses at the subtasks of unlabelled steps, from which EM can start.

use rand::RngExt;

use crate::inference::Corpus;
use crate::kmeans::cluster;
use crate::model::Layout;
use crate::numeric::{mean_and_deviation, squared_distance};
use crate::random::Generator;

/// An observation value that is this well correlated with the previous action only repeats it.
const ECHO: f64 = 0.95;
const ECHO_SAMPLE: usize = 2000;

/// A way of guessing. The number is a horizon, in steps.
#[derive(Clone, Copy, Debug)]
pub(super) enum Guess {
    /// Steps that lead to the same observations share a goal.
    Heading(f32),
    /// The same, with most weight on where the agent next lingers.
    Lingering(f32),
    /// Steps that are followed by the same actions share a subtask.
    Habit(f32),
    /// Stretches of an episode, each with a random subtask.
    Random(f32),
}

impl Guess {
    pub const ALL: [Self; 8] = [
        Self::Heading(4.0),
        Self::Habit(2.0),
        Self::Lingering(8.0),
        Self::Random(10.0),
        Self::Heading(8.0),
        Self::Lingering(3.0),
        Self::Habit(6.0),
        Self::Lingering(12.0),
    ];

    /// A subtask for each of the corpus's entries.
    pub fn labels(self, corpus: &Corpus, layout: &Layout, count: usize, rng: &mut Generator) -> Vec<usize> {
        let entries = 0..corpus.entries.len();
        let observations: Vec<Vec<f32>> =
            entries.clone().map(|entry| corpus.observation(layout, entry).to_vec()).collect();
        let evenly = vec![1.0; entries.len()];
        let features = match self {
            Self::Heading(horizon) => ahead(corpus, observations, evenly, horizon),
            Self::Habit(horizon) => {
                ahead(corpus, entries.map(|entry| action(corpus, layout, entry)).collect(), evenly, horizon)
            }
            Self::Lingering(horizon) => {
                let observations = standardised(observations);
                let changes: Vec<f32> = entries
                    .map(|entry| {
                        observations
                            .get(entry + 1)
                            .map_or(0.0, |next| squared_distance(&observations[entry], next))
                    })
                    .collect();
                let usual = changes.iter().sum::<f32>() / changes.len() as f32 + f32::EPSILON;
                ahead(
                    corpus,
                    observations,
                    changes.iter().map(|change| (-4.0 * change / usual).exp() + 0.01).collect(),
                    horizon,
                )
            }
            Self::Random(length) => {
                let mut subtask = 0;
                let draw = |entry: usize| {
                    if corpus.entries[entry].step() == 0 || rng.random_bool((1.0 / length).into()) {
                        subtask = rng.random_range(0..count);
                    }
                    subtask
                };
                return entries.map(draw).collect();
            }
        };
        cluster(&features, count, 4, rng)
    }
}

fn action(corpus: &Corpus, layout: &Layout, entry: usize) -> Vec<f32> {
    let mut features = Vec::new();
    layout.push_action_features(corpus.action(entry), &mut features);
    features
}

/// The observation values that only repeat the agent's previous action.
pub(super) fn echoes(corpus: &Corpus, layout: &Layout) -> Vec<usize> {
    let later_steps =
        corpus.trajectories.iter().flat_map(|entries| entries.clone().skip(1)).take(ECHO_SAMPLE);
    let pairs: Vec<(&[f32], Vec<f32>)> = later_steps
        .map(|entry| (corpus.observation(layout, entry), action(corpus, layout, entry - 1)))
        .collect();
    let echoes = |column: usize, axis: usize| {
        let mean = |of: fn(f64, f64) -> f64| {
            pairs.iter().map(|(seen, done)| of(seen[column].into(), done[axis].into())).sum::<f64>()
                / pairs.len() as f64
        };
        let (seen, done) = (mean(|seen, _| seen), mean(|_, done| done));
        let spreads =
            (mean(|seen, _| seen * seen) - seen * seen) * (mean(|_, done| done * done) - done * done);
        spreads > 1e-12 && (mean(|seen, done| seen * done) - seen * done).abs() > ECHO * spreads.sqrt()
    };
    let axes = pairs.first().map_or(0, |(_, done)| done.len());
    (0..layout.space().observation_width)
        .filter(|&column| (0..axes).any(|axis| echoes(column, axis)))
        .collect()
}

/// Each step's weighted mean of the values from there to the episode's end, fading over the horizon.
fn ahead(corpus: &Corpus, mut values: Vec<Vec<f32>>, mut weights: Vec<f32>, horizon: f32) -> Vec<Vec<f32>> {
    for entry in corpus.trajectories.iter().flat_map(|entries| entries.clone().rev().skip(1)) {
        let later = weights[entry + 1] * horizon / (horizon + 1.0);
        weights[entry] += later;
        let (now, next) = values.split_at_mut(entry + 1);
        now[entry]
            .iter_mut()
            .zip(&next[0])
            .for_each(|(value, next)| *value += (next - *value) * later / weights[entry]);
    }
    values
}

/// Gives rare flags, such as being at one place among many, as much weight as common ones.
fn standardised(mut rows: Vec<Vec<f32>>) -> Vec<Vec<f32>> {
    for column in 0..rows[0].len() {
        let (_, deviation) = mean_and_deviation(rows.iter().map(|row| row[column].into()));
        rows.iter_mut().for_each(|row| row[column] /= deviation as f32 + 0.05);
    }
    rows
}
