//! Making demonstrations in code.

use super::track::{Entry, Track};
use super::{Demonstrations, Header};
use crate::env::{Decision, Environment, Observation, Presence, Session, Step, TeamPolicy};
use crate::error::{Error, Place, Result, ensure};
use crate::space::{self, AgentSpace};
use crate::text::counted;

/// Builds demonstrations one step at a time. If a step is refused, the recording stays as it was.
///
/// ```
/// use dtil::{Action, ActionSpace, AgentSpace, Decision, Observation, Recorder, Step};
///
/// let mut recorder = Recorder::new(vec![AgentSpace::new(1, ActionSpace::discrete(2))])?;
/// let decision = Decision::new(Action::Discrete(1)).pursuing(0);
/// let outcome = Step::new(vec![Observation::new([0.7])]).terminated(true);
/// recorder.step(&[Observation::new([0.5])], &[decision], &outcome)?;
/// assert_eq!(recorder.finish()?.step_count(), 1);
/// # Ok::<(), dtil::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Recorder {
    headers: Vec<Header>,
    tracks: Vec<Track>,
    /// The episode that is being recorded.
    open: Header,
}

impl Recorder {
    /// An empty recording of agents with these shapes.
    ///
    /// # Errors
    /// Fails if there are no agents, if two have the same name, if a space is empty or has invalid bounds, or if a
    /// size is beyond the [`limits`](crate::limits).
    pub fn new(spaces: Vec<AgentSpace>) -> Result<Self> {
        space::check_team(&spaces).map_err(Error::data)?;
        Ok(Self {
            headers: Vec::new(),
            tracks: spaces.into_iter().map(Track::new).collect(),
            open: Header::default(),
        })
    }

    /// Names the episode that the next step belongs to.
    pub fn name_episode(&mut self, name: impl Into<String>) {
        self.open.name = Some(name.into());
    }

    /// Adds what each agent saw and did, and what came of it. If the outcome ends the episode, its observations
    /// become the episode's final observations. It may leave them out.
    ///
    /// # Errors
    /// Fails unless there is one observation and one decision for each agent. Also fails if a present agent's
    /// observation, mask or action does not fit its space or has an infinite value, if its mask rules out the action,
    /// or if its subtask is not below [`limits::SUBTASKS`](crate::limits::SUBTASKS).
    pub fn step(
        &mut self,
        observations: &[Observation],
        decisions: &[Decision],
        outcome: &Step,
    ) -> Result<()> {
        let agents = self.tracks.len();
        if observations.len() != agents || decisions.len() != agents {
            let cause = format!(
                "there are {} and {} for {}",
                counted(observations.len(), "observation"),
                counted(decisions.len(), "decision"),
                counted(agents, "agent")
            );
            return Err(self.place(None).fault(cause));
        }
        let actions: Vec<Vec<f32>> = decisions
            .iter()
            .zip(&self.tracks)
            .map(|(decision, track)| decision.action.to_values(&track.space.actions))
            .collect();
        let entry = |agent: usize| {
            observations[agent].is_present().then(|| Entry {
                observation: &observations[agent].values,
                action: &actions[agent],
                subtask: decisions[agent].subtask,
                mask: observations[agent].mask.as_deref(),
                reward: outcome.rewards.get(agent).copied(),
                remainders: Some(&observations[agent].remainders[..])
                    .filter(|remainders| !remainders.is_empty()),
                ..Entry::default()
            })
        };
        let last = |agent: usize| {
            outcome.observations.get(agent).filter(|last| outcome.is_last() && last.is_present())
        };
        for (agent, track) in self.tracks.iter().enumerate() {
            let Some(entry) = entry(agent) else { continue };
            (observations[agent].check(&track.space, true))
                .and_then(|()| track.space.actions.check_recorded(entry.action, entry.mask))
                .and_then(|()| last(agent).map_or(Ok(()), |last| last.check(&track.space, false)))
                .map_err(Error::data)
                .and_then(|()| track.check_widths(&entry))
                .map_err(|error| error.within(self.place(Some(agent))))?;
        }
        for (agent, track) in self.tracks.iter_mut().enumerate() {
            track.push(entry(agent))?;
            if observations[agent].presence == Presence::Waiting {
                track.mark_waiting();
                // What an agent earns while it waits, such as a lost game, belongs to its last turn.
                let turn = self.open.rows.clone().rfind(|&row| track.is_present(row));
                if let Some(earned) = turn.and_then(|turn| track.rewards.get_mut(turn)) {
                    *earned += outcome.rewards.get(agent).unwrap_or(&0.0);
                }
            }
        }
        self.open.rows.end += 1;
        if outcome.is_last() {
            self.open.terminated = outcome.terminated;
            self.open.won = outcome.won;
            self.close_episode(|agent| last(agent).map(|last| last.values[..].into()));
        }
        Ok(())
    }

    /// The demonstrations. An unfinished episode counts as truncated.
    ///
    /// # Errors
    /// Fails if no step was recorded, or more than [`limits::STEPS`](crate::limits::STEPS) were.
    pub fn finish(mut self) -> Result<Demonstrations> {
        if !self.open.rows.is_empty() {
            self.close_episode(|_| None);
        }
        Demonstrations::validated(self.headers, self.tracks)
    }

    fn close_episode(&mut self, last: impl Fn(usize) -> Option<Box<[f32]>>) {
        self.tracks
            .iter_mut()
            .enumerate()
            .for_each(|(agent, track)| track.final_observations.push(last(agent)));
        let next = Header { rows: self.open.rows.end..self.open.rows.end, ..Header::default() };
        self.headers.push(std::mem::replace(&mut self.open, next));
    }

    fn place(&self, agent: Option<usize>) -> Place {
        Place {
            episode: self.open.name.clone().or_else(|| Some(self.headers.len().to_string())),
            step: Some(self.open.rows.len() as i64),
            agent: agent.map(|agent| self.tracks[agent].space.name_or(agent)),
            ..Place::default()
        }
    }
}

impl Demonstrations {
    /// Records a policy's play. The subtasks that it reports become labels.
    ///
    /// # Errors
    /// Fails if `episodes` is 0, if the policy's spaces do not match the environment's, or if either of them returns
    /// an error or breaks its contract, as with an invalid action or an episode that never ends.
    pub fn record(
        environment: &mut dyn Environment,
        policy: &mut dyn TeamPolicy,
        episodes: usize,
        seed: u64,
    ) -> Result<Self> {
        ensure!(episodes > 0, Error::Settings, "episodes must be 1 or more");
        let mut session = Session::new(environment, policy.spaces())?;
        let mut recorder = Recorder::new(session.spaces().to_vec())?;
        for episode in 0..episodes {
            session.play(policy, seed, episode, |moment| {
                recorder.step(moment.observations, moment.decisions, moment.outcome)
            })?;
        }
        recorder.finish()
    }
}
