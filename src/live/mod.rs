//! Running a team on live values, given by the column names of the table that it learned from.
//!
//! ```no_run
//! use dtil::live::{Row, TableFilter};
//! # let team = dtil::Team::load("model", &dtil::Device::flex())?;
//!
//! let mut filter = TableFilter::new(&team);
//! let rows = [Row::new("ann").number("x", 3.5).text("zone", "left"), Row::new("bob").number("x", 1.0).missing("zone")];
//! for belief in filter.step(&rows)? {
//!     println!("{} is at {}", belief.agent, belief.subtask);
//! }
//! # Ok::<(), dtil::Error>(())
//! ```

mod row;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

pub use row::Row;

use crate::demos::Columns;
use crate::demos::points::{self, Point};
use crate::env::Observation;
use crate::error::{Error, Result, ensure};
use crate::inference::Filter;
use crate::model::{AgentModel, Team};
use crate::numeric::argmax;
use crate::space::{AgentSpace, ValueNames};

/// What one agent seems to be doing.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Belief {
    /// The agent's name, as its row gave it.
    pub agent: String,
    /// The name of its likeliest subtask.
    pub subtask: String,
    /// The name and the probability of each of its subtasks.
    pub probabilities: Vec<(String, f32)>,
}

/// Watches a team that learned from a table. It takes each step's rows, and derives categories, teammates and
/// movement from them, just as when the table was read. It owns its models, and its clones share them.
#[derive(Clone)]
pub struct TableFilter {
    team: Arc<Team>,
    reader: RowReader,
    acts_by_moving: bool,
    agents: BTreeMap<String, WatchedAgent>,
}

#[derive(Clone)]
struct WatchedAgent {
    filter: Filter<'static>,
    /// Where movement stands for the action: the latest step, which waits for the next row to show its action.
    pending: Option<(Observation, Row)>,
}

impl TableFilter {
    /// A filter at the start of an episode.
    pub fn new(team: &Team) -> Self {
        Self {
            team: Arc::new(team.clone()),
            reader: RowReader::new(team),
            acts_by_moving: team.agents().all(|model| model.layout().space().acts_by_moving()),
            agents: BTreeMap::new(),
        }
    }

    /// Starts a new episode.
    pub fn reset(&mut self) {
        self.agents.retain(|name, _| self.team.agent_named(name).is_some());
        for watched in self.agents.values_mut() {
            watched.filter.reset();
            watched.pending = None;
        }
    }

    /// The name and the [`Filter::warning`] of each agent that has a warning. For an agent that was not in the training
    /// data, only the current episode counts.
    pub fn warnings(&self) -> Vec<(String, String)> {
        self.agents.iter().filter_map(|(name, agent)| Some((name.clone(), agent.filter.warning()?))).collect()
    }

    /// Takes one row for each agent that is present, and returns a belief for each row. A step that is refused changes
    /// nothing.
    ///
    /// If the team learned from `movement` columns, an action is known only from the next row. Each belief is then about
    /// the previous step, and an agent's first belief is uniform.
    ///
    /// # Errors
    /// Fails where [`Team::observe`] or [`Filter::step`] does. It is also an [`Error::Mismatch`] if a row lacks an action's
    /// column, or has something other than a finite number or a missing value in a numeric one.
    pub fn step(&mut self, rows: &[Row]) -> Result<Vec<Belief>> {
        // The filters are stepped as copies, so that a step that fails leaves all of them as they were.
        let mut changed = BTreeMap::new();
        let mut beliefs = Vec::new();
        let rows = self.reader.without_lost_points(&self.team, rows)?;
        for (row, observation) in rows.iter().zip(self.reader.observe(&self.team, &rows)?) {
            let mut watched = match self.agents.get(&row.agent) {
                Some(watched) => watched.clone(),
                None => WatchedAgent::new(&*self.team.model_of(row)?),
            };
            watched
                .step(row, observation, &self.reader.columns, self.acts_by_moving)
                .map_err(|error| row.name_agent_in(error))?;
            beliefs.push(watched.belief(&row.agent));
            changed.insert(row.agent.clone(), watched);
        }
        for (name, watched) in &self.agents {
            if watched.pending.is_some() && !changed.contains_key(name) {
                let mut absent = watched.clone();
                absent.leave()?;
                changed.insert(name.clone(), absent);
            }
        }
        self.agents.append(&mut changed);
        Ok(beliefs)
    }
}

impl WatchedAgent {
    fn new(model: &dyn AgentModel) -> Self {
        Self { filter: Filter::new(model).into_owned(), pending: None }
    }

    fn step(
        &mut self,
        row: &Row,
        observation: Observation,
        columns: &Columns,
        acts_by_moving: bool,
    ) -> Result<()> {
        let space = self.filter.model().layout().space();
        if !acts_by_moving {
            let action = row.action(space)?;
            self.filter.step(&observation, &action)?;
            return Ok(());
        }
        match self.pending.replace((observation, row.clone())) {
            Some((previous_observation, previous_row)) => {
                let movement = row.movement_from(&previous_row, space, columns)?;
                self.filter.step(&previous_observation, &movement)?;
            }
            None => {
                // A first row has no movement yet, but its columns are still checked.
                row.movement_from(row, space, columns)?;
            }
        }
        Ok(())
    }

    /// Completes any pending step of an agent that is now absent. No row shows where it went, so its action is unknown.
    fn leave(&mut self) -> Result<()> {
        if let Some((observation, _)) = self.pending.take() {
            self.filter.step(&observation, &crate::Action::Unknown)?;
        }
        Ok(())
    }

    fn belief(&self, agent: &str) -> Belief {
        let layout = self.filter.model().layout();
        let probabilities = self.filter.probabilities();
        let unmerged = (0..probabilities.len()).filter(|&subtask| layout.merged_into(subtask) == subtask);
        Belief {
            agent: agent.to_owned(),
            subtask: layout.subtask_name(argmax(probabilities)),
            probabilities: unmerged
                .map(|subtask| (layout.subtask_name(subtask), probabilities[subtask]))
                .collect(),
        }
    }
}

/// Derives observations from rows, as the table reader does.
#[derive(Clone)]
struct RowReader {
    columns: Columns,
    /// A cache of each agent's tracked points, keyed by the names of its values.
    points: Vec<(ValueNames, Vec<Point>)>,
}

impl RowReader {
    fn new(team: &Team) -> Self {
        Self { columns: team.columns(), points: Vec::new() }
    }

    fn without_lost_points<'a>(&mut self, team: &Team, rows: &'a [Row]) -> Result<Cow<'a, [Row]>> {
        let Self { columns, points } = self;
        if !columns.marks_lost_points() {
            return Ok(rows.into());
        }
        let blanked = |row: &Row| {
            let space = team.space_of(row, columns)?;
            let index = points.iter().position(|(names, _)| *names == space.names).unwrap_or_else(|| {
                points.push((space.names.clone(), points::of_agent(columns, space)));
                points.len() - 1
            });
            Ok(row.without_lost_points(columns, &points[index].1))
        };
        rows.iter().map(blanked).collect()
    }

    fn observe(&self, team: &Team, rows: &[Row]) -> Result<Vec<Observation>> {
        let observe = |(index, row): (usize, &Row)| {
            ensure!(
                rows[..index].iter().all(|other| other.agent != row.agent),
                Error::Mismatch,
                "agent {} has two rows",
                row.agent
            );
            let others = rows.iter().filter(|other| other.agent != row.agent);
            let space = team.space_of(row, &self.columns)?;
            row.observation(space, others, self.columns.teammates).map_err(|error| row.name_agent_in(error))
        };
        rows.iter().enumerate().map(observe).collect()
    }
}

impl Team {
    /// What each row's agent observes, with categories and teammates derived as they were from the table. To act on
    /// an observation, make an [`Actor`](crate::model::Actor) from [`model_of`](Self::model_of) its row.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if an agent has two rows, if a row lacks a column that the model observes, if a numeric column
    /// has an infinite number or text that is not a number, or where [`model_of`](Self::model_of) fails.
    pub fn observe(&self, rows: &[Row]) -> Result<Vec<Observation>> {
        let mut reader = RowReader::new(self);
        let rows = reader.without_lost_points(self, rows)?;
        reader.observe(self, &rows)
    }

    /// The model of a row's agent: its own if the team knows its name, and otherwise that of its role.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if the team does not know the agent, has several roles, and the row names none of them.
    pub fn model_of(&self, row: &Row) -> Result<Box<dyn AgentModel>> {
        let role_model = self.role_model(self.representative(row, &self.columns())?);
        if let Some(model) = self.agent_named(&row.agent) {
            return Ok(model.clone_model());
        }
        let layout = role_model.layout().for_agent(Some(row.agent.clone()), None);
        Ok(role_model.with_layout(layout).public_model().clone_model())
    }

    fn space_of(&self, row: &Row, columns: &Columns) -> Result<&AgentSpace> {
        Ok(self.agent(self.representative(row, columns)?).layout().space())
    }

    /// The number of a row's agent in the team. For an agent that the team does not know, it is that of the first member
    /// of its role.
    fn representative(&self, row: &Row, columns: &Columns) -> Result<usize> {
        let agents = 0..self.agents().len();
        if let Some(agent) = agents.clone().find(|&agent| self.agent_name(agent) == row.agent) {
            return Ok(agent);
        }
        let role_name = row.role(columns.role.as_deref());
        let role = match self.roles() {
            [only] => Some(only),
            roles => roles.iter().find(|role| role_name.is_some() && role.name == role_name),
        };
        role.map(|role| role.members[0]).ok_or_else(|| {
            let known = crate::text::listed(agents.map(|agent| self.agent_name(agent))).unwrap_or_default();
            Error::Mismatch(format!(
                "the model has never met agent {}, and the row names none of its roles; it knows {known}",
                row.agent
            ))
        })
    }
}
