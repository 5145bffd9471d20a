//! What a decoding of held-out labels comes to.

use crate::model::Validation;

/// The chance that a label is wrong, which bounds what one step can cost.
const MISLABELLED: f64 = 0.02;
/// Decoding may switch this many times as often as the labels do, or as seldom, at no cost.
const SWITCH_SLACK: f64 = 1.4;

/// One labelled step, with the probabilities of its label and of the decoded subtask.
pub(super) struct Mark {
    pub label: usize,
    pub decoded: usize,
    pub label_share: f32,
    pub decoded_share: f32,
}

/// The marks of each stretch.
pub(super) struct Outcome(pub Vec<Vec<Mark>>);

impl Outcome {
    fn mean(&self, of: impl Fn(&Mark) -> f64) -> f64 {
        self.0.iter().flatten().map(of).sum::<f64>() / self.steps().max(1) as f64
    }

    fn steps(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    fn spells(&self, of: fn(&Mark) -> usize) -> impl Iterator<Item = &[Mark]> {
        self.0.iter().flat_map(move |marks| marks.chunk_by(move |left, right| of(left) == of(right)))
    }

    pub fn accuracy(&self) -> f64 {
        self.mean(|mark| f64::from(mark.label == mark.decoded))
    }

    pub fn sureness(&self) -> f64 {
        self.mean(|mark| mark.decoded_share.into())
    }

    /// The errors and half the log loss of each spell of one label. Its steps stand or fall together, so a spell
    /// of the usual length counts as one observation.
    pub fn losses(&self) -> Vec<f64> {
        let usual_length = self.steps() as f64 / self.spells(|mark| mark.label).count() as f64;
        let loss = |mark: &Mark| {
            f64::from(mark.label != mark.decoded)
                - 0.5 * (MISLABELLED + (1.0 - MISLABELLED) * f64::from(mark.label_share)).ln()
        };
        self.spells(|mark| mark.label)
            .map(|spell| spell.iter().map(loss).sum::<f64>() / usual_length)
            .collect()
    }

    /// A loss for far more or far fewer spells than the labels have. Accuracy alone would drop every short one.
    pub fn fragmentation(&self) -> f64 {
        let (labelled, decoded) =
            (self.spells(|mark| mark.label).count(), self.spells(|mark| mark.decoded).count());
        let excess = ((decoded as f64 / labelled as f64).ln().abs() - SWITCH_SLACK.ln()).max(0.0);
        labelled as f64 * 0.5 * excess * excess
    }

    pub fn validation(&self, whole_episodes: bool) -> Validation {
        let mut counts = [0; crate::limits::SUBTASKS];
        self.0.iter().flatten().for_each(|mark| counts[mark.label] += 1);
        let commonest = crate::numeric::argmax(&counts);
        Validation {
            accuracy: self.accuracy(),
            commonest_label_accuracy: self.mean(|mark| f64::from(mark.label == commonest)),
            steps: self.steps(),
            whole_episodes,
        }
    }
}
