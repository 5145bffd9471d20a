//! Folds for cross-validation: which steps each learns from, and which it is tested on.

use std::collections::HashMap;

use crate::inference::{Corpus, Stretch};
use crate::numeric::evenly;

pub(crate) const MOST_FOLDS: usize = 3;
/// EM works on pieces of at most this many steps, so that nothing grows with the length of an episode.
const PIECE_STEPS: usize = 500;
/// Decoding takes pieces of at most this many steps, which bounds its memory.
pub(crate) const LONG_PIECE_STEPS: usize = 4096;
/// Labels with at most this many unlabelled steps between them count as one labelled stretch.
const LONGEST_GAP: usize = 32;
/// Held-out labels are decoded with this many steps of context on each side, as they would be within a whole
/// recording.
const CONTEXT_STEPS: usize = 100;
/// If one recording has more than this fraction of the labels, holding it out would leave too few to train
/// on. Blocks of time are then held out instead of whole recordings.
const LARGEST_FRACTION: f64 = 0.8;
/// The number of such blocks.
const BLOCKS: usize = 6;

#[derive(Clone, Default)]
pub(crate) struct Fold {
    /// The steps that the fold trains on, in pieces.
    pub training: Vec<Stretch>,
    /// The labelled stretches within `training`.
    pub labelled: Vec<Stretch>,
    /// The held-out labels, with their context. Empty if the labels allow no cross-validation.
    pub tested: Vec<Stretch>,
    /// The held-out pieces whose likelihood decides early stopping: `tested`, and the steps that are set
    /// aside from every fold.
    pub watched: Vec<Stretch>,
}

pub(crate) struct Folds {
    /// Two or more if the labels allow cross-validation, and otherwise one.
    pub each: Vec<Fold>,
    /// Every step, in pieces.
    pub pieces: Vec<Stretch>,
    /// Every labelled stretch.
    pub labelled: Vec<Stretch>,
    /// For each trajectory, the index of its recording.
    pub recordings: Vec<usize>,
    /// Whether each recording with labels lies within one fold.
    pub whole_recordings: bool,
}

/// Stretches that stay together, because a model that had seen one would find the others too easy.
type Group = Vec<Stretch>;

impl Folds {
    /// Splits a corpus into folds. `validation_fraction` of the recordings without labels are set aside from
    /// every fold, for early stopping.
    pub fn new(corpus: &Corpus, validation_fraction: f32) -> Self {
        let recordings = recording_numbers(corpus);
        let mut groups: Vec<Group> = vec![Vec::new(); recordings.iter().max().map_or(0, |last| last + 1)];
        corpus.stretches().for_each(|stretch| groups[recordings[stretch.trajectory]].push(stretch));
        groups.retain(|group| !group.is_empty());
        let (labelled, mut unlabelled): (Vec<Group>, Vec<Group>) =
            groups.into_iter().partition(|group| label_count(corpus, group) > 0);

        let counts = labelled.iter().map(|group| label_count(corpus, group) as f64);
        let whole_recordings = counts.clone().fold(0.0, f64::max) <= LARGEST_FRACTION * counts.sum::<f64>();
        let held_out_by_fold = if whole_recordings {
            assign_to_folds(corpus, &labelled)
        } else {
            assign_to_folds(corpus, &time_blocks(corpus, &labelled))
        };
        // Labels that cannot be cross-validated are too few to set any aside, unless nothing else can be.
        if held_out_by_fold.is_empty() && unlabelled.len() < 2 {
            unlabelled = labelled.into_iter().chain(unlabelled).collect();
        }
        let wanted = (unlabelled.len() as f32 * validation_fraction).ceil() as usize;
        let set_aside = evenly(&unlabelled, wanted.min(unlabelled.len().saturating_sub(1))).concat();

        let each = match (held_out_by_fold.is_empty(), set_aside.is_empty()) {
            (false, _) => {
                held_out_by_fold.iter().map(|held_out| Fold::new(corpus, held_out, &set_aside)).collect()
            }
            (true, false) => vec![Fold::new(corpus, &[], &set_aside)],
            (true, true) => vec![Fold::new(corpus, &[], &tails(corpus, validation_fraction))],
        };
        let whole: Vec<Stretch> = corpus.stretches().collect();
        Self {
            each,
            pieces: in_pieces(&whole),
            labelled: labelled_runs(corpus, &whole, LONGEST_GAP),
            recordings,
            whole_recordings,
        }
    }

    pub fn holds_out_labels(&self) -> bool {
        !self.each[0].tested.is_empty()
    }
}

impl Fold {
    fn new(corpus: &Corpus, held_out: &[Stretch], set_aside: &[Stretch]) -> Self {
        let rest = complement(corpus, &[held_out, set_aside].concat());
        let tested: Vec<Stretch> =
            held_out.iter().flat_map(|stretch| around_labels(corpus, stretch)).collect();
        Self {
            training: in_pieces(&rest),
            labelled: labelled_runs(corpus, &rest, LONGEST_GAP),
            watched: in_pieces(&[&tested, set_aside].concat()),
            tested,
        }
    }

    /// This fold with only the stretches that `keep` accepts.
    pub fn restricted(&self, keep: impl Fn(&Stretch) -> bool) -> Self {
        let [training, labelled, tested, watched] =
            [&self.training, &self.labelled, &self.tested, &self.watched]
                .map(|stretches| stretches.iter().filter(|stretch| keep(stretch)).cloned().collect());
        Self { training, labelled, tested, watched }
    }

    /// An entry's label, if this fold may learn from it.
    pub fn label(&self, corpus: &Corpus, entry: usize) -> Option<usize> {
        let run = self.labelled.get(self.labelled.partition_point(|run| run.entries.end <= entry))?;
        corpus.entries[entry].label().filter(|_| run.entries.contains(&entry))
    }
}

pub(crate) fn step_count(stretches: &[Stretch]) -> usize {
    stretches.iter().map(Stretch::len).sum()
}

pub(crate) fn in_pieces(stretches: &[Stretch]) -> Vec<Stretch> {
    stretches.iter().flat_map(|stretch| stretch.pieces(PIECE_STEPS)).collect()
}

pub(crate) fn in_long_pieces(stretches: &[Stretch]) -> Vec<Stretch> {
    stretches.iter().flat_map(|stretch| stretch.pieces(LONG_PIECE_STEPS)).collect()
}

/// An evenly spaced selection of the stretches, with about `steps` steps in all. If they have no more than
/// that, all are kept.
pub(crate) fn thinned(stretches: &[Stretch], steps: usize) -> Vec<Stretch> {
    evenly(stretches, (stretches.len() * steps).div_ceil(step_count(stretches).max(1)))
}

fn recording_numbers(corpus: &Corpus) -> Vec<usize> {
    let mut numbers = HashMap::new();
    let number = |recording| {
        let next = numbers.len();
        *numbers.entry(recording).or_insert(next)
    };
    corpus.sources.iter().map(|source| source.recording()).map(number).collect()
}

fn labels<'a>(corpus: &'a Corpus, stretches: &'a [Stretch]) -> impl Iterator<Item = usize> {
    stretches.iter().flat_map(|stretch| corpus.labels(stretch.entries.clone()).flatten())
}

fn label_count(corpus: &Corpus, stretches: &[Stretch]) -> usize {
    labels(corpus, stretches).count()
}

/// For each episode and each of its steps, how many labels of these stretches come before that step, counting
/// through the episodes in order. Also returns the total number of labels.
fn cumulative_label_counts(corpus: &Corpus, stretches: &[Stretch]) -> (Vec<Vec<usize>>, usize) {
    let mut counts: Vec<Vec<usize>> = Vec::new();
    for Stretch { trajectory, entries } in stretches {
        let episode = corpus.sources[*trajectory].episode;
        counts.resize(counts.len().max(episode + 1), Vec::new());
        let by_step = &mut counts[episode];
        by_step.resize(by_step.len().max(corpus.entries[entries.end - 1].step() + 1), 0);
        for entry in &corpus.entries[entries.clone()] {
            by_step[entry.step()] += usize::from(entry.label().is_some());
        }
    }
    let mut total = 0;
    for count in counts.iter_mut().flatten() {
        let at_this_step = std::mem::replace(count, total);
        total += at_this_step;
    }
    (counts, total)
}

/// Cuts the recordings into spans of time with about equally many labels. Teammates are cut at the same moments.
fn time_blocks(corpus: &Corpus, recordings: &[Group]) -> Vec<Group> {
    let stretches = recordings.concat();
    let (labels_before, total) = cumulative_label_counts(corpus, &stretches);
    let mut blocks = vec![Group::new(); BLOCKS];
    for Stretch { trajectory, entries } in stretches {
        let before = &labels_before[corpus.sources[trajectory].episode];
        let block = |step: usize| (before[step] * BLOCKS / total).min(BLOCKS - 1);
        let mut start = entries.start;
        for part in corpus.entries[entries].chunk_by(|left, right| block(left.step()) == block(right.step()))
        {
            let stretch = Stretch { trajectory, entries: start..start + part.len() };
            blocks[block(part[0].step())].extend(around_labels(corpus, &stretch));
            start += part.len();
        }
    }
    blocks.retain(|block| !block.is_empty());
    blocks
}

/// Stratifies the groups: each goes to the fold that so far has least of the subtasks that the group is
/// labelled with. Returns each fold's held-out stretches, or nothing if there are fewer than two groups or
/// two labelled subtasks.
fn assign_to_folds(corpus: &Corpus, groups: &[Group]) -> Vec<Group> {
    let mut totals = [0.0; crate::limits::SUBTASKS];
    groups.iter().flat_map(|group| labels(corpus, group)).for_each(|label| totals[label] += 1.0);
    if groups.len() < 2 || totals.iter().filter(|&&total| total > 0.0).count() < 2 {
        return Vec::new();
    }
    let count = groups.len().min(MOST_FOLDS);
    let mut folds = vec![Group::new(); count];
    // For each fold and subtask, the fraction of that subtask's labels that the fold holds.
    let mut fractions = vec![totals.map(|_| 0.0); count];
    let mut sizes = vec![0; count];
    for group in groups {
        let overlap = |fold: usize| labels(corpus, group).map(|label| fractions[fold][label]).sum::<f64>();
        let ranks = (0..count).map(|fold| (overlap(fold), sizes[fold], fold));
        let (.., fold) =
            ranks.reduce(|least, rank| if rank < least { rank } else { least }).unwrap_or_default();
        labels(corpus, group).for_each(|label| fractions[fold][label] += 1.0 / totals[label]);
        sizes[fold] += label_count(corpus, group);
        folds[fold].extend_from_slice(group);
    }
    folds
}

/// The last `fraction` of every trajectory. It is set aside when no whole recording can be.
fn tails(corpus: &Corpus, fraction: f32) -> Vec<Stretch> {
    let tail = |stretch: Stretch| {
        let start = stretch.entries.end - (fraction * stretch.len() as f32) as usize;
        Stretch { entries: start..stretch.entries.end, ..stretch }
    };
    corpus.stretches().map(tail).filter(|stretch| stretch.len() > 0).collect()
}

/// The runs of labels within each stretch. A run continues across gaps of up to `longest_gap` unlabelled steps.
fn labelled_runs(corpus: &Corpus, stretches: &[Stretch], longest_gap: usize) -> Vec<Stretch> {
    let mut runs: Vec<Stretch> = Vec::new();
    for Stretch { trajectory, entries } in stretches {
        let first = runs.len();
        for entry in entries.clone().filter(|&entry| corpus.entries[entry].label().is_some()) {
            match runs[first..].last_mut() {
                Some(last) if entry - last.entries.end <= longest_gap => last.entries.end = entry + 1,
                _ => runs.push(Stretch { trajectory: *trajectory, entries: entry..entry + 1 }),
            }
        }
    }
    runs
}

/// The parts of a stretch that have labels, each with its context.
fn around_labels(corpus: &Corpus, stretch: &Stretch) -> Vec<Stretch> {
    let runs = labelled_runs(corpus, std::slice::from_ref(stretch), 2 * CONTEXT_STEPS);
    runs.iter().map(|run| run.widened(CONTEXT_STEPS, &stretch.entries)).collect()
}

/// The corpus's trajectories with the `removed` stretches cut out.
fn complement(corpus: &Corpus, removed: &[Stretch]) -> Vec<Stretch> {
    let mut is_removed = vec![false; corpus.entries.len()];
    removed.iter().for_each(|stretch| is_removed[stretch.entries.clone()].fill(true));
    let mut rest = Vec::new();
    for Stretch { trajectory, entries } in corpus.stretches() {
        let mut start = entries.start;
        for run in is_removed[entries].chunk_by(bool::eq) {
            if !run[0] {
                rest.push(Stretch { trajectory, entries: start..start + run.len() });
            }
            start += run.len();
        }
    }
    rest
}

#[cfg(test)]
mod tests;
