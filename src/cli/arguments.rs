//! The command line's grammar.

use std::path::PathBuf;
use std::time::Duration;

use crate::bridge::Python;
use crate::eval::Strategy;
use crate::experiment::{Algorithm, Subtasks};
use crate::learn::Sharing;
use crate::{Device, Error, Result};
use clap::{ArgGroup, Args, Parser, Subcommand};

/// Learn how a team works from recordings of it.
#[derive(Parser)]
#[command(name = "dtil", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Record demonstrations from a built-in expert or a Python policy
    Demos(Demos),
    /// Learn a team from demonstrations
    Train(Train),
    /// Score a team in an environment, on demonstrations, or both
    Eval(Eval),
    /// Print every agent's subtask at every step, as CSV
    Decode(Decode),
    /// Find the stretches that are most worth labelling next: as CSV to correct, or as a page that plays them
    Suggest(Suggest),
    /// Name a model's subtasks, or merge some by giving them one name
    Rename(Rename),
    /// Summarise a file of demonstrations, and warn about what will hurt learning
    Inspect(Inspect),
    /// Convert demonstrations, or some of their episodes, to NPZ or CSV
    Convert(Convert),
    /// Split demonstrations at random into a training file and a test file
    Split(Split),
    /// Check that an environment keeps its contract
    Check(Check),
    /// Write one HTML page that shows a team
    Report(Report),
    /// Run a grid of methods, domains, supervision and seeds
    Sweep(Sweep),
}

impl Command {
    /// What `--env` names.
    pub fn env(&self) -> Option<&str> {
        match self {
            Self::Demos(Demos { env, .. }) | Self::Check(Check { env, .. }) => Some(env),
            Self::Train(Train { env, .. })
            | Self::Eval(Eval { env, .. })
            | Self::Suggest(Suggest { env, .. })
            | Self::Report(Report { env, .. }) => env.as_deref(),
            _ => None,
        }
    }
}

const ENV: &str = "multi-jobs-2, multi-jobs-3, movers, flood, cramped-room, coordination-ring, \
                   forced-coordination, or python:MODULE:FACTORY, where MODULE may be a file";
const DEMOS: &str = "An NPZ file, a pickle, an HDF5 file, a table, or a folder of tables";
const POLICY: &str = "MODULE:FACTORY for a Python environment, `expert` for a built-in one, or `random`";

#[derive(Args)]
pub struct Compute {
    /// cpu, ndarray or wgpu
    #[arg(long, default_value = "cpu")]
    device: String,
    /// How many threads to use [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

impl Compute {
    pub fn start(&self) -> Result<Device> {
        // With this thread in the pool, handing it work wakes nobody.
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(self.threads.unwrap_or(0).into())
            .use_current_thread();
        pool.build_global().map_err(|cause| Error::Settings(format!("cannot start the threads: {cause}")))?;
        crate::device::named(&self.device)
    }
}

/// How to read demonstrations.
#[derive(Args)]
pub struct Reading {
    /// What a table's columns are [default: those that any model in use remembers, or else a guess]
    #[arg(long, value_name = "FILE.toml")]
    pub columns: Option<PathBuf>,
    /// Labels as intervals, or as BORIS or ELAN exports them
    #[arg(long, value_name = "FILE.csv", num_args = 1..)]
    pub labels: Vec<PathBuf>,
}

const PYTHON: &str = "python3";
const TIMEOUT: &str = "60";

#[derive(Args)]
pub struct Interpreter {
    /// The Python interpreter for python: environments
    #[arg(long, value_name = "PATH", default_value = PYTHON)]
    python: PathBuf,
    /// How long one call into Python may take
    #[arg(long, value_name = "SECONDS", default_value = TIMEOUT, value_parser = seconds)]
    timeout: Duration,
}

impl Interpreter {
    pub fn python(&self) -> Python {
        Python::default().interpreter(&self.python).timeout(self.timeout)
    }
}

/// How to open the world that `--env` names.
#[derive(Args)]
pub struct Bridge {
    /// Keyword arguments for the environment's factory, such as '{"horizon": 1200}'
    #[arg(long, value_name = "JSON", requires = "env")]
    env_args: Option<String>,
    #[command(flatten)]
    interpreter: Interpreter,
}

impl Bridge {
    pub fn python(&self) -> Result<Python> {
        self.interpreter.python().arguments(self.env_args.as_deref().unwrap_or("{}"))
    }

    /// These options as flags and values, to pass on to another command. Those at their default are left out.
    pub fn flags(&self) -> impl Iterator<Item = (&'static str, String)> {
        let Interpreter { python, timeout } = &self.interpreter;
        let unless = |default: &str, value: String| (value != default).then_some(value);
        let flags = [
            ("--env-args", self.env_args.clone()),
            ("--python", unless(PYTHON, python.display().to_string())),
            ("--timeout", unless(TIMEOUT, timeout.as_secs_f64().to_string())),
        ];
        flags.into_iter().filter_map(|(flag, value)| Some((flag, value?)))
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected a number of seconds above 0")
}

#[derive(Args)]
pub struct Demos {
    #[arg(long, value_name = "NAME", help = ENV)]
    pub env: String,
    #[arg(long, help = POLICY)]
    pub policy: Option<String>,
    /// How many episodes to record
    #[arg(long, value_name = "N", default_value_t = 50)]
    pub episodes: usize,
    /// The seed of the episodes
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// The .npz or .csv file to write
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
    #[command(flatten)]
    pub bridge: Bridge,
}

#[derive(Args)]
pub struct Train {
    #[arg(long, value_name = "FILE", help = DEMOS)]
    pub demos: PathBuf,
    #[command(flatten)]
    pub reading: Reading,
    /// The folder for the model, checkpoint and logs
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// The environment to practise in. Without one, learning is offline
    #[arg(long, value_name = "NAME")]
    pub env: Option<String>,
    /// dtil (the default), dtil-paper, hbc, bc, iiql, ma-gail, ma-option-gail or btil
    #[arg(long, value_name = "NAME")]
    pub algo: Option<Algorithm>,
    /// One number, one for each agent (3,5,2), or auto [default: the domain's, or what the labels show]
    #[arg(long, value_name = "K")]
    pub subtasks: Option<Subtasks>,
    /// Which agents share a model: auto, none, or a role for each agent (a,a,b) [default: auto]
    #[arg(long, value_name = "ROLES")]
    pub roles: Option<Sharing>,
    /// Start from the model in this folder, as after adding labels
    #[arg(long, value_name = "DIR")]
    pub from: Option<PathBuf>,
    /// Keep the labels of only this share of the episodes
    #[arg(long, value_name = "SHARE", allow_negative_numbers = true)]
    pub labelled: Option<f64>,
    /// Use only the file's first N episodes
    #[arg(long, value_name = "N")]
    pub episodes: Option<usize>,
    /// Environment steps, over all copies [default: the learner's; dtil practises for as long as that helps]
    #[arg(long, value_name = "N")]
    pub steps: Option<usize>,
    /// How many copies of the environment dtil practises in together [default: 16]
    #[arg(long, value_name = "N", requires = "env")]
    pub copies: Option<usize>,
    /// The seed of the whole run [default: 0]
    #[arg(long)]
    pub seed: Option<u64>,
    /// Settings. Flags override them
    #[arg(long, value_name = "FILE.toml")]
    pub config: Option<PathBuf>,
    /// Log the team's return once in every STEPS environment steps
    #[arg(long, value_name = "STEPS")]
    pub eval_every: Option<usize>,
    /// Save once in every STEPS environment steps or updates [default: every ten seconds]
    #[arg(long, value_name = "STEPS")]
    pub checkpoint_every: Option<usize>,
    /// Go on from the folder's checkpoint, or from the beginning if it has none
    #[arg(long)]
    pub resume: bool,
    /// Replace the run that the folder holds
    #[arg(long, conflicts_with = "resume")]
    pub overwrite: bool,
    #[command(flatten)]
    pub compute: Compute,
    #[command(flatten)]
    pub bridge: Bridge,
}

#[derive(Args)]
#[command(group(ArgGroup::new("against").required(true).multiple(true).args(["env", "demos"])))]
pub struct Eval {
    /// The folder that `train` wrote
    #[arg(long, value_name = "DIR", required_unless_present = "policy")]
    pub model: Option<PathBuf>,
    /// Score this policy in place of a model: MODULE:FACTORY, `expert` or `random`
    #[arg(long, conflicts_with = "model", requires = "env")]
    pub policy: Option<String>,
    #[arg(long, value_name = "NAME", help = ENV)]
    pub env: Option<String>,
    /// How many episodes to play
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub episodes: usize,
    /// Demonstrations to explain
    #[arg(long, value_name = "FILE")]
    pub demos: Option<PathBuf>,
    #[command(flatten)]
    pub reading: Reading,
    /// The seed of the episodes
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// Below 1 sharpens discrete actions, and 0 takes the likeliest
    #[arg(long, value_name = "T", default_value_t = 1.0, allow_negative_numbers = true)]
    pub temperature: f32,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub compute: Compute,
    #[command(flatten)]
    pub bridge: Bridge,
}

/// A model, and recordings for it to read.
#[derive(Args)]
pub struct Subject {
    /// The folder that `train` wrote
    #[arg(long, value_name = "DIR")]
    pub model: PathBuf,
    #[arg(long, value_name = "FILE", help = DEMOS)]
    pub demos: PathBuf,
    #[command(flatten)]
    pub reading: Reading,
    #[command(flatten)]
    pub compute: Compute,
}

#[derive(Args)]
pub struct Decode {
    #[command(flatten)]
    pub subject: Subject,
    /// Print intervals, and not steps
    #[arg(long)]
    pub segments: bool,
    /// Add a column with each subtask's probability
    #[arg(long, conflicts_with = "segments")]
    pub probabilities: bool,
}

#[derive(Args)]
pub struct Suggest {
    #[command(flatten)]
    pub subject: Subject,
    /// How many stretches, over the whole team
    #[arg(long, value_name = "N", default_value_t = 8)]
    pub count: usize,
    /// The steps in each
    #[arg(long, value_name = "STEPS", default_value_t = 40)]
    pub length: usize,
    /// Cut each stretch wherever the model's guess changes
    #[arg(long)]
    pub segments: bool,
    /// doubt, surprise or random
    #[arg(long, value_name = "STRATEGY", default_value = "doubt")]
    pub by: Strategy,
    /// The seed of `--by random`
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// Write a page on which to watch the stretches and label them
    #[arg(long, value_name = "FILE.html")]
    pub page: Option<PathBuf>,
    /// The world that the recordings were made in, whose map the page then draws
    #[arg(long, value_name = "NAME", requires = "page")]
    pub env: Option<String>,
    #[command(flatten)]
    pub bridge: Bridge,
}

#[derive(Args)]
pub struct Rename {
    /// The folder that `train` wrote
    #[arg(long, value_name = "DIR")]
    pub model: PathBuf,
    /// Each subtask's name or number, and its new name
    #[arg(value_name = "OLD=NEW", required = true, value_parser = change)]
    pub changes: Vec<(String, String)>,
    /// Rename only for this agent, and those who share its model [default: for all]
    #[arg(long, value_name = "NAME")]
    pub agent: Option<String>,
    /// Save the result in this folder [default: in place]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

fn change(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(old, new)| (old.trim().into(), new.into()))
        .ok_or("expected OLD=NEW, such as 2=grooming")
}

#[derive(Args)]
pub struct Inspect {
    #[arg(help = DEMOS)]
    pub file: PathBuf,
    #[command(flatten)]
    pub reading: Reading,
    /// Print a columns file to start from, and nothing else
    #[arg(long, conflicts_with_all = ["columns", "labels"])]
    pub guess: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Convert {
    #[arg(value_name = "IN", help = DEMOS)]
    pub input: PathBuf,
    /// The .npz or .csv file to write
    pub out: PathBuf,
    /// Keep only these episodes, by name, or by number if they have no names. FIRST..LAST includes both ends: 0..49, or day1..day5,day8
    #[arg(long, value_name = "EPISODES", value_delimiter = ',')]
    pub select: Vec<String>,
    #[command(flatten)]
    pub reading: Reading,
}

#[derive(Args)]
pub struct Split {
    #[arg(value_name = "IN", help = DEMOS)]
    pub input: PathBuf,
    /// The .npz or .csv file to write the training episodes to
    pub train: PathBuf,
    /// The same for the test episodes
    pub test: PathBuf,
    /// The share of the recordings that the test file gets
    #[arg(long, value_name = "SHARE", default_value_t = 0.2, allow_negative_numbers = true)]
    pub test_share: f64,
    /// The seed of the draw
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    #[command(flatten)]
    pub reading: Reading,
}

#[derive(Args)]
pub struct Check {
    #[arg(long, value_name = "NAME", help = ENV)]
    pub env: String,
    #[command(flatten)]
    pub compute: Compute,
    #[command(flatten)]
    pub bridge: Bridge,
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    pub subject: Subject,
    /// An environment in which the team plays, to be compared with the recordings
    #[arg(long, value_name = "NAME")]
    pub env: Option<String>,
    /// Play each subtask's examples, and with --env, the team's own play. The page then has a script
    #[arg(long)]
    pub player: bool,
    /// The page to write
    #[arg(long, value_name = "FILE.html")]
    pub out: PathBuf,
    #[command(flatten)]
    pub bridge: Bridge,
}

#[derive(Args)]
pub struct Sweep {
    /// The grid
    #[arg(value_name = "GRID.toml")]
    pub grid: PathBuf,
    /// The folder for runs, records and tables
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// A folder with DOMAIN.train.npz and DOMAIN.test.npz [default: record the domains' experts]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Do only these runs
    #[arg(long, value_name = "RUN", num_args = 1..)]
    pub only: Vec<String>,
    /// Print the runs' names, and do none
    #[arg(long, conflicts_with = "only")]
    pub list: bool,
    /// Write the tables from the records so far, and do no runs
    #[arg(long, conflicts_with_all = ["only", "list"])]
    pub tables: bool,
    #[command(flatten)]
    pub compute: Compute,
    #[command(flatten)]
    pub interpreter: Interpreter,
}
