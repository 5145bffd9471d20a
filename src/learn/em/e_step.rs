//! The E-step: the posterior over subtasks on a sample of stretches, and steps drawn from it.

use std::collections::HashMap;

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::error::Result;
use crate::inference::{
    Corpus, Inference, Potentials, SourcePotentials, Stretch, SubtaskInference, Tables, gather_evidence,
};
use crate::learn::folds::{step_count, thinned};
use crate::model::{AgentModel, Decoder, Layout, View, Weights};
use crate::random::{self, Generator};

/// An E-step takes up to this many steps from the stretches with labels, and as many from those without.
const SAMPLE_STEPS: usize = 6000;
/// If the labels leave nothing to infer, the logged likelihood is measured on a fixed sample of this many steps.
const LOGGED_STEPS: usize = 1500;

/// One step, with subtasks drawn from the posterior.
#[derive(Clone, Copy)]
pub(crate) struct Draw {
    pub entry: usize,
    /// The previous subtask, or `None` if it is unknown. At the start of an episode it is the start symbol,
    /// whose index is the number of subtasks.
    pub previous: Option<usize>,
    pub subtask: usize,
}

/// What EM learns from.
#[derive(Clone, Copy)]
pub(crate) struct Training<'a> {
    pub corpus: &'a Corpus,
    pub stretches: &'a [Stretch],
    /// The decoder whose evidence is weighed into the posterior.
    pub decoder: &'a Decoder,
    pub inference: &'a dyn SubtaskInference,
    /// The sampling weight of an unlabelled step. A labelled step has weight 1.
    pub unlabelled_weight: f64,
}

/// A stretch, with the likeliest subtask at each of its steps.
pub(crate) type GuessedStretch = (Stretch, Vec<usize>);

/// The sources' log potentials for each stretch that has been sampled so far, keyed by its range of entries.
#[derive(Default)]
pub(super) struct EvidenceCache(HashMap<std::ops::Range<usize>, SourcePotentials>);

/// The posterior over subtasks on a sample of stretches.
pub(super) struct Posterior {
    /// The mean log-likelihood of the actions per step, under ζ and π alone.
    pub log_likelihood: f64,
    sample: Vec<SampledStretch>,
}

struct SampledStretch {
    stretch: Stretch,
    /// How many steps of the training data each of its steps stands for.
    weight: f64,
    /// The table of potentials and its solution. `None` if the labels leave nothing to infer.
    solved: Option<(Potentials, Inference)>,
}

impl Posterior {
    /// Runs inference on a fresh sample of the stretches, constrained by the labels and with the decoder's
    /// evidence weighed in.
    pub fn infer(
        model: &dyn AgentModel,
        training: &Training<'_>,
        cache: &mut EvidenceCache,
        rng: &mut Generator,
    ) -> Result<Self> {
        let Training { corpus, decoder, inference, .. } = *training;
        let mut sample = sample_stretches(corpus, training.stretches, rng);
        let needs_inference = |sampled: &SampledStretch| {
            corpus.needs_inference(&sampled.stretch) || !inference.skips_labelled_stretches()
        };
        let mut stretches: Vec<Stretch> = sample
            .iter()
            .filter(|sampled| needs_inference(sampled))
            .map(|sampled| sampled.stretch.clone())
            .collect();
        let any_needs_inference = !stretches.is_empty();
        if !any_needs_inference {
            stretches = thinned(training.stretches, LOGGED_STEPS);
        }
        let tables = Tables::new(model, corpus, &stretches);
        let plain = tables.policy_tables()?;
        let log_likelihood =
            plain.step_log_likelihoods()?.iter().flatten().sum::<f64>() / step_count(&stretches) as f64;
        if !any_needs_inference {
            return Ok(Self { log_likelihood, sample });
        }

        let uncached: Vec<Stretch> =
            stretches.iter().filter(|stretch| !cache.0.contains_key(&stretch.entries)).cloned().collect();
        let computed =
            gather_evidence(decoder, (model.layout(), &model.device()), corpus, &uncached, View::Whole)?;
        cache.0.extend(uncached.into_iter().map(|stretch| stretch.entries).zip(computed));
        let evidence: Vec<&SourcePotentials> =
            stretches.iter().map(|stretch| &cache.0[&stretch.entries]).collect();

        let weights = e_step_weights(&decoder.weights[View::Whole as usize]);
        let mut weighed = plain.weighed(decoder, &weights, &evidence, &tables.starts());
        let answers = corpus.solve_unmerged(&mut weighed, &stretches, inference)?;
        let solutions = weighed.into_tables()?.into_iter().zip(answers);
        for (sampled, solved) in sample.iter_mut().filter(|sampled| needs_inference(sampled)).zip(solutions) {
            sampled.solved = Some(solved);
        }
        Ok(Self { log_likelihood, sample })
    }

    /// The likeliest subtasks of each sampled stretch that needed inference.
    pub fn guesses(self) -> Vec<GuessedStretch> {
        let guessed = |sampled: SampledStretch| {
            sampled.solved.map(|(_, answer)| (sampled.stretch, answer.subtasks().to_vec()))
        };
        self.sample.into_iter().filter_map(guessed).collect()
    }

    /// Draws `count` steps, each with its subtask and the previous one, by systematic sampling: one pass
    /// picks evenly spaced points on the steps' cumulative weight, and the draws are then shuffled.
    pub fn draws(
        &self,
        training: &Training<'_>,
        subtasks: usize,
        count: usize,
        rng: &mut Generator,
    ) -> Vec<Draw> {
        let Training { corpus, unlabelled_weight, .. } = *training;
        let steps = self.sample.iter().flat_map(|sampled| {
            let weight = move |label: Option<usize>| {
                sampled.weight * if label.is_some() { 1.0 } else { unlabelled_weight }
            };
            corpus
                .labels(sampled.stretch.entries.clone())
                .enumerate()
                .map(move |(step, label)| (sampled, step, weight(label)))
        });
        let total: f64 = steps.clone().map(|(.., weight)| weight).sum();
        let offset = rng.random::<f64>();
        let mut cumulative = 0.0;
        let mut draws = Vec::with_capacity(count);
        for (sampled, step, weight) in steps {
            cumulative += weight;
            let due = count.min((cumulative / total * count as f64 + offset) as usize);
            draws.resize_with(due, || sampled.draw(corpus, step, subtasks, rng));
        }
        draws.shuffle(rng);
        draws
    }
}

impl SampledStretch {
    fn draw(&self, corpus: &Corpus, step: usize, subtasks: usize, rng: &mut Generator) -> Draw {
        let entry = self.stretch.entries.start + step;
        let label = |entry: usize| corpus.entries[entry].label();
        let subtask = match &self.solved {
            Some((_, answer)) => random::weighted_draw(answer.probabilities(step), rng),
            None => label(entry).unwrap_or_default(),
        };
        let previous = match (step, &self.solved) {
            (0, _) => corpus.starts_episode(&self.stretch).then_some(subtasks),
            (_, Some((table, answer))) => {
                Some(random::weighted_draw(&answer.previous_probabilities(table, step, subtask), rng))
            }
            (_, None) => label(entry - 1),
        };
        Draw { entry, previous, subtask }
    }
}

/// The decoder's weights, adjusted for the E-step.
///
/// In decoding, the weights of ζ and of the counted switches need not sum to 1. Paths drawn under such
/// weights would teach ζ to switch too seldom or too often, and more so in every round. So here they are
/// scaled to sum to 1.
///
/// If ζ and π lead, ζ would likewise absorb the cost of an unlabelled subtask again in every round, until
/// that subtask was gone. So the cost is then multiplied by the weight of the counted switches.
fn e_step_weights(weights: &Weights) -> Weights {
    let factor = 1.0 / (weights.switches + weights.zeta);
    let switches = factor * weights.switches;
    let scaled = weights.times(factor.max(1.0));
    let unlabelled_cost = scaled.unlabelled_cost * if weights.policies_lead() { switches } else { 1.0 };
    Weights { switches, zeta: factor * weights.zeta, unlabelled_cost, ..scaled }
}

/// A stratified sample: about [`SAMPLE_STEPS`] steps at most from the stretches with labels, and as many from
/// the rest.
fn sample_stretches(corpus: &Corpus, pool: &[Stretch], rng: &mut Generator) -> Vec<SampledStretch> {
    let (labelled, unlabelled): (Vec<Stretch>, Vec<Stretch>) =
        pool.iter().cloned().partition(|stretch| corpus.has_label(stretch));
    let mut sample = Vec::new();
    for mut stratum in [labelled, unlabelled] {
        let steps = step_count(&stratum);
        stratum.shuffle(rng);
        stratum.truncate((stratum.len() * SAMPLE_STEPS).div_ceil(steps.max(1)));
        let weight = steps as f64 / step_count(&stratum) as f64;
        sample.extend(stratum.into_iter().map(|stretch| SampledStretch { stretch, weight, solved: None }));
    }
    sample
}

/// The steps of `stretches` to which `label` gives a subtask, whether that is a true label or a guess.
pub(crate) fn labelled_steps(
    corpus: &Corpus,
    layout: &Layout,
    stretches: &[Stretch],
    label: impl Fn(usize) -> Option<usize>,
) -> Vec<Draw> {
    let mut steps = Vec::new();
    for stretch in stretches {
        let mut previous = corpus.starts_episode(stretch).then(|| layout.subtasks());
        for entry in stretch.entries.clone() {
            if let Some(subtask) = label(entry) {
                steps.push(Draw { entry, previous, subtask });
            }
            previous = label(entry);
        }
    }
    steps
}
