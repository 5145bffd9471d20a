//! Reading demonstrations from an NPZ archive.

use std::io::{Read, Seek, SeekFrom};

use zip::ZipArchive;

use super::VERSION;
use crate::demos::derived::needs_remainders;
use crate::demos::npy::{self, Array};
use crate::demos::time::{Timeline, Unit};
use crate::demos::track::{Track, UNKNOWN, WrittenTime};
use crate::demos::{Demonstrations, Header};
use crate::error::{Error, Place, Result, ensure};
use crate::limits;
use crate::numeric::remainder;
use crate::space::ActionSpace;
use crate::text::counted;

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
    let roles = arrays.names("agent_roles", Some(agents))?;
    let mut tracks = Vec::new();
    for agent in 0..agents {
        let name = names.as_ref().map(|names| names[agent].clone()).filter(|name| *name != agent.to_string());
        let place = Place { agent: name.clone().or_else(|| Some(agent.to_string())), ..Place::default() };
        let mut track = arrays.track(agent, &headers).map_err(|error| error.within(place))?;
        track.space.name = name;
        track.space.role = roles.as_ref().map(|roles| roles[agent].clone());
        tracks.push(track);
    }
    let mut demos = Demonstrations::infer(headers, tracks)?;
    if let Some(name) = arrays.names("time_unit", Some(1))?.and_then(|mut names| names.pop()) {
        let unknown =
            || Error::data(format!("array `time_unit`: `{name}` is not a unit, such as `s` or `ms`"));
        demos.clock.unit = Some(Unit::of_name(&name).ok_or_else(unknown)?);
    }
    Ok(demos)
}

impl<R: Read + Seek> Arrays<R> {
    /// Runs `read` on the named array, if there is one, and puts the name in any error.
    fn optional<T>(&mut self, name: &str, read: impl FnOnce(Entry<'_>) -> Result<T>) -> Result<Option<T>> {
        self.read_entry(name, |bytes, size| read(Array::open(bytes, size)?))
    }

    /// Runs `read` on the named array's bytes and their count, after checking that the file can hold that many.
    fn read_entry<T>(
        &mut self,
        name: &str,
        read: impl for<'a> FnOnce(Box<dyn Read + 'a>, u64) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(index) = self.archive.index_for_name(&format!("{name}.npy")) else { return Ok(None) };
        let attempt = || {
            let entry = self
                .archive
                .by_index(index)
                .map_err(|cause| Error::data(format!("it cannot be read ({cause})")))?;
            let (size, packed) = (entry.size(), entry.compressed_size());
            let ratio = if entry.compression() == zip::CompressionMethod::Stored {
                1
            } else {
                limits::BEST_COMPRESSION
            };
            let possible = packed <= self.file_bytes && size <= packed.saturating_mul(ratio);
            ensure!(possible, Error::data, "it claims {size} bytes, which is more than the file holds");
            read(Box::new(entry), size)
        };
        attempt().map(Some).map_err(|error| match error {
            Error::Data { place, cause, .. } => place.fault(format!("array `{name}`: {cause}")),
            other => other,
        })
    }

    fn required<T>(&mut self, name: &str, read: impl FnOnce(Entry<'_>) -> Result<T>) -> Result<T> {
        self.optional(name, read)?.ok_or_else(|| Error::data(format!("the array `{name}` is missing")))
    }

    /// An array with one value in each of `rows` rows.
    fn column<T: Clone + Default>(
        &mut self,
        name: &str,
        rows: usize,
        convert: impl Fn(usize, f64) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        self.optional(name, |array| {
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
        self.read_entry(name, |bytes, size| {
            let names = npy::names(bytes, size, expected.unwrap_or(limits::WIDTH))?;
            if let Some(expected) = expected {
                let count = names.len();
                ensure!(
                    count == expected,
                    Error::data,
                    "it has {}; expected {expected}",
                    counted(count, "name")
                );
            }
            Ok(names)
        })
    }

    /// The arrays `times` and `time_values` whose names end in `suffix`. An empty text stands for no time.
    fn times(&mut self, suffix: &str, count: usize) -> Result<Vec<Option<WrittenTime>>> {
        let texts = self.names(&format!("times{suffix}"), Some(count))?.unwrap_or_default();
        let values =
            self.column(&format!("time_values{suffix}"), count, |_, value| Ok(value))?.unwrap_or_default();
        ensure!(
            texts.len() == values.len(),
            Error::data,
            "`times{suffix}` and `time_values{suffix}` go together"
        );
        let time = |(text, value): (String, f64)| (!text.is_empty()).then(|| (text.into(), value));
        Ok(texts.into_iter().zip(values).map(time).collect())
    }

    /// The range of each part of an action, if the file gives them.
    fn parts(&mut self, agent: usize, width: usize) -> Result<Option<ActionSpace>> {
        let starts = self.column(&format!("action_starts_{agent}"), width, whole)?.unwrap_or(vec![0; width]);
        let counts = self.column(&format!("action_counts_{agent}"), width, whole)?;
        let part = |(start, count): (i64, i64)| (start, count.clamp(0, limits::WIDTH as i64 + 1) as usize);
        Ok(counts.map(|counts| ActionSpace::of_parts(starts.into_iter().zip(counts).map(part).collect())))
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
        let most_steps = self.optional("actions_0", |array| Ok(array.rows()))?.unwrap_or(limits::STEPS);
        let lengths = self.required("episode_lengths", |array| {
            ensure!(
                array.count() <= most_steps,
                Error::data,
                "it has {}, but there {} only {}",
                counted(array.count(), "episode"),
                if most_steps == 1 { "is" } else { "are" },
                counted(most_steps, "step")
            );
            array.values(|episode, length| match whole(episode, length) {
                Ok(length @ 1..) => Ok(length as usize),
                _ => Err(Error::data(format!(
                    "episode {episode} has length {length}, which must be a whole number above 0"
                ))),
            })
        })?;
        let steps = lengths.iter().fold(0, |sum: usize, &length| sum.saturating_add(length));
        limits::check("steps", steps, limits::STEPS)?;
        let episodes = lengths.len();
        let terminated = self.column("terminated", episodes, flag)?;
        let won = self.column("won", episodes, flag)?;
        // These are read as text, since `f64` cannot hold every 64-bit integer.
        let exact = |text: String| {
            text.parse::<i64>()
                .map_err(|_| Error::data(format!("array `first_steps`: {text} must be a whole number")))
        };
        let first_steps = self.names("first_steps", Some(episodes))?;
        let first_steps =
            first_steps.map(|steps| steps.into_iter().map(exact).collect::<Result<Vec<_>>>()).transpose()?;
        // Each episode has a time for every step, and one more for its final observation.
        let mut times = self.times("", steps + episodes)?.into_iter();
        let names = self.names("episode_names", Some(episodes))?;
        let mut end = 0;
        let header = |(episode, length): (usize, usize)| {
            end += length;
            let name = names.as_ref().map(|names| names[episode].clone());
            let (texts, values) = times.by_ref().take(length + 1).flatten().unzip();
            let timeline = Timeline { texts, values };
            Header {
                rows: end - length..end,
                name: name.filter(|name| *name != episode.to_string()),
                first_step: first_steps.as_ref().map_or(0, |steps| steps[episode]),
                terminated: terminated.as_ref().is_some_and(|flags| flags[episode]),
                won: won.as_ref().map(|flags| flags[episode]),
                timeline: if timeline.values.len() == length + 1 { timeline } else { Timeline::default() },
                ..Header::default()
            }
        };
        Ok(lengths.into_iter().enumerate().map(header).collect())
    }

    fn track(&mut self, agent: usize, headers: &[Header]) -> Result<Track> {
        let episodes = headers.len();
        let steps = headers.last().map_or(0, |header| header.rows.end);
        let name = |kind: &str| format!("{kind}_{agent}");
        let row_width = |array: &Entry<'_>| {
            ensure!(
                array.rows() == steps,
                Error::data,
                "it has {}, but `episode_lengths` adds up to {steps}",
                counted(array.rows(), "row")
            );
            Ok(array.width())
        };
        let (width, rows) = self.required(&name("observations"), |array| {
            let rows = array.rows();
            let with_finals = steps + episodes;
            ensure!(
                rows == steps || rows == with_finals,
                Error::data,
                "it has {}; `episode_lengths` calls for {steps}, or {with_finals} with final observations",
                counted(rows, "row")
            );
            Ok((array.width(), rows))
        })?;
        let (action_width, are_floats, is_flat) = self.required(&name("actions"), |array| {
            Ok((row_width(&array)?, array.dtype.is_float(), array.shape.len() == 1))
        })?;
        let parts = self.parts(agent, action_width)?;
        let choices = self.optional(&name("action_masks"), |array| row_width(&array))?;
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
        track.actions = self.required(&name("actions"), |array| array.floats())?;
        let masked = parts.as_ref().and_then(ActionSpace::choices).or(choices.filter(|_| action_width == 1));
        ensure!(
            choices.is_none() || choices == masked,
            Error::data,
            "`{}` needs discrete actions, and with several parts, `{}` that add up to its width",
            name("action_masks"),
            name("action_counts")
        );
        let all_whole = || {
            track
                .present_rows()
                .all(|row| !track.actions[row].is_finite() || track.actions[row].fract() == 0.0)
        };
        if let Some(parts) = parts.clone().filter(|_| choices.is_some() && action_width > 1) {
            track.space.actions = parts;
        } else if choices.is_none() && (!are_floats || parts.is_some() || is_flat && all_whole()) {
            // The actions are discrete. `Track::infer_actions` finds their ranges later.
            track.space.actions = ActionSpace::of_parts(vec![(0, 0); action_width]);
        }
        track.waiting = self.column(&name("waiting"), steps, flag)?.unwrap_or_default();
        if track.present.is_empty() {
            track.present = track.waiting.iter().map(|waits| !waits).collect();
        }
        let positions = self.optional(&name("positions"), |array| {
            ensure!(row_width(&array)? == 2, Error::data, "it must have two values a step");
            array.values(|_, value| Ok(value))
        })?;
        track.positions = positions.unwrap_or_default().as_chunks().0.to_vec();
        track.times = self.times(&format!("_{agent}"), steps)?;
        track.space.names.observations =
            self.names(&name("observation_names"), Some(width))?.unwrap_or_default();
        track.space.names.actions =
            self.names(&name("action_names"), Some(action_width))?.unwrap_or_default();
        let choice_names = (0..track.space.actions.parts().count())
            .map(|part| self.names(&format!("choice_names_{agent}_{part}"), None));
        let choice_names: Vec<Option<Vec<String>>> = choice_names.collect::<Result<_>>()?;
        if choice_names.iter().any(Option::is_some) {
            track.space.names.choices = choice_names.into_iter().map(Option::unwrap_or_default).collect();
        }
        track.subtasks = self.column(&name("subtasks"), steps, label)?.unwrap_or_default();
        track.rewards = self.column(&name("rewards"), steps, float)?.unwrap_or_default();
        track.masks = self.optional(&name("action_masks"), |array| array.values(flag))?.unwrap_or_default();
        track.subtask_names = self.names(&name("subtask_names"), None)?.unwrap_or_default();
        track.observations = self.required(&name("observations"), |array| array.floats())?;
        limits::check("subtasks", track.subtask_names.len(), limits::SUBTASKS)?;
        // Rounding to `f32` matters only for doubles and integers far from 0. Those are read again for the remainders.
        let is_wide = self
            .required(&name("observations"), |array| Ok(array.dtype.size >= 8 || !array.dtype.is_float()))?;
        if is_wide && has_large_offset(&track.observations, width) {
            track.remainders =
                self.required(&name("observations"), |array| array.values(|_, value| Ok(remainder(value))))?;
            let exact = |column: usize| {
                let pairs = track.observations.iter().zip(&track.remainders).skip(column).step_by(width);
                pairs.map(|(&value, &rest)| f64::from(value) + f64::from(rest))
            };
            if !(0..width).any(|column| needs_remainders(exact(column), rows)) {
                track.remainders = Vec::new();
            }
        }
        track.final_observations = vec![None; episodes];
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
            track.final_observations[episode] = Some(track.observations[end..end + width].into());
        }
        track.observations.copy_within(start..end, rows.start * width);
        if !track.remainders.is_empty() {
            track.remainders.copy_within(start..end, rows.start * width);
        }
    }
    track.observations.truncate(track.len() * width);
    track.remainders.truncate(track.len() * width);
}

/// Whether some column varies little for its size: in a sample, its interquartile range is at most 1 % of its lower
/// quartile.
fn has_large_offset(values: &[f32], width: usize) -> bool {
    (0..width).any(|column| {
        let sample = values.iter().skip(column).step_by(width * (values.len() / width).div_ceil(64).max(1));
        let mut sample: Vec<f32> =
            sample.copied().filter(|value| value.is_finite() && *value != 0.0).collect();
        sample.sort_by(f32::total_cmp);
        let quartile = |which: usize| sample.get(sample.len() * which / 4).copied().unwrap_or(0.0);
        quartile(1).abs() > 1.0 && quartile(3) - quartile(1) <= 0.01 * quartile(1).abs()
    })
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
