//! Putting agents or sensors whose clocks differ onto one clock.

use super::sheet::Sheet;
use super::steps::FEW_GAPS;
use crate::demos::time::{Spacing, period};

/// Moves each row of an episode to the nearest tick of the quickest clock, unless all share their ticks already.
/// Each stream has the rows of one clock.
pub(super) fn align(sheet: &mut Sheet, streams: &mut [Vec<usize>]) {
    streams.iter_mut().for_each(|rows| {
        rows.sort_by(|&left, &right| sheet.rows[left].time.total_cmp(&sheet.rows[right].time))
    });
    let Some((origin, period)) = shared_clock(sheet, streams) else { return };
    sheet.is_aligned = true;
    for rows in streams {
        let mut latest: Option<(f64, f64)> = None;
        for row in rows.iter().copied() {
            let time = sheet.rows[row].time;
            let exact = (time - origin) / period;
            let tick = latest.map_or(exact.round(), |(tick, before)| {
                // A clock that is half a tick late must not fall to either side by chance, so it keeps its own beat.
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

/// The first tick and the period to align to. It is `None` unless each stream keeps a beat, and all together do not.
/// So agents that take even turns stay as they are.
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
    let (origin, period) = clocks.into_iter().min_by(|left, right| left.1.total_cmp(&right.1))?;
    let mut all = long.concat();
    all.sort_by(f64::total_cmp);
    let together = Spacing::of(gaps(&all));
    let is_shared = together.ticks() && together.steps(period).is_some();
    (!is_shared).then_some((origin, period))
}
