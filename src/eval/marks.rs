//! Scoring decoded subtasks against labels: the confusion matrix, and F1 over segments.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::numeric::best_matching;

/// How well one subtask is decoded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubtaskScore {
    /// Its name or number.
    pub name: String,
    /// How many steps have it as their label.
    pub steps: usize,
    /// Of the labelled steps that are decoded as this subtask, the fraction that have its label. `None` if no labelled
    /// step is decoded as it.
    pub precision: Option<f64>,
    /// Of the steps with this subtask's label, the fraction that are decoded as it. `None` if no step has the label.
    pub recall: Option<f64>,
}

pub(super) fn fraction(part: usize, whole: usize) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// How many steps have each label (rows) and each decoded subtask (columns).
pub(super) struct Confusion(pub Vec<Vec<usize>>);

impl Confusion {
    fn count(&self, label: usize, decoded: usize) -> usize {
        self.0.get(label).and_then(|row| row.get(decoded)).copied().unwrap_or(0)
    }

    /// Enough rows and columns for every label and every subtask.
    pub fn side(&self) -> usize {
        self.0.len().max(self.0.first().map_or(0, Vec::len))
    }

    fn labelled(&self, label: usize) -> usize {
        self.0.get(label).map_or(0, |row| row.iter().sum())
    }

    fn decoded(&self, subtask: usize) -> usize {
        (0..self.0.len()).map(|label| self.count(label, subtask)).sum()
    }

    pub fn steps(&self) -> usize {
        self.0.iter().flatten().sum()
    }

    pub fn accuracy(&self) -> Option<f64> {
        fraction((0..self.side()).map(|label| self.count(label, label)).sum(), self.steps())
    }

    /// The accuracy under the best one-to-one matching of decoded subtasks to labels.
    pub fn matched_accuracy(&self) -> Option<f64> {
        if self.steps() == 0 {
            return None;
        }
        let matching = best_matching(self.side(), |label, decoded| self.count(label, decoded));
        let right = matching.into_iter().enumerate().map(|(label, decoded)| self.count(label, decoded)).sum();
        fraction(right, self.steps())
    }

    /// The accuracy of always guessing the commonest label.
    pub fn commonest_accuracy(&self) -> Option<f64> {
        fraction((0..self.side()).map(|label| self.labelled(label)).max()?, self.steps())
    }

    /// The mean F1 of the subtasks that the labels show.
    pub fn macro_f1(&self) -> Option<f64> {
        let shown = (0..self.side()).filter(|&label| self.labelled(label) > 0);
        let scores: Vec<f64> = shown
            .filter_map(|label| {
                fraction(2 * self.count(label, label), self.labelled(label) + self.decoded(label))
            })
            .collect();
        (!scores.is_empty()).then(|| scores.iter().sum::<f64>() / scores.len() as f64)
    }

    pub fn subtask(&self, subtask: usize, name: String) -> SubtaskScore {
        let (right, steps) = (self.count(subtask, subtask), self.labelled(subtask));
        SubtaskScore {
            name,
            steps,
            precision: fraction(right, self.decoded(subtask)),
            recall: fraction(right, steps),
        }
    }
}

/// Counts for F1 over segments, as in action segmentation. A labelled segment is matched if a decoded segment of the same
/// subtask overlaps it by at least half of their union.
#[derive(Default)]
pub(super) struct Segments {
    matched: usize,
    /// The number of labelled segments plus the number of decoded segments.
    total: usize,
}

/// Consecutive steps with the same subtask.
struct Span {
    subtask: usize,
    steps: Range<usize>,
}

fn spans(subtasks: impl Iterator<Item = usize>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for (step, subtask) in subtasks.enumerate() {
        match spans.last_mut() {
            Some(last) if last.subtask == subtask => last.steps.end = step + 1,
            _ => spans.push(Span { subtask, steps: step..step + 1 }),
        }
    }
    spans
}

impl Span {
    /// The two spans must overlap.
    fn matches(&self, other: &Self) -> bool {
        let intersection = self.steps.end.min(other.steps.end) - self.steps.start.max(other.steps.start);
        let union = self.steps.len() + other.steps.len() - intersection;
        self.subtask == other.subtask && 2 * intersection >= union
    }
}

impl Segments {
    /// Adds a run of consecutive steps, each with its label and its decoded subtask.
    pub fn add(&mut self, steps: &[(usize, usize)]) {
        let labelled = spans(steps.iter().map(|&(label, _)| label));
        let decoded = spans(steps.iter().map(|&(_, decoded)| decoded));
        self.total += labelled.len() + decoded.len();
        for span in labelled {
            let first = decoded.partition_point(|other| other.steps.end <= span.steps.start);
            let mut overlapping =
                decoded[first..].iter().take_while(|other| other.steps.start < span.steps.end);
            self.matched += usize::from(overlapping.any(|other| span.matches(other)));
        }
    }

    pub fn f1(&self) -> Option<f64> {
        fraction(2 * self.matched, self.total)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_marks_match_a_worked_example() {
        let (labels, decoded) = ([0, 0, 0, 0, 1, 1, 1, 1, 0, 0], [0, 0, 0, 1, 1, 0, 1, 1, 1, 1]);
        let mut segments = Segments::default();
        segments.add(&labels.into_iter().zip(decoded).collect::<Vec<_>>());
        // Of three labelled segments and four decoded ones, only the two that come first match each other.
        assert_eq!(segments.f1(), Some(2.0 / 7.0));
        let confusion = Confusion(vec![vec![3, 3], vec![1, 3]]);
        assert_eq!(
            (confusion.accuracy(), confusion.commonest_accuracy(), confusion.macro_f1()),
            (Some(0.6), Some(0.6), Some(0.6))
        );
        let first = confusion.subtask(0, String::new());
        assert_eq!((first.precision, first.recall), (Some(0.75), Some(0.5)));
    }
}
