//! Small numerical routines on the host.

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
    mean_and_deviation(left.iter().zip(right).map(|(left, right)| left - right)).1
        * (left.len() as f64).sqrt()
}

pub(crate) fn squared_distance(left: &[f32], right: &[f32]) -> f32 {
    left.iter().zip(right).map(|(left, right)| (left - right) * (left - right)).sum()
}

pub(crate) fn range(values: impl Iterator<Item = f32>) -> (f32, f32) {
    values.fold((f32::MAX, f32::MIN), |(low, high), value| (low.min(value), high.max(value)))
}

/// A 64-bit hash of a row, by which repeated rows are scored once.
pub(crate) fn fingerprint(row: &[f32]) -> u64 {
    row.iter().fold(0x243f_6a88_85a3_08d3, |hash: u64, value| {
        let product = u128::from(hash ^ u64::from(value.to_bits())) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    })
}
