//! A batch's tables as tensors, and the solvers that work on them.
//!
//! The trajectories are joined into one chain. A trajectory's first step does not depend on the subtask before it, so
//! nothing carries over between trajectories. The tensors' shapes depend only on the padded total of steps.

mod filling;
mod scan;
mod solving;

use burn::tensor::{Device, Tensor};

use super::Potentials;
use super::factored::Factored;
use crate::device::{self, MOST_VALUES, matrix};
use crate::error::Result;
use crate::model::{MASKED_LOGIT, Weights, check_finite};
use crate::numeric::one_hot;

/// A log potential below this stands for −∞, which not every GPU has.
const RULED_OUT: f32 = -1e20;

#[derive(Clone, Debug)]
pub(super) struct TensorTables {
    pub lengths: Vec<usize>,
    pub chain: Chain,
    /// The sum of the model's outputs. A GPU may lose a NaN in a maximum, but not in a sum.
    checksum: Tensor<1>,
}

/// A row for each step, and then at least one row of padding, up to a power of two.
#[derive(Clone, Debug)]
pub(super) struct Chain {
    /// `[steps, K]`
    pub emissions: Tensor<2>,
    /// `[steps, 1]`: 1 at a trajectory's first step and in the padding, and 0 elsewhere.
    is_first: Tensor<2>,
    /// `[steps, K]`: the log potential of starting with each subtask.
    starts: Tensor<2>,
    /// `[K, K]`: the part of the transitions that is the same at every step.
    table: Tensor<2>,
    varying: Varying,
}

/// The part of the transitions that changes from step to step.
#[derive(Clone, Debug)]
enum Varying {
    None,
    /// `[steps, 3 K]`, as in [`Factored`], and a `[K, K]` identity matrix.
    Terms(Tensor<2>, Box<Tensor<2>>),
    /// `[steps, K²]`
    Dense(Tensor<2>),
}

fn padded_steps(steps: usize) -> usize {
    (steps + 1).next_power_of_two()
}

/// Uploads one row for each step, and pads them with zeros.
fn upload_steps(mut values: Vec<f32>, width: usize, device: &Device) -> Tensor<2> {
    values.resize(padded_steps(values.len() / width) * width, 0.0);
    matrix(values, width, device)
}

/// A column for [`Chain::is_first`].
fn first_steps(lengths: &[usize], device: &Device) -> Tensor<2> {
    let mut flags: Vec<f32> = lengths.iter().flat_map(|&length| one_hot(0, length)).collect();
    flags.resize(padded_steps(flags.len()), 1.0);
    matrix(flags, 1, device)
}

impl TensorTables {
    /// Whether tables of this size fit in one tensor, as they must to be read back at once.
    pub fn can_hold(steps: usize, subtasks: usize, is_factored: bool) -> bool {
        let width = subtasks.saturating_mul(2 + if is_factored { 3 } else { subtasks });
        padded_steps(steps).saturating_mul(width) <= MOST_VALUES
    }

    /// Uploads tables in dense form. There must be at least one, and all must have the same number of subtasks.
    pub fn upload(tables: &[Potentials], device: &Device) -> Self {
        let count = tables[0].subtasks();
        let lengths: Vec<usize> = tables.iter().map(Potentials::steps).collect();
        let mut rows = Vec::new();
        let mut buffer = Vec::new();
        for table in tables {
            for step in 0..table.steps() {
                let row = table.transition_matrix(step, &mut buffer).iter().chain(table.emissions(step));
                rows.extend(row.map(|potential| potential.max(MASKED_LOGIT)));
            }
        }
        let rows = upload_steps(rows, count * (count + 2), device);
        let chain = Chain {
            varying: Varying::Dense(rows.clone().narrow(1, 0, count * count)),
            starts: rows.clone().narrow(1, count * count, count),
            emissions: rows.narrow(1, count * (count + 1), count),
            is_first: first_steps(&lengths, device),
            table: Tensor::zeros([count, count], device),
        };
        Self { lengths, chain, checksum: Tensor::zeros([1], device) }
    }

    /// The tensor form of [`Potentials::stationary`]. `starts` says which tables start an episode.
    pub fn stationary(
        switches: &[f32],
        starts: &[bool],
        emissions: Vec<f32>,
        lengths: &[usize],
        device: &Device,
    ) -> Self {
        let count = emissions.len() / lengths.iter().sum::<usize>();
        let switches = matrix(switches.to_vec(), count, device);
        let chain = Chain {
            emissions: upload_steps(emissions, count, device),
            is_first: first_steps(lengths, device),
            starts: episode_starts(starts, lengths, device) * switches.clone().narrow(0, count, 1),
            table: switches.narrow(0, 0, count),
            varying: Varying::None,
        };
        Self { lengths: lengths.to_vec(), chain, checksum: Tensor::zeros([1], device) }
    }

    /// Weights these tables of ζ and π, and adds them to tables made by [`stationary`](Self::stationary).
    pub fn added_to(&self, stationary: Self, weights: &Weights) -> Self {
        let policies = self.chain.clone();
        let stationary = stationary.chain;
        let chain = Chain {
            emissions: stationary.emissions + policies.emissions * weights.pi,
            starts: stationary.starts + policies.starts * weights.zeta,
            table: stationary.table + policies.table * weights.zeta,
            varying: policies.varying.map(|values| values * weights.zeta),
            is_first: policies.is_first,
        };
        Self { chain, ..self.clone() }
    }

    /// The tensor form of [`Potentials::constrain`]. `labels` runs through the steps of all the trajectories in order.
    pub fn constrain(&mut self, labels: impl Iterator<Item = Option<usize>>, merges: &[usize]) {
        let count = self.chain.subtasks();
        let emissions = &mut self.chain.emissions;
        let mut costs = vec![0.0; self.lengths.iter().sum::<usize>() * count];
        super::potentials::rule_out(&mut costs, count, labels, merges, MASKED_LOGIT);
        if costs.contains(&MASKED_LOGIT) {
            *emissions = emissions.clone() + upload_steps(costs, count, &emissions.device());
        }
    }

    /// Reads several tensors back in one transfer. Fails if the model's outputs behind them were not finite.
    fn read_together<const N: usize>(&self, tensors: [Tensor<2>; N]) -> Result<[Vec<f32>; N]> {
        let sizes = tensors.each_ref().map(|tensor| tensor.shape().num_elements());
        let flat = tensors.into_iter().map(|tensor| tensor.flatten(0, 1)).chain([self.checksum.clone()]);
        let values = device::read(Tensor::cat(flat.collect(), 0))?;
        check_finite(&values[values.len() - 1..])?;
        let mut values = values.into_iter();
        Ok(sizes.map(|size| values.by_ref().take(size).collect()))
    }

    /// Splits values, `width` for each step of the chain, into one slice for each trajectory. The padding is left out.
    fn split<'a>(&'a self, mut values: &'a [f32], width: usize) -> impl Iterator<Item = &'a [f32]> {
        self.lengths.iter().map(move |length| values.split_off(..length * width).unwrap_or_default())
    }

    pub fn read(&self) -> Result<Vec<Potentials>> {
        let Chain { emissions, starts, table, varying, .. } = self.chain.clone();
        let count = self.chain.subtasks();
        let (rest, width) = match &varying {
            // A placeholder: with a width of 0, none of its values is used.
            Varying::None => (table.clone(), 0),
            Varying::Terms(terms, _) => (terms.clone(), 3 * count),
            Varying::Dense(dense) => {
                (dense.clone() + table.clone().reshape([1, count * count]), count * count)
            }
        };
        let mut arrays = self.read_together([emissions, starts, table, rest])?;
        for value in arrays.iter_mut().flatten() {
            if *value < RULED_OUT {
                *value = f32::NEG_INFINITY;
            }
        }
        let [emissions, starts, table, rest] = arrays;
        let potentials = |((emissions, starts), rest): ((&[f32], &[f32]), &[f32])| {
            if matches!(varying, Varying::Dense(_)) || starts.is_empty() {
                let steps = rest.chunks(count * count).zip(starts.chunks(count));
                let transitions = steps.flat_map(|(moves, start)| moves.iter().chain(start)).copied();
                return Potentials::dense(count, transitions.collect(), emissions.to_vec());
            }
            let factored =
                Factored { start: starts[..count].to_vec(), table: table.clone(), terms: rest.to_vec() };
            Potentials::factored(factored, emissions.to_vec())
        };
        let parts =
            self.split(&emissions, count).zip(self.split(&starts, count)).zip(self.split(&rest, width));
        Ok(parts.map(potentials).collect())
    }
}

/// A column that is 1 throughout each trajectory that starts an episode.
fn episode_starts(starts: &[bool], lengths: &[usize], device: &Device) -> Tensor<2> {
    let flags = starts.iter().zip(lengths).flat_map(|(&is_start, &length)| vec![f32::from(is_start); length]);
    upload_steps(flags.collect(), 1, device)
}

impl Varying {
    fn map(self, change: impl Fn(Tensor<2>) -> Tensor<2>) -> Self {
        match self {
            Self::None => Self::None,
            Self::Terms(terms, identity) => Self::Terms(change(terms), identity),
            Self::Dense(dense) => Self::Dense(change(dense)),
        }
    }
}

impl Chain {
    pub fn steps(&self) -> usize {
        self.emissions.dims()[0]
    }

    pub fn subtasks(&self) -> usize {
        self.emissions.dims()[1]
    }

    /// Cuts the chain into `pieces` equal parts, and gives the transitions into step `position` of each: `[pieces, K, K]`.
    pub fn transitions(&self, pieces: usize, position: usize) -> Tensor<3> {
        let count = self.subtasks();
        let at = |rows: &Tensor<2>| scan::row_of_each_piece(rows, pieces, position);
        let table = self.table.clone().unsqueeze::<3>();
        let moves = match &self.varying {
            Varying::None => table,
            Varying::Terms(terms, identity) => {
                let [from, to, keep] = [0, 1, 2].map(|kind| at(terms).narrow(2, kind * count, count));
                keep * identity.clone().unsqueeze() + table + from.swap_dims(1, 2) + to
            }
            Varying::Dense(dense) => at(dense).reshape([pieces, count, count]) + table,
        };
        let is_first = at(&self.is_first);
        moves * (is_first.clone().neg() + 1.0) + at(&self.starts) * is_first
    }

    /// The chain with its steps in reverse order.
    fn reversed(&self) -> Self {
        let flipped = |rows: &Tensor<2>| rows.clone().flip([0]);
        Self {
            emissions: flipped(&self.emissions),
            is_first: flipped(&self.is_first),
            starts: flipped(&self.starts),
            table: self.table.clone(),
            varying: self.varying.clone().map(|rows| flipped(&rows)),
        }
    }
}
