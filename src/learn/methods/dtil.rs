//! The default learner: `hbc`, then a fit for play, and then practice.

use crate::error::Result;
use crate::learn::builder::Plan;
use crate::learn::fit::{self, Fit, FitState, Setup};
use crate::learn::parts::replay::Replay;
use crate::learn::parts::roles::Roles;
use crate::learn::play::{PlayerLearner, Rounds};
use crate::learn::{Archive, Builder, Iteration, Learner, Practice, Provenance, share};
use crate::model::{AgentModel, Team};
use crate::warning::{Warning, WarningKind};

/// The default learner. It finds the subtasks as [`Hbc`](crate::Hbc) does, and then learns to play: by a long fit to
/// the recordings, and by practice if there is an environment.
///
/// This is our improvement on the paper's algorithm, which is [`DtilPaper`](crate::learn::DtilPaper).
///
/// ```
/// use dtil::domains::{Domain, Flood};
/// use dtil::{Device, Dtil, Settings, Trainer};
///
/// let demos = Domain::Flood.demonstrations(20, 0)?.labelled_share(0.5)?;
/// let settings = Settings::default().with_toml("hbc.hidden = [64, 64]")?;
/// let learner = Dtil::builder().subtasks(4).settings(settings).seed(1).build(&demos, &Device::flex())?;
/// let team = Trainer::new(learner).environment(Flood::new()).steps(4000).run()?;
///
/// let validation = team.roles()[0].validation.expect("some labels were held out");
/// assert!(validation.beats_guessing(), "{validation}");
/// # Ok::<(), dtil::Error>(())
/// ```
pub struct Dtil {
    roles: Roles<State>,
    setup: Setup,
    rounds: Rounds,
}

struct State {
    fit: Fit,
    /// It starts once EM is done.
    learner: Option<PlayerLearner>,
}

impl FitState for State {
    fn new(fit: Fit) -> Self {
        Self { fit, learner: None }
    }

    fn fit(&mut self) -> &mut Fit {
        &mut self.fit
    }
}

impl Dtil {
    /// Sets up `dtil`.
    pub fn builder() -> Builder<Self> {
        Builder::new("dtil", Self::new)
    }

    fn new(plan: &Plan<'_>) -> Result<Self> {
        let (mut setup, roles) = Setup::new(plan, Replay::table_rows(plan.settings.dtil.replay))?;
        let mut earlier_players =
            plan.start().into_iter().flat_map(Team::agents).filter_map(AgentModel::player);
        if earlier_players.any(|player| player.has_practised) {
            let message = "what the earlier model learned in practice is not carried over, since its subtasks may change; \
                           the new one plays as well only if it practises too";
            setup.warnings.push(Warning::new(WarningKind::NotCarriedOver, message));
        }
        Ok(Self { roles, setup, rounds: Rounds::default() })
    }

    /// The share of the fit for play that is done, in the role that has the most left.
    fn fit_progress(&self) -> f64 {
        let settings = &self.roles.provenance.settings;
        let shares = self.roles.all.iter().map(|(role, state)| {
            let Some(learner) = &state.learner else { return 0.0 };
            let (done, total) = learner.fit_progress(role, settings);
            share(done, total)
        });
        shares.fold(1.0, f64::min)
    }

    /// How much of the progress bar EM, the fit for play and practice each fill. A stage with none is left out.
    fn stage_shares(&self, practice: &Practice<'_>) -> [f64; 3] {
        if practice.is_online() && practice.step_budget() > 0 {
            [0.125, 0.125, 0.75]
        } else if self.roles.agents.iter().all(|agent| agent.layout.space().acts_by_moving()) {
            // No actions were recorded, so there is nothing to play.
            [1.0, 0.0, 0.0]
        } else {
            [0.5, 0.5, 0.0]
        }
    }
}

impl Learner for Dtil {
    fn iterate(&mut self, practice: &mut Practice<'_>) -> Result<Iteration> {
        practice.warnings.append(&mut self.setup.warnings);
        let (settings, [for_em, for_fit, for_practice]) =
            (self.roles.provenance.settings.clone(), self.stage_shares(practice));
        if for_fit == 0.0 || self.roles.all.iter().any(|(_, state)| !state.fit.is_done()) {
            let round = fit::round(&mut self.roles)?;
            return Ok(Iteration { progress: for_em * round.progress, ..round });
        }
        let updates = if self.fit_progress() < 1.0 {
            let updates = self.roles.each(|role, state| {
                let learner = state.learner.take().map_or_else(|| PlayerLearner::new(role, &settings), Ok)?;
                state.learner.insert(learner).fit(role, &settings)
            })?;
            updates.into_iter().max().unwrap_or(0)
        } else {
            let learners =
                self.roles.all.iter_mut().filter_map(|(role, state)| Some((role, state.learner.as_mut()?)));
            self.rounds.practise(learners.collect(), &self.roles.agents, practice, &settings)?
        };
        let left =
            for_fit * (1.0 - self.fit_progress()) + for_practice * (1.0 - self.rounds.progress(practice));
        Ok(Iteration::new(self.roles.metrics()?, updates, 1.0 - left))
    }

    fn team(&self) -> Team {
        self.roles.team_with(|state| state.learner.as_ref().map(|learner| learner.player.clone()))
    }

    fn provenance(&self) -> &Provenance {
        &self.roles.provenance
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.setup.archive(&mut self.roles, archive)?;
        self.roles.archive(archive, |role, state, archive| state.fit.archive(role, archive))?;
        // An older run had no player. It gets one now, and practises for the steps that it has left.
        if archive.version() < 3 {
            return Ok(());
        }
        archive.value("rounds", &mut self.rounds)?;
        let settings = &self.roles.provenance.settings;
        self.roles.all.iter_mut().enumerate().try_for_each(|(number, (role, state))| {
            archive
                .within(number, |archive| PlayerLearner::archive(&mut state.learner, role, settings, archive))
        })
    }

    fn default_steps(&self) -> usize {
        self.roles.provenance.settings.dtil.steps
    }
}
