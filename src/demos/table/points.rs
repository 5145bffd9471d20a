//! The points that a tracker follows, each with a column for every axis.

use super::columns::Columns;
use super::part::Part;
use crate::space::{AgentSpace, CHANGE_IN};
use crate::text::plain_name;

/// What trackers call the column that has their confidence in a point.
const LIKELIHOODS: [&str; 5] = ["likelihood", "confidence", "conf", "probability", "score"];

/// Values that are lost together.
#[derive(Clone)]
pub(crate) struct Point {
    /// The names of its columns.
    pub axes: Vec<String>,
    /// Whether it is a location. Otherwise it is a single value of any kind, and 0 never means that it is lost.
    pub is_place: bool,
}

fn words(name: &str) -> Vec<String> {
    plain_name(name).split('_').map(String::from).collect()
}

/// The indices of each group of names that differ only in a word `x`, `y` and perhaps `z`, such as `nose_x` and
/// `nose_y`.
pub(crate) fn body_points(names: &[impl AsRef<str>]) -> Vec<Vec<usize>> {
    let words: Vec<Vec<String>> = names.iter().map(|name| words(name.as_ref())).collect();
    let point = |name: &Vec<String>| {
        let column = |axis: &str| {
            with_axis(name, axis).and_then(|wanted| words.iter().position(|other| *other == wanted))
        };
        Some([column("x")?, column("y")?].into_iter().chain(column("z")).collect())
    };
    words.iter().filter_map(point).collect()
}

/// The words of a name, with `axis` in place of the last `x`. It is `None` if there is no `x`.
fn with_axis(words: &[String], axis: &str) -> Option<Vec<String>> {
    let place = words.iter().rposition(|word| word == "x")?;
    let mut wanted = words.to_vec();
    wanted[place] = axis.into();
    Some(wanted)
}

/// The points among some columns: the body points, the position, and then each other value alone.
pub(super) fn among<'a>(columns: impl Iterator<Item = (Part, &'a str)> + Clone) -> Vec<Point> {
    let names_of = |parts: &[Part]| -> Vec<&str> {
        let mut seen = std::collections::HashSet::new();
        columns
            .clone()
            .filter(|(part, name)| parts.contains(part) && seen.insert(*name))
            .map(|(_, name)| name)
            .collect()
    };
    let names = names_of(&[Part::Observation, Part::Movement, Part::Position]);
    let position = names_of(&[Part::Position]);
    let mut places: Vec<Vec<&str>> = body_points(&names)
        .into_iter()
        .map(|point| point.into_iter().map(|axis| names[axis]).collect())
        .collect();
    if !position.is_empty() && !places.iter().any(|place| place.contains(&position[0])) {
        places.push(position);
    }
    let placed = places.concat();
    let moved = names_of(&[Part::Movement]);
    let point = |axes: Vec<&str>, is_place: bool| Point {
        axes: axes.into_iter().map(String::from).collect(),
        is_place,
    };
    // A single movement column is a location in one dimension.
    let alone =
        names.iter().filter(|name| !placed.contains(name)).map(|name| point(vec![name], moved == [*name]));
    places.into_iter().map(|axes| point(axes, true)).chain(alone).collect()
}

/// The points of an agent that a model learned from a table with these columns.
pub(crate) fn of_agent(columns: &Columns, space: &AgentSpace) -> Vec<Point> {
    let observed = space.names.observations.iter().map(|name| (Part::Observation, &name[..]));
    let moved =
        space.names.actions.iter().filter_map(|name| Some((Part::Movement, name.strip_prefix(CHANGE_IN)?)));
    let position = columns.position_or_movement().iter().map(|name| (Part::Position, &name[..]));
    among(observed.chain(moved).chain(position))
}

impl Point {
    /// The index in `names` of the point's likelihood: its own column, such as `nose_likelihood`, or else one that all
    /// points share. Only a location has one.
    pub fn likelihood(&self, names: &[&str]) -> Option<usize> {
        let first_axis = words(self.axes.first().filter(|_| self.is_place)?);
        let wanted = LIKELIHOODS
            .iter()
            .filter_map(|word| Some(with_axis(&first_axis, word)?.join("_")))
            .chain(LIKELIHOODS.map(String::from));
        let names: Vec<String> = names.iter().map(|name| plain_name(name)).collect();
        wanted.into_iter().find_map(|wanted| names.iter().position(|name| *name == wanted))
    }

    /// Whether the point is lost, by `columns.missing` or `columns.min_likelihood`. `values` are its coordinates, and
    /// `likelihood` is NaN if it has none.
    pub fn is_lost(
        &self,
        columns: &Columns,
        mut values: impl Iterator<Item = f64> + Clone,
        likelihood: f64,
    ) -> bool {
        let means_lost = |value: f64| columns.missing.contains(&value) && (self.is_place || value != 0.0);
        columns.min_likelihood.is_some_and(|least| likelihood < least)
            || columns.infinity_is_lost() && values.clone().any(f64::is_infinite)
            || values.all(means_lost)
    }
}
