//! Seeded generators. Each use has a stream of its own, so that results depend on neither threads nor device.

use rand::distr::weighted::WeightedIndex;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::numeric::argmax;

/// Small, serialisable, and the same on every platform.
pub(crate) type Generator = rand_pcg::Pcg32;

/// What a generator is used for. Changing a number here changes every result that is drawn from that stream.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    World = 1,
    Policy = 2,
    Agent = 3,
    Practice = 4,
    Episodes = 5,
    Evaluation = 6,
    Probe = 7,
    Copy = 8,
}

/// The seed of a stream's `index`-th member.
pub(crate) fn derive(seed: u64, stream: Stream, index: usize) -> u64 {
    let scramble = |seed: u64| Generator::seed_from_u64(seed).random::<u64>();
    scramble(scramble(seed) ^ ((stream as u64) << 56) ^ index as u64)
}

pub(crate) fn generator(seed: u64, stream: Stream, index: usize) -> Generator {
    Generator::seed_from_u64(derive(seed, stream, index))
}

pub(crate) fn normals(count: usize, rng: &mut Generator) -> Vec<f32> {
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

/// Draws an index from `softmax(logits / temperature)`. An index whose logit is −∞ is never drawn, and a temperature
/// of 0 gives the argmax.
pub(crate) fn softmax_draw(logits: &[f32], temperature: f32, rng: &mut Generator) -> usize {
    let best = argmax(logits);
    if temperature == 0.0 {
        return best;
    }
    let weights = logits.iter().map(|logit| ((logit - logits[best]) / temperature).exp());
    WeightedIndex::new(weights).map_or(best, |choices| rng.sample(choices))
}

/// Draws an index in proportion to its weight. If the weights cannot be normalised, as when all are 0, it returns the
/// argmax.
pub(crate) fn weighted_draw(weights: &[f32], rng: &mut Generator) -> usize {
    WeightedIndex::<f32>::new(weights).map_or_else(|_| argmax(weights), |choices| rng.sample(choices))
}

/// Generators for jobs that may run in any order.
pub(crate) fn split(count: usize, rng: &mut Generator) -> Vec<Generator> {
    (0..count).map(|_| Generator::from_rng(rng)).collect()
}
