//! The default learner: `hbc`, and then practice anchored by the likelihood.

use crate::error::Result;
use crate::inference::{Inference, SubtaskInference, Viterbi};
use crate::learn::builder::Plan;
use crate::learn::em::{self, Draw, Fit, FitState, Setup};
use crate::learn::iq::{Critic, Factored, Schedule, loss_name};
use crate::learn::parts::matching::Matching;
use crate::learn::parts::replay::{Replay, Transitions};
use crate::learn::parts::roles::{Role, Roles};
use crate::learn::{
    Archive, Builder, DtilSettings, Iteration, Learner, Practice, Settings, delegate_to_roles, share,
};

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
    let paths: Vec<Inference> =
        posterior.tables.iter().map(|table| Viterbi.solve(table)).collect::<Result<_>>()?;
    state.iq.expert = Transitions::along(&role.corpus, &posterior.stretches, &paths, |_, subtask| subtask)?;
    Ok(())
}

fn m_step(role: &mut Role, state: &mut State, rate: f32, settings: &DtilSettings) {
    let batch = state.iq.batch(role, settings.batch);
    let draws = state.draws.split_off(state.draws.len() - settings.batch);
    // The more demonstrations there are, the more the likelihood knows, and the less IQ-Learn should move it.
    let weight = settings.iq_steps / role.corpus.entries.len() as f32 / settings.loss.temperature;
    let optimiser = &mut state.fit.optimiser;
    for &level in role.levels() {
        let objective = state.iq.objective(role, level, &batch, &settings.loss);
        let mut loss = optimiser.likelihood.loss(&*role.model, &role.corpus, &draws, level, &mut role.rng)
            + objective * weight;
        if let Some(matching) = state.matching.loss(role, level, settings.batch) {
            loss = loss + matching * settings.matching;
        }
        let adam = &mut optimiser.adams[level as usize];
        adam.rate = rate;
        role.tally.add(loss_name(level), adam.step(role.model.parameters(level), loss));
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
        self.roles.each(|role, state| e_step(role, state, steps, &settings))?;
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
