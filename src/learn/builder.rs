//! Setting up a built-in learner.

use std::sync::Arc;

use burn::tensor::Device;

use super::crew::{Apprentice, Crew};
use super::table::Table;
use super::tally::Tally;
use super::{Provenance, Settings};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::inference::{Corpus, SubtaskInference};
use crate::limits;
use crate::model::{AgentModel, Layout, Level, Mind, check_shapes};
use crate::random::{self, Generator, Stream};

type ModelFactory = Box<dyn Fn(usize, Layout) -> Result<Box<dyn AgentModel>>>;

/// Sets up the learner `L`. Get one from its `builder` function, such as [`Dtil::builder`](super::Dtil::builder).
#[must_use]
pub struct Builder<L> {
    choices: Choices,
    make: fn(&Plan<'_>) -> Result<L>,
}

#[derive(Default)]
struct Choices {
    algorithm: &'static str,
    flat: bool,
    seed: u64,
    subtasks: Option<Vec<usize>>,
    settings: Option<Settings>,
    inference: Option<Arc<dyn SubtaskInference>>,
    models: Option<ModelFactory>,
}

/// A builder's choices, checked against the data.
pub(super) struct Plan<'a> {
    pub demos: &'a Demonstrations,
    pub device: Device,
    pub settings: Settings,
    pub subtasks: Vec<usize>,
    choices: Choices,
}

impl<L> Builder<L> {
    pub(super) fn new(algorithm: &'static str, make: fn(&Plan<'_>) -> Result<L>) -> Self {
        Self { choices: Choices { algorithm, ..Choices::default() }, make }
    }

    /// For an algorithm with one subtask, which ignores labels and subtask counts.
    pub(super) fn flat(mut self) -> Self {
        self.choices.flat = true;
        self
    }

    /// Gives every agent this many subtasks. By default each has as many as its space says, or its labels show.
    pub fn subtasks(self, count: usize) -> Self {
        self.subtasks_by_agent([count])
    }

    /// Gives each agent its own number of subtasks.
    pub fn subtasks_by_agent(mut self, counts: impl Into<Vec<usize>>) -> Self {
        self.choices.subtasks = Some(counts.into());
        self
    }

    /// The seed that fixes the whole run. It is 0 by default.
    pub fn seed(mut self, seed: u64) -> Self {
        self.choices.seed = seed;
        self
    }

    /// Replaces the default, [`Settings::for_spaces`].
    pub fn settings(mut self, settings: Settings) -> Self {
        self.choices.settings = Some(settings);
        self
    }

    /// Runs the E-step with your own inference.
    pub fn inference(mut self, inference: impl SubtaskInference + 'static) -> Self {
        self.choices.inference = Some(Arc::new(inference));
        self
    }

    /// Trains your own models. `make` is given each agent's number, and the layout that its model must keep.
    pub fn models(mut self, make: impl Fn(usize, Layout) -> Result<Box<dyn AgentModel>> + 'static) -> Self {
        self.choices.models = Some(Box::new(make));
        self
    }

    /// Checks everything, and puts the demonstrations and the untrained models on the device.
    pub fn build(mut self, demos: &Demonstrations, device: &Device) -> Result<L> {
        let settings = self.choices.settings.take().unwrap_or_else(|| Settings::for_spaces(&demos.spaces()));
        settings.validate()?;
        let subtasks = if self.choices.flat {
            vec![1; demos.agent_count()]
        } else {
            subtask_counts(self.choices.subtasks.take(), demos)?
        };
        (self.make)(&Plan {
            demos,
            device: device.clone().without_autodiff(),
            settings,
            subtasks,
            choices: self.choices,
        })
    }
}

fn subtask_counts(asked: Option<Vec<usize>>, demos: &Demonstrations) -> Result<Vec<usize>> {
    let agents = demos.agent_count();
    if let Some(given) = asked.as_ref().map(Vec::len) {
        ensure!(
            given == 1 || given == agents,
            Error::Settings,
            "there are {given} subtask counts for {agents} agents; give one, or one for each"
        );
    }
    let count = |(agent, space): (usize, &crate::space::AgentSpace)| {
        let shown = demos.labelled_subtasks(agent).max(demos.subtask_names(agent).len());
        let count = asked
            .as_ref()
            .map(|asked| asked[agent % asked.len()])
            .or(space.subtasks)
            .or((shown > 0).then_some(shown));
        let count = count.ok_or_else(|| {
            let name = space.name_or(agent);
            Error::Settings(format!(
                "agent {name} has no subtask labels to count; set `--subtasks` to a number, or to `auto`"
            ))
        })?;
        ensure!(
            (1..=limits::SUBTASKS).contains(&count),
            Error::Settings,
            "subtasks is {count}; the limits are 1 and {}",
            limits::SUBTASKS
        );
        Ok(count)
    };
    demos.spaces().iter().enumerate().map(count).collect()
}

impl Plan<'_> {
    /// An agent's layout with raw observations, or scaled ones with no memory.
    pub fn plain_layout(&self, agent: usize, normalise: bool) -> Result<Layout> {
        let layout = Layout::raw(self.demos, agent, self.subtasks[agent])?;
        Ok(if normalise { layout.scaled(self.demos, agent, false) } else { layout })
    }

    pub fn has_custom_models(&self) -> bool {
        self.choices.models.is_some()
    }

    /// An apprentice for each agent, with the user's models and inference where there are any.
    pub fn crew<M: AgentModel, S>(
        &self,
        spare_rows: usize,
        inference: impl SubtaskInference + 'static,
        layout: impl Fn(usize) -> Result<Layout>,
        model: impl Fn(usize, Layout, &mut Generator) -> M,
        state: impl Fn(usize, &mut Apprentice) -> S,
    ) -> Result<Crew<S>> {
        let inference = self.choices.inference.clone().unwrap_or_else(|| Arc::new(inference));
        let member = |agent: usize| {
            let (layout, mut rng) =
                (layout(agent)?, random::generator(self.choices.seed, Stream::Agent, agent));
            // With one subtask, labels can say nothing.
            let trajectories = self.demos.episodes().map(|episode| episode.agent(agent));
            let corpus = Corpus::new(
                &layout,
                trajectories.map(|one| if layout.subtasks() == 1 { one.without_labels() } else { one }),
            )?;
            ensure!(
                !corpus.entries.is_empty(),
                Error::data,
                "agent {} is absent from every step, so there is nothing to learn from",
                layout.space().name_or(agent)
            );
            let table = Table::new(&layout, &corpus.rows, spare_rows, &self.device)?;
            let model = match &self.choices.models {
                Some(make) => self.checked(make(agent, layout.clone())?, &layout)?,
                None => Box::new(model(agent, layout, &mut rng)),
            };
            let (tally, inference, mind) = (Tally::default(), inference.clone(), Mind::default());
            let mut apprentice =
                Apprentice { model, corpus, table, rng, tally, inference, mind, primed: false };
            let state = state(agent, &mut apprentice);
            Ok((apprentice, state))
        };
        let members = (0..self.demos.agent_count()).map(member).collect::<Result<_>>()?;
        let provenance = Provenance::new(self.choices.algorithm, self.choices.seed, self.demos);
        Ok(Crew {
            members,
            provenance: Provenance {
                subtasks: self.subtasks.clone(),
                settings: self.settings.clone(),
                ..provenance
            },
        })
    }

    fn checked(&self, mut model: Box<dyn AgentModel>, layout: &Layout) -> Result<Box<dyn AgentModel>> {
        ensure!(
            model.layout() == layout,
            Error::Mismatch,
            "a custom model must keep the layout that it is given"
        );
        ensure!(
            model.device().without_autodiff() == self.device,
            Error::Mismatch,
            "a custom model must be on the learner's device"
        );
        let trainable =
            [Level::Subtask, Level::Action].into_iter().any(|level| !model.parameters(level).is_empty());
        ensure!(
            trainable,
            Error::Unsupported,
            "the custom model has nothing to train; implement `AgentModel::parameters`"
        );
        check_shapes(&*model).map(|()| model)
    }
}
