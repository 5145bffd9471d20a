//! Fitting a decoder's sources to the labels: first for each fold, without its held-out labels, and finally
//! to all labels.

mod switches;
mod training;
mod windows;

use burn::tensor::Device;
use rayon::prelude::*;
use training::NetworkTrainer;
pub(super) use training::Schedule;
pub(super) use windows::TrainingSet;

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

/// The weights of the networks, the Gaussians and the trees before tuning. Their evidence at neighbouring
/// steps is far from independent, so each weight is well below 1.
pub(super) const BUILT_IN_WEIGHTS: [f32; 3] = [0.22, 0.12, 0.22];
/// A cost per step so high that a subtask without labels is never decoded.
pub(super) const PROHIBITIVE_COST: f32 = 10.0;
/// The assumed probability that a label is wrong.
const MISLABELLED: f64 = 0.02;
/// [`Evidence::fit`] is shown at most about this many steps.
const EXAMPLE_STEPS: usize = 30_000;

/// The data that sources are fitted to, its layout, and the device to fit them on.
pub(super) struct FitContext<'a> {
    pub layout: &'a Layout,
    pub corpus: &'a Corpus,
    pub device: Device,
}

impl<'a> FitContext<'a> {
    fn for_model(model: &'a dyn crate::AgentModel, corpus: &'a Corpus) -> Self {
        Self { layout: model.layout(), corpus, device: model.device() }
    }

    /// The built-in sources other than the networks, unfitted.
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
    /// For each fold, a decoder with its fitted sources other than the network, and with its counted switches.
    fitted: Vec<Decoder>,
    trainer: NetworkTrainer,
}

impl Recognisers {
    pub fn new(role: &mut Role, folds: &Folds, custom: &[Box<dyn Evidence>], settings: &HbcSettings) -> Self {
        let layout = role.model.layout();
        let device = role.device();
        let features = Features::new(layout).width();
        let width = settings.recogniser_width;
        let count = if settings.recogniser && folds.holds_out_labels() { folds.each.len() } else { 0 };
        let network = |_| Convolutions::new(features, width, layout.subtasks(), &mut role.rng, &device);
        Self {
            custom: if folds.holds_out_labels() { custom.to_vec() } else { Vec::new() },
            networks: (0..count).map(network).collect(),
            fitted: vec![Decoder::default(); folds.each.len()],
            trainer: NetworkTrainer::default(),
        }
    }

    pub fn has_built_in(&self) -> bool {
        !self.networks.is_empty()
    }

    /// Whether ζ and π are all there is to decode with. The answer holds only after [`fit_folds`](Self::fit_folds).
    pub fn is_empty(&self) -> bool {
        self.fitted.iter().all(Decoder::is_empty)
    }

    /// Takes a round of updates with each fold's network, and returns the networks once they are all trained.
    pub fn train(
        &mut self,
        training_sets: &[TrainingSet<'_>],
        schedule: Schedule,
        role: &mut Role,
        settings: &HbcSettings,
    ) -> Option<Vec<Convolutions>> {
        let context = FitContext::for_model(&*role.model, &role.corpus);
        self.trainer.round(
            &self.networks,
            training_sets,
            schedule.updates(settings),
            &context,
            &mut role.rng,
            &mut role.tally,
        )
    }

    /// Fits every source except the networks to each fold's labels.
    pub fn fit_folds(&mut self, role: &Role, folds: &Folds) -> Result<()> {
        if self.has_built_in() || !self.custom.is_empty() {
            self.fitted = in_order(folds.each.par_iter().map(|fold| self.fit(role, &fold.labelled)))?;
        }
        Ok(())
    }

    fn fit(&self, role: &Role, labelled: &[Stretch]) -> Result<Decoder> {
        let context = FitContext::for_model(&*role.model, &role.corpus);
        let mut sources =
            if self.has_built_in() { context.gaussians_and_trees(labelled) } else { Vec::new() };
        sources.extend(self.custom.iter().cloned());
        let decoder = fit_decoder(sources, &context, labelled)?;
        for source in decoder.sources.iter().rev().take(self.custom.len()) {
            let steps = examples(context.layout, &role.corpus, &in_pieces(labelled)[..1], 20).remove(0);
            check_sees_only_the_past(&**source, steps)?;
        }
        Ok(decoder)
    }

    /// A fold's decoder, which has never seen that fold's held-out labels. `networks` has one for each fold,
    /// or is empty.
    pub fn fold_decoder(&self, fold: usize, networks: &[Convolutions], weights: &Weights) -> Decoder {
        let network = networks.get(fold..=fold).unwrap_or_default();
        assembled(self.fitted[fold].clone(), network, [weights.clone(), weights.clone()])
    }

    /// The final decoder: the ensemble of every fold's network, and the other sources refitted to all labels.
    pub fn final_decoder(&self, role: &Role, folds: &Folds, weights: [Weights; 2]) -> Result<Decoder> {
        if self.is_empty() {
            return Ok(Decoder::default());
        }
        Ok(assembled(self.fit(role, &folds.labelled)?, &self.networks, weights))
    }

    /// Removes the networks, the Gaussians and the trees.
    pub fn drop_built_in(&mut self) {
        for decoder in &mut self.fitted {
            decoder.sources.drain(..decoder.sources.len() - self.custom.len());
            decoder.weights.iter_mut().for_each(|weights| weights.sources.truncate(decoder.sources.len()));
        }
        self.networks.clear();
    }

    /// Removes the built-in sources. If the user gave no source, the counted switches go too, so that ζ and π
    /// decode alone.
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
        self.trainer.archive(&self.networks, archive)
    }
}

/// The log-likelihood of a label, given the probability that a decoder gave it. Allowing for wrong labels
/// bounds what one step can cost.
pub(super) fn label_log_likelihood(probability: f32) -> f64 {
    (MISLABELLED + (1.0 - MISLABELLED) * f64::from(probability)).ln()
}

/// A decoder for a quick trial, with untuned weights and no ζ or π. Its single network gets `update_fraction`
/// of the usual updates. With `None`, the Gaussians are its only source.
pub(super) fn trial_decoder(
    context: &FitContext<'_>,
    labelled: &[Stretch],
    update_fraction: Option<f32>,
    settings: &HbcSettings,
    rng: &mut Generator,
) -> Result<Decoder> {
    let FitContext { layout, device, .. } = context;
    let mut sources = context.gaussians_and_trees(labelled);
    let mut weights = BUILT_IN_WEIGHTS.to_vec();
    let mut networks = None;
    if let Some(fraction) = update_fraction {
        let features = Features::new(layout).width();
        let start = [Convolutions::new(features, settings.recogniser_width, layout.subtasks(), rng, device)];
        let training_set = [TrainingSet { labelled, guesses: &[], distortion: 1.0 }];
        let mut trainer = NetworkTrainer::default();
        let schedule = Schedule::FIRST.times(fraction).updates(settings);
        while networks.is_none() {
            networks = trainer.round(&start, &training_set, schedule, context, rng, &mut Tally::default());
        }
    } else {
        sources.truncate(1);
        weights.truncate(1);
    }
    let weights =
        Weights { sources: weights, switches: 1.0, zeta: 0.0, pi: 0.0, unlabelled_cost: PROHIBITIVE_COST };
    let decoder = fit_decoder(sources, context, labelled)?;
    Ok(assembled(decoder, &networks.unwrap_or_default(), [weights.clone(), weights]))
}

/// Fits the sources and counts the switches on some labelled stretches. In the resulting decoder, each has
/// weight 1.
fn fit_decoder(
    mut sources: Vec<Box<dyn Evidence>>,
    context: &FitContext<'_>,
    labelled: &[Stretch],
) -> Result<Decoder> {
    let FitContext { layout, corpus, device } = context;
    let sample = thinned(&in_pieces(labelled), EXAMPLE_STEPS);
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

/// Puts any networks first among the decoder's sources, and sets its weights.
fn assembled(mut decoder: Decoder, networks: &[Convolutions], weights: [Weights; 2]) -> Decoder {
    if !networks.is_empty() {
        decoder.sources.insert(0, Box::new(Networks(networks.to_vec())));
    }
    Decoder { weights, ..decoder }
}

/// Fails if a source's answers under [`View::Past`] change when later steps are added. Such a source would
/// make the live accuracy look better than a live filter can achieve.
fn check_sees_only_the_past(source: &dyn Evidence, steps: Steps<'_>) -> Result<()> {
    let prefix =
        |length: usize| Steps { encoded: steps.encoded[..length].to_vec(), labels: Vec::new(), ..steps };
    let answers =
        checked_answers(source, &[prefix(steps.len().div_ceil(2)), prefix(steps.len())], View::Past)?;
    let agree = |(part, whole): (&f32, &f32)| (part - whole).abs() <= 1e-3 * whole.abs().max(1.0);
    ensure!(
        answers[0].iter().zip(&answers[1]).all(agree),
        Error::Mismatch,
        "the evidence `{}` depends on later steps under `View::Past`",
        source.name()
    );
    Ok(())
}
