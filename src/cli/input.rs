//! Reading recordings and models as the flags say.

use std::path::Path;

use crate::{Columns, DataErrorKind, Demonstrations, Error, Result, Team};

use super::arguments::{Reading, Subject};
use super::terminal::tell;

impl Reading {
    /// The demonstrations with any labels. Without a columns file, a team's remembered columns serve.
    pub fn read(&self, path: &Path, team: Option<&Team>) -> Result<Demonstrations> {
        let columns = self.columns.as_ref().map(Columns::load).transpose()?;
        Demonstrations::load_with(path, &columns.or(team.map(Team::columns)).unwrap_or_default())?
            .with_labels(&self.labels)
    }

    /// The same, and it passes on what the reader had to assume.
    pub fn load(&self, path: &Path, team: Option<&Team>) -> Result<Demonstrations> {
        let demos = self.read(path, team).inspect_err(|error| {
            if self.columns.is_none() && is_about_columns(error) {
                tell(format!(
                    "hint: `dtil inspect {} --guess` prints a columns file to start from",
                    path.display()
                ));
            }
        })?;
        demos.notes().iter().for_each(|note| tell(format!("warning: {}: {note}", path.display())));
        Ok(demos)
    }
}

/// Whether a columns file could mend it.
pub fn is_about_columns(error: &Error) -> bool {
    matches!(error, Error::Data { kind: DataErrorKind::NoHeader | DataErrorKind::UnclearColumns, .. })
}

impl Subject {
    pub fn load(&self) -> Result<(Team, Demonstrations)> {
        let team = Team::load(&self.model, &self.compute.start()?)?;
        let demos = self.reading.load(&self.demos, Some(&team))?;
        Ok((team, demos))
    }
}
