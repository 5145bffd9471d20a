//! Agents that share a model, actions with several parts, and recent history.

use dtil::domains::Domain;
use dtil::env::RandomPolicy;
use dtil::experiment::{Algorithm, distinguishability};
use dtil::learn::Sharing;
use dtil::{Action, Device, Hbc, Learner, Observation, Settings, Team, Trainer, eval};

use crate::patrol::*;
use crate::support::*;

/// Bob takes other actions than Ann for the same subtasks.
fn unlike(table: Table) -> Table {
    table.set("action", |_, row| {
        ((row[5].parse::<usize>().unwrap() + usize::from(row[2] == "bob")) % 3).to_string()
    })
}

#[test]
fn one_agents_labels_teach_its_role_and_the_weights_are_stored_once() {
    let demos = Table::training()
        .set("subtask", |_, row| if row[2] == "ann" { row[6].clone() } else { String::new() })
        .read();
    let [shared, apart] = ["a,a", "none"].map(|roles| fit(quick().roles(roles.parse().unwrap()), &demos));
    assert!(accuracy(&shared, &Table::test().read()) > 0.9);
    assert_says(&shared.findings(), &["ann, bob", "one shared model"]);
    let copies = |team: &Team| {
        String::from_utf8_lossy(&team.to_bytes().unwrap()[1]).matches("pi.layer0.weight").count()
    };
    assert_eq!((copies(&shared), copies(&apart)), (1, 2));
    assert_fails(
        quick().roles("a,a,b".parse().unwrap()).build(&demos, &Device::flex()),
        &["3 roles for 2 agents"],
    );
}

#[test]
fn agents_that_behave_differently_lose_nothing_and_a_known_name_keeps_its_model() {
    let (demos, test) = (unlike(Table::training()).read(), unlike(Table::test()).read());
    let team = learn(&demos);
    assert!(accuracy(&team, &test) > 0.9);
    assert!(accuracy(&fit(quick().roles(Sharing::Named(vec!["a".into(); 2])), &demos), &test) > 0.85);
    let changed = unlike(Table::new(6, &["bob", "cy"], 1)).read();
    assert!(
        eval::score(&team, &changed)
            .unwrap()
            .iter()
            .any(|score| score.agent == "bob" && score.subtask_accuracy > Some(0.9))
    );
    assert_says(&team.cast(&changed).unwrap().1, &["never met cy"]);
}

#[test]
fn ids_may_differ_in_every_episode_and_a_new_file_may_have_any_number_of_agents() {
    let team = learn(&Table::training().set("agent", |_, row| format!("{}{}", row[2], row[0])).read());
    assert_eq!((team.agents().len(), team.roles().len()), (24, 1));
    for agents in [&["zed"][..], &["p", "q", "r"]] {
        let test = Table::new(6, agents, 1).read();
        assert!(eval::score(&team, &test).unwrap().len() == agents.len() && accuracy(&team, &test) > 0.88);
    }
}

#[test]
fn an_action_of_several_parts_is_learned_masked_and_refused_by_name() {
    let parted = |table: Table| {
        table
            .set("grip", |_, row| u8::from(row[4].as_str() > "0.5").to_string())
            .read_with("action = ['action', 'grip']")
            .unwrap()
    };
    let (demos, test) = (parted(Table::training()), parted(Table::test()));
    let team = Trainer::new(
        Algorithm::Dtil
            .build(&demos, None, &Settings::default().with_toml(QUICK).unwrap(), 0, &Device::flex())
            .unwrap(),
    )
    .run()
    .unwrap();
    assert!(accuracy(&team, &test) > 0.9 && least(&team, &test, |score| score.action_accuracy) > 0.7);
    let seen = Observation::new([0.5, 0.9]).with_mask([false, false, true, true, false]);
    assert_eq!(
        dtil::model::Actor::new(team.agent(0), 0).act(&seen).unwrap().action,
        Action::MultiDiscrete(vec![2, 0])
    );
    assert_fails(
        Algorithm::Btil.build(&demos, None, &small(&demos), 0, &Device::flex()),
        &["`btil`", "one discrete choice"],
    );
}

#[test]
fn history_lets_pi_see_its_last_action() {
    let demos = Table::training()
        .without("subtask")
        .set("action", |number, _| ((number + number / STEPS) % 3).to_string())
        .read();
    let [blind, seeing] = [0, 1].map(|history| {
        let settings = Settings::default()
            .with_toml(QUICK)
            .unwrap()
            .with_toml(&format!("hbc.history = {history}"))
            .unwrap();
        least(&fit(Hbc::builder().subtasks(1).settings(settings), &demos), &demos, |score| {
            score.action_accuracy
        })
    });
    assert!(blind < 0.5 && seeing > 0.95, "{blind} and {seeing}");
}

#[test]
fn the_expert_cannot_be_told_from_its_recordings_and_random_play_can() {
    let (demos, mut world) =
        (Domain::MultiJobs2.demonstrations(50, 0).unwrap(), Domain::MultiJobs2.environment());
    let expert = distinguishability(&mut *world, &mut *Domain::MultiJobs2.expert(), &demos, 1).unwrap();
    let random = distinguishability(&mut *world, &mut RandomPolicy::new(demos.spaces()), &demos, 1).unwrap();
    assert!((expert - 0.5).abs() < 0.08 && random > 0.95, "{expert} and {random}");
}

#[test]
fn baselines_keep_a_model_for_each_agent() {
    let demos = Table::training().set("role", |_, _| "guard".into()).read();
    assert_eq!(
        [Algorithm::DtilPaper, Algorithm::Hbc]
            .map(|algorithm| learner(algorithm, &demos, 0).team().roles().len()),
        [2, 1]
    );
}
