//! Quick trials that let held-out steps choose between two ways of setting up a role.
//!
//! They run on the processor, so that every device makes the same choices.

use burn::tensor::Device;

use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{
    Corpus, ForwardBackward, Potentials, Stretch, SubtaskInference, Tables, testimonies, weigh,
};
use crate::learn::em::{Em, Search, network};
use crate::learn::folds::{Fold, Folds, in_pieces, thinned};
use crate::learn::parts::roles::Membership;
use crate::learn::recognition::{self, Material};
use crate::learn::{HbcSettings, starts};
use crate::model::{Layout, View};
use crate::numeric::z_score;
use crate::random::{self, Stream};

/// A trial reads this many steps for each member, and no more than the second in all.
const SAMPLE_STEPS: (usize, usize) = (12_000, 60_000);
/// It is marked on about this many.
const MARKED_STEPS: usize = 8000;
/// Held-out steps are compared in runs of this many, since neighbours are far from independent.
const RUN: usize = 25;

/// Some of a group's steps, split in one way for every trial.
pub(super) struct Probe<'a> {
    pub layout: Layout,
    pub corpus: Corpus,
    pub fold: Fold,
    settings: &'a HbcSettings,
    seed: u64,
}

/// How well a trial predicted each run of held-out steps.
#[derive(Default)]
pub(super) struct Marks(Vec<Run>);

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
        let steps = (SAMPLE_STEPS.0 * membership.info.members.len()).min(SAMPLE_STEPS.1);
        let (labelled, rest): (Vec<_>, Vec<_>) = in_pieces(&whole.stretches().collect::<Vec<_>>())
            .into_iter()
            .partition(|piece| whole.has_label(piece));
        let mut sample = [thinned(&labelled, steps / 2), thinned(&rest, steps / 2)].concat();
        sample.sort_by_key(|stretch| stretch.entries.start);
        let corpus = whole.excerpt(&sample);
        let mut fold = Folds::new(&corpus, settings.validation).each.swap_remove(0);
        fold.watched = thinned(&fold.watched, MARKED_STEPS);
        Ok(Self { layout: membership.layout.clone(), corpus, fold, settings, seed })
    }

    /// The part of the fold that belongs to one agent.
    pub fn fold_of(&self, agent: usize) -> Fold {
        self.fold.restricted(|stretch| self.corpus.sources[stretch.trajectory].agent == agent)
    }

    /// Learns a small flat π, and marks it on the held-out actions.
    pub fn predict_actions(&self, fold: &Fold) -> Result<Marks> {
        if fold.training.is_empty() || fold.watched.is_empty() {
            return Ok(Marks::default());
        }
        let (device, mut rng) = (Device::flex(), random::generator(self.seed, Stream::Probe, 0));
        let settings =
            HbcSettings { hidden: vec![64], batch: 128, dropout: 0.1, ..starts::quick(self.settings) };
        let unlabelled = self.corpus.without_labels();
        let model = network(self.layout.flat(), &settings, &mut rng, &device);
        let em = Em::new(Box::new(model), &unlabelled, &settings, rng);
        let model = Search::on_one_fold(em, &unlabelled, fold, Vec::new(), &ForwardBackward, &settings)?;
        let mut marks = Marks::default();
        for (stretch, table) in
            fold.watched.iter().zip(Tables::new(&*model, &unlabelled, &fold.watched).plain()?.into_tables()?)
        {
            self.mark(stretch, |step| Some(table.emissions(step)[0].into()), &mut marks);
        }
        Ok(marks)
    }

    /// Learns a recogniser, and marks its decoding of the held-out labels. Its network gets this share of the usual
    /// updates. Without a share, the Gaussians decode alone.
    pub fn decode_labels(&self, fold: &Fold, network_share: Option<f32>) -> Result<Marks> {
        if fold.tested.is_empty() || fold.labelled.is_empty() {
            return Ok(Marks::default());
        }
        let (layout, corpus, count) = (&self.layout, &self.corpus, self.layout.subtasks());
        let (material, rng) = (
            Material { layout, corpus, device: Device::flex() },
            &mut random::generator(self.seed, Stream::Probe, 0),
        );
        let decoder =
            recognition::trial_decoder(&material, &fold.labelled, network_share, self.settings, rng)?;
        let (tested, mut marks) = (in_pieces(&fold.tested), Marks::default());
        for (stretch, testimony) in tested.iter().zip(testimonies(
            &decoder,
            (layout, &material.device),
            corpus,
            &tested,
            View::Whole,
        )?) {
            let (is_start, even) = (corpus.starts_episode(stretch), vec![0.0; stretch.len() * count]);
            let no_policies = Potentials::stationary(&vec![0.0; (count + 1) * count], is_start, even, count);
            let posterior = ForwardBackward.solve(&weigh(
                &decoder,
                &decoder.weights[0],
                &testimony,
                is_start,
                &no_policies,
            ))?;
            let of_step = |step: usize| {
                let label = corpus.entries[stretch.entries.start + step].label()?;
                Some(recognition::label_log_likelihood(posterior.probabilities(step)[label]))
            };
            self.mark(stretch, of_step, &mut marks);
        }
        Ok(marks)
    }

    fn mark(&self, stretch: &Stretch, of_step: impl Fn(usize) -> Option<f64>, marks: &mut Marks) {
        let agent = self.corpus.sources[stretch.trajectory].agent;
        for first in (0..stretch.len()).step_by(RUN) {
            let logs: Vec<f64> = (first..stretch.len().min(first + RUN)).filter_map(&of_step).collect();
            let run = Run { agent, log_likelihood: logs.iter().sum(), steps: logs.len() };
            marks.0.extend((run.steps > 0).then_some(run));
        }
    }
}

impl Marks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// By how many standard errors these beat a rival on the rival's own agents, after adding `allowance` for each step.
    pub fn advantage(&self, rival: &Self, allowance: f64) -> f64 {
        let own = self.0.iter().filter(|own| rival.0.iter().any(|other| other.agent == own.agent));
        let gain = |(own, rival): (&Run, &Run)| {
            own.log_likelihood + allowance * own.steps as f64 - rival.log_likelihood
        };
        z_score(&own.zip(&rival.0).map(gain).collect::<Vec<_>>())
    }
}
