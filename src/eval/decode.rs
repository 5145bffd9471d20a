//! Every agent's subtask at every step of a set of demonstrations.

use std::fmt;
use std::ops::Range;

use super::{StepResult, each_step};
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{ForwardBackward, Inference, SubtaskInference, Tables, Viterbi, view_of};
use crate::model::{Cast, Team};
use crate::numeric::{argmax, one_hot};
use crate::warning::{Warning, messages};

/// The probability of each subtask at one step.
pub(super) type Probabilities = Box<[f32]>;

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

impl StepResult for Decoded {
    fn restore(&mut self, step: usize, label: Option<usize>) {
        self.step = step;
        if let Some(label) = label {
            (self.subtask, self.probability) = (label, 1.0);
        }
    }
}

impl StepResult for Probabilities {
    fn restore(&mut self, _: usize, label: Option<usize>) {
        if let Some(label) = label {
            *self = one_hot(label, self.len()).collect();
        }
    }
}

/// Consecutive steps at which one agent holds one subtask.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Segment {
    /// The episode's number.
    pub episode: usize,
    /// The agent, as [`Decoding::team`] numbers it.
    pub agent: usize,
    /// The first step, from the episode's start.
    pub start: usize,
    /// The last step, which belongs to the segment too.
    pub end: usize,
    /// The subtask.
    pub subtask: usize,
    /// The mean of its posterior probability.
    pub probability: f32,
}

impl Segment {
    /// One segment for one or more steps, under the subtask that has the most probability in them.
    pub(super) fn commonest(steps: &[Decoded], episode: usize, agent: usize) -> Self {
        let mut totals = vec![0.0; 1 + steps.iter().map(|step| step.subtask).max().unwrap_or(0)];
        steps.iter().for_each(|step| totals[step.subtask] += step.probability / steps.len() as f32);
        let (subtask, start, end) = (argmax(&totals), steps[0].step, steps[steps.len() - 1].step);
        Self { episode, agent, start, end, subtask, probability: totals[subtask] }
    }
}

/// The subtasks of a whole set of demonstrations.
#[derive(Clone, Debug)]
pub struct Decoding<'a> {
    pub(crate) cast: Cast,
    /// By agent and episode.
    steps: Vec<Vec<Vec<Decoded>>>,
    warnings: Vec<Warning>,
    /// The warnings' messages, kept because [`warnings`](Self::warnings) returns a slice of them.
    messages: Vec<String>,
    keeps_labels: bool,
    solvers: Solvers<'a>,
}

/// What gives the subtasks, and what gives their probabilities.
#[derive(Clone, Copy)]
enum Solvers<'a> {
    BuiltIn,
    Custom(&'a dyn SubtaskInference),
}

impl<'a> Solvers<'a> {
    fn for_probabilities(self) -> &'a dyn SubtaskInference {
        match self {
            Self::BuiltIn => &ForwardBackward,
            Self::Custom(inference) => inference,
        }
    }
}

impl fmt::Debug for Solvers<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if matches!(self, Self::BuiltIn) { "BuiltIn" } else { "Custom" })
    }
}

/// Tells each agent's subtask at every step. It keeps the labels that the demonstrations have, and fills in the rest.
///
/// # Errors
/// [`Error::Mismatch`](crate::Error::Mismatch) if the recordings do not fit the team, and
/// [`Error::Data`](crate::Error::Data) if the model finds them impossible, as where labels allow no path.
pub fn decode<'a>(team: &'a Team, demos: &'a Demonstrations) -> Result<Decoding<'a>> {
    Decoding::new(team, demos, true)
}

/// [`decode`] with your own inference, which gives both the subtasks and their probabilities. A trajectory of over
/// 16,384 steps reaches it in overlapping pieces.
///
/// # Errors
/// As [`decode`], or whatever the inference returns.
pub fn decode_with<'a>(
    team: &'a Team,
    demos: &'a Demonstrations,
    inference: &'a dyn SubtaskInference,
) -> Result<Decoding<'a>> {
    Decoding::by(Solvers::Custom(inference), team, demos, true)
}

impl<'a> Decoding<'a> {
    pub(crate) fn new(team: &'a Team, demos: &'a Demonstrations, keeps_labels: bool) -> Result<Self> {
        Self::by(Solvers::BuiltIn, team, demos, keeps_labels)
    }

    fn by(solvers: Solvers<'a>, team: &Team, demos: &Demonstrations, keeps_labels: bool) -> Result<Self> {
        let cast = Cast::new(team, demos.clone())?;
        let (steps, warnings) = rayon::join(
            || each_step(&cast, keeps_labels, |tables| decode_stretches(tables, solvers)),
            || cast.warnings(),
        );
        Ok(Self { steps: steps?, messages: messages(&warnings), warnings, cast, keeps_labels, solvers })
    }

    /// The model of each agent that was decoded, as [`Team::cast`] gives them.
    pub fn team(&self) -> &Team {
        &self.cast.team
    }

    /// The demonstrations, with their agents in that team's order.
    pub fn demonstrations(&self) -> &Demonstrations {
        &self.cast.demos
    }

    /// What to know before trusting it: how the data is unlike the training data, its wild values and swapped
    /// identities, and what in it the model never met.
    pub fn typed_warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The messages of the [`typed_warnings`](Self::typed_warnings).
    pub fn warnings(&self) -> &[String] {
        &self.messages
    }

    pub(super) fn warn(&mut self, warning: Warning) {
        self.messages.push(warning.to_string());
        self.warnings.push(warning);
    }

    /// One entry for each step at which the agent, as [`team`](Self::team) numbers it, is present.
    ///
    /// # Panics
    /// If there is no such episode or agent.
    pub fn trajectory(&self, episode: usize, agent: usize) -> &[Decoded] {
        &self.steps[agent][episode]
    }

    /// An agent's name as the recording has it, or else as the team does.
    pub fn agent_name(&self, agent: usize) -> String {
        self.cast.agent_name(agent)
    }

    /// The episode, the agent and the entry in that [`trajectory`](Self::trajectory) of every decoded step, by
    /// episode, then step, then agent.
    pub fn in_order(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        self.cast.demos.episodes().enumerate().flat_map(move |(episode, steps)| {
            let mut next = vec![0; self.steps.len()];
            let places =
                (0..steps.len()).flat_map(move |step| (0..self.steps.len()).map(move |agent| (step, agent)));
            places.filter_map(move |(step, agent)| {
                self.trajectory(episode, agent).get(next[agent]).filter(|decoded| decoded.step == step)?;
                next[agent] += 1;
                Some((episode, agent, next[agent] - 1))
            })
        })
    }

    /// Every step of some agents, with its episode and its agent.
    #[cfg(feature = "report")]
    pub(crate) fn steps_of(
        &self,
        agents: &[usize],
    ) -> impl Iterator<Item = (usize, usize, &Decoded)> + Clone {
        (0..self.cast.demos.episode_count()).flat_map(move |episode| {
            agents.iter().flat_map(move |&agent| {
                self.trajectory(episode, agent).iter().map(move |step| (episode, agent, step))
            })
        })
    }

    /// Every trajectory's segments, by episode and then agent.
    pub fn all_segments(&self) -> impl Iterator<Item = Segment> {
        let agents = 0..self.steps.len();
        (0..self.cast.demos.episode_count())
            .flat_map(move |episode| agents.clone().flat_map(move |agent| self.segments(episode, agent)))
    }

    /// One trajectory's segments. A step from which the agent is absent ends one.
    ///
    /// # Panics
    /// If there is no such episode or agent.
    pub fn segments(&self, episode: usize, agent: usize) -> Vec<Segment> {
        self.segments_within(episode, agent, 0..usize::MAX)
    }

    /// The part of a [`trajectory`](Self::trajectory) that lies within some steps.
    pub(crate) fn steps_within(&self, episode: usize, agent: usize, steps: Range<usize>) -> &[Decoded] {
        let all = self.trajectory(episode, agent);
        let [first, end] =
            [steps.start, steps.end].map(|step| all.partition_point(|decoded| decoded.step < step));
        &all[first..end]
    }

    pub(crate) fn segments_within(&self, episode: usize, agent: usize, steps: Range<usize>) -> Vec<Segment> {
        let trajectory = self.cast.demos.episode(episode).agent(agent);
        let continues = |before: &Decoded, after: &Decoded| {
            before.subtask == after.subtask
                && (before.step + 1..after.step).all(|step| trajectory.is_waiting(step))
        };
        let segment = |run: &[Decoded]| Segment {
            episode,
            agent,
            start: run[0].step,
            end: run[run.len() - 1].step,
            subtask: run[0].subtask,
            probability: (run.iter().map(|decoded| f64::from(decoded.probability)).sum::<f64>()
                / run.len() as f64) as f32,
        };
        self.steps_within(episode, agent, steps).chunk_by(continues).map(segment).collect()
    }

    /// The posterior probability of every subtask, by agent, episode and step. It is worked out on each call,
    /// since keeping it would take far more memory than the rest of the decoding.
    ///
    /// # Errors
    /// If the model or its device fails.
    pub fn probabilities(&self) -> Result<Vec<Vec<Vec<Probabilities>>>> {
        let inference = self.solvers.for_probabilities();
        each_step(&self.cast, self.keeps_labels, |tables| {
            let of_stretch = |posterior: &Inference| {
                (0..posterior.subtasks().len()).map(|step| posterior.probabilities(step).into()).collect()
            };
            Ok(tables.decoded(inference)?.iter().map(of_stretch).collect())
        })
    }
}

fn decode_stretches(tables: &Tables<'_>, solvers: Solvers<'_>) -> Result<Vec<Vec<Decoded>>> {
    let (plain, inference) = (tables.policy_tables()?, solvers.for_probabilities());
    let mut weighed = tables.weighed(&plain, view_of(inference))?;
    let posteriors = tables.solve(&mut weighed, inference)?;
    let paths =
        matches!(solvers, Solvers::BuiltIn).then(|| tables.solve(&mut weighed, &Viterbi)).transpose()?;
    drop(weighed);
    let (paths, log_likelihoods) =
        (paths.as_ref().unwrap_or(&posteriors), tables.labelled_log_likelihoods(plain)?);
    let of_stretch = |index: usize| {
        let entries = &tables.corpus.entries[tables.stretches[index].entries.clone()];
        let decoded = |(step, &subtask): (usize, &usize)| Decoded {
            step: entries[step].step(),
            subtask,
            probability: posteriors[index].probabilities(step)[subtask],
            log_likelihood: log_likelihoods[index][step] as f32,
        };
        paths[index].subtasks().iter().enumerate().map(decoded).collect()
    };
    Ok((0..paths.len()).map(of_stretch).collect())
}
