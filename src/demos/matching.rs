//! Matching a file's columns and categories to a model's, by name.

use std::collections::BTreeSet;

use super::Demonstrations;
use super::track::Track;
use crate::error::{Place, Result};
use crate::space::{ActionSpace, AgentSpace, category_of};
use crate::text::listed;

impl Demonstrations {
    pub(crate) fn name_agent(&mut self, agent: usize, name: String) {
        self.tracks_mut()[agent].space.name = Some(name);
    }

    /// Puts an agent's named columns into a model's order. Returns warnings about columns and categories that the
    /// model never saw, and fails if a column that the model needs is missing.
    pub(crate) fn match_columns(&mut self, agent: usize, model: &AgentSpace) -> Result<Vec<String>> {
        let given = self.tracks[agent].space.names.clone();
        let wanted = &model.names;
        let mut warnings = Vec::new();
        let mut lacking = BTreeSet::new();
        let observations = reordering(&given.observations, &wanted.observations, &mut lacking);
        let actions = reordering(&given.actions, &wanted.actions, &mut lacking);
        if let Some(columns) = listed(lacking.iter().map(|name| format!("`{name}`"))) {
            let place = Place {
                file: self.source.clone(),
                agent: Some(self.tracks[agent].space.name_or(agent)),
                ..Place::default()
            };
            return Err(
                place.fault(format!("the model learned from the columns {columns}, which are missing"))
            );
        }
        if let Some(positions) = observations {
            let (new, unused): (Vec<_>, Vec<_>) = (given.observations.iter())
                .filter(|name| !wanted.observations.contains(name))
                .partition(|name| {
                    category_of(name).is_some_and(|(column, _)| has_column(&wanted.observations, column))
                });
            warnings.extend(
                listed(new.iter())
                    .map(|new| format!("training never saw {new}, which counts as no category")),
            );
            warnings.extend(listed(unused.iter()).map(|unused| format!("the model does not use {unused}")));
            self.tracks_mut()[agent].arrange_observations(&positions, wanted.observations.clone());
        }
        if let Some(positions) = actions {
            self.tracks_mut()[agent].arrange_actions(&positions.into_iter().flatten().collect::<Vec<_>>());
        }
        Ok(warnings)
    }

    /// Numbers an agent's named choices as the model does. Returns a warning if the model never saw some of them.
    pub(crate) fn fit_actions(&mut self, agent: usize, model: &AgentSpace) -> Option<String> {
        let track = &self.tracks[agent];
        let mut unseen = BTreeSet::new();
        let mut renumbered = Vec::new();
        let by_name = track.space.names.choices != model.names.choices
            && model.names.choices.iter().any(|names| !names.is_empty());
        for (row, action) in track.actions.chunks(track.space.actions.width()).enumerate() {
            let is_present = track.is_present(row);
            for ((index, part), &value) in model.actions.parts().enumerate().zip(action) {
                let name = || track.space.choice_name(index, value as i64);
                let model_names = model.names.choices.get(index).filter(|names| by_name && !names.is_empty());
                let number = match model_names {
                    _ if value.is_nan() || !is_present => Some(value),
                    Some(names) => {
                        names.iter().position(|known| *known == name()).map(|number| number as f32)
                    }
                    None => part.position_of(value).map(|_| value),
                };
                if number.is_none() {
                    unseen.insert(name());
                }
                if by_name {
                    renumbered.push(number.unwrap_or(f32::NAN));
                }
            }
        }
        if by_name && track.masks.is_empty() {
            let track = &mut self.tracks_mut()[agent];
            track.actions = renumbered;
            track.space.actions = model.actions.clone();
            track.space.names.choices = model.names.choices.clone();
        } else if !track.masks.is_empty() && track.space.actions != model.actions {
            self.adopt_space(agent, model);
        }
        listed(unseen.iter())
            .map(|names| format!("training never saw action {names}, which counts as unknown"))
    }
}

/// Whether any of the names is a category of this text column.
fn has_column(names: &[String], column: &str) -> bool {
    names.iter().any(|name| category_of(name).is_some_and(|(other, _)| other == column))
}

/// The position in `given` of each wanted name, or `None` if the lists are equal or either is empty. Columns that are
/// missing go into `lacking`. A category may be missing, as long as its text column is there.
fn reordering(
    given: &[String],
    wanted: &[String],
    lacking: &mut BTreeSet<String>,
) -> Option<Vec<Option<usize>>> {
    if given.is_empty() || wanted.is_empty() || given == wanted {
        return None;
    }
    let position = |name: &String| {
        let found = given.iter().position(|other| other == name);
        if found.is_none() {
            let column = category_of(name).map(|(column, _)| column);
            if !column.is_some_and(|column| has_column(given, column)) {
                lacking.insert(column.unwrap_or(name).to_owned());
            }
        }
        found
    };
    Some(wanted.iter().map(position).collect())
}

/// Picks these columns from each row. A column that is `None` is filled with 0.
fn arranged(values: &[f32], width: usize, columns: &[Option<usize>]) -> Vec<f32> {
    values
        .chunks(width)
        .flat_map(|row| columns.iter().map(|column| column.map_or(0.0, |column| row[column])))
        .collect()
}

impl Track {
    fn arrange_observations(&mut self, columns: &[Option<usize>], names: Vec<String>) {
        let width = self.space.observation_width;
        self.observations = arranged(&self.observations, width, columns);
        self.remainders = arranged(&self.remainders, width, columns);
        self.final_observations
            .iter_mut()
            .flatten()
            .for_each(|last| *last = arranged(last, width, columns).into());
        self.space.observation_width = columns.len();
        self.space.names.observations = names;
    }

    fn arrange_actions(&mut self, columns: &[usize]) {
        let parts: Vec<_> = self.space.actions.parts().collect();
        let space = &mut self.space;
        let picked: Vec<Option<usize>> = columns.iter().copied().map(Some).collect();
        self.actions = arranged(&self.actions, space.actions.width(), &picked);
        space.names.actions = columns.iter().map(|&column| space.names.actions[column].clone()).collect();
        if parts.is_empty() {
            space.actions = ActionSpace::unbounded(columns.len());
            return;
        }
        let choices = columns.iter().flat_map(|&column| parts[column].positions());
        let masks = self.masks.chunks(space.actions.choices().unwrap_or(1));
        self.masks = masks.flat_map(|mask| choices.clone().map(|choice| mask[choice])).collect();
        space.actions = ActionSpace::of_parts(
            columns.iter().map(|&column| (parts[column].start, parts[column].count)).collect(),
        );
        space.names.choices =
            columns.iter().filter_map(|&column| space.names.choices.get(column).cloned()).collect();
    }
}
