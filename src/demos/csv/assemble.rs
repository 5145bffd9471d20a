//! From rows in any order to episodes.

use std::collections::HashMap;

use super::cells::as_whole;
use super::columns::Part;
use super::rows::{Row, Sheet};
use crate::demos::track::{Entry, Track};
use crate::demos::{Demonstrations, Header};
use crate::error::{Error, Result, ensure};
use crate::limits;

/// Absent steps take memory too, so this many for each value in the file is the most that is believed.
const MOST_SPARSE: usize = 256;

/// One agent's columns while they fill.
struct Filling {
    track: Track,
    action: Part,
    /// The subtask number of each of the sheet's subtask names that the agent uses.
    labels: HashMap<usize, usize>,
}

pub(super) fn assemble(mut sheet: Sheet) -> Result<Demonstrations> {
    limits::check("agents", sheet.agents.list.len(), limits::AGENTS)?;
    let (episode_ranks, agent_ranks) = (ranks(&sheet.episodes.list), ranks(&sheet.agents.list));
    sheet.rows.sort_by_key(|row| (episode_ranks[row.episode], row.step, agent_ranks[row.agent]));
    let sheet = &sheet;
    if let Some([first, second]) = sheet.rows.array_windows().find(|[first, second]| {
        (first.episode, first.step, first.agent) == (second.episode, second.step, second.agent)
    }) {
        return Err(sheet
            .place(second)
            .fault(format!("this row repeats the episode, step and agent of line {}", first.line)));
    }
    let mut by_agent = vec![Vec::new(); agent_ranks.len()];
    sheet.rows.iter().for_each(|row| by_agent[agent_ranks[row.agent]].push(row));
    let mut agents: Vec<Filling> = by_agent
        .iter()
        .enumerate()
        .map(|(rank, rows)| Filling::new(sheet, rows, rank))
        .collect::<Result<_>>()?;

    let step_width: usize = agents
        .iter()
        .map(|agent| {
            agent.track.space.observation_width + agent.track.space.actions.width() + agent.track.choices()
        })
        .sum();
    let most_steps =
        (MOST_SPARSE * sheet.rows.len() * sheet.columns.numbers.len()).min(limits::VALUES) / step_width;
    let mut headers: Vec<Header> = Vec::new();
    for rows in sheet.rows.chunk_by(|first, second| first.episode == second.episode) {
        let last = rows
            .iter()
            .rfind(|row| acts(sheet, row))
            .ok_or_else(|| sheet.place(&rows[0]).fault("the episode has no row with an action"))?;
        let (start, length) =
            (headers.last().map_or(0, |header| header.rows.end), (last.step - rows[0].step + 1) as usize);
        if start.saturating_add(length) > most_steps {
            return Err(sheet
                .place(last)
                .fault("most steps up to this one have no rows; number the steps 0, 1, 2 and so on"));
        }
        let mut own_rows = vec![Vec::new(); agents.len()];
        rows.iter().for_each(|row| own_rows[agent_ranks[row.agent]].push(row));
        for (agent, own_rows) in agents.iter_mut().zip(own_rows) {
            agent.add_episode(sheet, &own_rows, rows[0].step..=last.step)?;
        }
        // One agent may terminate before its team does, so only the end counts.
        let ending = rows.iter().filter(|row| row.step >= last.step);
        headers.push(Header {
            rows: start..start + length,
            name: Some(sheet.episodes.list[last.episode].clone())
                .filter(|name| *name != headers.len().to_string()),
            first_step: rows[0].step,
            terminated: any_flag(sheet, ending, Part::Terminated)?.unwrap_or(false),
            won: any_flag(sheet, rows.iter(), Part::Won)?,
        });
    }
    Demonstrations::infer(headers, agents.into_iter().map(|agent| agent.track).collect())
}

/// Each name's place: by value if all are numbers, or else by first appearance.
fn ranks(names: &[String]) -> Vec<usize> {
    let (mut order, mut ranks): (Vec<usize>, _) = ((0..names.len()).collect(), vec![0; names.len()]);
    if let Some(numbers) = names.iter().map(|name| name.parse().ok()).collect::<Option<Vec<i64>>>() {
        order.sort_by_key(|&index| numbers[index]);
    }
    order.into_iter().enumerate().for_each(|(rank, index)| ranks[index] = rank);
    ranks
}

fn acts(sheet: &Sheet, row: &Row) -> bool {
    [Part::Discrete, Part::Continuous].into_iter().any(|part| !sheet.part(row, part).is_empty())
}

fn flags(sheet: &Sheet, row: &Row, part: Part) -> Result<Vec<bool>> {
    let flag = |(index, &value): (usize, &f32)| {
        ensure!(
            value == 0.0 || value == 1.0,
            |cause| sheet.place(row).fault(cause),
            "column `{}` is {value}, and must be true or false",
            sheet.columns.name(part, index)
        );
        Ok(value == 1.0)
    };
    sheet.part(row, part).iter().enumerate().map(flag).collect()
}

fn any_flag<'a>(sheet: &Sheet, mut rows: impl Iterator<Item = &'a Row>, part: Part) -> Result<Option<bool>> {
    rows.try_fold(None, |any, row| Ok(any.max(flags(sheet, row, part)?.first().copied())))
}

impl Filling {
    fn new(sheet: &Sheet, rows: &[&Row], rank: usize) -> Result<Self> {
        let widest = |part| rows.iter().map(|row| sheet.part(row, part).len()).max().unwrap_or(0);
        let (discrete, continuous) = (widest(Part::Discrete), widest(Part::Continuous));
        let at_first_row = |error: Error| error.within(sheet.place(rows[0]));
        ensure!(
            discrete == 0 || continuous == 0,
            |cause| at_first_row(Error::data(cause)),
            "the agent fills both `action` and `action_0`; use the first for discrete actions, or the second for continuous ones"
        );
        let choices = (discrete > 0).then(|| widest(Part::Mask));
        let mut track = Track::unsettled(widest(Part::Observation), discrete + continuous, choices)
            .map_err(at_first_row)?;
        track.space.name =
            Some(sheet.agents.list[rows[0].agent].clone()).filter(|name| *name != rank.to_string());

        let mut used: Vec<(&str, usize, &Row)> = rows
            .iter()
            .filter_map(|&row| row.subtask.map(|name| (&sheet.subtasks.list[name][..], name, row)))
            .collect();
        used.sort_by_key(|&(name, ..)| name);
        used.dedup_by_key(|&mut (name, ..)| name);
        let numbered = used.iter().all(|(name, ..)| {
            name.parse::<f64>().is_ok_and(f64::is_finite) && (as_whole(name).is_some() || name.contains('.'))
        });
        if !numbered {
            limits::check("subtasks", used.len(), limits::SUBTASKS).map_err(at_first_row)?;
            track.subtask_names = used.iter().map(|&(name, ..)| name.into()).collect();
        }
        let label = |(rank, (text, name, row)): (usize, (&str, usize, &Row))| match text.parse() {
            _ if !numbered => Ok((name, rank)),
            Ok(number @ 0..limits::SUBTASKS) => Ok((name, number)),
            _ => Err(sheet.place(row).fault(format!(
                "subtask {text} must be a name, or a whole number from 0 to below the limit of {}",
                limits::SUBTASKS
            ))),
        };
        let labels = used.into_iter().enumerate().map(label).collect::<Result<_>>()?;
        Ok(Self { track, action: if discrete > 0 { Part::Discrete } else { Part::Continuous }, labels })
    }

    fn add_episode(
        &mut self,
        sheet: &Sheet,
        rows: &[&Row],
        steps: std::ops::RangeInclusive<i64>,
    ) -> Result<()> {
        let width = self.track.space.observation_width;
        let mut rows = rows
            .iter()
            .filter(|row| acts(sheet, row) || !sheet.part(row, Part::Observation).is_empty())
            .peekable();
        let misplaced = |row: &Row| {
            sheet.place(row).fault("the action is empty, which only a final observation's may be, right after the agent's last step")
        };
        for step in steps.clone() {
            let row = rows.next_if(|row| row.step == step);
            let Some(row) = row.filter(|row| acts(sheet, row)) else {
                // An agent that leaves early may have a last observation of its own.
                if let Some(row) = row.filter(|_| rows.peek().is_some()) {
                    return Err(misplaced(row));
                }
                self.track.push(None)?;
                continue;
            };
            let (action, mask) = (
                whole_part(sheet, row, self.action, self.track.space.actions.width())?,
                flags(sheet, row, Part::Mask)?,
            );
            let whole = self.track.space.actions.choices().is_none() || action[0].fract() == 0.0;
            ensure!(
                whole,
                |cause| sheet.place(row).fault(cause),
                "action {} is not a whole number; continuous actions go in `action_0`…",
                action[0]
            );
            let entry = Entry {
                observation: whole_part(sheet, row, Part::Observation, width)?,
                action,
                subtask: row.subtask.map(|name| self.labels[&name]),
                mask: Some(&mask[..]).filter(|mask| !mask.is_empty()),
                reward: sheet.part(row, Part::Reward).first().copied(),
            };
            self.track.push(Some(entry)).map_err(|error| error.within(sheet.place(row)))?;
        }
        let last = rows
            .next_if(|row| row.step == steps.end() + 1)
            .map(|row| whole_part(sheet, row, Part::Observation, width));
        self.track.finals.push(last.transpose()?.map(Box::from));
        rows.next().map_or(Ok(()), |row| Err(misplaced(row)))
    }
}

/// A part of a row, in which every one of the agent's `width` cells must be filled.
fn whole_part<'a>(sheet: &'a Sheet, row: &Row, part: Part, width: usize) -> Result<&'a [f32]> {
    let values = sheet.part(row, part);
    match (0..width).find(|&index| !values.get(index).is_some_and(|value| value.is_finite())) {
        Some(index) => Err(sheet.place(row).fault(format!(
            "column `{}` is empty, NaN or infinite, and must be a finite number",
            sheet.columns.name(part, index)
        ))),
        None => Ok(values),
    }
}
