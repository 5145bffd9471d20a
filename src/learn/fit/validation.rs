//! The accuracy that training reports, and its interval.

use std::collections::BTreeMap;

use super::held_out::Outcome;
use crate::model::Validation;

/// The normal quantile of a 90 % interval.
const QUANTILE: f64 = 1.645;
/// A few recordings say little of how much recordings differ. So their accuracies are expected to have this share
/// of the largest variance that they could, which is a deviation of 0.08 at an accuracy of 0.7.
const USUAL_VARIANCE: f64 = 0.03;
/// That expectation counts as much as this many recordings.
const PRIOR_RECORDINGS: f64 = 4.0;
/// The saved model differs from the folds' by chance, however many recordings there are. In the same units, this
/// is a deviation of 0.015.
const TRAINING_VARIANCE: f64 = 0.001;

/// `recordings` has the number of each trajectory's recording.
pub(super) fn validation(outcome: &Outcome, recordings: &[usize], whole_recordings: bool) -> Validation {
    let (mut tallies, mut labels) = (BTreeMap::<usize, [f64; 2]>::new(), [0; crate::limits::SUBTASKS]);
    for (trajectory, marks) in &outcome.0 {
        for mark in marks {
            let [right, steps] = tallies.entry(recordings[*trajectory]).or_default();
            (*right, *steps) = (*right + f64::from(mark.label == mark.decoded), *steps + 1.0);
            labels[mark.label] += 1;
        }
    }
    let (tallies, steps): (Vec<[f64; 2]>, usize) = (tallies.into_values().collect(), labels.iter().sum());
    Validation {
        accuracy: outcome.accuracy(),
        interval: Some(interval(&tallies, outcome.segments(|mark| mark.label).count())),
        commonest_label_accuracy: labels.into_iter().max().unwrap_or(0) as f64 / steps as f64,
        steps,
        recordings: Some(tallies.len()),
        whole_episodes: whole_recordings,
    }
}

/// Wilson's interval, for as many independent trials as the recordings are worth. Each has its steps that were
/// right, and its steps in all. They are never worth more than their segments of one label.
fn interval(recordings: &[[f64; 2]], segments: usize) -> [f64; 2] {
    let sum = |term: &dyn Fn(f64, f64) -> f64| {
        recordings.iter().map(|&[right, steps]| term(right, steps)).sum::<f64>()
    };
    let total = sum(&|_, steps| steps);
    let accuracy = sum(&|right, _| right) / total;
    // Recordings of unequal length count as fewer.
    let count = total * total / sum(&|_, steps| steps * steps);
    let largest_variance = (accuracy * (1.0 - accuracy)).max(f64::EPSILON);
    let squares =
        count * sum(&|right, steps| steps / total * (right / steps - accuracy).powi(2)) / largest_variance;
    let freedom = PRIOR_RECORDINGS + count - 1.0;
    let variance = (PRIOR_RECORDINGS * USUAL_VARIANCE + squares) / freedom;
    // Student's quantile, to first order in 1 / freedom.
    let quantile = QUANTILE + (QUANTILE.powi(3) + QUANTILE) / (4.0 * freedom);
    let added =
        (quantile.powi(2) * (variance / count + TRAINING_VARIANCE)).max(QUANTILE.powi(2) / segments as f64);
    let reach = (added * (largest_variance + added / 4.0)).sqrt();
    [-reach, reach].map(|reach| ((accuracy + added / 2.0 + reach) / (1.0 + added)).clamp(0.0, 1.0))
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
                    accuracies.map(|own| [1000.0 * own.min(1.0), 1000.0]).collect();
                let [low, high] = interval(&recordings, 50 * count);
                (low..high).contains(&0.7)
            };
            let share = (0..2000).filter(holds).count() as f64 / 2000.0;
            assert!((0.86..0.998).contains(&share), "{count} recordings that differ by {deviation}: {share}");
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
