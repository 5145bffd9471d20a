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

/// Calls that start a world get this many times the time limit, since imports and compilers can make them slow.
const STARTING_FACTOR: u32 = 5;

/// The Python modules that answer calls, by name, each after those that it imports.
#[doc(hidden)]
pub const MODULES: [(&str, &str); 3] = [
    ("dtil_agents", include_str!("dtil_agents.py")),
    ("dtil_worlds", include_str!("dtil_worlds.py")),
    ("dtil_calls", include_str!("dtil_calls.py")),
];

/// A connection to the Python [`MODULES`]. The Python package implements it without a child process.
#[doc(hidden)]
pub trait Channel: Send {
    /// Sends the line of JSON that makes a call.
    ///
    /// # Errors
    /// If the other end can no longer take calls.
    fn send(&mut self, line: String) -> Result<()>;

    /// Waits for the reply to the earliest unanswered call. `name` is the name of that call, for error messages.
    ///
    /// # Errors
    /// If the other end stops, or does not reply within `limit`.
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

    /// Gives the environment's factory keyword arguments.
    ///
    /// # Errors
    /// If `json` is not a JSON object.
    pub fn arguments(self, json: &str) -> Result<Self> {
        let arguments = serde_json::from_str(json).map_err(|cause| {
            Error::Settings(format!(
                "the environment's arguments must be a JSON object, such as {{\"size\": 5}}: {cause}"
            ))
        })?;
        Ok(Self { arguments, ..self })
    }

    /// A label that identifies the environment of this name with these arguments, for use with
    /// [`Trainer::label`](crate::Trainer::label).
    pub fn label(&self, name: &str) -> String {
        if self.arguments.is_empty() { name.into() } else { format!("{name} {}", json!(self.arguments)) }
    }

    /// Starts the environment that `MODULE:FACTORY` makes. `MODULE` may be the path of a file, and is otherwise
    /// also looked for in the current folder.
    ///
    /// # Errors
    /// If `factory` is not of that form, if Python cannot be started, dies or times out, or if the factory fails or
    /// makes an environment that is not supported.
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

/// A connection to one world. The world shares its process with its policy, and perhaps with other copies.
#[derive(Clone)]
struct Connection {
    channel: Arc<Mutex<dyn Channel>>,
    /// Which of the process's worlds it is.
    world: usize,
    timeout: Duration,
}

impl Connection {
    fn call<T: DeserializeOwned>(&self, name: &str, argument: impl Serialize) -> Result<T> {
        self.send(name, argument)?;
        self.receive(name)
    }

    fn send(&self, name: &str, argument: impl Serialize) -> Result<()> {
        let request = serde_json::to_string(&(name, argument, self.world)).map_err(Error::environment)?;
        self.channel.lock().unwrap_or_else(PoisonError::into_inner).send(request)
    }

    fn receive<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let reply =
            self.channel.lock().unwrap_or_else(PoisonError::into_inner).receive(name, self.timeout)?;
        let reply: Result<T, String> = serde_json::from_str(&reply).map_err(|cause| {
            Error::environment(format!("Python's reply to `{name}` cannot be used: {cause}"))
        })?;
        reply.map_err(Error::Environment)
    }

    /// A copy of this connection, with the longer time limit that a start needs.
    fn with_starting_timeout(&self) -> Self {
        Self { timeout: self.timeout.saturating_mul(STARTING_FACTOR), ..self.clone() }
    }
}

/// A Python environment: PettingZoo's, parallel or turn-based, or Gymnasium's. Dropping it, its copies, and any
/// policy made from it, lets the process close the world and end.
pub struct PettingZoo {
    connection: Connection,
    /// `None` for an existing Python object, which cannot be made again.
    origin: Option<Origin>,
    spaces: Vec<AgentSpace>,
    /// Calls get the longer time limit until this is set, since some games launch in their first reset and compile in
    /// their first step.
    has_stepped: bool,
    /// Whether the next step has already been sent.
    is_stepping: bool,
}

impl PettingZoo {
    fn open(connection: Connection, origin: Option<Origin>) -> Result<Self> {
        let factory = origin.as_ref().map(|origin| (&origin.factory, &origin.python.arguments));
        let spaces = connection.with_starting_timeout().call("open", factory)?;
        Ok(Self { connection, origin, spaces, has_stepped: false, is_stepping: false })
    }

    /// Wraps the world and the policy that the other end of a channel already holds.
    ///
    /// # Errors
    /// If the channel fails, or Python cannot describe the world's spaces.
    #[doc(hidden)]
    pub fn behind(channel: impl Channel + 'static) -> Result<(Self, PythonPolicy)> {
        let connection =
            Connection { channel: Arc::new(Mutex::new(channel)), world: 0, timeout: Duration::MAX };
        Ok((Self::open(connection.clone(), None)?, PythonPolicy(connection)))
    }

    fn connection(&self) -> Connection {
        if self.has_stepped { self.connection.clone() } else { self.connection.with_starting_timeout() }
    }

    /// Loads the policy that `MODULE:FACTORY` makes, in the same process. It sees this environment's own
    /// observations, so it can play only here. A later policy replaces it.
    ///
    /// # Errors
    /// If `factory` is not of that form, if it cannot be loaded or fails, or if Python dies or times out.
    pub fn policy(&self, factory: &str) -> Result<PythonPolicy> {
        check_factory(factory)?;
        self.connection.with_starting_timeout().call::<()>("open_policy", factory)?;
        Ok(PythonPolicy(self.connection.clone()))
    }
}

impl Environment for PettingZoo {
    fn spaces(&self) -> Vec<AgentSpace> {
        self.spaces.clone()
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        self.connection().call("reset", seed)
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.announce_step(actions)?;
        self.is_stepping = false;
        let step = self.connection().receive("step")?;
        self.has_stepped = true;
        Ok(step)
    }

    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        let copies = self.origin.as_ref().map(|origin| origin.open_copies(count)).transpose()?;
        Ok(copies.into_iter().flatten().map(|copy| Box::new(copy) as _).collect())
    }

    fn announce_step(&mut self, actions: &[Action]) -> Result<()> {
        if !self.is_stepping {
            self.connection.send("step", actions)?;
            self.is_stepping = true;
        }
        Ok(())
    }
}

/// A policy written in Python, from [`PettingZoo::policy`].
pub struct PythonPolicy(Connection);

impl TeamPolicy for PythonPolicy {
    fn reset(&mut self, seed: u64) -> Result<()> {
        self.0.call("reset_policy", seed)
    }

    fn act(&mut self, _: &[Observation]) -> Result<Vec<Decision>> {
        self.0.call("act", ())
    }
}
