//! The recogniser's batches: windows around labelled or guessed steps, distorted at random.

use std::collections::HashMap;

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::device::matrix;
use crate::inference::{Corpus, Stretch, feature_rows, features_of};
use crate::learn::em::{FLAG_DROP_PROBABILITY, GuessedStretch};
use crate::learn::folds::{in_pieces, step_count, thinned};
use crate::learn::parts::dropout::Noise;
use crate::model::{Features, Layout, View};
use crate::random::Generator;

/// A batch has about this many steps.
const BATCH_STEPS: usize = 768;
/// A window has at most this many steps.
const WINDOW_STEPS: usize = 96;
const LABEL_SMOOTHING: f32 = 0.05;
/// The standard deviations of the random gain and offset on each window's real values, which imitate another
/// subject or rig.
const GAIN: f32 = 0.2;
const OFFSET: f32 = 0.6;
/// A factor on the distortion of speeds, movements and distances. They have no direction and no origin, so
/// they differ less between subjects and rigs.
const MOVEMENT_DISTORTION: f32 = 0.5;
/// The standard deviation of the noise that is drawn afresh at each step.
const NOISE: f32 = 0.2;
/// Windows overlap, so their features are cached in blocks of this many steps.
const BLOCK_STEPS: usize = 64;
/// The cache is emptied when it holds more values than this.
const MOST_CACHED_VALUES: usize = 1 << 21;

/// How strongly one feature is perturbed.
#[derive(Clone, Copy, Default)]
struct Perturbation {
    /// A factor on each window's random gain and offset.
    per_window: f32,
    /// A factor on each step's noise.
    per_step: f32,
}

/// Draws batches for one network. A batch is several windows side by side, each in its own lane.
pub(super) struct Batches<'a> {
    layout: &'a Layout,
    corpus: &'a Corpus,
    device: &'a Device,
    /// The entries whose labels may be learned, in order, each with its trajectory.
    labelled: Vec<(usize, usize)>,
    /// Stretches with a guess at each step. If there are any, they fill half of the lanes.
    guesses: &'a [GuessedStretch],
    /// The number of windows in a batch.
    pub lanes: usize,
    /// The number of steps in a lane.
    pub length: usize,
    /// One for each feature.
    perturbations: Vec<Perturbation>,
    noise: Noise,
    /// The cached features of each block, keyed by its first entry.
    blocks: HashMap<usize, Vec<f32>>,
}

impl<'a> Batches<'a> {
    pub fn new(
        layout: &'a Layout,
        corpus: &'a Corpus,
        training_set: &TrainingSet<'a>,
        device: &'a Device,
    ) -> Self {
        let TrainingSet { labelled: stretches, guesses, distortion } = *training_set;
        let entries = stretches
            .iter()
            .flat_map(|stretch| stretch.entries.clone().map(|entry| (entry, stretch.trajectory)));
        let labelled = entries.filter(|&(entry, _)| corpus.entries[entry].label().is_some()).collect();
        let longest = stretches.iter().map(|stretch| corpus.trajectories[stretch.trajectory].len()).max();
        let length = longest.unwrap_or(1).min(WINDOW_STEPS);
        // A batch that is much larger than the labelled data only repeats it.
        let lanes = (BATCH_STEPS.min(2 * step_count(stretches)) / length).max(4);
        let features = Features::new(layout);
        let informative = features.informative();
        let sample =
            feature_rows(layout, corpus, &thinned(&in_pieces(stretches), 2000), &informative, View::Past);
        let mut perturbations = vec![Perturbation::default(); features.width()];
        for (column, &feature) in informative.iter().enumerate() {
            let mut values = sample.iter().skip(column).step_by(informative.len());
            let is_flag = values.all(|&value| value == 0.0 || value == 1.0);
            let strength = if feature >= features.movements().start { MOVEMENT_DISTORTION } else { 1.0 };
            let per_window = if is_flag { 0.0 } else { distortion * strength };
            perturbations[feature] = Perturbation { per_window, per_step: distortion };
        }
        Self {
            layout,
            corpus,
            device,
            labelled,
            guesses,
            lanes,
            length,
            blocks: HashMap::new(),
            noise: Noise::new(perturbations.len()),
            perturbations,
        }
    }

    /// Draws a window for a lane. Also returns the entries in it that have a label or a guess, each with its
    /// subtask.
    fn window(&self, lane: usize, rng: &mut Generator) -> (Stretch, Vec<(usize, usize)>) {
        let around = |centre: usize, trajectory: usize| {
            let whole = &self.corpus.trajectories[trajectory];
            let end = ((centre + self.length.div_ceil(2)).max(whole.start + self.length)).min(whole.end);
            Stretch { trajectory, entries: end.saturating_sub(self.length).max(whole.start)..end }
        };
        if let Some((stretch, subtasks)) = self.guesses.choose(rng).filter(|_| lane % 2 == 1) {
            let window = around(rng.random_range(stretch.entries.clone()), stretch.trajectory);
            let guesses = stretch.entries.clone().zip(subtasks.iter().copied());
            let inside = guesses.filter(|(entry, _)| window.entries.contains(entry)).collect();
            return (window, inside);
        }
        let (centre, trajectory) = self.labelled[rng.random_range(0..self.labelled.len())];
        let window = around(centre, trajectory);
        let first = self.labelled.partition_point(|&(entry, _)| entry < window.entries.start);
        let entries = self.labelled[first..].iter().map(|&(entry, _)| entry);
        let inside = entries.take_while(|entry| window.entries.contains(entry));
        let labels = inside.filter_map(|entry| Some((entry, self.corpus.entries[entry].label()?))).collect();
        (window, labels)
    }

    /// Appends a window's features to `strip`, computing any blocks that are not in the cache.
    fn push_window(&mut self, features: &Features<'_>, window: &Stretch, strip: &mut Vec<f32>) {
        let whole = &self.corpus.trajectories[window.trajectory];
        let width = features.width();
        if self.blocks.len() * BLOCK_STEPS * width > MOST_CACHED_VALUES {
            self.blocks.clear();
        }
        let start = window.entries.start - (window.entries.start - whole.start) % BLOCK_STEPS;
        for first in (start..window.entries.end).step_by(BLOCK_STEPS) {
            let block = Stretch { entries: first..whole.end.min(first + BLOCK_STEPS), ..*window };
            let rows = self.blocks.entry(first).or_insert_with(|| features_of(self.corpus, features, &block));
            let from = window.entries.start.max(first);
            let to = window.entries.end.min(block.entries.end);
            strip.extend_from_slice(&rows[(from - first) * width..(to - first) * width]);
        }
    }

    /// Draws a batch of features and targets, with rows ordered by step and then by lane. The targets are
    /// smoothed labels, scaled to sum to 1 over the batch.
    pub fn draw(&mut self, distortion: f32, rng: &mut Generator) -> (Tensor<2>, Tensor<2>) {
        let features = Features::new(self.layout);
        let count = self.layout.subtasks();
        let width = features.width();
        let rows = self.lanes * self.length;
        let mut inputs = vec![0.0; rows * width];
        let mut targets = vec![0.0; rows * count];
        let mut strip = Vec::new();
        let mut examples = 0.0;
        let (gain_size, offset_size) = (distortion * GAIN, distortion * OFFSET);
        for lane in 0..self.lanes {
            let (window, subtasks) = self.window(lane, rng);
            strip.clear();
            self.push_window(&features, &window, &mut strip);

            let (gains, offsets) = (self.noise.draw(rng), self.noise.draw(rng));
            let is_anonymous = rng.random_bool(FLAG_DROP_PROBABILITY);
            for (step, clean) in strip.chunks(width).enumerate() {
                let row = &mut inputs[(step * self.lanes + lane) * width..][..width];
                let distortions =
                    gains.iter().zip(offsets).zip(self.noise.draw(rng)).zip(&self.perturbations);
                let cells = row.iter_mut().zip(clean);
                for ((cell, value), (((gain, offset), noise), strength)) in cells.zip(distortions) {
                    *cell = value
                        + strength.per_window * (gain_size * gain * value + offset_size * offset)
                        + strength.per_step * NOISE * noise;
                }
                if is_anonymous {
                    row[self.layout.member_flags()].fill(0.0);
                }
            }
            for (entry, subtask) in subtasks {
                let row =
                    &mut targets[((entry - window.entries.start) * self.lanes + lane) * count..][..count];
                row.fill(LABEL_SMOOTHING / count as f32);
                row[subtask] += 1.0 - LABEL_SMOOTHING;
                examples += 1.0;
            }
        }
        targets.iter_mut().for_each(|target| *target /= examples);
        (matrix(inputs, width, self.device), matrix(targets, count, self.device))
    }
}

/// What one network learns from.
pub(crate) struct TrainingSet<'a> {
    pub labelled: &'a [Stretch],
    /// Pseudo-labels for self-training. Learning to reproduce them on distorted windows carries the labels
    /// over to subjects who have none.
    pub guesses: &'a [GuessedStretch],
    /// A factor on the usual distortion of the windows.
    pub distortion: f32,
}
