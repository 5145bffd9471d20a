//! Flat behaviour cloning.

use burn::tensor::Tensor;
use rand::RngExt;

use super::adam::{Adam, Decay, track};
use super::builder::Plan;
use super::crew::{Apprentice, Crew};
use super::distribution::{Gaussian, log_softmax};
use super::{Archive, Builder, Iteration, Learner, Practice, delegate_to_crew, share};
use crate::device::{matrix, take_cells};
use crate::error::Result;
use crate::inference::Viterbi;
use crate::model::{Architecture, Head, Level, Network, Spread};

const ITERATION_UPDATES: usize = 100;

/// Behaviour cloning with no subtasks: maximum likelihood for discrete actions, squared error for continuous ones.
pub struct Bc {
    crew: Crew<Adam>,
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
        };
        let crew = plan.crew(
            0,
            Viterbi,
            |agent| {
                Ok(plan.plain_layout(agent, settings.normalise)?.bounded(plan.demos, agent, Head::Gaussian))
            },
            |_, layout, rng| Network::new(layout, architecture.clone(), 0.1, rng, &plan.device),
            |_, apprentice| {
                Adam::new(apprentice.model.parameters(Level::Action), settings.learning_rate, Decay::None)
            },
        )?;
        Ok(Self { crew, updates: 0 })
    }
}

fn loss(Apprentice { model, corpus, table, rng, .. }: &mut Apprentice, batch: usize) -> Tensor<1> {
    let entries: Vec<usize> = (0..batch).map(|_| rng.random_range(0..corpus.entries.len())).collect();
    let group = table.group(entries.iter().map(|&entry| (corpus.entries[entry].row, 0)), Some(Level::Action));
    let (outputs, layout) = (table.outputs(&group, &**model, Level::Action), model.layout());
    let actions: Vec<f32> = entries.iter().flat_map(|&entry| corpus.action(entry)).copied().collect();
    if layout.is_discrete() {
        let cells =
            group.positions.iter().zip(actions).map(|(&position, action)| (position, action as usize));
        return take_cells(log_softmax(outputs), cells).mean().neg();
    }
    let actions = matrix(actions, layout.space().actions.width(), &model.device());
    let mut policy = Gaussian::new(layout.head(), group.ungroup(outputs));
    let squared_error = (policy.means.clone() - actions.clone()).square().mean();
    // The spread plays no part in acting. It is fitted around the means so that likelihoods mean something.
    policy.means = policy.means.without_autodiff();
    squared_error - policy.log_density(actions).mean()
}

impl Learner for Bc {
    delegate_to_crew!();

    fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
        let settings = self.crew.provenance.settings.bc.clone();
        let updates = ITERATION_UPDATES.min(settings.updates.saturating_sub(self.updates));
        self.crew.each(|_, apprentice, adam| {
            for _ in 0..updates {
                track(apprentice.model.parameters(Level::Action));
                let loss = loss(apprentice, settings.batch);
                apprentice
                    .tally
                    .add("action_loss", adam.step(apprentice.model.parameters(Level::Action), loss));
            }
            Ok(())
        })?;
        self.updates += updates;
        Ok(Iteration::new(self.crew.metrics()?, updates, share(self.updates, settings.updates)))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("updates", &mut self.updates)?;
        self.crew.archive(archive, |_, adam, archive| adam.archive("pi_adam", archive))
    }
}
