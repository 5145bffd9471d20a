//! The values that set a subtask's steps apart from the rest.

use super::measures::Measure;
use crate::demos::Trajectory;
use crate::eval::Decoding;

/// A value that separates a subtask less than this is no mark of it.
const LEAST_SEPARATION: f64 = 0.2;
const MOST_MARKS: usize = 4;
const MOST_STEPS: usize = 20_000;

/// How one measure differs between a subtask's steps and the others.
pub(super) struct Mark {
    pub measure: Measure,
    /// Whether it is a flag, whose `inside` and `outside` are shares of steps. Otherwise they are medians.
    pub is_flag: bool,
    pub inside: f64,
    pub outside: f64,
    /// The chance that it is higher at a step of the subtask than at another, less the chance that it is lower.
    pub separation: f64,
}

/// Some of a role's steps, spread evenly, each with its decoded subtask.
pub(super) struct Sample<'a> {
    steps: Vec<(Trajectory<'a>, usize, usize)>,
    subtasks: usize,
}

impl<'a> Sample<'a> {
    pub fn new(decoding: &'a Decoding<'_>, members: &[usize]) -> Self {
        let all = decoding.steps_of(members);
        let stride = all.clone().count().div_ceil(MOST_STEPS) | 1;
        let steps = all.step_by(stride).map(|(episode, agent, decoded)| {
            (decoding.demonstrations().episode(episode).agent(agent), decoded.step, decoded.subtask)
        });
        Self { steps: steps.collect(), subtasks: decoding.team().agent(members[0]).layout().subtasks() }
    }

    pub fn size_of(&self, subtask: usize) -> usize {
        self.steps.iter().filter(|(.., own)| *own == subtask).count()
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
        let mut all: Vec<Vec<Mark>> = (0..self.subtasks).map(|_| Vec::new()).collect();
        for measure in measures {
            let sorted = self.sorted(measure);
            let is_flag = sorted.iter().all(|(value, _)| *value == 0.0 || *value == 1.0);
            let separations = separations(&sorted, self.subtasks).into_iter().enumerate();
            for (subtask, separation) in separations.filter(|(_, own)| own.abs() >= LEAST_SEPARATION) {
                let [inside, outside] = [true, false].map(|is_inside| {
                    let own = sorted.iter().filter(|(_, own)| (*own == subtask) == is_inside);
                    let own: Vec<f64> = own.map(|(value, _)| *value).collect();
                    if is_flag { own.iter().sum::<f64>() / own.len() as f64 } else { own[own.len() / 2] }
                });
                all[subtask].push(Mark { measure: measure.clone(), is_flag, inside, outside, separation });
            }
        }
        for marks in &mut all {
            marks.sort_by(|left, right| right.separation.abs().total_cmp(&left.separation.abs()));
            marks.truncate(MOST_MARKS);
        }
        all
    }
}

/// Cliff's delta of each subtask against all others, from ranks, so that a wild value counts as one step.
fn separations(sorted: &[(f64, usize)], count: usize) -> Vec<f64> {
    let (mut wins, mut sizes, mut below) = (vec![0.0; count], vec![0; count], 0);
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
                .flat_map(|own| outside.iter().map(|other| f64::from(own.0.total_cmp(&other.0) as i8)));
            assert!((found - signs.sum::<f64>() / (inside.len() * outside.len()) as f64).abs() < 1e-12);
        }
    }
}
