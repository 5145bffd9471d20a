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

pub(super) fn budgets(study: &Study<'_>) -> String {
    let mut body = String::new();
    for role in study.roles().into_iter().filter(|role| study.subtasks(role.members[0]).len() > 1) {
        let (first, episodes): (usize, Vec<usize>) = (role.members[0], study.episodes().collect());
        let shares = |episodes: &[usize], agents: &[usize]| {
            let mut counts = vec![0.0; study.subtask_names[first].len()];
            let steps = episodes.iter().flat_map(|&episode| {
                agents.iter().flat_map(move |&agent| study.decoding.trajectory(episode, agent))
            });
            steps.for_each(|decoded| counts[decoded.subtask] += 1.0);
            let total: f64 = counts.iter().sum();
            (total > 0.0).then(|| counts.into_iter().map(|count| count / total).collect::<Vec<f64>>())
        };
        let Some(whole) = shares(&episodes, &role.members) else { continue };
        let of_agent =
            |&agent: &usize| Some((study.agent_names[agent].clone(), shares(&episodes, &[agent])?));
        let mut by_agent: Vec<_> = role.members.iter().filter_map(of_agent).take(MOST_BARS).collect();
        if by_agent.len() > 1 {
            by_agent.insert(0, ("all together".into(), whole.clone()));
        }
        let of_episode = |&episode: &usize| {
            Some((study.demos().episode(episode).name(), shares(&[episode], &role.members)?))
        };
        let by_episode: Vec<_> = episodes.iter().filter_map(of_episode).collect();

        let mut figures = bars(study, first, "by agent", &by_agent);
        if by_episode.len() > 1 {
            let title = if by_episode.len() > MOST_BARS {
                format!("by episode, {MOST_BARS} of {}", by_episode.len())
            } else {
                "by episode".into()
            };
            figures = format!(
                "<div>{figures}{}</div>{}",
                extremes(study, first, &whole, &by_episode),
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

fn bars(study: &Study<'_>, agent: usize, title: &str, rows: &[(String, Vec<f64>)]) -> String {
    let mut canvas = Canvas::default();
    canvas.text(title, [LEFT, 9], "start");
    for (row, (name, shares)) in rows.iter().enumerate() {
        let (top, mut before) = (PITCH * row + 20, 0.0);
        canvas.text(&short(name, 21), [LEFT - 8, top + 7], "end");
        for (subtask, share) in shares.iter().enumerate() {
            let [start, end] =
                [before, before + share].map(|share: f64| (share * WIDTH as f64).round() as usize);
            if end > start {
                canvas.block(study.colour(agent, subtask), [LEFT + start, top], [end - start, PITCH - 3]);
            }
            before += share;
        }
    }
    let bottom = PITCH * rows.len() + 28;
    [("0%", 0, "start"), ("50%", WIDTH / 2, "middle"), ("100%", WIDTH, "end")]
        .into_iter()
        .for_each(|(text, x, anchor)| canvas.text(text, [LEFT + x, bottom], anchor));
    canvas.figure(LEFT + WIDTH + 2, bottom + 10).svg().into()
}

/// Each subtask's share in all, and in the episodes that have the least and the most of it.
fn extremes(study: &Study<'_>, agent: usize, whole: &[f64], by_episode: &[(String, Vec<f64>)]) -> String {
    let line = |subtask: usize| {
        let order = |left: &&(String, Vec<f64>), right: &&(String, Vec<f64>)| {
            left.1[subtask].total_cmp(&right.1[subtask])
        };
        let ends = [by_episode.iter().min_by(order), by_episode.iter().max_by(order)];
        let ends = ends
            .into_iter()
            .flatten()
            .map(|(name, shares)| format!("{} ({})", percent(shares[subtask]), short(name, 14)));
        [study.subtask_names[agent][subtask].clone(), percent(whole[subtask])]
            .into_iter()
            .chain(ends)
            .collect()
    };
    table(
        &["subtask", "in all", "least (episode)", "most (episode)"],
        study.subtasks(agent).into_iter().map(line),
    )
}
