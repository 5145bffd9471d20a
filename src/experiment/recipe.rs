//! One training run, as flags or a TOML file describe it.

use std::path::Path;
use std::str::FromStr;

use burn::tensor::Device;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Algorithm;
use crate::demos::Demonstrations;
use crate::env::Environment;
use crate::error::{Error, Result, ensure};
use crate::learn::overlay::{self, Table};
use crate::learn::{Settings, SubtaskChoice, choose_subtasks};
use crate::text;
use crate::train::Trainer;

/// How many subtasks to learn: `4`, `3,5,2` or `auto`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
#[non_exhaustive]
pub enum Subtasks {
    /// One count for all agents, or one for each.
    Counts(Vec<usize>),
    /// Chosen by held-out likelihood.
    Auto,
}

impl FromStr for Subtasks {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim().eq_ignore_ascii_case("auto") {
            return Ok(Self::Auto);
        }
        let counts = text.split(',').map(|count| count.trim().parse()).collect::<Result<_, _>>();
        counts.map(Self::Counts).map_err(|_| {
            Error::Settings(format!(
                "subtasks is `{text}`; give a number, one for each agent such as `3,5,2`, or `auto`"
            ))
        })
    }
}

impl TryFrom<Value> for Subtasks {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        value.to_string().trim_matches(['"', '[', ']']).parse()
    }
}

impl From<Subtasks> for Value {
    fn from(subtasks: Subtasks) -> Self {
        match subtasks {
            Subtasks::Counts(counts) => counts.into(),
            Subtasks::Auto => "auto".into(),
        }
    }
}

/// What `dtil train` is told. In a TOML file, these stand at the top, above the groups of [`Settings`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recipe {
    /// The learner.
    pub algo: Algorithm,
    /// The seed of the whole run.
    pub seed: u64,
    /// By default, as many as the environment says or the labels show.
    pub subtasks: Option<Subtasks>,
    /// Uses only the first so many episodes.
    pub episodes: Option<usize>,
    /// Keeps the labels of only this share of them.
    pub labelled: Option<f64>,
    /// Environment steps, in place of the learner's default.
    pub steps: Option<usize>,
    /// Environment steps between the evaluations that make a learning curve. 0 is none.
    pub eval_every: usize,
    /// Episodes in each of those.
    pub eval_episodes: usize,
    /// Changes to the settings, in order. The defaults that they change depend on the data.
    #[serde(skip)]
    overrides: Vec<Table>,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            algo: Algorithm::Dtil,
            seed: 0,
            subtasks: None,
            episodes: None,
            labelled: None,
            steps: None,
            eval_every: 0,
            eval_episodes: 20,
            overrides: Vec::new(),
        }
    }
}

impl Recipe {
    /// Reads a TOML file, in any common encoding. A misspelt name is refused, with the nearest one.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        overlay::load(path.as_ref(), |table| Self::default().with_table(table))
    }

    pub(super) fn with_table(self, table: Table) -> Result<Self> {
        let [own, groups] = [serde_json::json!(self), serde_json::json!(Settings::default())]
            .map(|tree| tree.as_object().cloned().unwrap_or_default());
        // Against all names at once, so that the nearest to a misspelt one may be of either kind.
        overlay::apply(&own.into_iter().chain(groups.clone()).collect::<Table>(), table.clone())?;
        let (settings, run): (Table, Table) =
            table.into_iter().partition(|(name, _)| groups.contains_key(&text::plain_name(name)));
        let recipe =
            Self { overrides: [&self.overrides[..], &[settings]].concat(), ..overlay::apply(&self, run)? };
        recipe.settings(Settings::default()).map(|_| recipe)
    }

    pub(super) fn overrides(&self) -> &[Table] {
        &self.overrides
    }

    fn settings(&self, defaults: Settings) -> Result<Settings> {
        let settings = self
            .overrides
            .iter()
            .try_fold(defaults, |settings, table| overlay::apply(&settings, table.clone()))?;
        settings.validate().map(|()| settings)
    }

    /// Builds the learner and its trainer. With [`Subtasks::Auto`], it first chooses the counts, and returns the
    /// evidence for each agent.
    pub fn trainer(
        &self,
        mut demos: Demonstrations,
        environment: Option<Box<dyn Environment>>,
        device: &Device,
    ) -> Result<(Trainer<'static>, Vec<SubtaskChoice>)> {
        ensure!(self.eval_episodes > 0, Error::Settings, "eval_episodes must be 1 or more");
        let needs_practice = matches!(self.algo, Algorithm::MaGail | Algorithm::MaOptionGail);
        ensure!(
            environment.is_some() || !needs_practice,
            Error::Unsupported,
            "`{}` needs an environment; give `--env`, or use `dtil` or `hbc` offline",
            self.algo.name()
        );
        if let Some(environment) = &environment {
            demos = demos.fitted_to(environment)?;
        }
        if let Some(count) = self.episodes {
            demos = demos.first_episodes(count)?;
        }
        if let Some(share) = self.labelled {
            demos = demos.labelled_share(share)?;
        }
        let (settings, mut evidence) = (self.settings(Settings::for_spaces(&demos.spaces()))?, Vec::new());
        let counts = match &self.subtasks {
            Some(Subtasks::Counts(counts)) => Some(counts.clone()),
            Some(Subtasks::Auto) if !self.algo.is_flat() => {
                evidence = choose_subtasks(&demos, &settings, self.seed, device)?;
                Some(evidence.iter().map(|choice| choice.chosen).collect())
            }
            _ => None,
        };
        let mut trainer =
            Trainer::new(self.algo.build(&demos, counts.as_deref(), &settings, self.seed, device)?);
        if let Some(environment) = environment {
            trainer = trainer.environment(environment);
        }
        if let Some(steps) = self.steps {
            trainer = trainer.steps(steps);
        }
        if self.eval_every > 0 {
            trainer = trainer.evaluate_every(self.eval_every, self.eval_episodes);
        }
        Ok((trainer, evidence))
    }
}
