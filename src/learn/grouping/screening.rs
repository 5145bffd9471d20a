//! Finding observation values that are only noise.

use std::sync::Arc;

use super::probe::{Probe, TrialScores};
use crate::error::Result;
use crate::inference::Corpus;
use crate::model::Layout;
use crate::numeric::{mean_and_deviation, one_hot};

/// Correlations are measured on at most this many steps.
const SAMPLE_STEPS: usize = 5000;
/// A correlation of this many standard errors is no accident, even among hundreds of columns.
const RELATED_Z_SCORE: f64 = 4.0;
/// A value whose autocorrelation is below this is treated as white noise.
const WHITE_NOISE_AUTOCORRELATION: f64 = 0.2;
/// Networks cope with this many useless values, and with any number up to half of all values.
const HARMLESS_COLUMNS: usize = 8;
/// Values are muted only if that improves the held-out scores by this many standard errors.
const LEAST_Z_SCORE: f64 = 3.0;

/// A standardised column, with its autocorrelation at a lag of one step.
struct Series {
    values: Vec<f32>,
    autocorrelation: f64,
}

impl Series {
    /// Returns `None` for a constant column.
    fn new(values: impl Iterator<Item = f32> + Clone) -> Option<Self> {
        let (mean, deviation) = mean_and_deviation(values.clone().map(f64::from));
        let values: Vec<f32> = values.map(|value| ((f64::from(value) - mean) / deviation) as f32).collect();
        (deviation > 1e-9)
            .then(|| Self { autocorrelation: mean_product(&values, &values[1..]).max(0.0), values })
    }

    /// Whether two series are significantly correlated. Slow series correlate by chance far more often than
    /// their length suggests, so the test uses the effective sample size.
    fn is_related_to(&self, other: &Self) -> bool {
        let shared = self.autocorrelation * other.autocorrelation;
        let independent_steps = self.values.len() as f64 * (1.0 - shared) / (1.0 + shared);
        mean_product(&self.values, &other.values).abs() * independent_steps.sqrt() > RELATED_Z_SCORE
    }
}

fn mean_product(left: &[f32], right: &[f32]) -> f64 {
    f64::from(left.iter().zip(right).map(|(left, right)| left * right).sum::<f32>()) / left.len() as f64
}

/// The observation values that correlate with neither the actions nor the labels, each with its autocorrelation.
fn unrelated_columns(layout: &Layout, corpus: &Corpus) -> Vec<(usize, f64)> {
    let count = layout.subtasks();
    let entries = 0..corpus.entries.len().min(SAMPLE_STEPS);
    let outcome = |entry: usize| {
        let mut values: Vec<f32> = one_hot(corpus.entries[entry].label().unwrap_or(count), count).collect();
        layout.push_action_features(corpus.action(entry), &mut values);
        values
    };
    let outcomes: Vec<Vec<f32>> = entries.clone().map(outcome).collect();
    let targets: Vec<Series> =
        (0..outcomes[0].len()).filter_map(|axis| Series::new(outcomes.iter().map(|row| row[axis]))).collect();
    let suspect = |column: usize| {
        let series = Series::new(entries.clone().map(|entry| corpus.row(entry)[column]))?;
        let is_flag = entries.clone().all(|entry| [0.0, 1.0].contains(&corpus.row(entry)[column]));
        // A flag that rarely changes has too few examples to show a correlation, so it is kept.
        let is_rare = is_flag && series.values.iter().any(|value| value.abs() > 3.0);
        (!is_rare && !targets.iter().any(|target| series.is_related_to(target)))
            .then_some((column, series.autocorrelation))
    };
    (0..layout.space().observation_width).filter_map(suspect).collect()
}

/// The observation values to mute: those that are unrelated to the actions and labels, if held-out steps are
/// clearly predicted better without them. White noise is tried first, since a slow value can matter without
/// showing a correlation.
pub(super) fn noise_columns(mut probe: Probe<'_>) -> Result<Vec<usize>> {
    let width = probe.layout.space().observation_width;
    let suspects = unrelated_columns(&probe.layout, &probe.corpus);
    let mut muted = Vec::new();
    let mut best_scores = None;
    for limit in [WHITE_NOISE_AUTOCORRELATION, f64::INFINITY] {
        let columns: Vec<usize> = suspects
            .iter()
            .filter(|(_, autocorrelation)| *autocorrelation < limit)
            .map(|(column, _)| *column)
            .collect();
        let are_harmless = columns.len() - muted.len() <= HARMLESS_COLUMNS.max((width - muted.len()) / 2);
        if are_harmless || probe.fold.watched.is_empty() {
            continue;
        }
        let rival = best_scores.take().map_or_else(|| trial(&probe), Ok)?;
        for row in Arc::make_mut(&mut probe.corpus.rows).chunks_mut(probe.layout.row_width()) {
            columns.iter().for_each(|&column| row[column] = 0.0);
        }
        let scores = trial(&probe)?;
        if advantage(&scores, &rival) > LEAST_Z_SCORE {
            muted = columns;
            best_scores = Some(scores);
        } else {
            best_scores = Some(rival);
        }
    }
    Ok(muted)
}

/// Scores the probe's data as it stands: first on the actions, and then on any labels.
fn trial(probe: &Probe<'_>) -> Result<[TrialScores; 2]> {
    Ok([probe.predict_actions(&probe.fold)?, probe.decode_labels(&probe.fold, None)?])
}

/// By how many standard errors `scores` beat `rival`, with the z-scores for actions and labels combined.
fn advantage(scores: &[TrialScores; 2], rival: &[TrialScores; 2]) -> f64 {
    let pairs = scores.iter().zip(rival).filter(|(scores, _)| !scores.is_empty());
    let sum: f64 = pairs.clone().map(|(scores, rival)| scores.advantage(rival, 0.0)).sum();
    sum / (pairs.count() as f64).sqrt()
}

/// Whether observations of this width are worth screening.
pub(super) fn could_have_noise(width: usize) -> bool {
    width > HARMLESS_COLUMNS
}
