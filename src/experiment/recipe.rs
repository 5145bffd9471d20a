//! One training run, as flags or a TOML file describe it.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use burn::tensor::Device;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Algorithm;
use super::algorithm::Order;
use crate::demos::Demonstrations;
use crate::env::Environment;
use crate::error::{Error, Result, ensure};
use crate::learn::overlay::{self, Table};
use crate::learn::{Provenance, Settings, Sharing, SubtaskChoice, choose_for_roles, shown_subtask_count};
use crate::model::Team;
use crate::text;
use crate::train::Trainer;
use crate::warning::{Warning, WarningKind};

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
    /// Which agents share a model.
    #[serde(default)]
    pub roles: Sharing,
    /// The folder of an earlier model to start from.
    #[serde(default)]
    pub from: Option<PathBuf>,
    /// Uses only this many episodes, from the first.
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
    /// A run of the first release that this one resumes. Its settings stand in for the defaults.
    #[serde(skip)]
    resumed: Option<Box<Provenance>>,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            algo: Algorithm::Dtil,
            seed: 0,
            subtasks: None,
            roles: Sharing::Auto,
            from: None,
            episodes: None,
            labelled: None,
            steps: None,
            eval_every: 0,
            eval_episodes: 20,
            overrides: Vec::new(),
            resumed: None,
        }
    }
}

impl Recipe {
    /// Reads a TOML file, in any common encoding.
    ///
    /// # Errors
    /// If the file cannot be read, and otherwise as [`with_toml`](Self::with_toml).
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        overlay::load(path.as_ref(), |table| Self::default().with_table(table))
    }

    /// The recipe with more settings, given as the text of a TOML file.
    ///
    /// # Errors
    /// [`Error::Settings`] if the text is not TOML, a value is out of range, or a name is unknown. The message then
    /// proposes the nearest name.
    pub fn with_toml(self, toml: &str) -> Result<Self> {
        self.with_table(overlay::parse(toml)?)
    }

    /// The recipe for resuming the run in a folder. A run that the first release started keeps its own settings
    /// and subtask counts, since the defaults have changed.
    ///
    /// # Errors
    /// If the folder has a `run.json` that cannot be read.
    pub fn resuming(self, folder: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { resumed: crate::migrations::first_release_run(folder.as_ref())?.map(Box::new), ..self })
    }

    /// A warning for each setting that the recipe gives to no effect.
    pub fn warnings(&self) -> Vec<Warning> {
        let mut given = Vec::new();
        self.overrides.iter().for_each(|table| overlay::flatten("", table.clone().into(), &mut given));
        let note = |(path, _): &(String, Value)| match &path[..] {
            "dtil.copies" if self.algo != Algorithm::Dtil => {
                Some(format!("`copies` has no effect on `{}`", self.algo.name()))
            }
            path => Settings::retirement_note(path),
        };
        WarningKind::NoEffect.each(given.iter().filter_map(note))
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

    pub(crate) fn overrides(&self) -> &[Table] {
        &self.overrides
    }

    pub(super) fn settings(&self, defaults: Settings) -> Result<Settings> {
        let settings = self
            .overrides
            .iter()
            .try_fold(defaults, |settings, table| overlay::apply(&settings, table.clone()))?;
        settings.validate().map(|()| settings)
    }

    /// Builds the learner and its trainer. With [`Subtasks::Auto`], or where nothing gives the counts, it first chooses
    /// them, and returns the evidence for each agent.
    /// [`Launch`](super::Launch) also sees to the folder and the warnings.
    ///
    /// # Errors
    /// If the demonstrations do not fit the environment, a setting is out of range, the model to start from cannot be
    /// read, or the learner needs an environment and has none. Otherwise as [`Builder::build`](crate::learn::Builder::build).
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
            "`{}` needs an environment; give it one, or use `dtil` or `hbc` offline",
            self.algo.name()
        );
        if let Some(environment) = &environment {
            demos = demos.fitted_to(environment)?;
        }
        if let Some(count) = self.episodes {
            demos = demos.first_episodes(count)?;
        }
        let resumed_counts =
            self.resumed.as_ref().map(|run| run.subtasks.clone()).filter(|_| !self.algo.is_flat());
        let asked = match &self.subtasks {
            Some(Subtasks::Counts(counts)) => Some(counts.clone()),
            _ => resumed_counts,
        };
        if let Some(counts) = &asked {
            demos = demos.with_subtask_counts(counts);
        }
        if let Some(share) = self.labelled {
            demos = demos.labelled_share(share)?;
        }
        let defaults = self
            .resumed
            .as_ref()
            .map_or_else(|| Settings::for_spaces(&demos.spaces()), |run| run.settings.clone());
        let settings = self.settings(defaults)?;
        let start = self.from.as_ref().map(|folder| Team::load(folder, device)).transpose()?;
        let (mut counts, mut evidence) = (asked, Vec::new());
        let shows_count = (0..demos.agent_count()).any(|agent| shown_subtask_count(&demos, agent).is_some());
        let is_auto = self.subtasks == Some(Subtasks::Auto) || start.is_none() && !shows_count;
        if counts.is_none() && is_auto && !self.algo.is_flat() {
            evidence = choose_for_roles(&demos, &settings, self.seed, device, &self.roles, start.as_ref())?;
            counts = Some(evidence.iter().map(|choice| choice.chosen).collect());
        }
        let mut trainer = Trainer::new(self.algo.build_to(Order {
            demos: &demos,
            subtasks: counts.as_deref(),
            settings: &settings,
            seed: self.seed,
            device,
            roles: self.roles.clone(),
            start,
        })?);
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
