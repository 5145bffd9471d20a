//! The values that set a subtask's steps apart from the rest.

use crate::demos::Trajectory;
use crate::space::AgentSpace;

/// A value that separates a subtask less than this is no mark of it.
const LEAST_SEPARATION: f64 = 0.2;
const MOST_MARKS: usize = 4;

/// A value that every step has, in the user's units. A missing one is NaN.
pub(super) struct Measure {
    pub name: String,
    pub values: Vec<f64>,
}

/// How one measure differs between a subtask's steps and the others.
pub(super) struct Mark {
    pub name: String,
    /// Whether it is a flag, whose `inside` and `outside` are shares of steps. Otherwise they are medians.
    pub is_flag: bool,
    pub inside: f64,
    pub outside: f64,
    /// The chance that it is higher at a step of the subtask than at another, less the chance that it is lower.
    pub separation: f64,
}

/// The observations, the actions, and the lengths of two vectors whose directions may hide them.
pub(super) fn measures<'a>(
    space: &'a AgentSpace,
    steps: &'a [(Trajectory<'a>, usize)],
) -> impl Iterator<Item = Measure> + 'a {
    let measure = |name: String, of: &dyn Fn(&Trajectory<'_>, usize) -> f64| Measure {
        name,
        values: steps.iter().map(|(trajectory, step)| of(trajectory, *step)).collect(),
    };
    let observed = (0..space.observation_width).map(move |index| {
        measure(space.observation_name(index).replacen('=', " = ", 1), &|trajectory, step| {
            trajectory.exact_observation(step, index)
        })
    });
    let choices = space.actions.parts().enumerate().flat_map(move |(index, part)| {
        part.positions().map(move |position| {
            let choice = part.value_at(position);
            measure(
                format!("{} = {}", space.action_name(index), space.choice_name(index, choice)),
                &|trajectory, step| {
                    Some(trajectory.action_values(step)[index])
                        .filter(|taken| !taken.is_nan())
                        .map_or(f64::NAN, |taken| f64::from(taken as i64 == choice))
                },
            )
        })
    });
    let axes = if space.actions.choices().is_none() { space.actions.width() } else { 0 };
    let values = (0..axes).map(move |axis| {
        measure(space.action_name(axis), &|trajectory, step| trajectory.action_values(step)[axis].into())
    });
    let size = (axes > 0).then(|| {
        let name = if space.acts_by_moving() { "distance moved a step" } else { "size of the action" };
        measure(name.into(), &|trajectory, step| {
            trajectory.action_values(step).iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt()
        })
    });
    let offsets: Vec<usize> = (0..space.observation_width)
        .filter(|&index| space.observation_name(index).starts_with("teammate1_"))
        .collect();
    let nearness = (!offsets.is_empty()).then(|| {
        measure("distance to the nearest teammate".into(), &|trajectory, step| {
            offsets.iter().map(|&index| trajectory.exact_observation(step, index).powi(2)).sum::<f64>().sqrt()
        })
    });
    observed.chain(nearness).chain(choices).chain(values).chain(size)
}

/// Each of `count` subtasks' marks, the strongest first. `subtasks` has that of every step.
pub(super) fn marks(
    measures: impl Iterator<Item = Measure>,
    subtasks: &[usize],
    count: usize,
) -> Vec<Vec<Mark>> {
    let mut all: Vec<Vec<Mark>> = (0..count).map(|_| Vec::new()).collect();
    for Measure { name, values } in measures {
        let mut sorted: Vec<(f64, usize)> =
            values.into_iter().zip(subtasks.iter().copied()).filter(|(value, _)| !value.is_nan()).collect();
        sorted.sort_by(|left, right| left.0.total_cmp(&right.0));
        let is_flag = sorted.iter().all(|(value, _)| *value == 0.0 || *value == 1.0);
        for (subtask, separation) in separations(&sorted, count)
            .into_iter()
            .enumerate()
            .filter(|(_, separation)| separation.abs() >= LEAST_SEPARATION)
        {
            let typical = |is_inside: bool| {
                let own: Vec<f64> = sorted
                    .iter()
                    .filter(|(_, own)| (*own == subtask) == is_inside)
                    .map(|(value, _)| *value)
                    .collect();
                if is_flag { own.iter().sum::<f64>() / own.len() as f64 } else { own[own.len() / 2] }
            };
            all[subtask].push(Mark {
                name: name.clone(),
                is_flag,
                inside: typical(true),
                outside: typical(false),
                separation,
            });
        }
    }
    for marks in &mut all {
        marks.sort_by(|left, right| right.separation.abs().total_cmp(&left.separation.abs()));
        marks.truncate(MOST_MARKS);
    }
    all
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
