//! What a role takes from the model that a run starts from: members, scaling, names, guesses and weights.

use std::collections::BTreeSet;

use crate::demos::Demonstrations;
use crate::error::Result;
use crate::eval::guessed_labels::mixed_name_warnings;
use crate::inference::Corpus;
use crate::learn::Sharing;
use crate::learn::builder::Plan;
use crate::learn::folds::Folds;
use crate::learn::grouping::Grouping;
use crate::learn::parts::roles::{Membership, Role};
use crate::learn::starts::{Guesses, Proposal};
use crate::model::{
    AgentModel, Cast, Decoder, Layout, RoleInfo, RoleModel, SubtaskNames, Team, have_like_weights,
};
use crate::warning::{Warning, WarningKind};

/// The earlier model of a role's first member.
#[derive(Clone)]
pub(super) struct Earlier {
    model: RoleModel,
    /// The role's members with that model's layout, which encodes `demos` when the model has to decode them.
    membership: Membership,
    demos: Demonstrations,
    /// Whether the role has taken over its scaling.
    lends_scaling: bool,
    /// The held-out labelled steps on which it was checked.
    checked_steps: usize,
}

/// The roles of a run that starts from a team, each with its earlier model.
pub(super) fn roles(
    cast: &Cast,
    plan: &Plan<'_>,
    grouping: &Grouping<'_>,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<(Membership, Earlier)>> {
    warnings.extend(cast.warnings_for_training());
    warnings.extend(mixed_name_warnings(cast));
    let Cast { team: cast, order, .. } = cast;
    let mut positions = vec![0; order.len()];
    order.iter().enumerate().for_each(|(position, &agent)| positions[agent] = position);
    let groups = match inherited_roles(cast, order, plan.demos, &plan.provenance.roles) {
        Some(groups) => groups,
        None => grouping.memberships()?.into_iter().map(|membership| membership.info).collect(),
    };
    let inherit = |info: RoleInfo| {
        let first = positions[info.members[0]];
        let model = cast.role_model(first);
        let is_mate = |agent: usize| cast.role_of(positions[agent]) == cast.role_of(first);
        let flag = |&agent: &usize| cast.agent(positions[agent]).layout().member().filter(|_| is_mate(agent));
        let (layout, flags) = (model.layout(), info.members.iter().map(flag).collect());
        let as_it_was = Membership { info: info.clone(), layout: layout.clone(), flags };

        let (count, names) = subtasks(layout, &info.members, plan, grouping)?;
        let earlier_names =
            info.members.iter().flat_map(|&agent| cast.agent(positions[agent]).layout().names().current());
        let lost: BTreeSet<&String> = earlier_names
            .filter(|name| name.parse::<usize>().is_err() && names.find(name).is_none())
            .collect();
        if let Some(lost) = crate::text::listed(lost.into_iter()) {
            let message = format!(
                "the earlier model's subtask {lost} is not carried over, since this run has other subtasks"
            );
            warnings.push(Warning::new(WarningKind::NotCarriedOver, message));
        }
        let mut membership = grouping.membership(info, layout.muted(), (count, names))?;
        let may_lend = membership.info.members.iter().all(|&agent| is_mate(agent))
            && (layout.member_flags().is_empty() || !plan.has_custom_models());
        let scaled = membership.layout.scaled_as(layout).filter(|_| may_lend);
        let lends_scaling = scaled.is_some();
        if let Some(layout) = scaled {
            (membership.layout, membership.flags) = (layout, as_it_was.flags.clone());
        }
        // Without labels the earlier decoder stays, and it still fits only data like its own.
        let has_labels = membership.info.members.iter().any(|&agent| plan.demos.labelled_subtasks(agent) > 0);
        if lends_scaling && !has_labels && model.decoder().is_some_and(|decoder| !decoder.is_empty()) {
            membership.layout = membership.layout.with_reference_of(layout);
        }
        let checked_steps =
            cast.roles()[cast.role_of(first)].validation.map_or(0, |validation| validation.steps);
        let (model, demos) = (model.clone(), plan.demos.clone());
        Ok((membership, Earlier { model, membership: as_it_was, demos, lends_scaling, checked_steps }))
    };
    groups.into_iter().map(inherit).collect()
}

/// The earlier team's roles, or `None` if the user or the data asks for others. `order` has, for each agent of `cast`,
/// its number in the demonstrations.
pub(in crate::learn) fn inherited_roles(
    cast: &Team,
    order: &[usize],
    demos: &Demonstrations,
    sharing: &Sharing,
) -> Option<Vec<RoleInfo>> {
    let own = |role: &RoleInfo| {
        let mut members: Vec<usize> = role.members.iter().map(|&member| order[member]).collect();
        members.sort_unstable();
        RoleInfo { name: role.name.clone(), members, validation: None }
    };
    let roles: Vec<RoleInfo> = cast.roles().iter().map(own).collect();
    let agrees = |role: &RoleInfo| {
        role.members
            .iter()
            .map(|&agent| &demos.space(agent).role)
            .all(|given| given.is_none() || *given == role.name)
    };
    (*sharing == Sharing::Auto && roles.iter().all(agrees)).then_some(roles)
}

/// A role's number of subtasks, and their names. If the labels bring no new name, the earlier model's subtasks stay.
/// Otherwise the role gets the labels' subtasks, and any earlier ones that the user has renamed.
fn subtasks(
    earlier: &Layout,
    members: &[usize],
    plan: &Plan<'_>,
    grouping: &Grouping<'_>,
) -> Result<(usize, SubtaskNames)> {
    let ((count, mut names), old) = (grouping.subtasks(members)?, earlier.names());
    let numbers = members.iter().map(|&agent| plan.demos.labelled_subtasks(agent)).max().unwrap_or(0);
    if names.is_empty() && old.matches_by_name(&[]) {
        names = (0..numbers).map(|number| number.to_string()).collect();
    }
    let is_fixed = members.iter().any(|&agent| plan.fixed_counts[agent]);
    let distinct = (0..earlier.subtasks()).filter(|&subtask| earlier.merged_into(subtask) == subtask);
    let has_room = [earlier.subtasks(), distinct.clone().count()].contains(&count)
        || !is_fixed && count < earlier.subtasks();
    if has_room && names.iter().all(|name| earlier.subtask_named(name).is_some()) {
        // Labels that skip a number have names, which a model that is only numbered would match by position.
        let needs_names = !names.is_empty() && old.current().is_empty();
        let kept = if needs_names { old.renamed(earlier.subtasks(), |number| number) } else { old.clone() };
        return Ok((earlier.subtasks(), kept));
    }
    let named =
        distinct.filter(|&subtask| numbers > 0 && old.was_renamed(subtask)).map(|subtask| old.name(subtask));
    for name in named {
        if !names.contains(&name) && (!is_fixed || names.len() < count) {
            names.push(name);
        }
    }
    let count = count.max(names.len());
    Ok((count, SubtaskNames::new(names, count).with_history_of(old)))
}

impl Earlier {
    pub fn subtasks(&self) -> usize {
        self.model.layout().subtasks()
    }

    pub fn policies_lead(&self) -> bool {
        self.model.decoder().is_none_or(|decoder| decoder.policies_lead())
    }

    /// Whether it was checked on more labels than this corpus has.
    pub fn knew_more_labels_than(&self, corpus: &Corpus) -> bool {
        self.checked_steps > corpus.labels(0..corpus.entries.len()).flatten().count()
    }

    fn has_subtasks_of(&self, layout: &Layout) -> bool {
        let is_same =
            |subtask: usize| self.model.layout().subtask_name(subtask) == layout.subtask_name(subtask);
        self.subtasks() == layout.subtasks() && (0..self.subtasks()).all(is_same)
    }

    /// The earlier weights, if they have this model's inputs and shapes. Their subtasks may be others.
    pub fn like_weights(&self, model: &dyn AgentModel) -> Option<&dyn AgentModel> {
        let fits = self.model.layout().encodes_as(model.layout()) && have_like_weights(&self.model, model);
        fits.then_some(&self.model as &dyn AgentModel)
    }

    /// The earlier weights, if they also have this model's subtasks.
    pub fn weights_for(&self, model: &dyn AgentModel) -> Option<&dyn AgentModel> {
        self.like_weights(model).filter(|_| self.has_subtasks_of(model.layout()))
    }

    /// The earlier decoder, if it can serve this model.
    pub fn decoder_for(&self, model: &dyn AgentModel) -> Option<Decoder> {
        let decoder =
            self.model.decoder().filter(|_| self.lends_scaling && self.has_subtasks_of(model.layout()))?;
        Some(decoder.to_device(&model.device()))
    }

    /// The role's subtask that carries on each of the earlier ones, if any does.
    fn successors(&self, layout: &Layout) -> Vec<Option<usize>> {
        let old = self.model.layout().names();
        let successor = |subtask: usize| match self.has_subtasks_of(layout) {
            true => Some(subtask),
            false => layout.subtask_named(&old.name(subtask)).filter(|_| old.was_renamed(subtask)),
        };
        (0..self.subtasks()).map(successor).collect()
    }

    /// The earlier decoding, as a first guess for EM. Where its subtasks have no names, the labels may number them
    /// differently, so they are then matched to the labels afresh.
    pub fn proposal(&self, role: &Role, folds: &Folds) -> Result<Proposal> {
        let has_names = !self.model.layout().names().current().is_empty();
        let namesakes = if has_names { self.successors(role.model.layout()) } else { Vec::new() };
        let corpus = self.membership.corpus(&self.demos)?.without_labels();
        Ok(Proposal { namesakes, ..Proposal::decoded_by(&self.model, &corpus, &role.corpus, folds)? })
    }

    /// The unlabelled steps at which the earlier model decodes one of the `wanted` subtasks, each with that subtask.
    pub fn guesses_for(&self, wanted: &[usize], role: &Role, folds: &Folds) -> Result<Guesses> {
        let successors = self.successors(role.model.layout());
        let steps = self.proposal(role, folds)?.steps.into_iter();
        let unlabelled = steps.filter(|&(entry, _)| role.corpus.entries[entry].label().is_none());
        let guesses = unlabelled.filter_map(|(entry, subtask)| Some((entry, successors[subtask]?)));
        Ok(guesses.filter(|(_, successor)| wanted.contains(successor)).collect())
    }
}
