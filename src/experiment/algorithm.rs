//! The built-in learners by name.

use std::str::FromStr;

use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use crate::demos::{Concern, Demonstrations};
use crate::env::{Environment, follows_its_seed};
use crate::error::{Error, Result};
use crate::learn::{Bc, Btil, Builder, Dtil, DtilPaper, Gail, Hbc, Learner, Settings, Sharing};
use crate::model::Team;
use crate::text;
use crate::warning::{Warning, messages};

/// A built-in learner, as the command line names it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Algorithm {
    /// [`Dtil`]
    #[default]
    Dtil,
    /// [`DtilPaper`]
    DtilPaper,
    /// [`Hbc`]
    Hbc,
    /// [`Bc`]
    Bc,
    /// [`DtilPaper::iiql`]
    Iiql,
    /// [`Gail`]
    MaGail,
    /// [`Gail::with_options`]
    MaOptionGail,
    /// [`Btil`]
    Btil,
}

impl Algorithm {
    /// Every built-in learner.
    pub const ALL: &[Self] = &[
        Self::Dtil,
        Self::DtilPaper,
        Self::Hbc,
        Self::Bc,
        Self::Iiql,
        Self::MaGail,
        Self::MaOptionGail,
        Self::Btil,
    ];

    /// Its name.
    pub fn name(self) -> &'static str {
        ["dtil", "dtil-paper", "hbc", "bc", "iiql", "ma-gail", "ma-option-gail", "btil"][self as usize]
    }

    /// Whether it has one subtask, and so ignores labels.
    pub fn is_flat(self) -> bool {
        matches!(self, Self::Bc | Self::Iiql | Self::MaGail)
    }

    /// The messages of the [`typed_warnings`](Self::typed_warnings).
    pub fn warnings(self, demos: &Demonstrations) -> Vec<String> {
        messages(&self.typed_warnings(demos))
    }

    /// What in the demonstrations will hurt this learner.
    pub fn typed_warnings(self, demos: &Demonstrations) -> Vec<Warning> {
        demos.warnings_for(|concern| match concern {
            Concern::All => true,
            Concern::Labels => !self.is_flat(),
            Concern::RawValues => !matches!(self, Self::Dtil | Self::Hbc | Self::Btil),
            Concern::Transitions => matches!(self, Self::DtilPaper | Self::Iiql),
        })
    }

    /// What in an environment will hurt this learner: that it ignores its seed, if the learner plays in it.
    ///
    /// # Errors
    /// If the environment fails in its first few steps.
    pub fn warning_about(self, environment: &mut dyn Environment) -> Result<Option<String>> {
        let plays = !matches!(self, Self::Hbc | Self::Bc | Self::Btil);
        let warning = "the environment ignores its seed, so this run will not repeat, and resuming it will start a new \
                       episode; draw all of its randomness from the seed that `reset` is given";
        Ok((plays && !follows_its_seed(environment)?).then(|| warning.into()))
    }

    /// Builds the learner. With no subtask counts, it takes those of the data.
    ///
    /// # Errors
    /// As [`Builder::build`].
    pub fn build(
        self,
        demos: &Demonstrations,
        subtasks: Option<&[usize]>,
        settings: &Settings,
        seed: u64,
        device: &Device,
    ) -> Result<Box<dyn Learner>> {
        self.build_to(Order { demos, subtasks, settings, seed, device, roles: Sharing::Auto, start: None })
    }

    pub(super) fn build_to(self, order: Order<'_>) -> Result<Box<dyn Learner>> {
        match self {
            Self::Dtil => order.fill(Dtil::builder()),
            Self::DtilPaper => order.fill(DtilPaper::builder()),
            Self::Hbc => order.fill(Hbc::builder()),
            Self::Bc => order.fill(Bc::builder()),
            Self::Iiql => order.fill(DtilPaper::iiql()),
            Self::MaGail => order.fill(Gail::builder()),
            Self::MaOptionGail => order.fill(Gail::with_options()),
            Self::Btil => order.fill(Btil::builder()),
        }
    }
}

/// What every builder is told.
pub(super) struct Order<'a> {
    pub demos: &'a Demonstrations,
    pub subtasks: Option<&'a [usize]>,
    pub settings: &'a Settings,
    pub seed: u64,
    pub device: &'a Device,
    pub roles: Sharing,
    pub start: Option<Team>,
}

impl Order<'_> {
    fn fill<L: Learner + 'static>(self, mut builder: Builder<L>) -> Result<Box<dyn Learner>> {
        if let Some(counts) = self.subtasks {
            builder = builder.subtasks_by_agent(counts);
        }
        if let Some(team) = self.start {
            builder = builder.starting_from(team);
        }
        let builder = builder.settings(self.settings.clone()).seed(self.seed).roles(self.roles);
        Ok(Box::new(builder.build(self.demos, self.device)?))
    }
}

impl FromStr for Algorithm {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let names: Vec<&str> = Self::ALL.iter().map(|algorithm| algorithm.name()).collect();
        let found = Self::ALL.iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name.trim()));
        found.copied().ok_or_else(|| Error::Settings(text::unknown("algorithm", name, &names)))
    }
}

impl TryFrom<String> for Algorithm {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        name.parse()
    }
}
