//! How like the recordings a team's play is.

use burn::tensor::Device;
use burn::tensor::activation::log_sigmoid;
use rand::seq::IndexedRandom;
use rayon::prelude::*;

use crate::demos::Demonstrations;
use crate::device::{self, matrix};
use crate::env::{Environment, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::inference::Corpus;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::model::{Layout, MultiHead, MultiHeadShape};
use crate::random::{self, Stream};

/// The classifier judges runs of so many steps of one agent, by its mean verdict on them.
const RUN: usize = 10;
const HIDDEN: [usize; 2] = [64, 64];
const UPDATES: usize = 300;
const BATCH: usize = 128;
/// More episodes than this of each kind would only take time.
const MOST_EPISODES: usize = 200;

/// One agent's steps in each episode: what it saw, what it did, and what it had done before.
type Episodes = Vec<Vec<Vec<f32>>>;

/// The held-out accuracy of a classifier that tells a policy's play from the recordings. At 0.5 it cannot, and at 1
/// it always can. Return alone would not show a team that earns well by behaving otherwise.
///
/// The policy plays as many episodes as the recordings have. For each agent, a small network learns from half of
/// both kinds and judges runs of ten steps from the other half, and then the halves change places.
pub fn distinguishability(
    environment: &mut dyn Environment,
    policy: &mut dyn TeamPolicy,
    demos: &Demonstrations,
    seed: u64,
) -> Result<f64> {
    let episodes = demos.episode_count().min(MOST_EPISODES);
    ensure!(
        episodes >= 4,
        Error::Unsupported,
        "telling play from the recordings needs four episodes or more"
    );
    let recorded = demos.clone().first_episodes(episodes)?.fitted_to(environment)?;
    // Episodes of their own, since those of the recordings could have come from the same seed.
    let played =
        Demonstrations::record(environment, policy, episodes, random::derive(seed, Stream::Probe, 0))?
            .fitted_to(environment)?;
    let marks = |job: usize| {
        let (agent, half) = (job / 2, job % 2);
        let layout = Layout::fitted(&recorded, agent, 1, false)?;
        let kinds = [steps_of(&layout, &recorded, agent)?, steps_of(&layout, &played, agent)?];
        judge(&kinds, half, random::derive(seed, Stream::Agent, job))
    };
    let all: Vec<Option<f64>> =
        (0..2 * recorded.agent_count()).into_par_iter().map(marks).collect::<Result<_>>()?;
    let judged = all.iter().flatten().count();
    ensure!(
        judged > 0,
        Error::Unsupported,
        "no agent takes part in enough episodes to tell play from the recordings"
    );
    Ok(all.iter().flatten().sum::<f64>() / judged as f64)
}

fn steps_of(layout: &Layout, demos: &Demonstrations, agent: usize) -> Result<Episodes> {
    let corpus = Corpus::new(layout, demos.episodes().map(|episode| episode.agent(agent).without_labels()))?;
    let of_episode = |entries: &std::ops::Range<usize>| {
        let step = |entry: usize| {
            let mut values = corpus.observation(layout, entry).to_vec();
            layout.push_action_features(corpus.action(entry), &mut values);
            layout.push_action_features(
                if entry > entries.start { corpus.action(entry - 1) } else { &[] },
                &mut values,
            );
            values
        };
        entries.clone().map(step).collect()
    };
    Ok(corpus.trajectories.iter().map(of_episode).collect())
}

/// The balanced accuracy on one half of the episodes, after learning from the other.
fn judge(kinds: &[Episodes; 2], half: usize, seed: u64) -> Result<Option<f64>> {
    let training: [Vec<&Vec<f32>>; 2] =
        kinds.each_ref().map(|episodes| episodes.iter().skip(1 - half).step_by(2).flatten().collect());
    let tested: [Vec<&[Vec<f32>]>; 2] = kinds
        .each_ref()
        .map(|episodes| episodes.iter().skip(half).step_by(2).flat_map(|steps| steps.chunks(RUN)).collect());
    if training.iter().any(Vec::is_empty) || tested.iter().any(Vec::is_empty) {
        return Ok(None);
    }
    let (device, mut rng, width) =
        (Device::flex(), random::generator(seed, Stream::Probe, 0), training[0][0].len());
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
        let right =
            runs.iter().filter(|run| sign * logits.by_ref().take(run.len()).sum::<f32>() > 0.0).count();
        accuracy += right as f64 / runs.len() as f64 / 2.0;
    }
    Ok(Some(accuracy))
}
