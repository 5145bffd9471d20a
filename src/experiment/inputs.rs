//! The hash that tells whether a sweep's record is out of date.

use serde_json::{Value, json};

use super::Recipe;
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::learn::Settings;
use crate::learn::overlay;
use crate::{files, text};

/// Everything that a run of a grid depends on.
pub(crate) struct Inputs<'a> {
    pub recipe: &'a Recipe,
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
    pub fn reads_group(&self, group: &str) -> bool {
        Settings::groups_of(self.recipe.algo.name()).contains(&&text::plain_name(group)[..])
    }

    pub fn hash(&self, recipe: Value, settings: Value) -> String {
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
}
