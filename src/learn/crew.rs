//! What every built-in learner is made of: an apprentice for each agent, learning side by side.

use std::sync::Arc;

use rayon::prelude::*;

use super::replay::{Ending, Experience, Link};
use super::table::Table;
use super::tally::Tally;
use super::{Archive, Metrics, Practice, Provenance};
use crate::env::Presence;
use crate::error::Result;
use crate::inference::{Corpus, Inference, Scores, SubtaskInference};
use crate::model::{AgentModel, Level, Mind, Team};
use crate::random::Generator;
use crate::space::Action;

/// One agent's model and data. It never sees another agent's.
pub(super) struct Apprentice {
    pub model: Box<dyn AgentModel>,
    pub corpus: Corpus,
    pub table: Table,
    pub rng: Generator,
    pub tally: Tally,
    pub inference: Arc<dyn SubtaskInference>,
    pub mind: Mind,
    /// Whether the mind has already taken in the current observation.
    pub primed: bool,
}

impl Apprentice {
    /// The E-step: the model's scores for the demonstrations, and what inference makes of each episode.
    pub fn expect(&self, inference: &dyn SubtaskInference) -> Result<(Scores, Vec<Inference>)> {
        let scores = Scores::new(&*self.model, &self.table.rows, &self.corpus.rows)?;
        let answers = self.infer(&scores, inference)?;
        Ok((scores, answers))
    }

    pub fn infer(&self, scores: &Scores, inference: &dyn SubtaskInference) -> Result<Vec<Inference>> {
        (0..self.corpus.episodes.len()).map(|episode| self.corpus.solve(scores, episode, inference)).collect()
    }

    /// The log-likelihood a step that the answers give.
    pub fn mean_log_likelihood(&self, answers: &[Inference]) -> f64 {
        answers.iter().map(Inference::log_likelihood).sum::<f64>() / self.corpus.entries.len() as f64
    }

    /// The levels that have something to learn. With one subtask, ζ has not.
    pub fn levels(&self) -> &'static [Level] {
        if self.model.layout().subtasks() > 1 { &[Level::Subtask, Level::Action] } else { &[Level::Action] }
    }
}

pub(super) fn archive_model(name: &str, model: &mut dyn AgentModel, archive: &mut Archive) -> Result<()> {
    archive.tensors(&format!("{name}.zeta"), model.parameters(Level::Subtask))?;
    archive.tensors(&format!("{name}.pi"), model.parameters(Level::Action))
}

/// Each apprentice, with the state `S` that an algorithm keeps for it.
pub(super) struct Crew<S> {
    pub members: Vec<(Apprentice, S)>,
    pub provenance: Provenance,
}

/// What each agent did at each step of a stretch of play, by agent and step.
pub(super) type Play = Vec<Vec<Option<Experience>>>;

impl<S: Send> Crew<S> {
    pub fn team(&self) -> Team {
        Team::of_checked(self.members.iter().map(|(apprentice, _)| apprentice.model.clone()).collect())
    }

    /// Runs `work` for every agent, in parallel. The error of the first agent that fails is returned.
    pub fn each<T: Send>(
        &mut self,
        work: impl Fn(usize, &mut Apprentice, &mut S) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let results = self
            .members
            .par_iter_mut()
            .enumerate()
            .map(|(agent, (apprentice, state))| work(agent, apprentice, state));
        results.collect::<Vec<_>>().into_iter().collect()
    }

    /// Each figure tallied since the last call, as a mean over the agents that have it.
    pub fn metrics(&mut self) -> Result<Metrics> {
        let all: Vec<Metrics> =
            self.members.iter_mut().map(|(apprentice, _)| apprentice.tally.take()).collect::<Result<_>>()?;
        let mean = |name: &String| {
            let values = all.iter().filter_map(|metrics| metrics.get(name));
            (name.clone(), values.clone().sum::<f64>() / values.count() as f64)
        };
        Ok(all.iter().flat_map(Metrics::keys).map(mean).collect())
    }

    /// Lets the team play, drawing every choice from its policies.
    pub fn explore(&mut self, practice: &mut Practice<'_>, steps: usize) -> Result<Play> {
        let mut play: Play = self.members.iter().map(|_| Vec::with_capacity(steps)).collect();
        for _ in 0..steps {
            let (observations, first) = practice.observe()?;
            let (mut actions, mut choices) = (Vec::new(), Vec::new());
            for ((Apprentice { model, mind, primed, rng, .. }, _), observation) in
                self.members.iter_mut().zip(observations)
            {
                if first {
                    (*mind, *primed) = (Mind::default(), false);
                }
                if observation.is_present() && !*primed {
                    mind.perceive(&**model, observation, None, rng)?;
                }
                let choice =
                    observation.is_present().then(|| mind.choose(&**model, 1.0, true, rng)).transpose()?;
                actions.push(
                    choice.as_ref().map_or(Action::Absent, |choice| model.layout().decode_action(choice)),
                );
                choices.push(choice);
            }
            let step = practice.step(actions)?;
            for (agent, choice) in choices.into_iter().enumerate() {
                let (Apprentice { model, mind, primed, rng, .. }, next) =
                    (&mut self.members[agent].0, &step.observations[agent]);
                let terminal = step.terminated || next.presence == Presence::Finished;
                *primed = choice.is_some() && next.is_present() && !terminal;
                let Some(action) = choice.filter(|_| *primed || terminal) else {
                    // Nothing is known of what follows, so the chain of transitions breaks here.
                    if let Some(Some(last)) = play[agent].last_mut().filter(|last| {
                        last.as_ref().is_some_and(|last| last.link.ending == Ending::Continues)
                    }) {
                        last.link.ending = Ending::Cut;
                    }
                    play[agent].push(None);
                    continue;
                };
                let Mind { row: mut rows, previous, subtask } = mind.clone();
                if *primed {
                    mind.perceive(&**model, next, None, rng)?;
                }
                rows.extend_from_slice(&mind.row);
                let ending = if terminal {
                    Ending::Terminal
                } else if step.truncated {
                    Ending::Cut
                } else {
                    Ending::Continues
                };
                let link =
                    Link { previous, row: 0, subtask, next_row: 0, next_subtask: mind.subtask, ending };
                play[agent].push(Some(Experience { link, rows, action }));
            }
        }
        Ok(play)
    }

    /// Archives what all apprentices have, and then each one's own state.
    pub fn archive(
        &mut self,
        archive: &mut Archive,
        own: impl Fn(&mut Apprentice, &mut S, &mut Archive) -> Result<()>,
    ) -> Result<()> {
        self.members.iter_mut().enumerate().try_for_each(|(agent, (apprentice, state))| {
            archive.within(agent, |archive| {
                archive_model("model", &mut *apprentice.model, archive)?;
                archive.value("rng", &mut apprentice.rng)?;
                archive.value("mind", &mut apprentice.mind)?;
                archive.value("primed", &mut apprentice.primed)?;
                own(apprentice, state, archive)
            })
        })
    }
}
