//! EM with a learning rate that falls to 0.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::{Result, in_order};
use crate::learn::HbcSettings;
use crate::learn::em::{Em, Training};

/// Counts down the updates of a stage whose learning rate falls linearly.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Countdown {
    left: usize,
    total: usize,
}

impl Countdown {
    /// Returns `None` for a stage with no updates.
    pub fn new(total: usize) -> Option<Self> {
        (total > 0).then_some(Self { left: total, total })
    }

    /// Takes one round of EM with each run. Returns the remaining countdown, or `None` if the stage is over.
    pub fn round(
        self,
        runs: &mut [Em],
        training: &[Training<'_>],
        settings: &HbcSettings,
    ) -> Result<Option<Self>> {
        let updates = self.left.min(settings.round_updates);
        // The whole round uses the rate at its midpoint.
        let fraction_left = (self.left as f32 - updates as f32 / 2.0) / self.total as f32;
        in_order(runs.par_iter_mut().zip(training).map(|(run, training)| {
            run.anneal(fraction_left, settings);
            run.round(training, updates)
        }))?;
        Ok((updates < self.left).then(|| Self { left: self.left - updates, ..self }))
    }

    pub fn fraction_left(self) -> f64 {
        self.left as f64 / self.total as f64
    }
}
