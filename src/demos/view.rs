//! Borrowed views of one episode, and of one agent in it.

use super::track::{Track, WrittenTime};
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

    /// The number that the file gives to a step. A CSV file need not count from 0. Where it gives times, see
    /// [`time`](Self::time).
    pub fn step_number(&self, step: usize) -> i64 {
        let written = self.header().timeline.texts.get(step).and_then(|text| text.parse().ok());
        written.unwrap_or_else(|| self.header().first_step.saturating_add(step as i64))
    }

    /// A step's number or time, as the file wrote it.
    pub fn time(&self, step: usize) -> String {
        self.header()
            .timeline
            .texts
            .get(step)
            .map_or_else(|| self.step_number(step).to_string(), |text| text.to_string())
    }

    /// A step's [`time`](Self::time) as a number. A date is its seconds since 1970.
    pub fn time_value(&self, step: usize) -> f64 {
        self.header().timeline.values.get(step).copied().unwrap_or_else(|| self.step_number(step) as f64)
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

    /// A step's time, as the agent's own row wrote it. It differs from [`Episode::time`] where clocks were aligned.
    pub fn time(&self, step: usize) -> String {
        self.own_time(step).map_or_else(|| self.episode.time(step), |(text, _)| text.to_string())
    }

    pub(super) fn time_value(&self, step: usize) -> f64 {
        self.own_time(step).map_or_else(|| self.episode.time_value(step), |(_, value)| *value)
    }

    fn own_time(&self, step: usize) -> Option<&'a WrittenTime> {
        self.track
            .times
            .get(self.episode.header().rows.start + step)
            .filter(|_| step < self.episode.len())?
            .as_ref()
    }

    /// Whether the agent takes part in a step.
    pub fn is_present(&self, step: usize) -> bool {
        self.track.is_present(self.row(step))
    }

    /// Whether it is away from a step only because it is another agent's turn.
    pub fn is_waiting(&self, step: usize) -> bool {
        self.track.is_waiting(self.row(step))
    }

    /// What `f32` rounded away from the observation. Empty where that does not matter.
    pub(crate) fn remainder(&self, step: usize) -> &'a [f32] {
        self.track.remainder(self.row(step))
    }

    /// One observation value, with the digits that a large offset, such as a longitude's, costs an `f32`.
    pub fn exact_observation(&self, step: usize, index: usize) -> f64 {
        self.track.exact(self.row(step), index)
    }

    /// Its episode's number, and its agent's.
    pub(crate) fn numbers(&self) -> (usize, usize) {
        (self.episode.index, self.agent)
    }

    pub(crate) fn subtask_names(&self) -> &'a [String] {
        &self.track.subtask_names
    }

    /// What it saw. A missing value is NaN.
    pub fn observation(&self, step: usize) -> &'a [f32] {
        self.track.observation(self.row(step))
    }

    /// What it saw after the last step, if that was recorded.
    pub fn final_observation(&self) -> Option<&'a [f32]> {
        self.track.final_observations[self.episode.index].as_deref()
    }

    /// What it did. A missing value of a continuous action is NaN.
    pub fn action(&self, step: usize) -> Action {
        if self.is_present(step) {
            self.space().actions.action_of(self.action_values(step))
        } else {
            Action::Absent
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

    /// Where it is on a map, if a table's `position` columns say so.
    pub fn position(&self, step: usize) -> Option<[f64; 2]> {
        self.track
            .positions
            .get(self.row(step))
            .copied()
            .filter(|position| position.iter().all(|axis| axis.is_finite()))
    }

    /// Its reward, if that was recorded.
    pub fn reward(&self, step: usize) -> Option<f32> {
        self.track.rewards.get(self.row(step)).copied()
    }

    /// This trajectory with its labels hidden, so that inference cannot lean on them.
    pub fn without_labels(self) -> Self {
        Self { labelled: false, ..self }
    }

    /// The line that a step came from, if the recording was a table.
    pub(crate) fn line(&self, step: usize) -> Option<u64> {
        self.track.lines.get(self.row(step)).copied().filter(|&line| line > 0)
    }

    pub(crate) fn place(&self, step: usize) -> Place {
        Place {
            file: self.episode.header().file.0.clone().or_else(|| self.episode.demos.source.clone()),
            line: (step < self.episode.len()).then(|| self.line(step)).flatten(),
            episode: Some(self.episode.name()),
            step: Some(self.episode.step_number(step)),
            agent: Some(self.space().name_or(self.agent)),
        }
    }
}

impl Demonstrations {
    /// These agents' parts in every episode, one episode after another.
    pub(crate) fn trajectories_of(&self, agents: &[usize]) -> impl Iterator<Item = Trajectory<'_>> {
        self.episodes().flat_map(|episode| agents.iter().map(move |&agent| episode.agent(agent)))
    }

    /// Up to `most` of these agents' trajectories, spread evenly over those that are not empty.
    pub(crate) fn sample_trajectories(&self, agents: &[usize], most: usize) -> Vec<Trajectory<'_>> {
        let all = self.trajectories_of(agents);
        crate::numeric::evenly(&all.filter(|own| own.steps().next().is_some()).collect::<Vec<_>>(), most)
    }
}
