//! The paper's benchmark worlds, each with a scripted expert, and three Overcooked kitchens.
//! `docs/environments.md` gives their rules.

mod flood;
mod kitchen;
mod movers;
mod multi_jobs;
mod planning;
#[cfg(test)]
mod recorded;

use std::str::FromStr;

pub use flood::{Flood, FloodExpert};
pub use kitchen::Kitchen;
pub use movers::{Movers, MoversExpert};
pub use multi_jobs::{MultiJobs, MultiJobsExpert};

use crate::demos::Demonstrations;
use crate::env::{Environment, Observation, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::space::Action;
use crate::text;

/// One of the paper's worlds, as the command line names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Domain {
    /// `multi-jobs-2`
    MultiJobs2,
    /// `multi-jobs-3`
    MultiJobs3,
    /// `movers`
    Movers,
    /// `flood`
    Flood,
}

impl Domain {
    /// Every domain.
    pub const ALL: &[Self] = &[Self::MultiJobs2, Self::MultiJobs3, Self::Movers, Self::Flood];

    /// The domain's name, which [`FromStr`] parses.
    pub fn name(self) -> &'static str {
        match self {
            Self::MultiJobs2 => "multi-jobs-2",
            Self::MultiJobs3 => "multi-jobs-3",
            Self::Movers => "movers",
            Self::Flood => "flood",
        }
    }

    /// A new copy of the world.
    pub fn environment(self) -> Box<dyn Environment> {
        match self {
            Self::MultiJobs2 => Box::new(MultiJobs::two_stations()),
            Self::MultiJobs3 => Box::new(MultiJobs::three_stations()),
            Self::Movers => Box::new(Movers::new()),
            Self::Flood => Box::new(Flood::new()),
        }
    }

    /// Its scripted expert team.
    pub fn expert(self) -> Box<dyn TeamPolicy> {
        match self {
            Self::MultiJobs2 => Box::new(MultiJobs::two_stations().expert()),
            Self::MultiJobs3 => Box::new(MultiJobs::three_stations().expert()),
            Self::Movers => Box::new(MoversExpert::new()),
            Self::Flood => Box::new(FloodExpert::new()),
        }
    }

    /// Records the expert team, with its subtasks as labels.
    ///
    /// # Errors
    /// Fails if `episodes` is 0.
    pub fn demonstrations(self, episodes: usize, seed: u64) -> Result<Demonstrations> {
        Demonstrations::record(&mut *self.environment(), &mut *self.expert(), episodes, seed)
    }
}

impl FromStr for Domain {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let names: Vec<&str> = Self::ALL.iter().map(|domain| domain.name()).collect();
        let found = Self::ALL.iter().find(|domain| domain.name() == name);
        found.copied().ok_or_else(|| Error::Settings(text::unknown("environment", name, &names)))
    }
}

fn clones(world: &(impl Environment + Clone + 'static), count: usize) -> Vec<Box<dyn Environment>> {
    (0..count).map(|_| Box::new(world.clone()) as _).collect()
}

/// The two agents' choices in a world with six actions.
fn two_choices(actions: &[Action]) -> Result<[usize; 2]> {
    match *actions {
        [Action::Discrete(first @ 0..6), Action::Discrete(second @ 0..6)] => {
            Ok([first as usize, second as usize])
        }
        _ => Err(Error::environment(format!("expected two actions from 0 to 5, got {actions:?}"))),
    }
}

/// The two agents' observation values. Fails unless there are two observations, each of this width.
fn two_views(observations: &[Observation], width: usize) -> Result<[&[f32]; 2]> {
    let fits =
        observations.len() == 2 && observations.iter().all(|observation| observation.values.len() == width);
    ensure!(fits, Error::Mismatch, "this expert plays two agents with {width} observation values each");
    Ok([&observations[0].values, &observations[1].values])
}

/// A one-hot block of an observation, or all zeros for `None`.
fn block(index: Option<usize>, width: usize) -> impl Iterator<Item = f32> {
    crate::numeric::one_hot(index.unwrap_or(width), width)
}

/// Decodes the one-hot [`block`] that lies in this range of `values`.
fn index_in_block(values: &[f32], block: std::ops::Range<usize>) -> Option<usize> {
    values.get(block)?.iter().position(|&flag| flag == 1.0)
}
