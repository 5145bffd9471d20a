//! Decoding by labels, and how far it says that it can be trusted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dtil::inference::{Filtering, ForwardBackward};
use dtil::train::{Existing, Stop};
use dtil::{Demonstrations, Device, Dtil, Settings, SubtaskInference, Trainer, Viterbi, eval};
use rand::{RngExt, SeedableRng};

use crate::patrol::*;
use crate::support::*;
use crate::voles::{GAITS, tracks};

#[test]
fn the_held_out_accuracy_is_that_of_new_episodes_and_warns_of_meaningless_labels() {
    let team = learn(&Table::training().read());
    for role in team.roles() {
        let validation = role.validation.unwrap();
        assert!(
            validation.whole_episodes
                && (validation.accuracy - accuracy(&team, &Table::test().read())).abs() < 0.05,
            "{validation}"
        );
    }
    let mut rng = rand_pcg::Pcg32::seed_from_u64(0);
    let random = Table::training().set("subtask", |_, _| if rng.random_bool(0.7) { "a" } else { "b" }.into());
    assert_says(&learn(&random.read()).findings(), &["warning", "no better than guessing"]);
    assert_says(
        &fit(quick().subtasks(3), &Table::training().without("subtask").read()).findings(),
        &["unchecked"],
    );
}

#[test]
fn one_episode_scattered_stretches_and_a_subtask_without_labels_are_enough() {
    let cases: [fn(usize, &[String]) -> bool; 3] = [
        |_, row| row[0] == "1",
        |number, _| number % 50 < 8,
        |number, row| number % 20 < 10 && row[6] != "rest",
    ];
    for (case, is_shown) in cases.into_iter().enumerate() {
        let demos = Table::training()
            .set("subtask", |number, row| if is_shown(number, row) { row[6].clone() } else { String::new() })
            .read();
        let found = least(
            &fit(quick().subtasks(3).roles("a,a".parse().unwrap()), &demos),
            &Table::test().read(),
            |score| score.matched_subtask_accuracy,
        );
        assert!(found > 0.85, "case {case}: {found}");
    }
}

#[test]
fn viterbi_gives_what_decode_does_and_the_past_never_depends_on_the_future() {
    let (team, blind) = (learn(&Table::training().read()), Table::test().without("subtask"));
    let changed = blind
        .clone()
        .set("x", |number, row| if number % STEPS < 25 { row[3].clone() } else { "9".into() })
        .read();
    let (blind, model) = (blind.read(), team.agent(0));
    let (decoding, other) = (eval::decode(&team, &blind).unwrap(), eval::decode(&team, &changed).unwrap());
    for episode in 0..6 {
        let steps = decoding.trajectory(episode, 0);
        assert!(
            Viterbi
                .infer(model, &blind.episode(episode).agent(0))
                .unwrap()
                .subtasks()
                .iter()
                .eq(steps.iter().map(|step| &step.subtask))
        );
        let [before, after] =
            [&blind, &changed].map(|demos| Filtering.infer(model, &demos.episode(episode).agent(0)).unwrap());
        for (step, own) in steps.iter().enumerate().take(25) {
            assert!(
                before
                    .probabilities(step)
                    .iter()
                    .zip(after.probabilities(step))
                    .all(|(before, after)| (before - after).abs() < 1e-5)
            );
            assert!((own.log_likelihood - other.trajectory(episode, 0)[step].log_likelihood).abs() < 1e-5);
        }
    }
}

#[test]
fn a_long_episode_in_pieces_is_decoded_as_it_is_whole() {
    let marked = |table: Table| table.set("alarm", |number, _| u8::from(number % 9001 == 70).to_string());
    let settings = Settings::default().with_toml(QUICK).unwrap().with_toml("hbc.history = 2").unwrap();
    let team = fit(quick().settings(settings), &marked(Table::new(12, &["ann"], 0)).read());
    let mut long = marked(Table::new(900, &["ann"], 1)).without("subtask");
    long = long.set("episode", |_, _| "0".into()).set("step", |number, _| number.to_string());
    long.0.retain(|row| !row[1].ends_with("77"));
    let long = long.read();

    let (model, trajectory) = (team.agent(0), long.episode(0).agent(0));
    let decoding = eval::decode(&team, &long).unwrap();
    let (steps, path) = (decoding.trajectory(0, 0), Viterbi.infer(model, &trajectory).unwrap());
    assert!(steps.iter().map(|step| step.step).eq(trajectory.steps()));
    assert!(steps.iter().map(|step| &step.subtask).eq(path.subtasks()));
    let posterior = ForwardBackward.infer(model, &trajectory).unwrap();
    for (entry, step) in steps.iter().enumerate() {
        assert!((step.probability - posterior.probabilities(entry)[step.subtask]).abs() < 1e-4, "{entry}");
    }
    let total: f64 = steps.iter().map(|step| f64::from(step.log_likelihood)).sum();
    assert!((total - posterior.log_likelihood()).abs() < 0.01);
}

/// The actions say nothing. `y` lies far apart between episodes, and trembles more under `guard`.
fn trembling(episodes: usize, seed: u64) -> Table {
    let (mut rng, mut y) = (rand_pcg::Pcg32::seed_from_u64(seed), 0.0);
    let table = Table::new(episodes, &["ann"], seed).set("x", |_, _| "0".into());
    let table = table.set("action", |_, _| rng.random_range(0..3).to_string());
    let table = table.set("y", |number, row| {
        let tremor = if row[6] == "guard" { 0.5 } else { 0.05 };
        y += rng.random_range(-1.0..1.0) * if number % STEPS == 0 { 100.0 } else { tremor };
        format!("{y:.3}")
    });
    table.set("subtask", |_, row| if row[6] == "guard" { "guard" } else { "other" }.into())
}

#[test]
fn a_subtask_that_shows_only_in_small_movements_is_recognised() {
    let found = accuracy(&learn(&trembling(30, 0).read()), &trembling(20, 1).read());
    assert!(found > 0.85, "{found}");
}

#[test]
fn a_run_that_stops_within_the_recognisers_lessons_resumes_exactly() {
    let demos = trembling(12, 0).read().labelled_share(0.5).unwrap();
    let settings = Settings::default().with_toml(QUICK).unwrap();
    let settings = settings.with_toml("hbc = { recogniser_updates = 180, max_updates = 100 }").unwrap();
    let finishes = |folder: &tempfile::TempDir, stops_early: bool| {
        let learner = quick().settings(settings.clone()).build(&demos, &Device::flex()).unwrap();
        let flag = Arc::new(AtomicBool::new(false));
        let trainer =
            Trainer::new(learner).folder(folder.path(), Existing::Resume).interrupt_on(flag.clone());
        let outcome = trainer.observe(|_| flag.store(stops_early, Ordering::Relaxed)).run_to_outcome();
        matches!(outcome.unwrap().stop, Stop::Finished)
    };
    let [whole, broken] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    assert!(finishes(&whole, false));
    assert!((0..100).take_while(|_| !finishes(&broken, true)).count() > 4);
    assert!(contents(whole.path()) == contents(broken.path()));
    let history = dtil::train::history(&whole).unwrap();
    let later_lessons =
        history.iter().filter(|round| round.updates > 0 && round.metrics.contains_key("recogniser_loss"));
    assert!(later_lessons.count() >= 3, "self-training and refining were never reached");
}

/// Three honey-bee dances, which Oh et al. labelled. The first alone is learned with its labels.
#[test]
#[ignore = "needs the reference data"]
fn the_bees_are_decoded_from_one_labelled_dance() {
    let dances = Demonstrations::load(reference_data("real/bees.npz")).unwrap();
    let team = Trainer::new(
        Dtil::builder().build(&dances.clone().labelled_share(0.3).unwrap(), &Device::flex()).unwrap(),
    )
    .run()
    .unwrap();
    for dance in dances.episodes().skip(1).map(|episode| episode.agent(0)) {
        let path = Viterbi.infer(team.agent(0), &dance.without_labels()).unwrap();
        let right = dance.steps().filter(|&step| dance.subtask(step) == Some(path.subtasks()[step])).count();
        assert!(right as f64 > 0.78 * dance.steps().count() as f64, "{right} of {}", dance.steps().count());
    }
}

#[test]
fn a_round_of_labelling_relearns_inherited_weights_if_it_has_the_steps_for_that() {
    let settings = Settings::default().with_toml(QUICK).unwrap().with_toml("hbc.max_updates = 400").unwrap();
    let builder = || quick().settings(settings.clone()).roles("a,a".parse().unwrap());
    // The earlier model has every subtask under another's name.
    let rotated =
        |_, row: &[String]| GAITS[(GAITS.iter().position(|gait| gait.0 == row[6]).unwrap() + 1) % 3].0.into();
    let (earlier, test) =
        (fit(builder(), &tracks(6, 0).set("subtask", rotated).voles()), tracks(3, 1).voles());
    for (days, inherits) in [(6, true), (2, false)] {
        let (demos, [whole, broken]) =
            (tracks(days, 0).voles(), [(); 2].map(|()| tempfile::tempdir().unwrap()));
        let go_on = |folder: &tempfile::TempDir, stops_each_time: bool| {
            let (flag, learner) =
                (Arc::new(AtomicBool::new(false)), builder().starting_from(earlier.clone()));
            let trainer = Trainer::new(learner.build(&demos, &Device::flex()).unwrap());
            let trainer = trainer.folder(folder.path(), Existing::Resume).interrupt_on(flag.clone());
            trainer.observe(move |_| flag.store(stops_each_time, Ordering::Relaxed)).run_to_outcome().unwrap()
        };
        let teams = [go_on(&whole, false).team, fit(builder(), &demos)];
        let log = dtil::train::history(&whole).unwrap();
        let judged_rounds =
            log.iter().filter(|row| row.metrics.contains_key("held_out_log_likelihood")).count();
        assert_eq!(judged_rounds == 1, inherits, "only the warm-up is judged where the folds skip EM");

        let [continued, afresh] = teams.map(|team| eval::score(&team, &test).unwrap().remove(0));
        let [own, rival] = [&continued, &afresh].map(|score| score.policy_subtask_accuracy.unwrap());
        assert!(own > rival - 0.05 && own > 0.8, "{days} days: {own} against {rival}");
        assert!(
            !inherits || continued.log_likelihood > afresh.log_likelihood - 0.1,
            "{continued:?} against {afresh:?}"
        );
        while matches!(go_on(&broken, true).stop, Stop::Interrupted) {}
        assert!(contents(whole.path()) == contents(broken.path()));
    }
}
