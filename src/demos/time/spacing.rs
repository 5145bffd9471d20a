//! How the times of a recording make steps.

/// A gap of more than this many times the usual spacing cuts an episode in two.
const LONGEST_GAP: f64 = 10.0;
/// How far from a whole number of spacings a gap may be, in a recording that ticks evenly.
const JITTER: f64 = 0.25;

/// The time of each step of an episode, followed by that of its final observation. Empty if times count up by one.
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
    /// The median gap between times.
    pub usual: f64,
    /// The duration of one step, if the times are regular enough to reveal missing steps.
    tick: Option<f64>,
}

impl Spacing {
    /// Estimates the spacing from the gaps between consecutive times.
    pub fn of(mut gaps: Vec<f64>) -> Self {
        gaps.sort_by(f64::total_cmp);
        let usual = gaps.get(gaps.len().saturating_sub(1) / 2).copied().unwrap_or(1.0);
        let is_counted =
            gaps.first() == Some(&1.0) && usual <= 3.0 && gaps.iter().all(|gap| gap.fract() == 0.0);
        let is_even = |&&gap: &&f64| {
            let spacings = gap / usual;
            gap > LONGEST_GAP * usual || (spacings - spacings.round().max(1.0)).abs() < JITTER
        };
        let ticks_evenly = 20 * gaps.iter().filter(is_even).count() >= 19 * gaps.len();
        Self { usual, tick: if is_counted { Some(1.0) } else { ticks_evenly.then_some(usual) } }
    }

    /// Whether the times are regular enough to reveal missing steps.
    pub fn ticks(&self) -> bool {
        self.tick.is_some()
    }

    /// How many steps a gap spans, or `None` if it is long enough to cut the episode.
    pub fn steps(&self, gap: f64) -> Option<usize> {
        (gap <= LONGEST_GAP * self.usual * (1.0 + 1e-9))
            .then(|| self.tick.map_or(1, |tick| ((gap / tick).round() as usize).max(1)))
    }
}

/// The mean period of a clock whose ticks may be late or missing, or `None` if the gaps are not periodic.
pub(in crate::demos) fn period(gaps: &[f64]) -> Option<f64> {
    let usual = Spacing::of(gaps.to_vec()).usual;
    let ticks = |gap: f64| (gap / usual).round().max(1.0);
    let even = gaps.iter().filter(|&&gap| (gap / usual - ticks(gap)).abs() < JITTER);
    let (mut count, mut total_time, mut total_ticks) = (0, 0.0, 0.0);
    for &gap in even {
        count += 1;
        total_time += gap;
        total_ticks += ticks(gap);
    }
    (count > 0 && 5 * count >= 4 * gaps.len()).then_some(total_time / total_ticks)
}
