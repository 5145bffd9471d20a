//! Matrix products for the small matrices of our networks.
//!
//! `flex` zeroes a new result for each product and packs both operands, which costs a third as much as the
//! arithmetic. This adds to what is there, such as the biases, and packs only the right operand.

use std::cell::RefCell;
use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::simd::dispatch;

/// The most rows of the right operand that are packed at once, so that they stay in the nearest caches.
const PANEL_DEPTH: usize = 256;
/// The widest vector, in values.
const CACHE_LINE: usize = 16;

thread_local! {
    static PANEL: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) };
}

/// Part of a row-major matrix, or its transpose.
#[derive(Clone, Copy)]
pub(super) struct Operand<'a> {
    values: &'a [f32],
    /// The rows and columns as they are stored, and the distance from one row to the next.
    rows: usize,
    columns: usize,
    stride: usize,
    is_transposed: bool,
}

impl<'a> Operand<'a> {
    pub fn new(values: &'a [f32], columns: usize) -> Self {
        Self { values, rows: values.len() / columns, columns, stride: columns, is_transposed: false }
    }

    /// Some of the stored rows.
    pub fn rows(self, rows: Range<usize>) -> Self {
        Self { values: &self.values[rows.start * self.stride..], rows: rows.len(), ..self }
    }

    /// Some of the stored columns.
    pub fn columns(self, columns: Range<usize>) -> Self {
        Self { values: &self.values[columns.start..], columns: columns.len(), ..self }
    }

    pub fn transposed(self) -> Self {
        Self { is_transposed: !self.is_transposed, ..self }
    }

    fn shape(self) -> [usize; 2] {
        if self.is_transposed { [self.columns, self.rows] } else { [self.rows, self.columns] }
    }

    #[inline(always)]
    fn stored(self, row: usize, first_column: usize, length: usize) -> &'a [f32] {
        &self.values[row * self.stride + first_column..][..length]
    }
}

/// Adds `left × right` to `sums`, whose rows start `stride` values apart.
pub(super) fn add_product(sums: &mut [f32], stride: usize, left: Operand<'_>, right: Operand<'_>) {
    assert_eq!(left.shape()[1], right.shape()[0], "the inner sizes of a product differ");
    PANEL.with_borrow_mut(|panel| dispatch(Product { sums, stride, left, right, panel }));
}

pub(super) fn product(left: Operand<'_>, right: Operand<'_>) -> Vec<f32> {
    let (rows, columns) = (left.shape()[0], right.shape()[1]);
    let mut sums = vec![0.0; rows * columns];
    add_product(&mut sums, columns, left, right);
    sums
}

struct Product<'a> {
    sums: &'a mut [f32],
    stride: usize,
    left: Operand<'a>,
    right: Operand<'a>,
    /// Room for a block of the right operand.
    panel: &'a mut Vec<f32>,
}

/// Which rows and columns of the right operand a panel holds.
struct Block {
    inner: Range<usize>,
    columns: Range<usize>,
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        // A tile of sums, a row of the panel and one factor must all fit in the registers.
        let widest = S::F32_LANES * if S::REGISTER_COUNT >= 32 { 4 } else { 2 };
        let [depth, width] = self.right.shape();
        for first in (0..depth).step_by(PANEL_DEPTH) {
            for column in (0..width).step_by(widest) {
                let inner = first..depth.min(first + PANEL_DEPTH);
                let block = Block { inner, columns: column..width.min(column + widest) };
                match block.columns.len().div_ceil(S::F32_LANES) {
                    1 => self.add_block::<S, 8, 1>(simd, &block),
                    2 => self.add_block::<S, 6, 2>(simd, &block),
                    3 => self.add_block::<S, 6, 3>(simd, &block),
                    _ => self.add_block::<S, 6, 4>(simd, &block),
                }
            }
        }
    }
}

impl Product<'_> {
    /// Works down the sums in tiles of `ROWS` rows and `VECTORS` vectors.
    #[inline(always)]
    fn add_block<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, simd: S, block: &Block) {
        let panel = pack(self.right, block, VECTORS * S::F32_LANES, self.panel);
        let panel: &[[S::f32s; VECTORS]] = S::as_simd_f32s(panel).0.as_chunks().0;
        let (left, stride, rows, mut row) = (self.left, self.stride, self.left.shape()[0], 0);
        while row < rows {
            let sums = &mut self.sums[row * stride..];
            row += match rows - row {
                1 => add_tile::<S, 1, VECTORS>(simd, sums, stride, (left, row), panel, block),
                rest if rest < ROWS => {
                    add_tile::<S, 2, VECTORS>(simd, sums, stride, (left, row), panel, block)
                }
                _ => add_tile::<S, ROWS, VECTORS>(simd, sums, stride, (left, row), panel, block),
            };
        }
    }
}

/// Copies a block into rows of `width` values that start on a cache line, with zeros past its last column.
#[inline(always)]
fn pack<'a>(right: Operand<'_>, block: &Block, width: usize, room: &'a mut Vec<f32>) -> &'a [f32] {
    let (Block { inner, columns }, size) = (block, block.inner.len() * width);
    room.resize(room.len().max(size + CACHE_LINE), 0.0);
    let start = room.as_ptr().align_offset(CACHE_LINE * size_of::<f32>()) % CACHE_LINE;
    let panel = &mut room[start..start + size];
    if columns.len() < width {
        panel.fill(0.0);
    }
    if right.is_transposed {
        // A band of the panel at a time, so that the writes stay in the nearest cache.
        for (band, first) in panel.chunks_mut(CACHE_LINE * width).zip(inner.clone().step_by(CACHE_LINE)) {
            for (position, column) in columns.clone().enumerate() {
                let values = right.stored(column, first, band.len() / width);
                band.chunks_exact_mut(width).zip(values).for_each(|(row, &value)| row[position] = value);
            }
        }
    } else {
        for (packed, row) in panel.chunks_exact_mut(width).zip(inner.clone()) {
            match columns.len() == width {
                true => packed.copy_from_slice(right.stored(row, columns.start, width)),
                false => {
                    packed[..columns.len()].copy_from_slice(right.stored(row, columns.start, columns.len()))
                }
            }
        }
    }
    panel
}

/// Adds the product of the panel and `ROWS` rows of the left operand to the first rows of `sums`. It returns `ROWS`.
#[inline(always)]
fn add_tile<S: Simd, const ROWS: usize, const VECTORS: usize>(
    simd: S,
    sums: &mut [f32],
    stride: usize,
    (left, first_row): (Operand<'_>, usize),
    panel: &[[S::f32s; VECTORS]],
    block: &Block,
) -> usize {
    let mut tile = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
    if left.is_transposed {
        for (inner, vectors) in block.inner.clone().zip(panel) {
            for (totals, &factor) in tile.iter_mut().zip(left.stored(inner, first_row, ROWS)) {
                add_multiple(simd, totals, factor, vectors);
            }
        }
    } else {
        let mut factors: [&[f32]; ROWS] = [&[]; ROWS];
        for (row, own) in factors.iter_mut().enumerate() {
            *own = left.stored(first_row + row, block.inner.start, panel.len());
        }
        for (inner, vectors) in panel.iter().enumerate() {
            for (totals, own) in tile.iter_mut().zip(factors) {
                add_multiple(simd, totals, own[inner], vectors);
            }
        }
    }
    for (row, totals) in tile.into_iter().enumerate() {
        let (whole, rest) = S::as_mut_simd_f32s(&mut sums[row * stride..][block.columns.clone()]);
        for (vector, total) in totals.into_iter().enumerate() {
            match whole.get_mut(vector) {
                Some(sum) => *sum = simd.add_f32s(*sum, total),
                None => simd.partial_store_f32s(rest, simd.add_f32s(simd.partial_load_f32s(rest), total)),
            }
        }
    }
    ROWS
}

#[inline(always)]
fn add_multiple<S: Simd, const VECTORS: usize>(
    simd: S,
    totals: &mut [S::f32s; VECTORS],
    factor: f32,
    vectors: &[S::f32s; VECTORS],
) {
    let factor = simd.splat_f32s(factor);
    for (total, &vector) in totals.iter_mut().zip(vectors) {
        *total = simd.mul_add_e_f32s(factor, vector, *total);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{self, Stream};

    /// Every size of tile and panel, on parts of larger matrices, with and without transposing.
    fn assert_matches_the_definition(run: impl Fn(Product<'_>)) {
        const SIDE: usize = 300;
        let values = random::normals(SIDE * SIDE, &mut random::generator(0, Stream::Probe, 0));
        let part = |rows: usize, columns: usize, is_transposed: bool| {
            let [rows, columns] = if is_transposed { [columns, rows] } else { [rows, columns] };
            Operand { is_transposed, ..Operand::new(&values, SIDE).rows(2..2 + rows).columns(3..3 + columns) }
        };
        let entry = |matrix: Operand<'_>, row: usize, column: usize| {
            let [row, column] = if matrix.is_transposed { [column, row] } else { [row, column] };
            values[(2 + row) * SIDE + 3 + column]
        };
        for (rows, depth, width) in [(1, 1, 1), (17, 5, 16), (9, 290, 23), (6, 33, 47), (11, 20, 131)] {
            for turns in [[false, false], [false, true], [true, false], [true, true]] {
                let (left, right) = (part(rows, depth, turns[0]), part(depth, width, turns[1]));
                let (stride, mut sums) = (width + 1, vec![1.0; rows * (width + 1)]);
                run(Product { sums: &mut sums, stride, left, right, panel: &mut vec![f32::NAN; 5000] });
                for (cell, sum) in sums.into_iter().enumerate() {
                    let (row, column) = (cell / stride, cell % stride);
                    let terms = (0..depth).map(|inner| entry(left, row, inner) * entry(right, inner, column));
                    let expected = 1.0 + if column < width { terms.sum() } else { 0.0 };
                    assert!((sum - expected).abs() < 1e-3, "{rows} × {depth} × {width}, {turns:?}");
                }
            }
        }
    }

    #[test]
    fn a_product_matches_the_definition_with_each_set_of_instructions() {
        assert_matches_the_definition(|product| dispatch(product));
        assert_matches_the_definition(|product| product.with_simd(pulp::Scalar::new()));
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = pulp::x86::V3::try_new() {
            assert_matches_the_definition(|product| Simd::vectorize(avx2, product));
        }
    }
}
