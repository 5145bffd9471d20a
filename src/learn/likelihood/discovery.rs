//! Finding subtasks with no labels at all.
//!
//! A large π can explain nearly everything alone, which leaves EM no reason to use subtasks well. So small scouts,
//! blind to the agent's previous action, run EM from different guesses, and the best of them labels the data.

use rand::SeedableRng;

use super::guesses::{Guess, echoes};
use super::{Fit, Stage, network};
use crate::error::Result;
use crate::inference::{Inference, Viterbi};
use crate::learn::HbcSettings;
use crate::learn::crew::Apprentice;
use crate::learn::table::Table;
use crate::learn::tally::Tally;
use crate::random::Generator;

const SCOUT_HIDDEN: [usize; 1] = [32];
/// Subtasks are meant to last, so a scout's score pays this much log-likelihood for each switch.
const SWITCH_COST: f64 = 0.5;

/// A subtask for each of the corpus's entries.
pub(super) fn first_guess(apprentice: &mut Apprentice, settings: &HbcSettings) -> Result<Vec<usize>> {
    let (layout, device) = (apprentice.model.layout().clone(), apprentice.model.device());
    let mut corpus = apprentice.corpus.clone();
    let memory = layout.action_inputs()..layout.subtask_inputs();
    let hidden_columns: Vec<usize> = echoes(&corpus, &layout).into_iter().chain(memory).collect();
    for row in corpus.rows.chunks_mut(layout.row_width()) {
        hidden_columns.iter().for_each(|&column| row[column] = 0.0);
    }
    let mut scout = Apprentice {
        model: apprentice.model.clone(),
        table: Table::new(&layout, &corpus.rows, 0, &device)?,
        corpus,
        rng: Generator::from_rng(&mut apprentice.rng),
        tally: Tally::default(),
        inference: apprentice.inference.clone(),
        mind: apprentice.mind.clone(),
        primed: false,
    };
    let settings = &HbcSettings {
        learning_rate: 1e-2,
        warm_updates: 120,
        round_updates: 40,
        max_updates: 400,
        patience: 3,
        polish: 0.0,
        ..settings.clone()
    };
    let mut best = (f64::NEG_INFINITY, Vec::new());
    for guess in Guess::ALL.into_iter().cycle().take(settings.restarts) {
        scout.model = Box::new(network(layout.clone(), &SCOUT_HIDDEN, settings, &mut scout.rng, &device));
        let found = explore(&mut scout, guess, settings)?;
        if found.0 >= best.0 {
            best = found;
        }
    }
    Ok(best.1)
}

/// Runs EM from a guess, and returns its score and its subtasks. The score adds to the held-out likelihood that of
/// Viterbi's paths, which favours subtasks that can be told apart.
fn explore(scout: &mut Apprentice, guess: Guess, settings: &HbcSettings) -> Result<(f64, Vec<usize>)> {
    let labels = guess.labels(&scout.corpus, scout.model.layout(), &mut scout.rng);
    let mut fit = Fit::new(scout, settings);
    fit.warm_up(scout, &labels.into_iter().map(Some).collect::<Vec<_>>(), settings)?;
    while fit.course.stage != Stage::Done {
        fit.round(scout, settings)?;
    }
    let (_, paths) = scout.expect(&Viterbi)?;
    let switches = paths
        .iter()
        .flat_map(|path| path.subtasks().array_windows())
        .filter(|[before, after]| before != after)
        .count();
    let held_out: f64 = fit.held_out_scores().unwrap_or_default().iter().sum();
    let score = held_out + scout.mean_log_likelihood(&paths)
        - SWITCH_COST * switches as f64 / scout.corpus.entries.len() as f64;
    Ok((score, paths.iter().flat_map(Inference::subtasks).copied().collect()))
}
