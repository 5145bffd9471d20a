//! All of `hbc`, and the first stage of `dtil`, for one role.
//!
//! Every fold trains its own ζ, π and sources, so held-out labels can check each stage and give a true accuracy.
//! The final model then learns from all labels.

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
use super::recognition::{Lesson, Pace, Recognisers};
use crate::error::{Result, in_order};
use crate::inference::Stretch;
use crate::model::{AgentModel, Convolutions, Decoder, Evidence, Validation, Weights, copy_weights};
use crate::random;

/// A labelled step counts this many times where ζ and π lead, so that EM does not drift away from the labels'
/// meaning. It does for a player too, since good play needs the true moments of switching.
pub(crate) const LABELLED_WEIGHT: f64 = 3.0;
/// What an unlabelled step counts for once the held-out labels have shown that EM hurts.
const IGNORED: f64 = 1e-6;
/// A run from an earlier model is one round among several, so it saves time by testing only so many of the folds.
const QUICK_FOLDS: usize = 2;
/// Where the polish hurt the folds, the final model takes only this share of EM's updates to learn the held-out steps.
const BRIEF_FINISH: f32 = 0.5;
/// By how many standard errors a stage must hurt the held-out labels to be undone. EM is given more room, since π
/// has much to learn from unlabelled steps.
const EM_DOUBT: f64 = 2.0;
const POLISH_DOUBT: f64 = 1.0;
/// The share of the usual distortion that the networks get where the held-out labels prefer little.
const SLIGHT_DISTORTION: f32 = 0.2;

pub(crate) struct Fit {
    folds: Folds,
    /// Each fold's ζ and π. The first goes on to be the final model.
    search: Search,
    /// Each fold's ζ and π as they were before EM, and after it. A stage that hurts goes back to them.
    supervised: Vec<Box<dyn AgentModel>>,
    searched: Vec<Box<dyn AgentModel>>,
    recognisers: Recognisers,
    /// The model that the run starts from, until the folds have their first guesses.
    earlier: Option<Earlier>,
    stage: Stage,
    findings: Findings,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Stage {
    /// Each fold's sources learn from its labels.
    Recognise,
    /// Its network goes on with hardly any distortion, to see whether the held-out labels prefer that.
    Sharpen,
    /// Its ζ and π learn from the labels, and from any first guesses.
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
    /// Whether the folds skip EM, and the final model starts from an earlier one's weights, which are in `searched`.
    #[serde(default)]
    inherits: bool,
    starts_from_guesses: bool,
    unlabelled_subtasks: Unlabelled,
    /// The updates that helped in the warm-up, and those up to the best round of EM.
    warm_updates: usize,
    best_updates: usize,
    tuned: Tuned,
    /// The loss on each segment of held-out labels, under those weights.
    losses: Vec<f64>,
    em_hurts: bool,
    /// `None` unless the folds were polished.
    polish_hurts: Option<bool>,
    sharpening_helps: bool,
    self_training_helps: bool,
    /// The final decoder's, for each view.
    weights: [Weights; 2],
    validation: Option<Validation>,
}

/// What becomes of the subtasks that have no labels.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Unlabelled {
    /// There are none, or they are too rare to look for.
    #[default]
    ShutOut,
    /// They may be hiding between the labels.
    Sought,
    /// An earlier model has found them all.
    Inherited,
}

impl Findings {
    fn policies_lead(&self) -> bool {
        self.tuned.overall.weights.policies_lead()
    }

    /// Whether ζ and π know things that the labels alone would make them forget.
    fn learned_from_guesses(&self) -> bool {
        self.starts_from_guesses || self.unlabelled_subtasks != Unlabelled::ShutOut
    }

    /// The updates of a stage that takes this share of those that helped in EM, or `None` to skip it.
    fn countdown(&self, share: f32, settings: &HbcSettings) -> Option<Countdown> {
        // Once EM has hurt, a stage learns from the labels alone.
        let would_forget = self.em_hurts && self.learned_from_guesses();
        Countdown::new((self.best_updates.min(settings.max_updates) as f32 * share) as usize)
            .filter(|_| !would_forget)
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
            supervised: vec![role.model.clone(); folds.each.len()],
            searched: vec![role.model.clone(); folds.each.len()],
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

    /// A guess, since nobody knows when the search will stop.
    fn progress(&self) -> f64 {
        match self.stage {
            Stage::Recognise => 0.0,
            Stage::Sharpen => 0.15,
            Stage::WarmUp | Stage::Search => 0.5 - 0.3 * 300.0 / (self.search.updates() + 300) as f64,
            Stage::Polish(countdown) => 0.7 - 0.2 * countdown.share_left(),
            Stage::SelfTrain => 0.7,
            Stage::Refine => 0.8,
            Stage::Finish(countdown) => 0.99 - 0.14 * countdown.share_left(),
            Stage::Done => 1.0,
        }
    }

    /// Does the next piece of work, and returns the number of updates that it gave ζ and π.
    fn round(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<usize> {
        let (before, stage) = (self.search.updates(), discriminant(&self.stage));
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
        if discriminant(&self.stage) != stage {
            self.search.runs.iter_mut().for_each(Em::forget_evidence);
        }
        self.publish(role);
        Ok(self.search.updates() - before)
    }

    fn recognise(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let Some(networks) = self.train_networks(role, Pace::FIRST, false, settings)? else {
            return Ok(Stage::Recognise);
        };
        self.recognisers.networks = networks;
        self.recognisers.fit_folds(role, &self.folds)?;
        Ok(if self.recognisers.has_built_in() { Stage::Sharpen } else { Stage::WarmUp })
    }

    fn sharpen(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let Some(sharper) = self.train_networks(role, Pace::SHARPENING, false, settings)? else {
            return Ok(Stage::Sharpen);
        };
        self.findings.sharpening_helps = self.would_decode_better(role, &sharper)?;
        role.tally
            .note("distortion", if self.findings.sharpening_helps { SLIGHT_DISTORTION.into() } else { 1.0 });
        if self.findings.sharpening_helps {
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
        if !self.retune_unless_worse(role, EM_DOUBT)? {
            self.search.set_weights(&self.supervised);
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

    /// EM keeps the mistakes that it starts with. So the polish starts from before EM, with the decoder now tuned.
    fn start_polish(&mut self, role: &Role) {
        self.searched = self.search.weights();
        if role.corpus.has_unlabelled() {
            self.search.set_weights(&self.supervised);
        }
    }

    fn polish(&mut self, role: &Role, countdown: Countdown, settings: &HbcSettings) -> Result<Stage> {
        let decoders = self.fold_decoders(role);
        let training = fold_training(role, &self.folds, &decoders, &self.findings);
        if let Some(left) = countdown.round(&mut self.search.runs, &training, settings)? {
            return Ok(Stage::Polish(left));
        }
        let hurts = !self.retune_unless_worse(role, POLISH_DOUBT)?;
        if hurts {
            self.search.set_weights(&self.searched);
        }
        self.findings.polish_hurts = Some(hurts);
        self.after_policies(role)
    }

    /// What comes once the folds' ζ and π are final.
    fn after_policies(&mut self, role: &Role) -> Result<Stage> {
        self.spare_built_in(role)?;
        if self.recognisers.has_built_in() && role.corpus.has_unlabelled() {
            return Ok(Stage::SelfTrain);
        }
        self.settle(role, None)?;
        Ok(Stage::Refine)
    }

    fn self_train(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let Some(students) = self.train_networks(role, Pace::SELF_TRAINING, true, settings)? else {
            return Ok(Stage::SelfTrain);
        };
        self.settle(role, Some(students))?;
        Ok(Stage::Refine)
    }

    fn refine(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Stage> {
        let with_guesses = self.findings.self_training_helps;
        let Some(networks) = self.train_networks(role, Pace::REFINING, with_guesses, settings)? else {
            return Ok(Stage::Refine);
        };
        self.recognisers.networks = networks;
        role.decoder = self.recognisers.of_all(role, &self.folds, self.findings.weights.clone())?;
        Ok(self.start_final_model(role, settings))
    }

    /// One round for the networks, which it returns once they are trained.
    fn train_networks(
        &mut self,
        role: &mut Role,
        pace: Pace,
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
            guesses = in_order(
                self.search.runs.par_iter_mut().zip(&training).map(|(run, training)| run.guesses(training)),
            )?;
        }
        let is_sharp = self.stage == Stage::Sharpen || self.findings.sharpening_helps;
        let lessons = self.folds.each.iter().zip(&guesses).map(|(fold, guesses)| Lesson {
            labelled: if self.stage == Stage::Refine { &self.folds.labelled } else { &fold.labelled },
            guesses,
            distortion: if is_sharp { SLIGHT_DISTORTION } else { 1.0 },
        });
        let pace = pace.for_labels(&self.folds.labelled);
        Ok(self.recognisers.train(&lessons.collect::<Vec<_>>(), pace, role, settings))
    }

    /// Sets the first fold's ζ and π on their way to be the final ones.
    fn start_final_model(&mut self, role: &Role, settings: &HbcSettings) -> Stage {
        self.search.truncate(1);
        let (em, corpus) = (&mut self.search.runs[0], &role.corpus);
        let was_polished = self.findings.polish_hurts == Some(false);
        if was_polished && corpus.has_unlabelled() && !self.findings.learned_from_guesses() {
            // It goes the way that the folds went, from all labels.
            em.set_weights(&*self.supervised[0]);
            em.anneal(1.0, settings);
            let steps = labelled_steps(corpus, role.model.layout(), &self.folds.all, |entry| {
                corpus.entries[entry].label()
            });
            em.supervise(corpus, &steps, self.findings.warm_updates);
        }
        if self.findings.inherits {
            em.set_weights(&*self.searched[0]);
        }
        (self.supervised, self.searched) = (Vec::new(), Vec::new());
        let share = if self.findings.polish_hurts == Some(true) {
            BRIEF_FINISH.min(settings.polish)
        } else {
            settings.polish
        };
        self.findings.countdown(share, settings).map_or(Stage::Done, Stage::Finish)
    }

    fn finish(&mut self, role: &Role, countdown: Countdown, settings: &HbcSettings) -> Result<Stage> {
        let training = [training(role, &self.folds.all, &role.decoder, &self.findings)];
        Ok(countdown.round(&mut self.search.runs, &training, settings)?.map_or(Stage::Done, Stage::Finish))
    }

    /// What each fold decodes with in EM.
    fn fold_decoders(&self, role: &Role) -> Vec<Decoder> {
        if !self.folds.holds_out_labels() {
            return vec![role.decoder.clone()];
        }
        let (networks, weights) = (&self.recognisers.networks, &self.findings.tuned.overall.weights);
        (0..self.folds.each.len()).map(|fold| self.recognisers.of_fold(fold, networks, weights)).collect()
    }

    /// Makes the first fold's model the role's, so that a run which stops early still has one.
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
            role.info
                .validation
                .inspect(|validation| role.tally.note("held_out_accuracy", validation.accuracy));
        }
    }

    /// Runs EM on the first fold alone, afresh, and returns each held-out stretch's part of its log-likelihood a
    /// step. The settings must have no recogniser.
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
        (true, _) => IGNORED,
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
