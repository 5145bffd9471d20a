//! How well a team explains demonstrations.

use pathfinding::prelude::{Matrix, kuhn_munkres};
use serde::{Deserialize, Serialize};

use super::{aligned, each_trajectory};
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::inference::{Corpus, Forward, Scores, Viterbi};
use crate::model::Team;
use crate::numeric::argmax;

/// How well one agent's model explains demonstrations. Labels are used only to mark its answers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AgentScore {
    /// The log probability of the actions, for each step at which the agent is present.
    pub log_likelihood: f64,
    /// The share of discrete actions that it predicts from the past alone.
    pub action_accuracy: Option<f64>,
    /// The share of labelled steps at which Viterbi's subtask is the label.
    pub subtask_accuracy: Option<f64>,
    /// The same, under the best one-to-one renaming of subtasks. It suits a model that learned without labels.
    pub matched_subtask_accuracy: Option<f64>,
    /// How many steps have each label (rows) and each decoded subtask (columns). Empty without labels.
    pub confusion: Vec<Vec<usize>>,
}

struct Marks {
    log_likelihood: f64,
    right_actions: usize,
    path: Vec<usize>,
}

/// Scores each agent of a team.
pub fn score(team: &Team, demos: &Demonstrations) -> Result<Vec<AgentScore>> {
    let demos = aligned(team, demos)?;
    let summarise = |(agent, marks): (usize, Vec<Marks>)| {
        let layout = team.agent(agent).layout();
        let mut confusion = vec![vec![0; layout.subtasks()]; demos.labelled_subtasks(agent)];
        for (episode, marks) in demos.episodes().zip(&marks) {
            let trajectory = episode.agent(agent);
            let labels = trajectory.steps().map(|step| trajectory.subtask(step));
            labels.zip(&marks.path).for_each(|(label, &decoded)| {
                label.into_iter().for_each(|label| confusion[label][decoded] += 1)
            });
        }
        let steps = marks.iter().map(|marks| marks.path.len()).sum::<usize>().max(1) as f64;
        let labelled: usize = confusion.iter().flatten().sum();
        let share = |right: usize| (labelled > 0).then(|| right as f64 / labelled as f64);
        AgentScore {
            log_likelihood: marks.iter().map(|marks| marks.log_likelihood).sum::<f64>() / steps,
            action_accuracy: layout
                .is_discrete()
                .then(|| marks.iter().map(|marks| marks.right_actions).sum::<usize>() as f64 / steps),
            subtask_accuracy: share(
                confusion.iter().enumerate().filter_map(|(label, row)| row.get(label)).sum(),
            ),
            matched_subtask_accuracy: share(best_matching(&confusion, layout.subtasks())),
            confusion,
        }
    };
    Ok(each_trajectory(team, &demos, false, mark)?.into_iter().enumerate().map(summarise).collect())
}

fn mark(corpus: &Corpus, scores: &Scores, episode: usize) -> Result<Marks> {
    let path = corpus.solve(scores, episode, &Viterbi)?.subtasks().to_vec();
    let (potentials, mut forward, mut right_actions) =
        (corpus.potentials(scores, episode), Forward::default(), 0);
    for (step, entry) in corpus.episodes[episode].clone().enumerate() {
        if let Some(choices) = scores.choices() {
            let mut mixture = vec![0.0; choices];
            let prior = forward.predict(potentials.all_transitions(step), potentials.subtasks());
            for (weight, policy) in prior.iter().zip(scores.policies(corpus.entries[entry].row)) {
                mixture
                    .iter_mut()
                    .zip(policy)
                    .for_each(|(total, &log_pi)| *total += (weight + f64::from(log_pi)).exp());
            }
            right_actions += usize::from(argmax(&mixture) == corpus.action(entry)[0] as usize);
        }
        forward.advance(potentials.all_transitions(step), potentials.emissions(step))?;
    }
    Ok(Marks { log_likelihood: forward.log_likelihood, right_actions, path })
}

/// The most steps that a one-to-one renaming can get right.
fn best_matching(confusion: &[Vec<usize>], subtasks: usize) -> usize {
    let side = confusion.len().max(subtasks);
    let count = |(label, decoded): (usize, usize)| {
        confusion.get(label).and_then(|row| row.get(decoded)).map_or(0, |&count| count as i64)
    };
    kuhn_munkres(&Matrix::from_fn(side, side, count)).0 as usize
}
