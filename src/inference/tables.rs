//! From a model and trajectories to the tables that inference solves.

use std::borrow::Cow;

use rayon::prelude::*;

use super::batch::wants_tensors;
use super::tensors::TensorTables;
use super::{Batch, Corpus, Inference, Scores, Stretch, SubtaskInference, gather_evidence, view_of};
use crate::device::is_accelerator;
use crate::error::{Result, in_order};
use crate::model::{AgentModel, Layout, View};

/// On the CPU, stretches are scored in groups of about this many steps, unless the corpus repeats many rows.
const GROUP_STEPS: usize = 400;

/// Builds and solves a model's tables for some stretches of a corpus.
pub(crate) struct Tables<'a> {
    model: &'a dyn AgentModel,
    pub corpus: &'a Corpus,
    pub stretches: &'a [Stretch],
}

impl<'a> Tables<'a> {
    pub fn new(model: &'a dyn AgentModel, corpus: &'a Corpus, stretches: &'a [Stretch]) -> Self {
        Self { model, corpus, stretches }
    }

    pub fn layout(&self) -> &'a Layout {
        self.model.layout()
    }

    /// The model's outputs on the host, and the corpus whose row numbers index them. That corpus has one trajectory for
    /// each stretch.
    pub fn scores(&self) -> Result<(Scores, Cow<'a, Corpus>)> {
        let Self { model, corpus, stretches } = *self;
        let is_whole_corpus = stretches.iter().map(|stretch| &stretch.entries).eq(&corpus.trajectories);
        let excerpt =
            if is_whole_corpus { Cow::Borrowed(corpus) } else { Cow::Owned(corpus.excerpt(stretches)) };
        Ok((Scores::new(model, &excerpt.rows)?, excerpt))
    }

    /// The tables of ζ and π alone. They stay on the model's device, if that is an accelerator and they fit.
    pub fn policy_tables(&self) -> Result<Batch> {
        let Self { model, corpus, stretches } = *self;
        let steps = stretches.iter().map(Stretch::len).sum();
        let is_factored = model.factored_zeta().is_some();
        if wants_tensors(&model.device(), steps, self.layout().subtasks(), is_factored) {
            return Ok(Batch::of_tensors(TensorTables::of_model(model, corpus, stretches)));
        }
        // Repeated rows are scored once in a group. Where few repeat, small groups keep the scores in the cache.
        let group_size = if corpus.repeats_rows() || is_accelerator(&model.device()) {
            stretches.len()
        } else {
            (stretches.len() * GROUP_STEPS).div_ceil(steps.max(1))
        };
        let group_tables = |stretches: &'a [Stretch]| {
            let group = Self { stretches, ..*self };
            let (scores, excerpt) = group.scores()?;
            group.policy_tables_from(&scores, &excerpt).into_tables()
        };
        let groups = in_order(stretches.par_chunks(group_size.max(1)).map(group_tables))?;
        let tables: Vec<_> = groups.into_iter().flatten().collect();
        Ok(tables.into())
    }

    /// The tables of ζ and π alone, built on the host from the result of [`scores`](Self::scores).
    pub fn policy_tables_from(&self, scores: &Scores, excerpt: &Corpus) -> Batch {
        let tables = (0..self.stretches.len()).into_par_iter().map(|index| scores.potentials(excerpt, index));
        tables.collect::<Vec<_>>().into()
    }

    /// The tables that decoding solves: the `plain` tables of ζ and π, combined with the evidence of any decoder.
    pub fn weighed(&self, plain: &Batch, view: View) -> Result<Batch> {
        let Some(decoder) = self.model.decoder() else { return Ok(plain.clone()) };
        let evidence = gather_evidence(
            &decoder,
            (self.layout(), &self.model.device()),
            self.corpus,
            self.stretches,
            view,
        )?;
        let weights = &decoder.weights[view as usize];
        Ok(plain.weighed(&decoder, weights, &evidence.iter().collect::<Vec<_>>(), &self.starts()))
    }

    /// Whether each stretch starts an episode.
    pub fn starts(&self) -> Vec<bool> {
        self.stretches.iter().map(|stretch| self.corpus.starts_episode(stretch)).collect()
    }

    /// Calls [`Corpus::solve`] for these stretches.
    pub fn solve<I: SubtaskInference + ?Sized>(
        &self,
        tables: &mut Batch,
        inference: &I,
    ) -> Result<Vec<Inference>> {
        self.corpus.solve(tables, self.stretches, inference)
    }

    /// Decodes each stretch, with the model's decoder if it has one, and constrained by any labels.
    pub fn decoded(&self, inference: &dyn SubtaskInference) -> Result<Vec<Inference>> {
        self.solve(&mut self.weighed(&self.policy_tables()?, view_of(inference))?, inference)
    }

    /// For each step of each stretch, the log probability of its action and any label, given the past.
    pub fn labelled_log_likelihoods(&self, mut plain: Batch) -> Result<Vec<Vec<f64>>> {
        self.corpus.constrain(&mut plain, self.stretches);
        plain.step_log_likelihoods().map_err(|error| self.corpus.locate(error, self.stretches))
    }
}

/// Solves a corpus of one trajectory. The likelihood comes from ζ and π alone, even if a decoder chose the subtasks.
pub(super) fn infer<I: SubtaskInference + ?Sized>(
    inference: &I,
    model: &dyn AgentModel,
    corpus: &Corpus,
) -> Result<Inference> {
    let whole = [Stretch { trajectory: 0, entries: corpus.trajectories[0].clone() }];
    let tables = Tables::new(model, corpus, &whole);
    let mut plain = tables.policy_tables()?;
    if model.decoder().is_none() {
        return Ok(tables.solve(&mut plain, inference)?.remove(0));
    }
    let mut answer = tables.solve(&mut tables.weighed(&plain, view_of(inference))?, inference)?.remove(0);
    answer.log_likelihood = if answer.is_path {
        corpus.constrain(&mut plain, &whole);
        plain.tables()?[0].log_joint(answer.subtasks())
    } else {
        tables.labelled_log_likelihoods(plain)?[0].iter().sum()
    };
    Ok(answer)
}
