//! Choosing the number of subtasks by held-out likelihood.

use std::collections::BTreeSet;
use std::fmt;

use burn::tensor::Device;
use rayon::prelude::*;
use serde::Serialize;

use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure, in_order};
use crate::learn::fit::inherited_roles;
use crate::learn::{Hbc, Settings, Sharing};
use crate::model::Team;
use crate::numeric::{argmax, paired_error};
use crate::space::AgentSpace;
use crate::text::counted;

/// A gain in log-likelihood per step that is too small to be worth another subtask, even if it is significant.
const NEGLIGIBLE: f64 = 0.01;
/// The search stops once it has tried this many counts beyond the one chosen for each agent.
const PATIENCE: usize = 2;

/// The number of subtasks that [`choose_subtasks`] chose for one agent, and the scores behind the choice. It
/// prints as a table.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SubtaskChoice {
    /// The agent's name or number.
    pub agent: String,
    /// The fewest subtasks whose log-likelihood is within one standard error of the best candidate's, or
    /// within 0.01 per step.
    pub chosen: usize,
    /// Every count that was tried.
    pub candidates: Vec<Candidate>,
}

/// How well one number of subtasks explains the held-out episodes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Candidate {
    /// The number of subtasks.
    pub subtasks: usize,
    /// The mean held-out log-likelihood per step.
    pub log_likelihood: f64,
    /// The standard error of the difference between this log-likelihood and the best candidate's, over the
    /// held-out episodes. Long episodes count as several pieces.
    pub standard_error: f64,
}

/// Chooses the number of subtasks for each agent, by held-out likelihood.
///
/// It fits [`Hbc`] with more and more subtasks, starting from as many as the labels show. It stops when more
/// no longer help, or at `hbc.max_subtasks`.
///
/// # Errors
///
/// Returns [`Error::Unsupported`] if no steps can be held out, because there is too little data or
/// `hbc.validation` is 0. Also fails whenever building or training [`Hbc`] would, such as for invalid
/// settings, or for agents that have one role but different spaces.
pub fn choose_subtasks(
    demos: &Demonstrations,
    settings: &Settings,
    seed: u64,
    device: &Device,
) -> Result<Vec<SubtaskChoice>> {
    choose_for_roles(demos, settings, seed, device, &Sharing::Auto, None)
}

/// [`choose_subtasks`] for a run with the given roles, which may start from an earlier model.
pub(crate) fn choose_for_roles(
    demos: &Demonstrations,
    settings: &Settings,
    seed: u64,
    device: &Device,
    sharing: &Sharing,
    start: Option<&Team>,
) -> Result<Vec<SubtaskChoice>> {
    // The likelihood is that of ζ and π, so a recogniser's networks would only take time.
    let mut settings = settings.clone();
    settings.hbc.recogniser = false;
    let demos = &demos.clone().without_unused_numbers();
    let fewest = fewest_subtasks(demos, sharing, start)?;
    let most = |agent: usize| fewest[agent].max(settings.hbc.max_subtasks);
    // Indexed by agent, then by the count tried, then by held-out stretch.
    let mut scores: Vec<Vec<Vec<f64>>> = vec![Vec::new(); fewest.len()];
    for extra in 0.. {
        let counts: Vec<usize> =
            (0..fewest.len()).map(|agent| (fewest[agent] + extra).min(most(agent))).collect();
        let mut builder = Hbc::builder().subtasks_by_agent(&counts[..]).settings(settings.clone()).seed(seed);
        if let Some(team) = start {
            builder = builder.starting_from(team.clone());
        }
        let roles = builder.roles(sharing.clone()).build(demos, device)?.roles;
        let by_role = in_order(
            roles.all.into_par_iter().map(|(mut role, fit)| fit.held_out_scores(&mut role, &settings.hbc)),
        )?;
        let held_out = roles.agents.iter().map(|agent| by_role[agent.role].clone());
        for (agent, by_stretch) in held_out.enumerate() {
            if fewest[agent] + extra > most(agent) {
                continue;
            }
            ensure!(
                !by_stretch.is_empty(),
                Error::Unsupported,
                "choosing the number of subtasks needs steps to hold out: more data, and `hbc.validation` above 0"
            );
            scores[agent].push(by_stretch);
        }
        let settled = |agent: usize| {
            counts[agent] == most(agent)
                || SubtaskChoice::among(fewest[agent], &scores[agent]).chosen + PATIENCE <= counts[agent]
        };
        if (0..fewest.len()).all(settled) {
            break;
        }
    }
    let choice = |(agent, space): (usize, &AgentSpace)| SubtaskChoice {
        agent: space.name_or(agent),
        ..SubtaskChoice::among(fewest[agent], &scores[agent])
    };
    Ok(demos.spaces().iter().enumerate().map(choice).collect())
}

/// The least number of subtasks to try for each agent: as many as the labels of its role show. If any subtask
/// of the earlier model was renamed, it is also at least as many as that model has.
fn fewest_subtasks(demos: &Demonstrations, sharing: &Sharing, start: Option<&Team>) -> Result<Vec<usize>> {
    let demos = &match start {
        Some(team) => team.with_own_columns(demos.clone())?,
        None => demos.clone(),
    };
    let agents = 0..demos.agent_count();
    let mut roles = sharing.given_roles(demos)?;
    let mut earlier_counts = vec![0; agents.len()];
    if let Some(team) = start {
        let (cast, order) = team.cast_in_order(demos)?;
        for (number, role) in inherited_roles(&cast, &order, demos, sharing).iter().flatten().enumerate() {
            role.members.iter().for_each(|&agent| roles[agent] = Some(number.to_string()));
        }
        for (layout, agent) in cast.agents().map(|model| model.layout()).zip(order) {
            if layout.names().any_was_renamed() {
                earlier_counts[agent] = layout.subtasks();
            }
        }
    }
    let fewest = |agent: usize| {
        let mates = agents
            .clone()
            .filter(|&other| other == agent || roles[agent].is_some() && roles[other] == roles[agent]);
        let names: BTreeSet<&String> = mates.clone().flat_map(|mate| demos.subtask_names(mate)).collect();
        mates
            .map(|mate| demos.labelled_subtasks(mate).max(earlier_counts[mate]))
            .fold(names.len().max(1), usize::max)
    };
    Ok(agents.clone().map(fewest).collect())
}

impl SubtaskChoice {
    /// Chooses among the counts from `fewest` up. For each count, `scores` has each held-out stretch's
    /// contribution to the log-likelihood. The agent's name is left empty.
    fn among(fewest: usize, scores: &[Vec<f64>]) -> Self {
        let totals: Vec<f64> = scores.iter().map(|by_stretch| by_stretch.iter().sum()).collect();
        let best = argmax(&totals);
        let candidate = |(index, by_stretch): (usize, &Vec<f64>)| Candidate {
            subtasks: fewest + index,
            log_likelihood: totals[index],
            standard_error: paired_error(by_stretch, &scores[best]),
        };
        let candidates: Vec<Candidate> = scores.iter().enumerate().map(candidate).collect();
        let good_enough = |candidate: &&Candidate| {
            totals[best] - candidate.log_likelihood <= candidate.standard_error.max(NEGLIGIBLE)
        };
        Self {
            agent: String::new(),
            chosen: candidates.iter().find(good_enough).map_or(fewest + best, |candidate| candidate.subtasks),
            candidates,
        }
    }
}

impl fmt::Display for SubtaskChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "agent {}: {}", self.agent, counted(self.chosen, "subtask"))?;
        write!(f, "\n  subtasks  held-out log-likelihood a step")?;
        for &Candidate { subtasks, log_likelihood, standard_error } in &self.candidates {
            let mark = if subtasks == self.chosen { "  chosen" } else { "" };
            write!(f, "\n  {subtasks:>8}  {log_likelihood:>8.4} ± {standard_error:.4}{mark}")?;
        }
        Ok(())
    }
}
