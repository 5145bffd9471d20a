//! What the agents' positions show: whether they are in degrees, and whether two tracks trade places.

use super::{Demonstrations, Episode, Trajectory};
use crate::error::Result;
use crate::text::plain_name;

/// The length of a degree of latitude, or of longitude at the equator.
pub(crate) const METRES_IN_A_DEGREE: f64 = 111_195.0;
/// A move is a jump if it is more than this many times as long as the agent's long move.
const JUMP: f64 = 3.0;
/// An agent's long move is this quantile of the lengths of its moves.
const LONG_MOVE_QUANTILE: f64 = 0.95;
/// That quantile is estimated from at most this many moves.
const SAMPLED_MOVES: usize = 10_000;

/// An episode, a step, and two agents.
pub(super) type Swap<'a> = (Episode<'a>, usize, [usize; 2]);

impl Demonstrations {
    /// Which axis of an agent's position is the latitude, if the position is in degrees.
    pub(crate) fn latitude_axis(&self, agent: usize) -> Option<usize> {
        let given = self.columns().map(|columns| columns.position_or_movement()).unwrap_or_default();
        let names = if given.is_empty() { &self.space(agent).names.observations } else { given };
        let latitude = names.iter().position(|name| has_word(name, &["lat", "latitude"]));
        let named = latitude.zip(names.iter().position(|name| is_named_as_longitude(name)));
        let axis = named.map_or(1, |(north, east)| usize::from(north > east || given.is_empty()));
        let is_off_the_globe = |place: &[f64; 2]| place[axis].abs() > 90.0 || place[1 - axis].abs() > 360.0;
        let looks_like_degrees =
            || named.is_some() && !self.tracks[agent].positions.iter().any(is_off_the_globe);
        self.columns().and_then(|columns| columns.degrees).unwrap_or_else(looks_like_degrees).then_some(axis)
    }

    /// Refuses positions that are said to be in degrees, and cannot be.
    pub(super) fn check_degrees(&self) -> Result<()> {
        for agent in 0..self.agent_count() {
            let Some(axis) = self.latitude_axis(agent) else { continue };
            for trajectory in self.trajectories(agent) {
                let latitude = |step: usize| Some((step, trajectory.position(step)?[axis]));
                if let Some((step, value)) =
                    trajectory.steps().filter_map(latitude).find(|(_, value)| value.abs() > 90.0)
                {
                    return Err(trajectory.place(step).fault(format!(
                        "`degrees` is true, but {value} is no latitude; \
                         `position` is the longitude and then the latitude"
                    )));
                }
            }
        }
        Ok(())
    }

    /// Each episode and step at which two agents each jump to where the other was.
    pub(super) fn swaps(&self) -> Vec<Swap<'_>> {
        let placed = (0..self.agent_count()).filter(|&agent| !self.tracks[agent].positions.is_empty());
        let long_moves: Vec<(usize, f64)> =
            placed.filter_map(|agent| Some((agent, self.long_move(agent)?))).collect();
        self.episodes()
            .filter(|_| long_moves.len() > 1)
            .flat_map(|episode| swaps(episode, &long_moves))
            .collect()
    }

    /// A warning that describes the first swap, and says how many there are.
    pub(super) fn swap_warning(&self, swaps: &[Swap<'_>]) -> Option<String> {
        let &(episode, step, agents) = swaps.first()?;
        let [first, second] = agents.map(|agent| self.space(agent).name_or(agent));
        let more = (swaps.len() > 1).then(|| format!(" (the first of {})", swaps.len()));
        Some(format!(
            "episode {}, step {}: {first} and {second} trade places, which is likely a swap of their identities{}; \
             mend the tracks, since the steps after a swap go to the wrong agent",
            episode.name(),
            episode.time(step),
            more.unwrap_or_default()
        ))
    }

    fn long_move(&self, agent: usize) -> Option<f64> {
        let all_moves = self.trajectories(agent).flat_map(moves);
        let stride = self.step_count().div_ceil(SAMPLED_MOVES);
        let mut lengths: Vec<f64> =
            all_moves.step_by(stride).map(|(_, from, to)| distance(from, to)).collect();
        lengths.retain(|&length| length > 0.0);
        lengths.sort_unstable_by(f64::total_cmp);
        lengths.get((LONG_MOVE_QUANTILE * lengths.len() as f64) as usize).copied()
    }
}

pub(super) fn is_named_as_longitude(name: &str) -> bool {
    has_word(name, &["lon", "long", "lng", "longitude"])
}

fn has_word(name: &str, words: &[&str]) -> bool {
    plain_name(name).split('_').any(|word| words.contains(&word))
}

/// An agent's moves, as the step, the position before it and the position at it. Both positions must be known.
fn moves(trajectory: Trajectory<'_>) -> impl Iterator<Item = (usize, [f64; 2], [f64; 2])> {
    (1..trajectory.episode().len())
        .filter_map(move |step| Some((step, trajectory.position(step - 1)?, trajectory.position(step)?)))
}

/// The swaps in one episode. `long_moves` lists the agents that have positions, each with the length of its long move.
fn swaps<'a>(episode: Episode<'a>, long_moves: &[(usize, f64)]) -> Vec<Swap<'a>> {
    let mut jumps = Vec::new();
    for &(agent, long_move) in long_moves {
        for (step, from, to) in moves(episode.agent(agent)) {
            if distance(from, to) > JUMP * long_move {
                jumps.push((step, agent, from, to));
            }
        }
    }
    jumps.sort_by_key(|&(step, agent, ..)| (step, agent));
    let mut found = Vec::new();
    for (index, &(step, agent, from, to)) in jumps.iter().enumerate() {
        let others = jumps[index + 1..].iter().take_while(|(other_step, ..)| *other_step == step);
        let traded = others.filter(|&&(_, _, other_from, other_to)| {
            JUMP * distance(other_from, to).max(distance(from, other_to)) < distance(from, to)
        });
        found.extend(traded.map(|&(_, other, ..)| (episode, step, [agent, other])));
    }
    found
}

fn distance(from: [f64; 2], to: [f64; 2]) -> f64 {
    ((to[0] - from[0]).powi(2) + (to[1] - from[1]).powi(2)).sqrt()
}
