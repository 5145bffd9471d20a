//! A checker for a new environment.

use super::{Environment, Observation, RandomPolicy, Session, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::numeric::fingerprint;

const EPISODES: usize = 5;
/// How many steps [`follows_its_seed`] compares.
const OPENING: usize = 10;

/// What [`check`] saw in an environment that passed.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// The length of each random episode.
    pub episode_lengths: Vec<usize>,
    /// Things that are allowed, but often a mistake. All are of the kind
    /// [`WarningKind::Environment`](crate::WarningKind::Environment).
    pub warnings: Vec<String>,
}

/// Plays random episodes, each twice, to see whether an [`Environment`] keeps its contract.
///
/// # Errors
/// [`Error::Environment`] at the first breach: a wrong shape, a value that is not finite, a faulty mask, an episode
/// that never ends, or a seed that does not fix the episode.
pub fn check(environment: &mut dyn Environment) -> Result<CheckReport> {
    let spaces = environment.spaces();
    let mut session = Session::new(environment, None)?;
    let mut policy = RandomPolicy::new(spaces.clone());
    let mut all_terminate = true;
    let mut trace = |episode| {
        let mut steps = Vec::new();
        session.play(&mut policy, 0, episode, |moment| {
            let seen = moment
                .observations
                .iter()
                .chain(&moment.outcome.observations)
                .filter(|seen| seen.is_present());
            let mut values = moment.outcome.rewards.clone();
            for observation in seen {
                values.extend(&observation.values);
                values.extend(observation.mask.iter().flatten().map(|&open| f32::from(open)));
            }
            all_terminate &= !moment.outcome.truncated;
            steps.push(fingerprint(&values));
            Ok(())
        })?;
        Ok(steps)
    };
    let first: Vec<Vec<u64>> = (0..EPISODES).map(&mut trace).collect::<Result<_>>()?;
    for (episode, steps) in first.iter().enumerate() {
        let again = trace(episode)?;
        let same = steps.iter().zip(&again).take_while(|(first, second)| first == second).count();
        ensure!(
            *steps == again,
            Error::Environment,
            "the same seed and actions gave two episodes that differ at step {same}; \
             `reset` must clear all state, and draw all randomness from its seed"
        );
    }
    ensure!(
        environment.spaces() == spaces,
        Error::Environment,
        "the environment's spaces changed while it ran"
    );
    let mut report =
        CheckReport { episode_lengths: first.iter().map(Vec::len).collect(), warnings: Vec::new() };
    if all_terminate && first.iter().all(|steps| steps.len() == first[0].len()) {
        let length = first[0].len();
        let steps = crate::text::counted(length, "step");
        report
            .warnings
            .push(format!("every episode terminated after {steps}; a time limit should say `truncated`"));
    }
    Ok(report)
}

/// Whether two episodes with the same seed and actions open alike. It is a quick part of [`check`]. A run in a
/// world that fails it can neither repeat nor resume exactly.
///
/// # Errors
/// If the environment fails, or breaks its contract in another way.
pub fn follows_its_seed(environment: &mut dyn Environment) -> Result<bool> {
    Ok(opening(environment, 0, || Ok(()))? == opening(environment, 0, || Ok(()))?)
}

/// Whether playing in `other` may change an episode of `environment`, as when the two share a global variable. Of a
/// world that ignores its seed, that cannot be ruled out.
pub(crate) fn may_disturb_each_other(
    environment: &mut dyn Environment,
    other: &mut dyn Environment,
) -> Result<bool> {
    let alone = opening(environment, 0, || Ok(()))?;
    Ok(alone != opening(environment, 0, || opening(other, 1, || Ok(())).map(drop))?)
}

/// What is seen in the first steps of random play. `meanwhile` is called once, after the reset.
fn opening(
    environment: &mut dyn Environment,
    seed: u64,
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<Vec<Vec<Observation>>> {
    let mut policy = RandomPolicy::new(environment.spaces());
    let mut session = Session::new(environment, None)?;
    policy.reset(seed)?;
    let mut seen = vec![session.reset(seed)?];
    meanwhile()?;
    for step in 0..OPENING {
        let actions: Vec<_> = policy.act(&seen[step])?.into_iter().map(|decision| decision.action).collect();
        let outcome = session.step(&actions)?;
        let is_last = outcome.is_last();
        seen.push(outcome.observations);
        if is_last {
            break;
        }
    }
    Ok(seen)
}
