//! Writing demonstrations as an NPZ archive.

use std::io::{self, BufWriter, Seek, Write};

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::VERSION;
use crate::demos::time::Unit;
use crate::demos::track::Track;
use crate::demos::{Demonstrations, Header, npy};

struct Arrays<W: Write + Seek>(ZipWriter<W>);

pub(in crate::demos) fn write(demos: &Demonstrations, out: impl Write + Seek) -> io::Result<()> {
    let mut arrays = Arrays(ZipWriter::new(out));
    let headers = &demos.headers;
    let episodes = &[demos.episode_count()];
    let has_times = headers.iter().any(|header| !header.timeline.values.is_empty());
    // Write the lowest version that can hold the data, so that earlier releases can read as many files as possible.
    let version = if demos.tracks.iter().any(|track| !track.times.is_empty()) {
        VERSION
    } else if has_times || demos.tracks.iter().any(needs_second_version) {
        2
    } else {
        1
    };
    arrays.integers("dtil_format_version", &[1], [version].into_iter())?;
    if let Some(unit) = demos.clock.unit.filter(|&unit| unit != Unit::Frames) {
        arrays.names("time_unit", &[unit.to_string()])?;
    }
    if has_times {
        let steps = headers
            .iter()
            .flat_map(|header| (0..=header.rows.len()).map(move |step| (&header.timeline, step)));
        let texts: Vec<String> = steps
            .clone()
            .map(|(timeline, step)| timeline.texts.get(step).map_or(String::new(), |text| text.to_string()))
            .collect();
        arrays.names("times", &texts)?;
        arrays.doubles(
            "time_values",
            &[texts.len()],
            steps.map(|(timeline, step)| timeline.values.get(step).copied().unwrap_or(0.0)),
        )?;
    }
    if demos.tracks.iter().any(|track| track.space.role.is_some()) {
        let roles = demos.tracks.iter().map(|track| track.space.role.clone().unwrap_or_default());
        arrays.names("agent_roles", &roles.collect::<Vec<_>>())?;
    }
    arrays.integers("episode_lengths", episodes, headers.iter().map(|header| header.rows.len() as i64))?;
    arrays.flags("terminated", episodes, headers.iter().map(|header| header.terminated))?;
    if headers.iter().any(|header| header.won.is_some()) {
        arrays.flags("won", episodes, headers.iter().map(|header| header.won == Some(true)))?;
    }
    if headers.iter().any(|header| header.first_step != 0) {
        arrays.integers("first_steps", episodes, headers.iter().map(|header| header.first_step))?;
    }
    if headers.iter().any(|header| header.name.is_some()) {
        arrays.names("episode_names", &demos.episodes().map(|episode| episode.name()).collect::<Vec<_>>())?;
    }
    if demos.tracks.iter().any(|track| track.space.name.is_some()) {
        let names = demos.tracks.iter().enumerate().map(|(agent, track)| track.space.name_or(agent));
        arrays.names("agent_names", &names.collect::<Vec<_>>())?;
    }
    for (agent, track) in demos.tracks.iter().enumerate() {
        arrays.track(agent, track, headers)?;
    }
    arrays.0.finish()?;
    Ok(())
}

fn needs_second_version(track: &Track) -> bool {
    let values = track
        .observations
        .iter()
        .chain(&track.actions)
        .chain(track.final_observations.iter().flatten().flatten());
    values.copied().any(f32::is_nan)
        || track.space.actions.parts().count() > 1
        || !track.waiting.is_empty()
        || !track.positions.is_empty()
        || !track.space.names.is_empty()
        || track.space.role.is_some()
}

impl<W: Write + Seek> Arrays<W> {
    fn track(&mut self, agent: usize, track: &Track, headers: &[Header]) -> io::Result<()> {
        let name = |kind: &str| format!("{kind}_{agent}");
        let steps = track.len();
        let width = track.space.observation_width;
        let with_finals = track.final_observations.iter().any(Option::is_some);
        // If any episode has a final observation, all get a row for one. Those without repeat their last step.
        let observations =
            headers.iter().zip(&track.final_observations).flat_map(|(Header { rows, .. }, last)| {
                let last = if with_finals {
                    last.as_deref().unwrap_or(track.observation(rows.end - 1))
                } else {
                    &[]
                };
                let steps =
                    rows.clone().flat_map(move |row| (0..width).map(move |column| track.exact(row, column)));
                steps.chain(last.iter().map(|&value| value.into()))
            });
        let shape = [steps + usize::from(with_finals) * headers.len(), width];
        if track.remainders.is_empty() {
            self.floats(&name("observations"), &shape, observations.map(|value| value as f32))?;
        } else {
            self.doubles(&name("observations"), &shape, observations)?;
        }
        if with_finals && track.final_observations.contains(&None) {
            self.flags(
                &name("has_final_observation"),
                &[headers.len()],
                track.final_observations.iter().map(Option::is_some),
            )?;
        }
        let actions = track.actions.iter().copied();
        let parts = track.space.actions.parts();
        let dimensions = if parts.clone().count() == 1 { 1 } else { 2 };
        let shape = &[steps, track.space.actions.width()][..dimensions];
        if track.choices() == 0 || actions.clone().any(f32::is_nan) {
            self.floats(&name("actions"), shape, actions)?;
        } else {
            self.integers(&name("actions"), shape, actions.map(|action| action as i64))?;
        }
        if parts.clone().count() > 1 {
            self.integers(&name("action_starts"), &shape[1..], parts.clone().map(|part| part.start))?;
            self.integers(&name("action_counts"), &shape[1..], parts.map(|part| part.count as i64))?;
        }
        if !track.subtasks.is_empty() {
            self.integers(&name("subtasks"), &[steps], track.subtasks.iter().map(|&label| label.into()))?;
        }
        if !track.subtask_names.is_empty() {
            self.names(&name("subtask_names"), &track.subtask_names)?;
        }
        if !track.masks.is_empty() {
            self.flags(&name("action_masks"), &[steps, track.choices()], track.masks.iter().copied())?;
        }
        if !track.rewards.is_empty() {
            self.floats(&name("rewards"), &[steps], track.rewards.iter().copied())?;
        }
        if !track.waiting.is_empty() {
            self.flags(&name("waiting"), &[steps], track.waiting.iter().copied())?;
        }
        if !track.positions.is_empty() {
            self.doubles(&name("positions"), &[steps, 2], track.positions.iter().flatten().copied())?;
        }
        if !track.times.is_empty() {
            let texts: Vec<String> =
                track.times.iter().map(|time| time.as_ref().map_or("", |(text, _)| text).into()).collect();
            self.names(&name("times"), &texts)?;
            let values = track.times.iter().map(|time| time.as_ref().map_or(0.0, |(_, value)| *value));
            self.doubles(&name("time_values"), &[steps], values)?;
        }
        let names = &track.space.names;
        let choices = names
            .choices
            .iter()
            .enumerate()
            .map(|(part, names)| (format!("choice_names_{agent}_{part}"), names));
        let columns =
            [(name("observation_names"), &names.observations), (name("action_names"), &names.actions)];
        for (name, names) in columns.into_iter().chain(choices) {
            if !names.is_empty() {
                self.names(&name, names)?;
            }
        }
        if !track.present.is_empty() {
            self.flags(&name("present"), &[steps], track.present.iter().copied())?;
        }
        Ok(())
    }

    fn floats(&mut self, name: &str, shape: &[usize], values: impl Iterator<Item = f32>) -> io::Result<()> {
        self.array(name, "<f4", shape, values.map(f32::to_le_bytes))
    }

    fn doubles(&mut self, name: &str, shape: &[usize], values: impl Iterator<Item = f64>) -> io::Result<()> {
        self.array(name, "<f8", shape, values.map(f64::to_le_bytes))
    }

    fn integers(&mut self, name: &str, shape: &[usize], values: impl Iterator<Item = i64>) -> io::Result<()> {
        self.array(name, "<i8", shape, values.map(i64::to_le_bytes))
    }

    fn flags(&mut self, name: &str, shape: &[usize], values: impl Iterator<Item = bool>) -> io::Result<()> {
        self.array(name, "|b1", shape, values.map(|flag| [u8::from(flag)]))
    }

    fn names(&mut self, name: &str, names: &[String]) -> io::Result<()> {
        let width = names.iter().map(|name| name.chars().count()).fold(1, usize::max);
        let letters = names.iter().flat_map(|name| name.chars().chain(std::iter::repeat('\0')).take(width));
        self.array(
            name,
            &format!("<U{width}"),
            &[names.len()],
            letters.map(|letter| u32::from(letter).to_le_bytes()),
        )
    }

    fn array<const N: usize>(
        &mut self,
        name: &str,
        descr: &str,
        shape: &[usize],
        mut values: impl Iterator<Item = [u8; N]>,
    ) -> io::Result<()> {
        let large = shape.iter().product::<usize>() * N > 1 << 30;
        self.0.start_file(format!("{name}.npy"), SimpleFileOptions::default().large_file(large))?;
        let mut out = BufWriter::with_capacity(1 << 16, &mut self.0);
        npy::write_header(&mut out, descr, shape)?;
        values.try_for_each(|bytes| out.write_all(&bytes))?;
        out.into_inner().map(drop).map_err(io::IntoInnerError::into_error)
    }
}
