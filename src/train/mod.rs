//! The [`Trainer`], which owns the loop: stopping, evaluation, observers, logs and checkpoints.

pub(crate) mod folder;
mod log;
mod progress;
mod tensorboard;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub use folder::Existing;
use folder::Folder;
pub use log::history;
pub use progress::Progress;

use crate::env::{Environment, Factory, Session};
use crate::error::{Error, Result, ensure};
use crate::eval::Returns;
use crate::learn::{Archive, Budget, Learner, Practice};
use crate::model::{SubtaskNames, Team, stored_names};
use crate::random::{self, Stream};
use crate::warning::{Warning, WarningKind};

/// A metric this large means that training has diverged, although it is still finite.
const RUNAWAY: f64 = 1e15;
/// By default, the most work that a killed run can lose.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

type Observer<'a> = Box<dyn FnMut(&Progress) + 'a>;

/// Runs a [`Learner`] to its end. It prints nothing, and writes nothing unless it is given a folder.
///
/// ```
/// use dtil::domains::{Domain, Flood};
/// use dtil::train::{Existing, Stop};
/// use dtil::{Device, Dtil, Trainer};
///
/// let demos = Domain::Flood.demonstrations(10, 0)?;
/// let folder = tempfile::tempdir()?;
/// let outcome = Trainer::new(Dtil::builder().build(&demos, &Device::flex())?)
///     .environment(Flood::new())
///     .steps(4000)
///     .folder(folder.path(), Existing::Resume) // run this again after a crash, and it goes on
///     .observe(|progress| println!("{:.0} % done", 100.0 * progress.share))
///     .on_warning(|warning| eprintln!("warning: {warning}"))
///     .run_to_outcome()?;
/// assert!(matches!(outcome.stop, Stop::Finished) && outcome.progress.steps == 4000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Trainer<'a> {
    learner: Box<dyn Learner + 'a>,
    environment: Option<Box<dyn Environment + 'a>>,
    label: Option<String>,
    steps: Option<usize>,
    folder: Option<(PathBuf, Existing)>,
    checkpoint_every: Option<usize>,
    /// The steps between evaluations, and the episodes in each.
    evaluation: Option<(usize, usize)>,
    observers: Vec<Observer<'a>>,
    warn: Box<dyn FnMut(&Warning) + 'a>,
    interrupt: Arc<AtomicBool>,
}

/// How a run ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The last good team.
    pub team: Team,
    /// Why the run stopped.
    pub stop: Stop,
    /// How far that team got.
    pub progress: Progress,
}

impl Outcome {
    /// The team, whether the run finished or was interrupted.
    ///
    /// # Errors
    /// The error that stopped the run, if it failed.
    pub fn into_team(self) -> Result<Team> {
        if let Stop::Failed(error) = self.stop { Err(error) } else { Ok(self.team) }
    }
}

/// Why a run stopped.
#[derive(Debug)]
#[non_exhaustive]
pub enum Stop {
    /// The learner finished.
    Finished,
    /// It was asked to stop.
    Interrupted,
    /// Learning diverged, the environment failed, or a checkpoint could not be written.
    Failed(Error),
}

impl<'a> Trainer<'a> {
    /// A trainer with no environment, in which the learner learns offline.
    pub fn new(learner: impl Learner + 'a) -> Self {
        Self {
            learner: Box::new(learner),
            environment: None,
            label: None,
            steps: None,
            folder: None,
            checkpoint_every: None,
            evaluation: None,
            observers: Vec::new(),
            warn: Box::new(|_| ()),
            interrupt: Arc::default(),
        }
    }

    /// The world to practise in. `dtil` also practises in any [copies](Environment::copies) that it gives.
    pub fn environment(self, environment: impl Environment + 'a) -> Self {
        Self { environment: Some(Box::new(environment)), ..self }
    }

    /// A function that makes the world, so that `dtil` can practise in many copies of it together. The setting
    /// `dtil.copies` says how many. Other learners take one.
    pub fn environments<E: Environment + 'static>(self, make: impl FnMut() -> E + 'a) -> Self {
        self.environment(Factory::new(make))
    }

    /// A text that is stored with the run, such as the environment's name. A run resumes only with the same label.
    pub fn label(self, label: impl Into<String>) -> Self {
        Self { label: Some(label.into()), ..self }
    }

    /// How many environment steps to take, over all copies of the world, in place of the learner's default.
    pub fn steps(self, steps: usize) -> Self {
        Self { steps: Some(steps), ..self }
    }

    /// Keeps the run's settings, logs, checkpoint and model in a folder.
    pub fn folder(self, path: impl Into<PathBuf>, existing: Existing) -> Self {
        Self { folder: Some((path.into(), existing)), ..self }
    }

    /// Saves after the iteration that passes this many environment steps or updates since the last checkpoint.
    /// By default it saves every ten seconds.
    pub fn checkpoint_every(self, steps: usize) -> Self {
        Self { checkpoint_every: Some(steps), ..self }
    }

    /// Adds the team's return over fresh episodes to the metrics, once in every `steps` steps. No learner sees it.
    pub fn evaluate_every(self, steps: usize, episodes: usize) -> Self {
        Self { evaluation: Some((steps.max(1), episodes)), ..self }
    }

    /// Calls `observer` after every iteration.
    pub fn observe(mut self, observer: impl FnMut(&Progress) + 'a) -> Self {
        self.observers.push(Box::new(observer));
        self
    }

    /// Calls `warn` with anything that goes amiss without stopping the run, such as a world that cannot be copied.
    pub fn on_warning(self, warn: impl FnMut(&Warning) + 'a) -> Self {
        Self { warn: Box::new(warn), ..self }
    }

    /// Once `flag` is set, as by a Ctrl-C handler, the run saves and stops after the current iteration.
    pub fn interrupt_on(self, flag: Arc<AtomicBool>) -> Self {
        Self { interrupt: flag, ..self }
    }

    /// Trains, and returns the team. A run that is [interrupted](Self::interrupt_on) returns the team so far, for which
    /// [`Team::is_unfinished`] is true.
    ///
    /// # Errors
    /// As [`run_to_outcome`](Self::run_to_outcome), or with the error of a run that [failed](Stop::Failed) on the way.
    /// Any folder then still holds the last good model.
    pub fn run(self) -> Result<Team> {
        self.run_to_outcome()?.into_team()
    }

    /// Trains, and says how the run ended. It returns the last good team even if the run fails on the way.
    ///
    /// # Errors
    /// If the run cannot start: [`Error::Mismatch`] if the environment does not fit the team, [`Error::Run`] if the
    /// folder is in use or holds another run, [`Error::Stored`] if its checkpoint is damaged, and `Error::Io` if the
    /// folder cannot be read or written.
    pub fn run_to_outcome(mut self) -> Result<Outcome> {
        let (team, learner) = (self.learner.team().unfinished(true), &mut *self.learner);
        let budget = Budget {
            steps: self.steps.unwrap_or_else(|| learner.default_steps()),
            is_exact: self.steps.is_some(),
        };
        let session = self
            .environment
            .as_mut()
            .map(|environment| Session::new(&mut **environment, Some(team.spaces())))
            .transpose()?;
        let identity = folder::Identity::new(learner.provenance(), budget, session.is_some(), self.label);
        let folder =
            self.folder.map(|(path, existing)| Folder::open(path, existing, &identity)).transpose()?;
        let budget = folder.as_ref().and_then(Folder::original_budget).unwrap_or(budget);
        let mut run = Run {
            practice: Practice::new(session, learner.provenance().seed, budget),
            learner,
            progress: Progress::default(),
            team,
            names: Vec::new(),
            folder: None,
        };
        if let Some(folder) = folder {
            run.open(folder)?;
        }

        let (mut saved, mut saved_at) = (run.progress.clone(), Instant::now());
        let stop = loop {
            if run.progress.share >= 1.0 || self.interrupt.load(Ordering::Relaxed) {
                let stop = if run.progress.share >= 1.0 { Stop::Finished } else { Stop::Interrupted };
                break run.save().map_or_else(Stop::Failed, |()| stop);
            }
            let since = (run.progress.steps - saved.steps).max(run.progress.updates - saved.updates);
            if self.checkpoint_every.map_or(saved_at.elapsed() >= CHECKPOINT_INTERVAL, |every| since >= every)
            {
                if let Err(error) = run.save() {
                    break Stop::Failed(error);
                }
                (saved, saved_at) = (run.progress.clone(), Instant::now());
            }
            if let Err(error) = run.advance(self.evaluation) {
                break Stop::Failed(run.salvage(error));
            }
            run.practice.warnings.drain(..).for_each(|warning| (self.warn)(&warning));
            self.observers.iter_mut().for_each(|observer| observer(&run.progress));
        };
        if let Some(steps) = self.steps.filter(|&steps| steps > 0 && matches!(stop, Stop::Finished)) {
            if run.progress.steps == 0 {
                let message =
                    format!("the {steps} steps do not apply, since this run plays in no environment");
                (self.warn)(&Warning::new(WarningKind::NoEffect, message));
            } else if run.progress.updates == 0 {
                let message = format!("{steps} steps are too few for any update, so the model is untrained");
                (self.warn)(&Warning::new(WarningKind::Unfinished, message));
            }
        }
        Ok(Outcome { team: run.team, stop, progress: run.progress })
    }
}

/// A run under way. `team` and `progress` are those of the last good iteration.
struct Run<'a> {
    learner: &'a mut dyn Learner,
    practice: Practice<'a>,
    progress: Progress,
    team: Team,
    /// What the stored model of a resumed run calls its subtasks. The user may have renamed them meanwhile.
    names: Vec<SubtaskNames>,
    folder: Option<Folder>,
}

impl Run<'_> {
    fn open(&mut self, mut folder: Folder) -> Result<()> {
        let mut log_length = 0;
        if let Some(mut archive) = folder.checkpoint()? {
            self.archive(&mut archive, &mut log_length)?;
            self.names = stored_names(&folder.path);
            self.team = self.learner.team().with_names(&self.names).unfinished(self.progress.share < 1.0);
        }
        folder.logs.rewind(log_length, &self.progress)?;
        self.folder = Some(folder);
        Ok(())
    }

    fn advance(&mut self, evaluation: Option<(usize, usize)>) -> Result<()> {
        let iteration = self.learner.iterate(&mut self.practice)?;
        let team = self.learner.team().with_names(&self.names).unfinished(iteration.progress < 1.0);
        let (mut metrics, steps) = (iteration.metrics, self.practice.steps_taken());
        for (name, value) in &metrics {
            ensure!(value.abs() < RUNAWAY, Error::Diverged, "`{name}` is {value:e}");
        }
        ensure!(team.is_finite()?, Error::Diverged, "a weight is NaN or infinite");
        let due = evaluation.filter(|(every, _)| steps / every > self.progress.steps / every);
        if let Some((_, episodes)) = due
            && let Some(session) = self.practice.lend()
        {
            let seed = random::derive(self.learner.provenance().seed, Stream::Evaluation, steps);
            metrics.insert(
                "team_return".into(),
                Returns::measure(session, &mut team.actor(), episodes, seed)?.team_return,
            );
        }
        let (count, updates) = (self.progress.iteration + 1, self.progress.updates + iteration.updates);
        (self.team, self.progress) =
            (team, Progress { iteration: count, steps, updates, share: iteration.progress, metrics });
        self.folder.as_mut().map_or(Ok(()), |folder| folder.logs.append(&self.progress))
    }

    fn save(&mut self) -> Result<()> {
        let Some(folder) = &mut self.folder else { return Ok(()) };
        let (path, mut log_length) = (folder.checkpoint_path(), folder.logs.sync()?);
        self.team.save(&folder.path)?;
        Archive::write(&path, |archive| self.archive(archive, &mut log_length))
    }

    /// Saves the last good team after a failure. It writes no checkpoint, since the learner stopped within an iteration.
    fn salvage(&self, error: Error) -> Error {
        let kept = self
            .folder
            .as_ref()
            .filter(|folder| self.progress.iteration > 0 && self.team.save(&folder.path).is_ok());
        let Error::Diverged(cause) = error else { return error };
        let kept = kept
            .map_or(String::new(), |folder| format!(" The last good model is in {}.", folder.path.display()));
        let iteration = self.progress.iteration + 1;
        Error::Diverged(format!(
            "training diverged in iteration {iteration}: {cause}.{kept} Try a lower learning rate."
        ))
    }

    fn archive(&mut self, archive: &mut Archive, log_length: &mut u64) -> Result<()> {
        archive.value("progress", &mut self.progress)?;
        // Checkpoints store two lengths, and only the first is used.
        let mut lengths = [*log_length, 0];
        archive.value("log_lengths", &mut lengths)?;
        *log_length = lengths[0];
        self.practice.archive(archive)?;
        archive.within("learner", |archive| self.learner.archive(archive))
    }
}
