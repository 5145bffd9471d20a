//! Telling play from the recordings by what happens in whole games, with a linear discriminant.

use super::Both;
use crate::numeric::mean_and_deviation;

const FOLDS: usize = 8;
/// A floor on standard deviations, so that a constant feature does not get an infinite weight. It is a fifth of what
/// one event in a window adds to its feature.
const LEAST_DEVIATION: f64 = 0.01;
/// The correlation matrix is shrunk this far towards the identity, since there are fewer windows than features.
const SHRINKAGE: f64 = 0.5;
const SOLVER_STEPS: usize = 20;

/// The features of each window of one game. A game is one episode, or several short ones joined.
pub(super) type Game = Vec<Vec<f32>>;

/// The balanced accuracy on held-out games. A fold scores 0.5 if no feature differs by more than chance.
pub(super) fn accuracy(games: &Both<Vec<Game>>) -> f64 {
    // About the largest z-score that this many features reach by chance.
    let by_chance = (2.0 * (games[0][0][0].len() as f64).ln()).sqrt();
    let mut correct = [0.0; 2];
    for fold in 0..FOLDS {
        let training = games.each_ref().map(|games| {
            let kept = games.iter().enumerate().filter(|(number, _)| number % FOLDS != fold);
            kept.map(|(_, game)| game).collect::<Vec<&Game>>()
        });
        let differs = training.iter().all(|games| !games.is_empty())
            && z_scores(&training).iter().any(|&score| score > by_chance);
        let discriminant = differs.then(|| Discriminant::fit(&training));
        for (side, sign) in [1.0, -1.0].into_iter().enumerate() {
            for game in games[side].iter().skip(fold).step_by(FOLDS) {
                correct[side] +=
                    discriminant.as_ref().map_or(0.5, |fitted| f64::from(sign * fitted.score(game) > 0.0));
            }
        }
    }
    (0..2).map(|side| correct[side] / games[side].len() as f64 / 2.0).sum()
}

/// For each feature, how many standard errors lie between its two means. The windows of one game are correlated,
/// since the same people play them, so each game counts as one sample.
pub(super) fn z_scores(games: &Both<Vec<&Game>>) -> Vec<f64> {
    let z_score = |feature: usize| {
        let [(recorded, recorded_error), (played, played_error)] = games.each_ref().map(|games| {
            let mean = |game: &&Game| mean_and_deviation(game.iter().map(|window| window[feature].into())).0;
            let (mean, deviation) = mean_and_deviation(games.iter().map(mean));
            (mean, deviation.max(LEAST_DEVIATION) / (games.len() as f64).sqrt())
        });
        (recorded - played).abs() / recorded_error.hypot(played_error)
    };
    (0..games[0][0][0].len()).map(z_score).collect()
}

/// Fisher's linear discriminant. Slow players do less of everything, so it uses the correlations to find features
/// that are out of proportion to the rest.
struct Discriminant {
    weights: Vec<f64>,
    /// Halfway between the two means.
    middle: Vec<f64>,
}

impl Discriminant {
    fn fit(games: &Both<Vec<&Game>>) -> Self {
        let windows = games.each_ref().map(|games| games.iter().copied().flatten().collect::<Vec<_>>());
        let mut middle = Vec::new();
        let mut differences = Vec::new();
        let mut scales = Vec::new();
        let mut means = Vec::new();
        for feature in 0..windows[0][0].len() {
            let [(recorded, recorded_deviation), (played, played_deviation)] = windows
                .each_ref()
                .map(|windows| mean_and_deviation(windows.iter().map(|window| window[feature].into())));
            let scale = (recorded_deviation.hypot(played_deviation) / 2_f64.sqrt()).max(LEAST_DEVIATION);
            middle.push(recorded.midpoint(played));
            differences.push((recorded - played) / scale);
            scales.push(scale);
            means.push([recorded, played]);
        }
        // The sum of these rows' outer products is the correlation, with both sides counting equally.
        let mut rows: Vec<Vec<f64>> = Vec::new();
        for (side, windows) in windows.iter().enumerate() {
            let root_count = (2.0 * windows.len() as f64).sqrt();
            rows.extend(windows.iter().map(|window| {
                let values = window.iter().zip(&means).zip(&scales);
                values
                    .map(|((&value, mean), scale)| (f64::from(value) - mean[side]) / scale / root_count)
                    .collect()
            }));
        }
        let times_correlation = |vector: &[f64]| {
            let mut product: Vec<f64> = vector.iter().map(|value| SHRINKAGE * value).collect();
            rows.iter().for_each(|row| add_scaled(&mut product, (1.0 - SHRINKAGE) * dot(row, vector), row));
            product
        };
        let weights = solve(times_correlation, differences)
            .into_iter()
            .zip(scales)
            .map(|(weight, scale)| weight / scale);
        Self { weights: weights.collect(), middle }
    }

    /// Above 0 for a game that looks recorded.
    fn score(&self, game: &Game) -> f64 {
        let terms = game.iter().flat_map(|window| window.iter().zip(&self.middle).zip(&self.weights));
        terms.map(|((&value, middle), weight)| (f64::from(value) - middle) * weight).sum()
    }
}

/// Solves a linear system by conjugate gradients, which never forms the matrix. It may have thousands of rows.
fn solve(times_matrix: impl Fn(&[f64]) -> Vec<f64>, mut residual: Vec<f64>) -> Vec<f64> {
    let mut solution = vec![0.0; residual.len()];
    let mut direction = residual.clone();
    for _ in 0..SOLVER_STEPS {
        let squared_norm = dot(&residual, &residual);
        let product = times_matrix(&direction);
        if squared_norm < 1e-12 {
            break;
        }
        let alpha = squared_norm / dot(&direction, &product);
        add_scaled(&mut solution, alpha, &direction);
        add_scaled(&mut residual, -alpha, &product);
        let beta = dot(&residual, &residual) / squared_norm;
        direction.iter_mut().zip(&residual).for_each(|(value, residual)| *value = residual + beta * *value);
    }
    solution
}

fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}

fn add_scaled(sums: &mut [f64], factor: f64, terms: &[f64]) {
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
