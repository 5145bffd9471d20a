//! Acting with a model, one step at a time.

use serde::{Deserialize, Serialize};

use super::{AgentModel, Held, Layout, Level, Team, check_finite};
use crate::device::{self, matrix};
use crate::env::{Decision, Observation, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::random::{self, Generator, Stream};
use crate::space::{Action, AgentSpace};

/// What an agent carries from step to step.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct AgentState {
    /// The latest observation, encoded with its memory and mask. Empty before the first.
    pub row: Vec<f32>,
    /// The subtask before the current one, or the number of subtasks at the start.
    pub previous: usize,
    pub subtask: usize,
    /// The latest action, in the model's units.
    #[serde(default)]
    pub action: Vec<f32>,
    /// Whether a learner has yet to see what came of that action.
    #[serde(default)]
    pub awaits_outcome: bool,
}

impl AgentState {
    /// Takes in an observation, and draws the subtask unless it is given.
    pub fn perceive(
        &mut self,
        model: &dyn AgentModel,
        layout: &Layout,
        observation: &Observation,
        given: Option<usize>,
        rng: &mut Generator,
    ) -> Result<()> {
        self.previous = if self.row.is_empty() { layout.subtasks() } else { self.subtask };
        self.row = layout.row(observation.into(), &self.row, &self.action);
        self.subtask = match given {
            Some(subtask) => subtask,
            None if layout.subtasks() == 1 => 0,
            None => random::softmax_draw(&self.outputs(model, Level::Subtask, self.previous)?, 1.0, rng),
        };
        Ok(())
    }

    /// Draws an action, in the model's units.
    pub fn choose(
        &mut self,
        model: &dyn AgentModel,
        temperature: f32,
        explore: bool,
        rng: &mut Generator,
    ) -> Result<Vec<f32>> {
        let (layout, outputs) = (model.layout(), self.outputs(model, Level::Action, self.subtask)?);
        let mask = layout.mask_of(&self.row);
        self.action = layout.head().draw(&layout.space().actions, outputs, mask, temperature, explore, rng);
        Ok(self.action.clone())
    }

    fn outputs(&self, model: &dyn AgentModel, level: Level, given: usize) -> Result<Vec<f32>> {
        let width = model.layout().inputs(level);
        let inputs = matrix(self.row[..width].to_vec(), width, &model.device());
        let outputs = device::read(model.outputs_given(level, inputs, &[given]))?;
        check_finite(&outputs).map(|()| outputs)
    }
}

/// Plays one agent. Subtasks and discrete actions are drawn as learned, and a continuous action is π's mean.
#[derive(Clone)]
pub struct Actor<'a> {
    model: Held<'a>,
    state: AgentState,
    pinned: Option<usize>,
    temperature: f32,
    rng: Generator,
}

impl<'a> Actor<'a> {
    /// An actor at the start of an episode.
    pub fn new(model: &'a dyn AgentModel, seed: u64) -> Self {
        Self {
            model: Held::Borrowed(model),
            state: AgentState::default(),
            pinned: None,
            temperature: 1.0,
            rng: random::generator(seed, Stream::Policy, 0),
        }
    }

    /// Starts a new episode. The temperature and any pin stay.
    pub fn reset(&mut self, seed: u64) {
        self.state = AgentState::default();
        self.rng = random::generator(seed, Stream::Policy, 0);
    }

    /// The same actor with a model of its own, so that it can live in a struct or move to another thread. Its
    /// clones share the model.
    pub fn into_owned(self) -> Actor<'static> {
        let Self { model, state, pinned, temperature, rng } = self;
        Actor { model: model.into_owned(), state, pinned, temperature, rng }
    }

    /// Below 1 sharpens the choice of discrete actions, and 0 takes the likeliest. Subtasks are drawn as before.
    pub fn set_temperature(&mut self, temperature: f32) -> Result<()> {
        ensure!(
            temperature >= 0.0 && temperature.is_finite(),
            Error::Settings,
            "temperature is {temperature}, and must be a finite number, 0 or more"
        );
        self.temperature = temperature;
        Ok(())
    }

    /// Holds the agent to a subtask. With `None`, it chooses again, starting from the one that it held.
    pub fn pin(&mut self, subtask: Option<usize>) -> Result<()> {
        let count = self.model.layout().subtasks();
        if let Some(subtask) = subtask {
            ensure!(
                subtask < count,
                Error::Settings,
                "there is no subtask {subtask} among the agent's {count}"
            );
        }
        self.pinned = subtask;
        Ok(())
    }

    /// Picks the subtask and the action for one step. A masked action is never taken.
    pub fn act(&mut self, observation: &Observation) -> Result<Decision> {
        if !observation.is_present() {
            return Ok(Decision::new(Action::Absent));
        }
        let layout = self.model.layout();
        observation.check(layout.space(), true).map_err(Error::Mismatch)?;
        self.state.perceive(&*self.model, layout, observation, self.pinned, &mut self.rng)?;
        let action = self.state.choose(&*self.model, self.temperature, false, &mut self.rng)?;
        Ok(Decision::new(layout.decode_action(&action)).pursuing(layout.merged_into(self.state.subtask)))
    }
}

/// Plays a whole [`Team`], with one [`Actor`] for each agent.
#[derive(Clone)]
pub struct TeamActor<'a> {
    actors: Vec<Actor<'a>>,
}

impl<'a> TeamActor<'a> {
    pub(super) fn new(team: &'a Team) -> Self {
        Self { actors: team.agents().zip(0..).map(|(model, seed)| Actor::new(model, seed)).collect() }
    }

    /// The same with models of its own, as [`Actor::into_owned`] gives.
    pub fn into_owned(self) -> TeamActor<'static> {
        TeamActor { actors: self.actors.into_iter().map(Actor::into_owned).collect() }
    }

    /// Sets every agent's temperature, as [`Actor::set_temperature`] does.
    pub fn with_temperature(mut self, temperature: f32) -> Result<Self> {
        self.actors.iter_mut().try_for_each(|actor| actor.set_temperature(temperature))?;
        Ok(self)
    }

    /// Holds one agent to a subtask, or frees it with `None`.
    pub fn pin(&mut self, agent: usize, subtask: Option<usize>) -> Result<()> {
        ensure!(
            agent < self.actors.len(),
            Error::Settings,
            "there is no agent {agent} among {}",
            self.actors.len()
        );
        self.actors[agent].pin(subtask)
    }
}

impl TeamPolicy for TeamActor<'_> {
    fn reset(&mut self, seed: u64) -> Result<()> {
        for (agent, actor) in self.actors.iter_mut().enumerate() {
            actor.reset(random::derive(seed, Stream::Agent, agent));
        }
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let (agents, given) = (self.actors.len(), observations.len());
        ensure!(given == agents, Error::Mismatch, "there are {given} observations for {agents} agents");
        self.actors.iter_mut().zip(observations).map(|(actor, observation)| actor.act(observation)).collect()
    }

    fn spaces(&self) -> Option<Vec<AgentSpace>> {
        Some(self.actors.iter().map(|actor| actor.model.layout().space().clone()).collect())
    }
}
