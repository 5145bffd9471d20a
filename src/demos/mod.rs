//! Recordings of a team: validated episodes, and the files that hold them.

mod adapt;
mod authors;
mod filed_label;
mod format;
mod labels;
mod matching;
mod npy;
mod npz;
mod pickle;
mod positions;
mod record;
mod resampling;
mod selection;
mod source;
mod summary;
mod table;
mod time;
mod track;
#[cfg(feature = "report")]
mod video;
mod view;
mod warnings;

use std::fs::File;
use std::io::{BufReader, Cursor};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use filed_label::{FiledLabel, LabelFile};
pub use format::Format;
pub(crate) use positions::METRES_IN_A_DEGREE;
pub use record::Recorder;
pub(crate) use resampling::{TimeUnit, resampled_step};
pub use source::{Frame, Source};
#[cfg(feature = "report")]
pub(crate) use source::{MISSING_CELLS, NO_LABEL};
pub use summary::{AgentSummary, Summary};
pub use table::{Columns, Files};
pub(crate) use table::{derived, movement, points};
use time::Clock;
pub use time::{DateOrder, Unit};
use track::Track;
pub use view::{Episode, Trajectory};
pub(crate) use warnings::Concern;

use crate::env::check_values;
use crate::error::{Error, Place, Result, ensure};
use crate::space::{self, AgentSpace};
use crate::{files, limits};

/// What is known of an episode as a whole.
#[derive(Clone, Debug, Default, PartialEq)]
struct Header {
    rows: std::ops::Range<usize>,
    name: Option<String>,
    /// The number that the file gives its first step.
    first_step: i64,
    terminated: bool,
    won: Option<bool>,
    timeline: time::Timeline,
    file: SourceFile,
}

/// The file of a folder that an episode came from. It is not part of the data, so any two are equal.
#[derive(Clone, Debug, Default)]
struct SourceFile(Option<PathBuf>);

impl PartialEq for SourceFile {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Episodes of one team: each agent's observations and actions, with subtask labels on any steps or on none.
///
/// A value of this type is always valid. Get one with [`load`](Self::load), [`record`](Self::record) or a
/// [`Recorder`].
///
/// ```
/// use dtil::demos::Format;
/// use dtil::{Columns, Demonstrations};
///
/// let table = "day,frame,otter,x,y\nmon,0,mia,0.0,0.0\nmon,1,mia,0.5,0.1\nmon,2,mia,0.9,0.3\ntue,0,mia,4.0,1.0\ntue,1,mia,4.0,1.1\n";
/// let columns = Columns::from_toml("episode = 'day'\nstep = 'frame'\nagent = 'otter'\nmovement = ['x', 'y']")?;
/// // From files, these are `load_with` and `with_labels`.
/// let demos = Demonstrations::from_bytes_with(table.as_bytes(), Format::Csv, &columns)?
///     .with_label_bytes(["episode,agent,start,end,subtask\nmon,mia,0,1,swim\n".as_bytes()])?;
///
/// let mia = demos.episode(0).agent(0);
/// assert_eq!(mia.observation(1), [0.5, 0.1]);
/// assert_eq!([mia.subtask(1), mia.subtask(2)], [Some(0), None]);
/// assert_eq!(demos.subtask_names(0), ["swim"]);
/// assert_eq!(demos.select_named(["tue"])?.step_count(), 2);
/// # Ok::<(), dtil::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Demonstrations {
    headers: Vec<Header>,
    /// Copies share these until one of them changes.
    tracks: Arc<Vec<Track>>,
    source: Option<PathBuf>,
    /// What the reader had to assume.
    notes: Vec<String>,
    /// What the reader was told about the table's columns.
    columns: Option<Columns>,
    id_columns: [Option<String>; 4],
    clock: Clock,
}

/// Compares the data, wherever it came from.
impl PartialEq for Demonstrations {
    fn eq(&self, other: &Self) -> bool {
        self.headers == other.headers && self.tracks == other.tracks
    }
}

impl Demonstrations {
    /// Reads an NPZ file, a pickle, a table or a folder of tables. Nothing in them is ever executed.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Data`], with the place, if it is faulty or its columns are unclear.
    /// A format whose feature is off is an error too.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::load_with(path, &Columns::default())
    }

    /// [`load`](Self::load), with a description of the tables' columns.
    ///
    /// # Errors
    /// As [`load`](Self::load), or if the columns contradict each other or are not in the table.
    pub fn load_with(path: impl AsRef<Path>, columns: &Columns) -> Result<Self> {
        let path = path.as_ref();
        let read = || match if path.is_dir() { Format::Csv } else { Format::of_file(path)? } {
            Format::Npz => npz::read(BufReader::new(File::open(path).map_err(Error::io(path))?))?
                .with_keys_for_arrays(columns),
            Format::Pickle => authors::read(&files::read(path)?)?.with_keys_for_arrays(columns),
            _ => {
                let whole = path.canonicalize().map_err(Error::io(path))?;
                let name = if path.is_dir() { whole.file_name() } else { path.file_stem() };
                table::read(
                    vec![Source::Path(path.into())],
                    &name.unwrap_or_default().to_string_lossy(),
                    columns,
                )
            }
        };
        let demos = read().map_err(source::in_file(Some(path)))?;
        Ok(Self { source: Some(path.to_owned()), ..demos })
    }

    /// Reads a file's bytes from memory.
    ///
    /// # Errors
    /// As [`load`](Self::load).
    pub fn from_bytes(bytes: &[u8], format: Format) -> Result<Self> {
        Self::from_bytes_with(bytes, format, &Columns::default())
    }

    /// [`from_bytes`](Self::from_bytes), with a description of a table's columns.
    ///
    /// # Errors
    /// As [`load_with`](Self::load_with).
    pub fn from_bytes_with(bytes: &[u8], format: Format, columns: &Columns) -> Result<Self> {
        match format {
            Format::Npz => npz::read(Cursor::new(bytes))?.with_keys_for_arrays(columns),
            Format::Pickle => authors::read(bytes)?.with_keys_for_arrays(columns),
            _ => Self::from_sources([Source::Bytes(bytes.into())], columns),
        }
    }

    /// Reads several tables together, as the files of a folder are read.
    ///
    /// # Errors
    /// As [`load_with`](Self::load_with).
    pub fn from_sources(sources: impl IntoIterator<Item = Source>, columns: &Columns) -> Result<Self> {
        table::read(sources.into_iter().collect(), "0", columns)
    }

    /// Applies a columns file to data that came as arrays. Only its keys about labels and times mean anything there.
    fn with_keys_for_arrays(mut self, columns: &Columns) -> Result<Self> {
        columns.check()?;
        let for_labels = columns.for_labels();
        if !columns.is_remembered && *columns != for_labels {
            self.notes.push("this is not a table, so only the keys about labels and times apply, such as `rate` and `unmarked`".into());
        }
        let texts = self.headers.iter().flat_map(|header| &header.timeline.texts);
        self.clock = Clock::of_texts(
            texts.map(|text| &text[..]),
            self.episode(0).time_value(0),
            columns.unit.or(self.clock.unit.filter(|&unit| unit != Unit::Frames)),
            columns.dates,
        );
        Ok(self.described_by(for_labels))
    }

    /// What the reader was told about the table's columns. A team that learns from it remembers them.
    pub fn columns(&self) -> Option<&Columns> {
        self.columns.as_ref()
    }

    /// The same data, which a team will remember to have come from a table with these columns. NPZ does not keep them.
    pub fn described_by(self, columns: Columns) -> Self {
        Self {
            columns: (columns != Columns::default()).then_some(Columns { is_remembered: true, ..columns }),
            ..self
        }
    }

    /// The table's columns for the episode, the step, the agent and the subtask, whether told or guessed.
    pub fn id_columns(&self) -> &[Option<String>; 4] {
        &self.id_columns
    }

    /// Writes NPZ or CSV, as the extension says. A failure leaves any old file whole.
    ///
    /// # Errors
    /// [`Error::Settings`] for any other extension, and [`Error::Io`] if the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        match Format::of_name(path) {
            Some(Format::Npz) => files::replace(path, |file| npz::write(self, file)),
            Some(Format::Csv) => files::replace(path, |file| table::write(self, file)),
            _ => Err(Error::Settings(format!("{}: the name must end in .npz or .csv", path.display()))),
        }
    }

    /// How many episodes there are.
    pub fn episode_count(&self) -> usize {
        self.headers.len()
    }

    /// How many steps there are in all.
    pub fn step_count(&self) -> usize {
        self.headers.last().map_or(0, |header| header.rows.end)
    }

    /// The mean over the episodes of all agents' rewards, or `None` if there are no rewards. It counts a reward that
    /// the team shares once for each agent.
    pub fn mean_return(&self) -> Option<f64> {
        let trajectories = self
            .episodes()
            .flat_map(|episode| (0..self.agent_count()).map(move |agent| episode.agent(agent)));
        let rewards = trajectories.flat_map(|own| own.steps().filter_map(move |step| own.reward(step)));
        Some(rewards.map(f64::from).reduce(|total, reward| total + reward)? / self.episode_count() as f64)
    }

    /// How many agents the team has.
    pub fn agent_count(&self) -> usize {
        self.tracks.len()
    }

    /// Each agent's shape: inferred from the file, unless an environment gave it.
    pub fn spaces(&self) -> Vec<AgentSpace> {
        self.tracks.iter().map(|track| track.space.clone()).collect()
    }

    pub(crate) fn space(&self, agent: usize) -> &AgentSpace {
        &self.tracks[agent].space
    }

    /// One episode.
    ///
    /// # Panics
    /// If there is no such episode.
    pub fn episode(&self, index: usize) -> Episode<'_> {
        assert!(index < self.headers.len(), "there is no episode {index} among {}", self.headers.len());
        Episode { demos: self, index }
    }

    /// Every episode, in order.
    pub fn episodes(&self) -> impl ExactSizeIterator<Item = Episode<'_>> + Clone {
        (0..self.headers.len()).map(|index| self.episode(index))
    }

    /// One agent's part in every episode, in order.
    pub(crate) fn trajectories(&self, agent: usize) -> impl Iterator<Item = Trajectory<'_>> + Clone {
        self.episodes().map(move |episode| episode.agent(agent))
    }

    /// The names of an agent's subtasks. Empty where they are only numbered, or there is no such agent.
    pub fn subtask_names(&self, agent: usize) -> &[String] {
        self.tracks.get(agent).map_or(&[], |track| &track.subtask_names)
    }

    /// How many subtasks an agent's labels show: one more than the highest, or 0 with no labels.
    pub(crate) fn labelled_subtasks(&self, agent: usize) -> usize {
        self.tracks[agent].subtasks.iter().max().map_or(0, |&top| (top + 1) as usize)
    }

    /// How many steps have a label, summed over the agents.
    pub(crate) fn labelled_steps(&self) -> usize {
        self.tracks
            .iter()
            .map(|track| track.present_rows().filter_map(|row| track.subtask(row)).count())
            .sum()
    }

    /// Every observation that an agent acted on.
    pub(crate) fn observed(&self, agent: usize) -> impl Iterator<Item = &[f32]> + Clone {
        let track = &self.tracks[agent];
        track.present_rows().map(|row| track.observation(row))
    }

    /// One observation value at every step at which the agent is present and has it.
    pub(crate) fn column(&self, agent: usize, column: usize) -> impl Iterator<Item = f64> + Clone {
        let track = &self.tracks[agent];
        track.present_rows().map(move |row| track.exact(row, column)).filter(|value| !value.is_nan())
    }

    /// Whether a large offset in the agent's observations needs more digits than `f32` has.
    pub(crate) fn has_remainders(&self, agent: usize) -> bool {
        !self.tracks[agent].remainders.is_empty()
    }

    /// Which subtasks an agent's labels show, up to the highest.
    pub(crate) fn shown_subtasks(&self, agent: usize) -> Vec<bool> {
        let (track, mut shown) = (&self.tracks[agent], vec![false; self.labelled_subtasks(agent)]);
        (0..track.subtasks.len()).filter_map(|row| track.subtask(row)).for_each(|label| shown[label] = true);
        shown
    }

    fn tracks_mut(&mut self) -> &mut Vec<Track> {
        Arc::make_mut(&mut self.tracks)
    }

    /// Every action that an agent took.
    pub(crate) fn taken(&self, agent: usize) -> impl Iterator<Item = &[f32]> + Clone {
        let track = &self.tracks[agent];
        track.present_rows().map(|row| track.action(row))
    }

    /// SHA-256 of all that a learner reads, which leaves out rewards, wins and names.
    pub fn digest(&self) -> String {
        let ends: Vec<[u64; 2]> =
            self.headers.iter().map(|header| [header.rows.end as u64, header.terminated.into()]).collect();
        let mut parts: Vec<&[u8]> = vec![bytemuck::cast_slice(&ends)];
        for track in self.tracks.iter() {
            let floats = [&track.observations[..], &track.actions[..]].into_iter();
            parts.extend(
                floats
                    .chain(track.final_observations.iter().flatten().map(|last| &last[..]))
                    .map(bytemuck::cast_slice::<f32, u8>),
            );
            parts.push(bytemuck::cast_slice(&track.subtasks));
            parts.extend([&track.masks[..], &track.present[..]].map(bytemuck::cast_slice::<bool, u8>));
        }
        files::digest(parts)
    }

    /// Builds demonstrations from what a reader found, with the spaces inferred.
    fn infer(headers: Vec<Header>, mut tracks: Vec<Track>) -> Result<Self> {
        tracks.iter_mut().for_each(Track::infer_actions);
        Self::validated(headers, tracks)
    }

    fn validated(headers: Vec<Header>, mut tracks: Vec<Track>) -> Result<Self> {
        ensure!(!headers.is_empty(), Error::data, "there are no episodes");
        for track in &mut tracks {
            track.tidy();
            for (last, header) in track.final_observations.iter_mut().zip(&headers) {
                last.take_if(|_| track.present.get(header.rows.end.wrapping_sub(1)) == Some(&false));
            }
        }
        let demos = Self::unchecked(headers, tracks);
        demos.validate().map(|()| demos)
    }

    fn unchecked(headers: Vec<Header>, tracks: Vec<Track>) -> Self {
        Self {
            headers,
            tracks: Arc::new(tracks),
            source: None,
            notes: Vec::new(),
            columns: None,
            id_columns: Default::default(),
            clock: Clock::default(),
        }
    }

    fn validate(&self) -> Result<()> {
        limits::check("steps", self.step_count(), limits::STEPS)?;
        space::check_team(&self.spaces()).map_err(Error::data)?;
        for episode in self.episodes() {
            if episode.is_empty() {
                return Err(Place { episode: Some(episode.name()), ..Place::default() }
                    .fault("the episode has no steps"));
            }
            for (agent, track) in self.tracks.iter().enumerate() {
                let trajectory = episode.agent(agent);
                for step in trajectory.steps() {
                    check_values(trajectory.observation(step), &track.space)
                        .and_then(|()| {
                            track
                                .space
                                .actions
                                .check_recorded(trajectory.action_values(step), trajectory.mask(step))
                        })
                        .map_err(|cause| trajectory.place(step).fault(cause))?;
                    let names = track.subtask_names.len();
                    if let Some(label) = trajectory.subtask(step).filter(|&label| names > 0 && label >= names)
                    {
                        return Err(trajectory
                            .place(step)
                            .fault(format!("subtask {label} is not one of the {names} named")));
                    }
                }
                if let Some(last) = trajectory.final_observation() {
                    check_values(last, &track.space)
                        .map_err(|cause| trajectory.place(episode.len()).fault(cause))?;
                }
            }
        }
        Ok(())
    }
}
