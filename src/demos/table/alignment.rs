//! Putting agents or sensors whose clocks differ onto one clock.

use super::sheet::Sheet;
use super::steps::FEW_GAPS;
use crate::demos::time::{Spacing, period};

/// Moves each row of an episode to the nearest tick of the fastest clock, unless the clocks already share their ticks.
/// Each stream has the indices of one clock's rows.
pub(super) fn align(sheet: &mut Sheet, streams: &mut [Vec<usize>]) {
    for rows in streams.iter_mut() {
        rows.sort_by(|&left, &right| sheet.rows[left].time.total_cmp(&sheet.rows[right].time));
    }
    let Some((origin, period)) = shared_clock(sheet, streams) else { return };
    sheet.is_aligned = true;
    for rows in streams {
        // The tick and the original time of the stream's previous row.
        let mut latest: Option<(f64, f64)> = None;
        for row in rows.iter().copied() {
            let time = sheet.rows[row].time;
            let exact = (time - origin) / period;
            let tick = latest.map_or(exact.round(), |(tick, before)| {
                // Rounding would send the rows of a clock that is half a tick late to either side at random. So ticks
                // are counted on from the previous row, as long as that stays within one tick of the true time.
                let next = tick + ((time - before) / period).round().max(f64::from(time > before));
                if time == before || (next - exact).abs() < 1.0 {
                    next
                } else {
                    exact.round().max(tick + 1.0)
                }
            });
            latest = Some((tick, time));
            sheet.rows[row].time = origin + tick * period;
        }
    }
}

/// The first tick and the period to align to. It is `None` unless each stream is regular, but their merged times are
/// not. So agents that take turns at even intervals are left as they are.
fn shared_clock(sheet: &Sheet, streams: &[Vec<usize>]) -> Option<(f64, f64)> {
    let times = |rows: &[usize]| rows.iter().map(|&row| sheet.rows[row].time).collect::<Vec<f64>>();
    let gaps = |times: &[f64]| {
        times
            .array_windows()
            .map(|[before, after]| after - before)
            .filter(|&gap| gap > 0.0)
            .collect::<Vec<f64>>()
    };
    let long: Vec<Vec<f64>> =
        streams.iter().map(|rows| times(rows)).filter(|times| times.len() > FEW_GAPS).collect();
    if long.len() < 2 || long.iter().all(|times| *times == long[0]) {
        return None;
    }
    let clocks: Vec<(f64, f64)> =
        long.iter().map(|times| Some((times[0], period(&gaps(times))?))).collect::<Option<_>>()?;
    let (origin, period) = clocks.into_iter().min_by(|(_, left), (_, right)| left.total_cmp(right))?;
    let mut merged = long.concat();
    merged.sort_by(f64::total_cmp);
    let together = Spacing::of(gaps(&merged));
    let is_shared = together.ticks() && together.steps(period).is_some();
    (!is_shared).then_some((origin, period))
}
