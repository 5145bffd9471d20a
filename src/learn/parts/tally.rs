//! Losses added up on the device, so that an update never waits to read one back.

use std::collections::BTreeMap;

use burn::tensor::Tensor;

use crate::device;
use crate::error::Result;
use crate::learn::Metrics;

#[derive(Default)]
pub(crate) struct Tally {
    sums: BTreeMap<&'static str, (Tensor<1>, usize)>,
    figures: Metrics,
}

impl Tally {
    pub fn add(&mut self, name: &'static str, value: Tensor<1>) {
        let sum = match self.sums.remove(name) {
            Some((sum, count)) => (sum + value, count + 1),
            None => (value, 1),
        };
        self.sums.insert(name, sum);
    }

    /// Notes a figure that is already on the host.
    pub fn note(&mut self, name: &str, value: f64) {
        self.figures.insert(name.into(), value);
    }

    /// Takes in another's sums. Its figures replace these.
    pub fn absorb(&mut self, other: Self) {
        for (name, (sum, count)) in other.sums {
            let own = self.sums.remove(name);
            self.sums.insert(
                name,
                own.map_or((sum.clone(), count), |(own, earlier)| (own + sum, earlier + count)),
            );
        }
        self.figures.extend(other.figures);
    }

    /// The means since the last call, in one read.
    pub fn take(&mut self) -> Result<Metrics> {
        let Self { sums, mut figures } = std::mem::take(self);
        if !sums.is_empty() {
            let totals = device::read(Tensor::cat(sums.values().map(|(sum, _)| sum.clone()).collect(), 0))?;
            figures.extend(
                sums.iter()
                    .zip(totals)
                    .map(|((&name, (_, count)), total)| (name.into(), f64::from(total) / *count as f64)),
            );
        }
        Ok(figures)
    }
}
