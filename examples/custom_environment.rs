//! Your own Dec-POMDP, defined, checked, recorded and learned in one file.
//!
//! Two guards pace a corridor from end to end. Each sees only its own cell, so which way it is going is a hidden
//! subtask, and no flat policy can patrol.

use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, Dtil, Environment, Observation,
    Result, Step, Trainer, eval,
};

const FAR_END: i64 = 5;

#[derive(Default)]
struct Corridor {
    cells: [i64; 2],
    last_ends: [Option<i64>; 2],
    time: usize,
}

impl Corridor {
    fn observe(&self) -> Vec<Observation> {
        self.cells.map(|cell| Observation::new([cell as f32])).to_vec()
    }
}

impl Environment for Corridor {
    fn spaces(&self) -> Vec<AgentSpace> {
        // The actions are −1, 0 and 1.
        ["ash", "birch"]
            .map(|name| AgentSpace::new(1, ActionSpace::discrete_from(-1, 3)).named(name))
            .to_vec()
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        *self = Self { cells: [seed % 6, seed / 6 % 6].map(|cell| cell as i64), ..Self::default() };
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let mut rewards = [0.0; 2];
        for (guard, action) in actions.iter().enumerate() {
            let cell = (self.cells[guard] + action.discrete()?).clamp(0, FAR_END);
            self.cells[guard] = cell;
            if (cell == 0 || cell == FAR_END) && self.last_ends[guard].replace(cell) != Some(cell) {
                rewards[guard] = 1.0;
            }
        }
        self.time += 1;
        Ok(Step::new(self.observe()).rewards(rewards).truncated(self.time == 30))
    }
}

fn main() -> Result<()> {
    dtil::env::check(&mut Corridor::default())?;

    let mut outbound = [true, false];
    let mut expert = |observations: &[Observation]| {
        let pace = |(seen, outbound): (&Observation, &mut bool)| {
            *outbound = seen.values[0] == 0.0 || *outbound && seen.values[0] < FAR_END as f32;
            Decision::new(Action::Discrete(if *outbound { 1 } else { -1 })).pursuing(usize::from(*outbound))
        };
        observations.iter().zip(&mut outbound).map(pace).collect()
    };
    let demos = Demonstrations::record(&mut Corridor::default(), &mut expert, 30, 0)?.labelled_share(0.1)?;

    let learner = Dtil::builder().subtasks(2).build(&demos, &Device::flex())?;
    let team = Trainer::new(learner).environment(Corridor::default()).steps(2000).run()?;

    let learned = eval::returns(&mut Corridor::default(), &mut team.actor(), 100, 1)?.team_return;
    let scripted = eval::returns(&mut Corridor::default(), &mut expert, 100, 1)?.team_return;
    println!("ends reached in an episode: {learned:.1} by the learned team, {scripted:.1} by the expert");
    assert!(learned > 0.9 * scripted);
    Ok(())
}
