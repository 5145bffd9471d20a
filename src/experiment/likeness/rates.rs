//! Telling play from the recordings by what happens in whole games, with a linear discriminant.

use super::Both;
use crate::numeric::mean_and_deviation;

const FOLDS: usize = 8;
/// Keeps a value that never varies from weighing infinitely. It is a fifth of what one event in a window makes.
const LEAST_DEVIATION: f64 = 0.01;
/// Correlations are shrunk by this share, since there are fewer windows than values.
const SHRINKAGE: f64 = 0.5;
const SOLVER_STEPS: usize = 20;

/// The values that describe each window of one game.
pub(super) type Game = Vec<Vec<f32>>;

/// The balanced accuracy on held-out games. Where no value differs by more than chance, the verdict is a coin's.
pub(super) fn accuracy(games: &Both<Vec<Game>>) -> f64 {
    let by_chance = (2.0 * (games[0][0][0].len() as f64).ln()).sqrt();
    let mut right = [0.0; 2];
    for fold in 0..FOLDS {
        let training = games.each_ref().map(|games| {
            let kept = games.iter().enumerate().filter(|(number, _)| number % FOLDS != fold);
            kept.map(|(_, game)| game).collect::<Vec<&Game>>()
        });
        let differs = training.iter().all(|games| !games.is_empty())
            && standard_errors(&training).iter().any(|&errors| errors > by_chance);
        let discriminant = differs.then(|| Discriminant::fit(&training));
        for (side, sign) in [1.0, -1.0].into_iter().enumerate() {
            for game in games[side].iter().skip(fold).step_by(FOLDS) {
                right[side] +=
                    discriminant.as_ref().map_or(0.5, |own| f64::from(sign * own.verdict(game) > 0.0));
            }
        }
    }
    (0..2).map(|side| right[side] / games[side].len() as f64 / 2.0).sum()
}

/// For each value, how many standard errors lie between its two means. The windows of one game are alike, as its
/// people are, so each game counts once.
pub(super) fn standard_errors(games: &Both<Vec<&Game>>) -> Vec<f64> {
    let of_value = |value: usize| {
        let [(recorded, recorded_error), (played, played_error)] = games.each_ref().map(|games| {
            let mean = |game: &&Game| mean_and_deviation(game.iter().map(|window| window[value].into())).0;
            let (mean, deviation) = mean_and_deviation(games.iter().map(mean));
            (mean, deviation.max(LEAST_DEVIATION) / (games.len() as f64).sqrt())
        });
        (recorded - played).abs() / recorded_error.hypot(played_error)
    };
    (0..games[0][0][0].len()).map(of_value).collect()
}

/// Fisher's discriminant. Slow people do less of everything, so it looks for values that are out of proportion.
struct Discriminant {
    weights: Vec<f64>,
    /// Halfway between the two means.
    middle: Vec<f64>,
}

impl Discriminant {
    fn fit(games: &Both<Vec<&Game>>) -> Self {
        let windows = games.each_ref().map(|games| games.iter().copied().flatten().collect::<Vec<_>>());
        let (mut middle, mut apart, mut units, mut means) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for value in 0..windows[0][0].len() {
            let [(recorded, recorded_deviation), (played, played_deviation)] = windows
                .each_ref()
                .map(|windows| mean_and_deviation(windows.iter().map(|window| window[value].into())));
            let unit = (recorded_deviation.hypot(played_deviation) / 2_f64.sqrt()).max(LEAST_DEVIATION);
            middle.push(recorded.midpoint(played));
            apart.push((recorded - played) / unit);
            units.push(unit);
            means.push([recorded, played]);
        }
        // The sum of these rows' outer products is the correlation, with both sides counting equally.
        let mut rows: Vec<Vec<f64>> = Vec::new();
        for (side, windows) in windows.iter().enumerate() {
            let root_count = (2.0 * windows.len() as f64).sqrt();
            rows.extend(windows.iter().map(|window| {
                let values = window.iter().zip(&means).zip(&units);
                values
                    .map(|((&value, mean), unit)| (f64::from(value) - mean[side]) / unit / root_count)
                    .collect()
            }));
        }
        let correlated = |vector: &[f64]| {
            let mut product: Vec<f64> = vector.iter().map(|value| SHRINKAGE * value).collect();
            rows.iter().for_each(|row| add(&mut product, (1.0 - SHRINKAGE) * dot(row, vector), row));
            product
        };
        let weights = solve(correlated, apart).into_iter().zip(units).map(|(weight, unit)| weight / unit);
        Self { weights: weights.collect(), middle }
    }

    /// Above 0 for a game that looks recorded.
    fn verdict(&self, game: &Game) -> f64 {
        let terms = game.iter().flat_map(|window| window.iter().zip(&self.middle).zip(&self.weights));
        terms.map(|((&value, middle), weight)| (f64::from(value) - middle) * weight).sum()
    }
}

/// Conjugate gradients, so that the matrix, which may have thousands of rows, is never formed.
fn solve(times_matrix: impl Fn(&[f64]) -> Vec<f64>, mut residual: Vec<f64>) -> Vec<f64> {
    let (mut solution, mut direction) = (vec![0.0; residual.len()], residual.clone());
    for _ in 0..SOLVER_STEPS {
        let (size, product) = (dot(&residual, &residual), times_matrix(&direction));
        if size < 1e-12 {
            break;
        }
        let stride = size / dot(&direction, &product);
        add(&mut solution, stride, &direction);
        add(&mut residual, -stride, &product);
        let kept = dot(&residual, &residual) / size;
        direction.iter_mut().zip(&residual).for_each(|(own, residual)| *own = residual + kept * *own);
    }
    solution
}

fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}

fn add(sums: &mut [f64], factor: f64, terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_solver_inverts_a_small_matrix() {
        let found = solve(|x| vec![4.0 * x[0] + x[1], x[0] + 3.0 * x[1]], vec![1.0, 2.0]);
        assert!((found[0] - 1.0 / 11.0).abs() < 1e-9 && (found[1] - 7.0 / 11.0).abs() < 1e-9, "{found:?}");
    }
}
