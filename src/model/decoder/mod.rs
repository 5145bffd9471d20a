//! The [`Decoder`], which weighs sources of evidence together with ζ and π. It plays no part in acting.

mod evidence;
mod stored;

use std::fmt;

pub use evidence::{Evidence, Steps, View};
use serde::{Deserialize, Serialize};
pub(crate) use stored::{DecoderDesign, Shape, SourceDesign};

use crate::error::{Error, Result, ensure};
use crate::text::counted;

/// Scores a role's subtasks for inference. The score is a weighted sum of log probabilities: from each source of
/// [`Evidence`], from how often the labels switch between subtasks, and from ζ and π.
#[derive(Clone, Default)]
pub struct Decoder {
    pub(crate) sources: Vec<Box<dyn Evidence>>,
    /// For each subtask, whether the sources have seen examples of it.
    pub(crate) known: Vec<bool>,
    /// The log probability of each switch, laid out as ζ's logits are.
    pub(crate) switches: Vec<f32>,
    /// For each [`View`].
    pub(crate) weights: [Weights; 2],
}

/// How much each log probability counts. By default, ζ and π decode alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Weights {
    pub sources: Vec<f32>,
    pub switches: f32,
    pub zeta: f32,
    pub pi: f32,
    /// At each step, a subtask with no labels gets the evidence of the best labelled subtask, less this cost.
    pub unlabelled_cost: f32,
}

impl Default for Weights {
    fn default() -> Self {
        Self { sources: Vec::new(), switches: 0.0, zeta: 1.0, pi: 1.0, unlabelled_cost: 0.0 }
    }
}

impl Weights {
    /// Whether π counts for more than all the sources.
    pub fn policies_lead(&self) -> bool {
        self.pi > self.sources.iter().sum()
    }

    /// Scales every weight. That keeps the likeliest path, and makes the probabilities sharper or flatter.
    pub fn times(&self, factor: f32) -> Self {
        Self {
            sources: self.sources.iter().map(|weight| factor * weight).collect(),
            switches: factor * self.switches,
            zeta: factor * self.zeta,
            pi: factor * self.pi,
            unlabelled_cost: factor * self.unlabelled_cost,
        }
    }
}

impl Decoder {
    /// The name and weight of each source of evidence, followed by the weights named `switches`, `zeta` and `pi`.
    pub fn weights(&self, view: View) -> Vec<(&str, f32)> {
        let Weights { sources, switches, zeta, pi, .. } = &self.weights[view as usize];
        let named = self.sources.iter().map(|source| source.name()).zip(sources.iter().copied());
        named.chain([("switches", *switches), ("zeta", *zeta), ("pi", *pi)]).collect()
    }

    /// Whether it adds nothing to ζ and π.
    pub(crate) fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub(crate) fn weighted_switches(&self, weights: &Weights) -> Vec<f32> {
        self.switches.iter().map(|switch| weights.switches * switch).collect()
    }

    /// The weighted sum of the sources' log potentials, `steps × K`.
    pub(crate) fn weighted_evidence(
        &self,
        weights: &Weights,
        evidence: &[Vec<f32>],
        steps: usize,
    ) -> Vec<f32> {
        let known = &self.known;
        let mut emissions = vec![0.0; steps * known.len()];
        for (answer, weight) in evidence.iter().zip(&weights.sources) {
            emissions.iter_mut().zip(answer).for_each(|(sum, log)| *sum += weight * log);
        }
        // The sources know nothing of a subtask that had no labels. It gets the best known subtask's score, less a cost,
        // so that only ζ and π can favour it.
        if known.contains(&false) {
            for step in emissions.chunks_mut(known.len()) {
                let seen = step.iter().zip(known).filter(|(_, known)| **known);
                let best = seen.map(|(emission, _)| *emission).fold(f32::MIN, f32::max);
                let unseen = step.iter_mut().zip(known).filter(|(_, known)| !**known);
                unseen.for_each(|(emission, _)| *emission = best - weights.unlabelled_cost);
            }
        }
        emissions
    }

    pub(crate) fn policies_lead(&self) -> bool {
        self.weights[View::Whole as usize].policies_lead()
    }

    /// The most steps before or after a step that any source depends on.
    pub(crate) fn context(&self) -> usize {
        self.sources.iter().map(|source| source.context()).max().unwrap_or(0)
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.weights(View::Whole)).finish()
    }
}

/// A source's log potentials for each run of steps, checked to be finite and of the right length.
pub(crate) fn checked_answers(
    source: &dyn Evidence,
    runs: &[Steps<'_>],
    view: View,
) -> Result<Vec<Vec<f32>>> {
    let name = source.name();
    let answers = source.log_potentials_of_all(runs, view)?;
    ensure!(
        answers.len() == runs.len(),
        Error::Mismatch,
        "the evidence `{name}` gave {} for {} of steps",
        counted(answers.len(), "answer"),
        counted(runs.len(), "run")
    );
    for (answer, steps) in answers.iter().zip(runs) {
        let count = steps.layout.subtasks();
        ensure!(
            answer.len() == steps.len() * count,
            Error::Mismatch,
            "the evidence `{name}` gave {} for {} of {}",
            counted(answer.len(), "value"),
            counted(steps.len(), "step"),
            counted(count, "subtask")
        );
        ensure!(
            answer.iter().all(|value| value.is_finite()),
            Error::Diverged,
            "the evidence `{name}` gave a value that is not finite"
        );
    }
    Ok(answers)
}
