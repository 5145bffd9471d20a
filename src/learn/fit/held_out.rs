//! Decoding held-out labels under given weights, and scoring the result.

use rayon::prelude::*;

use crate::error::{Result, in_order};
use crate::inference::{
    Corpus, Filtering, ForwardBackward, Potentials, SourcePotentials, Stretch, SubtaskInference, Tables,
    Viterbi, gather_evidence, weigh,
};
use crate::learn::recognition::label_log_likelihood;
use crate::model::{AgentModel, Decoder, View, Weights};

/// Decoding may switch this many times as often as the labels do, or as seldom, at no cost.
const SWITCH_SLACK: f64 = 1.4;

/// One fold's held-out stretches, with the log potentials of a policy and sources that have never seen them.
/// They are kept on the host, since tuning solves them hundreds of times and needs each answer before it can
/// choose the next weights.
pub(super) struct HeldOut {
    pub decoder: Decoder,
    pub stretches: Vec<HeldOutStretch>,
    pub view: View,
    /// As [`Layout::merges`](crate::model::Layout::merges) gives them.
    pub merges: Vec<usize>,
}

/// One held-out stretch.
pub(super) struct HeldOutStretch {
    pub trajectory: usize,
    pub labels: Vec<Option<usize>>,
    pub is_start: bool,
    /// Each source's log potentials.
    pub evidence: SourcePotentials,
    /// The table of ζ and π alone.
    pub policies: Potentials,
}

/// One labelled step, with the probabilities of its label and of the decoded subtask.
pub(super) struct DecodedStep {
    pub label: usize,
    pub decoded: usize,
    pub label_probability: f32,
    pub decoded_probability: f32,
}

/// The result of decoding: for each stretch, the index of its trajectory and its labelled steps.
#[derive(Default)]
pub(super) struct Outcome(pub Vec<(usize, Vec<DecodedStep>)>);

impl HeldOut {
    pub fn new(
        policy: &dyn AgentModel,
        decoder: Decoder,
        corpus: &Corpus,
        stretches: &[Stretch],
        view: View,
    ) -> Result<Self> {
        let evidence =
            gather_evidence(&decoder, (policy.layout(), &policy.device()), corpus, stretches, view)?;
        let tables = Tables::new(policy, corpus, stretches).policy_tables()?.into_tables()?;
        let mut held_out = Vec::with_capacity(stretches.len());
        for ((stretch, evidence), policies) in stretches.iter().zip(evidence).zip(tables) {
            held_out.push(HeldOutStretch {
                trajectory: stretch.trajectory,
                labels: corpus.labels(stretch.entries.clone()).collect(),
                is_start: corpus.starts_episode(stretch),
                evidence,
                policies,
            });
        }
        Ok(Self { decoder, stretches: held_out, view, merges: policy.layout().merges() })
    }

    /// Decodes every stretch without its labels, as `decode` or a live filter would.
    pub fn outcome(&self, weights: &Weights) -> Result<Outcome> {
        let decode = |stretch: &HeldOutStretch| {
            let table = weigh(&self.decoder, weights, &stretch.evidence, stretch.is_start, &stretch.policies);
            let (mut posterior, mut path) = match self.view {
                View::Whole => (ForwardBackward.solve(&table)?, Some(Viterbi.solve(&table)?)),
                View::Past => (Filtering.solve(&table)?, None),
            };
            if let Some(path) = &mut path {
                path.merge(&self.merges);
            }
            posterior.merge(&self.merges);
            let subtasks = path.as_ref().unwrap_or(&posterior).subtasks();
            let mut steps = Vec::new();
            for (step, (&label, &decoded)) in stretch.labels.iter().zip(subtasks).enumerate() {
                let Some(label) = label else { continue };
                let probabilities = posterior.probabilities(step);
                steps.push(DecodedStep {
                    label,
                    decoded,
                    label_probability: probabilities[label],
                    decoded_probability: probabilities[decoded],
                });
            }
            Ok((stretch.trajectory, steps))
        };
        in_order(self.stretches.par_iter().map(decode)).map(Outcome)
    }
}

impl Outcome {
    /// Decodes every fold with the same weights, and joins the results.
    pub fn of_folds(folds: &[HeldOut], weights: &Weights) -> Result<Self> {
        Ok(in_order(folds.par_iter().map(|fold| fold.outcome(weights)))?.into_iter().collect())
    }

    pub fn steps(&self) -> impl Iterator<Item = &DecodedStep> {
        self.0.iter().flat_map(|(_, steps)| steps)
    }

    fn mean(&self, value: impl Fn(&DecodedStep) -> f64) -> f64 {
        self.steps().map(value).sum::<f64>() / self.steps().count().max(1) as f64
    }

    /// The runs of steps, within a stretch, on which `key` stays the same.
    pub fn segments(&self, key: fn(&DecodedStep) -> usize) -> impl Iterator<Item = &[DecodedStep]> {
        self.0.iter().flat_map(move |(_, steps)| steps.chunk_by(move |left, right| key(left) == key(right)))
    }

    pub fn accuracy(&self) -> f64 {
        self.mean(|step| f64::from(step.label == step.decoded))
    }

    /// The mean probability of the decoded subtask.
    pub fn confidence(&self) -> f64 {
        self.mean(|step| step.decoded_probability.into())
    }

    /// The loss of each labelled segment: its number of errors plus half its log loss. A segment's steps tend
    /// to be right or wrong together, so the loss is divided by the mean segment length, and a typical
    /// segment counts as one observation.
    pub fn losses(&self) -> Vec<f64> {
        let mean_length = self.steps().count() as f64 / self.segments(|step| step.label).count() as f64;
        let loss = |step: &DecodedStep| {
            f64::from(step.label != step.decoded) - 0.5 * label_log_likelihood(step.label_probability)
        };
        self.segments(|step| step.label)
            .map(|segment| segment.iter().map(loss).sum::<f64>() / mean_length)
            .collect()
    }

    /// The trajectory of each segment, in the order of [`losses`](Self::losses).
    pub fn trajectories_of_segments(&self) -> Vec<usize> {
        let of_stretch = |(trajectory, steps): &(usize, Vec<DecodedStep>)| {
            vec![*trajectory; steps.chunk_by(|left, right| left.label == right.label).count()]
        };
        self.0.iter().flat_map(of_stretch).collect()
    }

    /// A penalty for decoding far more or far fewer segments than the labels have. Tuning for accuracy alone
    /// would smooth away every short segment.
    pub fn fragmentation(&self) -> f64 {
        let labelled = self.segments(|step| step.label).count();
        let decoded = self.segments(|step| step.decoded).count();
        let excess = ((decoded as f64 / labelled as f64).ln().abs() - SWITCH_SLACK.ln()).max(0.0);
        labelled as f64 * 0.5 * excess * excess
    }
}

impl FromIterator<Outcome> for Outcome {
    fn from_iter<I: IntoIterator<Item = Outcome>>(outcomes: I) -> Self {
        Self(outcomes.into_iter().flat_map(|outcome| outcome.0).collect())
    }
}

/// Whether `losses` exceed the losses `before` on the same segments, by more than `standard_errors` and by
/// enough to matter.
pub(super) fn are_worse(losses: &[f64], before: &[f64], standard_errors: f64) -> bool {
    let changes: Vec<f64> = losses.iter().zip(before).map(|(now, before)| now - before).collect();
    crate::numeric::z_score(&changes) > standard_errors
        && changes.iter().sum::<f64>() > 0.02 * changes.len() as f64
}
