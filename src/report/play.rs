//! The section on the team's own play in an environment.

use super::charts::MOST_SUBTASKS;
use super::study::{Study, titled, titles};
use super::{Paths, Track};
use crate::env::{Environment, TeamPolicy};
use crate::error::Result;
use crate::model::Team;

const PINNED_EPISODES: usize = 10;
const WHOLE_EPISODES: usize = 5;

pub(super) fn paths(
    team: &Team,
    study: &Study<'_>,
    environment: &mut dyn Environment,
    expert: Option<&mut dyn TeamPolicy>,
) -> Result<String> {
    if Track::record(environment, &mut team.actor(), 0, 0)?.iter().all(Track::is_empty) {
        return Ok(
            "<p>This environment does not say where its agents are, so there are no paths to draw.</p>"
                .into(),
        );
    }
    let scores = if study.team().spaces() == team.spaces() { &study.scores[..] } else { &[] };
    let (agents, subtasks) = titles(team, scores, Some(environment));
    let names = |agent: usize| subtasks[agent][..subtasks[agent].len().min(MOST_SUBTASKS)].to_vec();
    let mut pinned = Paths::new(environment, names(0).len().min(5), Vec::new());
    for (agent, agent_name) in agents.iter().enumerate().take(4) {
        let layout = team.agent(agent).layout();
        for (subtask, name) in names(agent).iter().enumerate() {
            if layout.merged_into(subtask) != subtask {
                continue;
            }
            let mut actor = team.actor();
            actor.pin(agent, Some(subtask))?;
            let tracks = (0..PINNED_EPISODES)
                .map(|episode| Ok(Track::record(environment, &mut actor, 0, episode)?.swap_remove(agent)));
            pinned.push(
                format!("{}, {}", titled("agent", agent_name), titled("subtask", name)),
                tracks.collect::<Result<_>>()?,
            );
        }
    }
    let mut whole = Paths::new(environment, WHOLE_EPISODES, names(0));
    let mut learner = team.actor();
    for (who, policy) in [
        ("expert", expert.map(|expert| expert as &mut dyn TeamPolicy)),
        ("learner", Some(&mut learner as &mut dyn TeamPolicy)),
    ] {
        let Some(policy) = policy else { continue };
        for episode in 0..WHOLE_EPISODES {
            whole.push(format!("{who}, episode {episode}"), Track::record(environment, policy, 0, episode)?);
        }
    }
    Ok(format!(
        "<h3>Under each pinned subtask</h3><p>{PINNED_EPISODES} episodes of one agent, held to one subtask \
         while its team plays freely.</p>{}\
         <h3>Whole episodes</h3><p>Maps in one column share a seed. Colour is the subtask, \
         and a dot or a triangle marks each agent's start.</p>{}",
        pinned.figure()?.svg(),
        whole.figure()?.svg()
    ))
}
