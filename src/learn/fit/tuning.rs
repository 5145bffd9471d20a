//! Letting held-out labels decide how much each source of evidence counts.

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::held_out::{HeldOut, Outcome};
use crate::error::{Result, in_order};
use crate::model::{View, Weights};
use crate::numeric::{argmax, mean_and_deviation, paired_error};

/// The prior's standard deviations for the log factors on the weights of the switches, of ζ and of π, and on
/// all weights together.
const SPREADS: [f64; 4] = [0.4, 0.7, 0.7, 1.0];
/// The step in a log weight during the first sweep of the search.
const COARSE_STRIDE: f64 = 0.6;
/// The step during the second sweep.
const FINE_STRIDE: f64 = 0.3;
/// Calibration shrinks the weights by this factor at a time.
const SOFTENING_STEP: f32 = 0.9;
/// Calibration stops once the total factor is no more than this.
const SOFTENING_LIMIT: f32 = 0.2;
/// The costs that are tried for subtasks without labels, from the lowest.
const UNLABELLED_COSTS: [f32; 3] = [0.1, 0.5, 2.0];
/// A difference in accuracy that is too small to act on.
const NEGLIGIBLE: f64 = 0.02;

/// A log-normal prior on the weights, which keeps them near its centre where the labels are few.
pub(super) struct Prior {
    pub centre: Weights,
    /// The standard deviation of the log of each source's weight.
    pub source_spreads: Vec<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Choice {
    pub weights: Weights,
    /// The held-out loss plus the prior's penalty.
    pub loss: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Tuned {
    /// The best weights on all folds together.
    pub overall: Choice,
    /// For each fold, the best weights on the other folds, so that its own labels can give a fair accuracy.
    pub by_fold: Vec<Choice>,
}

/// Weights that were tried, and their losses.
struct Trial {
    weights: Weights,
    prior_loss: f64,
    folds: Vec<FoldLoss>,
}

struct FoldLoss {
    /// The loss on each labelled segment.
    segments: Vec<f64>,
    /// The trajectory of each segment.
    trajectories: Vec<usize>,
    fragmentation: f64,
}

impl Trial {
    fn included_folds(&self, excluded_fold: Option<usize>) -> impl Iterator<Item = &FoldLoss> {
        self.folds
            .iter()
            .enumerate()
            .filter(move |(fold, _)| Some(*fold) != excluded_fold)
            .map(|(_, loss)| loss)
    }

    fn loss(&self, excluded_fold: Option<usize>) -> f64 {
        let of_fold = |fold: &FoldLoss| fold.segments.iter().sum::<f64>() + fold.fragmentation;
        self.prior_loss + self.included_folds(excluded_fold).map(of_fold).sum::<f64>()
    }

    /// The loss plus `standard_errors` times the standard error of its difference from a rival's loss. A
    /// trial that is ahead only by chance then loses to the rival.
    fn pessimistic_loss(&self, rival: &Self, standard_errors: f64, excluded_fold: Option<usize>) -> f64 {
        let pairs = self.included_folds(excluded_fold).zip(rival.included_folds(excluded_fold));
        let between_segments: f64 =
            pairs.map(|(fold, rival)| paired_error(&fold.segments, &rival.segments).powi(2)).sum();
        let variance = between_segments.max(self.variance_between_trajectories(rival, excluded_fold));
        self.loss(excluded_fold) + standard_errors * variance.sqrt()
    }

    /// The variance of the difference from a rival's loss, with each trajectory as one observation. Many
    /// segments from a few subjects say little about the next subject.
    fn variance_between_trajectories(&self, rival: &Self, excluded_fold: Option<usize>) -> f64 {
        #[derive(Default)]
        struct Total {
            difference: f64,
            segments: f64,
        }
        let mut totals = BTreeMap::<usize, Total>::new();
        for (fold, rival) in self.included_folds(excluded_fold).zip(rival.included_folds(excluded_fold)) {
            let pairs = fold.segments.iter().zip(&rival.segments);
            for ((loss, rival_loss), trajectory) in pairs.zip(&fold.trajectories) {
                let total = totals.entry(*trajectory).or_default();
                total.difference = total.difference + loss - rival_loss;
                total.segments += 1.0;
            }
        }
        let difference: f64 = totals.values().map(|total| total.difference).sum();
        let segments: f64 = totals.values().map(|total| total.segments).sum();
        let excesses = totals.values().map(|total| total.difference - total.segments * difference / segments);
        mean_and_deviation(excesses).1.powi(2) * totals.len() as f64
    }
}

/// A coordinate search under one prior. Its axes are the log factors on each weight, and one log factor on
/// all weights.
struct Descent<'a> {
    prior: &'a Prior,
    folds: &'a [HeldOut],
    /// Every trial so far. The first is at the prior's centre.
    trials: Vec<Trial>,
    /// The best point so far, and its rating.
    logs: Vec<f64>,
    loss: f64,
}

impl<'a> Descent<'a> {
    fn new(prior: &'a Prior, folds: &'a [HeldOut]) -> Result<Self> {
        let logs = vec![0.0; prior.source_spreads.len() + SPREADS.len()];
        let mut descent = Self { prior, folds, trials: Vec::new(), logs: logs.clone(), loss: 0.0 };
        descent.loss = descent.try_out(&logs)?;
        Ok(descent)
    }

    fn sweep(&mut self, stride: f64) {
        (0..self.logs.len()).rev().for_each(|axis| self.search_axis(axis, stride));
    }

    /// Moves along one axis, either way, for as long as that lowers the loss.
    fn search_axis(&mut self, axis: usize, stride: f64) {
        let start = self.logs[axis];
        for direction in [-stride, stride] {
            loop {
                let mut logs = self.logs.clone();
                logs[axis] += direction;
                // Weights so extreme that no path remains give an error, which counts as no improvement.
                match self.try_out(&logs) {
                    Ok(loss) if loss < self.loss => (self.logs, self.loss) = (logs, loss),
                    _ => break,
                }
            }
            if self.logs[axis] != start {
                break;
            }
        }
    }

    /// Decodes the folds at a point, records the trial, and returns its rating.
    fn try_out(&mut self, logs: &[f64]) -> Result<f64> {
        let weights = self.prior.weights(logs);
        let of_fold = |fold: &HeldOut| {
            let outcome = fold.outcome(&weights)?;
            let fragmentation = if fold.view == View::Whole { outcome.fragmentation() } else { 0.0 };
            Ok(FoldLoss {
                segments: outcome.losses(),
                trajectories: outcome.trajectories_of_segments(),
                fragmentation,
            })
        };
        let folds = in_order(self.folds.par_iter().map(of_fold))?;
        self.trials.push(Trial { folds, weights, prior_loss: self.prior.loss(logs) });
        Ok(self.rating(&self.trials[self.trials.len() - 1], None))
    }

    /// A trial's loss, with a penalty of one standard error for leaving the prior's centre. Lower is better.
    fn rating(&self, trial: &Trial, excluded_fold: Option<usize>) -> f64 {
        trial.pessimistic_loss(&self.trials[0], 1.0, excluded_fold)
    }

    fn best(&self, excluded_fold: Option<usize>) -> &Trial {
        let ratings: Vec<f64> = self.trials.iter().map(|trial| -self.rating(trial, excluded_fold)).collect();
        &self.trials[argmax(&ratings)]
    }
}

impl Prior {
    fn weights(&self, logs: &[f64]) -> Weights {
        let centre = &self.centre;
        let factors: Vec<f32> = logs.iter().map(|log| log.exp() as f32).collect();
        let (source_factors, [switches, zeta, pi, overall]) =
            factors.split_last_chunk().unwrap_or((&[], &[1.0; 4]));
        let sources = centre.sources.iter().zip(source_factors);
        Weights {
            sources: sources.map(|(weight, factor)| overall * factor * weight).collect(),
            switches: overall * switches * centre.switches,
            zeta: overall * zeta * centre.zeta,
            pi: overall * pi * centre.pi,
            unlabelled_cost: centre.unlabelled_cost,
        }
    }

    fn loss(&self, logs: &[f64]) -> f64 {
        let spreads = self.source_spreads.iter().chain(&SPREADS);
        logs.iter().zip(spreads).map(|(log, spread)| 0.5 * (log / spread).powi(2)).sum::<f64>()
    }
}

/// Runs a coarse search under each prior, and then a fine one under the better prior. The first prior is
/// preferred, unless the second beats it by `margin` standard errors.
pub(super) fn tune(folds: &[HeldOut], priors: &[Prior], margin: f64) -> Result<Tuned> {
    let mut descents: Vec<Descent<'_>> =
        priors.iter().map(|prior| Descent::new(prior, folds)).collect::<Result<_>>()?;
    descents.iter_mut().for_each(|descent| descent.sweep(COARSE_STRIDE));
    let leader = |descents: &[Descent<'_>], excluded_fold: Option<usize>| {
        let first = descents[0].best(excluded_fold);
        let wins = |second: &Descent<'_>| {
            second.best(excluded_fold).pessimistic_loss(first, margin, excluded_fold)
                < first.loss(excluded_fold)
        };
        usize::from(descents.get(1).is_some_and(wins))
    };
    let leading = leader(&descents, None);
    descents[leading].sweep(FINE_STRIDE);
    let choice = |excluded_fold: Option<usize>| {
        let best = descents[leader(&descents, excluded_fold)].best(excluded_fold);
        Choice { weights: best.weights.clone(), loss: best.loss(excluded_fold) }
    };
    Ok(Tuned { overall: choice(None), by_fold: (0..folds.len()).map(|fold| choice(Some(fold))).collect() })
}

impl Tuned {
    /// Lowers the cost of subtasks without labels as far as it can without losing noticeable accuracy on the
    /// labelled ones.
    pub fn admit_unlabelled(&mut self, folds: &[HeldOut]) -> Result<()> {
        let weights = self.overall.weights.clone();
        let baseline = Outcome::of_folds(folds, &weights)?.accuracy();
        for unlabelled_cost in UNLABELLED_COSTS {
            let accuracy =
                Outcome::of_folds(folds, &Weights { unlabelled_cost, ..weights.clone() })?.accuracy();
            if accuracy >= baseline - NEGLIGIBLE {
                self.set_unlabelled_cost(unlabelled_cost);
                break;
            }
        }
        Ok(())
    }

    pub fn set_unlabelled_cost(&mut self, cost: f32) {
        let choices = self.by_fold.iter_mut().chain([&mut self.overall]);
        choices.for_each(|choice| choice.weights.unlabelled_cost = cost);
    }
}

/// Scales the weights down until the mean probability of the decoded subtask is about the accuracy. Scaling
/// does not change the likeliest path.
pub(super) fn calibrated(folds: &[HeldOut], weights: &Weights) -> Result<Weights> {
    let mut factor = 1.0;
    while factor > SOFTENING_LIMIT {
        let outcome = Outcome::of_folds(folds, &weights.times(factor))?;
        if outcome.confidence() <= outcome.accuracy() + NEGLIGIBLE {
            break;
        }
        factor *= SOFTENING_STEP;
    }
    Ok(weights.times(factor))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inference::Potentials;
    use crate::learn::fit::held_out::HeldOutStretch;
    use crate::model::Decoder;
    use crate::random::{self, Stream};

    /// Labels that change every ten steps, and two noisy sources. Each points to the label as strongly as given.
    fn fold(strengths: [f32; 2], seed: u64) -> HeldOut {
        let rng = &mut random::generator(seed, Stream::Probe, 0);
        let steps = 1000;
        let label = |step: usize| step / 10 % 2;
        let source = |strength: f32| {
            let noise = random::normals(2 * steps, rng).into_iter().enumerate();
            noise.map(|(cell, noise)| noise + strength * f32::from(label(cell / 2) == cell % 2)).collect()
        };
        let stretch = HeldOutStretch {
            trajectory: 0,
            labels: (0..steps).map(label).map(Some).collect(),
            is_start: true,
            evidence: strengths.map(source).to_vec(),
            policies: Potentials::new(2, vec![0.0; 6 * steps], vec![0.0; 2 * steps]).unwrap(),
        };
        let switches = [0.9_f32, 0.1, 0.1, 0.9, 0.5, 0.5].map(f32::ln).to_vec();
        let decoder = Decoder { known: vec![true; 2], switches, ..Decoder::default() };
        HeldOut { decoder, stretches: vec![stretch], view: View::Whole, merges: Vec::new() }
    }

    fn prior() -> [Prior; 1] {
        let centre = Weights { sources: vec![0.5; 2], switches: 1.0, ..Weights::default() };
        [Prior { centre, source_spreads: vec![1.5; 2] }]
    }

    #[test]
    fn the_source_that_knows_the_labels_outweighs_the_one_that_is_noise() {
        let folds = [0, 1, 2].map(|seed| fold([0.0, 1.0], seed));
        let weights = tune(&folds, &prior(), 1.0).unwrap().overall.weights;
        assert!(weights.sources[1] > 4.0 * weights.sources[0], "{weights:?}");

        let outcome = Outcome::of_folds(&folds, &calibrated(&folds, &weights.times(4.0)).unwrap()).unwrap();
        assert!((outcome.confidence() - outcome.accuracy()).abs() < 0.03 && outcome.accuracy() > 0.85);
    }

    #[test]
    fn a_gain_is_doubted_if_it_all_comes_from_one_recording() {
        let trial = |loss: fn(usize) -> f64| {
            let (segments, trajectories) = (0..60).map(|segment| (loss(segment), segment / 20)).unzip();
            let folds = vec![FoldLoss { segments, trajectories, fragmentation: 0.0 }];
            Trial { weights: Weights::default(), prior_loss: 0.1, folds }
        };
        let rival = trial(|_| 1.0);
        let gain = |candidate: Trial| rival.loss(None) - candidate.pessimistic_loss(&rival, 1.0, None);
        assert!(gain(trial(|segment| f64::from(segment % 3 > 0))) > 15.0);
        assert!(gain(trial(|segment| f64::from(segment >= 20))) < 0.01);
    }

    #[test]
    fn a_folds_own_labels_do_not_choose_its_weights() {
        let tuned = tune(&[fold([0.0, 1.5], 0), fold([0.7, 0.0], 1)], &prior(), 1.0).unwrap();
        let ratio = |choice: &Choice| choice.weights.sources[1] / choice.weights.sources[0];
        assert!(ratio(&tuned.by_fold[0]) < 1.0 && ratio(&tuned.by_fold[1]) > 1.0);
    }
}
