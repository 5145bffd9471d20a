//! Inference from the past alone, one step at a time.

use std::collections::VecDeque;

use super::Forward;
use super::batch::Form;
use super::{Batch, Inference, Potentials, Scores, SubtaskInference, weigh};
use crate::env::Observation;
use crate::error::{Error, Result};
use crate::model::{AgentModel, DataSummary, Decoder, Layout, ModelRef, Steps, View, checked_answers};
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

/// What a live filter carries from step to step.
#[derive(Clone)]
struct FilterState {
    /// The latest encoded rows and actions: as many as the next answer depends on.
    recent: VecDeque<(Vec<f32>, Vec<f32>)>,
    /// The recursion under ζ and π alone, which gives the likelihood.
    plain: Forward,
    /// The recursion with the decoder's evidence, which gives the belief if the model has a decoder.
    weighed: Forward,
    belief: Vec<f32>,
}

impl FilterState {
    fn new(model: &dyn AgentModel) -> Self {
        let count = model.layout().subtasks();
        let belief = vec![1.0 / count as f32; count];
        Self { recent: VecDeque::new(), plain: Forward::default(), weighed: Forward::default(), belief }
    }

    fn step(&mut self, model: &dyn AgentModel, observation: &Observation, action: &Action) -> Result<&[f32]> {
        if !observation.is_present() {
            return Ok(&self.belief);
        }
        let layout = model.layout();
        let values = action.to_values(&layout.space().actions);
        let (previous_row, previous_action) =
            self.recent.back().map_or((&[][..], &[][..]), |(row, action)| (row, action));
        let row = layout.row(observation.into(), previous_row, previous_action);
        let action = layout.encode_action(&values);

        let plain = Scores::new(model, &row)?.table([(0, &action[..])].into_iter(), true);
        let decoder = model.decoder();
        let mut weighed = None;
        if let Some(decoder) = &decoder {
            let evidence = self.evidence(decoder, layout, &row, &action)?;
            weighed = Some(weigh(decoder, &decoder.weights[View::Past as usize], &evidence, true, &plain));
        }

        self.plain.advance(&plain, 0)?;
        let log_belief = match weighed {
            Some(weighed) => {
                self.weighed.advance(&weighed, 0)?;
                &self.weighed.log_belief
            }
            None => &self.plain.log_belief,
        };
        self.belief = log_belief.iter().map(|belief| belief.exp() as f32).collect();
        super::merge_probabilities(&mut self.belief, &layout.merges());
        self.recent.push_back((row, action));
        if self.recent.len() > decoder.map_or(0, |decoder| decoder.context()).max(1) {
            self.recent.pop_front();
        }
        Ok(&self.belief)
    }

    /// Each source's log potentials for a new step, given as many recent steps as that source reads.
    fn evidence(
        &self,
        decoder: &Decoder,
        layout: &Layout,
        row: &[f32],
        action: &[f32],
    ) -> Result<Vec<Vec<f32>>> {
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
}

/// Watches a live agent, and tells its subtask after each step, in constant time and memory.
#[derive(Clone)]
pub struct Filter<'a> {
    model: ModelRef<'a>,
    state: FilterState,
    /// Statistics of the steps so far, over all episodes, to compare with the training data.
    seen: DataSummary,
}

impl<'a> Filter<'a> {
    /// A filter at the start of an episode.
    pub fn new(model: &'a dyn AgentModel) -> Self {
        Self {
            model: ModelRef::Borrowed(model),
            state: FilterState::new(model),
            seen: DataSummary::new(model.layout().reference()),
        }
    }

    /// Makes the filter own its model, so that it can live in a struct or move to another thread. Clones of the
    /// filter share the model.
    pub fn into_owned(self) -> Filter<'static> {
        Filter { model: self.model.into_owned(), state: self.state, seen: self.seen }
    }

    /// Starts a new episode.
    pub fn reset(&mut self) {
        self.state = FilterState::new(&*self.model);
        self.seen.end_trajectory();
    }

    /// The model that the filter uses.
    pub fn model(&self) -> &dyn AgentModel {
        &*self.model
    }

    /// The probability of each subtask after the latest step. They are uniform before the first step.
    pub fn probabilities(&self) -> &[f32] {
        &self.state.belief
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
    /// may be NaN, and the action [`Action::Unknown`]. A step that is refused, or from which the agent is absent,
    /// changes nothing.
    ///
    /// # Errors
    /// - [`Error::Mismatch`] if the observation, its mask or the action does not fit the model's space, if a value is
    ///   infinite, or if the action is masked out. The step is then refused.
    /// - [`Error::Data`] if the action is impossible under every subtask.
    /// - [`Error::Diverged`] if the model's outputs are not finite, and [`Error::Device`] if they cannot be read.
    /// - Any error from a source of [`Evidence`](crate::model::Evidence).
    pub fn step(&mut self, observation: &Observation, action: &Action) -> Result<&[f32]> {
        self.check(observation, action).map_err(Error::Mismatch)?;
        let belief = self.state.step(&*self.model, observation, action)?;
        let layout = self.model.layout();
        if observation.is_present() {
            let taken = action.to_values(&layout.space().actions);
            self.seen.add(layout.reference(), &observation.values, &observation.remainders, &taken);
        }
        Ok(belief)
    }

    /// Says how the steps so far, over all episodes, differ from the training data, if they do. A shifted origin is
    /// detected after 20 steps, and different units or a different frame rate after a few hundred.
    pub fn warning(&self) -> Option<String> {
        self.model.layout().reference().differences(&self.seen, self.model.layout().space())
    }

    /// The log probability of the episode's actions so far.
    pub fn log_likelihood(&self) -> f64 {
        self.state.plain.log_likelihood
    }
}
