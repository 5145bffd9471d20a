//! Hierarchical behaviour cloning.

use crate::error::Result;
use crate::learn::builder::Plan;
use crate::learn::fit::{self, Fit, Setup};
use crate::learn::parts::roles::Roles;
use crate::learn::{Archive, Builder, Iteration, Learner, Practice, delegate_to_roles};

/// Hierarchical behaviour cloning: offline EM on the likelihood of the actions, validated on held-out labels and
/// episodes.
pub struct Hbc {
    pub(crate) roles: Roles<Fit>,
    setup: Setup,
}

impl Hbc {
    /// Sets up `hbc`.
    pub fn builder() -> Builder<Self> {
        Builder::new("hbc", Self::new)
    }

    fn new(plan: &Plan<'_>) -> Result<Self> {
        Setup::new(plan, 0).map(|(setup, roles)| Self { roles, setup })
    }
}

impl Learner for Hbc {
    delegate_to_roles!();

    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        practice.warnings.append(&mut self.setup.warnings);
        fit::round(&mut self.roles)
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.setup.archive(&mut self.roles, archive)?;
        self.roles.archive(archive, |role, fit, archive| fit.archive(role, archive))
    }
}
