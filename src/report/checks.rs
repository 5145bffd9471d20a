//! The sections that check the model: confusion matrices, the least likely episodes and steps, and learning curves.

use std::collections::BTreeSet;

use super::charts::{self, Axis};
use super::figure::Figure;
use super::html::{introduced, row, table};
use super::study::Study;
use super::timeline::LEAST_LIKELY_SHOWN;
use crate::error::Result;
use crate::eval::Decoded;
use crate::model::RoleInfo;
use crate::train::Progress;

pub(super) fn confusion(study: &Study<'_>) -> Result<String> {
    let figure = |role: &RoleInfo| {
        let first = role.members[0];
        let subtasks = study.subtask_names[first].len();
        let mut counts: Vec<Vec<usize>> = Vec::new();
        for matrix in role.members.iter().map(|&agent| &study.scores[agent].confusion) {
            counts.resize(counts.len().max(matrix.len()), vec![0; subtasks]);
            for (totals, row) in counts.iter_mut().zip(matrix) {
                totals.iter_mut().zip(row).for_each(|(total, count)| *total += count);
            }
        }
        let name = |label: usize| {
            let name =
                study.demos().subtask_names(first).get(label).or(study.subtask_names[first].get(label));
            (label, name.cloned().unwrap_or(label.to_string()))
        };
        let labels =
            (0..counts.len()).filter(|&label| counts[label].iter().any(|&steps| steps > 0)).map(name);
        let labels = Axis::new(format!("labels of {}", study.role_title(role)), labels);
        (!counts.is_empty()).then(|| charts::heat_map(&counts, &labels, &study.axis(first, "decoded")))
    };
    Ok(introduced(
        "The confusion matrix: what the steps with each label are decoded as.",
        row(study.roles().into_iter().filter_map(figure))?,
    ))
}

pub(super) fn surprises(study: &Study<'_>) -> String {
    let episodes = study.episodes_by_likelihood().into_iter().take(LEAST_LIKELY_SHOWN);
    let episodes =
        episodes.map(|(episode, mean)| vec![study.demos().episode(episode).name(), format!("{mean:.2}")]);

    let order = |left: &&Decoded, right: &&Decoded| left.log_likelihood.total_cmp(&right.log_likelihood);
    let trajectories = study.episodes().flat_map(|episode| study.agents().map(move |agent| (episode, agent)));
    let worst = |(episode, agent)| {
        Some((episode, agent, study.decoding.trajectory(episode, agent).iter().min_by(order)?))
    };
    let mut moments: Vec<_> = trajectories.filter_map(worst).collect();
    moments.sort_by(|left, right| order(&left.2, &right.2));
    let moments = moments.into_iter().take(LEAST_LIKELY_SHOWN).map(|(episode, agent, decoded)| {
        let episode = study.demos().episode(episode);
        vec![
            episode.name(),
            episode.time(decoded.step),
            study.agent_names[agent].clone(),
            study.subtask_names[agent][decoded.subtask].clone(),
            format!("{:.1}", decoded.log_likelihood),
        ]
    });
    let tables = [
        ("Least likely episodes", table(&["episode", "log-likelihood a step"], episodes)),
        ("Least likely moments", table(&["episode", "time", "agent", "subtask", "log-likelihood"], moments)),
    ];
    let tables: String = tables.map(|(title, table)| format!("<div><h3>{title}</h3>{table}</div>")).concat();
    introduced(
        "What the model expected least, given what came before: often a fault in the tracking, or something rare. \
         To choose what to label, use <code>dtil suggest</code>.",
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
    Ok(introduced("Each figure is the mean over the models.", row(names.into_iter().take(12).map(figure))?))
}
