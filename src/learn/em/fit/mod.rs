//! The course of EM for one role.

mod checking;
mod checkpoint;
mod starting;

use serde::{Deserialize, Serialize};

use super::e_step::{Draw, EvidenceCache, Posterior};
use super::holdout::Split;
use super::m_step::Optimiser;
use super::recognition::{self, Lesson, Teaching};
use super::weighing::HeldOut;
use crate::error::Result;
use crate::learn::HbcSettings;
use crate::learn::parts::roles::Role;
use crate::model::{AgentModel, Level, Network, Recogniser, View, Weights, copy_parameters};

/// With nothing held out, EM runs for this many rounds.
const BLIND_ROUNDS: usize = 4;
/// A labelled step counts this many times where ζ and π lead, so that EM does not drift away from the labels'
/// meaning. It does for a player too, since good play needs the true moments of switching.
pub(crate) const LABELLED_WEIGHT: f64 = 3.0;
/// What an unlabelled step counts for. The next is tried if the held-out labels clearly lose by one.
const UNLABELLED_WEIGHTS: [f64; 3] = [1.0, 0.2, 1e-6];
/// A run that starts from an earlier model gets this share of the updates.
const HEAD_START: usize = 5;

pub(crate) struct Fit {
    optimiser: Optimiser,
    split: Split,
    recogniser: Option<Recogniser>,
    /// During the search, the part of it that has never seen the first fold.
    blind: Option<Recogniser>,
    teaching: Teaching,
    evidence: EvidenceCache,
    /// The weights with the best held-out likelihood, and those from the labels alone.
    best: Box<dyn AgentModel>,
    supervised: Box<dyn AgentModel>,
    state: State,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    stage: Stage,
    start: Start,
    updates: usize,
    warm_updates: usize,
    best_updates: usize,
    stale_rounds: usize,
    /// The best model's log-likelihood of each held-out stretch, divided by the held-out steps in all.
    best_scores: Option<Vec<f64>>,
    /// The weights of the recogniser's own sources.
    recognition: Option<Weights>,
    /// The loss on each spell of held-out labels, before any unlabelled step was learned from.
    supervised_losses: Vec<f64>,
    /// Which of [`UNLABELLED_WEIGHTS`] holds.
    unlabelled: usize,
    /// Whether ζ and π decode the held-out labels as well without the recogniser's networks and profiles.
    #[serde(default)]
    spares_evidence: bool,
    /// Whether EM started from subtasks that scouts found.
    #[serde(default)]
    is_scouted: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Stage {
    /// The recogniser learns from the labels, one fold aside for each of its networks.
    #[default]
    Recognise,
    /// ζ and π learn from the labels, or from a first guess at them.
    Warm,
    /// EM on the training stretches, until the held-out ones stop gaining.
    Search,
    /// EM on all stretches from the best model, with a falling rate.
    Polish {
        left: usize,
        total: usize,
    },
    /// The recogniser learns from all labels, and from the guesses at any other steps.
    Refine,
    Done,
}

/// Where ζ and π come from.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Start {
    #[default]
    Fresh,
    /// From an earlier model with other subtasks, whose hidden layers they keep.
    OtherSubtasks,
    /// From an earlier model, which may have learned the labels that are now held out.
    Trained,
}

impl Fit {
    pub(super) fn new(role: &mut Role, settings: &HbcSettings, start: Start) -> Self {
        let mut fit = Self::with_split(role, Split::new(&role.corpus, settings.validation), settings);
        fit.state.start = start;
        // States that were found without labels stay what they were.
        if start == Start::Trained && !fit.split.has_labels() {
            fit.recogniser = Network::of(&*role.model).and_then(|network| network.recogniser.clone());
        }
        fit
    }

    pub(super) fn with_split(role: &mut Role, split: Split, settings: &HbcSettings) -> Self {
        Self {
            optimiser: Optimiser::new(role, settings),
            split,
            recogniser: None,
            blind: None,
            teaching: Teaching::default(),
            evidence: EvidenceCache::default(),
            best: role.model.clone(),
            supervised: role.model.clone(),
            state: State::default(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.state.stage == Stage::Done
    }

    /// A guess, since nobody knows when the search will stop.
    pub fn progress(&self) -> f64 {
        match self.state.stage {
            Stage::Recognise => 0.0,
            Stage::Warm | Stage::Search => {
                0.2 + 0.5 * self.state.updates as f64 / (self.state.updates + 300) as f64
            }
            Stage::Polish { left, total } => 0.9 - 0.2 * left as f64 / total as f64,
            Stage::Refine => 0.9,
            Stage::Done => 1.0,
        }
    }

    /// Does the next piece of work, and returns the number of updates that it gave ζ and π.
    pub fn round(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<usize> {
        let before = self.state.updates;
        match self.state.stage {
            Stage::Recognise => self.recognise(role, settings)?,
            Stage::Warm => self.start(role, settings)?,
            Stage::Search => self.search(role, settings)?,
            Stage::Polish { left, total } => {
                let updates = left.min(settings.round_updates);
                let rate = settings.learning_rate * (left as f32 - updates as f32 / 2.0) / total as f32;
                self.optimiser.adams.iter_mut().for_each(|adam| adam.rate = rate);
                self.optimiser.likelihood.anneal(left as f64 / total as f64);
                self.em_round(role, updates, settings)?;
                self.state.stage = if updates == left {
                    Stage::Refine
                } else {
                    Stage::Polish { left: left - updates, total }
                };
            }
            Stage::Refine => self.refine(role, settings)?,
            Stage::Done => {}
        }
        self.publish(role);
        Ok(self.state.updates - before)
    }

    /// The posterior on a fresh sample of the stretches that are being learned from.
    fn e_step(&mut self, role: &mut Role) -> Result<Posterior> {
        if self.state.stage != Stage::Search {
            return Posterior::of(role, &self.split.all, self.recogniser.as_ref(), &mut self.evidence);
        }
        // What ζ and π learn from must not know the labels that they will be judged on.
        if let Some(recogniser) =
            self.recogniser.as_ref().filter(|_| self.blind.is_none() && self.split.has_labels())
        {
            self.blind = Some(recognition::blind_to(0, recogniser, role, &self.split));
        }
        Posterior::of(
            role,
            &self.split.training,
            self.blind.as_ref().or(self.recogniser.as_ref()),
            &mut self.evidence,
        )
    }

    fn draws(&self, role: &mut Role, posterior: &Posterior, count: usize) -> Vec<Draw> {
        let labelled_weight = if self.policies_lead() { LABELLED_WEIGHT } else { 1.0 };
        let unlabelled_weight = UNLABELLED_WEIGHTS[self.state.unlabelled] / labelled_weight;
        posterior.draws(&role.corpus, count, unlabelled_weight, &mut role.rng)
    }

    fn m_step(&mut self, role: &mut Role, draws: &[Draw], settings: &HbcSettings) {
        self.optimiser.descend(role, draws, self.state.updates);
        self.state.updates += draws.len() / settings.batch;
    }

    fn em_round(&mut self, role: &mut Role, updates: usize, settings: &HbcSettings) -> Result<()> {
        let posterior = self.e_step(role)?;
        let draws = self.draws(role, &posterior, updates * settings.batch);
        self.m_step(role, &draws, settings);
        Ok(())
    }

    fn recognise(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<()> {
        if takes_recogniser(role, settings) && self.split.has_labels() {
            let recogniser =
                self.recogniser.get_or_insert_with(|| recognition::untrained(role, &self.split, settings));
            if !self.teaching.round(Lesson::OtherFolds, recogniser, role, &self.split, settings) {
                return Ok(());
            }
            let weights =
                HeldOut::new(role, &self.split, Some(recogniser), View::Whole, false)?.recognition_weights();
            recogniser.design.weights = [weights; 2];
            self.state.recognition = Some(weights);
        }
        self.state.stage = Stage::Warm;
        Ok(())
    }

    fn teaches_guesses(&self, role: &Role) -> bool {
        self.state.stage == Stage::Refine && role.corpus.has_unlabelled()
    }

    fn refine(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<()> {
        if self.recogniser.is_some() && self.split.has_labels() && !self.state.spares_evidence {
            let posterior = self.teaches_guesses(role).then(|| self.e_step(role)).transpose()?;
            let lesson = posterior.as_ref().map_or(Lesson::AllLabels, Lesson::Guesses);
            let teach = |recogniser| self.teaching.round(lesson, recogniser, role, &self.split, settings);
            if !self.recogniser.as_mut().is_none_or(teach) {
                return Ok(());
            }
        }
        if let Some(recogniser) = self.recogniser.as_mut().filter(|_| self.state.spares_evidence) {
            recogniser.set_networks(Vec::new());
            recogniser.design.weights = recogniser.design.weights.map(Weights::without_evidence);
        }
        self.evidence = EvidenceCache::default();
        self.state.stage = Stage::Done;
        Ok(())
    }

    fn search(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<()> {
        self.em_round(role, settings.round_updates, settings)?;
        self.judge(role)?;
        let patience = if self.split.checked.is_empty() { BLIND_ROUNDS } else { settings.patience };
        let most_updates =
            settings.max_updates / if self.state.start == Start::Fresh { 1 } else { HEAD_START };
        if self.state.stale_rounds < patience
            && self.state.updates < most_updates * (1 + self.state.unlabelled)
        {
            return Ok(());
        }
        self.go_back_to(self.best.clone(), role);
        self.blind = None;
        self.evidence = EvidenceCache::default();
        if self.split.has_labels() && !self.settle_weights(role)? {
            self.state.unlabelled += 1;
            self.state.best_scores = None;
            self.state.stale_rounds = 0;
            self.go_back_to(self.supervised.clone(), role);
            return Ok(());
        }
        let total = (self.state.best_updates.min(most_updates) as f32 * settings.polish) as usize;
        if total > 0
            && self.policies_lead()
            && self.split.has_labels()
            && role.corpus.has_unlabelled()
            && self.state.start == Start::Fresh
        {
            self.start_again(role, settings);
        }
        self.state.stage = if total == 0 { Stage::Refine } else { Stage::Polish { left: total, total } };
        Ok(())
    }

    /// Whether ζ and π mostly follow their own reading of the unlabelled steps, and not the recogniser's.
    fn policies_lead(&self) -> bool {
        self.recogniser.is_none() || self.weights().policies_lead()
    }

    /// Runs the search out, and returns each held-out stretch's part of the best log-likelihood a step.
    pub(crate) fn search_to_end(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<Vec<f64>> {
        while matches!(self.state.stage, Stage::Recognise | Stage::Warm | Stage::Search) {
            self.round(role, settings)?;
        }
        Ok(self.state.best_scores.clone().unwrap_or_default())
    }

    fn go_back_to(&mut self, earlier: Box<dyn AgentModel>, role: &mut Role) {
        for level in [Level::Subtask, Level::Action] {
            copy_parameters(&*earlier, &mut *role.model, level);
            copy_parameters(&*earlier, &mut *self.optimiser.model, level);
        }
    }

    fn publish(&self, role: &mut Role) {
        if let Some(network) = Network::of_mut(&mut *role.model) {
            network.recogniser = self.recogniser.clone();
        }
    }
}

/// A custom model has no place for one.
fn takes_recogniser(role: &Role, settings: &HbcSettings) -> bool {
    settings.recogniser && Network::of(&*role.model).is_some()
}
