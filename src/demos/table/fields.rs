//! The values that a row may have, and how each is read from its cell.

use std::collections::HashMap;

use super::part::Part;
use super::placing::View;
use super::survey::{Contents, MOST_CATEGORIES, Survey};
use crate::demos::source::Cell;
use crate::error::{Error, Result, ensure};

pub(super) struct Field {
    pub part: Part,
    pub name: String,
    /// For a column of text, its categories in order. The value is then a position among them.
    pub categories: Vec<String>,
    /// Whether several agents of a wide table take it from one column.
    pub is_shared: bool,
}

/// What identifies a field across tables. The parts from `Reward` on have one column each, so their names are ignored:
/// one file's `done` is another's `terminated`.
pub(super) fn key_of(part: Part, name: &str) -> (u8, &str) {
    (part as u8, if part >= Part::Reward { "" } else { name })
}

impl Field {
    /// The fields of all tables together, in the order of their parts.
    pub fn of_tables(placed: &[(Vec<View>, Survey<'_>)]) -> Result<Vec<Self>> {
        let mut merged: Vec<(Part, &String, Contents)> = Vec::new();
        let mut indices = HashMap::new();
        for (views, survey) in placed {
            let used = views.iter().flat_map(|view| &view.used);
            for column in used.filter(|column| column.part >= Part::Observation) {
                let index = *indices.entry(key_of(column.part, &column.name)).or_insert(merged.len());
                if index == merged.len() {
                    merged.push((column.part, &column.name, Contents::default()));
                }
                let (_, _, contents) = &mut merged[index];
                contents.absorb(survey.column(column.position)?);
            }
        }
        merged.sort_by_key(|(part, ..)| *part);
        let is_shared = |part: Part, name: &String| {
            let (views, _) = &placed[0];
            let position = |view: &View| {
                view.used_as(part).find(|column| column.name == *name).map(|column| column.position)
            };
            views.len() > 1 && position(&views[0]).is_some() && position(&views[0]) == position(&views[1])
        };
        let field = |(part, name, contents): (Part, &String, Contents)| {
            let is_text = contents.is_text() && matches!(part, Part::Observation | Part::Discrete);
            ensure!(
                !is_text || contents.values.len() <= MOST_CATEGORIES,
                Error::data,
                "column `{name}` holds text with over {MOST_CATEGORIES} different values, which are too many for categories"
            );
            let categories = if is_text { contents.values.into_iter().collect() } else { Vec::new() };
            Ok(Self { part, name: name.clone(), is_shared: is_shared(part, name), categories })
        };
        merged.into_iter().map(field).collect()
    }

    /// The value of a cell, or NaN if it is empty. `mark` is the decimal mark. With `infinity_is_lost`, an infinite
    /// value is accepted, to be blanked later along with the rest of its point.
    pub fn read(&self, cell: Cell<'_>, mark: Option<char>, infinity_is_lost: bool) -> Result<f64, String> {
        if !self.categories.is_empty() {
            let name = cell.name();
            let position = self.categories.binary_search_by(|category| category[..].cmp(&name));
            return Ok(position.map_or(f64::NAN, |position| position as f64));
        }
        let value = cell.number(mark)?;
        let is_flag =
            matches!(self.part, Part::Mask | Part::Terminated | Part::Truncated | Part::Won | Part::Waiting);
        ensure!(
            !is_flag || value.is_nan() || value == 0.0 || value == 1.0,
            String::from,
            "it is {value}, and must be true or false"
        );
        ensure!(
            matches!(self.part, Part::Reward | Part::Likelihood)
                || !(value as f32).is_infinite()
                || infinity_is_lost && value.is_infinite(),
            String::from,
            "`{}` is infinite, and must be a finite number or empty; if it means lost, put `missing = [inf]` in a columns file",
            cell.text()
        );
        ensure!(
            self.part != Part::Discrete || value.is_nan() || value.fract() == 0.0,
            String::from,
            "action {value} is not a whole number; continuous actions go in `action_0`…, or under `actions` in a columns file"
        );
        Ok(value)
    }
}
