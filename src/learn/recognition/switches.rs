//! How long the labels last, and how often they go from each subtask to each other.

use crate::inference::{Corpus, Stretch};
use crate::model::TimeScales;

/// Every switch counts as seen this often besides.
const PRIOR: f32 = 0.1;

/// The log probability of each switch, laid out as ζ's logits are. A subtask that was seldom seen is taken to last
/// as long as the others do.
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
    let usual_stays = (stays + 5.0) / (pairs.iter().sum::<f32>() - stays + 1.0);
    let row = |(previous, counts): (usize, &[f32])| {
        let prior =
            |subtask: usize| PRIOR * if subtask == previous { usual_stays * (count - 1) as f32 } else { 1.0 };
        let cells: Vec<f32> =
            counts.iter().enumerate().map(|(subtask, times)| times + prior(subtask)).collect();
        let total: f32 = cells.iter().sum();
        cells.into_iter().map(move |cell| (cell / total).ln())
    };
    seen.chunks(count).enumerate().flat_map(row).collect()
}

pub(super) fn time_scales(corpus: &Corpus, stretches: &[Stretch]) -> TimeScales {
    let mut lengths = Vec::new();
    for stretch in stretches {
        let labels = corpus.labels(stretch.entries.clone()).enumerate();
        let labels: Vec<(usize, usize)> = labels.filter_map(|(step, label)| Some((step, label?))).collect();
        let segments = labels.chunk_by(|before, after| before.1 == after.1);
        lengths.extend(segments.map(|segment| segment[segment.len() - 1].0 + 1 - segment[0].0));
    }
    TimeScales::of_segments(lengths)
}
