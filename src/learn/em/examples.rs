//! What labelled steps give without any gradient: each subtask's profile, and the counts of switches.

use burn::tensor::Device;

use super::holdout::{in_pieces, thinned};
use crate::inference::{Corpus, Stretch, profile_rows};
use crate::model::{Convolutions, Cues, Design, Layout, Profiles, Recogniser, View, Weights};
use crate::numeric::{mean_and_deviation, one_hot};

/// The share of each profile's covariance that is common to all subtasks.
const POOLING: f64 = 0.6;
const PROFILE_STEPS: usize = 30_000;
/// Every switch counts as seen this often besides.
const SWITCH_PRIOR: f32 = 0.1;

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
        let (count, candidates) = (layout.subtasks(), Cues::new(layout).profiled());
        let mut switches = vec![0.0; (count + 1) * count];
        for Stretch { trajectory, entries } in stretches {
            let mut previous = (entries.start == corpus.trajectories[*trajectory].start).then_some(count);
            for label in corpus.labels(entries.clone()) {
                previous
                    .zip(label)
                    .into_iter()
                    .for_each(|(previous, label)| switches[previous * count + label] += 1.0);
                previous = label;
            }
        }
        let sample = thinned(&in_pieces(stretches), PROFILE_STEPS);
        let labels = sample.iter().flat_map(|stretch| corpus.labels(stretch.entries.clone()));
        let rows = [View::Whole, View::Past].map(|view| {
            let rows = profile_rows(layout, corpus, &sample, &candidates, view);
            let labelled =
                rows.chunks(candidates.len()).zip(labels.clone()).filter(|(_, label)| label.is_some());
            labelled.flat_map(|(row, _)| row).copied().collect()
        });
        Self { layout, candidates, rows, labels: labels.flatten().collect(), switches }
    }

    pub fn recogniser(
        &self,
        networks: Vec<Convolutions>,
        width: usize,
        weights: Weights,
        device: &Device,
    ) -> Recogniser {
        let (count, all) = (self.layout.subtasks(), self.candidates.len());
        let chosen = best_columns(all, |column| self.separation(column));
        let shares: Vec<f32> = self.labels.iter().flat_map(|&label| one_hot(label, count)).collect();
        let profiles = self.rows.each_ref().map(|rows| {
            Profiles::fit(&columns_of(rows, all, &chosen), chosen.len(), &shares, count, POOLING, device)
        });
        let seen =
            |subtask: usize| self.switches.iter().skip(subtask).step_by(count).any(|&times| times > 0.0);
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
        let values =
            self.rows[0].iter().skip(column).step_by(self.candidates.len()).map(|&value| f64::from(value));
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
            let prior = |subtask: usize| {
                SWITCH_PRIOR * if subtask == previous { usual_stays * (count - 1) as f32 } else { 1.0 }
            };
            let cells: Vec<f32> =
                counts.iter().enumerate().map(|(subtask, times)| times + prior(subtask)).collect();
            let total: f32 = cells.iter().sum();
            cells.into_iter().map(move |cell| (cell / total).ln())
        };
        self.switches.chunks(count).enumerate().flat_map(row).collect()
    }
}

/// The columns that score highest, in order, as many as a profile can take. There is always one.
pub(super) fn best_columns(columns: usize, score: impl Fn(usize) -> Option<f64>) -> Vec<usize> {
    let mut scored: Vec<(usize, f64)> =
        (0..columns).filter_map(|column| Some((column, score(column)?))).collect();
    scored.sort_by(|left, right| right.1.total_cmp(&left.1));
    let mut best: Vec<usize> =
        scored.into_iter().take(Profiles::MOST_CUES).map(|(column, _)| column).collect();
    best.sort_unstable();
    if best.is_empty() { vec![0] } else { best }
}

pub(super) fn columns_of(rows: &[f32], width: usize, chosen: &[usize]) -> Vec<f32> {
    rows.chunks(width).flat_map(|row| chosen.iter().map(|&column| row[column])).collect()
}
