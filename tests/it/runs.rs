//! A run's folder, and what happens when a run goes wrong.

use std::fs;

use dtil::experiment::{Algorithm, Recipe};
use dtil::train::{Existing, Stop};
use dtil::{Demonstrations, Device, Settings, Team, Trainer, eval};

use crate::support::*;

fn trainer(
    demos: &Demonstrations,
    seed: u64,
    folder: &tempfile::TempDir,
    existing: Existing,
) -> Trainer<'static> {
    Trainer::new(learner(Algorithm::Iiql, demos, seed))
        .environment(Cue::discrete())
        .steps(200)
        .folder(folder.path(), existing)
}

#[test]
fn another_run_is_never_overwritten_or_resumed_unasked() {
    let (folder, demos) = (tempfile::tempdir().unwrap(), Cue::discrete().demos(4, 0));
    let second = |_: &_| assert_fails(trainer(&demos, 0, &folder, Existing::Resume).run(), &["in use"]);
    trainer(&demos, 0, &folder, Existing::Refuse).observe(second).run().unwrap();
    let before = contents(folder.path());
    assert_fails(trainer(&demos, 0, &folder, Existing::Refuse).run(), &["already holds"]);
    assert_fails(trainer(&demos, 1, &folder, Existing::Resume).run(), &["seed was 0 and is now 1"]);
    assert_fails(trainer(&demos, 0, &folder, Existing::Resume).steps(300).run(), &["steps was 200"]);
    assert_fails(trainer(&Cue::discrete().demos(4, 1), 0, &folder, Existing::Resume).run(), &["data"]);
    let resume_with = |toml: &str| {
        let learner =
            Algorithm::Iiql.build(&demos, None, &small(&demos).with_toml(toml)?, 0, &Device::flex())?;
        Trainer::new(learner)
            .environment(Cue::discrete())
            .steps(200)
            .folder(folder.path(), Existing::Resume)
            .run()
    };
    assert_fails(resume_with("paper.batch = 33"), &["paper.batch was 32"]);
    resume_with("hbc.batch = 33").unwrap();
    assert!(before == contents(folder.path()));
    trainer(&demos, 1, &folder, Existing::Overwrite).run().unwrap();
    assert!(before != contents(folder.path()) && before.len() == contents(folder.path()).len());
}

#[test]
fn damaged_and_newer_files_get_a_clear_error() {
    let (folder, demos) = (tempfile::tempdir().unwrap(), Cue::discrete().demos(4, 0));
    trainer(&demos, 0, &folder, Existing::Refuse).run().unwrap();
    let (load, whole) = (|| Team::load(&folder, &Device::flex()), contents(folder.path()));
    for (name, bytes) in whole.iter().filter(|(name, _)| {
        ["json", "bin", "safetensors"].iter().any(|kind| name.extension().is_some_and(|own| own == *kind))
    }) {
        let path = folder.path().join(name);
        fs::write(&path, &bytes[..bytes.len() / 2]).unwrap();
        assert_fails(
            load().and_then(|_| trainer(&demos, 0, &folder, Existing::Resume).run()),
            &[name.to_str().unwrap(), "damaged"],
        );
        fs::write(&path, bytes).unwrap();
    }
    let manifest = fs::read_to_string(folder.path().join("model.json")).unwrap();
    for (old, new, word) in
        [("\"version\": 3", "\"version\": 99", "newer"), ("16\n", "4000000000\n", "does not fit")]
    {
        fs::write(folder.path().join("model.json"), manifest.replace(old, new)).unwrap();
        assert_fails(load(), &[word]);
    }
}

#[test]
fn a_failed_write_leaves_the_last_model_whole() {
    let (folder, world) = (tempfile::tempdir().unwrap(), Cue::discrete());
    let demos = world.demos(4, 0);
    let old = train(Algorithm::Bc, &world, &demos);
    old.save(&folder).unwrap();
    fs::create_dir(folder.path().join("model.json.partial")).unwrap();
    assert_fails(train(Algorithm::Hbc, &world, &demos).save(&folder), &["model.json"]);
    assert_eq!(
        eval::score(&Team::load(&folder, &Device::flex()).unwrap(), &demos).unwrap(),
        eval::score(&old, &demos).unwrap()
    );
}

#[test]
fn divergence_stops_the_run_with_the_last_good_model() {
    let (folder, demos) = (tempfile::tempdir().unwrap(), Cue::discrete().demos(4, 0));
    let settings = small(&demos).with_toml("paper = { critic_rate = 1e30, warm_steps = 250 }").unwrap();
    let learner = Algorithm::DtilPaper.build(&demos, None, &settings, 0, &Device::flex()).unwrap();
    let outcome = Trainer::new(learner)
        .environment(Cue::discrete())
        .folder(folder.path(), Existing::Refuse)
        .run_to_outcome()
        .unwrap();
    let Stop::Failed(error) = outcome.stop else { panic!("it did not diverge") };
    assert_fails::<()>(Err(error), &["diverged in iteration 3", "last good model"]);
    assert_eq!(
        eval::score(&Team::load(&folder, &Device::flex()).unwrap(), &demos).unwrap(),
        eval::score(&outcome.team, &demos).unwrap()
    );
}

#[test]
fn faulty_settings_are_refused_by_name() {
    let cases = [
        ("[hbc]\nlerning_rate = 1", "did you mean `hbc.learning_rate`"),
        ("[papr]\nreplay = 1", "did you mean `paper.replay`"),
        ("hbc.batch = 0", "`hbc.batch` is 0"),
        ("hbc.batch = 'many'", "setting `hbc.batch`"),
        ("dtil.loss.discount = 1.5", "`dtil.loss.discount` is 1.5"),
        ("\nhbc.learning_rate = 0,01", "decimal point"),
        ("hbc.learning_rate = nan", "hbc.learning_rate"),
    ];
    cases.into_iter().for_each(|(toml, words)| assert_fails(Settings::default().with_toml(toml), &[words]));
}

#[test]
fn a_recipe_reads_as_people_save_it() {
    let folder = tempfile::tempdir().unwrap();
    let load = |bytes: Vec<u8>| {
        fs::write(folder.path().join("run.toml"), bytes)
            .map(|()| Recipe::load(folder.path().join("run.toml")))
            .unwrap()
    };
    let recipe = load(
        "\u{feff}Algo = 'hbc'\r\nSteps = 2e4\r\neval-every = 5\r\nsubtasks = [3, 2]\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
    )
    .unwrap();
    assert_eq!(
        (recipe.algo, recipe.steps, recipe.eval_every, recipe.subtasks),
        (Algorithm::Hbc, Some(20_000), 5, "3,2".parse().ok())
    );
    assert_fails(load(b"sede = 1".into()), &["run.toml", "did you mean `seed`"]);
}

#[test]
fn the_manual_lists_every_setting() {
    let settings = serde_json::json!(Settings::default());
    for (group, members) in settings.as_object().unwrap() {
        for name in members.as_object().unwrap().keys() {
            assert!(
                include_str!("../../docs/cli.md").contains(&format!("`{group}.{name}`")),
                "{group}.{name}"
            );
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_run_that_cannot_fit_in_memory_is_refused_with_its_size() {
    let demos = Cue::discrete().demos(2, 0);
    let settings = small(&demos).with_toml("paper.hidden = [4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096, 4096]").unwrap();
    assert_fails(
        Algorithm::DtilPaper.build(&demos, Some(&[256]), &settings, 0, &Device::flex()),
        &["needs at least 1030.", "GB"],
    );
}
