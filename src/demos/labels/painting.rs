//! Putting intervals on an agent's steps, and settling those that overlap.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::origin::{FiledLabel, LabelFile};
use super::timing::Timed;
use crate::demos::source::Table;
use crate::demos::track::UNKNOWN;
use crate::demos::{Columns, Demonstrations};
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
    Silent,
    Labelled(&'a Timed),
    Disputed,
}

/// Of the steps that two tables both label, how many there are and on how many they agree. And whether any intervals touched.
#[derive(Default)]
pub(super) struct Overlaps {
    pub shared: usize,
    pub agreed: usize,
    pub touched: bool,
}

pub(super) struct Painter<'a> {
    pub tables: &'a [Table],
    /// One for each table.
    pub files: Vec<Arc<LabelFile>>,
    pub columns: Columns,
    pub overlaps: Overlaps,
}

impl Painter<'_> {
    pub fn label(
        &mut self,
        demos: &mut Demonstrations,
        agent: usize,
        mut claims: Vec<Claim<'_>>,
    ) -> Result<()> {
        claims.sort_by(|Claim { timed: left, .. }, Claim { timed: right, .. }| {
            left.interval.table.cmp(&right.interval.table).then(left.span[0].total_cmp(&right.span[0]))
        });
        let mut verdicts = vec![Verdict::Silent; demos.step_count()];
        for claims in
            claims.chunk_by(|first, second| first.timed.interval.table == second.timed.interval.table)
        {
            let first = claims.iter().map(|claim| claim.rows.start).min().unwrap_or(0);
            let own = self.within_one_table(claims, first).map_err(|error| {
                error.within(Place { agent: Some(demos.space(agent).name_or(agent)), ..Place::default() })
            })?;
            for (verdict, timed) in
                verdicts[first..].iter_mut().zip(own).filter_map(|(verdict, own)| Some((verdict, own?)))
            {
                *verdict = self.together(*verdict, timed);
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
            .map(|own| (watched_whole.contains(&own.name()), own.header().rows.clone()))
            .collect();
        let track = &mut demos.tracks_mut()[agent];
        track.subtasks.resize(track.len(), UNKNOWN);
        track.filed_labels.extend(filed);
        for (is_watched_whole, row) in
            episodes.into_iter().flat_map(|(flag, rows)| rows.map(move |row| (flag, row)))
        {
            match (verdicts[row], track.subtasks[row]) {
                (Verdict::Silent, UNKNOWN) if is_watched_whole => {
                    track.subtasks[row] = unmarked.map_or(UNKNOWN, |name| number(name))
                }
                (Verdict::Labelled(Timed { interval, .. }), own)
                    if ![UNKNOWN, number(&interval.subtask)].contains(&own) =>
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

    /// The interval of each row from `first` on. The claims come in the order of their starts.
    fn within_one_table<'a>(&mut self, claims: &[Claim<'a>], first: usize) -> Result<Vec<Option<&'a Timed>>> {
        let mut owners: Vec<Option<&Timed>> =
            vec![None; claims.iter().map(|claim| claim.rows.end).max().unwrap_or(first) - first];
        for Claim { rows, timed: later, .. } in claims {
            for owner in &mut owners[rows.start - first..rows.end - first] {
                let earlier = owner.unwrap_or(later);
                let (one, other) = (&earlier.interval, &later.interval);
                let touch = earlier.span[0] < later.span[0] && earlier.span[1] <= later.span[0] + later.slack;
                self.overlaps.touched |= touch
                    && one.subtask != other.subtask
                    && one.media.is_none()
                    && earlier.span[1] == later.span[0];
                *owner = Some(
                    match self.columns.rank_of(&other.subtask).cmp(&self.columns.rank_of(&one.subtask)) {
                        _ if touch => later,
                        _ if one.subtask == other.subtask => {
                            if later.span[1] > earlier.span[1] {
                                later
                            } else {
                                earlier
                            }
                        }
                        std::cmp::Ordering::Less => later,
                        std::cmp::Ordering::Greater => earlier,
                        std::cmp::Ordering::Equal => {
                            return Err(self.tables[other.table].place(other.line).fault(format!(
                            "`{}` overlaps `{}` on line {}; an agent has one subtask at a time, so list those to keep under \
                             `behaviours` in a columns file, where the earlier wins",
                            other.subtask, one.subtask, one.line
                        )));
                        }
                    },
                );
            }
        }
        Ok(owners)
    }

    /// Two tables may be two people's views of the same steps.
    fn together<'a>(&mut self, verdict: Verdict<'a>, timed: &'a Timed) -> Verdict<'a> {
        let Verdict::Labelled(earlier) = verdict else {
            return if let Verdict::Silent = verdict { Verdict::Labelled(timed) } else { verdict };
        };
        let agree = earlier.interval.subtask == timed.interval.subtask;
        (self.overlaps.shared, self.overlaps.agreed) =
            (self.overlaps.shared + 1, self.overlaps.agreed + usize::from(agree));
        if agree { verdict } else { Verdict::Disputed }
    }

    /// Adds the new names to an agent's subtasks, and returns what gives each name's number.
    fn number_subtasks(
        demos: &mut Demonstrations,
        agent: usize,
        claims: &[Claim<'_>],
        unmarked: Option<&String>,
    ) -> Result<impl Fn(&str) -> i16 + use<>> {
        let (shown, mut names) = (demos.shown_subtasks(agent), demos.subtask_names(agent).to_vec());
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
            if are_numbers { as_number(name) } else { names.iter().position(|own| own == name) }
                .unwrap_or_default() as i16
        })
    }
}
