//! Runs described by names and files: one from a [`Recipe`], or a whole [`Grid`] of them.

mod algorithm;
mod grid;
mod inputs;
mod likeness;
mod recipe;
mod sweep;
mod tables;

pub use algorithm::Algorithm;
pub use grid::Grid;
pub use likeness::distinguishability;
pub use recipe::{Recipe, Subtasks};
pub use sweep::{Record, Status, Sweep};
pub use tables::Tables;

use crate::bridge::Python;
use crate::domains::Domain;
use crate::env::{Environment, RandomPolicy, TeamPolicy};
use crate::error::{Error, Result};

/// An environment, with a policy that can play in it.
#[non_exhaustive]
pub struct World {
    /// The environment.
    pub environment: Box<dyn Environment>,
    /// The policy that was asked for, or else a built-in world's expert.
    pub policy: Option<Box<dyn TeamPolicy>>,
}

impl World {
    /// Opens a built-in world by its name, or `python:MODULE:FACTORY`. `policy` is `random`, `expert` for a
    /// built-in world, or `MODULE:FACTORY` for a Python one.
    pub fn open(name: &str, policy: Option<&str>, python: &Python) -> Result<Self> {
        let scripted = policy.filter(|&policy| policy != "random");
        let mut world = if let Some(factory) = name.strip_prefix("python:") {
            let environment = python.environment(factory)?;
            let policy = scripted
                .map(|policy| environment.policy(policy.strip_prefix("python:").unwrap_or(policy)))
                .transpose()?;
            Self { environment: Box::new(environment), policy: policy.map(|policy| Box::new(policy) as _) }
        } else {
            let domain: Domain = name
                .parse()
                .map_err(|error| Error::Settings(format!("{error}, or python:MODULE:FACTORY")))?;
            if let Some(other) = scripted.filter(|&policy| policy != "expert") {
                return Err(Error::Settings(format!(
                    "the policy for `{name}` is `expert` or `random`, not `{other}`"
                )));
            }
            Self { environment: domain.environment(), policy: Some(domain.expert()) }
        };
        if policy == Some("random") {
            world.policy = Some(Box::new(RandomPolicy::new(world.environment.spaces())));
        }
        Ok(world)
    }
}
