//! How like the recordings a team's play is, and in what it differs.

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

/// More episodes than this of each kind would only take time.
const MOST_EPISODES: usize = 200;
const FEWEST_EPISODES: usize = 4;
/// With fewer recorded episodes than this, the team still plays as long as so many would be.
const FEWEST_PLAYED: usize = 24;
/// How many of the values whose rates differ most are named.
const NAMED_VALUES: usize = 5;
/// The episodes of unsharpened play that stand in for recordings where there are none.
const STAND_IN_EPISODES: usize = 12;

/// The recordings and the play, in that order.
type Both<T> = [T; 2];

/// How play compares with recordings. Return alone would not show a team that earns well by behaving otherwise.
///
/// An *event* is an observation value crossing a threshold, such as a flag turning on.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Likeness {
    /// The held-out accuracy of the better of two classifiers that tell the play from the recordings: one by runs of
    /// ten steps, and one by the stalls and the events of whole episodes. At 0.5 neither can, and at 1 one always can.
    pub distinguishability: f64,
    /// How far apart the rates of all events are, from 0 to 1. Chance alone puts it a little above 0.
    pub event_gap: f64,
    /// The share of played steps in stalls: stretches without any event, longer than nearly all in the recordings.
    pub stall_share: f64,
    /// The same share of the recorded steps.
    pub recorded_stall_share: f64,
    /// The events whose rates differ most clearly, and first the clearest. Each is of another value.
    pub rate_differences: Vec<RateDifference>,
    /// The recordings' mean return, if they have rewards. A reward that the team shares counts once. Only play that
    /// earns something shows whether it is shared, so a team that earns nothing gets `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recorded_return: Option<f64>,
    /// That return over as many steps as a played episode has, if time limits of two lengths ended the episodes.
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
    /// How often in 1,000 played steps.
    pub played_rate: f64,
}

/// [`Likeness::distinguishability`] of a policy's play.
pub fn distinguishability(
    environment: &mut dyn Environment,
    policy: &mut dyn TeamPolicy,
    demos: &Demonstrations,
    seed: u64,
) -> Result<f64> {
    Likeness::of_play(environment, policy, demos, seed).map(|likeness| likeness.distinguishability)
}

impl Likeness {
    /// Lets a policy play at least as many episodes and steps as the recordings have, and compares the two. It fails with
    /// fewer than four recorded episodes.
    pub fn of_play(
        environment: &mut dyn Environment,
        policy: &mut dyn TeamPolicy,
        demos: &Demonstrations,
        seed: u64,
    ) -> Result<Self> {
        let recorded = first_episodes(demos)?.fitted_to(environment)?;
        let Play { demos: played, reward_share } = Play::as_long_as(&recorded, environment, policy, seed)?;
        let mut likeness = Self::compare([&recorded, &played], &environment.spaces(), seed)?;
        for total in [&mut likeness.recorded_return, &mut likeness.recorded_return_at_played_length] {
            *total = total.zip(reward_share).map(|(total, share)| total * share);
        }
        Ok(likeness)
    }

    /// Compares two sets of episodes of the same agents. It fails if either has fewer than four.
    pub fn between(recorded: &Demonstrations, played: &Demonstrations, seed: u64) -> Result<Self> {
        let order =
            space::pair_agents(("the recordings", &recorded.spaces()), ("the play", &played.spaces()))?;
        let played = first_episodes(played)?.in_order(&order);
        Self::compare([&first_episodes(recorded)?, &played], &played.spaces(), seed)
    }

    /// Values that the recordings only number take their names from `spaces`.
    fn compare(both: Both<&Demonstrations>, spaces: &[AgentSpace], seed: u64) -> Result<Self> {
        let agents = AgentPlay::of_all(both)?;
        let by_steps = in_order(agents.par_iter().map(|own| {
            steps::accuracy(&own.layout, &own.corpora, random::derive(seed, Stream::Agent, own.agent))
        }))?;
        let by_rates: Vec<f64> = agents.par_iter().map(|own| own.activity.accuracy()).collect();
        let mean_length = |demos: &Demonstrations| demos.step_count() as f64 / demos.episode_count() as f64;
        let stretch = mean_length(both[1]) / mean_length(both[0]);
        let all_ran_out = both.iter().flat_map(|demos| demos.episodes()).all(|episode| !episode.terminated());
        let (recorded_return, [recorded_stall_share, stall_share]) =
            (both[0].mean_return(), stall_shares(&agents));
        Ok(Self {
            distinguishability: mean(by_steps.into_iter().flatten()).max(mean(by_rates.into_iter())),
            event_gap: event_gap(&agents),
            stall_share,
            recorded_stall_share,
            rate_differences: rate_differences(&agents, spaces),
            recorded_return,
            recorded_return_at_played_length: recorded_return
                .filter(|_| all_ran_out && stretch != 1.0)
                .map(|total| total * stretch),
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

/// Says so if a temperature below 1 makes a team's play less like the recordings. Where people mostly wait, the
/// likeliest action is to wait, and sharpening then makes the team stall.
///
/// With fewer than four recorded episodes, it looks only for more stalls than the team has at temperature 1.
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
        AgentPlay::of_all([&reference, &played]).map(|agents| (event_gap(&agents), stall_shares(&agents)[1]))
    };
    let ((plain_gap, plain_stalls), (gap, stalls)) = (measure(1.0)?, measure(temperature)?);
    let stalls_more = stalls > plain_stalls + 0.1;
    let strays = demos.is_some() && gap > 1.2 * plain_gap + 0.02;
    let finding = if stalls_more {
        format!(
            "the team stalls for {:.0} % of its steps, against {:.0} %",
            100.0 * stalls,
            100.0 * plain_stalls
        )
    } else {
        format!("the gap between their rates of events is {gap:.2}, against {plain_gap:.2}")
    };
    Ok((stalls_more || strays).then(|| {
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
    /// The team's reward as a share of its agents' sum. It is 1 / agents where they share one reward, and
    /// unknown if several agents earned nothing.
    reward_share: Option<f64>,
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
        // Episodes of their own, since those of the recordings could have come from the same seed.
        let (seed, mut steps, mut sizes) = (random::derive(seed, Stream::Probe, 0), 0, [0.0; 2]);
        let episodes = recorded.episode_count().max(FEWEST_PLAYED);
        for episode in 0..MOST_EPISODES {
            if episode >= episodes && steps >= recorded.step_count() * episodes / recorded.episode_count() {
                break;
            }
            session.play(policy, seed, episode, |moment| {
                steps += 1;
                sizes[0] += f64::from(moment.outcome.team_reward.abs());
                sizes[1] += f64::from(moment.outcome.rewards.iter().sum::<f32>().abs());
                recorder.step(moment.observations, moment.decisions, moment.outcome)
            })?;
        }
        drop(session);
        let reward_share = if sizes[1] > 0.0 {
            Some(sizes[0] / sizes[1])
        } else {
            (recorded.agent_count() == 1).then_some(1.0)
        };
        Ok(Self { demos: recorder.finish()?.fitted_to(environment)?, reward_share })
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
    /// For each agent that takes part in both.
    fn of_all(both: Both<&Demonstrations>) -> Result<Vec<Self>> {
        let of_agent = |agent: usize| {
            let layout = Layout::fitted(both[0], agent, 1, false)?;
            let [recorded, played] = both.map(|demos| {
                Corpus::new(&layout, demos.episodes().map(|episode| episode.agent(agent).without_labels()))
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
        let all = in_order((0..both[0].agent_count()).into_par_iter().map(of_agent))?;
        let all: Vec<Self> = all.into_iter().flatten().collect();
        ensure!(
            !all.is_empty(),
            Error::Unsupported,
            "no agent takes part in both the play and the recordings"
        );
        Ok(all)
    }

    fn describe(&self, event: usize, named: &AgentSpace) -> RateDifference {
        let (space, (column, threshold)) = (self.layout.space(), self.activity.events.thresholds[event / 2]);
        let (level, is_rise) = (self.layout.unscaled(column, threshold), event.is_multiple_of(2));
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
    mean(agents.iter().map(|own| own.activity.gap()))
}

fn stall_shares(agents: &[AgentPlay]) -> Both<f64> {
    [0, 1].map(|side| mean(agents.iter().map(|own| own.activity.stall_shares()[side])))
}

fn rate_differences(agents: &[AgentPlay], spaces: &[AgentSpace]) -> Vec<RateDifference> {
    let mut all = Vec::new();
    for own in agents {
        let differences = own.activity.differences().into_iter().enumerate();
        all.extend(differences.filter(|(_, size)| *size > 0.0).map(|(event, size)| (size, own, event)));
    }
    all.sort_by(|left, right| right.0.total_cmp(&left.0));
    let mut named: Vec<RateDifference> = Vec::new();
    for (_, own, event) in all {
        let difference = own.describe(event, &spaces[own.agent]);
        if named.iter().all(|other| other.value != difference.value) {
            named.push(difference);
        }
        if named.len() == NAMED_VALUES {
            break;
        }
    }
    named
}
