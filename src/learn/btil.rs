//! Bayesian team imitation learning: mean-field variational Bayes on tables.

use std::any::Any;

use rand::RngExt;
use serde::{Deserialize, Serialize};
use special::Gamma;

use super::builder::Plan;
use super::crew::{Apprentice, Crew};
use super::likelihood::Targets;
use super::{Archive, BtilSettings, Builder, Iteration, Learner, Practice, delegate_to_crew, share};
use crate::device::matrix;
use crate::error::{Error, Result, ensure};
use crate::inference::{ForwardBackward, Inference, Scores};
use crate::model::{Level, Tabular};

/// BTIL, a tabular and offline baseline for discrete actions. It suits worlds with few distinct observations.
pub struct Btil {
    crew: Crew<Posterior>,
    iterations: usize,
}

/// Dirichlet posteriors over ζ and π, for each distinct observation.
#[derive(Serialize, Deserialize)]
struct Posterior {
    zeta: Dirichlets,
    pi: Dirichlets,
    /// The observation that each of the corpus's rows is.
    numbers: Vec<usize>,
    /// The latest evidence lower bound, for each step.
    bound: Option<f64>,
}

#[derive(Serialize, Deserialize)]
struct Dirichlets {
    /// Expected counts. The prior is added to them.
    counts: Vec<f64>,
    prior: f64,
    /// The size of one distribution, and of one observation's distributions.
    width: usize,
    stride: usize,
}

impl Dirichlets {
    fn new(observations: usize, options: usize, width: usize, prior_mass: f32) -> Self {
        Self {
            counts: vec![0.0; observations * options * width],
            prior: f64::from(prior_mass) / width as f64,
            width,
            stride: options * width,
        }
    }

    /// `of(concentration) − of(total)`, for every entry.
    fn relative(&self, of: fn(f64) -> f64) -> Vec<f64> {
        let row = |counts: &[f64]| {
            let total = of(counts.iter().map(|count| count + self.prior).sum());
            counts.iter().map(|count| of(count + self.prior) - total).collect::<Vec<_>>()
        };
        self.counts.chunks(self.width).flat_map(row).collect()
    }

    /// E log θ for the given observations, and the KL divergence of all the posteriors from the prior.
    fn expected_logs(&self, numbers: &[usize]) -> (Vec<f32>, f64) {
        let logs = self.relative(Gamma::digamma);
        let log_beta = |counts: &[f64]| {
            let concentrations = counts.iter().map(|count| count + self.prior);
            concentrations.clone().map(|value| Gamma::ln_gamma(value).0).sum::<f64>()
                - Gamma::ln_gamma(concentrations.sum::<f64>()).0
        };
        let of_prior = log_beta(&vec![0.0; self.width]);
        let divergence =
            self.counts.chunks(self.width).map(|counts| of_prior - log_beta(counts)).sum::<f64>()
                + self.counts.iter().zip(&logs).map(|(count, log)| count * log).sum::<f64>();
        (
            numbers
                .iter()
                .flat_map(|number| &logs[number * self.stride..][..self.stride])
                .map(|&log| log as f32)
                .collect(),
            divergence,
        )
    }
}

impl Posterior {
    fn new(apprentice: &mut Apprentice, settings: &BtilSettings) -> Self {
        let (layout, model): (_, &dyn Any) = (apprentice.model.layout(), &*apprentice.model);
        let table: &Tabular = model.downcast_ref().expect("BTIL refuses custom models");
        let (count, rows) = (layout.subtasks(), apprentice.corpus.rows.chunks(layout.row_width()));
        let mut posterior = Self {
            zeta: Dirichlets::new(table.rows(), count + 1, count, settings.prior_mass),
            pi: Dirichlets::new(table.rows(), count, layout.action_outputs(), settings.prior_mass),
            numbers: rows.map(|row| table.number(&row[..layout.action_inputs()])).collect(),
            bound: None,
        };
        // Labels tell the subtasks apart. Without any, a random subtask for each episode must.
        let mut labels: Vec<Option<usize>> =
            apprentice.corpus.entries.iter().map(|entry| entry.label).collect();
        if labels.iter().all(Option::is_none) {
            for entries in &apprentice.corpus.episodes {
                labels[entries.clone()].fill(Some(apprentice.rng.random_range(0..count)));
            }
        }
        posterior.m_step(apprentice, &Targets::of_labels(&apprentice.corpus, count, &labels, |_| true));
        posterior
    }

    /// Forward-backward under exp(E log θ). It returns the targets, and the bound's gain since the last one.
    fn e_step(&mut self, apprentice: &Apprentice) -> Result<(Targets, f64)> {
        let ((transitions, zeta_divergence), (policies, pi_divergence)) =
            (self.zeta.expected_logs(&self.numbers), self.pi.expected_logs(&self.numbers));
        let answers = apprentice.infer(
            &Scores::from_tables(self.zeta.width, self.pi.width, transitions, policies),
            &*apprentice.inference,
        )?;
        let evidence: f64 = answers.iter().map(Inference::log_likelihood).sum();
        let bound = (evidence - zeta_divergence - pi_divergence) / apprentice.corpus.entries.len() as f64;
        let gain = self.bound.replace(bound).map_or(f64::INFINITY, |before| bound - before);
        Ok((Targets::of_answers(&apprentice.corpus, self.zeta.width, &answers, |_| true), gain))
    }

    fn m_step(&mut self, Apprentice { corpus, .. }: &Apprentice, targets: &Targets) {
        self.zeta.counts.fill(0.0);
        self.pi.counts.fill(0.0);
        for (entry, subtasks, transitions) in (0..targets.len()).map(|index| targets.get(index)) {
            let (number, action) =
                (self.numbers[corpus.entries[entry].row], corpus.action(entry)[0] as usize);
            self.zeta.counts[number * self.zeta.stride..]
                .iter_mut()
                .zip(transitions)
                .for_each(|(count, &share)| *count += f64::from(share));
            let taken = self.pi.counts[number * self.pi.stride + action..].iter_mut().step_by(self.pi.width);
            taken.zip(subtasks).for_each(|(count, &share)| *count += f64::from(share));
        }
    }

    /// Makes the posterior means the model.
    fn publish(&self, apprentice: &mut Apprentice) {
        for (level, tables) in [(Level::Subtask, &self.zeta), (Level::Action, &self.pi)] {
            for tensor in apprentice.model.parameters(level) {
                *tensor = matrix(
                    tables.relative(f64::ln).iter().map(|&log| log as f32).collect(),
                    tables.stride,
                    &tensor.device(),
                );
            }
        }
    }
}

impl Btil {
    /// Sets up `btil`.
    pub fn builder() -> Builder<Self> {
        Builder::new("btil", Self::new)
    }

    fn new(plan: &Plan<'_>) -> Result<Self> {
        ensure!(
            !plan.has_custom_models(),
            Error::Unsupported,
            "`btil` learns tables, and cannot train a custom model"
        );
        for (agent, space) in plan.demos.spaces().iter().enumerate() {
            ensure!(
                space.actions.choices().is_some(),
                Error::Unsupported,
                "`btil` needs discrete actions, and agent {} has continuous ones; use `hbc` or `dtil`",
                space.name_or(agent)
            );
        }
        let crew = plan.crew(
            0,
            ForwardBackward,
            |agent| plan.plain_layout(agent, false),
            |agent, layout, _| Tabular::new(layout, plan.demos.observed(agent), &plan.device),
            |_, apprentice| Posterior::new(apprentice, &plan.settings.btil),
        )?;
        Ok(Self { crew, iterations: 0 })
    }
}

impl Learner for Btil {
    delegate_to_crew!();

    fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
        let gains = self.crew.each(|_, apprentice, posterior| {
            let (targets, gain) = posterior.e_step(apprentice)?;
            posterior.m_step(apprentice, &targets);
            posterior.publish(apprentice);
            apprentice.tally.note("bound", posterior.bound.unwrap_or(f64::NAN));
            Ok(gain)
        })?;
        self.iterations += 1;
        let settings = &self.crew.provenance.settings.btil;
        let settled = gains.iter().all(|&gain| gain < settings.tolerance.into());
        let progress = if settled { 1.0 } else { share(self.iterations, settings.max_iterations) };
        Ok(Iteration::new(self.crew.metrics()?, 1, progress))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("iterations", &mut self.iterations)?;
        self.crew.archive(archive, |_, posterior, archive| archive.value("posterior", posterior))
    }
}
