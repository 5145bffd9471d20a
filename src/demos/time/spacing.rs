//! How the times of a recording make steps.

/// A gap of more usual spacings than this breaks the chain of subtasks.
const LONGEST_GAP: f64 = 10.0;
/// How far from a whole number of spacings a gap may be, in a recording that ticks evenly.
const JITTER: f64 = 0.25;

/// When each step of an episode was, and then its final observation. Empty where they count up by one.
#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::demos) struct Timeline {
    /// As the file wrote them.
    pub texts: Vec<Box<str>>,
    /// As numbers. A date is its seconds since 1970.
    pub values: Vec<f64>,
}

/// How the distinct times of a recording make steps.
#[derive(Clone, Copy)]
pub(in crate::demos) struct Spacing {
    pub usual: f64,
    /// The time of one step, if a missing one can be told by its gap.
    tick: Option<f64>,
}

impl Spacing {
    /// From the gaps between consecutive times.
    pub fn of(mut gaps: Vec<f64>) -> Self {
        gaps.sort_by(f64::total_cmp);
        let usual = gaps.get(gaps.len().saturating_sub(1) / 2).copied().unwrap_or(1.0);
        let is_counted =
            gaps.first() == Some(&1.0) && usual <= 3.0 && gaps.iter().all(|gap| gap.fract() == 0.0);
        let is_even = |gap: &&f64| {
            **gap > LONGEST_GAP * usual || (**gap / usual - (**gap / usual).round().max(1.0)).abs() < JITTER
        };
        let ticks_evenly = 20 * gaps.iter().filter(is_even).count() >= 19 * gaps.len();
        Self { usual, tick: if is_counted { Some(1.0) } else { ticks_evenly.then_some(usual) } }
    }

    /// Whether a missing step can be told by its gap.
    pub fn ticks(&self) -> bool {
        self.tick.is_some()
    }

    /// How many steps a gap is, or `None` if it breaks the chain.
    pub fn steps(&self, gap: f64) -> Option<usize> {
        (gap <= LONGEST_GAP * self.usual * (1.0 + 1e-9))
            .then(|| self.tick.map_or(1, |tick| ((gap / tick).round() as usize).max(1)))
    }
}

/// The exact time between the ticks of a clock that may be late or skip some, or `None` if it keeps no beat.
pub(in crate::demos) fn period(gaps: &[f64]) -> Option<f64> {
    let usual = Spacing::of(gaps.to_vec()).usual;
    let ticks = |gap: f64| (gap / usual).round().max(1.0);
    let even = gaps.iter().filter(|&&gap| (gap / usual - ticks(gap)).abs() < JITTER);
    let (count, time, ticks) =
        even.fold((0, 0.0, 0.0), |(count, time, all), &gap| (count + 1, time + gap, all + ticks(gap)));
    (count > 0 && 5 * count >= 4 * gaps.len()).then_some(time / ticks)
}
