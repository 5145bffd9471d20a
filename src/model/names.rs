//! What a role's subtasks are called, and what they were called before.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// Maps every name that a subtask has or had to that subtask. Subtasks with one name are merged into the first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SubtaskNames {
    /// Empty where the subtasks are only numbered.
    #[serde(rename = "subtask_names")]
    current: Vec<String>,
    /// Each former name, with its subtask. Labels under these names still count. A name that is in use is left out.
    #[serde(rename = "former_subtask_names", default, skip_serializing_if = "BTreeMap::is_empty")]
    former: BTreeMap<String, usize>,
}

impl SubtaskNames {
    /// Gives `names` to the first of `count` subtasks, and unused numbers to the rest. With no names, or with more
    /// than `count`, the subtasks stay unnamed.
    pub fn new(mut names: Vec<String>, count: usize) -> Self {
        if names.len() > count {
            names.clear();
        }
        while !names.is_empty() && names.len() < count {
            // A subtask gets its own number if that is free, and otherwise the lowest that is.
            let mut candidates = [names.len()].into_iter().chain(0..).map(|number| number.to_string());
            let unused = candidates.find(|number| !names.contains(number));
            names.extend(unused);
        }
        Self { current: names, former: BTreeMap::new() }
    }

    pub fn current(&self) -> &[String] {
        &self.current
    }

    /// Whether names that came from a file suit `count` subtasks.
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
        self.current.iter().position(|current| current == name).or_else(former)
    }

    /// Whether a user gave a subtask its name, in place of an earlier one.
    pub fn was_renamed(&self, subtask: usize) -> bool {
        self.former.values().any(|&other| self.merged_into(other) == self.merged_into(subtask))
    }

    pub fn any_was_renamed(&self) -> bool {
        !self.former.is_empty()
    }

    /// Whether a file's labels are matched to subtasks by name, rather than by position. That needs named subtasks.
    /// If the labels are only numbers, so that `label_names` is empty, it also needs every subtask to have a number
    /// as its current or former name.
    pub fn matches_by_name(&self, label_names: &[String]) -> bool {
        let mut is_numbered = vec![false; self.current.len()];
        let current = self.current.iter().zip(0..);
        let former = self.former.iter().map(|(name, &subtask)| (name, subtask));
        for (name, subtask) in current.chain(former) {
            is_numbered[subtask] |= name.parse::<usize>().is_ok();
        }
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
            if let Some(successor) = self.find(&earlier.name(subtask))
                && !self.current.contains(name)
            {
                self.former.insert(name.clone(), successor);
            }
        }
        self
    }
}

/// Each name once, in the order in which they first come.
pub(crate) fn distinct_names(names: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = BTreeSet::new();
    names.filter(|name| seen.insert(name.clone())).collect()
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
        assert!(merged.matches_by_name(&[]) && merged.was_renamed(2) && !merged.was_renamed(0));

        let other = SubtaskNames::new(vec!["move".into(), "fly".into()], 2).with_history_of(&merged);
        assert_eq!(["run", "0"].map(|name| other.find(name)), [Some(0), None]);
    }

    #[test]
    fn a_name_that_is_used_again_means_its_new_subtask() {
        let swapped = renamed(&SubtaskNames::default(), &[("0", "1"), ("1", "0")]);
        assert_eq!(["0", "1"].map(|name| swapped.find(name)), [Some(1), Some(0)]);
    }
}
