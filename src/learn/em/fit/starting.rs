//! What ζ and π learn from before EM: the labels, and guesses where those are too few.

use rand::seq::IndexedRandom;

use super::{Fit, Stage, Start, takes_recogniser};
use crate::error::Result;
use crate::learn::HbcSettings;
use crate::learn::em::discovery::{self, Discovery, Guesses};
use crate::learn::em::e_step::{Draw, labelled_steps};
use crate::learn::parts::roles::Role;
use crate::model::View;

impl Fit {
    /// Gives ζ and π something for EM to start from.
    pub(super) fn start(&mut self, role: &mut Role, settings: &HbcSettings) -> Result<()> {
        let mut guesses = Guesses::new();
        if self.needs_scouts(role) {
            match discovery::discover(role, &self.split, settings, takes_recogniser(role, settings))? {
                Discovery::Choices(found) => guesses = found,
                Discovery::States(recogniser) => self.recogniser = Some(*recogniser),
                Discovery::Nothing => {}
            }
        }
        self.state.is_scouted = !guesses.is_empty();
        self.warm_up(role, &self.known_steps(role, &guesses), settings)?;
        if let Some(known) = self.subtasks_left_to_find(role).filter(|_| !self.state.is_scouted) {
            let guesses = discovery::seed_unknown(role, &self.split, &known)?;
            self.state.best_scores = None;
            self.warm_up(role, &self.known_steps(role, &guesses), settings)?;
        }
        if let Some(held_out) = self.weigh(role, View::Whole)? {
            self.state.supervised_losses = held_out.first_losses(self.weights())?;
        }
        self.supervised = role.model.clone();
        self.state.warm_updates = self.state.best_updates;
        Ok(())
    }

    fn needs_scouts(&self, role: &Role) -> bool {
        let count = role.model.layout().subtasks();
        count > 1
            && match self.state.start {
                Start::Fresh => self.split.has_scarce_labels(&role.corpus, count),
                // No label is surely new to the earlier model, so none could judge what scouts found.
                Start::OtherSubtasks => !self.split.has_labels(),
                Start::Trained => false,
            }
    }

    fn known_steps(&self, role: &Role, guesses: &Guesses) -> Vec<Draw> {
        labelled_steps(role, &self.split.training, |entry| {
            role.corpus.entries[entry].label().or(guesses.get(&entry).copied())
        })
    }

    /// Which subtasks have labels, if some have none and could be hiding between the labels. Where every labelled
    /// episode is labelled throughout, a subtask that none shows is too rare to look for, unless scouts found it.
    pub(super) fn subtasks_left_to_find(&self, role: &Role) -> Option<Vec<bool>> {
        let (corpus, mut known) = (&role.corpus, vec![false; role.model.layout().subtasks()]);
        corpus.labels(0..corpus.entries.len()).flatten().for_each(|label| known[label] = true);
        let has_gaps = self.split.folds.iter().flatten().any(|stretch| {
            corpus.labels(corpus.trajectories[stretch.trajectory].clone()).any(|label| label.is_none())
        });
        (known.contains(&false) && (has_gaps || self.state.is_scouted)).then_some(known)
    }

    /// Learns from steps whose subtasks are given, for as long as that helps on the held-out stretches.
    pub(in crate::learn::em) fn warm_up(
        &mut self,
        role: &mut Role,
        steps: &[Draw],
        settings: &HbcSettings,
    ) -> Result<()> {
        let last = self.state.updates + settings.warm_updates;
        while !steps.is_empty() && self.state.updates < last {
            let count = settings.batch * settings.round_updates.min(last - self.state.updates);
            let draws = sample(steps, count, role);
            self.m_step(role, &draws, settings);
            self.judge(role)?;
            if self.state.best_updates < self.state.updates {
                self.go_back_to(self.best.clone(), role);
                break;
            }
        }
        // The search starts afresh, since unlabelled steps may first make the likelihood worse.
        self.state.best_scores = None;
        self.state.stage = Stage::Search;
        self.state.stale_rounds = 0;
        Ok(())
    }

    /// EM keeps the mistakes that it starts with. So it goes back to the labels, with the held-out ones too.
    pub(super) fn start_again(&mut self, role: &mut Role, settings: &HbcSettings) {
        self.go_back_to(self.supervised.clone(), role);
        let steps = labelled_steps(role, &self.split.all, |entry| role.corpus.entries[entry].label());
        let updates = self.state.warm_updates;
        let draws = sample(&steps, updates * settings.batch, role);
        self.optimiser.descend(role, &draws, 0);
        self.state.updates += updates;
    }
}

fn sample(steps: &[Draw], count: usize, role: &mut Role) -> Vec<Draw> {
    (0..count).filter_map(|_| steps.choose(&mut role.rng)).copied().collect()
}
