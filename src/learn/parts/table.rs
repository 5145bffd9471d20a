//! One role's encoded rows: the demonstrations', then room for its own play. Only batches go to the device.

use std::sync::Arc;

use burn::tensor::{Bool, Device, Tensor};

use crate::device::{self, matrix, take_rows};
use crate::error::{Error, Result, ensure};
use crate::learn::Archive;
use crate::limits;
use crate::model::{AgentModel, CLOSED, Layout, Level};
use crate::numeric::{fingerprint, gathered};

pub(crate) struct Table {
    demonstrated: Arc<Vec<f32>>,
    spare: Vec<f32>,
    device: Device,
    layout: Layout,
    /// A hash of what ζ and what π depend on in each row.
    fingerprints: Vec<[u64; 2]>,
    /// The first row after the demonstrations'.
    pub first_spare: usize,
    masked: bool,
    pads: bool,
}

/// A batch sorted by option, so that each option's network runs once, on its own rows.
pub(crate) struct Grouped {
    rows: Tensor<2>,
    pub options: Vec<usize>,
    /// Where each requested pair went.
    pub positions: Vec<usize>,
    /// The first requested pair at each position.
    pub sources: Vec<usize>,
}

impl Table {
    pub fn new(
        layout: &Layout,
        demonstrated: Arc<Vec<f32>>,
        spare_rows: usize,
        device: &Device,
    ) -> Result<Self> {
        let width = layout.row_width();
        let (first_spare, spare_values) = (demonstrated.len() / width, spare_rows.saturating_mul(width));
        let mut spare = Vec::new();
        ensure!(
            spare_values <= limits::VALUES && spare.try_reserve_exact(spare_values).is_ok(),
            Error::Settings,
            "{spare_rows} rows of {width} values do not fit in memory; use a smaller replay buffer"
        );
        let mut table = Self {
            demonstrated: demonstrated.clone(),
            spare,
            device: device.clone(),
            layout: layout.clone(),
            fingerprints: vec![[0; 2]; first_spare + spare_rows],
            first_spare,
            masked: false,
            pads: device::is_accelerator(device),
        };
        table.note(0, &demonstrated);
        Ok(table)
    }

    /// Overwrites spare rows, from row `first` of the table on.
    pub fn write(&mut self, first: usize, values: Vec<f32>) {
        self.note(first, &values);
        let start = (first - self.first_spare) * self.layout.row_width();
        self.spare.resize(self.spare.len().max(start + values.len()), 0.0);
        self.spare[start..start + values.len()].copy_from_slice(&values);
    }

    pub fn row(&self, row: usize) -> &[f32] {
        let width = self.layout.row_width();
        match row.checked_sub(self.first_spare) {
            Some(spare) => &self.spare[spare * width..][..width],
            None => &self.demonstrated[row * width..][..width],
        }
    }

    fn note(&mut self, first: usize, values: &[f32]) {
        for (prints, row) in self.fingerprints[first..].iter_mut().zip(values.chunks(self.layout.row_width()))
        {
            let (mask, observation) = (self.layout.mask_of(row), &row[..self.layout.action_inputs()]);
            *prints = [
                fingerprint(&row[..self.layout.subtask_inputs()]),
                fingerprint(observation).wrapping_add(fingerprint(mask)),
            ];
            self.masked |= mask.contains(&0.0);
        }
    }

    /// Gathers `(row, option)` pairs. Those that `merge`'s level cannot tell apart are computed once.
    pub fn group(&self, pairs: impl IntoIterator<Item = (usize, usize)>, merge: Option<Level>) -> Grouped {
        let key = |(source, (row, option)): (usize, (usize, usize))| {
            (option, merge.map_or(source as u64, |level| self.fingerprints[row][level as usize]), source, row)
        };
        let mut keys: Vec<_> = pairs.into_iter().enumerate().map(key).collect();
        keys.sort_unstable();
        let (mut rows, mut options, mut sources, mut positions) =
            (Vec::new(), Vec::new(), Vec::new(), vec![0; keys.len()]);
        for run in keys.chunk_by(|left, right| left.0 == right.0) {
            let first = rows.len();
            for same in run.chunk_by(|left, right| left.1 == right.1) {
                same.iter().for_each(|&(_, _, source, _)| positions[source] = rows.len());
                sources.push(same[0].2);
                rows.push(same[0].3);
            }
            // Nothing points to the padding, so it has no gradient.
            let end =
                if self.pads { first + (rows.len() - first).next_power_of_two().max(32) } else { rows.len() };
            rows.resize(end, run[0].3);
            sources.resize(end, run[0].2);
            options.resize(end, run[0].0);
        }
        let values = gathered(rows.into_iter().map(|row| self.row(row)), self.layout.row_width());
        Grouped { rows: matrix(values, self.layout.row_width(), &self.device), options, positions, sources }
    }

    /// One level's inputs.
    pub fn inputs(&self, group: &Grouped, level: Level) -> Tensor<2> {
        group.rows.clone().narrow(1, 0, self.layout.inputs(level))
    }

    /// One level's outputs for each row's option, with masked actions closed.
    pub fn outputs(&self, group: &Grouped, model: &dyn AgentModel, level: Level) -> Tensor<2> {
        let outputs = model.outputs_given(level, self.inputs(group, level), &group.options);
        match self.closed(group).filter(|_| level == Level::Action) {
            Some(closed) => outputs.mask_fill(closed, CLOSED),
            None => outputs,
        }
    }

    fn closed(&self, group: &Grouped) -> Option<Tensor<2, Bool>> {
        self.masked.then(|| {
            group
                .rows
                .clone()
                .narrow(1, self.layout.subtask_inputs(), self.layout.action_outputs())
                .lower_elem(0.5)
        })
    }

    /// Archives the first `used` spare rows.
    pub fn archive(&mut self, used: usize, archive: &mut Archive) -> Result<()> {
        if used > 0 {
            self.spare.resize(used * self.layout.row_width(), 0.0);
            let mut spare = matrix(self.spare.clone(), self.layout.row_width(), &Device::flex());
            archive.tensors("rows", [&mut spare])?;
            if archive.is_restoring() {
                self.write(self.first_spare, device::read(spare)?);
            }
        }
        archive.value("masked", &mut self.masked)
    }
}

impl Grouped {
    /// One row of `values` for each requested pair, in the order of the request.
    pub fn ungroup(&self, values: Tensor<2>) -> Tensor<2> {
        take_rows(values, self.positions.iter().copied())
    }

    /// `width` random values for each row. Padding draws none, so a generator runs the same on every device.
    pub fn draw<T: Clone + Default>(&self, width: usize, mut draw: impl FnMut() -> T) -> Vec<T> {
        let mut values = vec![T::default(); self.sources.len() * width];
        for (position, (row, &source)) in values.chunks_mut(width).zip(&self.sources).enumerate() {
            if self.positions[source] == position {
                row.fill_with(&mut draw);
            }
        }
        values
    }

    /// Host values that come `width` to a requested pair, in this batch's order.
    pub fn arrange(&self, values: &[f32], width: usize) -> Tensor<2> {
        let arranged = self.sources.iter().flat_map(|&source| &values[source * width..][..width]);
        matrix(arranged.copied().collect(), width, &self.rows.device())
    }
}
