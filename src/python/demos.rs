//! Demonstrations.

use std::path::PathBuf;

use dtil::demos::Format;
use dtil::{Columns, Demonstrations};
use pyo3::prelude::*;

use crate::frames::{Table, sources};
use crate::job::Job;
use crate::raise;
use crate::team::Team;

#[pyclass(frozen, module = "dtil._native")]
pub struct Demos(pub Demonstrations);

/// What the user said, or else what a team remembers.
fn columns(toml: &str, file: Option<PathBuf>, like: Option<&Team>) -> PyResult<Columns> {
    match (file, like) {
        (Some(file), _) => Columns::load(file),
        (None, Some(team)) if toml.is_empty() => Ok(team.0.columns()),
        _ => Columns::from_toml(toml),
    }
    .map_err(raise)
}

#[pymethods]
impl Demos {
    #[staticmethod]
    fn load(
        py: Python<'_>,
        path: PathBuf,
        toml: &str,
        file: Option<PathBuf>,
        like: Option<&Team>,
    ) -> PyResult<Self> {
        let columns = columns(toml, file, like)?;
        Job::default().run(py, move |_| Demonstrations::load_with(path, &columns)).map(Self)
    }

    #[staticmethod]
    fn from_npz(
        py: Python<'_>,
        bytes: &[u8],
        toml: &str,
        file: Option<PathBuf>,
        like: Option<&Team>,
    ) -> PyResult<Self> {
        let (columns, bytes) = (columns(toml, file, like)?, bytes.to_vec());
        Job::default()
            .run(py, move |_| Demonstrations::from_bytes_with(&bytes, Format::Npz, &columns))
            .map(Self)
    }

    #[staticmethod]
    fn from_tables(
        py: Python<'_>,
        tables: Vec<Table>,
        toml: &str,
        file: Option<PathBuf>,
        like: Option<&Team>,
    ) -> PyResult<Self> {
        let (columns, sources) = (columns(toml, file, like)?, sources(tables)?);
        Job::default().run(py, move |_| Demonstrations::from_sources(sources, &columns)).map(Self)
    }

    fn with_labels(&self, tables: Vec<Table>) -> PyResult<Self> {
        self.0.clone().with_labels_from(sources(tables)?).map(Self).map_err(raise)
    }

    fn select(&self, names: Vec<String>) -> PyResult<Self> {
        self.0.select_named(names).map(Self).map_err(raise)
    }

    fn split(&self, test_share: f64, seed: u64) -> PyResult<(Self, Self)> {
        let (train, test) = self.0.split(test_share, seed).map_err(raise)?;
        Ok((Self(train), Self(test)))
    }

    fn episode_names(&self) -> Vec<String> {
        self.0.episodes().map(|episode| episode.name()).collect()
    }

    fn save(&self, path: PathBuf) -> PyResult<()> {
        self.0.save(path).map_err(raise)
    }

    fn notes(&self) -> Vec<String> {
        self.0.notes().to_vec()
    }

    fn id_columns(&self) -> [Option<String>; 4] {
        self.0.id_columns().clone()
    }

    fn columns(&self) -> String {
        self.0.columns().map(Columns::to_toml).unwrap_or_default()
    }

    fn with_columns(&self, toml: &str) -> PyResult<Self> {
        Ok(Self(self.0.clone().described_by(Columns::from_toml(toml).map_err(raise)?)))
    }

    /// As text, and as JSON.
    fn summary(&self) -> (String, String) {
        let summary = self.0.summary();
        (summary.to_string(), serde_json::json!(summary).to_string())
    }
}
