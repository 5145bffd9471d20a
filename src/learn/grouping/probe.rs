//! Quick trials that let held-out steps choose between two ways of setting up a role.

use burn::tensor::Device;

use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{Corpus, ForwardBackward, Tables, testimonies};
use crate::learn::em::{Em, Search, network};
use crate::learn::folds::{Fold, Folds, in_pieces, thinned};
use crate::learn::parts::roles::Membership;
use crate::learn::{HbcSettings, recognition, starts};
use crate::model::{Gaussians, Layout, View};
use crate::numeric::{log_normalise, z_score};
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

/// The log-likelihood of some steps' actions, and that of their labels.
struct Run {
    agent: usize,
    actions: f64,
    action_values: usize,
    labels: f64,
    labelled_steps: usize,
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

    /// The part of the fold that belongs to some agents.
    pub fn fold_of(&self, keep: impl Fn(usize) -> bool) -> Fold {
        self.fold.restricted(|stretch| keep(self.corpus.sources[stretch.trajectory].agent))
    }

    /// Learns a small flat π, and Gaussians of any labels, and marks them on the held-out steps. It runs on the
    /// processor, so that every device makes the same choices.
    pub fn trial(&self, fold: &Fold) -> Result<Marks> {
        let (device, mut rng) = (Device::flex(), random::generator(self.seed, Stream::Probe, 0));
        let settings =
            HbcSettings { hidden: vec![64], batch: 128, dropout: 0.1, ..starts::quick(self.settings) };
        let (checked, unlabelled) = (&fold.watched, self.corpus.without_labels());
        let model = network(self.layout.flat(), &settings, &mut rng, &device);
        let em = Em::new(Box::new(model), &unlabelled, &settings, rng);
        let model = Search::on_one_fold(em, &unlabelled, fold, Vec::new(), &ForwardBackward, &settings)?;
        let tables = Tables::new(&*model, &unlabelled, checked)?.plain();

        let mut evidence = Vec::new();
        if !fold.tested.is_empty() && !fold.labelled.is_empty() {
            let gaussians = Box::new(Gaussians::unfitted(&device));
            let decoder =
                recognition::fitted(vec![gaussians], &self.layout, &self.corpus, &fold.labelled, &device)?;
            evidence = testimonies(&decoder, &self.layout, &self.corpus, checked, View::Whole)?;
        }
        let (mut marks, count) = (Marks::default(), self.layout.subtasks());
        for (index, (stretch, table)) in checked.iter().zip(tables).enumerate() {
            let label_mark = |step: usize| {
                let label = self.corpus.entries[stretch.entries.start + step].label()?;
                let mut logs: Vec<f32> =
                    evidence.get(index)?[0][step * count..][..count].iter().map(|log| 0.3 * log).collect();
                log_normalise(&mut logs);
                Some(f64::from(logs[label]))
            };
            for first in (0..stretch.len()).step_by(RUN) {
                let steps = first..stretch.len().min(first + RUN);
                let labels: Vec<f64> = steps.clone().filter_map(label_mark).collect();
                marks.0.push(Run {
                    agent: self.corpus.sources[stretch.trajectory].agent,
                    action_values: steps.len() * self.layout.space().actions.width(),
                    actions: steps.map(|step| f64::from(table.emissions(step)[0])).sum(),
                    labels: labels.iter().sum(),
                    labelled_steps: labels.len(),
                });
            }
        }
        Ok(marks)
    }
}

impl Marks {
    /// The marks with so much added at each step: for each action value, and for a label.
    pub fn raised(mut self, by: [f64; 2]) -> Self {
        for run in &mut self.0 {
            run.actions += by[0] * run.action_values as f64;
            run.labels += by[1] * run.labelled_steps as f64;
        }
        self
    }

    /// By how many standard errors these beat a rival on the rival's own agents, over actions and labels together.
    pub fn advantage(&self, rival: &Self) -> f64 {
        let (actions, labels) = self.advantages(rival);
        labels.map_or(actions, |labels| (actions + labels) / std::f64::consts::SQRT_2)
    }

    /// The same on whichever of the two they do worse.
    pub fn least_advantage(&self, rival: &Self) -> f64 {
        let (actions, labels) = self.advantages(rival);
        labels.map_or(actions, |labels| actions.min(labels))
    }

    fn advantages(&self, rival: &Self) -> (f64, Option<f64>) {
        let (mut actions, mut labels) = (Vec::new(), Vec::new());
        let own = self.0.iter().filter(|own| rival.0.iter().any(|other| other.agent == own.agent));
        for (own, rival) in own.zip(&rival.0) {
            actions.push(own.actions - rival.actions);
            if own.labelled_steps.min(rival.labelled_steps) > 0 {
                labels.push(own.labels - rival.labels);
            }
        }
        (z_score(&actions), (!labels.is_empty()).then(|| z_score(&labels)))
    }
}
