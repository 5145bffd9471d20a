//! A first draft of a columns file, for a table that cannot be read as it is.

use std::collections::HashSet;

use super::columns::Columns;
use super::header::{Table, plain};
use super::placing::{Part, Visible, is_observable, known_as};
use super::survey::{Contents, survey};
use super::wide::split_off_agent;
use crate::error::Result;

/// The names of a column that may hold a role, and of a point that stands well for the whole body.
const ROLES: [&str; 5] = ["role", "team", "side", "species", "group"];
const CENTRES: [&str; 7] = ["", "centre", "center", "centroid", "body", "neck", "thorax"];
const MOST_ID_COLUMNS: usize = 8;
const AXES: [[&str; 2]; 3] = [["x", "y"], ["longitude", "latitude"], ["lon", "lat"]];

pub(super) fn guess(table: &Table) -> Result<Columns> {
    let (contents, mut columns) = (survey(table)?, Columns::default());
    let mut visible = find_agents(table, &mut columns);
    let mut take = |part: Part| {
        let (name, position) = known_as(part, &visible)?.clone();
        visible.retain(|(_, other)| *other != position);
        Some(name)
    };
    columns.episode = take(Part::Episode);
    columns.step = take(Part::Step);
    columns.agent = if columns.agents.is_empty() { take(Part::Agent) } else { None };
    columns.subtask = take(Part::Subtask);
    [Part::Reward, Part::Terminated, Part::Truncated, Part::Won]
        .into_iter()
        .for_each(|part| drop(take(part)));
    find_ids(table, &contents, &mut visible, &mut columns)?;
    let is_team = columns.agent.is_some() || !columns.agents.is_empty();
    let role = visible.iter().position(|(name, _)| is_team && ROLES.contains(&&plain(name)[..]));
    columns.role = role.map(|index| visible.remove(index).0);

    let action =
        visible.iter().position(|(name, _)| ["action", "key", "command"].contains(&&plain(name)[..]));
    if let Some((name, position)) = action.map(|index| visible.remove(index)) {
        *if contents[position].has_fractions { &mut columns.actions } else { &mut columns.action } =
            vec![name];
    }
    let shared = |position: usize| {
        !columns.agents.is_empty()
            && !table.names[position].is_empty()
            && columns.agents.iter().all(|agent| split_off_agent(agent, &table.names[position]).is_none())
    };
    let most_filled = visible.iter().map(|(_, position)| contents[*position].filled).max().unwrap_or(0);
    visible.retain(|(name, position)| {
        let own = &contents[*position];
        let is_measured = own.has_fractions && !plain(name).ends_with("likelihood")
            || own.values.len() <= 8 && !own.is_text();
        !columns.fields.is_empty() && !shared(*position)
            || is_observable(name, own)
                && is_measured
                && !shared(*position)
                && 2 * own.filled > most_filled
                && own.values.len() > 1
    });
    columns.observations = visible.into_iter().map(|(name, _)| name).collect();
    columns.position = find_position(&columns.observations);
    if action.is_none() {
        columns.movement =
            if columns.position.is_empty() { columns.observations.clone() } else { columns.position.clone() };
    }
    Ok(columns)
}

/// Where steps repeat, takes the first columns of names or whole numbers that tell the rows apart, as the episode and
/// the agent. One such column alone is taken for the agent.
fn find_ids(
    table: &Table,
    contents: &[Contents],
    visible: &mut Visible,
    columns: &mut Columns,
) -> Result<()> {
    let position = |name: &Option<String>| table.names.iter().position(|own| Some(own) == name.as_ref());
    let Some(step) = position(&columns.step) else { return Ok(()) };
    let distinct = |keys: &[usize]| {
        let mut seen = HashSet::new();
        table.each_row(0, &[], |_, cell| {
            seen.insert(keys.iter().map(|&key| cell(key).to_owned()).collect::<Vec<_>>());
            Ok(())
        })?;
        Ok::<_, crate::Error>(seen.len())
    };
    let mut keys: Vec<usize> =
        [Some(step), position(&columns.episode), position(&columns.agent)].into_iter().flatten().collect();
    let mut slots: Vec<&mut Option<String>> = vec![&mut columns.episode, &mut columns.agent];
    slots.truncate(if columns.agents.is_empty() { 2 } else { 1 });
    slots.retain(|slot| slot.is_none());
    let (mut found, mut rows) = (Vec::new(), distinct(&keys)?);
    let is_id = |(_, position): &&(String, usize)| {
        !contents[*position].has_fractions && contents[*position].filled == contents[step].filled
    };
    for (name, position) in visible.iter().filter(is_id).take(MOST_ID_COLUMNS) {
        if rows == contents[step].filled || found.len() == slots.len() {
            break;
        }
        let more = distinct(&[&keys[..], &[*position]].concat())?;
        if more > rows {
            keys.push(*position);
            found.push(name.clone());
            rows = more;
        }
    }
    visible.retain(|(name, _)| !found.contains(name));
    slots.into_iter().rev().zip(found.into_iter().rev()).for_each(|(slot, name)| *slot = Some(name));
    Ok(())
}

/// Looks for agents side by side, and returns the columns that the first one sees.
fn find_agents(table: &Table, columns: &mut Columns) -> Visible {
    let all = || table.names.iter().cloned().zip(0..);
    let lowest = &table.header_rows[table.header_rows.len() - 1];
    // A name before blank columns is an agent, whose columns go unnamed.
    let spans: Vec<&[String]> =
        table.names.chunk_by(|_, next| next.is_empty()).filter(|span| span.len() > 1).collect();
    if spans.len() > 1 {
        let starts = all().filter(|(name, position)| {
            !name.is_empty() && table.names.get(position + 1).is_some_and(String::is_empty)
        });
        let starts: Vec<usize> = starts.map(|(_, position)| position).collect();
        for name in starts.iter().filter_map(|&position| lowest.get(position)) {
            let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
            let pattern = if stem == name || stem.is_empty() { name.clone() } else { format!("{stem}*") };
            columns.agents.extend((!columns.agents.contains(&pattern)).then_some(pattern));
        }
        let field =
            |index: usize| ["x", "y", "z"].get(index).map_or(format!("value_{index}"), |&axis| axis.into());
        columns.fields = (0..spans[0].len()).map(field).collect();
        let first = starts.first().copied().unwrap_or(0);
        return all().take(first).chain(columns.fields.iter().cloned().zip(first..)).collect();
    }
    let individuals =
        table.header_rows.iter().find(|row| row.first().is_some_and(|cell| plain(cell) == "individuals"));
    for name in
        individuals.into_iter().flat_map(|row| &row[1..]).filter(|name| !name.is_empty() && *name != "single")
    {
        columns.agents.extend((!columns.agents.contains(name)).then(|| name.clone()));
    }
    let Some(first) = columns.agents.first() else { return all().collect() };
    let seen_as = |(name, position): (String, usize)| match split_off_agent(first, &name) {
        Some((_, rest)) => Some((rest, position)),
        None => columns
            .agents
            .iter()
            .all(|agent| split_off_agent(agent, &name).is_none())
            .then_some((name, position)),
    };
    all().filter_map(seen_as).collect()
}

fn find_position(names: &[String]) -> Vec<String> {
    let pair = |name: &String| {
        AXES.iter().find_map(|[across, up]| {
            let point = plain(name).strip_suffix(across)?.to_owned();
            let other = names.iter().find(|other| plain(other) == format!("{point}{up}"))?;
            Some((
                CENTRES.iter().position(|centre| *centre == point).unwrap_or(CENTRES.len()),
                vec![name.clone(), other.clone()],
            ))
        })
    };
    names.iter().filter_map(pair).min_by_key(|(rank, _)| *rank).map(|(_, pair)| pair).unwrap_or_default()
}
