//! Bayesian team imitation learning: mean-field variational Bayes on tables.

use rand::RngExt;
use serde::{Deserialize, Serialize};
use special::Gamma;

use crate::device::matrix;
use crate::error::{Error, Result, ensure};
use crate::inference::{Batch, Corpus, ForwardBackward, Inference, Potentials, Scores, Stretch};
use crate::learn::builder::Plan;
use crate::learn::parts::roles::{Role, Roles};
use crate::learn::{Archive, BtilSettings, Builder, Iteration, Learner, Practice, delegate_to_roles, share};
use crate::model::{AgentModel, Level, Tabular};

/// BTIL, a tabular and offline baseline for discrete actions. It suits worlds with few distinct observations.
pub struct Btil {
    roles: Roles<Posterior>,
    iterations: usize,
}

/// Dirichlet posteriors over ζ and π, for each distinct observation.
#[derive(Serialize, Deserialize)]
struct Posterior {
    zeta: Dirichlets,
    pi: Dirichlets,
    /// For each of the corpus's rows, the number of its distinct observation.
    numbers: Vec<usize>,
    /// The latest evidence lower bound, per step.
    bound: Option<f64>,
}

/// A Dirichlet distribution for each observation and each subtask that is conditioned on.
#[derive(Serialize, Deserialize)]
struct Dirichlets {
    /// Expected counts. The prior is added to them.
    counts: Vec<f64>,
    prior: f64,
    /// The number of outcomes in one distribution.
    width: usize,
    /// The number of counts for one observation: `width` for each subtask that is conditioned on.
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

    /// `function(concentration) − function(its distribution's total)`, for every entry.
    fn relative(&self, function: fn(f64) -> f64) -> Vec<f64> {
        let row = |counts: &[f64]| {
            let total = function(counts.iter().map(|count| count + self.prior).sum());
            counts.iter().map(|count| function(count + self.prior) - total).collect::<Vec<_>>()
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
        let prior_log_beta = log_beta(&vec![0.0; self.width]);
        let normalisers: f64 =
            self.counts.chunks(self.width).map(|counts| prior_log_beta - log_beta(counts)).sum();
        let weighted_logs: f64 = self.counts.iter().zip(&logs).map(|(count, log)| count * log).sum();
        let selected = numbers.iter().flat_map(|number| &logs[number * self.stride..][..self.stride]);
        (selected.map(|&log| log as f32).collect(), normalisers + weighted_logs)
    }
}

impl Posterior {
    fn new(role: &mut Role, table: &Tabular, settings: &BtilSettings) -> Self {
        let layout = role.model.layout();
        let count = layout.subtasks();
        let rows = role.corpus.rows.chunks(layout.row_width());
        let mut posterior = Self {
            zeta: Dirichlets::new(table.rows(), count + 1, count, settings.prior_mass),
            pi: Dirichlets::new(table.rows(), count, layout.action_outputs(), settings.prior_mass),
            numbers: rows.map(|row| table.number(&row[..layout.action_inputs()])).collect(),
            bound: None,
        };
        // The labels break the symmetry between subtasks. Without any, each episode gets a random subtask.
        let mut labels: Vec<Option<usize>> = role.corpus.labels(0..role.corpus.entries.len()).collect();
        if labels.iter().all(Option::is_none) {
            for entries in &role.corpus.trajectories {
                labels[entries.clone()].fill(Some(role.rng.random_range(0..count)));
            }
        }
        for entries in &role.corpus.trajectories {
            for (entry, label) in entries.clone().filter_map(|entry| Some((entry, labels[entry]?))) {
                let previous = if entry == entries.start { Some(count) } else { labels[entry - 1] };
                posterior.count(&role.corpus, entry, label, 1.0, previous.map(|previous| (previous, 1.0)));
            }
        }
        posterior
    }

    /// Adds `weight` to the counts of a subtask at an entry. `previous` has each subtask that may have come before,
    /// with its probability.
    fn count(
        &mut self,
        corpus: &Corpus,
        entry: usize,
        subtask: usize,
        weight: f32,
        previous: impl IntoIterator<Item = (usize, f32)>,
    ) {
        let number = self.numbers[corpus.entries[entry].row()];
        let action = corpus.action(entry)[0];
        for (previous, probability) in previous {
            self.zeta.counts[number * self.zeta.stride + previous * self.zeta.width + subtask] +=
                f64::from(weight * probability);
        }
        if !action.is_nan() {
            self.pi.counts[number * self.pi.stride + subtask * self.pi.width + action as usize] +=
                f64::from(weight);
        }
    }

    fn count_expected(&mut self, corpus: &Corpus, stretch: Stretch, table: &Potentials, answer: &Inference) {
        for (step, entry) in stretch.entries.enumerate() {
            for (subtask, &weight) in answer.probabilities(step).iter().enumerate() {
                if step == 0 {
                    self.count(corpus, entry, subtask, weight, [(table.subtasks(), 1.0)]);
                } else {
                    let previous = answer.previous_probabilities(table, step, subtask);
                    self.count(corpus, entry, subtask, weight, previous.into_iter().enumerate());
                }
            }
        }
    }

    /// Forward-backward under exp(E log θ), whose expected counts become the new posterior. It returns the
    /// bound's gain since the last update.
    fn update(&mut self, Role { corpus, inference, model, .. }: &Role) -> Result<f64> {
        let (transitions, zeta_divergence) = self.zeta.expected_logs(&self.numbers);
        let (policies, pi_divergence) = self.pi.expected_logs(&self.numbers);
        let scores = Scores::from_tables(self.zeta.width, self.pi.width, transitions, policies);
        self.zeta.counts.fill(0.0);
        self.pi.counts.fill(0.0);
        let mut evidence = 0.0;
        for stretches in corpus.batches(&**model) {
            let tables: Vec<_> =
                stretches.iter().map(|stretch| scores.potentials(corpus, stretch.trajectory)).collect();
            let mut batch = Batch::suited_to(tables.clone(), &model.device());
            let answers = corpus.solve(&mut batch, &stretches, &**inference)?;
            for ((stretch, table), answer) in stretches.into_iter().zip(&tables).zip(answers) {
                evidence += answer.log_likelihood();
                self.count_expected(corpus, stretch, table, &answer);
            }
        }
        let bound = (evidence - zeta_divergence - pi_divergence) / corpus.entries.len() as f64;
        Ok(self.bound.replace(bound).map_or(f64::INFINITY, |before| bound - before))
    }

    /// Writes the logs of the posterior means into the role's model.
    fn publish(&self, role: &mut Role) {
        for (level, tables) in [(Level::Subtask, &self.zeta), (Level::Action, &self.pi)] {
            for tensor in role.model.parameters(level) {
                let log_means = tables.relative(f64::ln).iter().map(|&log| log as f32).collect();
                *tensor = matrix(log_means, tables.stride, &tensor.device());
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
        plan.refuse_several_parts()?;
        for (agent, space) in plan.demos.spaces().iter().enumerate() {
            ensure!(
                space.actions.choices().is_some(),
                Error::Unsupported,
                "`btil` needs discrete actions, and agent {} has continuous ones; use `hbc` or `dtil`",
                space.name_or(agent)
            );
        }
        let table = |agent: usize| {
            Ok(Tabular::new(plan.plain_layout(agent, false)?, plan.demos.observed(agent), &plan.device))
        };
        let tables: Vec<Tabular> = (0..plan.demos.agent_count()).map(table).collect::<Result<_>>()?;
        let roles = plan.one_role_each(
            0,
            ForwardBackward,
            |agent| Ok(tables[agent].layout().clone()),
            |agent, _, _| tables[agent].clone(),
            |role| Posterior::new(role, &tables[role.info.members[0]], &plan.settings.btil),
        )?;
        Ok(Self { roles, iterations: 0 })
    }
}

impl Learner for Btil {
    delegate_to_roles!();

    fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
        let gains = self.roles.each(|role, posterior| {
            let gain = posterior.update(role)?;
            posterior.publish(role);
            role.tally.note("bound", posterior.bound.unwrap_or(f64::NAN));
            Ok(gain)
        })?;
        self.iterations += 1;
        let settings = &self.roles.provenance.settings.btil;
        let settled = gains.iter().all(|&gain| gain < settings.tolerance.into());
        let progress = if settled { 1.0 } else { share(self.iterations, settings.max_iterations) };
        Ok(Iteration::new(self.roles.metrics()?, 1, progress))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("iterations", &mut self.iterations)?;
        self.roles.archive(archive, |_, posterior, archive| archive.value("posterior", posterior))
    }
}
