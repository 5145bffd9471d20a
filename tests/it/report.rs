use dtil::domains::Domain;
use dtil::experiment::Algorithm;
use dtil::report::Report;
use dtil::{Learner, Trainer};

use crate::patrol::{self, STEPS, SUBTASKS, Table};
use crate::support::*;

#[test]
fn names_stay_text_and_no_environment_is_needed() {
    let demos = crate::csv::read(
        crate::csv::CLEAN
            .replace("monday", "<script>")
            .replace("médic", "<img src=x>")
            .replace("walk", "</svg><b>"),
    )
    .unwrap();
    let page = Report::new(&learner(Algorithm::Hbc, &demos, 0).team(), &demos).html().unwrap();
    assert!(["<script", "<img", "<b>", "Paths"].iter().all(|text| !page.contains(text)));
    assert!(page.contains("&lt;script&gt;") && page.contains("&lt;/svg&gt;"));
}

#[test]
fn every_world_gets_paths_and_curves() {
    for domain in Domain::ALL {
        let (demos, mut history) = (domain.demonstrations(6, 0).unwrap(), Vec::new());
        let team = Trainer::new(learner(Algorithm::Hbc, &demos, 0))
            .observe(|progress| history.push(progress.clone()))
            .run()
            .unwrap();
        let page = Report::new(&team, &demos)
            .history(history)
            .environment(domain.environment(), Some(domain.expert()))
            .html()
            .unwrap();
        let world = domain.environment();
        assert!(
            [
                &format!("{}, {}", world.agent_titles()[1], world.subtask_titles()[1]),
                "expert, episode 4",
                "learner, episode 4",
                "held out log likelihood",
                "confusion"
            ]
            .iter()
            .all(|text| page.contains(text))
        );
    }
}

#[test]
fn ten_thousand_episodes_make_a_small_page() {
    let world = Cue::discrete();
    let page = Report::new(&train(Algorithm::Hbc, &world, &world.demos(10, 0)), &world.demos(10_000, 1))
        .html()
        .unwrap();
    assert!(page.contains("of the 10000 episodes") && page.len() < 300_000);
}

fn page(table: &Table, columns: &str) -> String {
    let demos = table.read_with(columns).unwrap();
    Report::new(&patrol::learn(&demos), &demos).html().unwrap()
}

#[test]
fn the_true_marks_are_named_and_independent_agents_have_no_leader() {
    let table = Table::training()
        .set("heat", |number, row| (20 + number % 3 + 10 * usize::from(row[6] == "rest")).to_string());
    let page = page(&table, "position = ['x', 'y']");
    let card = |name: &str| {
        page.split("<div class=\"card\">")
            .find(|card| card.contains(&format!("</i>{name}</span><small>")))
            .unwrap()
    };
    let first_mark = |name: &str| card(name).split("<tr><td>").nth(1).unwrap();
    assert!(
        first_mark("rest").starts_with("heat</td><td>higher</td><td>31</td><td>21</td>"),
        "{}",
        first_mark("rest")
    );
    assert!(
        first_mark("fetch").starts_with("action = 0</td><td>commoner")
            && card("guard").contains("<td>x</td><td>higher")
    );
    assert!(
        !page.contains("<td>y</td>")
            && page.contains("Across is x from")
            && page.contains("held-out accuracy 0.9")
    );
    assert!(page.contains("no clear difference") && !page.contains("leads by"));
}

#[test]
fn the_true_leader_is_named() {
    let table = Table::new(20, &["ann", "bob"], 0);
    // Ann takes up Bob's subtask two steps after him.
    let followed =
        |number: usize| &table.0[1 + number - number % STEPS + STEPS + (number % STEPS).saturating_sub(2)][6];
    let led = table
        .clone()
        .set("subtask", |number, row| if row[2] == "ann" { followed(number) } else { &row[6] }.clone());
    let page = page(
        &led.set("action", |_, row| SUBTASKS.iter().position(|name| *name == row[6]).unwrap().to_string()),
        "",
    );
    assert!(page.contains("more than chance") && page.contains("bob leads by 2 steps"));
}

#[test]
fn a_model_that_is_no_better_than_guessing_is_not_to_be_trusted() {
    let page = page(
        &Table::training()
            .set("subtask", |number, _| ["a", "a", "a", "b"][number * number / 7 % 4].into())
            .set("action", |_, _| "0".into()),
        "",
    );
    assert!(page.contains("Warning: do not trust"));
}
