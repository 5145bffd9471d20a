//! The M-step: AdamW on the likelihood of drawn steps, with dropout, and an average of the weights on the way.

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

/// The noise on flags, which stay sharp enough to act on.
const FLAG_NOISE: f32 = 0.12;
/// The noise on the memory, which is nearly an episode's signature, and would let ζ learn its choices by heart.
const MEMORY_NOISE: f32 = 0.25;
/// The share of steps that are shown without their member's flag, so that the model also serves a newcomer.
pub(crate) const ANONYMOUS: f64 = 0.25;
/// The share of steps that ζ is shown after a random subtask. Where the data never had an agent hold the wrong
/// one, it then learns to switch to what the observation calls for. More makes decoding invent switches.
const BACK_OFF: f64 = 0.003;
/// Each step also counts this much for the open actions, so that π is never quite sure far from the data.
const SMOOTHING: f32 = 0.003;
/// The log standard deviation at which a continuous action value has weight 1.
const TYPICAL_LOG_SPREAD: f32 = -2.0;
/// The weights join their average after every so many updates, with this share once it has settled.
const AVERAGING: (usize, f32) = (10, 0.1);
/// For so many updates, the average is just the latest weights.
const AVERAGING_START: f32 = 40.0;
/// A continuous π acts by its mean, which dropout blurs. So it does without for this last share of a stage, when the
/// rate is too low to learn much by heart.
const SHARPENING: f64 = 0.33;

/// The likelihood loss, with what keeps the networks from learning the demonstrations by heart.
pub(crate) struct Likelihood {
    dropout: Dropout,
    is_sharpening: bool,
    noise: Noise,
    /// The standard deviation of the noise on each of ζ's inputs.
    spreads: Vec<f32>,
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

    /// Takes one update for each batch of the draws, with ζ and π side by side. `done` is the updates before these.
    pub(super) fn descend(
        &mut self,
        averaged: &mut dyn AgentModel,
        corpus: &Corpus,
        draws: &[Draw],
        done: usize,
        rng: &mut Generator,
        tally: &mut Tally,
    ) {
        let (levels, rngs) = (levels(averaged.layout()), random::split(2, rng));
        let jobs: Vec<_> = levels.iter().rev().zip(self.adams.iter_mut().rev()).zip(rngs).collect();
        let run = |((&level, adam), mut rng): ((&Level, &mut Adam), Generator)| {
            let (mut model, mut average, mut losses) =
                (self.model.clone(), averaged.clone_model(), Vec::new());
            for (index, batch) in draws.chunks(self.batch).enumerate() {
                track(model.parameters(level));
                let loss = self.likelihood.loss(&*model, corpus, batch, level, &mut rng);
                losses.push(adam.step(model.parameters(level), loss));
                let updates = done + index + 1;
                if updates.is_multiple_of(AVERAGING.0) || (index + 1) * self.batch >= draws.len() {
                    // The first weights are worth nothing, so the average starts short.
                    let share = (AVERAGING_START / updates as f32).clamp(AVERAGING.1, 1.0);
                    for (mean, weights) in average.parameters(level).into_iter().zip(model.parameters(level))
                    {
                        mean.inplace(|mean| mean * (1.0 - share) + weights.clone() * share);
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
    /// The loss for batches of up to `batch` steps.
    pub fn new(model: &dyn AgentModel, corpus: &Corpus, dropout: f32, batch: usize) -> Self {
        let layout = model.layout();
        let rows = corpus.rows.chunks(layout.row_width()).step_by(corpus.entries.len().div_ceil(5000) | 1);
        let spread = |column: usize| match column {
            _ if column >= layout.action_inputs() => MEMORY_NOISE,
            _ if layout.member_flags().contains(&column) || layout.muted().contains(&column) => 0.0,
            _ if rows.clone().all(|row| row[column] == 0.0 || row[column] == 1.0) => FLAG_NOISE,
            _ => 0.0,
        };
        let widest = if dropout > 0.0 { widest_dropout_layer(model) } else { 0 };
        Self {
            dropout: Dropout::new(dropout, batch * widest, &model.device()),
            is_sharpening: false,
            noise: Noise::new(layout.subtask_inputs()),
            spreads: (0..layout.subtask_inputs()).map(spread).collect(),
        }
    }

    /// Says how much of a stage with a falling rate is still to come.
    pub fn anneal(&mut self, share_left: f64) {
        self.is_sharpening = share_left < SHARPENING;
    }

    /// One level's negative log-likelihood a step.
    pub fn loss(
        &self,
        model: &dyn AgentModel,
        corpus: &Corpus,
        batch: &[Draw],
        level: Level,
        rng: &mut Generator,
    ) -> Tensor<1> {
        let (layout, device, count) = (model.layout(), model.device(), model.layout().subtasks());
        let mut condition = |draw: &Draw| match level {
            Level::Subtask if rng.random_bool(BACK_OFF) => rng.random_range(0..=count),
            Level::Subtask => draw.previous.unwrap_or(count),
            Level::Action => draw.subtask,
        };
        let given: Vec<usize> = batch.iter().map(&mut condition).collect();
        let inputs = matrix(self.inputs(layout, corpus, batch, level, rng), layout.inputs(level), &device);
        let is_sharp = self.is_sharpening && level == Level::Action && !layout.is_discrete();
        let mut dropout = |layer: Tensor<2>| if is_sharp { layer } else { self.dropout.apply(layer, rng) };
        let outputs = model.outputs_with_dropout(level, inputs, &given, &mut dropout);
        let log_likelihoods = match level {
            Level::Subtask => {
                let mut chosen = vec![0.0; batch.len() * count];
                for (row, draw) in chosen.chunks_exact_mut(count).zip(batch) {
                    row[draw.subtask] = f32::from(draw.previous.is_some());
                }
                log_softmax(outputs) * matrix(chosen, count, &device)
            }
            Level::Action if layout.is_discrete() => discrete(layout, corpus, batch, outputs),
            Level::Action => continuous(layout, corpus, batch, outputs),
        };
        log_likelihoods.sum() / -(batch.len() as f32)
    }

    fn inputs(
        &self,
        layout: &Layout,
        corpus: &Corpus,
        batch: &[Draw],
        level: Level,
        rng: &mut Generator,
    ) -> Vec<f32> {
        let (width, members) = (layout.inputs(level), layout.member_flags());
        let mut inputs = gathered(batch.iter().map(|draw| corpus.row(draw.entry)), width);
        let is_noisy = self.spreads[..width].iter().any(|&spread| spread > 0.0);
        for row in inputs.chunks_exact_mut(width) {
            if is_noisy {
                let noise = self.noise.draw(rng).iter().zip(&self.spreads);
                row.iter_mut().zip(noise).for_each(|(value, (noise, spread))| *value += noise * spread);
            }
            if !members.is_empty() && rng.random_bool(ANONYMOUS) {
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

fn discrete(layout: &Layout, corpus: &Corpus, batch: &[Draw], logits: Tensor<2>) -> Tensor<2> {
    let (actions, width, device) =
        (&layout.space().actions, layout.action_outputs(), logits.device().without_autodiff());
    let masks = gathered(batch.iter().map(|draw| layout.mask_of(corpus.row(draw.entry))), width);
    let taken = gathered(batch.iter().map(|draw| corpus.action(draw.entry)), actions.width());
    let mut counts = vec![0.0; batch.len() * width];
    for ((mask, action), counts) in
        masks.chunks(width).zip(taken.chunks(actions.width())).zip(counts.chunks_mut(width))
    {
        for (part, &choice) in actions.parts().zip(action).filter(|(_, choice)| !choice.is_nan()) {
            let each = SMOOTHING / mask[part.positions()].iter().sum::<f32>();
            part.positions().for_each(|position| counts[position] = each * mask[position]);
            counts[choice as usize] += 1.0;
        }
    }
    log_choices(actions, with_masks(logits, masks)) * matrix(counts, width, &device)
}

fn continuous(layout: &Layout, corpus: &Corpus, batch: &[Draw], outputs: Tensor<2>) -> Tensor<2> {
    let (width, device) = (layout.space().actions.width(), outputs.device().without_autodiff());
    let values = gathered(batch.iter().map(|draw| corpus.action(draw.entry)), width);
    let known = matrix(values.iter().map(|value| f32::from(!value.is_nan())).collect(), width, &device);
    let actions = values.into_iter().map(|value| if value.is_nan() { 0.0 } else { value });
    let actions = matrix(actions.collect(), width, &device);
    let policy = Gaussian::new(layout.head(), outputs);
    // The plain likelihood neglects the means wherever the spread is wide, which is where they are hardest.
    let emphasis = (policy.log_spreads.clone().without_autodiff() - TYPICAL_LOG_SPREAD).exp() * known;
    match layout.head() {
        Head::Student(_) => policy.student_log_densities(actions) * emphasis,
        _ => policy.log_densities(actions) * emphasis,
    }
}
