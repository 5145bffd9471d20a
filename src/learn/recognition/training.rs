//! Training the recogniser's networks on labels and guesses, a short round at a time.

use burn::tensor::Tensor;

use super::FitContext;
use super::windows::{Batches, TrainingSet};
use crate::error::Result;
use crate::inference::Stretch;
use crate::learn::folds::{MOST_FOLDS, step_count};
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::dropout::Dropout;
use crate::learn::parts::tally::Tally;
use crate::learn::{Archive, HbcSettings, ITERATION_UPDATES};
use crate::model::{Convolutions, View};
use crate::random::{self, Generator};

/// Past this many labelled steps, the networks get more updates, up to twice as many.
const MANY_LABELLED_STEPS: f32 = 6000.0;
const LEARNING_RATE: f32 = 8e-3;
const WEIGHT_DECAY: f32 = 0.1;
const DROPOUT: f32 = 0.3;
/// The weight in the loss of the output that sees only the past.
const PAST_WEIGHT: f32 = 0.5;
/// Each network's windows are distorted with its own strength, since nobody knows how much subjects will differ.
const DISTORTIONS: [f32; MOST_FOLDS] = [1.0, 1.6, 0.4];
/// The networks take turns of this many updates, so that three of them keep two threads busy.
const TURN_UPDATES: usize = 5;

/// A stage's number of updates and peak learning rate, as factors on the usual ones.
#[derive(Clone, Copy)]
pub(crate) struct Schedule {
    length: f32,
    rate: f32,
}

impl Schedule {
    pub const FIRST: Self = Self { length: 1.0, rate: 1.0 };
    pub const SHARPENING: Self = Self { length: 0.3, rate: 0.6 };
    pub const SELF_TRAINING: Self = Self { length: 0.6, rate: 1.0 };
    /// This stage is short, since only the held-out labels are new to each network by then.
    pub const REFINING: Self = Self { length: 0.4, rate: 0.6 };

    /// Lengthens the stage if there are many labels.
    pub fn for_labels(self, labelled: &[Stretch]) -> Self {
        self.times((step_count(labelled) as f32 / MANY_LABELLED_STEPS).sqrt().clamp(1.0, 2.0))
    }

    pub(super) fn times(self, factor: f32) -> Self {
        Self { length: self.length * factor, ..self }
    }

    /// The number of updates, and the peak learning rate.
    pub(super) fn updates(self, settings: &HbcSettings) -> (usize, f32) {
        ((settings.recogniser_updates as f32 * self.length) as usize, self.rate * LEARNING_RATE)
    }
}

/// Trains the networks through one stage, a round at a time.
#[derive(Default)]
pub(super) struct NetworkTrainer {
    done: usize,
    /// The networks as they are so far, and an optimiser for each. Both are empty between stages.
    networks: Vec<Convolutions>,
    adams: Vec<Adam>,
}

impl NetworkTrainer {
    /// Takes one round of updates. A stage trains copies of the `start` networks, which are returned once it
    /// is over.
    pub fn round(
        &mut self,
        start: &[Convolutions],
        training_sets: &[TrainingSet<'_>],
        (total, peak_rate): (usize, f32),
        FitContext { layout, corpus, device }: &FitContext<'_>,
        rng: &mut Generator,
        tally: &mut Tally,
    ) -> Option<Vec<Convolutions>> {
        // A linear warm-up, and then a cosine decay.
        let rate = |update: usize| {
            let done = (update as f32 + 0.5) / total as f32;
            peak_rate * (10.0 * done).min((1.0 + (std::f32::consts::PI * done).cos()) / 2.0)
        };
        let rates: Vec<f32> = (self.done..total.min(self.done + ITERATION_UPDATES)).map(rate).collect();
        if self.done == 0 {
            self.begin(start);
        }

        let rngs = random::split(training_sets.len(), rng);
        let mut jobs = Vec::new();
        let learners = self.networks.iter_mut().zip(&mut self.adams).zip(DISTORTIONS);
        for ((((network, adam), distortion), training_set), rng) in learners.zip(training_sets).zip(rngs) {
            let batches = Batches::new(layout, corpus, training_set, device);
            let dropout = Dropout::new(DROPOUT, batches.lanes * batches.length * network.width(), device);
            jobs.push(Job { network, adam, batches, dropout, distortion, rng, losses: Vec::new() });
        }
        rayon::scope_fifo(|scope| jobs.iter_mut().for_each(|job| job.take_turns(&rates, scope)));
        let losses: Vec<Tensor<1>> = jobs.into_iter().flat_map(|job| job.losses).collect();
        losses.into_iter().for_each(|loss| tally.add("recogniser_loss", loss));

        self.done += rates.len();
        (self.done >= total).then(|| std::mem::take(self).networks)
    }

    fn begin(&mut self, start: &[Convolutions]) {
        self.networks = start.to_vec();
        let adam = |network: &mut Convolutions| {
            Adam::new(network.parameters(), LEARNING_RATE, Decay::Decoupled(WEIGHT_DECAY))
        };
        self.adams = self.networks.iter_mut().map(adam).collect();
    }

    pub fn archive(&mut self, start: &[Convolutions], archive: &mut Archive) -> Result<()> {
        archive.value("network_updates", &mut self.done)?;
        if archive.is_restoring() && self.done > 0 {
            self.begin(start);
        }
        archive.tensors("learning_networks", self.networks.iter_mut().flat_map(Convolutions::parameters))?;
        let mut adams = self.adams.iter_mut().enumerate();
        adams.try_for_each(|(fold, adam)| adam.archive(&format!("network_adam{fold}"), archive))
    }
}

/// One network, with all that its updates need.
struct Job<'a> {
    network: &'a mut Convolutions,
    adam: &'a mut Adam,
    batches: Batches<'a>,
    dropout: Dropout,
    distortion: f32,
    rng: Generator,
    losses: Vec<Tensor<1>>,
}

impl Job<'_> {
    /// Takes one update at each of the learning rates, going to the back of the thread pool's queue after
    /// each turn.
    fn take_turns<'scope>(&'scope mut self, rates: &'scope [f32], scope: &rayon::ScopeFifo<'scope>) {
        scope.spawn_fifo(move |scope| {
            let (now, later) = rates.split_at(TURN_UPDATES.min(rates.len()));
            now.iter().for_each(|&rate| self.update(rate));
            if !later.is_empty() {
                self.take_turns(later, scope);
            }
        });
    }

    fn update(&mut self, rate: f32) {
        let (features, targets) = self.batches.draw(self.distortion, &mut self.rng);
        let lanes = self.batches.lanes;
        track(self.network.parameters());
        let hidden = self.network.hidden(features, lanes, |values| self.dropout.mask(values, &mut self.rng));
        let [whole, past] =
            [View::Whole, View::Past].map(|view| self.network.log_probabilities(&hidden, lanes, view));
        self.adam.rate = rate;
        let loss = ((whole + past * PAST_WEIGHT) * targets).sum().neg();
        self.losses.push(self.adam.step(self.network.parameters(), loss));
    }
}
