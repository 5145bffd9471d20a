//! EM on all folds in parallel, with early stopping on the held-out likelihood.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Draw, Em, Training};
use crate::error::{Result, in_order};
use crate::inference::{Corpus, SubtaskInference, Tables};
use crate::learn::folds::{Fold, step_count, thinned};
use crate::learn::parts::roles::archive_model;
use crate::learn::{Archive, HbcSettings};
use crate::model::{AgentModel, Decoder, Layout};

/// The least gain in held-out log-likelihood per step that counts as progress, for each part of a discrete action.
const LEAST_DISCRETE_GAIN: f64 = 0.001;
/// The least gain for each value of a continuous action. It is higher, since a density never quite stops improving.
const LEAST_CONTINUOUS_GAIN: f64 = 0.01;
/// Early stopping looks at about this many held-out steps at most, over all folds.
pub(crate) const MOST_WATCHED_STEPS: usize = 8000;

/// The folds' runs of EM, and what early stopping remembers of them.
pub(crate) struct Search {
    /// One for each fold.
    pub runs: Vec<Em>,
    /// Each run's weights at its best round.
    kept: Vec<Box<dyn AgentModel>>,
    curve: Curve,
}

/// The learning curve: for each round, the number of updates so far and each fold's held-out log-likelihood
/// per step.
#[derive(Default, Serialize, Deserialize)]
struct Curve(Vec<(usize, Vec<f64>)>);

impl Search {
    pub fn new(runs: Vec<Em>) -> Self {
        Self { kept: runs.iter().map(|run| run.model.clone()).collect(), runs, curve: Curve::default() }
    }

    /// Warms one model up on the given steps, and runs EM on one fold to its end.
    pub fn on_one_fold(
        em: Em,
        corpus: &Corpus,
        fold: &Fold,
        first_steps: Vec<Draw>,
        inference: &dyn SubtaskInference,
        settings: &HbcSettings,
    ) -> Result<Box<dyn AgentModel>> {
        let mut search = Self::new(vec![em]);
        let folds = std::slice::from_ref(fold);
        let decoder = Decoder::default();
        let training = Training {
            corpus,
            stretches: &fold.training,
            decoder: &decoder,
            inference,
            unlabelled_weight: 1.0,
        };
        search.warm_up(corpus, folds, &[first_steps], settings)?;
        search.finish_alone(training, fold, settings)
    }

    /// Runs EM to its end, in a search that has only this fold.
    pub fn finish_alone(
        mut self,
        training: Training<'_>,
        fold: &Fold,
        settings: &HbcSettings,
    ) -> Result<Box<dyn AgentModel>> {
        while self.round(&[training], std::slice::from_ref(fold), settings)?.is_none() {}
        Ok(self.runs.swap_remove(0).model)
    }

    /// Trains each fold on its `steps`, whose subtasks are given, until the held-out likelihood falls or
    /// `warm_updates` are spent. Returns the number of updates up to the best round.
    pub fn warm_up(
        &mut self,
        corpus: &Corpus,
        folds: &[Fold],
        steps: &[Vec<Draw>],
        settings: &HbcSettings,
    ) -> Result<usize> {
        let last = self.updates() + settings.warm_updates;
        while steps.iter().all(|steps| !steps.is_empty())
            && self.updates() < last
            && self.curve.stale_rounds(0.0) == 0
        {
            let updates = settings.round_updates.min(last - self.updates());
            self.runs
                .par_iter_mut()
                .zip(steps)
                .for_each(|(run, steps)| run.supervise(corpus, steps, updates));
            self.score_round(corpus, folds)?;
        }
        Ok(self.stop())
    }

    /// Runs one round of EM on every fold. If that ends the search, returns the number of updates up to the
    /// best round.
    pub fn round(
        &mut self,
        training: &[Training<'_>],
        folds: &[Fold],
        settings: &HbcSettings,
    ) -> Result<Option<usize>> {
        let jobs = self.runs.par_iter_mut().zip(training);
        in_order(jobs.map(|(run, training)| run.round(training, settings.round_updates)))?;
        self.score_round(training[0].corpus, folds)?;
        // Several folds give a smoother curve, so each one's round counts towards the patience.
        let waited = self.runs.len() * self.curve.stale_rounds(least_gain(self.runs[0].model.layout()));
        let is_over = waited >= settings.patience || self.updates() >= settings.max_updates;
        Ok(is_over.then(|| self.stop()))
    }

    /// A copy of each fold's ζ and π.
    pub fn weights(&self) -> Vec<Box<dyn AgentModel>> {
        self.runs.iter().map(|run| run.model.clone()).collect()
    }

    pub fn set_weights(&mut self, weights: &[Box<dyn AgentModel>]) {
        self.runs.iter_mut().zip(weights).for_each(|(run, weights)| run.set_weights(&**weights));
    }

    pub fn updates(&self) -> usize {
        self.runs[0].updates
    }

    /// Each watched stretch's contribution to the model's mean log-likelihood per step, of the actions and of
    /// any labels. `folds` is the number of folds that share the budget of steps.
    pub fn held_out_scores(
        model: &dyn AgentModel,
        corpus: &Corpus,
        fold: &Fold,
        folds: usize,
    ) -> Result<Vec<f64>> {
        let watched = thinned(&fold.watched, MOST_WATCHED_STEPS / folds);
        let tables = Tables::new(model, corpus, &watched);
        let by_stretch = tables.labelled_log_likelihoods(tables.policy_tables()?)?;
        Ok(by_stretch.iter().map(|steps| steps.iter().sum::<f64>() / step_count(&watched) as f64).collect())
    }

    /// Adds the held-out scores to the curve, and keeps a copy of each run for which this is the best round so far.
    fn score_round(&mut self, corpus: &Corpus, folds: &[Fold]) -> Result<()> {
        let score = |(run, fold): (&Em, &Fold)| {
            Ok(Self::held_out_scores(&*run.model, corpus, fold, folds.len())?.iter().sum::<f64>())
        };
        let scores = in_order(self.runs.par_iter().zip(folds).map(score))?;
        if !folds[0].watched.is_empty() {
            let mean = scores.iter().sum::<f64>() / scores.len() as f64;
            self.runs[0].tally.note("held_out_log_likelihood", mean);
        }
        self.curve.0.push((self.updates(), scores));
        for (fold, (run, kept)) in self.runs.iter().zip(&mut self.kept).enumerate() {
            // The other folds choose the round, so that a fold's held-out steps take no part in its fit.
            let excluded_fold = (folds.len() > 1).then_some(fold);
            if self.curve.best_round(excluded_fold) + 1 == self.curve.0.len() {
                *kept = run.model.clone();
            }
        }
        Ok(())
    }

    /// Restores each run's best weights and clears the curve. Returns the number of updates up to the best round.
    fn stop(&mut self) -> usize {
        let curve = std::mem::take(&mut self.curve);
        let Some((updates, _)) = curve.0.get(curve.best_round(None)) else { return self.updates() };
        self.runs.iter_mut().zip(&self.kept).for_each(|(run, kept)| run.set_weights(&**kept));
        *updates
    }

    /// Keeps only the first `count` runs.
    pub fn truncate(&mut self, count: usize) {
        self.runs.truncate(count);
        self.kept.truncate(count);
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("curve", &mut self.curve)?;
        self.runs.iter_mut().zip(&mut self.kept).enumerate().try_for_each(|(fold, (run, kept))| {
            archive.within(format!("fold{fold}"), |archive| {
                archive_model("kept", &mut **kept, archive)?;
                run.archive(archive)
            })
        })
    }
}

fn least_gain(layout: &Layout) -> f64 {
    let per_value = if layout.is_discrete() { LEAST_DISCRETE_GAIN } else { LEAST_CONTINUOUS_GAIN };
    per_value * layout.space().actions.width() as f64
}

impl Curve {
    /// Each round's mean score over the folds, leaving out any excluded one.
    fn means(&self, excluded_fold: Option<usize>) -> impl Iterator<Item = f64> {
        self.0.iter().map(move |(_, scores)| {
            let counted = scores.iter().enumerate().filter(|(fold, _)| Some(*fold) != excluded_fold);
            crate::numeric::mean_and_deviation(counted.map(|(_, &score)| score)).0
        })
    }

    /// The round with the best mean score. Ties go to the latest, so with nothing held out this is the last round.
    fn best_round(&self, excluded_fold: Option<usize>) -> usize {
        self.means(excluded_fold)
            .enumerate()
            .max_by(|left, right| left.1.total_cmp(&right.1))
            .map_or(0, |(round, _)| round)
    }

    /// The number of rounds since the score last improved by `least_gain`. Small gains over several rounds add up.
    fn stale_rounds(&self, least_gain: f64) -> usize {
        let mut score_to_beat = f64::NEG_INFINITY;
        let mut stale = 0;
        for score in self.means(None) {
            if score >= score_to_beat {
                score_to_beat = score + least_gain;
                stale = 0;
            } else {
                stale += 1;
            }
        }
        stale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folds_best_round_is_chosen_by_the_others_and_small_gains_are_stale() {
        let rounds = [[-3.0, -3.0], [-1.0, -2.5], [-2.0, -1.2], [-2.0, -1.19]];
        let curve = Curve(rounds.iter().map(|scores| (0, scores.to_vec())).collect());
        assert_eq!([Some(0), Some(1), None].map(|without| curve.best_round(without)), [3, 1, 3]);
        assert_eq!([0.0, 0.01, 0.2].map(|gain| curve.stale_rounds(gain)), [0, 1, 2]);
    }
}
