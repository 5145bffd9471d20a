//! What each fold's networks, ζ and π train on.

use rayon::prelude::*;

use super::{Findings, Fit, Stage};
use crate::error::{Result, in_order};
use crate::inference::Stretch;
use crate::learn::HbcSettings;
use crate::learn::em::{GuessedStretch, Training};
use crate::learn::folds::Folds;
use crate::learn::parts::roles::Role;
use crate::learn::recognition::{Schedule, TrainingSet};
use crate::model::{Convolutions, Decoder};

/// Where ζ and π lead, a labelled step is drawn this many times as often as an unlabelled one, so that EM
/// does not drift away from the labels' meaning. The player uses the same weight, since good play needs the
/// true moments of switching.
pub(crate) const LABELLED_WEIGHT: f64 = 3.0;
/// The weight of an unlabelled step once the held-out labels have shown that EM hurts.
const IGNORED_WEIGHT: f64 = 1e-6;
/// The fraction of the usual distortion that the networks get if the held-out labels are decoded better with less.
pub(super) const SLIGHT_DISTORTION: f32 = 0.2;

impl Fit {
    /// Trains the recogniser's networks for one round, and returns them once the stage is over. `guesses` has one
    /// list of pseudo-labels for each fold, or is empty to train on the labels alone.
    pub(super) fn train_networks(
        &mut self,
        role: &mut Role,
        schedule: Schedule,
        guesses: &[Vec<GuessedStretch>],
        settings: &HbcSettings,
    ) -> Option<Vec<Convolutions>> {
        if !self.recognisers.has_built_in() {
            return Some(Vec::new());
        }
        let is_sharp = self.stage == Stage::Sharpen || self.findings.sharpening_helps;
        let training_sets = self.folds.each.iter().enumerate().map(|(number, fold)| TrainingSet {
            labelled: if self.stage == Stage::Refine { &self.folds.labelled } else { &fold.labelled },
            guesses: guesses.get(number).map_or(&[], Vec::as_slice),
            distortion: if is_sharp { SLIGHT_DISTORTION } else { 1.0 },
        });
        let schedule = schedule.for_labels(&self.folds.labelled);
        self.recognisers.train(&training_sets.collect::<Vec<_>>(), schedule, role, settings)
    }

    /// Each fold's decoding of a fresh sample of its unlabelled steps.
    pub(super) fn fold_guesses(&mut self, role: &Role) -> Result<Vec<Vec<GuessedStretch>>> {
        let decoders = self.fold_decoders(role);
        let training = fold_training(role, &self.folds, &decoders, &self.findings);
        in_order(self.search.runs.par_iter_mut().zip(&training).map(|(run, training)| run.guesses(training)))
    }

    /// The decoder that each fold uses in its E-step.
    pub(super) fn fold_decoders(&self, role: &Role) -> Vec<Decoder> {
        if !self.folds.holds_out_labels() {
            return vec![role.decoder.clone()];
        }
        let networks = &self.recognisers.networks;
        let weights = &self.findings.tuned.overall.weights;
        (0..self.folds.each.len())
            .map(|fold| self.recognisers.fold_decoder(fold, networks, weights))
            .collect()
    }
}

pub(super) fn training<'a>(
    role: &'a Role,
    stretches: &'a [Stretch],
    decoder: &'a Decoder,
    findings: &Findings,
) -> Training<'a> {
    let unlabelled_weight = match (findings.em_hurts, decoder.policies_lead()) {
        (true, _) => IGNORED_WEIGHT,
        (false, true) => 1.0 / LABELLED_WEIGHT,
        (false, false) => 1.0,
    };
    Training { corpus: &role.corpus, stretches, decoder, inference: &*role.inference, unlabelled_weight }
}

pub(super) fn fold_training<'a>(
    role: &'a Role,
    folds: &'a Folds,
    decoders: &'a [Decoder],
    findings: &Findings,
) -> Vec<Training<'a>> {
    folds
        .each
        .iter()
        .zip(decoders)
        .map(|(fold, decoder)| training(role, &fold.training, decoder, findings))
        .collect()
}
