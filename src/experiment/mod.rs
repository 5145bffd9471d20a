//! Runs described by names and files: one from a [`Recipe`], or a whole [`Grid`] of them.

mod algorithm;
mod grid;
mod inputs;
mod launch;
mod likeness;
mod recipe;
mod record;
mod sweep;
mod tables;

pub use algorithm::Algorithm;
pub use grid::Grid;
pub(crate) use inputs::Inputs;
pub use launch::Launch;
pub use likeness::{Likeness, RateDifference, distinguishability, sharpening_warning};
pub use recipe::{Recipe, Subtasks};
pub use record::{Record, Status};
use serde_json::{Map, Value};
pub use sweep::Sweep;
pub use tables::Tables;

use crate::bridge::Python;
use crate::domains::{Domain, Kitchen};
use crate::env::{Environment, RandomPolicy, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::text;

/// An environment, with a policy that can play in it.
#[non_exhaustive]
pub struct World {
    /// The environment.
    pub environment: Box<dyn Environment>,
    /// The policy that was asked for, or else a built-in world's expert, if it has one.
    pub policy: Option<Box<dyn TeamPolicy>>,
}

impl World {
    /// Opens a built-in world by its name, or `python:MODULE:FACTORY`. `policy` is `random`, `expert` for one of the
    /// paper's worlds, or `MODULE:FACTORY` for a Python one. A kitchen takes `horizon` from [`Python::arguments`].
    ///
    /// # Errors
    /// [`Error::Settings`] for an unknown name, policy or argument, and [`Error::Environment`] if Python cannot make
    /// the world.
    pub fn open(name: &str, policy: Option<&str>, python: &Python) -> Result<Self> {
        let scripted = policy.filter(|&policy| policy != "random");
        let mut world = if let Some(factory) = name.strip_prefix("python:") {
            let environment = python.environment(factory)?;
            let policy = scripted
                .map(|policy| environment.policy(policy.strip_prefix("python:").unwrap_or(policy)))
                .transpose()?;
            Self { environment: Box::new(environment), policy: policy.map(|policy| Box::new(policy) as _) }
        } else {
            let world = Self::built_in(name, &python.arguments)?;
            if let Some(other) = scripted.filter(|&policy| policy != "expert" || world.policy.is_none()) {
                let choices = if world.policy.is_some() { "`expert` or `random`" } else { "`random`" };
                return Err(Error::Settings(format!("the policy for `{name}` is {choices}, not `{other}`")));
            }
            world
        };
        if policy == Some("random") {
            world.policy = Some(Box::new(RandomPolicy::new(world.environment.spaces())));
        }
        Ok(world)
    }

    fn built_in(name: &str, arguments: &Map<String, Value>) -> Result<Self> {
        if let Some(mut kitchen) = Kitchen::named(name) {
            for (key, value) in arguments {
                let horizon = value.as_u64().filter(|_| key == "horizon").ok_or_else(|| {
                    Error::Settings(format!(
                        "`{name}` takes one argument, `horizon`, a whole number of steps; it was given `{key}`: {value}"
                    ))
                })?;
                kitchen = kitchen.with_horizon(horizon as usize)?;
            }
            return Ok(Self { environment: Box::new(kitchen), policy: None });
        }
        let domain: Domain = name.parse().map_err(|_| {
            let names: Vec<&str> =
                Domain::ALL.iter().map(|domain| domain.name()).chain(Kitchen::NAMES).collect();
            Error::Settings(format!(
                "{}, or python:MODULE:FACTORY",
                text::unknown("environment", name, &names)
            ))
        })?;
        ensure!(arguments.is_empty(), Error::Settings, "`{name}` takes no arguments");
        Ok(Self { environment: domain.environment(), policy: Some(domain.expert()) })
    }
}
