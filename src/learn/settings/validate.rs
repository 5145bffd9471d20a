//! The range of each setting.

use std::ops::RangeInclusive;

use serde_json::Value;

use super::Settings;
use crate::error::{Error, Result, ensure};
use crate::limits;

/// A setting's name means the same in every group, so its name gives its range.
fn range_of(name: &str) -> RangeInclusive<f64> {
    match name {
        "discount" | "gae" => 0.0..=1.0,
        "validation" | "dropout" => 0.0..=0.9,
        "history" => 0.0..=limits::HISTORY as f64,
        "recogniser_width" => 1.0..=limits::RECOGNISER_WIDTH as f64,
        "hidden" | "discriminator_hidden" => 1.0..=4096.0,
        "copies" => 1.0..=limits::COPIES as f64,
        "max_subtasks" => 1.0..=limits::SUBTASKS as f64,
        "batch" | "round_steps" | "update_every" => 1.0..=1e6,
        "replay"
        | "e_step_every"
        | "round_updates"
        | "max_updates"
        | "fit_updates"
        | "patience"
        | "restarts"
        | "passes"
        | "discriminator_steps"
        | "max_iterations" => 1.0..=1e9,
        "temperature" | "prior_mass" | "clip" => 1e-6..=1e6,
        _ if name.ends_with("_rate") => 1e-12..=f32::MAX.into(),
        _ => 0.0..=1e12,
    }
}

impl Settings {
    /// Checks that every setting is within its range. Building a learner does this too.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] for the first setting that is out of range or not finite. The message names the setting and
    /// its range.
    pub fn validate(&self) -> Result<()> {
        check("", &serde_json::to_value(self).map_err(|cause| Error::Settings(cause.to_string()))?)
    }
}

/// A bound in its shortest form, such as `1`, `0.9` or `1e-6`.
fn shown(bound: f64) -> String {
    format!("{:?}", bound as f32).trim_end_matches(".0").into()
}

fn check(path: &str, value: &Value) -> Result<()> {
    match value {
        Value::Object(group) => {
            group.iter().try_for_each(|(name, value)| check(&super::overlay::join(path, name), value))
        }
        Value::Array(items) => items.iter().try_for_each(|item| check(path, item)),
        Value::Bool(_) | Value::String(_) => Ok(()),
        // JSON has null for a number that is not finite.
        Value::Number(_) | Value::Null => {
            let number = value.as_f64().unwrap_or(f64::NAN);
            let name = path.rsplit('.').next().unwrap_or(path);
            let range = range_of(name);
            // Settings are `f32`, so a bound such as 1e-6 must be rounded as they are.
            ensure!(
                (*range.start() as f32..=*range.end() as f32).contains(&(number as f32)),
                Error::Settings,
                "setting `{path}` is {}, and must be from {} to {}",
                number as f32,
                shown(*range.start()),
                shown(*range.end())
            );
            Ok(())
        }
    }
}
