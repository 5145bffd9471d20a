//! Expectation-maximisation on the likelihood of the actions.

mod e_step;
mod m_step;
mod search;

use burn::tensor::Device;
pub(crate) use e_step::{Draw, GuessedStretch, Training, labelled_steps};
use e_step::{EvidenceCache, Posterior};
use m_step::Optimiser;
pub(crate) use m_step::{FLAG_DROP_PROBABILITY, Likelihood, widest_dropout_layer};
use rand::seq::IndexedRandom;
pub(crate) use search::{MOST_WATCHED_STEPS, Search};

use super::parts::roles::archive_model;
use super::parts::tally::Tally;
use super::{Archive, HbcSettings};
use crate::error::Result;
use crate::inference::{Corpus, Stretch};
use crate::model::{AgentModel, Architecture, Layout, Network, Spread, copy_weights};
use crate::random::Generator;

/// Builds the built-in ζ and π, untrained.
pub(crate) fn network(
    layout: Layout,
    settings: &HbcSettings,
    rng: &mut Generator,
    device: &Device,
) -> Network {
    let architecture = Architecture {
        hidden: settings.hidden.clone(),
        separate: false,
        logit_scale: 1.0,
        spread: Spread::Predicted(-3.5, 1.0),
        factored: true,
    };
    Network::new(layout, architecture, 0.1, rng, device).sticky(settings.stickiness)
}

/// One run of EM: a model of ζ and π, and the state of its training.
pub(crate) struct Em {
    /// The running average of the optimiser's weights.
    pub model: Box<dyn AgentModel>,
    optimiser: Optimiser,
    evidence_cache: EvidenceCache,
    pub updates: usize,
    pub rng: Generator,
    pub tally: Tally,
}

impl Em {
    pub fn new(model: Box<dyn AgentModel>, corpus: &Corpus, settings: &HbcSettings, rng: Generator) -> Self {
        let optimiser = Optimiser::new(model.clone(), corpus, settings);
        Self {
            model,
            optimiser,
            evidence_cache: EvidenceCache::default(),
            updates: 0,
            rng,
            tally: Tally::default(),
        }
    }

    /// Runs one E-step, and then an M-step of `updates` gradient updates.
    pub fn round(&mut self, training: &Training<'_>, updates: usize) -> Result<()> {
        let posterior = self.e_step(training)?;
        self.tally.note("log_likelihood", posterior.log_likelihood);
        let draws = posterior.draws(
            training,
            self.model.layout().subtasks(),
            updates * self.optimiser.batch,
            &mut self.rng,
        );
        self.m_step(training.corpus, &draws);
        Ok(())
    }

    fn e_step(&mut self, training: &Training<'_>) -> Result<Posterior> {
        Posterior::infer(&*self.model, training, &mut self.evidence_cache, &mut self.rng)
    }

    fn m_step(&mut self, corpus: &Corpus, draws: &[Draw]) {
        self.optimiser.descend(&mut *self.model, corpus, draws, self.updates, &mut self.rng, &mut self.tally);
        self.updates += draws.len() / self.optimiser.batch;
    }

    /// Supervised training: takes `updates` updates on batches drawn from steps whose subtasks are given.
    pub fn supervise(&mut self, corpus: &Corpus, steps: &[Draw], updates: usize) {
        let count = updates * self.optimiser.batch;
        let draws: Vec<Draw> = (0..count).filter_map(|_| steps.choose(&mut self.rng)).copied().collect();
        self.m_step(corpus, &draws);
    }

    /// The likeliest subtasks in a fresh sample of the stretches that have unlabelled steps.
    pub fn guesses(&mut self, training: &Training<'_>) -> Result<Vec<GuessedStretch>> {
        let stretches: Vec<Stretch> = training
            .stretches
            .iter()
            .filter(|stretch| training.corpus.lacks_label(stretch))
            .cloned()
            .collect();
        Ok(self.e_step(&Training { stretches: &stretches, ..*training })?.guesses())
    }

    pub fn set_weights(&mut self, weights: &dyn AgentModel) {
        copy_weights(weights, &mut *self.model);
        copy_weights(weights, &mut *self.optimiser.model);
    }

    /// Lowers the learning rate in proportion to the fraction of the stage that is left. Checkpoints do not
    /// store the rate.
    pub fn anneal(&mut self, fraction_left: f32, settings: &HbcSettings) {
        self.optimiser.adams.iter_mut().for_each(|adam| adam.rate = settings.learning_rate * fraction_left);
        self.optimiser.likelihood.anneal(fraction_left.into());
    }

    /// Clears the cached evidence. Call it whenever the decoder's sources change.
    pub fn forget_evidence(&mut self) {
        self.evidence_cache = EvidenceCache::default();
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("updates", &mut self.updates)?;
        archive.value("rng", &mut self.rng)?;
        archive_model("average", &mut *self.model, archive)?;
        self.optimiser.archive(archive)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inference::{ForwardBackward, Tables, Viterbi};
    use crate::learn::folds::Folds;
    use crate::learn::testing::labelled_by_action;
    use crate::model::Decoder;
    use crate::random::{self, Stream};

    #[test]
    fn a_few_labels_spread_to_the_steps_that_act_alike() {
        let (layout, corpus) = labelled_by_action(4, |recording, time| recording == 0 && time % 20 < 5);
        let settings =
            HbcSettings { hidden: vec![16], batch: 64, learning_rate: 0.02, ..HbcSettings::default() };
        let mut rng = random::generator(0, Stream::Agent, 0);
        let model = network(layout, &settings, &mut rng, &Device::flex());
        let mut em = Em::new(Box::new(model), &corpus, &settings, rng);
        let stretches = Folds::new(&corpus, 0.0).pieces;
        let decoder = Decoder::default();
        let training = Training {
            corpus: &corpus,
            stretches: &stretches,
            decoder: &decoder,
            inference: &ForwardBackward,
            unlabelled_weight: 0.3,
        };
        let mut likelihoods = Vec::new();
        for _ in 0..6 {
            em.round(&training, 30).unwrap();
            likelihoods.push(em.tally.take().unwrap()["log_likelihood"]);
        }
        assert!(likelihoods[0] < -1.0 && likelihoods[5] > -0.35, "{likelihoods:?}");
        let path = Tables::new(&*em.model, &corpus, &stretches).decoded(&Viterbi).unwrap().remove(3);
        assert!(path.subtasks().iter().copied().eq((0..120).map(|time| time / 20 % 3)));
    }
}
