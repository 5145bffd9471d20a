//! Inference from the past alone, one step at a time.

use std::collections::VecDeque;

use super::batch::Form;
use super::{Batch, Forward, Inference, Potentials, Scores, SubtaskInference, weigh};
use crate::env::Observation;
use crate::error::{Error, Result};
use crate::model::{AgentModel, DataSummary, Decoder, ModelRef, Steps, View, checked_answers};
use crate::space::Action;

/// Gives each step's probabilities from that step and earlier ones alone: what a [`Filter`] would have said live.
#[derive(Clone, Copy, Debug, Default)]
pub struct Filtering;

impl SubtaskInference for Filtering {
    fn solve_batch(&self, batch: &Batch) -> Result<Vec<Inference>> {
        match &batch.0 {
            Form::Host(_) => batch.each(|table| self.solve(table)),
            Form::Device(tables) => tables.filtering(),
        }
    }

    fn solve(&self, potentials: &Potentials) -> Result<Inference> {
        let mut probabilities = Vec::with_capacity(potentials.emissions.len());
        let log_likelihood = Forward::run(potentials, |_, belief, _| {
            probabilities.extend(belief.iter().map(|&probability| probability as f32))
        })?;
        Inference::from_probabilities(potentials, probabilities, log_likelihood)
    }

    fn sees_the_future(&self) -> bool {
        false
    }
}

/// What a live filter has concluded from an episode's steps so far.
#[derive(Clone)]
struct Estimate {
    /// The recursion under ζ and π alone, which gives the likelihood.
    plain: Forward,
    /// The recursion with the decoder's evidence, which gives the belief if the model has a decoder.
    weighed: Forward,
    belief: Vec<f32>,
}

impl Estimate {
    fn uniform(count: usize) -> Self {
        Self {
            plain: Forward::default(),
            weighed: Forward::default(),
            belief: vec![1.0 / count as f32; count],
        }
    }
}

/// The result of one step, computed but not yet applied to the filter.
pub(super) struct Update<'a> {
    observation: &'a Observation,
    /// The action's values, in the user's units.
    taken: Vec<f32>,
    /// The encoded row and action.
    encoded: (Vec<f32>, Vec<f32>),
    estimate: Estimate,
}

/// Watches a live agent, and tells its subtask after each step, in constant time and memory.
#[derive(Clone)]
pub struct Filter<'a> {
    model: ModelRef<'a>,
    /// The latest encoded rows and actions: as many as the next answer depends on.
    recent: VecDeque<(Vec<f32>, Vec<f32>)>,
    estimate: Estimate,
    /// Statistics of the steps so far, over all episodes, to compare with the training data.
    seen: DataSummary,
}

impl<'a> Filter<'a> {
    /// A filter at the start of an episode.
    pub fn new(model: &'a dyn AgentModel) -> Self {
        Self {
            model: ModelRef::Borrowed(model),
            recent: VecDeque::new(),
            estimate: Estimate::uniform(model.layout().subtasks()),
            seen: DataSummary::new(model.layout().reference()),
        }
    }

    /// Makes the filter own its model, so that it can live in a struct or move to another thread. Clones of the
    /// filter share the model.
    pub fn into_owned(self) -> Filter<'static> {
        let Self { model, recent, estimate, seen } = self;
        Filter { model: model.into_owned(), recent, estimate, seen }
    }

    /// Starts a new episode.
    pub fn reset(&mut self) {
        self.recent.clear();
        self.estimate = Estimate::uniform(self.model.layout().subtasks());
        self.seen.end_trajectory();
    }

    /// The model that the filter uses.
    pub fn model(&self) -> &dyn AgentModel {
        &*self.model
    }

    /// The probability of each subtask after the latest step. They are uniform before the first step.
    pub fn probabilities(&self) -> &[f32] {
        &self.estimate.belief
    }

    pub(super) fn check(&self, observation: &Observation, action: &Action) -> Result<(), String> {
        if !observation.is_present() {
            return Ok(());
        }
        let space = self.model.layout().space();
        observation.check(space, true)?;
        space.actions.check_recorded(&action.to_values(&space.actions), observation.mask.as_deref())
    }

    /// Takes in what the agent saw and then did, and returns the probability of each subtask. An observation value
    /// may be NaN, and the action [`Action::Unknown`]. A step that fails, or from which the agent is absent, changes
    /// nothing.
    ///
    /// # Errors
    /// - [`Error::Mismatch`] if the observation, its mask or the action does not fit the model's space, if a value is
    ///   infinite, or if the action is masked out.
    /// - [`Error::Data`] if the action is impossible under every subtask.
    /// - [`Error::Diverged`] if the model's outputs are not finite, and [`Error::Device`] if they cannot be read.
    /// - Any error from a source of [`Evidence`](crate::model::Evidence).
    pub fn step(&mut self, observation: &Observation, action: &Action) -> Result<&[f32]> {
        self.check(observation, action).map_err(Error::Mismatch)?;
        if let Some(update) = self.work_out(observation, action)? {
            self.take_in(update);
        }
        Ok(self.probabilities())
    }

    /// Computes a step that has passed `check`, without changing the filter. Everything that can fail happens here, so
    /// `take_in` always succeeds. Returns `None` if the agent is absent.
    pub(super) fn work_out<'o>(
        &self,
        observation: &'o Observation,
        action: &Action,
    ) -> Result<Option<Update<'o>>> {
        if !observation.is_present() {
            return Ok(None);
        }
        let layout = self.model.layout();
        let taken = action.to_values(&layout.space().actions);
        let (previous_row, previous_action) =
            self.recent.back().map_or((&[][..], &[][..]), |(row, action)| (row, action));
        let row = layout.row(observation.into(), previous_row, previous_action);
        let action = layout.encode_action(&taken);

        let table = Scores::new(&*self.model, &row)?.table([(0, &action[..])].into_iter(), true);
        let (mut plain, mut weighed) = (self.estimate.plain.clone(), self.estimate.weighed.clone());
        plain.advance(&table, 0)?;
        let mut log_belief = &plain.log_belief;
        if let Some(decoder) = self.model.decoder() {
            let evidence = self.evidence(&decoder, &row, &action)?;
            weighed.advance(
                &weigh(&decoder, &decoder.weights[View::Past as usize], &evidence, true, &table),
                0,
            )?;
            log_belief = &weighed.log_belief;
        }
        let mut belief: Vec<f32> = log_belief.iter().map(|belief| belief.exp() as f32).collect();
        super::merge_probabilities(&mut belief, &layout.merges());
        Ok(Some(Update {
            observation,
            taken,
            encoded: (row, action),
            estimate: Estimate { plain, weighed, belief },
        }))
    }

    pub(super) fn take_in(&mut self, Update { observation, taken, encoded, estimate }: Update<'_>) {
        self.estimate = estimate;
        self.recent.push_back(encoded);
        if self.recent.len() > self.model.decoder().map_or(0, |decoder| decoder.context()).max(1) {
            self.recent.pop_front();
        }
        self.seen.add(self.model.layout().reference(), &observation.values, &observation.remainders, &taken);
    }

    /// Each source's log potentials for a new step, given as many recent steps as that source reads.
    fn evidence(&self, decoder: &Decoder, row: &[f32], action: &[f32]) -> Result<Vec<Vec<f32>>> {
        let layout = self.model.layout();
        let mut evidence = Vec::new();
        for source in &decoder.sources {
            let earlier = self.recent.iter().skip(self.recent.len().saturating_sub(source.context()));
            let earlier = earlier.map(|(row, action)| (&row[..], &action[..]));
            let encoded = earlier.chain([(row, action)]).collect();
            let steps = Steps { layout, encoded, labels: Vec::new(), mean: &[] };
            let mut answer = checked_answers(&**source, &[steps], View::Past)?.concat();
            evidence.push(answer.split_off(answer.len() - layout.subtasks()));
        }
        Ok(evidence)
    }

    /// Says how the steps so far, over all episodes, differ from the training data, if they do. A shifted origin is
    /// detected after 20 steps, and different units or a different frame rate after a few hundred.
    pub fn warning(&self) -> Option<String> {
        self.model.layout().reference().differences(&self.seen, self.model.layout().space())
    }

    /// The log probability of the episode's actions so far.
    pub fn log_likelihood(&self) -> f64 {
        self.estimate.plain.log_likelihood
    }
}
