//! Where EM starts when the labels are too few: guesses from restarts or an earlier model, or a sticky HMM.

mod guesses;
mod residuals;
mod restarts;
mod sticky;

use std::collections::HashMap;

use guesses::Guess;
pub(super) use restarts::{Discovery, discover, quick};

use super::folds::{Fold, Folds, step_count, thinned};
use crate::error::Result;
use crate::inference::{Corpus, Stretch, Tables, Viterbi};
use crate::model::{AgentModel, View};
use crate::numeric::best_matching;
use crate::random::Generator;

/// Guesses are made for about this many steps.
const SAMPLE_STEPS: usize = 10_000;
/// Labels are scarce with fewer segments than this for each subtask.
const ENOUGH_SEGMENTS: usize = 5;
/// How surprising a step is counts the steps this near it too.
const NEARBY: usize = 2;

/// A guess at the subtask of some of the corpus's entries.
pub(super) type Guesses = HashMap<usize, usize>;

/// Subtasks that were found without the labels, and so are numbered in their own way.
#[derive(Default)]
pub(super) struct Proposal {
    /// A log-likelihood a step, by which proposals are compared.
    pub score: f64,
    /// Entries, each with its subtask.
    pub steps: Vec<(usize, usize)>,
    /// For each of its subtasks that has a name, the role's subtask of that name. No label overrules these.
    pub namesakes: Vec<Option<usize>>,
}

/// Whether the labels show too little for EM to start from them alone.
pub(super) fn has_scarce_labels(corpus: &Corpus, folds: &Folds, subtasks: usize) -> bool {
    let segments = |stretch: &Stretch| {
        let labels: Vec<usize> = corpus.labels(stretch.entries.clone()).flatten().collect();
        labels.chunk_by(usize::eq).count()
    };
    let segments: usize = folds.labelled.iter().map(segments).sum();
    !folds.holds_out_labels() || corpus.has_unlabelled() && segments < ENOUGH_SEGMENTS * subtasks
}

/// Pieces to make guesses for, in order. Those with labels come first in line, since they tell what a guess means.
fn sample(corpus: &Corpus, folds: &Folds) -> Vec<Stretch> {
    let (labelled, rest): (Vec<_>, Vec<_>) =
        folds.all.iter().cloned().partition(|piece| corpus.has_label(piece));
    let mut sample =
        thinned(&labelled, (SAMPLE_STEPS / 2).max(SAMPLE_STEPS.saturating_sub(step_count(&rest))));
    sample.extend(thinned(&rest, SAMPLE_STEPS.saturating_sub(step_count(&sample))));
    sample.sort_by_key(|stretch| stretch.entries.start);
    sample
}

impl Proposal {
    /// What a trained model decodes. `corpus` has the role's trajectories as that model encodes them, unlabelled.
    pub fn decoded_by(
        model: &dyn AgentModel,
        corpus: &Corpus,
        labelled: &Corpus,
        folds: &Folds,
    ) -> Result<Self> {
        let sample = sample(labelled, folds);
        let (tables, mut steps) = (Tables::new(model, corpus, &sample), Vec::new());
        let mut weighed = tables.weighed(&tables.plain()?, View::Whole)?;
        for (stretch, path) in sample.iter().zip(corpus.solve_unmerged(&mut weighed, &sample, &Viterbi)?) {
            steps.extend(stretch.entries.clone().zip(path.subtasks().iter().copied()));
        }
        Ok(Self { steps, ..Self::default() })
    }

    /// The guesses, renumbered to agree best with the labels, and the share of those that they then agree with.
    fn matched(&self, label: impl Fn(usize) -> Option<usize>, count: usize) -> (Guesses, f64) {
        let side = self.steps.iter().map(|&(_, subtask)| subtask + 1).fold(count, usize::max);
        let mut together = vec![0; side * side];
        for &(entry, guess) in &self.steps {
            label(entry).into_iter().for_each(|label| together[guess * side + label] += 1);
        }
        // Where the labels do not mind, a subtask keeps its number.
        let numbers = best_matching(side, |guess, label| {
            let by_name = self.steps.len() * usize::from(self.namesakes.get(guess) == Some(&Some(label)));
            (side + 1) * (by_name + together[guess * side + label]) + usize::from(guess == label)
        });
        let agreeing: usize =
            numbers.iter().enumerate().map(|(guess, label)| together[guess * side + label]).sum();
        let guesses = self.steps.iter().map(|&(entry, guess)| (entry, numbers[guess]));
        let guesses = guesses.filter(|&(_, subtask)| subtask < count).collect();
        (guesses, agreeing as f64 / together.iter().sum::<usize>().max(1) as f64)
    }
}

/// The guesses of the proposal that suits a fold best, by its score and by the fold's own labels.
pub(super) fn best_guesses(proposals: &[Proposal], corpus: &Corpus, fold: &Fold, count: usize) -> Guesses {
    let rated = proposals.iter().map(|proposal| {
        let (guesses, agreement) = proposal.matched(|entry| fold.label(corpus, entry), count);
        (proposal.score + agreement, guesses)
    });
    rated.max_by(|left, right| left.0.total_cmp(&right.0)).map(|(_, guesses)| guesses).unwrap_or_default()
}

/// Guesses for the `unknown` subtasks: the unlabelled steps that a model of the others explains worst.
pub(super) fn guesses_for_unknown(
    model: &dyn AgentModel,
    corpus: &Corpus,
    fold: &Fold,
    unknown: &[usize],
    rng: &mut Generator,
) -> Result<Guesses> {
    if unknown.is_empty() {
        return Ok(Guesses::new());
    }
    let sample = thinned(&fold.training, SAMPLE_STEPS);
    let (excerpt, mut fits) = (corpus.excerpt(&sample), Vec::new());
    for own in Tables::new(model, corpus, &sample).plain()?.step_log_likelihoods()? {
        let near = |step: usize| &own[step.saturating_sub(NEARBY)..own.len().min(step + NEARBY + 1)];
        fits.extend((0..own.len()).map(|step| near(step).iter().sum::<f64>() / near(step).len() as f64));
    }
    let mut unlabelled: Vec<usize> =
        (0..fits.len()).filter(|&step| excerpt.entries[step].label().is_none()).collect();
    unlabelled.sort_by(|&left, &right| fits[left].total_cmp(&fits[right]));
    unlabelled.truncate(fits.len() * unknown.len() / model.layout().subtasks() * 2 / 3);
    let habits = Guess::Habit(2.0).labels(&excerpt, model.layout(), unknown.len(), rng);
    let entries: Vec<usize> = sample.iter().flat_map(|stretch| stretch.entries.clone()).collect();
    Ok(unlabelled.into_iter().map(|step| (entries[step], unknown[habits[step]])).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::learn::testing::labelled_by_action;

    #[test]
    fn a_fold_takes_the_proposal_that_its_own_labels_favour_and_renumbers_it() {
        let (_, corpus) = labelled_by_action(4, |recording, _| recording < 3);
        let folds = Folds::new(&corpus, 0.0);
        let proposal = |score: f64, guess: fn(usize) -> usize| Proposal {
            score,
            steps: (0..480).map(|entry| (entry, guess(entry))).collect(),
            ..Proposal::default()
        };
        // The second is right but for its numbers, except in the first recording.
        let proposals = [
            proposal(0.2, |entry| entry % 3),
            proposal(0.0, |entry| (entry / 20 + 1 + usize::from(entry < 120)) % 3),
        ];
        assert_eq!(folds.each[0].tested[0].entries, 0..120);
        let guesses = best_guesses(&proposals, &corpus, &folds.each[0], 3);
        assert!((120..480).all(|entry| guesses[&entry] == entry / 20 % 3));
        assert!(!has_scarce_labels(&corpus, &folds, 3) && has_scarce_labels(&corpus, &folds, 4));
    }
}
