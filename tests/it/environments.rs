use dtil::domains::Domain;
use dtil::experiment::Algorithm;
use dtil::{Error, Observation, Result, Step, Trainer, env};

use crate::support::*;

type Fault = fn(Step) -> Result<Step>;

fn showing(mut step: Step, observation: Observation) -> Result<Step> {
    step.observations[0] = observation;
    Ok(step)
}

#[test]
fn the_built_in_worlds_pass_the_checker() {
    for domain in Domain::ALL {
        assert_eq!(env::check(&mut *domain.environment()).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn the_checker_and_the_trainer_name_each_fault() {
    let faults: [(Fault, &[&str]); 8] = [
        (|step| showing(step, Observation::new([0.0])), &["agent 0", "1 values", "expected 2"]),
        (|step| showing(step, Observation::new([0.0, f32::NAN])), &["agent 0", "value 1 is NaN", "step"]),
        (|step| showing(step, Observation::new([0.0; 2]).with_mask([true])), &["mask has 1 entries"]),
        (|step| showing(step, Observation::new([0.0; 2]).with_mask([false; 3])), &["no action available"]),
        (|_| Ok(Step::new(vec![])), &["0 observations for 2 agents"]),
        (|step| Ok(step.shared_reward(f32::INFINITY)), &["rewards", "finite"]),
        (|step| Ok(step.truncated(false)), &["step cap of 500"]),
        (|_| Err(Error::environment("the arm is stuck")), &["the arm is stuck", "seed"]),
    ];
    let demos = Cue::discrete().demos(4, 0);
    for (fault, words) in faults {
        let world = || {
            Tampered(Cue::discrete(), move |step, steps| if steps > 20 { fault(step) } else { Ok(step) }, 0)
        };
        assert_fails(env::check(&mut world()), words);
        assert_fails(Trainer::new(learner(Algorithm::Iiql, &demos, 0)).environment(world()).run(), words);
    }
}

#[test]
fn the_checker_finds_a_seed_that_does_not_fix_the_episode_and_a_time_limit_in_disguise() {
    let drifting = |step, steps| showing(step, Observation::new([steps as f32, 0.0]));
    assert_fails(env::check(&mut Tampered(Cue::discrete(), drifting, 0)), &["same seed", "step 0"]);
    let disguised = |step: Step, _| Ok(step.clone().terminated(step.truncated).truncated(false));
    assert!(
        env::check(&mut Tampered(Cue::discrete(), disguised, 0)).unwrap().warnings[0].contains("time limit")
    );
}
