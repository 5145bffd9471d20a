//! Packs each number into two characters, a quarter of its size in JSON. `unpack` in `web/clips.js` reads them.

const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
/// The highest level stands for a missing value, and the others divide the range evenly.
const MISSING: usize = DIGITS.len() * DIGITS.len() - 1;

/// The value must be within the range, or NaN.
pub(super) fn pack(value: f64, [low, high]: [f64; 2]) -> [char; 2] {
    let fraction = if high > low { (value - low) / (high - low) } else { 0.5 };
    let level = if value.is_nan() { MISSING } else { (fraction * (MISSING - 1) as f64).round() as usize };
    [level / DIGITS.len(), level % DIGITS.len()].map(|digit| DIGITS[digit].into())
}

/// The lowest and the highest of the values that are not NaN, or `None` if all are.
pub(super) fn range(values: impl Iterator<Item = f64>) -> Option<[f64; 2]> {
    let known = values.filter(|value| !value.is_nan());
    known.map(|value| [value; 2]).reduce(|[low, high], [value, _]| [low.min(value), high.max(value)])
}

/// The lowest and the highest corner of the box around some points.
pub(super) fn corners(points: impl Iterator<Item = [f64; 2]> + Clone) -> Option<[[f64; 2]; 2]> {
    let [across, up] = [0, 1].map(|axis| range(points.clone().map(|point| point[axis])));
    across.zip(up).map(|([left, right], [bottom, top])| [[left, bottom], [right, top]])
}
