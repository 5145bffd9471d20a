//! Labels as intervals, and choosing which to make.

use dtil::eval::{self, Request};
use dtil::{Demonstrations, Device, Result, Team};

use crate::patrol::*;
use crate::support::*;

fn labelled(table: &Table, columns: &str, labels: &str) -> Result<Demonstrations> {
    table.clone().without("subtask").read_with(columns)?.with_label_bytes([labels.as_bytes()])
}

fn names(demos: &Demonstrations, agent: usize, steps: std::ops::Range<usize>) -> String {
    let name = |step| {
        demos.episode(0).agent(agent).subtask(step).map_or("-", |label| &demos.subtask_names(agent)[label])
    };
    steps.map(name).collect()
}

#[test]
fn intervals_include_both_ends_and_overlaps_name_both_lines() {
    let (table, labels) =
        (Table::test(), "episode,agent,start,end,subtask\n0,ann,1,2,a\n0,,4,5,b\n0,bob,0,1,\n");
    let demos = labelled(&table, "", labels).unwrap();
    assert_eq!([0, 1].map(|agent| names(&demos, agent, 0..7)), ["-aa-bb-", "----bb-"]);
    assert_eq!(names(&labelled(&table, "unmarked = 'o'", labels).unwrap(), 0, 0..7), "oaaobbo");
    assert_fails(labelled(&table, "", &format!("{labels}0,ann,1,3,b\n")), &["line 5", "line 2"]);
    assert_says(
        labelled(&table, "", &labels.replace("ann", "anne")).unwrap().notes(),
        &["left out", "`anne`"],
    );
}

#[test]
fn boris_events_in_seconds_become_frames() {
    let events = "Observation id,film\n,\nTime,Media file path,FPS,Subject,Behavior,Status\n0.2,a.avi,10,bob,a,START\n0.4,a.avi,10,bob,a,STOP\n";
    let table = Table::new(1, &["ann", "bob"], 0);
    assert_eq!(names(&labelled(&table, "rate = 10", events).unwrap(), 1, 0..6), "--aaa-");
    assert_fails(
        labelled(&table, "rate = 10", &events.replace("START", "STOP")),
        &["line 4", "never started"],
    );
}

#[test]
fn decoded_segments_read_back_as_labels_and_probabilities_sum_to_one() {
    let (team, blind) = (learn(&Table::training().read()), Table::test().without("subtask").read());
    let (decoding, mut segments, mut steps) = (eval::decode(&team, &blind).unwrap(), Vec::new(), Vec::new());
    decoding.write_segments(&mut segments).unwrap();
    let again = blind.clone().with_label_bytes([&segments[..]]).unwrap();
    assert_eq!((accuracy(&team, &again), again.summary().labelled_steps), (1.0, 12 * STEPS));
    decoding.write_csv_with_probabilities(&mut steps).unwrap();
    let steps = String::from_utf8(steps).unwrap();
    assert!(steps.starts_with("episode,step,agent,subtask,probability,p_fetch,p_guard,p_rest\n"));
    assert!(steps.lines().skip(1).all(|line| {
        (line.split(',').skip(5).map(|cell| cell.parse::<f64>().unwrap()).sum::<f64>() - 1.0).abs() < 1e-3
    }));
}

#[test]
fn rounds_of_suggestions_start_from_no_labels_and_never_offer_a_labelled_step() {
    let (truth, mut shown) = (Table::training(), vec![false; 24 * STEPS]);
    let mut demos = truth.clone().without("subtask").read();
    let mut team = fit(quick().subtasks(3), &demos);
    for _ in 0..3 {
        let suggestions = eval::suggest(&team, &demos, Request::new(6, 15)).unwrap();
        assert_eq!(suggestions.stretches().len(), 6);
        for stretch in suggestions.stretches() {
            let own =
                &mut shown[(2 * stretch.episode + stretch.agent) * STEPS..][stretch.start..=stretch.end];
            assert_eq!(own, [false; 15]);
            own.fill(true);
        }
        demos = truth
            .clone()
            .set("subtask", |number, row| if shown[number] { row[6].clone() } else { String::new() })
            .read();
        team = fit(quick().starting_from(team.clone()), &demos);
    }
    assert!(accuracy(&team, &Table::test().read()) > 0.88);
    assert!(eval::suggest(&team, &truth.read(), Request::new(6, 15)).unwrap().stretches().is_empty());
    let corrected = truth
        .set(
            "subtask",
            |_, row| if row[6] == "rest" && row[0] == "3" { "nap".into() } else { row[6].clone() },
        )
        .read();
    assert!(fit(quick().starting_from(team), &corrected).subtask_names().contains(&"nap".into()));
}

/// Each new kind fills half an episode, since an offset of a whole one is put down to the rig.
#[test]
fn suggestions_go_to_each_kind_of_moment_that_no_label_is_near() {
    let team = learn(&Table::new(12, &["ann"], 0).read());
    let far_off = |column: usize| {
        move |number: usize, row: &[String]| match (number / STEPS, number % STEPS) {
            (25, ..20) => "4".to_owned(),
            (31, ..20) => "-4".to_owned(),
            _ => row[column].clone(),
        }
    };
    let label =
        |number: usize, row: &[String]| if number < 20 * STEPS { row[6].clone() } else { String::new() };
    let table = Table::new(40, &["ann"], 1).set("x", far_off(3)).set("y", far_off(4));
    let demos = table.set("subtask", label).read();
    let suggestions = eval::suggest(&team, &demos, Request::new(5, 20)).unwrap();
    let episodes: Vec<usize> = suggestions.stretches().iter().map(|stretch| stretch.episode).collect();
    assert!(episodes.contains(&25) && episodes.contains(&31), "{episodes:?}");
}

#[test]
fn merged_subtasks_add_their_probabilities_in_a_saved_model() {
    let (team, blind, folder) = (
        learn(&Table::training().read()),
        Table::test().without("subtask").read(),
        tempfile::tempdir().unwrap(),
    );
    team.clone().renamed(None, &[("fetch", "work"), ("guard", "work")]).unwrap().save(&folder).unwrap();
    let merged = Team::load(&folder, &Device::flex()).unwrap();
    assert_eq!(merged.subtask_names(), ["work", "rest"]);
    let [before, after] = [&team, &merged]
        .map(|team| eval::decode(team, &blind).unwrap().probabilities().unwrap().swap_remove(0).concat());
    assert!(
        before
            .iter()
            .zip(after)
            .all(|(before, after)| (before[0] + before[1] - after[0]).abs() < 1e-4 && after[1] == 0.0)
    );
    assert_fails(team.renamed(None, &[("fetsh", "work")]), &["fetsh"]);
}
