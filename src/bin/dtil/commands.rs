//! The commands that do not train.

use std::io::{Write, stdout};

use dtil::experiment::World;
use dtil::report::Report;
use dtil::{Demonstrations, Error, Team};
use serde_json::json;

use crate::terminal::{load, tell};
use crate::{Outcome, arguments};

pub fn needs_policy() -> Error {
    Error::Settings("a Python environment has no expert of its own; give `--policy MODULE:FACTORY`".into())
}

pub fn demos(arguments: arguments::Demos) -> Outcome {
    let mut world = World::open(&arguments.env, arguments.policy.as_deref(), &arguments.bridge.python())?;
    let mut policy = world.policy.ok_or_else(needs_policy)?;
    let demos =
        Demonstrations::record(&mut *world.environment, &mut *policy, arguments.episodes, arguments.seed)?;
    save(&demos, &arguments.out)
}

pub fn convert(arguments: arguments::Convert) -> Outcome {
    save(&load(&arguments.input)?, &arguments.out)
}

fn save(demos: &Demonstrations, path: &std::path::Path) -> Outcome {
    demos.save(path)?;
    tell(format!(
        "wrote {} episodes, {} steps, to {}",
        demos.episode_count(),
        demos.step_count(),
        path.display()
    ));
    Ok(())
}

pub fn decode(arguments: arguments::Decode) -> Outcome {
    let (team, demos) = (Team::load(&arguments.model, &arguments.compute.start()?)?, load(&arguments.demos)?);
    let decoding = dtil::eval::decode(&team, &demos)?;
    crate::terminal::warn(decoding.warnings());
    Ok(decoding.write_csv(stdout().lock())?)
}

pub fn inspect(arguments: arguments::Inspect) -> Outcome {
    let summary = Demonstrations::load(&arguments.file)?.summary();
    Ok(writeln!(
        stdout(),
        "{}",
        if arguments.json { json!(summary).to_string() } else { summary.to_string() }
    )?)
}

pub fn check(arguments: arguments::Check) -> Outcome {
    let mut world = World::open(&arguments.env, None, &arguments.bridge.python())?;
    let report = dtil::env::check(&mut *world.environment)?;
    for (agent, space) in world.environment.spaces().iter().enumerate() {
        writeln!(stdout(), "agent {}: {space}", space.name.clone().unwrap_or_else(|| agent.to_string()))?;
    }
    report.warnings.iter().try_for_each(|warning| writeln!(stdout(), "warning: {warning}"))?;
    Ok(writeln!(stdout(), "passed, on random episodes of {:?} steps", report.episode_lengths)?)
}

pub fn report(arguments: arguments::Report) -> Outcome {
    let arguments::Decode { model, demos, compute } = arguments.subject;
    let (team, demos) = (Team::load(&model, &compute.start()?)?, load(&demos)?);
    let mut report = Report::new(&team, &demos).history(dtil::train::history(&model)?);
    if let Some(name) = &arguments.env {
        let world = World::open(name, None, &arguments.bridge.python())?;
        report = report.environment(world.environment, world.policy);
    }
    report.save(&arguments.out)?;
    tell(format!("wrote {}", arguments.out.display()));
    Ok(())
}
