//! DTIL exactly as the paper has it.

use crate::error::{Error, Result, ensure};
use crate::inference::Viterbi;
use crate::learn::builder::Plan;
use crate::learn::iq::{Critic, Factored, loss_name};
use crate::learn::parts::adam::{Adam, Decay, archive_pair};
use crate::learn::parts::replay::{Replay, Transitions};
use crate::learn::parts::roles::{Role, Roles};
use crate::learn::{Archive, Builder, Iteration, Learner, PaperSettings, Practice, delegate_to_roles, share};
use crate::model::{Architecture, Head, Level, Network, Spread};

/// The paper's DTIL: a Viterbi E-step, rollouts, and two IQ-Learn updates for each agent.
pub struct DtilPaper {
    roles: Roles<State>,
    /// Environment steps so far. Offline, it advances as if the steps between updates had been taken.
    clock: usize,
}

struct State {
    iq: Factored,
    adams: [Adam; 2],
}

impl DtilPaper {
    /// Sets up `dtil-paper`.
    pub fn builder() -> Builder<Self> {
        Builder::new("dtil-paper", Self::new)
    }

    /// Sets up `iiql`, independent IQ-Learn, which is `dtil-paper` with one subtask.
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
            factored: false,
        };
        let roles = plan.one_role_each(
            Replay::table_rows(settings.replay),
            Viterbi,
            |agent| {
                Ok(plan.plain_layout(agent, settings.normalise)?.bounded(plan.demos, agent, Head::Squashed))
            },
            |_, layout, rng| Network::new(layout, architecture.clone(), 1.0, rng, &plan.device),
            |role| {
                let critic = Critic::new(role, &settings.hidden, settings.critic_rate);
                let action_rate = if critic.is_some() { settings.actor_rate } else { settings.critic_rate };
                let rates = [(Level::Subtask, settings.critic_rate), (Level::Action, action_rate)];
                let adams =
                    rates.map(|(level, rate)| Adam::new(role.model.parameters(level), rate, Decay::None));
                State { iq: Factored::new(settings.replay, critic), adams }
            },
        )?;
        Ok(Self { roles, clock: 0 })
    }
}

fn e_step(role: &mut Role, state: &mut State) -> Result<()> {
    let paths = role.e_step()?;
    state.iq.expert = Transitions::demonstrated(&*role.model, &role.corpus, &paths, &mut role.rng)?;
    Ok(())
}

fn m_step(role: &mut Role, state: &mut State, settings: &PaperSettings) {
    let batch = state.iq.batch(settings.batch, &mut role.rng);
    for &level in role.levels() {
        let loss = if level == Level::Subtask { &settings.subtask_loss } else { &settings.action_loss };
        let critic = state.iq.critic.as_mut();
        let objective = batch.objective(&mut *role.model, critic, &role.table, level, loss, &mut role.rng);
        let loss = state.adams[level as usize].step(role.model.parameters(level), objective.loss);
        role.tally.add(loss_name(level), loss);
        if let Some(loss) = objective.critic_loss {
            role.tally.add("critic_loss", loss);
        }
    }
}

impl Learner for DtilPaper {
    delegate_to_roles!();

    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        let settings = self.roles.provenance.settings.paper.clone();
        let budget = practice.step_budget();
        let steps = settings.e_step_every.min(budget.saturating_sub(self.clock));
        self.roles.each(e_step)?;
        // Play and updates alternate. Offline, the play is skipped and there is no warm-up.
        let is_online = practice.is_online();
        let mut updates = 0;
        for done in (0..steps).step_by(settings.update_every) {
            let played = if is_online { settings.update_every.min(steps - done) } else { 0 };
            let rollout = self.roles.roll_out(practice, played)?;
            let is_warm = !is_online || practice.steps_taken() >= settings.warm_steps;
            self.roles.each(|role, state| {
                let experiences = role.info.members.iter().flat_map(|&agent| rollout[agent].iter().flatten());
                state.iq.replay.store(&mut role.table, experiences);
                if is_warm {
                    m_step(role, state, &settings);
                }
                Ok(())
            })?;
            updates += usize::from(is_warm);
        }
        self.clock += steps;
        Ok(Iteration::new(self.roles.metrics()?, updates, share(self.clock, budget)))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("clock", &mut self.clock)?;
        self.roles.archive(archive, |role, state, archive| {
            state.iq.archive(role, archive)?;
            archive_pair(&mut state.adams, archive)
        })
    }

    fn default_steps(&self) -> usize {
        self.roles.provenance.settings.paper.steps
    }
}
