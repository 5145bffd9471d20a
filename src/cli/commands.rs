//! The commands that do not train.

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};

use crate::error::ensure;
use crate::experiment::World;
use crate::model::MANIFEST;
use crate::report::Report;
use crate::text::counted;
use crate::{Columns, Demonstrations, Device, Error, Team};
use serde_json::json;

use super::input::is_about_columns;
use super::terminal::{tell, warn};
use super::{Outcome, arguments};

pub fn needs_policy() -> Error {
    Error::Settings("this environment has no expert of its own; give `--policy random`, or for a `python:` world, `--policy MODULE:FACTORY`".into())
}

pub fn demos(arguments: arguments::Demos) -> Outcome {
    let mut world = World::open(&arguments.env, arguments.policy.as_deref(), &arguments.bridge.python()?)?;
    let mut policy = world.policy.ok_or_else(needs_policy)?;
    let demos =
        Demonstrations::record(&mut *world.environment, &mut *policy, arguments.episodes, arguments.seed)?;
    save(&demos, &arguments.out)
}

pub fn convert(arguments: arguments::Convert) -> Outcome {
    let mut demos = arguments.reading.load(&arguments.input, None)?;
    if !arguments.select.is_empty() {
        check_outputs(&arguments.input, &arguments.reading, &[&arguments.out])?;
        demos = demos.select_named(&arguments.select)?;
    }
    warn_of_losses(&demos, &[&arguments.out]);
    save(&demos, &arguments.out)
}

pub fn split(arguments: arguments::Split) -> Outcome {
    check_outputs(&arguments.input, &arguments.reading, &[&arguments.train, &arguments.test])?;
    let demos = arguments.reading.load(&arguments.input, None)?;
    let (train, test) = demos.split(arguments.test_share, arguments.seed)?;
    warn_of_losses(&demos, &[&arguments.train, &arguments.test]);
    if arguments.reading.columns.is_some() {
        warn(&[
            "a model that learns from these files will not remember the columns file; give it `--columns` to read another table",
        ]);
    }
    save(&train, &arguments.train)?;
    save(&test, &arguments.test)
}

/// Refuses, before anything is written, an output that has an unknown format or would replace another of these files.
fn check_outputs(input: &PathBuf, reading: &arguments::Reading, outputs: &[&Path]) -> crate::Result<()> {
    let resolved = |path: &Path| path.canonicalize().or(std::path::absolute(path)).unwrap_or(path.into());
    let mut taken: Vec<PathBuf> = reading.labels.iter().chain([input]).map(|path| resolved(path)).collect();
    for output in outputs {
        let (path, shown) = (resolved(output), output.display());
        let is_known = has_extension(output, "npz") || has_extension(output, "csv");
        ensure!(is_known, Error::Settings, "{shown}: the name must end in .npz or .csv");
        ensure!(
            !taken.contains(&path),
            Error::Settings,
            "{shown} is named twice; each output needs a file of its own"
        );
        taken.push(path);
    }
    Ok(())
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

fn warn_of_losses(demos: &Demonstrations, outputs: &[&Path]) {
    if !outputs.iter().all(|path| has_extension(path, "npz"))
        && demos.spaces().iter().any(|space| space.observation_name(0) != "obs_0")
    {
        warn(&[
            "our CSV layout renames the columns to `obs_0` and so on, and has no `position` or unit of time; NPZ keeps those",
        ]);
    }
}

fn save(demos: &Demonstrations, path: &Path) -> Outcome {
    demos.save(path)?;
    let (episodes, steps) = (counted(demos.episode_count(), "episode"), counted(demos.step_count(), "step"));
    tell(format!("wrote {episodes}, {steps}, to {}", path.display()));
    Ok(())
}

pub fn decode(arguments: arguments::Decode) -> Outcome {
    let (team, demos) = arguments.subject.load()?;
    let (decoding, out) = (crate::eval::decode(&team, &demos)?, stdout().lock());
    warn(decoding.warnings());
    Ok(match (arguments.segments, arguments.probabilities) {
        (true, _) => decoding.write_segments(out),
        (_, true) => decoding.write_csv_with_probabilities(out),
        _ => decoding.write_csv(out),
    }?)
}

pub fn rename(arguments: arguments::Rename) -> Outcome {
    let team = Team::load(&arguments.model, &Device::flex())?
        .renamed(arguments.agent.as_deref(), &arguments.changes)?;
    let out = arguments.out.as_ref().unwrap_or(&arguments.model);
    if out.join(MANIFEST).exists() && out.canonicalize().ok() != arguments.model.canonicalize().ok() {
        return Err(
            Error::Run(format!("{} already holds a model; choose another folder", out.display())).into()
        );
    }
    team.save(out)?;
    tell(format!("the subtasks in {} are now {}", out.display(), team.subtask_names().join(", ")));
    Ok(())
}

fn print_guess((guess, names): (Columns, Vec<String>), as_json: bool) -> Outcome {
    let names: Vec<String> = names
        .iter()
        .filter(|name| !name.is_empty())
        .map(|name| name.replace(char::is_control, " "))
        .collect();
    if as_json {
        return Ok(writeln!(stdout(), "{}", json!({ "columns": names, "columns_file": guess.to_toml() }))?);
    }
    writeln!(
        stdout(),
        "# A guess. Save it, correct it, and give it as --columns. The table has: {}",
        names.join(", ")
    )?;
    Ok(write!(stdout(), "{}", guess.to_toml())?)
}

pub fn inspect(arguments: arguments::Inspect) -> Outcome {
    if arguments.guess {
        return print_guess(Columns::guess(&arguments.file)?, arguments.json);
    }
    let read = arguments.reading.read(&arguments.file, None);
    if read.as_ref().is_err_and(|error| arguments.reading.columns.is_none() && is_about_columns(error))
        && let Ok(guess) = Columns::guess(&arguments.file)
    {
        print_guess(guess, arguments.json)?;
    }
    let summary = read?.summary();
    Ok(writeln!(
        stdout(),
        "{}",
        if arguments.json { json!(summary).to_string() } else { summary.to_string() }
    )?)
}

pub fn check(arguments: arguments::Check) -> Outcome {
    arguments.compute.start()?;
    let mut world = World::open(&arguments.env, None, &arguments.bridge.python()?)?;
    let report = crate::env::check(&mut *world.environment)?;
    for (agent, space) in world.environment.spaces().iter().enumerate() {
        writeln!(stdout(), "agent {}: {space}", space.name_or(agent))?;
    }
    report.warnings.iter().try_for_each(|warning| writeln!(stdout(), "warning: {warning}"))?;
    Ok(writeln!(stdout(), "passed, on random episodes of {:?} steps", report.episode_lengths)?)
}

pub fn report(arguments: arguments::Report) -> Outcome {
    let (team, demos) = arguments.subject.load()?;
    let model = &arguments.subject.model;
    let mut report =
        Report::new(&team, &demos).history(crate::train::history(model)?).player(arguments.player);
    if let Some(name) = &arguments.env {
        let world = World::open(name, None, &arguments.bridge.python()?)?;
        report = report.environment(world.environment, world.policy);
    }
    crate::files::write(&arguments.out, report.html_and_warn(warn)?.as_bytes())?;
    tell(format!("wrote {}", arguments.out.display()));
    Ok(())
}
