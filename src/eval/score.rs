//! How well a team explains demonstrations.

use serde::{Deserialize, Serialize};

use super::guessed_labels::misleading_label_warnings;
use super::marks::{Confusion, Segments, SubtaskScore, fraction};
use super::{StepResult, each_step};
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{Corpus, Filtering, Forward, Scores, SubtaskInference, Tables, Viterbi, view_of};
use crate::model::{Cast, Team, View};
use crate::numeric::argmax;
use crate::space::ActionSpace;
use crate::warning::Warning;

/// How well one agent's model explains demonstrations. Labels are hidden from the model, and serve only to score it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AgentScore {
    /// The mean log probability of an action, over the steps at which the agent is present.
    pub log_likelihood: f64,
    /// The fraction of discrete actions that the model predicts from the past alone. `None` for continuous actions.
    pub action_accuracy: Option<f64>,
    /// The fraction of labelled steps at which Viterbi's subtask is the label.
    pub subtask_accuracy: Option<f64>,
    /// The subtask accuracy under the best one-to-one matching of subtasks to labels. It suits a model that learned
    /// without labels.
    pub matched_subtask_accuracy: Option<f64>,
    /// How many steps have each label (rows) and each decoded subtask (columns). Empty without labels.
    pub confusion: Vec<Vec<usize>>,
    /// The agent's name or number.
    #[serde(default)]
    pub agent: String,
    /// The accuracy of always guessing the commonest label, which a model must beat to be of any use.
    #[serde(default)]
    pub commonest_label_accuracy: Option<f64>,
    /// The mean F1 of the subtasks that the labels show, in which a rare one counts as much as a common one.
    #[serde(default)]
    pub macro_f1: Option<f64>,
    /// F1 over segments at 50 % overlap, which falls when decoding breaks a subtask into pieces.
    #[serde(default)]
    pub segment_f1: Option<f64>,
    /// The accuracy of the live [`Filter`](crate::Filter), which sees only the past.
    #[serde(default)]
    pub live_subtask_accuracy: Option<f64>,
    /// The accuracy of Viterbi under ζ and π alone, without any decoder.
    #[serde(default)]
    pub policy_subtask_accuracy: Option<f64>,
    /// Each subtask's precision and recall. Empty without labels.
    #[serde(default)]
    pub subtasks: Vec<SubtaskScore>,
}

/// The model's results for one step.
#[derive(Clone, Copy, Default)]
struct Answer {
    log_likelihood: f64,
    /// Whether the likeliest action was the one taken, if that is discrete and known.
    is_predicted: Option<bool>,
    /// The subtask according to the inference that is being scored.
    decoded: u8,
    /// The subtask according to the live filter.
    live: u8,
    /// The subtask according to ζ and π alone, without the decoder.
    by_policy: u8,
}

impl StepResult for Answer {}

/// Scores each agent of the demonstrations, in the order of [`Team::cast`]. [`Team::warnings_about`] says when the
/// scores cannot be trusted.
///
/// # Errors
/// Fails if the demonstrations do not fit the team, as [`Team::cast`] does. It also fails if a model's outputs are not
/// finite or cannot be read from the device, if a source of evidence fails, or if a recorded action is impossible under
/// every subtask.
pub fn score(team: &Team, demos: &Demonstrations) -> Result<Vec<AgentScore>> {
    score_with(team, demos, &Viterbi)
}

/// Like [`score`], with your own inference in place of Viterbi. The live accuracy is still that of the filter.
///
/// # Errors
/// Fails where [`score`] does, and if `inference` fails or gives an answer of the wrong size.
pub fn score_with(
    team: &Team,
    demos: &Demonstrations,
    inference: &dyn SubtaskInference,
) -> Result<Vec<AgentScore>> {
    Cast::new(team, demos.clone())?.scores(inference)
}

impl Team {
    /// What a user should know before trusting this team's [`score`] on these recordings.
    ///
    /// It gives the warnings of a decoding, such as that the recordings are unlike the training data. It also warns
    /// of each file of labels that the team learned from on these same recordings, and of each file that dtil wrote
    /// and that only repeats the team's own guesses, or has numbers where the team's subtasks have names.
    ///
    /// # Errors
    /// As [`align`](Self::align), or as [`decode`](super::decode) if a file of labels has to be compared with the
    /// team's guesses.
    pub fn warnings_about(&self, demos: &Demonstrations) -> Result<Vec<Warning>> {
        Cast::new(self, demos.clone())?.warnings_for_scoring()
    }
}

impl Cast {
    pub fn scores(&self, inference: &dyn SubtaskInference) -> Result<Vec<AgentScore>> {
        let answers = each_step(self, false, |tables| answer(tables, inference))?;
        Ok(answers.iter().enumerate().map(|(agent, answers)| summarise(self, agent, answers)).collect())
    }

    pub fn warnings_for_scoring(&self) -> Result<Vec<Warning>> {
        Ok([self.warnings(), misleading_label_warnings(self)?].concat())
    }
}

fn answer(tables: &Tables<'_>, inference: &dyn SubtaskInference) -> Result<Vec<Vec<Answer>>> {
    let (scores, corpus) = tables.scores()?;
    let mut plain = tables.policy_tables_from(&scores, &corpus);
    let decoded = tables.solve(&mut tables.weighed(&plain, view_of(inference))?, inference)?;
    let live = tables.solve(&mut tables.weighed(&plain, View::Past)?, &Filtering)?;
    let by_policy = tables.solve(&mut plain, inference)?;
    let plain = plain.into_tables()?;
    let actions = &tables.layout().space().actions;
    let answer_stretch = |index: usize| {
        let mut answers = Vec::new();
        Forward::run(&plain[index], |predicted, _, log_likelihood| {
            let step = answers.len();
            let entry = corpus.trajectories[index].start + step;
            answers.push(Answer {
                log_likelihood,
                is_predicted: is_predicted(&scores, &corpus, actions, entry, predicted),
                decoded: decoded[index].subtasks()[step] as u8,
                live: live[index].subtasks()[step] as u8,
                by_policy: by_policy[index].subtasks()[step] as u8,
            });
        })?;
        Ok(answers)
    };
    (0..plain.len()).map(answer_stretch).collect()
}

/// Whether every part of an entry's action is the likeliest under π, mixed over the subtasks by their
/// `probabilities`. `None` if the action is continuous, or any of it is missing.
fn is_predicted(
    scores: &Scores,
    corpus: &Corpus,
    actions: &ActionSpace,
    entry: usize,
    probabilities: &[f64],
) -> Option<bool> {
    let mut mixture = vec![0.0; actions.choices().filter(|_| corpus.has_whole_action(entry))?];
    for (weight, policy) in probabilities.iter().zip(scores.policies(corpus.entries[entry].row())) {
        mixture
            .iter_mut()
            .zip(policy)
            .for_each(|(total, &log_pi)| *total += weight * f64::from(log_pi).exp());
    }
    let mut parts = actions.parts().zip(corpus.action(entry));
    Some(parts.all(|(part, &taken)| part.offset + argmax(&mixture[part.positions()]) == taken as usize))
}

fn summarise(cast: &Cast, agent: usize, answers: &[Vec<Answer>]) -> AgentScore {
    let layout = cast.team.agent(agent).layout();
    let demos = &cast.demos;
    let mut confusion = Confusion(vec![vec![0; layout.subtasks()]; demos.labelled_subtasks(agent)]);
    let mut segments = Segments::default();
    let (mut right_live, mut right_by_policy) = (0, 0);
    for (episode, answers) in demos.episodes().zip(answers) {
        let trajectory = episode.agent(agent);
        let mut run = Vec::new();
        for (label, answer) in trajectory.steps().map(|step| trajectory.subtask(step)).zip(answers) {
            let Some(label) = label else {
                segments.add(&std::mem::take(&mut run));
                continue;
            };
            let decoded = usize::from(answer.decoded);
            confusion.0[label][decoded] += 1;
            right_live += usize::from(label == usize::from(answer.live));
            right_by_policy += usize::from(label == usize::from(answer.by_policy));
            run.push((label, decoded));
        }
        segments.add(&run);
    }
    let steps = answers.iter().flatten();
    let predictions = steps.clone().filter_map(|answer| answer.is_predicted);
    let name = |subtask: usize| {
        demos.subtask_names(agent).get(subtask).cloned().unwrap_or_else(|| layout.subtask_name(subtask))
    };
    AgentScore {
        agent: cast.agent_name(agent),
        log_likelihood: steps.clone().map(|answer| answer.log_likelihood).sum::<f64>()
            / steps.count().max(1) as f64,
        action_accuracy: layout.is_discrete().then(|| {
            fraction(predictions.clone().filter(|&right| right).count(), predictions.count()).unwrap_or(0.0)
        }),
        subtask_accuracy: confusion.accuracy(),
        matched_subtask_accuracy: confusion.matched_accuracy(),
        commonest_label_accuracy: confusion.commonest_accuracy(),
        macro_f1: confusion.macro_f1(),
        segment_f1: segments.f1(),
        live_subtask_accuracy: fraction(right_live, confusion.steps()),
        policy_subtask_accuracy: fraction(right_by_policy, confusion.steps()),
        subtasks: (0..confusion.side())
            .filter(|&subtask| layout.merged_into(subtask) == subtask)
            .map(|subtask| confusion.subtask(subtask, name(subtask)))
            .collect(),
        confusion: confusion.0,
    }
}
