//! Labels as intervals of time.

mod boris;
mod elan;
mod file;
mod origin;
mod painting;
mod timing;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use file::Labels;
#[cfg(feature = "report")]
pub(crate) use file::NO_LABEL;
pub(crate) use origin::{FiledLabel, LabelFile};
use painting::{Claim, Overlaps, Painter};
use timing::Timed;

use super::source::{Expected, Opened, Source, Table, in_file};
use super::time::Origin;
use super::{Demonstrations, Trajectory};
use crate::error::{DataErrorKind, Error, Result};
use crate::text::{listed, look_alike_note};

impl Demonstrations {
    /// Adds the labels in files of intervals, or in the exports of BORIS or ELAN. `docs/labels.md` describes them.
    /// [`notes`](Self::notes) then says what was assumed or left out.
    pub fn with_labels(self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        self.with_labels_from(paths.into_iter().map(|path| Source::Path(path.as_ref().into())))
    }

    /// The same for the bytes of such files.
    pub fn with_label_bytes<'a>(self, files: impl IntoIterator<Item = &'a [u8]>) -> Result<Self> {
        self.with_labels_from(files.into_iter().map(|bytes| Source::Bytes(bytes.into())))
    }

    /// The same for tables from any source.
    pub fn with_labels_from(mut self, sources: impl IntoIterator<Item = Source>) -> Result<Self> {
        let expected = Expected { telltales: &file::TELLTALES, headerless: &elan::names };
        let Opened { tables, notes } =
            Opened::all(sources.into_iter().collect(), expected).map_err(|error| match error {
                Error::Data { place, kind: DataErrorKind::NoHeader, .. } => file::no_header().within(*place),
                other => other,
            })?;
        if tables.is_empty() {
            return Ok(self);
        }
        self.notes.extend(notes);
        let (mut all, files) = self.intervals_of(&tables)?;
        self.keep_wanted(&mut all);
        let mut painter = Painter {
            tables: &tables,
            files,
            columns: self.columns.clone().unwrap_or_default(),
            overlaps: Overlaps::default(),
        };
        for (agent, claims) in
            self.claims(&all, &tables)?.into_iter().enumerate().filter(|(_, claims)| !claims.is_empty())
        {
            painter.label(&mut self, agent, claims)?;
        }
        let Overlaps { shared, agreed, touched } = painter.overlaps;
        self.notes.extend(
            touched.then(|| {
                "some intervals end where the next starts, and the later one takes that step".into()
            }),
        );
        self.notes.extend((shared > 0).then(|| {
            let share = 100.0 * agreed as f64 / shared as f64;
            format!("the files of labels agree on {agreed} of the {shared} steps that they share, an agreement of {share:.0} %; the rest are unknown")
        }));
        let names = (0..self.agent_count()).flat_map(|agent| self.subtask_names(agent));
        let twins = look_alike_note("subtasks", names).filter(|note| !self.notes.contains(note));
        self.notes.extend(twins);
        self.validate().map(|()| self)
    }

    /// The intervals of all the tables, and what is known of each table as a whole.
    fn intervals_of(&mut self, tables: &[Table]) -> Result<(Vec<Timed>, Vec<Arc<LabelFile>>)> {
        let episodes: BTreeSet<String> = self.episodes().map(|episode| episode.name()).collect();
        let read = |number: usize| {
            let mut labels = Labels::read(&tables[number], number, self)?;
            labels.undo_offsets(self.clock.origin == Origin::Epoch);
            labels.share_among_videos(&episodes, &tables[number]).map(|()| labels)
        };
        let files =
            (0..tables.len()).map(|number| read(number).map_err(in_file(tables[number].file.as_deref())));
        let mut files: Vec<Labels> = files.collect::<Result<_>>()?;
        self.adopt_strangers(&mut files, &episodes, tables);
        let (mut all, mut origins) = (Vec::new(), Vec::new());
        for (mut labels, table) in files.into_iter().zip(tables) {
            let intervals =
                timing::timed(&mut labels, table, self).map_err(in_file(table.file.as_deref()))?;
            let file = LabelFile::new(&labels, table, &intervals);
            let unmarked = self.columns().and_then(|columns| columns.unmarked.as_ref());
            labels.notes.extend(unmarked.filter(|_| file.is_our_own && !file.is_from_page).map(|subtask| {
                format!(
                    "`unmarked` makes `{subtask}` of all the time that it leaves out in its episodes; if it has only \
                     suggested stretches, add a column `checked`, and that time stays unknown"
                )
            }));
            for note in labels.notes.into_iter().map(|note| format!("{}: {note}", file.name)) {
                self.notes.extend((!self.notes.contains(&note)).then_some(note));
            }
            all.extend(intervals);
            origins.push(Arc::new(file));
        }
        Ok((all, origins))
    }

    /// Puts the labels on the first episode, if none of them fits any by name and they can only be meant for that one.
    fn adopt_strangers(&self, files: &mut [Labels], episodes: &BTreeSet<String>, tables: &[Table]) {
        let intervals = || files.iter().flat_map(|labels| &labels.intervals);
        let named: BTreeSet<&String> = intervals()
            .filter(|interval| files[interval.table].names_episodes)
            .map(|interval| &interval.episode)
            .collect();
        // ELAN has no place for the episode.
        let is_lone_elan = matches!(tables, [table] if table.names[0] == elan::TIER) && named.is_empty();
        let are_for_first = episodes.len() == 1 && named.len() <= 1 || is_lone_elan;
        if !are_for_first || intervals().any(|interval| episodes.contains(&interval.episode)) {
            return;
        }
        let first = self.episode(0).name();
        let note = match named.first() {
            Some(name) => Some(format!("took the labels' episode `{name}` for the recording's only one")),
            None => (episodes.len() > 1).then(|| {
                format!("it names no episode, so its labels were put on the first, {first}; for another, name the file after that")
            }),
        };
        files[0].notes.extend(note);
        for interval in files.iter_mut().flat_map(|labels| &mut labels.intervals) {
            interval.episode.clone_from(&first);
        }
    }

    /// Keeps the labels that `behaviours` lists, if it lists any.
    fn keep_wanted(&mut self, all: &mut Vec<Timed>) {
        let Some(columns) = &self.columns else { return };
        let names: BTreeSet<String> = all.iter().map(|timed| timed.interval.subtask.clone()).collect();
        let quoted = |name: &String| format!("`{name}`");
        let dropped = listed(names.iter().filter(|name| columns.rank_of(name).is_none()).map(quoted));
        let unseen = listed(columns.behaviours.iter().filter(|name| !names.contains(*name)).map(quoted));
        self.notes.extend(
            dropped.map(|names| format!("left out the labels {names}, which `behaviours` does not list")),
        );
        self.notes.extend(unseen.map(|names| format!("`behaviours` lists {names}, which no label has")));
        all.retain(|timed| columns.rank_of(&timed.interval.subtask).is_some());
    }

    /// For each agent, the rows that each interval claims.
    fn claims<'a>(&mut self, all: &'a [Timed], tables: &[Table]) -> Result<Vec<Vec<Claim<'a>>>> {
        let mut episodes: HashMap<String, Vec<usize>> = HashMap::new();
        self.episodes()
            .enumerate()
            .for_each(|(index, episode)| episodes.entry(episode.name()).or_default().push(index));
        let agents: Vec<String> =
            (0..self.agent_count()).map(|agent| self.space(agent).name_or(agent)).collect();
        let mut claims = vec![Vec::new(); agents.len()];
        // Where the recording and the labels have one agent each, an unnamed one takes any name.
        let named: BTreeSet<&String> = all.iter().filter_map(|timed| timed.interval.agent.as_ref()).collect();
        let is_alone = agents.len() == 1 && self.space(0).name.is_none() && named.len() == 1;
        let renamed = named.first().filter(|name| is_alone && ***name != agents[0]);
        self.notes.extend(
            renamed.map(|name| format!("took the labels' agent `{name}` for the recording's only one")),
        );
        let (mut strangers, mut outside) = (BTreeSet::new(), Vec::new());
        for timed @ Timed { interval, .. } in all {
            let is_theirs = |&agent: &usize| {
                is_alone || interval.agent.as_ref().is_none_or(|name| *name == agents[agent])
            };
            let whose: Vec<usize> = (0..agents.len()).filter(is_theirs).collect();
            let Some(parts) = episodes.get(&interval.episode).filter(|_| !whose.is_empty()) else {
                let agent = interval
                    .agent
                    .as_ref()
                    .filter(|_| whose.is_empty())
                    .map(|name| format!("agent `{name}`"));
                strangers.insert(agent.unwrap_or_else(|| format!("episode `{}`", interval.episode)));
                continue;
            };
            let mut is_inside = false;
            for (agent, &part) in whose.iter().flat_map(|&agent| parts.iter().map(move |part| (agent, part)))
            {
                let rows = rows_within(self.episode(part).agent(agent), timed);
                is_inside |= !rows.is_empty();
                claims[agent].extend((!rows.is_empty()).then_some(Claim { episode: part, rows, timed }));
            }
            outside.extend((!is_inside).then_some(interval.line));
        }
        let strangers = listed(strangers.iter()).map(|names| {
            let mut episodes: Vec<String> = self.episodes().map(|episode| episode.name()).collect();
            episodes.dedup();
            let [episodes, agents] = [episodes, agents].map(|names| listed(names.iter()).unwrap_or_default());
            format!(
                "the recordings have no {names}; their episodes are {episodes}, and their agents {agents}"
            )
        });
        let outside =
            listed(outside.iter()).map(|lines| format!("the labels on line {lines} fall on no step"));
        if let Some(Timed { interval, .. }) = all.first().filter(|_| claims.iter().all(Vec::is_empty)) {
            let cause = strangers.or(outside
                .map(|cause| format!("{cause}; `label_unit` in a columns file says what their times count")));
            return Err(tables[interval.table]
                .place(interval.line)
                .fault(format!("no label can be used: {}", cause.unwrap_or_default())));
        }
        self.notes.extend(
            [strangers, outside].into_iter().flatten().map(|cause| format!("left out some labels: {cause}")),
        );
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
            (low, high) =
                if trajectory.time_value(middle) < time { (middle + 1, high) } else { (low, middle) };
        }
        rows.start + low
    };
    let [start, end] = timed.span;
    steps_before(start - timed.slack)..steps_before((end + timed.slack).max(end.next_up()))
}
