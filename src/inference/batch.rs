//! The tables of many trajectories, on the host or on a device.

use std::borrow::Cow;

use burn::tensor::{Device, Tensor};
use rayon::prelude::*;

use super::tensors::TensorTables;
use super::{Forward, Potentials, SourcePotentials, in_table, weigh};
use crate::device;
use crate::error::{Error, Result, ensure, in_order};
use crate::model::{Decoder, Weights};
use crate::text::counted;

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

    /// Copies the tables into tensors on any device, `cpu` included.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if the tables differ in their number of subtasks, and [`Error::Unsupported`] if they are too
    /// large for one tensor. A batch that is already on a device can also fail as [`tables`](Self::tables) does.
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
            "{} of {} are too many for one batch on a device; use smaller batches",
            counted(steps, "step"),
            counted(count, "subtask")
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
    ///
    /// # Errors
    /// Only for a batch on a device: [`Error::Device`] if the read fails, and [`Error::Diverged`] if the model that
    /// filled the tables gave outputs that are not finite.
    pub fn tables(&self) -> Result<Cow<'_, [Potentials]>> {
        match &self.0 {
            Form::Host(tables) => Ok(Cow::Borrowed(tables)),
            Form::Device(tables) => tables.read().map(Cow::Owned),
        }
    }

    /// For a solver of your own, if the batch is on a device: the transitions `[steps, K, K]`, with a row for each
    /// previous subtask, and the emissions `[steps, K]`. The trajectories come one after another, and then padding.
    /// At a trajectory's first step, every row holds the log potentials of starting with each subtask. Whatever is ruled
    /// out has a log potential of −10³⁰ or less.
    ///
    /// It is `None` on the host, and where the transitions would have over 2²⁴ values. Use [`tables`](Self::tables) then.
    pub fn tensors(&self) -> Option<(Tensor<3>, Tensor<2>)> {
        let Form::Device(tables) = &self.0 else { return None };
        let chain = &tables.chain;
        let steps = chain.steps();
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

    /// Makes a batch of tables from the host, and uploads them if the device solves them faster as tensors.
    pub(crate) fn suited_to(tables: Vec<Potentials>, device: &Device) -> Self {
        let steps = tables.iter().map(Potentials::steps).sum();
        match tables.first() {
            Some(first) if wants_tensors(device, steps, first.subtasks(), false) => {
                Self::of_tensors(TensorTables::upload(&tables, device))
            }
            _ => tables.into(),
        }
    }

    /// Tables for whole episodes, with the same transitions at every step. See [`Potentials::stationary`].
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

    /// Combines these tables of ζ and π with a decoder's evidence for each. `starts` says which tables start an episode.
    pub(crate) fn weighed(
        &self,
        decoder: &Decoder,
        weights: &Weights,
        evidence: &[&SourcePotentials],
        starts: &[bool],
    ) -> Self {
        if decoder.is_empty() {
            return self.clone();
        }
        match &self.0 {
            Form::Host(tables) => {
                let inputs = tables.par_iter().zip(evidence).zip(starts);
                let weighed: Vec<_> = inputs
                    .map(|((table, evidence), &is_start)| weigh(decoder, weights, evidence, is_start, table))
                    .collect();
                weighed.into()
            }
            Form::Device(tables) => {
                let lengths = &tables.lengths;
                let device = tables.chain.emissions.device();
                let emissions = evidence
                    .iter()
                    .zip(lengths)
                    .flat_map(|(evidence, &steps)| decoder.weighted_evidence(weights, evidence, steps))
                    .collect();
                let switches = decoder.weighted_switches(weights);
                let stationary = TensorTables::stationary(&switches, starts, emissions, lengths, &device);
                Self::of_tensors(tables.added_to(stationary, weights))
            }
        }
    }

    /// Constrains each labelled step to its label. `labels` runs through the steps of all the trajectories in order.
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
                Forward::run(table, |_, _, log_likelihood| steps.push(log_likelihood))?;
                Ok(steps)
            }),
            Form::Device(tables) => tables.step_log_likelihoods(),
        }
    }

    /// Calls `solve` on each table, on the host and in parallel.
    pub(super) fn each<T: Send>(&self, solve: impl Fn(&Potentials) -> Result<T> + Sync) -> Result<Vec<T>> {
        let solve = |(number, table)| solve(table).map_err(|error| in_table(error, number));
        in_order(self.tables()?.par_iter().enumerate().map(solve))
    }
}

/// Whether tables of this size are better solved as tensors. On the CPU, plain loops are faster.
pub(super) fn wants_tensors(device: &Device, steps: usize, subtasks: usize, is_factored: bool) -> bool {
    device::is_accelerator(device) && steps > 0 && TensorTables::can_hold(steps, subtasks, is_factored)
}
