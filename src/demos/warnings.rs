//! What in a set of demonstrations will hurt learning.

use std::collections::HashSet;

use super::positions::Swap;
use super::{AgentSummary, Demonstrations, Header};
use crate::numeric::{Fence, fence, fingerprint, range};
use crate::space::{ActionSpace, category_of};
use crate::text::{counted, listed};
use crate::warning::{Warning, WarningKind};

/// After this many warnings about agents, the rest are only counted.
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

/// Whom a check concerns, and its message if it found something.
type Check = (Concern, Option<String>);

impl Demonstrations {
    /// What the reader had to assume, and what in the recordings will hurt the default learner.
    pub fn warnings(&self) -> Vec<Warning> {
        let concerns_default = |concern| matches!(concern, Concern::All | Concern::Labels);
        [WarningKind::Assumption.each(&self.notes), self.warnings_for(concerns_default)].concat()
    }

    /// What will hurt the learners of the wanted kinds.
    pub(crate) fn warnings_for(&self, is_wanted: impl Fn(Concern) -> bool) -> Vec<Warning> {
        let found = |checks: Vec<Check>| {
            let wanted = checks.into_iter().filter(|(concern, _)| is_wanted(*concern));
            WarningKind::WeakData.each(wanted.filter_map(|(_, message)| message))
        };
        let of_agents = self.by_agent(|agent| found(self.agent_checks(agent)));
        [found(self.team_checks()), self.tracking_faults(|_| Vec::new()), of_agents].concat()
    }

    /// The faults of tracking, which mislead decoding too. A value is wild if it is far outside its own file's range,
    /// or outside the fence that `known_fences` gives for that agent's column.
    pub(crate) fn tracking_faults(&self, known_fences: impl Fn(usize) -> Vec<Fence>) -> Vec<Warning> {
        let (swaps, kind) = (self.swaps(), WarningKind::TrackingFault);
        let wild = self.by_agent(|agent| kind.each(self.wild_values(agent, &known_fences(agent), &swaps)));
        [kind.each(self.swap_warning(&swaps)), kind.each(self.rate_change_warning()), wild].concat()
    }

    /// Puts each agent's name before its warnings. Agents with the same warning share one.
    pub(crate) fn by_agent(&self, warnings_of: impl Fn(usize) -> Vec<Warning>) -> Vec<Warning> {
        let mut distinct: Vec<(Warning, Vec<String>)> = Vec::new();
        for agent in 0..self.agent_count() {
            let name = self.space(agent).name_or(agent);
            for warning in warnings_of(agent) {
                match distinct.iter_mut().find(|(other, _)| *other == warning) {
                    Some((_, names)) => names.push(name.clone()),
                    None => distinct.push((warning, vec![name.clone()])),
                }
            }
        }
        let left_out = distinct.split_off(distinct.len().min(MOST_LINES));
        let with_names = |(warning, names): (Warning, Vec<String>)| {
            let noun = if names.len() > 1 { "agents" } else { "agent" };
            let names = listed(names.iter()).unwrap_or_default();
            Warning::new(warning.kind(), format!("{noun} {names}: {warning}"))
        };
        let mut warnings: Vec<Warning> = distinct.into_iter().map(with_names).collect();
        if let Some((first, _)) = left_out.first() {
            let message =
                format!("{} about single agents or a few", counted_and_verb(left_out.len(), "more warning"));
            warnings.push(Warning::new(first.kind(), message));
        }
        warnings
    }

    fn team_checks(&self) -> Vec<Check> {
        let episodes = self.episode_count();
        let is_unlabelled = (0..self.agent_count()).all(|agent| self.labelled_subtasks(agent) == 0);
        let is_deserted = |&row: &usize| !self.tracks.iter().any(|track| track.is_present(row));
        let deserted_steps = (0..self.step_count()).filter(is_deserted).count();
        let [missing_observations, missing_actions] = self.missing_values();
        let if_any = |count: usize, message: String| (Concern::All, (count > 0).then_some(message));
        let too_few =
            format!("with only {}, a model may not carry over to new ones", counted(episodes, "episode"));
        let no_labels = "no step has a subtask label; labelling even a few stretches helps a great deal";
        let repeats = self.repeated_episodes();
        let verb = if repeats == 1 { "repeats" } else { "repeat" };
        vec![
            (Concern::All, (episodes < FEW_EPISODES).then_some(too_few)),
            (Concern::Labels, is_unlabelled.then(|| no_labels.into())),
            if_any(
                deserted_steps,
                format!("no agent is present at {}; are rows missing?", counted(deserted_steps, "step")),
            ),
            if_any(
                repeats,
                format!(
                    "{} {verb} an earlier one exactly, which flatters held-out scores",
                    counted(repeats, "episode")
                ),
            ),
            if_any(
                missing_observations,
                format!(
                    "{} missing; the last value seen fills each gap",
                    counted_and_verb(missing_observations, "observation value")
                ),
            ),
            if_any(
                missing_actions,
                format!(
                    "{} missing; such steps are still decoded",
                    counted_and_verb(missing_actions, "action")
                ),
            ),
        ]
    }

    /// How many episodes have the very observations and actions of an earlier one.
    fn repeated_episodes(&self) -> usize {
        let hashes = |Header { rows, .. }: &Header| -> Vec<u64> {
            let hash =
                |values: &[f32], width: usize| fingerprint(&values[rows.start * width..rows.end * width]);
            let of_track = |track: &super::Track| {
                [
                    hash(&track.observations, track.space.observation_width),
                    hash(&track.actions, track.space.actions.width()),
                ]
            };
            self.tracks.iter().flat_map(of_track).collect()
        };
        self.episode_count() - self.headers.iter().map(hashes).collect::<HashSet<_>>().len()
    }

    /// How many observation values are missing, and how many actions.
    fn missing_values(&self) -> [usize; 2] {
        let acts_by_moving = self.columns.as_ref().is_some_and(|columns| !columns.movement.is_empty());
        let (mut observations, mut actions) = (0, 0);
        for episode in self.episodes() {
            for trajectory in (0..self.agent_count()).map(|agent| episode.agent(agent)) {
                let values = trajectory.steps().flat_map(|step| trajectory.observation(step));
                observations += values.filter(|value| value.is_nan()).count();
                // No movement is known after the last position, which is no fault in the data.
                let last = trajectory.steps().last().filter(|_| acts_by_moving);
                let lacks_action = |&step: &usize| {
                    Some(step) != last && trajectory.action_values(step).iter().any(|value| value.is_nan())
                };
                actions += trajectory.steps().filter(lacks_action).count();
            }
        }
        [observations, actions]
    }

    fn agent_checks(&self, agent: usize) -> Vec<Check> {
        let summary = self.agent_summary(agent);
        if summary.steps == 0 {
            return vec![(Concern::All, Some("it is absent from every step, and cannot be learned".into()))];
        }
        // In a crowd of short-lived ids, each has few steps and few subtasks. That is no fault, since it learns from its role.
        if self.agent_count() > CROWD && CROWD * summary.steps < self.step_count() {
            return Vec::new();
        }
        let has_ending = |episode: super::Episode<'_>| {
            episode.terminated() || episode.agent(agent).final_observation().is_some()
        };
        let no_endings =
            "no episode terminates or has a final observation, so IQ-Learn cannot use their last steps";
        let mut checks = self.observation_checks(agent);
        checks.extend(self.action_checks(agent, summary.steps));
        checks.extend(label_checks(&summary));
        checks.push((Concern::Transitions, (!self.episodes().any(has_ending)).then(|| no_endings.into())));
        checks
    }

    fn observation_checks(&self, agent: usize) -> Vec<Check> {
        let space = self.space(agent);
        let mut ranges = vec![range(std::iter::empty()); space.observation_width];
        for observation in self.observed(agent) {
            for ((low, high), &value) in ranges.iter_mut().zip(observation) {
                (*low, *high) = (low.min(value), high.max(value));
            }
        }
        let columns_where = |test: &dyn Fn(f32, f32) -> bool| {
            let found = ranges.iter().enumerate().filter(|&(_, &(low, high))| test(low, high));
            let names = found.map(|(column, _)| space.observation_name(column));
            listed(names.filter(|name| category_of(name).is_none()))
        };
        let constant = columns_where(&|low, high| low >= high && !self.has_remainders(agent));
        let large = columns_where(&|low, high| low < high && low.abs().max(high.abs()) > 1e3);
        let rescaling = "`dtil` and `hbc` rescale them, and the other learners need `normalise = true`";
        vec![
            (
                Concern::All,
                constant.map(|names| format!("{names} never change, so nothing is learned about them")),
            ),
            (Concern::RawValues, large.map(|names| format!("{names} are large; {rescaling}"))),
        ]
    }

    fn action_checks(&self, agent: usize, steps: usize) -> Vec<Check> {
        let track = &self.tracks[agent];
        let space = &track.space;
        let mut times_taken = vec![0; track.choices()];
        for action in self.taken(agent) {
            let positions =
                space.actions.parts().zip(action).filter_map(|(part, &value)| part.position_of(value));
            positions.for_each(|position| times_taken[position] += 1);
        }
        let names = space.choice_names();
        let actions_where = |test: &dyn Fn(usize) -> bool| {
            listed(names.iter().zip(&times_taken).filter(|&(_, &count)| test(count)).map(|(name, _)| name))
        };
        let has_many_choices =
            matches!(space.actions, ActionSpace::Discrete { count, .. } if count > MANY_CHOICES);
        let is_measurement = has_many_choices && track.masks.is_empty() && space.names.choices.is_empty();
        let measurement = is_measurement.then(|| {
            format!(
                "the action is read as one of {} unrelated choices; if it is a quantity, make it continuous: put \
                 `actions = [\"{}\"]` in a columns file, call the column `action_0`, or in NPZ store an N × 1 array of floats",
                track.choices(),
                space.action_name(0)
            )
        });
        let unused = actions_where(&|count| count == 0 && !is_measurement);
        let dominant = actions_where(&|count| count as f64 > DOMINANT * steps as f64);
        vec![
            (Concern::All, measurement),
            (Concern::All, unused.map(|names| format!("actions {names} are never taken"))),
            (Concern::All, dominant.map(|name| format!("action {name} is taken at nearly every step"))),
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
        let more = Some(count - 1).filter(|&more| more > 0).map_or(String::new(), |more| {
            format!(", as {} {}", if more == 1 { "is" } else { "are" }, counted(more, "more value"))
        });
        Some(format!(
            "{place}`{name}` is {}, which is far outside the usual range{more}; scaling ignores such values, and if they stand for missing ones, list them under `missing` in a columns file",
            value(row, column) as f32
        ))
    }
}

fn label_checks(summary: &AgentSummary) -> [Check; 2] {
    let labelled: Vec<&(String, usize)> = summary.labels.iter().filter(|(_, steps)| *steps > 0).collect();
    let only_one = (labelled.len() == 1).then(|| {
        format!(
            "only one subtask, `{}`, has labels, so there is nothing to tell it from; label the others too, name all \
             other time with `unmarked` in a columns file, or give a number of `subtasks` to have them found",
            labelled[0].0
        )
    });
    let rare = listed(labelled.iter().filter(|(_, steps)| *steps < FEW_LABELS).map(|(name, _)| name));
    let rare = rare.map(|names| format!("subtasks {names} have fewer than {FEW_LABELS} labelled steps"));
    [(Concern::Labels, only_one), (Concern::Labels, rare)]
}

/// "1 action is", or "2 actions are".
fn counted_and_verb(count: usize, noun: &str) -> String {
    format!("{} {}", counted(count, noun), if count == 1 { "is" } else { "are" })
}
