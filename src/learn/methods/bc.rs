//! Flat behaviour cloning.

use burn::tensor::Tensor;
use rand::RngExt;

use crate::device::{matrix, take_cells};
use crate::error::{Error, Result, ensure};
use crate::inference::Viterbi;
use crate::learn::builder::Plan;
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::distribution::Gaussian;
use crate::learn::parts::roles::{Role, Roles};
use crate::learn::{
    Archive, Builder, ITERATION_UPDATES, Iteration, Learner, Practice, delegate_to_roles, share,
};
use crate::model::{Architecture, Head, Level, Network, Spread, log_choices};

/// Behaviour cloning with no subtasks: maximum likelihood for discrete actions, squared error for continuous ones.
pub struct Bc {
    roles: Roles<Adam>,
    updates: usize,
}

impl Bc {
    /// Sets up `bc`.
    pub fn builder() -> Builder<Self> {
        Builder::new("bc", Self::new).flat()
    }

    fn new(plan: &Plan<'_>) -> Result<Self> {
        let settings = &plan.settings.bc;
        let architecture = Architecture {
            hidden: settings.hidden.clone(),
            separate: false,
            logit_scale: 1.0,
            spread: Spread::Free(-5.0, 2.0),
            factored: false,
        };
        let roles = plan.one_role_each(
            0,
            Viterbi,
            |agent| {
                Ok(plan.plain_layout(agent, settings.normalise)?.bounded(plan.demos, agent, Head::Gaussian))
            },
            |_, layout, rng| Network::new(layout, architecture.clone(), 0.1, rng, &plan.device),
            |role| Adam::new(role.model.parameters(Level::Action), settings.learning_rate, Decay::None),
        )?;
        for (role, _) in &roles.all {
            ensure!(
                (0..role.corpus.entries.len()).any(|entry| role.corpus.has_whole_action(entry)),
                Error::Unsupported,
                "`bc` learns from whole actions, and each of agent {}'s lacks a value; use `dtil` or `hbc`",
                role.model.layout().space().name_or(role.info.members[0])
            );
        }
        Ok(Self { roles, updates: 0 })
    }
}

fn loss(Role { model, corpus, table, rng, .. }: &mut Role, batch: usize) -> Tensor<1> {
    let drawn = std::iter::repeat_with(|| rng.random_range(0..corpus.entries.len()));
    let entries: Vec<usize> = drawn.filter(|&entry| corpus.has_whole_action(entry)).take(batch).collect();
    let group =
        table.group(entries.iter().map(|&entry| (corpus.entries[entry].row(), 0)), Some(Level::Action));
    let outputs = table.outputs(&group, &**model, Level::Action);
    let layout = model.layout();
    let actions: Vec<f32> = entries.iter().flat_map(|&entry| corpus.action(entry)).copied().collect();
    if layout.is_discrete() {
        let space = &layout.space().actions;
        let rows = group.positions.iter().flat_map(|&position| std::iter::repeat_n(position, space.width()));
        let cells = rows.zip(actions).map(|(position, action)| (position, action as usize));
        return take_cells(log_choices(space, outputs), cells).mean().neg();
    }
    let actions = matrix(actions, layout.space().actions.width(), &model.device());
    let mut policy = Gaussian::new(layout.head(), group.ungroup(outputs));
    let squared_error = (policy.means.clone() - actions.clone()).square().mean();
    // The spread plays no part in acting. It is fitted around the means so that likelihoods mean something.
    policy.means = policy.means.without_autodiff();
    squared_error - policy.log_density(actions).mean()
}

impl Learner for Bc {
    delegate_to_roles!();

    fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
        let settings = self.roles.provenance.settings.bc.clone();
        let updates = ITERATION_UPDATES.min(settings.updates.saturating_sub(self.updates));
        self.roles.each(|role, adam| {
            for _ in 0..updates {
                track(role.model.parameters(Level::Action));
                let loss = loss(role, settings.batch);
                role.tally.add("action_loss", adam.step(role.model.parameters(Level::Action), loss));
            }
            Ok(())
        })?;
        self.updates += updates;
        Ok(Iteration::new(self.roles.metrics()?, updates, share(self.updates, settings.updates)))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("updates", &mut self.updates)?;
        self.roles.archive(archive, |_, adam, archive| adam.archive("pi_adam", archive))
    }
}
