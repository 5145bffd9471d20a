//! One role's player as it learns: first from the recordings alone, and then from its own play too.

use burn::tensor::Tensor;
use rayon::prelude::*;

use super::chunking;
use super::examples::Examples;
use super::ppo::StateCritic;
use super::reward::{Rates, Reward};
use super::rollout::Turn;
use crate::error::{Result, in_order};
use crate::inference::Corpus;
use crate::learn::em::Likelihood;
use crate::learn::iq::{Factored, loss_name};
use crate::learn::parts::adam::{Adam, Decay, archive_pair, track};
use crate::learn::parts::replay::{Ending, Experience, Link};
use crate::learn::parts::roles::Role;
use crate::learn::{Archive, ITERATION_UPDATES, Settings};
use crate::model::{Level, Player, PlayerDesign};
use crate::random::{self, Generator};

/// The fewest updates of the fit, however few steps were recorded.
const SHORTEST_FIT: usize = 500;
/// The fit of a chunk policy makes this many times as many passes, because continuous actions must be precise.
const CONTINUOUS_PASSES: usize = 4;
/// ζ learns this many times more slowly than π, because the recordings show few switches. In the fit it would otherwise
/// memorise them, and in practice the reward would pull it away from them.
const ZETA_SLOWDOWN: usize = 8;
/// During practice, ζ learns from one batch in this many, since it costs as much as π and has far less to learn. Its
/// learning rate is multiplied by the square root of this, so that its fewer noisy steps carry it as far.
const ZETA_STRIDE: usize = 4;
/// The fraction of the fit over which the learning rate rises. It then falls to 0.
const WARM_UP: f32 = 0.05;

/// A role's player, with everything that trains it.
pub(crate) struct PlayerLearner {
    pub player: Player,
    anchor: Anchor,
    /// The optimisers of ζ and of π.
    adams: [Adam; 2],
    /// How many updates of the fit are done.
    fit_updates: usize,
    critic: StateCritic,
    iq: Factored,
    /// Made when practice first needs it.
    reward: Option<Reward>,
    /// A moving average of the event rates in the team's play.
    team_rates: Option<Rates>,
}

impl PlayerLearner {
    /// A learner whose player starts as a copy of the role's finished model.
    pub fn new(role: &mut Role, settings: &Settings) -> Result<Self> {
        let examples = Examples::decoded(role)?;
        let plans_chunks = !role.is_custom && !role.model.layout().is_discrete();
        let chunks = plans_chunks.then(|| chunking::untrained(role, &examples, settings)).transpose()?;
        Ok(Self::with_player(Player::new(&*role.model, chunks), examples, role, settings))
    }

    fn with_player(mut player: Player, examples: Examples, role: &Role, settings: &Settings) -> Self {
        // Dropout helps to predict people, and makes the agent dither.
        let likelihood = Likelihood::new(&*role.model, &role.corpus, 0.0, settings.hbc.batch);
        Self {
            adams: [Level::Subtask, Level::Action].map(|level| {
                let is_chunked = player.chunks.is_some() && level == Level::Action;
                let decay =
                    if is_chunked { Decay::Decoupled(settings.hbc.weight_decay) } else { Decay::None };
                Adam::new(player.parameters(level), 0.0, decay)
            }),
            critic: StateCritic::new(&*player.model, &mut role.rng.clone()),
            player,
            anchor: Anchor { examples, likelihood, batch: settings.hbc.batch },
            fit_updates: 0,
            iq: Factored::new(settings.dtil.replay, None),
            reward: None,
            team_rates: None,
        }
    }

    /// How many updates of the fit are done, and how many it has in all.
    pub fn fit_progress(&self, role: &Role, settings: &Settings) -> (usize, usize) {
        let factor = if self.player.chunks.is_some() { CONTINUOUS_PASSES } else { 1 };
        let updates =
            settings.dtil.fit_passes.saturating_mul(factor * role.corpus.entries.len()) / settings.hbc.batch;
        (self.fit_updates, updates.max(SHORTEST_FIT).min(settings.dtil.fit_updates))
    }

    /// Takes the next updates on the recordings alone, and returns how many.
    pub fn fit(&mut self, role: &mut Role, settings: &Settings) -> Result<usize> {
        let (done, total) = self.fit_progress(role, settings);
        let updates = ITERATION_UPDATES.min(total.saturating_sub(done));
        let rate = |update: usize| {
            let progress = (done + update + 1) as f32 / (total + 1) as f32;
            settings.dtil.fit_rate * (progress / WARM_UP).min((1.0 - progress) / (1.0 - WARM_UP))
        };
        each_level(&mut self.player, &mut self.adams, role, |role, player, level, adam, rng| {
            let update = |update: usize| {
                track(player.parameters(level));
                let loss = self.anchor.loss(player, &role.corpus, level, rng);
                adam.rate = rate(update);
                adam.step(player.parameters(level), loss)
            };
            let stride = if level == Level::Subtask { ZETA_SLOWDOWN } else { 1 };
            Ok((0..updates).step_by(stride).map(update).collect())
        })?;
        self.fit_updates += updates;
        let has_just_finished = updates > 0 && done + updates == total;
        if has_just_finished && let Some(chunks) = &mut self.player.chunks {
            chunking::measure_errors(chunks, role, &self.anchor.examples)?;
        }
        Ok(updates)
    }

    /// Each turn's reward before the team shares it, and the gap between the round's event rates and the recordings'.
    pub(super) fn reward(&mut self, role: &Role, turns: &[Turn]) -> (Vec<f32>, f64) {
        let reward = self.reward.get_or_insert_with(|| Reward::new(role.model.layout(), &role.corpus));
        reward.of_round(turns, &mut self.team_rates)
    }

    /// Takes a round's updates. Each level minimises the likelihood loss, plus PPO's and IQ-Learn's.
    pub(super) fn learn_from_play(
        &mut self,
        role: &mut Role,
        turns: &[Turn],
        rewards: &[f32],
        rate: f32,
        settings: &Settings,
    ) -> Result<()> {
        let dtil = &settings.dtil;
        self.player.has_practised = true;
        let round = self.critic.prepare_round(turns, rewards, dtil.round_updates, &mut role.rng)?;
        // The more recorded steps there are, the more the likelihood knows, and the less IQ-Learn should move it.
        let iq_weight = dtil.iq_steps / role.corpus.entries.len() as f32 / dtil.loss.temperature;
        if iq_weight > 0.0 {
            self.iq.replay.store(&mut role.table, experiences(turns, dtil.replay, &mut role.rng).iter());
            self.iq.expert = self.anchor.examples.transitions(
                &role.corpus,
                dtil.round_updates * dtil.batch,
                &mut role.rng,
            );
        }
        // Labels say how subtasks were chosen, and the reward's noise would only pull ζ away from that.
        let zeta_factor = self.anchor.examples.unlabelled_share() / ZETA_SLOWDOWN as f32;
        let reward_weight = |level| dtil.matching * if level == Level::Subtask { zeta_factor } else { 1.0 };
        let learn = |role: &Role, player: &mut Player, level, adam: &mut Adam, rng: &mut Generator| {
            let stride = if level == Level::Subtask { ZETA_STRIDE } else { 1 };
            let batches: Vec<&[usize]> = round.batches.iter().step_by(stride).map(Vec::as_slice).collect();
            let old_logs = round.log_probabilities(player, level, &batches)?;
            // IQ-Learn takes a choice's logits as its Q, and a continuous action has none.
            let has_q =
                self.iq.expert.len() > 0 && (level == Level::Subtask || role.model.layout().is_discrete());
            adam.rate = rate * (stride as f32).sqrt();
            let update = |batch: &[usize]| {
                track(player.parameters(level));
                let iq_loss = has_q.then(|| {
                    let batch = self.iq.batch(dtil.batch, rng);
                    let objective =
                        batch.objective(&mut *player.model, None, &role.table, level, &dtil.loss, rng);
                    objective.loss * iq_weight
                });
                let mut loss = self.anchor.loss(player, &role.corpus, level, rng)
                    + round.loss(player, level, batch, &old_logs) * reward_weight(level);
                if let Some(iq_loss) = iq_loss {
                    loss = loss + iq_loss;
                }
                adam.step(player.parameters(level), loss)
            };
            Ok(batches.into_iter().map(update).collect())
        };
        let (learned, critic_losses) = rayon::join(
            || each_level(&mut self.player, &mut self.adams, role, learn),
            || self.critic.learn(&round, rate),
        );
        critic_losses.into_iter().for_each(|loss| role.tally.add("critic_loss", loss));
        learned
    }

    /// Archives a learner, or the fact that there is none yet. The role's model must have been restored already.
    pub fn archive(
        learner: &mut Option<Self>,
        role: &mut Role,
        settings: &Settings,
        archive: &mut Archive,
    ) -> Result<()> {
        let mut design: Option<PlayerDesign> = learner.as_ref().map(|learner| learner.player.design());
        archive.value("player", &mut design)?;
        if archive.is_restoring()
            && let Some(design) = design
        {
            let player = Player::blank(design, &*role.model);
            let player = player.ok_or_else(|| archive.misfit("the player does not fit the model"))?;
            *learner = Some(Self::with_player(player, Examples::decoded(role)?, role, settings));
        }
        let Some(learner) = learner else { return Ok(()) };
        learner.player.visit_tensors(|name, tensor| archive.tensors(&name, [tensor]))?;
        archive.within("play", |archive| {
            archive.value("fit_updates", &mut learner.fit_updates)?;
            archive.value("rates", &mut learner.team_rates)?;
            archive_pair(&mut learner.adams, archive)?;
            learner.critic.archive(archive)?;
            learner.iq.archive(role, archive)
        })
    }
}

/// The imitation loss on the recordings. It is the fit's whole loss, and during practice it keeps the player from
/// straying.
struct Anchor {
    examples: Examples,
    likelihood: Likelihood,
    batch: usize,
}

impl Anchor {
    fn loss(&self, player: &Player, corpus: &Corpus, level: Level, rng: &mut Generator) -> Tensor<1> {
        let draws = self.examples.draw_for(level, corpus, self.batch, rng);
        match &player.chunks {
            Some(chunks) if level == Level::Action => {
                chunking::loss(chunks, player.model.layout(), corpus, &draws, rng)
            }
            _ => self.likelihood.loss(&*player.model, corpus, &draws, level, rng),
        }
    }
}

/// Lets ζ and π learn side by side, each on its own copy of the player. `learn` returns the losses of its updates.
fn each_level(
    player: &mut Player,
    adams: &mut [Adam; 2],
    role: &mut Role,
    learn: impl Fn(&Role, &mut Player, Level, &mut Adam, &mut Generator) -> Result<Vec<Tensor<1>>> + Sync,
) -> Result<()> {
    let rngs = random::split(2, &mut role.rng);
    // A role with one subtask has only π, so the levels and the optimisers are paired from the end.
    let jobs: Vec<_> = role.levels().iter().rev().zip(adams.iter_mut().rev()).zip(rngs).collect();
    let results = in_order(jobs.into_par_iter().map(|((&level, adam), mut rng)| {
        let mut learned = player.clone();
        learn(role, &mut learned, level, adam, &mut rng).map(|losses| (level, learned, losses))
    }))?;
    for (level, mut learned, losses) in results {
        for (weights, learned) in player.parameters(level).into_iter().zip(learned.parameters(level)) {
            *weights = learned.clone();
        }
        for loss in losses {
            role.tally.add(loss_name(level), loss);
        }
    }
    Ok(())
}

/// A sample of a round's turns, for IQ-Learn's replay buffer. They fill at most a quarter of the buffer, so that it
/// spans a few rounds.
fn experiences(turns: &[Turn], capacity: usize, rng: &mut Generator) -> Vec<Experience> {
    let experience = |index: usize| {
        let Turn { choice, next_row, ending, .. } = &turns[index];
        let next = if *ending == Ending::Continues { &turns[index + 1].choice } else { choice };
        Experience {
            link: Link {
                previous: choice.previous,
                row: 0,
                subtask: choice.subtask,
                next_row: 0,
                next_subtask: next.subtask,
                ending: *ending,
            },
            rows: [&choice.row[..], next_row].concat(),
            action: choice.action.clone(),
        }
    };
    let count = capacity.div_ceil(4).min(turns.len());
    rand::seq::index::sample(rng, turns.len(), count).into_iter().map(experience).collect()
}
