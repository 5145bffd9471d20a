//! Decoding by labels, and how far it says that it can be trusted.

use dtil::inference::Filtering;
use dtil::{Demonstrations, Device, Dtil, SubtaskInference, Trainer, Viterbi, eval};
use rand::{RngExt, SeedableRng};

use crate::patrol::*;
use crate::support::*;

#[test]
fn the_held_out_accuracy_is_that_of_new_episodes_and_warns_of_meaningless_labels() {
    let team = learn(&Table::training().read());
    for role in team.roles() {
        let validation = role.validation.unwrap();
        assert!(
            validation.whole_episodes
                && (validation.accuracy - accuracy(&team, &Table::test().read())).abs() < 0.05,
            "{validation}"
        );
    }
    let mut rng = rand_pcg::Pcg32::seed_from_u64(0);
    let random = Table::training().set("subtask", |_, _| if rng.random_bool(0.7) { "a" } else { "b" }.into());
    assert_says(&learn(&random.read()).findings(), &["warning", "no better than guessing"]);
    assert_says(
        &fit(quick().subtasks(3), &Table::training().without("subtask").read()).findings(),
        &["unchecked"],
    );
}

#[test]
fn one_episode_scattered_stretches_and_a_subtask_without_labels_are_enough() {
    let cases: [fn(usize, &[String]) -> bool; 3] = [
        |_, row| row[0] == "1",
        |number, _| number % 50 < 8,
        |number, row| number % 20 < 10 && row[6] != "rest",
    ];
    for (case, is_shown) in cases.into_iter().enumerate() {
        let demos = Table::training()
            .set("subtask", |number, row| if is_shown(number, row) { row[6].clone() } else { String::new() })
            .read();
        let found = least(
            &fit(quick().subtasks(3).roles("a,a".parse().unwrap()), &demos),
            &Table::test().read(),
            |score| score.matched_subtask_accuracy,
        );
        assert!(found > 0.85, "case {case}: {found}");
    }
}

#[test]
fn viterbi_gives_what_decode_does_and_the_past_never_depends_on_the_future() {
    let (team, blind) = (learn(&Table::training().read()), Table::test().without("subtask"));
    let changed = blind
        .clone()
        .set("x", |number, row| if number % STEPS < 25 { row[3].clone() } else { "9".into() })
        .read();
    let (blind, model) = (blind.read(), team.agent(0));
    let (decoding, other) = (eval::decode(&team, &blind).unwrap(), eval::decode(&team, &changed).unwrap());
    for episode in 0..6 {
        let steps = decoding.trajectory(episode, 0);
        assert!(
            Viterbi
                .infer(model, &blind.episode(episode).agent(0))
                .unwrap()
                .subtasks()
                .iter()
                .eq(steps.iter().map(|step| &step.subtask))
        );
        let [before, after] =
            [&blind, &changed].map(|demos| Filtering.infer(model, &demos.episode(episode).agent(0)).unwrap());
        for (step, own) in steps.iter().enumerate().take(25) {
            assert!(
                before
                    .probabilities(step)
                    .iter()
                    .zip(after.probabilities(step))
                    .all(|(before, after)| (before - after).abs() < 1e-5)
            );
            assert!((own.log_likelihood - other.trajectory(episode, 0)[step].log_likelihood).abs() < 1e-5);
        }
    }
}

/// Three honey-bee dances, which Oh et al. labelled. The first alone is learned with its labels.
#[test]
#[ignore = "needs the reference data"]
fn the_bees_are_decoded_from_one_labelled_dance() {
    let dances = Demonstrations::load(reference_data("real/bees.npz")).unwrap();
    let team = Trainer::new(
        Dtil::builder().build(&dances.clone().labelled_share(0.3).unwrap(), &Device::flex()).unwrap(),
    )
    .run()
    .unwrap();
    for dance in dances.episodes().skip(1).map(|episode| episode.agent(0)) {
        let path = Viterbi.infer(team.agent(0), &dance.without_labels()).unwrap();
        let right = dance.steps().filter(|&step| dance.subtask(step) == Some(path.subtasks()[step])).count();
        assert!(right as f64 > 0.78 * dance.steps().count() as f64, "{right} of {}", dance.steps().count());
    }
}
