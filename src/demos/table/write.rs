//! Writes demonstrations in the native layout, with a row for each agent and step.

use std::collections::HashMap;
use std::io::{self, Write};

use crate::demos::source::Cell;
use crate::demos::track::Track;
use crate::demos::{Demonstrations, Trajectory};
use crate::space::ActionSpace;
use crate::text::{CsvWriter, guard_cell};

/// The columns after the three keys, in order. Those that end in `_` are numbered.
const GROUPS: [&str; 11] = [
    "obs_",
    "action",
    "choice_",
    "action_",
    "subtask",
    "mask_",
    "reward",
    "terminated",
    "won",
    "role",
    "waiting",
];

/// The positions in [`GROUPS`] of those that are filled on their own.
const OBSERVATIONS: usize = 0;
const MASKS: usize = 5;
const WAITING: usize = 10;

/// A list for each of [`GROUPS`].
type ByGroup<T> = [Vec<T>; GROUPS.len()];

/// The names of the columns that one agent fills, by group.
fn names_of(track: &Track, has_wins: bool) -> ByGroup<String> {
    let actions = &track.space.actions;
    let is_single = matches!(actions, ActionSpace::Discrete { .. });
    let widths = [
        track.space.observation_width,
        usize::from(is_single),
        if is_single { 0 } else { actions.parts().count() },
        if actions.choices().is_some() { 0 } else { actions.width() },
        track.subtasks.len().min(1),
        track.masks.len().min(track.choices()),
        track.rewards.len().min(1),
        1,
        usize::from(has_wins),
        usize::from(track.space.role.is_some()),
        track.waiting.len().min(1),
    ];
    let mut names: ByGroup<String> = std::array::from_fn(|group| {
        let name = |index: usize| {
            if GROUPS[group].ends_with('_') {
                format!("{}{index}", GROUPS[group])
            } else {
                GROUPS[group].into()
            }
        };
        (0..widths[group]).map(name).collect()
    });
    if !is_single && !track.masks.is_empty() {
        let of_part = |(index, part): (usize, crate::space::Part)| {
            part.positions().map(move |at| format!("mask_{index}_{}", part.value_at(at)))
        };
        names[MASKS] = actions.parts().enumerate().flat_map(of_part).collect();
    }
    names
}

pub(in crate::demos) fn write(demos: &Demonstrations, out: impl Write) -> io::Result<()> {
    let has_wins = demos.headers.iter().any(|header| header.won.is_some());
    let names_by_agent: Vec<ByGroup<String>> =
        demos.tracks.iter().map(|track| names_of(track, has_wins)).collect();
    let mut header = ["episode", "step", "agent"].map(String::from).to_vec();
    let mut position_of = HashMap::new();
    for group in 0..GROUPS.len() {
        let mut names: Vec<&String> = names_by_agent.iter().flat_map(|names| &names[group]).collect();
        names.sort_by_key(|name| super::placing::masked_choice(name));
        for name in names {
            if *position_of.entry(name).or_insert(header.len()) == header.len() {
                header.push(name.clone());
            }
        }
    }
    let positions: Vec<ByGroup<usize>> = names_by_agent
        .iter()
        .map(|groups| groups.each_ref().map(|names| names.iter().map(|name| position_of[name]).collect()))
        .collect();
    // The reader takes an agent's observation to end at the last column that it ever fills. So if the last value is
    // always missing, it is written as `?`.
    let lacks_last_value: Vec<bool> = (0..demos.agent_count())
        .map(|agent| demos.column(agent, demos.space(agent).observation_width - 1).next().is_none())
        .collect();
    let mut out = CsvWriter::new(out);
    out.row(&header)?;
    for episode in demos.episodes() {
        for step in 0..=episode.len() {
            for (agent, track) in demos.tracks.iter().enumerate() {
                // Reading orders named agents by first appearance, so each gets a row at the first step, even if
                // absent.
                let placeholder = (episode.index, step) == (0, 0) && track.space.name.is_some();
                let Some(mut groups) =
                    cells(&episode.agent(agent), track, step).or_else(|| placeholder.then(Default::default))
                else {
                    continue;
                };
                if let Some(last) =
                    groups[OBSERVATIONS].last_mut().filter(|last| lacks_last_value[agent] && last.is_empty())
                {
                    *last = Cell::UNKNOWN.text().into();
                }
                let mut row = vec![
                    guard_cell(&episode.name()).into(),
                    episode.agent(agent).time(step),
                    guard_cell(&track.space.name_or(agent)).into(),
                ];
                row.resize(header.len(), String::new());
                for (cells, positions) in groups.into_iter().zip(&positions[agent]) {
                    cells.into_iter().zip(positions).for_each(|(cell, &position)| row[position] = cell);
                }
                out.row(row)?;
            }
        }
    }
    out.finish()
}

/// One row's cells for each of [`GROUPS`], or `None` if the agent has no row at this step. The action is given for all
/// three of its groups, since the caller drops any cells that the agent has no column for.
fn cells(trajectory: &Trajectory<'_>, track: &Track, step: usize) -> Option<ByGroup<String>> {
    let number = |value: &f32| if value.is_nan() { String::new() } else { value.to_string() };
    let flags = |values: &[bool]| values.iter().map(|&flag| u8::from(flag).to_string()).collect();
    let episode = trajectory.episode();
    let mut groups = ByGroup::<String>::default();
    if step == episode.len() {
        groups[OBSERVATIONS] = trajectory.final_observation()?.iter().map(number).collect();
        return Some(groups);
    }
    if !trajectory.is_present(step) {
        groups[WAITING] = flags(&[true]);
        return trajectory.is_waiting(step).then_some(groups);
    }
    let observed = |(index, value): (usize, &f32)| match track.remainders.is_empty() || value.is_nan() {
        true => number(value),
        false => trajectory.exact_observation(step, index).to_string(),
    };
    let taken = |(part, &value): (usize, &f32)| match track.space.actions.choices() {
        _ if value.is_nan() => Cell::UNKNOWN.text().into(),
        Some(_) => guard_cell(&track.space.choice_name(part, value as i64)).into(),
        None => value.to_string(),
    };
    let action: Vec<String> = trajectory.action_values(step).iter().enumerate().map(taken).collect();
    let name = |label: usize| guard_cell(&track.subtask_name(label)).into();
    let is_last = step + 1 == episode.len();
    Some([
        trajectory.observation(step).iter().enumerate().map(observed).collect(),
        action.clone(),
        action.clone(),
        action,
        trajectory.subtask(step).map(name).into_iter().collect(),
        flags(trajectory.mask(step).unwrap_or_default()),
        trajectory.reward(step).iter().map(number).collect(),
        flags(&[is_last && episode.terminated()]),
        flags(episode.won().map(|won| is_last && won).as_slice()),
        track.space.role.iter().map(|role| guard_cell(role).into()).collect(),
        Vec::new(),
    ])
}
