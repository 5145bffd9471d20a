use burn::tensor::Device;

use super::ppo::Round;
use super::{Gail, store_play};
use crate::demos::Demonstrations;
use crate::env::{Environment, Observation, RandomPolicy, Session, Step};
use crate::error::Result;
use crate::learn::{Budget, GailSettings, Practice, Settings};
use crate::space::{Action, ActionSpace, AgentSpace};

/// Shows 0 and 1 in turn, for four steps.
struct Metronome {
    actions: ActionSpace,
    time: usize,
}

impl Environment for Metronome {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(1, self.actions.clone())]
    }

    fn reset(&mut self, _: u64) -> Result<Vec<Observation>> {
        self.time = 0;
        Ok(vec![Observation::new([0.0])])
    }

    fn step(&mut self, _: &[Action]) -> Result<Step> {
        self.time += 1;
        Ok(Step::new(vec![Observation::new([(self.time % 2) as f32])]).truncated(self.time == 4))
    }
}

#[test]
fn ppo_alone_learns_to_repeat_what_it_sees() {
    for actions in [ActionSpace::discrete(3), ActionSpace::continuous([-1.0], [1.0])] {
        let mut world = Metronome { actions, time: 0 };
        let mut random = RandomPolicy::new(world.spaces());
        let demos = Demonstrations::record(&mut world, &mut random, 2, 0).unwrap();
        let gail = GailSettings {
            round_steps: 256,
            batch: 64,
            hidden: vec![16],
            learning_rate: 2e-3,
            ..GailSettings::default()
        };
        let settings = Settings { gail: gail.clone(), ..Settings::default() };
        let mut roles = Gail::builder().settings(settings).build(&demos, &Device::flex()).unwrap().roles;
        let mut practice = Practice::new(
            Some(Session::new(&mut world, None).unwrap()),
            0,
            Budget { steps: usize::MAX, is_exact: true },
        );
        let mut means = Vec::new();
        for _ in 0..30 {
            let play = roles.roll_out(&mut practice, 256).unwrap();
            let rewards: Vec<f32> =
                play[0].iter().flatten().map(|step| -(step.action[0] - step.rows[0]).abs()).collect();
            means.push(rewards.iter().sum::<f32>() / 256.0);
            let (role, state) = &mut roles.all[0];
            let steps = store_play(role, &play, 0);
            state.ppo.update(role, &Round { steps: &steps, rewards: &rewards, extras: &[] }, &gail).unwrap();
        }
        assert!(means[0] < -0.6 && means[29] > -0.2, "{means:?}");
    }
}
