//! Taking part of a set of demonstrations, and fitting it to an environment or a model.

use super::Demonstrations;
use super::track::{Track, UNKNOWN};
use crate::env::Environment;
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::space::{self, AgentSpace};

impl Demonstrations {
    /// Keeps the first `count` episodes.
    ///
    /// # Errors
    /// Fails if `count` is 0, or more than the number of episodes.
    pub fn first_episodes(mut self, count: usize) -> Result<Self> {
        let available = self.episode_count();
        ensure!(
            (1..=available).contains(&count),
            Error::Settings,
            "episodes is {count}, and must be from 1 to {available}, as many as there are"
        );
        self.headers.truncate(count);
        let rows = self.step_count();
        self.tracks_mut().iter_mut().for_each(|track| track.truncate(rows, count));
        Ok(self)
    }

    /// Keeps the labels of the first episodes, and removes the rest. `share` is the fraction of episodes that keep
    /// theirs, rounded to the nearest episode, and any fraction above 0 keeps at least one. Each agent's number of
    /// subtasks stays what all the labels showed.
    ///
    /// # Errors
    /// Fails if `share` is not from 0 to 1.
    pub fn labelled_share(mut self, share: f64) -> Result<Self> {
        ensure!(
            (0.0..=1.0).contains(&share),
            Error::Settings,
            "labelled is {share}, and must be from 0 to 1"
        );
        let kept = ((share * self.episode_count() as f64).round() as usize).max(usize::from(share > 0.0));
        let first_hidden = self.headers.get(kept).map_or(usize::MAX, |header| header.rows.start);
        self = self.without_unused_numbers();
        for agent in 0..self.agent_count() {
            let shown = Some(self.labelled_subtasks(agent)).filter(|&count| count > 0);
            let track = &mut self.tracks_mut()[agent];
            track.space.subtasks = track.space.subtasks.or(shown);
            track.subtasks.iter_mut().skip(first_hidden).for_each(|label| *label = UNKNOWN);
            track.filed_labels.retain(|label| label.episode < kept);
        }
        Ok(self)
    }

    /// Adopts the action ranges and bounds, the subtask counts and the order of agents of the environment that these
    /// demonstrations were recorded in.
    ///
    /// # Errors
    /// Returns [`Error::Mismatch`] if the two differ in their number of agents or in an agent's shape. Also fails if
    /// the environment's spaces are invalid, or if a recorded discrete action is not available in them.
    pub fn fitted_to(self, environment: &dyn Environment) -> Result<Self> {
        let spaces = environment.spaces();
        space::check_team(&spaces)
            .map_err(|cause| Error::environment(format!("the environment's spaces: {cause}")))?;
        let order = space::pair_agents(("the environment", &spaces), ("the demonstrations", &self.spaces()))?;
        let mut demos = self.in_order(&order);
        for (track, space) in demos.tracks_mut().iter_mut().zip(&spaces) {
            track.adopt(space);
        }
        demos.validate().map(|()| demos)
    }

    /// Names an agent's subtasks, from number 0 on.
    ///
    /// # Errors
    /// Fails if there is no such agent, if there are more than [`limits::SUBTASKS`] names, or if there are names but
    /// too few for the agent's labels.
    pub fn with_subtask_names<S: Into<String>>(
        mut self,
        agent: usize,
        names: impl IntoIterator<Item = S>,
    ) -> Result<Self> {
        ensure!(
            agent < self.agent_count(),
            Error::Settings,
            "there is no agent {agent} among {}",
            self.agent_count()
        );
        self.tracks_mut()[agent].subtask_names = names.into_iter().map(Into::into).collect();
        limits::check("subtasks", self.tracks[agent].subtask_names.len(), limits::SUBTASKS)?;
        self.validate()?;
        Ok(self)
    }

    /// Turns numbered labels into names if some number below the highest is used by no agent, as when labels count
    /// from 1. Otherwise each unused number would become a subtask. Agents whose number of subtasks is already known,
    /// such as from an environment, keep their numbers.
    pub(crate) fn without_unused_numbers(mut self) -> Self {
        let is_numbered = |track: &Track| track.subtask_names.is_empty() && track.space.subtasks.is_none();
        let agents: Vec<usize> =
            (0..self.agent_count()).filter(|&agent| is_numbered(&self.tracks[agent])).collect();
        let shown: Vec<Vec<bool>> = agents.iter().map(|&agent| self.shown_subtasks(agent)).collect();
        let is_used = |number: &usize| shown.iter().any(|shown| shown.get(*number) == Some(&true));
        for (&agent, agent_shown) in agents.iter().zip(&shown) {
            let used: Vec<usize> = (0..agent_shown.len()).filter(is_used).collect();
            if used.len() < agent_shown.len() {
                let names: Vec<String> = used.iter().map(usize::to_string).collect();
                self.renumber_subtasks(agent, &names);
            }
        }
        self
    }

    /// If the labels skip some numbers and all fit within `counts`, makes those the agents' numbers of subtasks, so
    /// that [`Self::without_unused_numbers`] leaves the labels alone. `counts` has one entry, or one for each agent.
    pub(crate) fn with_subtask_counts(mut self, counts: &[usize]) -> Self {
        let counts: Vec<usize> = counts.iter().copied().cycle().take(self.agent_count()).collect();
        let fit = |(agent, count): (usize, &usize)| {
            (self.labelled_subtasks(agent).max(1)..=limits::SUBTASKS).contains(count)
        };
        let has_unused = (0..self.agent_count()).any(|agent| self.shown_subtasks(agent).contains(&false));
        if has_unused && counts.iter().enumerate().all(fit) {
            for (track, count) in self.tracks_mut().iter_mut().zip(counts) {
                track.space.subtasks = Some(count);
            }
        }
        self
    }

    /// Fails at the first of an agent's labels that is out of range for a model with `count` subtasks.
    pub(crate) fn check_labels_below(&self, agent: usize, count: usize) -> Result<()> {
        for trajectory in self.trajectories(agent) {
            let too_high =
                |step: usize| Some((step, trajectory.subtask(step).filter(|&label| label >= count)?));
            if let Some((step, label)) = trajectory.steps().find_map(too_high) {
                let name = self.tracks[agent].subtask_name(label);
                return Err(trajectory
                    .place(step)
                    .fault(format!("the label is subtask {name}, but the model has only {count}")));
            }
        }
        Ok(())
    }

    /// Keeps the agents whose indices `order` lists, in that order. No index may occur twice.
    pub(crate) fn in_order(mut self, order: &[usize]) -> Self {
        if !order.iter().copied().eq(0..self.agent_count()) {
            let mut tracks: Vec<Option<Track>> = self.tracks_mut().drain(..).map(Some).collect();
            *self.tracks_mut() = order.iter().filter_map(|&given| tracks[given].take()).collect();
        }
        self
    }

    /// Numbers an agent's labels by their index in `names`. Labels that the list lacks are added at its end.
    pub(crate) fn renumber_subtasks(&mut self, agent: usize, names: &[String]) {
        if self.subtask_names(agent) == names {
            return;
        }
        let shown = self.shown_subtasks(agent);
        let mut names = names.to_vec();
        let track = &mut self.tracks_mut()[agent];
        let mut numbers = vec![UNKNOWN; shown.len()];
        for label in (0..shown.len()).filter(|&label| shown[label]) {
            let name = track.subtask_name(label);
            let number = names.iter().position(|known| *known == name).unwrap_or_else(|| {
                names.push(name);
                names.len() - 1
            });
            numbers[label] = number as i16;
        }
        for label in track.subtasks.iter_mut().filter(|label| **label != UNKNOWN) {
            *label = numbers[*label as usize];
        }
        track.subtask_names = names;
    }

    /// Renames each of an agent's subtasks for which `rename` returns a name. Subtasks of the same name are merged.
    pub(crate) fn rename_subtasks(&mut self, agent: usize, rename: impl Fn(usize) -> Option<String>) {
        let shown = self.shown_subtasks(agent);
        let old_names = self.subtask_names(agent);
        let name = |label: usize| rename(label).unwrap_or_else(|| self.tracks[agent].subtask_name(label));
        let names: Vec<String> = (0..shown.len().max(old_names.len())).map(name).collect();
        let mut distinct: Vec<String> = Vec::new();
        for (label, name) in names.iter().enumerate() {
            if (label < old_names.len() || shown[label]) && !distinct.contains(name) {
                distinct.push(name.clone());
            }
        }
        self.tracks_mut()[agent].subtask_names = names;
        self.renumber_subtasks(agent, &distinct);
    }

    /// Gives an agent a model's space. The agent keeps its own range of actions if it took one outside the model's.
    pub(crate) fn adopt_space(&mut self, agent: usize, space: &AgentSpace) {
        let mut space = space.clone();
        if self.taken(agent).any(|action| space.actions.check_recorded(action, None).is_err()) {
            space.actions = self.tracks[agent].space.actions.clone();
        }
        self.tracks_mut()[agent].adopt(&space);
    }
}

impl Track {
    /// Takes the range of actions and the number of subtasks from `space`, and its name and role if the track has none.
    fn adopt(&mut self, space: &AgentSpace) {
        if !self.masks.is_empty() && self.space.actions != space.actions {
            self.masks = refitted_masks(self, space);
        }
        self.space.actions = space.actions.clone();
        self.space.subtasks = space.subtasks.or(self.space.subtasks);
        self.space.name = self.space.name.take().or_else(|| space.name.clone());
        self.space.role = self.space.role.take().or_else(|| space.role.clone());
    }
}

fn refitted_masks(track: &Track, space: &AgentSpace) -> Vec<bool> {
    // A mask of the right width needs no shift. If the first actions differ, ours was only inferred from the file.
    if space.actions.choices() == track.space.actions.choices() {
        return track.masks.clone();
    }
    let refit = |row| track.space.actions.translate_mask(track.mask(row), &space.actions);
    (0..track.len()).filter_map(refit).flatten().collect()
}
