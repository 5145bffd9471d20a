use std::io::{self, Write};

use crate::demos::track::Track;
use crate::demos::{Demonstrations, Trajectory};
use crate::text::guard_cell;

/// Each group of columns after the three keys, in order.
const GROUPS: [&str; 8] = ["obs_", "action", "action_", "subtask", "mask_", "reward", "terminated", "won"];

pub(in crate::demos) fn write(demos: &Demonstrations, out: impl Write) -> io::Result<()> {
    let widest = |width: fn(&Track) -> usize| demos.tracks.iter().map(width).max().unwrap_or(0);
    let widths = [
        widest(|track| track.space.observation_width),
        widest(|track| track.choices().min(1)),
        widest(|track| if track.choices() == 0 { track.space.actions.width() } else { 0 }),
        widest(|track| track.subtasks.len().min(1)),
        widest(|track| track.masks.len().min(track.choices())),
        widest(|track| track.rewards.len().min(1)),
        1,
        demos.headers.iter().any(|header| header.won.is_some()).into(),
    ];
    let mut out = csv::Writer::from_writer(out);
    let numbered = |(name, width): (&'static str, usize)| {
        (0..width).map(move |index| if name.ends_with('_') { format!("{name}{index}") } else { name.into() })
    };
    out.write_record(
        ["episode", "step", "agent"]
            .map(String::from)
            .into_iter()
            .chain(GROUPS.into_iter().zip(widths).flat_map(numbered)),
    )?;

    for episode in demos.episodes() {
        for step in 0..=episode.len() {
            for (agent, track) in demos.tracks.iter().enumerate() {
                // Named agents are ordered by their first rows, so each gets one at the very start.
                let placeholder = (episode.index, step) == (0, 0) && track.space.name.is_some();
                let Some(groups) =
                    cells(&episode.agent(agent), track, step).or_else(|| placeholder.then(Default::default))
                else {
                    continue;
                };
                let keys = [
                    guard_cell(&episode.name()).into(),
                    episode.step_number(step).to_string(),
                    guard_cell(&track.space.name_or(agent)).into(),
                ];
                let padded = groups.into_iter().zip(widths).flat_map(|(cells, width)| {
                    cells.into_iter().chain(std::iter::repeat(String::new())).take(width)
                });
                out.write_record(keys.into_iter().chain(padded))?;
            }
        }
    }
    out.flush()
}

/// One row's cells for each of [`GROUPS`], if the agent has a row at this step.
fn cells(trajectory: &Trajectory<'_>, track: &Track, step: usize) -> Option<[Vec<String>; 8]> {
    let numbers = |values: &[f32]| values.iter().map(f32::to_string).collect();
    let flags = |values: &[bool]| values.iter().map(|&flag| u8::from(flag).to_string()).collect();
    let (episode, mut groups) = (trajectory.episode(), <[Vec<String>; 8]>::default());
    if step == episode.len() {
        groups[0] = numbers(trajectory.final_observation()?);
        return Some(groups);
    }
    let (action, is_last) = (trajectory.action_values(step), step + 1 == episode.len());
    let (discrete, continuous) = action.split_at(track.choices().min(1));
    let name = |label: usize| {
        track.subtask_names.get(label).map_or_else(|| label.to_string(), |name| guard_cell(name).into())
    };
    trajectory.is_present(step).then(|| {
        [
            numbers(trajectory.observation(step)),
            numbers(discrete),
            numbers(continuous),
            trajectory.subtask(step).map(name).into_iter().collect(),
            flags(trajectory.mask(step).unwrap_or_default()),
            numbers(trajectory.reward(step).as_slice()),
            flags(&[is_last && episode.terminated()]),
            flags(episode.won().map(|won| is_last && won).as_slice()),
        ]
    })
}
