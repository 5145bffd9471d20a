//! Gaps, wild values, noise, and what training never saw.

use dtil::experiment::Algorithm;
use dtil::{Action, Filter, Observation, eval};
use rand::{RngExt, SeedableRng};

use crate::patrol::*;
use crate::support::*;

#[test]
fn gaps_are_counted_learned_from_and_decoded_and_infinities_are_refused() {
    let holed = |table: Table| {
        let blank = |column: usize, every: usize| {
            move |number: usize, row: &[String]| {
                if number % every == 5 { String::new() } else { row[column].clone() }
            }
        };
        table.set("x", blank(3, 8)).set("action", blank(5, 20)).read()
    };
    let (demos, test) = (holed(Table::training()), holed(Table::test()));
    assert_says(&demos.summary().warnings, &["120 observation values are missing"]);
    assert_says(&demos.summary().warnings, &["48 actions are missing"]);
    let team = learn(&demos);
    assert!(accuracy(&team, &test) > 0.9 && decoded(&team, &test).lines().count() == 1 + 12 * STEPS);
    let belief: f32 = Filter::new(team.agent(0))
        .step(&Observation::new([f32::NAN, 0.5]), &Action::Unknown)
        .unwrap()
        .iter()
        .sum();
    assert!((belief - 1.0).abs() < 1e-4);
    assert_fails(
        Table::test().set("x", |number, _| if number == 3 { "inf" } else { "1" }.into()).read_with(""),
        &["line 5", "finite"],
    );
}

/// Only `x` tells `guard` from the other subtasks here, after it has been put through `change`.
fn told_by_x(table: Table, change: impl Fn(usize, f64) -> f64) -> dtil::Demonstrations {
    let table = table.set("x", |number, row| {
        change(number, row[4].parse::<f64>().unwrap() + 2.0 * f64::from(row[6] == "guard")).to_string()
    });
    table
        .set("action", |number, _| (number % 2).to_string())
        .set("subtask", |_, row| (row[6] == "guard").to_string())
        .read()
}

#[test]
fn neither_a_sentinel_nor_a_large_offset_costs_accuracy() {
    let spoiled = told_by_x(Table::training(), |number, x| if number == 17 { -9999.0 } else { x });
    assert_says(&spoiled.summary().warnings, &["line 19", "`x` is -9999"]);
    assert!(accuracy(&learn(&spoiled), &told_by_x(Table::test(), |_, x| x)) > 0.99);
    let [train, test] =
        [Table::training(), Table::test()].map(|table| told_by_x(table, |_, x| 151.2 + 1e-6 * x));
    assert!(accuracy(&learn(&train), &test) > 0.99);
}

#[test]
fn three_hundred_columns_of_noise_are_left_out() {
    let mut rng = rand_pcg::Pcg32::seed_from_u64(0);
    let [train, test] = [Table::training(), Table::test()].map(|table| {
        (0..300)
            .fold(table, |table, column| {
                table.set(&format!("noise{column}"), |_, _| format!("{:.2}", rng.random::<f32>()))
            })
            .read()
    });
    let (team, clean) = (learn(&train), accuracy(&learn(&Table::training().read()), &Table::test().read()));
    assert!(accuracy(&team, &test) > clean - 0.03);
    assert_says(&team.findings(), &["noise0", "left out"]);
}

#[test]
fn a_new_action_category_or_label_costs_a_warning() {
    let zoned = |table: Table| table.set("zone", |number, _| ["left", "right"][number % 2].into());
    let team = learn(&zoned(Table::training()).read());
    for (column, position, value) in [("action", 5, "7"), ("zone", 7, "roof"), ("subtask", 6, "dance")] {
        let test = zoned(Table::test())
            .set(column, |number, row| if number == 9 { value } else { &row[position] }.into())
            .read();
        assert_says(eval::decode(&team, &test).unwrap().warnings(), &["agent ann", value]);
        assert!(accuracy(&team, &test) > 0.9);
    }
}

#[test]
fn labels_from_one_bring_no_subtask_zero_unless_the_count_asks_for_it() {
    let demos = Table::training()
        .set("subtask", |_, row| (1 + SUBTASKS.iter().position(|name| *name == row[6]).unwrap()).to_string())
        .read();
    assert_eq!(learn(&demos).subtask_names(), ["1", "2", "3"]);
    assert_eq!(fit(quick().subtasks(4), &demos).subtask_names(), ["0", "1", "2", "3"]);
}

#[test]
fn warnings_reach_the_learners_that_they_bear_on() {
    let one_label =
        Table::training().set("subtask", |_, row| if row[6] == "rest" { "rest" } else { "" }.into()).read();
    assert_says(&Algorithm::Hbc.warnings(&one_label), &["only one subtask", "`unmarked`"]);
    assert!(Algorithm::Bc.warnings(&one_label).iter().all(|warning| !warning.contains("only one subtask")));
    let motor = Table::training().set("action", |number, _| (number * 37 % 1200).to_string());
    assert_says(&Algorithm::Hbc.warnings(&motor.read()), &["unrelated choices", "actions = "]);
    assert!(motor.read_with("actions = ['action']").unwrap().spaces()[0].actions.choices().is_none());
}
