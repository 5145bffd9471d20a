//! Training and recording, in worlds that may be live Python objects.

use std::path::PathBuf;

use dtil::bridge::{PettingZoo, Python as Interpreter};
use dtil::env::RandomPolicy;
use dtil::experiment::{Launch, Recipe, World};
use dtil::train::Existing;
use dtil::{Demonstrations, Environment, Error, TeamPolicy, Warning};
use pyo3::prelude::*;
use serde_json::json;

use crate::demos::Demos;
use crate::job::{Job, Link, LiveChannel};
use crate::team::Team;
use crate::to_python;

type Opened = (Box<dyn Environment>, Option<Box<dyn TeamPolicy>>);

/// A world that is given by its name.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Named {
    name: String,
    /// JSON.
    arguments: String,
    interpreter: PathBuf,
}

impl Named {
    fn python(&self) -> dtil::Result<Interpreter> {
        Interpreter::default().interpreter(&self.interpreter).arguments(&self.arguments)
    }

    fn label(&self) -> dtil::Result<String> {
        Ok(self.python()?.label(&self.name))
    }

    pub fn open(&self, policy: Option<&str>) -> dtil::Result<World> {
        World::open(&self.name, policy, &self.python()?)
    }
}

/// The named world, or with none, the live one that Python's side holds.
pub fn open_world(named: Option<&Named>, policy: Option<&str>, link: Link) -> dtil::Result<Opened> {
    if let Some(named) = named {
        return named.open(policy).map(|world| (world.environment, world.policy));
    }
    let (world, own) = PettingZoo::behind(LiveChannel::from(link))?;
    let policy: Box<dyn TeamPolicy> =
        if policy == Some("random") { Box::new(RandomPolicy::new(world.spaces())) } else { Box::new(own) };
    Ok((Box::new(world), Some(policy)))
}

#[pyfunction]
pub fn record(
    py: Python<'_>,
    host: Py<PyAny>,
    env: Option<Named>,
    policy: Option<String>,
    episodes: usize,
    seed: u64,
) -> PyResult<Demos> {
    Job { host: Some(host), ..Job::default() }.run(py, move |link| {
        let (mut world, policy) = open_world(env.as_ref(), policy.as_deref(), link)?;
        let mut policy = policy
            .ok_or_else(|| Error::Settings("this world has no expert of its own; give a policy".into()))?;
        Demonstrations::record(&mut *world, &mut *policy, episodes, seed).map(Demos)
    })
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Order {
    config_file: Option<PathBuf>,
    /// TOML texts, each of which overrides those before.
    overrides: Vec<String>,
    is_online: bool,
    env: Option<Named>,
    out: Option<PathBuf>,
    resume: bool,
    overwrite: bool,
    device: String,
    threads: usize,
}

#[pyfunction]
pub fn train(py: Python<'_>, demos: &Demos, host: Py<PyAny>, order: Order) -> PyResult<Team> {
    let demos = demos.0.clone();
    Job { host: Some(host), threads: order.threads, saves: order.out.is_some() }.run(py, move |link| {
        let device = dtil::device::named(&order.device)?;
        let recipe = order.config_file.map(Recipe::load).transpose()?.unwrap_or_default();
        let recipe = order.overrides.iter().try_fold(recipe, |recipe, toml| recipe.with_toml(toml))?;
        let mut launch = Launch::new(recipe, demos);
        if order.is_online {
            let label = order.env.as_ref().map(Named::label).transpose()?;
            launch = launch.environment(open_world(order.env.as_ref(), None, link.clone())?.0, label);
        }
        if let Some(out) = order.out {
            let existing = match (order.resume, order.overwrite) {
                (true, _) => Existing::Resume,
                (_, true) => Existing::Overwrite,
                _ => Existing::Refuse,
            };
            launch = launch.folder(out, existing);
        }
        let for_warnings = link.clone();
        let warn = move |warning: &Warning| {
            for_warnings.ask(json!(["warn", to_python(std::slice::from_ref(warning))]).to_string());
        };
        let (trainer, choices) = launch.trainer(&device, warn)?;
        link.ask(json!(["tell", choices.iter().map(ToString::to_string).collect::<Vec<_>>()]).to_string());
        let trainer = trainer.interrupt_on(link.interrupt.clone());
        trainer
            .observe(move |progress| drop(link.ask(json!(["progress", progress]).to_string())))
            .run()
            .map(Team)
    })
}
