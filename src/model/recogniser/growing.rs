//! Choosing one tree's splits from histograms of binned columns.

use crate::fused::{combine, vectorised};

/// Every tree is complete. Node `n` has the children `2n + 1` and `2n + 2`.
pub(super) const DEPTH: usize = 5;
pub(super) const LEAVES: usize = 1 << DEPTH;
pub(super) const BINS: usize = 64;
/// A leaf holds at least this many examples.
const SMALLEST_LEAF: f32 = 8.0;
/// This many columns are searched side by side, one in each lane of a vector.
const LANES: usize = 16;

/// Three mixtures of the gradients, and a count.
pub(super) type Sketch = [f32; 4];
/// For a group of columns, the sum of the sketches in each bin of each.
type Histogram = [[Sketch; LANES]; BINS];

/// The examples up to this bin of this column go left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cut {
    pub column: usize,
    pub bin: usize,
}

struct Grower {
    /// For each group of columns, each example's bins.
    groups: Vec<Vec<[u8; LANES]>>,
    sketches: Vec<Sketch>,
    cuts: [Option<Cut>; LEAVES - 1],
}

/// Each node's cut, if any lowers the squared error. An example is a pair of its row in `columns` and its sketch.
pub(super) fn grow(columns: &[&[u8]], examples: &[(usize, Sketch)]) -> [Option<Cut>; LEAVES - 1] {
    let group = |columns: &[&[u8]]| {
        let mut rows = vec![[0; LANES]; examples.len()];
        for (lane, bins) in columns.iter().enumerate() {
            rows.iter_mut().zip(examples).for_each(|(row, (example, _))| row[lane % LANES] = bins[*example]);
        }
        rows
    };
    let sketches = examples.iter().map(|(_, sketch)| *sketch).collect();
    let mut grower = Grower { groups: columns.chunks(LANES).map(group).collect(), sketches, cuts: [None; _] };
    let at_root: Vec<usize> = (0..examples.len()).collect();
    grower.split(0, &at_root, grower.histograms(&at_root));
    grower.cuts
}

impl Grower {
    fn histograms(&self, examples: &[usize]) -> Vec<Histogram> {
        let mut histograms = vec![[[[0.0; 4]; LANES]; BINS]; self.groups.len()];
        for (histogram, bins) in histograms.iter_mut().zip(&self.groups) {
            for &example in examples {
                let sketch = self.sketches[example];
                for (lane, &bin) in bins[example].iter().enumerate() {
                    let cell = &mut histogram[usize::from(bin) % BINS][lane];
                    *cell = sum(*cell, sketch);
                }
            }
        }
        histograms
    }

    /// Chooses the cuts of `node` and all nodes below it, from the examples that reach it and their histograms.
    fn split(&mut self, node: usize, examples: &[usize], mut histograms: Vec<Histogram>) {
        let total = examples.iter().map(|&example| self.sketches[example]).fold([0.0; 4], sum);
        self.cuts[node] = best_cut(&histograms, total);
        let Some(Cut { column, bin }) = self.cuts[node] else { return };
        let children_are_leaves = 2 * node + 1 >= self.cuts.len();
        if children_are_leaves {
            return;
        }
        let goes_left =
            |example: &usize| usize::from(self.groups[column / LANES][*example][column % LANES]) <= bin;
        let (left, right): (Vec<usize>, Vec<usize>) = examples.iter().copied().partition(goes_left);

        // Only the smaller child is counted. The larger one has what is left of the parent's histograms.
        let mut children = [(2 * node + 1, left), (2 * node + 2, right)];
        children.sort_by_key(|(_, examples)| examples.len());
        let [(smaller, few), (larger, many)] = children;
        let counted = self.histograms(&few);
        combine(
            bytemuck::cast_slice_mut(&mut histograms),
            bytemuck::cast_slice(&counted),
            |parent, child| parent - child,
        );
        self.split(smaller, &few, counted);
        self.split(larger, &many, histograms);
    }
}

/// The first of the cuts that lower the squared error the most.
fn best_cut(histograms: &[Histogram], total: Sketch) -> Option<Cut> {
    let [.., count] = total;
    if count < 2.0 * SMALLEST_LEAF {
        return None;
    }
    let mut best = None;
    let mut to_beat = score(total);
    for (group, histogram) in histograms.iter().enumerate() {
        let (scores, bins) = vectorised(
            #[inline(always)]
            || best_bins(histogram, total),
        );
        for lane in 0..LANES {
            if scores[lane] > to_beat {
                best = Some(Cut { column: group * LANES + lane, bin: bins[lane] as usize });
                to_beat = scores[lane];
            }
        }
    }
    best
}

/// For each column of a group, its best score, and the last bin to the left of that cut.
#[inline(always)]
fn best_bins(histogram: &Histogram, total: Sketch) -> ([f32; LANES], [u32; LANES]) {
    let mut left = [[0.0; 4]; LANES];
    let mut scores = [[0.0; LANES]; BINS];
    // Cumulative sums over the bins give the left side of every cut.
    let mut lefts = *histogram;
    for sums in &mut lefts {
        left.iter_mut().zip(&*sums).for_each(|(left, cell)| *left = sum(*left, *cell));
        *sums = left;
    }
    for ((cut_score, &left), cell) in
        scores.as_flattened_mut().iter_mut().zip(lefts.as_flattened()).zip(histogram.as_flattened())
    {
        let right = [total[0] - left[0], total[1] - left[1], total[2] - left[2], total[3] - left[3]];
        let is_allowed = (cell[3] > 0.0) & (left[3] >= SMALLEST_LEAF) & (right[3] >= SMALLEST_LEAF);
        *cut_score = if is_allowed { score(left) + score(right) } else { 0.0 };
    }
    let (mut best, mut bins) = ([0.0; LANES], [0; LANES]);
    for (bin, scores) in (0..).zip(scores) {
        for lane in 0..LANES {
            bins[lane] = if scores[lane] > best[lane] { bin } else { bins[lane] };
            best[lane] = if scores[lane] > best[lane] { scores[lane] } else { best[lane] };
        }
    }
    (best, bins)
}

/// How much a leaf with this sum of sketches lowers the squared error, with shrinkage for small leaves.
#[inline(always)]
fn score([first, second, third, count]: Sketch) -> f32 {
    (first * first + second * second + third * third) / (count + SMALLEST_LEAF)
}

#[inline(always)]
fn sum(left: Sketch, right: Sketch) -> Sketch {
    [left[0] + right[0], left[1] + right[1], left[2] + right[2], left[3] + right[3]]
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::{self, Stream};

    #[test]
    fn each_cut_is_the_best_that_trying_them_all_finds() {
        let rng = &mut random::generator(0, Stream::Probe, 0);
        let columns: Vec<Vec<u8>> =
            (0..19).map(|_| (0..400).map(|_| rng.random_range(0..BINS as u8)).collect()).collect();
        // Whole numbers add up exactly in any order.
        let mut whole = || rng.random_range(-9..9) as f32;
        let examples: Vec<(usize, Sketch)> =
            (50..400).map(|row| (row, [whole(), whole(), whole(), 1.0])).collect();
        let cuts = grow(&columns.iter().map(Vec::as_slice).collect::<Vec<_>>(), &examples);

        let mut members = vec![examples];
        let total =
            |examples: &[(usize, Sketch)]| examples.iter().map(|(_, sketch)| *sketch).fold([0.0; 4], sum);
        for (node, found) in cuts.into_iter().enumerate() {
            let parts = |cut: Cut| -> (Vec<_>, Vec<_>) {
                members[node].iter().partition(|(row, _)| usize::from(columns[cut.column][*row]) <= cut.bin)
            };
            let mut best_score = score(total(&members[node]));
            let mut best = None;
            for cut in (0..columns.len() * BINS).map(|cell| Cut { column: cell / BINS, bin: cell % BINS }) {
                let (left, right) = parts(cut);
                let cut_score = score(total(&left)) + score(total(&right));
                if left.len().min(right.len()) as f32 >= SMALLEST_LEAF && cut_score > best_score {
                    best_score = cut_score;
                    best = Some(cut);
                }
            }
            assert_eq!(found, best, "node {node}");
            let (left, right) = found.map(parts).unwrap_or_default();
            members.extend([left, right]);
        }
        assert!(cuts.iter().flatten().count() > 10);
    }
}
