//! The built-in learners by name.

use std::str::FromStr;

use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use crate::demos::Demonstrations;
use crate::error::{Error, Result};
use crate::learn::{Bc, Btil, Builder, Dtil, DtilPaper, Gail, Hbc, Learner, Settings};
use crate::text;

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

    /// Builds the learner. With no subtask counts, it takes those of the data.
    pub fn build(
        self,
        demos: &Demonstrations,
        subtasks: Option<&[usize]>,
        settings: &Settings,
        seed: u64,
        device: &Device,
    ) -> Result<Box<dyn Learner>> {
        let order = Order { demos, subtasks, settings, seed, device };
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

struct Order<'a> {
    demos: &'a Demonstrations,
    subtasks: Option<&'a [usize]>,
    settings: &'a Settings,
    seed: u64,
    device: &'a Device,
}

impl Order<'_> {
    fn fill<L: Learner + 'static>(self, mut builder: Builder<L>) -> Result<Box<dyn Learner>> {
        if let Some(counts) = self.subtasks {
            builder = builder.subtasks_by_agent(counts);
        }
        Ok(Box::new(builder.settings(self.settings.clone()).seed(self.seed).build(self.demos, self.device)?))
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
