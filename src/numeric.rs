//! Small numerical routines on the host.

use nalgebra::{Cholesky, DMatrix};

/// The first index of the largest value.
pub(crate) fn argmax<T: PartialOrd + Copy>(values: &[T]) -> usize {
    (1..values.len()).fold(0, |best, index| if values[index] > values[best] { index } else { best })
}

pub(crate) fn log_sum_exp(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let top = values.clone().fold(f64::NEG_INFINITY, f64::max);
    if top == f64::NEG_INFINITY {
        top
    } else {
        top + values.map(|value| (value - top).exp()).sum::<f64>().ln()
    }
}

/// Turns logits into log probabilities.
pub(crate) fn log_normalise(logits: &mut [f32]) {
    let top = logits[argmax(logits)];
    let log_total = logits.iter().map(|logit| (logit - top).exp()).sum::<f32>().ln();
    logits.iter_mut().for_each(|logit| *logit = *logit - top - log_total);
}

pub(crate) fn one_hot(index: usize, width: usize) -> impl Iterator<Item = f32> {
    (0..width).map(move |position| f32::from(position == index))
}

/// The mean and the sample standard deviation, which is 0 for fewer than two values.
pub(crate) fn mean_and_deviation(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let (mut count, mut mean, mut squares) = (0.0_f64, 0.0, 0.0);
    for value in values {
        count += 1.0;
        let offset = value - mean;
        mean += offset / count;
        squares += offset * (value - mean);
    }
    (mean, (squares / (count - 1.0).max(1.0)).sqrt())
}

/// The standard error of the difference between two sums whose terms come in pairs.
pub(crate) fn paired_error(left: &[f64], right: &[f64]) -> f64 {
    let (_, deviation) = mean_and_deviation(left.iter().zip(right).map(|(left, right)| left - right));
    deviation * (left.len() as f64).sqrt()
}

pub(crate) fn squared_distance(left: &[f32], right: &[f32]) -> f32 {
    left.iter().zip(right).map(|(left, right)| (left - right) * (left - right)).sum()
}

/// The lowest and the highest value.
pub(crate) fn range(values: impl Iterator<Item = f32>) -> (f32, f32) {
    values.fold((f32::MAX, f32::MIN), |(low, high), value| (low.min(value), high.max(value)))
}

/// A 64-bit hash of a row, used to find repeated rows so that they are scored only once.
pub(crate) fn fingerprint(row: &[f32]) -> u64 {
    row.iter().fold(0x243f_6a88_85a3_08d3, |hash: u64, value| {
        let product = u128::from(hash ^ u64::from(value.to_bits())) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    })
}

/// Loads scattered rows into the cache. A loop this short keeps many loads in flight at once, whereas a loop that works
/// on each row would wait for them one by one.
pub(crate) fn prefetch<'a>(rows: impl Iterator<Item = &'a [f32]>) {
    const CACHE_LINE: usize = 16;
    let mut bits = 0;
    for row in rows {
        row.iter().step_by(CACHE_LINE).chain(row.last()).for_each(|value| bits ^= value.to_bits());
    }
    std::hint::black_box(bits);
}

/// The first `width` values of scattered rows, one row after another.
pub(crate) fn gathered<'a>(rows: impl Iterator<Item = &'a [f32]>, width: usize) -> Vec<f32> {
    let rows: Vec<&[f32]> = rows.map(|row| &row[..width]).collect();
    prefetch(rows.iter().copied());
    rows.concat()
}

/// A fence is estimated from at most this many values.
const FENCE_SAMPLE: usize = 10_000;
/// A value is an outlier if it lies outside the usual range by more than this many times that range's width.
const FENCE_REACH: f64 = 20.0;

/// The range outside which a value is an outlier, such as a sentinel of −9999.
pub(crate) type Fence = std::ops::RangeInclusive<f64>;

/// The fence for up to `at_most` values. Their usual range leaves out the lowest and the highest 2 %. If that range is a
/// single value, or the sample has fewer than 20 values, every finite value is inside the fence.
pub(crate) fn fence(values: impl Iterator<Item = f64>, at_most: usize) -> Fence {
    let mut sample: Vec<f64> = values.step_by(at_most.div_ceil(FENCE_SAMPLE).max(1) | 1).collect();
    sample.sort_unstable_by(f64::total_cmp);
    let trimmed = sample.len().div_ceil(50);
    match (sample.get(trimmed), sample.iter().nth_back(trimmed)) {
        (Some(&low), Some(&high)) if sample.len() >= 20 && low < high => {
            low - FENCE_REACH * (high - low)..=high + FENCE_REACH * (high - low)
        }
        _ => f64::MIN..=f64::MAX,
    }
}

/// For each row of a table of counts, the column that the best one-to-one matching gives it.
pub(crate) fn best_matching(side: usize, count: impl Fn(usize, usize) -> usize) -> Vec<usize> {
    let table = pathfinding::matrix::Matrix::from_fn(side, side, |(row, column)| count(row, column) as i64);
    pathfinding::kuhn_munkres::kuhn_munkres(&table).1
}

/// The sum of the terms in units of its standard error, or 0 if the terms do not vary.
pub(crate) fn z_score(terms: &[f64]) -> f64 {
    let (mean, deviation) = mean_and_deviation(terms.iter().copied());
    if deviation > 0.0 { mean / deviation * (terms.len() as f64).sqrt() } else { 0.0 }
}

/// Picks `count` items, evenly spaced and ending with the last. A shorter list is returned whole.
pub(crate) fn evenly<T: Clone>(items: &[T], count: usize) -> Vec<T> {
    let count = count.min(items.len());
    (1..=count).map(|pick| items[pick * items.len() / count - 1].clone()).collect()
}

/// What `f32` rounds away from a value.
pub(crate) fn remainder(value: f64) -> f32 {
    let rest = (value - f64::from(value as f32)) as f32;
    if rest.is_finite() { rest } else { 0.0 }
}

/// The inverse of the Cholesky factor of `covariance + ridge × I`, row by row. Only the covariance's lower triangle is
/// read, and the result is lower triangular. It holds NaN if that matrix is not positive definite.
pub(crate) fn inverse_cholesky(covariance: &[f64], width: usize, ridge: f64) -> Vec<f64> {
    let mut inverse = DMatrix::identity(width, width);
    let ridged = DMatrix::from_row_slice(width, width, covariance) + &inverse * ridge;
    Cholesky::new_unchecked(ridged).l_dirty().solve_lower_triangular_unchecked_mut(&mut inverse);
    // `nalgebra` stores a matrix column by column.
    inverse.transpose().data.into()
}

/// Converts to the `f64` of the shortest decimal that rounds to this `f32`, so that 0.1 stays 0.1, as it would if it were
/// written as text and parsed. Very large and very small values are converted exactly.
pub(crate) fn widened(value: f32) -> f64 {
    let exact = f64::from(value);
    if !value.is_normal() || !(1e-12..1e6).contains(&exact.abs()) {
        return exact;
    }
    let first_digit = value.abs().log10().floor() as i32;
    let rounded = |digits: i32| {
        let scale = 10_f64.powi(digits - 1 - first_digit);
        (exact * scale).round_ties_even() / scale
    };
    (6..=9).map(rounded).find(|&decimal| decimal as f32 == value).unwrap_or(exact)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_inverse_cholesky_factor_matches_a_worked_example() {
        // With the ridge, the matrix is [[4, 2], [2, 17]], whose factor is [[2, 0], [1, 4]].
        let inverse = super::inverse_cholesky(&[3.0, f64::NAN, 2.0, 16.0], 2, 1.0);
        assert_eq!(inverse, [0.5, 0.0, -0.125, 0.25]);
    }

    #[test]
    fn a_widened_number_is_the_one_that_its_text_gives() {
        for step in 1..20_000 {
            let value = (step as f32 * 0.37).sin() * 10_f32.powi(step % 12 - 6);
            let (widened, text) = (super::widened(value), value.to_string().parse::<f64>().unwrap());
            assert!(widened as f32 == value && (widened - text).abs() <= 1e-7 * text.abs(), "{value}");
        }
        assert_eq!([0.1, 324.9, -0.033].map(super::widened), [0.1, 324.9, -0.033]);
    }
}
