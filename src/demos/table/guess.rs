//! A first draft of a columns file.

use std::collections::HashSet;
use std::path::Path;

use super::OWN_NAMES;
use super::columns::{Columns, Files, fits};
use super::layouts::Layout;
use super::lost::USUAL_MIN_LIKELIHOOD;
use super::placing::{Part, Visible, is_observable, known_as};
use super::points::{self, body_points};
use super::survey::Survey;
use super::wide::{agents_columns, split_off_number};
use crate::demos::Format;
use crate::demos::source::{Cell, Expected, Headerless, Opened, Source, Table, plain};
use crate::demos::time::is_named_as_time;
use crate::error::Result;

/// The names of a column that may hold a role, and of a point that stands well for the whole body.
const ROLES: [&str; 5] = ["role", "team", "side", "species", "group"];
const CENTRES: [&str; 9] =
    ["", "centre", "center", "centroid", "bodycentre", "bodycenter", "body", "neck", "thorax"];
const MOST_ID_COLUMNS: usize = 8;
const AXES: [[&str; 2]; 5] =
    [["x", "y"], ["longitude", "latitude"], ["lon", "lat"], ["long", "lat"], ["lng", "lat"]];
/// A column of whole numbers with more values than this is more likely an id than a state.
const MOST_STATES: usize = 8;
/// A point is part of the arena if it ranges over less than this share of what the widest point does.
const STILL: f64 = 0.05;

impl Columns {
    /// A first draft for a table or a folder, with the names of the first table's columns. Arrays need no keys.
    pub fn guess(path: impl AsRef<Path>) -> Result<(Self, Vec<String>)> {
        let path = path.as_ref();
        let in_file = crate::demos::source::in_file(Some(path));
        if !path.is_dir() && !Format::of_file(path).map_err(&in_file)?.is_table() {
            return Ok(Default::default());
        }
        let open = |headerless: Headerless<'_>| {
            Opened::all(vec![Source::Path(path.into())], Expected { telltales: &OWN_NAMES, headerless })
        };
        let (mut tables, has_header) = match open(&|_, _| None) {
            Ok(opened) => (opened.tables, true),
            Err(error) => (open(&|cells, _| Some(invented_names(cells))).map_err(|_| error)?.tables, false),
        };
        tables.iter_mut().for_each(|table| table.skips_damaged_rows = true);
        let mut columns = guess(&tables[0]).map_err(in_file)?;
        if !has_header {
            columns.names.clone_from(&tables[0].names);
        }
        guess_files(&tables, &mut columns)?;
        Ok((columns, tables[0].names.clone()))
    }
}

/// The user's keys, and for a format that says what its columns are, those that the user left out.
pub(super) fn completed(told: &Columns, table: &Table, notes: &mut Vec<String>) -> Result<Columns> {
    let mut columns = told.clone();
    let names_actions = [&told.action, &told.actions, &told.movement].iter().any(|names| !names.is_empty());
    if (table.describes_itself || Layout::of(table).is_some_and(|layout| layout.needs_no_keys))
        && !(told.is_remembered && names_actions)
    {
        let mut guessed = guess(table)?;
        if names_actions {
            (guessed.action, guessed.actions, guessed.movement, guessed.position) = Default::default();
        }
        if told.agent.is_some() || !told.agents.is_empty() {
            (guessed.agent, guessed.agents) = Default::default();
        }
        columns = told.or(&guessed)?;
        if columns != (Columns { is_remembered: false, ..told.clone() }) {
            notes.push(
                "the columns were taken from the file's known layout; a guess at the columns file shows them"
                    .into(),
            );
        }
    }
    columns.rate = if told.is_remembered { table.rate.or(told.rate) } else { told.rate.or(table.rate) };
    Ok(columns)
}

/// For a file with no header: a frame and an id if it starts with whole numbers, and then axes.
fn invented_names(cells: &[String]) -> Vec<String> {
    let ids = cells.iter().take(2).take_while(|cell| !Cell::Text(cell).has_fraction()).count();
    let known = ["frame", "agent"].into_iter().take(ids).chain(["x", "y"]).map(String::from);
    known.chain((ids + 3..).map(|number| format!("column_{number}"))).take(cells.len()).collect()
}

/// Files with other agents or other columns than the first are parts of one recording.
fn guess_files(tables: &[Table], columns: &mut Columns) -> Result<()> {
    let Some(other) =
        tables.iter().find(|table| table.names != tables[0].names).filter(|_| columns.step.is_some())
    else {
        return Ok(());
    };
    let own = guess(other)?;
    if !columns.agents.is_empty() {
        let agents = |table: &Table, columns: &Columns| -> Result<Vec<Option<String>>> {
            Ok(agents_columns(&Survey::new(table)?, columns)?.0.into_iter().map(|(agent, _)| agent).collect())
        };
        let (first, second) = (agents(&tables[0], columns)?, agents(other, &own)?);
        if tables.len() == 2 && 2 * first.iter().filter(|agent| second.contains(agent)).count() < first.len()
        {
            columns.files = Files::Agents;
            columns.agents.extend(
                own.agents.into_iter().filter(|agent| !columns.agents.contains(agent)).collect::<Vec<_>>(),
            );
        }
    } else if own.observations.iter().all(|name| !columns.observations.contains(name)) {
        columns.files = Files::Columns;
        for own in tables[1..].iter().map(guess).collect::<Result<Vec<_>>>()? {
            columns.observations.extend(
                own.observations
                    .into_iter()
                    .filter(|name| !columns.observations.contains(name))
                    .collect::<Vec<_>>(),
            );
            if columns.position.is_empty() && !own.position.is_empty() && !columns.movement.is_empty() {
                (columns.position, columns.movement) = (own.position, own.movement);
            }
        }
    }
    Ok(())
}

fn guess(table: &Table) -> Result<Columns> {
    let survey = Survey::new(table)?;
    let mut columns =
        Layout::of(table).map_or(Ok(Columns::default()), |layout| of_layout(layout, &survey))?;
    if table.names.iter().any(|name| plain(name) == "obs0") {
        return Ok(columns);
    }
    find_agents(table, &mut columns);
    let mut views: Vec<Visible> =
        agents_columns(&survey, &columns)?.0.into_iter().map(|(_, visible)| visible).collect();
    // An agent that was never in view says nothing of the columns.
    let mut seen = 0;
    while seen + 1 < views.len() && survey.of(views[seen][0].1)?.filled == 0 {
        seen += 1;
    }
    let (mut visible, shared) = (views.remove(seen), views.into_iter().next().unwrap_or_default());
    find_keys(&survey, &mut visible, &mut columns)?;
    // What all agents of a wide table share is the time, or the period, and says nothing of any one.
    visible.retain(|column| !shared.contains(column));
    if !columns.observations.is_empty() {
        return Ok(columns);
    }

    let action =
        visible.iter().position(|(name, _)| ["action", "key", "command"].contains(&&plain(name)[..]));
    if let Some((name, position)) = action.map(|index| visible.remove(index)) {
        *if survey.of(position)?.has_fractions { &mut columns.actions } else { &mut columns.action } =
            vec![name];
    }
    let is_series = |name: &str| ["action", "choice"].contains(&&plain(&split_off_number(name).1)[..]);
    let has_actions = action.is_some() || visible.iter().any(|(name, _)| is_series(name));
    visible.retain(|(name, _)| !is_series(name));
    let measured = find_observations(&survey, visible, &mut columns)?;
    columns.position = find_position(&columns.observations);
    if !has_actions {
        columns.movement = if columns.position.is_empty() { measured } else { columns.position.clone() };
    }
    Ok(columns)
}

/// A layout's keys, in the table's own spelling.
fn of_layout(layout: &Layout, survey: &Survey<'_>) -> Result<Columns> {
    let mut columns = Columns::from_toml(layout.columns)?;
    let named = |pattern: &str| {
        let mut found: Vec<String> = Vec::new();
        for (position, name) in survey.table.names.iter().enumerate() {
            let is_picture = ["image", "video"].iter().any(|word| name.contains(word));
            if (fits(pattern, name) || plain(pattern) == plain(name) && !pattern.contains('*'))
                && !is_picture
                && survey.of(position)?.filled > 0
            {
                // One name stands for a whole list.
                let list = split_off_number(name)
                    .1
                    .strip_suffix('_')
                    .map(String::from)
                    .filter(|_| name.ends_with(char::is_numeric));
                let name = list.unwrap_or(name.clone());
                found.extend((!found.contains(&name)).then_some(name));
            }
        }
        Ok(found)
    };
    for key in [&mut columns.episode, &mut columns.step, &mut columns.agent, &mut columns.subtask] {
        *key = key.as_deref().map(named).transpose()?.and_then(|mut found| found.pop());
    }
    for key in [&mut columns.observations, &mut columns.actions, &mut columns.movement] {
        *key = key.iter().map(|pattern| named(pattern)).collect::<Result<Vec<_>>>()?.concat();
    }
    // A lone `action` may be discrete, which its values tell when it is read.
    if survey.table.names.iter().any(|name| name == "action") {
        columns.actions.clear();
    }
    columns.degrees = columns.degrees.filter(|_| columns.movement.len() == 2);
    Ok(columns)
}

/// Takes the episode, the step, the agent, the role and the label out of the visible columns.
fn find_keys(survey: &Survey<'_>, visible: &mut Visible, columns: &mut Columns) -> Result<()> {
    let mut filled = Visible::new();
    for (name, position) in visible.drain(..) {
        // A substitute's columns in a wide table are empty, and still name the fields.
        let is_filled = !columns.agents.is_empty() || survey.of(position)?.filled > 0;
        filled.extend(is_filled.then_some((name, position)));
    }
    *visible = filled;
    let mut take = |part: Part, told: Option<String>| {
        let name = told.or_else(|| known_as(part, visible).map(|(name, _)| name.clone()))?;
        visible.retain(|(other, _)| *other != name);
        Some(name)
    };
    columns.episode = take(Part::Episode, columns.episode.take());
    columns.step = take(Part::Step, columns.step.take());
    columns.agent = if columns.agents.is_empty() { take(Part::Agent, columns.agent.take()) } else { None };
    columns.subtask = take(Part::Subtask, columns.subtask.take());
    [Part::Reward, Part::Terminated, Part::Truncated, Part::Won]
        .into_iter()
        .for_each(|part| drop(take(part, None)));
    let is_clock = |name: &str| is_named_as_time(name) || plain(name).starts_with("frame");
    columns.step = columns
        .step
        .take()
        .or_else(|| visible.iter().map(|(name, _)| name).find(|name| is_clock(name)).cloned());
    visible.retain(|(name, _)| !is_clock(name));

    find_ids(survey, visible, columns)?;
    let is_team = columns.agent.is_some() || !columns.agents.is_empty();
    let role = visible.iter().position(|(name, _)| is_team && ROLES.contains(&&plain(name)[..]));
    columns.role = role.map(|index| visible.remove(index).0);
    Ok(())
}

/// Where steps repeat, takes the first columns of names or whole numbers that tell the rows apart, as the episode and
/// the agent. One such column alone is taken for the agent.
fn find_ids(survey: &Survey<'_>, visible: &mut Visible, columns: &mut Columns) -> Result<()> {
    let table = survey.table;
    let position = |name: &Option<String>| table.names.iter().position(|own| Some(own) == name.as_ref());
    let Some(step) = position(&columns.step) else { return Ok(()) };
    let distinct = |keys: &[usize]| {
        let mut seen = HashSet::new();
        table.each_row(keys, |record| {
            seen.insert(keys.iter().map(|&key| record.cell(key).text().into_owned()).collect::<Vec<_>>());
            Ok(())
        })?;
        Ok::<_, crate::Error>(seen.len())
    };
    let mut keys: Vec<usize> =
        [Some(step), position(&columns.episode), position(&columns.agent)].into_iter().flatten().collect();
    let mut slots: Vec<&mut Option<String>> = vec![&mut columns.episode, &mut columns.agent];
    slots.truncate(if columns.agents.is_empty() { 2 } else { 1 });
    slots.retain(|slot| slot.is_none());
    let (mut found, mut rows, all_rows, mut tried) =
        (Vec::new(), distinct(&keys)?, survey.of(step)?.filled, 0);
    for (name, position) in visible.iter() {
        if rows == all_rows || found.len() == slots.len() || tried == MOST_ID_COLUMNS {
            break;
        }
        let own = survey.of(*position)?;
        if own.has_fractions || own.filled != all_rows {
            continue;
        }
        let more = distinct(&[&keys[..], &[*position]].concat())?;
        tried += 1;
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

/// Looks for agents side by side.
fn find_agents(table: &Table, columns: &mut Columns) {
    let (names, lowest) = (&table.names, &table.header_rows[table.header_rows.len() - 1]);
    let mut add = |agent: String| columns.agents.extend((!columns.agents.contains(&agent)).then_some(agent));
    // A name before blank columns is an agent, whose columns go unnamed, as in Metrica's files.
    let spans: Vec<&[String]> =
        names.chunk_by(|_, next| next.is_empty()).filter(|span| span.len() > 1).collect();
    // A row that names one individual throughout is in no column's name.
    let individuals = table.header_rows.iter().find(|row| {
        matches!(&row[..], [title, first, rest @ ..] if plain(title) == "individuals" && rest.iter().any(|name| name != first))
    });
    if spans.len() > 1 {
        let starts = (1..names.len()).filter(|&next| !names[next - 1].is_empty() && names[next].is_empty());
        for name in starts.filter_map(|next| lowest.get(next - 1)) {
            let (number, stem) = split_off_number(name);
            add(if number.is_empty() || stem.is_empty() { name.clone() } else { format!("{stem}*") });
        }
        let field =
            |index: usize| ["x", "y", "z"].get(index).map_or(format!("value_{index}"), |&axis| axis.into());
        columns.fields = (0..spans[0].len()).map(field).collect();
    } else if let Some(row) = individuals {
        row[1..].iter().filter(|name| !name.is_empty() && *name != "single").cloned().for_each(add);
    } else if !names.iter().any(|name| plain(name) == "x" || plain(name) == "action")
        && known_as(Part::Agent, &names.iter().cloned().zip(0..).collect()).is_none()
    {
        // `x1, y1, x2, y2`, as idtracker.ai writes them.
        let numbered = names
            .iter()
            .map(|name| split_off_number(name))
            .filter(|(number, stem)| !number.is_empty() && stem == "x");
        numbered
            .map(|(number, _)| number)
            .filter(|number| names.contains(&format!("y{number}")))
            .for_each(add);
    }
}

/// Sets the observations and `min_likelihood`, and returns those observations that are measurements.
fn find_observations(survey: &Survey<'_>, visible: Visible, columns: &mut Columns) -> Result<Vec<String>> {
    let names: Vec<&str> = visible.iter().map(|(name, _)| &name[..]).collect();
    let points = body_points(&names);
    let likelihood = |point: &Vec<usize>| {
        let own = points::among(point.iter().map(|&axis| (Part::Observation, names[axis])));
        own.first()?.likelihood(&names)
    };
    let (mut ranges, mut likelihoods) = (Vec::new(), Vec::new());
    for point in &points {
        let (axes, likelihood) = ([0, 1].map(|axis| visible[point[axis]].1), likelihood(point));
        let (range, is_likelihood) = range_of(survey, axes, likelihood.map(|index| visible[index].1))?;
        ranges.push(range);
        likelihoods.extend(likelihood.filter(|_| is_likelihood));
    }
    columns.min_likelihood = (!likelihoods.is_empty()).then_some(USUAL_MIN_LIKELIHOOD);
    let widest = ranges.iter().copied().fold(0.0, f64::max);
    let is_still = |index: usize| {
        points.iter().zip(&ranges).any(|(point, &range)| point.contains(&index) && range < STILL * widest)
    };

    let filled: Vec<usize> =
        visible.iter().map(|(_, position)| Ok(survey.of(*position)?.filled)).collect::<Result<_>>()?;
    let (most_filled, mut measured) = (filled.into_iter().max().unwrap_or(0), Vec::new());
    for (index, (name, position)) in visible.iter().enumerate() {
        let own = survey.of(*position)?;
        let is_axis = !own.is_text()
            && (!columns.fields.is_empty() || points.iter().any(|point| point.contains(&index)));
        let is_score =
            likelihoods.contains(&index) || !likelihoods.is_empty() && plain(name).ends_with("score");
        let is_useful = is_observable(name, own) && !own.is_text() && own.values.len() > 1 && !is_score;
        let is_measured = is_useful && own.has_fractions && !counts_evenly(survey, *position)?;
        let is_state = is_useful
            && !own.has_fractions
            && own.values.len() <= MOST_STATES
            && 2 * own.filled > most_filled;
        if is_axis && !is_still(index) || !is_axis && (is_measured || is_state) {
            columns.observations.push(name.clone());
            measured.extend((is_axis || is_measured).then(|| name.clone()));
        }
    }
    Ok(measured)
}

fn numbers(survey: &Survey<'_>, position: usize) -> Result<Vec<f64>> {
    let (mark, mut all) = (survey.of(position)?.mark, Vec::new());
    survey.table.each_row(&[position], |record| {
        all.push(record.cell(position).number(mark).unwrap_or(f64::NAN));
        Ok(())
    })?;
    Ok(all)
}

/// Whether a column rises by much the same amount in nearly every row, as a clock of any name does.
fn counts_evenly(survey: &Survey<'_>, position: usize) -> Result<bool> {
    let rises: Vec<f64> =
        numbers(survey, position)?.array_windows().map(|[before, after]| after - before).collect();
    let usual = crate::demos::time::Spacing::of(rises.clone()).usual;
    Ok(usual > 0.0
        && 10 * rises.iter().filter(|&&rise| (rise / usual - 1.0).abs() < 0.5).count() > 9 * rises.len())
}

/// How far a point ranges where the tracker was sure of it, and whether its likelihood lies between 0 and about 1.
fn range_of(survey: &Survey<'_>, axes: [usize; 2], likelihood: Option<usize>) -> Result<(f64, bool)> {
    let likelihoods = likelihood.map(|position| numbers(survey, position)).transpose()?.unwrap_or_default();
    let is_likelihood = likelihoods.iter().all(|value| value.is_nan() || *value < 2.0)
        && likelihoods.iter().any(|value| value.fract() > 0.0);
    let is_sure =
        |row: usize| !is_likelihood || likelihoods.get(row).is_some_and(|&own| own >= USUAL_MIN_LIKELIHOOD);
    let mut range = 0.0_f64;
    for axis in axes {
        let known = numbers(survey, axis)?
            .into_iter()
            .enumerate()
            .filter(|&(row, value)| value.is_finite() && is_sure(row));
        let mut values: Vec<f64> = known.map(|(_, value)| value).collect();
        values.sort_by(f64::total_cmp);
        let tenth = values.len() / 10;
        range = range
            .max(values.iter().nth_back(tenth).zip(values.get(tenth)).map_or(0.0, |(high, low)| high - low));
    }
    Ok((range, is_likelihood))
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
    let named = || {
        body_points(names).first().map(|point| point[..2].iter().map(|&axis| names[axis].clone()).collect())
    };
    names
        .iter()
        .filter_map(pair)
        .min_by_key(|(rank, _)| *rank)
        .map(|(_, pair)| pair)
        .or_else(named)
        .unwrap_or_default()
}
