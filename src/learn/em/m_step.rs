//! The M-step: AdamW on the likelihood of the drawn steps, with dropout, input noise and a running average of
//! the weights.

use burn::tensor::Tensor;
use rand::RngExt;
use rayon::prelude::*;

use super::e_step::Draw;
use crate::device::matrix;
use crate::error::Result;
use crate::fused::log_softmax;
use crate::inference::Corpus;
use crate::learn::iq::loss_name;
use crate::learn::parts::adam::{Adam, Decay, archive_pair, track};
use crate::learn::parts::distribution::Gaussian;
use crate::learn::parts::dropout::{Dropout, Noise};
use crate::learn::parts::roles::{archive_model, levels};
use crate::learn::parts::tally::Tally;
use crate::learn::{Archive, HbcSettings};
use crate::model::{AgentModel, Head, Layout, Level, copy_parameters, log_choices, with_masks};
use crate::numeric::gathered;
use crate::random::{self, Generator};

/// The standard deviation of the noise on 0/1 inputs. It is small enough that they can still be told apart.
const FLAG_NOISE: f32 = 0.12;
/// The standard deviation of the noise on the memory. The memory nearly identifies an episode, so without
/// noise ζ would learn each episode's choices by heart.
const MEMORY_NOISE: f32 = 0.25;
/// The probability that a step is shown without its member's flag, so that the model also serves an agent it
/// has never seen.
pub(crate) const FLAG_DROP_PROBABILITY: f64 = 0.25;
/// The probability that ζ is shown a step with a random previous subtask. That teaches it to leave a subtask
/// that the demonstrations never held in such a state. A higher value makes decoding invent switches.
const RANDOM_PREVIOUS: f64 = 0.003;
/// Label smoothing: each step spreads this much extra weight over the allowed actions, so that π is never
/// quite certain far from the data.
const SMOOTHING: f32 = 0.003;
/// The log standard deviation at which a continuous action value has weight 1.
const TYPICAL_LOG_SPREAD: f32 = -2.0;
/// The number of updates between refreshes of the running average of the weights.
const AVERAGING_INTERVAL: usize = 10;
/// The weight of the latest parameters in that average, late in training.
const LEAST_AVERAGING_RATE: f32 = 0.1;
/// For this many updates, the average is just the latest weights.
const AVERAGING_START: f32 = 40.0;
/// A continuous π acts by its mean, which dropout blurs. So it trains without dropout for this last fraction
/// of a stage, when the learning rate is too low to overfit much.
const FRACTION_WITHOUT_DROPOUT: f64 = 0.33;

/// The negative log-likelihood loss, regularised by dropout and input noise.
pub(crate) struct Likelihood {
    dropout: Dropout,
    /// Whether the stage is in its last [`FRACTION_WITHOUT_DROPOUT`].
    is_near_end: bool,
    noise: Noise,
    /// The standard deviation of the noise on each of ζ's inputs.
    noise_spreads: Vec<f32>,
}

/// The weights that the updates move. The model that is used is their average.
pub(super) struct Optimiser {
    pub(super) model: Box<dyn AgentModel>,
    pub adams: [Adam; 2],
    pub likelihood: Likelihood,
    pub batch: usize,
}

impl Optimiser {
    pub(super) fn new(mut model: Box<dyn AgentModel>, corpus: &Corpus, settings: &HbcSettings) -> Self {
        let likelihood = Likelihood::new(&*model, corpus, settings.dropout, settings.batch);
        let decay = Decay::Decoupled(settings.weight_decay);
        let adams = [Level::Subtask, Level::Action]
            .map(|level| Adam::new(model.parameters(level), settings.learning_rate, decay));
        Self { model, adams, likelihood, batch: settings.batch }
    }

    /// Takes one update for each batch of `draws`, training ζ and π in parallel, and keeps `averaged` up to
    /// date. `done` is the number of earlier updates.
    pub(super) fn descend(
        &mut self,
        averaged: &mut dyn AgentModel,
        corpus: &Corpus,
        draws: &[Draw],
        done: usize,
        rng: &mut Generator,
        tally: &mut Tally,
    ) {
        let levels = levels(averaged.layout());
        let rngs = random::split(2, rng);
        let jobs: Vec<_> = levels.iter().rev().zip(self.adams.iter_mut().rev()).zip(rngs).collect();
        let run = |((&level, adam), mut rng): ((&Level, &mut Adam), Generator)| {
            let mut model = self.model.clone();
            let mut average = averaged.clone_model();
            let mut losses = Vec::new();
            for (index, batch) in draws.chunks(self.batch).enumerate() {
                track(model.parameters(level));
                let loss = self.likelihood.loss(&*model, corpus, batch, level, &mut rng);
                losses.push(adam.step(model.parameters(level), loss));
                let updates = done + index + 1;
                let is_last = (index + 1) * self.batch >= draws.len();
                if updates.is_multiple_of(AVERAGING_INTERVAL) || is_last {
                    // Early weights are poor, so the average forgets quickly at first.
                    let rate = (AVERAGING_START / updates as f32).clamp(LEAST_AVERAGING_RATE, 1.0);
                    let pairs = average.parameters(level).into_iter().zip(model.parameters(level));
                    for (mean, weights) in pairs {
                        mean.inplace(|mean| mean * (1.0 - rate) + weights.clone() * rate);
                    }
                }
            }
            (level, model, average, losses)
        };
        for (level, model, average, losses) in jobs.into_par_iter().map(run).collect::<Vec<_>>() {
            copy_parameters(&*model, &mut *self.model, level);
            copy_parameters(&*average, averaged, level);
            losses.into_iter().for_each(|loss| tally.add(loss_name(level), loss));
        }
    }

    pub(super) fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive_model("latest", &mut *self.model, archive)?;
        archive_pair(&mut self.adams, archive)
    }
}

impl Likelihood {
    /// Prepares the loss for batches of up to `batch` steps.
    pub fn new(model: &dyn AgentModel, corpus: &Corpus, dropout: f32, batch: usize) -> Self {
        let layout = model.layout();
        // A sample of the rows is enough to tell which columns are flags.
        let stride = corpus.entries.len().div_ceil(5000) | 1;
        let rows = corpus.rows.chunks(layout.row_width()).step_by(stride);
        let spread = |column: usize| match column {
            _ if column >= layout.action_inputs() => MEMORY_NOISE,
            _ if layout.member_flags().contains(&column) || layout.muted().contains(&column) => 0.0,
            _ if rows.clone().all(|row| row[column] == 0.0 || row[column] == 1.0) => FLAG_NOISE,
            _ => 0.0,
        };
        let widest = if dropout > 0.0 { widest_dropout_layer(model) } else { 0 };
        Self {
            dropout: Dropout::new(dropout, batch * widest, &model.device()),
            is_near_end: false,
            noise: Noise::new(layout.subtask_inputs()),
            noise_spreads: (0..layout.subtask_inputs()).map(spread).collect(),
        }
    }

    /// Records what fraction of a stage with a falling learning rate is left.
    pub fn anneal(&mut self, fraction_left: f64) {
        self.is_near_end = fraction_left < FRACTION_WITHOUT_DROPOUT;
    }

    /// One level's mean negative log-likelihood per step.
    pub fn loss(
        &self,
        model: &dyn AgentModel,
        corpus: &Corpus,
        batch: &[Draw],
        level: Level,
        rng: &mut Generator,
    ) -> Tensor<1> {
        let layout = model.layout();
        let device = model.device();
        let count = layout.subtasks();
        let mut condition = |draw: &Draw| match level {
            Level::Subtask if rng.random_bool(RANDOM_PREVIOUS) => rng.random_range(0..=count),
            Level::Subtask => draw.previous.unwrap_or(count),
            Level::Action => draw.subtask,
        };
        let given: Vec<usize> = batch.iter().map(&mut condition).collect();
        let inputs =
            matrix(self.noisy_inputs(layout, corpus, batch, level, rng), layout.inputs(level), &device);
        let skips_dropout = self.is_near_end && level == Level::Action && !layout.is_discrete();
        let mut dropout =
            |layer: Tensor<2>| if skips_dropout { layer } else { self.dropout.apply(layer, rng) };
        let outputs = model.outputs_with_dropout(level, inputs, &given, &mut dropout);
        let log_likelihoods = match level {
            Level::Subtask => {
                let mut chosen = vec![0.0; batch.len() * count];
                for (row, draw) in chosen.chunks_exact_mut(count).zip(batch) {
                    row[draw.subtask] = f32::from(draw.previous.is_some());
                }
                log_softmax(outputs) * matrix(chosen, count, &device)
            }
            Level::Action if layout.is_discrete() => discrete_terms(layout, corpus, batch, outputs),
            Level::Action => continuous_terms(layout, corpus, batch, outputs),
        };
        log_likelihoods.sum() / -(batch.len() as f32)
    }

    /// The batch's input rows, with noise added, and with the member flags of some rows cleared.
    fn noisy_inputs(
        &self,
        layout: &Layout,
        corpus: &Corpus,
        batch: &[Draw],
        level: Level,
        rng: &mut Generator,
    ) -> Vec<f32> {
        let width = layout.inputs(level);
        let members = layout.member_flags();
        let mut inputs = gathered(batch.iter().map(|draw| corpus.row(draw.entry)), width);
        let is_noisy = self.noise_spreads[..width].iter().any(|&spread| spread > 0.0);
        for row in inputs.chunks_exact_mut(width) {
            if is_noisy {
                let noise = self.noise.draw(rng).iter().zip(&self.noise_spreads);
                row.iter_mut().zip(noise).for_each(|(value, (noise, spread))| *value += noise * spread);
            }
            if !members.is_empty() && rng.random_bool(FLAG_DROP_PROBABILITY) {
                row[members.clone()].fill(0.0);
            }
        }
        inputs
    }
}

/// The most values that a model passes through dropout at once, for one row. It is 0 if the model has no dropout.
pub(crate) fn widest_dropout_layer(model: &dyn AgentModel) -> usize {
    let mut widest = 0;
    for level in [Level::Subtask, Level::Action] {
        let inputs = Tensor::zeros([1, model.layout().inputs(level)], &model.device());
        model.outputs_with_dropout(level, inputs, &[0], &mut |layer| {
            widest = widest.max(layer.dims().iter().product());
            layer
        });
    }
    widest
}

/// The terms of the log-likelihood of a batch's discrete actions, with label smoothing. A missing part of an
/// action adds nothing.
fn discrete_terms(layout: &Layout, corpus: &Corpus, batch: &[Draw], logits: Tensor<2>) -> Tensor<2> {
    let actions = &layout.space().actions;
    let width = layout.action_outputs();
    let device = logits.device().without_autodiff();
    let masks = gathered(batch.iter().map(|draw| layout.mask_of(corpus.row(draw.entry))), width);
    let taken = gathered(batch.iter().map(|draw| corpus.action(draw.entry)), actions.width());
    let mut counts = vec![0.0; batch.len() * width];
    let rows = masks.chunks(width).zip(taken.chunks(actions.width()));
    for ((mask, action), counts) in rows.zip(counts.chunks_mut(width)) {
        for (part, &choice) in actions.parts().zip(action).filter(|(_, choice)| !choice.is_nan()) {
            let smoothing = SMOOTHING / mask[part.positions()].iter().sum::<f32>();
            part.positions().for_each(|position| counts[position] = smoothing * mask[position]);
            counts[choice as usize] += 1.0;
        }
    }
    log_choices(actions, with_masks(logits, masks)) * matrix(counts, width, &device)
}

/// The weighted terms of the log-likelihood of a batch's continuous actions. A missing value adds nothing.
fn continuous_terms(layout: &Layout, corpus: &Corpus, batch: &[Draw], outputs: Tensor<2>) -> Tensor<2> {
    let width = layout.space().actions.width();
    let device = outputs.device().without_autodiff();
    let values = gathered(batch.iter().map(|draw| corpus.action(draw.entry)), width);
    let known = matrix(values.iter().map(|value| f32::from(!value.is_nan())).collect(), width, &device);
    let actions = values.into_iter().map(|value| if value.is_nan() { 0.0 } else { value });
    let actions = matrix(actions.collect(), width, &device);
    let policy = Gaussian::new(layout.head(), outputs);
    // The plain likelihood barely trains the means where the predicted spread is wide, which is where they
    // are hardest to fit. So each term is weighted by its spread.
    let emphasis = (policy.log_spreads.clone().without_autodiff() - TYPICAL_LOG_SPREAD).exp() * known;
    match layout.head() {
        Head::Student(_) => policy.student_log_densities(actions) * emphasis,
        _ => policy.log_densities(actions) * emphasis,
    }
}
