//! EM on the likelihood for one agent: all of `hbc`, and the first stage of `dtil`.

mod discovery;
mod guesses;
mod jitter;
mod targets;

use burn::tensor::Device;
use jitter::Jitter;
use serde::{Deserialize, Serialize};
pub(super) use targets::Targets;

use super::adam::{Adam, Decay, archive_pair, track};
use super::builder::Plan;
use super::crew::{Apprentice, Crew, archive_model};
use super::iq::loss_name;
use super::{Archive, HbcSettings};
use crate::error::Result;
use crate::inference::{Corpus, ForwardBackward, Inference};
use crate::model::{AgentModel, Architecture, Layout, Level, Network, Spread};
use crate::numeric::paired_error;
use crate::random::Generator;

/// With one episode, nothing can be held out, and EM runs for this many rounds.
const BLIND_ROUNDS: usize = 4;
/// A smaller gain in held-out log-likelihood a step is no reason to go on.
const LEAST_GAIN: f64 = 1e-3;

/// Data that is soon learned by heart gets only this share of any training that nothing held out can check.
const CAUTION: f32 = 0.15;
/// Discrete actions in sparse data count as that once their log-likelihood is this far above the held-out one.
const OVERFIT_GAP: f64 = 0.15;

pub(super) struct Fit {
    pub adams: [Adam; 2],
    pub jitter: Jitter,
    best: Box<dyn AgentModel>,
    held_out: Vec<bool>,
    course: Course,
}

#[derive(Serialize, Deserialize)]
struct Course {
    stage: Stage,
    updates: usize,
    best_updates: usize,
    best_jitter: usize,
    /// Whether the best model has begun to learn sparse data by heart.
    #[serde(default)]
    overfits: bool,
    stale_rounds: usize,
    /// The best model's log-likelihood of each held-out episode, divided by the held-out steps in all.
    best_scores: Option<Vec<f64>>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Stage {
    /// Supervised, on labels or on a first guess at them.
    Warm,
    /// EM on the training episodes, until the held-out ones stop gaining.
    Search,
    /// EM on all episodes from the best model, with a falling rate.
    Polish {
        left: usize,
        total: usize,
    },
    Done,
}

fn network(
    layout: Layout,
    hidden: &[usize],
    settings: &HbcSettings,
    rng: &mut Generator,
    device: &Device,
) -> Network {
    let architecture = Architecture {
        hidden: hidden.to_vec(),
        separate: false,
        logit_scale: 1.0,
        spread: Spread::Predicted(-3.0, 1.0),
    };
    Network::new(layout, architecture, 0.1, rng, device).sticky(settings.stickiness)
}

/// In sparse data, the extremes of real values only tell ζ which episode it is in, and cost held-out likelihood.
fn layout(plan: &Plan<'_>, agent: usize) -> Result<Layout> {
    let full = Layout::fitted(plan.demos, agent, plan.subtasks[agent], plan.settings.hbc.memory)?;
    let lean = full.clone().remembering_flags_only();
    if lean == full || !full.is_discrete() {
        return Ok(full);
    }
    let corpus = Corpus::new(&lean, plan.demos.episodes().map(|episode| episode.agent(agent)))?;
    Ok(if jitter::is_sparse(&corpus, &lean) { lean } else { full })
}

/// A crew whose state for each agent is built around a [`Fit`].
pub(super) fn crew<S>(
    plan: &Plan<'_>,
    spare_rows: usize,
    state: impl Fn(&mut Apprentice, Fit) -> S,
) -> Result<Crew<S>> {
    let settings = &plan.settings.hbc;
    plan.crew(
        spare_rows,
        ForwardBackward,
        |agent| layout(plan, agent),
        |_, layout, rng| network(layout, &settings.hidden, settings, rng, &plan.device),
        |_, apprentice| {
            let fit = Fit::new(apprentice, settings);
            state(apprentice, fit)
        },
    )
}

impl Fit {
    fn new(apprentice: &mut Apprentice, settings: &HbcSettings) -> Self {
        let adam = |level| {
            Adam::new(
                apprentice.model.parameters(level),
                settings.learning_rate,
                Decay::Decoupled(settings.weight_decay),
            )
        };
        Self {
            adams: [Level::Subtask, Level::Action].map(adam),
            jitter: Jitter::new(&apprentice.corpus, apprentice.model.layout(), &apprentice.model.device()),
            best: apprentice.model.clone(),
            held_out: hold_out(&apprentice.corpus, settings.validation),
            course: Course {
                stage: Stage::Warm,
                updates: 0,
                best_updates: 0,
                best_jitter: 0,
                overfits: false,
                stale_rounds: 0,
                best_scores: None,
            },
        }
    }

    pub fn is_done(&self) -> bool {
        self.course.stage == Stage::Done
    }

    /// Each held-out episode's part of the best held-out log-likelihood a step, once the search is over.
    pub fn held_out_scores(&self) -> Option<&[f64]> {
        self.course
            .best_scores
            .as_deref()
            .filter(|_| !matches!(self.course.stage, Stage::Warm | Stage::Search))
    }

    /// How much of any unchecked training the data can take, from 0 to 1.
    pub fn boldness(&self) -> f32 {
        if self.course.overfits || !self.jitter.is_weakest() { CAUTION } else { 1.0 }
    }

    /// A guess, since nobody knows when the search will stop.
    pub fn progress(&self) -> f64 {
        match self.course.stage {
            Stage::Warm | Stage::Search => {
                0.7 * self.course.updates as f64 / (self.course.updates + 300) as f64
            }
            Stage::Polish { left, total } => 1.0 - 0.3 * left as f64 / total as f64,
            Stage::Done => 1.0,
        }
    }

    /// One E-step and the updates after it, whose number it returns.
    pub fn round(&mut self, apprentice: &mut Apprentice, settings: &HbcSettings) -> Result<usize> {
        let count = apprentice.model.layout().subtasks();
        // On large data, an E-step more often than once a pass would take most of the time.
        let round_updates = settings.round_updates.max(apprentice.corpus.entries.len() / settings.batch);
        match self.course.stage {
            Stage::Warm => {
                let mut labels: Vec<Option<usize>> =
                    apprentice.corpus.entries.iter().map(|entry| entry.label).collect();
                if count > 1 && labels.iter().all(Option::is_none) {
                    labels = discovery::first_guess(apprentice, settings)?.into_iter().map(Some).collect();
                }
                self.warm_up(apprentice, &labels, settings)
            }
            Stage::Search => {
                let answers = self.e_step(apprentice)?;
                self.judge(apprentice, &answers);
                let patience = match () {
                    () if !self.held_out.contains(&true) => BLIND_ROUNDS,
                    () if self.jitter.is_weakest() => settings.patience,
                    () => settings.patience.div_ceil(2),
                };
                if self.course.stale_rounds >= patience || self.course.updates >= self.update_cap(settings) {
                    self.retreat(apprentice, settings);
                    return Ok(0);
                }
                let targets = Targets::of_answers(&apprentice.corpus, count, &answers, |episode| {
                    !self.held_out[episode]
                });
                Ok(self.m_step(apprentice, &targets, round_updates, settings))
            }
            Stage::Polish { left, total } => {
                let (answers, updates) = (self.e_step(apprentice)?, left.min(round_updates));
                let rate = settings.learning_rate * (left as f32 - updates as f32 / 2.0) / total as f32;
                self.adams.iter_mut().for_each(|adam| adam.rate = rate);
                self.course.stage =
                    if updates == left { Stage::Done } else { Stage::Polish { left: left - updates, total } };
                Ok(self.m_step(
                    apprentice,
                    &Targets::of_answers(&apprentice.corpus, count, &answers, |_| true),
                    updates,
                    settings,
                ))
            }
            Stage::Done => Ok(0),
        }
    }

    /// Learns from labels alone, for as long as that helps on the held-out episodes.
    fn warm_up(
        &mut self,
        apprentice: &mut Apprentice,
        labels: &[Option<usize>],
        settings: &HbcSettings,
    ) -> Result<usize> {
        let count = apprentice.model.layout().subtasks();
        let targets =
            Targets::of_labels(&apprentice.corpus, count, labels, |episode| !self.held_out[episode]);
        while targets.len() > 0
            && self.course.updates < settings.warm_updates
            && self.course.best_updates == self.course.updates
        {
            self.m_step(
                apprentice,
                &targets,
                settings.round_updates.min(settings.warm_updates - self.course.updates),
                settings,
            );
            let answers = self.e_step(apprentice)?;
            self.judge(apprentice, &answers);
        }
        (apprentice.model, self.course.stage, self.course.stale_rounds) =
            (self.best.clone(), Stage::Search, 0);
        Ok(self.course.updates)
    }

    /// Each strong jitter gets half the allowance besides, so that it cannot use up that of the weakest.
    fn update_cap(&self, settings: &HbcSettings) -> usize {
        settings.max_updates * (self.jitter.strength + 1 + usize::from(self.jitter.is_weakest())) / 2
    }

    /// Goes back to the best model. It searches on with less jitter while that has helped, and polishes otherwise.
    fn retreat(&mut self, apprentice: &mut Apprentice, settings: &HbcSettings) {
        let (course, jitter) = (&mut self.course, &mut self.jitter);
        (apprentice.model, course.stale_rounds) = (self.best.clone(), 0);
        if course.best_jitter == jitter.strength && !jitter.is_weakest() {
            jitter.strength += 1;
        } else {
            jitter.strength = course.best_jitter;
            let total = (self.course.best_updates as f32 * settings.polish * self.boldness()) as usize;
            self.course.stage = if total == 0 { Stage::Done } else { Stage::Polish { left: total, total } };
        }
    }

    fn e_step(&self, apprentice: &mut Apprentice) -> Result<Vec<Inference>> {
        let (_, answers) = apprentice.expect(&*apprentice.inference)?;
        apprentice.tally.note("log_likelihood", apprentice.mean_log_likelihood(&answers));
        Ok(answers)
    }

    fn m_step(
        &mut self,
        apprentice: &mut Apprentice,
        targets: &Targets,
        updates: usize,
        settings: &HbcSettings,
    ) -> usize {
        for _ in 0..updates {
            for &level in apprentice.levels() {
                track(apprentice.model.parameters(level));
                let loss = targets.loss(apprentice, level, settings.batch, &self.jitter);
                apprentice.tally.add(
                    loss_name(level),
                    self.adams[level as usize].step(apprentice.model.parameters(level), loss),
                );
            }
        }
        self.course.updates += updates;
        updates
    }

    /// Keeps the model if it is the best so far. With nothing held out, the latest is the best.
    fn judge(&mut self, apprentice: &mut Apprentice, answers: &[Inference]) {
        let scores = held_out_scores(&apprentice.corpus, answers, &self.held_out);
        let (course, score) = (&mut self.course, scores.iter().sum::<f64>());
        let gain = course.best_scores.as_ref().map_or(f64::INFINITY, |best| {
            // Among many noisy scores one is always lucky, so less jitter must win clearly.
            let doubt = if self.jitter.strength == course.best_jitter {
                0.0
            } else {
                2.0 * paired_error(&scores, best)
            };
            score - best.iter().sum::<f64>() - doubt
        });
        if !scores.is_empty() {
            apprentice.tally.note("held_out_log_likelihood", score);
        }
        if gain >= 0.0 {
            let at_risk =
                self.jitter.is_sparse() && apprentice.model.layout().is_discrete() && !scores.is_empty();
            course.overfits = at_risk && apprentice.mean_log_likelihood(answers) - score > OVERFIT_GAP;
            (self.best, course.best_scores) = (apprentice.model.clone(), Some(scores));
            (course.best_updates, course.best_jitter) = (course.updates, self.jitter.strength);
        }
        course.stale_rounds = if gain > LEAST_GAIN { 0 } else { course.stale_rounds + 1 };
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("course", &mut self.course)?;
        archive.value("jitter", &mut self.jitter.strength)?;
        archive_model("best", &mut *self.best, archive)?;
        archive_pair(&mut self.adams, archive)
    }
}

/// Picks the episodes to hold out, evenly through the data. Labels are dear, so those without go first.
fn hold_out(corpus: &Corpus, share: f32) -> Vec<bool> {
    let usable: Vec<usize> =
        (0..corpus.episodes.len()).filter(|&episode| !corpus.episodes[episode].is_empty()).collect();
    let wanted = ((usable.len() as f32 * share).ceil() as usize).min(usable.len() - 1);
    let is_unlabelled = |episode: &usize| {
        corpus.entries[corpus.episodes[*episode].clone()].iter().all(|entry| entry.label.is_none())
    };
    let unlabelled: Vec<usize> = usable.iter().copied().filter(is_unlabelled).collect();
    let pool = if unlabelled.len() >= wanted { unlabelled } else { usable };
    let mut held_out = vec![false; corpus.episodes.len()];
    (1..=wanted).for_each(|pick| held_out[pool[pick * pool.len() / wanted - 1]] = true);
    held_out
}

fn held_out_scores(corpus: &Corpus, answers: &[Inference], held_out: &[bool]) -> Vec<f64> {
    let episodes = (0..answers.len()).filter(|&episode| held_out[episode]);
    let steps: usize = episodes.clone().map(|episode| corpus.episodes[episode].len()).sum();
    episodes.map(|episode| answers[episode].log_likelihood() / steps as f64).collect()
}
