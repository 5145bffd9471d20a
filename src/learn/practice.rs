//! A learner's access to the environment: counted, checked, resumable, and without rewards.

use serde::{Deserialize, Serialize};

use super::Archive;
use crate::env::{Observation, Session, Step};
use crate::error::{Error, Result};
use crate::random::{self, Stream};
use crate::space::Action;
use crate::warning::{Warning, WarningKind};

/// The environment as a [`Learner`](super::Learner) sees it: one stream of steps, across episodes.
pub struct Practice<'a> {
    /// The environment, and then any copies of it that are open. Empty offline.
    sessions: Vec<Session<'a>>,
    /// One for each copy. Those from a checkpoint are here before their copies are open.
    logs: Vec<Log>,
    seed: u64,
    budget: Budget,
    has_asked_for_copies: bool,
    pub(crate) warnings: Vec<Warning>,
}

/// How many environment steps a run has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Budget {
    pub steps: usize,
    /// Whether the user asked for exactly this many. If not, a learner may stop sooner.
    pub is_exact: bool,
}

/// Enough to rebuild an environment's state without serialising it.
#[derive(Default, Serialize, Deserialize)]
struct Log {
    steps: usize,
    episodes_begun: usize,
    actions: Vec<Vec<Action>>,
    /// Empty between episodes.
    observations: Vec<Observation>,
    /// Whether the environment is where the log says. If not, replaying the actions brings it there.
    #[serde(skip)]
    is_current: bool,
}

impl<'a> Practice<'a> {
    pub(crate) fn new(session: Option<Session<'a>>, seed: u64, budget: Budget) -> Self {
        let (sessions, logs) = (session.into_iter().collect(), vec![Log::default()]);
        Self { sessions, logs, seed, budget, has_asked_for_copies: false, warnings: Vec::new() }
    }

    /// Whether there is an environment. Without one, learning is offline.
    pub fn is_online(&self) -> bool {
        !self.sessions.is_empty()
    }

    /// How many steps the run should take in all.
    pub fn step_budget(&self) -> usize {
        self.budget.steps
    }

    pub(crate) fn budget(&self) -> Budget {
        self.budget
    }

    /// How many it has taken.
    pub fn steps_taken(&self) -> usize {
        self.logs.iter().map(|log| log.steps).sum()
    }

    /// What each agent sees now, and whether this is an episode's first step. It starts episodes as needed.
    ///
    /// # Errors
    /// [`Error::Unsupported`] if there is no environment, and [`Error::Environment`] if it fails or breaks its contract.
    pub fn observe(&mut self) -> Result<(&[Observation], bool)> {
        self.observe_in(0)
    }

    /// Acts on the observations that [`observe`](Self::observe) gives. The step comes back with no rewards or win.
    ///
    /// # Errors
    /// As [`observe`](Self::observe), or if an action is not one that its agent can take.
    pub fn step(&mut self, actions: Vec<Action>) -> Result<Step> {
        self.observe()?;
        self.step_in(0, actions)
    }

    /// Opens copies of the environment, the first time that it is called. It returns how many worlds there are,
    /// which is `wanted`, or 1 where the environment cannot be copied.
    pub(crate) fn open_copies(&mut self, wanted: usize) -> Result<usize> {
        let first = self.sessions.first_mut().ok_or_else(offline)?;
        if !std::mem::replace(&mut self.has_asked_for_copies, true) && wanted > 1 {
            match first.copies(wanted - 1) {
                Ok(copies) => self.sessions.extend(copies),
                Err(cause) => self.warnings.push(Warning::new(
                    WarningKind::Environment,
                    format!("the team practises in one world, since no copy of it could be made: {cause}"),
                )),
            }
            self.logs[0].is_current = false;
            self.logs.resize_with(self.logs.len().max(self.sessions.len()), Log::default);
        }
        Ok(self.sessions.len())
    }

    /// [`observe`](Self::observe) in one of the copies.
    pub(crate) fn observe_in(&mut self, copy: usize) -> Result<(&[Observation], bool)> {
        let (session, log) = (self.sessions.get_mut(copy).ok_or_else(offline)?, &mut self.logs[copy]);
        let seed = if copy == 0 { self.seed } else { random::derive(self.seed, Stream::Copy, copy) };
        if !log.is_current && !log.observations.is_empty() {
            let mut observations =
                session.reset(random::derive(seed, Stream::Practice, log.episodes_begun))?;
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
            log.observations = session.reset(random::derive(seed, Stream::Practice, log.episodes_begun))?;
        }
        log.is_current = true;
        Ok((&log.observations, log.actions.is_empty()))
    }

    /// Steps copy `i` with `actions[i]`. Each of those copies must have been observed since its last step.
    pub(crate) fn step_together(&mut self, actions: Vec<Vec<Action>>) -> Result<Vec<Step>> {
        if actions.len() > 1 {
            for (session, actions) in self.sessions.iter_mut().zip(&actions) {
                session.announce_step(actions)?;
            }
        }
        actions.into_iter().enumerate().map(|(copy, actions)| self.step_in(copy, actions)).collect()
    }

    fn step_in(&mut self, copy: usize, actions: Vec<Action>) -> Result<Step> {
        let (step, log) = (self.sessions[copy].step(&actions)?, &mut self.logs[copy]);
        log.steps += 1;
        log.actions.push(actions);
        log.observations = if step.is_last() { Vec::new() } else { step.observations.clone() };
        Ok(Step::new(step.observations).terminated(step.terminated).truncated(step.truncated))
    }

    pub(crate) fn steps_taken_in(&self, copy: usize) -> usize {
        self.logs[copy].steps
    }

    /// Has one copy start a new episode when it is next observed.
    pub(crate) fn cut_episode(&mut self, copy: usize) {
        self.logs[copy].observations.clear();
    }

    /// Lends the environment out for an evaluation. The learner's episode is replayed afterwards.
    pub(crate) fn lend(&mut self) -> Option<&mut Session<'a>> {
        self.logs[0].is_current = false;
        self.sessions.first_mut()
    }

    pub(crate) fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        if archive.version() < 3 {
            return archive.value("practice", &mut self.logs[0]);
        }
        archive.value("practice", &mut self.logs)?;
        if self.logs.is_empty() { Err(archive.misfit("it has no record of the practice")) } else { Ok(()) }
    }
}

fn offline() -> Error {
    Error::Unsupported(
        "this learner needs an environment to practise in; give it one, or use `dtil` or `hbc` offline"
            .into(),
    )
}
