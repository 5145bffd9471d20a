//! A small network that tells play from the recordings by single steps: what was seen, and what was done.

use burn::tensor::Device;
use burn::tensor::activation::log_sigmoid;
use rand::seq::IndexedRandom;

use super::Both;
use crate::device::{self, matrix};
use crate::error::Result;
use crate::inference::Corpus;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::model::{Layout, MultiHead, MultiHeadShape};
use crate::random::{self, Stream};

/// The classifier labels runs of this many steps of one agent, by the sum of their logits.
const RUN_STEPS: usize = 10;
const HIDDEN: [usize; 2] = [64, 64];
const UPDATES: usize = 300;
const BATCH: usize = 128;

/// One agent's steps in each episode: what it saw, what it did, and what it had done before.
type Episodes = Vec<Vec<Vec<f32>>>;

/// The balanced accuracy for one agent, by two-fold cross-validation over episodes. `None` if the agent takes part in
/// too few episodes.
pub(super) fn accuracy(layout: &Layout, corpora: &Both<Corpus>, seed: u64) -> Result<Option<f64>> {
    let sides = corpora.each_ref().map(|corpus| step_features(layout, corpus));
    let test_on = |half: usize| held_out_accuracy(&sides, half, random::derive(seed, Stream::Agent, half));
    let (first, second) = rayon::join(|| test_on(0), || test_on(1));
    Ok(first?.zip(second?).map(|(first, second)| first.midpoint(second)))
}

fn step_features(layout: &Layout, corpus: &Corpus) -> Episodes {
    let of_episode = |entries: &std::ops::Range<usize>| {
        let step = |entry: usize| {
            let mut values = corpus.observation(layout, entry).to_vec();
            layout.push_action_features(corpus.action(entry), &mut values);
            let previous_action = if entry > entries.start { corpus.action(entry - 1) } else { &[] };
            layout.push_action_features(previous_action, &mut values);
            values
        };
        entries.clone().map(step).collect()
    };
    corpus.trajectories.iter().map(of_episode).collect()
}

/// The balanced accuracy on one half of the episodes, after learning from the other.
fn held_out_accuracy(sides: &Both<Episodes>, half: usize, seed: u64) -> Result<Option<f64>> {
    let training: [Vec<&Vec<f32>>; 2] =
        sides.each_ref().map(|episodes| episodes.iter().skip(1 - half).step_by(2).flatten().collect());
    let tested: [Vec<&[Vec<f32>]>; 2] = sides.each_ref().map(|episodes| {
        episodes.iter().skip(half).step_by(2).flat_map(|steps| steps.chunks(RUN_STEPS)).collect()
    });
    if training.iter().any(Vec::is_empty) || tested.iter().any(Vec::is_empty) {
        return Ok(None);
    }
    let device = Device::flex();
    let mut rng = random::generator(seed, Stream::Probe, 0);
    let width = training[0][0].len();
    let shape = MultiHeadShape { inputs: width, hidden: &HIDDEN, options: 1, outputs: 1, separate: false };
    let mut network = MultiHead::new(shape, 0.1, &mut rng, &device);
    let mut adam = Adam::new(network.parameters(), 3e-3, Decay::Decoupled(0.1));
    let signs = matrix([[1.0; BATCH], [-1.0; BATCH]].concat(), 1, &device);
    for _ in 0..UPDATES {
        let mut inputs = Vec::new();
        for steps in &training {
            (0..BATCH).filter_map(|_| steps.choose(&mut rng)).for_each(|step| inputs.extend_from_slice(step));
        }
        track(network.parameters());
        let logits = network.all(matrix(inputs, width, &device)).reshape([2 * BATCH, 1]);
        adam.step(network.parameters(), log_sigmoid(logits * signs.clone()).mean().neg());
    }
    let mut accuracy = 0.0;
    for (runs, sign) in tested.iter().zip([1.0, -1.0]) {
        let mut logits =
            device::read(network.all(matrix(runs.concat().concat(), width, &device)))?.into_iter();
        let correct =
            runs.iter().filter(|run| sign * logits.by_ref().take(run.len()).sum::<f32>() > 0.0).count();
        accuracy += correct as f64 / runs.len() as f64 / 2.0;
    }
    Ok(Some(accuracy))
}
