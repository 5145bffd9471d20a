//! Hierarchical behaviour cloning.

use super::builder::Plan;
use super::crew::Crew;
use super::likelihood::{self, Fit};
use super::{Archive, Builder, Iteration, Learner, Practice, delegate_to_crew};
use crate::error::Result;

/// Hierarchical behaviour cloning: EM on the likelihood, offline, stopped by held-out episodes.
pub struct Hbc {
    pub(super) crew: Crew<Fit>,
}

impl Hbc {
    /// Sets up `hbc`.
    pub fn builder() -> Builder<Self> {
        Builder::new("hbc", Self::new)
    }

    fn new(plan: &Plan<'_>) -> Result<Self> {
        Ok(Self { crew: likelihood::crew(plan, 0, |_, fit| fit)? })
    }
}

/// One round of EM for every agent that has not finished.
pub(super) fn round<S: Send>(crew: &mut Crew<S>, fit_of: fn(&mut S) -> &mut Fit) -> Result<Iteration> {
    let settings = crew.provenance.settings.hbc.clone();
    let rounds = crew.each(|_, apprentice, state| {
        Ok((fit_of(state).round(apprentice, &settings)?, fit_of(state).progress()))
    })?;
    let (updates, progress) =
        rounds.into_iter().fold((0, 1.0_f64), |all, one| (all.0.max(one.0), all.1.min(one.1)));
    Ok(Iteration::new(crew.metrics()?, updates, progress))
}

impl Learner for Hbc {
    delegate_to_crew!();

    fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
        round(&mut self.crew, |fit| fit)
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.crew.archive(archive, |_, fit, archive| fit.archive(archive))
    }
}
