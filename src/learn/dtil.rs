//! The default learner: `hbc`, and then IQ-Learn anchored by the likelihood.

use super::builder::Plan;
use super::crew::{Apprentice, Crew};
use super::iq::{Critic, Factored, Rhythm, loss_name};
use super::likelihood::{self, Fit, Targets};
use super::replay::{Replay, Transitions};
use super::{Archive, Builder, DtilSettings, Iteration, Learner, Practice, delegate_to_crew, hbc, share};
use crate::error::Result;
use crate::inference::Viterbi;

/// The part of the progress bar that the first stage fills, with an environment and without.
const CLONING_SHARE: [f64; 2] = [0.3, 0.8];

/// The default learner. It clones the team by likelihood, then refines it with factored IQ-Learn on its own
/// rollouts, with the likelihood as an anchor. With no environment, it learns offline.
pub struct Dtil {
    crew: Crew<State>,
    /// Environment steps so far, or offline, the steps that as many updates would have taken.
    clock: usize,
}

struct State {
    fit: Fit,
    iq: Factored,
    /// From the E-step that starts each iteration.
    targets: Targets,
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
        let crew = likelihood::crew(plan, Replay::table_rows(settings.replay), |apprentice, fit| {
            // A generator of its own keeps the first stage exactly `hbc`.
            let rng = apprentice.rng.clone();
            apprentice.rng.advance(1 << 40);
            let critic = Critic::new(apprentice, &plan.settings.hbc.hidden, false, settings.learning_rate);
            apprentice.rng = rng;
            State { fit, iq: Factored::new(settings.replay, critic), targets: Targets::default() }
        })?;
        Ok(Self { crew, clock: 0 })
    }
}

fn e_step(apprentice: &mut Apprentice, state: &mut State) -> Result<()> {
    let (scores, answers) = apprentice.expect(&*apprentice.inference)?;
    apprentice.tally.note("log_likelihood", apprentice.mean_log_likelihood(&answers));
    state.targets = Targets::of_answers(&apprentice.corpus, scores.subtasks(), &answers, |_| true);
    let paths = apprentice.infer(&scores, &Viterbi)?;
    state.iq.expert = Transitions::demonstrated(&apprentice.corpus, &scores, &paths, &mut apprentice.rng)?;
    Ok(())
}

fn m_step(apprentice: &mut Apprentice, state: &mut State, rate: f32, settings: &DtilSettings) {
    let batch = state.iq.batch(apprentice, settings.batch);
    // The more demonstrations there are, the more the likelihood knows, and the less IQ-Learn should move it.
    let weight = settings.iq_steps / apprentice.corpus.entries.len() as f32 / settings.loss.temperature;
    for &level in apprentice.levels() {
        let objective = state.iq.objective(apprentice, level, &batch, &settings.loss);
        let loss =
            state.targets.loss(apprentice, level, settings.batch, &state.fit.jitter) + objective * weight;
        let (boldness, adam) = (state.fit.boldness(), &mut state.fit.adams[level as usize]);
        adam.rate = rate * boldness;
        apprentice.tally.add(loss_name(level), adam.step(apprentice.model.parameters(level), loss));
    }
}

impl Learner for Dtil {
    delegate_to_crew!();

    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        let (settings, online) = (self.crew.provenance.settings.dtil.clone(), practice.is_online());
        let cloning = CLONING_SHARE[usize::from(!online)];
        if self.crew.members.iter().any(|(_, state)| !state.fit.is_done()) {
            let round = hbc::round(&mut self.crew, |state| &mut state.fit)?;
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
        self.crew.each(|_, apprentice, state| e_step(apprentice, state))?;
        let rhythm = Rhythm { steps, update_every: settings.update_every, warm_steps: settings.warm_steps };
        let updates = rhythm
            .run(&mut self.crew, practice, |apprentice, state| m_step(apprentice, state, rate, &settings))?;
        self.clock += steps;
        Ok(Iteration::new(
            self.crew.metrics()?,
            updates,
            1.0 - (1.0 - cloning) * (1.0 - share(self.clock, budget)),
        ))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("clock", &mut self.clock)?;
        self.crew.archive(archive, |apprentice, state, archive| {
            state.fit.archive(archive)?;
            state.iq.archive(apprentice, archive)
        })
    }

    fn default_steps(&self) -> usize {
        self.crew.provenance.settings.dtil.steps
    }
}
