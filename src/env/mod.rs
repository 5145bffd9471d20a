//! The [`Environment`] trait, policies that play in one, and a checker for your own.

mod check;
mod factory;
mod policy;
mod session;

use serde::{Deserialize, Serialize};

pub(crate) use check::may_disturb_each_other;
pub use check::{CheckReport, check, follows_its_seed};
pub(crate) use factory::Factory;
pub use policy::{Decision, RandomPolicy, TeamPolicy};
pub(crate) use session::Session;

use crate::error::Result;
use crate::limits;
use crate::space::{Action, AgentSpace};
use crate::text::counted;

/// A world in which a team acts and each agent sees only a part: a Dec-POMDP.
///
/// Run [`check`] on a new one. An episode must follow from its seed and the actions alone, which is what lets a
/// run repeat and resume without ever serialising the world.
///
/// ```
/// use dtil::{Action, ActionSpace, AgentSpace, Environment, Observation, Result, Step};
///
/// /// Two agents on a line must meet. Each sees only its own cell.
/// #[derive(Default)]
/// struct Rendezvous {
///     cells: [i64; 2],
///     time: usize,
/// }
///
/// impl Rendezvous {
///     fn observe(&self) -> Vec<Observation> {
///         self.cells.map(|cell| Observation::new([cell as f32])).to_vec()
///     }
/// }
///
/// impl Environment for Rendezvous {
///     fn spaces(&self) -> Vec<AgentSpace> {
///         // One observed value, and the moves −1, 0 and 1.
///         vec![AgentSpace::new(1, ActionSpace::discrete_from(-1, 3)); 2]
///     }
///
///     fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
///         *self = Self { cells: [0, 3 + (seed % 4) as i64], time: 0 };
///         Ok(self.observe())
///     }
///
///     fn step(&mut self, actions: &[Action]) -> Result<Step> {
///         for (cell, action) in self.cells.iter_mut().zip(actions) {
///             *cell += action.discrete()?;
///         }
///         self.time += 1;
///         let step = Step::new(self.observe()).shared_reward(-1.0);
///         Ok(step.terminated(self.cells[0] == self.cells[1]).truncated(self.time == 20))
///     }
/// }
///
/// dtil::env::check(&mut Rendezvous::default())?;
/// # Ok::<(), dtil::Error>(())
/// ```
pub trait Environment {
    /// Each agent's shape, in the order that observations and actions use. It must not change.
    fn spaces(&self) -> Vec<AgentSpace>;

    /// Starts an episode, and returns one observation for each agent.
    ///
    /// # Errors
    /// Return [`Error::environment`](crate::Error::environment) if the world fails. That stops the run.
    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>>;

    /// Takes one action for each agent, [`Action::Absent`] for those who are not there.
    ///
    /// # Errors
    /// As [`reset`](Self::reset).
    fn step(&mut self, actions: &[Action]) -> Result<Step>;

    /// The most steps that an episode can take. A longer one is reported as never ending.
    fn step_cap(&self) -> usize {
        limits::EPISODE_STEPS
    }

    /// Makes `count` more worlds like this one, so that the team can practise in all of them together. They must
    /// not affect one another. By default there are none, and this world serves alone.
    ///
    /// This world is reset afterwards.
    ///
    /// # Errors
    /// An error here is only a warning, and the team then practises in this world alone.
    fn copies(&mut self, _count: usize) -> Result<Vec<Box<dyn Environment>>> {
        Ok(Vec::new())
    }

    /// Tells the world the actions that the next call of [`step`](Self::step) will bring. Practice tells all copies
    /// first, so that those which run in other processes can work at the same time.
    ///
    /// # Errors
    /// As [`step`](Self::step).
    fn announce_step(&mut self, _actions: &[Action]) -> Result<()> {
        Ok(())
    }

    /// Where each agent is now, if the world has a map. Reports draw paths from it.
    fn positions(&self) -> Option<Vec<[f32; 2]>> {
        None
    }

    /// Where an agent is, going by its own observation, if that shows it. Pages then draw recordings on the map too.
    fn position_in(&self, _agent: usize, _observation: &[f32]) -> Option<[f32; 2]> {
        None
    }

    /// A word or two that pages write beside an agent on the map, such as what it carries, going by its observation.
    fn caption_in(&self, _agent: usize, _observation: &[f32]) -> Option<String> {
        None
    }

    /// Fixed points of the map, which reports draw behind the paths. Those with an empty name are plain marks.
    fn landmarks(&self) -> Vec<(String, [f32; 2])> {
        Vec::new()
    }

    /// What reports call each agent, where its space has no name. Files and decodings keep its number.
    fn agent_titles(&self) -> Vec<String> {
        Vec::new()
    }

    /// What reports call each subtask, for a team that numbers them as this world's labels do.
    fn subtask_titles(&self) -> Vec<String> {
        Vec::new()
    }
}

impl<E: Environment + ?Sized> Environment for Box<E> {
    fn spaces(&self) -> Vec<AgentSpace> {
        (**self).spaces()
    }
    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        (**self).reset(seed)
    }
    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        (**self).step(actions)
    }
    fn step_cap(&self) -> usize {
        (**self).step_cap()
    }
    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        (**self).copies(count)
    }
    fn announce_step(&mut self, actions: &[Action]) -> Result<()> {
        (**self).announce_step(actions)
    }
    fn positions(&self) -> Option<Vec<[f32; 2]>> {
        (**self).positions()
    }
    fn position_in(&self, agent: usize, observation: &[f32]) -> Option<[f32; 2]> {
        (**self).position_in(agent, observation)
    }
    fn caption_in(&self, agent: usize, observation: &[f32]) -> Option<String> {
        (**self).caption_in(agent, observation)
    }
    fn landmarks(&self) -> Vec<(String, [f32; 2])> {
        (**self).landmarks()
    }
    fn agent_titles(&self) -> Vec<String> {
        (**self).agent_titles()
    }
    fn subtask_titles(&self) -> Vec<String> {
        (**self).subtask_titles()
    }
}

/// Whether an agent takes part in a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Presence {
    /// It sees and acts.
    Present,
    /// It has not joined yet, or is away.
    Absent,
    /// Its part is over for a reason inside the world, such as death, so nothing follows its last action.
    Finished,
    /// It is another agent's turn. This one's subtask carries on to its next turn.
    Waiting,
}

/// What one agent sees at one step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Observation {
    /// The values, in any units. Outside an environment, NaN stands for one that is missing.
    pub values: Vec<f32>,
    /// Which discrete actions are available. `None` is all of them.
    pub mask: Option<Vec<bool>>,
    /// Whether the agent is there. The other fields count only if it is.
    pub presence: Presence,
    /// What `f32` rounded away from the values, where they were given more exactly.
    #[serde(skip)]
    pub(crate) remainders: Vec<f32>,
}

impl Observation {
    /// What a present agent sees, with every action available.
    pub fn new(values: impl Into<Vec<f32>>) -> Self {
        Self { values: values.into(), mask: None, presence: Presence::Present, remainders: Vec::new() }
    }

    /// An observation of values whose large offset, such as a longitude's, needs more digits than `f32` has.
    pub fn exact(values: &[f64]) -> Self {
        let remainders = values.iter().map(|&value| crate::numeric::remainder(value)).collect();
        Self { remainders, ..Self::new(values.iter().map(|&value| value as f32).collect::<Vec<_>>()) }
    }

    /// For an agent that has not joined yet, or is away.
    pub fn absent() -> Self {
        Self { presence: Presence::Absent, ..Self::new([]) }
    }

    /// For an agent whose part is over.
    pub fn finished() -> Self {
        Self { presence: Presence::Finished, ..Self::new([]) }
    }

    /// For an agent that waits for its turn.
    pub fn waiting() -> Self {
        Self { presence: Presence::Waiting, ..Self::new([]) }
    }

    /// Says which discrete actions are available, from the first on.
    pub fn with_mask(self, mask: impl Into<Vec<bool>>) -> Self {
        Self { mask: Some(mask.into()), ..self }
    }

    /// Whether the agent acts at this step.
    pub fn is_present(&self) -> bool {
        self.presence == Presence::Present
    }

    /// Says why an agent of this shape cannot have this observation.
    pub(crate) fn check(&self, space: &AgentSpace, must_act: bool) -> Result<(), String> {
        check_values(&self.values, space)?;
        let Some(mask) = &self.mask else { return Ok(()) };
        if space.actions.choices() != Some(mask.len()) {
            let noun = if mask.len() == 1 { "entry" } else { "entries" };
            return Err(format!("the action mask has {} {noun}, for {}", mask.len(), space.actions));
        }
        if must_act && !space.actions.is_playable(mask) {
            Err("the action mask leaves no action available".into())
        } else {
            Ok(())
        }
    }
}

pub(crate) fn check_values(values: &[f32], space: &AgentSpace) -> Result<(), String> {
    if values.len() != space.observation_width {
        let found = counted(values.len(), "value");
        return Err(format!("the observation has {found}; expected {}", space.observation_width));
    }
    match values.iter().position(|value| value.is_infinite()) {
        Some(index) => Err(format!("observation value {index} is {}, and must be finite", values[index])),
        None => Ok(()),
    }
}

/// The outcome of one step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// What each agent sees next. At an episode's end, these are the final observations.
    pub observations: Vec<Observation>,
    /// Each agent's reward, or none at all. Rewards score a team, and no learner sees them.
    pub rewards: Vec<f32>,
    /// What this step adds to the team's return.
    pub team_reward: f32,
    /// The task itself is over, and nothing would follow.
    pub terminated: bool,
    /// The episode was cut short, as by a time limit. Learners bootstrap through this.
    pub truncated: bool,
    /// Whether the team won, in worlds that have wins. It is read at the episode's end.
    pub won: Option<bool>,
}

impl Step {
    /// A step with no reward, after which the episode goes on.
    pub fn new(observations: Vec<Observation>) -> Self {
        Self {
            observations,
            rewards: Vec::new(),
            team_reward: 0.0,
            terminated: false,
            truncated: false,
            won: None,
        }
    }

    /// One reward for each agent. The team's is their sum.
    pub fn rewards(self, rewards: impl Into<Vec<f32>>) -> Self {
        let rewards = rewards.into();
        Self { team_reward: rewards.iter().sum(), rewards, ..self }
    }

    /// One reward that all agents share. The team counts it once.
    pub fn shared_reward(self, reward: f32) -> Self {
        Self { rewards: vec![reward; self.observations.len()], team_reward: reward, ..self }
    }

    /// Says whether the task is over.
    pub fn terminated(self, terminated: bool) -> Self {
        Self { terminated, ..self }
    }

    /// Says whether the episode is cut short.
    pub fn truncated(self, truncated: bool) -> Self {
        Self { truncated, ..self }
    }

    /// Says whether the team won.
    pub fn won(self, won: bool) -> Self {
        Self { won: Some(won), ..self }
    }

    /// Whether the episode ends here, for either reason.
    pub fn is_last(&self) -> bool {
        self.terminated || self.truncated
    }
}
