//! Warnings: what went amiss, or may have, without stopping the work.

use std::fmt;
use std::ops::Deref;

use serde::Serialize;

/// Something that a user should know before trusting a result. The library never prints one itself.
///
/// Match on its [`kind`](Self::kind). Its message is for people, and may change between releases.
///
/// | to hear about | ask |
/// | --- | --- |
/// | Recordings | [`Demonstrations::warnings`](crate::Demonstrations::warnings) |
/// | A run, as it goes | [`Trainer::on_warning`](crate::Trainer::on_warning) |
/// | A trained team | [`Team::warnings`](crate::Team::warnings) |
/// | A team on new recordings | [`Team::warnings_about`](crate::Team::warnings_about), or [`Decoding::typed_warnings`](crate::eval::Decoding::typed_warnings) |
///
/// ```
/// use dtil::{WarningKind, domains::Domain};
///
/// let demos = Domain::Flood.demonstrations(2, 0)?;
/// let weaknesses = demos.warnings().into_iter().filter(|warning| warning.kind() == WarningKind::WeakData);
/// assert!(weaknesses.count() > 0, "two episodes are too few");
/// # Ok::<(), dtil::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Warning {
    kind: WarningKind,
    message: String,
}

/// What a [`Warning`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarningKind {
    /// A reader had to assume something about a file, or left part of it out.
    Assumption,
    /// The recordings will teach little: they are few, repeat themselves, have gaps, or lack labels.
    WeakData,
    /// The tracking has wild values, two identities that trade places, or a rate that changes.
    TrackingFault,
    /// New recordings differ from the training data, so their decoding may be wrong however sure it seems.
    UnlikeTrainingData,
    /// New recordings have another rate than the training data, and were decoded at the model's.
    Resampled,
    /// New recordings have an agent, a column, an action or a label that the model never met.
    Unfamiliar,
    /// Labels seem to be a model's own guesses.
    GuessedLabels,
    /// A model learned from files of labels that are no longer given.
    MissingLabels,
    /// Held-out labels do not show that the decoding can be trusted, or the model learned from the labels being scored.
    Untrustworthy,
    /// The team comes from a run that did not finish, or that made no update.
    Unfinished,
    /// A setting or an input has no effect on this run.
    NoEffect,
    /// Something that an earlier model had is lost in the run that starts from it.
    NotCarriedOver,
    /// The environment ignores its seed, cannot be copied, or does something that is often a mistake.
    Environment,
    /// The team's play is unlike the recordings, or cannot be compared with them.
    UnlikePlay,
}

impl Warning {
    /// A warning of your own.
    pub fn new(kind: WarningKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// What it is about.
    pub fn kind(&self) -> WarningKind {
        self.kind
    }

    /// What is amiss and what to do about it, in a sentence or two.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl WarningKind {
    /// A warning of this kind for each message.
    pub(crate) fn each(self, messages: impl IntoIterator<Item = impl Into<String>>) -> Vec<Warning> {
        messages.into_iter().map(|message| Warning::new(self, message)).collect()
    }
}

/// The messages alone, for the functions that were released before warnings had kinds.
pub(crate) fn messages(warnings: &[Warning]) -> Vec<String> {
    warnings.iter().map(Warning::to_string).collect()
}

impl Deref for Warning {
    type Target = str;

    fn deref(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
