//! One agent's values at one step, by their columns.

use std::collections::BTreeMap;

use crate::demos::points::Point;
use crate::demos::{Columns, derived, movement};
use crate::env::Observation;
use crate::error::{Error, Result};
use crate::space::{Action, AgentSpace, CHANGE_IN, category_of};

/// One agent's values at one step. It must have every column that the model learned from. Other columns are ignored.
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

    /// Adds a number. NaN counts as a missing value.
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

    /// Marks as missing each tracked point that is lost by the columns' `missing` and `min_likelihood` rules, as the
    /// table reader does.
    pub(super) fn without_lost_points(&self, columns: &Columns, points: &[Point]) -> Self {
        let mut row = self.clone();
        let names: Vec<&str> = self.cells.keys().map(String::as_str).collect();
        let value = |name: &str| match self.cells.get(name) {
            Some(Cell::Number(number)) => *number,
            Some(Cell::Text(text)) => text.trim().parse().unwrap_or(f64::NAN),
            _ => f64::NAN,
        };
        for point in points {
            let likelihood = point.likelihood(&names).map_or(f64::NAN, |index| value(names[index]));
            if point.is_lost(columns, point.axes.iter().map(|axis| value(axis)), likelihood) {
                for axis in &point.axes {
                    if let Some(cell) = row.cells.get_mut(axis) {
                        *cell = Cell::Missing;
                    }
                }
            }
        }
        row
    }

    /// Puts the agent's name before the message of a mismatch.
    pub(super) fn name_agent_in(&self, error: Error) -> Error {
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
        let number = match self.cell(column)? {
            Cell::Number(number) => *number,
            Cell::Missing => f64::NAN,
            Cell::Text(text) => {
                let not_a_number =
                    |_| Error::Mismatch(format!("`{column}` is `{text}`, and must be a number"));
                text.trim().parse().map_err(not_a_number)?
            }
        };
        // A model's inputs are `f32`. A row is refused here, before a filter keeps it for the next step.
        if (number as f32).is_infinite() {
            return Err(Error::Mismatch(format!("`{column}` is {}, and must be finite", number as f32)));
        }
        Ok(number)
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
        // The teammates' values come last, and are derived from the other rows.
        let columns = &names[..names.len() - teammates * axes.len()];
        let mut values: Vec<f64> = columns.iter().map(|name| self.observed(name)).collect::<Result<_>>()?;
        let position = |row: &Self| axes.iter().map(|axis| row.value(axis)).collect::<Result<Vec<f64>>>();
        let positions: Vec<Vec<f64>> = others.map(position).collect::<Result<_>>()?;
        values.extend(derived::teammates(&position(self)?, positions.iter().map(Vec::as_slice), teammates));
        Ok(Observation::exact(&values))
    }

    /// A column's value, or the flag for `COLUMN=CATEGORY`.
    fn observed(&self, name: &str) -> Result<f64> {
        match category_of(name).filter(|_| !self.cells.contains_key(name)) {
            Some((column, category)) => {
                Ok(self.cell(column)?.text().map_or(f64::NAN, |text| f64::from(text == category)))
            }
            None => self.value(name),
        }
    }

    /// The action in the row's action columns. A choice that training never saw counts as unknown, as it does in a file.
    pub(super) fn action(&self, space: &AgentSpace) -> Result<Action> {
        let parts: Vec<_> = space.actions.parts().collect();
        let value = |index: usize| {
            let column = space.action_name(index);
            let value = match space.names.choices.get(index).filter(|names| !names.is_empty()) {
                Some(names) => {
                    let chosen = self.cell(&column)?.text();
                    let choice = names.iter().position(|name| Some(name) == chosen.as_ref());
                    choice.map_or(f32::NAN, |choice| choice as f32)
                }
                None => self.value(&column)? as f32,
            };
            let is_unknown = parts.get(index).is_some_and(|part| part.position_of(value).is_none());
            Ok(if is_unknown { f32::NAN } else { value })
        };
        let values: Vec<f32> = (0..space.actions.width()).map(value).collect::<Result<_>>()?;
        Ok(space.actions.action_of(&values))
    }

    /// The change in each movement column since the row `before`, as an action.
    pub(super) fn movement_from(
        &self,
        before: &Self,
        space: &AgentSpace,
        columns: &Columns,
    ) -> Result<Action> {
        let change = |index: usize| {
            let name = space.action_name(index);
            let column = name.strip_prefix(CHANGE_IN).unwrap_or(&name);
            let (to, from) = (self.value(column)?, before.value(column)?);
            Ok(movement::change(from, to, movement::is_longitude(column, columns)) as f32)
        };
        Ok(Action::Continuous((0..space.actions.width()).map(change).collect::<Result<_>>()?))
    }
}
