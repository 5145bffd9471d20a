//! What an E-step hands to the M-step: expected counts, and the likelihood loss that they define.

use burn::tensor::Tensor;
use rand::RngExt;

use super::jitter::Jitter;
use crate::device::{matrix, take_rows};
use crate::inference::{Corpus, Inference};
use crate::learn::crew::Apprentice;
use crate::learn::distribution::{Gaussian, log_softmax};
use crate::model::Level;
use crate::numeric::one_hot;

/// A labelled step is drawn this many times as often, which keeps EM from drifting away from the labels' meaning.
const LABELLED_WEIGHT: usize = 3;

/// Each step also counts this much after every previous subtask. Where the data never had an agent hold the wrong
/// one, ζ then learns to switch to what the observation calls for. More makes decoding invent switches.
const BACK_OFF: f32 = 0.0005;

/// In sparse data, each step also counts this much for the open actions, shared evenly. Without it, π is sure of
/// itself far from what it has seen, and a few surprises outweigh all other held-out steps.
const SMOOTHING: f32 = 0.02;

/// The log standard deviation at which a continuous action value has weight 1.
const TYPICAL_LOG_SPREAD: f32 = -2.0;

/// For some of a corpus's entries, the probability of each subtask and of each transition into it.
#[derive(Default)]
pub(in crate::learn) struct Targets {
    count: usize,
    entries: Vec<usize>,
    subtasks: Vec<f32>,
    transitions: Vec<f32>,
    /// What batches are drawn from: each index, as many times as it counts.
    pool: Vec<usize>,
}

impl Targets {
    /// From the entries that have a label, in the episodes that `keep` accepts.
    pub fn of_labels(
        corpus: &Corpus,
        count: usize,
        labels: &[Option<usize>],
        keep: impl Fn(usize) -> bool,
    ) -> Self {
        let mut targets = Self { count, ..Self::default() };
        let size = (count + 1) * count;
        for (_, entries) in corpus.episodes.iter().enumerate().filter(|&(episode, _)| keep(episode)) {
            for (entry, label) in entries.clone().filter_map(|entry| Some((entry, labels[entry]?))) {
                let previous = if entry == entries.start { Some(count) } else { labels[entry - 1] };
                targets.push(corpus, entry);
                targets.subtasks.extend(one_hot(label, count));
                targets
                    .transitions
                    .extend(one_hot(previous.map_or(size, |previous| previous * count + label), size));
            }
        }
        targets
    }

    /// From inference on each episode that `keep` accepts.
    pub fn of_answers(
        corpus: &Corpus,
        count: usize,
        answers: &[Inference],
        keep: impl Fn(usize) -> bool,
    ) -> Self {
        let (mut targets, mut counts) = (Self { count, ..Self::default() }, vec![0.0; (count + 1) * count]);
        for (episode, answer) in answers.iter().enumerate().filter(|&(episode, _)| keep(episode)) {
            for (step, entry) in corpus.episodes[episode].clone().enumerate() {
                answer.transition_counts(step, &mut counts);
                targets.push(corpus, entry);
                targets.subtasks.extend_from_slice(answer.probabilities(step));
                targets.transitions.extend_from_slice(&counts);
            }
        }
        targets
    }

    fn push(&mut self, corpus: &Corpus, entry: usize) {
        let weight = if corpus.entries[entry].label.is_some() { LABELLED_WEIGHT } else { 1 };
        self.pool.extend(std::iter::repeat_n(self.entries.len(), weight));
        self.entries.push(entry);
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// An entry of the corpus, with its subtask probabilities and its transition counts.
    pub fn get(&self, index: usize) -> (usize, &[f32], &[f32]) {
        let size = (self.count + 1) * self.count;
        (
            self.entries[index],
            &self.subtasks[index * self.count..][..self.count],
            &self.transitions[index * size..][..size],
        )
    }

    /// One level's expected negative log-likelihood a step, on a fresh batch.
    pub fn loss(
        &self,
        apprentice: &mut Apprentice,
        level: Level,
        batch: usize,
        jitter: &Jitter,
    ) -> Tensor<1> {
        let Apprentice { model, corpus, table, rng, .. } = apprentice;
        let (layout, device, count) = (model.layout(), model.device(), self.count);
        let drawn: Vec<_> =
            (0..batch).map(|_| self.get(self.pool[rng.random_range(0..self.pool.len())])).collect();
        let group = table.group(drawn.iter().map(|&(entry, ..)| (corpus.entries[entry].row, 0)), Some(level));
        let inputs = jitter.apply(table.inputs(&group, level), &group, rng);
        let outputs = match level {
            Level::Subtask => model.subtask_logits(inputs),
            Level::Action => table.close_all(&group, model.action_outputs(inputs)),
        };
        let [rows, options, width] = outputs.dims();
        let outputs = outputs.reshape([rows * options, width]);

        if level == Level::Action && !layout.is_discrete() {
            let outputs = take_rows(
                outputs,
                group.positions.iter().flat_map(|position| position * count..(position + 1) * count),
            );
            let actions = drawn.iter().flat_map(|&(entry, ..)| corpus.action(entry).repeat(count)).collect();
            let weights = drawn.iter().flat_map(|&(_, subtasks, _)| subtasks).copied().collect();
            let (policy, actions) =
                (Gaussian::new(layout.head(), outputs), matrix(actions, width / 2, &device));
            // The plain likelihood neglects the means wherever the spread is wide, which is where they are hardest.
            let emphasis = (policy.log_spreads.clone().without_autodiff() - TYPICAL_LOG_SPREAD).exp();
            let densities = (policy.log_densities(actions) * emphasis).sum_dim(1);
            return (densities * matrix(weights, 1, &device)).sum() / -(batch as f32);
        }
        let mut counts = vec![0.0; rows * options * width];
        for (&(entry, subtasks, transitions), position) in drawn.iter().zip(&group.positions) {
            let cells = &mut counts[position * options * width..][..options * width];
            if level == Level::Subtask {
                add(cells.iter_mut(), transitions.iter().copied());
                add(cells.iter_mut(), subtasks.iter().cycle().map(|share| BACK_OFF * share));
                continue;
            }
            add(
                cells[corpus.action(entry)[0] as usize..].iter_mut().step_by(width),
                subtasks.iter().copied(),
            );
            if jitter.is_sparse() {
                let mask = layout.mask_of(corpus.row(layout, entry));
                let each = SMOOTHING / mask.iter().sum::<f32>();
                let extras =
                    subtasks.iter().flat_map(|share| mask.iter().map(move |open| each * share * open));
                add(cells.iter_mut(), extras);
            }
        }
        (log_softmax(outputs) * matrix(counts, width, &device)).sum() / -(batch as f32)
    }
}

fn add<'a>(counts: impl Iterator<Item = &'a mut f32>, extras: impl Iterator<Item = f32>) {
    counts.zip(extras).for_each(|(count, extra)| *count += extra);
}
