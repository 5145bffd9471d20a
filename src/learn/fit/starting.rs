//! What ζ and π learn from before EM: the labels, and guesses where those are too few.

use burn::tensor::Device;
use rayon::prelude::*;

use super::findings::Unlabelled;
use super::{Earlier, Fit};
use crate::error::{Result, in_order};
use crate::learn::HbcSettings;
use crate::learn::em::labelled_steps;
use crate::learn::parts::roles::Role;
use crate::learn::starts::{self, Guesses, Proposal};
use crate::model::{AgentModel, Level};

/// With inherited weights, the folds skip EM. The final model's updates are then budgeted as if EM had made
/// this many passes over the steps.
const INHERITED_PASSES: usize = 12;
/// The earlier model may have other subtasks, or have them in another order. The final model needs this many
/// updates to learn the new ones, so a run that would give it fewer inherits no weights.
const RELEARNING_UPDATES: f32 = 600.0;

impl Fit {
    /// With no held-out labels, none can leak through the earlier model. So training goes on with its decoder and
    /// its weights, where they fit.
    pub(super) fn take_over_if_unchecked(
        &mut self,
        role: &mut Role,
        earlier: &Earlier,
        settings: &HbcSettings,
    ) {
        if self.folds.holds_out_labels() {
            return;
        }
        if let Some(decoder) = earlier.decoder_for(&*role.model).filter(|_| settings.recogniser) {
            role.decoder = decoder;
        }
        if let Some(weights) = earlier.weights_for(&*role.model) {
            self.go_on_from(weights);
        }
    }

    /// Starts EM from earlier weights, which may be on another device.
    pub(crate) fn go_on_from(&mut self, weights: &dyn AgentModel) {
        let run = &mut self.search.runs[0];
        run.set_weights(&*copy_to_device(weights, &run.model.device()));
        self.findings.goes_on = true;
    }

    /// Keeps the earlier ζ and π for the final model, if the sources lead both in the earlier model and in this
    /// one. EM on the folds would then hardly change the decoding. The final model can safely start from these
    /// weights, since it is never tested on held-out labels.
    pub(super) fn inherit_if_sources_lead(&mut self, role: &Role, earlier: &Earlier, settings: &HbcSettings) {
        let sources_lead =
            self.folds.holds_out_labels() && !earlier.policies_lead() && !self.findings.policies_lead();
        let updates =
            (INHERITED_PASSES * role.corpus.entries.len() / settings.batch).min(settings.max_updates);
        if sources_lead
            && !self.findings.learned_from_guesses()
            && updates as f32 * settings.polish >= RELEARNING_UPDATES
            && let Some(weights) = earlier.like_weights(&*role.model)
        {
            self.after_em.fill(copy_to_device(weights, &role.device()));
            self.findings.inherits = true;
            self.findings.best_updates = updates;
        }
    }

    /// Trains each fold's ζ and π on its labels, and on guesses where the labels are scarce or miss a subtask.
    pub(super) fn learn_labels_and_guesses(
        &mut self,
        role: &mut Role,
        earlier: Option<&Earlier>,
        settings: &HbcSettings,
    ) -> Result<()> {
        let proposals = self.proposals(role, earlier, settings)?;
        let count = role.model.layout().subtasks();
        self.findings.starts_from_guesses = !proposals.is_empty();
        // A few new labels may all be corrections of the earlier model. Any source would beat ζ and π on
        // those, even though more labels once favoured ζ and π.
        let knew_more_labels = |earlier: &Earlier| earlier.knew_more_labels_than(&role.corpus);
        if !proposals.is_empty() && earlier.is_some_and(knew_more_labels) {
            self.recognisers.leave_to_policies();
        }
        let guesses =
            self.folds.each.iter().map(|fold| starts::best_guesses(&proposals, &role.corpus, fold, count));
        self.supervise(role, &guesses.collect::<Vec<_>>(), settings)?;
        if self.folds.holds_out_labels() {
            self.seek_unlabelled_subtasks(role, earlier, settings)?;
        }
        Ok(())
    }

    /// Proposes subtasks if the labels are scarce: those that an earlier model decodes, or else those that
    /// restarts of EM find. If a sticky HMM finds states instead, it becomes the role's decoder.
    fn proposals(
        &self,
        role: &mut Role,
        earlier: Option<&Earlier>,
        settings: &HbcSettings,
    ) -> Result<Vec<Proposal>> {
        let count = role.model.layout().subtasks();
        if count == 1 || !starts::has_scarce_labels(&role.corpus, &self.folds, count) {
            return Ok(Vec::new());
        }
        match earlier.filter(|earlier| earlier.subtasks() == count) {
            // The earlier ζ and π could not tell the subtasks apart, so restarts would not either.
            Some(earlier) if self.folds.holds_out_labels() && !earlier.policies_lead() => Ok(Vec::new()),
            Some(earlier) => Ok(vec![earlier.proposal(role, &self.folds)?]),
            None => starts::discover(role, &self.folds, settings),
        }
    }

    /// Warms each fold up on its labels, and on its guesses for steps without a label.
    fn supervise(&mut self, role: &Role, guesses: &[Guesses], settings: &HbcSettings) -> Result<()> {
        let corpus = &role.corpus;
        let steps = self.folds.each.iter().zip(guesses).map(|(fold, guesses)| {
            let subtask = |entry: usize| corpus.entries[entry].label().or(guesses.get(&entry).copied());
            labelled_steps(corpus, role.model.layout(), &fold.training, subtask)
        });
        self.findings.warm_updates =
            self.search.warm_up(corpus, &self.folds.each, &steps.collect::<Vec<_>>(), settings)?;
        Ok(())
    }

    /// Warms up the subtasks that have no labels, on guesses. Subtasks that an earlier model knew keep their
    /// meaning. If every labelled episode is labelled throughout, any others are taken to be too rare to look
    /// for.
    fn seek_unlabelled_subtasks(
        &mut self,
        role: &Role,
        earlier: Option<&Earlier>,
        settings: &HbcSettings,
    ) -> Result<()> {
        let corpus = &role.corpus;
        let layout = role.model.layout();
        let is_labelled = corpus.labelled_subtasks(layout.subtasks());
        let mut unknown: Vec<usize> =
            (0..layout.subtasks()).filter(|&subtask| !is_labelled[layout.merged_into(subtask)]).collect();
        if unknown.is_empty() {
            return Ok(());
        }
        if self.findings.starts_from_guesses {
            let is_inherited = earlier.is_some_and(|earlier| earlier.subtasks() == layout.subtasks());
            self.findings.unlabelled_subtasks =
                if is_inherited { Unlabelled::Inherited } else { Unlabelled::Sought };
            return Ok(());
        }
        let inherited = match earlier {
            Some(earlier) => earlier.guesses_for(&unknown, role, &self.folds)?,
            None => Guesses::new(),
        };
        let has_gaps =
            corpus.stretches().any(|stretch| corpus.has_label(&stretch) && corpus.lacks_label(&stretch));
        unknown.retain(|subtask| has_gaps && !inherited.values().any(|guess| guess == subtask));
        if unknown.is_empty() && inherited.is_empty() {
            return Ok(());
        }
        self.findings.unlabelled_subtasks =
            if unknown.is_empty() { Unlabelled::Inherited } else { Unlabelled::Sought };
        let guesses = in_order(self.search.runs.par_iter_mut().zip(&self.folds.each).map(|(run, fold)| {
            let mut guesses = starts::guesses_for_unknown(&*run.model, corpus, fold, &unknown, &mut run.rng)?;
            guesses.extend(&inherited);
            Ok(guesses)
        }))?;
        self.supervise(role, &guesses, settings)
    }
}

fn copy_to_device(model: &dyn AgentModel, device: &Device) -> Box<dyn AgentModel> {
    let mut model = model.clone_model();
    for level in [Level::Subtask, Level::Action] {
        model.parameters(level).into_iter().for_each(|tensor| *tensor = tensor.clone().to_device(device));
    }
    model
}
