//! Values that a table does not hold, but implies.

/// Where the nearest `count` others are, relative to an agent, nearest first. What is not known is NaN.
pub(crate) fn teammates<'a>(own: &[f64], others: impl Iterator<Item = &'a [f64]>, count: usize) -> Vec<f64> {
    let offsets =
        others.map(|other| other.iter().zip(own).map(|(other, own)| other - own).collect::<Vec<f64>>());
    let mut known: Vec<(f64, Vec<f64>)> = offsets
        .map(|offset| (offset.iter().map(|axis| axis * axis).sum(), offset))
        .filter(|(distance, _): &(f64, _)| !distance.is_nan())
        .collect();
    known.sort_by(|left, right| left.0.total_cmp(&right.0));
    let mut values: Vec<f64> = known.into_iter().take(count).flat_map(|(_, offset)| offset).collect();
    values.resize(count * own.len(), f64::NAN);
    values
}

/// The names of those values.
pub(crate) fn teammate_names(axes: &[String], count: usize) -> Vec<String> {
    (1..=count).flat_map(|rank| axes.iter().map(move |axis| format!("teammate{rank}_{axis}"))).collect()
}

/// The axes of the position, from an observation's names that end with those.
pub(crate) fn teammate_axes(names: &[String], count: usize) -> Vec<String> {
    let prefix = format!("teammate{count}_");
    let mut axes: Vec<String> =
        names.iter().rev().map_while(|name| name.strip_prefix(&prefix).map(String::from)).collect();
    axes.reverse();
    if count > 0 && count * axes.len() <= names.len() { axes } else { Vec::new() }
}

/// Whether `f32` would blur a column, because its values are far from 0 beside their spread.
pub(in crate::demos) fn needs_remainders(values: impl Iterator<Item = f64> + Clone, at_most: usize) -> bool {
    /// `f32` has seven digits, and four of them should be left for the spread.
    const MOST_OFFSET: f64 = 1e3;
    let fence = crate::numeric::fence(values.clone().filter(|value| !value.is_nan()), at_most);
    let tame = values.filter(|value| fence.contains(value));
    let (mean, deviation) = crate::numeric::mean_and_deviation(tame.clone());
    mean.abs() > MOST_OFFSET * deviation
        && deviation > 0.0
        && tame.into_iter().any(|value| f64::from(value as f32) != value)
}
