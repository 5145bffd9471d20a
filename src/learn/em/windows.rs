//! The recogniser's batches: windows around labelled steps, distorted at random.

use burn::tensor::{Device, Tensor};
use rand::RngExt;

use super::examples::{describable_cues, profile_rows};
use super::holdout::{in_pieces, step_count, thinned};
use super::m_step::ANONYMOUS;
use crate::device::matrix;
use crate::inference::{Corpus, Stretch, push_cues};
use crate::learn::parts::dropout::Noise;
use crate::model::{Cues, Layout, View};
use crate::random::Generator;

/// A batch has about this many steps, in windows of up to this length.
const BATCH_STEPS: usize = 768;
const WINDOW: usize = 96;
const LABEL_SMOOTHING: f32 = 0.05;
/// Each window's real values get their own gain and offset, as another subject or rig would have.
const GAIN: f32 = 0.2;
const OFFSET: f32 = 0.6;
/// A pace has no direction and no origin, so it differs less between them.
const PACE_DISTORTION: f32 = 0.5;
const NOISE: f32 = 0.2;

pub(super) struct Batches<'a> {
    layout: &'a Layout,
    corpus: &'a Corpus,
    device: &'a Device,
    /// The entries whose labels may be learned, in order, each with its trajectory.
    labelled: Vec<(usize, usize)>,
    pub lanes: usize,
    pub length: usize,
    /// For each cue, how much it is distorted, and 1 if it takes noise.
    kinds: Vec<[f32; 2]>,
    noise: Noise,
}

impl<'a> Batches<'a> {
    pub fn new(layout: &'a Layout, corpus: &'a Corpus, stretches: &[Stretch], device: &'a Device) -> Self {
        let entries = stretches
            .iter()
            .flat_map(|stretch| stretch.entries.clone().map(|entry| (entry, stretch.trajectory)));
        let labelled = entries.filter(|&(entry, _)| corpus.entries[entry].label().is_some()).collect();
        let longest = stretches.iter().map(|stretch| corpus.trajectories[stretch.trajectory].len()).max();
        let length = longest.unwrap_or(1).min(WINDOW);
        // A batch that is much larger than the labelled data only repeats it.
        let lanes = (BATCH_STEPS.min(2 * step_count(stretches)) / length).max(4);
        let describable = describable_cues(layout);
        let sample =
            profile_rows(layout, corpus, &thinned(&in_pieces(stretches), 2000), &describable, View::Past);
        let mut kinds = vec![[0.0; 2]; Cues::new(layout).width()];
        for (column, &cue) in describable.iter().enumerate() {
            let is_flag = sample
                .iter()
                .skip(column)
                .step_by(describable.len())
                .all(|&value| value == 0.0 || value == 1.0);
            let strength = if cue == Cues::new(layout).pace() { PACE_DISTORTION } else { 1.0 };
            kinds[cue] = [if is_flag { 0.0 } else { strength }, 1.0];
        }
        Self { layout, corpus, device, labelled, lanes, length, noise: Noise::new(kinds.len()), kinds }
    }

    /// The cues of the windows side by side, step after step, and each step's weight on each subtask.
    pub fn draw(&self, distortion: f32, rng: &mut Generator) -> (Tensor<2>, Tensor<2>) {
        let (cues, count) = (Cues::new(self.layout), self.layout.subtasks());
        let (width, rows) = (cues.width(), self.lanes * self.length);
        let (mut inputs, mut targets) = (vec![0.0; rows * width], vec![0.0; rows * count]);
        let (mut strip, mut examples) = (Vec::new(), 0.0);
        let (gain_size, offset_size) = (distortion * GAIN, distortion * OFFSET);
        for lane in 0..self.lanes {
            let (centre, trajectory) = self.labelled[rng.random_range(0..self.labelled.len())];
            let whole = &self.corpus.trajectories[trajectory];
            let end = ((centre + self.length.div_ceil(2)).max(whole.start + self.length)).min(whole.end);
            let entries = end.saturating_sub(self.length).max(whole.start)..end;
            strip.clear();
            push_cues(self.corpus, &cues, &Stretch { trajectory, entries: entries.clone() }, &mut strip);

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
            let first = self.labelled.partition_point(|&(entry, _)| entry < entries.start);
            for &(entry, _) in self.labelled[first..].iter().take_while(|&&(entry, _)| entry < entries.end) {
                let row = &mut targets[((entry - entries.start) * self.lanes + lane) * count..][..count];
                row.fill(LABEL_SMOOTHING / count as f32);
                row[self.corpus.entries[entry].label().unwrap_or_default()] += 1.0 - LABEL_SMOOTHING;
                examples += 1.0;
            }
        }
        targets.iter_mut().for_each(|target| *target /= examples);
        (matrix(inputs, width, self.device), matrix(targets, count, self.device))
    }
}
