//! Whether the accuracy that training reports is true, and whether going on from an earlier model loses anything.

use dtil::experiment::Recipe;
use dtil::learn::Builder;
use dtil::model::{Validation, View};
use dtil::train::Existing;
use dtil::{Demonstrations, Device, Hbc, Settings, Team, Trainer};
use rand::{RngExt, SeedableRng};

use crate::patrol::*;
use crate::support::*;

fn reported(team: &Team) -> Validation {
    team.roles()[0].validation.unwrap()
}

/// The test set has a sampling error of its own, of about 0.01.
#[track_caller]
fn assert_reports_truly(team: &Team, test: &Demonstrations, least: f64) {
    let (validation, real) = (reported(team), accuracy(team, test));
    let [low, high] = validation.interval.unwrap();
    assert!(
        real > least
            && (validation.accuracy - real).abs() < 0.04
            && (low - 0.01..high + 0.01).contains(&real),
        "{real} against {validation}"
    );
}

fn longer() -> Builder<Hbc> {
    let settings = Settings::default().with_toml(QUICK).unwrap().with_toml("hbc.max_updates = 600").unwrap();
    Hbc::builder().settings(settings)
}

/// The team, and the warnings on the way.
fn warned(trainer: Trainer<'_>) -> (Team, Vec<String>) {
    let (sender, lines) = std::sync::mpsc::channel();
    let team = trainer.on_warning(move |line| sender.send(line.to_string()).unwrap()).run().unwrap();
    (team, lines.iter().collect())
}

#[test]
fn the_report_is_true_where_the_policies_lead_with_dense_labels_or_sparse_ones() {
    let test = Table::steering(100, 1).read();
    let team = fit(longer(), &Table::steering(60, 0).read());
    assert_reports_truly(&team, &test, 0.8);
    let decoder = team.agent(0).decoder().unwrap();
    assert!(
        decoder.weights(View::Whole).iter().any(|&(name, weight)| name == "pi" && weight > 0.4),
        "{decoder:?}"
    );

    let sparse = Table::steering(250, 0).labelled(|number, _| number % 13 == 0).read();
    assert_reports_truly(&fit(longer(), &sparse), &test, 0.78);
}

#[test]
fn starting_from_any_earlier_model_loses_nothing_and_inflates_nothing() {
    let (table, test) = (Table::steering(120, 0), Table::steering(100, 1).read());
    let demos = table.clone().labelled(|number, _| number < 80 * STEPS).read();
    let afresh = fit(longer(), &demos);
    let unlabelled = fit(quick().subtasks(3), &table.clone().without("subtask").read());
    let little = fit(quick(), &table.labelled(|number, _| number < 2 * STEPS).read());
    for earlier in [afresh.clone(), unlabelled, little] {
        let team = fit(longer().starting_from(earlier), &demos);
        assert_reports_truly(&team, &test, accuracy(&afresh, &test) - 0.02);
    }

    // The earlier model knows these meaningless labels by heart.
    let mut rng = rand_pcg::Pcg32::seed_from_u64(0);
    let random =
        Table::new(3, &["ann"], 0).set("subtask", |_, _| SUBTASKS[rng.random_range(0..3)].into()).read();
    assert_says(&fit(quick().starting_from(learn(&random)), &random).findings(), &["do not trust"]);
}

#[test]
fn a_few_corrections_swap_no_names_and_a_subtask_without_labels_lives_on() {
    let (table, test) = (Table::steering(80, 0), Table::steering(100, 1).read());
    let earlier = fit(longer(), &table.read());
    let least = accuracy(&earlier, &test) - 0.08;

    let guesses = decoded(&earlier, &table.clone().without("subtask").read());
    let guesses: Vec<&str> = guesses.lines().skip(1).map(|line| line.split(',').nth(3).unwrap()).collect();
    let corrections = table.clone().labelled(|number, row| number % 40 == 20 && guesses[number] != row[6]);
    let corrected = accuracy(&fit(longer().starting_from(earlier.clone()), &corrections.read()), &test);
    assert!(corrected > least, "{corrected} against {least}");

    let partial = table.labelled(|number, row| number < 20 * STEPS && row[6] != "rest").read();
    let team = fit(longer().starting_from(earlier), &partial);
    assert!(accuracy(&team, &test) > least, "{} against {least}", accuracy(&team, &test));
    assert_says(&team.findings(), &["no label shows rest"]);
}

/// `x` drifts through one video, and so do its labels, which mean nothing else.
#[test]
fn a_recording_that_gaps_have_cut_up_is_still_one_recording() {
    let table = Table::new(30, &["ann"], 0).set("episode", |_, _| "video".into());
    let table = table.set("step", |number, _| (number + 1000 * (number / STEPS)).to_string());
    let findings = learn(&table.clone().read()).findings();
    assert_says(&findings, &["warning", "parts of one recording", "Label another"]);

    let table =
        table.set("x", |number, _| number.to_string()).set("action", |number, _| (number % 3).to_string());
    let demos = table.set("subtask", |number, _| SUBTASKS[number / 200 % 3].into()).read();
    assert_eq!(demos.episode_count(), 30);
    assert_says(&learn(&demos).findings(), &["do not trust"]);
}

#[test]
fn two_labels_or_one_give_a_model_and_a_warning() {
    let table = Table::new(1, &["ann"], 0);
    let labelled = |labels: [&'static str; 2]| {
        let label = |number: usize| {
            if number == 3 {
                labels[0]
            } else if number == 30 {
                labels[1]
            } else {
                ""
            }
        };
        table.clone().set("subtask", |number, _| label(number).into()).read()
    };
    assert_says(&learn(&labelled(["a", "b"])).findings(), &["warning", "2 steps"]);
    let (team, warnings) =
        warned(Trainer::new(quick().subtasks(2).build(&labelled(["a", ""]), &Device::flex()).unwrap()));
    assert_says(&warnings, &["agent ann", "cannot check"]);
    assert_says(&team.findings(), &["unchecked"]);
}

/// The unlabelled agents act as the labelled ones do under another subtask, but for `x`.
#[test]
fn unlabelled_recordings_that_mislead_do_not_hurt() {
    let test = Table::new(40, &["ann"], 1).read();
    let table = Table::new(60, &["ann"], 0).set("action", |number, row| {
        let shift = usize::from(number >= 9 * STEPS && number.is_multiple_of(2));
        ((row[5].parse::<usize>().unwrap() + shift) % 3).to_string()
    });
    let demos = table.labelled(|number, _| number < 9 * STEPS).read();
    let alone = accuracy(&learn(&demos.clone().first_episodes(9).unwrap()), &test);
    assert_reports_truly(&learn(&demos), &test, alone - 0.03);
}

fn numbered(table: Table, first: usize) -> Table {
    table.set("subtask", |_, row| {
        (first + SUBTASKS.iter().position(|name| *name == row[6]).unwrap()).to_string()
    })
}

#[test]
fn labels_under_old_names_still_count() {
    for first in [0, 1] {
        let demos = numbered(Table::training(), first).read();
        let team = learn(&demos);
        let renamed =
            team.clone().renamed(None, &[("1", "walk")]).unwrap().renamed(None, &[("walk", "go")]).unwrap();
        let [manifest, weights] = renamed.to_bytes().unwrap();
        let renamed = Team::from_bytes(&manifest, &weights, &Device::flex()).unwrap();
        assert!(accuracy(&renamed, &demos) == accuracy(&team, &demos) && accuracy(&team, &demos) > 0.9);
        assert!(renamed.cast(&demos).unwrap().1.is_empty());

        let later = fit(quick().starting_from(renamed.clone()), &demos);
        assert!(later.subtask_names() == renamed.subtask_names() && accuracy(&later, &demos) > 0.9);
    }
}

#[test]
fn numbered_labels_that_skip_a_number_keep_their_meaning_and_a_lost_name_is_told() {
    let table = numbered(Table::training(), 0);
    let (unnamed, demos) = (
        fit(quick().subtasks(3), &table.clone().without("subtask").read()),
        table.labelled(|_, row| row[6] != "0").read(),
    );
    assert!(accuracy(&fit(quick().starting_from(unnamed), &demos), &demos) > 0.9);

    let other = Table::training().set("subtask", |_, row| row[6].replace("rest", "eat")).read();
    let learner =
        quick().starting_from(learn(&Table::training().read())).build(&other, &Device::flex()).unwrap();
    assert_says(&warned(Trainer::new(learner)).1, &["subtask rest is not carried over"]);
}

#[test]
fn a_polish_that_overfits_shows_in_the_report_or_is_undone_and_is_not_inherited() {
    let (demos, test) = (Table::steering(30, 0).read(), Table::steering(100, 1).read());
    let settings = Settings::default().with_toml(
        "hbc = { polish = 10, dropout = 0, weight_decay = 0, learning_rate = 0.01, recogniser = false }",
    );
    let (overfitted, afresh) =
        (fit(Hbc::builder().settings(settings.unwrap()), &demos), fit(longer(), &demos));
    assert!(reported(&overfitted).accuracy < accuracy(&overfitted, &test) + 0.04);
    assert!(
        accuracy(&fit(longer().starting_from(overfitted), &demos), &test) > accuracy(&afresh, &test) - 0.02
    );
}

#[test]
fn names_and_merges_survive_resuming_and_starting_from() {
    let (demos, folder) = (Table::training().read(), tempfile::tempdir().unwrap());
    let run = || {
        let learner = quick().build(&demos, &Device::flex()).unwrap();
        Trainer::new(learner).folder(folder.path(), Existing::Resume).run().unwrap()
    };
    run()
        .renamed(None, &[("fetch", "work"), ("guard", "work"), ("rest", "nap")])
        .unwrap()
        .save(&folder)
        .unwrap();
    let resumed = run();
    let with_new = Table::training().set("subtask", |_, row| match &row[6][..] {
        "rest" if row[0] == "3" => "eat".into(),
        "rest" => String::new(),
        other => other.into(),
    });
    let teams = [
        (Team::load(&folder, &Device::flex()).unwrap(), &["nap", "work"][..]),
        (fit(quick().starting_from(resumed.clone()), &demos), &["nap", "work"]),
        (
            fit(quick().starting_from(resumed.clone()), &Table::training().without("subtask").read()),
            &["nap", "work"],
        ),
        (fit(quick().starting_from(resumed), &with_new.read()), &["eat", "nap", "work"]),
    ];
    for (case, (team, expected)) in teams.into_iter().enumerate() {
        let mut names = team.subtask_names();
        names.sort();
        assert_eq!(names, expected, "case {case}");
        let test = Table::test().labelled(|_, row| row[6] != "rest" || case < 3).read();
        assert!(accuracy(&team, &test) > 0.9, "case {case}: {}", accuracy(&team, &test));
    }
}

#[test]
fn roles_and_history_apply_when_starting_from_a_model() {
    let demos = Table::training().read();
    let earlier = fit(quick().roles("a,a".parse().unwrap()), &demos);
    let settings = Settings::default().with_toml(QUICK).unwrap().with_toml("hbc.history = 2").unwrap();
    let team =
        fit(quick().settings(settings).roles("none".parse().unwrap()).starting_from(earlier.clone()), &demos);
    let inputs = |team: &Team| team.agent(0).layout().action_inputs();
    assert_eq!((team.roles().len(), inputs(&team)), (2, inputs(&earlier) + 2 * 5));
    assert!(accuracy(&team, &Table::test().read()) > 0.9);
    assert_eq!(fit(quick().starting_from(earlier), &demos).roles().len(), 1);
}

fn chosen_counts(demos: Demonstrations, toml: &str) -> (Vec<usize>, Team) {
    let recipe = Recipe::default().with_toml(&format!("algo = 'hbc'\nsubtasks = 'auto'\n{toml}")).unwrap();
    let (trainer, choices) = recipe.trainer(demos, None, &Device::flex()).unwrap();
    (choices.iter().map(|choice| choice.chosen).collect(), trainer.run().unwrap())
}

#[test]
fn choosing_the_count_follows_the_roles_and_the_earlier_model() {
    let table = Table::training().labelled(|_, row| row[2] == "ann");
    let in_data = table.clone().set("role", |_, _| "guard".into()).read();
    assert_eq!(chosen_counts(in_data, QUICK).0, [3, 3]);
    let (counts, team) = chosen_counts(table.clone().read(), &format!("roles = 'a,a'\n{QUICK}"));
    assert_eq!((counts, team.roles().len()), (vec![3, 3], 1));

    let folder = tempfile::tempdir().unwrap();
    team.renamed(None, &[("rest", "nap")]).unwrap().save(&folder).unwrap();
    let toml = format!("from = {:?}\n{QUICK}", folder.path());
    let (counts, team) = chosen_counts(table.without("subtask").read(), &toml);
    assert!(counts == [3, 3] && team.roles().len() == 1 && team.subtask_names().contains(&"nap".into()));
}

#[test]
fn steps_that_have_no_effect_are_named() {
    use dtil::experiment::Algorithm;
    let (world, demos) = (Cue::discrete(), Cue::discrete().demos(6, 0));
    let trainer = |algorithm| Trainer::new(learner(algorithm, &demos, 0)).steps(90);
    assert_says(&warned(trainer(Algorithm::Hbc)).1, &["90 steps do not apply"]);
    assert_says(
        &warned(trainer(Algorithm::DtilPaper).environment(world.clone())).1,
        &["too few for any update"],
    );
    let outcome = trainer(Algorithm::Dtil).environments(|| world.clone()).run_to_outcome().unwrap();
    assert!(outcome.progress.steps == 90 && outcome.progress.metrics.contains_key("critic_loss"));
}

#[test]
#[ignore = "needs the reference data"]
fn the_reference_files_that_once_misled_are_reported_truly() {
    let load =
        |name: &str| Demonstrations::load(reference_data(&format!("faults/learning/{name}.csv"))).unwrap();
    let (test, by_default) = (load("policies-lead.test"), |name: &str| fit(Hbc::builder(), &load(name)));
    // About one seed in ten tunes ζ's weight too high on these 500 labels, and gets 0.86 where the others get 0.90.
    let teams = [0, 1, 2].map(|seed| fit(Hbc::builder().seed(seed), &load("every-40th-labelled")));
    teams.iter().for_each(|team| assert_reports_truly(team, &test, 0.85));
    assert!(teams.iter().map(|team| accuracy(team, &test)).sum::<f64>() / 3.0 > 0.87);
    let [sparse, ..] = teams;
    // These 600 labels fix the figure only to about 0.06, whatever the seed, so it is held to its interval.
    let mean_accuracy = |earlier: Option<&Team>| {
        let run = |seed: u64| {
            let builder =
                earlier.into_iter().cloned().fold(Hbc::builder().seed(seed), Builder::starting_from);
            let team = fit(builder, &load("policies-lead"));
            let (real, [low, high]) = (accuracy(&team, &test), reported(&team).interval.unwrap());
            assert!((low..high).contains(&real), "{real} against {}", reported(&team));
            real
        };
        (0..3).map(run).sum::<f64>() / 3.0
    };
    let (afresh, continued) = (mean_accuracy(None), mean_accuracy(Some(&sparse)));
    assert!(afresh > 0.86 && continued > afresh - 0.02, "{afresh} and {continued}");
    assert_says(&by_default("one-video-with-gaps").findings(), &["do not trust"]);
    assert_says(&by_default("two-labels").findings(), &["warning"]);
    assert!(
        accuracy(&by_default("numbered").renamed(None, &[("1", "walk")]).unwrap(), &load("numbered")) > 0.98
    );
    assert_eq!(chosen_counts(load("one-member-labelled"), "").0, [3, 3]);
}

/// Any ten recordings may be easy or hard by chance. Over five such sets, the report must be close.
#[test]
#[ignore = "needs the reference data"]
fn the_report_is_unbiased_where_the_policies_lead() {
    let text = std::fs::read_to_string(reference_data("faults/learning/policies-lead.test.csv")).unwrap();
    let labelled_in = |keep: &dyn Fn(usize) -> bool| {
        let line = |line: &str| match line.split(',').next().unwrap().parse::<usize>() {
            Ok(episode) if !keep(episode / 10) => format!("{},\n", line.rsplit_once(',').unwrap().0),
            _ => format!("{line}\n"),
        };
        crate::csv::read(text.lines().map(line).collect::<String>()).unwrap()
    };
    let [mut claimed, mut real] = [0.0; 2];
    for set in 0..5 {
        let team = fit(Hbc::builder(), &labelled_in(&|own| own == set));
        claimed += reported(&team).accuracy / 5.0;
        real += accuracy(&team, &labelled_in(&|own| own != set)) / 5.0;
    }
    assert!(real > 0.87 && (claimed - real).abs() < 0.025, "{claimed} against {real}");
}
