//! One role's encoded rows: the demonstrations', then room for its own play. Only batches go to the device.

use std::sync::Arc;

use burn::tensor::{Device, Tensor};

use crate::device::{self, matrix, take_rows};
use crate::error::{Error, Result, ensure};
use crate::learn::Archive;
use crate::limits;
use crate::model::{AgentModel, Layout, Level, MASKED_LOGIT};
use crate::numeric::{fingerprint, gathered};
use crate::text::counted;

pub(crate) struct Table {
    demonstrated: Arc<Vec<f32>>,
    spare: Vec<f32>,
    device: Device,
    layout: Layout,
    /// For each row, a hash of what ζ depends on, and a hash of what π depends on.
    fingerprints: Vec<[u64; 2]>,
    /// The first row after the demonstrations'.
    pub first_spare: usize,
    /// Whether any row so far has masked an action.
    masked: bool,
    /// Whether each option's rows are padded to a power of two, so that shapes repeat on an accelerator.
    pads: bool,
}

/// A batch sorted by option, so that each option's network runs once, on its own rows. An option selects a network or a
/// head, and is usually a subtask.
pub(crate) struct Grouped {
    rows: Tensor<2>,
    /// The option at each position.
    pub options: Vec<usize>,
    /// The position of each requested `(row, option)` pair.
    pub positions: Vec<usize>,
    /// For each position, the index of the first requested pair that went there.
    pub sources: Vec<usize>,
}

/// A requested `(row, option)` pair. Sorting brings together the requests for an option, and the duplicates among them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Request {
    option: usize,
    /// Equal for requests that can be computed once.
    key: u64,
    /// The index among the requests.
    source: usize,
    row: usize,
}

impl Table {
    pub fn new(
        layout: &Layout,
        demonstrated: Arc<Vec<f32>>,
        spare_rows: usize,
        device: &Device,
    ) -> Result<Self> {
        let width = layout.row_width();
        let first_spare = demonstrated.len() / width;
        let spare_values = spare_rows.saturating_mul(width);
        let mut spare = Vec::new();
        ensure!(
            spare_values <= limits::VALUES && spare.try_reserve_exact(spare_values).is_ok(),
            Error::Settings,
            "{spare_rows} rows of {} do not fit in memory; use a smaller replay buffer",
            counted(width, "value")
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
        table.index_rows(0, &demonstrated);
        Ok(table)
    }

    /// Overwrites spare rows, from row `first` of the table on.
    pub fn write(&mut self, first: usize, values: Vec<f32>) {
        self.index_rows(first, &values);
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

    /// Updates the fingerprints and `masked` for new rows, which start at row `first`.
    fn index_rows(&mut self, first: usize, values: &[f32]) {
        let rows = values.chunks(self.layout.row_width());
        for (prints, row) in self.fingerprints[first..].iter_mut().zip(rows) {
            let mask = self.layout.mask_of(row);
            let observation = &row[..self.layout.action_inputs()];
            *prints = [
                fingerprint(&row[..self.layout.subtask_inputs()]),
                fingerprint(observation).wrapping_add(fingerprint(mask)),
            ];
            self.masked |= mask.contains(&0.0);
        }
    }

    /// Gathers `(row, option)` pairs into a batch. If `merge` names a level, pairs that look the same to that level
    /// share one position.
    pub fn group(&self, pairs: impl IntoIterator<Item = (usize, usize)>, merge: Option<Level>) -> Grouped {
        let request = |(source, (row, option)): (usize, (usize, usize))| {
            let key = merge.map_or(source as u64, |level| self.fingerprints[row][level as usize]);
            Request { option, key, source, row }
        };
        let mut requests: Vec<Request> = pairs.into_iter().enumerate().map(request).collect();
        requests.sort_unstable();
        let (mut rows, mut options, mut sources) = (Vec::new(), Vec::new(), Vec::new());
        let mut positions = vec![0; requests.len()];
        for run in requests.chunk_by(|left, right| left.option == right.option) {
            let first = rows.len();
            for duplicates in run.chunk_by(|left, right| left.key == right.key) {
                for request in duplicates {
                    positions[request.source] = rows.len();
                }
                sources.push(duplicates[0].source);
                rows.push(duplicates[0].row);
            }
            // Nothing points to the padding, so it has no gradient.
            let end =
                if self.pads { first + (rows.len() - first).next_power_of_two().max(32) } else { rows.len() };
            rows.resize(end, run[0].row);
            sources.resize(end, run[0].source);
            options.resize(end, run[0].option);
        }
        let values = gathered(rows.into_iter().map(|row| self.row(row)), self.layout.row_width());
        Grouped { rows: matrix(values, self.layout.row_width(), &self.device), options, positions, sources }
    }

    /// One level's inputs.
    pub fn inputs(&self, group: &Grouped, level: Level) -> Tensor<2> {
        group.rows.clone().narrow(1, 0, self.layout.inputs(level))
    }

    /// One level's outputs for each row's option. The logit of a masked action is [`MASKED_LOGIT`].
    pub fn outputs(&self, group: &Grouped, model: &dyn AgentModel, level: Level) -> Tensor<2> {
        let outputs = model.outputs_given(level, self.inputs(group, level), &group.options);
        if level == Level::Subtask || !self.masked {
            return outputs;
        }
        let masks = group.rows.clone().narrow(1, self.layout.subtask_inputs(), self.layout.action_outputs());
        outputs.mask_fill(masks.lower_elem(0.5), MASKED_LOGIT)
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

    /// Puts values into this batch's order, on its device. `values` has `width` numbers for each requested pair.
    pub fn arrange(&self, values: &[f32], width: usize) -> Tensor<2> {
        let arranged = self.sources.iter().flat_map(|&source| &values[source * width..][..width]);
        matrix(arranged.copied().collect(), width, &self.rows.device())
    }
}
