//! Finding observation values that are only noise.

use std::sync::Arc;

use super::probe::{Marks, Probe};
use crate::error::Result;
use crate::numeric::{mean_and_deviation, one_hot};

const SAMPLE_STEPS: usize = 5000;
/// A correlation of this many standard errors is no accident, even among hundreds of columns.
const RELATED: f64 = 4.0;
/// A value whose correlation with the last is below this is fresh at every step.
const FRESH: f64 = 0.2;
/// Networks cope with this many useless values, and with any number that is under half of all.
const HARMLESS: usize = 8;
/// Leaving values out must win by this many standard errors.
const CLEARLY: f64 = 3.0;

/// A column in units of its deviation, with its correlation from one step to the next.
struct Series {
    values: Vec<f32>,
    persistence: f64,
}

impl Series {
    fn new(values: impl Iterator<Item = f32> + Clone) -> Option<Self> {
        let (mean, deviation) = mean_and_deviation(values.clone().map(f64::from));
        let values: Vec<f32> = values.map(|value| ((f64::from(value) - mean) / deviation) as f32).collect();
        (deviation > 1e-9).then(|| Self { persistence: mean_product(&values, &values[1..]).max(0.0), values })
    }

    /// Two slow series meet by accident far more often than their number of steps suggests.
    fn is_related_to(&self, other: &Self) -> bool {
        let shared = self.persistence * other.persistence;
        let independent_steps = self.values.len() as f64 * (1.0 - shared) / (1.0 + shared);
        mean_product(&self.values, &other.values).abs() * independent_steps.sqrt() > RELATED
    }
}

fn mean_product(left: &[f32], right: &[f32]) -> f64 {
    f64::from(left.iter().zip(right).map(|(left, right)| left * right).sum::<f32>()) / left.len() as f64
}

/// The observation values that show no relation to actions or labels, if held-out steps are clearly predicted
/// better without them. Those that are fresh at every step are tried first, since a slow one can matter unseen.
pub(super) fn noise_columns(mut probe: Probe<'_>) -> Result<Vec<usize>> {
    let (layout, corpus) = (probe.layout.clone(), &probe.corpus);
    let (width, count) = (layout.space().observation_width, layout.subtasks());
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
        // A rare flag has had no chance to show what it is for.
        let is_rare = is_flag && series.values.iter().any(|value| value.abs() > 3.0);
        (!is_rare && !targets.iter().any(|target| series.is_related_to(target)))
            .then_some((column, series.persistence))
    };
    let suspects: Vec<(usize, f64)> = (0..width).filter_map(suspect).collect();

    let (mut muted, mut best) = (Vec::new(), None);
    for slowest in [FRESH, f64::INFINITY] {
        let columns: Vec<usize> = suspects
            .iter()
            .filter(|(_, persistence)| *persistence < slowest)
            .map(|(column, _)| *column)
            .collect();
        if columns.len() - muted.len() <= HARMLESS.max((width - muted.len()) / 2)
            || probe.fold.watched.is_empty()
        {
            continue;
        }
        let rival = best.take().map_or_else(|| trial(&probe), Ok)?;
        for row in Arc::make_mut(&mut probe.corpus.rows).chunks_mut(layout.row_width()) {
            columns.iter().for_each(|&column| row[column] = 0.0);
        }
        let marks = trial(&probe)?;
        if advantage(&marks, &rival) > CLEARLY {
            muted = columns;
            best = Some(marks);
        } else {
            best = Some(rival);
        }
    }
    Ok(muted)
}

/// The marks for the actions, and for any labels.
fn trial(probe: &Probe<'_>) -> Result<[Marks; 2]> {
    Ok([probe.predict_actions(&probe.fold)?, probe.decode_labels(&probe.fold, None)?])
}

/// In standard errors, over both kinds of marks together.
fn advantage(own: &[Marks; 2], rival: &[Marks; 2]) -> f64 {
    let kinds = own.iter().zip(rival).filter(|(own, _)| !own.is_empty());
    kinds.clone().map(|(own, rival)| own.advantage(rival, 0.0)).sum::<f64>() / (kinds.count() as f64).sqrt()
}

pub(super) fn could_have_noise(width: usize) -> bool {
    width > HARMLESS
}
