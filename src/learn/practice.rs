//! A learner's access to the environment: counted, checked, resumable, and without rewards.

use serde::{Deserialize, Serialize};

use super::Archive;
use crate::env::{Observation, Session, Step};
use crate::error::{Error, Result};
use crate::random::{self, Stream};
use crate::space::Action;

/// The environment as a [`Learner`](super::Learner) sees it: one stream of steps, across episodes.
pub struct Practice<'a> {
    session: Option<Session<'a>>,
    seed: u64,
    budget: usize,
    log: Log,
    /// Whether the environment is where the log says. If not, replaying the log's actions brings it there.
    in_step: bool,
}

/// Enough to rebuild an environment's state without serialising it.
#[derive(Default, Serialize, Deserialize)]
struct Log {
    steps: usize,
    episodes_begun: usize,
    actions: Vec<Vec<Action>>,
    /// Empty between episodes.
    observations: Vec<Observation>,
}

impl<'a> Practice<'a> {
    pub(crate) fn new(session: Option<Session<'a>>, seed: u64, budget: usize) -> Self {
        Self { session, seed, budget, log: Log::default(), in_step: true }
    }

    /// Whether there is an environment. Without one, learning is offline.
    pub fn is_online(&self) -> bool {
        self.session.is_some()
    }

    /// How many steps the run should take in all.
    pub fn step_budget(&self) -> usize {
        self.budget
    }

    /// How many it has taken.
    pub fn steps_taken(&self) -> usize {
        self.log.steps
    }

    /// What each agent sees now, and whether this is an episode's first step. It starts episodes as needed.
    pub fn observe(&mut self) -> Result<(&[Observation], bool)> {
        let (session, log) = (self.session.as_mut().ok_or_else(offline)?, &mut self.log);
        if !self.in_step && !log.observations.is_empty() {
            let mut observations =
                session.reset(random::derive(self.seed, Stream::Practice, log.episodes_begun))?;
            for actions in &log.actions {
                let Some(step) = session.step(actions).ok().filter(|step| !step.is_last()) else {
                    observations.clear();
                    break;
                };
                observations = step.observations;
            }
            // A world that its seed does not fix cannot be replayed, so the run goes on from a new episode.
            if observations != log.observations {
                log.observations.clear();
            }
        }
        if log.observations.is_empty() {
            log.episodes_begun += 1;
            log.actions.clear();
            log.observations =
                session.reset(random::derive(self.seed, Stream::Practice, log.episodes_begun))?;
        }
        self.in_step = true;
        Ok((&log.observations, log.actions.is_empty()))
    }

    /// Acts on the observations that [`observe`](Self::observe) gives. The step comes back with no rewards or win.
    pub fn step(&mut self, actions: Vec<Action>) -> Result<Step> {
        self.observe()?;
        let step = self.session.as_mut().ok_or_else(offline)?.step(&actions)?;
        self.log.steps += 1;
        self.log.actions.push(actions);
        self.log.observations = if step.is_last() { Vec::new() } else { step.observations.clone() };
        Ok(Step::new(step.observations).terminated(step.terminated).truncated(step.truncated))
    }

    /// Lends the environment out for an evaluation. The learner's episode is replayed afterwards.
    pub(crate) fn lend(&mut self) -> Option<&mut Session<'a>> {
        self.in_step = false;
        self.session.as_mut()
    }

    pub(crate) fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.in_step &= !archive.is_restoring();
        archive.value("practice", &mut self.log)
    }
}

fn offline() -> Error {
    Error::Unsupported(
        "this learner needs an environment to practise in; give it one, or use `dtil` or `hbc` offline"
            .into(),
    )
}
