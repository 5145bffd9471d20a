//! The two adversarial baselines.

mod discriminator;
mod ppo;
#[cfg(test)]
mod tests;

use discriminator::Discriminator;
use ppo::{Ppo, Round};
use rand::seq::SliceRandom;

use crate::error::Result;
use crate::inference::Viterbi;
use crate::learn::builder::Plan;
use crate::learn::parts::replay::{Replay, Transitions};
use crate::learn::parts::roles::{Role, Roles};
use crate::learn::parts::rollout::Rollout;
use crate::learn::{Archive, Builder, GailSettings, Iteration, Learner, Practice, delegate_to_roles, share};
use crate::model::{Architecture, Head, Layout, Network, Spread};
use crate::numeric::one_hot;
use crate::random::Generator;

/// Adversarial imitation: for each agent, a discriminator, and PPO on its reward. It needs an environment.
pub struct Gail {
    roles: Roles<State>,
    /// The layouts of the agents whose actions the critics see: all for `ma-gail`, and none for `ma-option-gail`.
    watched: Vec<Layout>,
}

struct State {
    discriminator: Discriminator,
    ppo: Ppo,
}

impl Gail {
    /// Sets up `ma-gail`: flat policies, with critics that also see the other agents' actions.
    pub fn builder() -> Builder<Self> {
        Builder::new("ma-gail", |plan| Self::new(plan, true)).flat()
    }

    /// Sets up `ma-option-gail`: PPO on both ζ and π, with a Viterbi E-step before each round.
    pub fn with_options() -> Builder<Self> {
        Builder::new("ma-option-gail", |plan| Self::new(plan, false))
    }

    fn new(plan: &Plan<'_>, watches_others: bool) -> Result<Self> {
        plan.refuse_several_parts()?;
        let settings = &plan.settings.gail;
        let layout = |agent| {
            Ok(plan.plain_layout(agent, settings.normalise)?.bounded(plan.demos, agent, Head::Gaussian))
        };
        let watched: Vec<Layout> =
            (0..plan.subtasks.len()).filter(|_| watches_others).map(layout).collect::<Result<_>>()?;
        let architecture = Architecture {
            hidden: settings.hidden.clone(),
            separate: true,
            logit_scale: 1.0,
            spread: Spread::Free(-20.0, 0.0),
            factored: false,
        };
        let roles = plan.one_role_each(
            Replay::table_rows(settings.round_steps),
            Viterbi,
            layout,
            |_, layout, rng| Network::new(layout, architecture.clone(), 0.1, rng, &plan.device),
            |role| {
                let others = others(&watched, role.info.members[0]);
                let extra_width = others.map(|(_, layout)| layout.action_feature_width()).sum();
                State {
                    discriminator: Discriminator::new(role, settings),
                    ppo: Ppo::new(role, extra_width, settings),
                }
            },
        )?;
        Ok(Self { roles, watched })
    }
}

fn others(watched: &[Layout], agent: usize) -> impl Iterator<Item = (usize, &Layout)> {
    watched.iter().enumerate().filter(move |&(other, _)| other != agent)
}

/// An action as a network's input, or zeros if there is no action. A continuous action is clipped, as the world clips
/// it.
fn action_features(layout: &Layout, action: Option<&[f32]>) -> Vec<f32> {
    match (action, layout.space().actions.choices()) {
        (None, _) => vec![0.0; layout.action_feature_width()],
        (Some(action), Some(choices)) => one_hot(action[0] as usize, choices).collect(),
        (Some(action), None) => {
            layout.head().scale(&layout.decode_action(action).to_values(&layout.space().actions))
        }
    }
}

fn shuffled_batches(count: usize, settings: &GailSettings, rng: &mut Generator) -> Vec<Vec<usize>> {
    let mut order: Vec<usize> = (0..count).collect();
    let pass = |_| {
        order.shuffle(rng);
        order.chunks(settings.batch).map(<[usize]>::to_vec).collect::<Vec<_>>()
    };
    (0..settings.passes).flat_map(pass).collect()
}

/// Writes one agent's play into its role's table, and returns the transitions in order.
fn store_play(role: &mut Role, rollout: &Rollout, agent: usize) -> Transitions {
    let mut replay = Replay::new(rollout[agent].len());
    replay.store(&mut role.table, rollout[agent].iter().flatten());
    replay.transitions
}

impl State {
    fn learn(
        &mut self,
        role: &mut Role,
        played: &Transitions,
        extras: &[f32],
        settings: &GailSettings,
    ) -> Result<()> {
        let paths = role.e_step()?;
        let expert = Transitions::demonstrated(&*role.model, &role.corpus, &paths, &mut role.rng)?;
        let mut batches = Vec::new();
        for indices in shuffled_batches(played.len(), settings, &mut role.rng) {
            let mut batch = Transitions::default();
            batch.extend_from(played, indices.iter().copied());
            batch.draw_from(&expert, indices.len(), &mut role.rng);
            batches.push(batch);
        }
        let early_rewards = settings.reward_first.then(|| self.discriminator.rewards(role, played));
        self.discriminator.learn(role, &batches, settings.discriminator_steps);
        let mut rewards = early_rewards.unwrap_or_else(|| self.discriminator.rewards(role, played))?;
        if settings.centre_rewards {
            let mean = rewards.iter().sum::<f32>() / rewards.len() as f32;
            rewards.iter_mut().for_each(|reward| *reward -= mean);
        }
        self.ppo.update(role, &Round { steps: played, rewards: &rewards, extras }, settings)
    }
}

impl Learner for Gail {
    delegate_to_roles!();

    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        let settings = self.roles.provenance.settings.gail.clone();
        let watched = &self.watched;
        let steps = settings.round_steps.min(practice.step_budget().saturating_sub(practice.steps_taken()));
        let rollout = self.roles.roll_out(practice, steps)?;
        self.roles.each(|role, state| {
            let agent = role.info.members[0];
            let others_actions = |step: usize| {
                let action =
                    |other: usize| rollout[other][step].as_ref().map(|experience| &experience.action[..]);
                others(watched, agent)
                    .flat_map(|(other, layout)| action_features(layout, action(other)))
                    .collect::<Vec<_>>()
            };
            let extras: Vec<f32> =
                (0..steps).filter(|&step| rollout[agent][step].is_some()).flat_map(others_actions).collect();
            let played = store_play(role, &rollout, agent);
            if played.len() == 0 { Ok(()) } else { state.learn(role, &played, &extras, &settings) }
        })?;
        let updates = settings.passes * steps.div_ceil(settings.batch);
        let progress = share(practice.steps_taken(), practice.step_budget());
        Ok(Iteration::new(self.roles.metrics()?, updates, progress))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.roles.archive(archive, |role, state, archive| {
            role.table.archive(0, archive)?;
            state.discriminator.archive(archive)?;
            state.ppo.archive(archive)
        })
    }

    fn default_steps(&self) -> usize {
        self.roles.provenance.settings.gail.steps
    }
}
