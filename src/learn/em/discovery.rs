//! Finding subtasks that have no labels, or too few.
//!
//! A large π can explain nearly everything alone, which leaves EM no reason to use subtasks well. So small scouts,
//! blind to the agent's previous action, run EM from different guesses, and the best of them labels the data.

use std::collections::HashMap;
use std::sync::Arc;

use rayon::prelude::*;

use super::e_step::labelled_steps;
use super::guesses::{Guess, echoes};
use super::holdout::{Split, thinned};
use super::residuals::Residuals;
use super::{Fit, clustering, network};
use crate::error::Result;
use crate::inference::{Corpus, Decoder, Forward, Stretch, Viterbi};
use crate::learn::HbcSettings;
use crate::learn::parts::roles::Role;
use crate::model::{Layout, Recogniser};
use crate::numeric::best_matching;
use crate::random::{self, Generator};

const SCOUT_STEPS: usize = 10_000;
/// This many scouts go ahead, to see whether the rest are worth sending.
const FIRST_SCOUTS: usize = 2;
/// Subtasks are meant to last, so a scout's score pays this much log-likelihood for each switch.
const SWITCH_COST: f64 = 0.5;
/// How surprising a step is counts the steps this near it too.
const NEARBY: usize = 2;

/// A guess at the subtask of some of the corpus's entries.
pub(super) type Guesses = HashMap<usize, usize>;

pub(super) enum Discovery {
    /// Subtasks that explain the choice of actions.
    Choices(Guesses),
    /// Lasting states of the body.
    States(Box<Recogniser>),
    /// Nothing that is better to start from than the labels.
    Nothing,
}

/// What one scout found.
struct Finding {
    score: f64,
    residuals: Residuals,
    subtasks: Vec<usize>,
}

/// The settings of the small networks that scout and probe.
pub(super) fn quick(settings: &HbcSettings) -> HbcSettings {
    HbcSettings {
        hidden: vec![32],
        dropout: 0.0,
        learning_rate: 1e-2,
        warm_updates: 120,
        round_updates: 40,
        max_updates: 400,
        patience: 3,
        polish: 0.0,
        recogniser: false,
        ..settings.clone()
    }
}

/// Any set of subtasks explains some of a continuous action, by cutting it into fast and slow or left and right.
/// They count as choices only if, on held-out steps, they explain more than they leave, and more than the last
/// action does.
pub(super) fn discover(
    role: &mut Role,
    split: &Split,
    settings: &HbcSettings,
    may_cluster: bool,
) -> Result<Discovery> {
    let mut sample = thinned(&split.all, SCOUT_STEPS);
    sample.sort_by_key(|stretch| stretch.entries.start);
    let mut rngs = random::split(settings.restarts + 1, &mut role.rng).into_iter();
    let (layout, mut corpus) =
        (role.model.layout(), blinded(role.model.layout(), role.corpus.excerpt(&sample)));
    let entries = sample.into_iter().flat_map(|stretch| stretch.entries);
    // The first fold will judge what comes of the guesses, so the scouts must not see its labels.
    for (entry, own) in entries.clone().zip(&mut corpus.entries) {
        if split.folds[0].iter().any(|stretch| stretch.entries.contains(&entry)) {
            own.set_label(None);
        }
    }
    let send = |scouts: Vec<(Guess, Generator)>| -> Result<Vec<Finding>> {
        scouts
            .into_par_iter()
            .map(|(guess, rng)| scout(role, layout.clone(), &corpus, guess, rng, settings))
            .collect()
    };
    let flat_rng = rngs.next();
    let mut scouts = Guess::ALL.into_iter().cycle().zip(rngs);
    let mut findings = send(scouts.by_ref().take(FIRST_SCOUTS).collect())?;
    let best = |findings: Vec<Finding>| {
        findings.into_iter().max_by(|left, right| left.score.total_cmp(&right.score))
    };

    let has_labels = corpus.labels(0..corpus.entries.len()).any(|label| label.is_some());
    let has_other_start = split.has_labels() || may_cluster && !has_labels;
    if let Some(rng) = flat_rng.filter(|_| has_other_start && !layout.is_discrete()) {
        let flat_layout = layout.with_subtasks(1, Vec::new());
        let flat = scout(role, flat_layout, &corpus.without_labels(), Guess::Random(10.0), rng, settings)?;
        let bar = (flat.residuals.error / 2.0).min(flat.residuals.error_given_last);
        if findings.iter().all(|found| found.residuals.error > bar) {
            if split.has_labels() {
                return Ok(Discovery::Nothing);
            }
            let states = clustering::cluster(role, &split.all, settings.restarts)?;
            return Ok(Discovery::States(Box::new(states)));
        }
    }
    findings.extend(send(scouts.collect())?);
    Ok(Discovery::Choices(
        entries.zip(best(findings).map(|found| found.subtasks).unwrap_or_default()).collect(),
    ))
}

/// The corpus without the memory, the history, and any observation value that repeats the last action.
fn blinded(layout: &Layout, mut corpus: Corpus) -> Corpus {
    let past = layout.member_flags().end..layout.subtask_inputs();
    let hidden: Vec<usize> = echoes(&corpus, layout).into_iter().chain(past).collect();
    for row in Arc::make_mut(&mut corpus.rows).chunks_mut(layout.row_width()) {
        hidden.iter().for_each(|&column| row[column] = 0.0);
    }
    corpus
}

/// Runs EM from a guess. The score adds to the held-out likelihood that of Viterbi's paths, which favours subtasks
/// that can be told apart.
fn scout(
    role: &Role,
    layout: Layout,
    corpus: &Corpus,
    guess: Guess,
    mut rng: Generator,
    settings: &HbcSettings,
) -> Result<Finding> {
    let (settings, count) = (quick(settings), layout.subtasks());
    let guesses = agreeing(corpus, guess.labels(corpus, &layout, count, &mut rng), count);
    let model = network(layout, &settings, &mut rng, &role.device());
    let mut scout = Role::new(Box::new(model), corpus.clone(), 0, rng, role.inference.clone())?;
    let split = Split::new(corpus, settings.validation);
    let steps = labelled_steps(&scout, &split.training, |entry| Some(guesses[entry]));
    let checked = split.checked.clone();
    let mut fit = Fit::with_split(&mut scout, split, &settings);
    fit.warm_up(&mut scout, &steps, &settings)?;
    let held_out: f64 = fit.search_to_end(&mut scout, &settings)?.iter().sum();
    let residuals = if scout.model.layout().is_discrete() {
        Residuals::default()
    } else {
        Residuals::of(&scout, &checked)?
    };

    let all: Vec<Stretch> = corpus.stretches().collect();
    let (mut subtasks, mut score) = (Vec::new(), 0.0);
    for (index, mut table) in Decoder::new(&*scout.model, corpus, &all)?.plain().into_iter().enumerate() {
        let path = corpus.solve(&mut table, index, &Viterbi)?;
        let switches = path.subtasks().array_windows().filter(|[before, after]| before != after).count();
        score += path.log_likelihood() - SWITCH_COST * switches as f64;
        subtasks.extend_from_slice(path.subtasks());
    }
    Ok(Finding { score: held_out + score / corpus.entries.len() as f64, residuals, subtasks })
}

/// Guesses renumbered to agree best with any labels, which then replace them.
fn agreeing(corpus: &Corpus, guesses: Vec<usize>, count: usize) -> Vec<usize> {
    let (labels, mut together) = (corpus.labels(0..guesses.len()), vec![0; count * count]);
    for (guess, label) in
        guesses.iter().zip(labels.clone()).filter_map(|(guess, label)| Some((guess, label?)))
    {
        together[guess * count + label] += 1;
    }
    let numbers = best_matching(count, |guess, label| together[guess * count + label]);
    guesses.iter().zip(labels).map(|(&guess, label)| label.unwrap_or(numbers[guess])).collect()
}

/// Guesses for the subtasks that are not `known`: the unlabelled steps that the known ones explain worst.
pub(super) fn seed_unknown(role: &mut Role, split: &Split, known: &[bool]) -> Result<Guesses> {
    let unknown: Vec<usize> = (0..known.len()).filter(|&subtask| !known[subtask]).collect();
    let sample = thinned(&split.training, SCOUT_STEPS);
    let decoder = Decoder::new(&*role.model, &role.corpus, &sample)?;
    let mut fits = Vec::new();
    for table in decoder.plain() {
        let mut own = Vec::new();
        Forward::run(&table, |_, _, log_probability| own.push(log_probability))?;
        let near = |step: usize| &own[step.saturating_sub(NEARBY)..own.len().min(step + NEARBY + 1)];
        fits.extend((0..own.len()).map(|step| near(step).iter().sum::<f64>() / near(step).len() as f64));
    }
    let mut unlabelled: Vec<usize> =
        (0..fits.len()).filter(|&step| decoder.excerpt.entries[step].label().is_none()).collect();
    unlabelled.sort_by(|&left, &right| fits[left].total_cmp(&fits[right]));
    unlabelled.truncate(fits.len() * unknown.len() / known.len() * 2 / 3);
    let habits =
        Guess::Habit(2.0).labels(&decoder.excerpt, role.model.layout(), unknown.len(), &mut role.rng);
    let entries: Vec<usize> = sample.iter().flat_map(|stretch| stretch.entries.clone()).collect();
    Ok(unlabelled.into_iter().map(|step| (entries[step], unknown[habits[step]])).collect())
}
