//! Inference from the past alone, one step at a time.

use std::collections::VecDeque;

use super::batch::Form;
use super::potentials::no_path;
use super::{Batch, Inference, Potentials, Scores, SubtaskInference, weigh};
use crate::env::Observation;
use crate::error::{Error, Result};
use crate::model::{AgentModel, Held, Profile, Steps, View, checked_answers};
use crate::numeric::log_sum_exp;
use crate::space::Action;

/// The forward recursion, in logs so that no run of unlikely steps can underflow it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Forward {
    /// log P(subtask | steps so far). Empty before the first.
    pub log_belief: Vec<f64>,
    pub log_likelihood: f64,
    steps: usize,
}

impl Forward {
    /// Runs over a whole table, and returns its log-likelihood. At each step, `visit` is shown the probability of
    /// each subtask before the action is seen, that after, and the log probability of the action given the past.
    pub fn run(potentials: &Potentials, mut visit: impl FnMut(&[f64], &[f64], f64)) -> Result<f64> {
        if let Some(factored) = &potentials.factored {
            return factored.filter(potentials, visit);
        }
        let (mut forward, exp) =
            (Self::default(), |logs: &[f64]| logs.iter().map(|log| log.exp()).collect::<Vec<_>>());
        for step in 0..potentials.steps() {
            let predicted =
                forward.predict(potentials.all_transitions(step, &mut Vec::new()), potentials.subtasks());
            let evidence = forward.update(predicted.clone(), potentials.emissions(step))?;
            visit(&exp(&predicted), &exp(&forward.log_belief), evidence);
        }
        Ok(forward.log_likelihood)
    }

    /// log P(subtask) at a new step, before its action is seen.
    fn predict(&self, transitions: &[f32], count: usize) -> Vec<f64> {
        let into = |subtask: usize| {
            let arrivals = self.log_belief.iter().zip(transitions.chunks(count));
            log_sum_exp(arrivals.map(move |(belief, row)| belief + f64::from(row[subtask])))
        };
        match self.steps {
            0 => transitions[count * count..].iter().map(|&start| start.into()).collect(),
            _ => (0..count).map(into).collect(),
        }
    }

    /// Takes in one step of a table, and returns the log probability of its action given the past.
    pub(super) fn advance(&mut self, potentials: &Potentials, step: usize) -> Result<f64> {
        let predicted =
            self.predict(potentials.all_transitions(step, &mut Vec::new()), potentials.subtasks());
        self.update(predicted, potentials.emissions(step))
    }

    fn update(&mut self, mut belief: Vec<f64>, emissions: &[f32]) -> Result<f64> {
        belief.iter_mut().zip(emissions).for_each(|(belief, &emission)| *belief += f64::from(emission));
        let evidence = log_sum_exp(belief.iter().copied());
        if evidence == f64::NEG_INFINITY {
            return Err(no_path(self.steps));
        }
        belief.iter_mut().for_each(|belief| *belief -= evidence);
        *self = Self {
            log_belief: belief,
            log_likelihood: self.log_likelihood + evidence,
            steps: self.steps + 1,
        };
        Ok(evidence)
    }
}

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
            probabilities.extend(belief.iter().map(|&share| share as f32))
        })?;
        Inference::from_probabilities(potentials, probabilities, log_likelihood)
    }

    fn sees_the_future(&self) -> bool {
        false
    }
}

/// What a live filter carries from step to step.
#[derive(Clone)]
struct Watch {
    /// The latest encoded rows and actions: as many as the next answer depends on.
    recent: VecDeque<(Vec<f32>, Vec<f32>)>,
    /// Under ζ and π alone, which gives the likelihood.
    plain: Forward,
    /// With the decoder's evidence.
    weighed: Forward,
    belief: Vec<f32>,
}

impl Watch {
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
        let (decoder, mut weighed) = (model.decoder(), None);
        if let Some(decoder) = &decoder {
            let mut testimony = Vec::new();
            for source in &decoder.sources {
                let earlier = self.recent.iter().skip(self.recent.len().saturating_sub(source.context()));
                let earlier = earlier.map(|(row, action)| (&row[..], &action[..]));
                let encoded = earlier.chain([(&row[..], &action[..])]).collect();
                let steps = Steps { layout, encoded, labels: Vec::new(), mean: &[] };
                let mut answer = checked_answers(&**source, &[steps], View::Past)?.concat();
                testimony.push(answer.split_off(answer.len() - layout.subtasks()));
            }
            weighed = Some(weigh(decoder, &decoder.weights[View::Past as usize], &testimony, true, &plain));
        }

        self.plain.advance(&plain, 0)?;
        let deciding = match weighed {
            Some(weighed) => self.weighed.advance(&weighed, 0).map(|_| &self.weighed)?,
            None => &self.plain,
        };
        self.belief = deciding.log_belief.iter().map(|belief| belief.exp() as f32).collect();
        super::merge_shares(&mut self.belief, &layout.merges());
        self.recent.push_back((row, action));
        if self.recent.len() > decoder.map_or(0, |decoder| decoder.context()).max(1) {
            self.recent.pop_front();
        }
        Ok(&self.belief)
    }
}

/// Watches a live agent, and tells its subtask after each step, in constant time and memory.
#[derive(Clone)]
pub struct Filter<'a> {
    model: Held<'a>,
    watch: Watch,
    /// What it has been shown, over all episodes.
    seen: Profile,
}

impl<'a> Filter<'a> {
    /// A filter at the start of an episode.
    pub fn new(model: &'a dyn AgentModel) -> Self {
        Self {
            model: Held::Borrowed(model),
            watch: Watch::new(model),
            seen: Profile::new(model.layout().reference()),
        }
    }

    /// The same filter with a model of its own, so that it can live in a struct or move to another thread. Its
    /// clones share the model.
    pub fn into_owned(self) -> Filter<'static> {
        Filter { model: self.model.into_owned(), watch: self.watch, seen: self.seen }
    }

    /// Starts a new episode.
    pub fn reset(&mut self) {
        self.watch = Watch::new(&*self.model);
        self.seen.end_trajectory();
    }

    /// The model that it watches by.
    pub fn model(&self) -> &dyn AgentModel {
        &*self.model
    }

    /// The probability of each subtask after the latest step. They are even before the first.
    pub fn probabilities(&self) -> &[f32] {
        &self.watch.belief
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
    pub fn step(&mut self, observation: &Observation, action: &Action) -> Result<&[f32]> {
        self.check(observation, action).map_err(Error::Mismatch)?;
        let (belief, layout) = (self.watch.step(&*self.model, observation, action)?, self.model.layout());
        if observation.is_present() {
            let taken = action.to_values(&layout.space().actions);
            self.seen.add(layout.reference(), &observation.values, &observation.remainders, &taken);
        }
        Ok(belief)
    }

    /// Says how the steps so far, of all episodes, are unlike the training data, if they are. Another origin shows
    /// after 20 steps, and other units or another frame rate after some hundreds.
    pub fn warning(&self) -> Option<String> {
        self.model.layout().reference().differences(&self.seen, self.model.layout().space())
    }

    /// The log probability of the episode's actions so far.
    pub fn log_likelihood(&self) -> f64 {
        self.watch.plain.log_likelihood
    }
}
