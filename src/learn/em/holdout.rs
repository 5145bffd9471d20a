//! Which steps a role learns from, and which it is checked on.

use std::collections::BTreeSet;

use crate::inference::{Corpus, Stretch};
use crate::numeric::evenly;

/// The labels are split into this many folds, and each is decoded by a recogniser that learned from the others.
pub(super) const FOLDS: usize = 3;
/// EM works on pieces of at most this many steps, so that nothing grows with the length of an episode.
const PIECE: usize = 500;
/// Labels that lie no farther apart than this count as one labelled stretch.
const BRIDGED: usize = 32;
/// With too few labelled episodes for the folds, the labels are cut into about this many blocks.
const BLOCKS: usize = 6;
/// More held-out steps than this would only take time.
const MOST_CHECKED: usize = 8000;
/// Labels are scarce with fewer spells than this for each subtask.
const ENOUGH_SPELLS: usize = 5;

#[derive(Clone, Default)]
pub(super) struct Split {
    /// The labelled stretches of each fold. All are empty unless the labels show two subtasks or more.
    pub folds: [Vec<Stretch>; FOLDS],
    pub whole_episodes: bool,
    /// What ζ and π are checked on: the first fold, and a share of the unlabelled episodes.
    pub checked: Vec<Stretch>,
    /// What they learn from meanwhile.
    pub training: Vec<Stretch>,
    /// Both, and whatever else was held out.
    pub all: Vec<Stretch>,
}

impl Split {
    pub fn new(corpus: &Corpus, share: f32) -> Self {
        let classes: BTreeSet<usize> = corpus.labels(0..corpus.entries.len()).flatten().collect();
        let labelled = if classes.len() > 1 { labelled_stretches(corpus) } else { Vec::new() };
        let episode_of = |stretch: &Stretch| corpus.sources[stretch.trajectory].episode;
        let labelled_episodes = distinct(labelled.iter().map(episode_of));
        let rank =
            |stretch: &Stretch| labelled_episodes.partition_point(|&episode| episode < episode_of(stretch));

        let mut split = Self { whole_episodes: labelled_episodes.len() >= FOLDS, ..Self::default() };
        for own in labelled.chunk_by(|left, right| left.trajectory == right.trajectory) {
            let steps = step_count(own);
            let block =
                if split.whole_episodes { steps } else { steps.div_ceil(BLOCKS / labelled_episodes.len()) };
            let mut before = 0;
            for piece in own.iter().flat_map(|stretch| stretch.pieces(block.min(PIECE))) {
                let (fold, length) =
                    (((before + piece.len() / 2) / block + rank(&piece)) % FOLDS, piece.len());
                split.folds[fold].push(piece);
                before += length;
            }
        }

        let episodes = distinct(corpus.stretches().map(|stretch| episode_of(&stretch)));
        let unlabelled: Vec<usize> = episodes
            .iter()
            .copied()
            .filter(|episode| labelled_episodes.binary_search(episode).is_err())
            .collect();
        let wanted = (unlabelled.len() as f32 * share).ceil() as usize;
        let chosen = evenly(&unlabelled, wanted.min(unlabelled.len().saturating_sub(1)));
        let mut held = split.folds[0].clone();
        held.extend(corpus.stretches().filter(|stretch| chosen.contains(&episode_of(stretch))));
        if held.is_empty() {
            // There is one episode, so its end must serve.
            let tail = |Stretch { trajectory, entries }| {
                let start = entries.end - (share * ExactSizeIterator::len(&entries) as f32) as usize;
                Stretch { trajectory, entries: start..entries.end }
            };
            held.extend(corpus.stretches().map(tail).filter(|stretch| stretch.len() > 0));
        }
        held.sort_by_key(|stretch| stretch.entries.start);
        split.training = in_pieces(&without(corpus, &held));
        if split.training.is_empty() {
            split.training = in_pieces(&std::mem::take(&mut held));
        }
        let held = in_pieces(&held);
        split.all = [&split.training[..], &held].concat();
        split.checked = thinned(&held, MOST_CHECKED);
        split
    }

    pub fn has_labels(&self) -> bool {
        self.folds.iter().all(|fold| !fold.is_empty())
    }

    /// Whether the labels show too little for EM to start from them alone.
    pub fn has_scarce_labels(&self, corpus: &Corpus, subtasks: usize) -> bool {
        let spells = |stretch: &Stretch| {
            let labels: Vec<usize> = corpus.labels(stretch.entries.clone()).flatten().collect();
            labels.chunk_by(usize::eq).count()
        };
        let spells: usize = self.labelled_except(None).iter().map(spells).sum();
        !self.has_labels() || corpus.has_unlabelled() && spells < ENOUGH_SPELLS * subtasks
    }

    /// The labelled stretches outside a fold, or all of them.
    pub fn labelled_except(&self, fold: Option<usize>) -> Vec<Stretch> {
        let kept = self.folds.iter().enumerate().filter(|(index, _)| Some(*index) != fold);
        let mut stretches: Vec<Stretch> = kept.flat_map(|(_, stretches)| stretches).cloned().collect();
        stretches.sort_by_key(|stretch| stretch.entries.start);
        // Pieces that touch are joined again, so that no switch between them is lost.
        stretches.dedup_by(|later, earlier| {
            let touch = (earlier.trajectory, earlier.entries.end) == (later.trajectory, later.entries.start);
            if touch {
                earlier.entries.end = later.entries.end;
            }
            touch
        });
        stretches
    }

    /// The same split for only some of the stretches.
    pub fn restricted(&self, keep: impl Fn(&Stretch) -> bool) -> Self {
        let kept =
            |stretches: &Vec<Stretch>| stretches.iter().filter(|stretch| keep(stretch)).cloned().collect();
        Self {
            folds: self.folds.each_ref().map(kept),
            whole_episodes: self.whole_episodes,
            checked: kept(&self.checked),
            training: kept(&self.training),
            all: kept(&self.all),
        }
    }
}

pub(super) fn step_count(stretches: &[Stretch]) -> usize {
    stretches.iter().map(Stretch::len).sum()
}

pub(super) fn in_pieces(stretches: &[Stretch]) -> Vec<Stretch> {
    stretches.iter().flat_map(|stretch| stretch.pieces(PIECE)).collect()
}

/// Stretches spread evenly over the given ones, with about so many steps in all, or all if they have no more.
pub(super) fn thinned(stretches: &[Stretch], steps: usize) -> Vec<Stretch> {
    evenly(stretches, (stretches.len() * steps).div_ceil(step_count(stretches).max(1)))
}

fn distinct(episodes: impl Iterator<Item = usize>) -> Vec<usize> {
    episodes.collect::<BTreeSet<_>>().into_iter().collect()
}

fn labelled_stretches(corpus: &Corpus) -> Vec<Stretch> {
    let mut stretches: Vec<Stretch> = Vec::new();
    for Stretch { trajectory, entries } in corpus.stretches() {
        for entry in entries.filter(|&entry| corpus.entries[entry].label().is_some()) {
            match stretches.last_mut() {
                Some(last) if last.trajectory == trajectory && entry - last.entries.end <= BRIDGED => {
                    last.entries.end = entry + 1;
                }
                _ => stretches.push(Stretch { trajectory, entries: entry..entry + 1 }),
            }
        }
    }
    stretches
}

/// What is left of the corpus's trajectories without some stretches, which are in order.
fn without(corpus: &Corpus, removed: &[Stretch]) -> Vec<Stretch> {
    let (mut rest, mut removed) = (Vec::new(), removed.iter().peekable());
    for Stretch { trajectory, entries } in corpus.stretches() {
        let mut start = entries.start;
        while let Some(gap) = removed.next_if(|gap| gap.trajectory == trajectory) {
            rest.push(Stretch { trajectory, entries: start..gap.entries.start });
            start = gap.entries.end;
        }
        rest.push(Stretch { trajectory, entries: start..entries.end });
    }
    rest.retain(|stretch| stretch.len() > 0);
    rest
}
