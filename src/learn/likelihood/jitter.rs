//! Noise on the networks' inputs, which keeps them from learning the demonstrations by heart.

use burn::tensor::{Device, Tensor};
use rand::RngExt;

use crate::device::{matrix, take_rows};
use crate::inference::Corpus;
use crate::learn::table::Grouped;
use crate::model::Layout;
use crate::numeric::squared_distance;
use crate::random::{self, Generator, Stream};

/// The standard deviations on an observation's real values and flags, which stay sharp enough to act on.
const ON_OBSERVATIONS: [f32; 2] = [0.0, 0.12];
/// The same on the memory, which is nearly an episode's signature, and would let ζ learn its choices by heart.
const ON_MEMORY: [f32; 2] = [0.5, 0.25];
/// Data that is denser than this needs no more than the two above.
const LEAST_SPACING: f32 = 0.15;
const PATTERNS: usize = 512;

pub(in crate::learn) struct Jitter {
    /// `[PATTERNS, inputs]` for each strength, from the strongest down to the least.
    patterns: Vec<Tensor<2>>,
    pub strength: usize,
}

impl Jitter {
    pub fn new(corpus: &Corpus, layout: &Layout, device: &Device) -> Self {
        let width = layout.subtask_inputs();
        let is_flag = |column: usize| {
            corpus.rows.chunks(layout.row_width()).all(|row| row[column] == 0.0 || row[column] == 1.0)
        };
        let least = |column| {
            (if column < layout.action_inputs() { ON_OBSERVATIONS } else { ON_MEMORY })
                [usize::from(is_flag(column))]
        };
        let (least, spacing): (Vec<f32>, _) = ((0..width).map(least).collect(), spacing(corpus, layout));
        let noise = random::normals(PATTERNS * width, &mut random::generator(0, Stream::Agent, 0));
        let scaled = |extra: f32| {
            matrix(
                noise
                    .iter()
                    .zip(least.iter().cycle())
                    .map(|(noise, least)| noise * least.max(extra))
                    .collect(),
                width,
                device,
            )
        };
        let extras =
            [1.5 * spacing, 0.5 * spacing].into_iter().filter(|_| spacing >= LEAST_SPACING).chain([0.0]);
        Self { patterns: extras.map(scaled).collect(), strength: 0 }
    }

    /// Whether the observations lie far apart.
    pub fn is_sparse(&self) -> bool {
        self.patterns.len() > 1
    }

    /// Whether it adds nothing for sparse data.
    pub fn is_weakest(&self) -> bool {
        self.strength + 1 >= self.patterns.len()
    }

    pub fn apply(&self, inputs: Tensor<2>, group: &Grouped, rng: &mut Generator) -> Tensor<2> {
        let width = inputs.dims()[1];
        let patterns = self.patterns[self.strength.min(self.patterns.len() - 1)].clone();
        inputs + take_rows(patterns, group.draw(1, || rng.random_range(0..PATTERNS))).narrow(1, 0, width)
    }
}

/// Whether the observations lie far apart.
pub(super) fn is_sparse(corpus: &Corpus, layout: &Layout) -> bool {
    !corpus.entries.is_empty() && spacing(corpus, layout) >= LEAST_SPACING
}

/// How far a typical observation lies from the nearest one in another episode, for each of its values.
fn spacing(corpus: &Corpus, layout: &Layout) -> f32 {
    let sample = |size: usize| (0..corpus.entries.len()).step_by(corpus.entries.len().div_ceil(size));
    let nearest = |entry: usize| {
        let own = &corpus.episodes[corpus.episodes.partition_point(|entries| entries.end <= entry)];
        let others = sample(50_000).filter(|other| !own.contains(other));
        others
            .map(|other| {
                squared_distance(corpus.observation(layout, entry), corpus.observation(layout, other))
            })
            .reduce(f32::min)
    };
    let mut distances: Vec<f32> = sample(64).filter_map(nearest).collect();
    distances.sort_by(f32::total_cmp);
    distances.get(distances.len() / 2).map_or(0.0, |median| (median / layout.action_inputs() as f32).sqrt())
}
