//! How near the unlabelled steps are to a label, and how much nearer each window would bring them.
//!
//! This is a facility-location objective: each of the pool's targets counts by its similarity to the nearest labelled
//! step. Single steps are compared, and not the windows' means, so a window that passes through several kinds of
//! movement covers them all.

use rayon::prelude::*;

use super::Worth;
use super::pool::{Pool, Sample};
use crate::device::read;
use crate::error::{Result, in_order};
use crate::kernel::Kernel;
use crate::numeric::{mean_and_deviation, one_hot};

/// The kernel's bandwidth. Features are scaled so that two random steps have a mean squared distance of 2.
const BANDWIDTH: f32 = 1.0;
/// The decoded subtask is appended to a step's features as a one-hot vector, multiplied by this.
const SUBTASK_WEIGHT: f32 = 0.35;
/// Probes whose kernels are computed at once.
const BATCH: usize = 512;
/// A feature with no more than this standard deviation counts as constant.
const LEAST_DEVIATION: f32 = 1e-6;

pub(super) struct Coverage<'a> {
    pool: &'a Pool,
    /// For each window, each target's similarity to the nearest of that window's probes.
    similarities: Vec<Vec<f32>>,
    /// Each target's similarity to the nearest labelled step.
    covered: Vec<f32>,
}

impl<'a> Coverage<'a> {
    pub fn new(pool: &'a Pool) -> Result<Self> {
        let count = pool.needs.len();
        if count == 0 {
            return Ok(Self { pool, similarities: Vec::new(), covered: Vec::new() });
        }
        let scales = scales(&pool.targets);
        let [targets, probes, labelled] = [&pool.targets, &pool.probes, &pool.labelled]
            .map(|sample| points(sample, &scales, pool.subtasks));
        let kernel = Kernel::new(&targets, BANDWIDTH);
        let nearest = |points: &[Vec<f32>]| {
            let mut nearest = vec![0.0_f32; count];
            for batch in points.chunks(BATCH) {
                let nearest_in_batch = read(kernel.similarity(batch).max_dim(0))?;
                raise_to(&mut nearest, &nearest_in_batch);
            }
            Ok(nearest)
        };
        let similarities =
            in_order(pool.windows.par_iter().map(|window| nearest(&probes[window.probes.clone()])))?;
        Ok(Self { pool, similarities, covered: nearest(&labelled)? })
    }
}

impl Worth for Coverage<'_> {
    fn of(&self, window: usize) -> f32 {
        let targets = self.similarities[window].iter().zip(&self.covered).zip(&self.pool.needs);
        let gain: f32 =
            targets.map(|((similarity, covered), need)| (similarity - covered).max(0.0) * need).sum();
        // Labels on both sides of a switch also show where the boundary between the subtasks lies.
        gain * self.pool.windows[window].variety.sqrt()
    }

    fn take(&mut self, window: usize) {
        raise_to(&mut self.covered, &self.similarities[window]);
    }
}

fn raise_to(values: &mut [f32], floors: &[f32]) {
    values.iter_mut().zip(floors).for_each(|(value, floor)| *value = value.max(*floor));
}

/// For each feature, the factor that gives it an equal part of a total variance of 1. It is 0 for a constant feature.
fn scales(sample: &Sample) -> Vec<f32> {
    let width = sample.features.len() / sample.subtasks.len();
    let deviation = |feature: usize| {
        let values = sample.features[feature..].iter().step_by(width).map(|&value| value.into());
        let (_, deviation) = mean_and_deviation(values);
        deviation as f32
    };
    let deviations: Vec<f32> = (0..width).map(deviation).collect();
    let varying = deviations.iter().filter(|&&deviation| deviation > LEAST_DEVIATION).count() as f32;
    let scale =
        |deviation: f32| if deviation > LEAST_DEVIATION { 1.0 / (deviation * varying.sqrt()) } else { 0.0 };
    deviations.into_iter().map(scale).collect()
}

/// Each step as a point for the kernel: its scaled features, and then its decoded subtask.
fn points(sample: &Sample, scales: &[f32], subtasks: usize) -> Vec<Vec<f32>> {
    let point = |(features, &subtask): (&[f32], &usize)| {
        let scaled = features.iter().zip(scales).map(|(feature, scale)| feature * scale);
        scaled.chain(one_hot(subtask, subtasks).map(|flag| flag * SUBTASK_WEIGHT)).collect()
    };
    sample.features.chunks(scales.len()).zip(&sample.subtasks).map(point).collect()
}
