//! Every agent's subtask at every step of a set of demonstrations.

use std::borrow::Cow;
use std::io::{self, Write};

use super::{aligned, each_trajectory};
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{Corpus, Forward, ForwardBackward, Scores, Viterbi};
use crate::model::Team;
use crate::text::guard_cell;

/// One agent at one step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Decoded {
    /// The step, from the episode's start.
    pub step: usize,
    /// The subtask on Viterbi's path.
    pub subtask: usize,
    /// That subtask's posterior probability.
    pub probability: f32,
    /// The log probability of the step's action, and of any label, given the past. Low values are surprises.
    pub log_likelihood: f32,
}

/// The subtasks of a whole set of demonstrations.
#[derive(Clone, Debug)]
pub struct Decoding<'a> {
    team: &'a Team,
    demos: Cow<'a, Demonstrations>,
    /// By agent and episode.
    steps: Vec<Vec<Vec<Decoded>>>,
}

/// Keeps the labels that the demonstrations have, and fills in the rest.
pub fn decode<'a>(team: &'a Team, demos: &'a Demonstrations) -> Result<Decoding<'a>> {
    Decoding::new(team, demos, true)
}

impl<'a> Decoding<'a> {
    pub(crate) fn new(team: &'a Team, demos: &'a Demonstrations, keep_labels: bool) -> Result<Self> {
        let demos = aligned(team, demos)?;
        Ok(Self { steps: each_trajectory(team, &demos, keep_labels, decode_one)?, team, demos })
    }

    /// One entry for each step at which the agent, as the team numbers it, is present.
    ///
    /// # Panics
    /// If there is no such episode or agent.
    pub fn trajectory(&self, episode: usize, agent: usize) -> &[Decoded] {
        &self.steps[agent][episode]
    }

    /// Writes `episode,step,agent,subtask,probability`, with names where there are any.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        let mut out = csv::Writer::from_writer(out);
        let mut write = |cells: [&str; 5]| {
            out.write_record(cells).map_err(|error| match error.into_kind() {
                csv::ErrorKind::Io(error) => error,
                other => io::Error::other(format!("{other:?}")),
            })
        };
        write(["episode", "step", "agent", "subtask", "probability"])?;
        let agents: Vec<String> = self
            .demos
            .spaces()
            .iter()
            .enumerate()
            .map(|(agent, space)| space.name.clone().unwrap_or_else(|| self.team.agent_name(agent)))
            .collect();
        for (index, episode) in self.demos.episodes().enumerate() {
            let of_agent =
                |agent: usize| self.trajectory(index, agent).iter().map(move |decoded| (agent, decoded));
            let mut rows: Vec<(usize, &Decoded)> = (0..agents.len()).flat_map(of_agent).collect();
            rows.sort_by_key(|(_, decoded)| decoded.step);
            let name = episode.name();
            for (agent, decoded) in rows {
                let subtask = self.team.agent(agent).layout().subtask_name(decoded.subtask);
                let (step, probability) =
                    (episode.step_number(decoded.step).to_string(), format!("{:.6}", decoded.probability));
                write([
                    &guard_cell(&name),
                    &step,
                    &guard_cell(&agents[agent]),
                    &guard_cell(&subtask),
                    &probability,
                ])?;
            }
        }
        out.flush()
    }
}

fn decode_one(corpus: &Corpus, scores: &Scores, episode: usize) -> Result<Vec<Decoded>> {
    let (path, posterior) =
        (corpus.solve(scores, episode, &Viterbi)?, corpus.solve(scores, episode, &ForwardBackward)?);
    let (potentials, mut forward) = (corpus.potentials(scores, episode), Forward::default());
    let decode = |(index, entry): (usize, usize)| {
        let subtask = path.subtasks()[index];
        Ok(Decoded {
            step: corpus.entries[entry].step,
            subtask,
            probability: posterior.probabilities(index)[subtask],
            log_likelihood: forward.advance(potentials.all_transitions(index), potentials.emissions(index))?
                as f32,
        })
    };
    corpus.episodes[episode].clone().enumerate().map(decode).collect()
}
