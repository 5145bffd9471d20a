//! New data that differs from what a model learned on.

use std::sync::LazyLock;

use dtil::live::{Row, TableFilter};
use dtil::{Columns, Demonstrations, Device, Hbc, Team, eval};

use crate::patrol::*;
use crate::support::*;
use crate::voles::{self, tracks};

const UNLIKE: &str = "unlike the training data";

/// It has been through its files, as a user's has.
static TEAM: LazyLock<Team> = LazyLock::new(|| {
    let [manifest, weights] = learn(&tracks(8, 0).voles()).to_bytes().unwrap();
    Team::from_bytes(&manifest, &weights, &Device::flex()).unwrap()
});

fn warnings(table: &Table) -> Vec<String> {
    eval::decode(&TEAM, &table.voles()).unwrap().warnings().to_vec()
}

#[test]
fn other_units_origins_and_frame_rates_are_named_and_like_data_is_not() {
    for seed in 1..20 {
        assert_eq!(warnings(&tracks(1 + seed as usize % 5, seed)), [""; 0], "seed {seed}");
    }
    let new = || tracks(5, 1);
    let shrunk = warnings(&new().moved(|_| true, |x| x / 10.0));
    assert_says(&shrunk, &[UNLIKE, "`x`", "other units"]);
    let amount: f64 = shrunk[0].split(" times").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    assert!((0.08..0.125).contains(&amount), "{amount}");
    assert_says(&warnings(&new().moved(|_| true, |x| x + 2000.0)), &[UNLIKE, "`y` is around 2"]);
    assert_says(&warnings(&new().moved(|row| row[0] == "3", |x| x + 900.0)), &[UNLIKE, "episode 3 is"]);
    // The times do not show that every other frame is gone.
    let faster = new()
        .frames(|frame| frame % 2 == 0)
        .set("time", |_, row| (row[1].parse::<f64>().unwrap() / 2.0).to_string());
    assert_says(&warnings(&faster), &[UNLIKE, "frame rate"]);
    assert_says(&TEAM.cast(&faster.voles()).unwrap().1, &[UNLIKE]);
}

#[test]
fn a_table_that_shows_another_rate_is_decoded_at_the_models_and_answered_at_its_own() {
    let slower = tracks(4, 1).frames(|frame| frame % 3 == 0);
    assert!(accuracy(&TEAM, &slower.voles()) > 0.9);
    assert_says(&warnings(&slower), &["0.33 times as often", "the model's rate"]);
    assert!(!warnings(&slower).concat().contains(UNLIKE));

    assert_says(&warnings(&tracks(2, 1).frames(|frame| frame % 30 == 0)), &["0.033 times", UNLIKE]);

    // A label on one frame falls between the steps of a slower model, and is still kept.
    let (team, faster) = (learn(&tracks(12, 0).frames(|frame| frame % 2 == 0).voles()), tracks(2, 1));
    assert!(accuracy(&team, &faster.voles()) > 0.9);
    let wrong = if faster.0[3][6] == "run" { "rest" } else { "run" };
    let labelled = faster.clone().set("subtask", |number, _| if number == 2 { wrong } else { "" }.into());
    let text = decoded(&team, &labelled.voles());
    let ids = |line: &str| line.split(',').take(3).collect::<Vec<_>>().join(",");
    assert!(text.lines().skip(1).map(ids).eq(faster.0[1..].iter().map(|row| row[..3].join(","))));
    assert_eq!(text.lines().nth(3).unwrap(), format!("0,0.0333,a,{wrong},1.000000"));
}

#[test]
fn the_live_filter_notices_too_and_remembers_over_episodes() {
    let watch = |table: Table| {
        let mut filter = TableFilter::new(&TEAM);
        let row = |cells: &Vec<String>| Row::new(&cells[2]).text("x", &cells[3]).text("y", &cells[4]);
        for day in table.0[1..].chunks(2 * voles::FRAMES) {
            day.chunks(2).for_each(|pair| drop(filter.step(&[row(&pair[0]), row(&pair[1])]).unwrap()));
            filter.reset();
        }
        filter.warnings().into_iter().map(|(agent, text)| format!("{agent}: {text}")).collect::<Vec<_>>()
    };
    assert_eq!(watch(tracks(2, 1)), [""; 0]);
    assert_says(&watch(tracks(2, 1).moved(|_| true, |x| x / 2.5)), &["b: ", UNLIKE, "times as large"]);
}

#[test]
fn decoding_names_a_swap_and_a_wild_value() {
    let swapped = tracks(2, 1).set("agent", |number, row| match (number >= 2 * 420, &row[2][..]) {
        (true, "a") => "b".into(),
        (true, _) => "a".into(),
        (false, own) => own.into(),
    });
    let found = warnings(&swapped);
    assert_says(&found, &["episode 1, step 4.0000", "a and b", "swap"]);
    assert_eq!(found.len(), 1, "{found:?}");

    let found = warnings(&tracks(2, 1).moved(|row| row[1] == "1.0000" && row[2] == "b", |_| -99_999.0));
    assert_says(&found, &["agent b", "far outside"]);
    assert!(!found.concat().contains("swap"));
}

#[test]
fn a_sentinel_that_is_common_in_the_new_file_is_wild_by_the_training_range() {
    let is_lost = |row: &[String]| row[2] == "b" && row[1].starts_with("3.");
    let found = warnings(&tracks(2, 1).moved(is_lost, |_| -9999.0));
    assert_says(&found, &["agent b", "-9999", "far outside"]);
}

#[test]
fn a_rate_that_changes_within_an_episode_is_named_in_training_too() {
    for change in [80, 200] {
        let slowed = tracks(2, 1).frames(|frame| frame < change || frame % 2 == 0);
        let words = ["episode 0, near step", "a factor of 0.5", "first of 2"];
        assert_says(&warnings(&slowed), &words);
        assert_says(&slowed.voles().summary().warnings, &words);
    }
}

#[test]
fn going_on_from_a_model_with_unlike_data_warns_and_its_decoder_still_knows_its_own() {
    let shrunk = tracks(4, 1).without("subtask").moved(|_| true, |x| x / 10.0).voles();
    let learner = quick().starting_from(TEAM.clone()).build(&shrunk, &Device::flex()).unwrap();
    let (sender, heard) = std::sync::mpsc::channel();
    let trainer =
        dtil::Trainer::new(learner).on_warning(move |warning| sender.send(warning.to_string()).unwrap());
    let team = trainer.run().unwrap();
    assert_says(&heard.try_iter().collect::<Vec<_>>(), &["the earlier model", UNLIKE]);
    assert_says(&team.cast(&shrunk).unwrap().1, &[UNLIKE]);
}

#[test]
fn the_whole_of_a_long_recording_is_compared() {
    let in_one_day = |table: Table| {
        let time = |number: usize, _: &[String]| format!("{:.4}", (number / 2) as f64 / 30.0);
        table.set("episode", |_, _| "0".into()).set("time", time).without("subtask")
    };
    let moved = tracks(200, 1).moved(|row| row[0].parse::<usize>().unwrap() >= 70, |x| x + 1000.0);
    assert_says(&TEAM.cast(&in_one_day(moved).voles()).unwrap().1, &[UNLIKE, "is around"]);
}

#[cfg(feature = "report")]
#[test]
fn the_report_shows_no_green_box_for_unlike_data() {
    let page =
        |table: Table| dtil::report::Report::new(&TEAM, &table.without("subtask").voles()).html().unwrap();
    assert!(page(tracks(2, 1)).contains("class=\"checked\""));
    let page = page(tracks(2, 1).moved(|_| true, |x| x / 10.0));
    assert!(page.contains(UNLIKE) && !page.contains("class=\"checked\""));
}

#[test]
fn degrees_that_cannot_be_are_refused() {
    assert_fails(
        tracks(1, 0).read_with(&format!("{}degrees = true", voles::COLUMNS)),
        &["line", "no latitude"],
    );
}

#[test]
#[ignore = "needs the reference data"]
fn the_reference_voles_are_warned_of_and_the_papers_worlds_are_not() {
    let path = |name: &str| reference_data(&format!("faults/voles/{name}"));
    let load = |name: &str, columns: &str| {
        let columns = Columns::load(path(&format!("{columns}.toml"))).unwrap();
        Demonstrations::load_with(path(&format!("{name}.csv")), &columns).unwrap()
    };
    let team = fit(Hbc::builder(), &load("clean.train", "clean"));
    let warnings = |name: &str| team.cast(&load(&format!("{name}.test"), "clean")).unwrap().1;
    assert_eq!(warnings("clean"), [""; 0]);
    ["scale-2", "centimetres", "origin-2000", "fps60"]
        .iter()
        .for_each(|name| assert_says(&warnings(name), &[UNLIKE]));
    assert_says(&warnings("swaps"), &["swap", "step 12"]);
    for (train, test, columns, least) in
        [("seconds", "seconds-fps15", "seconds", 0.9), ("near-far", "near-far", "mates", 0.95)]
    {
        let team = fit(Hbc::builder(), &load(&format!("{train}.train"), columns));
        assert!(accuracy(&team, &load(&format!("{test}.test"), columns)) > least, "{test}");
    }
    let unlabelled =
        fit(Hbc::builder().subtasks(3), &load("clean.train", "clean").labelled_share(0.0).unwrap());
    assert!(least(&unlabelled, &load("clean.test", "clean"), |score| score.matched_subtask_accuracy) > 0.95);
    for world in ["multi-jobs-2", "multi-jobs-3", "movers", "flood"] {
        let [train, test] = ["train", "test"]
            .map(|part| Demonstrations::load(reference_data(&format!("{world}.{part}.npz"))).unwrap());
        let team = dtil::Learner::team(&quick().build(&train, &Device::flex()).unwrap());
        assert_eq!(team.cast(&test).unwrap().1, [""; 0], "{world}");
    }
}
