//! What goes to a GPU and comes back. `docs/devices.md` lists these counts.

use dtil::device::{Traffic, traffic};
use dtil::experiment::Algorithm;
use dtil::model::Actor;
use dtil::{
    Action, AgentSpace, Device, Environment, ForwardBackward, Observation, Result, Step, Team, Trainer, eval,
};

use crate::support::*;

fn counts(Traffic { uploads, reads, shapes, .. }: Traffic) -> [usize; 3] {
    [uploads, reads, shapes]
}

fn one_agent() -> Cue {
    let mut world = Cue::discrete();
    world.actions.truncate(1);
    world
}

/// The same world, of which there can be copies.
struct Copyable(Cue);

impl Environment for Copyable {
    fn spaces(&self) -> Vec<AgentSpace> {
        self.0.spaces()
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        self.0.reset(seed)
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.0.step(actions)
    }

    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        Ok((0..count).map(|_| Box::new(Self(self.0.clone())) as _).collect())
    }
}

const BRIEF: &str = "
    hbc = { warm_updates = 1, max_updates = 1, round_updates = 1, polish = 0, restarts = 1, recogniser_updates = 2 }
    dtil = { fit_updates = 1, round_updates = 1 }";

fn run(algorithm: Algorithm, episodes: usize, toml: &str, device: &Device) -> Team {
    let demos = one_agent().demos(episodes, 0).labelled_share(0.5).unwrap();
    let settings = small(&demos).with_toml(BRIEF).unwrap().with_toml(toml).unwrap();
    let learner = algorithm.build(&demos, None, &settings, 0, device).unwrap();
    Trainer::new(learner).environment(Copyable(one_agent())).run().unwrap()
}

#[test]
#[ignore = "needs the wgpu feature and Vulkan"]
fn traffic_grows_with_neither_trajectories_nor_copies() {
    let device = dtil::device::named("wgpu").unwrap();
    // So brief a fit leaves ζ and π too weak to do without the recogniser.
    let labelled = one_agent().demos(8, 0);
    let settings = small(&labelled)
        .with_toml("hbc = { warm_updates = 1, max_updates = 1, round_updates = 1, polish = 0 }");
    let learner = Algorithm::Hbc.build(&labelled, None, &settings.unwrap(), 0, &Device::flex()).unwrap();
    let team = Trainer::new(learner).run().unwrap().to_device(&device).unwrap();
    assert_eq!(team.agent(0).decoder().unwrap().weights(dtil::model::View::Whole)[0].0, "networks");
    let of_run = |algorithm: Algorithm, episodes: usize, toml: &str| {
        let toml = format!("hbc.recogniser = false\n{toml}");
        counts(traffic(|| run(algorithm, episodes, &toml, &device)).unwrap().1)
    };
    let less =
        |more: [usize; 3], fewer: [usize; 3]| [0, 1, 2].map(|kind| more[kind].saturating_sub(fewer[kind]));

    for (episodes, copies) in [(64, 2), (256, 32)] {
        let demos = one_agent().demos(episodes, 0).labelled_share(0.5).unwrap();
        let e_step = traffic(|| dtil::learn::e_step(team.agent(0), &demos, 0, &ForwardBackward).unwrap());
        assert_eq!(counts(e_step.unwrap().1), [12, 5, 8]);
        assert_eq!(counts(traffic(|| eval::decode(&team, &demos).is_ok()).unwrap().1), [14, 7, 8]);

        // These are what one more adds to a run. It has three folds.
        let [base, updated, repeated] = ["", "hbc.round_updates = 2", "hbc.max_updates = 3"]
            .map(|toml| of_run(Algorithm::Hbc, episodes, toml));
        let [short, long] = [2, 3].map(|turns| {
            let steps = turns * copies;
            of_run(
                Algorithm::Dtil,
                4,
                &format!("dtil = {{ copies = {copies}, steps = {steps}, round_steps = {steps} }}"),
            )
        });
        assert_eq!([less(updated, base), less(repeated, updated)], [[3 * 7, 0, 0], [33, 14, 0]]);
        // A longer round has batches of other sizes, so its shapes say nothing of a step.
        assert_eq!(less(long, short)[..2], [4, 2]);
    }
    let (mut actor, seen) = (Actor::new(team.agent(0), 0), one_agent().reset(0).unwrap());
    assert_eq!(counts(traffic(|| actor.act(&seen[0]).unwrap()).unwrap().1), [4, 2, 4]);
}
