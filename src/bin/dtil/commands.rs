//! The commands that do not train.

use std::io::{Write, stdout};

use dtil::eval::AgentScore;
use dtil::experiment::World;
use dtil::report::Report;
use dtil::{Demonstrations, Error, Team, TeamPolicy};
use serde_json::{Map, Value, json};

use crate::terminal::{load, tell};
use crate::{Outcome, arguments};

type ScoreFigure = (&'static str, fn(&AgentScore) -> Option<f64>);

const SCORES: [ScoreFigure; 4] = [
    ("log_likelihood", |score| Some(score.log_likelihood)),
    ("action_accuracy", |score| score.action_accuracy),
    ("subtask_accuracy", |score| score.subtask_accuracy),
    ("matched_subtask_accuracy", |score| score.matched_subtask_accuracy),
];

fn needs_policy() -> Error {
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

pub fn eval(arguments: arguments::Eval) -> Outcome {
    let device = arguments.compute.start()?;
    let team = arguments.model.map(|folder| Team::load(folder, &device)).transpose()?;
    let actor = team.as_ref().map(|team| team.actor().with_temperature(arguments.temperature)).transpose()?;
    let mut figures = Map::new();
    if let (Some(team), Some(path)) = (&team, &arguments.demos) {
        let scores = dtil::eval::score(team, &load(path)?)?;
        figures.insert("agents".into(), (0..scores.len()).map(|agent| team.agent_name(agent)).collect());
        for (name, figure) in
            SCORES.into_iter().filter(|(_, figure)| scores.iter().any(|score| figure(score).is_some()))
        {
            figures.insert(name.into(), scores.iter().map(figure).collect());
        }
    }
    if let Some(name) = &arguments.env {
        let mut world = World::open(name, arguments.policy.as_deref(), &arguments.bridge.python())?;
        let mut policy = actor
            .map(|actor| Box::new(actor) as Box<dyn TeamPolicy>)
            .or(world.policy)
            .ok_or_else(needs_policy)?;
        let returns =
            dtil::eval::returns(&mut *world.environment, &mut *policy, arguments.episodes, arguments.seed)?;
        figures.extend(json!(returns).as_object().cloned().unwrap_or_default());
    }
    if arguments.json {
        return Ok(writeln!(stdout(), "{}", Value::Object(figures))?);
    }
    Ok(figures
        .iter()
        .try_for_each(|(name, value)| writeln!(stdout(), "{:<26}{}", name.replace('_', " "), plain(value)))?)
}

fn plain(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join("  "),
        Value::Number(number) if number.is_f64() => format!("{:>8.3}", number.as_f64().unwrap_or_default()),
        Value::String(text) => format!("{text:>8}"),
        Value::Null => format!("{:>8}", "-"),
        other => format!("{:>8}", other.to_string()),
    }
}

pub fn decode(arguments: arguments::Decode) -> Outcome {
    let (team, demos) = (Team::load(&arguments.model, &arguments.compute.start()?)?, load(&arguments.demos)?);
    Ok(dtil::eval::decode(&team, &demos)?.write_csv(stdout().lock())?)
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
