//! Running a grid, and keeping a record of each run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use super::grid::Cell;
use super::inputs::Inputs;
use super::{Algorithm, Grid, Tables, World};
use crate::bridge::Python;
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::eval::{self, AgentScore, Returns};
use crate::train::{self, Existing, Stop};
use crate::{files, text};

const VERSION: u64 = 2;
/// The episodes and the seed of demonstrations that a sweep records itself: for training, and for testing.
const RECORDED: [(usize, u64); 2] = [(50, 1001), (25, 1002)];
/// Every model is scored on the same fresh episodes.
const TEST_SEED: u64 = 1003;

/// What came of one run. It is stored as `records/ID.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    version: u64,
    /// The run's name.
    pub id: String,
    /// The domain's name.
    pub domain: String,
    /// The learner.
    pub method: Algorithm,
    /// The share of episodes with labels.
    pub labelled: f64,
    /// The seed.
    pub seed: u64,
    /// How it ended.
    pub status: Status,
    /// A hash of the data and of the settings that the method reads, which tells a record that is out of date.
    pub inputs_sha256: String,
    /// Environment steps taken.
    pub steps: usize,
    /// The wall time of training on one thread, curve included, since the run last started or resumed.
    pub seconds: f64,
    /// The processor time of that thread, which other work on the machine does not inflate. Python's is not in it.
    pub cpu_seconds: Option<f64>,
    /// The returned model on fresh episodes.
    pub returns: Option<Returns>,
    /// Each agent's model on the test demonstrations.
    pub scores: Vec<AgentScore>,
    /// Environment steps and team return, at each evaluation on the way.
    pub curve: Vec<(usize, f64)>,
}

/// How a run ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// It finished.
    Done,
    /// The learner cannot take this domain, for this reason.
    Unsupported(String),
    /// It failed with this error. The next sweep tries it again.
    Failed(String),
}

/// Runs a [`Grid`] into a folder, one run to a thread, and goes on where an earlier sweep stopped.
#[must_use]
pub struct Sweep {
    grid: Grid,
    folder: PathBuf,
    python: Python,
    device: Device,
    only: Vec<String>,
    interrupt: Arc<AtomicBool>,
}

impl Sweep {
    /// A sweep of the whole grid. It runs as many at once as rayon has threads.
    pub fn new(grid: Grid, folder: impl Into<PathBuf>, device: &Device) -> Self {
        Self {
            grid,
            folder: folder.into(),
            python: Python::default(),
            device: device.clone(),
            only: Vec::new(),
            interrupt: Arc::default(),
        }
    }

    /// How to run Python environments.
    pub fn python(self, python: Python) -> Self {
        Self { python, ..self }
    }

    /// Does only these of [`Grid::runs`], in this order. None means all.
    pub fn only(self, runs: Vec<String>) -> Self {
        Self { only: runs, ..self }
    }

    /// Once `flag` is set, the runs under way save and stop, and no more start.
    pub fn interrupt_on(self, flag: Arc<AtomicBool>) -> Self {
        Self { interrupt: flag, ..self }
    }

    /// Does every run that has no record yet, and calls `report` as each ends. One that fails does not stop the
    /// rest. Then it writes the tables, and returns the records of the runs that were asked for.
    pub fn run(&self, report: impl Fn(&Record) + Sync) -> Result<Vec<Record>> {
        let (all, ids) = (self.grid.cells(), self.grid.runs());
        let find = |id: &String| {
            let unknown = || {
                Error::Settings(format!(
                    "the grid has no run `{id}`; did you mean `{}`?",
                    text::nearest(id, ids.iter().map(String::as_str)).unwrap_or_default()
                ))
            };
            ids.iter().position(|other| other == id).map(|index| all[index]).ok_or_else(unknown)
        };
        let cells = if self.only.is_empty() {
            all.clone()
        } else {
            self.only.iter().map(find).collect::<Result<_>>()?
        };
        let next = AtomicUsize::new(0);
        let work = || {
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(1)
                .build()
                .map_err(|cause| Error::Run(cause.to_string()))?;
            let mut records = Vec::new();
            while let Some(cell) = cells
                .get(next.fetch_add(1, Ordering::Relaxed))
                .filter(|_| !self.interrupt.load(Ordering::Relaxed))
            {
                records.extend(pool.install(|| self.settle(cell))?.inspect(&report));
            }
            Ok(records)
        };
        let results: Vec<Result<Vec<Record>>> = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..rayon::current_num_threads()).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        self.tables()?.save(&self.folder)?;
        let mut records = results.into_iter().collect::<Result<Vec<_>>>()?.concat();
        records.sort_by_key(|record| ids.iter().position(|id| *id == record.id));
        Ok(records)
    }

    /// The tables of the records that there are so far. Any that has no file of its own may be a line of
    /// `records.jsonl`, which is a compact way to keep a finished sweep.
    pub fn tables(&self) -> Result<Tables> {
        let (cells, path) = (self.grid.cells(), self.folder.join("records.jsonl"));
        let bytes = if path.exists() { files::read(&path)? } else { Vec::new() };
        let lines = bytes.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
        let kept: Vec<Record> =
            lines.map(|line| files::parse_versioned(&path, line, VERSION)).collect::<Result<_>>()?;
        let record = |cell: &Cell<'_>| {
            Ok(self.stored(cell)?.or_else(|| kept.iter().find(|record| record.id == cell.id()).cloned()))
        };
        Ok(Tables::new(&cells, cells.iter().map(record).collect::<Result<_>>()?))
    }

    fn record_path(&self, cell: &Cell<'_>) -> PathBuf {
        self.folder.join("records").join(format!("{}.json", cell.id()))
    }

    fn stored(&self, cell: &Cell<'_>) -> Result<Option<Record>> {
        let path = self.record_path(cell);
        path.exists().then(|| files::parse_versioned(&path, &files::read(&path)?, VERSION)).transpose()
    }

    /// A run's record, old or new, or `None` if it was interrupted.
    fn settle(&self, cell: &Cell<'_>) -> Result<Option<Record>> {
        let stored = self.stored(cell)?.filter(|record| !matches!(record.status, Status::Failed(_)));
        let mut record = Record {
            version: VERSION,
            id: cell.id(),
            domain: cell.domain.name.clone(),
            method: cell.method,
            labelled: cell.labelled,
            seed: cell.seed,
            status: Status::Done,
            inputs_sha256: String::new(),
            steps: 0,
            seconds: 0.0,
            cpu_seconds: None,
            returns: None,
            scores: Vec::new(),
            curve: Vec::new(),
        };
        let attempt = catch_unwind(AssertUnwindSafe(|| self.attempt(cell, stored.as_ref(), &mut record)));
        match attempt.unwrap_or_else(|_| Err(Error::Run("the run panicked".into()))) {
            Ok(true) => {}
            Ok(false) => return Ok(stored),
            Err(Error::Unsupported(reason)) => record.status = Status::Unsupported(reason),
            Err(error) => record.status = Status::Failed(error.to_string()),
        }
        // A finished record is never replaced, not even by word that it is out of date.
        if stored.is_none() {
            files::write_json(&self.record_path(cell), &record)?;
        }
        Ok(Some(record))
    }

    /// Fills in the record, and says whether it is a new and whole one.
    fn attempt(&self, cell: &Cell<'_>, stored: Option<&Record>, record: &mut Record) -> Result<bool> {
        let (domain, folder) = (cell.domain, self.folder.join("runs").join(&record.id));
        let open = |policy: Option<&str>| {
            domain.environment().map(|name| World::open(name, policy, &self.python)).transpose()
        };
        let demonstrations = |file: Option<&Path>, (episodes, seed)| match file {
            Some(file) => Demonstrations::load(file),
            None => {
                let Some(World { mut environment, policy: Some(mut policy) }) =
                    open(domain.policy.as_deref())?
                else {
                    return Err(Error::Settings(format!(
                        "domain `{}` needs a `train` file, or a `policy` to record",
                        domain.name
                    )));
                };
                Demonstrations::record(&mut *environment, &mut *policy, episodes, seed)
            }
        };
        let train = demonstrations(domain.train.as_deref(), RECORDED[0])?;
        let mut recipe = domain.recipe.clone();
        (recipe.algo, recipe.seed, recipe.labelled) = (cell.method, cell.seed, Some(cell.labelled));
        let inputs = Inputs::new(&recipe, &train, domain.environment(), self.grid.axes.test_episodes);
        record.inputs_sha256 = inputs.digest()?;
        if let Some(stored) = stored {
            let path = self.record_path(cell);
            ensure!(
                stored.inputs_sha256 == record.inputs_sha256
                    || stored.version == 1 && inputs.first_release_digests().contains(&stored.inputs_sha256),
                Error::Run,
                "{} comes from other data or settings; sweep into another folder",
                path.display()
            );
            return Ok(false);
        }
        let has_test = domain.test.is_some() || domain.train.is_none();
        let test = has_test.then(|| demonstrations(domain.test.as_deref(), RECORDED[1])).transpose()?;

        let (environment, started) = (open(None)?.map(|world| world.environment), Instant::now());
        let cpu_before = thread_seconds();
        let (trainer, _) = recipe.resuming(&folder)?.trainer(train, environment, &self.device)?;
        let outcome = trainer
            .folder(&folder, Existing::Resume)
            .interrupt_on(self.interrupt.clone())
            .run_to_outcome()?;
        (record.steps, record.seconds) = (outcome.progress.steps, started.elapsed().as_secs_f64());
        record.cpu_seconds = thread_seconds().zip(cpu_before).map(|(now, before)| now - before);
        match outcome.stop {
            Stop::Failed(error) => return Err(error),
            Stop::Interrupted => return Ok(false),
            Stop::Finished => {}
        }
        let play = |mut world: World| {
            eval::returns(
                &mut *world.environment,
                &mut outcome.team.actor(),
                self.grid.axes.test_episodes,
                TEST_SEED,
            )
        };
        record.returns = open(None)?.map(play).transpose()?;
        record.scores = test.map(|test| eval::score(&outcome.team, &test)).transpose()?.unwrap_or_default();
        record.curve = train::history(&folder)?
            .iter()
            .filter_map(|line| Some((line.steps, *line.metrics.get("team_return")?)))
            .collect();
        Ok(true)
    }
}

#[cfg(any(target_os = "linux", target_os = "macos"))]
fn thread_seconds() -> Option<f64> {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Some(time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9)
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
fn thread_seconds() -> Option<f64> {
    None
}
