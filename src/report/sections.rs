//! The page's sections, as HTML. One that has nothing to show is empty.

use std::collections::BTreeSet;

use super::charts::{self, MOST_SUBTASKS};
use super::figure::{Figure, colour};
use super::timeline::{MOST_AGENTS, timeline};
use super::{Paths, Study, Track, escape};
use crate::env::{Environment, TeamPolicy};
use crate::error::Result;
use crate::eval::AgentScore;
use crate::model::Team;
use crate::train::Progress;

const MOST_TIMELINES: usize = 60;
const TIMELINE_BYTES: usize = 1_000_000;
const MOST_PAIRS: usize = 10;
const SURPRISES: usize = 10;
const PINNED_EPISODES: usize = 10;
const WHOLE_EPISODES: usize = 5;

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let cells = |cells: &mut dyn Iterator<Item = &str>, tag: &str| {
        cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>()
    };
    let body: String =
        rows.map(|row| format!("<tr>{}</tr>\n", cells(&mut row.iter().map(String::as_str), "td"))).collect();
    format!("<table><tr>{}</tr>\n{body}</table>", cells(&mut header.iter().copied(), "th"))
}

fn row(figures: impl IntoIterator<Item = Result<Figure>>) -> Result<String> {
    let figures: String =
        figures.into_iter().map(|figure| Ok(figure?.svg().to_owned())).collect::<Result<_>>()?;
    Ok(if figures.is_empty() { figures } else { format!("<div class=\"row\">{figures}</div>") })
}

/// The text, with a paragraph before it unless it is empty.
fn introduced(introduction: &str, body: String) -> String {
    if body.is_empty() { body } else { format!("<p>{introduction}</p>\n{body}") }
}

pub(super) fn overview(study: &Study<'_>, scores: &[AgentScore]) -> String {
    let figure = |value: Option<f64>| value.map_or("–".into(), |value| format!("{value:.3}"));
    let line = |(agent, score): (usize, &AgentScore)| {
        let figures = [
            Some(score.log_likelihood),
            score.action_accuracy,
            score.subtask_accuracy,
            score.matched_subtask_accuracy,
        ];
        [study.team.agent_name(agent), study.subtask_names(agent).len().to_string()]
            .into_iter()
            .chain(figures.map(figure))
            .collect()
    };
    let header = [
        "agent",
        "subtasks",
        "log-likelihood a step",
        "action accuracy",
        "subtask accuracy",
        "under the best renaming",
    ];
    let (episodes, steps) = (study.demos.episode_count(), study.demos.step_count());
    let crowded =
        study.agents().any(|agent| agent >= MOST_AGENTS || study.subtask_names(agent).len() > MOST_SUBTASKS);
    let cut = if crowded {
        format!(" Figures show the first {MOST_AGENTS} agents and {MOST_SUBTASKS} subtasks.")
    } else {
        String::new()
    };
    let introduction = format!(
        "{episodes} episodes, {steps} steps. Subtasks are decoded without the labels, so the two can be compared.{cut}"
    );
    introduced(&introduction, table(&header, scores.iter().enumerate().map(line)))
}

pub(super) fn timelines(study: &Study<'_>) -> Result<String> {
    let key = |agent: usize| {
        let entry = |(subtask, name): (usize, &String)| {
            let plotters::style::RGBColor(red, green, blue) = colour(subtask);
            format!(
                "<span class=\"key\"><i style=\"background:rgb({red},{green},{blue})\"></i>{}</span>",
                escape(name)
            )
        };
        study.subtask_names(agent).iter().enumerate().take(MOST_SUBTASKS).map(entry).collect::<String>()
    };
    let keys: String = if study.agents().all(|agent| study.subtask_names(agent) == study.subtask_names(0)) {
        format!("<p>Subtasks: {}</p>", key(0))
    } else {
        study
            .agents()
            .take(MOST_AGENTS)
            .map(|agent| format!("<p>Agent {}: {}</p>", escape(&study.team.agent_name(agent)), key(agent)))
            .collect()
    };

    // If not all fit, the least likely come first, since the page points the reader to them.
    let total = study.demos.episode_count();
    let unlikely = study.episodes_by_likelihood().into_iter().take(SURPRISES).map(|(episode, _)| episode);
    let mut seen = BTreeSet::new();
    let wanted: Vec<usize> =
        unlikely.chain(0..total).filter(|&episode| seen.insert(episode)).take(MOST_TIMELINES).collect();
    let scale = wanted.iter().map(|&episode| study.demos.episode(episode).len()).max().unwrap_or(1);
    let (mut figures, mut bytes) = (Vec::new(), 0);
    for episode in wanted {
        let length = study.demos.episode(episode).len();
        let figure = timeline(study, episode, scale.min(10 * length))?;
        bytes += figure.svg().len();
        figures.push((episode, figure));
        if bytes > TIMELINE_BYTES {
            break;
        }
    }
    figures.sort_by_key(|&(episode, _)| episode);
    let cut = if figures.len() < total {
        format!(
            " These are {} of the {total} episodes: the least likely, and the first. <code>dtil decode</code> gives them all.",
            figures.len()
        )
    } else {
        String::new()
    };
    let figures: String = figures.iter().map(|(_, figure)| figure.svg()).collect();
    let introduction = format!(
        "Colour is the subtask, and a band is lower where the model is less sure. A thin strip below it shows the true labels.{cut}"
    );
    Ok(introduced(&introduction, format!("{keys}<div class=\"scroll\">{figures}</div>")))
}

pub(super) fn dynamics(study: &Study<'_>) -> Result<String> {
    let of_agent = |agent: usize| {
        let names = study.subtask_names(agent);
        let figures = [
            charts::heat_map(&study.switches(agent), ("subtask that ends", &names), ("the next", &names)),
            charts::durations(&study.spells(agent), &names),
        ];
        Ok(format!("<h3>Agent {}</h3>{}", escape(&study.team.agent_name(agent)), row(figures)?))
    };
    let body = study.agents().take(MOST_AGENTS).map(of_agent).collect::<Result<_>>()?;
    Ok(introduced("Where each subtask leads when it ends, and how long it lasts.", body))
}

pub(super) fn together(study: &Study<'_>) -> Result<String> {
    let pairs = study.agents().flat_map(|second| (0..second).map(move |first| (first, second)));
    let figure = |(first, second)| {
        let [down, across] = [first, second]
            .map(|agent| (format!("agent {}", study.team.agent_name(agent)), study.subtask_names(agent)));
        charts::heat_map(&study.held_together(first, second), (&down.0, &down.1), (&across.0, &across.1))
    };
    let cut = if pairs.clone().count() > MOST_PAIRS {
        format!(" These are the first {MOST_PAIRS} pairs.")
    } else {
        String::new()
    };
    Ok(introduced(
        &format!("While one agent holds a row's subtask, what the other holds.{cut}"),
        row(pairs.take(MOST_PAIRS).map(figure))?,
    ))
}

pub(super) fn confusion(study: &Study<'_>, scores: &[AgentScore]) -> Result<String> {
    let figure = |(agent, score): (usize, &AgentScore)| {
        let name = |label: usize| {
            study
                .demos
                .subtask_names(agent)
                .get(label)
                .cloned()
                .unwrap_or_else(|| study.team.agent(agent).layout().subtask_name(label))
        };
        let labels: Vec<String> = (0..score.confusion.len()).map(name).collect();
        charts::heat_map(
            &score.confusion,
            (&format!("label of agent {}", study.team.agent_name(agent)), &labels),
            ("decoded", &study.subtask_names(agent)),
        )
    };
    let labelled = scores.iter().enumerate().filter(|(_, score)| !score.confusion.is_empty());
    Ok(introduced(
        "The confusion matrix: what the steps with each label are decoded as.",
        row(labelled.take(MOST_AGENTS).map(figure))?,
    ))
}

pub(super) fn surprises(study: &Study<'_>) -> String {
    let episodes = study.episodes_by_likelihood().into_iter().take(SURPRISES);
    let episodes =
        episodes.map(|(episode, mean)| vec![study.demos.episode(episode).name(), format!("{mean:.2}")]);
    let moments = study.worst_moments().into_iter().take(SURPRISES).map(|(episode, agent, decoded)| {
        let (episode, subtask) =
            (study.demos.episode(episode), study.team.agent(agent).layout().subtask_name(decoded.subtask));
        vec![
            episode.name(),
            episode.step_number(decoded.step).to_string(),
            study.team.agent_name(agent),
            subtask,
            format!("{:.1}", decoded.log_likelihood),
        ]
    });
    let tables = [
        ("Least likely episodes", table(&["episode", "log-likelihood a step"], episodes)),
        ("Least likely moments", table(&["episode", "step", "agent", "subtask", "log-likelihood"], moments)),
    ];
    let tables: String = tables.map(|(title, table)| format!("<div><h3>{title}</h3>{table}</div>")).concat();
    introduced(
        "What the model expected least, given what came before. Labels here teach it most.",
        format!("<div class=\"row\">{tables}</div>"),
    )
}

pub(super) fn curves(history: &[Progress]) -> Result<String> {
    let names: BTreeSet<&String> = history.iter().flat_map(|line| line.metrics.keys()).collect();
    let figure = |name: &String| {
        let points =
            history.iter().filter_map(|line| Some((line.updates as f64, *line.metrics.get(name)?))).collect();
        Figure::draw(310, 230, |area| charts::lines(area, &name.replace('_', " "), "updates", &[(0, points)]))
    };
    Ok(introduced("Each figure is the mean over the agents.", row(names.into_iter().take(12).map(figure))?))
}

pub(super) fn paths(
    team: &Team,
    environment: &mut dyn Environment,
    expert: Option<&mut dyn TeamPolicy>,
) -> Result<String> {
    if Track::record(environment, &mut team.actor(), 0, 0)?.iter().all(Track::is_empty) {
        return Ok(
            "<p>This environment does not say where its agents are, so there are no paths to draw.</p>"
                .into(),
        );
    }
    let names = |agent: usize| {
        let layout = team.agent(agent).layout();
        (0..layout.subtasks().min(MOST_SUBTASKS))
            .map(|subtask| layout.subtask_name(subtask))
            .collect::<Vec<_>>()
    };
    let mut pinned = Paths::new(environment, names(0).len().min(5), Vec::new());
    for agent in 0..team.agents().len().min(4) {
        for (subtask, name) in names(agent).iter().enumerate() {
            let mut actor = team.actor();
            actor.pin(agent, Some(subtask))?;
            let tracks = (0..PINNED_EPISODES)
                .map(|episode| Ok(Track::record(environment, &mut actor, 0, episode)?.swap_remove(agent)));
            pinned.push(
                format!("agent {}, subtask {name}", team.agent_name(agent)),
                tracks.collect::<Result<_>>()?,
            );
        }
    }
    let (mut whole, mut learner) = (Paths::new(environment, WHOLE_EPISODES, names(0)), team.actor());
    for (who, policy) in [
        ("expert", expert.map(|expert| expert as &mut dyn TeamPolicy)),
        ("learner", Some(&mut learner as &mut dyn TeamPolicy)),
    ] {
        let Some(policy) = policy else { continue };
        for episode in 0..WHOLE_EPISODES {
            whole.push(format!("{who}, episode {episode}"), Track::record(environment, policy, 0, episode)?);
        }
    }
    Ok(format!(
        "<h3>Under each pinned subtask</h3><p>{PINNED_EPISODES} episodes of one agent, held to one subtask while its team plays freely.</p>{}\
         <h3>Whole episodes</h3><p>Maps in one column share a seed. Colour is the subtask, and a dot or a triangle marks each agent's start.</p>{}",
        pinned.figure()?.svg(),
        whole.figure()?.svg()
    ))
}
