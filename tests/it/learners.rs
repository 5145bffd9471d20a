//! The suite that every learner passes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dtil::domains::Domain;
use dtil::env::RandomPolicy;
use dtil::experiment::Algorithm;
use dtil::learn::{Btil, Gail};
use dtil::train::{Existing, Stop};
use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, Environment, Hbc, Learner,
    Observation, Recorder, Result, Step, Team, TeamPolicy, Trainer, eval,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use crate::support::*;

fn cases() -> impl Iterator<Item = (Algorithm, Cue)> {
    let both = Algorithm::ALL
        .iter()
        .flat_map(|&algorithm| [(algorithm, Cue::discrete()), (algorithm, Cue::continuous())]);
    both.filter(|(algorithm, world)| *algorithm != Algorithm::Btil || world.masked)
}

#[test]
fn each_learns_the_tiny_world_and_survives_saving() {
    for (algorithm, world) in cases() {
        let demos = world.demos(40, 0).labelled_share(0.5).unwrap();
        let team = train(algorithm, &world, &demos);
        if algorithm.is_flat() {
            // It can follow the cue only while it sees it.
            assert!(world.score(&team) < 0.65, "{algorithm:?}");
            let mut actor = team.actor().with_temperature(0.0).unwrap();
            let [low, high] =
                [-1.0, 1.0].map(|cue| {
                    match &actor
                        .act(&[Observation::new([cue, 0.0]), Observation::new([cue, 0.0, 0.0])].map(|seen| {
                            if world.masked { seen.with_mask([true, true, false]) } else { seen }
                        }))
                        .unwrap()[0]
                        .action
                    {
                        Action::Discrete(action) => *action as f32,
                        other => other.continuous().unwrap()[0],
                    }
                });
            assert!(high - low > 0.5, "{algorithm:?} ignores the cue: {low} and {high}");
        } else {
            let mut teams = vec![team.clone()];
            // Adversarial training can get stuck on this world, on about one seed in ten, in either reward order.
            for seed in (1..3).filter(|_| algorithm == Algorithm::MaOptionGail) {
                teams.push(
                    Trainer::new(learner(algorithm, &demos, seed)).environment(world.clone()).run().unwrap(),
                );
            }
            let scores: Vec<f64> = teams.iter().map(|team| world.score(team)).collect();
            let score = scores.iter().sum::<f64>() / scores.len() as f64;
            let passes = scores.iter().filter(|&&score| score > 0.8).count();
            assert!(2 * passes > scores.len(), "{algorithm:?}: {scores:?}");
            let accuracy_of =
                |team: &Team| eval::score(team, &world.demos(20, 1)).unwrap()[0].subtask_accuracy.unwrap();
            let accuracy = teams.iter().map(accuracy_of).fold(1.0, f64::min);
            assert!(
                score > 0.8 && accuracy > 0.9,
                "{algorithm:?} on {:?}: {score}, {accuracy}",
                world.actions[0]
            );
        }
        let folder = tempfile::tempdir().unwrap();
        team.save(&folder).unwrap();
        assert_eq!(
            eval::score(&Team::load(&folder, &Device::flex()).unwrap(), &demos).unwrap(),
            eval::score(&team, &demos).unwrap()
        );
    }
}

#[test]
fn each_repeats_with_its_seed_and_resumes_exactly_on_any_thread_count() {
    for (algorithm, world) in cases() {
        let demos = world.demos(12, 0).labelled_share(0.25).unwrap();
        let [whole, broken, other] = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let run = |folder: &tempfile::TempDir, seed, threads, stop_early: bool| {
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
                let flag = Arc::new(AtomicBool::new(false));
                let trainer = Trainer::new(learner(algorithm, &demos, seed))
                    .environment(world.clone())
                    .steps(700)
                    .evaluate_every(300, 2);
                let trainer = trainer.folder(folder.path(), Existing::Resume).interrupt_on(flag.clone());
                matches!(
                    trainer
                        .observe(|_| flag.store(stop_early, Ordering::Relaxed))
                        .run_to_outcome()
                        .unwrap()
                        .stop,
                    Stop::Finished
                )
            })
        };
        assert!(run(&whole, 1, 1, false) && run(&other, 2, 1, false));
        let breaks = (0..200).take_while(|_| !run(&broken, 1, 2, true)).count();
        assert!(breaks > 0 && contents(whole.path()) == contents(broken.path()), "{algorithm:?}");
        // With labels, BTIL draws nothing.
        let same_model = contents(whole.path())[std::path::Path::new("model.json")]
            == contents(other.path())[std::path::Path::new("model.json")];
        assert_eq!(same_model, algorithm == Algorithm::Btil, "{algorithm:?}");
    }
}

#[test]
fn each_obeys_a_mask_against_its_own_preference() {
    let world = Cue::discrete();
    for &algorithm in Algorithm::ALL {
        let team = Trainer::new(learner(algorithm, &world.demos(10, 0), 0))
            .environment(world.clone())
            .steps(500)
            .run()
            .unwrap();
        let mut actor = dtil::model::Actor::new(team.agent(0), 0);
        for _ in 0..50 {
            assert_eq!(
                actor.act(&Observation::new([1e6, 0.0]).with_mask([false, false, true])).unwrap().action,
                Action::Discrete(2)
            );
        }
    }
}

#[test]
fn three_unlike_agents_train_through_the_public_api() {
    let world = Cue::new(vec![
        ActionSpace::discrete_from(7, 4),
        ActionSpace::continuous([10.0, -3.0], [30.0, 0.0]),
        ActionSpace::discrete(2),
    ]);
    let demos = world.demos(30, 0).labelled_share(0.3).unwrap();
    let learner = dtil::Dtil::builder()
        .subtasks_by_agent([2, 3, 4])
        .settings(small(&demos))
        .build(&demos, &Device::flex())
        .unwrap();
    let team = Trainer::new(learner).environment(world.clone()).run().unwrap();
    assert_eq!(team.agents().map(|model| model.layout().subtasks()).collect::<Vec<_>>(), [2, 3, 4]);
    assert!(world.score(&team) > 0.9);
}

#[test]
fn subtasks_are_found_without_labels_or_an_environment() {
    let world = Cue::discrete();
    let demos = world.demos(30, 0).labelled_share(0.0).unwrap();
    for algorithm in [Algorithm::Dtil, Algorithm::Hbc] {
        let team = Trainer::new(learner(algorithm, &demos, 0)).run().unwrap();
        assert!(
            eval::score(&team, &world.demos(20, 1)).unwrap()[0].matched_subtask_accuracy.unwrap() > 0.9,
            "{algorithm:?}"
        );
    }
}

#[test]
fn a_pin_steers_an_agent() {
    let world = Cue::discrete();
    let team = train(Algorithm::Hbc, &world, &world.demos(30, 0));
    let mut actor = dtil::model::Actor::new(team.agent(0), 0);
    actor.set_temperature(0.0).unwrap();
    for subtask in [1, 0] {
        actor.pin(Some(subtask)).unwrap();
        assert_eq!(
            actor.act(&Observation::new([0.0, 1.0])).unwrap().action,
            Action::Discrete(subtask as i64)
        );
    }
    assert_fails(actor.pin(Some(2)), &["no subtask 2"]);
    assert_fails(actor.set_temperature(-1.0), &["temperature"]);
}

#[test]
fn btils_bound_never_falls() {
    for share in [0.0, 0.2] {
        let (demos, mut bounds) =
            (Domain::Flood.demonstrations(20, 0).unwrap().labelled_share(share).unwrap(), Vec::new());
        Trainer::new(Btil::builder().build(&demos, &Device::flex()).unwrap())
            .observe(|progress| bounds.push(progress.metrics["bound"]))
            .run()
            .unwrap();
        assert!(bounds.len() > 5 && bounds[bounds.len() - 1] > bounds[0] + 1e-3);
        assert!(bounds.windows(2).all(|pair| pair[1] > pair[0] - 1e-6), "{bounds:?}");
    }
}

#[test]
fn a_learner_says_what_it_cannot_take() {
    assert_fails(
        Btil::builder().build(&Cue::continuous().demos(2, 0), &Device::flex()),
        &["btil", "discrete"],
    );
    assert_fails(
        Trainer::new(learner(Algorithm::MaGail, &Cue::discrete().demos(2, 0), 0)).run(),
        &["needs an environment"],
    );
}

#[test]
fn memory_holds_flags_and_no_real_values() {
    let mut rng = Pcg32::seed_from_u64(0);
    let mut recorder = Recorder::new(vec![AgentSpace::new(3, ActionSpace::discrete(2))]).unwrap();
    for step in 0..200 {
        let seen = Observation::new([(step % 2) as f32, rng.random(), rng.random()]);
        recorder
            .step(
                &[seen],
                &[Decision::new(Action::Discrete(step % 2))],
                &Step::new(Vec::new()).truncated(step % 10 == 9),
            )
            .unwrap();
    }
    let team = Hbc::builder().subtasks(2).build(&recorder.finish().unwrap(), &Device::flex()).unwrap().team();
    assert_eq!(team.agent(0).layout().subtask_inputs() - team.agent(0).layout().action_inputs(), 1);
}

/// Action 1 ends the episode.
struct Door(usize);

impl Environment for Door {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(1, ActionSpace::discrete(2))]
    }

    fn reset(&mut self, _: u64) -> Result<Vec<Observation>> {
        self.0 = 0;
        Ok(vec![Observation::new([1.0])])
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let leaves = actions[0] == Action::Discrete(1);
        self.0 += 1;
        Ok(Step::new(vec![Observation::new([1.0])])
            .rewards([1.0])
            .terminated(leaves)
            .truncated(!leaves && self.0 == 20))
    }
}

#[test]
fn gail_lingers_unless_its_rewards_are_centred() {
    let demos =
        Demonstrations::record(&mut Door(0), &mut RandomPolicy::new(Door(0).spaces()), 200, 0).unwrap();
    let [plain, centred, early] = [(false, false), (true, false), (true, true)].map(|choices| {
        let mut settings = small(&demos);
        (settings.gail.centre_rewards, settings.gail.reward_first) = choices;
        let learner = Gail::builder().settings(settings).build(&demos, &Device::flex()).unwrap();
        let team = Trainer::new(learner).environment(Door(0)).steps(10_000).run().unwrap();
        let length = eval::returns(&mut Door(0), &mut team.actor(), 400, 0).unwrap().team_return;
        (length, eval::score(&team, &demos).unwrap())
    });
    // The return is an episode's length, and the demonstrated one is 2.
    let lengths = [plain.0, centred.0, early.0];
    assert!(plain.0 > 4.0 && lengths[1..].iter().all(|length| (length - 2.0).abs() < 0.5), "{lengths:?}");
    assert_ne!(early.1, centred.1, "reward_first changed nothing");
}
