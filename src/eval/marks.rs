//! Marking decoded subtasks against labels.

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
    /// The share of labelled steps decoded as it that have its label. `None` if there are none.
    pub precision: Option<f64>,
    /// The share of steps with its label that are decoded as it. `None` if there are none.
    pub recall: Option<f64>,
}

pub(super) fn share(part: usize, whole: usize) -> Option<f64> {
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
        share((0..self.side()).map(|label| self.count(label, label)).sum(), self.steps())
    }

    pub fn matched_accuracy(&self) -> Option<f64> {
        let renaming = (self.steps() > 0)
            .then(|| best_matching(self.side(), |label, decoded| self.count(label, decoded)))?;
        share(
            renaming.into_iter().enumerate().map(|(label, decoded)| self.count(label, decoded)).sum(),
            self.steps(),
        )
    }

    pub fn commonest_accuracy(&self) -> Option<f64> {
        share((0..self.side()).map(|label| self.labelled(label)).max()?, self.steps())
    }

    /// The mean F1 of the subtasks that the labels show.
    pub fn macro_f1(&self) -> Option<f64> {
        let shown = (0..self.side()).filter(|&label| self.labelled(label) > 0);
        let scores: Vec<f64> = shown
            .filter_map(|label| {
                share(2 * self.count(label, label), self.labelled(label) + self.decoded(label))
            })
            .collect();
        (!scores.is_empty()).then(|| scores.iter().sum::<f64>() / scores.len() as f64)
    }

    pub fn subtask(&self, subtask: usize, name: String) -> SubtaskScore {
        let (right, steps) = (self.count(subtask, subtask), self.labelled(subtask));
        SubtaskScore {
            name,
            steps,
            precision: share(right, self.decoded(subtask)),
            recall: share(right, steps),
        }
    }
}

/// Counts for F1 over segments, as action segmentation uses it: a decoded segment is right if it and a labelled
/// one of its subtask share half of their union. Each labelled segment is claimed once.
#[derive(Default)]
pub(super) struct Segments {
    right: usize,
    all: usize,
}

impl Segments {
    /// Adds a run of consecutive steps, each with its label and its decoded subtask.
    pub fn add(&mut self, steps: &[(usize, usize)]) {
        let segments = |of: fn(&(usize, usize)) -> usize| {
            let mut end = 0;
            let segment = |run: &[(usize, usize)]| {
                end += run.len();
                (of(&run[0]), end - run.len()..end)
            };
            steps.chunk_by(|left, right| of(left) == of(right)).map(segment).collect::<Vec<_>>()
        };
        let (labelled, decoded) = (segments(|step| step.0), segments(|step| step.1));
        self.all += labelled.len() + decoded.len();
        for (label, own) in labelled {
            let first = decoded.partition_point(|(_, other)| other.end <= own.start);
            let mut touching = decoded[first..].iter().take_while(|(_, other)| other.start < own.end);
            self.right += usize::from(touching.any(|(subtask, other)| {
                let shared = own.end.min(other.end) - own.start.max(other.start);
                *subtask == label && 2 * shared >= own.len() + other.len() - shared
            }));
        }
    }

    pub fn f1(&self) -> Option<f64> {
        share(2 * self.right, self.all)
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
        // Of three labelled segments and four decoded ones, only the first two overlap by half.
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
