//! Whether two teammates hold subtasks together more often than by chance, and who switches first.

use crate::eval::Decoded;
use crate::numeric::{best_matching, mean_and_deviation};

/// The chance level comes from this many circular shifts of one agent's subtasks within each episode. A shift keeps
/// how often the agent holds each subtask, and for how long.
const SHIFTS: usize = 40;
/// Each comparison samples about this many steps.
const MOST_STEPS: usize = 3000;
/// A result is significant at this many standard deviations from chance. Luck takes one pair in hundreds that far.
const SIGNIFICANT_Z: f64 = 3.3;

/// Two agents' decodings in each episode.
pub(super) type Pair<'a> = Vec<[&'a [Decoded]; 2]>;

/// The fraction of their common steps at which two agents hold the same subtask.
pub(super) struct Agreement {
    pub found: f64,
    pub by_chance: f64,
    /// `found` minus `by_chance`, in standard deviations of the agreement under shifts.
    pub excess: f64,
}

impl Agreement {
    /// `partners` gives the second agent's subtask that corresponds to each of the first's. Without it, the best
    /// matching is used, and it is found again for each shift so that the chance level is fair.
    pub fn measure(pair: &Pair<'_>, subtasks: usize, partners: Option<&[Option<usize>]>) -> Option<Self> {
        let agreement_at = |shift: usize| {
            let counts = held_together(pair, subtasks, shift, MOST_STEPS);
            let partners: Vec<Option<usize>> = match partners {
                Some(partners) => partners.to_vec(),
                None => best_matching(subtasks, |first, second| counts[first][second])
                    .into_iter()
                    .map(Some)
                    .collect(),
            };
            let agreed: usize =
                counts.iter().zip(partners).filter_map(|(row, partner)| Some(row[partner?])).sum();
            let total: usize = counts.iter().flatten().sum();
            (total > 0).then(|| agreed as f64 / total as f64)
        };
        let found = agreement_at(0)?;
        let (by_chance, deviation) = mean_and_deviation((1..=SHIFTS).filter_map(agreement_at));
        Some(Self { found, by_chance, excess: (found - by_chance) / deviation.max(0.005) })
    }

    pub fn verdict(&self) -> &'static str {
        match self.excess {
            SIGNIFICANT_Z.. => "more than chance",
            excess if excess <= -SIGNIFICANT_Z => "less than chance",
            _ => "no clear difference",
        }
    }
}

/// Counts the steps at which the two agents hold each pair of subtasks, among about `most_steps` evenly spaced steps.
/// `shift` numbers a circular shift of the second agent's subtasks, and 0 is no shift.
pub(super) fn held_together(
    pair: &Pair<'_>,
    subtasks: usize,
    shift: usize,
    most_steps: usize,
) -> Vec<Vec<usize>> {
    let mut counts = vec![vec![0; subtasks]; subtasks];
    let total: usize = pair.iter().map(|[first, _]| first.len()).sum();
    let stride = total.div_ceil(most_steps).max(1);
    let mut skipped = 0;
    for (episode, [first, second]) in pair.iter().enumerate() {
        // Each episode is shifted by a different fraction of its length. A small one would leave the two in step.
        let fraction = if shift == 0 {
            0.0
        } else {
            0.1 + 0.8 * ((shift * (2 * episode + 1)) as f64 * 0.618_033_988_75).fract()
        };
        let offset = (fraction * second.len() as f64) as usize;
        for decoded in first.iter().skip(skipped).step_by(stride) {
            // Agents that take turns never act at the same step, so the second agent's next step counts too.
            let entry = second.partition_point(|other| other.step < decoded.step);
            if second.get(entry).is_some_and(|other| other.step <= decoded.step + 1) {
                let shifted = &second[(entry + offset) % second.len()];
                counts[decoded.subtask][shifted.subtask] += 1;
            }
        }
        skipped = (skipped + stride - first.len() % stride) % stride;
    }
    counts
}

/// Which of two agents switches first, when they switch close together.
pub(super) struct Lead {
    /// The leader's index in the pair.
    pub leader: usize,
    /// How many of the `switches` the leader made first.
    pub times_first: usize,
    /// How often the two switched close together, but not at the same step.
    pub switches: usize,
    /// The leader's median lead, in steps.
    pub steps: usize,
}

impl Lead {
    /// `None` unless a sign test finds one of them clearly ahead.
    pub fn find(pair: &Pair<'_>) -> Option<Self> {
        let mut leads = [Vec::new(), Vec::new()];
        for decodings in pair {
            let [first, second] = decodings.map(switch_steps);
            // Two switches are close if they are within half of a mean segment.
            let reach = decodings[0].len().max(decodings[1].len()) / (1 + first.len().max(second.len())) / 2;
            for &step in &first {
                // Each switch must be the other's nearest, or one of them would count twice.
                let partner =
                    nearest(&second, step).filter(|&partner| nearest(&first, partner) == Some(step));
                if let Some(partner) = partner.filter(|partner| (1..=reach).contains(&partner.abs_diff(step)))
                {
                    leads[usize::from(partner < step)].push(partner.abs_diff(step));
                }
            }
        }
        let leader = usize::from(leads[1].len() > leads[0].len());
        let switches = leads[0].len() + leads[1].len();
        let times_first = leads[leader].len();
        leads[leader].sort_unstable();
        let is_significant = (2 * times_first - switches) as f64 > SIGNIFICANT_Z * (switches as f64).sqrt();
        is_significant.then(|| Self { leader, times_first, switches, steps: leads[leader][times_first / 2] })
    }
}

/// The steps at which the subtask changes.
fn switch_steps(decoded: &[Decoded]) -> Vec<usize> {
    let switches = decoded.array_windows().filter(|[before, after]| before.subtask != after.subtask);
    switches.map(|[_, after]| after.step).collect()
}

/// Which of the sorted `steps` is nearest to `to`. A tie gives `None`.
fn nearest(steps: &[usize], to: usize) -> Option<usize> {
    let split = steps.partition_point(|&step| step < to);
    match (steps[..split].last(), steps.get(split)) {
        (Some(&before), Some(&after)) if to - before == after - to => None,
        (Some(&before), Some(&after)) => Some(if to - before < after - to { before } else { after }),
        (before, after) => before.or(after).copied(),
    }
}
