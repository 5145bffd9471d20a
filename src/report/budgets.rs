//! How agents and roles spend their time.

use super::canvas::Canvas;
use super::figure::short;
use super::html::{heading, introduced, percent, table};
use super::study::Study;
use crate::numeric::evenly;

const LEFT: usize = 150;
const WIDTH: usize = 300;
const PITCH: usize = 17;
const MOST_BARS: usize = 30;

/// One bar of a chart.
#[derive(Clone)]
struct Bar {
    name: String,
    /// The fraction of the steps that each subtask takes.
    fractions: Vec<f64>,
}

/// The fraction of these agents' steps in these episodes that each subtask takes, or `None` if they have no steps.
/// The agents must share a role.
fn fractions(study: &Study<'_>, episodes: &[usize], agents: &[usize]) -> Option<Vec<f64>> {
    let mut counts = vec![0.0; study.subtask_names[agents[0]].len()];
    for &episode in episodes {
        for decoded in agents.iter().flat_map(|&agent| study.decoding.trajectory(episode, agent)) {
            counts[decoded.subtask] += 1.0;
        }
    }
    let total: f64 = counts.iter().sum();
    (total > 0.0).then(|| counts.into_iter().map(|count| count / total).collect())
}

pub(super) fn budgets(study: &Study<'_>) -> String {
    let episodes: Vec<usize> = study.episodes().collect();
    let mut body = String::new();
    for role in study.roles_with_subtasks() {
        let first = role.members[0];
        let Some(overall) = fractions(study, &episodes, &role.members) else { continue };
        let agent_bar = |&agent: &usize| {
            let fractions = fractions(study, &episodes, &[agent])?;
            Some(Bar { name: study.agent_names[agent].clone(), fractions })
        };
        let mut by_agent: Vec<Bar> = role.members.iter().filter_map(agent_bar).take(MOST_BARS).collect();
        if by_agent.len() > 1 {
            by_agent.insert(0, Bar { name: "all together".into(), fractions: overall.clone() });
        }
        let episode_bar = |&episode: &usize| {
            let fractions = fractions(study, &[episode], &role.members)?;
            Some(Bar { name: study.demos().episode(episode).name(), fractions })
        };
        let by_episode: Vec<Bar> = episodes.iter().filter_map(episode_bar).collect();

        let mut figures = bars(study, first, "by agent", &by_agent);
        if by_episode.len() > 1 {
            let title = if by_episode.len() > MOST_BARS {
                format!("by episode, {MOST_BARS} of {}", by_episode.len())
            } else {
                "by episode".into()
            };
            figures = format!(
                "<div>{figures}{}</div>{}",
                extremes(study, first, &overall, &by_episode),
                bars(study, first, &title, &evenly(&by_episode, MOST_BARS))
            );
        }
        body += &format!("{}<div class=\"halves\">{figures}</div>", heading(&study.role_title(role)));
    }
    if body.is_empty() {
        body
    } else {
        introduced("The share of its steps that each agent gives to each subtask.", study.key() + &body)
    }
}

fn bars(study: &Study<'_>, agent: usize, title: &str, rows: &[Bar]) -> String {
    let mut canvas = Canvas::default();
    canvas.text(title, [LEFT, 9], "start");
    for (row, Bar { name, fractions }) in rows.iter().enumerate() {
        let top = PITCH * row + 20;
        canvas.text(&short(name, 21), [LEFT - 8, top + 7], "end");
        let mut before = 0.0;
        for (subtask, fraction) in fractions.iter().enumerate() {
            let [start, end] =
                [before, before + fraction].map(|edge: f64| (edge * WIDTH as f64).round() as usize);
            if end > start {
                canvas.block(study.colour(agent, subtask), [LEFT + start, top], [end - start, PITCH - 3]);
            }
            before += fraction;
        }
    }
    let bottom = PITCH * rows.len() + 28;
    for (text, x, anchor) in [("0%", 0, "start"), ("50%", WIDTH / 2, "middle"), ("100%", WIDTH, "end")] {
        canvas.text(text, [LEFT + x, bottom], anchor);
    }
    canvas.figure(LEFT + WIDTH + 2, bottom + 10).svg().into()
}

/// A table of each subtask's fraction of the steps: overall, and in the episodes with the least and the most of it.
fn extremes(study: &Study<'_>, agent: usize, overall: &[f64], by_episode: &[Bar]) -> String {
    let line = |subtask: usize| {
        let order = |left: &&Bar, right: &&Bar| left.fractions[subtask].total_cmp(&right.fractions[subtask]);
        let mut cells = vec![study.subtask_names[agent][subtask].clone(), percent(overall[subtask])];
        for bar in [by_episode.iter().min_by(order), by_episode.iter().max_by(order)].into_iter().flatten() {
            cells.push(format!("{} ({})", percent(bar.fractions[subtask]), short(&bar.name, 14)));
        }
        cells
    };
    table(
        &["subtask", "in all", "least (episode)", "most (episode)"],
        study.subtasks(agent).into_iter().map(line),
    )
}
