//! Letting held-out labels decide how much each source of evidence counts.

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::held_out::{HeldOut, Outcome};
use crate::error::{Result, in_order};
use crate::model::{View, Weights};
use crate::numeric::{argmax, mean_and_deviation, paired_error};

/// How far the log of a weight is expected to move: that of the switches, of ζ, of π, and of all together.
const SPREADS: [f64; 4] = [0.4, 0.7, 0.7, 1.0];
/// The search moves a log weight by the first, and then by the second.
const STRIDES: [f64; 2] = [0.6, 0.3];
/// Calibration shrinks the weights by this factor at a time, and no further than the second.
const SOFTENING: (f32, f32) = (0.9, 0.2);
/// The costs that are tried for subtasks without labels, from the lowest.
const UNLABELLED_COSTS: [f32; 3] = [0.1, 0.5, 2.0];
/// A difference in accuracy that is too small to act on.
const NEGLIGIBLE: f64 = 0.02;

/// A log-normal prior on the weights, which keeps them near its centre where the labels are few.
pub(super) struct Prior {
    pub centre: Weights,
    /// How far the log of each source's weight is expected to move.
    pub source_spreads: Vec<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Choice {
    pub weights: Weights,
    /// The held-out loss, with the prior's.
    pub loss: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Tuned {
    /// What all folds together choose.
    pub overall: Choice,
    /// For each fold, what the others choose. Its own labels can then give a fair accuracy.
    pub by_fold: Vec<Choice>,
}

/// Weights that were tried.
struct Trial {
    weights: Weights,
    prior_loss: f64,
    folds: Vec<FoldLoss>,
}

struct FoldLoss {
    segments: Vec<f64>,
    /// The trajectory of each segment.
    trajectories: Vec<usize>,
    fragmentation: f64,
}

impl Trial {
    fn counted(&self, without: Option<usize>) -> impl Iterator<Item = &FoldLoss> {
        self.folds.iter().enumerate().filter(move |(fold, _)| Some(*fold) != without).map(|(_, loss)| loss)
    }

    fn loss(&self, without: Option<usize>) -> f64 {
        let of_fold = |fold: &FoldLoss| fold.segments.iter().sum::<f64>() + fold.fragmentation;
        self.prior_loss + self.counted(without).map(of_fold).sum::<f64>()
    }

    /// Its loss, raised by so many standard errors of its difference from a rival's. A gain by chance then loses.
    fn doubted_loss(&self, rival: &Self, errors: f64, without: Option<usize>) -> f64 {
        let pairs = self.counted(without).zip(rival.counted(without));
        let between_segments: f64 =
            pairs.map(|(own, rival)| paired_error(&own.segments, &rival.segments).powi(2)).sum();
        let variance = between_segments.max(self.variance_between_trajectories(rival, without));
        self.loss(without) + errors * variance.sqrt()
    }

    /// The variance of that difference, if each trajectory's segments stand or fall together. Many segments of a few
    /// subjects say little about the next subject.
    fn variance_between_trajectories(&self, rival: &Self, without: Option<usize>) -> f64 {
        let mut totals = BTreeMap::<usize, [f64; 2]>::new();
        for (own, rival) in self.counted(without).zip(rival.counted(without)) {
            for ((loss, rival_loss), trajectory) in
                own.segments.iter().zip(&rival.segments).zip(&own.trajectories)
            {
                let [difference, segments] = totals.entry(*trajectory).or_default();
                (*difference, *segments) = (*difference + loss - rival_loss, *segments + 1.0);
            }
        }
        let [difference, segments] = [0, 1].map(|part| totals.values().map(|total| total[part]).sum::<f64>());
        let excesses = totals.values().map(|[own, count]| own - count * difference / segments);
        mean_and_deviation(excesses).1.powi(2) * totals.len() as f64
    }
}

/// A coordinate search under one prior. Its axes are the logs of a factor on each weight, and of one on all.
struct Descent<'a> {
    prior: &'a Prior,
    folds: &'a [HeldOut],
    /// The first is the prior's centre.
    trials: Vec<Trial>,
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
        (0..self.logs.len()).rev().for_each(|axis| self.along(axis, stride));
    }

    /// Moves along one axis, either way, for as long as that lowers the loss.
    fn along(&mut self, axis: usize, stride: f64) {
        let start = self.logs[axis];
        for direction in [-stride, stride] {
            loop {
                let mut logs = self.logs.clone();
                logs[axis] += direction;
                // Weights so extreme that no path is left are no candidate.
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

    fn rating(&self, trial: &Trial, without: Option<usize>) -> f64 {
        trial.doubted_loss(&self.trials[0], 1.0, without)
    }

    fn best(&self, without: Option<usize>) -> &Trial {
        let ratings: Vec<f64> = self.trials.iter().map(|trial| -self.rating(trial, without)).collect();
        &self.trials[argmax(&ratings)]
    }
}

impl Prior {
    fn weights(&self, logs: &[f64]) -> Weights {
        let (factors, centre) = (logs.iter().map(|log| log.exp() as f32).collect::<Vec<_>>(), &self.centre);
        let (of_sources, [switches, zeta, pi, all]) = factors.split_last_chunk().unwrap_or((&[], &[1.0; 4]));
        Weights {
            sources: centre
                .sources
                .iter()
                .zip(of_sources)
                .map(|(weight, factor)| all * factor * weight)
                .collect(),
            switches: all * switches * centre.switches,
            zeta: all * zeta * centre.zeta,
            pi: all * pi * centre.pi,
            unlabelled_cost: centre.unlabelled_cost,
        }
    }

    fn loss(&self, logs: &[f64]) -> f64 {
        let spreads = self.source_spreads.iter().chain(&SPREADS);
        logs.iter().zip(spreads).map(|(log, spread)| 0.5 * (log / spread).powi(2)).sum::<f64>()
    }
}

/// Searches every weight in long strides under each prior, and then in short ones under the prior that leads. The
/// first prior leads, unless a second beats it by `margin` standard errors.
pub(super) fn tune(folds: &[HeldOut], priors: &[Prior], margin: f64) -> Result<Tuned> {
    let mut descents: Vec<Descent<'_>> =
        priors.iter().map(|prior| Descent::new(prior, folds)).collect::<Result<_>>()?;
    descents.iter_mut().for_each(|descent| descent.sweep(STRIDES[0]));
    let leader = |descents: &[Descent<'_>], without: Option<usize>| {
        let first = descents[0].best(without);
        let wins = |second: &Descent<'_>| {
            second.best(without).doubted_loss(first, margin, without) < first.loss(without)
        };
        usize::from(descents.get(1).is_some_and(wins))
    };
    let leading = leader(&descents, None);
    descents[leading].sweep(STRIDES[1]);
    let choice = |without: Option<usize>| {
        let best = descents[leader(&descents, without)].best(without);
        Choice { weights: best.weights.clone(), loss: best.loss(without) }
    };
    Ok(Tuned { overall: choice(None), by_fold: (0..folds.len()).map(|fold| choice(Some(fold))).collect() })
}

impl Tuned {
    /// Lowers the cost of subtasks without labels as far as the labelled ones lose next to nothing by it.
    pub fn admit_unlabelled(&mut self, folds: &[HeldOut]) -> Result<()> {
        let weights = self.overall.weights.clone();
        let shut_out = Outcome::of(folds, &weights)?.accuracy();
        for unlabelled_cost in UNLABELLED_COSTS {
            if Outcome::of(folds, &Weights { unlabelled_cost, ..weights.clone() })?.accuracy()
                >= shut_out - NEGLIGIBLE
            {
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

/// The weights, softened until the decoded subtask's mean probability is its accuracy. That changes no path.
pub(super) fn calibrated(folds: &[HeldOut], weights: &Weights) -> Result<Weights> {
    let mut factor = 1.0;
    while factor > SOFTENING.1 {
        let outcome = Outcome::of(folds, &weights.times(factor))?;
        if outcome.confidence() <= outcome.accuracy() + NEGLIGIBLE {
            break;
        }
        factor *= SOFTENING.0;
    }
    Ok(weights.times(factor))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inference::Potentials;
    use crate::learn::fit::held_out::Case;
    use crate::model::Decoder;
    use crate::random::{self, Stream};

    /// Labels that change every ten steps, and two noisy sources. Each points to the label as strongly as given.
    fn fold(strengths: [f32; 2], seed: u64) -> HeldOut {
        let (rng, steps) = (&mut random::generator(seed, Stream::Probe, 0), 1000);
        let label = |step: usize| step / 10 % 2;
        let source = |strength: f32| {
            let noise = random::normals(2 * steps, rng).into_iter().enumerate();
            noise.map(|(cell, noise)| noise + strength * f32::from(label(cell / 2) == cell % 2)).collect()
        };
        let case = Case {
            trajectory: 0,
            labels: (0..steps).map(label).map(Some).collect(),
            is_start: true,
            testimony: strengths.map(source).to_vec(),
            policies: Potentials::new(2, vec![0.0; 6 * steps], vec![0.0; 2 * steps]).unwrap(),
        };
        let switches = [0.9_f32, 0.1, 0.1, 0.9, 0.5, 0.5].map(f32::ln).to_vec();
        let decoder = Decoder { known: vec![true; 2], switches, ..Decoder::default() };
        HeldOut { decoder, cases: vec![case], view: View::Whole, merges: Vec::new() }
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

        let outcome = Outcome::of(&folds, &calibrated(&folds, &weights.times(4.0)).unwrap()).unwrap();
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
        let gain = |own: Trial| rival.loss(None) - own.doubted_loss(&rival, 1.0, None);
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
