use std::io::{self, BufWriter, Seek, Write};

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::VERSION;
use crate::demos::track::Track;
use crate::demos::{Demonstrations, Header, npy};

struct Arrays<W: Write + Seek>(ZipWriter<W>);

pub(in crate::demos) fn write(demos: &Demonstrations, out: impl Write + Seek) -> io::Result<()> {
    let mut arrays = Arrays(ZipWriter::new(out));
    let (headers, episodes) = (&demos.headers, &[demos.episode_count()]);
    arrays.integers("dtil_format_version", &[1], [VERSION].into_iter())?;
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

impl<W: Write + Seek> Arrays<W> {
    fn track(&mut self, agent: usize, track: &Track, headers: &[Header]) -> io::Result<()> {
        let name = |kind: &str| format!("{kind}_{agent}");
        let (steps, width) = (track.len(), track.space.observation_width);
        let with_finals = track.finals.iter().any(Option::is_some);
        let observations = headers.iter().zip(&track.finals).flat_map(|(Header { rows, .. }, last)| {
            let last =
                if with_finals { last.as_deref().unwrap_or(track.observation(rows.end - 1)) } else { &[] };
            track.observations[rows.start * width..rows.end * width].iter().chain(last).copied()
        });
        self.floats(
            &name("observations"),
            &[steps + usize::from(with_finals) * headers.len(), width],
            observations,
        )?;
        if with_finals && track.finals.contains(&None) {
            self.flags(
                &name("has_final_observation"),
                &[headers.len()],
                track.finals.iter().map(Option::is_some),
            )?;
        }
        match track.space.actions.choices() {
            Some(_) => {
                self.integers(&name("actions"), &[steps], track.actions.iter().map(|&action| action as i64))?
            }
            None => self.floats(
                &name("actions"),
                &[steps, track.space.actions.width()],
                track.actions.iter().copied(),
            )?,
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
        if !track.present.is_empty() {
            self.flags(&name("present"), &[steps], track.present.iter().copied())?;
        }
        Ok(())
    }

    fn floats(&mut self, name: &str, shape: &[usize], values: impl Iterator<Item = f32>) -> io::Result<()> {
        self.array(name, "<f4", shape, values.map(f32::to_le_bytes))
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
