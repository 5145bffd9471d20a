//! k-means.

use rand::RngExt;

use crate::numeric::{argmax, squared_distance};
use crate::random::{self, Generator};

/// The centres are fitted to at most this many points.
const SAMPLE: usize = 2000;
const ITERATIONS: usize = 15;

/// Each point's cluster. The centres are fitted to a sample, and the best of `tries` restarts is kept.
pub(crate) fn cluster(points: &[Vec<f32>], count: usize, tries: usize, rng: &mut Generator) -> Vec<usize> {
    let sample: Vec<&Vec<f32>> = points.iter().step_by(points.len().div_ceil(SAMPLE)).collect();
    let attempt = |_| {
        let mut centres = initial_centres(&sample, count, rng);
        for _ in 0..ITERATIONS {
            move_centres(&mut centres, &sample);
        }
        let error: f32 =
            sample.iter().map(|point| squared_distance(point, &centres[nearest(point, &centres)])).sum();
        (error, centres)
    };
    let (_, centres) =
        (0..tries).map(attempt).min_by(|(left, _), (right, _)| left.total_cmp(right)).unwrap_or_default();
    points.iter().map(|point| nearest(point, &centres)).collect()
}

/// One iteration of Lloyd's algorithm, with running means. A centre that has no points stays where it is.
fn move_centres(centres: &mut [Vec<f32>], sample: &[&Vec<f32>]) {
    let before = centres.to_vec();
    let mut sizes = vec![0.0; centres.len()];
    for point in sample {
        let cluster = nearest(point, &before);
        sizes[cluster] += 1.0;
        for (mean, value) in centres[cluster].iter_mut().zip(*point) {
            *mean += (value - *mean) / sizes[cluster];
        }
    }
}

fn nearest(point: &[f32], centres: &[Vec<f32>]) -> usize {
    argmax(&centres.iter().map(|centre| -squared_distance(point, centre)).collect::<Vec<_>>())
}

/// k-means++: each centre is drawn in proportion to its squared distance from the nearest earlier centre.
fn initial_centres(sample: &[&Vec<f32>], count: usize, rng: &mut Generator) -> Vec<Vec<f32>> {
    let mut centres = vec![sample[rng.random_range(0..sample.len())].clone()];
    let mut distances = vec![f32::MAX; sample.len()];
    while centres.len() < count {
        for (distance, point) in distances.iter_mut().zip(sample) {
            *distance = distance.min(squared_distance(point, &centres[centres.len() - 1]));
        }
        centres.push(sample[random::weighted_draw(&distances, rng)].clone());
    }
    centres
}
