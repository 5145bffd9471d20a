//! Showing a corpus to a decoder's sources, and weighing what they say into a table.

use burn::tensor::Device;
use rayon::prelude::*;

use super::{Corpus, Potentials, Stretch};
use crate::device::{self, MOST_VALUES};
use crate::error::{Result, in_order};
use crate::model::{Decoder, Evidence, Features, Layout, Steps, View, Weights, checked_answers};

/// Steps whose evidence is computed in one go: on the processor, which then keeps a network's layers in its cache, and
/// on an accelerator.
const BATCH_STEPS: [usize; 2] = [1024, 1 << 17];
/// A piece is at least this many times as long as the context that is read on each side of it.
const PIECE_CONTEXTS: usize = 8;

/// Each source's log potentials for one stretch.
pub(crate) type Testimony = Vec<Vec<f32>>;

/// A stretch with up to `context` steps on each side, and how many of those come before it.
fn steps_around<'a>(
    layout: &'a Layout,
    corpus: &'a Corpus,
    stretch: &Stretch,
    context: usize,
) -> (Steps<'a>, usize) {
    let entries = stretch.widened(context, &corpus.trajectories[stretch.trajectory]).entries;
    let encoded = entries.clone().map(|entry| (corpus.row(entry), corpus.action(entry))).collect();
    let mean = &corpus.sources[stretch.trajectory].mean;
    (Steps { layout, encoded, labels: Vec::new(), mean }, stretch.entries.start - entries.start)
}

/// Stretches with their labels, for a source to learn from. The labels of the steps around them stay hidden.
pub(crate) fn examples<'a>(
    layout: &'a Layout,
    corpus: &'a Corpus,
    stretches: &[Stretch],
    context: usize,
) -> Vec<Steps<'a>> {
    let of_stretch = |stretch: &Stretch| {
        let (steps, before) = steps_around(layout, corpus, stretch, context);
        let mut labels = vec![None; before];
        labels.extend(corpus.labels(stretch.entries.clone()));
        labels.resize(steps.len(), None);
        Steps { labels, ..steps }
    };
    stretches.iter().map(of_stretch).collect()
}

/// The recogniser's features for a stretch, as they are when the whole trajectory is read.
pub(crate) fn features_of(corpus: &Corpus, features: &Features<'_>, stretch: &Stretch) -> Vec<f32> {
    let first = stretch.widened(Features::WARM_UP, &corpus.trajectories[stretch.trajectory]).entries.start;
    let steps = (first..stretch.entries.end).map(|entry| (corpus.row(entry), corpus.action(entry)));
    let mut rows = Vec::new();
    features.push(steps, stretch.entries.start - first, &mut rows);
    rows
}

/// The chosen features at each step of the stretches, as the Gaussians see them.
pub(crate) fn feature_rows(
    layout: &Layout,
    corpus: &Corpus,
    stretches: &[Stretch],
    chosen: &[usize],
    view: View,
) -> Vec<f32> {
    let mut rows = Vec::new();
    for stretch in stretches {
        let (steps, before) = steps_around(layout, corpus, stretch, Features::WARM_UP);
        let all = Features::rows(&steps, chosen, view);
        rows.extend_from_slice(&all[before * chosen.len()..][..stretch.len() * chosen.len()]);
    }
    rows
}

/// What the decoder's sources say of each stretch, from the steps around it too.
pub(crate) fn testimonies(
    decoder: &Decoder,
    (layout, device): (&Layout, &Device),
    corpus: &Corpus,
    stretches: &[Stretch],
    view: View,
) -> Result<Vec<Testimony>> {
    let mut all = vec![Vec::new(); stretches.len()];
    let is_silent = decoder.weights[view as usize].sources.iter().all(|&weight| weight == 0.0);
    for source in &decoder.sources {
        let answers = match is_silent {
            true => vec![Vec::new(); stretches.len()],
            false => answers(&**source, (layout, device), corpus, stretches, view)?,
        };
        all.iter_mut().zip(answers).for_each(|(testimony, answer)| testimony.push(answer));
    }
    Ok(all)
}

/// One source's log potentials for each stretch.
fn answers(
    source: &dyn Evidence,
    (layout, device): (&Layout, &Device),
    corpus: &Corpus,
    stretches: &[Stretch],
    view: View,
) -> Result<Vec<Vec<f32>>> {
    let (mut all, context) = (vec![Vec::new(); stretches.len()], source.context());
    // Padding may double a batch.
    let room = MOST_VALUES / (2 * Features::new(layout).width().max(layout.subtasks()));
    let most = BATCH_STEPS[usize::from(device::is_accelerator(device))].min(room.max(BATCH_STEPS[0]));
    // Short pieces share a batch. Each is kept with the number of its stretch.
    let (mut batches, mut steps): (Vec<Vec<(usize, Stretch)>>, usize) = (Vec::new(), usize::MAX);
    for (owner, stretch) in stretches.iter().enumerate() {
        for piece in stretch.pieces(most.max(context.saturating_mul(PIECE_CONTEXTS))) {
            // The networks leave a gap after each piece.
            let size = piece.widened(context, &corpus.trajectories[piece.trajectory]).len() + Features::PAST;
            steps = steps.saturating_add(size);
            if steps > most {
                batches.push(Vec::new());
                steps = size;
            }
            batches.last_mut().into_iter().for_each(|batch| batch.push((owner, piece.clone())));
        }
    }
    let count = layout.subtasks();
    let of_batch = |batch: &Vec<(usize, Stretch)>| {
        let (runs, befores): (Vec<_>, Vec<_>) =
            batch.iter().map(|(_, piece)| steps_around(layout, corpus, piece, context)).unzip();
        let answers = checked_answers(source, &runs, view)?.into_iter().zip(befores).zip(batch);
        let inner = |((answer, before), (_, piece)): ((Vec<f32>, usize), &(usize, Stretch))| {
            answer[before * count..][..piece.len() * count].to_vec()
        };
        Ok(answers.map(inner).collect::<Vec<_>>())
    };
    let pieces = in_order(batches.par_iter().map(of_batch))?.into_iter().flatten();
    for ((owner, _), piece) in batches.iter().flatten().zip(pieces) {
        all[*owner].extend(piece);
    }
    Ok(all)
}

/// The table of ζ and π, with the sources' evidence and the counted switches weighed in.
pub(crate) fn weigh(
    decoder: &Decoder,
    weights: &Weights,
    testimony: &[Vec<f32>],
    is_start: bool,
    policies: &Potentials,
) -> Potentials {
    if decoder.is_empty() {
        return policies.clone();
    }
    let emissions = recognised(decoder, weights, testimony, policies.steps());
    let own =
        Potentials::stationary(&decoder.weighted_switches(weights), is_start, emissions, policies.subtasks());
    policies.added_to(own, weights)
}

/// The weighted sum of what the sources say of so many steps.
pub(super) fn recognised(
    decoder: &Decoder,
    weights: &Weights,
    testimony: &[Vec<f32>],
    steps: usize,
) -> Vec<f32> {
    let (known, mut emissions) = (&decoder.known, vec![0.0; steps * decoder.known.len()]);
    for (answer, weight) in testimony.iter().zip(&weights.sources) {
        emissions.iter_mut().zip(answer).for_each(|(sum, log)| *sum += weight * log);
    }
    // A source can say nothing for a subtask that it has never seen. Only ζ and π can.
    if known.contains(&false) {
        for step in emissions.chunks_mut(known.len()) {
            let seen = step.iter().zip(known).filter(|(_, known)| **known);
            let best = seen.map(|(emission, _)| *emission).fold(f32::MIN, f32::max);
            let unseen = step.iter_mut().zip(known).filter(|(_, known)| !**known);
            unseen.for_each(|(emission, _)| *emission = best - weights.unlabelled_cost);
        }
    }
    emissions
}
