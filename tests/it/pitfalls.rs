//! Mistakes that other imitation libraries have made. Seeds, masks, endless episodes and divergence have their
//! tests in `learners`, `environments` and `runs`.

use dtil::demos::Format;
use dtil::experiment::Algorithm;
use dtil::{
    Action, ActionSpace, Decision, Demonstrations, Device, Environment, Hbc, Observation, Recorder, Step,
    Trainer, eval,
};

use crate::support::*;

/// The model that `dtil-paper` learns, as its scores on fixed data.
fn outcome(demos: &Demonstrations, world: Option<Box<dyn Environment>>) -> Vec<eval::AgentScore> {
    let trainer = Trainer::new(learner(Algorithm::DtilPaper, demos, 0)).steps(300);
    let team = if let Some(world) = world { trainer.environment(world) } else { trainer }.run().unwrap();
    eval::score(&team, &Cue::discrete().demos(3, 9)).unwrap()
}

/// The tiny world, with its ending and its final observations replaced.
fn ending_with(terminated: bool, last: Option<f32>) -> Box<dyn Environment> {
    let tamper = move |mut step: Step, _| {
        if step.is_last() {
            let change = |seen: &mut Observation| {
                *seen = last
                    .map_or(Observation::absent(), |value| Observation::new(vec![value; seen.values.len()]))
            };
            step.observations.iter_mut().for_each(change);
            step = step.terminated(terminated).truncated(!terminated);
        }
        Ok(step)
    };
    Box::new(Tampered(Cue::discrete(), tamper, 0))
}

fn recorded(mut world: Box<dyn Environment>) -> Demonstrations {
    let mut policy = |_: &[Observation]| vec![Decision::new(Action::Discrete(1)).pursuing(1); 2];
    Demonstrations::record(&mut *world, &mut policy, 6, 0).unwrap()
}

#[test]
fn a_time_limit_is_bootstrapped_through_and_termination_is_not() {
    let demos = Cue::discrete().demos(6, 0);
    for terminated in [false, true] {
        let in_rollouts = [2.0, 3.0].map(|last| outcome(&demos, Some(ending_with(terminated, Some(last)))));
        let in_demos = [2.0, 3.0].map(|last| outcome(&recorded(ending_with(terminated, Some(last))), None));
        assert_eq!([in_rollouts[0] == in_rollouts[1], in_demos[0] == in_demos[1]], [terminated; 2]);
    }
}

#[test]
fn episodes_with_and_without_final_observations_mix() {
    let text = "episode,step,agent,obs_0,action\n0,0,0,1,0\n0,1,0,2,\n1,0,0,3,1\n2,0,0,4,1\n";
    let demos = Demonstrations::from_bytes(text.as_bytes(), Format::Csv).unwrap();
    let finals: Vec<_> = demos.episodes().map(|episode| episode.agent(0).final_observation()).collect();
    assert_eq!(finals, [Some(&[2.0][..]), None, None]);
    // With no final observation, a one-step episode has no transition, whatever episode follows it.
    let alone = Demonstrations::from_bytes(text.replace("0,1,0,2,\n", "").as_bytes(), Format::Csv).unwrap();
    assert_fails(Trainer::new(learner(Algorithm::Iiql, &alone, 0)).run(), &["what follows a step"]);
    assert!(outcome(&recorded(ending_with(false, None)), None)[0].log_likelihood.is_finite());
}

#[test]
fn actions_on_other_bounds_and_with_an_offset_work() {
    let mut world = Cue::new(vec![ActionSpace::continuous([40.0], [90.0]), ActionSpace::discrete_from(5, 2)]);
    world.margin = 0.0;
    let folder = tempfile::tempdir().unwrap();
    world.demos(30, 0).save(folder.path().join("team.npz")).unwrap();
    let demos = Demonstrations::load(folder.path().join("team.npz")).unwrap();
    assert_eq!(demos.spaces()[1].actions, ActionSpace::discrete_from(5, 2));
    for algorithm in [Algorithm::Dtil, Algorithm::DtilPaper] {
        let team = train(algorithm, &world, &demos);
        assert!(
            world.score(&team) > 0.85 && eval::score(&team, &demos).unwrap()[0].log_likelihood.is_finite()
        );
    }
}

#[test]
fn raw_units_change_nothing() {
    let demos = Cue::discrete().demos(20, 0);
    let mut recorder = Recorder::new(demos.spaces()).unwrap();
    for (episode, step) in demos.episodes().flat_map(|episode| (0..LENGTH).map(move |step| (episode, step))) {
        let own = [0, 1].map(|agent| episode.agent(agent));
        let seen = own.map(|own| {
            Observation::new(own.observation(step).iter().map(|value| 1e6 + 1e4 * value).collect::<Vec<_>>())
                .with_mask(own.mask(step).unwrap())
        });
        let done = own.map(|own| Decision::new(own.action(step)).pursuing(own.subtask(step).unwrap()));
        recorder.step(&seen, &done, &Step::new(vec![]).truncated(step + 1 == LENGTH)).unwrap();
    }
    let [plain, raw] = [demos, recorder.finish().unwrap()].map(|demos| {
        eval::score(&Trainer::new(learner(Algorithm::Hbc, &demos, 0)).run().unwrap(), &demos).unwrap()[0]
            .log_likelihood
    });
    assert!(plain > -0.05 && (plain - raw).abs() < 1e-3, "{plain} against {raw}");
}

#[test]
fn absent_steps_are_not_learned_from() {
    let world = |filler: f32| {
        let tamper = move |mut step: Step, steps: usize| {
            if (2..=3).contains(&(steps % LENGTH)) || steps % LENGTH > 5 {
                step.observations[1] =
                    if steps % LENGTH > 5 { Observation::finished() } else { Observation::absent() };
                step.observations[1].values = vec![filler; 3];
            }
            Ok(step)
        };
        Box::new(Tampered(Cue::discrete(), tamper, 0)) as Box<dyn Environment>
    };
    let demos = recorded(world(f32::NAN));
    assert_eq!(demos.episode(0).agent(1).steps().collect::<Vec<_>>(), [0, 1, 4, 5]);
    assert_eq!(outcome(&demos, Some(world(f32::NAN))), outcome(&recorded(world(7.0)), Some(world(7.0))));
    for &algorithm in Algorithm::ALL {
        let team = Trainer::new(learner(algorithm, &demos, 0))
            .environment(world(f32::NAN))
            .steps(300)
            .run()
            .unwrap();
        assert!(eval::score(&team, &demos).unwrap()[1].log_likelihood.is_finite());
    }
}

#[test]
fn a_subtask_with_no_rows_is_harmless_and_a_label_too_high_is_an_error() {
    let (world, device) = (Cue::discrete(), Device::flex());
    let demos = world.demos(6, 0);
    for &algorithm in Algorithm::ALL {
        let learner = algorithm.build(&demos, Some(&[5]), &small(&demos), 0, &device).unwrap();
        let team = Trainer::new(learner).environment(world.clone()).steps(300).run().unwrap();
        assert!(eval::score(&team, &demos).unwrap()[0].log_likelihood.is_finite());
    }
    let three = crate::patrol::Table::test().read();
    assert_fails(Hbc::builder().subtasks(2).build(&three, &device), &["episode", "step", "rest"]);
}

#[test]
fn different_widths_are_refused_before_training_with_both_shapes() {
    let learner = learner(Algorithm::Dtil, &Cue::discrete().demos(2, 0), 0);
    let trainer =
        Trainer::new(learner).environment(dtil::domains::Flood::new()).observe(|_| panic!("it trained"));
    assert_fails(trainer.run(), &["2 observation values", "56 observation values"]);
}
