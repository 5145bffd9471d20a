//! Labels as intervals of time.

mod boris;
mod elan;
mod file;
mod intervals;
mod origin;
mod painting;
mod timing;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use intervals::Labels;
use painting::{Claim, Overlaps, Painter};
use timing::Timed;

use super::LabelFile;
use super::source::{Expected, Opened, Source, Table, in_file};
use super::time::Origin;
use super::{Demonstrations, Trajectory};
use crate::error::{DataErrorKind, Error, Result};
use crate::text::{counted, listed, look_alike_note};

impl Demonstrations {
    /// Adds labels from files of intervals, or from the exports of BORIS or ELAN. `docs/labels.md` describes the
    /// formats. Afterwards, [`notes`](Self::notes) says what was assumed or left out.
    ///
    /// # Errors
    /// Fails if a file cannot be read or is not a valid table of labels, if its times cannot be converted to the
    /// recording's, or if there are labels but none falls on a step. Also fails if different labels overlap within
    /// one file and [`Columns::behaviours`](crate::Columns::behaviours) does not rank them, if a label contradicts
    /// one that the recording already has, or if an agent gets more than
    /// [`limits::SUBTASKS`](crate::limits::SUBTASKS) subtasks.
    pub fn with_labels(self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        self.with_labels_from(paths.into_iter().map(|path| Source::Path(path.as_ref().into())))
    }

    /// Adds labels from files that are already in memory. See [`with_labels`](Self::with_labels).
    ///
    /// # Errors
    /// Fails in the same cases as [`with_labels`](Self::with_labels).
    pub fn with_label_bytes<'a>(self, files: impl IntoIterator<Item = &'a [u8]>) -> Result<Self> {
        self.with_labels_from(files.into_iter().map(|bytes| Source::Bytes(bytes.into())))
    }

    /// Adds labels from tables of any [`Source`]. See [`with_labels`](Self::with_labels).
    ///
    /// # Errors
    /// Fails in the same cases as [`with_labels`](Self::with_labels).
    pub fn with_labels_from(mut self, sources: impl IntoIterator<Item = Source>) -> Result<Self> {
        let expected = Expected { header_names: &file::HEADER_NAMES, headerless: &elan::names };
        let Opened { tables, notes } =
            Opened::all(sources.into_iter().collect(), expected).map_err(|error| match error {
                Error::Data { place, kind: DataErrorKind::NoHeader, .. } => file::no_header().within(*place),
                other => other,
            })?;
        if tables.is_empty() {
            return Ok(self);
        }
        self.notes.extend(notes);
        let (mut intervals, files) = self.intervals_of(&tables)?;
        self.keep_listed_behaviours(&mut intervals);
        let mut painter = Painter {
            tables: &tables,
            files,
            columns: self.columns.clone().unwrap_or_default(),
            overlaps: Overlaps::default(),
        };
        for (agent, claims) in self.claims(&intervals, &tables)?.into_iter().enumerate() {
            if !claims.is_empty() {
                painter.label(&mut self, agent, claims)?;
            }
        }
        let Overlaps { shared, agreed, touched } = painter.overlaps;
        if touched {
            self.notes
                .push("some intervals end where the next starts, and the later one takes that step".into());
        }
        if shared > 0 {
            let percent = 100.0 * agreed as f64 / shared as f64;
            self.notes.push(format!(
                "the files of labels agree on {agreed} of the {} that they share, \
                 an agreement of {percent:.0} %; the rest are unknown",
                counted(shared, "step")
            ));
        }
        let names = (0..self.agent_count()).flat_map(|agent| self.subtask_names(agent));
        let look_alikes = look_alike_note("subtasks", names).filter(|note| !self.notes.contains(note));
        self.notes.extend(look_alikes);
        self.validate().map(|()| self)
    }

    /// Reads the intervals of all the tables. Also returns a description of each table's file.
    fn intervals_of(&mut self, tables: &[Table]) -> Result<(Vec<Timed>, Vec<Arc<LabelFile>>)> {
        let episodes: BTreeSet<String> = self.episodes().map(|episode| episode.name()).collect();
        let read = |number: usize| {
            let mut labels = Labels::read(&tables[number], number, self, &episodes)?;
            labels.undo_offsets(self.clock.origin == Origin::Epoch);
            labels.split_among_videos(&episodes, &tables[number]).map(|()| labels)
        };
        let files =
            (0..tables.len()).map(|number| read(number).map_err(in_file(tables[number].file.as_deref())));
        let mut files: Vec<Labels> = files.collect::<Result<_>>()?;
        self.assign_to_first_episode(&mut files, &episodes, tables);
        let mut all_intervals = Vec::new();
        let mut origins = Vec::new();
        for (mut labels, table) in files.into_iter().zip(tables) {
            let intervals = timing::convert_intervals(&mut labels, table, self)
                .map_err(in_file(table.file.as_deref()))?;
            let file = LabelFile::new(&labels, table, &intervals);
            let unmarked = self.columns().and_then(|columns| columns.unmarked.as_ref());
            if let Some(subtask) = unmarked.filter(|_| file.is_written_by_dtil && !file.is_from_page) {
                labels.notes.push(format!(
                    "`unmarked` makes `{subtask}` of all the time that it leaves out in its episodes; if it has only \
                     suggested stretches, add a column `checked`, and that time stays unknown"
                ));
            }
            for note in labels.notes.into_iter().map(|note| format!("{}: {note}", file.name)) {
                if !self.notes.contains(&note) {
                    self.notes.push(note);
                }
            }
            all_intervals.extend(intervals);
            origins.push(Arc::new(file));
        }
        Ok((all_intervals, origins))
    }

    /// If no label names an episode of the recording, moves all labels to the first episode, provided that the
    /// recording has only one and the labels name at most one, or the labels are a single ELAN export that names none.
    fn assign_to_first_episode(&self, files: &mut [Labels], episodes: &BTreeSet<String>, tables: &[Table]) {
        let intervals = || files.iter().flat_map(|labels| &labels.intervals);
        let named: BTreeSet<&String> = intervals()
            .filter(|interval| files[interval.table].names_episodes)
            .map(|interval| &interval.episode)
            .collect();
        // ELAN's export of a single file has no column for the episode.
        let is_lone_elan = matches!(tables, [table] if table.names[0] == elan::TIER) && named.is_empty();
        let are_for_first = episodes.len() == 1 && named.len() <= 1 || is_lone_elan;
        if !are_for_first || intervals().any(|interval| episodes.contains(&interval.episode)) {
            return;
        }
        let first = self.episode(0).name();
        if let Some(name) = named.first() {
            let note = format!("took the labels' episode `{name}` for the recording's only one");
            files[0].notes.push(note);
        } else if episodes.len() > 1 {
            files[0].notes.push(format!(
                "it names no episode, so its labels were put on the first, {first}; \
                 for another, name the file after that"
            ));
        }
        for interval in files.iter_mut().flat_map(|labels| &mut labels.intervals) {
            interval.episode.clone_from(&first);
        }
    }

    /// Keeps the labels that `behaviours` lists, if it lists any.
    fn keep_listed_behaviours(&mut self, intervals: &mut Vec<Timed>) {
        let Some(columns) = &self.columns else { return };
        let names: BTreeSet<String> = intervals.iter().map(|timed| timed.interval.subtask.clone()).collect();
        let unseen = columns.behaviours.iter().filter(|name| !names.contains(*name));
        let unseen = listed(unseen.map(|name| format!("`{name}`")));
        self.notes.extend(columns.unlisted_note(&names));
        self.notes.extend(unseen.map(|names| format!("`behaviours` lists {names}, which no label has")));
        intervals.retain(|timed| columns.rank_of(&timed.interval.subtask).is_some());
    }

    /// For each agent, the rows that each interval covers. Intervals that cover none are left out with a note, and
    /// it is an error if that leaves nothing.
    fn claims<'a>(&mut self, intervals: &'a [Timed], tables: &[Table]) -> Result<Vec<Vec<Claim<'a>>>> {
        // A gap cuts a recording into several episodes of the same name.
        let mut episodes: HashMap<String, Vec<usize>> = HashMap::new();
        for (index, episode) in self.episodes().enumerate() {
            episodes.entry(episode.name()).or_default().push(index);
        }
        let agents: Vec<String> =
            (0..self.agent_count()).map(|agent| self.space(agent).name_or(agent)).collect();
        let mut claims = vec![Vec::new(); agents.len()];
        // If the recording has a single, unnamed agent and the labels name a single agent, they are the same one.
        let named: BTreeSet<&String> =
            intervals.iter().filter_map(|timed| timed.interval.agent.as_ref()).collect();
        let is_alone = agents.len() == 1 && self.space(0).name.is_none() && named.len() == 1;
        if let Some(&name) = named.first()
            && is_alone
            && *name != agents[0]
        {
            self.notes.push(format!("took the labels' agent `{name}` for the recording's only one"));
        }
        let mut unknown_names = BTreeSet::new();
        let mut lines_outside = Vec::new();
        for timed @ Timed { interval, .. } in intervals {
            let applies_to = |&agent: &usize| {
                is_alone || interval.agent.as_ref().is_none_or(|name| *name == agents[agent])
            };
            let labelled_agents: Vec<usize> = (0..agents.len()).filter(applies_to).collect();
            let Some(parts) = episodes.get(&interval.episode).filter(|_| !labelled_agents.is_empty()) else {
                unknown_names.insert(match &interval.agent {
                    Some(name) if labelled_agents.is_empty() => format!("agent `{name}`"),
                    _ => format!("episode `{}`", interval.episode),
                });
                continue;
            };
            let mut is_inside = false;
            for &agent in &labelled_agents {
                for &episode in parts {
                    let rows = rows_within(self.episode(episode).agent(agent), timed);
                    if !rows.is_empty() {
                        is_inside = true;
                        claims[agent].push(Claim { episode, rows, timed });
                    }
                }
            }
            if !is_inside {
                lines_outside.push(interval.line);
            }
        }
        let unknown = listed(unknown_names.iter()).map(|names| {
            let mut episodes: Vec<String> = self.episodes().map(|episode| episode.name()).collect();
            episodes.dedup();
            let [episodes, agents] = [episodes, agents].map(|names| listed(names.iter()).unwrap_or_default());
            format!(
                "the recordings have no {names}; their episodes are {episodes}, and their agents {agents}"
            )
        });
        let outside =
            listed(lines_outside.iter()).map(|lines| format!("the labels on line {lines} fall on no step"));
        if let Some(Timed { interval, .. }) = intervals.first()
            && claims.iter().all(Vec::is_empty)
        {
            let advice = "`label_unit` in a columns file says what their times count";
            let cause = unknown.or(outside.map(|cause| format!("{cause}; {advice}"))).unwrap_or_default();
            let place = tables[interval.table].place(interval.line);
            return Err(place.fault(format!("no label can be used: {cause}")));
        }
        for cause in [unknown, outside].into_iter().flatten() {
            self.notes.push(format!("left out some labels: {cause}"));
        }
        Ok(claims)
    }
}

/// The rows of an agent's steps that lie within an interval, by the agent's own clock.
fn rows_within(trajectory: Trajectory<'_>, timed: &Timed) -> Range<usize> {
    let rows = &trajectory.episode().header().rows;
    let steps_before = |time: f64| {
        let (mut low, mut high) = (0, rows.len());
        while low < high {
            let middle = low.midpoint(high);
            if trajectory.time_value(middle) < time {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        rows.start + low
    };
    let [start, end] = timed.span;
    steps_before(start - timed.slack)..steps_before((end + timed.slack).max(end.next_up()))
}
