//! What a Rust program builds on: selecting episodes, typed warnings, the optimiser, and the guide.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dtil::burn::nn::{Linear, LinearConfig};
use dtil::burn::tensor::Tensor;
use dtil::domains::Domain;
use dtil::experiment::{Algorithm, Launch, Recipe};
use dtil::learn::{Optimiser, network};
use dtil::model::{Layout, Level, ModuleModel, Net};
use dtil::train::Existing;
use dtil::{
    AgentModel, DataErrorKind, Demonstrations, Device, Error, Team, Trainer, Warning, WarningKind, eval,
};

use crate::patrol::{self, Table, learn, quick};
use crate::support::*;

fn names(demos: &Demonstrations) -> Vec<String> {
    demos.episodes().map(|episode| episode.name()).collect()
}

fn kinds(warnings: &[Warning]) -> Vec<WarningKind> {
    warnings.iter().map(Warning::kind).collect()
}

/// Each recording has a long gap in the middle, and Bob misses some steps.
fn table_with_gaps() -> Table {
    let mut table = Table::training().set("episode", |_, row| format!("day{}", row[0]));
    table = table.set("step", |_, row| {
        row[1].parse::<usize>().map(|step| step + step / 20 * 900).unwrap().to_string()
    });
    table.0.retain(|row| !(row[2] == "bob" && row[1] == "7" && row[0] != "day3"));
    table
}

#[test]
fn a_selection_equals_a_file_of_just_those_episodes() {
    let (table, columns) = (table_with_gaps().without("subtask"), "position = ['x', 'y']");
    let of_days = |days: &[&str]| {
        let rows = days.iter().flat_map(|day| table.0.iter().filter(move |row| row[0] == *day));
        Table([&table.0[0]].into_iter().chain(rows).cloned().collect()).read_with(columns).unwrap()
    };
    let all = table.read_with(columns).unwrap();
    assert_eq!(all.select_named(["day1..day3", "day7"]).unwrap(), of_days(&["day1", "day2", "day3", "day7"]));
    let day3 = all.select([6, 7]).unwrap();
    assert_eq!(day3, of_days(&["day3"]));
    assert_eq!(day3.episode(1).agent(1).position(3), all.episode(7).agent(1).position(3));

    let labelled = table_with_gaps().read();
    let labels = |demos: &Demonstrations, episode: usize| -> Vec<String> {
        let ann = demos.episode(episode).agent(0);
        ann.steps().map(|step| demos.subtask_names(0)[ann.subtask(step).unwrap()].clone()).collect()
    };
    assert_eq!(labels(&labelled.select([7, 2]).unwrap(), 1), labels(&labelled, 2));

    let sorted_as_text = all.select_named(["day1", "day10", "day11", "day2", "day3"]).unwrap();
    assert_eq!(
        names(&sorted_as_text.select_named(["day1..day2"]).unwrap()),
        ["day1", "day1", "day2", "day2"]
    );
    let by_word =
        Table::new(3, &["ann"], 0).set("episode", |number, _| ["mon", "tue", "fri"][number / 40].into());
    assert_eq!(names(&by_word.read().select_named(["tue..fri"]).unwrap()), ["tue", "fri"]);

    assert_fails(all.select_named(["day99"]), &["`day99`", "day0, day1"]);
    assert_fails(all.select_named(["day3..day1"]), &["runs backwards"]);
    assert_fails(all.select_named(["day1..day3", "day2"]), &["day2 is selected twice"]);
    assert_fails(all.select([24]), &["no episode 24"]);
    assert_fails(all.select([]), &["no episode is selected"]);
}

#[test]
fn selected_episodes_keep_their_numbers_masks_and_rewards_through_a_file() {
    let (all, folder) = (Cue::discrete().demos(6, 0), tempfile::tempdir().unwrap());
    all.select([4, 1]).unwrap().save(folder.path().join("some.npz")).unwrap();
    let some = Demonstrations::load(folder.path().join("some.npz")).unwrap();
    assert_eq!(names(&some), ["4", "1"]);
    let [read, original] = [some.episode(0), all.episode(4)].map(|episode| episode.agent(1));
    for step in 0..LENGTH {
        assert_eq!(read.observation(step), original.observation(step));
        assert_eq!((read.mask(step), read.reward(step)), (original.mask(step), original.reward(step)));
    }
    assert_eq!(read.final_observation(), original.final_observation());
}

#[test]
fn a_split_keeps_each_recording_whole_and_follows_its_seed() {
    let all = table_with_gaps().read();
    let mut test_sets = BTreeSet::new();
    for seed in 0..5 {
        let (train, test) = all.split(0.25, seed).unwrap();
        assert_eq!([train.episode_count(), test.episode_count()], [18, 6]);
        assert!(names(&test).iter().all(|name| !names(&train).contains(name)));
        assert_eq!(all.split(0.25, seed).unwrap().1, test);
        test_sets.insert(names(&test));
    }
    assert!(test_sets.len() > 1);
    assert_eq!(all.split(0.001, 0).unwrap().1.episode_count(), 2);
    assert_fails(all.split(f64::NAN, 0), &["above 0 and below 1"]);
    assert_fails(all.select([0, 1]).unwrap().split(0.5, 0), &["1 recording cannot"]);
}

#[test]
fn warnings_and_data_errors_have_kinds() {
    let few = Table::new(2, &["ann"], 0).set("x", |_, row| format!("{}000", &row[3][2..]));
    let demos = few.read();
    let about = |words: &str| demos.warnings().iter().find(|own| own.contains(words)).map(Warning::kind);
    assert_eq!(
        [about("only 2 episodes"), about("normalise"), about("IQ-Learn")],
        [Some(WarningKind::WeakData), None, None]
    );
    assert!(demos.summary().to_string().contains(" 1 agent,"));
    assert!(Algorithm::DtilPaper.warnings(&demos).iter().any(|warning| warning.contains("normalise")));

    let team = learn(&Table::training().read());
    assert_eq!(team.warnings(), []);
    let unlike = team.warnings_about(&demos).unwrap();
    assert!(kinds(&unlike).contains(&WarningKind::UnlikeTrainingData), "{unlike:?}");
    assert_eq!(eval::decode(&team, &demos).unwrap().typed_warnings(), unlike);
    let stranger = Table::new(6, &["cy"], 1).read();
    assert_eq!(kinds(&team.warnings_about(&stranger).unwrap()), [WarningKind::Unfamiliar]);

    let kind_of = |text: &str| match patrol::read(text, "") {
        Err(Error::Data { kind, .. }) => kind,
        other => panic!("{other:?}"),
    };
    assert_eq!(kind_of("1,2,3\n4,5,6\n"), DataErrorKind::NoHeader);
    assert_eq!(kind_of(&Table::test().without("action").text()), DataErrorKind::UnclearColumns);
    assert_eq!(kind_of(&Table::test().set("step", |_, _| "soon".into()).text()), DataErrorKind::Other);
}

#[test]
fn a_launch_warns_of_the_data_and_the_settings() {
    let recipe = Recipe::default().with_toml("algo = 'hbc'\ndtil.copies = 2").unwrap();
    let (sender, heard) = std::sync::mpsc::channel();
    let launch = Launch::new(recipe, Table::new(2, &["ann"], 0).read());
    drop(launch.trainer(&Device::flex(), move |warning| sender.send(warning.kind()).unwrap()).unwrap());
    let mut heard: Vec<WarningKind> = heard.try_iter().collect();
    heard.dedup();
    assert_eq!(heard, [WarningKind::WeakData, WarningKind::NoEffect]);
}

#[test]
fn the_team_of_an_interrupted_run_says_so_until_the_run_is_finished() {
    let (demos, folder) = (Table::training().read(), tempfile::tempdir().unwrap());
    let run = |stops_early: bool| {
        let flag = Arc::new(AtomicBool::new(false));
        let trainer = Trainer::new(quick().build(&demos, &Device::flex()).unwrap());
        let trainer = trainer.folder(folder.path(), Existing::Resume).interrupt_on(flag.clone());
        let team = trainer.observe(move |_| flag.store(stops_early, Ordering::Relaxed)).run().unwrap();
        [team, Team::load(&folder, &Device::flex()).unwrap()]
    };
    for team in run(true) {
        assert!(team.is_unfinished() && kinds(&team.warnings()).contains(&WarningKind::Unfinished));
        assert_eq!(kinds(&team.warnings_about(&demos).unwrap()), [WarningKind::Unfinished]);
    }
    assert!(run(false).iter().all(|team| !team.is_unfinished()));
}

#[test]
fn the_optimiser_moves_one_level_and_survives_a_failed_loss() {
    let (demos, device) = (Domain::Flood.demonstrations(2, 0).unwrap(), Device::flex());
    let layout = Layout::fitted(&demos, 0, 3, false).unwrap();
    assert_fails(network(layout.clone(), &[0], 0, &device), &["hidden widths"]);
    let mut model = network(layout.clone(), &[8], 0, &device).unwrap();
    let mut optimiser = Optimiser::new(&mut *model, 0.05, 0.0);
    let inputs = |level: Level| Tensor::<2>::ones([1, layout.inputs(level)], &device);
    let zeta = |model: &dyn AgentModel| model.subtask_logits(inputs(Level::Subtask)).into_data();
    let distance =
        |model: &dyn AgentModel| Ok((model.action_outputs(inputs(Level::Action)) - 2.0).square().mean());

    let zeta_before = zeta(&*model);
    assert_fails(
        optimiser.step(&mut *model, Level::Action, |_| Err(Error::environment("no batch"))),
        &["no batch"],
    );
    assert_fails(optimiser.step(&mut *model, Level::Subtask, distance), &["does not depend"]);
    assert!(!model.action_outputs(inputs(Level::Action)).is_tracked());
    let losses: Vec<f32> =
        (0..150).map(|_| optimiser.step(&mut *model, Level::Action, distance).unwrap()).collect();
    assert!(losses[0] > 3.0 && losses[149] < 0.01, "{losses:?}");
    assert_eq!(zeta(&*model), zeta_before);
    let mut wider = network(layout.clone(), &[9], 0, &device).unwrap();
    assert_fails(optimiser.step(&mut *wider, Level::Action, distance), &["other shapes"]);

    let folder = tempfile::tempdir().unwrap();
    Team::new(vec![model]).unwrap().save(&folder).unwrap();
    assert_eq!(zeta(Team::load(&folder, &device).unwrap().agent(0)), zeta_before);
}

/// CI runs the example, and so the guide's code.
#[test]
fn the_rust_guide_builds_up_its_example() {
    let blocks = include_str!("../../docs/rust.md").split("```rust\n").skip(1);
    let blocks: Vec<&str> = blocks.map(|rest| rest.split_once("```").unwrap().0).collect();
    let main = blocks.iter().position(|block| block.starts_with("fn main")).unwrap();
    let program = blocks[..=main].concat().replace("// The steps go here.", &blocks[main + 1..].concat());
    let code = |text: &str| -> String {
        text.lines().filter(|line| !line.starts_with("//!")).flat_map(str::split_whitespace).collect()
    };
    assert_eq!(code(&program), code(include_str!("../../examples/custom_environment.rs")));
}

#[test]
fn bounds_odd_names_and_misfit_modules_are_handled() {
    dtil::Settings::default()
        .with_toml("gail.clip = 1e-6\nbc.learning_rate = 1e-12")
        .unwrap()
        .validate()
        .unwrap();
    assert_fails(
        dtil::Settings::default().with_toml("gail.clip = 9e-7").and_then(|own| own.validate()),
        &["1e-6"],
    );

    let columns = dtil::Columns::from_toml("observations = [',', 'x']").unwrap();
    assert_eq!(dtil::Columns::from_toml(&columns.to_toml()).unwrap(), columns);

    let layout = Layout::fitted(&Table::test().read(), 0, 3, false).unwrap();
    let [zeta, pi] = [Level::Subtask, Level::Action].map(|level| {
        let too_wide = LinearConfig::new(layout.inputs(level) + 3, layout.outputs(level));
        Net::new(too_wide.init(&Device::flex()), Linear::forward)
    });
    assert_fails(ModuleModel::new(layout, zeta, pi), &["ζ's module panicked"]);
}
