//! All of `hbc`, and the first stage of `dtil`, for one role.
//!
//! Every fold trains its own ζ, π and sources, so held-out labels can check each stage and measure the accuracy.
//! The final model then learns from all labels.
//!
//! ζ and π are said to *lead* when π has more weight in decoding than all the sources together.

mod checking;
mod checkpoint;
mod countdown;
mod earlier;
mod held_out;
mod setup;
mod starting;
mod tuning;
mod validation;

use std::mem::discriminant;

use countdown::Countdown;
use earlier::Earlier;
pub(super) use earlier::inherited_roles;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
pub(crate) use setup::{FitState, Setup, round};
use tuning::Tuned;

use super::HbcSettings;
use super::em::{Em, Search, Training, labelled_steps};
use super::folds::Folds;
use super::parts::roles::Role;
use super::recognition::{Recognisers, Schedule, TrainingSet};
use crate::error::{Result, in_order};
use crate::inference::Stretch;
use crate::model::{AgentModel, Convolutions, Decoder, Evidence, Validation, Weights, copy_weights};
use crate::random;

/// Where ζ and π lead, a labelled step is drawn this many times as often as an unlabelled one, so that EM
/// does not drift away from the labels' meaning. The player uses the same weight, since good play needs the
/// true moments of switching.
pub(crate) const LABELLED_WEIGHT: f64 = 3.0;
/// The weight of an unlabelled step once the held-out labels have shown that EM hurts.
const IGNORED_WEIGHT: f64 = 1e-6;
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
/// The fraction of the usual distortion that the networks get if the held-out labels are decoded better with less.
const SLIGHT_DISTORTION: f32 = 0.2;

/// The state of one role's training, which advances through the [`Stage`]s a round at a time.
pub(crate) struct Fit {
    pub folds: Folds,
    /// Each fold's ζ and π. The first goes on to be the final model.
    search: Search,
    /// Each fold's ζ and π before EM. They are restored if EM hurts.
    before_em: Vec<Box<dyn AgentModel>>,
    /// Each fold's ζ and π after EM. They are restored if the polish hurts.
    after_em: Vec<Box<dyn AgentModel>>,
    recognisers: Recognisers,
    /// The model that the run starts from, until the folds have their first guesses.
    earlier: Option<Earlier>,
    pub stage: Stage,
    findings: Findings,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// Each fold's sources learn from its labels.
    Recognise,
    /// Each fold's network trains on with little distortion, to see whether it then decodes better.
    Sharpen,
    /// Each fold's ζ and π learn from the labels, and from any first guesses.
    WarmUp,
    /// EM on each fold, until the held-out likelihood stops gaining.
    Search,
    /// Where ζ and π lead: more EM on each fold, with a falling rate.
    Polish(Countdown),
    /// Each fold's network also learns from that fold's decoding of the unlabelled steps.
    SelfTrain,
    /// The networks learn from all labels.
    Refine,
    /// The first fold's ζ and π learn from all steps, with a falling rate.
    Finish(Countdown),
    Done,
}

/// What the stages so far have found, for the later ones.
#[derive(Default, Serialize, Deserialize)]
struct Findings {
    /// Whether ζ and π go on from earlier weights, and so need no warm-up.
    goes_on: bool,
    /// Whether the folds skip EM, and the final model starts from an earlier one's weights, which are in
    /// `after_em`.
    #[serde(default)]
    inherits: bool,
    starts_from_guesses: bool,
    unlabelled_subtasks: Unlabelled,
    /// The number of updates up to the best round of the warm-up.
    warm_updates: usize,
    /// The number of updates up to the best round of EM, including the warm-up.
    best_updates: usize,
    /// The decoder's weights, as last tuned.
    tuned: Tuned,
    /// The loss on each segment of held-out labels, under those weights.
    losses: Vec<f64>,
    em_hurts: bool,
    /// `None` unless the folds were polished.
    polish_hurts: Option<bool>,
    sharpening_helps: bool,
    self_training_helps: bool,
    /// The final decoder's weights, for each view.
    weights: [Weights; 2],
    validation: Option<Validation>,
}

/// What becomes of the subtasks that have no labels.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Unlabelled {
    /// There are none, or they are too rare to look for.
    #[default]
    ShutOut,
    /// They may occur in the unlabelled steps, so EM looks for them.
    Sought,
    /// An earlier model has found them all.
    Inherited,
}

impl Findings {
    fn policies_lead(&self) -> bool {
        self.tuned.overall.weights.policies_lead()
    }

    /// Whether ζ and π have learned from guesses, which training on the labels alone would make them forget.
    fn learned_from_guesses(&self) -> bool {
        self.starts_from_guesses || self.unlabelled_subtasks != Unlabelled::ShutOut
    }

    /// The countdown for a stage that takes `factor` times as many updates as EM took to its best round, or
    /// `None` to skip the stage.
    fn countdown(&self, factor: f32, settings: &HbcSettings) -> Option<Countdown> {
        // Once EM has hurt, a stage learns from the labels alone, and would forget the guesses.
        if self.em_hurts && self.learned_from_guesses() {
            return None;
        }
        Countdown::new((self.best_updates.min(settings.max_updates) as f32 * factor) as usize)
    }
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
        let Some(networks) = self.train_networks(role, Schedule::FIRST, false, settings)? else {
            return Ok(Stage::Recognise);
        };
        self.recognisers.networks = networks;
        self.recognisers.fit_folds(role, &self.folds)?;
        Ok(if self.recognisers.has_built_in() { Stage::Sharpen } else { Stage::WarmUp })
    }

    fn sharpen(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let Some(sharper) = self.train_networks(role, Schedule::SHARPENING, false, settings)? else {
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

    fn search(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let decoders = self.fold_decoders(role);
        let training = fold_training(role, &self.folds, &decoders, &self.findings);
        let Some(updates) = self.search.round(&training, &self.folds.each, settings)? else {
            return Ok(Stage::Search);
        };
        self.findings.best_updates = updates;
        if !self.folds.holds_out_labels() {
            return Ok(self.start_final_model(role, settings));
        }
        if !self.retune_unless_worse(role, EM_TOLERANCE)? {
            self.search.set_weights(&self.before_em);
            self.findings.em_hurts = role.corpus.has_unlabelled();
        }
        match self.findings.countdown(settings.polish, settings).filter(|_| self.findings.policies_lead()) {
            Some(countdown) => {
                self.start_polish(role);
                Ok(Stage::Polish(countdown))
            }
            None => self.after_policies(role),
        }
    }

    /// EM tends to keep the mistakes that it starts with. So if any steps are unlabelled, the polish restarts
    /// from the weights before EM, now with a tuned decoder.
    fn start_polish(&mut self, role: &Role) {
        self.after_em = self.search.weights();
        if role.corpus.has_unlabelled() {
            self.search.set_weights(&self.before_em);
        }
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
        self.after_policies(role)
    }

    /// Chooses the next stage once the folds' ζ and π are final.
    fn after_policies(&mut self, role: &Role) -> Result<Stage> {
        self.drop_built_in_if_useless(role)?;
        if self.recognisers.has_built_in() && role.corpus.has_unlabelled() {
            return Ok(Stage::SelfTrain);
        }
        self.finalise_decoder(role, None)?;
        Ok(Stage::Refine)
    }

    fn self_train(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let Some(self_trained) = self.train_networks(role, Schedule::SELF_TRAINING, true, settings)? else {
            return Ok(Stage::SelfTrain);
        };
        self.finalise_decoder(role, Some(self_trained))?;
        Ok(Stage::Refine)
    }

    fn refine(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let with_guesses = self.findings.self_training_helps;
        let Some(networks) = self.train_networks(role, Schedule::REFINING, with_guesses, settings)? else {
            return Ok(Stage::Refine);
        };
        self.recognisers.networks = networks;
        role.decoder = self.recognisers.final_decoder(role, &self.folds, self.findings.weights.clone())?;
        Ok(self.start_final_model(role, settings))
    }

    /// Trains the recogniser's networks for one round, and returns them once the stage is over.
    fn train_networks(
        &mut self,
        role: &mut Role,
        schedule: Schedule,
        with_guesses: bool,
        settings: &HbcSettings,
    ) -> Result<Option<Vec<Convolutions>>> {
        if !self.recognisers.has_built_in() {
            return Ok(Some(Vec::new()));
        }
        let mut guesses = vec![Vec::new(); self.folds.each.len()];
        if with_guesses {
            let decoders = self.fold_decoders(role);
            let training = fold_training(role, &self.folds, &decoders, &self.findings);
            let jobs = self.search.runs.par_iter_mut().zip(&training);
            guesses = in_order(jobs.map(|(run, training)| run.guesses(training)))?;
        }
        let is_sharp = self.stage == Stage::Sharpen || self.findings.sharpening_helps;
        let training_sets = self.folds.each.iter().zip(&guesses).map(|(fold, guesses)| TrainingSet {
            labelled: if self.stage == Stage::Refine { &self.folds.labelled } else { &fold.labelled },
            guesses,
            distortion: if is_sharp { SLIGHT_DISTORTION } else { 1.0 },
        });
        let schedule = schedule.for_labels(&self.folds.labelled);
        Ok(self.recognisers.train(&training_sets.collect::<Vec<_>>(), schedule, role, settings))
    }

    /// Drops the other folds' ζ and π, and prepares the first fold's to become the final model.
    fn start_final_model(&mut self, role: &Role, settings: &HbcSettings) -> Stage {
        self.search.truncate(1);
        let em = &mut self.search.runs[0];
        let corpus = &role.corpus;
        let was_polished = self.findings.polish_hurts == Some(false);
        if was_polished && corpus.has_unlabelled() && !self.findings.learned_from_guesses() {
            // Repeat what worked for the folds, now with all labels: a warm-up, and then the polish.
            em.set_weights(&*self.before_em[0]);
            em.anneal(1.0, settings);
            let steps = labelled_steps(corpus, role.model.layout(), &self.folds.pieces, |entry| {
                corpus.entries[entry].label()
            });
            em.supervise(corpus, &steps, self.findings.warm_updates);
        }
        if self.findings.inherits {
            em.set_weights(&*self.after_em[0]);
        }
        self.before_em = Vec::new();
        self.after_em = Vec::new();
        let factor = if self.findings.polish_hurts == Some(true) {
            BRIEF_FINISH.min(settings.polish)
        } else {
            settings.polish
        };
        self.findings.countdown(factor, settings).map_or(Stage::Done, Stage::Finish)
    }

    fn finish(&mut self, role: &Role, countdown: Countdown, settings: &HbcSettings) -> Result<Stage> {
        let training = [training(role, &self.folds.pieces, &role.decoder, &self.findings)];
        Ok(countdown.round(&mut self.search.runs, &training, settings)?.map_or(Stage::Done, Stage::Finish))
    }

    /// The decoder that each fold uses in its E-step.
    fn fold_decoders(&self, role: &Role) -> Vec<Decoder> {
        if !self.folds.holds_out_labels() {
            return vec![role.decoder.clone()];
        }
        let networks = &self.recognisers.networks;
        let weights = &self.findings.tuned.overall.weights;
        (0..self.folds.each.len())
            .map(|fold| self.recognisers.fold_decoder(fold, networks, weights))
            .collect()
    }

    /// Copies the first fold's model into the role, so that a run which stops early still has a model.
    fn publish(&mut self, role: &mut Role) {
        copy_weights(&*self.search.runs[0].model, &mut *role.model);
        if matches!(self.stage, Stage::Search | Stage::Polish(_) | Stage::SelfTrain | Stage::Refine) {
            role.decoder = self.fold_decoders(role).swap_remove(0);
        }
        for run in self.search.runs.iter_mut().rev() {
            role.tally.absorb(std::mem::take(&mut run.tally));
        }
        if self.is_done() {
            role.info.validation = self.findings.validation;
            if let Some(validation) = role.info.validation {
                role.tally.note("held_out_accuracy", validation.accuracy);
            }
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

fn training<'a>(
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

fn fold_training<'a>(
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
