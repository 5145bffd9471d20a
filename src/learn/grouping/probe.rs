//! Quick trials that let held-out steps choose between two ways of setting up a role.
//!
//! They run on the CPU, so that the choices do not depend on the device.

use burn::tensor::Device;

use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{
    Corpus, ForwardBackward, Potentials, Stretch, SubtaskInference, Tables, gather_evidence, weigh,
};
use crate::learn::em::{Em, MOST_WATCHED_STEPS, Search, network};
use crate::learn::folds::{Fold, Folds, in_pieces, thinned};
use crate::learn::parts::roles::Membership;
use crate::learn::recognition::{self, FitContext};
use crate::learn::{HbcSettings, starts};
use crate::model::{Layout, View};
use crate::numeric::z_score;
use crate::random::{self, Stream};

/// A trial samples up to this many steps for each member.
const STEPS_PER_MEMBER: usize = 12_000;
/// The limit on that sample over all members.
const MOST_STEPS: usize = 60_000;
/// Held-out steps are compared in runs of this many, since neighbours are far from independent.
const RUN_STEPS: usize = 25;

/// A sample of a group's steps, with one split into training and held-out steps that every trial uses.
pub(super) struct Probe<'a> {
    pub layout: Layout,
    pub corpus: Corpus,
    pub fold: Fold,
    settings: &'a HbcSettings,
    seed: u64,
}

/// How well a trial predicted each run of held-out steps.
#[derive(Default)]
pub(super) struct TrialScores(Vec<Run>);

struct Run {
    agent: usize,
    log_likelihood: f64,
    steps: usize,
}

impl<'a> Probe<'a> {
    pub fn new(
        demos: &Demonstrations,
        membership: &Membership,
        settings: &'a HbcSettings,
        seed: u64,
    ) -> Result<Self> {
        let whole = membership.corpus(demos)?;
        let steps = (STEPS_PER_MEMBER * membership.info.members.len()).min(MOST_STEPS);
        let pieces = in_pieces(&whole.stretches().collect::<Vec<_>>());
        let (labelled, rest): (Vec<_>, Vec<_>) = pieces.into_iter().partition(|piece| whole.has_label(piece));
        let mut sample = [thinned(&labelled, steps / 2), thinned(&rest, steps / 2)].concat();
        sample.sort_by_key(|stretch| stretch.entries.start);
        let corpus = whole.excerpt(&sample);
        let mut fold = Folds::new(&corpus, settings.validation).each.swap_remove(0);
        fold.watched = thinned(&fold.watched, MOST_WATCHED_STEPS);
        Ok(Self { layout: membership.layout.clone(), corpus, fold, settings, seed })
    }

    /// The part of the fold that belongs to one agent.
    pub fn fold_of(&self, agent: usize) -> Fold {
        self.fold.restricted(|stretch| self.corpus.sources[stretch.trajectory].agent == agent)
    }

    /// Trains a small π without subtasks, and scores it on the held-out actions.
    pub fn predict_actions(&self, fold: &Fold) -> Result<TrialScores> {
        if fold.training.is_empty() || fold.watched.is_empty() {
            return Ok(TrialScores::default());
        }
        let device = Device::flex();
        let mut rng = random::generator(self.seed, Stream::Probe, 0);
        let settings = HbcSettings {
            hidden: vec![64],
            batch: 128,
            dropout: 0.1,
            ..starts::quick_settings(self.settings)
        };
        let unlabelled = self.corpus.without_labels();
        let model = network(self.layout.flat(), &settings, &mut rng, &device);
        let em = Em::new(Box::new(model), &unlabelled, &settings, rng);
        let model = Search::on_one_fold(em, &unlabelled, fold, Vec::new(), &ForwardBackward, &settings)?;
        let mut scores = TrialScores::default();
        let tables = Tables::new(&*model, &unlabelled, &fold.watched).policy_tables()?.into_tables()?;
        for (stretch, table) in fold.watched.iter().zip(tables) {
            self.score_stretch(stretch, |step| Some(table.emissions(step)[0].into()), &mut scores);
        }
        Ok(scores)
    }

    /// Trains a recogniser, and scores its decoding of the held-out labels. Its network gets
    /// `update_fraction` of the usual updates. With `None`, the Gaussians decode alone.
    pub fn decode_labels(&self, fold: &Fold, update_fraction: Option<f32>) -> Result<TrialScores> {
        if fold.tested.is_empty() || fold.labelled.is_empty() {
            return Ok(TrialScores::default());
        }
        let Self { layout, corpus, .. } = self;
        let count = layout.subtasks();
        let context = FitContext { layout, corpus, device: Device::flex() };
        let rng = &mut random::generator(self.seed, Stream::Probe, 0);
        let decoder =
            recognition::trial_decoder(&context, &fold.labelled, update_fraction, self.settings, rng)?;

        let tested = in_pieces(&fold.tested);
        let evidence = gather_evidence(&decoder, (layout, &context.device), corpus, &tested, View::Whole)?;
        let weights = &decoder.weights[View::Whole as usize];
        let mut scores = TrialScores::default();
        for (stretch, evidence) in tested.iter().zip(evidence) {
            let is_start = corpus.starts_episode(stretch);
            // The trial has no ζ or π, so their table is all zeros.
            let transitions = vec![0.0; (count + 1) * count];
            let emissions = vec![0.0; stretch.len() * count];
            let no_policies = Potentials::stationary(&transitions, is_start, emissions, count);
            let table = weigh(&decoder, weights, &evidence, is_start, &no_policies);
            let posterior = ForwardBackward.solve(&table)?;
            let step_score = |step: usize| {
                let label = corpus.entries[stretch.entries.start + step].label()?;
                Some(recognition::label_log_likelihood(posterior.probabilities(step)[label]))
            };
            self.score_stretch(stretch, step_score, &mut scores);
        }
        Ok(scores)
    }

    /// Adds a stretch's runs to `scores`. A step for which `step_score` gives `None` is left out.
    fn score_stretch(
        &self,
        stretch: &Stretch,
        step_score: impl Fn(usize) -> Option<f64>,
        scores: &mut TrialScores,
    ) {
        let agent = self.corpus.sources[stretch.trajectory].agent;
        for first in (0..stretch.len()).step_by(RUN_STEPS) {
            let logs: Vec<f64> =
                (first..stretch.len().min(first + RUN_STEPS)).filter_map(&step_score).collect();
            let run = Run { agent, log_likelihood: logs.iter().sum(), steps: logs.len() };
            if run.steps > 0 {
                scores.0.push(run);
            }
        }
    }
}

impl TrialScores {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// By how many standard errors these scores beat a rival's, on the agents that the rival was scored on.
    /// These scores first get a bonus of `allowance` per step.
    pub fn advantage(&self, rival: &Self, allowance: f64) -> f64 {
        let comparable = self.0.iter().filter(|run| rival.0.iter().any(|other| other.agent == run.agent));
        let gain = |(run, rival): (&Run, &Run)| {
            run.log_likelihood + allowance * run.steps as f64 - rival.log_likelihood
        };
        z_score(&comparable.zip(&rival.0).map(gain).collect::<Vec<_>>())
    }
}
