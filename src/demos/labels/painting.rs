//! Putting intervals on an agent's steps, and settling those that overlap.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::timing::Timed;
use crate::demos::source::Table;
use crate::demos::track::UNKNOWN;
use crate::demos::{Columns, Demonstrations};
use crate::demos::{FiledLabel, LabelFile};
use crate::error::{Place, Result};
use crate::limits;

/// Some rows of an episode, and the interval that labels them.
#[derive(Clone)]
pub(super) struct Claim<'a> {
    pub episode: usize,
    pub rows: Range<usize>,
    pub timed: &'a Timed,
}

/// What the tables of labels say of one step.
#[derive(Clone, Copy, Default)]
enum Verdict<'a> {
    #[default]
    Unlabelled,
    Labelled(&'a Timed),
    Disputed,
}

/// How the intervals overlapped, for the notes.
#[derive(Default)]
pub(super) struct Overlaps {
    /// How many steps two tables both label.
    pub shared: usize,
    /// On how many of those steps the tables agree.
    pub agreed: usize,
    /// Whether an interval ended on the very step at which one of another subtask started.
    pub touched: bool,
}

/// Writes the labels of intervals onto steps, one agent at a time.
pub(super) struct Painter<'a> {
    pub tables: &'a [Table],
    /// One for each table.
    pub files: Vec<Arc<LabelFile>>,
    pub columns: Columns,
    pub overlaps: Overlaps,
}

impl Painter<'_> {
    /// Labels an agent's steps. Steps on which two tables disagree get no label from either.
    pub fn label(
        &mut self,
        demos: &mut Demonstrations,
        agent: usize,
        mut claims: Vec<Claim<'_>>,
    ) -> Result<()> {
        claims.sort_by(|Claim { timed: left, .. }, Claim { timed: right, .. }| {
            left.interval.table.cmp(&right.interval.table).then(left.span[0].total_cmp(&right.span[0]))
        });
        let mut verdicts = vec![Verdict::Unlabelled; demos.step_count()];
        for claims in
            claims.chunk_by(|first, second| first.timed.interval.table == second.timed.interval.table)
        {
            let first = claims.iter().map(|claim| claim.rows.start).min().unwrap_or(0);
            let owners = self.within_one_table(claims, first).map_err(|error| {
                error.within(Place { agent: Some(demos.space(agent).name_or(agent)), ..Place::default() })
            })?;
            for (verdict, owner) in verdicts[first..].iter_mut().zip(owners) {
                if let Some(timed) = owner {
                    *verdict = self.combine(*verdict, timed);
                }
            }
        }
        // The labelling page shows a few stretches, so its file says nothing of the time between them.
        let intervals = claims.iter().map(|claim| &claim.timed.interval);
        let not_from_page = intervals.filter(|interval| !self.files[interval.table].is_from_page);
        let watched_whole: BTreeSet<&String> = not_from_page.map(|interval| &interval.episode).collect();
        let unmarked = self.columns.unmarked.as_ref().filter(|_| !watched_whole.is_empty());
        let number = Self::number_subtasks(demos, agent, &claims, unmarked)?;
        let filed: Vec<FiledLabel> = claims.iter().map(|claim| self.filed(claim, demos)).collect();
        let episodes: Vec<(bool, Range<usize>)> = demos
            .episodes()
            .map(|episode| (watched_whole.contains(&episode.name()), episode.header().rows.clone()))
            .collect();
        let track = &mut demos.tracks_mut()[agent];
        track.subtasks.resize(track.len(), UNKNOWN);
        track.filed_labels.extend(filed);
        for (is_watched_whole, row) in
            episodes.into_iter().flat_map(|(flag, rows)| rows.map(move |row| (flag, row)))
        {
            match (verdicts[row], track.subtasks[row]) {
                (Verdict::Unlabelled, UNKNOWN) if is_watched_whole => {
                    track.subtasks[row] = unmarked.map_or(UNKNOWN, |name| number(name))
                }
                (Verdict::Labelled(Timed { interval, .. }), recorded)
                    if ![UNKNOWN, number(&interval.subtask)].contains(&recorded) =>
                {
                    let line =
                        track.lines.get(row).map_or(String::new(), |line| format!(" on its line {line}"));
                    let cause =
                        format!("`{}` overlaps another label that the recording has{line}", interval.subtask);
                    return Err(self.tables[interval.table].place(interval.line).fault(cause));
                }
                (Verdict::Labelled(timed), _) => track.subtasks[row] = number(&timed.interval.subtask),
                _ => {}
            }
        }
        track.tidy();
        Ok(())
    }

    fn filed(&self, Claim { episode, rows, timed }: &Claim<'_>, demos: &Demonstrations) -> FiledLabel {
        let first_row = demos.headers[*episode].rows.start;
        FiledLabel {
            file: self.files[timed.interval.table].clone(),
            episode: *episode,
            steps: rows.start - first_row..rows.end - first_row,
            subtask: timed.interval.subtask.clone(),
            is_checked: timed.interval.is_checked,
        }
    }

    /// The interval that labels each row, from row `first` on. `claims` must be sorted by their start.
    fn within_one_table<'a>(&mut self, claims: &[Claim<'a>], first: usize) -> Result<Vec<Option<&'a Timed>>> {
        let end = claims.iter().map(|claim| claim.rows.end).max().unwrap_or(first);
        let mut owners: Vec<Option<&Timed>> = vec![None; end - first];
        for Claim { rows, timed, .. } in claims {
            for owner in &mut owners[rows.start - first..rows.end - first] {
                *owner = Some(self.settle_overlap(owner.unwrap_or(timed), timed)?);
            }
        }
        Ok(owners)
    }

    /// Which of two intervals of one table labels a step that both cover.
    fn settle_overlap<'a>(&mut self, earlier: &'a Timed, later: &'a Timed) -> Result<&'a Timed> {
        let [earlier_start, earlier_end] = earlier.span;
        let [later_start, later_end] = later.span;
        let (first, second) = (&earlier.interval, &later.interval);
        let only_touch = earlier_start < later_start && earlier_end <= later_start + later.slack;
        if only_touch {
            self.overlaps.touched |=
                first.subtask != second.subtask && first.media.is_none() && earlier_end == later_start;
            return Ok(later);
        }
        if first.subtask == second.subtask {
            return Ok(if later_end > earlier_end { later } else { earlier });
        }
        match self.columns.rank_of(&second.subtask).cmp(&self.columns.rank_of(&first.subtask)) {
            Ordering::Less => Ok(later),
            Ordering::Greater => Ok(earlier),
            Ordering::Equal => Err(self.tables[second.table].place(second.line).fault(format!(
                "`{}` overlaps `{}` on line {}; an agent has one subtask at a time, so list those to keep under \
                 `behaviours` in a columns file, where the earlier wins",
                second.subtask, first.subtask, first.line
            ))),
        }
    }

    /// Adds another table's label to a step's verdict. The tables may come from two people who labelled the same
    /// steps, so a disagreement is not an error.
    fn combine<'a>(&mut self, verdict: Verdict<'a>, timed: &'a Timed) -> Verdict<'a> {
        let Verdict::Labelled(earlier) = verdict else {
            return if let Verdict::Unlabelled = verdict { Verdict::Labelled(timed) } else { verdict };
        };
        let agree = earlier.interval.subtask == timed.interval.subtask;
        self.overlaps.shared += 1;
        self.overlaps.agreed += usize::from(agree);
        if agree { verdict } else { Verdict::Disputed }
    }

    /// Adds the new names to an agent's subtasks, and returns a function from a name to its number.
    fn number_subtasks(
        demos: &mut Demonstrations,
        agent: usize,
        claims: &[Claim<'_>],
        unmarked: Option<&String>,
    ) -> Result<impl Fn(&str) -> i16 + use<>> {
        let shown = demos.shown_subtasks(agent);
        let mut names = demos.subtask_names(agent).to_vec();
        let was_numbered = names.is_empty();
        if was_numbered {
            names = (0..shown.len()).filter(|&label| shown[label]).map(|label| label.to_string()).collect();
        }
        let new: BTreeSet<&String> =
            claims.iter().map(|claim| &claim.timed.interval.subtask).chain(unmarked).collect();
        names.extend(new.into_iter().filter(|name| !names.contains(name)).cloned().collect::<Vec<_>>());
        let as_number = |name: &str| {
            name.parse::<usize>()
                .ok()
                .filter(|&number| number < limits::SUBTASKS && number.to_string() == name)
        };
        let are_numbers = was_numbered && names.iter().all(|name| as_number(name).is_some());
        if !are_numbers {
            limits::check("subtasks", names.len(), limits::SUBTASKS)?;
            demos.renumber_subtasks(agent, &names);
        }
        Ok(move |name: &str| {
            let number =
                if are_numbers { as_number(name) } else { names.iter().position(|known| known == name) };
            number.unwrap_or_default() as i16
        })
    }
}
