//! Files that earlier releases stored. They must open, whole, in every later one, so never rewrite them.

use std::fs;
use std::path::{Path, PathBuf};

use dtil::experiment::Algorithm;
use dtil::train::Existing;
use dtil::{Demonstrations, Device, Settings, Team, Trainer, eval};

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
    for (version, algorithm) in Algorithm::ALL.iter().map(|&algorithm| (1, algorithm)).chain(second) {
        let (stored, copy) =
            (path(&format!("v{version}/{}", algorithm.name())), tempfile::tempdir().unwrap());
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
        let (world, mut seen) = (Cue::new(vec![demos.spaces()[0].actions.clone()]), Vec::new());
        let world = if world.actions[0].choices().is_some() {
            world
        } else {
            Cue::new(vec![dtil::ActionSpace::continuous([-1.0], [1.0])])
        };
        Trainer::new(learner)
            .environment(world)
            .folder(copy.path(), Existing::Resume)
            .observe(|progress| seen.push(progress.iteration))
            .run()
            .unwrap();
        assert_eq!(seen[0], dtil::train::history(&stored).unwrap().len() + 1, "{algorithm:?}");
    }
}

/// The first team has a shared role with a recogniser, merged subtasks, and the columns of a table. The second's
/// recogniser goes by the movements of the observation.
#[test]
fn stored_teams_read_and_decode_their_tables_as_they_did() {
    ["v2/table", "v2/movement"].into_iter().for_each(|folder| assert_decodes_as_it_did(&path(folder)));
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
