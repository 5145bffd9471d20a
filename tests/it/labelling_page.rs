//! What the labelling page is given to play. `tests/python/test_pages.py` tests how it behaves in a browser.

use dtil::domains::Kitchen;
use dtil::eval::{self, Request};
use dtil::experiment::Algorithm;
use dtil::report::LabellingPage;
use dtil::{Demonstrations, Environment, Result};
use serde_json::Value;

use crate::patrol::{STEPS, Table};
use crate::support::*;

fn page_data(demos: &Demonstrations, world: Option<&dyn Environment>) -> Result<Value> {
    let team = learner(Algorithm::Bc, demos, 0).team();
    let suggestions = eval::suggest(&team, demos, Request::new(4, 10))?;
    let page = world.into_iter().fold(LabellingPage::new(&suggestions), LabellingPage::environment).html()?;
    let (_, rest) = page.split_once("id=\"data\">").unwrap();
    Ok(serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap())
}

/// Two agents who walk east, one unit a step.
fn walk() -> Table {
    let table = Table::new(2, &["ann", "bob"], 0).without("subtask");
    table.set("x", |_, row| format!("{}.3", row[1])).set("y", |_, row| format!("{}.7", row[0]))
}

fn numbers(list: &Value) -> Vec<f64> {
    list.as_array().unwrap().iter().map(|number| number.as_f64().unwrap()).collect()
}

#[test]
fn body_points_are_those_that_travel_with_the_agent() {
    let shifted = |cell: &str, shift: f64| (cell.parse::<f64>().unwrap() + shift).to_string();
    let table = (walk().set("nose_x", |_, row| shifted(&row[3], 2.0)).set("nose_y", |_, row| row[4].clone()))
        .set("door_x", |_, _| "20".into())
        .set("door_y", |_, _| "1".into())
        .set("speed_x", |number, _| (number % 3).to_string())
        .set("speed_y", |number, _| (number % 2).to_string());
    let points = |table: &Table| {
        let data =
            page_data(&table.read_with("position = ['x', 'y']\nteammates = 1").unwrap(), None).unwrap();
        (
            data["stretches"][0]["clip"]["tracks"][0]["points"].as_u64().unwrap(),
            data["scene"]["yDown"] == true,
        )
    };
    assert_eq!((points(&walk()), points(&table)), ((1, false), (2, true)));
}

#[test]
fn degrees_become_metres_and_a_sentinel_stays_off_the_map() {
    let table = walk().set("lat", |_, _| "60".into());
    let table = table.set("lon", |number, _| format!("{}", 10.0 + 1e-3 * (number % STEPS) as f64));
    let scene = &page_data(&table.read_with("position = ['lat', 'lon']").unwrap(), None).unwrap()["scene"];
    // A degree of longitude is 55.6 km long at that latitude.
    let width = numbers(&scene["area"][1])[0] - numbers(&scene["area"][0])[0];
    assert!((width / 39.0 - 55.6).abs() < 0.1 && scene["lengthUnit"] == "m", "{scene}");

    let wild = walk().set("x", |number, row| if number == 50 { "-9999".into() } else { row[3].clone() });
    let scene = &page_data(&wild.read_with("position = ['x', 'y']").unwrap(), None).unwrap()["scene"];
    assert_eq!([0, 1].map(|corner| numbers(&scene["area"][corner])), [[0.3, 0.7], [39.3, 1.7]]);
}

#[test]
fn a_clips_clock_counts_from_the_start_of_its_recordings_video() {
    // Halfway through each recording is a gap, which makes two episodes of it.
    let second = |row: &[String]| row[1].parse::<usize>().map(|step| step + step / 20 * 1000).unwrap();
    let check = |columns: &str, write: &dyn Fn(usize) -> String, counts_seconds: bool| {
        let demos = walk().set("step", |_, row| write(second(row))).read_with(columns).unwrap();
        let data = page_data(&demos, None).unwrap();
        assert_eq!(
            (demos.episode_count(), &data["scene"]["countsSeconds"]),
            (4, &Value::Bool(counts_seconds))
        );
        for clip in data["stretches"].as_array().unwrap().iter().map(|stretch| &stretch["clip"]) {
            let own = (0..2000).find(|&second| clip["times"][0] == write(second)).unwrap() as f64;
            assert_eq!([&clip["clock"][0], &clip["episodeEnd"]], [own, 1039.0]);
        }
    };
    check("", &|frame| frame.to_string(), false);
    check("unit = 'ms'", &|second| (1000 * second).to_string(), true);
    check("", &|second| format!("2024-05-01 10:{:02}:{:02}", second / 60, second % 60), true);
}

#[test]
fn a_world_lends_its_map_and_must_fit_the_recordings() {
    let mut kitchen = Kitchen::cramped_room();
    let mut cooks = dtil::env::RandomPolicy::new(kitchen.spaces());
    let demos = Demonstrations::record(&mut kitchen, &mut cooks, 1, 0).unwrap();
    assert!(page_data(&demos, None).unwrap()["scene"]["area"].is_null());
    let data = page_data(&demos, Some(&kitchen)).unwrap();
    assert_eq!(numbers(&data["scene"]["area"][1]), [4.0, 3.0]);
    assert_eq!(data["stretches"][0]["clip"]["tracks"].as_array().unwrap().len(), 2);
    assert_fails(page_data(&walk().read(), Some(&kitchen)), &["the environment", "the demonstrations"]);
    assert_fails(page_data(&Table::test().read(), None), &["every step has a label"]);
}
