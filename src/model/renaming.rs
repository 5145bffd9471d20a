//! Naming a team's subtasks, and merging them.

use super::{AgentModel, Layout, SubtaskNames, Team};
use crate::error::{Error, Result, ensure};
use crate::text;

impl Team {
    /// Renames subtasks, each given by its name or else its number, for one agent and those who share its model,
    /// or for all who have them.
    ///
    /// Subtasks that end up with one name are merged. The model still tells them apart inside, so it acts and
    /// fits as before, and every answer gives the sum of their probabilities to the first of them. Labels under
    /// an old name still count, unless another subtask now has that name.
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
                layout.with_names(layout.subtasks(), layout.names().renamed(layout.subtasks(), rename));
            self.models[agent] = self.models[agent].with_layout(renamed);
        }
        Ok(self)
    }

    /// Gives each agent these names, if it has as many subtasks.
    pub(crate) fn with_names(mut self, names: &[SubtaskNames]) -> Self {
        for (model, names) in self.models.iter_mut().zip(names) {
            let count = model.layout().subtasks();
            if names.current().len() == count && names != model.layout().names() {
                *model = model.with_layout(model.layout().with_names(count, names.clone()));
            }
        }
        self
    }
}

fn names_of(layout: &Layout) -> Vec<String> {
    (0..layout.subtasks()).map(|subtask| layout.subtask_name(subtask)).collect()
}
