//! A subtask's *marks*: the measures that best distinguish its steps from those of other subtasks.

use super::measures::Measure;
use crate::demos::Trajectory;
use crate::eval::Decoding;

/// A measure counts as a mark only if its absolute separation is at least this.
const LEAST_SEPARATION: f64 = 0.2;
const MOST_MARKS: usize = 4;
const MOST_STEPS: usize = 20_000;

/// How one measure differs between a subtask's steps and the others.
pub(super) struct Mark {
    pub measure: Measure,
    /// Whether the measure is always 0 or 1. If so, `inside` and `outside` are means. Otherwise they are medians.
    pub is_flag: bool,
    /// The typical value at the subtask's steps.
    pub inside: f64,
    /// The typical value at all other steps.
    pub outside: f64,
    /// Cliff's delta: the probability that the measure is higher at a step of the subtask than at a step outside it,
    /// minus the probability that it is lower.
    pub separation: f64,
}

/// Some of a role's steps, spread evenly, each with its decoded subtask.
pub(super) struct Sample<'a> {
    /// The trajectory, the step and the subtask.
    steps: Vec<(Trajectory<'a>, usize, usize)>,
    subtasks: usize,
}

impl<'a> Sample<'a> {
    pub fn new(decoding: &'a Decoding<'_>, members: &[usize]) -> Self {
        let role_steps = decoding.steps_of(members);
        let stride = role_steps.clone().count().div_ceil(MOST_STEPS) | 1;
        let steps = role_steps.step_by(stride).map(|(episode, agent, decoded)| {
            (decoding.demonstrations().episode(episode).agent(agent), decoded.step, decoded.subtask)
        });
        Self { steps: steps.collect(), subtasks: decoding.team().agent(members[0]).layout().subtasks() }
    }

    pub fn size_of(&self, subtask: usize) -> usize {
        self.steps.iter().filter(|(.., decoded)| *decoded == subtask).count()
    }

    /// A measure's known values, the lowest first, each with its step's subtask.
    pub fn sorted(&self, measure: &Measure) -> Vec<(f64, usize)> {
        let values =
            self.steps.iter().map(|(trajectory, step, subtask)| (measure.at(trajectory, *step), *subtask));
        let mut sorted: Vec<(f64, usize)> = values.filter(|(value, _)| !value.is_nan()).collect();
        sorted.sort_by(|left, right| left.0.total_cmp(&right.0));
        sorted
    }

    /// Each subtask's marks among some measures, the strongest first.
    pub fn marks(&self, measures: &[Measure]) -> Vec<Vec<Mark>> {
        let mut by_subtask: Vec<Vec<Mark>> = (0..self.subtasks).map(|_| Vec::new()).collect();
        for measure in measures {
            let sorted = self.sorted(measure);
            let is_flag = sorted.iter().all(|(value, _)| *value == 0.0 || *value == 1.0);
            let separations = separations(&sorted, self.subtasks).into_iter().enumerate();
            for (subtask, separation) in separations.filter(|(_, delta)| delta.abs() >= LEAST_SEPARATION) {
                let [inside, outside] = [true, false].map(|is_inside| {
                    let steps = sorted.iter().filter(|(_, decoded)| (*decoded == subtask) == is_inside);
                    let values: Vec<f64> = steps.map(|(value, _)| *value).collect();
                    if is_flag {
                        values.iter().sum::<f64>() / values.len() as f64
                    } else {
                        values[values.len() / 2]
                    }
                });
                by_subtask[subtask].push(Mark {
                    measure: measure.clone(),
                    is_flag,
                    inside,
                    outside,
                    separation,
                });
            }
        }
        for marks in &mut by_subtask {
            marks.sort_by(|left, right| right.separation.abs().total_cmp(&left.separation.abs()));
            marks.truncate(MOST_MARKS);
        }
        by_subtask
    }
}

/// Cliff's delta of each subtask against all others. It uses only ranks, so it is robust to outliers.
fn separations(sorted: &[(f64, usize)], count: usize) -> Vec<f64> {
    let mut wins = vec![0.0; count];
    let mut sizes = vec![0; count];
    let mut below = 0;
    for ties in sorted.chunk_by(|left, right| left.0 == right.0) {
        let above = sorted.len() - below - ties.len();
        for &(_, subtask) in ties {
            // Pairs within the subtask cancel.
            wins[subtask] += below as f64 - above as f64;
            sizes[subtask] += 1;
        }
        below += ties.len();
    }
    wins.iter().zip(sizes).map(|(wins, size)| wins / (size * (sorted.len() - size)).max(1) as f64).collect()
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::{self, Stream};

    #[test]
    fn separations_match_a_count_of_all_pairs() {
        let mut rng = random::generator(0, Stream::Agent, 0);
        let mut steps: Vec<(f64, usize)> =
            (0..60).map(|_| (f64::from(rng.random_range(0..6)), rng.random_range(0..3))).collect();
        steps.sort_by(|left, right| left.0.total_cmp(&right.0));
        for (subtask, found) in separations(&steps, 3).into_iter().enumerate() {
            let (inside, outside): (Vec<(f64, usize)>, Vec<_>) =
                steps.iter().partition(|step| step.1 == subtask);
            let signs = inside
                .iter()
                .flat_map(|step| outside.iter().map(|other| f64::from(step.0.total_cmp(&other.0) as i8)));
            assert!((found - signs.sum::<f64>() / (inside.len() * outside.len()) as f64).abs() < 1e-12);
        }
    }
}
