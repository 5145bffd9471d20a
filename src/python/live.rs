//! Acting and filtering, one step at a time. Observations and actions pass as JSON, as they do from a Python world.

use std::collections::BTreeMap;

use dtil::inference::TeamFilter;
use dtil::live::{Row, TableFilter};
use dtil::model::TeamActor;
use dtil::{Action, Error, Observation, TeamPolicy};
use pyo3::prelude::*;
use serde_json::json;

use crate::raise;
use crate::team::Team;

/// An agent's values, in which NaN is a missing one, and its mask. `None` is an agent that is not there.
type Seen = Option<(Vec<f64>, Option<Vec<bool>>)>;

fn observations(all: Vec<Seen>) -> Vec<Observation> {
    let present = |(values, mask): (Vec<f64>, Option<Vec<bool>>)| {
        mask.into_iter().fold(Observation::exact(&values), Observation::with_mask)
    };
    all.into_iter().map(|seen| seen.map_or_else(Observation::absent, present)).collect()
}

#[derive(FromPyObject)]
enum Cell {
    Text(String),
    Number(f64),
}

type Cells = Vec<(String, BTreeMap<String, Cell>)>;

fn rows(all: Cells) -> Vec<Row> {
    let add = |row: Row, (column, cell)| match cell {
        Cell::Text(text) => row.text(column, text),
        Cell::Number(number) => row.number(column, number),
    };
    all.into_iter().map(|(agent, cells)| cells.into_iter().fold(Row::new(agent), add)).collect()
}

#[pyclass(module = "dtil._native")]
pub struct Actor {
    team: dtil::Team,
    actor: TeamActor<'static>,
}

#[pymethods]
impl Actor {
    #[new]
    fn new(team: &Team, temperature: f32) -> PyResult<Self> {
        Ok(Self {
            team: team.0.clone(),
            actor: team.0.actor().with_temperature(temperature).map_err(raise)?.into_owned(),
        })
    }

    fn reset(&mut self, seed: u64) -> PyResult<()> {
        self.actor.reset(seed).map_err(raise)
    }

    fn pin(&mut self, agent: usize, subtask: Option<usize>) -> PyResult<()> {
        self.actor.pin(agent, subtask).map_err(raise)
    }

    /// JSON: each agent's action and subtask.
    fn act(&mut self, seen: Vec<Seen>) -> PyResult<String> {
        Ok(json!(self.actor.act(&observations(seen)).map_err(raise)?).to_string())
    }

    /// The same from a table's rows, with the number of each one's agent.
    fn act_on_rows(&mut self, agents: Vec<usize>, cells: Cells) -> PyResult<String> {
        let mut all = vec![Observation::absent(); self.team.agents().len()];
        for (agent, observation) in agents.into_iter().zip(self.team.observe(&rows(cells)).map_err(raise)?) {
            *all.get_mut(agent)
                .ok_or_else(|| raise(Error::Settings(format!("there is no agent {agent}"))))? = observation;
        }
        Ok(json!(self.actor.act(&all).map_err(raise)?).to_string())
    }
}

#[pyclass(module = "dtil._native")]
pub struct Filter {
    arrays: TeamFilter,
    table: TableFilter,
}

#[pymethods]
impl Filter {
    #[new]
    fn new(team: &Team) -> Self {
        Self { arrays: TeamFilter::new(&team.0), table: TableFilter::new(&team.0) }
    }

    fn reset(&mut self) {
        self.arrays.reset();
        self.table.reset();
    }

    fn step(&mut self, seen: Vec<Seen>, actions: Vec<Option<Vec<f32>>>) -> PyResult<Vec<Vec<f32>>> {
        let actions: Vec<Action> =
            actions.into_iter().map(|values| values.map_or(Action::Unknown, Action::Continuous)).collect();
        Ok(self
            .arrays
            .step(&observations(seen), &actions)
            .map_err(raise)?
            .into_iter()
            .map(<[f32]>::to_vec)
            .collect())
    }

    fn warnings(&self) -> Vec<(String, String)> {
        [self.arrays.warnings(), self.table.warnings()].concat()
    }

    /// For each row, the name and the probability of each subtask.
    fn step_rows(&mut self, cells: Cells) -> PyResult<Vec<Vec<(String, f32)>>> {
        Ok(self
            .table
            .step(&rows(cells))
            .map_err(raise)?
            .into_iter()
            .map(|belief| belief.probabilities)
            .collect())
    }
}
