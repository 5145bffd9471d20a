//! Naming a team's subtasks, and merging them.

use super::{Layout, Team, model_for};
use crate::error::{Error, Result, ensure};
use crate::text;

impl Team {
    /// Renames subtasks, each given by its name or else its number, for one agent and those who share its model,
    /// or for all who have them.
    ///
    /// Subtasks that end up with one name are merged. The model still tells them apart inside, so it acts and
    /// fits as before, and every answer gives the sum of their probabilities to the first of them.
    pub fn renamed(
        mut self,
        agent: Option<&str>,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Self> {
        let agents: Vec<String> = (0..self.models.len()).map(|agent| self.agent_name(agent)).collect();
        let find = |name: &str| {
            let unknown = || {
                Error::Settings(text::unknown(
                    "agent",
                    name,
                    &agents.iter().map(String::as_str).collect::<Vec<_>>(),
                ))
            };
            agents.iter().position(|own| own == name).ok_or_else(unknown)
        };
        let chosen = match agent.map(find).transpose()? {
            Some(agent) => self.roles[self.role_of(agent)].members.clone(),
            None => (0..agents.len()).collect(),
        };
        let known: Vec<String> =
            chosen.iter().flat_map(|&agent| names_of(self.agent(agent).layout())).collect();
        for (index, (old, new)) in changes.iter().map(|(old, new)| (old.as_ref(), new.as_ref())).enumerate() {
            let mut choices: Vec<&str> = known.iter().map(String::as_str).collect();
            choices.sort_unstable();
            choices.dedup();
            ensure!(choices.contains(&old), Error::Settings, "{}", text::unknown("subtask", old, &choices));
            ensure!(!new.trim().is_empty(), Error::Settings, "the new name of subtask `{old}` is empty");
            ensure!(
                changes[..index].iter().all(|(other, _)| other.as_ref() != old),
                Error::Settings,
                "subtask `{old}` is renamed twice"
            );
        }
        for agent in chosen {
            let layout = self.agent(agent).layout();
            let rename = |name: String| {
                changes
                    .iter()
                    .find(|(old, _)| old.as_ref() == name)
                    .map_or(name, |(_, new)| new.as_ref().trim().into())
            };
            let renamed =
                layout.with_subtasks(layout.subtasks(), names_of(layout).into_iter().map(rename).collect());
            self.models[agent] = model_for(self.agent(agent), renamed.clone());
            ensure!(
                *self.agent(agent).layout() == renamed,
                Error::Unsupported,
                "agent {} has a custom model, which holds its own layout and so its own names",
                agents[agent]
            );
        }
        Ok(self)
    }
}

fn names_of(layout: &Layout) -> Vec<String> {
    (0..layout.subtasks()).map(|subtask| layout.subtask_name(subtask)).collect()
}
