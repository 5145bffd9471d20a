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
    ///
    /// # Errors
    /// That is up to the implementation. The default never fails.
    fn reset(&mut self, _seed: u64) -> Result<()> {
        Ok(())
    }

    /// One decision for each agent. The decisions of absent agents are ignored.
    ///
    /// # Errors
    /// That is up to the implementation. An error ends the episode, and is passed on to whoever asked for it.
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

/// Draws uniformly among the available actions.
///
/// A continuous value with only one bound is drawn within 2 of that bound. With no bounds, it is drawn from −1 to 1.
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
        let decide = |(space, observation): (&AgentSpace, &Observation)| {
            Decision::new(random_action(&space.actions, observation.mask.as_deref(), &mut self.rng))
        };
        Ok(self.spaces.iter().zip(observations).map(decide).collect())
    }
}

fn random_action(actions: &ActionSpace, mask: Option<&[bool]>, rng: &mut Generator) -> Action {
    match actions {
        ActionSpace::Discrete { .. } | ActionSpace::MultiDiscrete { .. } => {
            let values: Vec<f32> = actions.parts().map(|part| random_choice(part, mask, rng)).collect();
            actions.action_of(&values)
        }
        ActionSpace::Continuous { low, high } => Action::Continuous(
            low.iter().zip(high).map(|(&low, &high)| random_between(low, high, rng)).collect(),
        ),
    }
}

fn random_choice(part: Part, mask: Option<&[bool]>, rng: &mut Generator) -> f32 {
    let is_available = |index| mask.is_none_or(|mask| mask.get(index) == Some(&true));
    let logits: Vec<f32> =
        part.positions().map(|index| if is_available(index) { 0.0 } else { f32::NEG_INFINITY }).collect();
    (part.start + random::softmax_draw(&logits, 1.0, rng) as i64) as f32
}

fn random_between(low: f32, high: f32, rng: &mut Generator) -> f32 {
    let (low, high) = match (low > f32::MIN, high < f32::MAX) {
        (true, true) => (low, high),
        (true, false) => (low, low + 2.0),
        (false, true) => (high - 2.0, high),
        (false, false) => (-1.0, 1.0),
    };
    let fraction: f32 = rng.random();
    low * (1.0 - fraction) + high * fraction
}
