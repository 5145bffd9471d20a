//! What the stages of a fit tell the later ones.

use serde::{Deserialize, Serialize};

use super::countdown::Countdown;
use super::tuning::Tuned;
use crate::learn::HbcSettings;
use crate::model::{Validation, Weights};

/// What the stages so far have found. Checkpoints store these fields by name.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Findings {
    /// Whether ζ and π go on from earlier weights, and so need no warm-up.
    pub goes_on: bool,
    /// Whether the folds skip EM, and the final model starts from an earlier one's weights.
    #[serde(default)]
    pub inherits: bool,
    /// Whether the labels were so scarce that the warm-up also used guesses.
    pub starts_from_guesses: bool,
    pub unlabelled_subtasks: Unlabelled,
    /// The number of updates up to the best round of the warm-up.
    pub warm_updates: usize,
    /// The number of updates up to the best round of EM, including the warm-up.
    pub best_updates: usize,
    /// The decoder's weights, as last tuned.
    pub tuned: Tuned,
    /// The loss on each segment of held-out labels, under those weights.
    pub losses: Vec<f64>,
    /// Whether EM on unlabelled steps was undone. ζ and π then learn from the labelled steps alone.
    pub em_hurts: bool,
    /// `None` unless the folds were polished.
    pub polish_hurts: Option<bool>,
    pub sharpening_helps: bool,
    pub self_training_helps: bool,
    /// The final decoder's weights, for each view.
    pub weights: [Weights; 2],
    pub validation: Option<Validation>,
}

/// What becomes of the subtasks that have no labels.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Unlabelled {
    /// There are none, or they are too rare to look for.
    #[default]
    ShutOut,
    /// They may occur in the unlabelled steps, so EM looks for them.
    Sought,
    /// An earlier model has found them all.
    Inherited,
}

impl Findings {
    pub fn policies_lead(&self) -> bool {
        self.tuned.overall.weights.policies_lead()
    }

    pub fn learned_from_guesses(&self) -> bool {
        self.starts_from_guesses || self.unlabelled_subtasks != Unlabelled::ShutOut
    }

    /// Whether more training, on the labels alone, would erase what ζ and π learned from guesses.
    pub fn would_forget_guesses(&self) -> bool {
        self.em_hurts && self.learned_from_guesses()
    }

    /// The countdown for a stage that takes `factor` times as many updates as EM took to its best round, or
    /// `None` if that comes to no update.
    pub fn countdown(&self, factor: f32, settings: &HbcSettings) -> Option<Countdown> {
        Countdown::new((self.best_updates.min(settings.max_updates) as f32 * factor) as usize)
    }
}
