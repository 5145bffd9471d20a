//! EM on the likelihood, judged by held-out data: all of `hbc`, and the first stage of `dtil`.

mod clustering;
mod discovery;
mod e_step;
mod examples;
mod fit;
mod grouping;
mod guesses;
mod holdout;
mod m_step;
mod outcome;
mod probe;
mod recognition;
mod residuals;
mod screening;
mod weighing;
mod windows;

use burn::tensor::Device;
pub(crate) use e_step::Draw;
use fit::Start;
pub(crate) use fit::{Fit, LABELLED_WEIGHT};
use grouping::Grouping;
pub(crate) use m_step::{ANONYMOUS, Likelihood};

use super::builder::Plan;
use super::parts::roles::{Membership, Role, Roles, agents_of};
use super::{Archive, HbcSettings, Iteration};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::inference::ForwardBackward;
use crate::model::{
    AgentModel, Architecture, Layout, Level, Network, RoleInfo, Spread, Team, stored_networks,
};
use crate::random::Generator;

fn network(layout: Layout, settings: &HbcSettings, rng: &mut Generator, device: &Device) -> Network {
    let architecture = Architecture {
        hidden: settings.hidden.clone(),
        separate: false,
        logit_scale: 1.0,
        spread: Spread::Predicted(-3.5, 1.0),
        factored: true,
    };
    Network::new(layout, architecture, 0.1, rng, device).sticky(settings.stickiness)
}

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

/// What the roles were built from. A checkpoint may call for others, and they are then built again.
pub(crate) struct Setup {
    demos: Demonstrations,
    memberships: Vec<Membership>,
    spare_rows: usize,
}

impl Setup {
    /// `spare_rows` is each role's room for its own play.
    pub fn new<S: FitState>(plan: &Plan<'_>, spare_rows: usize) -> Result<(Self, Roles<S>)> {
        let (settings, grouping) = (&plan.settings, Grouping::new(plan));
        let earlier = plan.start().map(|team| inherited(team, plan, &grouping)).transpose()?;
        let memberships = match &earlier {
            Some(earlier) => earlier.iter().map(|(membership, _)| membership.clone()).collect(),
            None => grouping.memberships()?,
        };
        let start_of = |role: &Role| {
            let own =
                earlier.iter().flatten().find(|(membership, _)| membership.info.members == role.info.members);
            match own {
                Some((_, network)) if has_same_subtasks(network, role.model.layout()) => Start::Trained,
                Some(_) => Start::OtherSubtasks,
                None => Start::Fresh,
            }
        };
        let roles = plan.roles(
            &memberships,
            spare_rows,
            ForwardBackward,
            |role, layout, rng| match &earlier {
                Some(earlier) => continued(&earlier[role].1, layout, &settings.hbc, rng, &plan.device),
                None => network(layout, &settings.hbc, rng, &plan.device),
            },
            |role| S::new(Fit::new(role, &settings.hbc, start_of(role))),
        )?;
        Ok((Self { demos: plan.demos.clone(), memberships, spare_rows }, roles))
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
        // A custom model can only be built by its owner, and the shapes of its tensors are checked next.
        if stored == built || stored.iter().chain(&built).any(|(_, architecture)| architecture.is_none()) {
            return Ok(());
        }
        let mut members: Vec<usize> =
            stored.iter().flat_map(|(membership, _)| &membership.info.members).copied().collect();
        members.sort_unstable();
        if !members.into_iter().eq(0..self.demos.agent_count()) {
            return Err(archive.misfit("its agents are not those of the demonstrations"));
        }
        let (template, settings) = (&roles.all[0].0, &roles.provenance.settings);
        let rebuild = |(membership, architecture): &(Membership, Option<Architecture>)| {
            let mut rng = template.rng.clone();
            let architecture =
                architecture.clone().ok_or_else(|| archive.misfit("its model is a custom one"))?;
            let model =
                Network::new(membership.layout.clone(), architecture, 0.1, &mut rng, &template.device());
            let corpus = membership.corpus(&self.demos)?;
            let role = Role::new(Box::new(model), corpus, self.spare_rows, rng, template.inference.clone())?;
            let mut role = Role { info: membership.info.clone(), ..role };
            let state = S::new(Fit::new(&mut role, &settings.hbc, Start::Fresh));
            Ok((role, state))
        };
        roles.all = stored.iter().map(rebuild).collect::<Result<_>>()?;
        self.memberships = stored.into_iter().map(|(membership, _)| membership).collect();
        roles.agents = agents_of(&self.memberships, &self.demos);
        Ok(())
    }
}

/// One round of EM for every role that has not finished.
pub(crate) fn round<S: FitState>(roles: &mut Roles<S>) -> Result<Iteration> {
    let settings = roles.provenance.settings.hbc.clone();
    let rounds =
        roles.each(|role, state| Ok((state.fit().round(role, &settings)?, state.fit().progress())))?;
    let updates = rounds.iter().map(|(updates, _)| *updates).max().unwrap_or(0);
    let progress = rounds.iter().map(|(_, progress)| *progress).fold(1.0, f64::min);
    Ok(Iteration::new(roles.metrics()?, updates, progress))
}

/// The roles of an earlier team for the plan's agents and subtasks, each with its network.
fn inherited(team: &Team, plan: &Plan<'_>, grouping: &Grouping<'_>) -> Result<Vec<(Membership, Network)>> {
    ensure!(
        !plan.has_custom_models(),
        Error::Unsupported,
        "custom models cannot start from an earlier team; have their factory return it"
    );
    let (cast, order) = team.cast_in_order(plan.demos)?;
    let inherit = |role: &RoleInfo| {
        let network =
            Network::of(cast.agent(role.members[0])).filter(|network| !network.architecture.separate);
        let network = network
            .filter(|network| network.architecture.hidden == plan.settings.hbc.hidden)
            .ok_or_else(|| {
                Error::Unsupported(
                    "the earlier model must come from `dtil` or `hbc`, with the same `hbc.hidden`".into(),
                )
            })?;
        let members: Vec<usize> = role.members.iter().map(|&member| order[member]).collect();
        let (mut count, mut names) = grouping.subtasks(&members)?;
        let earlier = network.layout();
        // Labels that use only names which the model has, or none, leave its subtasks as they are.
        let is_fixed = members.iter().any(|&agent| plan.fixed_counts[agent]);
        let all_known =
            earlier.merges().is_empty() && names.iter().all(|name| earlier.subtask_named(name).is_some());
        if all_known && (count == earlier.subtasks() || !is_fixed && count < earlier.subtasks()) {
            count = earlier.subtasks();
            names = (0..count).map(|subtask| earlier.subtask_name(subtask)).collect();
        }
        let membership = Membership {
            info: RoleInfo { name: role.name.clone(), members, validation: None },
            layout: earlier.for_agent(earlier.space().name.clone(), None).with_subtasks(count, names),
            flags: role.members.iter().map(|&member| cast.agent(member).layout().member()).collect(),
        };
        Ok((membership, network.clone()))
    };
    cast.roles().iter().map(inherit).collect()
}

fn has_same_subtasks(earlier: &Network, layout: &Layout) -> bool {
    let names = |layout: &Layout| {
        (0..layout.subtasks()).map(|subtask| layout.subtask_name(subtask)).collect::<Vec<_>>()
    };
    names(earlier.layout()) == names(layout)
}

/// An earlier network on this device. For other subtasks, only its hidden layers are kept.
fn continued(
    earlier: &Network,
    layout: Layout,
    settings: &HbcSettings,
    rng: &mut Generator,
    device: &Device,
) -> Network {
    if has_same_subtasks(earlier, &layout) {
        return earlier.with_layout(layout).moved_to(device);
    }
    let (mut fresh, mut earlier) = (network(layout, settings, rng, device), earlier.clone());
    for level in [Level::Subtask, Level::Action] {
        let layers = fresh
            .parameters(level)
            .into_iter()
            .zip(earlier.parameters(level))
            .take(2 * settings.hidden.len());
        for (fresh, earlier) in layers.filter(|(fresh, earlier)| fresh.dims() == earlier.dims()) {
            *fresh = earlier.clone().to_device(device);
        }
    }
    fresh
}
