//! Where EM starts when the labels are too few: guesses from restarts or an earlier model, or a sticky HMM.

mod guesses;
mod residuals;
mod restarts;
mod sticky;

use std::collections::HashMap;

use guesses::Guess;
pub(super) use restarts::{discover, quick_settings};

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
/// To find badly explained steps, each step's log-likelihood is averaged with this many steps on each side.
const SMOOTHING_STEPS: usize = 2;

/// Guessed subtasks, keyed by the index of the entry in the corpus.
pub(super) type Guesses = HashMap<usize, usize>;

/// Subtasks that were found without the labels, and so are numbered in their own way.
#[derive(Default)]
pub(super) struct Proposal {
    /// A log-likelihood per step, by which proposals are compared.
    pub score: f64,
    /// Entries, each with its subtask.
    pub steps: Vec<(usize, usize)>,
    /// For each proposed subtask that has a name, the role's subtask with that name. These matches take
    /// priority over agreement with the labels.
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

/// The pieces to make guesses for, in the corpus's order. Labelled pieces may fill at least half of the
/// sample, since they show which subtask a guess stands for.
fn sample_pieces(corpus: &Corpus, folds: &Folds) -> Vec<Stretch> {
    let (labelled, rest): (Vec<_>, Vec<_>) =
        folds.pieces.iter().cloned().partition(|piece| corpus.has_label(piece));
    let mut sample =
        thinned(&labelled, (SAMPLE_STEPS / 2).max(SAMPLE_STEPS.saturating_sub(step_count(&rest))));
    sample.extend(thinned(&rest, SAMPLE_STEPS.saturating_sub(step_count(&sample))));
    sample.sort_by_key(|stretch| stretch.entries.start);
    sample
}

impl Proposal {
    /// Proposes the subtasks that a trained model decodes. `corpus` has the role's trajectories as that model
    /// encodes them, without labels, and `labelled` is the role's own corpus.
    pub fn decoded_by(
        model: &dyn AgentModel,
        corpus: &Corpus,
        labelled: &Corpus,
        folds: &Folds,
    ) -> Result<Self> {
        let sample = sample_pieces(labelled, folds);
        let tables = Tables::new(model, corpus, &sample);
        let mut steps = Vec::new();
        let mut weighed = tables.weighed(&tables.policy_tables()?, View::Whole)?;
        for (stretch, path) in sample.iter().zip(corpus.solve_unmerged(&mut weighed, &sample, &Viterbi)?) {
            steps.extend(stretch.entries.clone().zip(path.subtasks().iter().copied()));
        }
        Ok(Self { steps, ..Self::default() })
    }

    /// Renumbers the proposed subtasks to agree best with the labels. Returns the guesses, and the fraction
    /// of labelled steps on which they agree.
    fn matched(&self, label: impl Fn(usize) -> Option<usize>, count: usize) -> (Guesses, f64) {
        let size = self.steps.iter().map(|&(_, subtask)| subtask + 1).fold(count, usize::max);
        let mut confusion = vec![0; size * size];
        for &(entry, guess) in &self.steps {
            if let Some(label) = label(entry) {
                confusion[guess * size + label] += 1;
            }
        }
        // Names count most, and then the labels. In a tie, a subtask keeps its number.
        let numbers = best_matching(size, |guess, label| {
            let by_name = self.steps.len() * usize::from(self.namesakes.get(guess) == Some(&Some(label)));
            (size + 1) * (by_name + confusion[guess * size + label]) + usize::from(guess == label)
        });
        let agreeing: usize =
            numbers.iter().enumerate().map(|(guess, label)| confusion[guess * size + label]).sum();
        let guesses = self.steps.iter().map(|&(entry, guess)| (entry, numbers[guess]));
        let guesses = guesses.filter(|&(_, subtask)| subtask < count).collect();
        (guesses, agreeing as f64 / confusion.iter().sum::<usize>().max(1) as f64)
    }
}

/// The guesses of the best proposal for a fold, judged by its score plus its agreement with the fold's
/// training labels.
pub(super) fn best_guesses(proposals: &[Proposal], corpus: &Corpus, fold: &Fold, count: usize) -> Guesses {
    let rated = proposals.iter().map(|proposal| {
        let (guesses, agreement) = proposal.matched(|entry| fold.label(corpus, entry), count);
        (proposal.score + agreement, guesses)
    });
    rated.max_by(|left, right| left.0.total_cmp(&right.0)).map(|(_, guesses)| guesses).unwrap_or_default()
}

/// Guesses where the `unknown` subtasks occur. It takes the unlabelled steps that a model of the other
/// subtasks explains worst, and clusters them by their actions.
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
    let excerpt = corpus.excerpt(&sample);
    let mut log_likelihoods = Vec::new();
    for by_step in Tables::new(model, corpus, &sample).policy_tables()?.step_log_likelihoods()? {
        let near = |step: usize| {
            &by_step[step.saturating_sub(SMOOTHING_STEPS)..by_step.len().min(step + SMOOTHING_STEPS + 1)]
        };
        log_likelihoods
            .extend((0..by_step.len()).map(|step| near(step).iter().sum::<f64>() / near(step).len() as f64));
    }
    let mut unlabelled: Vec<usize> =
        (0..log_likelihoods.len()).filter(|&step| excerpt.entries[step].label().is_none()).collect();
    unlabelled.sort_by(|&left, &right| log_likelihoods[left].total_cmp(&log_likelihoods[right]));
    // Keep two thirds of the steps that these subtasks would have if all were equally common.
    unlabelled.truncate(log_likelihoods.len() * unknown.len() / model.layout().subtasks() * 2 / 3);
    let clusters = Guess::Habit(2.0).labels(&excerpt, model.layout(), unknown.len(), rng);
    let entries: Vec<usize> = sample.iter().flat_map(|stretch| stretch.entries.clone()).collect();
    Ok(unlabelled.into_iter().map(|step| (entries[step], unknown[clusters[step]])).collect())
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
        // The second proposal is right up to renumbering, except in the first recording.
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
