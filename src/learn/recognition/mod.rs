//! Fitting a decoder's sources to the labels: for each fold without its held-out ones, and at last to them all.

mod switches;
mod training;
mod windows;

use burn::tensor::Device;
use rayon::prelude::*;
use training::Progress;
pub(super) use training::{Lesson, Pace};

use super::folds::{Folds, in_pieces, thinned};
use super::parts::roles::{Role, archive_decoder};
use super::parts::tally::Tally;
use super::{Archive, HbcSettings};
use crate::error::{Error, Result, ensure, in_order};
use crate::inference::{Corpus, Stretch, examples};
use crate::model::{
    Convolutions, Decoder, Evidence, Features, Gaussians, Layout, Networks, Steps, Trees, View, Weights,
    checked_answers,
};
use crate::random::Generator;

/// What the networks, the Gaussians and the trees count for until held-out labels say otherwise. Their steps are far from
/// independent, so each counts for much less than 1.
pub(super) const BUILT_IN_WEIGHTS: [f32; 3] = [0.22, 0.12, 0.22];
/// The cost that shuts a subtask without labels out.
pub(super) const SHUT_OUT: f32 = 10.0;
/// The chance that a label is wrong.
const MISLABELLED: f64 = 0.02;
/// [`Evidence::fit`] is shown at most about this many steps.
const EXAMPLE_STEPS: usize = 30_000;

/// What sources are fitted to, and where.
pub(super) struct Material<'a> {
    pub layout: &'a Layout,
    pub corpus: &'a Corpus,
    pub device: Device,
}

impl<'a> Material<'a> {
    fn of(model: &'a dyn crate::AgentModel, corpus: &'a Corpus) -> Self {
        Self { layout: model.layout(), corpus, device: model.device() }
    }

    /// The built-in sources but the networks, unfitted.
    fn gaussians_and_trees(&self, labelled: &[Stretch]) -> Vec<Box<dyn Evidence>> {
        let scales = switches::time_scales(self.corpus, labelled);
        vec![Box::new(Gaussians::unfitted(&self.device)), Box::new(Trees::unfitted(scales, &self.device))]
    }
}

/// Each fold's sources.
pub(super) struct Recognisers {
    /// The user's sources, unfitted.
    pub custom: Vec<Box<dyn Evidence>>,
    /// One for each fold. Empty without the built-in sources.
    pub networks: Vec<Convolutions>,
    /// Each fold's other sources, and its switches.
    fitted: Vec<Decoder>,
    training: Progress,
}

impl Recognisers {
    pub fn new(role: &mut Role, folds: &Folds, custom: &[Box<dyn Evidence>], settings: &HbcSettings) -> Self {
        let (layout, device) = (role.model.layout(), role.device());
        let (features, width) = (Features::new(layout).width(), settings.recogniser_width);
        let count = if settings.recogniser && folds.holds_out_labels() { folds.each.len() } else { 0 };
        let network = |_| Convolutions::new(features, width, layout.subtasks(), &mut role.rng, &device);
        Self {
            custom: if folds.holds_out_labels() { custom.to_vec() } else { Vec::new() },
            networks: (0..count).map(network).collect(),
            fitted: vec![Decoder::default(); folds.each.len()],
            training: Progress::default(),
        }
    }

    pub fn has_built_in(&self) -> bool {
        !self.networks.is_empty()
    }

    /// Whether there is anything to decode with but ζ and π. It is known once the folds are fitted.
    pub fn is_empty(&self) -> bool {
        self.fitted.iter().all(Decoder::is_empty)
    }

    /// Takes a round of updates with each fold's network, and returns the networks once they are all trained.
    pub fn train(
        &mut self,
        lessons: &[Lesson<'_>],
        pace: Pace,
        role: &mut Role,
        settings: &HbcSettings,
    ) -> Option<Vec<Convolutions>> {
        let material = Material::of(&*role.model, &role.corpus);
        self.training.round(
            &self.networks,
            lessons,
            pace.updates(settings),
            &material,
            &mut role.rng,
            &mut role.tally,
        )
    }

    /// Fits all but the networks to each fold's labels.
    pub fn fit_folds(&mut self, role: &Role, folds: &Folds) -> Result<()> {
        if self.has_built_in() || !self.custom.is_empty() {
            self.fitted = in_order(folds.each.par_iter().map(|fold| self.fit(role, &fold.labelled)))?;
        }
        Ok(())
    }

    fn fit(&self, role: &Role, labelled: &[Stretch]) -> Result<Decoder> {
        let (layout, material) = (role.model.layout(), Material::of(&*role.model, &role.corpus));
        let mut sources =
            if self.has_built_in() { material.gaussians_and_trees(labelled) } else { Vec::new() };
        sources.extend(self.custom.iter().cloned());
        let decoder = fitted(sources, &material, labelled)?;
        for source in decoder.sources.iter().rev().take(self.custom.len()) {
            check_sees_only_the_past(
                &**source,
                examples(layout, &role.corpus, &in_pieces(labelled)[..1], 20).remove(0),
            )?;
        }
        Ok(decoder)
    }

    /// The decoder that has never seen a fold's held-out labels. `networks` has one for each fold, or none.
    pub fn of_fold(&self, fold: usize, networks: &[Convolutions], weights: &Weights) -> Decoder {
        let own = networks.get(fold..=fold).unwrap_or_default();
        assembled(self.fitted[fold].clone(), own, [weights.clone(), weights.clone()])
    }

    /// The decoder with every fold's network, and with the other sources fitted to all labels.
    pub fn of_all(&self, role: &Role, folds: &Folds, weights: [Weights; 2]) -> Result<Decoder> {
        if self.is_empty() {
            return Ok(Decoder::default());
        }
        Ok(assembled(self.fit(role, &folds.labelled)?, &self.networks, weights))
    }

    /// Goes on without the built-in sources.
    pub fn drop_built_in(&mut self) {
        for decoder in &mut self.fitted {
            decoder.sources.drain(..decoder.sources.len() - self.custom.len());
            decoder.weights.iter_mut().for_each(|weights| weights.sources.truncate(decoder.sources.len()));
        }
        self.networks.clear();
    }

    /// Goes on with nothing that was learned from the labels alone, unless the user gave a source.
    pub fn leave_to_policies(&mut self) {
        self.drop_built_in();
        if self.custom.is_empty() {
            self.fitted.fill(Decoder::default());
        }
    }

    pub fn archive(&mut self, role: &Role, archive: &mut Archive) -> Result<()> {
        let mut count = self.networks.len();
        archive.value("networks", &mut count)?;
        self.networks.truncate(count);
        archive.tensors("networks", self.networks.iter_mut().flat_map(Convolutions::parameters))?;
        for (fold, decoder) in self.fitted.iter_mut().enumerate() {
            archive_decoder(&format!("fold{fold}.decoder"), decoder, &*role.model, &self.custom, archive)?;
        }
        self.training.archive(&self.networks, archive)
    }
}

/// From the probability that a decoder gave a label. Labels may be wrong, which bounds what one step can cost.
pub(super) fn label_log_likelihood(probability: f32) -> f64 {
    (MISLABELLED + (1.0 - MISLABELLED) * f64::from(probability)).ln()
}

/// A recogniser for a quick trial, with the usual weights and no ζ or π. Its one network gets this share of the usual
/// updates. Without a share, it has only the Gaussians.
pub(super) fn trial_decoder(
    material: &Material<'_>,
    labelled: &[Stretch],
    network_share: Option<f32>,
    settings: &HbcSettings,
    rng: &mut Generator,
) -> Result<Decoder> {
    let (Material { layout, device, .. }, mut sources) = (material, material.gaussians_and_trees(labelled));
    let (mut weights, mut networks) = (BUILT_IN_WEIGHTS.to_vec(), None);
    if let Some(share) = network_share {
        let (features, width) = (Features::new(layout).width(), settings.recogniser_width);
        let start = [Convolutions::new(features, width, layout.subtasks(), rng, device)];
        let (lesson, mut progress) =
            ([Lesson { labelled, guesses: &[], distortion: 1.0 }], Progress::default());
        let schedule = Pace::FIRST.times(share).updates(settings);
        while networks.is_none() {
            networks = progress.round(&start, &lesson, schedule, material, rng, &mut Tally::default());
        }
    } else {
        sources.truncate(1);
        weights.truncate(1);
    }
    let weights = Weights { sources: weights, switches: 1.0, zeta: 0.0, pi: 0.0, unlabelled_cost: SHUT_OUT };
    Ok(assembled(
        fitted(sources, material, labelled)?,
        &networks.unwrap_or_default(),
        [weights.clone(), weights],
    ))
}

/// A decoder of these sources and the counted switches, fitted to some labelled stretches. Each counts in full.
fn fitted(
    mut sources: Vec<Box<dyn Evidence>>,
    material: &Material<'_>,
    labelled: &[Stretch],
) -> Result<Decoder> {
    let (Material { layout, corpus, device }, sample) =
        (material, thinned(&in_pieces(labelled), EXAMPLE_STEPS));
    for source in &mut sources {
        source.fit(&examples(layout, corpus, &sample, source.context()), device)?;
    }
    let weights = Weights { sources: vec![1.0; sources.len()], switches: 1.0, ..Weights::default() };
    Ok(Decoder {
        sources,
        known: corpus.labelled_subtasks(layout.subtasks()),
        switches: switches::counted(corpus, labelled, layout.subtasks()),
        weights: [weights.clone(), weights],
    })
}

fn assembled(mut decoder: Decoder, networks: &[Convolutions], weights: [Weights; 2]) -> Decoder {
    if !networks.is_empty() {
        decoder.sources.insert(0, Box::new(Networks(networks.to_vec())));
    }
    Decoder { weights, ..decoder }
}

/// A source that peeked would make the live accuracy look better than a live filter can be.
fn check_sees_only_the_past(source: &dyn Evidence, steps: Steps<'_>) -> Result<()> {
    let first =
        |length: usize| Steps { encoded: steps.encoded[..length].to_vec(), labels: Vec::new(), ..steps };
    let answers = checked_answers(source, &[first(steps.len().div_ceil(2)), first(steps.len())], View::Past)?;
    ensure!(
        answers[0]
            .iter()
            .zip(&answers[1])
            .all(|(part, whole)| (part - whole).abs() <= 1e-3 * whole.abs().max(1.0)),
        Error::Mismatch,
        "the evidence `{}` depends on later steps under `View::Past`",
        source.name()
    );
    Ok(())
}
