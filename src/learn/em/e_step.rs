//! The E-step: the posterior over subtasks on a sample of stretches, and steps drawn from it.

use std::collections::HashMap;

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::error::Result;
use crate::inference::{
    Corpus, Inference, Potentials, Stretch, SubtaskInference, Tables, Testimony, testimonies,
};
use crate::learn::folds::step_count;
use crate::model::{AgentModel, Decoder, Layout, View, Weights};
use crate::random::{self, Generator};

/// An E-step takes up to this many steps from the stretches with labels, and as many from those without.
const SAMPLE_STEPS: usize = 6000;

/// One step, with subtasks drawn from the posterior.
#[derive(Clone, Copy)]
pub(crate) struct Draw {
    pub entry: usize,
    /// The number of subtasks at an episode's start, and `None` where it is not known.
    pub previous: Option<usize>,
    pub subtask: usize,
}

/// What EM learns from.
#[derive(Clone, Copy)]
pub(crate) struct Training<'a> {
    pub corpus: &'a Corpus,
    pub stretches: &'a [Stretch],
    /// Its evidence is weighed into the posterior.
    pub decoder: &'a Decoder,
    pub inference: &'a dyn SubtaskInference,
    /// What an unlabelled step counts for, beside a labelled one.
    pub unlabelled_weight: f64,
}

/// A stretch, with the likeliest subtask at each of its steps.
pub(crate) type Guessed = (Stretch, Vec<usize>);

/// What the sources have said of each stretch that has been sampled, by its entries.
#[derive(Default)]
pub(super) struct TestimonyCache(HashMap<std::ops::Range<usize>, Testimony>);

pub(super) struct Posterior {
    /// That of the actions, for each step.
    pub log_likelihood: f64,
    stretches: Vec<Stretch>,
    tables: Vec<Potentials>,
    answers: Vec<Inference>,
    /// How many stretches of the whole each of these stands for.
    multiples: Vec<f64>,
}

impl Posterior {
    /// Runs inference on a fresh sample of the stretches, with the labels held and the evidence weighed in.
    pub fn of(
        model: &dyn AgentModel,
        training: &Training<'_>,
        cache: &mut TestimonyCache,
        rng: &mut Generator,
    ) -> Result<Self> {
        let Training { corpus, decoder, inference, .. } = *training;
        let (stretches, multiples) = sample(corpus, training.stretches, rng);
        let tables = Tables::new(model, corpus, &stretches);
        let plain = tables.plain()?;
        let total: f64 = plain.step_log_likelihoods()?.iter().flatten().sum();
        let log_likelihood = total / step_count(&stretches) as f64;

        // Where the labels leave no doubt, evidence can change nothing.
        let is_new =
            |stretch: &&Stretch| corpus.leaves_doubt(stretch) && !cache.0.contains_key(&stretch.entries);
        let new: Vec<Stretch> = stretches.iter().filter(is_new).cloned().collect();
        let found = testimonies(decoder, (model.layout(), &model.device()), corpus, &new, View::Whole)?;
        cache.0.extend(new.into_iter().map(|stretch| stretch.entries).zip(found));

        let weights = with_whole_transitions(&decoder.weights[View::Whole as usize]);
        let silence = Testimony::new();
        let heard: Vec<_> =
            stretches.iter().map(|stretch| cache.0.get(&stretch.entries).unwrap_or(&silence)).collect();
        let mut weighed = plain.weighed(decoder, &weights, &heard, &tables.starts());
        let answers = corpus.solve_unmerged(&mut weighed, &stretches, inference)?;
        Ok(Self { log_likelihood, stretches, tables: weighed.into_tables()?, answers, multiples })
    }

    pub fn guesses(self) -> Vec<Guessed> {
        self.stretches.into_iter().zip(self.answers.iter().map(|answer| answer.subtasks().to_vec())).collect()
    }

    /// Draws steps, each with its subtask and the one before.
    pub fn draws(&self, training: &Training<'_>, count: usize, rng: &mut Generator) -> Vec<Draw> {
        let Training { corpus, unlabelled_weight, .. } = *training;
        let (mut steps, mut total) = (Vec::new(), 0.0);
        for (index, (stretch, multiple)) in self.stretches.iter().zip(&self.multiples).enumerate() {
            for (step, label) in corpus.labels(stretch.entries.clone()).enumerate() {
                total += multiple * if label.is_some() { 1.0 } else { unlabelled_weight };
                steps.push((total, index, step));
            }
        }
        let draw = |_| {
            let point = rng.random::<f64>() * total;
            let (_, index, step) =
                steps[steps.partition_point(|(end, ..)| *end < point).min(steps.len() - 1)];
            let (stretch, answer, table) =
                (&self.stretches[index], &self.answers[index], &self.tables[index]);
            let subtask = random::weighted_draw(answer.probabilities(step), rng);
            let previous = match step {
                0 => corpus.starts_episode(stretch).then(|| table.subtasks()),
                _ => Some(random::weighted_draw(&answer.previous_shares(table, step, subtask), rng)),
            };
            Draw { entry: stretch.entries.start + step, previous, subtask }
        };
        (0..count).map(draw).collect()
    }
}

/// Decoding may weigh the transitions more or less than in full. Paths drawn under those weights would teach ζ to
/// switch too seldom or too often, and more so in every round. So in the E-step they count exactly once.
///
/// Where ζ leads, it would likewise learn the cost of a subtask without labels anew in every round, until that
/// subtask was gone. So only the counted switches' share of the cost applies.
fn with_whole_transitions(weights: &Weights) -> Weights {
    let factor = 1.0 / (weights.switches + weights.zeta);
    let (switches, scaled) = (factor * weights.switches, weights.times(factor.max(1.0)));
    let unlabelled_cost = scaled.unlabelled_cost * if weights.policies_lead() { switches } else { 1.0 };
    Weights { switches, zeta: factor * weights.zeta, unlabelled_cost, ..scaled }
}

fn sample(corpus: &Corpus, pool: &[Stretch], rng: &mut Generator) -> (Vec<Stretch>, Vec<f64>) {
    let kinds: (Vec<Stretch>, Vec<Stretch>) =
        pool.iter().cloned().partition(|stretch| corpus.has_label(stretch));
    let (mut stretches, mut multiples) = (Vec::new(), Vec::new());
    for mut kind in [kinds.0, kinds.1] {
        let steps = step_count(&kind);
        kind.shuffle(rng);
        kind.truncate((kind.len() * SAMPLE_STEPS).div_ceil(steps.max(1)));
        multiples.resize(multiples.len() + kind.len(), steps as f64 / step_count(&kind) as f64);
        stretches.extend(kind);
    }
    (stretches, multiples)
}

/// The steps of some stretches that have a label, true or guessed.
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
            steps.extend(label(entry).map(|subtask| Draw { entry, previous, subtask }));
            previous = label(entry);
        }
    }
    steps
}
