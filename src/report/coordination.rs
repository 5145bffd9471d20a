//! Whether two teammates hold subtasks together more than chance would have it, and who switches first.

use crate::eval::Decoded;
use crate::numeric::{best_matching, mean_and_deviation};

/// Chance is measured by turning one agent's time round within each episode, by so many different amounts. That
/// keeps its shares and the lengths of its spells.
const SHIFTS: usize = 40;
/// Each comparison looks at about so many steps.
const MOST_STEPS: usize = 3000;
/// A finding is this many standard deviations from chance, which one pair in some hundreds reaches by luck.
const CLEAR: f64 = 3.3;

/// Two agents' decodings in each episode.
pub(super) type Pair<'a> = Vec<[&'a [Decoded]; 2]>;

/// The share of their common steps at which two agents hold the same subtask.
pub(super) struct Agreement {
    pub found: f64,
    pub by_chance: f64,
    /// In standard deviations of chance.
    pub excess: f64,
}

impl Agreement {
    /// `same` gives the second agent's subtask that goes with each of the first's. Without it, subtasks are paired
    /// as best they can be, and so they are for chance.
    pub fn of(pair: &Pair<'_>, side: usize, same: Option<&[Option<usize>]>) -> Option<Self> {
        let share = |shift: usize| {
            let counts = held_together(pair, side, shift, MOST_STEPS);
            let best =
                || best_matching(side, |first, second| counts[first][second]).into_iter().map(Some).collect();
            let partners: Vec<Option<usize>> = same.map_or_else(best, <[_]>::to_vec);
            let agreed: usize =
                counts.iter().zip(partners).filter_map(|(row, partner)| Some(row[partner?])).sum();
            let total: usize = counts.iter().flatten().sum();
            (total > 0).then(|| agreed as f64 / total as f64)
        };
        let found = share(0)?;
        let (by_chance, deviation) = mean_and_deviation((1..=SHIFTS).filter_map(share));
        Some(Self { found, by_chance, excess: (found - by_chance) / deviation.max(0.005) })
    }

    pub fn verdict(&self) -> &'static str {
        match self.excess {
            CLEAR.. => "more than chance",
            excess if excess <= -CLEAR => "less than chance",
            _ => "no clear difference",
        }
    }
}

/// At how many steps the two hold each pair of subtasks. `shift` 0 leaves the second agent's time as it is.
pub(super) fn held_together(
    pair: &Pair<'_>,
    side: usize,
    shift: usize,
    most_steps: usize,
) -> Vec<Vec<usize>> {
    let (mut counts, total) =
        (vec![vec![0; side]; side], pair.iter().map(|[own, _]| own.len()).sum::<usize>());
    let (stride, mut skipped) = (total.div_ceil(most_steps).max(1), 0);
    for (episode, [own, other]) in pair.iter().enumerate() {
        // Each episode turns by another amount, and never by little, which would leave the two in step.
        let turn = if shift == 0 {
            0.0
        } else {
            0.1 + 0.8 * ((shift * (2 * episode + 1)) as f64 * 0.618_033_988_75).fract()
        };
        for decoded in own.iter().skip(skipped).step_by(stride) {
            // Agents that take turns are never there at once, so the other's next step counts too.
            let entry = other.partition_point(|other| other.step < decoded.step);
            if other.get(entry).is_some_and(|other| other.step <= decoded.step + 1) {
                counts[decoded.subtask]
                    [other[(entry + (turn * other.len() as f64) as usize) % other.len()].subtask] += 1;
            }
        }
        skipped = (skipped + stride - own.len() % stride) % stride;
    }
    counts
}

/// Which of two agents switches first, when they switch close together.
pub(super) struct Lead {
    /// 0 or 1.
    pub leader: usize,
    pub first: usize,
    pub switches: usize,
    /// The median of its leads, in steps.
    pub steps: usize,
}

impl Lead {
    /// `None` unless a sign test finds one of them clearly ahead.
    pub fn of(pair: &Pair<'_>) -> Option<Self> {
        let mut leads = [Vec::new(), Vec::new()];
        for both in pair {
            let [own, other] = both.map(|steps| {
                steps
                    .array_windows()
                    .filter(|[before, after]| before.subtask != after.subtask)
                    .map(|[_, after]| after.step)
                    .collect::<Vec<_>>()
            });
            let reach = both[0].len().max(both[1].len()) / (1 + own.len().max(other.len())) / 2;
            for &step in &own {
                // Each must be the other's nearest, or one switch would count twice.
                let answer = nearest(&other, step).filter(|&answer| nearest(&own, answer) == Some(step));
                if let Some(answer) = answer.filter(|answer| (1..=reach).contains(&answer.abs_diff(step))) {
                    leads[usize::from(answer < step)].push(answer.abs_diff(step));
                }
            }
        }
        let (leader, switches) =
            (usize::from(leads[1].len() > leads[0].len()), leads[0].len() + leads[1].len());
        let first = leads[leader].len();
        leads[leader].sort_unstable();
        ((2 * first - switches) as f64 > CLEAR * (switches as f64).sqrt()).then(|| Self {
            leader,
            first,
            switches,
            steps: leads[leader][first / 2],
        })
    }
}

/// The nearest of some sorted steps. Two that are equally near say nothing.
fn nearest(steps: &[usize], to: usize) -> Option<usize> {
    let split = steps.partition_point(|&step| step < to);
    match (steps[..split].last(), steps.get(split)) {
        (Some(&before), Some(&after)) if to - before == after - to => None,
        (Some(&before), Some(&after)) => Some(if to - before < after - to { before } else { after }),
        (before, after) => before.or(after).copied(),
    }
}
