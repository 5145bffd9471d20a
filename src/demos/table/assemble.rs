//! From chains of rows to demonstrations.

use super::columns::Columns;
use super::derived;
use super::filling::Filling;
use super::placing::Part;
use super::sheet::{Row, Sheet};
use super::steps::{self, Chain, ranks};
use crate::demos::source::plain;
use crate::demos::time::Spacing;
use crate::demos::{Demonstrations, Header, Origin};
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::text::listed;

/// Absent steps take memory too, so this many for each value in the file is the most that is believed.
const MOST_SPARSE: usize = 2048;
/// An agent's next row is its next step if it comes within this many of its usual gaps.
const NEXT_WITHIN: f64 = 1.5;

/// The rows must be in order.
pub(super) fn assemble(mut sheet: Sheet, columns: &Columns) -> Result<Demonstrations> {
    let clock = std::mem::take(&mut sheet.clock);
    let (sheet, mut notes) = (&sheet, sheet.notes.clone());
    let ranks = ranks(&sheet.agents.list);
    let mut by_agent = vec![Vec::new(); ranks.len()];
    sheet
        .rows
        .iter()
        .filter(|row| sheet.has_values(row))
        .for_each(|row| by_agent[ranks[row.agent]].push(row));
    let never_there = (0..ranks.len())
        .filter(|&agent| by_agent[ranks[agent]].is_empty())
        .map(|agent| &sheet.agents.list[agent]);
    notes.extend(
        listed(never_there)
            .map(|agents| format!("left out agents {agents}, which have no values in any row")),
    );
    by_agent.retain(|rows| !rows.is_empty());
    ensure!(!by_agent.is_empty(), Error::data, "no row has any values");
    limits::check("agents", by_agent.len(), limits::AGENTS)?;
    let mut numbers = vec![None; ranks.len()];
    by_agent.iter().enumerate().for_each(|(number, rows)| numbers[rows[0].agent] = Some(number));
    let filling = |(rank, rows): (usize, &Vec<&Row>)| Filling::new(sheet, rows, rank, columns);
    let mut agents: Vec<Filling> = by_agent.iter().enumerate().map(filling).collect::<Result<_>>()?;
    let reaches: Vec<f64> = by_agent.iter().map(|rows| NEXT_WITHIN * usual_gap(rows)).collect();

    let step_width: usize = agents.iter().map(|agent| agent.track.step_width()).sum();
    let most_steps = (MOST_SPARSE * sheet.rows.len() * sheet.fields.len()).min(limits::VALUES) / step_width;
    let (mut headers, mut breaks, mut unused) = (Vec::<Header>::new(), Vec::new(), Vec::new());
    let chains = steps::chains(sheet);
    for (index, chain) in chains.iter().enumerate() {
        let first = chain.rows[0].1;
        let is_broken = index > 0 && chains[index - 1].rows[0].1.episode == first.episode;
        let is_step = |row: &Row| {
            if sheet.is_native && columns.movement.is_empty() {
                sheet.has_action(row)
            } else {
                sheet.has_values(row)
            }
        };
        let Some(&(last_step, last)) = chain.rows.iter().rfind(|(_, row)| is_step(row)) else {
            let is_whole = !is_broken
                && chains.get(index + 1).is_none_or(|next| next.rows[0].1.episode != first.episode);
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
        let (start, length) =
            (headers.last().map_or(0, |header| header.rows.end), (last_step + 1).max(last_with_values));
        ensure!(
            start.saturating_add(length) <= most_steps,
            |cause| sheet.place(last).fault(cause),
            "most steps up to this one have no rows for most agents; split the table, or give like agents the same ids in every episode"
        );
        let mut own_rows = vec![Vec::new(); agents.len()];
        for &(step, row) in &chain.rows {
            numbers[row.agent].into_iter().for_each(|agent| own_rows[agent].push((step, row)));
        }
        let episode = Episode { sheet, own_rows, length, reaches: &reaches, teammates: columns.teammates };
        for (agent, filling) in agents.iter_mut().enumerate() {
            unused.extend(episode.fill(agent, filling, &is_step)?);
        }
        breaks.extend(is_broken.then_some(first.line));
        headers.push(header(sheet, chain, start..start + length, headers.len()));
    }
    notes.extend(listed(breaks.iter()).map(|lines| {
        format!("a long gap in time comes before line {lines}, so what follows counts as another episode of the same name")
    }));
    notes.extend(listed(unused.iter()).map(|lines| {
        format!("line {lines} has no action and ends its agent's part, so it is not a step; write `?` for an action that is unknown")
    }));
    let demos = Demonstrations::infer(headers, agents.into_iter().map(|agent| agent.track).collect())?;
    let (column, start) =
        (sheet.id_columns[1].as_deref().unwrap_or_default(), (sheet.rows[0].time, chains[0].spacing));
    let (clock, assumed) = clock.finish(column, columns.unit, columns.rate.is_some(), start);
    notes.extend(assumed);
    Ok(Demonstrations { notes, clock, id_columns: sheet.id_columns.clone(), ..demos })
}

/// The median time between an agent's rows.
fn usual_gap(rows: &[&Row]) -> f64 {
    let pairs = rows.array_windows().filter(|[first, second]| first.episode == second.episode);
    Spacing::of(pairs.map(|[first, second]| second.time - first.time).collect()).usual
}

fn header(sheet: &Sheet, chain: &Chain<'_>, rows: std::ops::Range<usize>, number: usize) -> Header {
    let first = chain.rows[0].1;
    // One agent may terminate before its team does, so only the end counts.
    let ending = || chain.rows.iter().filter(|(step, _)| step + 1 >= rows.len());
    let at_end = |part: Part| ending().any(|(_, row)| sheet.flag(row, part) == Some(true));
    let is_done =
        sheet.fields[sheet.range(Part::Terminated)].iter().any(|field| plain(&field.name) != "terminated");
    let timeline = chain.timeline(rows.len());
    Header {
        name: Some(sheet.episodes.list[first.episode].clone()).filter(|name| *name != number.to_string()),
        first_step: if timeline.values.is_empty() { first.time as i64 } else { 0 },
        // `done` is true of a time limit too.
        terminated: at_end(Part::Terminated) && !(is_done && at_end(Part::Truncated)),
        won: chain.rows.iter().map(|(_, row)| sheet.flag(row, Part::Won)).max().flatten(),
        timeline,
        file: Origin(sheet.files[first.file].clone()),
        rows,
    }
}

/// One chain's rows, by agent.
struct Episode<'a> {
    sheet: &'a Sheet,
    own_rows: Vec<Vec<(usize, &'a Row)>>,
    length: usize,
    /// For each agent, how long after a row its next step may come.
    reaches: &'a [f64],
    teammates: usize,
}

impl Episode<'_> {
    /// Adds an agent's steps, and returns the line of a last row that is neither a step nor a final observation.
    fn fill(
        &self,
        agent: usize,
        filling: &mut Filling,
        is_step: &dyn Fn(&Row) -> bool,
    ) -> Result<Option<u64>> {
        let sheet = self.sheet;
        let mut present: Vec<(usize, &Row)> =
            self.own_rows[agent].iter().copied().filter(|(_, row)| sheet.has_values(row)).collect();
        let last = present.pop_if(|(_, row)| !is_step(row));
        let movements = filling.movement.as_ref().map(|own| own.along(sheet, &present, self.reaches[agent]));
        let mut present = present.into_iter().enumerate().peekable();
        let mut waits = self.own_rows[agent]
            .iter()
            .filter(|(_, row)| sheet.flag(row, Part::Waiting) == Some(true))
            .peekable();
        for step in 0..self.length {
            let is_waiting = waits.next_if(|(own, _)| *own == step).is_some();
            match present.next_if(|(_, (own, _))| *own == step) {
                Some((number, (_, row))) => {
                    let width = filling.track.space.actions.width();
                    let movement = movements.as_ref().map(|all| &all[number * width..][..width]);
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
        filling.track.finals.push(final_observation);
        Ok(last.filter(|(step, row)| *step < self.length && row.subtask.is_some()).map(|(_, row)| row.line))
    }

    /// Each other agent is where its latest row has it, unless that is more than one of its own steps old.
    fn teammates_of(&self, agent: usize, row: &Row) -> Vec<f64> {
        if self.teammates == 0 {
            return Vec::new();
        }
        let position = |row: &Row| &self.sheet.values(row)[self.sheet.range(Part::Position)];
        let latest = |other: usize| {
            let rows = &self.own_rows[other];
            let (_, latest) = rows[..rows.partition_point(|(_, own)| own.time <= row.time)].last()?;
            (row.time - latest.time < 0.99 * self.reaches[other] / NEXT_WITHIN).then(|| position(latest))
        };
        derived::teammates(
            position(row),
            (0..self.own_rows.len()).filter(|&other| other != agent).filter_map(latest),
            self.teammates,
        )
    }
}
