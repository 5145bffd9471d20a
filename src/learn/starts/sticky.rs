//! Finding subtasks as lasting states of the body, with a sticky hidden Markov model over the features.

use rayon::prelude::*;

use crate::error::Result;
use crate::inference::{Batch, ForwardBackward, Inference, Stretch, SubtaskInference, feature_rows};
use crate::kmeans;
use crate::learn::folds::{step_count, thinned};
use crate::learn::parts::roles::Role;
use crate::model::{Decoder, Densities, Features, Gaussians, View, Weights, best_columns, columns_of};
use crate::numeric::{mean_and_deviation, one_hot};
use crate::random::{self, Generator};

/// The steps that are read, and how many of them the fit uses. Neighbours say much the same.
const SAMPLE_STEPS: usize = 40_000;
const FITTED_STEPS: usize = 8000;
const SWEEPS: usize = 10;
/// The chance of keeping a state, beside drawing any afresh.
const STAYING: f32 = 0.97;
/// How much each step's density counts.
const WEIGHT: f32 = 0.09;
const POOLING: f64 = 0.1;
/// k-means starts from means over this many steps on each side.
const BLUR: usize = 4;

/// A decoder of Gaussians alone, from the likeliest of so many starts.
pub(super) fn cluster(role: &mut Role, stretches: &[Stretch], starts: usize) -> Result<Decoder> {
    let rngs = random::split(starts, &mut role.rng);
    let (layout, device) = (role.model.layout(), role.device());
    let (count, sample) = (layout.subtasks(), thinned(stretches, SAMPLE_STEPS));
    let candidates = Features::new(layout).free_of_heading_and_place();
    let all =
        [View::Whole, View::Past].map(|view| feature_rows(layout, &role.corpus, &sample, &candidates, view));
    let chosen = best_columns(candidates.len(), |column| persistence(&all[0], candidates.len(), column));
    let (width, stride) = (chosen.len(), step_count(&sample).div_ceil(FITTED_STEPS));
    let all = all.map(|rows| columns_of(&rows, candidates.len(), &chosen));

    let (mut rows, mut blurred, mut lengths) = ([Vec::new(), Vec::new()], Vec::new(), Vec::new());
    let mut first = 0;
    for stretch in &sample {
        let own = first..first + stretch.len();
        for step in own.clone().step_by(stride) {
            rows.iter_mut()
                .zip(&all)
                .for_each(|(rows, all)| rows.extend_from_slice(&all[step * width..][..width]));
            let near = step.saturating_sub(BLUR).max(own.start)..(step + BLUR + 1).min(own.end);
            let mean = |column: usize| {
                near.clone().map(|step| all[0][step * width + column]).sum::<f32>() / near.len() as f32
            };
            blurred.push((0..width).map(mean).collect());
        }
        lengths.push(stretch.len().div_ceil(stride));
        first = own.end;
    }

    let switches = sticky_switches(count, STAYING.powi(stride as i32));
    let run = |mut rng: Generator| {
        let clusters = kmeans::cluster(&blurred, count, 1, &mut rng);
        let mut posteriors: Vec<f32> =
            clusters.into_iter().flat_map(|cluster| one_hot(cluster, count)).collect();
        let mut log_likelihood = 0.0;
        for _ in 0..SWEEPS {
            let densities = Densities::fit(&rows[0], width, &posteriors, count, POOLING, &device)
                .log_densities(&rows[0])?;
            let emissions = densities.into_iter().map(|density| density * WEIGHT * stride as f32).collect();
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
    let weights = Weights { sources: vec![WEIGHT], switches: 1.0, zeta: 0.0, pi: 0.0, unlabelled_cost: 0.0 };
    Ok(Decoder {
        sources: vec![Box::new(gaussians)],
        known: vec![true; count],
        switches: sticky_switches(count, STAYING),
        weights: [weights.clone(), weights],
    })
}

fn sticky_switches(count: usize, staying: f32) -> Vec<f32> {
    let row = |previous: usize| {
        let staying = if previous < count { staying } else { 0.0 };
        one_hot(previous, count).map(move |same| (same * staying + (1.0 - staying) / count as f32).ln())
    };
    (0..=count).flat_map(row).collect()
}

/// How little a feature changes in a step, against its spread. `None` if it never varies.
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
        let (folds, mut role) = (Folds::new(&corpus, 0.15), role_of(layout, corpus));
        role.decoder = cluster(&mut role, &folds.all, 4).unwrap();
        let decoded =
            Proposal::decoded_by(&role.whole_model(None), &role.corpus, &role.corpus, &folds).unwrap();
        assert!(agreement_with_actions(&role.corpus, &decoded.steps) > 0.9);
    }
}
