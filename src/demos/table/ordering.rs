//! Putting rows in order, although clocks may pass midnight, start again or differ, and rows may repeat.

use std::collections::BTreeMap;

use super::alignment::align;
use super::columns::{Columns, Files};
use super::sheet::{Row, Sheet};
use super::steps::ranks;
use crate::demos::time::DAY;
use crate::error::{DataErrorKind, Result};
use crate::text::listed;

/// Fewer rows than this between two falls of a clock are rows out of order, and not a period of play.
const SHORTEST_PERIOD: usize = 10;
/// A clock has started again if it falls back to within this share of its span from its first time.
const NEAR_START: f64 = 0.1;

/// One episode's rows from each agent and file, in the order in which they were read.
type Streams = Vec<Vec<usize>>;

/// Sorts the rows by episode, time and agent, and leaves one row for each.
pub(super) fn put_in_order(sheet: &mut Sheet, columns: &Columns) -> Result<()> {
    if sheet.clock.shows_time_of_day() {
        streams(sheet, true).iter().for_each(|streams| pass_midnight(sheet, streams));
    }
    if sheet.names_agents && !sheet.is_native {
        let lines: Vec<u64> =
            streams(sheet, true).iter().filter_map(|streams| split_at_restarts(sheet, streams)).collect();
        sheet.notes.extend(listed(lines.iter()).map(|lines| {
            format!("the clock starts again on line {lines}, so each period is an episode of its own; if a column names them, give it as `episode`")
        }));
    }
    streams(sheet, columns.files == Files::Columns).iter_mut().for_each(|streams| align(sheet, streams));
    if sheet.is_aligned {
        sheet.notes.push("the agents or files have different clocks, so each row is taken at the nearest tick of the quickest; it keeps its own time in any output".into());
    }

    let (episodes, agents) = (ranks(&sheet.episodes.list), ranks(&sheet.agents.list));
    let mut file_rows = vec![0_usize; sheet.files.len()];
    sheet.rows.iter().for_each(|row| file_rows[row.file] += 1);
    sheet.rows.sort_by(|left, right| {
        let by_time = episodes[left.episode]
            .cmp(&episodes[right.episode])
            .then((left.time + 0.0).total_cmp(&(right.time + 0.0)));
        // Of rows that are merged, the quickest sensor's comes first, and gives its time.
        by_time
            .then(agents[left.agent].cmp(&agents[right.agent]))
            .then(file_rows[right.file].cmp(&file_rows[left.file]))
    });
    merge_repeats(sheet, columns.files != Files::Episodes)
}

/// Those of each episode. Unless `by_file`, an agent has one stream.
fn streams(sheet: &Sheet, by_file: bool) -> Vec<Streams> {
    let mut all = vec![BTreeMap::<_, Vec<usize>>::new(); sheet.episodes.list.len()];
    for (number, row) in sheet.rows.iter().enumerate() {
        all[row.episode].entry((by_file.then_some(row.file), row.agent)).or_default().push(number);
    }
    all.into_iter().map(|streams| streams.into_values().collect()).collect()
}

/// A stream's rows, cut wherever its clock falls.
fn periods<'a>(sheet: &Sheet, stream: &'a [usize]) -> Vec<&'a [usize]> {
    stream.chunk_by(|&row, &next| sheet.rows[next].time >= sheet.rows[row].time).collect()
}

/// Adds a day wherever the time of day falls by over half of one, in rows that are otherwise in order.
fn pass_midnight(sheet: &mut Sheet, streams: &Streams) {
    let all: Vec<Vec<&[usize]>> = streams.iter().map(|stream| periods(sheet, stream)).collect();
    let fall = |[day, next]: &[&[usize]; 2]| sheet.rows[day[day.len() - 1]].time - sheet.rows[next[0]].time;
    let Some(evening) = all.iter().find(|days| days.len() > 1).map(|days| sheet.rows[days[0][0]].time) else {
        return;
    };
    if !all.iter().flat_map(|days| days.array_windows()).all(|days| (DAY / 2.0..=DAY).contains(&fall(days))) {
        return;
    }
    for days in all {
        let joins_after_midnight = days.len() == 1 && evening - sheet.rows[days[0][0]].time > DAY / 2.0;
        for (day, &row) in days
            .iter()
            .zip(usize::from(joins_after_midnight)..)
            .flat_map(|(rows, day)| rows.iter().map(move |row| (day, row)))
        {
            let row = &mut sheet.rows[row];
            row.time += DAY * day as f64;
            row.own_time = row.time;
        }
    }
}

/// Makes an episode of each period where every agent's clock starts again, and returns the line at which the second starts.
fn split_at_restarts(sheet: &mut Sheet, streams: &Streams) -> Option<u64> {
    let all: Vec<Vec<&[usize]>> = streams.iter().map(|stream| periods(sheet, stream)).collect();
    let count = all.iter().map(Vec::len).max().filter(|&count| count > 1)?;
    let (full, partial): (Vec<_>, Vec<_>) = all.into_iter().partition(|periods| periods.len() == count);
    if !full.iter().any(|periods| is_restart(sheet, periods))
        || full.iter().flatten().any(|rows| rows.len() < 2)
    {
        return None;
    }
    let mut numbers = BTreeMap::new();
    for periods in &full {
        numbers.extend(
            periods.iter().enumerate().flat_map(|(period, rows)| rows.iter().map(move |&row| (row, period))),
        );
    }
    // A substitute plays in the period that the rows around its own belong to, if the file has one after the other.
    if !partial.is_empty() && !numbers.values().is_sorted() {
        return None;
    }
    for rows in partial.into_iter().flatten() {
        let period = numbers.range(..rows[rows.len() / 2]).next_back().map_or(0, |(_, period)| *period);
        numbers.extend(rows.iter().map(|&row| (row, period)));
    }
    let name = sheet.episodes.list[sheet.rows[full[0][0][0]].episode].clone();
    let episodes: Vec<usize> =
        (1..=count).map(|period| sheet.episodes.number(&format!("{name}/{period}"))).collect();
    numbers.into_iter().for_each(|(row, period)| sheet.rows[row].episode = episodes[period]);
    Some(sheet.rows[full[0][1][0]].line)
}

/// Whether one stream's periods each start where the first did, and are more than copies or parts of it.
fn is_restart(sheet: &Sheet, periods: &[&[usize]]) -> bool {
    let (row, first) = (|number: usize| &sheet.rows[number], periods[0]);
    let (start, end) = (row(first[0]).time, row(first[first.len() - 1]).time);
    let starts_again = |rows: &&[usize]| {
        rows.len() >= SHORTEST_PERIOD
            && row(rows[0]).time <= start + NEAR_START * (end - start)
            && row(rows[rows.len() - 1]).time > start
    };
    let mut pairs = first.iter().zip(periods[1]).map(|(&one, &other)| (row(one), row(other)));
    // Odd frames that follow the even ones are one period too.
    let shares_times = periods[1].iter().any(|&other| {
        row(other).time.fract() != 0.0
            || first.binary_search_by(|&one| row(one).time.total_cmp(&row(other).time)).is_ok()
    });
    periods.iter().all(starts_again)
        && shares_times
        && !pairs.all(|(one, other)| one.time == other.time && are_equal(sheet, one, other))
}

fn are_equal(sheet: &Sheet, one: &Row, other: &Row) -> bool {
    let mut values = sheet.values(one).iter().zip(sheet.values(other));
    one.subtask == other.subtask && values.all(|(one, other)| one == other || one.is_nan() && other.is_nan())
}

/// Drops exact copies of a row, and joins the rows that several files have of one step. Any other repeat is refused.
fn merge_repeats(sheet: &mut Sheet, joins_files: bool) -> Result<()> {
    let key = |row: &Row| (row.episode, row.time, row.agent);
    let (mut kept, mut copies, mut is_merged) = (0, Vec::new(), vec![false; sheet.rows.len()]);
    for (next, is_merged) in is_merged.iter_mut().enumerate().skip(1) {
        let (first, second) = (&sheet.rows[kept], &sheet.rows[next]);
        if key(first) != key(second) {
            kept = next;
            continue;
        }
        *is_merged = true;
        if joins_files && first.file != second.file {
            join(sheet, kept, next)?;
        } else if are_equal(sheet, first, second)
            || are_equal(sheet, &sheet.rows[next - 1], second) && next - 1 > kept
        {
            copies.push(second.line);
        } else {
            return Err(sheet.place(second).fault(format!(
                "this row repeats the episode, step and agent of line {}; if another column tells them apart, name it as `episode` or `agent` in a columns file",
                first.line
            )).of_kind(DataErrorKind::UnclearColumns));
        }
    }
    let mut is_merged = is_merged.into_iter();
    sheet.rows.retain(|_| is_merged.next() == Some(false));
    copies.sort_unstable();
    sheet.notes.extend(
        listed(copies.iter()).map(|lines| format!("left out line {lines}, which repeats another exactly")),
    );
    Ok(())
}

/// Fills the gaps of one row from another. They may disagree only if their own times differ.
fn join(sheet: &mut Sheet, kept: usize, other: usize) -> Result<()> {
    let (first, second) = (&sheet.rows[kept], sheet.rows[other].clone());
    let values = sheet.values(&second).to_vec();
    let differs = |field: &usize| (sheet.values(first)[*field] - values[*field]).abs() > 0.0;
    let label = first
        .subtask
        .zip(second.subtask)
        .filter(|(one, other)| one != other)
        .and(sheet.id_columns[3].as_ref());
    if let Some(column) = (0..values.len())
        .find(differs)
        .map(|field| &sheet.fields[field].name)
        .or(label)
        .filter(|_| first.own_time == second.own_time)
    {
        let file = sheet.files[first.file]
            .as_ref()
            .map_or("another table".into(), |file| file.display().to_string());
        return Err(sheet.place(&second).fault(format!(
            "`{column}` differs from line {} of {file}, which is the same step of the same agent",
            first.line
        )));
    }
    sheet
        .values_mut(kept)
        .iter_mut()
        .zip(values)
        .filter(|(own, _)| own.is_nan())
        .for_each(|(own, value)| *own = value);
    let first = &mut sheet.rows[kept];
    (first.subtask, first.role) = (first.subtask.or(second.subtask), first.role.or(second.role));
    (first.acted_unseen, first.is_lost) =
        (first.acted_unseen || second.acted_unseen, first.is_lost || second.is_lost);
    Ok(())
}
