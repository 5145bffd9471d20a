//! The default learner: `hbc`, and then practice anchored by the likelihood.

use rayon::prelude::*;

use crate::error::{Result, in_order};
use crate::inference::{Inference, SubtaskInference, Viterbi};
use crate::learn::builder::Plan;
use crate::learn::em::{self, Draw, Fit, FitState, Optimiser, Setup};
use crate::learn::iq::{Critic, Factored, Objective, Schedule};
use crate::learn::parts::matching::Matching;
use crate::learn::parts::replay::{Replay, Transitions};
use crate::learn::parts::roles::{Role, Roles};
use crate::learn::{
    Archive, Builder, DtilSettings, Iteration, Learner, Practice, Settings, delegate_to_roles, share,
};
use crate::model::copy_parameters;
use crate::random;

/// The part of the progress bar that the first stage fills, with an environment and without.
const CLONING_SHARE: [f64; 2] = [0.4, 0.95];

/// The default learner. It clones the team by likelihood, then refines it on its own rollouts with factored
/// IQ-Learn and state matching, with the likelihood as an anchor. With no environment, it learns offline.
pub struct Dtil {
    roles: Roles<State>,
    setup: Setup,
    /// Environment steps so far, or offline, the steps that as many updates would have taken.
    clock: usize,
}

struct State {
    fit: Fit,
    iq: Factored,
    /// For the likelihood, from the E-step that starts each iteration.
    draws: Vec<Draw>,
    /// From the play of the iteration before.
    matching: Matching,
}

impl FitState for State {
    fn new(role: &mut Role, fit: Fit, settings: &Settings) -> Self {
        // A generator of its own keeps the first stage exactly `hbc`.
        let rng = role.rng.clone();
        role.rng.advance(1 << 40);
        let critic = Critic::new(role, &settings.hbc.hidden, false, settings.dtil.learning_rate);
        role.rng = rng;
        Self {
            fit,
            iq: Factored::new(settings.dtil.replay, critic),
            draws: Vec::new(),
            matching: Matching::default(),
        }
    }

    fn fit(&mut self) -> &mut Fit {
        &mut self.fit
    }
}

impl AsMut<Factored> for State {
    fn as_mut(&mut self) -> &mut Factored {
        &mut self.iq
    }
}

impl Dtil {
    /// Sets up `dtil`.
    pub fn builder() -> Builder<Self> {
        Builder::new("dtil", Self::new)
    }

    fn new(plan: &Plan<'_>) -> Result<Self> {
        let settings = &plan.settings.dtil;
        let (setup, roles) = Setup::new(plan, Replay::table_rows(settings.replay), settings.batch)?;
        Ok(Self { roles, setup, clock: 0 })
    }
}

fn e_step(role: &mut Role, state: &mut State, steps: usize, settings: &DtilSettings) -> Result<()> {
    let played = if settings.matching > 0.0 { settings.e_step_every * role.info.members.len() } else { 0 };
    state.matching = Matching::new(role, state.iq.replay.latest(played))?;
    let draws = steps.div_ceil(settings.update_every) * settings.batch;
    let posterior = state.fit.e_step(role)?;
    state.draws = state.fit.draws(role, &posterior, draws);
    let paths: Vec<Inference> = in_order(posterior.tables.par_iter().map(|table| Viterbi.solve(table)))?;
    state.iq.expert = Transitions::along(&role.corpus, &posterior.stretches, &paths, |_, subtask| subtask)?;
    Ok(())
}

/// One update of ζ and one of π, side by side.
fn m_step(role: &mut Role, state: &mut State, rate: f32, settings: &DtilSettings) {
    let batch = state.iq.batch(role, settings.batch);
    let draws = state.draws.split_off(state.draws.len() - settings.batch);
    // The more demonstrations there are, the more the likelihood knows, and the less IQ-Learn should move it.
    let weight = settings.iq_steps / role.corpus.entries.len() as f32 / settings.loss.temperature;
    let (levels, rngs) = (role.levels(), random::split(2, &mut role.rng));
    let Optimiser { adams, likelihood, .. } = &mut state.fit.optimiser;
    // Only π has a critic.
    let critics = [state.iq.critic.as_mut(), None];
    let jobs: Vec<_> = levels.iter().rev().zip(adams.iter_mut().rev()).zip(critics).zip(rngs).collect();
    let updates = jobs.into_par_iter().map(|(((&level, adam), critic), mut rng)| {
        let mut model = role.model.clone();
        let objective = batch.objective(&mut *model, critic, &role.table, level, &settings.loss, &mut rng);
        let mut loss =
            likelihood.loss(&*model, &role.corpus, &draws, level, &mut rng) + objective.loss * weight;
        if let Some(matching) = state.matching.loss(&*model, level, settings.batch, &mut rng) {
            loss = loss + matching * settings.matching;
        }
        adam.rate = rate;
        let loss = adam.step(model.parameters(level), loss);
        (level, model, Objective { loss, ..objective })
    });
    for (level, model, losses) in updates.collect::<Vec<_>>() {
        copy_parameters(&*model, &mut *role.model, level);
        losses.record(level, &mut role.tally);
    }
}

impl Learner for Dtil {
    delegate_to_roles!();

    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        let (settings, online) = (self.roles.provenance.settings.dtil.clone(), practice.is_online());
        let cloning = CLONING_SHARE[usize::from(!online)];
        if self.roles.all.iter().any(|(_, state)| !state.fit.is_done()) {
            let round = em::round(&mut self.roles)?;
            return Ok(Iteration { progress: cloning * round.progress, ..round });
        }
        let budget = if online {
            practice.step_budget()
        } else {
            settings.offline_updates.saturating_mul(settings.update_every)
        };
        let steps = settings.e_step_every.min(budget.saturating_sub(self.clock));
        let first_rate = if online { settings.learning_rate } else { settings.offline_rate };
        let rate = first_rate * (1.0 - share(self.clock, budget)) as f32;
        // Offline, the updates are too few to start dropout again.
        let share_left = if online { 1.0 - share(self.clock, budget) } else { 0.0 };
        self.roles.each(|role, state| {
            state.fit.optimiser.likelihood.anneal(share_left);
            e_step(role, state, steps, &settings)
        })?;
        let schedule =
            Schedule { steps, update_every: settings.update_every, warm_steps: settings.warm_steps };
        let updates =
            schedule.run(&mut self.roles, practice, |role, state| m_step(role, state, rate, &settings))?;
        self.clock += steps;
        let progress = 1.0 - (1.0 - cloning) * (1.0 - share(self.clock, budget));
        Ok(Iteration::new(self.roles.metrics()?, updates, progress))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("clock", &mut self.clock)?;
        self.setup.archive(&mut self.roles, archive)?;
        self.roles.archive(archive, |role, state, archive| {
            state.fit.archive(role, archive)?;
            state.iq.archive(role, archive)
        })
    }

    fn default_steps(&self) -> usize {
        self.roles.provenance.settings.dtil.steps
    }
}
