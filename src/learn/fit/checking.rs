//! The checks and choices that a fit makes on its held-out labels, after each stage that changes the decoder.

use rayon::prelude::*;

use super::Fit;
use super::findings::Unlabelled;
use super::held_out::{HeldOut, Outcome, are_worse};
use super::tuning::{Choice, Prior, Tuned, calibrated, tune};
use super::validation::validation;
use crate::error::{Result, in_order};
use crate::inference::Stretch;
use crate::learn::folds::{in_long_pieces, in_pieces, thinned};
use crate::learn::parts::roles::Role;
use crate::learn::recognition::{BUILT_IN_WEIGHTS, PROHIBITIVE_COST};
use crate::model::{Convolutions, Validation, View, Weights};
use crate::numeric::argmax;

/// About this many of a fold's held-out steps are decoded for tuning.
const TUNING_STEPS: usize = 3000;
/// About this many are decoded for the reported accuracy.
const TEST_STEPS: usize = 40_000;
/// With more subtasks than this, both numbers of steps shrink in proportion.
const MANY_SUBTASKS: usize = 14;
/// The prior's standard deviation for the log weight of a built-in source.
const BUILT_IN_SPREAD: f64 = 0.5;
/// The standard deviation is wider for a user's source, of which nothing is known.
const CUSTOM_SPREAD: f64 = 1.5;
/// By how many standard errors the second prior must usually beat the first.
const MARGIN: f64 = 1.0;
/// ζ and π need a larger margin where parts of a recording are held out, since they have learned from the
/// rest of it.
const MARGIN_WITHIN_RECORDING: f64 = 2.0;

impl Fit {
    /// A sample of each fold's held-out stretches, ready to be decoded with these networks.
    fn held_out(&self, role: &Role, networks: &[Convolutions], view: View) -> Result<Vec<HeldOut>> {
        let of_fold = |fold: usize| {
            let stretches = self.sample_tested(role, fold, TUNING_STEPS, in_pieces);
            self.prepare_held_out(role, fold, networks, &stretches, view)
        };
        in_order((0..self.folds.each.len()).into_par_iter().map(of_fold))
    }

    /// Cuts a fold's held-out stretches into pieces with `cut`, and samples about `steps` steps from the
    /// pieces that have labels.
    fn sample_tested(
        &self,
        role: &Role,
        fold: usize,
        steps: usize,
        cut: fn(&[Stretch]) -> Vec<Stretch>,
    ) -> Vec<Stretch> {
        let mut pieces = cut(&self.folds.each[fold].tested);
        pieces.retain(|piece| role.corpus.has_label(piece));
        thinned(&pieces, steps * MANY_SUBTASKS / role.model.layout().subtasks().max(MANY_SUBTASKS))
    }

    /// Computes the log potentials of a fold's ζ, π and sources on some of its held-out stretches.
    fn prepare_held_out(
        &self,
        role: &Role,
        fold: usize,
        networks: &[Convolutions],
        stretches: &[Stretch],
        view: View,
    ) -> Result<HeldOut> {
        let decoder = self.recognisers.fold_decoder(fold, networks, &self.priors()[0].centre);
        HeldOut::new(&*self.search.runs[fold].model, decoder, &role.corpus, stretches, view)
    }

    /// The priors for tuning, with the preferred one first. One has the sources in the lead, if there are any
    /// sources, and one has ζ and π in the lead. If EM started from guesses, ζ and π are preferred, since the
    /// sources know only the few labels.
    fn priors(&self) -> Vec<Prior> {
        let built_in: &[f32] = if self.recognisers.has_built_in() { &BUILT_IN_WEIGHTS } else { &[] };
        let built_in = built_in.iter().map(|&weight| (weight, BUILT_IN_SPREAD));
        let custom = self.recognisers.custom.iter().map(|_| (BUILT_IN_WEIGHTS[0], CUSTOM_SPREAD));
        let (sources, spreads): (Vec<f32>, Vec<f64>) = built_in.chain(custom).unzip();
        let sources_lead =
            Weights { sources, switches: 1.0, zeta: 0.1, pi: 0.02, unlabelled_cost: PROHIBITIVE_COST };
        let policies_lead = Weights {
            switches: 0.1,
            zeta: 0.9,
            pi: 0.9,
            unlabelled_cost: PROHIBITIVE_COST,
            ..sources_lead.times(0.2)
        };
        let centres = match (spreads.is_empty(), self.findings.starts_from_guesses) {
            (true, _) => vec![policies_lead],
            (false, true) => vec![policies_lead, sources_lead],
            (false, false) => vec![sources_lead, policies_lead],
        };
        centres.into_iter().map(|centre| Prior { centre, source_spreads: spreads.clone() }).collect()
    }

    /// By how many standard errors the second of the [`priors`](Self::priors) must beat the first.
    fn margin(&self) -> f64 {
        let sources_are_first = !self.findings.starts_from_guesses;
        if sources_are_first && self.findings.unlabelled_subtasks != Unlabelled::ShutOut {
            // Only ζ and π can find a subtask without labels. The held-out labels cannot show that benefit,
            // so the margin is in their favour.
            -MARGIN
        } else if sources_are_first && !self.folds.whole_recordings {
            MARGIN_WITHIN_RECORDING
        } else {
            MARGIN
        }
    }

    /// Tunes the decoder's weights on held-out labels.
    fn tuned(&self, held_out: &[HeldOut], priors: &[Prior]) -> Result<Tuned> {
        if self.recognisers.is_empty() {
            return Ok(Tuned {
                overall: Choice::default(),
                by_fold: vec![Choice::default(); held_out.len()],
            });
        }
        let mut tuned = tune(held_out, priors, self.margin())?;
        match self.findings.unlabelled_subtasks {
            Unlabelled::ShutOut => {}
            // ζ and π know the inherited subtasks as well as the others. A cost would improve the score on
            // the labels, but cause errors wherever those subtasks occur.
            Unlabelled::Inherited if tuned.overall.weights.policies_lead() => tuned.set_unlabelled_cost(0.0),
            _ => tuned.admit_unlabelled(held_out)?,
        }
        Ok(tuned)
    }

    /// Tunes the weights for the folds as they stand, and notes the loss on each held-out segment.
    pub(super) fn retune(&mut self, role: &Role) -> Result<()> {
        let held_out = self.held_out(role, &self.recognisers.networks, View::Whole)?;
        self.findings.tuned = self.tuned(&held_out, &self.priors())?;
        self.findings.losses = Outcome::of_folds(&held_out, &self.findings.tuned.overall.weights)?.losses();
        Ok(())
    }

    /// Retunes after a stage, and returns whether the stage may be kept. If decoding got worse by more than
    /// `standard_errors`, the earlier tuning stays, and the caller must restore ζ and π.
    pub(super) fn retune_unless_worse(&mut self, role: &Role, standard_errors: f64) -> Result<bool> {
        let (tuned, losses) = (self.findings.tuned.clone(), self.findings.losses.clone());
        self.retune(role)?;
        let is_worse = are_worse(&self.findings.losses, &losses, standard_errors);
        if is_worse {
            (self.findings.tuned, self.findings.losses) = (tuned, losses);
        }
        Ok(!is_worse)
    }

    /// Whether these networks clearly decode better than the folds' current ones. Both are compared with only
    /// the counted switches beside them.
    pub(super) fn would_decode_better(&self, role: &Role, networks: &[Convolutions]) -> Result<bool> {
        let mut networks_only = Weights { zeta: 0.0, pi: 0.0, ..self.priors().swap_remove(0).centre };
        networks_only.sources[1..].fill(0.0);
        let outcome =
            |networks| Outcome::of_folds(&self.held_out(role, networks, View::Whole)?, &networks_only);
        let current_losses = outcome(&self.recognisers.networks)?.losses();
        let new_losses = outcome(networks)?.losses();
        Ok(are_worse(&current_losses, &new_losses, 1.0))
    }

    /// Drops the built-in sources if they add nothing, which makes decoding faster.
    pub(super) fn drop_built_in_if_useless(&mut self, role: &Role) -> Result<()> {
        if self.recognisers.has_built_in()
            && self.findings.policies_lead()
            && !self.needs_built_in(role, View::Whole)?
            && !self.needs_built_in(role, View::Past)?
        {
            self.recognisers.drop_built_in();
            self.retune(role)?;
        }
        Ok(())
    }

    fn needs_built_in(&self, role: &Role, view: View) -> Result<bool> {
        let held_out = self.held_out(role, &self.recognisers.networks, view)?;
        let with = &self.findings.tuned.overall.weights;
        let mut without = with.clone();
        without.sources[..BUILT_IN_WEIGHTS.len()].fill(0.0);
        let losses_without = Outcome::of_folds(&held_out, &without)?.losses();
        let losses_with = Outcome::of_folds(&held_out, with)?.losses();
        Ok(are_worse(&losses_without, &losses_with, 1.0))
    }

    /// Keeps any self-trained networks if they decode better, fixes the final weights, and measures the accuracy.
    pub(super) fn finalise_decoder(
        &mut self,
        role: &Role,
        self_trained: Option<Vec<Convolutions>>,
    ) -> Result<()> {
        let mut candidates = vec![(self.recognisers.networks.clone(), self.findings.tuned.clone())];
        let mut whole = None;
        if let Some(self_trained) = self_trained {
            let held_out = self.held_out(role, &self_trained, View::Whole)?;
            let tuned = self.tuned(&held_out, &self.priors())?;
            self.findings.self_training_helps = tuned.overall.loss < self.findings.tuned.overall.loss;
            whole = self.findings.self_training_helps.then_some(held_out);
            candidates.push((self_trained, tuned));
        }
        self.findings.validation = Some(self.cross_validate(role, &candidates)?);
        (self.recognisers.networks, self.findings.tuned) =
            candidates.swap_remove(self.findings.self_training_helps.into());

        if !self.recognisers.is_empty() {
            let whole =
                whole.map_or_else(|| self.held_out(role, &self.recognisers.networks, View::Whole), Ok)?;
            let past = self.held_out(role, &self.recognisers.networks, View::Past)?;
            let weights = &self.findings.tuned.overall.weights;
            // The live filter gets weights of its own, tuned around those for whole recordings.
            let centre = Weights { unlabelled_cost: PROHIBITIVE_COST, ..weights.clone() };
            let live = self.tuned(&past, &[Prior { centre, ..self.priors().swap_remove(0) }])?;
            self.findings.weights = [calibrated(&whole, weights)?, calibrated(&past, &live.overall.weights)?];
        }
        Ok(())
    }

    /// Decodes each fold's held-out labels with the networks and the weights that the other folds choose.
    fn cross_validate(&self, role: &Role, candidates: &[(Vec<Convolutions>, Tuned)]) -> Result<Validation> {
        let of_fold = |fold: usize| {
            let gains: Vec<f64> = candidates.iter().map(|(_, tuned)| -tuned.by_fold[fold].loss).collect();
            let (networks, tuned) = &candidates[argmax(&gains)];
            let tested = self.sample_tested(role, fold, TEST_STEPS, in_long_pieces);
            self.prepare_held_out(role, fold, networks, &tested, View::Whole)?
                .outcome(&tuned.by_fold[fold].weights)
        };
        let outcome = (0..self.folds.each.len()).map(of_fold).collect::<Result<Outcome>>()?;
        Ok(validation(&outcome, &self.folds.recordings, self.folds.whole_recordings))
    }
}
