use burn::tensor::Device;

use super::ppo::{Round, advantages};
use super::{Gail, stored};
use crate::demos::Demonstrations;
use crate::env::{Environment, Observation, RandomPolicy, Session, Step};
use crate::error::Result;
use crate::learn::parts::replay::Ending;
use crate::learn::{GailSettings, Practice, Settings};
use crate::space::{Action, ActionSpace, AgentSpace};

#[test]
fn gae_matches_a_worked_example() {
    let settings = GailSettings { discount: 0.5, gae: 0.5, ..GailSettings::default() };
    let endings = [Ending::Continues, Ending::Terminal, Ending::Continues, Ending::Cut];
    // The one-step errors are 1 + 1 − 1, 4 − 2, 0 + 3 − 4 and 1 + 4 − 6. Each adds a quarter of the next advantage.
    let found =
        advantages(&[1.0, 4.0, 0.0, 1.0], &[1.0, 2.0, 4.0, 6.0], &[2.0, 9.0, 6.0, 8.0], &endings, &settings);
    assert_eq!(found, [1.5, 2.0, -1.25, -1.0]);
}

/// Shows 0 and 1 in turn, for four steps.
struct Metronome(ActionSpace, usize);

impl Environment for Metronome {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(1, self.0.clone())]
    }

    fn reset(&mut self, _: u64) -> Result<Vec<Observation>> {
        self.1 = 0;
        Ok(vec![Observation::new([0.0])])
    }

    fn step(&mut self, _: &[Action]) -> Result<Step> {
        self.1 += 1;
        Ok(Step::new(vec![Observation::new([(self.1 % 2) as f32])]).truncated(self.1 == 4))
    }
}

#[test]
fn ppo_alone_learns_to_repeat_what_it_sees() {
    for actions in [ActionSpace::discrete(3), ActionSpace::continuous([-1.0], [1.0])] {
        let mut world = Metronome(actions, 0);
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
        let mut practice = Practice::new(Some(Session::new(&mut world, None).unwrap()), 0, usize::MAX);
        let mut means = Vec::new();
        for _ in 0..30 {
            let play = roles.roll_out(&mut practice, 256).unwrap();
            let rewards: Vec<f32> =
                play[0].iter().flatten().map(|step| -(step.action[0] - step.rows[0]).abs()).collect();
            means.push(rewards.iter().sum::<f32>() / 256.0);
            let (role, state) = &mut roles.all[0];
            let steps = stored(role, &play, 0);
            state.ppo.update(role, &Round { steps: &steps, rewards: &rewards, extras: &[] }, &gail).unwrap();
        }
        assert!(means[0] < -0.6 && means[29] > -0.2, "{means:?}");
    }
}
