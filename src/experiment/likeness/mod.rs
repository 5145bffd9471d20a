//! How closely a team's play resembles the recordings, and where it differs.

mod activity;
mod rates;
mod steps;

use activity::Activity;
use rayon::prelude::*;
use serde::Serialize;

use crate::demos::{Demonstrations, Recorder};
use crate::env::{Environment, Session, TeamPolicy};
use crate::error::{Error, Result, ensure, in_order};
use crate::inference::Corpus;
use crate::model::{Layout, Team};
use crate::random::{self, Stream};
use crate::space::{self, AgentSpace};

/// At most this many recorded episodes, and this many played ones, are compared. More would only take time.
const MOST_EPISODES: usize = 200;
const FEWEST_EPISODES: usize = 4;
/// The team plays at least this many episodes, even if fewer were recorded.
const FEWEST_PLAYED: usize = 24;
/// How many rate differences are reported.
const MOST_RATE_DIFFERENCES: usize = 5;
/// Without enough recordings, this many episodes of play at temperature 1 take their place.
const STAND_IN_EPISODES: usize = 12;

/// A value for the recordings and a value for the play, in that order.
type Both<T> = [T; 2];

/// How play compares with recordings. Return alone would not show a team that earns as much by behaving differently.
///
/// An *event* is an observation value crossing a threshold, such as a flag turning on.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Likeness {
    /// The held-out accuracy of the better of two classifiers that tell the play from the recordings: one looks at runs
    /// of ten steps, and the other at the stalls and events of whole episodes. 0.5 is chance, and 1 is always right.
    pub distinguishability: f64,
    /// How far apart the rates of all events are, from 0 to 1. Chance alone puts it a little above 0.
    pub event_gap: f64,
    /// The fraction of played steps that lie in stalls. A stall is a stretch without any event that is longer than
    /// nearly all such stretches in the recordings.
    pub stall_share: f64,
    /// The fraction of recorded steps that lie in stalls.
    pub recorded_stall_share: f64,
    /// The events whose rates differ most clearly, the clearest first. No two concern the same observed value.
    pub rate_differences: Vec<RateDifference>,
    /// The recordings' mean return, if they have rewards. A reward that the team shares counts once. Only play that
    /// earns something shows whether it is shared, so this is `None` if several agents play and earn nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recorded_return: Option<f64>,
    /// The recorded return, scaled to the mean length of a played episode. It is given only if every episode ended
    /// at a time limit, and the two mean lengths differ.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recorded_return_at_played_length: Option<f64>,
}

/// An event that happens more or less often in play than in the recordings.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RateDifference {
    /// The agent that observes the value.
    pub agent: String,
    /// The value's name.
    pub value: String,
    /// What the value does, such as `turns on` or `falls below 2.5`.
    pub event: String,
    /// How often that happens in 1,000 recorded steps.
    pub recorded_rate: f64,
    /// How often it happens in 1,000 played steps.
    pub played_rate: f64,
}

/// Lets a policy play, and returns only the [`Likeness::distinguishability`] of its play from the recordings.
///
/// # Errors
/// As [`Likeness::of_play`].
pub fn distinguishability(
    environment: &mut dyn Environment,
    policy: &mut dyn TeamPolicy,
    demos: &Demonstrations,
    seed: u64,
) -> Result<f64> {
    Likeness::of_play(environment, policy, demos, seed).map(|likeness| likeness.distinguishability)
}

impl Likeness {
    /// Lets a policy play at least as many episodes and steps as the recordings have, and compares the two. Each side
    /// is limited to 200 episodes.
    ///
    /// # Errors
    /// If there are fewer than four recorded episodes, if the recordings or the policy do not fit the environment,
    /// if the environment or the policy fails, or if no agent takes part in both the play and the recordings.
    pub fn of_play(
        environment: &mut dyn Environment,
        policy: &mut dyn TeamPolicy,
        demos: &Demonstrations,
        seed: u64,
    ) -> Result<Self> {
        let recorded = first_episodes(demos)?.fitted_to(environment)?;
        let Play { demos: played, reward_ratio } = Play::as_long_as(&recorded, environment, policy, seed)?;
        let mut likeness = Self::compare([&recorded, &played], &environment.spaces(), seed)?;
        for total in [&mut likeness.recorded_return, &mut likeness.recorded_return_at_played_length] {
            *total = total.zip(reward_ratio).map(|(total, ratio)| total * ratio);
        }
        Ok(likeness)
    }

    /// Compares two sets of episodes of the same agents.
    ///
    /// # Errors
    /// If either set has fewer than four episodes, if their agents do not match, or if no agent takes part in both.
    pub fn between(recorded: &Demonstrations, played: &Demonstrations, seed: u64) -> Result<Self> {
        let order =
            space::pair_agents(("the recordings", &recorded.spaces()), ("the play", &played.spaces()))?;
        let played = first_episodes(played)?.in_order(&order);
        Self::compare([&first_episodes(recorded)?, &played], &played.spaces(), seed)
    }

    /// Observed values that have no names in the recordings take their names from `spaces`.
    fn compare(both: Both<&Demonstrations>, spaces: &[AgentSpace], seed: u64) -> Result<Self> {
        let agents = AgentPlay::per_agent(both)?;
        let by_steps = in_order(agents.par_iter().map(|play| {
            steps::accuracy(&play.layout, &play.corpora, random::derive(seed, Stream::Agent, play.agent))
        }))?;
        let by_rates: Vec<f64> = agents.par_iter().map(|play| play.activity.accuracy()).collect();
        let mean_length = |demos: &Demonstrations| demos.step_count() as f64 / demos.episode_count() as f64;
        let length_ratio = mean_length(both[1]) / mean_length(both[0]);
        let all_truncated =
            both.iter().flat_map(|demos| demos.episodes()).all(|episode| !episode.terminated());
        let recorded_return = both[0].mean_return();
        let [recorded_stall_share, stall_share] = stall_shares(&agents);
        Ok(Self {
            distinguishability: mean(by_steps.into_iter().flatten()).max(mean(by_rates.into_iter())),
            event_gap: event_gap(&agents),
            stall_share,
            recorded_stall_share,
            rate_differences: rate_differences(&agents, spaces),
            recorded_return,
            recorded_return_at_played_length: recorded_return
                .filter(|_| all_truncated && length_ratio != 1.0)
                .map(|total| total * length_ratio),
        })
    }
}

#[cfg(feature = "report")]
impl RateDifference {
    /// The headings of a table whose rows are [`cells`](Self::cells).
    pub(crate) const HEADINGS: [&str; 4] =
        ["agent", "event whose rate differs most", "recorded /1,000", "played /1,000"];

    pub(crate) fn cells(&self) -> Vec<String> {
        let [recorded, played] = [self.recorded_rate, self.played_rate].map(|rate| format!("{rate:.1}"));
        vec![self.agent.clone(), format!("{} {}", self.value, self.event), recorded, played]
    }
}

/// Returns a warning if a temperature below 1 makes a team's play less like the recordings. Where people mostly
/// wait, the likeliest action is to wait, and sharpening then makes the team stall.
///
/// With fewer than four recorded episodes, it looks only for more stalls than the team has at temperature 1.
///
/// # Errors
/// If the temperature is invalid, if the team or the recordings do not fit the environment, if the environment fails,
/// or if no agent takes part in both the play and the recordings.
pub fn sharpening_warning(
    environment: &mut dyn Environment,
    team: &Team,
    temperature: f32,
    demos: Option<&Demonstrations>,
    seed: u64,
) -> Result<Option<String>> {
    if temperature >= 1.0 || team.agents().all(|model| !model.layout().is_discrete()) {
        return Ok(None);
    }
    let demos = demos.filter(|demos| demos.episode_count() >= FEWEST_EPISODES);
    let reference = match demos {
        Some(demos) => first_episodes(demos)?,
        None => Demonstrations::record(environment, &mut team.actor(), STAND_IN_EPISODES, seed)?,
    };
    let reference = reference.fitted_to(environment)?;
    let mut measure = |temperature: f32| {
        let mut actor = team.actor().with_temperature(temperature)?;
        let played = Play::as_long_as(&reference, environment, &mut actor, seed)?.demos;
        AgentPlay::per_agent([&reference, &played])
            .map(|agents| (event_gap(&agents), stall_shares(&agents)[1]))
    };
    let (plain_gap, plain_stalls) = measure(1.0)?;
    let (gap, stalls) = measure(temperature)?;
    let stalls_more = stalls > plain_stalls + 0.1;
    let gap_grows = demos.is_some() && gap > 1.2 * plain_gap + 0.02;
    let finding = if stalls_more {
        format!(
            "the team stalls for {:.0} % of its steps, against {:.0} %",
            100.0 * stalls,
            100.0 * plain_stalls
        )
    } else {
        format!("the gap between their rates of events is {gap:.2}, against {plain_gap:.2}")
    };
    Ok((stalls_more || gap_grows).then(|| {
        format!(
            "temperature {temperature} makes the play less like the recordings: {finding} at temperature 1"
        )
    }))
}

fn first_episodes(demos: &Demonstrations) -> Result<Demonstrations> {
    ensure!(
        demos.episode_count() >= FEWEST_EPISODES,
        Error::Unsupported,
        "telling play from the recordings needs four episodes or more"
    );
    demos.clone().first_episodes(demos.episode_count().min(MOST_EPISODES))
}

struct Play {
    demos: Demonstrations,
    /// The team's reward divided by the sum of its agents' rewards. It is 1 / agents if they share one reward, and
    /// unknown if there are several agents and they earned nothing.
    reward_ratio: Option<f64>,
}

impl Play {
    fn as_long_as(
        recorded: &Demonstrations,
        environment: &mut dyn Environment,
        policy: &mut dyn TeamPolicy,
        seed: u64,
    ) -> Result<Self> {
        let mut session = Session::new(environment, policy.spaces())?;
        let mut recorder = Recorder::new(session.spaces().to_vec())?;
        // The recordings may have come from the same seed, so derive another to get different episodes.
        let seed = random::derive(seed, Stream::Probe, 0);
        let mut steps = 0;
        let (mut team_rewards, mut agent_rewards) = (0.0, 0.0);
        let episodes = recorded.episode_count().max(FEWEST_PLAYED);
        for episode in 0..MOST_EPISODES {
            if episode >= episodes && steps >= recorded.step_count() * episodes / recorded.episode_count() {
                break;
            }
            session.play(policy, seed, episode, |moment| {
                steps += 1;
                team_rewards += f64::from(moment.outcome.team_reward.abs());
                agent_rewards += f64::from(moment.outcome.rewards.iter().sum::<f32>().abs());
                recorder.step(moment.observations, moment.decisions, moment.outcome)
            })?;
        }
        drop(session);
        let reward_ratio = if agent_rewards > 0.0 {
            Some(team_rewards / agent_rewards)
        } else {
            (recorded.agent_count() == 1).then_some(1.0)
        };
        Ok(Self { demos: recorder.finish()?.fitted_to(environment)?, reward_ratio })
    }
}

/// One agent's part in the recordings and in the play.
struct AgentPlay {
    agent: usize,
    layout: Layout,
    corpora: Both<Corpus>,
    activity: Activity,
}

impl AgentPlay {
    /// One for each agent that takes part in both the recordings and the play.
    fn per_agent(both: Both<&Demonstrations>) -> Result<Vec<Self>> {
        let of_agent = |agent: usize| {
            let layout = Layout::fitted(both[0], agent, 1, false)?;
            let [recorded, played] = both.map(|demos| {
                Corpus::new(&layout, demos.trajectories(agent).map(|trajectory| trajectory.without_labels()))
            });
            let corpora = [recorded?, played?];
            let takes_part = corpora.iter().all(|corpus| !corpus.entries.is_empty());
            Ok(takes_part.then(|| Self {
                agent,
                activity: Activity::new(&layout, &corpora),
                layout,
                corpora,
            }))
        };
        let agents = in_order((0..both[0].agent_count()).into_par_iter().map(of_agent))?;
        let agents: Vec<Self> = agents.into_iter().flatten().collect();
        ensure!(
            !agents.is_empty(),
            Error::Unsupported,
            "no agent takes part in both the play and the recordings"
        );
        Ok(agents)
    }

    fn describe(&self, event: usize, named: &AgentSpace) -> RateDifference {
        // Each threshold has two events: a rise and then a fall.
        let (column, threshold) = self.activity.events.thresholds[event / 2];
        let is_rise = event.is_multiple_of(2);
        let space = self.layout.space();
        let level = self.layout.unscaled(column, threshold);
        let is_flag = level == 0.5
            && self.corpora.iter().all(|corpus| {
                (0..corpus.entries.len()).all(|entry| [0.0, 1.0].contains(&corpus.row(entry)[column]))
            });
        let [recorded_rate, played_rate] =
            self.activity.event_rates().map(|rates| 1000.0 * f64::from(rates[event]));
        RateDifference {
            agent: space.name_or(self.agent),
            value: if space.names.observations.is_empty() { named } else { space }.observation_name(column),
            event: match (is_flag, is_rise) {
                (true, true) => "turns on".into(),
                (true, false) => "turns off".into(),
                (false, true) => format!("rises above {level:.3}"),
                (false, false) => format!("falls below {level:.3}"),
            },
            recorded_rate,
            played_rate,
        }
    }
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    crate::numeric::mean_and_deviation(values).0
}

fn event_gap(agents: &[AgentPlay]) -> f64 {
    mean(agents.iter().map(|play| play.activity.gap()))
}

fn stall_shares(agents: &[AgentPlay]) -> Both<f64> {
    [0, 1].map(|side| mean(agents.iter().map(|play| play.activity.stall_shares()[side])))
}

fn rate_differences(agents: &[AgentPlay], spaces: &[AgentSpace]) -> Vec<RateDifference> {
    let mut candidates = Vec::new();
    for play in agents {
        let differences = play.activity.differences().into_iter().enumerate();
        candidates
            .extend(differences.filter(|(_, size)| *size > 0.0).map(|(event, size)| (size, play, event)));
    }
    candidates.sort_by(|left, right| right.0.total_cmp(&left.0));
    let mut named: Vec<RateDifference> = Vec::new();
    for (_, play, event) in candidates {
        let difference = play.describe(event, &spaces[play.agent]);
        if named.iter().all(|other| other.value != difference.value) {
            named.push(difference);
        }
        if named.len() == MOST_RATE_DIFFERENCES {
            break;
        }
    }
    named
}
