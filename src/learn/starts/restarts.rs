//! Finding subtasks without labels, by restarts of EM.
//!
//! A large π can explain nearly everything alone, which leaves EM no reason to use subtasks well. So small networks,
//! blind to the agent's previous action, run EM from different guesses. They see no label, so every fold can use them.

use std::sync::Arc;

use rayon::prelude::*;

use super::guesses::{Guess, echoes};
use super::residuals::Residuals;
use super::{Proposal, sample_pieces, sticky};
use crate::error::Result;
use crate::inference::{Corpus, Stretch, Tables, Viterbi};
use crate::learn::HbcSettings;
use crate::learn::em::{Em, Search, labelled_steps, network};
use crate::learn::folds::Folds;
use crate::learn::parts::roles::Role;
use crate::model::Layout;
use crate::random::{self, Generator};

/// This many restarts run first, to see whether the rest are worth running.
const FIRST_RESTARTS: usize = 2;
/// Subtasks are meant to last, so a restart's score pays this much log-likelihood for each switch.
const SWITCH_COST: f64 = 0.5;

/// What one restart found.
struct Restart {
    score: f64,
    residuals: Residuals,
    subtasks: Vec<usize>,
}

/// The settings of the small networks of restarts and probes.
pub(crate) fn quick_settings(settings: &HbcSettings) -> HbcSettings {
    HbcSettings {
        hidden: vec![32],
        dropout: 0.0,
        learning_rate: 1e-2,
        warm_updates: settings.warm_updates.min(120),
        round_updates: settings.round_updates.min(40),
        max_updates: settings.max_updates.min(400),
        patience: 3,
        polish: 0.0,
        recogniser: false,
        ..settings.clone()
    }
}

/// Looks for subtasks by restarts of EM, without using the labels.
///
/// Any set of subtasks explains some of a continuous action, by cutting it into fast and slow or left and
/// right. So where there is another way to start, the restarts are kept only if, on held-out steps, their
/// subtasks explain more than half of a flat π's error, and more than the previous action does. Otherwise
/// there are no proposals. If there are no labels either, a sticky HMM then becomes the role's decoder.
pub(crate) fn discover(role: &mut Role, folds: &Folds, settings: &HbcSettings) -> Result<Vec<Proposal>> {
    let sample = sample_pieces(&role.corpus, folds);
    let mut rngs = random::split(settings.restarts + 1, &mut role.rng).into_iter();
    let layout = role.model.layout();
    let corpus = blinded(layout, role.corpus.excerpt(&sample).without_labels());
    let run = |starts: Vec<(Guess, Generator)>| -> Result<Vec<Restart>> {
        starts
            .into_par_iter()
            .map(|(guess, rng)| restart(role, layout.clone(), &corpus, guess, rng, settings))
            .collect()
    };
    let flat_rng = rngs.next();
    let mut starts = Guess::ALL.into_iter().cycle().zip(rngs);
    let mut results = run(starts.by_ref().take(FIRST_RESTARTS).collect())?;

    let has_other_start = folds.holds_out_labels() || settings.recogniser && folds.labelled.is_empty();
    if let Some(rng) = flat_rng.filter(|_| has_other_start && !layout.is_discrete()) {
        let flat = restart(role, layout.flat(), &corpus, Guess::Random(10.0), rng, settings)?;
        let error_to_beat = (flat.residuals.error / 2.0).min(flat.residuals.error_given_last);
        if results.iter().all(|found| found.residuals.error > error_to_beat) {
            if !folds.holds_out_labels() {
                role.decoder = sticky::cluster(role, &folds.pieces, settings.restarts)?;
            }
            return Ok(Vec::new());
        }
    }
    results.extend(run(starts.collect())?);
    let entries = sample.iter().flat_map(|stretch| stretch.entries.clone());
    let proposal = |found: Restart| Proposal {
        score: found.score,
        steps: entries.clone().zip(found.subtasks).collect(),
        ..Proposal::default()
    };
    Ok(results.into_iter().map(proposal).collect())
}

/// Zeroes the memory, the history, and any observation value that repeats the last action.
fn blinded(layout: &Layout, mut corpus: Corpus) -> Corpus {
    let past = layout.member_flags().end..layout.subtask_inputs();
    let hidden: Vec<usize> = echoes(&corpus, layout).into_iter().chain(past).collect();
    for row in Arc::make_mut(&mut corpus.rows).chunks_mut(layout.row_width()) {
        hidden.iter().for_each(|&column| row[column] = 0.0);
    }
    corpus
}

/// Runs EM from a guess. The score is the held-out log-likelihood plus the log-likelihood of the Viterbi
/// paths, less a cost for each switch. The paths' term favours subtasks that can be told apart.
fn restart(
    role: &Role,
    layout: Layout,
    corpus: &Corpus,
    guess: Guess,
    mut rng: Generator,
    settings: &HbcSettings,
) -> Result<Restart> {
    let settings = quick_settings(settings);
    let fold = Folds::new(corpus, settings.validation).each.swap_remove(0);
    let guesses = guess.labels(corpus, &layout, layout.subtasks(), &mut rng);
    let steps = labelled_steps(corpus, &layout, &fold.training, |entry| Some(guesses[entry]));
    let untrained = network(layout, &settings, &mut rng, &role.device());
    let em = Em::new(Box::new(untrained), corpus, &settings, rng);
    let model = Search::on_one_fold(em, corpus, &fold, steps, &*role.inference, &settings)?;
    let held_out: f64 = Search::held_out_scores(&*model, corpus, &fold, 1)?.iter().sum();
    let residuals = if model.layout().is_discrete() {
        Residuals::default()
    } else {
        Residuals::measure(&*model, corpus, &fold.watched)?
    };

    let trajectories: Vec<Stretch> = corpus.stretches().collect();
    let mut subtasks = Vec::new();
    let mut score = 0.0;
    for path in Tables::new(&*model, corpus, &trajectories).decoded(&Viterbi)? {
        let switches = path.subtasks().array_windows().filter(|[before, after]| before != after).count();
        score += path.log_likelihood() - SWITCH_COST * switches as f64;
        subtasks.extend_from_slice(path.subtasks());
    }
    Ok(Restart { score: held_out + score / corpus.entries.len() as f64, residuals, subtasks })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::learn::testing::{agreement_with_actions, labelled_by_action, role_of};

    #[test]
    fn the_best_restart_finds_the_subtasks_and_no_label_sways_any() {
        let settings = HbcSettings { restarts: 4, batch: 64, ..HbcSettings::default() };
        let [blind, labelled] = [false, true].map(|has_labels| {
            let (layout, corpus) = labelled_by_action(4, |recording, _| has_labels && recording < 2);
            let folds = Folds::new(&corpus, 0.15);
            let mut role = role_of(layout, corpus);
            let proposals = discover(&mut role, &folds, &settings).unwrap();
            let best = proposals.iter().max_by(|left, right| left.score.total_cmp(&right.score)).unwrap();
            assert!(agreement_with_actions(&role.corpus, &best.steps) > 0.95);
            proposals.into_iter().map(|proposal| proposal.steps).collect::<Vec<_>>()
        });
        assert_eq!(blind, labelled);
    }
}
