use std::io::{Read, Seek, SeekFrom};

use zip::ZipArchive;

use super::VERSION;
use crate::demos::npy::Array;
use crate::demos::track::{Track, UNKNOWN};
use crate::demos::{Demonstrations, Header};
use crate::error::{Error, Place, Result, ensure};
use crate::limits;

/// Deflate cannot shrink data by more than this, so an entry that claims more is lying.
const BEST_COMPRESSION: u64 = 1032;

type Entry<'a> = Array<Box<dyn Read + 'a>>;

struct Arrays<R> {
    archive: ZipArchive<R>,
    file_bytes: u64,
}

pub(in crate::demos) fn read(mut file: impl Read + Seek) -> Result<Demonstrations> {
    let damaged =
        |cause: &dyn std::fmt::Display| Error::data(format!("the file is not a whole NPZ archive ({cause})"));
    let file_bytes = file.seek(SeekFrom::End(0)).map_err(|cause| damaged(&cause))?;
    let mut arrays = Arrays { archive: ZipArchive::new(file).map_err(|cause| damaged(&cause))?, file_bytes };
    let workbook = arrays.archive.index_for_name("[Content_Types].xml").is_some();
    ensure!(!workbook, Error::data, "this is a spreadsheet workbook; save the sheet as CSV");
    let version = arrays.column("dtil_format_version", 1, whole)?.map_or(1, |version| version[0]);
    ensure!(
        version <= VERSION,
        Error::data,
        "format version {version} is newer than this dtil reads ({VERSION}); upgrade dtil"
    );

    let headers = arrays.headers()?;
    let agents = arrays.agent_count()?;
    let names = arrays.names("agent_names", Some(agents))?;
    let mut tracks = Vec::new();
    for agent in 0..agents {
        let name = names.as_ref().map(|names| names[agent].clone()).filter(|name| *name != agent.to_string());
        let place = Place { agent: name.clone().or_else(|| Some(agent.to_string())), ..Place::default() };
        let mut track = arrays.track(agent, &headers).map_err(|error| error.within(place))?;
        track.space.name = name;
        tracks.push(track);
    }
    Demonstrations::infer(headers, tracks)
}

impl<R: Read + Seek> Arrays<R> {
    /// Runs `read` on the named array, if there is one, and puts the name in any error.
    fn with<T>(&mut self, name: &str, read: impl FnOnce(Entry<'_>) -> Result<T>) -> Result<Option<T>> {
        let Some(index) = self.archive.index_for_name(&format!("{name}.npy")) else { return Ok(None) };
        let attempt = || {
            let entry = self
                .archive
                .by_index(index)
                .map_err(|cause| Error::data(format!("it cannot be read ({cause})")))?;
            let (size, packed) = (entry.size(), entry.compressed_size());
            let ratio =
                if entry.compression() == zip::CompressionMethod::Stored { 1 } else { BEST_COMPRESSION };
            let possible = packed <= self.file_bytes && size <= packed.saturating_mul(ratio);
            ensure!(possible, Error::data, "it claims {size} bytes, which is more than the file holds");
            read(Array::open(Box::new(entry) as Box<dyn Read>, size)?)
        };
        attempt().map(Some).map_err(|error| match error {
            Error::Data { place, cause } => place.fault(format!("array `{name}`: {cause}")),
            other => other,
        })
    }

    fn required<T>(&mut self, name: &str, read: impl FnOnce(Entry<'_>) -> Result<T>) -> Result<T> {
        self.with(name, read)?.ok_or_else(|| Error::data(format!("the array `{name}` is missing")))
    }

    /// An array with one value in each of `rows` rows.
    fn column<T: Clone + Default>(
        &mut self,
        name: &str,
        rows: usize,
        convert: impl Fn(usize, f64) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        self.with(name, |array| {
            ensure!(
                (array.rows(), array.width()) == (rows, 1),
                Error::data,
                "its shape is {:?}; expected [{rows}]",
                array.shape
            );
            array.values(convert)
        })
    }

    fn names(&mut self, name: &str, expected: Option<usize>) -> Result<Option<Vec<String>>> {
        self.with(name, |array| {
            let count = array.count();
            match expected {
                Some(expected) => {
                    ensure!(count == expected, Error::data, "it has {count} names; expected {expected}");
                }
                None => limits::check("subtasks", count, limits::SUBTASKS)?,
            }
            array.texts()
        })
    }

    fn agent_count(&self) -> Result<usize> {
        let agent_of = |name: &str| {
            let (kind, agent) = name.strip_suffix(".npy")?.split_once('_')?;
            agent.parse::<usize>().ok().filter(|_| ["observations", "actions"].contains(&kind))
        };
        let highest = self.archive.file_names().filter_map(|name| agent_of(&name.ok()?)).max();
        let agents = highest.unwrap_or(0).saturating_add(1);
        limits::check("agents", agents, limits::AGENTS)?;
        Ok(agents)
    }

    fn headers(&mut self) -> Result<Vec<Header>> {
        let most_steps = self.with("actions_0", |array| Ok(array.rows()))?.unwrap_or(limits::STEPS);
        let lengths = self.required("episode_lengths", |array| {
            ensure!(
                array.count() <= most_steps,
                Error::data,
                "it has {} episodes, but there are only {most_steps} steps",
                array.count()
            );
            array.values(|episode, length| match whole(episode, length) {
                Ok(length @ 1..) => Ok(length as usize),
                _ => Err(Error::data(format!(
                    "episode {episode} has length {length}, which must be a whole number above 0"
                ))),
            })
        })?;
        limits::check(
            "steps",
            lengths.iter().fold(0, |sum: usize, &length| sum.saturating_add(length)),
            limits::STEPS,
        )?;
        let episodes = lengths.len();
        let terminated = self.column("terminated", episodes, flag)?;
        let won = self.column("won", episodes, flag)?;
        let first_steps = self.column("first_steps", episodes, whole)?;
        let names = self.names("episode_names", Some(episodes))?;
        let mut end = 0;
        let header = |(episode, length): (usize, usize)| {
            end += length;
            Header {
                rows: end - length..end,
                name: names
                    .as_ref()
                    .map(|names| names[episode].clone())
                    .filter(|name| *name != episode.to_string()),
                first_step: first_steps.as_ref().map_or(0, |steps| steps[episode]),
                terminated: terminated.as_ref().is_some_and(|flags| flags[episode]),
                won: won.as_ref().map(|flags| flags[episode]),
            }
        };
        Ok(lengths.into_iter().enumerate().map(header).collect())
    }

    fn track(&mut self, agent: usize, headers: &[Header]) -> Result<Track> {
        let (episodes, steps) = (headers.len(), headers.last().map_or(0, |header| header.rows.end));
        let name = |kind: &str| format!("{kind}_{agent}");
        let row_width = |array: &Entry<'_>| {
            ensure!(
                array.rows() == steps,
                Error::data,
                "it has {} rows, but `episode_lengths` adds up to {steps}",
                array.rows()
            );
            Ok(array.width())
        };
        let (width, rows) = self.required(&name("observations"), |array| {
            let (rows, longer) = (array.rows(), steps + episodes);
            ensure!(
                rows == steps || rows == longer,
                Error::data,
                "it has {rows} rows; `episode_lengths` calls for {steps}, or {longer} with final observations"
            );
            Ok((array.width(), rows))
        })?;
        let (action_width, floats, flat) = self.required(&name("actions"), |array| {
            Ok((row_width(&array)?, array.dtype.is_float(), array.shape.len() == 1))
        })?;
        ensure!(
            floats || action_width == 1,
            Error::data,
            "`{}` has {action_width} whole numbers a step; store one discrete action a step, or floats for continuous actions",
            name("actions")
        );
        let choices = self.with(&name("action_masks"), |array| row_width(&array))?;
        let mut track = Track::unsettled(width, action_width, choices)?;

        let float = |_, value: f64| Ok(value as f32);
        let label = |row, label: f64| match label {
            _ if label == -1.0 || label.is_nan() => Ok(UNKNOWN),
            _ if label.fract() == 0.0 && (0.0..limits::SUBTASKS as f64).contains(&label) => Ok(label as i16),
            _ => Err(place_of(row, headers).fault(format!(
                "subtask {label} must be -1 or a whole number below the limit of {}",
                limits::SUBTASKS
            ))),
        };
        track.present = self.column(&name("present"), steps, flag)?.unwrap_or_default();
        track.actions = self.required(&name("actions"), |array| array.values(float))?;
        ensure!(
            action_width == 1 || choices.is_none(),
            Error::data,
            "`{}` needs discrete actions",
            name("action_masks")
        );
        let all_whole = || {
            track
                .present_rows()
                .all(|row| !track.actions[row].is_finite() || track.actions[row].fract() == 0.0)
        };
        if choices.is_none() && (!floats || flat && all_whole()) {
            track.space.actions = crate::space::ActionSpace::discrete(0);
        }
        track.subtasks = self.column(&name("subtasks"), steps, label)?.unwrap_or_default();
        track.rewards = self.column(&name("rewards"), steps, float)?.unwrap_or_default();
        track.masks = self.with(&name("action_masks"), |array| array.values(flag))?.unwrap_or_default();
        track.subtask_names = self.names(&name("subtask_names"), None)?.unwrap_or_default();
        track.observations = self.required(&name("observations"), |array| array.values(float))?;
        track.finals = vec![None; episodes];
        if rows > steps {
            let recorded = self.column(&name("has_final_observation"), episodes, flag)?;
            split_off_finals(&mut track, headers, recorded.as_deref());
        }
        Ok(track)
    }
}

/// Moves each episode's final observation out from between the steps, in place.
fn split_off_finals(track: &mut Track, headers: &[Header], recorded: Option<&[bool]>) {
    let width = track.space.observation_width;
    for (episode, Header { rows, .. }) in headers.iter().enumerate() {
        let (start, end) = ((rows.start + episode) * width, (rows.end + episode) * width);
        if recorded.is_none_or(|recorded| recorded[episode]) {
            track.finals[episode] = Some(track.observations[end..end + width].into());
        }
        track.observations.copy_within(start..end, rows.start * width);
    }
    track.observations.truncate(track.len() * width);
}

fn place_of(row: usize, headers: &[Header]) -> Place {
    let episode = headers.partition_point(|header| header.rows.end <= row);
    let step = (row - headers[episode].rows.start) as i64;
    Place {
        episode: headers[episode].name.clone().or_else(|| Some(episode.to_string())),
        step: Some(step),
        ..Place::default()
    }
}

fn whole(position: usize, value: f64) -> Result<i64> {
    ensure!(value.fract() == 0.0, Error::data, "value {position} is {value}, and must be a whole number");
    Ok(value as i64)
}

fn flag(position: usize, value: f64) -> Result<bool> {
    ensure!(
        value == 0.0 || value == 1.0,
        Error::data,
        "value {position} is {value}, and must be true or false"
    );
    Ok(value == 1.0)
}
