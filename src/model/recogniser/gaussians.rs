//! The evidence of a Gaussian for each subtask, which needs far fewer examples than a network does.

use burn::tensor::{Device, Tensor};

use super::{Densities, Features};
use crate::error::Result;
use crate::model::{Evidence, Layout, Steps, View};
use crate::numeric::{mean_and_deviation, one_hot};

/// The share of each subtask's covariance that is common to all.
const POOLING: f64 = 0.6;

#[derive(Clone)]
pub(crate) struct Gaussians {
    /// The features that they describe.
    pub features: Vec<usize>,
    /// For each [`View`].
    pub densities: [Densities; 2],
}

impl Gaussians {
    pub fn unfitted(device: &Device) -> Self {
        Self { features: vec![0], densities: [(); 2].map(|()| Densities::zeros(1, 1, device)) }
    }

    /// Gaussians for stored tensors to fill, or `None` if the layout does not have these features.
    pub fn blank(features: Vec<usize>, layout: &Layout, device: &Device) -> Option<Self> {
        let fits = (1..=Densities::MOST_FEATURES).contains(&features.len())
            && features.iter().all(|&feature| feature < Features::new(layout).width());
        fits.then(|| Self {
            densities: [(); 2].map(|()| Densities::zeros(features.len(), layout.subtasks(), device)),
            features,
        })
    }
}

impl Evidence for Gaussians {
    fn name(&self) -> &str {
        "gaussians"
    }

    fn log_potentials(&self, steps: &Steps<'_>, view: View) -> Result<Vec<f32>> {
        Ok(self.log_potentials_of_all(std::slice::from_ref(steps), view)?.concat())
    }

    fn log_potentials_of_all(&self, runs: &[Steps<'_>], view: View) -> Result<Vec<Vec<f32>>> {
        let rows: Vec<f32> =
            runs.iter().flat_map(|steps| Features::rows(steps, &self.features, view)).collect();
        let mut logs = self.densities[view as usize].log_probabilities(&rows)?.into_iter();
        let next_run =
            |steps: &Steps<'_>| logs.by_ref().take(steps.len() * steps.layout.subtasks()).collect();
        Ok(runs.iter().map(next_run).collect())
    }

    fn context(&self) -> usize {
        Features::WARM_UP
    }

    fn fit(&mut self, examples: &[Steps<'_>], device: &Device) -> Result<()> {
        let Some(layout) = examples.first().map(Steps::layout) else { return Ok(()) };
        let count = layout.subtasks();
        let candidates = Features::new(layout).gaussian_candidates();
        let labels: Vec<usize> = examples.iter().flat_map(|steps| &steps.labels).flatten().copied().collect();
        let rows = [View::Whole, View::Past].map(|view| {
            let mut labelled = Vec::new();
            for steps in examples {
                let rows = Features::rows(steps, &candidates, view);
                for (row, label) in rows.chunks(candidates.len()).zip(&steps.labels) {
                    if label.is_some() {
                        labelled.extend_from_slice(row);
                    }
                }
            }
            labelled
        });
        let chosen = best_columns(candidates.len(), |column| {
            separation(rows[0].iter().skip(column).step_by(candidates.len()), &labels, count)
        });
        let weights: Vec<f32> = labels.iter().flat_map(|&label| one_hot(label, count)).collect();
        self.features = chosen.iter().map(|&column| candidates[column]).collect();
        self.densities = rows.map(|rows| {
            let rows = columns_of(&rows, candidates.len(), &chosen);
            Densities::fit(&rows, chosen.len(), &weights, count, POOLING, device)
        });
        Ok(())
    }

    fn parameters(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let mut named = Vec::new();
        for (view, densities) in ["whole", "past"].into_iter().zip(&mut self.densities) {
            for (name, tensor) in densities.named_tensors() {
                named.push((format!("profiles.{view}.{name}"), tensor));
            }
        }
        named
    }
}

/// How much of a feature's variance lies between the subtasks, or `None` if it never varies.
pub(super) fn separation<'a>(
    values: impl Iterator<Item = &'a f32> + Clone,
    labels: &[usize],
    count: usize,
) -> Option<f64> {
    let values = values.map(|&value| f64::from(value));
    let (mean, deviation) = mean_and_deviation(values.clone());
    let mut sums = vec![(0.0, 0.0_f64); count];
    for (value, &label) in values.zip(labels) {
        let (sum, steps) = sums[label];
        sums[label] = (sum + value - mean, steps + 1.0);
    }
    let between: f64 = sums.iter().map(|(sum, steps)| sum * sum / steps.max(1.0)).sum();
    (deviation > 1e-6).then(|| between / (deviation * deviation))
}

/// Up to [`Densities::MOST_FEATURES`] of the highest-scoring columns, sorted by index. If no column has a score, the
/// result is column 0.
pub(crate) fn best_columns(columns: usize, score: impl Fn(usize) -> Option<f64>) -> Vec<usize> {
    let mut scored: Vec<(usize, f64)> =
        (0..columns).filter_map(|column| Some((column, score(column)?))).collect();
    scored.sort_by(|(_, left), (_, right)| right.total_cmp(left));
    let mut best: Vec<usize> =
        scored.into_iter().take(Densities::MOST_FEATURES).map(|(column, _)| column).collect();
    best.sort_unstable();
    if best.is_empty() { vec![0] } else { best }
}

/// The `chosen` columns of a row-major matrix.
pub(crate) fn columns_of(rows: &[f32], width: usize, chosen: &[usize]) -> Vec<f32> {
    rows.chunks(width).flat_map(|row| chosen.iter().map(|&column| row[column])).collect()
}
