//! One agent's encoded rows, kept on the device: the demonstrations', then room for its own play.

use burn::tensor::{Bool, Device, Tensor};

use super::Archive;
use crate::device::{self, matrix, take_rows};
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::model::{AgentModel, Layout, Level};
use crate::numeric::fingerprint;

/// A masked action's logit. It is finite, so that a weight of zero cancels it.
const CLOSED: f32 = -1e30;

pub(super) struct Table {
    pub rows: Tensor<2>,
    layout: Layout,
    /// A hash of what ζ and what π depend on in each row.
    fingerprints: Vec<[u64; 2]>,
    /// The first row after the demonstrations'.
    pub first_spare: usize,
    masked: bool,
    pads: bool,
}

/// A batch sorted by option, so that each option's network runs once, on its own rows.
pub(super) struct Grouped {
    rows: Tensor<2>,
    pub options: Vec<usize>,
    /// Where each requested pair went.
    pub positions: Vec<usize>,
    /// The first requested pair at each position.
    pub sources: Vec<usize>,
}

impl Table {
    pub fn new(layout: &Layout, demonstrated: &[f32], spare_rows: usize, device: &Device) -> Result<Self> {
        let width = layout.row_width();
        let first_spare = demonstrated.len() / width;
        let count = first_spare.saturating_add(spare_rows);
        let mut values = Vec::new();
        let fits =
            count.saturating_mul(width) <= limits::VALUES && values.try_reserve_exact(count * width).is_ok();
        ensure!(
            fits,
            Error::Settings,
            "{count} rows of {width} values do not fit in memory; use a smaller replay buffer"
        );
        values.extend_from_slice(demonstrated);
        values.resize(count * width, 0.0);
        let mut table = Self {
            rows: matrix(values, width, device),
            layout: layout.clone(),
            fingerprints: vec![[0; 2]; count],
            first_spare,
            masked: false,
            pads: device::compiles_kernels(device),
        };
        table.note(0, demonstrated);
        Ok(table)
    }

    /// Overwrites rows, from `first` on.
    pub fn write(&mut self, first: usize, values: Vec<f32>) {
        self.note(first, &values);
        let new = matrix(values, self.layout.row_width(), &self.rows.device());
        let [count, width] = new.dims();
        self.rows.inplace(|rows| rows.slice_assign([first..first + count, 0..width], new));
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
        Grouped { rows: take_rows(self.rows.clone(), rows), options, positions, sources }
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

    /// Closes the masked actions in π's outputs under every subtask.
    pub fn close_all(&self, group: &Grouped, outputs: Tensor<3>) -> Tensor<3> {
        let shape = outputs.dims();
        match self.closed(group) {
            Some(closed) => outputs.mask_fill(closed.unsqueeze_dim::<3>(1).expand(shape), CLOSED),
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
            let mut spare = self.rows.clone().narrow(0, self.first_spare, used);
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
