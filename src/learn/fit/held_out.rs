//! Held-out labels, and what decoding them comes to under any weights.

use rayon::prelude::*;

use crate::error::{Result, in_order};
use crate::inference::{
    Corpus, Filtering, ForwardBackward, Potentials, Stretch, SubtaskInference, Tables, Testimony, Viterbi,
    testimonies, weigh,
};
use crate::learn::recognition::label_log_likelihood;
use crate::model::{AgentModel, Decoder, View, Weights};

/// Decoding may switch this many times as often as the labels do, or as seldom, at no cost.
const SWITCH_SLACK: f64 = 1.4;

/// One fold's held-out stretches, as read by a policy and sources that have never seen them. They are kept on the host,
/// since tuning solves them hundreds of times and needs each answer before it can choose the next weights.
pub(super) struct HeldOut {
    pub decoder: Decoder,
    pub cases: Vec<Case>,
    pub view: View,
    pub merges: Vec<usize>,
}

pub(super) struct Case {
    pub trajectory: usize,
    pub labels: Vec<Option<usize>>,
    pub is_start: bool,
    pub testimony: Testimony,
    pub policies: Potentials,
}

/// One labelled step, with the probabilities of its label and of the decoded subtask.
pub(super) struct Mark {
    pub label: usize,
    pub decoded: usize,
    pub label_probability: f32,
    pub decoded_probability: f32,
}

/// The marks of each stretch, with its trajectory.
#[derive(Default)]
pub(super) struct Outcome(pub Vec<(usize, Vec<Mark>)>);

impl HeldOut {
    pub fn new(
        policy: &dyn AgentModel,
        decoder: Decoder,
        corpus: &Corpus,
        stretches: &[Stretch],
        view: View,
    ) -> Result<Self> {
        let all = testimonies(&decoder, (policy.layout(), &policy.device()), corpus, stretches, view)?;
        let case = |((stretch, testimony), policies): ((&Stretch, Testimony), Potentials)| Case {
            trajectory: stretch.trajectory,
            labels: corpus.labels(stretch.entries.clone()).collect(),
            is_start: corpus.starts_episode(stretch),
            testimony,
            policies,
        };
        let cases = stretches
            .iter()
            .zip(all)
            .zip(Tables::new(policy, corpus, stretches).plain()?.into_tables()?)
            .map(case)
            .collect();
        Ok(Self { decoder, cases, view, merges: policy.layout().merges() })
    }

    /// Decodes every stretch without its labels, as `decode` or a live filter would.
    pub fn outcome(&self, weights: &Weights) -> Result<Outcome> {
        let of_case = |case: &Case| {
            let table = weigh(&self.decoder, weights, &case.testimony, case.is_start, &case.policies);
            let (mut posterior, mut path) = match self.view {
                View::Whole => (ForwardBackward.solve(&table)?, Some(Viterbi.solve(&table)?)),
                View::Past => (Filtering.solve(&table)?, None),
            };
            path.iter_mut().chain([&mut posterior]).for_each(|answer| answer.merge(&self.merges));
            let steps = case.labels.iter().zip(path.as_ref().unwrap_or(&posterior).subtasks()).enumerate();
            let mark = |(step, (label, &decoded)): (usize, (&Option<usize>, &usize))| {
                let own = posterior.probabilities(step);
                label.map(|label| Mark {
                    label,
                    decoded,
                    label_probability: own[label],
                    decoded_probability: own[decoded],
                })
            };
            Ok((case.trajectory, steps.filter_map(mark).collect()))
        };
        in_order(self.cases.par_iter().map(of_case)).map(Outcome)
    }
}

impl Outcome {
    /// That of all folds together.
    pub fn of(folds: &[HeldOut], weights: &Weights) -> Result<Self> {
        Ok(in_order(folds.par_iter().map(|fold| fold.outcome(weights)))?.into_iter().collect())
    }

    pub fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.0.iter().flat_map(|(_, marks)| marks)
    }

    fn mean(&self, of: impl Fn(&Mark) -> f64) -> f64 {
        self.marks().map(of).sum::<f64>() / self.marks().count().max(1) as f64
    }

    pub fn segments(&self, of: fn(&Mark) -> usize) -> impl Iterator<Item = &[Mark]> {
        self.0.iter().flat_map(move |(_, marks)| marks.chunk_by(move |left, right| of(left) == of(right)))
    }

    pub fn accuracy(&self) -> f64 {
        self.mean(|mark| f64::from(mark.label == mark.decoded))
    }

    /// The mean probability of the decoded subtask.
    pub fn confidence(&self) -> f64 {
        self.mean(|mark| mark.decoded_probability.into())
    }

    /// The errors and half the log loss of each segment of one label. Its steps stand or fall together, so a
    /// segment of the usual length counts as one observation.
    pub fn losses(&self) -> Vec<f64> {
        let usual_length = self.marks().count() as f64 / self.segments(|mark| mark.label).count() as f64;
        let loss = |mark: &Mark| {
            f64::from(mark.label != mark.decoded) - 0.5 * label_log_likelihood(mark.label_probability)
        };
        self.segments(|mark| mark.label)
            .map(|segment| segment.iter().map(loss).sum::<f64>() / usual_length)
            .collect()
    }

    /// The trajectory that each of those losses comes from.
    pub fn trajectories_of_segments(&self) -> Vec<usize> {
        let of_stretch = |(trajectory, marks): &(usize, Vec<Mark>)| {
            vec![*trajectory; marks.chunk_by(|left, right| left.label == right.label).count()]
        };
        self.0.iter().flat_map(of_stretch).collect()
    }

    /// A loss for far more or far fewer segments than the labels have. Accuracy alone would drop every short one.
    pub fn fragmentation(&self) -> f64 {
        let [labelled, decoded] =
            [self.segments(|mark| mark.label).count(), self.segments(|mark| mark.decoded).count()];
        let excess = ((decoded as f64 / labelled as f64).ln().abs() - SWITCH_SLACK.ln()).max(0.0);
        labelled as f64 * 0.5 * excess * excess
    }
}

impl FromIterator<Outcome> for Outcome {
    fn from_iter<I: IntoIterator<Item = Outcome>>(outcomes: I) -> Self {
        Self(outcomes.into_iter().flat_map(|outcome| outcome.0).collect())
    }
}

/// Whether the losses on the same segments have risen, by so many standard errors and by enough to matter.
pub(super) fn are_worse(losses: &[f64], before: &[f64], errors: f64) -> bool {
    let changes: Vec<f64> = losses.iter().zip(before).map(|(now, before)| now - before).collect();
    crate::numeric::z_score(&changes) > errors && changes.iter().sum::<f64>() > 0.02 * changes.len() as f64
}
