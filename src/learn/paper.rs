//! DTIL exactly as the paper has it.

use super::adam::{Adam, Decay};
use super::builder::Plan;
use super::crew::{Apprentice, Crew};
use super::iq::{Critic, Factored, Rhythm, loss_name};
use super::replay::{Replay, Transitions};
use super::{Archive, Builder, Iteration, Learner, PaperSettings, Practice, delegate_to_crew};
use crate::error::{Error, Result, ensure};
use crate::inference::Viterbi;
use crate::model::{Architecture, Head, Level, Network, Spread};

/// The paper's DTIL: a Viterbi E-step, rollouts, and two IQ-Learn updates for each agent.
pub struct DtilPaper {
    crew: Crew<State>,
    /// Environment steps so far, or offline, the steps that as many updates would have taken.
    clock: usize,
}

struct State {
    iq: Factored,
    adams: [Adam; 2],
}

impl AsMut<Factored> for State {
    fn as_mut(&mut self) -> &mut Factored {
        &mut self.iq
    }
}

impl DtilPaper {
    /// Sets up `dtil-paper`.
    pub fn builder() -> Builder<Self> {
        Builder::new("dtil-paper", Self::new)
    }

    /// Sets up `iiql`, independent IQ-Learn: the same with one subtask.
    pub fn iiql() -> Builder<Self> {
        Builder::new("iiql", Self::new).flat()
    }

    fn new(plan: &Plan<'_>) -> Result<Self> {
        let settings = &plan.settings.paper;
        let temperature = settings.subtask_loss.temperature;
        ensure!(
            settings.action_loss.temperature == temperature,
            Error::Settings,
            "`paper.subtask_loss.temperature` and `paper.action_loss.temperature` must be equal"
        );
        let architecture = Architecture {
            hidden: settings.hidden.clone(),
            separate: true,
            logit_scale: 1.0 / temperature,
            spread: Spread::Predicted(-5.0, 2.0),
        };
        let crew = plan.crew(
            Replay::table_rows(settings.replay),
            Viterbi,
            |agent| {
                Ok(plan.plain_layout(agent, settings.normalise)?.bounded(plan.demos, agent, Head::Squashed))
            },
            |_, layout, rng| Network::new(layout, architecture.clone(), 1.0, rng, &plan.device),
            |_, apprentice| {
                let critic = Critic::new(apprentice, &settings.hidden, true, settings.critic_rate);
                let action_rate = if critic.is_some() { settings.actor_rate } else { settings.critic_rate };
                let rates = [(Level::Subtask, settings.critic_rate), (Level::Action, action_rate)];
                let adams = rates
                    .map(|(level, rate)| Adam::new(apprentice.model.parameters(level), rate, Decay::None));
                State { iq: Factored::new(settings.replay, critic), adams }
            },
        )?;
        Ok(Self { crew, clock: 0 })
    }
}

fn e_step(apprentice: &mut Apprentice, state: &mut State) -> Result<()> {
    let (scores, paths) = apprentice.expect(&*apprentice.inference)?;
    apprentice.tally.note("log_likelihood", apprentice.mean_log_likelihood(&paths));
    state.iq.expert = Transitions::demonstrated(&apprentice.corpus, &scores, &paths, &mut apprentice.rng)?;
    Ok(())
}

fn m_step(apprentice: &mut Apprentice, state: &mut State, settings: &PaperSettings) {
    let batch = state.iq.batch(apprentice, settings.batch);
    for &level in apprentice.levels() {
        let loss = if level == Level::Subtask { &settings.subtask_loss } else { &settings.action_loss };
        let objective = state.iq.objective(apprentice, level, &batch, loss);
        let value = state.adams[level as usize].step(apprentice.model.parameters(level), objective);
        apprentice.tally.add(loss_name(level), value);
    }
}

impl Learner for DtilPaper {
    delegate_to_crew!();

    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        let (settings, budget) = (self.crew.provenance.settings.paper.clone(), practice.step_budget());
        let steps = settings.e_step_every.min(budget.saturating_sub(self.clock));
        self.crew.each(|_, apprentice, state| e_step(apprentice, state))?;
        let rhythm = Rhythm { steps, update_every: settings.update_every, warm_steps: settings.warm_steps };
        let updates =
            rhythm.run(&mut self.crew, practice, |apprentice, state| m_step(apprentice, state, &settings))?;
        self.clock += steps;
        Ok(Iteration::new(self.crew.metrics()?, updates, super::share(self.clock, budget)))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("clock", &mut self.clock)?;
        self.crew.archive(archive, |apprentice, state, archive| {
            state.iq.archive(apprentice, archive)?;
            super::adam::archive_pair(&mut state.adams, archive)
        })
    }

    fn default_steps(&self) -> usize {
        self.crew.provenance.settings.paper.steps
    }
}
