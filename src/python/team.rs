//! A learned team. Tables go to Python as lists of columns.

use std::path::PathBuf;

use dtil::eval::{self, Decoding, Request, Segment};
use dtil::experiment::{Likeness, sharpening_warning};
use dtil::report::{LabellingPage, Report};
use dtil::{Device, Error};
use pyo3::prelude::*;
use serde_json::json;

use crate::demos::Demos;
use crate::job::Job;
use crate::raise;
use crate::training::{Named, open_world};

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

/// A table's columns of text, its columns of numbers, and the warnings that came with it.
#[derive(Default, IntoPyObject)]
struct Table {
    texts: Vec<Vec<String>>,
    numbers: Vec<Vec<f32>>,
    subtask_names: Vec<String>,
    warnings: Vec<String>,
}

impl Table {
    fn new(decoding: &Decoding<'_>) -> Self {
        Self {
            warnings: decoding.warnings().to_vec(),
            subtask_names: decoding.team().subtask_names(),
            ..Self::default()
        }
    }

    fn push<const N: usize>(&mut self, texts: [String; N], numbers: Vec<f32>) {
        self.texts.resize(N, Vec::new());
        self.numbers.resize(numbers.len(), Vec::new());
        self.texts.iter_mut().zip(texts).for_each(|(column, text)| column.push(text));
        self.numbers.iter_mut().zip(numbers).for_each(|(column, number)| column.push(number));
    }

    fn of_steps(decoding: &Decoding<'_>, with_probabilities: bool) -> dtil::Result<Self> {
        let (mut table, team) = (Self::new(decoding), decoding.team());
        let all = with_probabilities.then(|| decoding.probabilities()).transpose()?;
        for (episode, agent, entry) in decoding.in_order() {
            let (decoded, layout) = (decoding.trajectory(episode, agent)[entry], team.agent(agent).layout());
            let mut numbers = vec![decoded.probability];
            if let Some(all) = &all {
                let of = |name: &String| {
                    layout.subtask_named(name).map_or(f32::NAN, |subtask| all[agent][episode][entry][subtask])
                };
                numbers.extend(table.subtask_names.iter().map(of));
            }
            let episode = decoding.demonstrations().episode(episode);
            table.push(
                [
                    episode.name(),
                    episode.agent(agent).time(decoded.step),
                    decoding.agent_name(agent),
                    layout.subtask_name(decoded.subtask),
                ],
                numbers,
            );
        }
        Ok(table)
    }

    fn of_segments(decoding: &Decoding<'_>, segments: impl IntoIterator<Item = Segment>) -> Self {
        let mut table = Self::new(decoding);
        for segment in segments {
            let episode = decoding.demonstrations().episode(segment.episode);
            let subtask = decoding.team().agent(segment.agent).layout().subtask_name(segment.subtask);
            let texts = [
                episode.name(),
                decoding.agent_name(segment.agent),
                episode.agent(segment.agent).time(segment.start),
                episode.agent(segment.agent).time(segment.end),
                subtask,
            ];
            table.push(texts, vec![segment.probability]);
        }
        table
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
        self.study(py, demos, move |team, demos| Table::of_steps(&eval::decode(team, demos)?, probabilities))
    }

    fn segments(&self, py: Python<'_>, demos: &Demos) -> PyResult<Table> {
        self.study(py, demos, |team, demos| {
            eval::decode(team, demos).map(|decoding| Table::of_segments(&decoding, decoding.all_segments()))
        })
    }

    fn suggest(&self, py: Python<'_>, demos: &Demos, wanted: Wanted) -> PyResult<Table> {
        let request = wanted.request()?;
        self.study(py, demos, move |team, demos| {
            eval::suggest(team, demos, request)
                .map(|found| Table::of_segments(found.decoding(), found.stretches().to_vec()))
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
    ) -> PyResult<(String, Vec<String>)> {
        let request = wanted.request()?;
        self.study(py, demos, move |team, demos| {
            let (found, world) =
                (eval::suggest(team, demos, request)?, env.map(|named| named.open(None)).transpose()?);
            let mut page = LabellingPage::new(&found).next_step(next_step.0, next_step.1);
            if let Some(world) = &world {
                page = page.environment(&*world.environment);
            }
            Ok((page.html()?, found.decoding().warnings().to_vec()))
        })
    }

    /// JSON, and the warnings.
    fn score(&self, py: Python<'_>, demos: &Demos) -> PyResult<(String, Vec<String>)> {
        self.study(py, demos, |team, demos| {
            Ok((json!(eval::score(team, demos)?).to_string(), team.cast(demos)?.1))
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
    ) -> PyResult<(String, Vec<String>)> {
        let (episodes, seed, temperature) = settings;
        let (team, demos) = (self.0.clone(), demos.map(|demos| demos.0.clone()));
        Job { host: Some(host), ..Job::default() }.run(py, move |link| {
            let mut actor = team.actor().with_temperature(temperature)?;
            let world = &mut *open_world(env.as_ref(), None, link)?.0;
            let returns = eval::returns(world, &mut actor, episodes, seed)?;
            let (mut warnings, mut likeness) = (Vec::new(), None);
            match demos.as_ref().map(|demos| Likeness::of_play(world, &mut actor, demos, seed)) {
                Some(Err(error @ Error::Unsupported(_))) => {
                    warnings.push(format!("the play is not compared with the recordings: {error}"));
                }
                compared => likeness = compared.transpose()?,
            }
            warnings.extend(sharpening_warning(world, &team, temperature, demos.as_ref(), seed)?);
            Ok((json!([returns, likeness]).to_string(), warnings))
        })
    }
}
