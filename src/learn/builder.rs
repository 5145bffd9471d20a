//! Setting up a built-in learner.

use std::sync::Arc;

use burn::tensor::Device;

use super::parts::roles::{Membership, Role, Roles, agents_of};
use super::{Provenance, Settings, Sharing, footprint};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::inference::SubtaskInference;
use crate::limits;
use crate::model::{
    AgentModel, Cast, Evidence, Layout, Level, Memory, Team, check_shapes, have_like_weights,
};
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
    evidence: Vec<Box<dyn Evidence>>,
    sharing: Sharing,
    start: Option<Team>,
}

/// A builder's choices, checked against the data.
pub(crate) struct Plan<'a> {
    pub demos: &'a Demonstrations,
    pub device: Device,
    pub settings: Settings,
    pub subtasks: Vec<usize>,
    /// Whether the user or the environment fixed each agent's count, rather than its labels.
    pub fixed_counts: Vec<bool>,
    pub provenance: Provenance,
    /// The team to start from, cast for the demonstrations.
    pub cast: Option<Cast>,
    choices: Choices,
}

impl<L> Builder<L> {
    pub(crate) fn new(algorithm: &'static str, make: fn(&Plan<'_>) -> Result<L>) -> Self {
        Self { choices: Choices { algorithm, ..Choices::default() }, make }
    }

    /// For an algorithm with one subtask, which ignores labels and subtask counts.
    pub(crate) fn flat(mut self) -> Self {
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

    /// Says which agents share a model. `dtil-paper` and the baselines keep one model for each agent.
    pub fn roles(mut self, sharing: Sharing) -> Self {
        self.choices.sharing = sharing;
        self
    }

    /// Starts `dtil` or `hbc` from an earlier team's roles, scaling, names and weights, so that a round of new
    /// labels takes less time. The labels may bring new subtasks, and may use the subtasks' old names.
    pub fn starting_from(mut self, team: Team) -> Self {
        self.choices.start = Some(team);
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

    /// Adds a source to each role's [`Decoder`](crate::model::Decoder), for `dtil` and `hbc`. Held-out labels
    /// decide how much it counts.
    pub fn evidence(mut self, source: impl Evidence) -> Self {
        self.choices.evidence.push(Box::new(source));
        self
    }

    /// Checks everything, and makes the untrained models on the device. `dtil` and `hbc` also settle their roles
    /// here, which may take a second or two.
    ///
    /// # Errors
    /// [`Error::Settings`] if a setting is out of range, or nothing says how many subtasks an agent has. [`Error::Data`]
    /// if a label is too high for that number. [`Error::Unsupported`] if this learner cannot take a choice, the actions,
    /// or data of this size. [`Error::Mismatch`] if an earlier team or a custom model does not fit the data.
    pub fn build(mut self, demos: &Demonstrations, device: &Device) -> Result<L> {
        let settings = self.choices.settings.take().unwrap_or_else(|| Settings::for_spaces(&demos.spaces()));
        settings.validate()?;
        let (algorithm, asked) = (self.choices.algorithm, self.choices.subtasks.take());
        let learns_by_role = ["dtil", "hbc"].contains(&algorithm);
        ensure!(
            learns_by_role || !matches!(self.choices.sharing, Sharing::Named(_)),
            Error::Unsupported,
            "`{algorithm}` keeps one model for each agent; only `dtil` and `hbc` take roles"
        );
        ensure!(
            learns_by_role || self.choices.start.is_none(),
            Error::Unsupported,
            "`{algorithm}` always starts afresh; only `dtil` and `hbc` start from an earlier model"
        );
        ensure!(
            learns_by_role || self.choices.evidence.is_empty(),
            Error::Unsupported,
            "`{algorithm}` decodes by ζ and π alone; only `dtil` and `hbc` take evidence"
        );
        let mut names = vec!["networks", "gaussians", "trees", "switches", "zeta", "pi"];
        for name in self.choices.evidence.iter().map(|source| source.name()) {
            ensure!(
                !names.contains(&name),
                Error::Settings,
                "the name `{name}` is taken; give each source of evidence its own"
            );
            names.push(name);
        }
        let provenance = Provenance::new(algorithm, self.choices.seed, demos);
        let mut demos = demos.clone();
        if !self.choices.flat {
            demos = demos.with_subtask_counts(asked.as_deref().unwrap_or_default()).without_unused_numbers();
        }
        if let Some(team) = &self.choices.start {
            demos = team.with_own_columns(demos)?;
        }
        let cast = self.choices.start.as_ref().map(|team| Cast::new(team, demos.clone())).transpose()?;
        let fixed_counts =
            demos.spaces().iter().map(|space| asked.is_some() || space.subtasks.is_some()).collect();
        let subtasks = if self.choices.flat {
            vec![1; demos.agent_count()]
        } else {
            subtask_counts(asked, &demos, cast.as_ref().map(|cast| &cast.team))?
        };
        let provenance = Provenance {
            subtasks: subtasks.clone(),
            settings: settings.clone(),
            roles: if learns_by_role { self.choices.sharing.clone() } else { Sharing::Auto },
            start_sha256: self.choices.start.as_ref().map(Team::digest).transpose()?,
            ..provenance
        };
        let device = device.clone().without_autodiff();
        (self.make)(&Plan {
            demos: &demos,
            device,
            settings,
            subtasks,
            fixed_counts,
            provenance,
            cast,
            choices: self.choices,
        })
    }
}

/// How many subtasks an agent has, if its space says so or its labels show it.
pub(crate) fn shown_subtask_count(demos: &Demonstrations, agent: usize) -> Option<usize> {
    let labelled = demos.labelled_subtasks(agent).max(demos.subtask_names(agent).len());
    demos.space(agent).subtasks.or((labelled > 0).then_some(labelled))
}

fn subtask_counts(
    asked: Option<Vec<usize>>,
    demos: &Demonstrations,
    earlier: Option<&Team>,
) -> Result<Vec<usize>> {
    let (agents, spaces) = (demos.agent_count(), demos.spaces());
    if let Some(given) = asked.as_ref().map(Vec::len) {
        ensure!(
            given == 1 || given == agents,
            Error::Settings,
            "there are {given} subtask counts for {}; give one, or one for each",
            crate::text::counted(agents, "agent")
        );
    }
    let own = |agent: usize| {
        let asked = asked.as_ref().map(|asked| asked[agent % asked.len()]);
        asked.or_else(|| shown_subtask_count(demos, agent))
    };
    let own: Vec<Option<usize>> = (0..agents).map(own).collect();
    let count = |agent: usize| {
        let name = spaces[agent].name_or(agent);
        let of_role = (0..agents)
            .filter(|&other| spaces[other].role == spaces[agent].role)
            .filter_map(|other| own[other]);
        let count = (own[agent].or(of_role.max()).or(own.iter().flatten().copied().max()))
            .or(earlier.and_then(|team| team.agent_named(&name)).map(|model| model.layout().subtasks()))
            .ok_or_else(|| {
                Error::Settings(format!(
                    "agent {name} has no subtask labels to count; give its number of `subtasks`"
                ))
            })?;
        ensure!(
            (1..=limits::SUBTASKS).contains(&count),
            Error::Settings,
            "subtasks is {count}; the limits are 1 and {}",
            limits::SUBTASKS
        );
        if count > 1 {
            demos.check_labels_below(agent, count)?;
        }
        Ok(count)
    };
    (0..agents).map(count).collect()
}

impl Plan<'_> {
    /// An agent's layout with raw observations, or scaled ones with no memory.
    pub fn plain_layout(&self, agent: usize, normalise: bool) -> Result<Layout> {
        let layout = Layout::raw(self.demos, agent, self.subtasks[agent])?;
        Ok(if normalise { layout.scaled(self.demos, &[agent], Memory::None) } else { layout })
    }

    pub fn has_custom_models(&self) -> bool {
        self.choices.models.is_some()
    }

    pub fn evidence(&self) -> &[Box<dyn Evidence>] {
        &self.choices.evidence
    }

    /// The user's model for each agent. Empty if the built-in ones serve.
    pub fn custom_models(&self, memberships: &[Membership]) -> Result<Vec<Box<dyn AgentModel>>> {
        let Some(make) = &self.choices.models else { return Ok(Vec::new()) };
        let mut models = Vec::new();
        for (number, agent) in agents_of(memberships, self.demos).into_iter().enumerate() {
            models.push(self.checked(make(number, agent.layout.clone())?, &agent.layout)?);
        }
        for members in memberships.iter().map(|membership| &membership.info.members) {
            for &member in &members[1..] {
                let [first, own] = [members[0], member].map(|agent| self.demos.space(agent).name_or(agent));
                ensure!(
                    have_like_weights(&*models[members[0]], &*models[member]),
                    Error::Mismatch,
                    "agents {first} and {own} have one role, but their custom models' tensors differ"
                );
            }
        }
        Ok(models)
    }

    pub fn start(&self) -> Option<&Team> {
        self.choices.start.as_ref()
    }

    /// Fails if an agent's action has several discrete parts.
    pub fn refuse_several_parts(&self) -> Result<()> {
        for (agent, space) in self.demos.spaces().iter().enumerate() {
            ensure!(
                space.actions.parts().count() <= 1,
                Error::Unsupported,
                "`{}` takes one discrete choice a step, and agent {} has {}; use `dtil`, `hbc` or `bc`",
                self.choices.algorithm,
                space.name_or(agent),
                space.actions
            );
        }
        Ok(())
    }

    /// A role for each agent.
    pub fn one_role_each<M: AgentModel, S>(
        &self,
        spare_rows: usize,
        inference: impl SubtaskInference + 'static,
        layout: impl Fn(usize) -> Result<Layout>,
        model: impl Fn(usize, Layout, &mut Generator) -> M,
        state: impl Fn(&mut Role) -> S,
    ) -> Result<Roles<S>> {
        let alone = |agent: usize| Ok(Membership::alone(agent, layout(agent)?));
        let memberships: Vec<Membership> = (0..self.demos.agent_count()).map(alone).collect::<Result<_>>()?;
        self.roles(&memberships, spare_rows, inference, model, state)
    }

    /// The roles, with the user's models and inference where there are any.
    pub fn roles<M: AgentModel, S>(
        &self,
        memberships: &[Membership],
        spare_rows: usize,
        inference: impl SubtaskInference + 'static,
        model: impl Fn(usize, Layout, &mut Generator) -> M,
        state: impl Fn(&mut Role) -> S,
    ) -> Result<Roles<S>> {
        let inference = self.choices.inference.clone().unwrap_or_else(|| Arc::new(inference));
        let mut agents = agents_of(memberships, self.demos);
        let mut all = Vec::new();
        let (mut corpora, mut bytes) = (Vec::new(), 0.0);
        for membership in memberships {
            let corpus = membership.corpus(self.demos)?;
            bytes += footprint::of_role(
                self.choices.algorithm,
                &self.settings,
                &membership.layout,
                &corpus,
                spare_rows,
            );
            footprint::check(bytes)?;
            corpora.push(corpus);
        }
        agents
            .iter_mut()
            .zip(self.custom_models(memberships)?)
            .for_each(|(agent, model)| agent.custom = Some(model));
        for (number, (membership, corpus)) in memberships.iter().zip(corpora).enumerate() {
            let members = &membership.info.members;
            let mut rng = random::generator(self.choices.seed, Stream::Agent, members[0]);
            let built_in =
                || Box::new(model(number, membership.layout.clone(), &mut rng)) as Box<dyn AgentModel>;
            let model = agents[members[0]].custom.clone().unwrap_or_else(built_in);
            let role = Role::new(model, corpus, spare_rows, rng, inference.clone())?;
            let mut role =
                Role { info: membership.info.clone(), is_custom: self.has_custom_models(), ..role };
            let state = state(&mut role);
            all.push((role, state));
        }
        let label_files = self.demos.labels_by_file().iter().map(|(file, _)| file.digest.clone()).collect();
        Ok(Roles {
            all,
            agents,
            provenance: self.provenance.clone(),
            columns: self.demos.columns().cloned(),
            label_files,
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
