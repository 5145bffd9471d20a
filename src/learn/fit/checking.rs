//! What a fit asks of its held-out labels, after each stage that changes the decoder.

use rayon::prelude::*;

use super::held_out::{HeldOut, Outcome, are_worse};
use super::tuning::{Choice, Prior, Tuned, calibrated, tune};
use super::validation::validation;
use super::{Findings, Fit, Unlabelled};
use crate::error::{Result, in_order};
use crate::inference::Stretch;
use crate::learn::folds::{in_pieces, thinned};
use crate::learn::parts::roles::Role;
use crate::learn::recognition::{BUILT_IN_WEIGHTS, SHUT_OUT};
use crate::model::{Convolutions, Validation, View, Weights};
use crate::numeric::argmax;

/// How many of a fold's steps are decoded: for tuning, and for the reported accuracy.
const TUNING_STEPS: usize = 3000;
const TEST_STEPS: usize = 40_000;
/// With more subtasks than this, those are fewer in proportion.
const MANY_SUBTASKS: usize = 14;
/// For the reported accuracy, steps are decoded in pieces of this length.
const TEST_PIECE: usize = 4096;
/// How far the log of a source's weight is expected to move. Nothing is known of a user's.
const BUILT_IN_SPREAD: f64 = 0.5;
const CUSTOM_SPREAD: f64 = 1.5;
/// By how many standard errors the second prior must beat the first.
const MARGIN: f64 = 1.0;
/// ζ and π need more where parts of a recording are held out, since they have learned from the rest of it.
const MARGIN_WITHIN_RECORDING: f64 = 2.0;

impl Fit {
    /// A sample of each fold's held-out labels, read with these networks.
    pub(super) fn held_out(
        &self,
        role: &Role,
        networks: &[Convolutions],
        view: View,
    ) -> Result<Vec<HeldOut>> {
        let of_fold = |fold: usize| {
            self.read(role, fold, networks, &self.tested(role, fold, TUNING_STEPS, in_pieces), view)
        };
        in_order((0..self.folds.each.len()).into_par_iter().map(of_fold))
    }

    fn tested(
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

    fn read(
        &self,
        role: &Role,
        fold: usize,
        networks: &[Convolutions],
        stretches: &[Stretch],
        view: View,
    ) -> Result<HeldOut> {
        let decoder = self.recognisers.of_fold(fold, networks, &self.priors()[0].centre);
        HeldOut::new(&*self.search.runs[fold].model, decoder, &role.corpus, stretches, view)
    }

    /// One with the sources in the lead, if there are any, and one with ζ and π. Where EM started from guesses, those
    /// come first, since the sources know only the few labels.
    fn priors(&self) -> Vec<Prior> {
        let built_in = BUILT_IN_WEIGHTS
            .map(|weight| (weight, BUILT_IN_SPREAD))
            .into_iter()
            .filter(|_| self.recognisers.has_built_in());
        let custom = self.recognisers.custom.iter().map(|_| (BUILT_IN_WEIGHTS[0], CUSTOM_SPREAD));
        let (sources, spreads): (Vec<f32>, Vec<f64>) = built_in.chain(custom).unzip();
        let sources_lead = Weights { sources, switches: 1.0, zeta: 0.1, pi: 0.02, unlabelled_cost: SHUT_OUT };
        let policies_lead = Weights {
            switches: 0.1,
            zeta: 0.9,
            pi: 0.9,
            unlabelled_cost: SHUT_OUT,
            ..sources_lead.times(0.2)
        };
        let centres = match (spreads.is_empty(), self.findings.starts_from_guesses) {
            (true, _) => vec![policies_lead],
            (false, true) => vec![policies_lead, sources_lead],
            (false, false) => vec![sources_lead, policies_lead],
        };
        centres.into_iter().map(|centre| Prior { centre, source_spreads: spreads.clone() }).collect()
    }

    pub(super) fn tuned(&self, held_out: &[HeldOut], priors: Option<&[Prior]>) -> Result<Tuned> {
        if self.recognisers.is_empty() {
            return Ok(Tuned {
                overall: Choice::default(),
                by_fold: vec![Choice::default(); held_out.len()],
            });
        }
        let margin = match self.findings {
            Findings { starts_from_guesses: true, .. } => MARGIN,
            // Only ζ and π can find a subtask without labels, and the held-out labels cannot show that.
            Findings { unlabelled_subtasks: Unlabelled::Sought | Unlabelled::Inherited, .. } => -MARGIN,
            _ if self.folds.whole_recordings => MARGIN,
            _ => MARGIN_WITHIN_RECORDING,
        };
        let mut tuned = tune(held_out, priors.unwrap_or(&self.priors()), margin)?;
        match self.findings.unlabelled_subtasks {
            Unlabelled::ShutOut => {}
            // ζ and π know them as well as the rest. A cost would gain on the labels, and lose wherever they occur.
            Unlabelled::Inherited if tuned.overall.weights.policies_lead() => tuned.set_unlabelled_cost(0.0),
            _ => tuned.admit_unlabelled(held_out)?,
        }
        Ok(tuned)
    }

    /// Tunes the weights for the folds as they stand, and notes the loss on each held-out segment.
    pub(super) fn retune(&mut self, role: &Role) -> Result<()> {
        let held_out = self.held_out(role, &self.recognisers.networks, View::Whole)?;
        self.findings.tuned = self.tuned(&held_out, None)?;
        self.findings.losses = Outcome::of(&held_out, &self.findings.tuned.overall.weights)?.losses();
        Ok(())
    }

    /// Retunes after a stage, and returns true. If decoding got worse by so many standard errors, it changes nothing,
    /// and the caller must put ζ and π back.
    pub(super) fn retune_unless_worse(&mut self, role: &Role, errors: f64) -> Result<bool> {
        let (tuned, losses) = (self.findings.tuned.clone(), self.findings.losses.clone());
        self.retune(role)?;
        let is_worse = are_worse(&self.findings.losses, &losses, errors);
        if is_worse {
            (self.findings.tuned, self.findings.losses) = (tuned, losses);
        }
        Ok(!is_worse)
    }

    /// Whether other networks clearly decode better than the folds' own, each with only the switches beside them.
    pub(super) fn would_decode_better(&self, role: &Role, networks: &[Convolutions]) -> Result<bool> {
        let mut alone = Weights { zeta: 0.0, pi: 0.0, ..self.priors().swap_remove(0).centre };
        alone.sources[1..].fill(0.0);
        let losses = |networks| Outcome::of(&self.held_out(role, networks, View::Whole)?, &alone);
        Ok(are_worse(&losses(&self.recognisers.networks)?.losses(), &losses(networks)?.losses(), 1.0))
    }

    /// Drops the built-in sources if they add nothing, which makes decoding faster.
    pub(super) fn spare_built_in(&mut self, role: &Role) -> Result<()> {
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
        let (held_out, with) =
            (self.held_out(role, &self.recognisers.networks, view)?, &self.findings.tuned.overall.weights);
        let mut without = with.clone();
        without.sources[..BUILT_IN_WEIGHTS.len()].fill(0.0);
        Ok(are_worse(
            &Outcome::of(&held_out, &without)?.losses(),
            &Outcome::of(&held_out, with)?.losses(),
            1.0,
        ))
    }

    /// Keeps any self-trained networks if they decode better, fixes the final weights, and measures the accuracy.
    pub(super) fn settle(&mut self, role: &Role, students: Option<Vec<Convolutions>>) -> Result<()> {
        let mut candidates = vec![(self.recognisers.networks.clone(), self.findings.tuned.clone())];
        if let Some(students) = students {
            let tuned = self.tuned(&self.held_out(role, &students, View::Whole)?, None)?;
            candidates.push((students, tuned));
        }
        self.findings.validation = Some(self.cross_validate(role, &candidates)?);
        self.findings.self_training_helps = least(&candidates, |tuned| &tuned.overall) > 0;
        (self.recognisers.networks, self.findings.tuned) =
            candidates.swap_remove(self.findings.self_training_helps.into());

        if !self.recognisers.is_empty() {
            let [whole, past] =
                [View::Whole, View::Past].map(|view| self.held_out(role, &self.recognisers.networks, view));
            let (whole, past, weights) = (whole?, past?, &self.findings.tuned.overall.weights);
            let centre = Weights { unlabelled_cost: SHUT_OUT, ..weights.clone() };
            let live = self.tuned(&past, Some(&[Prior { centre, ..self.priors().swap_remove(0) }]))?;
            self.findings.weights = [calibrated(&whole, weights)?, calibrated(&past, &live.overall.weights)?];
        }
        Ok(())
    }

    /// Decodes each fold's held-out labels with the networks and the weights that the other folds choose.
    fn cross_validate(&self, role: &Role, candidates: &[(Vec<Convolutions>, Tuned)]) -> Result<Validation> {
        let of_fold = |fold: usize| {
            let (networks, tuned) = &candidates[least(candidates, |tuned| &tuned.by_fold[fold])];
            let tested = self.tested(role, fold, TEST_STEPS, |all| {
                all.iter().flat_map(|one| one.pieces(TEST_PIECE)).collect()
            });
            self.read(role, fold, networks, &tested, View::Whole)?.outcome(&tuned.by_fold[fold].weights)
        };
        let outcome = (0..self.folds.each.len()).map(of_fold).collect::<Result<Outcome>>()?;
        Ok(validation(&outcome, &self.folds.recordings, self.folds.whole_recordings))
    }
}

/// The first of the candidates whose choice has the least loss.
fn least(candidates: &[(Vec<Convolutions>, Tuned)], choice: impl Fn(&Tuned) -> &Choice) -> usize {
    argmax(&candidates.iter().map(|(_, tuned)| -choice(tuned).loss).collect::<Vec<_>>())
}
