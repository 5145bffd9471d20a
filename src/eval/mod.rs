//! Scoring a team: by its play in an environment, and against demonstrations.

mod decode;
mod returns;
mod score;

pub use decode::{Decoded, Decoding, decode};
pub use returns::{Returns, returns};
pub use score::{AgentScore, score};

use std::borrow::Cow;

use rayon::prelude::*;

use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{Corpus, Scores};
use crate::model::Team;

/// Trajectories scored in one go, which bounds the memory that a large file needs.
const EPISODES_AT_ONCE: usize = 256;

/// Runs `study` on every trajectory, with agents side by side, and returns its results by agent and episode.
/// It is given the trajectory's number within the corpus.
fn each_trajectory<T: Send>(
    team: &Team,
    demos: &Demonstrations,
    keep_labels: bool,
    study: impl Fn(&Corpus, &Scores, usize) -> Result<T> + Sync,
) -> Result<Vec<Vec<T>>> {
    let of_agent = |agent: usize| {
        let (model, mut results) = (team.agent(agent), Vec::new());
        for first in (0..demos.episode_count()).step_by(EPISODES_AT_ONCE) {
            let batch = (first..demos.episode_count())
                .take(EPISODES_AT_ONCE)
                .map(|episode| demos.episode(episode).agent(agent));
            let corpus = Corpus::new(
                model.layout(),
                batch.map(|one| if keep_labels { one } else { one.without_labels() }),
            )?;
            let scores = Scores::of(model, &corpus)?;
            for episode in 0..corpus.episodes.len() {
                results.push(study(&corpus, &scores, episode)?);
            }
        }
        Ok(results)
    };
    (0..demos.agent_count()).into_par_iter().map(of_agent).collect::<Vec<_>>().into_iter().collect()
}

/// The demonstrations in the team's numbering, copied only if that differs from their own.
pub(crate) fn aligned<'a>(team: &Team, demos: &'a Demonstrations) -> Result<Cow<'a, Demonstrations>> {
    let order =
        crate::space::pair_agents(("the model", &team.spaces()), ("the demonstrations", &demos.spaces()))?;
    let same = |(agent, &given): (usize, &usize)| {
        let layout = team.agent(agent).layout();
        agent == given
            && demos
                .subtask_names(agent)
                .iter()
                .enumerate()
                .all(|(subtask, name)| *name == layout.subtask_name(subtask))
    };
    Ok(if order.iter().enumerate().all(same) {
        Cow::Borrowed(demos)
    } else {
        Cow::Owned(team.align(demos.clone())?)
    })
}
