//! Putting agents into roles, and giving each role its layout.

mod probe;
mod screening;

use probe::{Marks, Probe};
use rayon::prelude::*;

use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure, in_order};
use crate::learn::builder::Plan;
use crate::learn::folds::Fold;
use crate::learn::parts::roles::Membership;
use crate::learn::{HbcSettings, Sharing};
use crate::model::{Head, Layout, Memory, RoleInfo, SubtaskNames};
use crate::space::AgentSpace;

/// An agent leaves a role that it loses by, by this many standard errors.
const CLEARLY: f64 = 2.5;
/// What the pooled trial may lose at a step on each action value. Its π is small and has no flags for the members,
/// so it undersells the one that they would share.
const ACTION_ALLOWANCE: f64 = 0.1;
/// What it may lose on a label, which the luck of one fold can account for.
const LABEL_ALLOWANCE: f64 = 0.05;
/// The share of the usual updates that a trial's network gets, for up to two members. More members share twice that.
const TRIAL_UPDATES: f32 = 0.4;

/// What the grouping needs of a plan. Unlike the plan, threads can share it.
#[derive(Clone, Copy)]
pub(super) struct Grouping<'a> {
    demos: &'a Demonstrations,
    subtasks: &'a [usize],
    fixed_counts: &'a [bool],
    settings: &'a HbcSettings,
    sharing: &'a Sharing,
    seed: u64,
    /// A custom model is given the inputs that it has always had: no flags for members, and no value left out.
    is_custom: bool,
    /// Whether agents without a role may share.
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

    pub fn without_choosing(self) -> Self {
        Self { may_choose: false, ..self }
    }

    pub fn memberships(&self) -> Result<Vec<Membership>> {
        let mut groups: Vec<RoleInfo> = Vec::new();
        for (agent, name) in self.sharing.given_roles(self.demos)?.into_iter().enumerate() {
            let takes = |group: &&mut RoleInfo| {
                group.name == name
                    && (name.is_some() || self.may_choose && self.are_alike(&group.members, agent))
            };
            match groups.iter_mut().find(takes) {
                Some(group) => group.members.push(agent),
                None => groups.push(RoleInfo { name, members: vec![agent], validation: None }),
            }
        }
        let settle = |group: RoleInfo| {
            let muted = self.noise_columns(&group)?;
            let roles = if group.name.is_none() && group.members.len() > 1 {
                self.divide(group, &muted)?
            } else {
                vec![group]
            };
            let membership =
                |info: RoleInfo| self.membership(info.clone(), &muted, self.named_subtasks(&info.members)?);
            roles.into_iter().map(membership).collect::<Result<Vec<_>>>()
        };
        let settled: Vec<Result<Vec<Membership>>> = groups.into_par_iter().map(settle).collect();
        let mut all = settled.into_iter().collect::<Result<Vec<_>>>()?.concat();
        all.sort_by_key(|membership| membership.info.members[0]);
        Ok(all)
    }

    /// Whether an agent has the shape of a group's members, and subtasks that one list can hold.
    fn are_alike(&self, members: &[usize], agent: usize) -> bool {
        let (own, first) = (self.demos.space(agent), members[0]);
        let together = [members, &[agent]].concat();
        let most = together.iter().map(|&member| self.subtasks[member]).max().unwrap_or(1);
        let counts_agree =
            together.iter().all(|&member| !self.fixed_counts[member] || self.subtasks[member] == most);
        // Agents that come and go may each show only some of their role's subtasks.
        let names_fit = self.subtask_names(&together).len() <= most
            || !self.fixed_counts[agent] && self.names_overlap(members, agent);
        let ranges_agree = own.actions == self.demos.space(first).actions || own.actions.choices().is_some();
        have_one_shape(own, self.demos.space(first)) && ranges_agree && counts_agree && names_fit
    }

    fn names_overlap(&self, members: &[usize], agent: usize) -> bool {
        let names = self.subtask_names(members);
        self.demos.subtask_names(agent).iter().any(|name| names.contains(name))
    }

    /// The names of all the members' subtasks. Empty if they are only numbered.
    pub fn subtask_names(&self, members: &[usize]) -> Vec<String> {
        let mut names: Vec<String> = Vec::new();
        if members.iter().all(|&agent| self.demos.subtask_names(agent).is_empty()) {
            return names;
        }
        let mut longest_first = members.to_vec();
        longest_first.sort_by_key(|&agent| std::cmp::Reverse(self.demos.subtask_names(agent).len()));
        for agent in longest_first {
            let mut own = self.demos.subtask_names(agent).to_vec();
            if own.is_empty() {
                let shown = self.demos.shown_subtasks(agent);
                own = (0..shown.len()).filter(|&label| shown[label]).map(|label| label.to_string()).collect();
            }
            own.retain(|name| !names.contains(name));
            names.extend(own);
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
            let [first, own] = [members[0], agent].map(|agent| self.demos.space(agent).name_or(agent));
            ensure!(
                !self.fixed_counts[agent] || self.subtasks[agent] == count,
                Error::Settings,
                "agents {first} and {own} have one role, but {count} and {} subtasks",
                self.subtasks[agent]
            );
            ensure!(
                count == 1 || names.len() <= count,
                Error::Settings,
                "agents {first} and {own} have one role with {count} subtasks, but its labels show {}",
                names.len()
            );
        }
        Ok((count, names))
    }

    fn named_subtasks(&self, members: &[usize]) -> Result<(usize, SubtaskNames)> {
        self.subtasks(members).map(|(count, names)| (count, SubtaskNames::new(names, count)))
    }

    /// The role with scaled values, and nothing else in its rows.
    fn plain(
        &self,
        info: RoleInfo,
        memory: Memory,
        muted: &[usize],
        (count, names): (usize, SubtaskNames),
    ) -> Result<Membership> {
        let members = &info.members;
        let mut space = self.demos.space(members[0]).clone();
        for &agent in members {
            let own = self.demos.space(agent);
            ensure!(
                have_one_shape(&space, own),
                Error::Mismatch,
                "agents {} and {} have one role, but the first has {space} and the second {own}, or their columns differ",
                space.name_or(members[0]),
                own.name_or(agent)
            );
            space.actions = space.actions.union(&own.actions);
        }
        space.role = info.name.clone();
        let layout = Layout::new(space, count)?.with_names(count, names).scaled(self.demos, members, memory);
        let layout = layout.standardised(self.demos, members, Head::Student).muting(muted.to_vec());
        Ok(Membership { flags: vec![None; members.len()], info, layout })
    }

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
        let Membership { info, layout, mut flags } = self.plain(info, memory, muted, subtasks)?;
        // The flag of an agent that is seen in one episode among many would only stand for that episode.
        let episodes = |agent: usize| {
            self.demos.episodes().filter(|episode| episode.agent(agent).steps().next().is_some()).count()
        };
        let has_habits = |agent: usize| episodes(agent) >= self.demos.episode_count().min(2);
        let mut habits = 0;
        if info.members.len() > 1 && !self.is_custom {
            for (flag, _) in flags.iter_mut().zip(&info.members).filter(|(_, agent)| has_habits(**agent)) {
                *flag = Some(habits);
                habits += 1;
            }
        }
        let layout = layout.noting_movement(self.demos, &info.members).remembering(self.demos, &info.members);
        Ok(Membership {
            info,
            layout: layout.with_members(habits).with_history(self.settings.history),
            flags,
        })
    }

    fn probe(&self, group: &RoleInfo, muted: &[usize]) -> Result<Probe<'a>> {
        Probe::new(
            self.demos,
            &self.plain(group.clone(), Memory::None, muted, self.named_subtasks(&group.members)?)?,
            self.settings,
            self.seed,
        )
    }

    fn noise_columns(&self, group: &RoleInfo) -> Result<Vec<usize>> {
        if self.is_custom
            || !screening::could_have_noise(self.demos.space(group.members[0]).observation_width)
        {
            return Ok(Vec::new());
        }
        screening::noise_columns(self.probe(group, &[])?)
    }

    /// A group without those who lose by sharing, and each of them alone. An agent that is missing from the
    /// training steps or from the held-out ones has too little data to stand alone.
    fn divide(&self, group: RoleInfo, muted: &[usize]) -> Result<Vec<RoleInfo>> {
        let (members, width) = (&group.members, self.demos.space(group.members[0]).actions.width());
        let probe = self.probe(&group, muted)?;
        let mut losers =
            lose_by_pooling(&probe, members, ACTION_ALLOWANCE * width as f64, Probe::predict_actions)?;
        if !probe.fold.tested.is_empty() && losers.len() + 1 < members.len() {
            // The decoder that they would share, with a flag for each member.
            let membership = self.membership(group.clone(), muted, self.named_subtasks(members)?)?;
            let probe = Probe::new(self.demos, &membership, self.settings, self.seed)?;
            losers.extend(lose_by_pooling(&probe, members, LABEL_ALLOWANCE, |probe, fold| {
                let share = fold.training.len() as f32 / probe.fold.training.len() as f32;
                probe.decode_labels(
                    fold,
                    self.settings.recogniser.then_some(TRIAL_UPDATES * (2.0 * share).min(1.0)),
                )
            })?);
        }
        let (apart, shared): (Vec<usize>, Vec<usize>) =
            members.iter().partition(|agent| losers.contains(agent));
        let mut roles: Vec<Vec<usize>> = apart.into_iter().map(|agent| vec![agent]).collect();
        roles.extend((!shared.is_empty()).then_some(shared));
        Ok(roles.into_iter().map(|members| RoleInfo { members, ..RoleInfo::default() }).collect())
    }
}

/// The members whom a trial on their own steps clearly serves better than one on all.
fn lose_by_pooling<'a>(
    probe: &Probe<'a>,
    members: &[usize],
    allowance: f64,
    trial: impl Fn(&Probe<'a>, &Fold) -> Result<Marks> + Sync,
) -> Result<Vec<usize>> {
    let (pooled, alone) = rayon::join(
        || trial(probe, &probe.fold),
        || in_order(members.par_iter().map(|&agent| trial(probe, &probe.fold_of(agent)))),
    );
    let (pooled, trials) = (pooled?, members.iter().zip(alone?));
    Ok(trials
        .filter(|(_, alone)| pooled.advantage(alone, allowance) < -CLEARLY)
        .map(|(&agent, _)| agent)
        .collect())
}

fn have_one_shape(own: &AgentSpace, other: &AgentSpace) -> bool {
    own.matches(other) && own.names == other.names
}
