//! Cheap guesses at the subtasks of unlabelled steps, from which EM can start.

use rand::RngExt;

use crate::inference::Corpus;
use crate::kmeans::cluster;
use crate::model::Layout;
use crate::numeric::{mean_and_deviation, squared_distance};
use crate::random::Generator;

/// An observation value that is this well correlated with the previous action only repeats it.
const ECHO_CORRELATION: f64 = 0.95;
/// That correlation is measured on at most this many steps.
const ECHO_SAMPLE_STEPS: usize = 2000;

/// A way to guess subtasks. The number is a time scale, in steps.
#[derive(Clone, Copy, Debug)]
pub(super) enum Guess {
    /// Steps that lead to the same observations share a goal.
    Heading(f32),
    /// Like `Heading`, but with most weight on the observations where the agent next lingers.
    Lingering(f32),
    /// Steps that are followed by the same actions share a subtask.
    Habit(f32),
    /// Segments of random length, each with a random subtask.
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

    /// Guesses one of `count` subtasks for each of the corpus's entries.
    pub fn labels(self, corpus: &Corpus, layout: &Layout, count: usize, rng: &mut Generator) -> Vec<usize> {
        let entries = 0..corpus.entries.len();
        let observations: Vec<Vec<f32>> =
            entries.clone().map(|entry| corpus.observation(layout, entry).to_vec()).collect();
        let equal_weights = vec![1.0; entries.len()];
        let features = match self {
            Self::Heading(horizon) => future_means(corpus, observations, equal_weights, horizon),
            Self::Habit(horizon) => {
                let actions = entries.map(|entry| action_features(corpus, layout, entry)).collect();
                future_means(corpus, actions, equal_weights, horizon)
            }
            Self::Lingering(horizon) => {
                let observations = standardised(observations);
                let weights = stillness(&observations);
                future_means(corpus, observations, weights, horizon)
            }
            Self::Random(length) => return random_segments(corpus, count, length, rng),
        };
        cluster(&features, count, 4, rng)
    }
}

/// A weight for each step, which is highest where the next observation differs least from this one.
fn stillness(observations: &[Vec<f32>]) -> Vec<f32> {
    let change = |step: usize| {
        observations.get(step + 1).map_or(0.0, |next| squared_distance(&observations[step], next))
    };
    let changes: Vec<f32> = (0..observations.len()).map(change).collect();
    let mean_change = changes.iter().sum::<f32>() / changes.len() as f32 + f32::EPSILON;
    changes.iter().map(|change| (-4.0 * change / mean_change).exp() + 0.01).collect()
}

/// A subtask for each entry, drawn afresh at the start of an episode and every `length` steps on average.
fn random_segments(corpus: &Corpus, count: usize, length: f32, rng: &mut Generator) -> Vec<usize> {
    let mut subtask = 0;
    let draw = |entry: usize| {
        if corpus.entries[entry].step() == 0 || rng.random_bool((1.0 / length).into()) {
            subtask = rng.random_range(0..count);
        }
        subtask
    };
    (0..corpus.entries.len()).map(draw).collect()
}

fn action_features(corpus: &Corpus, layout: &Layout, entry: usize) -> Vec<f32> {
    let mut features = Vec::new();
    layout.push_action_features(corpus.action(entry), &mut features);
    features
}

/// The observation values that only repeat the agent's previous action.
pub(super) fn echoes(corpus: &Corpus, layout: &Layout) -> Vec<usize> {
    let later_steps =
        corpus.trajectories.iter().flat_map(|entries| entries.clone().skip(1)).take(ECHO_SAMPLE_STEPS);
    let pairs: Vec<(&[f32], Vec<f32>)> = later_steps
        .map(|entry| (corpus.observation(layout, entry), action_features(corpus, layout, entry - 1)))
        .collect();
    let are_correlated = |column: usize, axis: usize| {
        // x is the observation value, and y the value of the previous action.
        let mean = |term: fn(f64, f64) -> f64| {
            let terms = pairs
                .iter()
                .map(|(observation, action)| term(observation[column].into(), action[axis].into()));
            terms.sum::<f64>() / pairs.len() as f64
        };
        let (mean_x, mean_y) = (mean(|x, _| x), mean(|_, y| y));
        let variance_x = mean(|x, _| x * x) - mean_x * mean_x;
        let variance_y = mean(|_, y| y * y) - mean_y * mean_y;
        let variances = variance_x * variance_y;
        variances > 1e-12
            && (mean(|x, y| x * y) - mean_x * mean_y).abs() > ECHO_CORRELATION * variances.sqrt()
    };
    let axes = pairs.first().map_or(0, |(_, action)| action.len());
    (0..layout.space().observation_width)
        .filter(|&column| (0..axes).any(|axis| are_correlated(column, axis)))
        .collect()
}

/// For each step, the weighted mean of the values from there to the end of its trajectory, discounted over
/// about `horizon` steps.
fn future_means(
    corpus: &Corpus,
    mut values: Vec<Vec<f32>>,
    mut weights: Vec<f32>,
    horizon: f32,
) -> Vec<Vec<f32>> {
    for entry in corpus.trajectories.iter().flat_map(|entries| entries.clone().rev().skip(1)) {
        let later = weights[entry + 1] * horizon / (horizon + 1.0);
        weights[entry] += later;
        let (now, next) = values.split_at_mut(entry + 1);
        for (value, next) in now[entry].iter_mut().zip(&next[0]) {
            *value += (next - *value) * later / weights[entry];
        }
    }
    values
}

/// Divides each column by about its standard deviation, so that rare flags, such as being at one place among
/// many, weigh as much as common ones.
fn standardised(mut rows: Vec<Vec<f32>>) -> Vec<Vec<f32>> {
    for column in 0..rows[0].len() {
        let (_, deviation) = mean_and_deviation(rows.iter().map(|row| row[column].into()));
        rows.iter_mut().for_each(|row| row[column] /= deviation as f32 + 0.05);
    }
    rows
}
