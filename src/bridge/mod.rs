//! PettingZoo and Gymnasium environments, run in a Python child process. `docs/environments.md` has the contract.

mod origin;
mod process;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use origin::Origin;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::env::{Decision, Environment, Observation, Step, TeamPolicy};
use crate::error::{Error, Result, ensure};
use crate::space::{Action, AgentSpace};

/// Imports and compilers can make a start slow, however short the time limit for a step is.
const STARTING_FACTOR: u32 = 5;

/// The Python modules that answer calls, by name, each after those that it imports.
#[doc(hidden)]
pub const MODULES: [(&str, &str); 3] = [
    ("dtil_agents", include_str!("dtil_agents.py")),
    ("dtil_worlds", include_str!("dtil_worlds.py")),
    ("dtil_calls", include_str!("dtil_calls.py")),
];

/// A way to those modules. The Python package has one that stays in its own process.
#[doc(hidden)]
pub trait Channel: Send {
    /// Sends the line of JSON that makes a call.
    fn send(&mut self, line: String) -> Result<()>;

    /// The reply to the earliest call that has not had one. `name` is that call's, for errors.
    fn receive(&mut self, name: &str, limit: Duration) -> Result<String>;
}

/// How to run Python.
#[derive(Clone, Debug)]
pub struct Python {
    interpreter: PathBuf,
    timeout: Duration,
    pub(crate) arguments: Map<String, Value>,
}

impl Default for Python {
    /// `python3` from the path, with a minute for each call.
    fn default() -> Self {
        Self { interpreter: "python3".into(), timeout: Duration::from_secs(60), arguments: Map::new() }
    }
}

impl Python {
    /// Uses this interpreter, which needs NumPy and Gymnasium.
    pub fn interpreter(self, path: impl Into<PathBuf>) -> Self {
        Self { interpreter: path.into(), ..self }
    }

    /// How long one call may take. Making the environment, its first reset and its first step may take five times
    /// as long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Gives the environment's factory keyword arguments. Fails unless `json` is a JSON object.
    pub fn arguments(self, json: &str) -> Result<Self> {
        let arguments = serde_json::from_str(json).map_err(|cause| {
            Error::Settings(format!(
                "the environment's arguments must be a JSON object, such as {{\"size\": 5}}: {cause}"
            ))
        })?;
        Ok(Self { arguments, ..self })
    }

    /// Words that tell the world of this name, with these arguments, from any other. They suit
    /// [`Trainer::label`](crate::Trainer::label).
    pub fn label(&self, name: &str) -> String {
        if self.arguments.is_empty() { name.into() } else { format!("{name} {}", json!(self.arguments)) }
    }

    /// Starts the environment that `MODULE:FACTORY` makes. `MODULE` may be the path of a file, and is otherwise
    /// also looked for in the current folder.
    pub fn environment(&self, factory: &str) -> Result<PettingZoo> {
        check_factory(factory)?;
        Origin { python: self.clone(), factory: factory.into() }.open_in_new_process()
    }
}

fn check_factory(factory: &str) -> Result<()> {
    let well_formed =
        factory.rsplit_once(':').is_some_and(|(module, name)| !module.is_empty() && !name.is_empty());
    ensure!(
        well_formed,
        Error::Settings,
        "`{factory}` should be MODULE:FACTORY, such as `mpe2.simple_spread_v4:parallel_env`"
    );
    Ok(())
}

/// The way to one world. It shares the process with its policy, and perhaps with its copies.
#[derive(Clone)]
struct Line {
    channel: Arc<Mutex<dyn Channel>>,
    /// Which of the process's worlds it is.
    world: usize,
    timeout: Duration,
}

impl Line {
    fn call<T: DeserializeOwned>(&self, name: &str, argument: impl Serialize) -> Result<T> {
        self.send(name, argument)?;
        self.receive(name)
    }

    fn send(&self, name: &str, argument: impl Serialize) -> Result<()> {
        let line = serde_json::to_string(&(name, argument, self.world)).map_err(Error::environment)?;
        self.channel.lock().unwrap_or_else(PoisonError::into_inner).send(line)
    }

    fn receive<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let reply =
            self.channel.lock().unwrap_or_else(PoisonError::into_inner).receive(name, self.timeout)?;
        let reply: Result<T, String> = serde_json::from_str(&reply).map_err(|cause| {
            Error::environment(format!("Python's reply to `{name}` cannot be used: {cause}"))
        })?;
        reply.map_err(Error::Environment)
    }

    /// The same line, with the time that a start needs.
    fn patient(&self) -> Self {
        Self { timeout: self.timeout.saturating_mul(STARTING_FACTOR), ..self.clone() }
    }
}

/// A Python environment: PettingZoo's, parallel or turn-based, or Gymnasium's. Dropping it, its copies, and any
/// policy made from it, lets the process close the world and end.
pub struct PettingZoo {
    line: Line,
    /// `None` for a live object, which cannot be made again.
    origin: Option<Origin>,
    spaces: Vec<AgentSpace>,
    /// Real games launch in their first reset, and compile in their first step.
    has_stepped: bool,
    /// Whether the next step has already been sent.
    is_stepping: bool,
}

impl PettingZoo {
    fn open(line: Line, origin: Option<Origin>) -> Result<Self> {
        let factory = origin.as_ref().map(|origin| (&origin.factory, &origin.python.arguments));
        let spaces = line.patient().call("open", factory)?;
        Ok(Self { line, origin, spaces, has_stepped: false, is_stepping: false })
    }

    /// The world, and the policy, that the other end of a channel already holds.
    #[doc(hidden)]
    pub fn behind(channel: impl Channel + 'static) -> Result<(Self, PythonPolicy)> {
        let line = Line { channel: Arc::new(Mutex::new(channel)), world: 0, timeout: Duration::MAX };
        Ok((Self::open(line.clone(), None)?, PythonPolicy(line)))
    }

    fn line(&self) -> Line {
        if self.has_stepped { self.line.clone() } else { self.line.patient() }
    }

    /// Loads the policy that `MODULE:FACTORY` makes, in the same process. It sees this environment's own
    /// observations, so it can play only here. A later policy replaces it.
    pub fn policy(&self, factory: &str) -> Result<PythonPolicy> {
        check_factory(factory)?;
        self.line.patient().call::<()>("open_policy", factory)?;
        Ok(PythonPolicy(self.line.clone()))
    }
}

impl Environment for PettingZoo {
    fn spaces(&self) -> Vec<AgentSpace> {
        self.spaces.clone()
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        self.line().call("reset", seed)
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.announce_step(actions)?;
        self.is_stepping = false;
        let step = self.line().receive("step")?;
        self.has_stepped = true;
        Ok(step)
    }

    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        let copies = self.origin.as_ref().map(|origin| origin.open_copies(count)).transpose()?;
        Ok(copies.into_iter().flatten().map(|copy| Box::new(copy) as _).collect())
    }

    fn announce_step(&mut self, actions: &[Action]) -> Result<()> {
        if !self.is_stepping {
            self.line.send("step", actions)?;
            self.is_stepping = true;
        }
        Ok(())
    }
}

/// A policy written in Python, from [`PettingZoo::policy`].
pub struct PythonPolicy(Line);

impl TeamPolicy for PythonPolicy {
    fn reset(&mut self, seed: u64) -> Result<()> {
        self.0.call("reset_policy", seed)
    }

    fn act(&mut self, _: &[Observation]) -> Result<Vec<Decision>> {
        self.0.call("act", ())
    }
}
