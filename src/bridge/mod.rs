//! PettingZoo and Gymnasium environments, run in a Python child process. `docs/environments.md` has the contract.

mod process;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use process::Process;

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
    /// Sends the line of JSON that makes the call `name`, and returns the reply's.
    fn call(&mut self, name: &str, line: &str, limit: Duration) -> Result<String>;
}

/// How to run Python.
#[derive(Clone, Debug)]
pub struct Python {
    interpreter: PathBuf,
    timeout: Duration,
}

impl Default for Python {
    /// `python3` from the path, with a minute for each call.
    fn default() -> Self {
        Self { interpreter: "python3".into(), timeout: Duration::from_secs(60) }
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

    /// Starts the environment that `MODULE:FACTORY` makes. Modules are also looked for in the current folder.
    pub fn environment(&self, factory: &str) -> Result<PettingZoo> {
        check_factory(factory)?;
        let line =
            Line { channel: Arc::new(Mutex::new(Process::start(&self.interpreter)?)), timeout: self.timeout };
        line.patient().call::<()>("install", MODULES)?;
        PettingZoo::open(line, Some(factory))
    }
}

fn check_factory(factory: &str) -> Result<()> {
    let well_formed =
        factory.split_once(':').is_some_and(|(module, name)| !module.is_empty() && !name.is_empty());
    ensure!(
        well_formed,
        Error::Settings,
        "`{factory}` should be MODULE:FACTORY, such as `mpe2.simple_spread_v4:parallel_env`"
    );
    Ok(())
}

/// The way to the process, which an environment shares with its policy.
#[derive(Clone)]
struct Line {
    channel: Arc<Mutex<dyn Channel>>,
    timeout: Duration,
}

impl Line {
    fn call<T: serde::de::DeserializeOwned>(&self, name: &str, argument: impl serde::Serialize) -> Result<T> {
        let line = serde_json::to_string(&(name, argument)).map_err(Error::environment)?;
        let reply =
            self.channel.lock().unwrap_or_else(PoisonError::into_inner).call(name, &line, self.timeout)?;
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

/// A Python environment: PettingZoo's, parallel or turn-based, or Gymnasium's. Dropping it, and any policy made
/// from it, lets the process close the world and end.
pub struct PettingZoo {
    line: Line,
    spaces: Vec<AgentSpace>,
    /// Real games launch in their first reset, and compile in their first step.
    has_stepped: bool,
}

impl PettingZoo {
    fn open(line: Line, factory: Option<&str>) -> Result<Self> {
        Ok(Self { spaces: line.patient().call("open", factory)?, line, has_stepped: false })
    }

    /// The world, and the policy, that the other end of a channel already holds.
    #[doc(hidden)]
    pub fn behind(channel: impl Channel + 'static) -> Result<(Self, PythonPolicy)> {
        let line = Line { channel: Arc::new(Mutex::new(channel)), timeout: Duration::MAX };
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
        let step = self.line().call("step", actions)?;
        self.has_stepped = true;
        Ok(step)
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
