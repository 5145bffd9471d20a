//! From chains of rows to demonstrations.

use super::columns::Columns;
use super::derived;
use super::filling::Filling;
use super::part::Part;
use super::sheet::{Row, Sheet};
use super::steps::{self, Chain, ranks};
use crate::demos::source::plain;
use crate::demos::time::Spacing;
use crate::demos::{Demonstrations, Header, SourceFile};
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::text::listed;

/// Absent steps take memory too, so the demonstrations may hold at most this many values for each one in the table.
const MOST_SPARSE: usize = 2048;
/// An agent's next row is its next step if it comes within this many of its usual gaps.
const NEXT_WITHIN: f64 = 1.5;

/// Builds the demonstrations from a sheet whose rows are sorted.
pub(super) fn assemble(mut sheet: Sheet, columns: &Columns) -> Result<Demonstrations> {
    let clock = std::mem::take(&mut sheet.clock);
    let sheet = &sheet;
    let mut notes = sheet.notes.clone();
    let ranks = ranks(&sheet.agents.list);
    let mut by_agent = vec![Vec::new(); ranks.len()];
    for row in sheet.rows.iter().filter(|row| sheet.has_values(row)) {
        by_agent[ranks[row.agent]].push(row);
    }
    let never_there = (0..ranks.len())
        .filter(|&agent| by_agent[ranks[agent]].is_empty())
        .map(|agent| &sheet.agents.list[agent]);
    if let Some(agents) = listed(never_there) {
        notes.push(format!("left out agents {agents}, which have no values in any row"));
    }
    by_agent.retain(|rows| !rows.is_empty());
    ensure!(!by_agent.is_empty(), Error::data, "no row has any values");
    limits::check("agents", by_agent.len(), limits::AGENTS)?;
    // Each of the sheet's agents gets an index in the team, unless it was left out.
    let mut team_indices = vec![None; ranks.len()];
    for (index, rows) in by_agent.iter().enumerate() {
        team_indices[rows[0].agent] = Some(index);
    }
    let filling = |(rank, rows): (usize, &Vec<&Row>)| Filling::new(sheet, rows, rank, columns);
    let mut agents: Vec<Filling> = by_agent.iter().enumerate().map(filling).collect::<Result<_>>()?;
    let reaches: Vec<f64> = by_agent.iter().map(|rows| NEXT_WITHIN * usual_gap(rows)).collect();

    let step_width: usize = agents.iter().map(|agent| agent.track.step_width()).sum();
    let most_steps = (MOST_SPARSE * sheet.rows.len() * sheet.fields.len()).min(limits::VALUES) / step_width;
    let mut headers = Vec::<Header>::new();
    // The lines to mention in notes: those after a long gap, and those that did not become steps.
    let (mut breaks, mut unused) = (Vec::new(), Vec::new());
    let chains = steps::chains(sheet);
    for (index, chain) in chains.iter().enumerate() {
        let first = chain.first_row();
        let follows_gap = index > 0 && chains[index - 1].first_row().episode == first.episode;
        let is_step = |row: &Row| {
            if sheet.is_native && columns.movement.is_empty() {
                sheet.has_action(row)
            } else {
                sheet.has_values(row)
            }
        };
        let Some(&(last_step, last)) = chain.rows.iter().rfind(|(_, row)| is_step(row)) else {
            let is_whole = !follows_gap
                && chains.get(index + 1).is_none_or(|next| next.first_row().episode != first.episode);
            ensure!(
                !is_whole || !sheet.is_native,
                |cause| sheet.place(first).fault(cause),
                "the episode has no row with an action"
            );
            unused
                .extend(chain.rows.iter().filter(|(_, row)| sheet.has_values(row)).map(|(_, row)| row.line));
            continue;
        };
        // Of several rows without an action at the end, only the last is a final observation.
        let last_with_values =
            chain.rows.iter().rfind(|(_, row)| sheet.has_values(row)).map_or(0, |(step, _)| *step);
        let start = headers.last().map_or(0, |header| header.rows.end);
        let length = (last_step + 1).max(last_with_values);
        ensure!(
            start.saturating_add(length) <= most_steps,
            |cause| sheet.place(last).fault(cause),
            "most steps up to this one have no rows for most agents; split the table, or give like agents the same ids in every episode"
        );
        let mut rows_by_agent = vec![Vec::new(); agents.len()];
        for &(step, row) in &chain.rows {
            if let Some(agent) = team_indices[row.agent] {
                rows_by_agent[agent].push((step, row));
            }
        }
        let episode =
            Episode { sheet, rows_by_agent, length, reaches: &reaches, teammates: columns.teammates };
        for (agent, filling) in agents.iter_mut().enumerate() {
            unused.extend(episode.fill(agent, filling, &is_step)?);
        }
        if follows_gap {
            breaks.push(first.line);
        }
        headers.push(header(sheet, chain, start..start + length, headers.len()));
    }
    if let Some(lines) = listed(breaks.iter()) {
        notes.push(format!(
            "a long gap in time comes before line {lines}, so what follows counts as another episode of the same name"
        ));
    }
    if let Some(lines) = listed(unused.iter()) {
        notes.push(format!(
            "line {lines} has no action and ends its agent's part, so it is not a step; write `?` for an action that is unknown"
        ));
    }
    let demos = Demonstrations::infer(headers, agents.into_iter().map(|agent| agent.track).collect())?;
    let start = (sheet.rows[0].time, chains[0].spacing);
    let (clock, assumed) = clock.finish(sheet.step_column(), columns.unit, columns.rate.is_some(), start);
    notes.extend(assumed);
    Ok(Demonstrations { notes, clock, id_columns: sheet.id_columns.clone(), ..demos })
}

/// The median time between an agent's rows.
fn usual_gap(rows: &[&Row]) -> f64 {
    let pairs = rows.array_windows().filter(|[first, second]| first.episode == second.episode);
    Spacing::of(pairs.map(|[first, second]| second.time - first.time).collect()).usual
}

fn header(sheet: &Sheet, chain: &Chain<'_>, rows: std::ops::Range<usize>, number: usize) -> Header {
    let first = chain.first_row();
    // One agent may terminate before its team does, so only the end counts.
    let ending = || chain.rows.iter().filter(|(step, _)| step + 1 >= rows.len());
    let at_end = |part: Part| ending().any(|(_, row)| sheet.flag(row, part) == Some(true));
    let is_named_done =
        sheet.fields[sheet.range(Part::Terminated)].iter().any(|field| plain(&field.name) != "terminated");
    let timeline = chain.timeline(rows.len());
    Header {
        name: Some(sheet.episodes.list[first.episode].clone()).filter(|name| *name != number.to_string()),
        first_step: if timeline.values.is_empty() { first.time as i64 } else { 0 },
        // A column named `done` is also true at a time limit, which is not a termination.
        terminated: at_end(Part::Terminated) && !(is_named_done && at_end(Part::Truncated)),
        won: chain.rows.iter().map(|(_, row)| sheet.flag(row, Part::Won)).max().flatten(),
        timeline,
        file: SourceFile(sheet.files[first.file].clone()),
        rows,
    }
}

/// One chain's rows, by agent.
struct Episode<'a> {
    sheet: &'a Sheet,
    rows_by_agent: Vec<Vec<(usize, &'a Row)>>,
    length: usize,
    /// For each agent, how long after a row its next step may come.
    reaches: &'a [f64],
    teammates: usize,
}

impl Episode<'_> {
    /// Adds an agent's steps. If its last row has a label, but is neither a step nor a final observation, it returns
    /// that row's line.
    fn fill(
        &self,
        agent: usize,
        filling: &mut Filling,
        is_step: &dyn Fn(&Row) -> bool,
    ) -> Result<Option<u64>> {
        let sheet = self.sheet;
        let mut present: Vec<(usize, &Row)> =
            self.rows_by_agent[agent].iter().copied().filter(|(_, row)| sheet.has_values(row)).collect();
        let last = present.pop_if(|(_, row)| !is_step(row));
        let movements =
            filling.movement.as_ref().map(|movement| movement.along(sheet, &present, self.reaches[agent]));
        let mut present = present.into_iter().enumerate().peekable();
        let mut waits = self.rows_by_agent[agent]
            .iter()
            .filter(|(_, row)| sheet.flag(row, Part::Waiting) == Some(true))
            .peekable();
        for step in 0..self.length {
            let is_waiting = waits.next_if(|(row_step, _)| *row_step == step).is_some();
            match present.next_if(|(_, (row_step, _))| *row_step == step) {
                Some((number, (_, row))) => {
                    let width = filling.track.space.actions.width();
                    let movement = movements.as_ref().map(|values| &values[number * width..][..width]);
                    filling.push(sheet, row, movement, &self.teammates_of(agent, row))?;
                }
                None => {
                    filling.track.push(None)?;
                    if is_waiting {
                        filling.track.mark_waiting();
                    }
                }
            }
        }
        let observation = |row: &Row| {
            filling
                .observation(sheet, row, &self.teammates_of(agent, row))
                .into_iter()
                .map(|value| value as f32)
                .collect()
        };
        let final_observation =
            last.filter(|(step, _)| *step == self.length).map(|(_, row)| observation(row));
        filling.track.final_observations.push(final_observation);
        Ok(last.filter(|(step, row)| *step < self.length && row.subtask.is_some()).map(|(_, row)| row.line))
    }

    /// The relative positions of the nearest teammates at a row's time. Each teammate's latest row is used, unless it
    /// is as old as the usual gap between that teammate's rows.
    fn teammates_of(&self, agent: usize, row: &Row) -> Vec<f64> {
        if self.teammates == 0 {
            return Vec::new();
        }
        let position = |row: &Row| &self.sheet.values(row)[self.sheet.range(Part::Position)];
        let latest = |other: usize| {
            let rows = &self.rows_by_agent[other];
            let (_, latest) = rows[..rows.partition_point(|(_, earlier)| earlier.time <= row.time)].last()?;
            (row.time - latest.time < 0.99 * self.reaches[other] / NEXT_WITHIN).then(|| position(latest))
        };
        derived::teammates(
            position(row),
            (0..self.rows_by_agent.len()).filter(|&other| other != agent).filter_map(latest),
            self.teammates,
        )
    }
}
