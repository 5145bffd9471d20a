//! Files that earlier releases stored. They must open, whole, in every later one, so never rewrite them.

use std::fs;
use std::path::{Path, PathBuf};

use dtil::experiment::Algorithm;
use dtil::model::Actor;
use dtil::train::Existing;
use dtil::{ActionSpace, Demonstrations, Device, Observation, Settings, Team, Trainer, eval};

use crate::support::*;

pub fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name)
}

#[test]
fn stored_demonstrations_open() {
    let expected = crate::csv::read(crate::csv::CLEAN).unwrap();
    assert!(
        ["demos-v1.npz", "demos.csv"]
            .iter()
            .all(|name| Demonstrations::load(path(name)).unwrap() == expected)
    );
    assert_eq!(
        Demonstrations::load(path("demos.pkl")).unwrap().episode(0).agent(0).observation(1),
        [2.0, 3.0]
    );
}

/// Each folder is a run that was interrupted halfway, with its demonstrations and its model's likelihood.
#[test]
fn every_learners_stored_model_opens_and_its_checkpoint_resumes() {
    let second = [Algorithm::Dtil, Algorithm::Hbc, Algorithm::DtilPaper].map(|algorithm| (2, algorithm));
    let older = Algorithm::ALL.iter().map(|&algorithm| (1, algorithm)).chain(second);
    let older = older.map(|(version, algorithm)| (format!("v{version}/{}", algorithm.name()), algorithm));
    let third = [("dtil", Algorithm::Dtil), ("chunks", Algorithm::Dtil), ("hbc", Algorithm::Hbc)];
    let third = third.map(|(folder, algorithm)| (format!("v3/{folder}"), algorithm));
    for (folder, algorithm) in older.chain(third) {
        let (stored, copy) = (path(&folder), tempfile::tempdir().unwrap());
        let demos = Demonstrations::load(stored.join("demos.npz")).unwrap();
        let expected: f64 =
            fs::read_to_string(stored.join("log_likelihood.txt")).unwrap().trim().parse().unwrap();
        let scores = eval::score(&Team::load(&stored, &Device::flex()).unwrap(), &demos).unwrap();
        assert!(
            (scores.iter().map(|score| score.log_likelihood).sum::<f64>() / expected - 1.0).abs() < 1e-3,
            "{algorithm:?}"
        );

        contents(&stored)
            .into_iter()
            .for_each(|(name, bytes)| fs::write(copy.path().join(name), bytes).unwrap());
        let run: serde_json::Value =
            serde_json::from_slice(&fs::read(stored.join("run.json")).unwrap()).unwrap();
        let settings: Settings = serde_json::from_value(run["settings"].clone()).unwrap();
        let learner = algorithm.build(&demos, None, &settings, 0, &Device::flex()).unwrap();
        let mut seen = Vec::new();
        Trainer::new(learner)
            .environments(|| world_of(&demos))
            .folder(copy.path(), Existing::Resume)
            .observe(|progress| seen.push(progress.iteration))
            .run()
            .unwrap();
        assert_eq!(seen[0], dtil::train::history(&stored).unwrap().len() + 1, "{algorithm:?}");
    }
}

/// Players of discrete actions, and of chunks.
#[test]
fn stored_players_act_as_they_did() {
    for folder in ["v3/dtil", "v3/chunks"].map(path) {
        let (team, demos) = (
            Team::load(&folder, &Device::flex()).unwrap(),
            Demonstrations::load(folder.join("demos.npz")).unwrap(),
        );
        let expected: Vec<f32> =
            serde_json::from_slice(&fs::read(folder.join("actions.json")).unwrap()).unwrap();
        let found = actions_along(&team, &demos);
        assert!(
            found.len() == expected.len()
                && found.iter().zip(&expected).all(|(found, expected)| (found - expected).abs() < 1e-3)
        );
    }
}

/// What the first agent does when it is shown each recorded observation in turn.
fn actions_along(team: &Team, demos: &Demonstrations) -> Vec<f32> {
    let (mut actor, mut actions) = (Actor::new(team.agent(0), 0), Vec::new());
    for trajectory in demos.episodes().map(|episode| episode.agent(0)) {
        actor.reset(0);
        for step in trajectory.steps() {
            let action = actor.act(&Observation::new(trajectory.observation(step))).unwrap().action;
            actions.push(
                action.discrete().map_or_else(|_| action.continuous().unwrap()[0], |choice| choice as f32),
            );
        }
    }
    actions
}

#[test]
fn a_run_of_the_second_release_takes_todays_method_and_keeps_its_steps() {
    let (stored, copy) = (path("v2/dtil"), tempfile::tempdir().unwrap());
    contents(&stored).into_iter().for_each(|(name, bytes)| fs::write(copy.path().join(name), bytes).unwrap());
    let run: serde_json::Value = serde_json::from_slice(&fs::read(stored.join("run.json")).unwrap()).unwrap();
    let mut settings: Settings = serde_json::from_value(run["settings"].clone()).unwrap();
    settings.dtil = Settings::default().with_toml("dtil.copies = 3").unwrap().dtil;
    let demos = Demonstrations::load(stored.join("demos.npz")).unwrap();
    let learner = Algorithm::Dtil.build(&demos, None, &settings, 0, &Device::flex()).unwrap();
    let trainer =
        Trainer::new(learner).environments(|| world_of(&demos)).folder(copy.path(), Existing::Resume);
    let progress = trainer.run_to_outcome().unwrap().progress;
    assert!(run["steps"] == progress.steps && progress.metrics.contains_key("event_gap"), "{progress:?}");
}

fn world_of(demos: &Demonstrations) -> Cue {
    let actions = demos.spaces().swap_remove(0).actions;
    Cue::new(vec![if actions.choices().is_some() { actions } else { ActionSpace::continuous([-1.0], [1.0]) }])
}

/// The first team has a shared role with a recogniser, merged subtasks, and the columns of a table. The second's
/// recogniser goes by the movements of the observation. The third's table has labels under old names. The fourth has
/// trees and a position, and its table has half the rate that it learned on.
#[test]
fn stored_teams_read_and_decode_their_tables_as_they_did() {
    ["v2/table", "v2/movement", "v3/table", "v3/tracks"]
        .into_iter()
        .for_each(|folder| assert_decodes_as_it_did(&path(folder)));
}

fn assert_decodes_as_it_did(folder: &std::path::Path) {
    let team = Team::load(folder, &Device::flex()).unwrap();
    let demos = Demonstrations::load_with(folder.join("table.csv"), &team.columns()).unwrap();
    let found = crate::patrol::decoded(&team, &demos);
    let expected = fs::read_to_string(folder.join("decoded.csv")).unwrap();
    assert_eq!(found.lines().count(), expected.lines().count());
    for (found, expected) in found.lines().zip(expected.lines()).skip(1) {
        let [found, expected] = [found, expected].map(|line| {
            line.rsplit_once(',').map(|(ids, share)| (ids, share.parse::<f32>().unwrap())).unwrap()
        });
        assert!(
            found.0 == expected.0 && (found.1 - expected.1).abs() < 1e-3,
            "{found:?} against {expected:?}"
        );
    }
}
