//! Acting with a model, one step at a time.

use super::{AgentModel, AgentState, Drawing, ModelRef, Team, draw_actions, draw_subtasks};
use crate::env::{Decision, Observation, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::random::{self, Generator, Stream};
use crate::space::{Action, AgentSpace};
use crate::text::{counted, there_are};

/// Plays one agent. Subtasks and discrete actions are drawn as learned, and continuous actions have no noise.
///
/// A model from [`Dtil`](crate::Dtil) acts by the policies that it learned for play. Where those plan a chunk of
/// continuous actions, a switch of subtask or a new pin ends the chunk.
#[derive(Clone)]
pub struct Actor<'a> {
    model: ModelRef<'a>,
    state: AgentState,
    pinned: Option<usize>,
    temperature: f32,
    rng: Generator,
}

impl<'a> Actor<'a> {
    /// An actor at the start of an episode.
    pub fn new(model: &'a dyn AgentModel, seed: u64) -> Self {
        Self {
            model: ModelRef::Borrowed(model),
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

    /// Sets the temperature at which discrete actions are drawn. It starts at 1. A lower one sharpens the choice, and
    /// 0 always takes the likeliest action. It does not affect how subtasks are drawn.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if `temperature` is negative or not finite.
    pub fn set_temperature(&mut self, temperature: f32) -> Result<()> {
        ensure!(
            temperature >= 0.0 && temperature.is_finite(),
            Error::Settings,
            "temperature is {temperature}, and must be a finite number, 0 or more"
        );
        self.temperature = temperature;
        Ok(())
    }

    /// Holds the agent to a subtask. With `None`, the agent chooses its subtasks again, starting from its latest.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if the agent has no such subtask.
    pub fn pin(&mut self, subtask: Option<usize>) -> Result<()> {
        let count = self.model.layout().subtasks();
        if let Some(subtask) = subtask {
            ensure!(
                subtask < count,
                Error::Settings,
                "there is no subtask {subtask} among the agent's {count}"
            );
        }
        if std::mem::replace(&mut self.pinned, subtask) != subtask {
            self.state.chunk = None;
        }
        Ok(())
    }

    /// Picks the subtask and the action for one step. A masked action is never taken. An agent that is not present
    /// gets [`Action::Absent`].
    ///
    /// # Errors
    ///
    /// - [`Error::Mismatch`] if the observation or its mask has the wrong width, a value is infinite, or the mask
    ///   leaves no action available.
    /// - [`Error::Diverged`] if the model's outputs are not finite.
    /// - [`Error::Device`] if they cannot be read from the device.
    pub fn act(&mut self, observation: &Observation) -> Result<Decision> {
        if !self.state.takes_part(observation) {
            return Ok(Decision::new(Action::Absent));
        }
        let layout = self.model.layout();
        observation.check(layout.space(), true).map_err(Error::Mismatch)?;
        let player = self.model.player();
        let (model, chunks) = match &player {
            Some(player) => (&*player.model, player.chunks.as_ref()),
            None => (&*self.model, None),
        };
        let (state, rng) = (&mut self.state, &mut self.rng);
        state.see(layout, observation);
        match self.pinned {
            Some(subtask) => state.subtask = subtask,
            None => draw_subtasks(model, &mut [state], rng)?,
        }
        draw_actions(model, chunks, &mut [state], Drawing::Playing(self.temperature), rng)?;
        Ok(Decision::new(layout.decode_action(&state.action)).pursuing(layout.merged_into(state.subtask)))
    }
}

/// Plays a whole [`Team`], with one [`Actor`] for each agent.
#[derive(Clone)]
pub struct TeamActor<'a> {
    actors: Vec<Actor<'a>>,
}

impl TeamActor<'_> {
    /// Makes every actor own its model, as [`Actor::into_owned`] does.
    pub fn into_owned(self) -> TeamActor<'static> {
        TeamActor { actors: self.actors.into_iter().map(Actor::into_owned).collect() }
    }

    /// Sets every agent's temperature, as [`Actor::set_temperature`] does.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if `temperature` is negative or not finite.
    pub fn with_temperature(mut self, temperature: f32) -> Result<Self> {
        self.actors.iter_mut().try_for_each(|actor| actor.set_temperature(temperature))?;
        Ok(self)
    }

    /// Holds one agent to a subtask, or frees it with `None`.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if the team has no such agent, or the agent no such subtask.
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
        ensure!(
            given == agents,
            Error::Mismatch,
            "{} for {}",
            there_are(given, "observation"),
            counted(agents, "agent")
        );
        self.actors.iter_mut().zip(observations).map(|(actor, observation)| actor.act(observation)).collect()
    }

    fn spaces(&self) -> Option<Vec<AgentSpace>> {
        Some(self.actors.iter().map(|actor| actor.model.layout().space().clone()).collect())
    }
}

impl Team {
    /// A policy that plays this team.
    pub fn actor(&self) -> TeamActor<'_> {
        TeamActor { actors: self.agents().zip(0..).map(|(model, seed)| Actor::new(model, seed)).collect() }
    }
}
