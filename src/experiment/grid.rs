//! A grid of runs: methods × domains × supervision × seeds.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Algorithm, Recipe};
use crate::error::{Error, Result, ensure};
use crate::learn::overlay::{self, Table};

/// The runs that a TOML file asks for. `docs/cli.md` describes the file.
#[derive(Clone, Debug)]
pub struct Grid {
    pub(super) axes: Axes,
    pub(super) domains: Vec<GridDomain>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Axes {
    pub methods: Vec<Algorithm>,
    pub labelled: Vec<f64>,
    pub seeds: Vec<u64>,
    /// The number of fresh episodes on which each final model is scored.
    pub test_episodes: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct GridDomain {
    pub name: String,
    /// The environment, which defaults to `name`. An empty string means no environment.
    pub env: Option<String>,
    /// The policy that records demonstrations if there is no file.
    pub policy: Option<String>,
    pub train: Option<PathBuf>,
    pub test: Option<PathBuf>,
    #[serde(skip)]
    pub recipe: Recipe,
    /// Published figures to set beside ours: by table, then by row.
    #[serde(skip)]
    pub reference: BTreeMap<String, BTreeMap<String, String>>,
}

/// One run of a grid.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub domain: &'a GridDomain,
    pub method: Algorithm,
    pub labelled: f64,
    pub seed: u64,
}

impl Cell<'_> {
    pub fn id(&self) -> String {
        format!("{}_{}_l{}_s{}", self.domain.name, self.method.name(), percent(self.labelled), self.seed)
    }

    /// The name of the run's row in the tables.
    pub fn row(&self) -> String {
        if self.labelled == 0.0 {
            self.method.name().into()
        } else {
            format!("{} {}%", self.method.name(), percent(self.labelled))
        }
    }
}

fn percent(fraction: f64) -> f64 {
    (fraction * 1e6).round() / 1e4
}

impl Grid {
    /// Reads a grid from a TOML file. Paths in it are relative to the file's folder.
    ///
    /// # Errors
    /// If the file cannot be read or parsed, if a setting is unknown or invalid, or if the grid has no runs or has
    /// the same run twice.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        overlay::load(path, |mut table| {
            let recipe = Recipe::default().with_table(take(&mut table, "config")?)?;
            let domains: Vec<Value> = take(&mut table, "domains")?;
            let defaults = Axes {
                methods: vec![Algorithm::Dtil],
                labelled: vec![1.0],
                seeds: vec![0],
                test_episodes: 400,
            };
            let axes = overlay::apply(&defaults, table)?;
            let domain = |entry: Value| GridDomain::new(entry, &recipe, path.parent().unwrap_or(path));
            let grid = Self { axes, domains: domains.into_iter().map(domain).collect::<Result<_>>()? };
            grid.check()?;
            Ok(grid)
        })
    }

    /// Reads `NAME.train.npz` and `NAME.test.npz` from a folder, for each domain that names no files of its own.
    pub fn with_data(mut self, folder: impl AsRef<Path>) -> Self {
        for domain in self.domains.iter_mut().filter(|domain| domain.train.is_none()) {
            let file = |part: &str| Some(folder.as_ref().join(format!("{}.{part}.npz", domain.name)));
            domain.train = file("train");
            domain.test = domain.test.take().or(file("test"));
        }
        self
    }

    /// The name of every run, in the order in which a sweep starts them: one whole seed after another.
    pub fn runs(&self) -> Vec<String> {
        self.cells().iter().map(Cell::id).collect()
    }

    pub(super) fn cells(&self) -> Vec<Cell<'_>> {
        let mut cells = Vec::new();
        for &seed in &self.axes.seeds {
            for &method in &self.axes.methods {
                for &labelled in if method.is_flat() { &[0.0] } else { &self.axes.labelled[..] } {
                    cells.extend(self.domains.iter().map(|domain| Cell { domain, method, labelled, seed }));
                }
            }
        }
        cells
    }

    fn check(&self) -> Result<()> {
        let runs = self.runs();
        ensure!(
            !runs.is_empty(),
            Error::Settings,
            "the grid has no runs; it needs `domains`, and none of `methods`, `labelled` and `seeds` may be empty"
        );
        ensure!(
            self.axes.labelled.iter().all(|fraction| (0.0..=1.0).contains(fraction)),
            Error::Settings,
            "each `labelled` must be from 0 to 1"
        );
        ensure!(self.axes.test_episodes > 0, Error::Settings, "`test_episodes` must be 1 or more");
        let mut seen = HashSet::new();
        for run in &runs {
            ensure!(seen.insert(run), Error::Settings, "the grid has the run {run} twice");
        }
        Ok(())
    }
}

impl GridDomain {
    fn new(entry: Value, recipe: &Recipe, folder: &Path) -> Result<Self> {
        let mut table =
            if let Value::Object(table) = entry { table } else { Table::from_iter([("name".into(), entry)]) };
        let recipe = recipe.clone().with_table(take(&mut table, "config")?)?;
        let reference = take(&mut table, "reference")?;
        let domain = overlay::apply(&Self::default(), table)?;
        let usable = !domain.name.is_empty()
            && domain.name.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        ensure!(
            usable,
            Error::Settings,
            "a domain's `name` is part of file names, so `{}` needs letters, digits, - and _ alone",
            domain.name
        );
        let [train, test] =
            [&domain.train, &domain.test].map(|file| file.as_ref().map(|file| folder.join(file)));
        Ok(Self { train, test, recipe, reference, ..domain })
    }

    pub fn environment(&self) -> Option<&str> {
        Some(self.env.as_deref().unwrap_or(&self.name)).filter(|name| !name.is_empty())
    }
}

/// Removes and parses an entry that has no fixed shape, which `overlay::apply` therefore cannot check.
fn take<T: serde::de::DeserializeOwned + Default>(table: &mut Table, name: &str) -> Result<T> {
    if let Some(near) = table.keys().find(|key| (1..=2).contains(&strsim::damerau_levenshtein(key, name))) {
        return Err(Error::Settings(format!("unknown setting `{near}`; did you mean `{name}`?")));
    }
    let Some(value) = table.remove(name) else { return Ok(T::default()) };
    T::deserialize(value).map_err(|cause| Error::Settings(format!("`{name}`: {cause}")))
}
