//! The exponential and the logarithm without calls or branches, so that loops over them become vector instructions.

use std::f32::consts::{FRAC_1_SQRT_2, LOG2_E};

use super::simd::{map_in_place, vectorised};

/// The leading part of ln 2. It has so few bits that its product with any exponent is exact.
const LN_2_HIGH: f32 = 355.0 / 512.0;
/// The remainder of ln 2.
const LN_2_LOW: f32 = -2.121_944_4e-4;
/// Adding this rounds a small number to an integer, which can then be read from the sum's lowest bits.
const ROUNDER: f32 = 1.5 * (1 << 23) as f32;
/// Beyond this magnitude, an argument's exponential is about to leave the normal range of an `f32`.
const EXP_LIMIT: f32 = 87.0;
/// The corresponding limit for an `f64`.
const WIDE_EXP_LIMIT: f32 = 700.0;

/// The exponential, as a factor near 1 and a power of two.
#[inline(always)]
fn split_exp(value: f32) -> (f32, i32) {
    let shifted = value * LOG2_E + ROUNDER;
    let rest = value - (shifted - ROUNDER) * LN_2_HIGH - (shifted - ROUNDER) * LN_2_LOW;
    let high_terms = 1.0 / 24.0 + rest * (1.0 / 120.0 + rest * (1.0 / 720.0));
    let factor = 1.0 + rest * (1.0 + rest * (0.5 + rest * (1.0 / 6.0 + rest * high_terms)));
    (factor, shifted.to_bits().wrapping_sub(ROUNDER.to_bits()) as i32)
}

/// The exponential, within 3 parts in 10⁷. A result that would be nearly subnormal is 0, and one that would nearly
/// overflow is infinite.
#[inline(always)]
pub(crate) fn exp(value: f32) -> f32 {
    let (factor, power) = split_exp(value);
    let result = factor * f32::from_bits((power.wrapping_add(127) as u32) << 23);
    let bounded = if value < -EXP_LIMIT { 0.0 } else { result };
    if value > EXP_LIMIT { f32::INFINITY } else { bounded }
}

/// [`exp`] with the range of an `f64`, but still the precision of an `f32`.
#[inline(always)]
fn wide_exp(value: f32) -> f64 {
    let (factor, power) = split_exp(value);
    let result = f64::from(factor) * f64::from_bits(((i64::from(power) + 1023) as u64) << 52);
    let bounded = if value < -WIDE_EXP_LIMIT { 0.0 } else { result };
    if value > WIDE_EXP_LIMIT { f64::INFINITY } else { bounded }
}

pub(crate) fn wide_exps(values: &[f32]) -> Vec<f64> {
    let mut results = vec![0.0; values.len()];
    vectorised(
        #[inline(always)]
        || {
            for (result, &value) in results.iter_mut().zip(values) {
                *result = wide_exp(value);
            }
        },
    );
    results
}

/// The logarithm of a normal positive number. Infinity and NaN stay as they are.
#[inline(always)]
pub(crate) fn ln(value: f32) -> f32 {
    // The value is a power of two times a factor between √½ and √2.
    let power = (value.to_bits().wrapping_sub(FRAC_1_SQRT_2.to_bits()) as i32) >> 23;
    let factor = f32::from_bits(value.to_bits().wrapping_sub((power << 23) as u32));
    let ratio = (factor - 1.0) / (factor + 1.0);
    let square = ratio * ratio;
    let series = 2.0 + square * (2.0 / 3.0 + square * (2.0 / 5.0 + square * (2.0 / 7.0)));
    let result = power as f32 * LN_2_HIGH + (power as f32 * LN_2_LOW + ratio * series);
    if value < f32::INFINITY { result } else { value }
}

/// [`ln`] for an `f64`. Near 1, its absolute error is as small as that of [`ln`], but its relative error is not.
#[inline(always)]
pub(crate) fn wide_ln(value: f64) -> f32 {
    let power = (value.to_bits() >> 52) as i32 - 1023;
    let factor = f64::from_bits(value.to_bits().wrapping_sub((i64::from(power) << 52) as u64));
    let result = power as f32 * LN_2_HIGH + (power as f32 * LN_2_LOW + ln(factor as f32));
    if value < f64::INFINITY { result } else { value as f32 }
}

/// Turns each row of logits into probabilities. It returns the log of the sum of each row's exponentials.
pub(crate) fn softmax_rows(logits: &mut [f32], width: usize) -> Vec<f32> {
    let tops = subtract_row_maxima(logits, width);
    map_in_place(logits, exp);
    let mut totals: Vec<f32> = logits.chunks_exact(width).map(|row| row.iter().sum()).collect();
    for (row, total) in logits.chunks_exact_mut(width).zip(&totals) {
        let factor = total.recip();
        row.iter_mut().for_each(|weight| *weight *= factor);
    }
    map_in_place(&mut totals, ln);
    totals.iter().zip(tops).map(|(total, top)| total + top).collect()
}

/// Turns each row of logits into log probabilities.
pub(crate) fn log_normalise_rows(logits: &mut [f32], width: usize) {
    subtract_row_maxima(logits, width);
    let mut weights = logits.to_vec();
    map_in_place(&mut weights, exp);
    let mut totals: Vec<f32> = weights.chunks_exact(width).map(|row| row.iter().sum()).collect();
    map_in_place(&mut totals, ln);
    for (row, total) in logits.chunks_exact_mut(width).zip(totals) {
        row.iter_mut().for_each(|logit| *logit -= total);
    }
}

/// Subtracts each row's maximum from that row, and returns the maxima.
pub(crate) fn subtract_row_maxima(logits: &mut [f32], width: usize) -> Vec<f32> {
    let lower = |row: &mut [f32]| {
        let top = row.iter().fold(f32::MIN, |top, &logit| if logit > top { logit } else { top });
        row.iter_mut().for_each(|logit| *logit -= top);
        top
    };
    logits.chunks_exact_mut(width).map(lower).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_agree_with_the_standard_library_over_their_whole_range() {
        for value in (-100_000..100_000).map(|step| step as f32 * 0.006_99) {
            let exact = f64::from(value).exp();
            assert!((wide_exp(value) / exact - 1.0).abs() < 3e-7, "{value}");
            assert!((wide_ln(exact) - value).abs() < 2e-7 * value.abs().max(1.0), "{value}");
            if value.abs() < EXP_LIMIT {
                assert!((f64::from(exp(value)) / exact - 1.0).abs() < 3e-7, "{value}");
                let log = f64::from(exact as f32).ln();
                assert!((f64::from(ln(exact as f32)) - log).abs() <= 3e-7 * log.abs(), "{value}");
            }
        }
        assert_eq!([f32::NEG_INFINITY, -1e30, -88.0, 0.0, 1e9].map(exp), [0.0, 0.0, 0.0, 1.0, f32::INFINITY]);
        assert_eq!([f32::NEG_INFINITY, -710.0, 0.0].map(wide_exp), [0.0, 0.0, 1.0]);
        assert!(exp(f32::NAN).is_nan() && ln(f32::NAN).is_nan() && ln(f32::INFINITY).is_infinite());
    }
}
