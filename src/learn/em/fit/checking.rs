//! What a fit asks of its held-out steps.

use rayon::prelude::*;

use super::{Fit, Start, UNLABELLED_WEIGHTS};
use crate::error::{Result, in_order};
use crate::inference::{Decoder, Forward, Potentials, Stretch};
use crate::learn::em::holdout::step_count;
use crate::learn::em::weighing::{HeldOut, USUAL};
use crate::learn::parts::roles::Role;
use crate::model::{View, Weights};
use crate::numeric::z_score;

/// A smaller gain in held-out log-likelihood a step is no reason to go on. It is for each part of a discrete
/// action, and for each value of a continuous one, whose density never quite stops gaining.
const LEAST_GAIN: [f64; 2] = [0.001, 0.01];

impl Fit {
    /// Fixes the weights for decoding, and checks the result. It says no if the unlabelled steps should count less.
    pub(super) fn settle_weights(&mut self, role: &mut Role) -> Result<bool> {
        let Some(held_out) = self.weigh(role, View::Whole)? else { return Ok(true) };
        let losses = held_out.first_losses(self.weights())?;
        if are_worse(&losses, &self.state.supervised_losses)
            && role.corpus.has_unlabelled()
            && self.state.unlabelled + 1 < UNLABELLED_WEIGHTS.len()
        {
            return Ok(false);
        }
        let validation = held_out.validation(self.state.recognition.unwrap_or(USUAL), self.weights())?;
        role.info.validation = Some(validation);
        role.tally.note("held_out_accuracy", validation.accuracy);
        self.calibrate(&held_out, View::Whole)?;
        if let Some(live) = self.weigh(role, View::Past)? {
            self.calibrate(&live, View::Past)?;
            self.state.spares_evidence = self.can_spare_evidence(&held_out, View::Whole)?
                && self.can_spare_evidence(&live, View::Past)?;
        }
        Ok(true)
    }

    fn can_spare_evidence(&self, held_out: &HeldOut, view: View) -> Result<bool> {
        let weights = self.recogniser.as_ref().map(|recogniser| recogniser.design.weights[view as usize]);
        let Some(weights) = weights.filter(Weights::policies_lead) else { return Ok(false) };
        let without = held_out.first_losses(weights.without_evidence())?;
        Ok(!are_worse(&without, &held_out.first_losses(weights)?))
    }

    fn calibrate(&mut self, held_out: &HeldOut, view: View) -> Result<()> {
        if let Some((recogniser, recognition)) = self.recogniser.as_mut().zip(self.state.recognition) {
            let weights = &mut recogniser.design.weights[view as usize];
            *weights = held_out.calibrated(recognition, *weights)?;
        }
        Ok(())
    }

    /// Lets the held-out labels set the recogniser's weights for one view, and returns them if there are any.
    pub(super) fn weigh(&mut self, role: &Role, view: View) -> Result<Option<HeldOut>> {
        let is_unseen = self.state.start == Start::Fresh;
        if !self.split.has_labels() || self.recogniser.is_none() && !is_unseen {
            return Ok(None);
        }
        let held_out = HeldOut::new(role, &self.split, self.recogniser.as_ref(), view, is_unseen)?;
        let is_looking = self.subtasks_left_to_find(role).is_some();
        if let Some((recogniser, recognition)) = self.recogniser.as_mut().zip(self.state.recognition) {
            let weights = held_out.weights(recognition, self.state.is_scouted);
            recogniser.design.weights[view as usize] =
                if is_looking && is_unseen { held_out.welcoming(weights)? } else { weights };
        }
        Ok(Some(held_out))
    }

    pub(super) fn weights(&self) -> Weights {
        self.recogniser.as_ref().map_or(USUAL, |recogniser| recogniser.design.weights[View::Whole as usize])
    }

    /// Keeps the model if its held-out likelihood is the best so far. With nothing held out, the latest is the best.
    pub(super) fn judge(&mut self, role: &mut Role) -> Result<()> {
        let (checked, corpus) = (&self.split.checked, &role.corpus);
        let score = |(stretch, mut table): (&Stretch, Potentials)| {
            corpus.constrain(&mut table, stretch.entries.clone());
            Ok(Forward::run(&table, |_, _, _| ())? / step_count(checked) as f64)
        };
        let scores = in_order(
            checked.par_iter().zip(Decoder::new(&*role.model, corpus, checked)?.plain()).map(score),
        )?;
        let (state, score) = (&mut self.state, scores.iter().sum::<f64>());
        let gain = state.best_scores.as_ref().map_or(f64::INFINITY, |best| score - best.iter().sum::<f64>());
        if !scores.is_empty() {
            role.tally.note("held_out_log_likelihood", score);
        }
        if gain >= 0.0 {
            self.best = role.model.clone();
            state.best_scores = Some(scores);
            state.best_updates = state.updates;
        }
        state.stale_rounds = if gain > least_gain(role) { 0 } else { state.stale_rounds + 1 };
        Ok(())
    }
}

fn least_gain(role: &Role) -> f64 {
    let actions = &role.model.layout().space().actions;
    LEAST_GAIN[usize::from(actions.choices().is_none())] * actions.width() as f64
}

/// Whether the losses on the same spells have risen, by more than chance and by enough to matter.
fn are_worse(losses: &[f64], before: &[f64]) -> bool {
    let changes: Vec<f64> = losses.iter().zip(before).map(|(now, before)| now - before).collect();
    z_score(&changes) > 2.0 && changes.iter().sum::<f64>() > 0.02 * changes.len() as f64
}
