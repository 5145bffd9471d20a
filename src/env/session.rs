//! The crate steps every environment through a session, which checks all actions, observations and rewards.

use super::{Decision, Environment, Observation, Step, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::random::{self, Stream};
use crate::space::{self, Action, AgentSpace};
use crate::text::{counted, there_are};

/// An environment as one team sees it: agents in the team's order, and masks over the team's actions.
pub(crate) struct Session<'a> {
    world: World<'a>,
    world_spaces: Vec<AgentSpace>,
    team_spaces: Vec<AgentSpace>,
    /// Each team member's position in the environment.
    order: Vec<usize>,
    /// The latest observations as the environment gave them, in its order and with its masks.
    latest: Vec<Observation>,
    seed: u64,
    steps: usize,
}

enum World<'a> {
    Borrowed(&'a mut dyn Environment),
    Copy(Box<dyn Environment>),
}

impl World<'_> {
    fn get(&mut self) -> &mut dyn Environment {
        match self {
            Self::Borrowed(environment) => &mut **environment,
            Self::Copy(environment) => &mut **environment,
        }
    }
}

/// One step of a played episode.
pub(crate) struct Moment<'a> {
    pub observations: &'a [Observation],
    pub decisions: &'a [Decision],
    /// Where the agents were before they acted.
    #[cfg_attr(not(feature = "report"), allow(dead_code))]
    pub positions: Option<Vec<[f32; 2]>>,
    pub outcome: &'a Step,
}

impl<'a> Session<'a> {
    pub fn new(environment: &'a mut dyn Environment, team: Option<Vec<AgentSpace>>) -> Result<Self> {
        Self::from_world(World::Borrowed(environment), team)
    }

    /// Sessions in `count` more copies of the world, or in none if it cannot be copied.
    pub fn copies(&mut self, count: usize) -> Result<Vec<Self>> {
        let copies = self.world.get().copies(count)?.into_iter().take(count);
        copies.map(|copy| Self::from_world(World::Copy(copy), Some(self.team_spaces.clone()))).collect()
    }

    fn from_world(mut world: World<'a>, team: Option<Vec<AgentSpace>>) -> Result<Self> {
        let world_spaces = world.get().spaces();
        space::check_team(&world_spaces)
            .map_err(|cause| Error::environment(format!("the environment's spaces: {cause}")))?;
        let team_spaces = team.unwrap_or_else(|| world_spaces.clone());
        let order = space::pair_agents(("the team", &team_spaces), ("the environment", &world_spaces))?;
        Ok(Self { world, world_spaces, team_spaces, order, latest: Vec::new(), seed: 0, steps: 0 })
    }

    pub fn spaces(&self) -> &[AgentSpace] {
        &self.team_spaces
    }

    pub fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        (self.seed, self.steps) = (seed, 0);
        let observations = self.world.get().reset(seed);
        observations
            .and_then(|observations| self.receive(observations, true))
            .map_err(|cause| self.locate(cause))
    }

    /// Checks the actions, and passes them to [`Environment::announce_step`].
    pub fn announce_step(&mut self, actions: &[Action]) -> Result<()> {
        let announced = self.prepare(actions).and_then(|actions| self.world.get().announce_step(&actions));
        announced.map_err(|cause| self.locate(cause))
    }

    pub fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.checked_step(actions).map_err(|cause| self.locate(cause))
    }

    /// Plays one episode, and shows `watch` each step. The episode's seed is derived from `seed` and `episode`.
    pub fn play(
        &mut self,
        policy: &mut dyn TeamPolicy,
        seed: u64,
        episode: usize,
        mut watch: impl FnMut(Moment<'_>) -> Result<()>,
    ) -> Result<()> {
        let seed = random::derive(seed, Stream::Episodes, episode);
        let mut observations = self.reset(seed)?;
        policy.reset(seed)?;
        loop {
            let positions = self.positions();
            let decisions = policy.act(&observations).map_err(|cause| self.locate(cause))?;
            let actions: Vec<Action> = decisions.iter().map(|decision| decision.action.clone()).collect();
            let outcome = self.step(&actions)?;
            watch(Moment {
                observations: &observations,
                decisions: &decisions,
                positions,
                outcome: &outcome,
            })?;
            if outcome.is_last() {
                return Ok(());
            }
            observations = outcome.observations;
        }
    }

    /// The agents' positions in the team's order, if the environment gives one for each agent.
    fn positions(&mut self) -> Option<Vec<[f32; 2]>> {
        let positions =
            self.world.get().positions().filter(|positions| positions.len() == self.order.len())?;
        Some(self.order.iter().map(|&agent| positions[agent]).collect())
    }

    /// Adds the step and the seed to an environment's error.
    fn locate(&self, error: Error) -> Error {
        let Error::Environment(cause) = error else { return error };
        Error::Environment(format!(
            "in the environment, at step {} of the episode with seed {}: {cause}",
            self.steps, self.seed
        ))
    }

    fn checked_step(&mut self, actions: &[Action]) -> Result<Step> {
        let actions = self.prepare(actions)?;
        let mut step = self.world.get().step(&actions)?;
        self.steps += 1;
        let (agents, rewards) = (self.order.len(), step.rewards.len());
        ensure!(
            rewards == 0 || rewards == agents,
            Error::Environment,
            "{} for {}",
            there_are(rewards, "reward"),
            counted(agents, "agent")
        );
        let finite = step.rewards.iter().chain([&step.team_reward]).all(|reward| reward.is_finite());
        ensure!(finite, Error::Environment, "the rewards {:?} are not all finite", step.rewards);
        let cap = self.world.get().step_cap();
        ensure!(
            step.is_last() || self.steps < cap,
            Error::Environment,
            "the episode has not ended at the step cap of {cap}; truncate it with a time limit, or raise the step cap"
        );
        let goes_on = !step.is_last();
        step.observations = self.receive(step.observations, goes_on)?;
        if rewards > 0 {
            step.rewards = self.order.iter().map(|&agent| step.rewards[agent]).collect();
        }
        Ok(step)
    }

    /// Checks and clips the team's actions, and puts them in the environment's order.
    fn prepare(&self, actions: &[Action]) -> Result<Vec<Action>> {
        let agents = self.order.len();
        ensure!(
            actions.len() == agents,
            Error::Environment,
            "the policy gave {} for {}",
            counted(actions.len(), "action"),
            counted(agents, "agent")
        );
        let mut prepared = vec![Action::Absent; agents];
        for (action, &agent) in actions.iter().zip(&self.order) {
            if !self.latest[agent].is_present() {
                continue;
            }
            let space = &self.world_spaces[agent].actions;
            let mut values = action.to_values(space);
            space
                .check_action(&values, self.latest[agent].mask.as_deref())
                .map_err(|cause| self.agent_error(agent, &cause))?;
            space.clip(&mut values);
            prepared[agent] = space.action_of(&values);
        }
        Ok(prepared)
    }

    /// Stores the environment's observations, checks them, and returns them as the team sees them. `must_act` is false
    /// after an episode's last step, where a mask may leave no action.
    fn receive(&mut self, observations: Vec<Observation>, must_act: bool) -> Result<Vec<Observation>> {
        let (agents, given) = (self.order.len(), observations.len());
        ensure!(
            given == agents,
            Error::Environment,
            "{} for {}",
            there_are(given, "observation"),
            counted(agents, "agent")
        );
        self.latest = observations;
        let translate = |(&agent, team_space): (&usize, &AgentSpace)| {
            self.translate(agent, team_space, must_act).map_err(|cause| self.agent_error(agent, &cause))
        };
        self.order.iter().zip(&self.team_spaces).map(translate).collect()
    }

    /// Checks one agent's latest observation, and returns it with a mask over the team's actions.
    fn translate(
        &self,
        agent: usize,
        team_space: &AgentSpace,
        must_act: bool,
    ) -> Result<Observation, String> {
        let mut observation = self.latest[agent].clone();
        if !observation.is_present() {
            observation.values.clear();
            return Ok(observation);
        }
        let space = &self.world_spaces[agent];
        check_complete(&observation.values)?;
        observation.check(space, must_act)?;
        let actions = &team_space.actions;
        observation.mask = space.actions.translate_mask(observation.mask.as_deref(), actions);
        if must_act && observation.mask.as_ref().is_some_and(|mask| !actions.is_playable(mask)) {
            return Err(format!("none of the team's {actions} is available"));
        }
        Ok(observation)
    }

    fn agent_error(&self, agent: usize, cause: &str) -> Error {
        Error::Environment(format!("agent {}: {cause}", self.world_spaces[agent].name_or(agent)))
    }
}

/// A recording may have missing values, but an environment that gives NaN is faulty.
fn check_complete(values: &[f32]) -> Result<(), String> {
    match values.iter().position(|value| value.is_nan()) {
        Some(index) => Err(format!("observation value {index} is NaN, and must be finite")),
        None => Ok(()),
    }
}
