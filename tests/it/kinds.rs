//! Kinds of recording that a decoder must hold up on.

use dtil::learn::Sharing;
use dtil::{Demonstrations, Hbc, Settings, eval};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use crate::patrol::*;
use crate::voles::{COLUMNS, FRAMES, tracks};

#[test]
fn a_sharp_threshold_on_the_distance_to_a_teammate_is_learned() {
    let near_or_far = |days: usize, seed: u64| {
        let label =
            |_, row: &[String]| if row[5].parse::<f64>().unwrap() < 230.0 { "near" } else { "far" }.into();
        tracks(days, seed).set("subtask", label).read_with(&format!("{COLUMNS}teammates = 1")).unwrap()
    };
    let found = accuracy(&learn(&near_or_far(8, 0)), &near_or_far(6, 1));
    assert!(found > 0.95, "{found}");
}

/// Three steps in every forty shake, in a sensor whose level and noise otherwise mean nothing.
#[test]
fn events_of_a_few_steps_are_found() {
    let shakes = |episodes: usize, seed: u64| {
        let mut rng = Pcg32::seed_from_u64(seed);
        let starts: Vec<usize> = (0..episodes).map(|_| rng.random_range(0..STEPS - 3)).collect();
        let is_event = |number: usize| (number % STEPS).wrapping_sub(starts[number / STEPS]) < 3;
        let table = Table::new(episodes, &["ann"], seed)
            .set("subtask", |number, _| if is_event(number) { "shake" } else { "still" }.into())
            .set("x", |number, _| {
                (rng.random::<f64>() + 10.0 * f64::from((number / STEPS).is_multiple_of(2))).to_string()
            })
            .set("y", |number, row| match is_event(number) {
                true => format!("{:.3}", 0.5 + 0.02 * row[4].parse::<f64>().unwrap()),
                false => row[4].clone(),
            });
        table.set("action", |_, _| rng.random_range(0..3).to_string()).read()
    };
    let score = eval::score(&learn(&shakes(100, 0)), &shakes(50, 1)).unwrap().remove(0);
    assert!(score.macro_f1.unwrap() > 0.9, "{:?}", score.subtasks);
}

#[test]
fn without_labels_the_states_depend_on_neither_heading_nor_place() {
    let team = fit(quick().subtasks(3), &tracks(8, 0).without("subtask").voles());
    let subtasks = |table: Table| {
        let text = decoded(&team, &table.without("subtask").voles());
        text.lines().map(|line| line.split(',').nth(3).unwrap().to_owned()).collect::<Vec<_>>()
    };
    let (upright, turned) = (subtasks(tracks(4, 1)), subtasks(tracks(4, 1).moved(|_| true, |x| 600.0 - x)));
    let same = upright.iter().zip(&turned).filter(|(upright, turned)| upright == turned).count();
    assert!(same * 100 > 99 * upright.len() && upright[1..].iter().any(|own| *own != upright[1]), "{same}");
}

/// Both see the same and do the same, and it means another subtask for each.
fn residents(table: Table) -> Demonstrations {
    let next = |name: &str| SUBTASKS[(SUBTASKS.iter().position(|own| *own == name).unwrap() + 1) % 3];
    table.set("subtask", |_, row| if row[2] == "bob" { next(&row[6]) } else { &row[6] }.into()).read()
}

/// Without the networks and the trees, the trial's decoder cannot tell who is who.
#[test]
fn labels_split_agents_whom_one_decoder_cannot_serve() {
    let settings = Settings::default().with_toml(QUICK).unwrap().with_toml("hbc.recogniser = false").unwrap();
    let roles = |demos: Demonstrations| fit(Hbc::builder().settings(settings.clone()), &demos).roles().len();
    assert_eq!([roles(Table::training().read()), roles(residents(Table::training()))], [1, 2]);
}

#[test]
fn unlike_people_with_the_same_sensors_are_told_apart_shared_or_not() {
    let (demos, test) = (residents(Table::training()), residents(Table::test()));
    let [apart, chosen, shared] = [Sharing::None, Sharing::Auto, "one,one".parse().unwrap()]
        .map(|roles| accuracy(&fit(quick().roles(roles), &demos), &test));
    assert!(apart > 0.9 && chosen > apart - 0.03 && shared > apart - 0.05, "{apart}, {chosen}, {shared}");
}

/// Running is rare, and noise hides much of the speed.
#[test]
fn unlabelled_episodes_do_not_pull_a_rare_subtask_towards_an_equal_share() {
    let noisy = |days: usize, seed: u64| {
        let rng = std::cell::RefCell::new(Pcg32::seed_from_u64(seed));
        let table = tracks(days, seed).moved(|_| true, |x| x + rng.borrow_mut().random_range(-12.0..12.0));
        table.set("subtask", |_, row| {
            if row[6] == "run" && row[3].starts_with('1') { "dart" } else { "other" }.into()
        })
    };
    let (table, test) = (noisy(24, 0), noisy(8, 1).voles());
    let alone = Table(table.0[..=4 * 2 * FRAMES].to_vec()).voles();
    let with_more = table.labelled(|number, _| number < 4 * 2 * FRAMES).voles();
    let [alone, with_more] = [alone, with_more].map(|demos| accuracy(&learn(&demos), &test));
    assert!(with_more > alone - 0.02, "{with_more} against {alone}");
}
