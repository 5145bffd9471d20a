//! The tables of many trajectories, on the host or on a device.

use std::borrow::Cow;

use burn::tensor::{Device, Tensor};
use rayon::prelude::*;

use super::evidence::{recognised, weigh};
use super::tensors::TensorTables;
use super::{Forward, Potentials, Testimony};
use crate::device;
use crate::error::{Error, Place, Result, ensure, in_order};
use crate::model::{Decoder, Weights};

/// The tables of many trajectories, of any lengths, for [`SubtaskInference::solve_batch`](super::SubtaskInference::solve_batch).
///
/// They are a list on the host, or tensors on a device. Training and decoding use tensors unless the model is on the CPU.
///
/// ```
/// use dtil::inference::{Batch, Potentials};
/// use dtil::{SubtaskInference, Viterbi};
///
/// // Two subtasks, with every switch equally likely. The first trajectory has two steps, and the second has one.
/// let table = |emissions: Vec<f32>| Potentials::new(2, vec![0.0; 3 * emissions.len()], emissions);
/// let batch = Batch::from(vec![table(vec![0.0, -5.0, -5.0, 0.0])?, table(vec![-1.0, 0.0])?]);
/// let paths = Viterbi.solve_batch(&batch.to_device(&dtil::device::named("cpu")?)?)?;
/// assert_eq!([paths[0].subtasks(), paths[1].subtasks()], [&[0, 1][..], &[1]]);
/// # Ok::<(), dtil::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Batch(pub(super) Form);

#[derive(Clone, Debug)]
pub(super) enum Form {
    Host(Vec<Potentials>),
    Device(Box<TensorTables>),
}

impl From<Vec<Potentials>> for Batch {
    fn from(tables: Vec<Potentials>) -> Self {
        Self(Form::Host(tables))
    }
}

impl Batch {
    pub(super) fn of_tensors(tables: TensorTables) -> Self {
        Self(Form::Device(Box::new(tables)))
    }

    /// The same tables as tensors on any device, `cpu` included.
    ///
    /// Fails if their numbers of subtasks differ, or if they are too large for one tensor.
    pub fn to_device(&self, device: &Device) -> Result<Self> {
        let tables = self.tables()?;
        let Some(count) = tables.first().map(Potentials::subtasks) else { return Ok(self.clone()) };
        ensure!(
            tables.iter().all(|table| table.subtasks() == count),
            Error::Mismatch,
            "the tables of a batch on a device must all have the same number of subtasks"
        );
        let steps = self.lengths().iter().sum();
        ensure!(
            TensorTables::can_hold(steps, count, false),
            Error::Unsupported,
            "{steps} steps of {count} subtasks are too many for one batch on a device; use smaller batches"
        );
        Ok(Self::of_tensors(TensorTables::upload(&tables, device)))
    }

    /// The number of steps in each trajectory.
    pub fn lengths(&self) -> Vec<usize> {
        match &self.0 {
            Form::Host(tables) => tables.iter().map(Potentials::steps).collect(),
            Form::Device(tables) => tables.lengths.clone(),
        }
    }

    /// Each trajectory's table. From a device, they come back in one read.
    pub fn tables(&self) -> Result<Cow<'_, [Potentials]>> {
        match &self.0 {
            Form::Host(tables) => Ok(Cow::Borrowed(tables)),
            Form::Device(tables) => tables.read().map(Cow::Owned),
        }
    }

    /// For a solver of your own, if the batch is on a device: the transitions `[steps, K, K]`, with a row for each
    /// previous subtask, and the emissions `[steps, K]`. The trajectories come one after another, and then padding.
    /// At a trajectory's first step every row is the start's, and what is ruled out has −10³⁰ or less.
    ///
    /// It is `None` on the host, and where the transitions would have over 2²⁴ values. Use [`tables`](Self::tables) then.
    pub fn tensors(&self) -> Option<(Tensor<3>, Tensor<2>)> {
        let Form::Device(tables) = &self.0 else { return None };
        let (chain, steps) = (&tables.chain, tables.chain.steps());
        let fits = steps * chain.subtasks().pow(2) <= device::MOST_VALUES;
        fits.then(|| (chain.transitions(steps, 0), chain.emissions.clone()))
    }

    pub(super) fn subtasks(&self) -> usize {
        match &self.0 {
            Form::Host(tables) => tables.first().map_or(0, Potentials::subtasks),
            Form::Device(tables) => tables.chain.subtasks(),
        }
    }

    pub(crate) fn into_tables(self) -> Result<Vec<Potentials>> {
        match self.0 {
            Form::Host(tables) => Ok(tables),
            Form::Device(tables) => tables.read(),
        }
    }

    /// Tables from the host, in the form that this device solves fastest.
    pub(crate) fn suited_to(tables: Vec<Potentials>, device: &Device) -> Self {
        let steps = tables.iter().map(Potentials::steps).sum();
        match tables.first() {
            Some(first) if wants_tensors(device, steps, first.subtasks(), false) => {
                Self::of_tensors(TensorTables::upload(&tables, device))
            }
            _ => tables.into(),
        }
    }

    /// Whole episodes whose transitions are the same at every step, as [`Potentials::stationary`] takes them.
    pub(crate) fn stationary(
        switches: &[f32],
        emissions: Vec<f32>,
        lengths: &[usize],
        device: &Device,
    ) -> Self {
        let steps: usize = lengths.iter().sum();
        let count = emissions.len() / steps.max(1);
        if wants_tensors(device, steps, count, true) {
            let starts = vec![true; lengths.len()];
            return Self::of_tensors(TensorTables::stationary(switches, &starts, emissions, lengths, device));
        }
        let mut emissions = emissions.into_iter();
        let table = |length: &usize| {
            Potentials::stationary(switches, true, emissions.by_ref().take(length * count).collect(), count)
        };
        lengths.iter().map(table).collect::<Vec<_>>().into()
    }

    /// These tables of ζ and π with a decoder's evidence weighed in. `starts` says which of them start an episode.
    pub(crate) fn weighed(
        &self,
        decoder: &Decoder,
        weights: &Weights,
        testimonies: &[&Testimony],
        starts: &[bool],
    ) -> Self {
        match &self.0 {
            _ if decoder.is_empty() => self.clone(),
            Form::Host(tables) => {
                let weighed = |((table, testimony), &is_start): ((_, &&Testimony), _)| {
                    weigh(decoder, weights, testimony, is_start, table)
                };
                tables.par_iter().zip(testimonies).zip(starts).map(weighed).collect::<Vec<_>>().into()
            }
            Form::Device(tables) => {
                let (lengths, device) = (&tables.lengths, tables.chain.emissions.device());
                let of_each = testimonies.iter().zip(lengths);
                let emissions =
                    of_each.flat_map(|(testimony, &steps)| recognised(decoder, weights, testimony, steps));
                let switches = decoder.weighted_switches(weights);
                let own = TensorTables::stationary(&switches, starts, emissions.collect(), lengths, &device);
                Self::of_tensors(tables.added_to(own, weights))
            }
        }
    }

    /// Holds each step to its label, if it has one. The labels are those of one trajectory after another.
    pub(super) fn constrain(&mut self, mut labels: impl Iterator<Item = Option<usize>>, merges: &[usize]) {
        match &mut self.0 {
            Form::Host(tables) => {
                for table in tables {
                    table.constrain(labels.by_ref().take(table.steps()), merges);
                }
            }
            Form::Device(tables) => tables.constrain(labels, merges),
        }
    }

    /// For each step of each trajectory, the log probability of its action and any label, given the past.
    pub(crate) fn step_log_likelihoods(&self) -> Result<Vec<Vec<f64>>> {
        match &self.0 {
            Form::Host(_) => self.each(|table| {
                let mut steps = Vec::with_capacity(table.steps());
                Forward::run(table, |_, _, log_likelihood| steps.push(log_likelihood)).map(|_| steps)
            }),
            Form::Device(tables) => tables.step_log_likelihoods(),
        }
    }

    /// Solves the tables on the host, side by side.
    pub(super) fn each<T: Send>(&self, solve: impl Fn(&Potentials) -> Result<T> + Sync) -> Result<Vec<T>> {
        let solve = |(number, table)| solve(table).map_err(|error| in_table(error, number));
        in_order(self.tables()?.par_iter().enumerate().map(solve))
    }
}

/// Whether tables of this size are better solved as tensors. A processor is faster with its loops.
pub(super) fn wants_tensors(device: &Device, steps: usize, subtasks: usize, is_factored: bool) -> bool {
    device::is_accelerator(device) && steps > 0 && TensorTables::can_hold(steps, subtasks, is_factored)
}

/// Gives a table's number in its batch as the episode in which an error lies.
pub(super) fn in_table(error: Error, number: usize) -> Error {
    error.within(Place { episode: Some(number.to_string()), ..Place::default() })
}
