//! `dtil eval`.

use std::io::{Write, stdout};

use crate::eval::AgentScore;
use crate::experiment::{Likeness, RateDifference, World, sharpening_warning};
use crate::model::Cast;
use crate::{Demonstrations, Error, Team, TeamPolicy, Viterbi};
use serde_json::{Map, Value, json};

use super::commands::needs_policy;
use super::terminal;
use super::{Outcome, arguments};

/// A figure's key in JSON, the two lines of its heading in the table, and where a score has it.
type Figure = (&'static str, [&'static str; 2], fn(&AgentScore) -> Option<f64>);

const FIGURES: [Figure; 9] = [
    ("log_likelihood", ["log-likelihood", "a step"], |score| Some(score.log_likelihood)),
    ("action_accuracy", ["action", "accuracy"], |score| score.action_accuracy),
    ("subtask_accuracy", ["subtask", "accuracy"], |score| score.subtask_accuracy),
    ("commonest_label_accuracy", ["accuracy of the", "commonest label"], |score| {
        score.commonest_label_accuracy
    }),
    ("matched_subtask_accuracy", ["accuracy under", "best renaming"], |score| score.matched_subtask_accuracy),
    ("macro_f1", ["macro", "F1"], |score| score.macro_f1),
    ("segment_f1", ["segment", "F1"], |score| score.segment_f1),
    ("live_subtask_accuracy", ["accuracy from", "the past alone"], |score| score.live_subtask_accuracy),
    ("policy_subtask_accuracy", ["accuracy of the", "policies alone"], |score| score.policy_subtask_accuracy),
];

pub fn eval(arguments: arguments::Eval) -> Outcome {
    let device = arguments.compute.start()?;
    let team = arguments.model.map(|folder| Team::load(folder, &device)).transpose()?;
    let actor = team.as_ref().map(|team| team.actor().with_temperature(arguments.temperature)).transpose()?;
    let mut scores = Vec::new();
    let demos = arguments.demos.map(|path| arguments.reading.load(&path, team.as_ref())).transpose()?;
    if let (Some(team), Some(demos)) = (&team, &demos) {
        let cast = Cast::new(team, demos.clone())?;
        terminal::warn(&cast.warnings_for_scoring()?);
        scores = cast.scores(&Viterbi)?;
    } else if let Some(team) = team.as_ref().filter(|team| team.is_unfinished()) {
        terminal::warn(&team.warnings());
    }
    let (mut play, mut differences, mut comparable) = (Map::new(), Vec::new(), demos.as_ref());
    if let Some(name) = &arguments.env {
        let mut world = World::open(name, arguments.policy.as_deref(), &arguments.bridge.python()?)?;
        let mut policy = actor
            .map(|actor| Box::new(actor) as Box<dyn TeamPolicy>)
            .or(world.policy)
            .ok_or_else(needs_policy)?;
        let returns =
            crate::eval::returns(&mut *world.environment, &mut *policy, arguments.episodes, arguments.seed)?;
        play.extend(json!(returns).as_object().cloned().unwrap_or_default());
        match demos
            .as_ref()
            .map(|demos| Likeness::of_play(&mut *world.environment, &mut *policy, demos, arguments.seed))
        {
            Some(Ok(likeness)) => {
                play.extend(json!(likeness).as_object().cloned().unwrap_or_default());
                differences = likeness.rate_differences;
            }
            Some(Err(error @ Error::Environment(_))) => return Err(error.into()),
            Some(Err(error)) => {
                terminal::tell(format!("warning: the play is not compared with the recordings: {error}"));
                comparable = None;
            }
            None => {}
        }
        if let Some(team) = &team {
            let environment = &mut *world.environment;
            terminal::warn(
                sharpening_warning(environment, team, arguments.temperature, comparable, arguments.seed)?
                    .as_slice(),
            );
        }
    }
    if let Some(total) =
        demos.as_ref().and_then(Demonstrations::mean_return).filter(|_| !play.contains_key("recorded_return"))
    {
        play.insert("recorded_return_of_all_agents".into(), total.into());
    }
    let text = if arguments.json { as_json(&scores, play) } else { as_text(&scores, &play, &differences) };
    Ok(writeln!(stdout(), "{text}")?)
}

fn figures_of(scores: &[AgentScore]) -> impl Iterator<Item = Figure> + Clone {
    FIGURES.into_iter().filter(|(.., figure)| scores.iter().any(|score| figure(score).is_some()))
}

fn as_json(scores: &[AgentScore], mut all: Map<String, Value>) -> String {
    if !scores.is_empty() {
        all.insert("agents".into(), scores.iter().map(|score| score.agent.clone()).collect());
    }
    for (key, _, figure) in figures_of(scores) {
        all.insert(key.into(), scores.iter().map(figure).collect());
    }
    if scores.iter().any(|score| !score.subtasks.is_empty()) {
        all.insert("subtasks".into(), scores.iter().map(|score| json!(score.subtasks)).collect());
    }
    Value::Object(all).to_string()
}

fn as_text(scores: &[AgentScore], play: &Map<String, Value>, differences: &[RateDifference]) -> String {
    let number = |value: Option<f64>| value.map_or("-".into(), |value| format!("{value:.3}"));
    let heading = |line: usize| {
        let figures = figures_of(scores).map(move |(_, heading, _)| heading[line]);
        [["", "agent"][line]].into_iter().chain(figures).map(String::from).collect()
    };
    let mut agents: Vec<Vec<String>> = vec![heading(0), heading(1)];
    let mut subtasks = vec![["agent", "subtask", "steps", "precision", "recall"].map(String::from).to_vec()];
    for score in scores {
        let figures = figures_of(scores).map(|(.., figure)| number(figure(score)));
        agents.push([score.agent.clone()].into_iter().chain(figures).collect());
        subtasks.extend(score.subtasks.iter().map(|own| {
            vec![
                score.agent.clone(),
                own.name.clone(),
                own.steps.to_string(),
                number(own.precision),
                number(own.recall),
            ]
        }));
    }
    let line = |(name, value): (&String, &Value)| {
        vec![name.replace('_', " "), if value.is_f64() { number(value.as_f64()) } else { value.to_string() }]
    };
    let figures: Vec<Vec<String>> = play.iter().filter(|(_, value)| value.is_number()).map(line).collect();
    let mut events = vec![RateDifference::HEADINGS.map(String::from).to_vec()];
    events.extend(differences.iter().map(RateDifference::cells));
    // Each table comes with its number of heading rows, and its number of text columns.
    let tables = [(agents, 2, 1), (subtasks, 1, 2), (figures, 0, 1), (events, 1, 2)];
    let shown = tables.iter().filter(|(rows, headings, _)| rows.len() > *headings);
    shown.map(|(rows, _, text_columns)| terminal::table(rows, *text_columns)).collect::<Vec<_>>().join("\n\n")
}
