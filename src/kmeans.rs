//! k-means.

use rand::RngExt;

use crate::numeric::{argmax, squared_distance};
use crate::random::{self, Generator};

const SAMPLE: usize = 2000;
const SWEEPS: usize = 15;

/// Each point's cluster. The centres are fitted to a sample, and are the best of so many tries.
pub(crate) fn cluster(points: &[Vec<f32>], count: usize, tries: usize, rng: &mut Generator) -> Vec<usize> {
    let sample: Vec<&Vec<f32>> = points.iter().step_by(points.len().div_ceil(SAMPLE)).collect();
    let attempt = |_| {
        let mut centres = spread_centres(&sample, count, rng);
        for _ in 0..SWEEPS {
            let (before, mut sizes) = (centres.clone(), vec![0.0; count]);
            for point in &sample {
                let cluster = nearest(point, &before);
                sizes[cluster] += 1.0;
                let means = centres[cluster].iter_mut().zip(*point);
                means.for_each(|(mean, value)| *mean += (value - *mean) / sizes[cluster]);
            }
        }
        let error: f32 =
            sample.iter().map(|point| squared_distance(point, &centres[nearest(point, &centres)])).sum();
        (error, centres)
    };
    let (_, centres) =
        (0..tries).map(attempt).min_by(|left, right| left.0.total_cmp(&right.0)).unwrap_or_default();
    points.iter().map(|point| nearest(point, &centres)).collect()
}

fn nearest(point: &[f32], centres: &[Vec<f32>]) -> usize {
    argmax(&centres.iter().map(|centre| -squared_distance(point, centre)).collect::<Vec<_>>())
}

/// k-means++: each centre is drawn in proportion to its squared distance from those before.
fn spread_centres(sample: &[&Vec<f32>], count: usize, rng: &mut Generator) -> Vec<Vec<f32>> {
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
