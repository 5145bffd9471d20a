//! All of `hbc`, and the first stage of `dtil`, for one role.
//!
//! Every fold trains its own ζ, π and sources, so held-out labels can check each stage and measure the accuracy.
//! The final model then learns from all labels. ζ and π are said to *lead* when π has more weight in decoding than all
//! the sources together.
//!
//! | stage | trains | on | runs |
//! | --- | --- | --- | --- |
//! | `Recognise` | each fold's sources | its labels | if labels are held out |
//! | `Sharpen` | each fold's network | the same, less distorted | with the built-in sources |
//! | `WarmUp` | each fold's ζ and π | its labels, and any guesses | unless they go on from earlier weights |
//! | `Search` | each fold's ζ and π | its steps, by EM | unless the final model inherits its weights |
//! | `Polish` | each fold's ζ and π | the same, at a falling rate | if they lead, and would not forget their guesses |
//! | `SelfTrain` | each fold's network | its labels, and its decoding | with the built-in sources, if some steps have no label |
//! | `Refine` | the final sources | all labels | if labels are held out |
//! | `Finish` | the final ζ and π | all steps, at a falling rate | unless they would forget their guesses |
//!
//! `Sharpen` and `SelfTrain` are kept only if the held-out labels are then decoded better. `Search` and `Polish` are
//! kept unless those labels are decoded clearly worse. Just before `Refine`, the decoder gets its final weights and the
//! accuracy is measured.
//!
//! Each stage has a method below, in the table's order, which does one round and returns the next round's stage. A
//! `start_` method prepares a stage, or skips to the next. What one stage tells the later ones is in [`Findings`].

mod checking;
mod checkpoint;
mod countdown;
mod earlier;
mod findings;
mod held_out;
mod setup;
mod starting;
mod training;
mod tuning;
mod validation;

use std::mem::{discriminant, take};

use countdown::Countdown;
use earlier::Earlier;
pub(super) use earlier::inherited_roles;
use findings::Findings;
use serde::{Deserialize, Serialize};
pub(crate) use setup::{FitState, Setup, round};
pub(crate) use training::LABELLED_WEIGHT;
use training::{SLIGHT_DISTORTION, fold_training, training};

use super::HbcSettings;
use super::em::{Em, Search, labelled_steps};
use super::folds::Folds;
use super::parts::roles::Role;
use super::recognition::{Recognisers, Schedule};
use crate::error::Result;
use crate::model::{AgentModel, Evidence, copy_weights};
use crate::random;

/// A run from an earlier model is usually one of several rounds of labelling, so it saves time by testing
/// only this many folds.
const QUICK_FOLDS: usize = 2;
/// If the polish hurt the folds, the final model takes at most this fraction of EM's updates to learn the
/// held-out steps.
const BRIEF_FINISH: f32 = 0.5;
/// EM is undone if it makes the held-out loss worse by this many standard errors. It gets more room than the
/// polish, since π has much to learn from unlabelled steps.
const EM_TOLERANCE: f64 = 2.0;
/// The polish is undone if it makes the held-out loss worse by this many standard errors.
const POLISH_TOLERANCE: f64 = 1.0;

/// The state of one role's training, which advances through the [`Stage`]s a round at a time.
pub(crate) struct Fit {
    pub folds: Folds,
    /// Each fold's ζ and π. The first goes on to be the final model.
    search: Search,
    /// Each fold's ζ and π before EM. They are restored if EM hurts.
    before_em: Vec<Box<dyn AgentModel>>,
    /// Each fold's ζ and π after EM. They are restored if the polish hurts. If the folds skip EM, these are the
    /// weights that the final model inherits.
    after_em: Vec<Box<dyn AgentModel>>,
    recognisers: Recognisers,
    /// The model that the run starts from, until the folds have their first guesses.
    earlier: Option<Earlier>,
    pub stage: Stage,
    findings: Findings,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Recognise,
    Sharpen,
    WarmUp,
    Search,
    Polish(Countdown),
    SelfTrain,
    Refine,
    Finish(Countdown),
    Done,
}

impl Fit {
    fn new(
        role: &mut Role,
        settings: &HbcSettings,
        evidence: &[Box<dyn Evidence>],
        earlier: Option<Earlier>,
    ) -> Self {
        let mut folds = Folds::new(&role.corpus, settings.validation);
        if earlier.is_some() {
            folds.each.truncate(QUICK_FOLDS);
        }
        let rngs = random::split(folds.each.len(), &mut role.rng).into_iter();
        let runs = rngs.map(|rng| Em::new(role.model.clone(), &role.corpus, settings, rng)).collect();
        Self {
            search: Search::new(runs),
            before_em: vec![role.model.clone(); folds.each.len()],
            after_em: vec![role.model.clone(); folds.each.len()],
            recognisers: Recognisers::new(role, &folds, evidence, settings),
            earlier,
            folds,
            stage: Stage::Recognise,
            findings: Findings::default(),
        }
    }

    /// Does the next piece of work, and returns the number of updates that it gave ζ and π.
    fn round(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<usize> {
        let updates_before = self.search.updates();
        let stage_before = discriminant(&self.stage);
        self.stage = match self.stage {
            Stage::Recognise => self.recognise(role, settings)?,
            Stage::Sharpen => self.sharpen(role, settings)?,
            Stage::WarmUp => self.warm_up(role, settings)?,
            Stage::Search => self.search(role, settings)?,
            Stage::Polish(countdown) => self.polish(role, countdown, settings)?,
            Stage::SelfTrain => self.self_train(role, settings)?,
            Stage::Refine => self.refine(role, settings)?,
            Stage::Finish(countdown) => self.finish(role, countdown, settings)?,
            Stage::Done => return Ok(0),
        };
        // The sources change only between stages.
        if discriminant(&self.stage) != stage_before {
            self.search.runs.iter_mut().for_each(Em::forget_evidence);
        }
        self.publish(role);
        Ok(self.search.updates() - updates_before)
    }

    fn recognise(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let Some(networks) = self.train_networks(role, Schedule::FIRST, &[], settings) else {
            return Ok(Stage::Recognise);
        };
        self.recognisers.networks = networks;
        self.recognisers.fit_folds(role, &self.folds)?;
        Ok(if self.recognisers.has_built_in() { Stage::Sharpen } else { Stage::WarmUp })
    }

    fn sharpen(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let Some(sharper) = self.train_networks(role, Schedule::SHARPENING, &[], settings) else {
            return Ok(Stage::Sharpen);
        };
        let helps = self.would_decode_better(role, &sharper)?;
        self.findings.sharpening_helps = helps;
        role.tally.note("distortion", if helps { SLIGHT_DISTORTION.into() } else { 1.0 });
        if helps {
            self.recognisers.networks = sharper;
        }
        Ok(Stage::WarmUp)
    }

    fn warm_up(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let earlier = self.earlier.take();
        if let Some(earlier) = &earlier {
            self.take_over_if_unchecked(role, earlier, settings);
        }
        if self.findings.goes_on {
            return Ok(Stage::Search);
        }
        self.learn_labels_and_guesses(role, earlier.as_ref(), settings)?;
        if self.folds.holds_out_labels() {
            self.retune(role)?;
        }
        self.before_em = self.search.weights();
        if let Some(earlier) = &earlier {
            self.inherit_if_sources_lead(role, earlier, settings);
        }
        if self.findings.inherits { self.start_self_training(role) } else { Ok(Stage::Search) }
    }

    /// Runs until the held-out likelihood stops gaining.
    fn search(&mut self, role: &Role, settings: &HbcSettings) -> Result<Stage> {
        let decoders = self.fold_decoders(role);
        let training = fold_training(role, &self.folds, &decoders, &self.findings);
        let Some(updates) = self.search.round(&training, &self.folds.each, settings)? else {
            return Ok(Stage::Search);
        };
        self.findings.best_updates = updates;
        if !self.folds.holds_out_labels() {
            return Ok(self.start_finish(role, settings));
        }
        if !self.retune_unless_worse(role, EM_TOLERANCE)? {
            self.search.set_weights(&self.before_em);
            self.findings.em_hurts = role.corpus.has_unlabelled();
        }
        self.start_polish(role, settings)
    }

    fn start_polish(&mut self, role: &Role, settings: &HbcSettings) -> Result<Stage> {
        let is_wanted = self.findings.policies_lead() && !self.findings.would_forget_guesses();
        let Some(countdown) = self.findings.countdown(settings.polish, settings).filter(|_| is_wanted) else {
            return self.start_self_training(role);
        };
        self.after_em = self.search.weights();
        // EM tends to keep the mistakes that it starts with. So it starts over, now with a tuned decoder.
        if role.corpus.has_unlabelled() {
            self.search.set_weights(&self.before_em);
        }
        Ok(Stage::Polish(countdown))
    }

    fn polish(&mut self, role: &Role, countdown: Countdown, settings: &HbcSettings) -> Result<Stage> {
        let decoders = self.fold_decoders(role);
        let training = fold_training(role, &self.folds, &decoders, &self.findings);
        if let Some(left) = countdown.round(&mut self.search.runs, &training, settings)? {
            return Ok(Stage::Polish(left));
        }
        let hurts = !self.retune_unless_worse(role, POLISH_TOLERANCE)?;
        if hurts {
            self.search.set_weights(&self.after_em);
        }
        self.findings.polish_hurts = Some(hurts);
        self.start_self_training(role)
    }

    /// From here on, the folds' ζ and π do not change.
    fn start_self_training(&mut self, role: &Role) -> Result<Stage> {
        self.drop_built_in_if_useless(role)?;
        if self.recognisers.has_built_in() && role.corpus.has_unlabelled() {
            return Ok(Stage::SelfTrain);
        }
        self.finalise_decoder(role, None)?;
        Ok(Stage::Refine)
    }

    fn self_train(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let guesses = self.fold_guesses(role)?;
        let Some(networks) = self.train_networks(role, Schedule::SELF_TRAINING, &guesses, settings) else {
            return Ok(Stage::SelfTrain);
        };
        self.finalise_decoder(role, Some(networks))?;
        Ok(Stage::Refine)
    }

    fn refine(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let guesses = if self.findings.self_training_helps { self.fold_guesses(role)? } else { Vec::new() };
        let Some(networks) = self.train_networks(role, Schedule::REFINING, &guesses, settings) else {
            return Ok(Stage::Refine);
        };
        self.recognisers.networks = networks;
        role.decoder = self.recognisers.final_decoder(role, &self.folds, self.findings.weights.clone())?;
        Ok(self.start_finish(role, settings))
    }

    /// Drops the other folds' ζ and π, and prepares the first fold's to become the final model.
    fn start_finish(&mut self, role: &Role, settings: &HbcSettings) -> Stage {
        self.search.truncate(1);
        let (before_em, after_em) = (take(&mut self.before_em), take(&mut self.after_em));
        let (em, findings, corpus) = (&mut self.search.runs[0], &self.findings, &role.corpus);
        let polish_helped = findings.polish_hurts == Some(false);
        if findings.inherits {
            em.set_weights(&*after_em[0]);
        } else if polish_helped && corpus.has_unlabelled() && !findings.learned_from_guesses() {
            // Repeat what worked for the folds, now with all labels: a warm-up, and then the polish.
            em.set_weights(&*before_em[0]);
            em.anneal(1.0, settings);
            let label = |entry: usize| corpus.entries[entry].label();
            let steps = labelled_steps(corpus, role.model.layout(), &self.folds.pieces, label);
            em.supervise(corpus, &steps, findings.warm_updates);
        }
        if findings.would_forget_guesses() {
            return Stage::Done;
        }
        let is_brief = findings.polish_hurts == Some(true);
        let factor = if is_brief { BRIEF_FINISH.min(settings.polish) } else { settings.polish };
        findings.countdown(factor, settings).map_or(Stage::Done, Stage::Finish)
    }

    fn finish(&mut self, role: &Role, countdown: Countdown, settings: &HbcSettings) -> Result<Stage> {
        let training = [training(role, &self.folds.pieces, &role.decoder, &self.findings)];
        Ok(countdown.round(&mut self.search.runs, &training, settings)?.map_or(Stage::Done, Stage::Finish))
    }

    /// Copies the first fold's model into the role, so that a run which stops early still has a model.
    fn publish(&mut self, role: &mut Role) {
        copy_weights(&*self.search.runs[0].model, &mut *role.model);
        if matches!(self.stage, Stage::Search | Stage::Polish(_) | Stage::SelfTrain | Stage::Refine) {
            role.decoder = self.fold_decoders(role).swap_remove(0);
        }
        for run in self.search.runs.iter_mut().rev() {
            role.tally.absorb(take(&mut run.tally));
        }
        if self.is_done() {
            role.info.validation = self.findings.validation;
            if let Some(validation) = role.info.validation {
                role.tally.note("held_out_accuracy", validation.accuracy);
            }
        }
    }

    pub fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    /// The fraction of the work that is done. It is a rough estimate, since EM may stop at any round.
    fn progress(&self) -> f64 {
        match self.stage {
            Stage::Recognise => 0.0,
            Stage::Sharpen => 0.15,
            Stage::WarmUp | Stage::Search => 0.5 - 0.3 * 300.0 / (self.search.updates() + 300) as f64,
            Stage::Polish(countdown) => 0.7 - 0.2 * countdown.fraction_left(),
            Stage::SelfTrain => 0.7,
            Stage::Refine => 0.8,
            Stage::Finish(countdown) => 0.99 - 0.14 * countdown.fraction_left(),
            Stage::Done => 1.0,
        }
    }

    /// Warms up and runs EM on the first fold alone. Returns each held-out stretch's contribution to the mean
    /// log-likelihood per step. The settings must have the recogniser turned off.
    pub fn held_out_scores(mut self, role: &mut Role, settings: &HbcSettings) -> Result<Vec<f64>> {
        self.folds.each.truncate(1);
        self.search.truncate(1);
        self.learn_labels_and_guesses(role, None, settings)?;
        let fold = &self.folds.each[0];
        let training = training(role, &fold.training, &role.decoder, &self.findings);
        let model = self.search.finish_alone(training, fold, settings)?;
        Search::held_out_scores(&*model, &role.corpus, fold, 1)
    }
}
