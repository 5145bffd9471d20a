//! Labels as intervals of time.

mod file;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::Path;

use file::Interval;

use super::clock::Clock;
use super::track::UNKNOWN;
use super::{Demonstrations, Header};
use crate::error::{Error, Place, Result, ensure};
use crate::text::listed;
use crate::{files, limits};

/// Times that differ by less than this are equal, whatever rounding did to them.
const SLACK: f64 = 1e-6;

/// Some rows, and the number of the interval that labels them.
type Claim = (Range<usize>, usize);

impl Demonstrations {
    /// Adds the labels in files of intervals, or of BORIS's events. `docs/data.md` describes both. Labels that
    /// overlap are an error, and [`notes`](Self::notes) says which fell outside the recordings.
    pub fn with_labels(self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        let read = |path: &Path| Ok((Some(path.to_owned()), files::read(path)?));
        let all: Vec<_> = paths.into_iter().map(|path| read(path.as_ref())).collect::<Result<_>>()?;
        self.labelled_by(all.iter().map(|(path, bytes)| (path.as_deref(), &bytes[..])))
    }

    /// The same for the bytes of such files.
    pub fn with_label_bytes<'a>(self, files: impl IntoIterator<Item = &'a [u8]>) -> Result<Self> {
        self.labelled_by(files.into_iter().map(|bytes| (None, bytes)))
    }

    fn labelled_by<'a>(mut self, files: impl Iterator<Item = (Option<&'a Path>, &'a [u8])>) -> Result<Self> {
        let (mut intervals, mut clock) = (Vec::new(), Clock::default());
        self.headers.iter().flat_map(|header| &header.timeline.texts).for_each(|text| clock.observe(text));
        let mut files = files.peekable();
        if files.peek().is_none() {
            return Ok(self);
        }
        for (path, bytes) in files {
            let in_file =
                |error: Error| error.within(Place { file: path.map(Path::to_owned), ..Place::default() });
            let (mut own, notes) = file::read(bytes, path, clock.day_first).map_err(in_file)?;
            self.notes.extend(notes);
            self.settle_units(&mut own)?;
            let names: BTreeSet<String> = self.episodes().map(|episode| episode.name()).collect();
            if names.len() == 1 && own.iter().all(|interval| interval.episode == own[0].episode) {
                own.iter_mut().for_each(|interval| interval.episode = self.episode(0).name());
            }
            intervals.extend(own);
        }
        let claims = self.claims(&intervals)?;
        for (agent, claims) in claims.into_iter().enumerate().filter(|(_, claims)| !claims.is_empty()) {
            self.label_agent(agent, &claims, &intervals)?;
        }
        self.validate().map(|()| self)
    }

    /// Turns seconds into the units of the steps. Fractions among whole-numbered steps are seconds too.
    fn settle_units(&mut self, intervals: &mut [Interval]) -> Result<()> {
        let is_counted =
            |header: &Header| header.timeline.texts.iter().all(|text| text.parse::<i64>().is_ok());
        let steps_are_counted = self.headers.iter().all(is_counted);
        let told = self.columns.as_ref().and_then(|columns| columns.rate);
        let has_fractions =
            intervals.iter().any(|interval| interval.start.fract() != 0.0 || interval.end.fract() != 0.0);
        let mut note = None;
        for interval in
            intervals.iter_mut().filter(|interval| interval.in_seconds || has_fractions && steps_are_counted)
        {
            if !steps_are_counted {
                // Seconds into a video count from its first step, where the steps are dates.
                let episode = self
                    .episodes()
                    .find(|episode| episode.name() == interval.episode)
                    .unwrap_or(self.episode(0));
                let origin = if episode.time(0).contains([':', '/']) { episode.time_value(0) } else { 0.0 };
                (interval.start, interval.end) = (interval.start + origin, interval.end + origin);
                continue;
            }
            let unknown = || {
                interval.place().fault("these labels are in seconds, and the steps are whole numbers; give `rate`, the steps a second, in a columns file")
            };
            let rate = told.or(interval.rate).ok_or_else(unknown)?;
            if told.is_none() || !interval.in_seconds {
                note = Some(format!("took the labels' times as seconds, at {rate} steps a second"));
            }
            (interval.start, interval.end, interval.in_seconds) =
                (interval.start * rate, interval.end * rate, true);
        }
        self.notes.extend(note);
        Ok(())
    }

    /// For each agent, the rows that each interval claims, in order.
    fn claims(&mut self, intervals: &[Interval]) -> Result<Vec<Vec<Claim>>> {
        let mut episodes: HashMap<String, Vec<usize>> = HashMap::new();
        self.episodes()
            .enumerate()
            .for_each(|(index, episode)| episodes.entry(episode.name()).or_default().push(index));
        let agents: Vec<String> =
            (0..self.agent_count()).map(|agent| self.space(agent).name_or(agent)).collect();
        let mut claims = vec![Vec::new(); agents.len()];
        let (mut strangers, mut outside) = (BTreeSet::new(), Vec::new());
        for (index, interval) in intervals.iter().enumerate() {
            let whose: Vec<usize> = (0..agents.len())
                .filter(|&agent| interval.agent.as_ref().is_none_or(|name| *name == agents[agent]))
                .collect();
            let Some(parts) = episodes.get(&interval.episode).filter(|_| !whose.is_empty()) else {
                let agent = interval
                    .agent
                    .as_ref()
                    .filter(|_| whose.is_empty())
                    .map(|name| format!("agent `{name}`"));
                strangers.insert(agent.unwrap_or_else(|| format!("episode `{}`", interval.episode)));
                continue;
            };
            let spans: Vec<Range<usize>> = parts
                .iter()
                .map(|&part| self.rows_within(part, interval))
                .filter(|rows| !rows.is_empty())
                .collect();
            outside.extend(spans.is_empty().then_some(interval.line));
            whose
                .into_iter()
                .for_each(|agent| claims[agent].extend(spans.iter().map(|rows| (rows.clone(), index))));
        }
        let strangers = listed(strangers.iter()).map(|names| {
            let (episodes, agents) =
                (listed(self.episodes().map(|episode| episode.name())), listed(agents.iter()));
            format!(
                "the recordings have no {names}; their episodes are {}, and their agents {}",
                episodes.unwrap_or_default(),
                agents.unwrap_or_default()
            )
        });
        let outside =
            listed(outside.iter()).map(|lines| format!("the labels on line {lines} fall on no step"));
        if let Some(first) = intervals.first().filter(|_| claims.iter().all(Vec::is_empty)) {
            return Err(first
                .place()
                .fault(format!("no label can be used: {}", strangers.or(outside).unwrap_or_default())));
        }
        self.notes.extend(
            [strangers, outside].into_iter().flatten().map(|cause| format!("left out some labels: {cause}")),
        );
        for (agent, own) in claims.iter_mut().enumerate() {
            own.sort_by(|left, right| {
                left.0
                    .start
                    .cmp(&right.0.start)
                    .then(intervals[left.1].start.total_cmp(&intervals[right.1].start))
            });
            for later in 1..own.len() {
                let (first, second) = (&intervals[own[later - 1].1], &intervals[own[later].1]);
                // One event may stop at the very moment at which the next starts.
                if first.in_seconds && first.end == second.start {
                    own[later - 1].0.end = own[later - 1].0.end.min(own[later].0.start);
                }
                let other_file = first
                    .file
                    .as_ref()
                    .filter(|_| first.file != second.file)
                    .map_or(String::new(), |file| format!(" of {}", file.display()));
                ensure!(
                    own[later - 1].0.end <= own[later].0.start,
                    |cause| Place { agent: Some(agents[agent].clone()), ..second.place() }.fault(cause),
                    "`{}` overlaps `{}` on line {}{other_file}; an agent has one subtask at a time, and both ends of an interval belong to it",
                    second.subtask,
                    first.subtask,
                    first.line
                );
            }
        }
        Ok(claims)
    }

    fn rows_within(&self, episode: usize, interval: &Interval) -> Range<usize> {
        let Header { rows, timeline, first_step, .. } = &self.headers[episode];
        let steps_before = |time: f64| match timeline.values.is_empty() {
            true => (time - *first_step as f64).ceil().clamp(0.0, rows.len() as f64) as usize,
            false => timeline.values[..rows.len()].partition_point(|&own| own < time),
        };
        let after_end = (interval.end + SLACK).max(interval.end.next_up());
        rows.start + steps_before(interval.start - SLACK)..rows.start + steps_before(after_end)
    }

    fn label_agent(&mut self, agent: usize, claims: &[Claim], intervals: &[Interval]) -> Result<()> {
        let unmarked = self.columns.as_ref().and_then(|columns| columns.unmarked.clone());
        let shown = self.shown_subtasks(agent);
        let mut names: Vec<String> = self.subtask_names(agent).to_vec();
        if names.is_empty() {
            names = (0..shown.len()).filter(|&label| shown[label]).map(|label| label.to_string()).collect();
        }
        let new: BTreeSet<&String> =
            claims.iter().map(|(_, index)| &intervals[*index].subtask).chain(&unmarked).collect();
        names.extend(new.into_iter().filter(|name| !names.contains(name)).cloned().collect::<Vec<_>>());
        let number = |name: &String| {
            name.parse::<usize>()
                .ok()
                .filter(|&number| number < limits::SUBTASKS && number.to_string() == *name)
        };
        let are_numbers =
            self.subtask_names(agent).is_empty() && names.iter().all(|name| number(name).is_some());
        if !are_numbers {
            limits::check("subtasks", names.len(), limits::SUBTASKS)?;
            self.renumber_subtasks(agent, &names);
        }
        let label = |name: &String| {
            if are_numbers { number(name) } else { names.iter().position(|own| own == name) }
                .unwrap_or_default() as i16
        };

        let episodes: Vec<(String, Range<usize>)> =
            self.episodes().map(|episode| (episode.name(), episode.header().rows.clone())).collect();
        let track = &mut self.tracks_mut()[agent];
        track.subtasks.resize(track.len(), UNKNOWN);
        for (rows, index) in claims {
            let (interval, label) = (&intervals[*index], label(&intervals[*index].subtask));
            if let Some(row) = rows.clone().find(|&row| ![UNKNOWN, label].contains(&track.subtasks[row])) {
                let line = track.lines.get(row).map_or(String::new(), |line| format!(" on its line {line}"));
                return Err(interval.place().fault(format!(
                    "`{}` overlaps another label that the recording has{line}",
                    interval.subtask
                )));
            }
            track.subtasks[rows.clone()].fill(label);
        }
        if let Some(unmarked) = unmarked.as_ref().map(label) {
            let labelled: BTreeSet<&String> =
                claims.iter().map(|(_, index)| &intervals[*index].episode).collect();
            for (_, rows) in episodes.into_iter().filter(|(name, _)| labelled.contains(name)) {
                track.subtasks[rows]
                    .iter_mut()
                    .filter(|own| **own == UNKNOWN)
                    .for_each(|own| *own = unmarked);
            }
        }
        track.tidy();
        Ok(())
    }
}
