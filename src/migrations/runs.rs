//! `run.json` of versions 1 and 2. Defaults have changed since, and a run must resume with those that it started with.

use std::path::Path;

use crate::error::Result;
use crate::files;
use crate::learn::{DtilSettings, Provenance, Settings};
use crate::train::folder::{IDENTITY, Identity, VERSION};

impl Identity {
    /// This run as the release that wrote `stored` would have set it up, with that release's defaults.
    pub(crate) fn as_started(&self, stored: &Self) -> Self {
        let mut earlier = self.clone();
        let settings = &mut earlier.provenance.settings;
        *settings = settings.clone().with_defaults_of(&stored.provenance.settings, stored.version);
        if self.provenance.algorithm == "dtil"
            && self.steps == self.provenance.settings.dtil.steps
            && self.steps != stored.steps
        {
            earlier.steps = settings.dtil.steps;
        }
        Self { exact_steps: true, ..earlier }
    }

    /// Takes the `dtil` settings from `current`, except `steps`. A run from an earlier release resumes with the current
    /// method, so its settings for the old method need not match.
    pub(crate) fn with_method_of(mut self, current: &Self) -> Self {
        let steps = self.provenance.settings.dtil.steps;
        self.provenance.settings.dtil = DtilSettings { steps, ..current.provenance.settings.dtil.clone() };
        self
    }
}

impl Settings {
    /// These settings, for resuming a run of an earlier release. A setting whose default has changed since then, and
    /// which is at today's default, takes its value from `earlier`. `version` is that run's format version.
    fn with_defaults_of(mut self, earlier: &Self, version: u64) -> Self {
        let today = Self::default();
        macro_rules! adopt {
            ($($group:ident.$name:ident),*) => {$(
                if self.$group.$name == today.$group.$name {
                    self.$group.$name = earlier.$group.$name;
                }
            )*};
        }
        if version < 2 {
            adopt!(hbc.max_updates, hbc.patience, gail.reward_first);
        }
        adopt!(dtil.steps);
        self
    }

    /// The note for a setting that is still accepted but no longer applies, given by its dotted name.
    pub(crate) fn retirement_note(path: &str) -> Option<String> {
        let instead = match path {
            "dtil.offline_updates" => "see `dtil.fit_updates`",
            "dtil.offline_rate" => "see `dtil.fit_rate`",
            "dtil.update_every" => "see `dtil.round_updates`",
            "dtil.e_step_every" => "see `dtil.round_steps`",
            "dtil.warm_steps" => "practice learns from its first round",
            _ => return None,
        };
        Some(format!("setting `{path}` no longer applies; {instead}"))
    }
}

/// The provenance of the run in a folder, if the first release started it.
pub(crate) fn first_release_run(folder: &Path) -> Result<Option<Provenance>> {
    let path = folder.join(IDENTITY);
    if !path.exists() {
        return Ok(None);
    }
    let stored: Identity = files::parse_versioned(&path, &files::read(&path)?, VERSION)?;
    Ok((stored.version == 1).then_some(stored.provenance))
}
