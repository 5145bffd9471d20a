//! Folds for cross-validation: which steps each learns from, and which it is tested on.

use std::collections::HashMap;

use crate::inference::{Corpus, Stretch};
use crate::numeric::evenly;

pub(crate) const MOST_FOLDS: usize = 3;
/// EM works on pieces of at most this many steps, so that nothing grows with the length of an episode.
const PIECE: usize = 500;
/// Labels that lie no farther apart than this count as one labelled stretch.
const BRIDGED: usize = 32;
/// Held-out labels are decoded with this many steps around them, as they would be within a whole recording.
const SURROUNDINGS: usize = 100;
/// If one recording has more than this share of the labels, the others cannot teach it, so it is cut into blocks.
const LARGEST_SHARE: f64 = 0.8;
const BLOCKS: usize = 6;

#[derive(Clone, Default)]
pub(crate) struct Fold {
    /// What it learns from, in pieces.
    pub training: Vec<Stretch>,
    /// The labelled stretches within that.
    pub labelled: Vec<Stretch>,
    /// Its held-out labels with their surroundings. Empty if the labels allow no cross-validation.
    pub tested: Vec<Stretch>,
    /// The held-out pieces whose likelihood tells when to stop: those, and a share of the unlabelled recordings.
    pub watched: Vec<Stretch>,
}

pub(crate) struct Folds {
    /// Two or more if the labels allow cross-validation, and otherwise one.
    pub each: Vec<Fold>,
    /// Every step, in pieces.
    pub all: Vec<Stretch>,
    /// Every labelled stretch.
    pub labelled: Vec<Stretch>,
    /// The number of each trajectory's recording.
    pub recordings: Vec<usize>,
    /// Whether each recording with labels lies within one fold.
    pub whole_recordings: bool,
}

/// Stretches that stay together, because a model that had seen one would find the others too easy.
type Group = Vec<Stretch>;

impl Folds {
    /// `share` of the recordings without labels are held out of every fold.
    pub fn new(corpus: &Corpus, share: f32) -> Self {
        let recordings = recording_numbers(corpus);
        let mut groups: Vec<Group> = vec![Vec::new(); recordings.iter().max().map_or(0, |last| last + 1)];
        corpus.stretches().for_each(|stretch| groups[recordings[stretch.trajectory]].push(stretch));
        groups.retain(|group| !group.is_empty());
        let (mut labelled, mut unlabelled): (Vec<Group>, Vec<Group>) =
            groups.into_iter().partition(|group| label_count(corpus, group) > 0);

        let counts = labelled.iter().map(|group| label_count(corpus, group) as f64);
        let whole_recordings = counts.clone().fold(0.0, f64::max) <= LARGEST_SHARE * counts.sum::<f64>();
        let dealt =
            if whole_recordings { deal(corpus, &labelled) } else { deal(corpus, &blocks(corpus, &labelled)) };
        if dealt.is_empty() {
            // Labels that cannot be cross-validated are too few to hold any out, unless nothing else can be.
            if unlabelled.len() < 2 {
                unlabelled = std::mem::take(&mut labelled).into_iter().chain(unlabelled).collect();
            }
        }
        let wanted = (unlabelled.len() as f32 * share).ceil() as usize;
        let set_aside = evenly(&unlabelled, wanted.min(unlabelled.len().saturating_sub(1))).concat();

        let each = match (dealt.is_empty(), set_aside.is_empty()) {
            (false, _) => dealt.iter().map(|held_out| Fold::new(corpus, held_out, &set_aside)).collect(),
            (true, false) => vec![Fold::new(corpus, &[], &set_aside)],
            (true, true) => vec![Fold::new(corpus, &[], &tails(corpus, share))],
        };
        let whole: Vec<Stretch> = corpus.stretches().collect();
        Self {
            each,
            all: in_pieces(&whole),
            labelled: labelled_runs(corpus, &whole, BRIDGED),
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
        let rest = without(corpus, &[held_out, set_aside].concat());
        let tested: Vec<Stretch> =
            held_out.iter().flat_map(|stretch| around_labels(corpus, stretch)).collect();
        Self {
            training: in_pieces(&rest),
            labelled: labelled_runs(corpus, &rest, BRIDGED),
            watched: in_pieces(&[&tested, set_aside].concat()),
            tested,
        }
    }

    /// The same fold for only some of the stretches.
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
    stretches.iter().flat_map(|stretch| stretch.pieces(PIECE)).collect()
}

/// Stretches spread evenly over the given ones, with about so many steps in all, or all if they have no more.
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

/// Cuts the recordings into spans of time with about equally many labels. Teammates are cut at the same moments.
fn blocks(corpus: &Corpus, recordings: &[Group]) -> Vec<Group> {
    let stretches = recordings.concat();
    // For each episode and step: its labels, and then the labels before it.
    let mut before: Vec<Vec<usize>> = Vec::new();
    for Stretch { trajectory, entries } in &stretches {
        let episode = corpus.sources[*trajectory].episode;
        before.resize(before.len().max(episode + 1), Vec::new());
        let own = &mut before[episode];
        own.resize(own.len().max(corpus.entries[entries.end - 1].step() + 1), 0);
        corpus.entries[entries.clone()]
            .iter()
            .for_each(|entry| own[entry.step()] += usize::from(entry.label().is_some()));
    }
    let mut total = 0;
    before.iter_mut().flatten().for_each(|count| total += std::mem::replace(count, total));

    let mut blocks = vec![Group::new(); BLOCKS];
    for Stretch { trajectory, entries } in stretches {
        let before = &before[corpus.sources[trajectory].episode];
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

/// Gives each group to the fold that has least of its labels so far. There are no folds unless there are two
/// groups and two subtasks.
fn deal(corpus: &Corpus, groups: &[Group]) -> Vec<Group> {
    let mut totals = [0.0; crate::limits::SUBTASKS];
    groups.iter().flat_map(|group| labels(corpus, group)).for_each(|label| totals[label] += 1.0);
    if groups.len() < 2 || totals.iter().filter(|&&total| total > 0.0).count() < 2 {
        return Vec::new();
    }
    let count = groups.len().min(MOST_FOLDS);
    let (mut folds, mut shares, mut sizes) =
        (vec![Group::new(); count], vec![totals.map(|_| 0.0); count], vec![0; count]);
    for group in groups {
        let overlap = |fold: usize| labels(corpus, group).map(|label| shares[fold][label]).sum::<f64>();
        let ranks = (0..count).map(|fold| (overlap(fold), sizes[fold], fold));
        let (.., fold) =
            ranks.reduce(|least, rank| if rank < least { rank } else { least }).unwrap_or_default();
        labels(corpus, group).for_each(|label| shares[fold][label] += 1.0 / totals[label]);
        sizes[fold] += label_count(corpus, group);
        folds[fold].extend_from_slice(group);
    }
    folds
}

/// The end of every trajectory, for where there is only one recording.
fn tails(corpus: &Corpus, share: f32) -> Vec<Stretch> {
    let tail = |stretch: Stretch| {
        let start = stretch.entries.end - (share * stretch.len() as f32) as usize;
        Stretch { entries: start..stretch.entries.end, ..stretch }
    };
    corpus.stretches().map(tail).filter(|stretch| stretch.len() > 0).collect()
}

/// The runs of labels within each stretch. A run goes on over at most `bridged` steps without one.
fn labelled_runs(corpus: &Corpus, stretches: &[Stretch], bridged: usize) -> Vec<Stretch> {
    let mut runs: Vec<Stretch> = Vec::new();
    for Stretch { trajectory, entries } in stretches {
        let first = runs.len();
        for entry in entries.clone().filter(|&entry| corpus.entries[entry].label().is_some()) {
            match runs[first..].last_mut() {
                Some(last) if entry - last.entries.end <= bridged => last.entries.end = entry + 1,
                _ => runs.push(Stretch { trajectory: *trajectory, entries: entry..entry + 1 }),
            }
        }
    }
    runs
}

fn around_labels(corpus: &Corpus, stretch: &Stretch) -> Vec<Stretch> {
    let runs = labelled_runs(corpus, std::slice::from_ref(stretch), 2 * SURROUNDINGS);
    runs.iter().map(|run| run.widened(SURROUNDINGS, &stretch.entries)).collect()
}

/// What is left of the corpus's trajectories without some stretches.
fn without(corpus: &Corpus, removed: &[Stretch]) -> Vec<Stretch> {
    let mut is_removed = vec![false; corpus.entries.len()];
    removed.iter().for_each(|stretch| is_removed[stretch.entries.clone()].fill(true));
    let mut rest = Vec::new();
    for Stretch { trajectory, entries } in corpus.stretches() {
        let mut start = entries.start;
        for run in is_removed[entries].chunk_by(bool::eq) {
            rest.extend((!run[0]).then_some(Stretch { trajectory, entries: start..start + run.len() }));
            start += run.len();
        }
    }
    rest
}

#[cfg(test)]
mod tests;
