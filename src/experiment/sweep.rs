//! Running a grid, and keeping a record of each run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use burn::tensor::Device;

use super::grid::{Cell, GridDomain};
use super::inputs::Inputs;
use super::{Grid, Tables, World};
use super::{Record, Status};
use crate::bridge::Python;
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::eval;
use crate::train::{self, Existing, Stop};
use crate::{files, text};

const VERSION: u64 = 2;
/// The demonstrations that a sweep records for a domain that has no files.
const TRAIN_RECORDING: Recording = Recording { episodes: 50, seed: 1001 };
const TEST_RECORDING: Recording = Recording { episodes: 25, seed: 1002 };
/// Every model is scored on the same fresh episodes.
const TEST_SEED: u64 = 1003;

struct Recording {
    episodes: usize,
    seed: u64,
}

/// How an attempt at a run ended, if not with an error.
enum Attempt {
    Finished,
    /// There was nothing to do, since the run's earlier record has the same inputs.
    UpToDate,
    Interrupted,
}

/// Runs a [`Grid`] into a folder, with one thread for each run. It continues from where an earlier sweep stopped.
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
    /// A sweep of the whole grid. It does as many runs at once as rayon has threads.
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

    /// Does only these of [`Grid::runs`], in this order. An empty list means all of them.
    pub fn only(self, mut runs: Vec<String>) -> Self {
        // Two threads must not take the same run.
        let mut seen = std::collections::HashSet::new();
        runs.retain(|run| seen.insert(run.clone()));
        Self { only: runs, ..self }
    }

    /// Once `flag` is set, the runs under way save and stop, and no more start.
    pub fn interrupt_on(self, flag: Arc<AtomicBool>) -> Self {
        Self { interrupt: flag, ..self }
    }

    /// Does every run that has no record yet, or that failed before, and calls `report` as each run ends. Then it
    /// writes the tables, and returns the records of the runs that were asked for.
    ///
    /// A record in [`records.jsonl`](Self::tables) counts if its data and settings are still the same. Otherwise that
    /// run is done again, into `records/`, which fails if `runs/` still holds the outdated run.
    ///
    /// A run that fails does not stop the others, and is not an error here: its record has [`Status::Failed`].
    ///
    /// # Errors
    /// If [`only`](Self::only) names a run that the grid lacks, if a thread pool cannot be started, or if a record or
    /// the tables cannot be read or written.
    pub fn run(&self, report: impl Fn(&Record) + Sync) -> Result<Vec<Record>> {
        let all_cells = self.grid.cells();
        let ids = self.grid.runs();
        let find = |id: &String| match ids.iter().position(|other| other == id) {
            Some(index) => Ok(all_cells[index]),
            None => {
                let nearest = text::nearest(id, ids.iter().map(String::as_str)).unwrap_or_default();
                Err(Error::Settings(format!("the grid has no run `{id}`; did you mean `{nearest}`?")))
            }
        };
        let cells = if self.only.is_empty() {
            all_cells.clone()
        } else {
            self.only.iter().map(find).collect::<Result<_>>()?
        };
        let kept = self.kept()?;
        let next = AtomicUsize::new(0);
        let work = || {
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(1)
                .build()
                .map_err(|cause| Error::Run(cause.to_string()))?;
            let mut records = Vec::new();
            while let Some(cell) = cells.get(next.fetch_add(1, Ordering::Relaxed)) {
                if self.interrupt.load(Ordering::Relaxed) {
                    break;
                }
                if let Some(record) = pool.install(|| self.load_or_run(cell, &kept))? {
                    report(&record);
                    records.push(record);
                }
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

    /// Builds tables from the records so far. A run with no file in `records/` is looked up in `records.jsonl`, which
    /// has one record on each line and is a compact way to keep a finished sweep.
    ///
    /// # Errors
    /// If a record cannot be read, is damaged, or comes from a newer release.
    pub fn tables(&self) -> Result<Tables> {
        let cells = self.grid.cells();
        let kept = self.kept()?;
        let records = cells.iter().map(|cell| self.earlier_record(cell, &kept));
        Ok(Tables::new(&cells, records.collect::<Result<_>>()?))
    }

    /// The records in `records.jsonl`.
    fn kept(&self) -> Result<Vec<Record>> {
        let path = self.folder.join("records.jsonl");
        let bytes = if path.exists() { files::read(&path)? } else { Vec::new() };
        let lines = bytes.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
        lines.map(|line| files::parse_versioned(&path, line, VERSION)).collect()
    }

    fn record_path(&self, cell: &Cell<'_>) -> PathBuf {
        self.folder.join("records").join(format!("{}.json", cell.id()))
    }

    /// A run's record from `records/`, or else from the `kept` ones.
    fn earlier_record(&self, cell: &Cell<'_>, kept: &[Record]) -> Result<Option<Record>> {
        let path = self.record_path(cell);
        if path.exists() {
            return files::parse_versioned(&path, &files::read(&path)?, VERSION).map(Some);
        }
        Ok(kept.iter().find(|record| record.id == cell.id()).cloned())
    }

    /// Returns a run's earlier record, or else does the run and stores its record. `None` if the run was interrupted.
    fn load_or_run(&self, cell: &Cell<'_>, kept: &[Record]) -> Result<Option<Record>> {
        let earlier =
            self.earlier_record(cell, kept)?.filter(|record| !matches!(record.status, Status::Failed(_)));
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
        let attempt = catch_unwind(AssertUnwindSafe(|| self.attempt(cell, earlier.as_ref(), &mut record)));
        match attempt.unwrap_or_else(|_| Err(Error::Run("the run panicked".into()))) {
            Ok(Attempt::Finished) => {}
            Ok(Attempt::UpToDate) => return Ok(earlier),
            Ok(Attempt::Interrupted) => return Ok(None),
            Err(Error::Unsupported(reason)) => record.status = Status::Unsupported(reason),
            Err(error) => record.status = Status::Failed(error.to_string()),
        }
        // A finished record in `records/` is never replaced, not even by the error that says it is out of date. A kept
        // one is not hidden by a failure.
        let path = self.record_path(cell);
        let has_failed = matches!(record.status, Status::Failed(_));
        if earlier.is_none() || !path.exists() && !has_failed {
            files::write_json(&path, &record)?;
        }
        Ok(Some(record))
    }

    fn open_world(&self, domain: &GridDomain, policy: Option<&str>) -> Result<Option<World>> {
        domain.environment().map(|name| World::open(name, policy, &self.python)).transpose()
    }

    /// Loads the file if there is one, and otherwise records the domain's policy.
    fn demonstrations(
        &self,
        domain: &GridDomain,
        file: Option<&Path>,
        recording: Recording,
    ) -> Result<Demonstrations> {
        if let Some(file) = file {
            return Demonstrations::load(file);
        }
        let world = self.open_world(domain, domain.policy.as_deref())?;
        let Some(World { mut environment, policy: Some(mut policy) }) = world else {
            return Err(Error::Settings(format!(
                "domain `{}` needs a `train` file, or a `policy` to record",
                domain.name
            )));
        };
        Demonstrations::record(&mut *environment, &mut *policy, recording.episodes, recording.seed)
    }

    /// Does the run and fills in `record`. It fails if the `earlier` record is out of date and in `records/`.
    fn attempt(&self, cell: &Cell<'_>, earlier: Option<&Record>, record: &mut Record) -> Result<Attempt> {
        let domain = cell.domain;
        let folder = self.folder.join("runs").join(&record.id);
        let train = self.demonstrations(domain, domain.train.as_deref(), TRAIN_RECORDING)?;
        let mut recipe = domain.recipe.clone();
        recipe.algo = cell.method;
        recipe.seed = cell.seed;
        recipe.labelled = Some(cell.labelled);
        let inputs = Inputs::new(&recipe, &train, domain.environment(), self.grid.axes.test_episodes);
        record.inputs_sha256 = inputs.digest()?;
        if let Some(earlier) = earlier {
            if earlier.inputs_sha256 == record.inputs_sha256
                || earlier.version == 1 && inputs.first_release_digests().contains(&earlier.inputs_sha256)
            {
                return Ok(Attempt::UpToDate);
            }
            let path = self.record_path(cell);
            ensure!(
                !path.exists(),
                Error::Run,
                "{} comes from other data or settings; sweep into another folder",
                path.display()
            );
        }
        let has_test = domain.test.is_some() || domain.train.is_none();
        let test = has_test
            .then(|| self.demonstrations(domain, domain.test.as_deref(), TEST_RECORDING))
            .transpose()?;

        let environment = self.open_world(domain, None)?.map(|world| world.environment);
        let started = Instant::now();
        let cpu_before = thread_seconds();
        let (trainer, _) = recipe.resuming(&folder)?.trainer(train, environment, &self.device)?;
        let outcome = trainer
            .folder(&folder, Existing::Resume)
            .interrupt_on(self.interrupt.clone())
            .run_to_outcome()?;
        record.steps = outcome.progress.steps;
        record.seconds = started.elapsed().as_secs_f64();
        record.cpu_seconds = thread_seconds().zip(cpu_before).map(|(now, before)| now - before);
        match outcome.stop {
            Stop::Failed(error) => return Err(error),
            Stop::Interrupted => return Ok(Attempt::Interrupted),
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
        record.returns = self.open_world(domain, None)?.map(play).transpose()?;
        record.scores = test.map(|test| eval::score(&outcome.team, &test)).transpose()?.unwrap_or_default();
        record.curve = train::history(&folder)?
            .iter()
            .filter_map(|line| Some((line.steps, *line.metrics.get("team_return")?)))
            .collect();
        Ok(Attempt::Finished)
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
