//! Putting agents into roles, and giving each role its layout.

mod probe;
mod screening;

use probe::{Probe, TrialScores};
use rayon::prelude::*;

use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure, in_order};
use crate::learn::builder::Plan;
use crate::learn::folds::Fold;
use crate::learn::parts::roles::Membership;
use crate::learn::{HbcSettings, Sharing};
use crate::model::{Head, Layout, Memory, RoleInfo, SubtaskNames};
use crate::space::AgentSpace;
use crate::text::counted;

/// An agent gets a model of its own if pooling predicts its steps worse by this many standard errors.
const LEAST_Z_SCORE: f64 = 2.5;
/// The loss in log-likelihood, per step and action value, that the pooled trial is forgiven. Its π is small
/// and has no member flags, so it does worse than the real shared model would.
const ACTION_ALLOWANCE: f64 = 0.1;
/// The loss in log-likelihood per label that the pooled trial is forgiven, since chance in one fold can
/// explain that much.
const LABEL_ALLOWANCE: f64 = 0.05;
/// The fraction of the usual updates that a trial's network gets. A trial on less than half of the group's
/// steps gets fewer, in proportion.
const TRIAL_UPDATES: f32 = 0.4;

/// The parts of a [`Plan`] that grouping needs. Unlike the plan, they can be shared between threads.
#[derive(Clone, Copy)]
pub(super) struct Grouping<'a> {
    demos: &'a Demonstrations,
    subtasks: &'a [usize],
    fixed_counts: &'a [bool],
    settings: &'a HbcSettings,
    sharing: &'a Sharing,
    seed: u64,
    /// Whether the models are the user's own. Those get no member flags, and no observation value is muted.
    is_custom: bool,
    /// Whether agents that were given no role may be grouped to share a model.
    may_choose: bool,
}

impl<'a> Grouping<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        Self {
            demos: plan.demos,
            subtasks: &plan.subtasks,
            fixed_counts: &plan.fixed_counts,
            settings: &plan.settings.hbc,
            sharing: &plan.provenance.roles,
            seed: plan.provenance.seed,
            is_custom: plan.has_custom_models(),
            may_choose: plan.provenance.roles == Sharing::Auto,
        }
    }

    /// This grouping, but with a separate model for each agent that was given no role.
    pub fn without_choosing(self) -> Self {
        Self { may_choose: false, ..self }
    }

    /// Puts every agent into a role. The roles are in the order of their first members.
    pub fn memberships(&self) -> Result<Vec<Membership>> {
        let mut groups: Vec<RoleInfo> = Vec::new();
        for (agent, name) in self.sharing.given_roles(self.demos)?.into_iter().enumerate() {
            let accepts_agent = |group: &&mut RoleInfo| {
                group.name == name
                    && (name.is_some() || self.may_choose && self.are_alike(&group.members, agent))
            };
            match groups.iter_mut().find(accepts_agent) {
                Some(group) => group.members.push(agent),
                None => groups.push(RoleInfo { name, members: vec![agent], validation: None }),
            }
        }
        let by_group = in_order(groups.into_par_iter().map(|group| self.roles_of_group(group)))?;
        let mut memberships = by_group.concat();
        memberships.sort_by_key(|membership| membership.info.members[0]);
        Ok(memberships)
    }

    /// Screens a group's observations for noise. A group that is not a given role is split if some members
    /// lose by sharing.
    fn roles_of_group(&self, group: RoleInfo) -> Result<Vec<Membership>> {
        let muted = self.noise_columns(&group)?;
        let roles = if group.name.is_none() && group.members.len() > 1 {
            self.divide(group, &muted)?
        } else {
            vec![group]
        };
        let membership =
            |info: RoleInfo| self.membership(info.clone(), &muted, self.named_subtasks(&info.members)?);
        roles.into_iter().map(membership).collect()
    }

    /// Whether an agent could join a group: its spaces must match the members', and its subtasks must fit in
    /// one list with theirs.
    fn are_alike(&self, members: &[usize], agent: usize) -> bool {
        let space = self.demos.space(agent);
        let group_space = self.demos.space(members[0]);
        let together = [members, &[agent]].concat();
        let most = together.iter().map(|&member| self.subtasks[member]).max().unwrap_or(1);
        let counts_agree =
            together.iter().all(|&member| !self.fixed_counts[member] || self.subtasks[member] == most);
        // Agents that come and go may each show only some of their role's subtasks.
        let names_fit = self.subtask_names(&together).len() <= most
            || !self.fixed_counts[agent] && self.names_overlap(members, agent);
        let ranges_agree = space.actions == group_space.actions || space.actions.choices().is_some();
        have_same_shape(space, group_space) && ranges_agree && counts_agree && names_fit
    }

    fn names_overlap(&self, members: &[usize], agent: usize) -> bool {
        let names = self.subtask_names(members);
        self.demos.subtask_names(agent).iter().any(|name| names.contains(name))
    }

    /// The names of all the members' subtasks. Empty if they are only numbered.
    fn subtask_names(&self, members: &[usize]) -> Vec<String> {
        let mut names: Vec<String> = Vec::new();
        if members.iter().all(|&agent| self.demos.subtask_names(agent).is_empty()) {
            return names;
        }
        let mut longest_first = members.to_vec();
        longest_first.sort_by_key(|&agent| std::cmp::Reverse(self.demos.subtask_names(agent).len()));
        for agent in longest_first {
            let mut new_names = self.demos.subtask_names(agent).to_vec();
            if new_names.is_empty() {
                let shown = self.demos.shown_subtasks(agent);
                new_names =
                    (0..shown.len()).filter(|&label| shown[label]).map(|label| label.to_string()).collect();
            }
            new_names.retain(|name| !names.contains(name));
            names.extend(new_names);
        }
        names
    }

    /// How many subtasks the members have together, and their names.
    pub fn subtasks(&self, members: &[usize]) -> Result<(usize, Vec<String>)> {
        let names = self.subtask_names(members);
        let fixed =
            members.iter().find(|&&agent| self.fixed_counts[agent]).map(|&agent| self.subtasks[agent]);
        let labelled = members.iter().filter(|&&agent| self.demos.labelled_subtasks(agent) > 0);
        let shown = labelled.map(|&agent| self.subtasks[agent]).max().unwrap_or(self.subtasks[members[0]]);
        let count = fixed.unwrap_or(shown.max(names.len()));
        for &agent in &members[1..] {
            let [first, other] = [members[0], agent].map(|agent| self.demos.space(agent).name_or(agent));
            ensure!(
                !self.fixed_counts[agent] || self.subtasks[agent] == count,
                Error::Settings,
                "agents {first} and {other} have one role, but {count} and {}",
                counted(self.subtasks[agent], "subtask")
            );
            ensure!(
                count == 1 || names.len() <= count,
                Error::Settings,
                "agents {first} and {other} have one role with {count} subtasks, but its labels show {}",
                names.len()
            );
        }
        Ok((count, names))
    }

    fn named_subtasks(&self, members: &[usize]) -> Result<(usize, SubtaskNames)> {
        self.subtasks(members).map(|(count, names)| (count, SubtaskNames::new(names, count)))
    }

    /// A role whose layout has its scaling and memory, but no member flags and no history.
    fn basic_membership(
        &self,
        info: RoleInfo,
        memory: Memory,
        muted: &[usize],
        (count, names): (usize, SubtaskNames),
    ) -> Result<Membership> {
        let members = &info.members;
        let mut space = self.demos.space(members[0]).clone();
        for &agent in members {
            let other = self.demos.space(agent);
            ensure!(
                have_same_shape(&space, other),
                Error::Mismatch,
                "agents {} and {} have one role, but the first has {space} and the second {other}, or their columns differ",
                space.name_or(members[0]),
                other.name_or(agent)
            );
            space.actions = space.actions.union(&other.actions);
        }
        space.role = info.name.clone();
        let layout = Layout::new(space, count)?.with_names(count, names).scaled(self.demos, members, memory);
        let layout = layout.standardised(self.demos, members, Head::Student).muting(muted.to_vec());
        Ok(Membership { flags: vec![None; members.len()], info, layout })
    }

    /// A role with its complete layout. `muted` lists the observation values that its models do not see.
    pub fn membership(
        &self,
        info: RoleInfo,
        muted: &[usize],
        subtasks: (usize, SubtaskNames),
    ) -> Result<Membership> {
        let memory = match (self.settings.memory, self.is_custom) {
            (false, _) => Memory::None,
            (true, false) => Memory::FewValued,
            (true, true) => Memory::All,
        };
        let Membership { info, layout, mut flags } = self.basic_membership(info, memory, muted, subtasks)?;
        // An agent that appears in only one of several episodes gets no flag, which would just identify that
        // episode.
        let episodes = |agent: usize| {
            self.demos.episodes().filter(|episode| episode.agent(agent).steps().next().is_some()).count()
        };
        let needs_flag = |agent: usize| episodes(agent) >= self.demos.episode_count().min(2);
        let mut flag_count = 0;
        if info.members.len() > 1 && !self.is_custom {
            for (flag, &agent) in flags.iter_mut().zip(&info.members) {
                if needs_flag(agent) {
                    *flag = Some(flag_count);
                    flag_count += 1;
                }
            }
        }
        let layout = layout
            .with_movement_features(self.demos, &info.members)
            .with_reference(self.demos, &info.members);
        Ok(Membership {
            info,
            layout: layout.with_members(flag_count).with_history(self.settings.history),
            flags,
        })
    }

    fn probe(&self, group: &RoleInfo, muted: &[usize]) -> Result<Probe<'a>> {
        let subtasks = self.named_subtasks(&group.members)?;
        let membership = self.basic_membership(group.clone(), Memory::None, muted, subtasks)?;
        Probe::new(self.demos, &membership, self.settings, self.seed)
    }

    fn noise_columns(&self, group: &RoleInfo) -> Result<Vec<usize>> {
        let width = self.demos.space(group.members[0]).observation_width;
        if self.is_custom || !screening::could_have_noise(width) {
            return Ok(Vec::new());
        }
        screening::noise_columns(self.probe(group, &[])?)
    }

    /// Gives each member that loses by sharing a role of its own, and keeps the rest together. A member that
    /// is missing from the training steps or from the held-out steps has too little data to stand alone, and
    /// stays.
    fn divide(&self, group: RoleInfo, muted: &[usize]) -> Result<Vec<RoleInfo>> {
        let members = &group.members;
        let width = self.demos.space(members[0]).actions.width();
        let probe = self.probe(&group, muted)?;
        let mut losers =
            lose_by_pooling(&probe, members, ACTION_ALLOWANCE * width as f64, Probe::predict_actions)?;
        if !probe.fold.tested.is_empty() && losers.len() + 1 < members.len() {
            // Now try the decoder that they would share, which has a flag for each member.
            let membership = self.membership(group.clone(), muted, self.named_subtasks(members)?)?;
            let probe = Probe::new(self.demos, &membership, self.settings, self.seed)?;
            losers.extend(lose_by_pooling(&probe, members, LABEL_ALLOWANCE, |probe, fold| {
                let data_fraction = fold.training.len() as f32 / probe.fold.training.len() as f32;
                let update_fraction = TRIAL_UPDATES * (2.0 * data_fraction).min(1.0);
                probe.decode_labels(fold, self.settings.recogniser.then_some(update_fraction))
            })?);
        }
        let (apart, shared): (Vec<usize>, Vec<usize>) =
            members.iter().partition(|agent| losers.contains(agent));
        let mut roles: Vec<Vec<usize>> = apart.into_iter().map(|agent| vec![agent]).collect();
        if !shared.is_empty() {
            roles.push(shared);
        }
        Ok(roles.into_iter().map(|members| RoleInfo { members, ..RoleInfo::default() }).collect())
    }
}

/// The members whose held-out steps are predicted clearly better by a trial on their own steps than by a
/// trial on the whole group's.
fn lose_by_pooling<'a>(
    probe: &Probe<'a>,
    members: &[usize],
    allowance: f64,
    trial: impl Fn(&Probe<'a>, &Fold) -> Result<TrialScores> + Sync,
) -> Result<Vec<usize>> {
    let (pooled, alone) = rayon::join(
        || trial(probe, &probe.fold),
        || in_order(members.par_iter().map(|&agent| trial(probe, &probe.fold_of(agent)))),
    );
    let pooled = pooled?;
    let losers =
        members.iter().zip(alone?).filter(|(_, alone)| pooled.advantage(alone, allowance) < -LEAST_Z_SCORE);
    Ok(losers.map(|(&agent, _)| agent).collect())
}

fn have_same_shape(left: &AgentSpace, right: &AgentSpace) -> bool {
    left.matches(right) && left.names == right.names
}
