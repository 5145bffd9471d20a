//! What in a set of demonstrations will hurt learning.

use std::collections::HashSet;

use super::positions::Swap;
use super::{Demonstrations, Header};
use crate::numeric::{Fence, fence, fingerprint, range};
use crate::space::{ActionSpace, category_of};
use crate::text::listed;

/// Past so many lines about agents, the rest are only counted.
const MOST_LINES: usize = 24;
const CROWD: usize = 30;
const FEW_EPISODES: usize = 10;
const FEW_LABELS: usize = 10;
/// The share of steps past which one action drowns out the rest.
const DOMINANT: f64 = 0.95;
/// A discrete action with more choices than this, and no masks, is more likely a measurement.
const MANY_CHOICES: usize = 100;

/// Which learners a warning bears on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Concern {
    All,
    /// Those with subtasks.
    Labels,
    /// Those that take observations as they are.
    RawValues,
    /// Those that learn from transitions alone.
    Transitions,
}

type Warning = (Concern, Option<String>);

impl Demonstrations {
    /// The warnings of the wanted kinds. Agents with the same one share a line.
    pub(crate) fn warnings(&self, is_wanted: impl Fn(Concern) -> bool) -> Vec<String> {
        let wanted = |warnings: Vec<Warning>| {
            warnings.into_iter().filter(|(concern, _)| is_wanted(*concern)).filter_map(|(_, text)| text)
        };
        let by_agent = self.by_agent(|agent| wanted(self.agent_warnings(agent)).collect());
        let faults = if is_wanted(Concern::All) { self.tracking_faults(|_| Vec::new()) } else { Vec::new() };
        wanted(self.team_warnings()).chain(faults).chain(by_agent).collect()
    }

    /// The faults of tracking, which mislead decoding too. A value is wild by its own file's standard, or if it is
    /// outside the fence that `known_fences` gives an agent's column.
    pub(crate) fn tracking_faults(&self, known_fences: impl Fn(usize) -> Vec<Fence>) -> Vec<String> {
        let swaps = self.swaps();
        let wild =
            self.by_agent(|agent| Vec::from_iter(self.wild_values(agent, &known_fences(agent), &swaps)));
        self.swap_warning(&swaps).into_iter().chain(self.rate_change_warning()).chain(wild).collect()
    }

    /// Each agent's warnings, with its name. Agents with the same one share a line.
    pub(crate) fn by_agent(&self, of_agent: impl Fn(usize) -> Vec<String>) -> Vec<String> {
        let mut all: Vec<(String, Vec<String>)> = Vec::new();
        for agent in 0..self.agent_count() {
            let name = self.space(agent).name_or(agent);
            for text in of_agent(agent) {
                match all.iter_mut().find(|(other, _)| *other == text) {
                    Some((_, names)) => names.push(name.clone()),
                    None => all.push((text, vec![name.clone()])),
                }
            }
        }
        let line = |(text, names): (String, Vec<String>)| {
            let noun = if names.len() > 1 { "agents" } else { "agent" };
            format!("{noun} {}: {text}", listed(names.iter()).unwrap_or_default())
        };
        let more = all.split_off(all.len().min(MOST_LINES)).len();
        all.into_iter()
            .map(line)
            .chain((more > 0).then(|| format!("{more} more warnings are about single agents or a few")))
            .collect()
    }

    fn team_warnings(&self) -> Vec<Warning> {
        let episodes = self.episode_count();
        let deserted = (0..self.step_count())
            .filter(|&row| !self.tracks.iter().any(|track| track.is_present(row)))
            .count();
        let print = |Header { rows, .. }: &Header| -> Vec<u64> {
            let part =
                |values: &[f32], width: usize| fingerprint(&values[rows.start * width..rows.end * width]);
            let of_track = |track: &super::Track| {
                [
                    part(&track.observations, track.space.observation_width),
                    part(&track.actions, track.space.actions.width()),
                ]
            };
            self.tracks.iter().flat_map(of_track).collect()
        };
        let repeats = episodes - self.headers.iter().map(print).collect::<HashSet<_>>().len();
        let is_unlabelled = (0..self.agent_count()).all(|agent| self.labelled_subtasks(agent) == 0);
        let (mut observations, mut actions) = (0, 0);
        for trajectory in
            self.episodes().flat_map(|episode| (0..self.agent_count()).map(move |agent| episode.agent(agent)))
        {
            observations += trajectory
                .steps()
                .flat_map(|step| trajectory.observation(step))
                .filter(|value| value.is_nan())
                .count();
            // No movement is known after the last position, which is no fault in the data.
            let last = trajectory
                .steps()
                .last()
                .filter(|_| self.columns.as_ref().is_some_and(|columns| !columns.movement.is_empty()));
            let is_missing = |step: &usize| {
                Some(*step) != last && trajectory.action_values(*step).iter().any(|value| value.is_nan())
            };
            actions += trajectory.steps().filter(is_missing).count();
        }
        let counted = |count: usize, what: &str| {
            (count > 0).then(|| format!("{count} {what}{}", if count == 1 { " is" } else { "s are" }))
        };
        vec![
            (
                Concern::All,
                (episodes < FEW_EPISODES).then(|| {
                    format!(
                        "with only {episodes} episode{}, a model may not carry over to new ones",
                        if episodes == 1 { "" } else { "s" }
                    )
                }),
            ),
            (
                Concern::Labels,
                is_unlabelled.then(|| {
                    "no step has a subtask label; labelling even a few stretches helps a great deal".into()
                }),
            ),
            (
                Concern::All,
                (deserted > 0).then(|| format!("no agent is present at {deserted} steps; are rows missing?")),
            ),
            (
                Concern::All,
                (repeats > 0).then(|| {
                    format!(
                        "{repeats} episodes repeat an earlier one exactly, which flatters held-out scores"
                    )
                }),
            ),
            (
                Concern::All,
                counted(observations, "observation value")
                    .map(|count| format!("{count} missing; the last value seen fills each gap")),
            ),
            (
                Concern::All,
                counted(actions, "action")
                    .map(|count| format!("{count} missing; such steps are still decoded")),
            ),
        ]
    }

    fn agent_warnings(&self, agent: usize) -> Vec<Warning> {
        let (track, summary) = (&self.tracks[agent], self.agent_summary(agent));
        if summary.steps == 0 {
            return vec![(Concern::All, Some("it is absent from every step, and cannot be learned".into()))];
        }
        // One id among a crowd has few steps and few subtasks, and learns from its role.
        if self.agent_count() > CROWD && CROWD * summary.steps < self.step_count() {
            return Vec::new();
        }
        let (space, mut ranges) =
            (&track.space, vec![range(std::iter::empty()); track.space.observation_width]);
        for observation in self.observed(agent) {
            ranges
                .iter_mut()
                .zip(observation)
                .for_each(|((low, high), &value)| (*low, *high) = (low.min(value), high.max(value)));
        }
        let columns = |test: &dyn Fn(f32, f32) -> bool| {
            let names = (0..ranges.len())
                .filter(|&column| test(ranges[column].0, ranges[column].1))
                .map(|column| space.observation_name(column));
            listed(names.filter(|name| category_of(name).is_none()))
        };
        let mut taken = vec![0; track.choices()];
        for action in self.taken(agent) {
            space
                .actions
                .parts()
                .zip(action)
                .filter_map(|(part, &value)| part.position_of(value))
                .for_each(|position| taken[position] += 1);
        }
        let names = space.choice_names();
        let actions = |test: &dyn Fn(usize) -> bool| {
            listed(names.iter().zip(&taken).filter(|&(_, &count)| test(count)).map(|(name, _)| name))
        };
        let is_measured = matches!(space.actions, ActionSpace::Discrete { count, .. } if count > MANY_CHOICES && track.masks.is_empty() && space.names.choices.is_empty());
        let shown: Vec<&(String, usize)> = summary.labels.iter().filter(|(_, count)| *count > 0).collect();
        let has_ending = |episode: super::Episode<'_>| {
            episode.terminated() || episode.agent(agent).final_observation().is_some()
        };
        vec![
            (Concern::All, columns(&|low, high| low >= high && track.remainders.is_empty()).map(|list| format!("{list} never change, so nothing is learned about them"))),
            (Concern::RawValues, columns(&|low, high| low < high && low.abs().max(high.abs()) > 1e3).map(|list| format!("{list} are large; `dtil` and `hbc` rescale them, and the other learners need `normalise = true`"))),
            (Concern::All, is_measured.then(|| format!(
                "the action is read as one of {} unrelated choices; if it is a quantity, make it continuous: put `actions = [\"{}\"]` in a columns file, call the column `action_0`, or in NPZ store an N × 1 array of floats",
                track.choices(),
                space.action_name(0)
            ))),
            (Concern::All, actions(&|count| count == 0 && !is_measured).map(|list| format!("actions {list} are never taken"))),
            (Concern::All, actions(&|count| count as f64 > DOMINANT * summary.steps as f64).map(|list| format!("action {list} is taken at nearly every step"))),
            (Concern::Labels, (shown.len() == 1).then(|| format!(
                "only one subtask, `{}`, has labels, so there is nothing to tell it from; label the others too, name all other time with `unmarked` in a columns file, or give a number of `subtasks` to have them found",
                shown[0].0
            ))),
            (Concern::Labels, listed(shown.iter().filter(|(_, count)| *count < FEW_LABELS).map(|(name, _)| name)).map(|list| format!("subtasks {list} have fewer than {FEW_LABELS} labelled steps"))),
            (Concern::Transitions, (!self.episodes().any(has_ending)).then(|| "no episode terminates or has a final observation, so IQ-Learn cannot use their last steps".into())),
        ]
    }

    /// Names the first wild value in an agent's observations and continuous actions, and counts the rest. The jump of a
    /// swap has a warning of its own.
    fn wild_values(&self, agent: usize, known_fences: &[Fence], swaps: &[Swap<'_>]) -> Option<String> {
        let track = &self.tracks[agent];
        let (observed, steps) = (track.space.observation_width, track.present_rows().count());
        let continuous = if track.choices() == 0 { track.space.actions.width() } else { 0 };
        let value = |row: usize, column: usize| {
            if column < observed {
                track.exact(row, column)
            } else {
                track.action(row)[column - observed].into()
            }
        };
        let known = |column: usize| {
            track.present_rows().map(move |row| value(row, column)).filter(|value| !value.is_nan())
        };
        let fence_of = |column: usize| {
            let own = fence(known(column), steps);
            // Where most values are outside, the units differ, and that has a warning of its own.
            let holds_most = |fence: &&Fence| {
                2 * known(column).filter(|value| fence.contains(value)).count() > known(column).count()
            };
            let other = known_fences.get(column).filter(holds_most).unwrap_or(&own);
            own.start().max(*other.start())..=own.end().min(*other.end())
        };
        let fences: Vec<Fence> = (0..observed + continuous).map(fence_of).collect();
        let own = swaps.iter().filter(|(.., agents)| agents.contains(&agent));
        let jumps: HashSet<usize> =
            own.map(|(episode, step, _)| episode.header().rows.start + step - 1).collect();
        let rows = track.present_rows().filter(|row| jumps.is_empty() || !jumps.contains(row));
        let cells = rows.flat_map(|row| (0..fences.len()).map(move |column| (row, column)));
        let wild = cells.filter(|&(row, column)| {
            !value(row, column).is_nan() && !fences[column].contains(&value(row, column))
        });
        // The movement towards a wild position comes a step sooner, but the position is what the file shows.
        let mut count = 0;
        let (row, column) = wild.inspect(|_| count += 1).min_by_key(|&(_, column)| column >= observed)?;
        let episode = self.episode(self.headers.partition_point(|header| header.rows.end <= row));
        let place = crate::Place {
            file: None,
            agent: None,
            ..episode.agent(agent).place(row - episode.header().rows.start)
        };
        let name = if column < observed {
            track.space.observation_name(column)
        } else {
            track.space.action_name(column - observed)
        };
        let more = Some(count - 1)
            .filter(|&more| more > 0)
            .map_or(String::new(), |more| format!(", as are {more} more values"));
        Some(format!(
            "{place}`{name}` is {}, which is far outside the usual range{more}; scaling ignores such values, and if they stand for missing ones, list them under `missing` in a columns file",
            value(row, column) as f32
        ))
    }
}
