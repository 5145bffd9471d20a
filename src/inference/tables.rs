//! From a model and trajectories to the tables that inference solves.

use std::borrow::Cow;

use rayon::prelude::*;

use super::{
    Corpus, Forward, Inference, Potentials, Scores, Stretch, SubtaskInference, testimonies, view_of, weigh,
};
use crate::error::Result;
use crate::model::{AgentModel, Layout, View};

/// A model's reading of some stretches of a corpus. Each is one trajectory of [`excerpt`](Self::excerpt).
pub(crate) struct Tables<'a> {
    model: &'a dyn AgentModel,
    corpus: &'a Corpus,
    stretches: &'a [Stretch],
    pub excerpt: Cow<'a, Corpus>,
    pub scores: Scores,
}

impl<'a> Tables<'a> {
    pub fn new(model: &'a dyn AgentModel, corpus: &'a Corpus, stretches: &'a [Stretch]) -> Result<Self> {
        let is_all = stretches.iter().map(|stretch| &stretch.entries).eq(&corpus.trajectories);
        let excerpt = if is_all { Cow::Borrowed(corpus) } else { Cow::Owned(corpus.excerpt(stretches)) };
        Ok(Self { scores: Scores::new(model, &excerpt.rows)?, model, corpus, stretches, excerpt })
    }

    pub fn layout(&self) -> &'a Layout {
        self.model.layout()
    }

    /// The tables of ζ and π alone.
    pub fn plain(&self) -> Vec<Potentials> {
        (0..self.stretches.len())
            .into_par_iter()
            .map(|index| self.scores.potentials(&self.excerpt, index))
            .collect()
    }

    /// The tables that decoding solves, from those of ζ and π.
    pub fn weighed(&self, plain: &[Potentials], view: View) -> Result<Vec<Potentials>> {
        let Some(decoder) = self.model.decoder() else { return Ok(plain.to_vec()) };
        let all = testimonies(&decoder, self.layout(), self.corpus, self.stretches, view)?;
        let tables = all.iter().zip(plain).zip(&self.excerpt.sources);
        let weights = &decoder.weights[view as usize];
        Ok(tables
            .map(|((testimony, plain), source)| weigh(&decoder, weights, testimony, source.is_start, plain))
            .collect())
    }
}

/// Solves a corpus of one trajectory. The likelihood is that of ζ and π, whatever else decided the subtasks.
pub(super) fn infer<I: SubtaskInference + ?Sized>(
    inference: &I,
    model: &dyn AgentModel,
    corpus: &Corpus,
) -> Result<Inference> {
    let whole = [Stretch { trajectory: 0, entries: corpus.trajectories[0].clone() }];
    let tables = Tables::new(model, corpus, &whole)?;
    let mut plain = tables.plain();
    if model.decoder().is_none() {
        return corpus.solve(&mut plain[0], 0, inference);
    }
    let mut answer = corpus.solve(&mut tables.weighed(&plain, view_of(inference))?[0], 0, inference)?;
    corpus.constrain(&mut plain[0], whole[0].entries.clone());
    answer.log_likelihood = if answer.is_path {
        plain[0].log_joint(answer.subtasks())
    } else {
        Forward::run(&plain[0], |_, _, _| ())?
    };
    Ok(answer)
}
