//! Putting rows in order, although clocks may pass midnight, start again or differ, and rows may repeat.

use std::collections::BTreeMap;

use super::alignment::align;
use super::columns::{Columns, Files};
use super::sheet::{Row, Sheet};
use super::steps::ranks;
use crate::demos::time::DAY;
use crate::error::{DataErrorKind, Result};
use crate::text::listed;

/// A run of fewer rows than this, before the clock falls again, is taken for rows out of order and not a period of
/// play.
const SHORTEST_PERIOD: usize = 10;
/// A clock has restarted if it falls back to near its first time: within this fraction of the first period's length.
const NEAR_START: f64 = 0.1;

/// One episode's streams. A stream has the indices of one agent's rows, in the order in which they were read.
type Streams = Vec<Vec<usize>>;

/// Sorts the rows by episode, time and agent, and leaves one row for each.
pub(super) fn put_in_order(sheet: &mut Sheet, columns: &Columns) -> Result<()> {
    if sheet.clock.shows_time_of_day() {
        streams(sheet, true).iter().for_each(|streams| pass_midnight(sheet, streams));
    }
    if sheet.names_agents && !sheet.is_native {
        let lines: Vec<u64> =
            streams(sheet, true).iter().filter_map(|streams| split_at_restarts(sheet, streams)).collect();
        if let Some(lines) = listed(lines.iter()) {
            sheet.notes.push(format!(
                "the clock starts again on line {lines}, so each period is an episode of its own; if a column names them, give it as `episode`"
            ));
        }
    }
    streams(sheet, columns.files == Files::Columns).iter_mut().for_each(|streams| align(sheet, streams));
    if sheet.is_aligned {
        let note = "the agents or files have different clocks, so each row is taken at the nearest tick of the \
                    quickest; it keeps its own time in any output";
        sheet.notes.push(note.into());
    }

    let episodes = ranks(&sheet.episodes.list);
    let agents = ranks(&sheet.agents.list);
    let mut file_rows = vec![0_usize; sheet.files.len()];
    sheet.rows.iter().for_each(|row| file_rows[row.file] += 1);
    sheet.rows.sort_by(|left, right| {
        // Adding 0 turns -0 into 0, which `total_cmp` would tell apart.
        let by_time = episodes[left.episode]
            .cmp(&episodes[right.episode])
            .then((left.time + 0.0).total_cmp(&(right.time + 0.0)));
        // Among rows to be merged, the one from the longest file (the fastest sensor) comes first and gives the time.
        by_time
            .then(agents[left.agent].cmp(&agents[right.agent]))
            .then(file_rows[right.file].cmp(&file_rows[left.file]))
    });
    merge_repeats(sheet, columns.files != Files::Episodes)
}

/// The streams of each episode. With `by_file`, an agent has a stream for each file, and otherwise only one.
fn streams(sheet: &Sheet, by_file: bool) -> Vec<Streams> {
    let mut episodes = vec![BTreeMap::<_, Vec<usize>>::new(); sheet.episodes.list.len()];
    for (number, row) in sheet.rows.iter().enumerate() {
        episodes[row.episode].entry((by_file.then_some(row.file), row.agent)).or_default().push(number);
    }
    episodes.into_iter().map(|streams| streams.into_values().collect()).collect()
}

/// A stream's rows, cut wherever its clock falls.
fn periods<'a>(sheet: &Sheet, stream: &'a [usize]) -> Vec<&'a [usize]> {
    stream.chunk_by(|&row, &next| sheet.rows[next].time >= sheet.rows[row].time).collect()
}

/// Adds a day wherever the time of day falls. It does nothing unless every fall is between half a day and a whole one.
fn pass_midnight(sheet: &mut Sheet, streams: &Streams) {
    let periods_by_stream: Vec<Vec<&[usize]>> = streams.iter().map(|stream| periods(sheet, stream)).collect();
    let fall = |[day, next]: &[&[usize]; 2]| sheet.rows[day[day.len() - 1]].time - sheet.rows[next[0]].time;
    let Some(evening) =
        periods_by_stream.iter().find(|days| days.len() > 1).map(|days| sheet.rows[days[0][0]].time)
    else {
        return;
    };
    if !periods_by_stream
        .iter()
        .flat_map(|days| days.array_windows())
        .all(|days| (DAY / 2.0..=DAY).contains(&fall(days)))
    {
        return;
    }
    for days in periods_by_stream {
        let joins_after_midnight = days.len() == 1 && evening - sheet.rows[days[0][0]].time > DAY / 2.0;
        for (rows, day) in days.into_iter().zip(usize::from(joins_after_midnight)..) {
            for &row in rows {
                let row = &mut sheet.rows[row];
                row.time += DAY * day as f64;
                row.own_time = row.time;
            }
        }
    }
}

/// If the clock restarts, as it does at half time, makes an episode of each period. It then returns the line at which
/// the second period starts.
fn split_at_restarts(sheet: &mut Sheet, streams: &Streams) -> Option<u64> {
    let periods_by_stream: Vec<Vec<&[usize]>> = streams.iter().map(|stream| periods(sheet, stream)).collect();
    let count = periods_by_stream.iter().map(Vec::len).max().filter(|&count| count > 1)?;
    let (full, partial): (Vec<_>, Vec<_>) =
        periods_by_stream.into_iter().partition(|periods| periods.len() == count);
    if !full.iter().any(|periods| is_restart(sheet, periods))
        || full.iter().flatten().any(|rows| rows.len() < 2)
    {
        return None;
    }
    let mut period_of_row = BTreeMap::new();
    for periods in &full {
        for (period, rows) in periods.iter().enumerate() {
            period_of_row.extend(rows.iter().map(|&row| (row, period)));
        }
    }
    // A substitute lacks some periods, so its rows take the period of the rows around them. That works only if the
    // file has the periods one after the other.
    if !partial.is_empty() && !period_of_row.values().is_sorted() {
        return None;
    }
    for rows in partial.into_iter().flatten() {
        let period = period_of_row.range(..rows[rows.len() / 2]).next_back().map_or(0, |(_, period)| *period);
        period_of_row.extend(rows.iter().map(|&row| (row, period)));
    }
    let name = sheet.episodes.list[sheet.rows[full[0][0][0]].episode].clone();
    let episodes: Vec<usize> =
        (1..=count).map(|period| sheet.episodes.number(&format!("{name}/{period}"))).collect();
    for (row, period) in period_of_row {
        sheet.rows[row].episode = episodes[period];
    }
    Some(sheet.rows[full[0][1][0]].line)
}

/// Whether a stream's periods are real restarts: each starts near where the first did, and the second is neither a copy
/// of the first nor interleaved with it.
fn is_restart(sheet: &Sheet, periods: &[&[usize]]) -> bool {
    let row = |number: usize| &sheet.rows[number];
    let first = periods[0];
    let (start, end) = (row(first[0]).time, row(first[first.len() - 1]).time);
    let starts_again = |rows: &&[usize]| {
        rows.len() >= SHORTEST_PERIOD
            && row(rows[0]).time <= start + NEAR_START * (end - start)
            && row(rows[rows.len() - 1]).time > start
    };
    let mut pairs = first.iter().zip(periods[1]).map(|(&one, &other)| (row(one), row(other)));
    // A file with all even frames and then all odd ones has one period. Its two runs have no frame in common.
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
    let mut kept = 0;
    let mut copies = Vec::new();
    let mut is_merged = vec![false; sheet.rows.len()];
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
            let cause = format!(
                "this row repeats the episode, step and agent of line {}; if another column tells them apart, name it as `episode` or `agent` in a columns file",
                first.line
            );
            return Err(sheet.place(second).fault(cause).of_kind(DataErrorKind::UnclearColumns));
        }
    }
    let mut is_merged = is_merged.into_iter();
    sheet.rows.retain(|_| is_merged.next() == Some(false));
    copies.sort_unstable();
    if let Some(lines) = listed(copies.iter()) {
        sheet.notes.push(format!("left out line {lines}, which repeats another exactly"));
    }
    Ok(())
}

/// Fills the empty cells of the row `kept` from `other`. They may disagree only if their times differed before
/// alignment.
fn join(sheet: &mut Sheet, kept: usize, other: usize) -> Result<()> {
    let first = &sheet.rows[kept];
    let second = sheet.rows[other].clone();
    let values = sheet.values(&second).to_vec();
    let differs = |field: &usize| (sheet.values(first)[*field] - values[*field]).abs() > 0.0;
    let [.., subtask_column] = &sheet.id_columns;
    let labels_differ = first.subtask.zip(second.subtask).is_some_and(|(one, other)| one != other);
    let conflict = match (0..values.len()).find(differs) {
        Some(field) => Some(&sheet.fields[field].name),
        None => subtask_column.as_ref().filter(|_| labels_differ),
    };
    if let Some(column) = conflict
        && first.own_time == second.own_time
    {
        let file = sheet.files[first.file]
            .as_ref()
            .map_or("another table".into(), |file| file.display().to_string());
        return Err(sheet.place(&second).fault(format!(
            "`{column}` differs from line {} of {file}, which is the same step of the same agent",
            first.line
        )));
    }
    for (value, other_value) in sheet.values_mut(kept).iter_mut().zip(values) {
        if value.is_nan() {
            *value = other_value;
        }
    }
    let first = &mut sheet.rows[kept];
    first.subtask = first.subtask.or(second.subtask);
    first.role = first.role.or(second.role);
    first.has_unknown_action |= second.has_unknown_action;
    first.is_lost |= second.is_lost;
    Ok(())
}
