//! What the agents' positions show: whether they are in degrees, and whether two tracks trade places.

use super::table::LONGITUDES;
use super::{Demonstrations, Episode, Trajectory};
use crate::error::Result;
use crate::text::plain_name;

/// Of latitude, and of longitude at the equator.
pub(crate) const METRES_IN_A_DEGREE: f64 = 111_195.0;
/// A move is a jump if it is this many times as long as the agent's long ones.
const JUMP: f64 = 3.0;
/// Long moves are those at this quantile, among at most so many.
const LONG_MOVES: (f64, usize) = (0.95, 10_000);

/// An episode, a step, and two agents.
pub(super) type Swap<'a> = (Episode<'a>, usize, [usize; 2]);

impl Demonstrations {
    /// Which axis of an agent's position is the latitude, if the position is in degrees.
    pub(crate) fn latitude_axis(&self, agent: usize) -> Option<usize> {
        let told = self.columns().map(|columns| columns.position_or_movement()).unwrap_or_default();
        let names = if told.is_empty() { &self.space(agent).names.observations } else { told };
        let find = |words: &[&str]| {
            names.iter().position(|name| plain_name(name).split('_').any(|word| words.contains(&word)))
        };
        let named = find(&["lat", "latitude"]).zip(find(&LONGITUDES));
        let axis = named.map_or(1, |(north, east)| usize::from(north > east || told.is_empty()));
        let is_off_the_globe = |place: &[f64; 2]| place[axis].abs() > 90.0 || place[1 - axis].abs() > 360.0;
        let seems_so = || named.is_some() && !self.tracks[agent].positions.iter().any(is_off_the_globe);
        self.columns().and_then(|columns| columns.degrees).unwrap_or_else(seems_so).then_some(axis)
    }

    /// Refuses positions that are said to be in degrees, and cannot be.
    pub(super) fn check_degrees(&self) -> Result<()> {
        for (agent, axis) in
            (0..self.agent_count()).filter_map(|agent| Some((agent, self.latitude_axis(agent)?)))
        {
            for trajectory in self.episodes().map(|episode| episode.agent(agent)) {
                let latitude = |step: usize| Some((step, trajectory.position(step)?[axis]));
                if let Some((step, value)) =
                    trajectory.steps().filter_map(latitude).find(|(_, own)| own.abs() > 90.0)
                {
                    return Err(trajectory.place(step).fault(format!(
                        "`degrees` is true, but {value} is no latitude; `position` is the longitude and then the latitude"
                    )));
                }
            }
        }
        Ok(())
    }

    /// Each episode and step at which two agents each jump to where the other was.
    pub(super) fn swaps(&self) -> Vec<Swap<'_>> {
        let placed = (0..self.agent_count()).filter(|&agent| !self.tracks[agent].positions.is_empty());
        let reaches: Vec<(usize, f64)> =
            placed.filter_map(|agent| Some((agent, self.long_move(agent)?))).collect();
        self.episodes().filter(|_| reaches.len() > 1).flat_map(|episode| swaps(episode, &reaches)).collect()
    }

    /// Names the first, and counts the rest.
    pub(super) fn swap_warning(&self, swaps: &[Swap<'_>]) -> Option<String> {
        let mut all = swaps.iter().copied();
        let (episode, step, agents) = all.next()?;
        let [first, second] = agents.map(|agent| self.space(agent).name_or(agent));
        let more =
            Some(all.count()).filter(|&more| more > 0).map(|more| format!(" (the first of {})", more + 1));
        Some(format!(
            "episode {}, step {}: {first} and {second} trade places, which is likely a swap of their identities{}; \
             mend the tracks, since the steps after a swap go to the wrong agent",
            episode.name(),
            episode.time(step),
            more.unwrap_or_default()
        ))
    }

    fn long_move(&self, agent: usize) -> Option<f64> {
        let all = self.episodes().flat_map(|episode| moves(episode.agent(agent)));
        let stride = self.step_count().div_ceil(LONG_MOVES.1);
        let mut lengths: Vec<f64> = all.step_by(stride).map(|(_, from, to)| distance(from, to)).collect();
        lengths.retain(|&length| length > 0.0);
        lengths.sort_unstable_by(f64::total_cmp);
        lengths.get((LONG_MOVES.0 * lengths.len() as f64) as usize).copied()
    }
}

/// Each step whose position is known, as is that of the step before, with both.
fn moves(own: Trajectory<'_>) -> impl Iterator<Item = (usize, [f64; 2], [f64; 2])> {
    (1..own.episode().len())
        .filter_map(move |step| Some((step, own.position(step - 1)?, own.position(step)?)))
}

/// `reaches` has each agent that has a position, with the length of its long moves.
fn swaps<'a>(episode: Episode<'a>, reaches: &[(usize, f64)]) -> Vec<Swap<'a>> {
    let mut jumps = Vec::new();
    for &(agent, reach) in reaches {
        let own = moves(episode.agent(agent)).filter(|&(_, from, to)| distance(from, to) > JUMP * reach);
        jumps.extend(own.map(|(step, from, to)| (step, agent, from, to)));
    }
    jumps.sort_by_key(|&(step, agent, ..)| (step, agent));
    let mut found = Vec::new();
    for (index, &(step, agent, from, to)) in jumps.iter().enumerate() {
        let others = jumps[index + 1..].iter().take_while(|(own, ..)| *own == step);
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
