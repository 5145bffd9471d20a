//! Points that a tracker lost: blanking those that the user described, and warning of any others.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::columns::Columns;
use super::placing::Part;
use super::points::{self, Point};
use super::sheet::Sheet;
use crate::error::{Error, Result, ensure};
use crate::text::listed;

/// DeepLabCut's own default, below which it draws no point.
pub(super) const USUAL_MIN_LIKELIHOOD: f64 = 0.6;
/// A column with higher values than this is a score of another kind. SLEAP's exceed 1 a little.
const HIGHEST_LIKELIHOOD: f64 = 1.5;
/// An agent that is wholly lost for more rows than this has left.
const LONGEST_LOSS: usize = 250;
/// A move is a jump if it is this many times as long as nine moves in ten.
const JUMP: f64 = 5.0;

/// A point, and where a row has its values.
struct Tracked {
    point: Point,
    /// One field for each axis, and then all fields with those names, since a column may be both seen and moved.
    axes: Vec<usize>,
    copies: Vec<usize>,
    likelihood: Option<usize>,
}

fn tracked(sheet: &Sheet) -> Vec<Tracked> {
    let mut named = HashMap::<&str, Vec<usize>>::new();
    let numeric = sheet.fields.iter().enumerate().filter(|(_, field)| field.categories.is_empty());
    for (number, field) in numeric
        .clone()
        .filter(|(_, field)| matches!(field.part, Part::Observation | Part::Movement | Part::Position))
    {
        named.entry(&field.name).or_default().push(number);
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
    let all = tracked(sheet);
    if columns.min_likelihood.is_some() && all.iter().all(|own| own.likelihood.is_none()) {
        let cause = "`min_likelihood` is set, but no point has a column such as `likelihood`, `nose_score` or `confidence`";
        ensure!(columns.is_remembered, Error::data, "{cause}");
        sheet.notes.push(cause.into());
    }
    if !columns.missing.is_empty() || columns.min_likelihood.is_some() {
        blank(sheet, &all, columns);
    }
    if columns.min_likelihood.is_none() {
        sheet.notes.extend(unlikely_points(sheet, &all));
    }
    sheet
        .notes
        .extend(all.iter().filter(|own| own.axes.len() > 1).find_map(|own| impossible_point(sheet, own)));
    Ok(())
}

fn blank(sheet: &mut Sheet, all: &[Tracked], columns: &Columns) {
    let (mut count, mut names, actions) = (0, BTreeSet::new(), sheet.range(Part::Continuous));
    // Each agent's latest rows in which nothing was left.
    let mut losses = HashMap::<[usize; 2], Vec<usize>>::new();
    for row in 0..sheet.rows.len() {
        let (was_there, values) = (sheet.has_values(&sheet.rows[row]), sheet.values_mut(row));
        for own in all {
            let (coordinates, likelihood) = (
                own.axes.iter().map(|&axis| values[axis]),
                own.likelihood.map_or(f64::NAN, |field| values[field]),
            );
            if coordinates.clone().any(|value| !value.is_nan())
                && own.point.is_lost(columns, coordinates, likelihood)
            {
                own.copies.iter().for_each(|&field| values[field] = f64::NAN);
                count += 1;
                names.insert(&own.point.axes[0]);
            }
        }
        values[actions.clone()]
            .iter_mut()
            .filter(|value| value.is_infinite())
            .for_each(|value| *value = f64::NAN);
        let loss = losses.entry([sheet.rows[row].episode, sheet.rows[row].agent]).or_default();
        match was_there && !sheet.has_values(&sheet.rows[row]) {
            true => loss.push(row),
            false => keep_present(sheet, &std::mem::take(loss)),
        }
    }
    losses.values().for_each(|loss| keep_present(sheet, loss));
    let names = listed(names.iter().map(|name| format!("`{name}`")));
    sheet.notes.extend(
        names.map(|names| format!("{count} points are lost and count as missing, among those of {names}")),
    );
}

/// The steps of a short loss are still decoded, from those around them.
fn keep_present(sheet: &mut Sheet, loss: &[usize]) {
    loss.iter().filter(|_| loss.len() <= LONGEST_LOSS).for_each(|&row| sheet.rows[row].is_lost = true);
}

fn unlikely_points(sheet: &Sheet, all: &[Tracked]) -> Option<String> {
    let (mut low, mut known, mut example) = (0_usize, 0_usize, None);
    for (own, field) in all.iter().filter_map(|own| Some((own, own.likelihood?))) {
        let rows =
            sheet.rows.iter().map(|row| sheet.values(row)).filter(|values| !values[own.axes[0]].is_nan());
        let values = rows.map(|values| values[field]).filter(|value| !value.is_nan());
        if values.clone().all(|value| value <= HIGHEST_LIKELIHOOD) {
            let own_low = values.clone().filter(|&value| value < USUAL_MIN_LIKELIHOOD).count();
            (low, known) = (low + own_low, known + values.count());
            example = example.or((own_low > 0).then_some(&sheet.fields[field].name));
        }
    }
    Some(format!(
        "{low} of {known} points have a low likelihood, as in `{}`, and may be anywhere; \
         to treat them as missing, add `min_likelihood = {USUAL_MIN_LIKELIHOOD}` to a columns file",
        example?
    ))
}

/// A point such as 0,0 that tracks jump to, again and again.
fn impossible_point(sheet: &Sheet, own: &Tracked) -> Option<String> {
    let (mut latest, mut moves) = (HashMap::<[usize; 2], [f64; 2]>::new(), Vec::new());
    // For each such value, the lengths of the moves that arrive there, and the first line that has it.
    let mut arrivals = BTreeMap::<i64, (Vec<f64>, u64)>::new();
    let mark = |[x, y]: [f64; 2]| (x == y && x.fract() == 0.0).then_some(x as i64);
    for row in &sheet.rows {
        let place = [0, 1].map(|axis| sheet.values(row)[own.axes[axis]]);
        let Some(before) = latest.insert([row.episode, row.agent], place) else { continue };
        let length = (place[0] - before[0]).hypot(place[1] - before[1]);
        match (mark(place), mark(before)) {
            _ if length.is_nan() || length == 0.0 => {}
            (Some(value), _) => arrivals.entry(value).or_insert((Vec::new(), row.line)).0.push(length),
            (None, None) => moves.push(length),
            (None, Some(_)) => {}
        }
    }
    let rank = moves.len().checked_sub(1)? * 9 / 10;
    let reach = JUMP * *moves.select_nth_unstable_by(rank, f64::total_cmp).1;
    let jumps = |lengths: &[f64]| lengths.iter().filter(|&&length| length > reach).count();
    let (value, (lengths, line)) =
        arrivals.iter().find(|(_, (lengths, _))| jumps(lengths) >= 2.max(lengths.len() / 2))?;
    Some(format!(
        "`{}` and `{}` jump to {value}, {value} {} times, first on line {line}; if that means lost, add `missing = [{value}]` to a columns file",
        own.point.axes[0],
        own.point.axes[1],
        lengths.len()
    ))
}
