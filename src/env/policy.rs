//! Anything that can play a whole team.

use rand::RngExt;

use super::Observation;
use crate::error::Result;
use crate::random::{self, Generator, Stream};
use crate::space::{Action, ActionSpace, AgentSpace, Part};

/// What one agent does at one step, and why.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Decision {
    /// The action.
    pub action: Action,
    /// The subtask that it serves, if the policy knows. Recordings keep it as the label.
    pub subtask: Option<usize>,
}

impl Decision {
    /// An action with no known subtask.
    pub fn new(action: Action) -> Self {
        Self { action, subtask: None }
    }

    /// Names the subtask.
    pub fn pursuing(self, subtask: usize) -> Self {
        Self { subtask: Some(subtask), ..self }
    }
}

/// Plays every agent of a team: a scripted expert, a learned team, or a closure from observations to decisions.
pub trait TeamPolicy {
    /// Gets ready for an episode. All of the episode's randomness should follow from `seed`.
    fn reset(&mut self, _seed: u64) -> Result<()> {
        Ok(())
    }

    /// One decision for each agent. Those of absent agents are ignored.
    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>>;

    /// The shapes that the policy was made for. If it gives them, they are checked against the environment's.
    fn spaces(&self) -> Option<Vec<AgentSpace>> {
        None
    }
}

impl<F: FnMut(&[Observation]) -> Vec<Decision>> TeamPolicy for F {
    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        Ok(self(observations))
    }
}

/// Draws uniformly among the available actions. An open side of a continuous range is taken as 2 from the other.
#[derive(Clone, Debug)]
pub struct RandomPolicy {
    spaces: Vec<AgentSpace>,
    rng: Generator,
}

impl RandomPolicy {
    /// Random play for agents of these shapes.
    pub fn new(spaces: Vec<AgentSpace>) -> Self {
        Self { spaces, rng: random::generator(0, Stream::Policy, 0) }
    }
}

impl TeamPolicy for RandomPolicy {
    fn reset(&mut self, seed: u64) -> Result<()> {
        self.rng = random::generator(seed, Stream::Policy, 0);
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let draw = |(space, observation): (&AgentSpace, &Observation)| match &space.actions {
            ActionSpace::Discrete { .. } | ActionSpace::MultiDiscrete { .. } => {
                let open =
                    |index| observation.mask.as_ref().is_none_or(|mask| mask.get(index) == Some(&true));
                let choose = |part: Part| {
                    let logits: Vec<f32> =
                        part.positions().map(|index| f32::from(open(index)).ln()).collect();
                    (part.start + random::softmax_draw(&logits, 1.0, &mut self.rng) as i64) as f32
                };
                space.actions.action_of(&space.actions.parts().map(choose).collect::<Vec<_>>())
            }
            ActionSpace::Continuous { low, high } => {
                let between = |(&low, &high): (&f32, &f32)| {
                    let (low, high) = match (low > f32::MIN, high < f32::MAX) {
                        (true, true) => (low, high),
                        (true, false) => (low, low + 2.0),
                        (false, true) => (high - 2.0, high),
                        (false, false) => (-1.0, 1.0),
                    };
                    let share: f32 = self.rng.random();
                    low * (1.0 - share) + high * share
                };
                Action::Continuous(low.iter().zip(high).map(between).collect())
            }
        };
        Ok(self.spaces.iter().zip(observations).map(draw).map(Decision::new).collect())
    }
}
