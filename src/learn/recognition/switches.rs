//! How long the labels last, and how often they go from each subtask to each other.

use crate::inference::{Corpus, Stretch};
use crate::model::TimeScales;

/// The pseudo-count that is added to every switch.
const PSEUDO_COUNT: f32 = 0.1;

/// The log probability of each transition between `count` subtasks, estimated from the labels and laid out
/// like ζ's logits. The prior makes a seldom seen subtask last about as long as the others.
pub(super) fn counted(corpus: &Corpus, stretches: &[Stretch], count: usize) -> Vec<f32> {
    let mut seen = vec![0.0; (count + 1) * count];
    for stretch in stretches {
        let mut previous = corpus.starts_episode(stretch).then_some(count);
        for label in corpus.labels(stretch.entries.clone()) {
            if let Some((previous, label)) = previous.zip(label) {
                seen[previous * count + label] += 1.0;
            }
            previous = label;
        }
    }
    let pairs = &seen[..count * count];
    let stays: f32 = pairs.iter().step_by(count + 1).sum();
    let stays_per_switch = (stays + 5.0) / (pairs.iter().sum::<f32>() - stays + 1.0);
    let row = |(previous, counts): (usize, &[f32])| {
        let prior = |subtask: usize| {
            PSEUDO_COUNT * if subtask == previous { stays_per_switch * (count - 1) as f32 } else { 1.0 }
        };
        let cells: Vec<f32> =
            counts.iter().enumerate().map(|(subtask, times)| times + prior(subtask)).collect();
        let total: f32 = cells.iter().sum();
        cells.into_iter().map(move |cell| (cell / total).ln())
    };
    seen.chunks(count).enumerate().flat_map(row).collect()
}

/// The time scales that follow from the lengths of the labelled segments.
pub(super) fn time_scales(corpus: &Corpus, stretches: &[Stretch]) -> TimeScales {
    let mut lengths = Vec::new();
    for stretch in stretches {
        let labels = corpus.labels(stretch.entries.clone()).enumerate();
        let labels: Vec<(usize, usize)> = labels.filter_map(|(step, label)| Some((step, label?))).collect();
        for segment in labels.chunk_by(|(_, before), (_, after)| before == after) {
            let (first_step, _) = segment[0];
            let (last_step, _) = segment[segment.len() - 1];
            lengths.push(last_step + 1 - first_step);
        }
    }
    TimeScales::of_segments(lengths)
}
