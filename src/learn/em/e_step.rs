//! The E-step: the posterior over subtasks on a sample of stretches, and steps drawn from it.

use std::collections::HashMap;

use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::holdout::step_count;
use crate::error::{Result, in_order};
use crate::inference::{Corpus, Decoder, Forward, Inference, Potentials, Stretch, evidence, weigh};
use crate::learn::parts::roles::Role;
use crate::model::{Evidence, Recogniser, View, Weights};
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

/// The recogniser's evidence for each stretch that has been asked for, by its entries.
#[derive(Default)]
pub(super) struct EvidenceCache(HashMap<std::ops::Range<usize>, Evidence>);

pub(crate) struct Posterior {
    pub stretches: Vec<Stretch>,
    pub tables: Vec<Potentials>,
    answers: Vec<Inference>,
    /// How many stretches of the whole each of these stands for.
    multiples: Vec<f64>,
}

impl Posterior {
    /// Runs inference on a fresh sample of the stretches, with the labels held and the evidence weighed in.
    pub(super) fn of(
        role: &mut Role,
        pool: &[Stretch],
        recogniser: Option<&Recogniser>,
        cache: &mut EvidenceCache,
    ) -> Result<Self> {
        let (stretches, multiples) = sample(&role.corpus, pool, &mut role.rng);
        let decoder = Decoder::new(&*role.model, &role.corpus, &stretches)?;
        let mut tables = decoder.plain();
        let likelihoods = in_order(tables.par_iter().map(|table| Forward::run(table, |_, _, _| ())))?;
        role.tally.note("log_likelihood", likelihoods.iter().sum::<f64>() / step_count(&stretches) as f64);

        if let Some(recogniser) = recogniser {
            let new: Vec<Stretch> = stretches
                .iter()
                .filter(|one| has_gaps(&role.corpus, one))
                .filter(|one| !cache.0.contains_key(&one.entries))
                .cloned()
                .collect();
            let found = evidence(recogniser, role.model.layout(), &role.corpus, &new, View::Whole)?;
            cache.0.extend(new.into_iter().map(|stretch| stretch.entries).zip(found));
            let weights = with_whole_transitions(recogniser.design.weights[View::Whole as usize]);
            for ((table, stretch), source) in tables.iter_mut().zip(&stretches).zip(&decoder.excerpt.sources)
            {
                if let Some(evidence) = cache.0.get(&stretch.entries) {
                    *table = weigh(&recogniser.design, &weights, evidence, source.is_start, Some(table));
                }
            }
        }
        let solve =
            |(index, table): (usize, &mut Potentials)| decoder.excerpt.solve(table, index, &*role.inference);
        let answers = in_order(tables.par_iter_mut().enumerate().map(solve))?;
        Ok(Self { stretches, tables, answers, multiples })
    }

    /// Each stretch that has unlabelled steps, with the likeliest subtask at each of its steps.
    pub(super) fn guesses(&self, corpus: &Corpus) -> Vec<(&Stretch, &[usize])> {
        let all = self.stretches.iter().zip(self.answers.iter().map(Inference::subtasks));
        all.filter(|(stretch, _)| has_gaps(corpus, stretch)).collect()
    }

    /// Draws steps, each with its subtask and the one before. An unlabelled step counts `unlabelled_weight`
    /// times as much as a labelled one.
    pub fn draws(
        &self,
        corpus: &Corpus,
        count: usize,
        unlabelled_weight: f64,
        rng: &mut Generator,
    ) -> Vec<Draw> {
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
                0 => (stretch.entries.start == corpus.trajectories[stretch.trajectory].start)
                    .then(|| table.subtasks()),
                _ => Some(random::weighted_draw(&answer.previous_shares(table, step, subtask), rng)),
            };
            Draw { entry: stretch.entries.start + step, previous, subtask }
        };
        (0..count).map(draw).collect()
    }
}

/// Decoding may soften the transitions to keep its probabilities honest. Paths drawn under those would teach ζ to
/// switch too often, so the E-step sharpens every weight until the transitions count in full.
fn with_whole_transitions(weights: Weights) -> Weights {
    weights.times((1.0 / (weights.switches + weights.zeta)).max(1.0))
}

fn has_gaps(corpus: &Corpus, stretch: &Stretch) -> bool {
    corpus.labels(stretch.entries.clone()).any(|label| label.is_none())
}

fn sample(corpus: &Corpus, pool: &[Stretch], rng: &mut Generator) -> (Vec<Stretch>, Vec<f64>) {
    let has_label = |stretch: &Stretch| corpus.labels(stretch.entries.clone()).any(|label| label.is_some());
    let kinds: (Vec<Stretch>, Vec<Stretch>) = pool.iter().cloned().partition(has_label);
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
pub(super) fn labelled_steps(
    role: &Role,
    stretches: &[Stretch],
    label: impl Fn(usize) -> Option<usize>,
) -> Vec<Draw> {
    let (mut steps, count) = (Vec::new(), role.model.layout().subtasks());
    for Stretch { trajectory, entries } in stretches {
        let mut previous = (entries.start == role.corpus.trajectories[*trajectory].start).then_some(count);
        for entry in entries.clone() {
            steps.extend(label(entry).map(|subtask| Draw { entry, previous, subtask }));
            previous = label(entry);
        }
    }
    steps
}
