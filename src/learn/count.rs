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

/// A gain in log-likelihood a step that is too small to be worth another subtask, however sure it is.
const NEGLIGIBLE: f64 = 0.01;
/// The search stops after this many counts in a row that every agent passes over.
const PATIENCE: usize = 2;

/// The number of subtasks chosen for one agent, and the evidence. It prints as a table.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SubtaskChoice {
    /// The agent's name or number.
    pub agent: String,
    /// The fewest subtasks whose shortfall is within one standard error, or is negligible.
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
    /// The held-out log-likelihood a step.
    pub log_likelihood: f64,
    /// The standard error of its shortfall from the best, over the held-out episodes.
    pub standard_error: f64,
}

/// Fits `hbc` with more and more subtasks, from as many as the labels show, and chooses a count for each agent.
pub fn choose_subtasks(
    demos: &Demonstrations,
    settings: &Settings,
    seed: u64,
    device: &Device,
) -> Result<Vec<SubtaskChoice>> {
    choose_for_roles(demos, settings, seed, device, &Sharing::Auto, None)
}

/// The same for a run with these roles, and with any earlier model to start from.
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
    let mut scores: Vec<Vec<Vec<f64>>> = vec![Vec::new(); fewest.len()];
    for extra in 0.. {
        let counts: Vec<usize> =
            (0..fewest.len()).map(|agent| (fewest[agent] + extra).min(most(agent))).collect();
        let builder = Hbc::builder().subtasks_by_agent(&counts[..]).settings(settings.clone()).seed(seed);
        let builder = start.into_iter().fold(builder, |builder, team| builder.starting_from(team.clone()));
        let roles = builder.roles(sharing.clone()).build(demos, device)?.roles;
        let by_role = in_order(
            roles.all.into_par_iter().map(|(mut role, fit)| fit.held_out_scores(&mut role, &settings.hbc)),
        )?;
        let held_out = roles.agents.iter().map(|agent| by_role[agent.role].clone());
        for (agent, episodes) in
            held_out.enumerate().filter(|&(agent, _)| fewest[agent] + extra <= most(agent))
        {
            ensure!(
                !episodes.is_empty(),
                Error::Unsupported,
                "choosing the number of subtasks needs steps to hold out: more data, and `hbc.validation` above 0"
            );
            scores[agent].push(episodes);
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

/// For each agent, as many subtasks as the labels of its role show. It is at least as many as a renamed
/// earlier model has.
fn fewest_subtasks(demos: &Demonstrations, sharing: &Sharing, start: Option<&Team>) -> Result<Vec<usize>> {
    let demos = &start.map_or_else(|| Ok(demos.clone()), |team| team.with_own_columns(demos.clone()))?;
    let agents = 0..demos.agent_count();
    let mut roles = sharing.given_roles(demos)?;
    let mut named = vec![0; agents.len()];
    if let Some(team) = start {
        let (cast, order) = team.cast_in_order(demos)?;
        for (number, role) in inherited_roles(&cast, &order, demos, sharing).iter().flatten().enumerate() {
            role.members.iter().for_each(|&agent| roles[agent] = Some(number.to_string()));
        }
        for (layout, agent) in cast.agents().map(|model| model.layout()).zip(order) {
            if layout.names().any_was_renamed() {
                named[agent] = layout.subtasks();
            }
        }
    }
    let fewest = |agent: usize| {
        let mates = agents
            .clone()
            .filter(|&other| other == agent || roles[agent].is_some() && roles[other] == roles[agent]);
        let names: BTreeSet<&String> = mates.clone().flat_map(|mate| demos.subtask_names(mate)).collect();
        mates.map(|mate| demos.labelled_subtasks(mate).max(named[mate])).fold(names.len().max(1), usize::max)
    };
    Ok(agents.clone().map(fewest).collect())
}

impl SubtaskChoice {
    /// `scores` has each held-out episode's part of the likelihood, for each count from `fewest` up.
    fn among(fewest: usize, scores: &[Vec<f64>]) -> Self {
        let totals: Vec<f64> = scores.iter().map(|episodes| episodes.iter().sum()).collect();
        let best = argmax(&totals);
        let candidate = |(index, episodes): (usize, &Vec<f64>)| Candidate {
            subtasks: fewest + index,
            log_likelihood: totals[index],
            standard_error: paired_error(episodes, &scores[best]),
        };
        let candidates: Vec<Candidate> = scores.iter().enumerate().map(candidate).collect();
        let good_enough =
            |one: &&Candidate| totals[best] - one.log_likelihood <= one.standard_error.max(NEGLIGIBLE);
        Self {
            agent: String::new(),
            chosen: candidates.iter().find(good_enough).map_or(fewest + best, |one| one.subtasks),
            candidates,
        }
    }
}

impl fmt::Display for SubtaskChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "agent {}: {} subtasks", self.agent, self.chosen)?;
        write!(f, "\n  subtasks  held-out log-likelihood a step")?;
        self.candidates.iter().try_for_each(|one| {
            let mark = if one.subtasks == self.chosen { "  chosen" } else { "" };
            write!(
                f,
                "\n  {:>8}  {:>8.4} ± {:.4}{mark}",
                one.subtasks, one.log_likelihood, one.standard_error
            )
        })
    }
}
