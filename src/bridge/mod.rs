//! PettingZoo parallel environments, run in a Python child process. `docs/environments.md` has the contract.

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

    /// How long one call may take. Making the environment may take five times as long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Starts the environment that `MODULE:FACTORY` makes. Modules are also looked for in the current folder.
    pub fn environment(&self, factory: &str) -> Result<PettingZoo> {
        check_factory(factory)?;
        let mut process = Process::start(&self.interpreter)?;
        let spaces = process.call("open", factory, self.timeout.saturating_mul(STARTING_FACTOR))?;
        Ok(PettingZoo {
            line: Line { process: Arc::new(Mutex::new(process)), timeout: self.timeout },
            spaces,
        })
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
    process: Arc<Mutex<Process>>,
    timeout: Duration,
}

impl Line {
    fn call<T: serde::de::DeserializeOwned>(&self, name: &str, argument: impl serde::Serialize) -> Result<T> {
        self.process.lock().unwrap_or_else(PoisonError::into_inner).call(name, argument, self.timeout)
    }
}

/// A PettingZoo parallel environment. Dropping it, and any policy made from it, ends the process.
pub struct PettingZoo {
    line: Line,
    spaces: Vec<AgentSpace>,
}

impl PettingZoo {
    /// Loads the policy that `MODULE:FACTORY` makes, in the same process. It sees this environment's own
    /// observations, so it can play only here. A later policy replaces it.
    pub fn policy(&self, factory: &str) -> Result<PythonPolicy> {
        check_factory(factory)?;
        Line { timeout: self.line.timeout.saturating_mul(STARTING_FACTOR), ..self.line.clone() }
            .call::<()>("open_policy", factory)?;
        Ok(PythonPolicy(self.line.clone()))
    }
}

impl Environment for PettingZoo {
    fn spaces(&self) -> Vec<AgentSpace> {
        self.spaces.clone()
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        self.line.call("reset", seed)
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.line.call("step", actions)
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
