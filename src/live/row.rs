//! One agent's values at one step, by their columns.

use std::collections::BTreeMap;

use crate::demos::{Columns, derived, points};
use crate::env::Observation;
use crate::error::{Error, Result};
use crate::space::CHANGE_IN;
use crate::space::{Action, AgentSpace};

/// One agent's values at one step. It needs every column that the model learned from, and others are ignored.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub(super) agent: String,
    cells: BTreeMap<String, Cell>,
}

#[derive(Clone, Debug, PartialEq)]
enum Cell {
    Number(f64),
    Text(String),
    Missing,
}

impl Cell {
    fn text(&self) -> Option<String> {
        match self {
            Self::Number(number) => Some(number.to_string()),
            Self::Text(text) => Some(text.clone()),
            Self::Missing => None,
        }
    }
}

impl Row {
    /// An empty row of the agent with this name, or with this number where agents have no names.
    pub fn new(agent: impl ToString) -> Self {
        Self { agent: agent.to_string(), cells: BTreeMap::new() }
    }

    /// Adds a number. NaN is a missing one.
    pub fn number(self, column: impl Into<String>, value: f64) -> Self {
        self.with(column.into(), if value.is_nan() { Cell::Missing } else { Cell::Number(value) })
    }

    /// Adds a category, a named action or a role.
    pub fn text(self, column: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(column.into(), Cell::Text(value.into()))
    }

    /// Says that a column has no value at this step.
    pub fn missing(self, column: impl Into<String>) -> Self {
        self.with(column.into(), Cell::Missing)
    }

    fn with(mut self, column: String, cell: Cell) -> Self {
        self.cells.insert(column, cell);
        self
    }

    /// The row without the values that `missing` and `min_likelihood` call lost, as a table would be read.
    pub(super) fn without_lost_points(&self, columns: &Columns, space: &AgentSpace) -> Self {
        let mut row = self.clone();
        let names: Vec<&str> = self.cells.keys().map(String::as_str).collect();
        let value = |name: &str| match self.cells.get(name) {
            Some(Cell::Number(number)) => *number,
            Some(Cell::Text(text)) => text.trim().parse().unwrap_or(f64::NAN),
            _ => f64::NAN,
        };
        for point in points::of_agent(columns, space) {
            let likelihood = point.likelihood(&names).map_or(f64::NAN, |index| value(names[index]));
            if point.is_lost(columns, point.axes.iter().map(|axis| value(axis)), likelihood) {
                point
                    .axes
                    .iter()
                    .filter(|axis| self.cells.contains_key(*axis))
                    .for_each(|axis| drop(row.cells.insert(axis.clone(), Cell::Missing)));
            }
        }
        row
    }

    pub(super) fn blame(&self, error: Error) -> Error {
        match error {
            Error::Mismatch(cause) => Error::Mismatch(format!("agent {}: {cause}", self.agent)),
            other => other,
        }
    }

    fn cell(&self, column: &str) -> Result<&Cell> {
        self.cells.get(column).ok_or_else(|| {
            Error::Mismatch(format!("the model learned from the column `{column}`, which the row lacks"))
        })
    }

    fn value(&self, column: &str) -> Result<f64> {
        match self.cell(column)? {
            Cell::Number(number) if number.is_infinite() => {
                Err(Error::Mismatch(format!("`{column}` is {number}, and must be finite")))
            }
            Cell::Number(number) => Ok(*number),
            Cell::Missing => Ok(f64::NAN),
            Cell::Text(text) => text
                .trim()
                .parse()
                .map_err(|_| Error::Mismatch(format!("`{column}` is `{text}`, and must be a number"))),
        }
    }

    pub(super) fn role(&self, column: Option<&str>) -> Option<String> {
        self.cells.get(column.unwrap_or("role")).map(|cell| cell.text().unwrap_or_default())
    }

    pub(super) fn observation<'a>(
        &self,
        space: &AgentSpace,
        others: impl Iterator<Item = &'a Self>,
        teammates: usize,
    ) -> Result<Observation> {
        let names: Vec<String> =
            (0..space.observation_width).map(|index| space.observation_name(index)).collect();
        let axes = derived::teammate_axes(&names, teammates);
        let own = &names[..names.len() - teammates * axes.len()];
        let mut values: Vec<f64> = own.iter().map(|name| self.observed(name)).collect::<Result<_>>()?;
        let position = |row: &Self| axes.iter().map(|axis| row.value(axis)).collect::<Result<Vec<f64>>>();
        let positions: Vec<Vec<f64>> = others.map(position).collect::<Result<_>>()?;
        values.extend(derived::teammates(&position(self)?, positions.iter().map(Vec::as_slice), teammates));
        Ok(Observation::exact(&values))
    }

    /// A column's value, or the flag for `COLUMN=CATEGORY`.
    fn observed(&self, name: &str) -> Result<f64> {
        match name.split_once('=').filter(|_| !self.cells.contains_key(name)) {
            Some((column, category)) => {
                Ok(self.cell(column)?.text().map_or(f64::NAN, |text| f64::from(text == category)))
            }
            None => self.value(name),
        }
    }

    /// A choice that training never saw is unknown, as it is in a file.
    pub(super) fn action(&self, space: &AgentSpace) -> Result<Action> {
        let parts: Vec<_> = space.actions.parts().collect();
        let value = |index: usize| {
            let column = space.action_name(index);
            let value = match space.names.choices.get(index).filter(|names| !names.is_empty()) {
                Some(names) => {
                    let chosen = self.cell(&column)?.text();
                    names
                        .iter()
                        .position(|name| Some(name) == chosen.as_ref())
                        .map_or(f32::NAN, |choice| choice as f32)
                }
                None => self.value(&column)? as f32,
            };
            Ok(if parts.get(index).is_some_and(|part| part.position_of(value).is_none()) {
                f32::NAN
            } else {
                value
            })
        };
        Ok(space.actions.action_of(&(0..space.actions.width()).map(value).collect::<Result<Vec<f32>>>()?))
    }

    pub(super) fn movement_from(&self, before: &Self, space: &AgentSpace) -> Result<Action> {
        let change = |index: usize| {
            let name = space.action_name(index);
            let column = name.strip_prefix(CHANGE_IN).unwrap_or(&name);
            Ok((self.value(column)? - before.value(column)?) as f32)
        };
        Ok(Action::Continuous((0..space.actions.width()).map(change).collect::<Result<_>>()?))
    }
}
