//! The E-step: the posterior over subtasks on a sample of stretches, and steps drawn from it.

use std::collections::HashMap;

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::error::Result;
use crate::inference::{
    Corpus, Inference, Potentials, Stretch, SubtaskInference, Tables, Testimony, testimonies,
};
use crate::learn::folds::{step_count, thinned};
use crate::model::{AgentModel, Decoder, Layout, View, Weights};
use crate::random::{self, Generator};

/// An E-step takes up to this many steps from the stretches with labels, and as many from those without.
const SAMPLE_STEPS: usize = 6000;
/// Where the labels leave nothing to infer, the log still gets the likelihood of so many steps, always the same ones.
const LOGGED_STEPS: usize = 1500;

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
    /// That of the actions, for each step of the stretches that are in doubt.
    pub log_likelihood: f64,
    sample: Vec<Sampled>,
}

struct Sampled {
    stretch: Stretch,
    /// How many stretches of the whole it stands for.
    multiple: f64,
    /// Its table and what inference made of it. `None` if its labels say all.
    solved: Option<(Potentials, Inference)>,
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
        let mut sample = sample(corpus, training.stretches, rng);
        let is_in_doubt =
            |one: &Sampled| corpus.leaves_doubt(&one.stretch) || !inference.skips_labelled_stretches();
        let mut stretches: Vec<Stretch> =
            sample.iter().filter(|one| is_in_doubt(one)).map(|one| one.stretch.clone()).collect();
        let has_doubt = !stretches.is_empty();
        if !has_doubt {
            stretches = thinned(training.stretches, LOGGED_STEPS);
        }
        let tables = Tables::new(model, corpus, &stretches);
        let plain = tables.plain()?;
        let log_likelihood =
            plain.step_log_likelihoods()?.iter().flatten().sum::<f64>() / step_count(&stretches) as f64;
        if !has_doubt {
            return Ok(Self { log_likelihood, sample });
        }

        let new: Vec<Stretch> =
            stretches.iter().filter(|one| !cache.0.contains_key(&one.entries)).cloned().collect();
        let found = testimonies(decoder, (model.layout(), &model.device()), corpus, &new, View::Whole)?;
        cache.0.extend(new.into_iter().map(|stretch| stretch.entries).zip(found));
        let heard: Vec<&Testimony> = stretches.iter().map(|stretch| &cache.0[&stretch.entries]).collect();

        let weights = with_whole_transitions(&decoder.weights[View::Whole as usize]);
        let mut weighed = plain.weighed(decoder, &weights, &heard, &tables.starts());
        let answers = corpus.solve_unmerged(&mut weighed, &stretches, inference)?;
        for (one, solved) in sample
            .iter_mut()
            .filter(|one| is_in_doubt(one))
            .zip(weighed.into_tables()?.into_iter().zip(answers))
        {
            one.solved = Some(solved);
        }
        Ok(Self { log_likelihood, sample })
    }

    pub fn guesses(self) -> Vec<Guessed> {
        let guessed = |one: Sampled| Some((one.stretch, one.solved?.1.subtasks().to_vec()));
        self.sample.into_iter().filter_map(guessed).collect()
    }

    /// Draws steps, each with its subtask and the one before. It is systematic sampling: one pass picks evenly spaced
    /// points of the steps' weights, and the draws are then shuffled.
    pub fn draws(
        &self,
        training: &Training<'_>,
        subtasks: usize,
        count: usize,
        rng: &mut Generator,
    ) -> Vec<Draw> {
        let Training { corpus, unlabelled_weight, .. } = *training;
        let steps = self.sample.iter().flat_map(|one| {
            let weight = move |label: Option<usize>| {
                one.multiple * if label.is_some() { 1.0 } else { unlabelled_weight }
            };
            corpus
                .labels(one.stretch.entries.clone())
                .enumerate()
                .map(move |(step, label)| (one, step, weight(label)))
        });
        let total: f64 = steps.clone().map(|(.., weight)| weight).sum();
        let (offset, mut passed, mut draws) = (rng.random::<f64>(), 0.0, Vec::with_capacity(count));
        for (one, step, weight) in steps {
            passed += weight;
            let due = count.min((passed / total * count as f64 + offset) as usize);
            draws.resize_with(due, || one.draw(corpus, step, subtasks, rng));
        }
        draws.shuffle(rng);
        draws
    }
}

impl Sampled {
    fn draw(&self, corpus: &Corpus, step: usize, subtasks: usize, rng: &mut Generator) -> Draw {
        let (entry, label) =
            (self.stretch.entries.start + step, |entry: usize| corpus.entries[entry].label());
        let subtask = match &self.solved {
            Some((_, answer)) => random::weighted_draw(answer.probabilities(step), rng),
            None => label(entry).unwrap_or_default(),
        };
        let previous = match (step, &self.solved) {
            (0, _) => corpus.starts_episode(&self.stretch).then_some(subtasks),
            (_, Some((table, answer))) => {
                Some(random::weighted_draw(&answer.previous_shares(table, step, subtask), rng))
            }
            (_, None) => label(entry - 1),
        };
        Draw { entry, previous, subtask }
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

fn sample(corpus: &Corpus, pool: &[Stretch], rng: &mut Generator) -> Vec<Sampled> {
    let kinds: (Vec<Stretch>, Vec<Stretch>) =
        pool.iter().cloned().partition(|stretch| corpus.has_label(stretch));
    let mut sample = Vec::new();
    for mut kind in [kinds.0, kinds.1] {
        let steps = step_count(&kind);
        kind.shuffle(rng);
        kind.truncate((kind.len() * SAMPLE_STEPS).div_ceil(steps.max(1)));
        let multiple = steps as f64 / step_count(&kind) as f64;
        sample.extend(kind.into_iter().map(|stretch| Sampled { stretch, multiple, solved: None }));
    }
    sample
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
