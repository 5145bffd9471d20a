//! The hash that tells whether a sweep's record is out of date.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::Recipe;
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::learn::Settings;
use crate::learn::overlay::{self, Table};
use crate::{files, text};

/// Everything that a run of a grid depends on.
pub(super) struct Inputs<'a> {
    recipe: &'a Recipe,
    defaults: Settings,
    data_sha256: String,
    environment: Option<&'a str>,
    test_episodes: usize,
}

impl<'a> Inputs<'a> {
    pub fn new(
        recipe: &'a Recipe,
        train: &Demonstrations,
        environment: Option<&'a str>,
        test_episodes: usize,
    ) -> Self {
        let defaults = Settings::for_spaces(&train.spaces());
        Self { recipe, defaults, data_sha256: train.digest(), environment, test_episodes }
    }

    /// Whether the run's method reads this group of settings.
    fn reads_group(&self, group: &str) -> bool {
        Settings::groups_of(self.recipe.algo.name()).contains(&&text::plain_name(group)[..])
    }

    fn hash(&self, recipe: Value, settings: Value) -> String {
        let asked = json!([recipe, settings, self.environment, self.test_episodes]);
        files::digest([self.data_sha256.as_bytes(), asked.to_string().as_bytes()])
    }

    /// Hashes the inputs. Settings count only if the method reads them and they differ from the defaults.
    pub fn digest(&self) -> Result<String> {
        let [asked, defaults] =
            [&self.recipe.settings(self.defaults.clone())?, &self.defaults].map(|settings| {
                let mut leaves = Vec::new();
                overlay::flatten("", json!(settings), &mut leaves);
                leaves
            });
        let is_read = |(path, _): &(String, Value)| {
            path.split_once('.').is_some_and(|(group, _)| self.reads_group(group))
        };
        let changed: Vec<_> =
            asked.into_iter().filter(|leaf| is_read(leaf) && !defaults.contains(leaf)).collect();
        let mut recipe = json!(self.recipe);
        if !self.reads_group("hbc") {
            recipe["roles"].take();
        }
        Ok(self.hash(recipe, json!(changed)))
    }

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
