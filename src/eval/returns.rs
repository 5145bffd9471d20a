//! A team's return in an environment.

use serde::{Deserialize, Serialize};

use crate::env::{Environment, Session, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::numeric::mean_and_deviation;

/// How a team did over fresh episodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Returns {
    /// The mean of the episodes' team returns.
    pub team_return: f64,
    /// The sample standard deviation of those returns.
    pub team_return_std: f64,
    /// The fraction of episodes won, in worlds that have wins.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub win_rate: Option<f64>,
    /// How many episodes were played.
    pub episodes: usize,
}

/// Plays episodes with any policy, such as [`Team::actor`](crate::Team::actor) or an expert.
///
/// # Errors
/// - [`Error::Settings`] if `episodes` is 0.
/// - [`Error::Mismatch`] if the policy's spaces do not fit the environment's.
/// - [`Error::Environment`] if the environment or the policy breaks its contract, for example with an action that is
///   masked out, or an episode that outlasts the step cap.
/// - Any error that the environment or the policy returns.
pub fn returns(
    environment: &mut dyn Environment,
    policy: &mut dyn TeamPolicy,
    episodes: usize,
    seed: u64,
) -> Result<Returns> {
    Returns::measure(&mut Session::new(environment, policy.spaces())?, policy, episodes, seed)
}

impl Returns {
    pub(crate) fn measure(
        session: &mut Session<'_>,
        policy: &mut dyn TeamPolicy,
        episodes: usize,
        seed: u64,
    ) -> Result<Self> {
        ensure!(episodes > 0, Error::Settings, "episodes must be 1 or more");
        let mut totals = Vec::new();
        let mut wins = None;
        for episode in 0..episodes {
            let mut total = 0.0;
            session.play(policy, seed, episode, |moment| {
                total += f64::from(moment.outcome.team_reward);
                if moment.outcome.is_last()
                    && let Some(won) = moment.outcome.won
                {
                    *wins.get_or_insert(0.0) += f64::from(won);
                }
                Ok(())
            })?;
            totals.push(total);
        }
        let (team_return, team_return_std) = mean_and_deviation(totals.into_iter());
        Ok(Self { team_return, team_return_std, win_rate: wins.map(|wins| wins / episodes as f64), episodes })
    }
}
