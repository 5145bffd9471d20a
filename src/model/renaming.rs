//! Naming a team's subtasks, and merging them.

use super::{AgentModel, SubtaskNames, Team};
use crate::error::{Error, Result, ensure};
use crate::text;

impl Team {
    /// Renames subtasks. Each change is a pair of an old name and a new one. A subtask that has no name goes by its
    /// number. With an `agent`, the changes apply to that agent's role. With `None`, they apply to every agent that
    /// has those subtasks.
    ///
    /// Subtasks that end up with one name are merged. The model still tells them apart inside, so it acts and
    /// fits as before, but results give the sum of their probabilities to the first of them. Labels under
    /// an old name still count, unless another subtask now has that name.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if the agent or an old name is unknown, a new name is blank, or a subtask is renamed twice.
    pub fn renamed(
        mut self,
        agent: Option<&str>,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Self> {
        let chosen = match agent {
            Some(name) => self.roles[self.role_of(self.agent_to_rename(name)?)].members.clone(),
            None => (0..self.models.len()).collect(),
        };
        let known: Vec<String> =
            chosen.iter().flat_map(|&agent| self.agent(agent).layout().subtask_names()).collect();
        let changes: Vec<(&str, &str)> =
            changes.iter().map(|(old, new)| (old.as_ref(), new.as_ref())).collect();
        check_changes(&changes, &known)?;

        let rename = |name: String| match changes.iter().find(|(old, _)| *old == name) {
            Some((_, new)) => new.trim().into(),
            None => name,
        };
        for agent in chosen {
            let layout = self.agent(agent).layout();
            let names = layout.names().renamed(layout.subtasks(), rename);
            let renamed = layout.with_names(layout.subtasks(), names);
            self.models[agent] = self.models[agent].with_layout(renamed);
        }
        Ok(self)
    }

    /// The number of the agent with this name.
    fn agent_to_rename(&self, name: &str) -> Result<usize> {
        let names: Vec<String> = (0..self.models.len()).map(|agent| self.agent_name(agent)).collect();
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let position = names.iter().position(|&other| other == name);
        position.ok_or_else(|| Error::Settings(text::unknown("agent", name, &names)))
    }

    /// Gives each agent its entry of `names`, unless the number of names differs from its number of subtasks.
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

/// Checks that each change renames a different one of the `known` subtasks, to a name that is not blank.
fn check_changes(changes: &[(&str, &str)], known: &[String]) -> Result<()> {
    let mut choices: Vec<&str> = known.iter().map(String::as_str).collect();
    choices.sort_unstable();
    choices.dedup();
    for (index, &(old, new)) in changes.iter().enumerate() {
        ensure!(choices.contains(&old), Error::Settings, "{}", text::unknown("subtask", old, &choices));
        ensure!(!new.trim().is_empty(), Error::Settings, "the new name of subtask `{old}` is empty");
        let is_repeated = changes[..index].iter().any(|&(other, _)| other == old);
        ensure!(!is_repeated, Error::Settings, "subtask `{old}` is renamed twice");
    }
    Ok(())
}
