use std::collections::BTreeSet;

use dtil::domains::{Domain, Kitchen};
use dtil::experiment::Algorithm;
use dtil::{Environment, Error, Observation, Result, Step, TeamPolicy, Trainer, env};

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
        (|step| showing(step, Observation::new([0.0])), &["agent 0", "has 1 value;", "expected 2"]),
        (|step| showing(step, Observation::new([0.0, f32::NAN])), &["agent 0", "value 1 is NaN", "step"]),
        (|step| showing(step, Observation::new([0.0; 2]).with_mask([true])), &["mask has 1 entry,"]),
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

#[test]
fn an_observation_puts_its_agent_where_the_world_has_it() {
    let kitchens = Kitchen::NAMES.map(|name| Box::new(Kitchen::named(name).unwrap()) as Box<dyn Environment>);
    let mut captions = BTreeSet::new();
    for mut world in Domain::ALL.iter().map(|domain| domain.environment()).chain(kitchens) {
        let (mut policy, mut seen) = (env::RandomPolicy::new(world.spaces()), world.reset(1).unwrap());
        for _ in 0..300 {
            let read = (0..2).map(|agent| world.position_in(agent, &seen[agent].values));
            assert_eq!(read.collect::<Option<Vec<_>>>(), world.positions());
            let (space, caption) =
                (&world.spaces()[0], world.caption_in(0, &seen[0].values).unwrap_or_default());
            for (flag, words) in
                [("holds_onion", "with onion"), ("holds_dish", "with dish"), ("heads_east", "→")]
            {
                let column = (0..space.observation_width).find(|&own| space.observation_name(own) == flag);
                assert_eq!(column.is_some_and(|own| seen[0].values[own] == 1.0), caption.contains(words));
            }
            captions.insert(caption);
            let actions: Vec<_> = policy.act(&seen).unwrap().into_iter().map(|own| own.action).collect();
            seen = world.step(&actions).unwrap().observations;
        }
    }
    assert!(captions.contains("→ with onion"));
}
