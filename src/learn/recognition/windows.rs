//! The recogniser's batches: windows around labelled or guessed steps, distorted at random.

use std::collections::HashMap;

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Lesson;
use crate::device::matrix;
use crate::inference::{Corpus, Stretch, feature_rows, features_of};
use crate::learn::em::{ANONYMOUS, Guessed};
use crate::learn::folds::{in_pieces, step_count, thinned};
use crate::learn::parts::dropout::Noise;
use crate::model::{Features, Layout, View};
use crate::random::Generator;

/// A batch has about this many steps, in windows of up to this length.
const BATCH_STEPS: usize = 768;
const WINDOW: usize = 96;
const LABEL_SMOOTHING: f32 = 0.05;
/// Each window's real values get their own gain and offset, as another subject or rig would have.
const GAIN: f32 = 0.2;
const OFFSET: f32 = 0.6;
/// A pace, a movement or a distance has no direction and no origin, so it differs less between them.
const PACE_DISTORTION: f32 = 0.5;
const NOISE: f32 = 0.2;
/// The windows overlap, so their features are kept in blocks of so many steps, up to so many values in all.
const BLOCK: usize = 64;
const KEPT_VALUES: usize = 1 << 21;

pub(super) struct Batches<'a> {
    layout: &'a Layout,
    corpus: &'a Corpus,
    device: &'a Device,
    /// The entries whose labels may be learned, in order, each with its trajectory.
    labelled: Vec<(usize, usize)>,
    /// Stretches with a guess at each step. If there are any, they fill half of the lanes.
    guesses: &'a [Guessed],
    pub lanes: usize,
    pub length: usize,
    /// For each feature, how much it is distorted, and how much noise it takes.
    kinds: Vec<[f32; 2]>,
    noise: Noise,
    /// The features of each block, by its first entry.
    blocks: HashMap<usize, Vec<f32>>,
}

impl<'a> Batches<'a> {
    pub fn new(layout: &'a Layout, corpus: &'a Corpus, lesson: &Lesson<'a>, device: &'a Device) -> Self {
        let Lesson { labelled: stretches, guesses, distortion } = *lesson;
        let entries = stretches
            .iter()
            .flat_map(|stretch| stretch.entries.clone().map(|entry| (entry, stretch.trajectory)));
        let labelled = entries.filter(|&(entry, _)| corpus.entries[entry].label().is_some()).collect();
        let longest = stretches.iter().map(|stretch| corpus.trajectories[stretch.trajectory].len()).max();
        let length = longest.unwrap_or(1).min(WINDOW);
        // A batch that is much larger than the labelled data only repeats it.
        let lanes = (BATCH_STEPS.min(2 * step_count(stretches)) / length).max(4);
        let features = Features::new(layout);
        let describable = features.describable();
        let sample =
            feature_rows(layout, corpus, &thinned(&in_pieces(stretches), 2000), &describable, View::Past);
        let mut kinds = vec![[0.0; 2]; features.width()];
        for (column, &feature) in describable.iter().enumerate() {
            let is_flag = sample
                .iter()
                .skip(column)
                .step_by(describable.len())
                .all(|&value| value == 0.0 || value == 1.0);
            let strength = if feature >= features.movements().start { PACE_DISTORTION } else { 1.0 };
            kinds[feature] = [if is_flag { 0.0 } else { distortion * strength }, distortion];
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
            noise: Noise::new(kinds.len()),
            kinds,
        }
    }

    /// A window for a lane, and those of its entries that have a subtask to learn, each with that subtask.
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

    fn push_window(&mut self, features: &Features<'_>, window: &Stretch, strip: &mut Vec<f32>) {
        let (whole, width) = (&self.corpus.trajectories[window.trajectory], features.width());
        if self.blocks.len() * BLOCK * width > KEPT_VALUES {
            self.blocks.clear();
        }
        let start = window.entries.start - (window.entries.start - whole.start) % BLOCK;
        for first in (start..window.entries.end).step_by(BLOCK) {
            let block = Stretch { entries: first..whole.end.min(first + BLOCK), ..*window };
            let rows = self.blocks.entry(first).or_insert_with(|| features_of(self.corpus, features, &block));
            let [from, to] = [window.entries.start.max(first), window.entries.end.min(block.entries.end)];
            strip.extend_from_slice(&rows[(from - first) * width..(to - first) * width]);
        }
    }

    /// The features of the windows side by side, step after step, and each step's weight on each subtask.
    pub fn draw(&mut self, distortion: f32, rng: &mut Generator) -> (Tensor<2>, Tensor<2>) {
        let (features, count) = (Features::new(self.layout), self.layout.subtasks());
        let (width, rows) = (features.width(), self.lanes * self.length);
        let (mut inputs, mut targets) = (vec![0.0; rows * width], vec![0.0; rows * count]);
        let (mut strip, mut examples) = (Vec::new(), 0.0);
        let (gain_size, offset_size) = (distortion * GAIN, distortion * OFFSET);
        for lane in 0..self.lanes {
            let (window, subtasks) = self.window(lane, rng);
            strip.clear();
            self.push_window(&features, &window, &mut strip);

            let (gains, offsets) = (self.noise.draw(rng), self.noise.draw(rng));
            let is_anonymous = rng.random_bool(ANONYMOUS);
            for (step, clean) in strip.chunks(width).enumerate() {
                let row = &mut inputs[(step * self.lanes + lane) * width..][..width];
                let distortions = gains.iter().zip(offsets).zip(self.noise.draw(rng)).zip(&self.kinds);
                for ((cell, value), (((gain, offset), noise), [real, noisy])) in
                    row.iter_mut().zip(clean).zip(distortions)
                {
                    *cell = value
                        + real * (gain_size * gain * value + offset_size * offset)
                        + noisy * NOISE * noise;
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
