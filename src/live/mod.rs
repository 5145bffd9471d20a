//! Live values, by the columns of the table that a team learned from.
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

use crate::env::Observation;
use crate::error::{Error, Result, ensure};
use crate::inference::Filter;
use crate::model::{AgentModel, Team};
use crate::numeric::argmax;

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
/// movement as the reader did. It owns its models, and its clones share them.
#[derive(Clone)]
pub struct TableFilter {
    team: Arc<Team>,
    agents: BTreeMap<String, Watched>,
}

#[derive(Clone)]
struct Watched {
    filter: Filter<'static>,
    /// Under `movement`, the latest step, whose action the next row will show.
    pending: Option<(Observation, Row)>,
}

impl TableFilter {
    /// A filter at the start of an episode.
    pub fn new(team: &Team) -> Self {
        Self { team: Arc::new(team.clone()), agents: BTreeMap::new() }
    }

    /// Starts a new episode.
    pub fn reset(&mut self) {
        self.agents.retain(|name, _| self.team.agent_named(name).is_some());
        for watched in self.agents.values_mut() {
            watched.filter.reset();
            watched.pending = None;
        }
    }

    /// Each agent's [`Filter::warning`], by its name. An agent that the team never met starts afresh in each episode.
    pub fn warnings(&self) -> Vec<(String, String)> {
        self.agents.iter().filter_map(|(name, own)| Some((name.clone(), own.filter.warning()?))).collect()
    }

    /// Takes one row for each agent that is there, and returns a belief for each. A step that is refused changes
    /// nothing.
    ///
    /// Under `movement`, an action is known only from the next row, so each belief is about the step before, and
    /// an agent's first is even.
    pub fn step(&mut self, rows: &[Row]) -> Result<Vec<Belief>> {
        let (mut changed, mut beliefs) = (BTreeMap::new(), Vec::new());
        let rows = self.team.without_lost_points(rows)?;
        for (row, observation) in rows.iter().zip(self.team.observe(&rows)?) {
            let mut watched = match self.agents.get(&row.agent) {
                Some(watched) => watched.clone(),
                None => {
                    Watched { filter: Filter::new(&*self.team.model_of(row)?).into_owned(), pending: None }
                }
            };
            watched.step(row, observation, self.team.moves()).map_err(|error| row.blame(error))?;
            let (layout, shares) = (watched.filter.model().layout(), watched.filter.probabilities());
            let own = (0..shares.len()).filter(|&subtask| layout.merged_into(subtask) == subtask);
            let probabilities = own.map(|subtask| (layout.subtask_name(subtask), shares[subtask])).collect();
            beliefs.push(Belief {
                agent: row.agent.clone(),
                subtask: layout.subtask_name(argmax(shares)),
                probabilities,
            });
            changed.insert(row.agent.clone(), watched);
        }
        for (_, absent) in self.agents.iter_mut().filter(|(name, _)| !changed.contains_key(*name)) {
            absent.leave()?;
        }
        self.agents.append(&mut changed);
        Ok(beliefs)
    }
}

impl Watched {
    fn step(&mut self, row: &Row, observation: Observation, moves: bool) -> Result<()> {
        let space = self.filter.model().layout().space();
        if !moves {
            let action = row.action(space)?;
            return self.filter.step(&observation, &action).map(drop);
        }
        let before = self.pending.replace((observation, row.clone()));
        let movement = row.movement_from(before.as_ref().map_or(row, |(_, before)| before), space)?;
        before.map_or(Ok(()), |(seen, _)| self.filter.step(&seen, &movement).map(drop))
    }

    /// Where an agent went from its last row before an absence is unknown.
    fn leave(&mut self) -> Result<()> {
        self.pending
            .take()
            .map_or(Ok(()), |(seen, _)| self.filter.step(&seen, &crate::Action::Unknown).map(drop))
    }
}

impl Team {
    /// What each row's agent observes, with categories and teammates derived as they were from the table. An
    /// [`Actor`](crate::model::Actor) of [`model_of`](Self::model_of) that row can act on it.
    pub fn observe(&self, rows: &[Row]) -> Result<Vec<Observation>> {
        let rows = self.without_lost_points(rows)?;
        let observe = |(index, row): (usize, &Row)| {
            ensure!(
                rows[..index].iter().all(|other| other.agent != row.agent),
                Error::Mismatch,
                "agent {} has two rows",
                row.agent
            );
            let others = rows.iter().filter(|other| other.agent != row.agent);
            row.observation(
                self.agent(self.stand_in(row)?).layout().space(),
                others,
                self.columns().teammates,
            )
            .map_err(|error| row.blame(error))
        };
        rows.iter().enumerate().map(observe).collect()
    }

    fn without_lost_points<'a>(&self, rows: &'a [Row]) -> Result<Cow<'a, [Row]>> {
        let columns = self.columns();
        if columns.missing.is_empty() && columns.min_likelihood.is_none() {
            return Ok(rows.into());
        }
        rows.iter()
            .map(
                |row| Ok(row.without_lost_points(&columns, self.agent(self.stand_in(row)?).layout().space())),
            )
            .collect()
    }

    /// The model of a row's agent: its own if the team knows its name, and otherwise that of its role.
    pub fn model_of(&self, row: &Row) -> Result<Box<dyn AgentModel>> {
        let model = self.role_model(self.stand_in(row)?);
        Ok(match self.agent_named(&row.agent) {
            Some(own) => own.clone_model(),
            None => model
                .with_layout(model.layout().for_agent(Some(row.agent.clone()), None))
                .outward()
                .clone_model(),
        })
    }

    fn stand_in(&self, row: &Row) -> Result<usize> {
        if let Some(own) = (0..self.agents().len()).find(|&agent| self.agent_name(agent) == row.agent) {
            return Ok(own);
        }
        let named = row.role(self.columns().role.as_deref());
        let role =
            self.roles().iter().find(|role| self.roles().len() == 1 || named.is_some() && role.name == named);
        role.map(|role| role.members[0]).ok_or_else(|| {
            let known = crate::text::listed((0..self.agents().len()).map(|agent| self.agent_name(agent)))
                .unwrap_or_default();
            Error::Mismatch(format!(
                "the model has never met agent {}, and the row names none of its roles; it knows {known}",
                row.agent
            ))
        })
    }

    fn moves(&self) -> bool {
        self.agents().all(|model| model.layout().space().acts_by_moving())
    }
}
