//! Giving each role its model and its fit, and stepping them all.

use super::Fit;
use super::earlier;
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::eval::guessed_labels::{files_of_guesses, repetition_warning};
use crate::inference::ForwardBackward;
use crate::learn::builder::Plan;
use crate::learn::em::{network, widest_dropout_layer};
use crate::learn::grouping::Grouping;
use crate::learn::parts::roles::{Membership, Role, Roles, agents_of};
use crate::learn::{Archive, HbcSettings, Iteration};
use crate::model::{AgentModel, Architecture, Evidence, Network, stored_networks};
use crate::warning::{Warning, WarningKind};

/// A learner's state for a role, built around its [`Fit`].
pub(crate) trait FitState: Send {
    fn new(fit: Fit) -> Self;
    fn fit(&mut self) -> &mut Fit;
}

impl FitState for Fit {
    fn new(fit: Fit) -> Self {
        fit
    }

    fn fit(&mut self) -> &mut Fit {
        self
    }
}

type CustomModels = Vec<Box<dyn AgentModel>>;

/// What the roles were built from. A checkpoint may call for others, and they are then built again.
pub(crate) struct Setup {
    demos: Demonstrations,
    memberships: Vec<Membership>,
    evidence: Vec<Box<dyn Evidence>>,
    /// One role for each agent, and its custom model. A checkpoint from a release that never shared custom models
    /// needs these in place of the roles that this run chose.
    unshared: Option<(Vec<Membership>, CustomModels)>,
    spare_rows: usize,
    /// What to tell the user at the first iteration.
    pub warnings: Vec<Warning>,
}

impl Setup {
    /// `spare_rows` is how many rows each role's table keeps free for steps of practice.
    pub fn new<S: FitState>(plan: &Plan<'_>, spare_rows: usize) -> Result<(Self, Roles<S>)> {
        let (settings, grouping) = (&plan.settings.hbc, Grouping::new(plan));
        let (mut warnings, mut unshared) = (Vec::new(), None);
        let (mut memberships, earlier): (Vec<Membership>, Vec<_>) = match &plan.cast {
            Some(cast) => earlier::roles(cast, plan, &grouping, &mut warnings)?.into_iter().unzip(),
            None => (grouping.memberships()?, Vec::new()),
        };
        let is_chosen =
            |membership: &Membership| membership.info.name.is_none() && membership.info.members.len() > 1;
        if plan.has_custom_models() && earlier.is_empty() && memberships.iter().any(is_chosen) {
            let apart = grouping.without_choosing().memberships()?;
            // A factory may give its agents unlike models, which cannot share weights.
            match plan.custom_models(&memberships) {
                Ok(_) => unshared = Some((apart.clone(), plan.custom_models(&apart)?)),
                Err(_) => memberships = apart,
            }
        }
        let mut roles = plan.roles(
            &memberships,
            spare_rows,
            ForwardBackward,
            |_, layout, rng| network(layout, settings, rng, &plan.device),
            |role| {
                let number =
                    memberships.iter().position(|membership| membership.info.members == role.info.members);
                let earlier = number.and_then(|number| earlier.get(number)).cloned();
                S::new(Fit::new(role, settings, plan.evidence(), earlier))
            },
        )?;
        if let Some(team) = plan.start() {
            for file in files_of_guesses(team, plan.demos)? {
                warnings.push(repetition_warning(file));
                // A file that the new model remembered would pass without a warning in the next round.
                roles.label_files.retain(|digest| *digest != file.digest);
            }
        }
        if plan.has_custom_models() {
            warnings.extend(WarningKind::NoEffect.each(unused_settings(&*roles.all[0].0.model, settings)));
        }
        for (role, state) in &mut roles.all {
            let title = role.info.title(|agent| plan.demos.space(agent).name_or(agent));
            let unused =
                unused_inputs(state.fit(), plan.evidence()).map(|message| format!("{title}: {message}"));
            warnings.extend(WarningKind::NoEffect.each(unused));
        }
        let (demos, evidence) = (plan.demos.clone(), plan.evidence().to_vec());
        Ok((Self { demos, memberships, evidence, unshared, spare_rows, warnings }, roles))
    }

    /// Archives who has which role. When it is restoring, it makes the roles match.
    pub fn archive<S: FitState>(&mut self, roles: &mut Roles<S>, archive: &mut Archive) -> Result<()> {
        let architecture =
            |(role, _): &(Role, S)| Network::of(&*role.model).map(|network| network.architecture.clone());
        let built: Vec<(Membership, Option<Architecture>)> =
            self.memberships.iter().cloned().zip(roles.all.iter().map(architecture)).collect();
        let mut stored = built.clone();
        match archive.first_release_folder() {
            Some(folder) => {
                let alone =
                    |(agent, (layout, architecture))| (Membership::alone(agent, layout), architecture);
                stored = stored_networks(folder)?.into_iter().enumerate().map(alone).collect();
            }
            None => archive.value("roles", &mut stored)?,
        }
        if stored == built {
            return Ok(());
        }
        let (memberships, architectures): (Vec<Membership>, Vec<Option<Architecture>>) =
            stored.into_iter().unzip();
        let members = |all: &[Membership]| all.iter().map(|one| one.info.members.clone()).collect::<Vec<_>>();
        let template = &roles.all[0].0;
        if template.is_custom || architectures.contains(&None) {
            // A custom model can only be built by its owner, and the shapes of its tensors are checked next.
            return match self.unshared.take().filter(|(apart, _)| members(apart) == members(&memberships)) {
                Some((apart, models)) => {
                    let firsts =
                        apart.iter().map(|membership| models[membership.info.members[0]].clone()).collect();
                    self.rebuild(roles, apart, firsts)?;
                    roles.agents.iter_mut().zip(models).for_each(|(agent, model)| agent.custom = Some(model));
                    Ok(())
                }
                None if members(&memberships) == members(&self.memberships) => Ok(()),
                None => Err(archive.misfit("other agents share a model in it than in this run")),
            };
        }
        let mut agents = members(&memberships).concat();
        agents.sort_unstable();
        if !agents.into_iter().eq(0..self.demos.agent_count()) {
            return Err(archive.misfit("its agents are not those of the demonstrations"));
        }
        let network = |(membership, architecture): (&Membership, Architecture)| -> Box<dyn AgentModel> {
            Box::new(Network::new(
                membership.layout.clone(),
                architecture,
                0.1,
                &mut template.rng.clone(),
                &template.device(),
            ))
        };
        let models = memberships.iter().zip(architectures.into_iter().flatten()).map(network).collect();
        self.rebuild(roles, memberships, models)
    }

    fn rebuild<S: FitState>(
        &mut self,
        roles: &mut Roles<S>,
        memberships: Vec<Membership>,
        models: Vec<Box<dyn AgentModel>>,
    ) -> Result<()> {
        let (template, settings) = (&roles.all[0].0, &roles.provenance.settings.hbc);
        let build = |(membership, model): (&Membership, Box<dyn AgentModel>)| {
            let (corpus, rng) = (membership.corpus(&self.demos)?, template.rng.clone());
            let role = Role::new(model, corpus, self.spare_rows, rng, template.inference.clone())?;
            let mut role = Role { info: membership.info.clone(), is_custom: template.is_custom, ..role };
            let state = S::new(Fit::new(&mut role, settings, &self.evidence, None));
            Ok((role, state))
        };
        roles.all = memberships.iter().zip(models).map(build).collect::<Result<_>>()?;
        roles.agents = agents_of(&memberships, &self.demos);
        self.memberships = memberships;
        Ok(())
    }
}

/// A line for each setting that the user has changed, and that a custom model does not follow.
fn unused_settings(model: &dyn AgentModel, settings: &HbcSettings) -> Vec<String> {
    let defaults = HbcSettings::default();
    let has_dropout = ![0.0, defaults.dropout].contains(&settings.dropout);
    let notes = [
        (settings.hidden != defaults.hidden, "hidden", ""),
        (settings.stickiness != defaults.stickiness, "stickiness", ""),
        (
            has_dropout && widest_dropout_layer(model) == 0,
            "dropout",
            " that does not implement `outputs_with_dropout`",
        ),
    ];
    let unused = notes.into_iter().filter(|(is_unused, ..)| *is_unused);
    unused.map(|(_, name, which)| format!("`hbc.{name}` does not apply to a custom model{which}")).collect()
}

/// What a role cannot use without held-out labels.
fn unused_inputs(fit: &Fit, evidence: &[Box<dyn Evidence>]) -> impl Iterator<Item = String> {
    let labels = (!fit.folds.labelled.is_empty()).then(|| {
        "the labels cannot check the decoding, since they show only one subtask or only one step".to_owned()
    });
    let sources = evidence.iter().map(|source| {
        format!("the evidence `{}` is not used, since no held-out labels can weigh it", source.name())
    });
    labels.into_iter().chain(sources).filter(|_| !fit.folds.holds_out_labels())
}

/// One round for every role that has not finished.
pub(crate) fn round<S: FitState>(roles: &mut Roles<S>) -> Result<Iteration> {
    let settings = roles.provenance.settings.hbc.clone();
    let rounds =
        roles.each(|role, state| Ok((state.fit().round(role, &settings)?, state.fit().progress())))?;
    let updates = rounds.iter().map(|(updates, _)| *updates).max().unwrap_or(0);
    let progress = rounds.iter().map(|(_, progress)| *progress).fold(1.0, f64::min);
    Ok(Iteration::new(roles.metrics()?, updates, progress))
}
