//! Matrix products for the small matrices of our networks.
//!
//! `flex` packs both operands and zeroes the whole result first, which costs a third as much as the arithmetic. This
//! module packs only the right operand, and initialises the result a few rows at a time, just before it works on them.

use std::cell::RefCell;
use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::simd::dispatch;

/// The most rows and columns of the right operand that are packed at once, so that they stay in the cache.
const BLOCK: usize = 256;
/// The rows of the result that are worked on together.
const BAND: usize = 24;
/// The length of a cache line in values, which is also that of the widest vector.
const CACHE_LINE: usize = 16;

thread_local! {
    static PACKED: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) };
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
    multiply(Sums::Given(sums, stride), left, right, false);
}

pub(super) fn product(left: Operand<'_>, right: Operand<'_>) -> Vec<f32> {
    affine(left, right, &vec![0.0; right.shape()[1]], false)
}

/// `left × right` plus a bias in each row, and then a ReLU if it `rectifies`.
pub(super) fn affine(left: Operand<'_>, right: Operand<'_>, bias: &[f32], rectifies: bool) -> Vec<f32> {
    assert_eq!(bias.len(), right.shape()[1], "the bias is not as wide as the product");
    let mut sums = Vec::with_capacity(left.shape()[0] * bias.len());
    multiply(Sums::New(&mut sums, bias), left, right, rectifies);
    sums
}

fn multiply(sums: Sums<'_>, left: Operand<'_>, right: Operand<'_>, rectifies: bool) {
    assert_eq!(left.shape()[1], right.shape()[0], "the inner sizes of a product differ");
    PACKED.with_borrow_mut(|scratch| dispatch(Product { sums, left, right, rectifies, scratch }));
}

/// What a product is added to.
enum Sums<'a> {
    /// Existing values, and the distance from one row to the next.
    Given(&'a mut [f32], usize),
    /// A result that grows as its rows are reached, and the bias that each new row starts as.
    New(&'a mut Vec<f32>, &'a [f32]),
}

impl Sums<'_> {
    /// The values from the first of these rows on, and the distance from one row to the next.
    #[inline(always)]
    fn rows(&mut self, rows: Range<usize>) -> (&mut [f32], usize) {
        match self {
            Self::Given(values, stride) => (&mut values[rows.start * *stride..], *stride),
            Self::New(values, bias) => {
                while values.len() < rows.end * bias.len() {
                    values.extend_from_slice(bias);
                }
                (&mut values[rows.start * bias.len()..], bias.len())
            }
        }
    }
}

struct Product<'a, 'b> {
    sums: Sums<'b>,
    left: Operand<'a>,
    right: Operand<'a>,
    rectifies: bool,
    /// Holds a packed block of the right operand.
    scratch: &'a mut Vec<f32>,
}

/// A few columns of a block of the right operand, packed in rows of whole vectors.
struct Panel<'a> {
    values: &'a [f32],
    inner: Range<usize>,
    columns: Range<usize>,
    /// Whether the sums are complete after this panel, and take a ReLU.
    rectifies: bool,
}

impl WithSimd for Product<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { mut sums, left, right, rectifies, scratch } = self;
        // A tile of sums, a row of a panel and one factor must all fit in the registers.
        let widest = S::F32_LANES * if S::REGISTER_COUNT >= 32 { 4 } else { 2 };
        let [rows, depth] = left.shape();
        let [_, width] = right.shape();
        let blocks = cut(0..depth, BLOCK)
            .flat_map(|inner| cut(0..width, BLOCK).map(move |columns| (inner.clone(), columns)));
        for (inner, columns) in blocks {
            let mut scratch = aligned(scratch, inner.len() * columns.len().next_multiple_of(widest));
            let mut panels = Vec::new();
            for columns in cut(columns, widest) {
                let packed_width = columns.len().next_multiple_of(S::F32_LANES);
                let values = scratch.split_off_mut(..inner.len() * packed_width).unwrap_or_default();
                pack(right, [&inner, &columns], values);
                panels.push(Panel {
                    values,
                    inner: inner.clone(),
                    columns,
                    rectifies: rectifies && inner.end == depth,
                });
            }
            for rows in cut(0..rows, BAND) {
                let (sums, stride) = sums.rows(rows.clone());
                for panel in &panels {
                    match panel.columns.len().div_ceil(S::F32_LANES) {
                        1 => add_band::<S, 8, 1>(simd, (sums, stride), (left, rows.clone()), panel),
                        2 => add_band::<S, 6, 2>(simd, (sums, stride), (left, rows.clone()), panel),
                        3 => add_band::<S, 6, 3>(simd, (sums, stride), (left, rows.clone()), panel),
                        _ => add_band::<S, 6, 4>(simd, (sums, stride), (left, rows.clone()), panel),
                    }
                }
            }
        }
    }
}

/// Splits a range into pieces of at most `length`.
fn cut(range: Range<usize>, length: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(length).map(move |first| first..range.end.min(first + length))
}

/// A slice of `size` values that starts on a cache line. `scratch` grows as needed.
fn aligned(scratch: &mut Vec<f32>, size: usize) -> &mut [f32] {
    scratch.resize(scratch.len().max(size + CACHE_LINE), 0.0);
    let start = scratch.as_ptr().align_offset(CACHE_LINE * size_of::<f32>()) % CACHE_LINE;
    &mut scratch[start..start + size]
}

/// Copies some rows and columns into a panel, with zeros past the last column.
#[inline(always)]
fn pack(right: Operand<'_>, [inner, columns]: [&Range<usize>; 2], panel: &mut [f32]) {
    let width = panel.len() / inner.len();
    if columns.len() < width {
        panel.fill(0.0);
    }
    if !right.is_transposed {
        for (packed, row) in panel.chunks_exact_mut(width).zip(inner.clone()) {
            packed[..columns.len()].copy_from_slice(right.stored(row, columns.start, columns.len()));
        }
        return;
    }
    // Eight columns at a time, so that each row of the panel takes one wide write and not eight.
    for group in cut(columns.clone(), 8) {
        let position = group.start - columns.start;
        if group.len() == 8 {
            let sources: [&[f32]; 8] =
                std::array::from_fn(|lane| right.stored(group.start + lane, inner.start, inner.len()));
            for (row, packed) in (0..inner.len()).zip(panel.chunks_exact_mut(width)) {
                let mut values = [0.0; 8];
                values.iter_mut().zip(sources).for_each(|(value, source)| *value = source[row]);
                packed[position..position + 8].copy_from_slice(&values);
            }
            continue;
        }
        for (position, column) in (position..).zip(group) {
            let values = right.stored(column, inner.start, inner.len());
            panel.chunks_exact_mut(width).zip(values).for_each(|(packed, &value)| packed[position] = value);
        }
    }
}

/// Adds the product of some rows of the left operand and a panel that is `VECTORS` wide, in tiles of `ROWS` rows.
#[inline(always)]
fn add_band<S: Simd, const ROWS: usize, const VECTORS: usize>(
    simd: S,
    (sums, stride): (&mut [f32], usize),
    (left, rows): (Operand<'_>, Range<usize>),
    panel: &Panel<'_>,
) {
    // Compiling this as a separate function keeps each tile's sums in registers.
    simd.vectorize(
        #[inline(always)]
        move || {
            let mut row = rows.start;
            while row < rows.end {
                let sums = &mut sums[(row - rows.start) * stride..];
                row += match rows.end - row {
                    1 => add_tile::<S, 1, VECTORS>(simd, sums, stride, (left, row), panel),
                    rest if rest < ROWS => add_tile::<S, 2, VECTORS>(simd, sums, stride, (left, row), panel),
                    _ => add_tile::<S, ROWS, VECTORS>(simd, sums, stride, (left, row), panel),
                };
            }
        },
    );
}

/// Adds one tile of the product, whose sums stay in registers until the end. Returns `ROWS`.
#[inline(always)]
fn add_tile<S: Simd, const ROWS: usize, const VECTORS: usize>(
    simd: S,
    sums: &mut [f32],
    stride: usize,
    (left, first_row): (Operand<'_>, usize),
    panel: &Panel<'_>,
) -> usize {
    let (panel_vectors, _) = S::as_simd_f32s(panel.values);
    let (packed, _) = panel_vectors.as_chunks::<VECTORS>();
    let zero = simd.splat_f32s(0.0);
    let mut tile = [[zero; VECTORS]; ROWS];
    if left.is_transposed {
        for (inner, vectors) in panel.inner.clone().zip(packed) {
            for (totals, &factor) in tile.iter_mut().zip(left.stored(inner, first_row, ROWS)) {
                add_multiple(simd, totals, factor, vectors);
            }
        }
    } else {
        let mut factors: [&[f32]; ROWS] = [&[]; ROWS];
        for (row, row_factors) in factors.iter_mut().enumerate() {
            *row_factors = left.stored(first_row + row, panel.inner.start, packed.len());
        }
        for (inner, vectors) in packed.iter().enumerate() {
            for (totals, row_factors) in tile.iter_mut().zip(factors) {
                add_multiple(simd, totals, row_factors[inner], vectors);
            }
        }
    }
    let floor = simd.splat_f32s(if panel.rectifies { 0.0 } else { f32::NEG_INFINITY });
    let columns = panel.columns.clone();
    for (row, totals) in tile.into_iter().enumerate() {
        let (whole, last) = sums[row * stride..][columns.clone()].split_at_mut((VECTORS - 1) * S::F32_LANES);
        for (sum, total) in S::as_mut_simd_f32s(whole).0.iter_mut().zip(totals) {
            *sum = at_least(simd, simd.add_f32s(*sum, total), floor);
        }
        match S::as_mut_simd_f32s(last) {
            ([sum], _) => *sum = at_least(simd, simd.add_f32s(*sum, totals[VECTORS - 1]), floor),
            (_, rest) => {
                let sum = simd.add_f32s(simd.partial_load_f32s(rest), totals[VECTORS - 1]);
                simd.partial_store_f32s(rest, at_least(simd, sum, floor));
            }
        }
    }
    ROWS
}

/// Raises values to `floor`. Unlike a maximum instruction, this lets NaN through on every processor.
#[inline(always)]
fn at_least<S: Simd>(simd: S, values: S::f32s, floor: S::f32s) -> S::f32s {
    simd.select_f32s(simd.less_than_f32s(values, floor), floor, values)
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
    fn assert_matches_the_definition(run: impl Fn(Product<'_, '_>)) {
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
        for (rows, depth, width) in [(1, 1, 1), (17, 5, 16), (9, 290, 23), (6, 33, 47), (11, 20, 281)] {
            for transposed in [[false, false], [false, true], [true, false], [true, true]] {
                let (left, right) = (part(rows, depth, transposed[0]), part(depth, width, transposed[1]));
                let (stride, mut sums) = (width + 1, vec![1.0; rows * (width + 1)]);
                let scratch = &mut vec![f32::NAN; 5000];
                run(Product { sums: Sums::Given(&mut sums, stride), left, right, rectifies: true, scratch });
                for (cell, sum) in sums.into_iter().enumerate() {
                    let (row, column) = (cell / stride, cell % stride);
                    let terms = (0..depth).map(|inner| entry(left, row, inner) * entry(right, inner, column));
                    let expected = 1.0 + if column < width { terms.sum() } else { 0.0 };
                    assert!(
                        (sum - f32::max(expected, 0.0)).abs() < 1e-3,
                        "{rows} × {depth} × {width}, {transposed:?}"
                    );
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
