//! The hash that tells whether a sweep's record is out of date.

use serde_json::{Value, json};

use super::Recipe;
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::learn::Settings;
use crate::learn::overlay::Table;
use crate::{files, text};

/// All that a run of a grid depends on.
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

    fn is_read(&self, group: &str) -> bool {
        Settings::groups_of(self.recipe.algo.name()).contains(&&text::plain_name(group)[..])
    }

    fn hash(&self, recipe: Value, settings: Value) -> String {
        let asked = json!([recipe, settings, self.environment, self.test_episodes]);
        files::digest([self.data_sha256.as_bytes(), asked.to_string().as_bytes()])
    }

    /// It covers the settings that the method reads, where they differ from the defaults.
    pub fn digest(&self) -> Result<String> {
        let [asked, defaults] =
            [&self.recipe.settings(self.defaults.clone())?, &self.defaults].map(|settings| {
                let mut leaves = Vec::new();
                crate::learn::overlay::flatten("", json!(settings), &mut leaves);
                leaves
            });
        let is_own =
            |(path, _): &(String, Value)| path.split_once('.').is_some_and(|(group, _)| self.is_read(group));
        let changed: Vec<_> =
            asked.into_iter().filter(|leaf| is_own(leaf) && !defaults.contains(leaf)).collect();
        let mut recipe = json!(self.recipe);
        if !self.is_read("hbc") {
            recipe["roles"].take();
        }
        Ok(self.hash(recipe, json!(changed)))
    }

    /// The first release hashed the grid's own words for every method. So its record is current if it matches them
    /// with any of the other methods' groups left out, or without a `reward_first` that names its default.
    pub fn first_release_digests(&self) -> Vec<String> {
        let mut recipe = json!(self.recipe);
        let is_unchanged =
            self.recipe.from.is_none() && (!self.is_read("hbc") || self.recipe.roles == Default::default());
        if let Some(fields) = recipe.as_object_mut().filter(|_| is_unchanged) {
            fields.retain(|name, _| name != "roles" && name != "from");
        }
        let overrides = self.recipe.overrides();
        let mut variants =
            vec![overrides.to_vec(), overrides.iter().cloned().map(without_old_reward_order).collect()];
        let others = overrides.iter().flat_map(Table::keys).filter(|group| !self.is_read(group));
        for other in others.collect::<std::collections::BTreeSet<_>>() {
            let mut fewer = variants.clone();
            fewer.iter_mut().flatten().for_each(|table| drop(table.remove(other)));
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
