//! A tiny world, small settings, and helpers that several tests share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use dtil::experiment::Algorithm;
use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, Environment, Learner, Observation,
    Result, Settings, Step, Team, Trainer,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

pub const LENGTH: usize = 8;

/// Each agent sees a cue of −1 or 1 at the first step alone, and earns for acting on it at every step. No flat
/// policy can, since later observations are the same for both cues.
#[derive(Clone)]
pub struct Cue {
    pub actions: Vec<ActionSpace>,
    /// Closes a discrete agent's last action, which the expert never takes.
    pub masked: bool,
    /// How far inside a continuous range the expert acts, as a share of it.
    pub margin: f32,
    cues: Vec<bool>,
    time: usize,
}

impl Cue {
    pub fn new(actions: Vec<ActionSpace>) -> Self {
        Self { actions, masked: false, margin: 0.15, cues: Vec::new(), time: 0 }
    }

    pub fn discrete() -> Self {
        Self { masked: true, ..Self::new(vec![ActionSpace::discrete(3); 2]) }
    }

    pub fn continuous() -> Self {
        Self::new(vec![ActionSpace::continuous([-1.0], [1.0]); 2])
    }

    /// Agent `i` observes `2 + i` values.
    fn observe(&self) -> Vec<Observation> {
        let view = |(agent, actions): (usize, &ActionSpace)| {
            let cue = if self.time > 0 {
                0.0
            } else if self.cues[agent] {
                1.0
            } else {
                -1.0
            };
            let observation = Observation::new([vec![cue], vec![(self.time % 2) as f32; agent + 1]].concat());
            match actions.choices().filter(|_| self.masked) {
                Some(count) => {
                    observation.with_mask((0..count).map(|index| index + 1 < count).collect::<Vec<_>>())
                }
                None => observation,
            }
        };
        self.actions.iter().enumerate().map(view).collect()
    }

    pub fn demos(&self, episodes: usize, seed: u64) -> Demonstrations {
        let mut held = vec![0; self.actions.len()];
        let mut expert = |observations: &[Observation]| {
            let decide = |((actions, observation), held): ((&ActionSpace, &Observation), &mut usize)| {
                if let Some(&cue) = observation.values.first().filter(|&&cue| cue != 0.0) {
                    *held = usize::from(cue > 0.0);
                }
                let action = match actions {
                    ActionSpace::Discrete { start, .. } => Action::Discrete(start + *held as i64),
                    ActionSpace::Continuous { low, high, .. } => {
                        let share = [self.margin, 1.0 - self.margin][*held];
                        Action::Continuous(
                            low.iter().zip(high).map(|(low, high)| low + share * (high - low)).collect(),
                        )
                    }
                    _ => unreachable!(),
                };
                Decision::new(action).pursuing(*held)
            };
            self.actions.iter().zip(observations).zip(&mut held).map(decide).collect()
        };
        Demonstrations::record(&mut self.clone(), &mut expert, episodes, seed).unwrap()
    }

    /// The share of right actions.
    pub fn score(&self, team: &Team) -> f64 {
        dtil::eval::returns(&mut self.clone(), &mut team.actor(), 100, 99).unwrap().team_return
            / (LENGTH * self.actions.len()) as f64
    }
}

impl Environment for Cue {
    fn spaces(&self) -> Vec<AgentSpace> {
        self.actions
            .iter()
            .enumerate()
            .map(|(agent, actions)| AgentSpace::new(2 + agent, actions.clone()))
            .collect()
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        let mut rng = Pcg32::seed_from_u64(seed);
        (self.cues, self.time) = (self.actions.iter().map(|_| rng.random()).collect(), 0);
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let right = |agent: usize| match (&self.actions[agent], &actions[agent]) {
            (ActionSpace::Discrete { start, .. }, Action::Discrete(action)) => {
                *action == start + i64::from(self.cues[agent])
            }
            (ActionSpace::Continuous { low, high, .. }, Action::Continuous(action)) => {
                let share = (action[0] - low[0]) / (high[0] - low[0]);
                (share - f32::from(self.cues[agent])).abs() < 0.35
            }
            _ => false,
        };
        let rewards: Vec<f32> = (0..actions.len()).map(|agent| right(agent).into()).collect();
        self.time += 1;
        Ok(Step::new(self.observe()).rewards(rewards).truncated(self.time == LENGTH))
    }
}

/// A world whose observations and steps are changed on the way out. `tamper` also gets the steps taken in all.
pub struct Tampered<F>(pub Cue, pub F, pub usize);

impl<F: FnMut(Step, usize) -> Result<Step>> Environment for Tampered<F> {
    fn spaces(&self) -> Vec<AgentSpace> {
        self.0.spaces()
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        self.0.reset(seed)
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.2 += 1;
        (self.1)(self.0.step(actions)?, self.2)
    }

    fn step_cap(&self) -> usize {
        500
    }
}

pub const SMALL: &str = "
hbc = { hidden = [16], batch = 64, learning_rate = 0.01, warm_updates = 50, max_updates = 200, restarts = 2, recogniser_width = 8, recogniser_updates = 30 }
dtil = { fit_updates = 300, steps = 600, copies = 4, round_steps = 150, round_updates = 4, batch = 32, replay = 250 }
bc = { hidden = [16], batch = 64, learning_rate = 0.01, updates = 300 }
[paper]
hidden = [16]
batch = 32
steps = 10000
update_every = 4
warm_steps = 100
e_step_every = 100
replay = 250
critic_rate = 0.003
actor_rate = 0.003
[gail]
hidden = [16]
discriminator_hidden = [16]
steps = 30000
round_steps = 250
batch = 125
passes = 4
learning_rate = 0.005
";

pub fn small(demos: &Demonstrations) -> Settings {
    Settings::for_spaces(&demos.spaces()).with_toml(SMALL).unwrap()
}

pub fn learner(algorithm: Algorithm, demos: &Demonstrations, seed: u64) -> Box<dyn Learner> {
    algorithm.build(demos, None, &small(demos), seed, &Device::flex()).unwrap()
}

pub fn train(algorithm: Algorithm, world: &Cue, demos: &Demonstrations) -> Team {
    Trainer::new(learner(algorithm, demos, 0)).environment(world.clone()).run().unwrap()
}

/// Every file in a folder but TensorBoard's, which have clock times.
pub fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = files.filter(|path| !path.to_string_lossy().contains("tfevents"));
    files.map(|path| (path.file_name().unwrap().into(), std::fs::read(path).unwrap())).collect()
}

pub fn reference_data(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("DTIL_DATA").expect("set DTIL_DATA to the folder of reference data"))
        .join(name)
}

#[track_caller]
pub fn assert_fails<T>(result: Result<T>, words: &[&str]) {
    let Err(error) = result else { panic!("expected an error with {words:?}") };
    assert!(words.iter().all(|word| error.to_string().contains(word)), "expected {words:?} in: {error}");
}
