//! Teaching the recogniser's networks from labels and guesses, a short round at a time.

use burn::tensor::Tensor;

use super::e_step::Posterior;
use super::examples::Examples;
use super::holdout::{FOLDS, Split, step_count};
use super::weighing::USUAL;
use super::windows::Batches;
use crate::error::Result;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::distribution::log_softmax;
use crate::learn::parts::dropout::Dropout;
use crate::learn::parts::roles::Role;
use crate::learn::{Archive, HbcSettings};
use crate::model::{Convolutions, Cues, Design, Recogniser, View};
use crate::random::{self, Generator};

/// Past this many labelled steps, the networks get more updates, up to twice as many.
const PLENTY: f32 = 6000.0;
const RATE: f32 = 8e-3;
const WEIGHT_DECAY: f32 = 0.1;
const DROPOUT: f32 = 0.3;
/// How much the answer from the past alone counts in the loss.
const PAST_WEIGHT: f32 = 0.5;
/// Each network's windows are distorted with its own strength, since nobody knows how much subjects will differ.
const DISTORTIONS: [f32; FOLDS] = [1.0, 1.6, 0.4];
/// A lesson on all labels has little that is new, so it takes this share of the updates, at this share of the rate.
const REFINING: (f32, f32) = (0.4, 0.6);
/// A lesson on guesses takes so many of the networks, which are the most distorted. The rest are dropped.
const STUDENTS: usize = 2;
/// A run can stop between rounds of this many updates.
const ROUND: usize = 100;
/// The networks take turns of this many updates, so that three of them keep two threads busy.
const TURN: usize = 5;

/// An untrained recogniser with a network for each fold, and the profiles and switches of all labels.
pub(super) fn untrained(role: &mut Role, split: &Split, settings: &HbcSettings) -> Recogniser {
    let (layout, device) = (role.model.layout(), role.device());
    let (cues, width) = (Cues::new(layout).width(), settings.recogniser_width);
    let networks = (0..FOLDS)
        .map(|_| Convolutions::new(cues, width, layout.subtasks(), &mut role.rng, &device))
        .collect();
    Examples::new(layout, &role.corpus, &split.labelled_except(None))
        .recogniser(networks, width, USUAL, &device)
}

/// The part of a recogniser, not yet refined, that has never seen a fold.
pub(super) fn blind_to(fold: usize, recogniser: &Recogniser, role: &Role, split: &Split) -> Recogniser {
    let examples = Examples::new(role.model.layout(), &role.corpus, &split.labelled_except(Some(fold)));
    let Design { width, weights, known, .. } = recogniser.design.clone();
    let mut blind =
        examples.recogniser(vec![recogniser.networks[fold].clone()], width, weights[0], &role.device());
    blind.design.known = known;
    blind
}

/// What the networks learn from.
#[derive(Clone, Copy)]
pub(super) enum Lesson<'a> {
    /// The labels, but for the fold that each will be checked on.
    OtherFolds,
    AllLabels,
    /// All labels, and what the checked model makes of the other steps. Giving those answers for distorted windows
    /// too carries the labels over to subjects who have none.
    Guesses(&'a Posterior),
}

/// A lesson under way.
#[derive(Default)]
pub(super) struct Teaching {
    done: usize,
    /// The networks as they are so far, and an optimiser for each. Both are empty between lessons.
    networks: Vec<Convolutions>,
    adams: Vec<Adam>,
}

impl Teaching {
    /// Takes one round of updates, and says whether the lesson is over. While the recogniser is making guesses, it
    /// keeps its own networks.
    pub fn round(
        &mut self,
        lesson: Lesson<'_>,
        recogniser: &mut Recogniser,
        role: &mut Role,
        split: &Split,
        settings: &HbcSettings,
    ) -> bool {
        let plenty = (step_count(&split.labelled_except(None)) as f32 / PLENTY).sqrt().clamp(1.0, 2.0);
        let (length, pace) = if matches!(lesson, Lesson::AllLabels) { REFINING } else { (1.0, 1.0) };
        let total = (settings.recogniser_updates as f32 * plenty * length) as usize;
        let rate = |update: usize| {
            let done = (update as f32 + 0.5) / total as f32;
            pace * RATE * (10.0 * done).min((1.0 + (std::f32::consts::PI * done).cos()) / 2.0)
        };
        let rates: Vec<f32> = (self.done..total.min(self.done + ROUND)).map(rate).collect();
        let (on_guesses, guesses) = match lesson {
            Lesson::Guesses(posterior) => (true, posterior.guesses(&role.corpus)),
            _ => (false, Vec::new()),
        };
        if self.networks.is_empty() {
            self.enrol(recogniser, on_guesses);
        }

        let (rngs, device) = (random::split(FOLDS, &mut role.rng), role.device());
        let mut pupils = Vec::new();
        for (fold, ((network, adam), rng)) in
            self.networks.iter_mut().zip(&mut self.adams).zip(rngs).enumerate()
        {
            let stretches = split.labelled_except(matches!(lesson, Lesson::OtherFolds).then_some(fold));
            let batches =
                Batches::new(role.model.layout(), &role.corpus, &stretches, &device).with_guesses(&guesses);
            let dropout = Dropout::new(DROPOUT, batches.lanes * batches.length * network.width(), &device);
            pupils.push(Pupil {
                network,
                adam,
                batches,
                dropout,
                distortion: DISTORTIONS[fold],
                rng,
                losses: Vec::new(),
            });
        }
        rayon::scope_fifo(|scope| pupils.iter_mut().for_each(|pupil| pupil.take_turns(&rates, scope)));
        let losses: Vec<Tensor<1>> = pupils.into_iter().flat_map(|pupil| pupil.losses).collect();
        losses.into_iter().for_each(|loss| role.tally.add("recogniser_loss", loss));

        self.done += rates.len();
        let is_over = self.done >= total;
        if is_over || !on_guesses {
            recogniser.set_networks(self.networks.clone());
        }
        if is_over {
            *self = Self::default();
        }
        is_over
    }

    fn enrol(&mut self, recogniser: &Recogniser, on_guesses: bool) {
        self.networks =
            recogniser.networks.iter().take(if on_guesses { STUDENTS } else { FOLDS }).cloned().collect();
        let adam = |network: &mut Convolutions| {
            Adam::new(network.parameters(), RATE, Decay::Decoupled(WEIGHT_DECAY))
        };
        self.adams = self.networks.iter_mut().map(adam).collect();
    }

    /// `on_guesses` says whether a lesson under way would be [`Lesson::Guesses`].
    pub fn archive(
        &mut self,
        recogniser: Option<&Recogniser>,
        on_guesses: bool,
        archive: &mut Archive,
    ) -> Result<()> {
        archive.value("taught", &mut self.done)?;
        if archive.is_restoring() {
            *self = Self { done: self.done, ..Self::default() };
            recogniser
                .filter(|_| self.done > 0)
                .into_iter()
                .for_each(|recogniser| self.enrol(recogniser, on_guesses));
        }
        if on_guesses {
            archive.tensors("students", self.networks.iter_mut().flat_map(Convolutions::parameters))?;
        }
        self.adams
            .iter_mut()
            .enumerate()
            .try_for_each(|(fold, adam)| adam.archive(&format!("recogniser_adam{fold}"), archive))
    }
}

/// One network, with all that its updates need.
struct Pupil<'a> {
    network: &'a mut Convolutions,
    adam: &'a mut Adam,
    batches: Batches<'a>,
    dropout: Dropout,
    distortion: f32,
    rng: Generator,
    losses: Vec<Tensor<1>>,
}

impl Pupil<'_> {
    /// Takes an update at each rate, and goes to the back of the queue after each turn.
    fn take_turns<'scope>(&'scope mut self, rates: &'scope [f32], scope: &rayon::ScopeFifo<'scope>) {
        scope.spawn_fifo(move |scope| {
            let (now, later) = rates.split_at(TURN.min(rates.len()));
            now.iter().for_each(|&rate| self.update(rate));
            if !later.is_empty() {
                self.take_turns(later, scope);
            }
        });
    }

    fn update(&mut self, rate: f32) {
        let ((cues, targets), lanes) =
            (self.batches.draw(self.distortion, &mut self.rng), self.batches.lanes);
        track(self.network.parameters());
        let hidden = self.network.hidden(cues, lanes, |layer| self.dropout.apply(layer, &mut self.rng));
        let [whole, past] =
            [View::Whole, View::Past].map(|view| log_softmax(self.network.logits(&hidden, lanes, view)));
        self.adam.rate = rate;
        self.losses.push(
            self.adam.step(self.network.parameters(), ((whole + past * PAST_WEIGHT) * targets).sum().neg()),
        );
    }
}
