//! From a recipe to a trainer that is ready to run. The command and Python both start their runs here.

use std::path::PathBuf;

use burn::tensor::Device;

use super::Recipe;
use crate::demos::Demonstrations;
use crate::env::Environment;
use crate::error::Result;
use crate::learn::SubtaskChoice;
use crate::train::{Existing, Trainer};
use crate::warning::{Warning, WarningKind};

/// Sets up a whole run as `dtil train` does: it resumes any run in the folder by that run's own settings, and warns of
/// what in the recordings, the settings and the environment will hurt the learner.
#[must_use]
pub struct Launch {
    recipe: Recipe,
    demos: Demonstrations,
    environment: Option<Box<dyn Environment>>,
    label: Option<String>,
    folder: Option<(PathBuf, Existing)>,
}

impl Launch {
    /// A run that learns offline, and keeps nothing on disk.
    pub fn new(recipe: Recipe, demos: Demonstrations) -> Self {
        Self { recipe, demos, environment: None, label: None, folder: None }
    }

    /// The world to practise in. A run that is resumed must have the same `label`, such as the world's name.
    pub fn environment(self, environment: Box<dyn Environment>, label: Option<String>) -> Self {
        Self { environment: Some(environment), label, ..self }
    }

    /// As [`Trainer::folder`].
    pub fn folder(self, path: impl Into<PathBuf>, existing: Existing) -> Self {
        Self { folder: Some((path.into(), existing)), ..self }
    }

    /// Builds the trainer. If it had to choose the numbers of subtasks, it also returns the evidence for each agent's.
    /// `warn` is given every warning, both now and during the run.
    ///
    /// # Errors
    /// As [`Recipe::trainer`], or if the environment fails, or the folder's run cannot be read.
    pub fn trainer(
        mut self,
        device: &Device,
        mut warn: impl FnMut(&Warning) + 'static,
    ) -> Result<(Trainer<'static>, Vec<SubtaskChoice>)> {
        if let Some((folder, Existing::Resume)) = &self.folder {
            self.recipe = self.recipe.resuming(folder)?;
        }
        let algorithm = self.recipe.algo;
        let mut warnings = algorithm.typed_warnings(&self.demos);
        warnings.extend(self.recipe.warnings());
        warnings.iter().for_each(&mut warn);
        if let Some(environment) = &mut self.environment {
            WarningKind::Environment
                .each(algorithm.warning_about(&mut **environment)?)
                .iter()
                .for_each(&mut warn);
        }

        let (mut trainer, choices) = self.recipe.trainer(self.demos, self.environment, device)?;
        if let Some(label) = self.label {
            trainer = trainer.label(label);
        }
        if let Some((path, existing)) = self.folder {
            trainer = trainer.folder(path, existing);
        }
        Ok((trainer.on_warning(warn), choices))
    }
}
