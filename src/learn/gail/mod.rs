//! The two adversarial baselines.

mod discriminator;
mod ppo;
#[cfg(test)]
mod tests;

use discriminator::Discriminator;
use ppo::{Ppo, Round};
use rand::seq::SliceRandom;

use super::builder::Plan;
use super::crew::{Apprentice, Crew, Play};
use super::replay::{Replay, Transitions};
use super::{Archive, Builder, GailSettings, Iteration, Learner, Practice, delegate_to_crew, share};
use crate::error::Result;
use crate::inference::Viterbi;
use crate::model::{Architecture, Head, Layout, Network, Spread};
use crate::numeric::one_hot;
use crate::random::Generator;

/// Adversarial imitation: for each agent, a discriminator, and PPO on its reward. It needs an environment.
pub struct Gail {
    crew: Crew<State>,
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
        };
        let crew = plan.crew(
            Replay::table_rows(settings.round_steps),
            Viterbi,
            layout,
            |_, layout, rng| Network::new(layout, architecture.clone(), 0.1, rng, &plan.device),
            |agent, apprentice| State {
                discriminator: Discriminator::new(apprentice, settings),
                ppo: Ppo::new(
                    apprentice,
                    others(&watched, agent).map(|(_, layout)| action_feature_width(layout)).sum(),
                    settings,
                ),
            },
        )?;
        Ok(Self { crew, watched })
    }
}

fn others(watched: &[Layout], agent: usize) -> impl Iterator<Item = (usize, &Layout)> {
    watched.iter().enumerate().filter(move |&(other, _)| other != agent)
}

fn action_feature_width(layout: &Layout) -> usize {
    layout.space().actions.choices().unwrap_or(layout.space().actions.width())
}

/// An action as a network's input, and zeros for none. A continuous one is clipped, as the world clips it.
fn action_features(layout: &Layout, action: Option<&[f32]>) -> Vec<f32> {
    match (action, layout.space().actions.choices()) {
        (None, _) => vec![0.0; action_feature_width(layout)],
        (Some(action), Some(choices)) => one_hot(action[0] as usize, choices).collect(),
        (Some(action), None) => layout.head().scale(&layout.decode_action(action).to_values()),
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

/// Puts one agent's play into its table, in order.
fn stored(apprentice: &mut Apprentice, play: &Play, agent: usize) -> Transitions {
    let mut replay = Replay::new(play[agent].len());
    replay.store(&mut apprentice.table, play[agent].iter().flatten());
    replay.transitions
}

impl State {
    fn learn(
        &mut self,
        apprentice: &mut Apprentice,
        own: &Transitions,
        extras: &[f32],
        settings: &GailSettings,
    ) -> Result<()> {
        let (scores, paths) = apprentice.expect(&*apprentice.inference)?;
        apprentice.tally.note("log_likelihood", apprentice.mean_log_likelihood(&paths));
        let expert = Transitions::demonstrated(&apprentice.corpus, &scores, &paths, &mut apprentice.rng)?;
        let mut batches = Vec::new();
        for indices in shuffled_batches(own.len(), settings, &mut apprentice.rng) {
            let mut batch = Transitions::default();
            batch.extend_from(own, indices.iter().copied());
            batch.draw_from(&expert, indices.len(), &mut apprentice.rng);
            batches.push(batch);
        }
        let early = settings.reward_first.then(|| self.discriminator.rewards(apprentice, own));
        self.discriminator.learn(apprentice, &batches, settings.discriminator_steps);
        let mut rewards = early.unwrap_or_else(|| self.discriminator.rewards(apprentice, own))?;
        if settings.centre_rewards {
            let mean = rewards.iter().sum::<f32>() / rewards.len() as f32;
            rewards.iter_mut().for_each(|reward| *reward -= mean);
        }
        self.ppo.update(apprentice, &Round { steps: own, rewards: &rewards, extras }, settings)
    }
}

impl Learner for Gail {
    delegate_to_crew!();

    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        let (settings, watched) = (self.crew.provenance.settings.gail.clone(), &self.watched);
        let steps = settings.round_steps.min(practice.step_budget().saturating_sub(practice.steps_taken()));
        let play = self.crew.explore(practice, steps)?;
        self.crew.each(|agent, apprentice, state| {
            let seen_at = |step: usize| {
                let action =
                    |other: usize| play[other][step].as_ref().map(|experience| &experience.action[..]);
                others(watched, agent)
                    .flat_map(|(other, layout)| action_features(layout, action(other)))
                    .collect::<Vec<_>>()
            };
            let extras: Vec<f32> =
                (0..steps).filter(|&step| play[agent][step].is_some()).flat_map(seen_at).collect();
            let own = stored(apprentice, &play, agent);
            if own.len() == 0 { Ok(()) } else { state.learn(apprentice, &own, &extras, &settings) }
        })?;
        let updates = settings.passes * steps.div_ceil(settings.batch);
        Ok(Iteration::new(
            self.crew.metrics()?,
            updates,
            share(practice.steps_taken(), practice.step_budget()),
        ))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.crew.archive(archive, |apprentice, state, archive| {
            apprentice.table.archive(0, archive)?;
            state.discriminator.archive(archive)?;
            state.ppo.archive(archive)
        })
    }

    fn default_steps(&self) -> usize {
        self.crew.provenance.settings.gail.steps
    }
}
