//! Quick trials that let held-out steps choose between two ways of setting up a role.

use burn::tensor::Device;

use super::examples::Examples;
use super::holdout::{Split, in_pieces, thinned};
use super::weighing::USUAL;
use super::{Fit, discovery, network};
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{Corpus, Decoder, ForwardBackward, Stretch, evidence};
use crate::learn::HbcSettings;
use crate::learn::parts::roles::{Membership, Role};
use crate::model::{Layout, View};
use crate::numeric::{log_normalise, z_score};
use crate::random::{self, Stream};

/// A trial reads this many steps for each member, and no more than the second in all.
const SAMPLE_STEPS: (usize, usize) = (12_000, 60_000);
/// Held-out steps are compared in runs of this many, since neighbours are far from independent.
const RUN: usize = 25;

/// Some of a group's steps, split in one way for every trial.
pub(super) struct Probe<'a> {
    pub layout: Layout,
    pub corpus: Corpus,
    pub split: Split,
    settings: &'a HbcSettings,
    seed: u64,
}

/// How well a trial predicted each run of held-out steps: the agent, and the log-likelihood of its actions and of
/// any labels.
#[derive(Default)]
pub(super) struct Marks(Vec<(usize, f64, Option<f64>)>);

impl<'a> Probe<'a> {
    pub fn new(
        demos: &Demonstrations,
        membership: &Membership,
        settings: &'a HbcSettings,
        seed: u64,
    ) -> Result<Self> {
        let whole = membership.corpus(demos)?;
        let steps = (SAMPLE_STEPS.0 * membership.info.members.len()).min(SAMPLE_STEPS.1);
        let has_label =
            |stretch: &Stretch| whole.labels(stretch.entries.clone()).any(|label| label.is_some());
        let (labelled, rest): (Vec<_>, Vec<_>) =
            in_pieces(&whole.stretches().collect::<Vec<_>>()).into_iter().partition(has_label);
        let mut sample = [thinned(&labelled, steps / 2), thinned(&rest, steps / 2)].concat();
        sample.sort_by_key(|stretch| stretch.entries.start);
        let corpus = whole.excerpt(&sample);
        let split = Split::new(&corpus, settings.validation);
        Ok(Self { layout: membership.layout.clone(), corpus, split, settings, seed })
    }

    /// The part of the split that belongs to some agents.
    pub fn split_of(&self, keep: impl Fn(usize) -> bool) -> Split {
        self.split.restricted(|stretch| keep(self.corpus.sources[stretch.trajectory].agent))
    }

    /// Learns a small flat π, and profiles of any labels, and marks them on the held-out steps. It runs on the
    /// processor, so that every device makes the same choices.
    pub fn trial(&self, split: Split) -> Result<Marks> {
        let (device, mut rng) = (Device::flex(), random::generator(self.seed, Stream::Probe, 0));
        let settings =
            HbcSettings { hidden: vec![64], batch: 128, dropout: 0.1, ..discovery::quick(self.settings) };
        let (checked, examples) = (split.checked.clone(), split.labelled_except(Some(0)));
        let mut unlabelled = self.corpus.clone();
        unlabelled.entries.iter_mut().for_each(|entry| entry.set_label(None));
        let model = network(self.layout.with_subtasks(1, Vec::new()), &settings, &mut rng, &device);
        let mut role = Role::new(Box::new(model), unlabelled, 0, rng, std::sync::Arc::new(ForwardBackward))?;
        let split = Split { folds: Default::default(), ..split };
        Fit::with_split(&mut role, split, &settings, settings.batch).search_to_end(&mut role, &settings)?;
        let tables = Decoder::new(&*role.model, &role.corpus, &checked)?.plain();

        let mut profiles = Vec::new();
        if !examples.is_empty() {
            let recogniser = Examples::new(&self.layout, &self.corpus, &examples).recogniser(
                Vec::new(),
                1,
                USUAL,
                &device,
            );
            profiles = evidence(&recogniser, &self.layout, &self.corpus, &checked, View::Whole)?;
        }
        let (mut marks, count) = (Marks::default(), self.layout.subtasks());
        for (index, (stretch, table)) in checked.iter().zip(tables).enumerate() {
            let label_mark = |step: usize| {
                let label = self.corpus.entries[stretch.entries.start + step].label()?;
                let mut shares: Vec<f32> = profiles.get(index)?.profiles[step * count..][..count]
                    .iter()
                    .map(|share| 0.3 * share)
                    .collect();
                log_normalise(&mut shares);
                Some(f64::from(shares[label]))
            };
            for first in (0..stretch.len()).step_by(RUN) {
                let steps = first..stretch.len().min(first + RUN);
                let actions = steps.clone().map(|step| f64::from(table.emissions(step)[0])).sum();
                let labels = steps.filter_map(label_mark).reduce(|sum, mark| sum + mark);
                marks.0.push((self.corpus.sources[stretch.trajectory].agent, actions, labels));
            }
        }
        Ok(marks)
    }
}

impl Marks {
    /// By how many standard errors these beat the rivals on the rivals' own agents.
    pub fn advantage<'a>(&self, rivals: impl IntoIterator<Item = &'a Self>) -> f64 {
        let (mut actions, mut labels) = (Vec::new(), Vec::new());
        for Self(rival) in rivals {
            let own = self.0.iter().filter(|(agent, ..)| rival.iter().any(|(other, ..)| other == agent));
            for (own, rival) in own.zip(rival) {
                actions.push(own.1 - rival.1);
                labels.extend(own.2.zip(rival.2).map(|(own, rival)| own - rival));
            }
        }
        (z_score(&actions) + z_score(&labels))
            / if labels.is_empty() { 1.0 } else { std::f64::consts::SQRT_2 }
    }
}
