//! Learning to recognise subtasks from labels.

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use rayon::prelude::*;

use super::holdout::{FOLDS, Split, in_pieces, step_count, thinned};
use super::m_step::ANONYMOUS;
use crate::device::matrix;
use crate::inference::{Corpus, Stretch, push_cues, with_context};
use crate::learn::HbcSettings;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::distribution::log_softmax;
use crate::learn::parts::dropout::{Dropout, Noise};
use crate::learn::parts::roles::Role;
use crate::model::{Convolutions, Cues, Design, Layout, Profiles, Recogniser, View, Weights};
use crate::numeric::{mean_and_deviation, one_hot};
use crate::random::{self, Generator, knob};

/// A batch has about this many steps, in windows of up to this length.
const BATCH_STEPS: usize = 768;
const WINDOW: usize = 96;
/// Past this many labelled steps, the networks get more updates, up to twice as many.
const PLENTY: f32 = 6000.0;
const RATE: f32 = 8e-3;
const WEIGHT_DECAY: f32 = 0.1;
const DROPOUT: f32 = 0.3;
const LABEL_SMOOTHING: f32 = 0.05;
/// How much the answer from the past alone counts in the loss.
const PAST_WEIGHT: f32 = 0.5;
/// Each window's real values get their own gain and offset, as another subject or rig would have.
const GAIN: f32 = 0.2;
const OFFSET: f32 = 0.6;
const DISTORTIONS: [f32; FOLDS] = [0.0, -1.0, 1.0];
const NOISE: f32 = 0.2;
/// Once checked, each network learns from all labels, for this share of its updates and at this share of its rate.
const REFINING: (f32, f32) = (0.4, 0.6);
/// The share of each profile's covariance that is common to all subtasks.
const POOLING: f64 = 0.6;
const PROFILE_STEPS: usize = 30_000;
/// Every switch counts as seen this often besides.
const SWITCH_PRIOR: f32 = 0.1;

/// A recogniser with a network for each fold, which has learned from the other folds.
pub(super) fn learn(role: &mut Role, split: &Split, settings: &HbcSettings, weights: Weights) -> Recogniser {
    let (layout, device) = (role.model.layout().clone(), role.device());
    let (cues, width) = (Cues::new(&layout).width(), settings.recogniser_width);
    let mut networks: Vec<Convolutions> =
        (0..FOLDS).map(|_| Convolutions::new(cues, width, layout.subtasks(), &mut role.rng, &device)).collect();
    train_each(&mut networks, role, |fold| split.labelled_except(Some(fold)), updates(split, settings), knob("RRATE", RATE));
    let examples = Examples::new(&layout, &role.corpus, &split.labelled_except(None));
    examples.recogniser(networks, width, weights, &device)
}

/// Lets every network learn from the fold that it was checked on too.
pub(super) fn refine(recogniser: &mut Recogniser, role: &mut Role, split: &Split, settings: &HbcSettings) {
    let updates = (knob("REFU", REFINING.0) * updates(split, settings) as f32) as usize;
    train_each(&mut recogniser.networks, role, |_| split.labelled_except(None), updates, knob("REFR", REFINING.1) * knob("RRATE", RATE));
}

/// More labels have more to teach.
fn updates(split: &Split, settings: &HbcSettings) -> usize {
    let plenty = (step_count(&split.labelled_except(None)) as f32 / PLENTY).sqrt().clamp(1.0, knob("MORE", 2.0));
    (settings.recogniser_updates as f32 * plenty) as usize
}

/// The part of a recogniser, not yet refined, that has never seen a fold.
pub(super) fn blind_to(fold: usize, recogniser: &Recogniser, role: &Role, split: &Split) -> Recogniser {
    let examples = Examples::new(role.model.layout(), &role.corpus, &split.labelled_except(Some(fold)));
    let Design { width, weights, known, .. } = recogniser.design.clone();
    let mut blind = examples.recogniser(vec![recogniser.networks[fold].clone()], width, weights[0], &role.device());
    blind.design.known = known;
    blind
}

/// Labelled steps with their cues.
pub(super) struct Examples<'a> {
    layout: &'a Layout,
    /// The cues that a profile could describe, and their values in each [`View`].
    candidates: Vec<usize>,
    rows: [Vec<f32>; 2],
    labels: Vec<usize>,
    /// How often each switch was seen, laid out as ζ's logits are.
    switches: Vec<f32>,
}

impl<'a> Examples<'a> {
    pub fn new(layout: &'a Layout, corpus: &Corpus, stretches: &[Stretch]) -> Self {
        let (count, candidates) = (layout.subtasks(), describable_cues(layout));
        let mut switches = vec![0.0; (count + 1) * count];
        for Stretch { trajectory, entries } in stretches {
            let mut previous = (entries.start == corpus.trajectories[*trajectory].start).then_some(count);
            for label in corpus.labels(entries.clone()) {
                previous.zip(label).into_iter().for_each(|(previous, label)| switches[previous * count + label] += 1.0);
                previous = label;
            }
        }
        let sample = thinned(&in_pieces(stretches), PROFILE_STEPS);
        let labels = sample.iter().flat_map(|stretch| corpus.labels(stretch.entries.clone()));
        let rows = [View::Whole, View::Past].map(|view| {
            let rows = profile_rows(layout, corpus, &sample, &candidates, view);
            let labelled = rows.chunks(candidates.len()).zip(labels.clone()).filter(|(_, label)| label.is_some());
            labelled.flat_map(|(row, _)| row).copied().collect()
        });
        Self { layout, candidates, rows, labels: labels.flatten().collect(), switches }
    }

    pub fn recogniser(&self, networks: Vec<Convolutions>, width: usize, weights: Weights, device: &Device) -> Recogniser {
        let (count, all) = (self.layout.subtasks(), self.candidates.len());
        let chosen = best_columns(all, |column| self.separation(column));
        let shares: Vec<f32> = self.labels.iter().flat_map(|&label| one_hot(label, count)).collect();
        let profiles = self.rows.each_ref().map(|rows| {
            Profiles::fit(&columns_of(rows, all, &chosen), chosen.len(), &shares, count, knob("POOL", POOLING as f32) as f64, device)
        });
        let seen = |subtask: usize| self.switches.iter().skip(subtask).step_by(count).any(|&times| times > 0.0);
        let design = Design {
            networks: networks.len(),
            width,
            profile_cues: chosen.iter().map(|&column| self.candidates[column]).collect(),
            known: (0..count).map(|subtask| seen(subtask) || self.labels.contains(&subtask)).collect(),
            switches: self.log_switches(),
            weights: [weights; 2],
        };
        Recogniser { design, networks, profiles }
    }

    /// The share of a cue's variance that lies between the subtasks, or `None` if it never varies.
    fn separation(&self, column: usize) -> Option<f64> {
        let values = self.rows[0].iter().skip(column).step_by(self.candidates.len()).map(|&value| f64::from(value));
        let (mean, deviation) = mean_and_deviation(values.clone());
        let mut sums = vec![(0.0, 0.0_f64); self.layout.subtasks()];
        for (value, &label) in values.zip(&self.labels) {
            sums[label] = (sums[label].0 + value - mean, sums[label].1 + 1.0);
        }
        let between: f64 = sums.iter().map(|(sum, steps)| sum * sum / steps.max(1.0)).sum();
        (deviation > 1e-6).then(|| between / (deviation * deviation))
    }

    /// A subtask that was seldom seen is taken to last as long as the others do.
    fn log_switches(&self) -> Vec<f32> {
        let count = self.layout.subtasks();
        let (pairs, _) = self.switches.split_at(count * count);
        let stays: f32 = pairs.iter().step_by(count + 1).sum();
        let usual_stays = (stays + 5.0) / (pairs.iter().sum::<f32>() - stays + 1.0);
        let row = |(previous, counts): (usize, &[f32])| {
            let prior = |subtask: usize| SWITCH_PRIOR * if subtask == previous { usual_stays * (count - 1) as f32 } else { 1.0 };
            let cells: Vec<f32> = counts.iter().enumerate().map(|(subtask, times)| times + prior(subtask)).collect();
            let total: f32 = cells.iter().sum();
            cells.into_iter().map(move |cell| (cell / total).ln())
        };
        self.switches.chunks(count).enumerate().flat_map(row).collect()
    }
}

/// Every cue but the members' flags, the muted values and the closing 1.
pub(super) fn describable_cues(layout: &Layout) -> Vec<usize> {
    let is_left_out = |cue: &usize| layout.member_flags().contains(cue) || layout.muted().contains(cue);
    (0..Cues::new(layout).width() - 1).filter(|cue| !is_left_out(cue)).collect()
}

/// The columns that score highest, in order, as many as a profile can take. There is always one.
pub(super) fn best_columns(columns: usize, score: impl Fn(usize) -> Option<f64>) -> Vec<usize> {
    let mut scored: Vec<(usize, f64)> = (0..columns).filter_map(|column| Some((column, score(column)?))).collect();
    scored.sort_by(|left, right| right.1.total_cmp(&left.1));
    let mut best: Vec<usize> = scored.into_iter().take(Profiles::MOST_CUES).map(|(column, _)| column).collect();
    best.sort_unstable();
    if best.is_empty() { vec![0] } else { best }
}

pub(super) fn columns_of(rows: &[f32], width: usize, chosen: &[usize]) -> Vec<f32> {
    rows.chunks(width).flat_map(|row| chosen.iter().map(|&column| row[column])).collect()
}

/// The chosen cues at each step of the stretches, as a profile sees them.
pub(super) fn profile_rows(layout: &Layout, corpus: &Corpus, stretches: &[Stretch], chosen: &[usize], view: View) -> Vec<f32> {
    let (cues, mut rows) = (Cues::new(layout), Vec::new());
    for stretch in stretches {
        let entries = stretch.entries.start..with_context(corpus, stretch).entries.end;
        let mut strip = Vec::new();
        push_cues(corpus, &cues, &Stretch { entries, ..*stretch }, &mut strip);
        rows.extend_from_slice(&cues.for_profiles(&strip, chosen, view, &corpus.sources[stretch.trajectory].mean)[..stretch.len() * chosen.len()]);
    }
    rows
}

fn train_each(
    networks: &mut [Convolutions],
    role: &mut Role,
    stretches: impl Fn(usize) -> Vec<Stretch> + Sync,
    updates: usize,
    rate: f32,
) {
    let rngs = random::split(networks.len(), &mut role.rng);
    let (layout, corpus, device) = (role.model.layout(), &role.corpus, role.device());
    let train = |(index, (network, mut rng)): (usize, (&mut Convolutions, Generator))| {
        let batches = Batches::new(layout, corpus, &stretches(index), &device);
        let dropout = Dropout::new(knob("RDROP", DROPOUT), batches.lanes * batches.length * network.width(), &device);
        let mut adam = Adam::new(network.parameters(), rate, Decay::Decoupled(WEIGHT_DECAY));
        let mut losses = Vec::new();
        for update in 0..updates {
            let done = (update as f32 + 0.5) / updates as f32;
            adam.rate = rate * (10.0 * done).min((1.0 + (std::f32::consts::PI * done).cos()) / 2.0);
            let (cues, targets) = batches.draw(1.0 + knob("DIV", 0.6) * DISTORTIONS[index], &mut rng);
            track(network.parameters());
            let hidden = network.hidden(cues, batches.lanes, |layer| dropout.apply(layer, &mut rng));
            let [whole, past] = [View::Whole, View::Past].map(|view| log_softmax(network.logits(&hidden, batches.lanes, view)));
            losses.push(adam.step(network.parameters(), ((whole + past * PAST_WEIGHT) * targets).sum().neg()));
        }
        losses
    };
    let losses: Vec<Vec<Tensor<1>>> = networks.par_iter_mut().zip(rngs).enumerate().map(train).collect();
    losses.into_iter().flatten().for_each(|loss| role.tally.add("recogniser_loss", loss));
}

/// Windows around labelled steps, distorted at random.
struct Batches<'a> {
    layout: &'a Layout,
    corpus: &'a Corpus,
    device: &'a Device,
    /// The entries whose labels may be learned, in order, each with its trajectory.
    labelled: Vec<(usize, usize)>,
    lanes: usize,
    length: usize,
    /// For each cue, 1 if it is a real value, and 1 if it takes noise.
    kinds: Vec<[f32; 2]>,
    noise: Noise,
}

impl<'a> Batches<'a> {
    fn new(layout: &'a Layout, corpus: &'a Corpus, stretches: &[Stretch], device: &'a Device) -> Self {
        let entries = stretches.iter().flat_map(|stretch| stretch.entries.clone().map(|entry| (entry, stretch.trajectory)));
        let labelled = entries.filter(|&(entry, _)| corpus.entries[entry].label().is_some()).collect();
        let longest = stretches.iter().map(|stretch| corpus.trajectories[stretch.trajectory].len()).max();
        let length = longest.unwrap_or(1).min(knob("WIN", WINDOW as f32) as usize);
        // A batch that is much larger than the labelled data only repeats it.
        let lanes = (BATCH_STEPS.min(2 * step_count(stretches)) / length).max(4);
        let describable = describable_cues(layout);
        let sample = profile_rows(layout, corpus, &thinned(&in_pieces(stretches), 2000), &describable, View::Past);
        let mut kinds = vec![[0.0; 2]; Cues::new(layout).width()];
        for (column, &cue) in describable.iter().enumerate() {
            let is_flag = sample.iter().skip(column).step_by(describable.len()).all(|&value| value == 0.0 || value == 1.0);
            kinds[cue] = [f32::from(!is_flag), 1.0];
        }
        Self { layout, corpus, device, labelled, lanes, length, noise: Noise::new(kinds.len()), kinds }
    }

    /// The cues of the windows side by side, step after step, and each step's weight on each subtask.
    fn draw(&self, distortion: f32, rng: &mut Generator) -> (Tensor<2>, Tensor<2>) {
        let (cues, count) = (Cues::new(self.layout), self.layout.subtasks());
        let (width, rows) = (cues.width(), self.lanes * self.length);
        let (mut inputs, mut targets) = (vec![0.0; rows * width], vec![0.0; rows * count]);
        let (mut strip, mut examples) = (Vec::new(), 0.0);
        let (gain_size, offset_size, noise_size) = (distortion * knob("GAIN", GAIN), distortion * knob("OFF", OFFSET), knob("NOISE", NOISE));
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
                for ((cell, value), (((gain, offset), noise), [real, noisy])) in row.iter_mut().zip(clean).zip(distortions) {
                    *cell = value + real * (gain_size * gain * value + offset_size * offset) + noisy * noise_size * noise;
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
