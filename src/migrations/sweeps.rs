//! Sweep records of version 1.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::experiment::Inputs;
use crate::learn::overlay::Table;

impl Inputs<'_> {
    /// The hashes that a version 1 record of these inputs may have.
    ///
    /// Version 1 hashes the grid's overrides as written, including groups that the method does not read. A record is
    /// still current if the grid has since gained such groups, or `gail.reward_first = false`, which was the default
    /// then. So this hashes the overrides with and without each of those.
    pub fn first_release_digests(&self) -> Vec<String> {
        let mut recipe = json!(self.recipe);
        let is_unchanged = self.recipe.from.is_none()
            && (!self.reads_group("hbc") || self.recipe.roles == Default::default());
        if let Some(fields) = recipe.as_object_mut().filter(|_| is_unchanged) {
            fields.retain(|name, _| name != "roles" && name != "from");
        }
        let overrides = self.recipe.overrides();
        let mut variants =
            vec![overrides.to_vec(), overrides.iter().cloned().map(without_old_reward_order).collect()];
        let unread_groups: BTreeSet<_> =
            overrides.iter().flat_map(Table::keys).filter(|group| !self.reads_group(group)).collect();
        for group in unread_groups {
            let mut fewer = variants.clone();
            for table in fewer.iter_mut().flatten() {
                table.remove(group);
            }
            variants.extend(fewer);
        }
        variants.into_iter().map(|overrides| self.hash(recipe.clone(), json!(overrides))).collect()
    }
}

fn without_old_reward_order(mut table: Table) -> Table {
    if let Some(Value::Object(gail)) = table.get_mut("gail") {
        gail.retain(|name, value| name != "reward_first" || *value != false);
    }
    table.retain(|_, group| group.as_object().is_none_or(|settings| !settings.is_empty()));
    table
}
