//! Points that a tracker lost. Those that `missing` or `min_likelihood` identify are blanked, and other suspects get
//! a warning.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::columns::Columns;
use super::part::Part;
use super::points::{self, Point};
use super::sheet::Sheet;
use crate::error::{Error, Result, ensure};
use crate::text::{counted, listed};

/// DeepLabCut's own default, below which it draws no point.
pub(super) const USUAL_MIN_LIKELIHOOD: f64 = 0.6;
/// A column with higher values than this is a score of another kind. SLEAP's exceed 1 a little.
const HIGHEST_LIKELIHOOD: f64 = 1.5;
/// An agent with all its points lost for more rows than this counts as absent.
const LONGEST_LOSS: usize = 250;
/// A move is a jump if it is over this many times the 90th percentile of the ordinary moves.
const JUMP: f64 = 5.0;

/// A point, with the indices of its fields in the sheet.
struct Tracked {
    point: Point,
    /// One field for each axis.
    axes: Vec<usize>,
    /// Every field with an axis's name. A column may be an observation, a movement and a position at once.
    copies: Vec<usize>,
    likelihood: Option<usize>,
}

fn tracked_points(sheet: &Sheet) -> Vec<Tracked> {
    let mut named = HashMap::<&str, Vec<usize>>::new();
    let numeric = sheet.fields.iter().enumerate().filter(|(_, field)| field.categories.is_empty());
    for (number, field) in numeric.clone() {
        if matches!(field.part, Part::Observation | Part::Movement | Part::Position) {
            named.entry(&field.name).or_default().push(number);
        }
    }
    let likelihoods = sheet.range(Part::Likelihood);
    let names: Vec<&str> = sheet.fields[likelihoods.clone()].iter().map(|field| &field.name[..]).collect();
    let locate = |point: Point| Tracked {
        axes: point.axes.iter().map(|axis| named[&axis[..]][0]).collect(),
        copies: point.axes.iter().flat_map(|axis| named[&axis[..]].clone()).collect(),
        likelihood: point.likelihood(&names).map(|index| likelihoods.start + index),
        point,
    };
    points::among(numeric.map(|(_, field)| (field.part, &field.name[..]))).into_iter().map(locate).collect()
}

pub(super) fn blank_lost_points(sheet: &mut Sheet, columns: &Columns) -> Result<()> {
    let points = tracked_points(sheet);
    if columns.min_likelihood.is_some() && points.iter().all(|tracked| tracked.likelihood.is_none()) {
        let cause = "`min_likelihood` is set, but no point has a column such as `likelihood`, `nose_score` or `confidence`";
        ensure!(columns.is_remembered, Error::data, "{cause}");
        sheet.notes.push(cause.into());
    }
    if columns.marks_lost_points() {
        blank(sheet, &points, columns);
    }
    if columns.min_likelihood.is_none() {
        sheet.notes.extend(unlikely_points(sheet, &points));
    }
    let mut locations = points.iter().filter(|tracked| tracked.axes.len() > 1);
    if let Some(note) = locations.find_map(|tracked| impossible_point(sheet, tracked)) {
        sheet.notes.push(note);
    }
    Ok(())
}

/// Sets the coordinates of every lost point to NaN, and any infinite action too.
fn blank(sheet: &mut Sheet, points: &[Tracked], columns: &Columns) {
    let actions = sheet.range(Part::Continuous);
    let mut count = 0;
    let mut names = BTreeSet::new();
    // For each episode and agent, the current run of rows in which blanking left no value.
    let mut losses = HashMap::<[usize; 2], Vec<usize>>::new();
    for row in 0..sheet.rows.len() {
        let was_there = sheet.has_values(&sheet.rows[row]);
        let values = sheet.values_mut(row);
        for tracked in points {
            let coordinates = tracked.axes.iter().map(|&axis| values[axis]);
            let likelihood = tracked.likelihood.map_or(f64::NAN, |field| values[field]);
            if coordinates.clone().any(|value| !value.is_nan())
                && tracked.point.is_lost(columns, coordinates, likelihood)
            {
                tracked.copies.iter().for_each(|&field| values[field] = f64::NAN);
                count += 1;
                names.insert(&tracked.point.axes[0]);
            }
        }
        for value in values[actions.clone()].iter_mut().filter(|value| value.is_infinite()) {
            *value = f64::NAN;
        }
        let loss = losses.entry([sheet.rows[row].episode, sheet.rows[row].agent]).or_default();
        if was_there && !sheet.has_values(&sheet.rows[row]) {
            loss.push(row);
        } else {
            keep_present(sheet, &std::mem::take(loss));
        }
    }
    for loss in losses.values() {
        keep_present(sheet, loss);
    }
    if let Some(names) = listed(names.iter().map(|name| format!("`{name}`"))) {
        let are_lost = if count == 1 { "is lost and counts" } else { "are lost and count" };
        let points = counted(count, "point");
        sheet.notes.push(format!("{points} {are_lost} as missing, among those of {names}"));
    }
}

/// Keeps the agent present through a short loss, so that those steps are still decoded from their neighbours.
fn keep_present(sheet: &mut Sheet, loss: &[usize]) {
    if loss.len() <= LONGEST_LOSS {
        for &row in loss {
            sheet.rows[row].is_lost = true;
        }
    }
}

/// A warning if any point has a low likelihood.
fn unlikely_points(sheet: &Sheet, points: &[Tracked]) -> Option<String> {
    let (mut low, mut known) = (0_usize, 0_usize);
    let mut example = None;
    for (tracked, field) in points.iter().filter_map(|tracked| Some((tracked, tracked.likelihood?))) {
        let rows =
            sheet.rows.iter().map(|row| sheet.values(row)).filter(|values| !values[tracked.axes[0]].is_nan());
        let values = rows.map(|values| values[field]).filter(|value| !value.is_nan());
        if values.clone().all(|value| value <= HIGHEST_LIKELIHOOD) {
            let low_here = values.clone().filter(|&value| value < USUAL_MIN_LIKELIHOOD).count();
            low += low_here;
            known += values.count();
            if low_here > 0 {
                example.get_or_insert(&sheet.fields[field].name);
            }
        }
    }
    let have = if low == 1 { "has" } else { "have" };
    Some(format!(
        "{low} of {} {have} a low likelihood, as in `{}`, and may be anywhere; \
         to treat them as missing, add `min_likelihood = {USUAL_MIN_LIKELIHOOD}` to a columns file",
        counted(known, "point"),
        example?
    ))
}

/// A warning if a point often jumps to a place such as (0, 0) or (-1, -1), which probably means that it was lost.
fn impossible_point(sheet: &Sheet, tracked: &Tracked) -> Option<String> {
    let mut latest = HashMap::<[usize; 2], [f64; 2]>::new();
    // The lengths of the moves between ordinary places.
    let mut moves = Vec::new();
    // For each sentinel, the lengths of the moves that arrive there, and the line of the first.
    let mut arrivals = BTreeMap::<i64, (Vec<f64>, u64)>::new();
    let sentinel = |[x, y]: [f64; 2]| (x == y && x.fract() == 0.0).then_some(x as i64);
    for row in &sheet.rows {
        let place = [0, 1].map(|axis| sheet.values(row)[tracked.axes[axis]]);
        let Some(before) = latest.insert([row.episode, row.agent], place) else { continue };
        let length = (place[0] - before[0]).hypot(place[1] - before[1]);
        match (sentinel(place), sentinel(before)) {
            _ if length.is_nan() || length == 0.0 => {}
            (Some(value), _) => arrivals.entry(value).or_insert((Vec::new(), row.line)).0.push(length),
            (None, None) => moves.push(length),
            (None, Some(_)) => {}
        }
    }
    let rank = moves.len().checked_sub(1)? * 9 / 10;
    let (_, long_move, _) = moves.select_nth_unstable_by(rank, f64::total_cmp);
    let reach = JUMP * *long_move;
    let jumps = |lengths: &[f64]| lengths.iter().filter(|&&length| length > reach).count();
    let (value, (lengths, line)) =
        arrivals.iter().find(|(_, (lengths, _))| jumps(lengths) >= 2.max(lengths.len() / 2))?;
    Some(format!(
        "`{}` and `{}` jump to {value}, {value} {} times, first on line {line}; if that means lost, add `missing = [{value}]` to a columns file",
        tracked.point.axes[0],
        tracked.point.axes[1],
        lengths.len()
    ))
}
