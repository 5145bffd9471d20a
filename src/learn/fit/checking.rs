//! What a fit asks of its held-out labels, after each stage that changes the decoder.

use rayon::prelude::*;

use super::Fit;
use super::held_out::{HeldOut, Outcome, are_clearly_worse};
use super::tuning::{Choice, Prior, Tuned, calibrated, tune};
use super::validation::validation;
use crate::error::{Result, in_order};
use crate::inference::Stretch;
use crate::learn::folds::{in_pieces, thinned};
use crate::learn::parts::roles::Role;
use crate::learn::recognition::BUILT_IN_WEIGHTS;
use crate::model::{Convolutions, View, Weights};

/// For tuning, a fold is thinned to this many steps times subtasks, and to no more steps than the second.
const TUNING_SIZE: (usize, usize) = (40_000, 3000);
/// The same for the reported accuracy, which is decoded in pieces of the third.
const TEST_SIZE: (usize, usize, usize) = (600_000, 40_000, 4096);
/// A built-in source's log weight is expected to move this far, and a user's, of which nothing is known, the second.
const SOURCE_SPREADS: [f64; 2] = [0.5, 1.5];
/// The cost that shuts a subtask without labels out.
const SHUT_OUT: f32 = 10.0;
/// On parts of a recording that they have learned from, ζ and π look better than they are. They must then beat the
/// sources by this loss to take the lead. Where EM started from guesses, it is the sources that must, since they
/// know only the few labels.
const HANDICAP: f64 = 4.0;

impl Fit {
    /// A sample of each fold's held-out labels, read with these networks.
    pub(super) fn held_out(
        &self,
        role: &Role,
        networks: &[Convolutions],
        view: View,
    ) -> Result<Vec<HeldOut>> {
        let steps = (TUNING_SIZE.0 / role.model.layout().subtasks()).min(TUNING_SIZE.1);
        let of_fold =
            |fold: usize| self.read(role, fold, networks, &self.tested(role, fold, steps, in_pieces), view);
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
        thinned(&pieces, steps)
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

    /// One with ζ and π in the lead, and one with the sources if there are any.
    fn priors(&self) -> Vec<Prior> {
        let built_in = BUILT_IN_WEIGHTS.iter().filter(|_| self.recognisers.has_built_in());
        let custom = self.recognisers.custom.iter().map(|_| (BUILT_IN_WEIGHTS[0], SOURCE_SPREADS[1]));
        let (sources, spreads): (Vec<f32>, Vec<f64>) =
            built_in.map(|&weight| (weight, SOURCE_SPREADS[0])).chain(custom).unzip();
        let sources_lead = Weights { sources, switches: 1.0, zeta: 0.1, pi: 0.02, unlabelled_cost: SHUT_OUT };
        let policies_lead = Weights {
            switches: 0.1,
            zeta: 0.9,
            pi: 0.9,
            unlabelled_cost: SHUT_OUT,
            ..sources_lead.times(0.2)
        };
        let handicap = match (self.findings.starts_from_guesses, self.folds.whole_recordings) {
            (true, _) => -HANDICAP,
            (false, true) => 0.0,
            (false, false) => HANDICAP,
        };
        let centres = [(policies_lead, handicap), (sources_lead, 0.0)].into_iter();
        let priors =
            centres.map(|(centre, handicap)| Prior { centre, source_spreads: spreads.clone(), handicap });
        priors.take(if spreads.is_empty() { 1 } else { 2 }).collect()
    }

    pub(super) fn tuned(&self, held_out: &[HeldOut], priors: Option<&[Prior]>) -> Result<Tuned> {
        if self.recognisers.is_empty() {
            return Ok(Tuned {
                overall: Choice::default(),
                by_fold: vec![Choice::default(); held_out.len()],
            });
        }
        let mut tuned = tune(held_out, priors.unwrap_or(&self.priors()))?;
        if self.findings.seeks_unlabelled_subtasks {
            tuned.admit_unlabelled(held_out)?;
        }
        Ok(tuned)
    }

    /// Tunes the weights for the folds as they stand, and returns the loss on each held-out segment.
    pub(super) fn retune(&mut self, role: &Role) -> Result<Vec<f64>> {
        let held_out = self.held_out(role, &self.recognisers.networks, View::Whole)?;
        self.findings.tuned = self.tuned(&held_out, None)?;
        Ok(Outcome::of(&held_out, &self.findings.tuned.overall.weights)?.losses())
    }

    /// Undoes EM if the unlabelled steps made decoding worse, and drops the built-in sources if they add nothing.
    pub(super) fn check_em(&mut self, role: &Role) -> Result<()> {
        let before = self.findings.tuned.clone();
        if are_clearly_worse(&self.retune(role)?, &self.findings.supervised_losses)
            && role.corpus.has_unlabelled()
        {
            self.search
                .runs
                .iter_mut()
                .zip(&self.supervised)
                .for_each(|(run, weights)| run.set_weights(&**weights));
            (self.findings.tuned, self.findings.em_hurts) = (before, true);
        }
        if self.recognisers.has_built_in()
            && self.findings.tuned.overall.weights.policies_lead()
            && !self.needs_built_in(role, View::Whole)?
            && !self.needs_built_in(role, View::Past)?
        {
            self.recognisers.drop_built_in();
            self.search.runs.iter_mut().for_each(|run| run.forget_evidence());
            self.retune(role)?;
        }
        Ok(())
    }

    fn needs_built_in(&self, role: &Role, view: View) -> Result<bool> {
        let (held_out, with) =
            (self.held_out(role, &self.recognisers.networks, view)?, &self.findings.tuned.overall.weights);
        let mut without = with.clone();
        without.sources[..BUILT_IN_WEIGHTS.len()].fill(0.0);
        Ok(are_clearly_worse(
            &Outcome::of(&held_out, &without)?.losses(),
            &Outcome::of(&held_out, with)?.losses(),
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
        self.search.runs.iter_mut().for_each(|run| run.forget_evidence());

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
    fn cross_validate(
        &self,
        role: &Role,
        candidates: &[(Vec<Convolutions>, Tuned)],
    ) -> Result<crate::model::Validation> {
        let steps = (TEST_SIZE.0 / role.model.layout().subtasks()).min(TEST_SIZE.1);
        let of_fold = |fold: usize| {
            let (networks, tuned) = &candidates[least(candidates, |tuned| &tuned.by_fold[fold])];
            let tested = self.tested(role, fold, steps, |all| {
                all.iter().flat_map(|one| one.pieces(TEST_SIZE.2)).collect()
            });
            self.read(role, fold, networks, &tested, View::Whole)?.outcome(&tuned.by_fold[fold].weights)
        };
        let outcome = (0..self.folds.each.len()).map(of_fold).collect::<Result<Outcome>>()?;
        Ok(validation(&outcome, &self.folds.recordings, self.folds.whole_recordings))
    }
}

/// The first of the candidates whose choice has the least loss.
fn least(candidates: &[(Vec<Convolutions>, Tuned)], choice: impl Fn(&Tuned) -> &Choice) -> usize {
    let losses = candidates.iter().map(|(_, tuned)| choice(tuned).loss).enumerate();
    losses.min_by(|left, right| left.1.total_cmp(&right.1)).map_or(0, |(index, _)| index)
}
