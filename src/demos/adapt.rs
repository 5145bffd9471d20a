//! Taking part of a set of demonstrations, and fitting it to an environment or a model.

use super::Demonstrations;
use super::track::{Track, UNKNOWN};
use crate::env::Environment;
use crate::error::{Error, Place, Result, ensure};
use crate::space::{self, AgentSpace};
use crate::{limits, text};

impl Demonstrations {
    /// Keeps the first `count` episodes.
    pub fn first_episodes(mut self, count: usize) -> Result<Self> {
        let all = self.episode_count();
        ensure!(
            (1..=all).contains(&count),
            Error::Settings,
            "episodes is {count}, and must be from 1 to {all}, as many as there are"
        );
        self.headers.truncate(count);
        let rows = self.step_count();
        self.tracks.iter_mut().for_each(|track| track.truncate(rows, count));
        Ok(self)
    }

    /// Keeps the labels of the first `share` of the episodes, to the nearest whole one, and hides the rest.
    /// A share above 0 keeps at least one. The number of subtasks that the labels showed is remembered.
    pub fn labelled_share(mut self, share: f64) -> Result<Self> {
        ensure!(
            (0.0..=1.0).contains(&share),
            Error::Settings,
            "labelled is {share}, and must be from 0 to 1"
        );
        let kept = ((share * self.episode_count() as f64).round() as usize).max(usize::from(share > 0.0));
        let first_hidden = self.headers.get(kept).map_or(usize::MAX, |header| header.rows.start);
        for agent in 0..self.agent_count() {
            let shown = Some(self.labelled_subtasks(agent)).filter(|&count| count > 0);
            let track = &mut self.tracks[agent];
            track.space.subtasks = track.space.subtasks.or(shown);
            track.subtasks.iter_mut().skip(first_hidden).for_each(|label| *label = UNKNOWN);
        }
        Ok(self)
    }

    /// Takes the spaces from the environment that these were recorded in: its action ranges and bounds, its
    /// subtask counts and its order of agents. Fails, with both shapes, if they do not fit.
    pub fn fitted_to(self, environment: &dyn Environment) -> Result<Self> {
        let spaces = environment.spaces();
        space::check_team(&spaces)
            .map_err(|cause| Error::environment(format!("the environment's spaces: {cause}")))?;
        self.with_spaces("the environment", &spaces)
    }

    /// Names an agent's subtasks, from number 0 on.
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
        self.tracks[agent].subtask_names = names.into_iter().map(Into::into).collect();
        limits::check("subtasks", self.tracks[agent].subtask_names.len(), limits::SUBTASKS)?;
        self.validate()?;
        Ok(self)
    }

    pub(crate) fn with_spaces(mut self, owner: &str, spaces: &[AgentSpace]) -> Result<Self> {
        let order = space::pair_agents((owner, spaces), ("the demonstrations", &self.spaces()))?;
        let mut tracks: Vec<Option<Track>> = self.tracks.drain(..).map(Some).collect();
        self.tracks = order.iter().filter_map(|&given| tracks[given].take()).collect();
        for (track, space) in self.tracks.iter_mut().zip(spaces) {
            if !track.masks.is_empty() && track.space.actions != space.actions {
                track.masks = refitted_masks(track, space);
            }
            let name = track.space.name.take().or_else(|| space.name.clone());
            track.space =
                AgentSpace { name, subtasks: space.subtasks.or(track.space.subtasks), ..space.clone() };
        }
        self.validate()?;
        Ok(self)
    }

    /// Renumbers an agent's named labels to match another list of names.
    pub(crate) fn renumber_subtasks(&mut self, agent: usize, names: &[String]) -> Result<()> {
        let track = &mut self.tracks[agent];
        if names.is_empty() || track.subtask_names.is_empty() {
            return Ok(());
        }
        let known: Vec<&str> = names.iter().map(String::as_str).collect();
        for label in track.subtasks.iter_mut().filter(|label| **label != UNKNOWN) {
            let name = &track.subtask_names[*label as usize];
            let unknown = || {
                let place = Place {
                    file: self.source.clone(),
                    agent: Some(track.space.name_or(agent)),
                    ..Place::default()
                };
                place.fault(text::unknown("subtask", name, &known))
            };
            *label = known.iter().position(|known| known == name).ok_or_else(unknown)? as i16;
        }
        track.subtask_names = names.to_vec();
        Ok(())
    }
}

fn refitted_masks(track: &Track, space: &AgentSpace) -> Vec<bool> {
    // Masks of the right width already start at the true first action, which a file can only hint at.
    if space.actions.choices() == track.space.actions.choices() {
        return track.masks.clone();
    }
    let refit = |row| track.space.actions.translate_mask(track.mask(row), &space.actions);
    (0..track.len()).filter_map(refit).flatten().collect()
}
