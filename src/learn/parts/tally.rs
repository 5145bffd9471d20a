//! Losses added up on the device, so that an update never waits to read one back.

use std::collections::BTreeMap;

use burn::tensor::Tensor;

use crate::device;
use crate::error::Result;
use crate::learn::Metrics;

#[derive(Default)]
pub(crate) struct Tally {
    /// Each loss's sum, and the number of terms in it.
    sums: BTreeMap<&'static str, (Tensor<1>, usize)>,
    figures: Metrics,
}

impl Tally {
    pub fn add(&mut self, name: &'static str, value: Tensor<1>) {
        self.add_sum(name, value, 1);
    }

    fn add_sum(&mut self, name: &'static str, sum: Tensor<1>, count: usize) {
        let merged = match self.sums.remove(name) {
            Some((earlier_sum, earlier_count)) => (earlier_sum + sum, earlier_count + count),
            None => (sum, count),
        };
        self.sums.insert(name, merged);
    }

    /// Notes a figure that is already on the host.
    pub fn note(&mut self, name: &str, value: f64) {
        self.figures.insert(name.into(), value);
    }

    /// Adds another tally's sums to this one's. Where both have a figure of the same name, the other's is kept.
    pub fn absorb(&mut self, other: Self) {
        other.sums.into_iter().for_each(|(name, (sum, count))| self.add_sum(name, sum, count));
        self.figures.extend(other.figures);
    }

    /// Empties the tally, and returns its figures and the mean of each loss. It reads from the device only once.
    pub fn take(&mut self) -> Result<Metrics> {
        let Self { sums, mut figures } = std::mem::take(self);
        if !sums.is_empty() {
            let totals = device::read(Tensor::cat(sums.values().map(|(sum, _)| sum.clone()).collect(), 0))?;
            for ((&name, (_, count)), total) in sums.iter().zip(totals) {
                figures.insert(name.into(), f64::from(total) / *count as f64);
            }
        }
        Ok(figures)
    }
}
