//! Finding subtasks as persistent states of the features, with a sticky hidden Markov model.

use rayon::prelude::*;

use crate::error::Result;
use crate::inference::{Batch, ForwardBackward, Inference, Stretch, SubtaskInference, feature_rows};
use crate::kmeans;
use crate::learn::folds::{step_count, thinned};
use crate::learn::parts::roles::Role;
use crate::model::{Decoder, Densities, Features, Gaussians, View, Weights, best_columns, columns_of};
use crate::numeric::{mean_and_deviation, one_hot};
use crate::random::{self, Generator};

/// Features are computed for about this many steps.
const SAMPLE_STEPS: usize = 40_000;
/// The fit thins those to about this many, since neighbouring steps are nearly redundant.
const FITTED_STEPS: usize = 8000;
const EM_ITERATIONS: usize = 10;
/// The probability of keeping the state for a step. Otherwise a state is drawn uniformly, and may be the same one.
const STAY_PROBABILITY: f32 = 0.97;
/// The weight of each step's log density.
const DENSITY_WEIGHT: f32 = 0.09;
/// How far each state's covariance is shrunk towards the pooled covariance.
const POOLING: f64 = 0.1;
/// k-means, which gives the first states, sees features that are averaged over this many steps on each side.
const SMOOTHING_STEPS: usize = 4;

/// Fits the HMM from `starts` random starts, and returns the likeliest fit as a decoder whose only source is
/// its Gaussians.
pub(super) fn cluster(role: &mut Role, stretches: &[Stretch], starts: usize) -> Result<Decoder> {
    let rngs = random::split(starts, &mut role.rng);
    let layout = role.model.layout();
    let device = role.device();
    let count = layout.subtasks();
    let sample = thinned(stretches, SAMPLE_STEPS);
    let candidates = Features::new(layout).free_of_heading_and_place();
    // Arrays of two hold the features under each view. The states are fitted to the first.
    let features =
        [View::Whole, View::Past].map(|view| feature_rows(layout, &role.corpus, &sample, &candidates, view));
    let chosen = best_columns(candidates.len(), |column| persistence(&features[0], candidates.len(), column));
    let features = features.map(|rows| columns_of(&rows, candidates.len(), &chosen));
    let width = chosen.len();
    let stride = step_count(&sample).div_ceil(FITTED_STEPS);

    let mut rows = [Vec::new(), Vec::new()];
    let mut smoothed = Vec::new();
    let mut lengths = Vec::new();
    let mut first = 0;
    for stretch in &sample {
        let steps = first..first + stretch.len();
        for step in steps.clone().step_by(stride) {
            for (rows, features) in rows.iter_mut().zip(&features) {
                rows.extend_from_slice(&features[step * width..][..width]);
            }
            let start = step.saturating_sub(SMOOTHING_STEPS).max(steps.start);
            let near = start..(step + SMOOTHING_STEPS + 1).min(steps.end);
            let mean = |column: usize| {
                near.clone().map(|step| features[0][step * width + column]).sum::<f32>() / near.len() as f32
            };
            smoothed.push((0..width).map(mean).collect());
        }
        lengths.push(stretch.len().div_ceil(stride));
        first = steps.end;
    }

    let switches = sticky_switches(count, STAY_PROBABILITY.powi(stride as i32));
    let run = |mut rng: Generator| {
        let clusters = kmeans::cluster(&smoothed, count, 1, &mut rng);
        let mut posteriors: Vec<f32> =
            clusters.into_iter().flat_map(|cluster| one_hot(cluster, count)).collect();
        let mut log_likelihood = 0.0;
        for _ in 0..EM_ITERATIONS {
            let densities = Densities::fit(&rows[0], width, &posteriors, count, POOLING, &device)
                .log_densities(&rows[0])?;
            let emissions =
                densities.into_iter().map(|density| density * DENSITY_WEIGHT * stride as f32).collect();
            let answers =
                ForwardBackward.solve_batch(&Batch::stationary(&switches, emissions, &lengths, &device))?;
            log_likelihood = answers.iter().map(Inference::log_likelihood).sum();
            posteriors.clear();
            for (answer, &length) in answers.iter().zip(&lengths) {
                posteriors.extend((0..length).flat_map(|step| answer.probabilities(step)));
            }
        }
        Ok((log_likelihood, posteriors))
    };
    let fits: Vec<(f64, Vec<f32>)> = rngs.into_par_iter().map(run).collect::<Result<_>>()?;
    let (_, posteriors) =
        fits.into_iter().max_by(|left, right| left.0.total_cmp(&right.0)).unwrap_or_default();
    let gaussians = Gaussians {
        features: chosen.iter().map(|&column| candidates[column]).collect(),
        densities: rows.map(|rows| Densities::fit(&rows, width, &posteriors, count, POOLING, &device)),
    };
    let weights =
        Weights { sources: vec![DENSITY_WEIGHT], switches: 1.0, zeta: 0.0, pi: 0.0, unlabelled_cost: 0.0 };
    Ok(Decoder {
        sources: vec![Box::new(gaussians)],
        known: vec![true; count],
        switches: sticky_switches(count, STAY_PROBABILITY),
        weights: [weights.clone(), weights],
    })
}

/// The HMM's log transition probabilities. The last row is for the start of an episode, and is uniform.
fn sticky_switches(count: usize, staying: f32) -> Vec<f32> {
    let row = |previous: usize| {
        let staying = if previous < count { staying } else { 0.0 };
        one_hot(previous, count).map(move |same| (same * staying + (1.0 - staying) / count as f32).ln())
    };
    (0..=count).flat_map(row).collect()
}

/// Scores a feature higher the less it changes in a step, relative to its spread. `None` if it never varies.
fn persistence(rows: &[f32], width: usize, column: usize) -> Option<f64> {
    let values = rows.iter().skip(column).step_by(width).map(|&value| f64::from(value));
    let (_, spread) = mean_and_deviation(values.clone());
    let (_, change) =
        mean_and_deviation(values.clone().zip(values.skip(1)).map(|(before, after)| after - before));
    (spread > 1e-6).then(|| -change / spread)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::learn::folds::Folds;
    use crate::learn::starts::Proposal;
    use crate::learn::testing::{agreement_with_actions, labelled_by_action, role_of};

    #[test]
    fn its_states_follow_what_lasts_and_not_what_flickers() {
        let (layout, corpus) = labelled_by_action(4, |_, _| false);
        let folds = Folds::new(&corpus, 0.15);
        let mut role = role_of(layout, corpus);
        role.decoder = cluster(&mut role, &folds.pieces, 4).unwrap();
        let decoded =
            Proposal::decoded_by(&role.whole_model(None), &role.corpus, &role.corpus, &folds).unwrap();
        assert!(agreement_with_actions(&role.corpus, &decoded.steps) > 0.9);
    }
}
