//! Guesses what a table's columns are, as a first draft of a columns file.

use std::collections::HashSet;
use std::path::Path;

use super::NATIVE_NAMES;
use super::columns::{Columns, Files, fits};
use super::layouts::Layout;
use super::lost::USUAL_MIN_LIKELIHOOD;
use super::part::Part;
use super::placing::{extend_with_new, is_observable, known_as};
use super::points::{self, body_points};
use super::survey::Survey;
use super::wide::{Visible, agents_columns, split_off_number};
use crate::demos::Format;
use crate::demos::source::{Cell, Expected, Headerless, Opened, Source, Table, plain};
use crate::demos::time::is_named_as_time;
use crate::error::Result;

/// The plain names of a column that may hold a role.
const ROLES: [&str; 5] = ["role", "team", "side", "species", "group"];
/// The names of body points that can stand for the whole body, the best first.
const CENTRES: [&str; 9] =
    ["", "centre", "center", "centroid", "bodycentre", "bodycenter", "body", "neck", "thorax"];
/// How many columns are tried as the episode or the agent. Each try is a pass over the table.
const MOST_ID_COLUMNS: usize = 8;
/// How the names of a position's two columns may end.
const AXES: [[&str; 2]; 5] =
    [["x", "y"], ["longitude", "latitude"], ["lon", "lat"], ["long", "lat"], ["lng", "lat"]];
/// A column of whole numbers with more values than this is more likely an id than a state.
const MOST_STATES: usize = 8;
/// A point is a fixed landmark of the arena if its range is below this fraction of the widest range of any point.
const STILL: f64 = 0.05;

impl Columns {
    /// Guesses the columns of a table, or of a folder of tables, as a first draft of a columns file.
    ///
    /// It also returns the column names of the first table. NPZ files and pickles need no columns file, so for them it
    /// returns the default and no names.
    ///
    /// # Errors
    ///
    /// [`Error::Io`](crate::Error::Io) if the path cannot be read. [`Error::Data`](crate::Error::Data) if a file is
    /// damaged or its format is not in this build, or if there is no table.
    pub fn guess(path: impl AsRef<Path>) -> Result<(Self, Vec<String>)> {
        let path = path.as_ref();
        let in_file = crate::demos::source::in_file(Some(path));
        if !path.is_dir() && !Format::of_file(path).map_err(&in_file)?.is_table() {
            return Ok(Default::default());
        }
        let open = |headerless: Headerless<'_>| {
            Opened::all(vec![Source::Path(path.into())], Expected { header_names: &NATIVE_NAMES, headerless })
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

/// The user's columns, completed by a guess if the table's format or layout says what its columns are.
pub(super) fn completed(given: &Columns, table: &Table, notes: &mut Vec<String>) -> Result<Columns> {
    let mut columns = given.clone();
    let names_actions =
        [&given.action, &given.actions, &given.movement].iter().any(|names| !names.is_empty());
    if (table.describes_itself || Layout::detect(table).is_some_and(|layout| layout.needs_no_keys))
        && !(given.is_remembered && names_actions)
    {
        let mut guessed = guess(table)?;
        if names_actions {
            (guessed.action, guessed.actions, guessed.movement, guessed.position) = Default::default();
        }
        if given.agent.is_some() || !given.agents.is_empty() {
            (guessed.agent, guessed.agents) = Default::default();
        }
        columns = given.or(&guessed)?;
        if columns != (Columns { is_remembered: false, ..given.clone() }) {
            notes.push(
                "the columns were taken from the file's known layout; a guess at the columns file shows them"
                    .into(),
            );
        }
    }
    columns.rate = if given.is_remembered { table.rate.or(given.rate) } else { given.rate.or(table.rate) };
    Ok(columns)
}

/// Names for a file with no header. Up to two leading integers are `frame` and `agent`, and then come `x` and `y`.
fn invented_names(cells: &[String]) -> Vec<String> {
    let ids = cells.iter().take(2).take_while(|cell| !Cell::Text(cell).has_fraction()).count();
    let known = ["frame", "agent"].into_iter().take(ids).chain(["x", "y"]).map(String::from);
    known.chain((ids + 3..).map(|number| format!("column_{number}"))).take(cells.len()).collect()
}

/// Sets `files` if another table has other agents or other columns than the first, and so is a part of the same
/// recording. That table's agents or observations are added.
fn guess_files(tables: &[Table], columns: &mut Columns) -> Result<()> {
    let Some(other) =
        tables.iter().find(|table| table.names != tables[0].names).filter(|_| columns.step.is_some())
    else {
        return Ok(());
    };
    let other_columns = guess(other)?;
    if !columns.agents.is_empty() {
        let agents = |table: &Table, columns: &Columns| -> Result<Vec<Option<String>>> {
            let (views, _) = agents_columns(&Survey::new(table)?, columns)?;
            Ok(views.into_iter().map(|(agent, _)| agent).collect())
        };
        let first = agents(&tables[0], columns)?;
        let second = agents(other, &other_columns)?;
        let in_both = first.iter().filter(|agent| second.contains(agent)).count();
        if tables.len() == 2 && 2 * in_both < first.len() {
            columns.files = Files::Agents;
            extend_with_new(&mut columns.agents, other_columns.agents);
        }
    } else if other_columns.observations.iter().all(|name| !columns.observations.contains(name)) {
        columns.files = Files::Columns;
        for table in &tables[1..] {
            let guessed = guess(table)?;
            extend_with_new(&mut columns.observations, guessed.observations);
            if columns.position.is_empty() && !guessed.position.is_empty() && !columns.movement.is_empty() {
                columns.position = guessed.position;
                columns.movement = guessed.movement;
            }
        }
    }
    Ok(())
}

fn guess(table: &Table) -> Result<Columns> {
    let survey = Survey::new(table)?;
    let mut columns =
        Layout::detect(table).map_or(Ok(Columns::default()), |layout| of_layout(layout, &survey))?;
    if table.names.iter().any(|name| plain(name) == "obs0") {
        return Ok(columns);
    }
    find_agents(table, &mut columns);
    let (views, _) = agents_columns(&survey, &columns)?;
    let mut views: Vec<Visible> = views.into_iter().map(|(_, visible)| visible).collect();
    // The guess uses the first agent whose first column has values. An agent that was never in view shows nothing.
    let mut seen = 0;
    while seen + 1 < views.len() && survey.column(views[seen][0].1)?.filled == 0 {
        seen += 1;
    }
    let mut visible = views.remove(seen);
    let other_agent = views.into_iter().next().unwrap_or_default();
    find_keys(&survey, &mut visible, &mut columns)?;
    // A column that the agents of a wide table share, such as the period of play, describes none of them.
    visible.retain(|column| !other_agent.contains(column));
    if !columns.observations.is_empty() {
        return Ok(columns);
    }

    let action =
        visible.iter().position(|(name, _)| ["action", "key", "command"].contains(&&plain(name)[..]));
    if let Some((name, position)) = action.map(|index| visible.remove(index)) {
        if survey.column(position)?.has_fractions {
            columns.actions = vec![name];
        } else {
            columns.action = vec![name];
        }
    }
    let is_series = |name: &str| {
        let (_, stem) = split_off_number(name);
        matches!(plain(&stem).as_str(), "action" | "choice")
    };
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
            let matches = fits(pattern, name) || plain(pattern) == plain(name) && !pattern.contains('*');
            if !matches || is_picture || survey.column(position)?.filled == 0 {
                continue;
            }
            // The columns of a list, such as `state_0` and `state_1`, are given once, as `state`.
            let (_, stem) = split_off_number(name);
            let list = stem.strip_suffix('_').filter(|_| name.ends_with(char::is_numeric));
            let name = list.unwrap_or(name).to_owned();
            if !found.contains(&name) {
                found.push(name);
            }
        }
        Ok(found)
    };
    for key in [&mut columns.episode, &mut columns.step, &mut columns.agent, &mut columns.subtask] {
        let choices = key.iter().flat_map(|choices| choices.split('|')).map(named);
        *key = choices.collect::<Result<Vec<_>>>()?.iter_mut().find_map(Vec::pop);
    }
    for key in [&mut columns.observations, &mut columns.actions, &mut columns.movement] {
        *key = key.iter().map(|pattern| named(pattern)).collect::<Result<Vec<_>>>()?.concat();
    }
    // A single `action` column may be discrete, so its values decide when the table is read.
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
        // A wide table keeps its empty columns: they may be a substitute's, and still name the fields.
        if !columns.agents.is_empty() || survey.column(position)?.filled > 0 {
            filled.push((name, position));
        }
    }
    *visible = filled;
    let mut take = |part: Part, given: Option<String>| {
        let name = given.or_else(|| known_as(part, visible).map(|(name, _)| name.clone()))?;
        visible.retain(|(other, _)| *other != name);
        Some(name)
    };
    columns.episode = take(Part::Episode, columns.episode.take());
    columns.step = take(Part::Step, columns.step.take());
    columns.agent = if columns.agents.is_empty() { take(Part::Agent, columns.agent.take()) } else { None };
    columns.subtask = take(Part::Subtask, columns.subtask.take());
    for part in [Part::Reward, Part::Terminated, Part::Truncated, Part::Won] {
        take(part, None);
    }
    let is_clock = |name: &str| is_named_as_time(name) || plain(name).starts_with("frame");
    if columns.step.is_none() {
        columns.step = visible.iter().map(|(name, _)| name).find(|name| is_clock(name)).cloned();
    }
    visible.retain(|(name, _)| !is_clock(name));

    find_ids(survey, visible, columns)?;
    let is_team = columns.agent.is_some() || !columns.agents.is_empty();
    let role = visible.iter().position(|(name, _)| is_team && ROLES.contains(&&plain(name)[..]));
    columns.role = role.map(|index| visible.remove(index).0);
    Ok(())
}

/// If several rows have the same step, looks for columns of names or integers that tell those rows apart. The first
/// two become the episode and the agent, where these are not known yet. A single one becomes the agent if it can.
fn find_ids(survey: &Survey<'_>, visible: &mut Visible, columns: &mut Columns) -> Result<()> {
    let table = survey.table;
    let position = |name: &Option<String>| table.names.iter().position(|other| Some(other) == name.as_ref());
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
    let mut distinct_rows = distinct(&keys)?;
    let all_rows = survey.column(step)?.filled;
    let mut found = Vec::new();
    let mut tried = 0;
    for (name, position) in visible.iter() {
        if distinct_rows == all_rows || found.len() == slots.len() || tried == MOST_ID_COLUMNS {
            break;
        }
        let contents = survey.column(*position)?;
        if contents.has_fractions || contents.filled != all_rows {
            continue;
        }
        let with_column = distinct(&[&keys[..], &[*position]].concat())?;
        tried += 1;
        if with_column > distinct_rows {
            keys.push(*position);
            found.push(name.clone());
            distinct_rows = with_column;
        }
    }
    visible.retain(|(name, _)| !found.contains(name));
    for (slot, name) in slots.into_iter().rev().zip(found.into_iter().rev()) {
        *slot = Some(name);
    }
    Ok(())
}

/// Sets `agents`, and perhaps `fields`, if this is a wide table with its agents side by side.
fn find_agents(table: &Table, columns: &mut Columns) {
    let names = &table.names;
    let lowest = &table.header_rows[table.header_rows.len() - 1];
    let mut add = |agent: String| {
        if !columns.agents.contains(&agent) {
            columns.agents.push(agent);
        }
    };
    // In Metrica's files, an agent's name heads its first column, and its other columns are unnamed.
    let spans: Vec<&[String]> =
        names.chunk_by(|_, next| next.is_empty()).filter(|span| span.len() > 1).collect();
    // DeepLabCut has a header row of individuals. If it names only one, that name is not part of the column names.
    let individuals = table.header_rows.iter().find(|row| match &row[..] {
        [title, first, rest @ ..] => plain(title) == "individuals" && rest.iter().any(|name| name != first),
        _ => false,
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
        for (number, stem) in names.iter().map(|name| split_off_number(name)) {
            if !number.is_empty() && stem == "x" && names.contains(&format!("y{number}")) {
                add(number);
            }
        }
    }
}

/// Sets the observations and `min_likelihood`, and returns the observations that are coordinates or real-valued.
fn find_observations(survey: &Survey<'_>, visible: Visible, columns: &mut Columns) -> Result<Vec<String>> {
    let names: Vec<&str> = visible.iter().map(|(name, _)| &name[..]).collect();
    let points = body_points(&names);
    let likelihood = |point: &Vec<usize>| {
        let found = points::among(point.iter().map(|&axis| (Part::Observation, names[axis])));
        found.first()?.likelihood(&names)
    };
    let (mut ranges, mut likelihoods) = (Vec::new(), Vec::new());
    for point in &points {
        let axes = [0, 1].map(|axis| visible[point[axis]].1);
        let likelihood = likelihood(point);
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
        visible.iter().map(|(_, position)| Ok(survey.column(*position)?.filled)).collect::<Result<_>>()?;
    let most_filled = filled.into_iter().max().unwrap_or(0);
    let mut measured = Vec::new();
    for (index, (name, position)) in visible.iter().enumerate() {
        let contents = survey.column(*position)?;
        let is_axis = !contents.is_text()
            && (!columns.fields.is_empty() || points.iter().any(|point| point.contains(&index)));
        let is_score =
            likelihoods.contains(&index) || !likelihoods.is_empty() && plain(name).ends_with("score");
        let is_useful =
            is_observable(name, contents) && !contents.is_text() && contents.values.len() > 1 && !is_score;
        let is_measured = is_useful && contents.has_fractions && !counts_evenly(survey, *position)?;
        let is_state = is_useful
            && !contents.has_fractions
            && contents.values.len() <= MOST_STATES
            && 2 * contents.filled > most_filled;
        if is_axis && !is_still(index) || !is_axis && (is_measured || is_state) {
            columns.observations.push(name.clone());
            if is_axis || is_measured {
                measured.push(name.clone());
            }
        }
    }
    Ok(measured)
}

/// A column's values, with NaN for any cell that is not a number.
fn numbers(survey: &Survey<'_>, position: usize) -> Result<Vec<f64>> {
    let mark = survey.column(position)?.mark;
    let mut values = Vec::new();
    survey.table.each_row(&[position], |record| {
        values.push(record.cell(position).number(mark).unwrap_or(f64::NAN));
        Ok(())
    })?;
    Ok(values)
}

/// Whether a column rises by much the same amount in nearly every row, as a clock of any name does.
fn counts_evenly(survey: &Survey<'_>, position: usize) -> Result<bool> {
    let rises: Vec<f64> =
        numbers(survey, position)?.array_windows().map(|[before, after]| after - before).collect();
    let usual = crate::demos::time::Spacing::of(rises.clone()).usual;
    Ok(usual > 0.0
        && 10 * rises.iter().filter(|&&rise| (rise / usual - 1.0).abs() < 0.5).count() > 9 * rises.len())
}

/// A point's range from the 10th to the 90th percentile on its wider axis, over the rows where the tracker was
/// confident. It also returns whether the `likelihood` column looks like one, with fractions and nothing from 2 up.
fn range_of(survey: &Survey<'_>, axes: [usize; 2], likelihood: Option<usize>) -> Result<(f64, bool)> {
    let likelihoods = likelihood.map(|position| numbers(survey, position)).transpose()?.unwrap_or_default();
    let is_likelihood = likelihoods.iter().all(|value| value.is_nan() || *value < 2.0)
        && likelihoods.iter().any(|value| value.fract() > 0.0);
    let is_sure = |row: usize| {
        !is_likelihood || likelihoods.get(row).is_some_and(|&value| value >= USUAL_MIN_LIKELIHOOD)
    };
    let mut range = 0.0_f64;
    for axis in axes {
        let known = numbers(survey, axis)?
            .into_iter()
            .enumerate()
            .filter(|&(row, value)| value.is_finite() && is_sure(row));
        let mut values: Vec<f64> = known.map(|(_, value)| value).collect();
        values.sort_by(f64::total_cmp);
        let tenth = values.len() / 10;
        if let (Some(low), Some(high)) = (values.get(tenth), values.iter().nth_back(tenth)) {
            range = range.max(high - low);
        }
    }
    Ok((range, is_likelihood))
}

/// The two columns that best give an agent's position: the most central point with a pair of [`AXES`], or else the
/// first body point. It is empty if there is neither.
fn find_position(names: &[String]) -> Vec<String> {
    let ranked_pair = |name: &String| {
        AXES.iter().find_map(|[across, up]| {
            let point = plain(name).strip_suffix(across)?.to_owned();
            let other = names.iter().find(|other| plain(other) == format!("{point}{up}"))?;
            let rank = CENTRES.iter().position(|centre| *centre == point).unwrap_or(CENTRES.len());
            Some((rank, vec![name.clone(), other.clone()]))
        })
    };
    if let Some((_, pair)) = names.iter().filter_map(ranked_pair).min_by_key(|(rank, _)| *rank) {
        return pair;
    }
    match body_points(names).first() {
        Some(point) => point[..2].iter().map(|&axis| names[axis].clone()).collect(),
        None => Vec::new(),
    }
}
