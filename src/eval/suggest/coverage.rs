//! How near the unlabelled steps are to a label, and how much nearer each window would bring them.
//!
//! It is the steps that are compared, and not the windows' means, so a window that passes through several kinds of
//! movement covers them all.

use rayon::prelude::*;

use super::Worth;
use super::pool::{Pool, Sample};
use crate::device::read;
use crate::error::{Result, in_order};
use crate::kernel::Kernel;
use crate::numeric::{mean_and_deviation, one_hot};

/// The kernel's width, where two steps picked at random are at a squared distance of 2.
const BANDWIDTH: f32 = 1.0;
/// How far apart, on that scale, the model's guess sets two steps of different subtasks.
const GUESS_WEIGHT: f32 = 0.35;
/// Probes whose kernels are computed at once.
const BATCH: usize = 512;

pub(super) struct Coverage<'a> {
    pool: &'a Pool,
    /// For each window, how near its nearest probe is to each witness.
    reaches: Vec<Vec<f32>>,
    /// How near the nearest label is to each witness.
    covered: Vec<f32>,
}

impl<'a> Coverage<'a> {
    pub fn new(pool: &'a Pool) -> Result<Self> {
        let count = pool.needs.len();
        if count == 0 {
            return Ok(Self { pool, reaches: Vec::new(), covered: Vec::new() });
        }
        let scales = scales(&pool.witnesses);
        let [witnesses, probes, labelled] = [&pool.witnesses, &pool.probes, &pool.labelled]
            .map(|sample| points(sample, &scales, pool.subtasks));
        let kernel = Kernel::new(&witnesses, BANDWIDTH);
        let nearest = |points: &[Vec<f32>]| {
            let mut nearest = vec![0.0_f32; count];
            for batch in points.chunks(BATCH) {
                let own = read(kernel.likeness(batch).max_dim(0))?;
                raise(&mut nearest, &own);
            }
            Ok(nearest)
        };
        let reaches =
            in_order(pool.windows.par_iter().map(|window| nearest(&probes[window.probes.clone()])))?;
        Ok(Self { pool, reaches, covered: nearest(&labelled)? })
    }
}

impl Worth for Coverage<'_> {
    fn of(&self, window: usize) -> f32 {
        let witnesses = self.reaches[window].iter().zip(&self.covered).zip(&self.pool.needs);
        let gain: f32 = witnesses.map(|((reach, covered), need)| (reach - covered).max(0.0) * need).sum();
        // Labels on both sides of a switch also tell where the line runs.
        gain * self.pool.windows[window].variety.sqrt()
    }

    fn take(&mut self, window: usize) {
        raise(&mut self.covered, &self.reaches[window]);
    }
}

fn raise(values: &mut [f32], floors: &[f32]) {
    values.iter_mut().zip(floors).for_each(|(value, floor)| *value = value.max(*floor));
}

/// The factor that gives each feature an equal share of a total variance of 1. It is 0 for one that never varies.
fn scales(sample: &Sample) -> Vec<f32> {
    let width = sample.features.len() / sample.guesses.len();
    let deviation = |feature: usize| {
        mean_and_deviation(sample.features[feature..].iter().step_by(width).map(|&value| value.into())).1
            as f32
    };
    let deviations: Vec<f32> = (0..width).map(deviation).collect();
    let varying = deviations.iter().filter(|&&deviation| deviation > 1e-6).count() as f32;
    deviations
        .iter()
        .map(|&deviation| if deviation > 1e-6 { 1.0 / (deviation * varying.sqrt()) } else { 0.0 })
        .collect()
}

fn points(sample: &Sample, scales: &[f32], subtasks: usize) -> Vec<Vec<f32>> {
    let point = |(features, &guess): (&[f32], &usize)| {
        let scaled = features.iter().zip(scales).map(|(feature, scale)| feature * scale);
        scaled.chain(one_hot(guess, subtasks).map(|flag| flag * GUESS_WEIGHT)).collect()
    };
    sample.features.chunks(scales.len()).zip(&sample.guesses).map(point).collect()
}
