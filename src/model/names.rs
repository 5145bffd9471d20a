//! What a role's subtasks are called, and what they were called before.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Maps every name that a subtask has or had to that subtask. Subtasks with one name are merged into the first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SubtaskNames {
    /// Empty where the subtasks are only numbered.
    #[serde(rename = "subtask_names")]
    current: Vec<String>,
    /// Labels under these still count. A name that is in use again is not among them.
    #[serde(rename = "former_subtask_names", default, skip_serializing_if = "BTreeMap::is_empty")]
    former: BTreeMap<String, usize>,
}

impl SubtaskNames {
    /// Names the first of `count` subtasks, unless there are too many names. The rest get unused numbers.
    pub fn new(mut names: Vec<String>, count: usize) -> Self {
        if names.len() > count {
            names.clear();
        }
        while !names.is_empty() && names.len() < count {
            let numbers = [names.len()].into_iter().chain(0..).map(|number| number.to_string());
            let unused = numbers.into_iter().find(|number| !names.contains(number));
            names.extend(unused);
        }
        Self { current: names, former: BTreeMap::new() }
    }

    pub fn current(&self) -> &[String] {
        &self.current
    }

    pub fn fit(&self, count: usize) -> bool {
        [0, count].contains(&self.current.len())
            && self.former.values().all(|&subtask| subtask < self.current.len())
    }

    pub fn name(&self, subtask: usize) -> String {
        self.current.get(subtask).cloned().unwrap_or_else(|| subtask.to_string())
    }

    pub fn merged_into(&self, subtask: usize) -> usize {
        let name = self.current.get(subtask);
        self.current.iter().position(|other| Some(other) == name).unwrap_or(subtask)
    }

    /// The subtask that has this name, or had it.
    pub fn find(&self, name: &str) -> Option<usize> {
        let former = || self.former.get(name).map(|&subtask| self.merged_into(subtask));
        self.current.iter().position(|own| own == name).or_else(former)
    }

    /// Whether a user gave a subtask its name, in place of an earlier one.
    pub fn was_renamed(&self, subtask: usize) -> bool {
        self.former.values().any(|&other| self.merged_into(other) == self.merged_into(subtask))
    }

    pub fn any_was_renamed(&self) -> bool {
        !self.former.is_empty()
    }

    /// Whether a file's labels, which have these names or none, are matched by name and not by position. Numbered
    /// labels are, where every subtask is or was named by a number.
    pub fn match_by_name(&self, label_names: &[String]) -> bool {
        let mut is_numbered = vec![false; self.current.len()];
        let all =
            self.current.iter().zip(0..).chain(self.former.iter().map(|(name, &subtask)| (name, subtask)));
        all.for_each(|(name, subtask)| is_numbered[subtask] |= name.parse::<usize>().is_ok());
        !self.current.is_empty() && (!label_names.is_empty() || !is_numbered.contains(&false))
    }

    /// The names after `rename` has been applied to each of `count` subtasks.
    pub fn renamed(&self, count: usize, rename: impl Fn(String) -> String) -> Self {
        let current: Vec<String> = (0..count).map(|subtask| rename(self.name(subtask))).collect();
        let mut former = self.former.clone();
        former.extend((0..count).map(|subtask| (self.name(subtask), self.merged_into(subtask))));
        former.retain(|name, _| !current.contains(name));
        Self { current, former }
    }

    /// These names, with the former ones that an earlier model had for them.
    pub fn with_history_of(mut self, earlier: &Self) -> Self {
        for (name, &subtask) in &earlier.former {
            let heir = self.find(&earlier.name(subtask)).filter(|_| !self.current.contains(name));
            self.former.extend(heir.map(|heir| (name.clone(), heir)));
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn renamed(names: &SubtaskNames, changes: &[(&str, &str)]) -> SubtaskNames {
        names.renamed(3, |name| {
            changes.iter().find(|(old, _)| *old == name).map_or(name, |(_, new)| (*new).into())
        })
    }

    #[test]
    fn every_earlier_name_finds_its_subtask_through_renames_and_merges() {
        let named = renamed(&SubtaskNames::default(), &[("1", "walk"), ("2", "run")]);
        let merged = renamed(&named, &[("walk", "move"), ("run", "move")]);
        let found = ["0", "1", "2", "walk", "run", "move", "fly"].map(|name| merged.find(name));
        assert_eq!(found, [Some(0), Some(1), Some(1), Some(1), Some(1), Some(1), None]);
        assert!(merged.match_by_name(&[]) && merged.was_renamed(2) && !merged.was_renamed(0));

        let other = SubtaskNames::new(vec!["move".into(), "fly".into()], 2).with_history_of(&merged);
        assert_eq!(["run", "0"].map(|name| other.find(name)), [Some(0), None]);
    }

    #[test]
    fn a_name_that_is_used_again_means_its_new_subtask() {
        let swapped = renamed(&SubtaskNames::default(), &[("0", "1"), ("1", "0")]);
        assert_eq!(["0", "1"].map(|name| swapped.find(name)), [Some(1), Some(0)]);
    }
}
