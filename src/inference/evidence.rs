//! Running a decoder's sources of evidence on a corpus.

use burn::tensor::Device;
use rayon::prelude::*;

use super::{Corpus, SourcePotentials, Stretch};
use crate::device::{self, MOST_VALUES};
use crate::error::{Result, in_order};
use crate::model::{Decoder, Evidence, Features, Layout, Steps, View, checked_answers};

/// Steps in one batch on the CPU: few enough for a network's layers to stay in the cache.
const CPU_BATCH_STEPS: usize = 1024;
/// The most steps in one batch on an accelerator.
const ACCELERATOR_BATCH_STEPS: usize = 1 << 17;
/// A piece of a stretch may be this many times as long as the context on each side of it, even if it then overfills a
/// batch. Shorter pieces would spend most of the work on their context.
const PIECE_CONTEXTS: usize = 8;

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
    let example = |stretch: &Stretch| {
        let (steps, before) = steps_around(layout, corpus, stretch, context);
        let mut labels = vec![None; before];
        labels.extend(corpus.labels(stretch.entries.clone()));
        labels.resize(steps.len(), None);
        Steps { labels, ..steps }
    };
    stretches.iter().map(example).collect()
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
        let with_context = Features::rows(&steps, chosen, view);
        rows.extend_from_slice(&with_context[before * chosen.len()..][..stretch.len() * chosen.len()]);
    }
    rows
}

/// For each stretch, the log potentials from each of the decoder's sources, which also read the steps around it. They
/// are empty if every source has a weight of 0.
pub(crate) fn gather_evidence(
    decoder: &Decoder,
    (layout, device): (&Layout, &Device),
    corpus: &Corpus,
    stretches: &[Stretch],
    view: View,
) -> Result<Vec<SourcePotentials>> {
    let mut by_stretch = vec![Vec::new(); stretches.len()];
    let is_unweighted = decoder.weights[view as usize].sources.iter().all(|&weight| weight == 0.0);
    for source in &decoder.sources {
        let answers = if is_unweighted {
            vec![Vec::new(); stretches.len()]
        } else {
            source_potentials(&**source, layout, device, corpus, stretches, view)?
        };
        by_stretch.iter_mut().zip(answers).for_each(|(evidence, answer)| evidence.push(answer));
    }
    Ok(by_stretch)
}

/// One source's log potentials for each stretch.
fn source_potentials(
    source: &dyn Evidence,
    layout: &Layout,
    device: &Device,
    corpus: &Corpus,
    stretches: &[Stretch],
    view: View,
) -> Result<Vec<Vec<f32>>> {
    let context = source.context();
    let count = layout.subtasks();
    let batches = batch_pieces(corpus, stretches, context, batch_steps(layout, device));
    let evaluate = |batch: &Vec<Piece>| {
        let (runs, steps_before): (Vec<_>, Vec<_>) =
            batch.iter().map(|piece| steps_around(layout, corpus, &piece.stretch, context)).unzip();
        let answers = checked_answers(source, &runs, view)?.into_iter().zip(steps_before).zip(batch);
        let without_context = answers.map(|((answer, before), piece)| {
            answer[before * count..][..piece.stretch.len() * count].to_vec()
        });
        Ok(without_context.collect::<Vec<_>>())
    };
    let answers = in_order(batches.par_iter().map(evaluate))?.into_iter().flatten();
    let mut by_stretch = vec![Vec::new(); stretches.len()];
    for (piece, answer) in batches.iter().flatten().zip(answers) {
        by_stretch[piece.owner].extend(answer);
    }
    Ok(by_stretch)
}

/// How many steps a source is given at once.
fn batch_steps(layout: &Layout, device: &Device) -> usize {
    if !device::is_accelerator(device) {
        return CPU_BATCH_STEPS;
    }
    // Padding may double a batch.
    let fitting = MOST_VALUES / (2 * Features::new(layout).width().max(layout.subtasks()));
    fitting.clamp(CPU_BATCH_STEPS, ACCELERATOR_BATCH_STEPS)
}

/// Part of a longer stretch.
struct Piece {
    stretch: Stretch,
    /// The index of the stretch that it was cut from.
    owner: usize,
}

/// Cuts long stretches into pieces, and packs short pieces into batches of up to `most_steps`, context included.
fn batch_pieces(
    corpus: &Corpus,
    stretches: &[Stretch],
    context: usize,
    most_steps: usize,
) -> Vec<Vec<Piece>> {
    let longest = most_steps.max(context.saturating_mul(PIECE_CONTEXTS));
    let mut batches: Vec<Vec<Piece>> = Vec::new();
    let mut steps: usize = 0;
    for (owner, whole) in stretches.iter().enumerate() {
        for stretch in whole.pieces(longest) {
            // The networks leave a gap after each piece.
            let size =
                stretch.widened(context, &corpus.trajectories[stretch.trajectory]).len() + Features::PAST;
            steps = steps.saturating_add(size);
            let piece = Piece { stretch, owner };
            match batches.last_mut() {
                Some(batch) if steps <= most_steps => batch.push(piece),
                _ => {
                    batches.push(vec![piece]);
                    steps = size;
                }
            }
        }
    }
    batches
}
