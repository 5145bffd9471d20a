//! Values that a table does not hold, but implies.

/// The offsets from `position` to the nearest `count` of `others`, nearest first, padded with NaN if too few are known.
pub(crate) fn teammates<'a>(
    position: &[f64],
    others: impl Iterator<Item = &'a [f64]>,
    count: usize,
) -> Vec<f64> {
    let mut known = Vec::new();
    for other in others {
        let offset: Vec<f64> = other.iter().zip(position).map(|(to, from)| to - from).collect();
        let squared_distance: f64 = offset.iter().map(|axis| axis * axis).sum();
        if !squared_distance.is_nan() {
            known.push((squared_distance, offset));
        }
    }
    known.sort_by(|(left, _), (right, _)| left.total_cmp(right));
    let mut values: Vec<f64> = known.into_iter().take(count).flat_map(|(_, offset)| offset).collect();
    values.resize(count * position.len(), f64::NAN);
    values
}

/// The names of the values that [`teammates`] returns, such as `teammate1_x`.
pub(crate) fn teammate_names(axes: &[String], count: usize) -> Vec<String> {
    (1..=count).flat_map(|rank| axes.iter().map(move |axis| format!("teammate{rank}_{axis}"))).collect()
}

/// Recovers the axes from observation names that end with [`teammate_names`]. It is empty if they do not end so.
pub(crate) fn teammate_axes(names: &[String], count: usize) -> Vec<String> {
    let prefix = format!("teammate{count}_");
    let mut axes: Vec<String> =
        names.iter().rev().map_while(|name| name.strip_prefix(&prefix).map(String::from)).collect();
    axes.reverse();
    if count > 0 && count * axes.len() <= names.len() { axes } else { Vec::new() }
}

/// Whether `f32` would lose too much of a column, because its mean is large compared with its spread. Outliers are
/// ignored. `at_most` is an upper bound on the number of values.
pub(in crate::demos) fn needs_remainders(values: impl Iterator<Item = f64> + Clone, at_most: usize) -> bool {
    /// `f32` has seven digits, and four of them should be left for the spread.
    const MOST_OFFSET: f64 = 1e3;
    let fence = crate::numeric::fence(values.clone().filter(|value| !value.is_nan()), at_most);
    let inliers = values.filter(|value| fence.contains(value));
    let (mean, deviation) = crate::numeric::mean_and_deviation(inliers.clone());
    mean.abs() > MOST_OFFSET * deviation
        && deviation > 0.0
        && inliers.into_iter().any(|value| f64::from(value as f32) != value)
}
