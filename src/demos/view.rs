//! Borrowed views of one episode, and of one agent in it.

use super::track::Track;
use super::{Demonstrations, Header};
use crate::error::Place;
use crate::space::{Action, AgentSpace};

/// One episode of the whole team.
#[derive(Clone, Copy, Debug)]
pub struct Episode<'a> {
    pub(super) demos: &'a Demonstrations,
    pub(super) index: usize,
}

impl<'a> Episode<'a> {
    pub(super) fn header(&self) -> &'a Header {
        &self.demos.headers[self.index]
    }

    /// Its name, or else its number.
    pub fn name(&self) -> String {
        self.header().name.clone().unwrap_or_else(|| self.index.to_string())
    }

    /// How many steps it has.
    pub fn len(&self) -> usize {
        self.header().rows.len()
    }

    /// Whether it has no steps, which is never so in valid demonstrations.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number that the file gives to a step. A CSV file need not count from 0.
    pub fn step_number(&self, step: usize) -> i64 {
        self.header().first_step.saturating_add(step as i64)
    }

    /// Whether the task ended, rather than being cut short.
    pub fn terminated(&self) -> bool {
        self.header().terminated
    }

    /// Whether the team won, if that was recorded.
    pub fn won(&self) -> Option<bool> {
        self.header().won
    }

    /// One agent's part in it.
    ///
    /// # Panics
    /// If there is no such agent.
    pub fn agent(&self, agent: usize) -> Trajectory<'a> {
        Trajectory { episode: *self, track: &self.demos.tracks[agent], agent, labelled: true }
    }
}

/// One agent's part in one episode.
///
/// Methods that take a step count from the episode's start, and panic past its end.
#[derive(Clone, Copy, Debug)]
pub struct Trajectory<'a> {
    episode: Episode<'a>,
    track: &'a Track,
    agent: usize,
    labelled: bool,
}

impl<'a> Trajectory<'a> {
    fn row(&self, step: usize) -> usize {
        assert!(step < self.episode.len(), "there is no step {step} among {}", self.episode.len());
        self.episode.header().rows.start + step
    }

    /// The episode that it belongs to.
    pub fn episode(&self) -> Episode<'a> {
        self.episode
    }

    /// The agent's shape.
    pub fn space(&self) -> &'a AgentSpace {
        &self.track.space
    }

    /// The steps at which the agent is present. Inference gives one answer for each.
    pub fn steps(&self) -> impl Iterator<Item = usize> + Clone + use<'a> {
        let this = *self;
        (0..self.episode.len()).filter(move |&step| this.is_present(step))
    }

    /// Whether the agent takes part in a step.
    pub fn is_present(&self, step: usize) -> bool {
        self.track.is_present(self.row(step))
    }

    /// What it saw.
    pub fn observation(&self, step: usize) -> &'a [f32] {
        self.track.observation(self.row(step))
    }

    /// What it saw after the last step, if that was recorded.
    pub fn final_observation(&self) -> Option<&'a [f32]> {
        self.track.finals[self.episode.index].as_deref()
    }

    /// What it did.
    pub fn action(&self, step: usize) -> Action {
        let values = self.action_values(step);
        match self.space().actions.choices() {
            _ if !self.is_present(step) => Action::Absent,
            Some(_) => Action::Discrete(values[0] as i64),
            None => Action::Continuous(values.to_vec()),
        }
    }

    pub(crate) fn action_values(&self, step: usize) -> &'a [f32] {
        self.track.action(self.row(step))
    }

    /// Its subtask label, if the step has one.
    pub fn subtask(&self, step: usize) -> Option<usize> {
        self.track.subtask(self.row(step)).filter(|_| self.labelled)
    }

    /// Which discrete actions were available, if that was recorded.
    pub fn mask(&self, step: usize) -> Option<&'a [bool]> {
        self.track.mask(self.row(step))
    }

    /// Its reward, if that was recorded.
    pub fn reward(&self, step: usize) -> Option<f32> {
        self.track.rewards.get(self.row(step)).copied()
    }

    /// The same with its labels hidden, so that inference cannot lean on them.
    pub fn without_labels(self) -> Self {
        Self { labelled: false, ..self }
    }

    pub(crate) fn place(&self, step: usize) -> Place {
        Place {
            file: self.episode.demos.source.clone(),
            line: None,
            episode: Some(self.episode.name()),
            step: Some(self.episode.step_number(step)),
            agent: Some(self.space().name_or(self.agent)),
        }
    }
}
