//! The commands that train.

use std::io::{Write, stdout};
use std::sync::atomic::Ordering;
use std::time::Instant;

use crate::experiment::{Grid, Launch, Recipe, Status, Sweep, World};
use crate::text::counted;
use crate::train::{Existing, Stop};
use crate::{Error, Team};

use super::terminal::{self, tell};
use super::{Failure, Outcome, arguments};

pub fn train(arguments: arguments::Train) -> Outcome {
    let (device, started) = (arguments.compute.start()?, Instant::now());
    let mut recipe = arguments.config.map(Recipe::load).transpose()?.unwrap_or_default();
    recipe.algo = arguments.algo.unwrap_or(recipe.algo);
    recipe.seed = arguments.seed.unwrap_or(recipe.seed);
    recipe.eval_every = arguments.eval_every.unwrap_or(recipe.eval_every);
    recipe.subtasks = arguments.subtasks.or(recipe.subtasks);
    recipe.episodes = arguments.episodes.or(recipe.episodes);
    recipe.labelled = arguments.labelled.or(recipe.labelled);
    recipe.steps = arguments.steps.or(recipe.steps);
    recipe.roles = arguments.roles.unwrap_or(recipe.roles);
    recipe.from = arguments.from.or(recipe.from);
    if let Some(copies) = arguments.copies {
        recipe = recipe.with_toml(&format!("dtil.copies = {copies}"))?;
    }

    let earlier = recipe.from.as_ref().map(|folder| Team::load(folder, &device)).transpose()?;
    let demos = arguments.reading.load(&arguments.demos, earlier.as_ref())?;
    let existing = match (arguments.resume, arguments.overwrite) {
        (true, _) => Existing::Resume,
        (_, true) => Existing::Overwrite,
        _ => Existing::Refuse,
    };
    let algorithm = recipe.algo;
    let mut launch = Launch::new(recipe, demos).folder(&arguments.out, existing);
    if let Some(name) = &arguments.env {
        let python = arguments.bridge.python()?;
        launch = launch.environment(World::open(name, None, &python)?.environment, Some(python.label(name)));
    }
    let (mut trainer, choices) = launch.trainer(&device, |warning| terminal::warn(&[warning]))?;
    for choice in choices {
        writeln!(stdout(), "{choice}")?;
    }
    if let Some(steps) = arguments.checkpoint_every {
        trainer = trainer.checkpoint_every(steps);
    }
    let trainer = trainer.observe(terminal::progress_bar()).interrupt_on(terminal::interrupt_flag());
    let outcome = trainer.run_to_outcome().map_err(|error| match (error, existing) {
        (error @ Error::Run(_), Existing::Refuse) => Failure::WithHint(
            error,
            "to reuse the folder of a run that has stopped, add `--resume` or `--overwrite`",
        ),
        (error, _) => error.into(),
    })?;
    let folder = arguments.out.display();
    match outcome.stop {
        Stop::Failed(error) => Err(error.into()),
        Stop::Interrupted => {
            Err(Failure::Interrupted(format!("the run is saved in {folder}; add `--resume` to go on")))
        }
        _ => {
            tell(format!(
                "{}: {} and {}, in {:.1} s; the model is in {folder}",
                algorithm.name(),
                counted(outcome.progress.updates, "update"),
                counted(outcome.progress.steps, "environment step"),
                started.elapsed().as_secs_f64()
            ));
            outcome.team.findings().into_iter().for_each(tell);
            Ok(())
        }
    }
}

pub fn sweep(arguments: arguments::Sweep) -> Outcome {
    let device = arguments.compute.start()?;
    let grid = arguments.data.iter().fold(Grid::load(&arguments.grid)?, Grid::with_data);
    if arguments.list {
        return Ok(writeln!(stdout(), "{}", grid.runs().join("\n"))?);
    }
    let interrupted = terminal::interrupt_flag();
    let sweep = Sweep::new(grid, &arguments.out, &device)
        .python(arguments.interpreter.python())
        .only(arguments.only)
        .interrupt_on(interrupted.clone());
    let report = |record: &crate::experiment::Record| match &record.status {
        Status::Failed(error) => tell(format!("{}: failed: {error}", record.id)),
        Status::Unsupported(reason) => tell(format!("{}: left out: {reason}", record.id)),
        _ => tell(format!("{}: done in {:.0} s", record.id, record.seconds)),
    };
    let records = if arguments.tables { Vec::new() } else { sweep.run(report)? };
    let tables = sweep.tables()?;
    tables.save(&arguments.out)?;
    crate::report::learning_curves(&tables)?.save(arguments.out.join("curves.svg"))?;
    write!(stdout(), "{}", tables.markdown())?;
    match records.iter().filter(|record| matches!(record.status, Status::Failed(_))).count() {
        _ if interrupted.load(Ordering::Relaxed) => {
            Err(Failure::Interrupted("run the same command to go on".into()))
        }
        0 => Ok(()),
        failed => Err(Error::Run(format!("{failed} of {} failed", counted(records.len(), "run"))).into()),
    }
}
