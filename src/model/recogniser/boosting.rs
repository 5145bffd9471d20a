//! Gradient boosting for several classes, with one tree for all classes in each round.
//!
//! Splits are chosen on three random mixtures of the classes' gradients, as in SketchBoost (Iosipoi and Vakhrushev,
//! 2022). So a tree costs about the same with 60 classes as with three.

use rand::RngExt;
use rand::seq::index::sample;

use super::growing::{BINS, Cut, DEPTH, LEAVES, Sketch, grow};
use crate::fused::{softmax_rows, vectorised};
use crate::random::{self, Generator};

const LEARNING_RATE: f32 = 0.2;
/// Each tree's splits are chosen on a sample of up to about this many examples, and on this share of the columns.
const SPLITTING_EXAMPLES: usize = 3000;
const COLUMN_SHARE: f32 = 0.2;
/// This is added to a leaf's curvature, so that a leaf with few examples changes the logits little.
const DAMPING: f32 = 3.0;

/// One input's value for each example, quantised into bins that hold about equally many examples.
pub(super) struct Column {
    /// The highest value of each bin but the last.
    edges: Vec<f32>,
    bins: Vec<u8>,
}

/// An example goes to the right if its value is above the threshold.
#[derive(Clone, Copy)]
pub(super) struct Split {
    pub column: usize,
    pub threshold: f32,
}

pub(super) struct Tree {
    pub splits: Vec<Split>,
    /// What each leaf adds to each class's logit.
    pub leaves: Vec<f32>,
}

impl Column {
    pub fn new(values: &[f32]) -> Self {
        let mut sorted: Vec<f32> = values.iter().copied().step_by(values.len().div_ceil(16 * BINS)).collect();
        sorted.sort_unstable_by(f32::total_cmp);
        // An edge lies halfway to the next value, where new examples are least likely to cross it.
        let edge = |bin: usize| {
            let low = sorted[bin * sorted.len() / BINS];
            sorted.get(sorted.partition_point(|&value| value <= low)).map(|&high| low.midpoint(high))
        };
        let mut edges: Vec<f32> = (1..BINS).filter_map(edge).collect();
        edges.dedup();
        // Counting the edges below a value takes a few vector instructions. A binary search would take many branches.
        let mut bins = vec![0; values.len()];
        vectorised(
            #[inline(always)]
            || {
                for (bins, values) in bins.chunks_mut(4 * BINS).zip(values.chunks(4 * BINS)) {
                    for edge in &edges {
                        bins.iter_mut().zip(values).for_each(|(bin, value)| *bin += u8::from(edge < value));
                    }
                }
            },
        );
        Self { edges, bins }
    }
}

/// Trees whose leaves add up to the logits of `classes` classes. There must be a column and an example.
pub(super) fn boost(
    columns: &[Column],
    labels: &[usize],
    classes: usize,
    rounds: usize,
    rng: &mut Generator,
) -> Vec<Tree> {
    let mut prior = vec![1.0_f32; classes];
    labels.iter().for_each(|&label| prior[label] += 1.0);
    prior.iter_mut().for_each(|count| *count = count.ln());
    let mut logits = prior.repeat(labels.len());
    let mut trees = Vec::new();
    for _ in 0..rounds {
        let mut probabilities = logits.clone();
        softmax_rows(&mut probabilities, classes);
        let mut residuals: Vec<f32> = probabilities.iter().map(|probability| -probability).collect();
        labels.iter().enumerate().for_each(|(example, label)| residuals[example * classes + label] += 1.0);

        let (splits, example_leaves) = fit_tree(columns, &residuals, classes, rng);
        let mut slopes = vec![0.0; LEAVES * classes];
        let mut curvatures = vec![DAMPING; LEAVES * classes];
        let examples = residuals.chunks(classes).zip(probabilities.chunks(classes));
        for ((residuals, probabilities), leaf) in examples.zip(&example_leaves) {
            let cells = leaf * classes..(leaf + 1) * classes;
            for (slope, residual) in slopes[cells.clone()].iter_mut().zip(residuals) {
                *slope += residual;
            }
            for (curvature, probability) in curvatures[cells].iter_mut().zip(probabilities) {
                *curvature += probability * (1.0 - probability);
            }
        }
        // A Newton step, bounded since a rare class has next to no curvature.
        let step = |(slope, curvature): (&f32, f32)| LEARNING_RATE * (slope / curvature).clamp(-5.0, 5.0);
        let leaves: Vec<f32> = slopes.iter().zip(curvatures).map(step).collect();
        for (logits, leaf) in logits.chunks_mut(classes).zip(example_leaves) {
            logits.iter_mut().zip(&leaves[leaf * classes..]).for_each(|(logit, gain)| *logit += gain);
        }
        trees.push(Tree { splits, leaves });
    }
    // The prior is folded into the first tree, so that the leaves alone add up to the logits.
    if let Some(first) = trees.first_mut() {
        first.leaves.iter_mut().zip(prior.iter().cycle()).for_each(|(leaf, prior)| *leaf += prior);
    }
    trees
}

/// One tree's splits, and the leaf of each example.
fn fit_tree(
    columns: &[Column],
    residuals: &[f32],
    classes: usize,
    rng: &mut Generator,
) -> (Vec<Split>, Vec<usize>) {
    let count = residuals.len() / classes;
    let mixtures = random::normals(3 * classes, rng);
    let sketch = |example: usize| {
        let residuals = &residuals[example * classes..][..classes];
        let mix = |axis: usize| {
            let weights = &mixtures[axis * classes..];
            residuals.iter().zip(weights).map(|(residual, weight)| residual * weight).sum()
        };
        (example, [mix(0), mix(1), mix(2), 1.0])
    };
    let probability = (SPLITTING_EXAMPLES as f64 / count as f64).min(0.7);
    let examples: Vec<(usize, Sketch)> =
        (0..count).filter(|_| rng.random_bool(probability)).map(sketch).collect();
    let offered = sample(rng, columns.len(), (columns.len() as f32 * COLUMN_SHARE).ceil() as usize);

    let offered: Vec<usize> = offered.iter().filter(|&column| !columns[column].edges.is_empty()).collect();
    let bins: Vec<&[u8]> = offered.iter().map(|&column| &columns[column].bins[..]).collect();
    // A node with no useful cut sends every example left, since no bin is above `BINS`.
    let cuts =
        grow(&bins, &examples).map(|cut| cut.map_or((0, BINS), |Cut { column, bin }| (offered[column], bin)));

    let mut nodes = vec![0; count];
    for _ in 0..DEPTH {
        for (example, node) in nodes.iter_mut().enumerate() {
            let (column, bin) = cuts[*node];
            *node = 2 * *node + 1 + usize::from(usize::from(columns[column].bins[example]) > bin);
        }
    }
    let split = |(column, bin): (usize, usize)| Split {
        column,
        threshold: columns[column].edges.get(bin).copied().unwrap_or(f32::MAX),
    };
    (cuts.map(split).to_vec(), nodes.into_iter().map(|node| node + 1 - LEAVES).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::argmax;
    use crate::random::Stream;

    #[test]
    fn it_learns_sharp_boundaries_between_five_classes_among_noise() {
        let rng = &mut random::generator(0, Stream::Probe, 0);
        let class = |row: &[f32]| match row {
            [x, ..] if *x > 1.5 => 4,
            _ => usize::from(row[1] > 0.3) + 2 * usize::from(row[2] > -0.4),
        };
        let [seen, new] = [(); 2].map(|()| random::normals(2000 * 10, rng));
        let column = |index: usize| Column::new(&seen.chunks(10).map(|row| row[index]).collect::<Vec<_>>());
        let labels: Vec<usize> = seen.chunks(10).map(class).collect();
        let trees = boost(&(0..10).map(column).collect::<Vec<_>>(), &labels, 5, 80, rng);
        let is_right = |row: &&[f32]| {
            let mut logits = [0.0; 5];
            for Tree { splits, leaves } in &trees {
                let child = |node: usize| {
                    2 * node + 1 + usize::from(row[splits[node].column] > splits[node].threshold)
                };
                let leaf = (0..DEPTH).fold(0, |node, _| child(node)) + 1 - LEAVES;
                logits.iter_mut().zip(&leaves[5 * leaf..]).for_each(|(logit, gain)| *logit += gain);
            }
            argmax(&logits) == class(row)
        };
        let right = new.chunks(10).filter(is_right).count();
        assert!(right > 1920, "{right}");
    }
}
