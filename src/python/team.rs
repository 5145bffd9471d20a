//! A learned team. Tables go to Python as lists of columns.

use std::path::PathBuf;

use dtil::eval::{self, DecodedTable, Decoding, Request};
use dtil::experiment::{Likeness, sharpening_warning};
use dtil::report::{LabellingPage, Report};
use dtil::{Device, Error, Warning, WarningKind};
use pyo3::prelude::*;
use serde_json::json;

use crate::demos::Demos;
use crate::job::Job;
use crate::training::{Named, open_world};
use crate::{Warnings, raise, to_python};

#[pyclass(frozen, module = "dtil._native")]
pub struct Team(pub dtil::Team);

/// The count, the length, the strategy and the seed of some suggestions.
#[derive(FromPyObject)]
struct Wanted(usize, usize, String, u64);

impl Wanted {
    fn request(self) -> PyResult<Request> {
        let Self(count, length, strategy, seed) = self;
        let mut request = Request::new(count, length);
        (request.strategy, request.seed) = (strategy.parse().map_err(raise)?, seed);
        Ok(request)
    }
}

/// A [`DecodedTable`] as named columns, with the warnings that came with it.
#[derive(IntoPyObject)]
struct Table {
    texts: Vec<(&'static str, Vec<String>)>,
    probabilities: Vec<(String, Vec<f32>)>,
    lines: Vec<Option<u64>>,
    warnings: Warnings,
}

impl Table {
    fn new(table: &DecodedTable<'_>, decoding: &Decoding<'_>) -> Self {
        let mut texts: Vec<_> = table.text_columns().iter().map(|&name| (name, Vec::new())).collect();
        let mut probabilities: Vec<_> =
            table.probability_columns().into_iter().map(|name| (name, Vec::new())).collect();
        let mut lines = Vec::new();
        table.for_each_row(|row| {
            texts.iter_mut().zip(&row.texts).for_each(|((_, column), text)| column.push(text.to_string()));
            probabilities
                .iter_mut()
                .zip(&row.probabilities)
                .for_each(|((_, column), &value)| column.push(value));
            lines.push(row.line);
        });
        Self { texts, probabilities, lines, warnings: to_python(decoding.typed_warnings()) }
    }
}

impl Team {
    fn study<T: Send + 'static>(
        &self,
        py: Python<'_>,
        demos: &Demos,
        work: impl FnOnce(&dtil::Team, &dtil::Demonstrations) -> dtil::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let (team, demos) = (self.0.clone(), demos.0.clone());
        Job::default().run(py, move |_| work(&team, &demos))
    }
}

#[pymethods]
impl Team {
    #[staticmethod]
    fn load(folder: PathBuf, device: &str) -> PyResult<Self> {
        dtil::device::named(device)
            .and_then(|device| dtil::Team::load(folder, &device))
            .map(Self)
            .map_err(raise)
    }

    #[staticmethod]
    fn from_bytes(manifest: &[u8], weights: &[u8]) -> PyResult<Self> {
        dtil::Team::from_bytes(manifest, weights, &Device::flex()).map(Self).map_err(raise)
    }

    fn to_bytes(&self) -> PyResult<(Vec<u8>, Vec<u8>)> {
        self.0.to_bytes().map(Into::into).map_err(raise)
    }

    fn save(&self, folder: PathBuf) -> PyResult<()> {
        self.0.save(folder).map_err(raise)
    }

    fn findings(&self) -> Vec<String> {
        self.0.findings()
    }

    fn notes(&self) -> Vec<String> {
        self.0.notes()
    }

    fn warnings(&self) -> Warnings {
        to_python(&self.0.warnings())
    }

    /// JSON: each agent's name, space and subtasks, the roles, and the columns.
    fn describe(&self) -> String {
        let agent = |(agent, model): (usize, &dyn dtil::AgentModel)| {
            let subtasks: Vec<String> =
                (0..model.layout().subtasks()).map(|subtask| model.layout().subtask_name(subtask)).collect();
            json!({ "name": self.0.agent_name(agent), "space": model.layout().space(), "subtasks": subtasks })
        };
        json!({ "agents": self.0.agents().enumerate().map(agent).collect::<Vec<_>>(), "roles": self.0.roles(), "columns": self.0.columns() }).to_string()
    }

    fn renamed(&self, agent: Option<&str>, changes: Vec<(String, String)>) -> PyResult<Self> {
        self.0.clone().renamed(agent, &changes).map(Self).map_err(raise)
    }

    fn decode(&self, py: Python<'_>, demos: &Demos, probabilities: bool) -> PyResult<Table> {
        self.study(py, demos, move |team, demos| {
            let decoding = eval::decode(team, demos)?;
            let table = match probabilities {
                true => DecodedTable::of_steps_with_probabilities(&decoding)?,
                false => DecodedTable::of_steps(&decoding),
            };
            Ok(Table::new(&table, &decoding))
        })
    }

    fn segments(&self, py: Python<'_>, demos: &Demos) -> PyResult<Table> {
        self.study(py, demos, |team, demos| {
            let decoding = eval::decode(team, demos)?;
            Ok(Table::new(&DecodedTable::of_segments(&decoding, decoding.all_segments()), &decoding))
        })
    }

    fn suggest(&self, py: Python<'_>, demos: &Demos, wanted: Wanted) -> PyResult<Table> {
        let request = wanted.request()?;
        self.study(py, demos, move |team, demos| {
            let found = eval::suggest(team, demos, request)?;
            Ok(Table::new(
                &DecodedTable::of_segments(found.decoding(), found.stretches().to_vec()),
                found.decoding(),
            ))
        })
    }

    /// HTML, and the warnings. `next_step` is the name of the file to save, and the code to run then.
    fn labelling_page(
        &self,
        py: Python<'_>,
        demos: &Demos,
        wanted: Wanted,
        env: Option<Named>,
        next_step: (String, String),
    ) -> PyResult<(String, Warnings)> {
        let request = wanted.request()?;
        self.study(py, demos, move |team, demos| {
            let (found, world) =
                (eval::suggest(team, demos, request)?, env.map(|named| named.open(None)).transpose()?);
            let mut page = LabellingPage::new(&found).next_step(next_step.0, next_step.1);
            if let Some(world) = &world {
                page = page.environment(&*world.environment);
            }
            Ok((page.html()?, to_python(found.decoding().typed_warnings())))
        })
    }

    /// JSON, and the warnings.
    fn score(&self, py: Python<'_>, demos: &Demos) -> PyResult<(String, Warnings)> {
        self.study(py, demos, |team, demos| {
            Ok((json!(eval::score(team, demos)?).to_string(), to_python(&team.warnings_about(demos)?)))
        })
    }

    fn report(&self, py: Python<'_>, demos: &Demos, env: Option<Named>, player: bool) -> PyResult<String> {
        self.study(py, demos, move |team, demos| {
            let world = env.map(|named| named.open(None)).transpose()?;
            world
                .into_iter()
                .fold(Report::new(team, demos).player(player), |report, world| {
                    report.environment(world.environment, world.policy)
                })
                .html()
        })
    }

    /// The figures as JSON, and the warnings.
    fn play(
        &self,
        py: Python<'_>,
        host: Py<PyAny>,
        env: Option<Named>,
        settings: (usize, u64, f32),
        demos: Option<&Demos>,
    ) -> PyResult<(String, Warnings)> {
        let (episodes, seed, temperature) = settings;
        let (team, demos) = (self.0.clone(), demos.map(|demos| demos.0.clone()));
        Job { host: Some(host), ..Job::default() }.run(py, move |link| {
            let mut actor = team.actor().with_temperature(temperature)?;
            let world = &mut *open_world(env.as_ref(), None, link)?.0;
            let returns = eval::returns(world, &mut actor, episodes, seed)?;
            let (mut messages, mut likeness) = (Vec::new(), None);
            match demos.as_ref().map(|demos| Likeness::of_play(world, &mut actor, demos, seed)) {
                Some(Err(error @ Error::Unsupported(_))) => {
                    messages.push(format!("the play is not compared with the recordings: {error}"));
                }
                compared => likeness = compared.transpose()?,
            }
            messages.extend(sharpening_warning(world, &team, temperature, demos.as_ref(), seed)?);
            let warnings = messages.into_iter().map(|message| Warning::new(WarningKind::UnlikePlay, message));
            Ok((json!([returns, likeness]).to_string(), to_python(&warnings.collect::<Vec<_>>())))
        })
    }
}
