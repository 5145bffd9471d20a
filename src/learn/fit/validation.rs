//! The accuracy that training reports, and its interval.

use std::collections::BTreeMap;

use super::held_out::Outcome;
use crate::model::Validation;

/// The normal quantile of a 90 % interval.
const QUANTILE: f64 = 1.645;
/// A few recordings say little about how much recordings differ, so the variance of their accuracies has a
/// prior: this fraction of the largest possible variance. At an accuracy of 0.7, that is a standard deviation
/// of 0.08.
const USUAL_VARIANCE: f64 = 0.03;
/// The prior counts as much as this many recordings.
const PRIOR_RECORDINGS: f64 = 4.0;
/// The saved model differs from the folds' by chance, however many recordings there are. In the same units, this
/// is a deviation of 0.015.
const TRAINING_VARIANCE: f64 = 0.001;

/// Summarises the decoding of all held-out labels. `recordings` has the index of each trajectory's recording.
pub(super) fn validation(outcome: &Outcome, recordings: &[usize], whole_recordings: bool) -> Validation {
    let mut tallies = BTreeMap::<usize, [f64; 2]>::new();
    let mut label_counts = [0; crate::limits::SUBTASKS];
    for (trajectory, steps) in &outcome.0 {
        for step in steps {
            let [right, total] = tallies.entry(recordings[*trajectory]).or_default();
            *right += f64::from(step.label == step.decoded);
            *total += 1.0;
            label_counts[step.label] += 1;
        }
    }
    let tallies: Vec<[f64; 2]> = tallies.into_values().collect();
    let steps: usize = label_counts.iter().sum();
    Validation {
        accuracy: outcome.accuracy(),
        interval: Some(interval(&tallies, outcome.segments(|step| step.label).count())),
        commonest_label_accuracy: label_counts.into_iter().max().unwrap_or(0) as f64 / steps as f64,
        steps,
        recordings: Some(tallies.len()),
        whole_episodes: whole_recordings,
    }
}

/// Wilson's interval, with an effective number of trials that follows from how much the recordings differ.
/// That number is never more than the number of labelled `segments`. Each recording is given as its correct
/// steps and its total steps.
fn interval(recordings: &[[f64; 2]], segments: usize) -> [f64; 2] {
    let sum = |term: &dyn Fn(f64, f64) -> f64| {
        recordings.iter().map(|&[right, steps]| term(right, steps)).sum::<f64>()
    };
    let total = sum(&|_, steps| steps);
    let accuracy = sum(&|right, _| right) / total;
    // The effective number of recordings, which is lower if their lengths are unequal.
    let count = total * total / sum(&|_, steps| steps * steps);
    let largest_variance = (accuracy * (1.0 - accuracy)).max(f64::EPSILON);
    let squares =
        count * sum(&|right, steps| steps / total * (right / steps - accuracy).powi(2)) / largest_variance;
    let degrees_of_freedom = PRIOR_RECORDINGS + count - 1.0;
    let variance = (PRIOR_RECORDINGS * USUAL_VARIANCE + squares) / degrees_of_freedom;
    // Student's quantile, to first order in 1 / `degrees_of_freedom`.
    let quantile = QUANTILE + (QUANTILE.powi(3) + QUANTILE) / (4.0 * degrees_of_freedom);
    // The z² / n of Wilson's formula.
    let z2_over_n =
        (quantile.powi(2) * (variance / count + TRAINING_VARIANCE)).max(QUANTILE.powi(2) / segments as f64);
    let half_width = (z2_over_n * (largest_variance + z2_over_n / 4.0)).sqrt();
    [-half_width, half_width]
        .map(|offset| ((accuracy + z2_over_n / 2.0 + offset) / (1.0 + z2_over_n)).clamp(0.0, 1.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{self, Stream};

    #[test]
    fn the_interval_holds_the_true_accuracy_about_nine_times_in_ten() {
        let rng = &mut random::generator(0, Stream::Probe, 0);
        for (count, deviation) in [(1, 0.08), (3, 0.08), (3, 0.1), (10, 0.05), (10, 0.12), (30, 0.12)] {
            let holds = |_: &usize| {
                let accuracies =
                    random::normals(count, rng).into_iter().map(|draw| 0.7 + deviation * f64::from(draw));
                let recordings: Vec<[f64; 2]> =
                    accuracies.map(|accuracy| [1000.0 * accuracy.min(1.0), 1000.0]).collect();
                let [low, high] = interval(&recordings, 50 * count);
                (low..high).contains(&0.7)
            };
            let coverage = (0..2000).filter(holds).count() as f64 / 2000.0;
            assert!(
                (0.86..0.998).contains(&coverage),
                "{count} recordings that differ by {deviation}: {coverage}"
            );
        }
    }

    #[test]
    fn fewer_recordings_or_segments_widen_it() {
        let width = |recordings: usize, segments: usize| {
            let [low, high] = interval(&vec![[800.0, 1000.0]; recordings], segments);
            high - low
        };
        assert!(width(20, 500) < 0.06 && width(1, 500) > 0.25 && width(20, 20) > 0.25);
        assert!(interval(&[[2.0, 2.0]], 2)[0] < 0.5);
    }
}
