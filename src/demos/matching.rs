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

    /// Puts an agent's named values into a model's order, and returns warnings of what the model never saw.
    pub(crate) fn match_columns(&mut self, agent: usize, model: &AgentSpace) -> Result<Vec<String>> {
        let (own, wanted) = (self.tracks[agent].space.names.clone(), &model.names);
        let differs =
            |own: &[String], wanted: &[String]| !own.is_empty() && !wanted.is_empty() && own != wanted;
        let (mut warnings, mut lacking) = (Vec::new(), BTreeSet::new());
        let has_column = |names: &[String], column: &str| {
            names.iter().any(|name| category_of(name).is_some_and(|(own, _)| own == column))
        };
        let mut positions = |own: &[String], wanted: &[String]| -> Vec<Option<usize>> {
            let position = |name: &String| {
                let found = own.iter().position(|own| own == name);
                match category_of(name) {
                    Some((column, _)) if found.is_none() && !has_column(own, column) => {
                        lacking.insert(column.to_owned())
                    }
                    None if found.is_none() => lacking.insert(name.clone()),
                    _ => false,
                };
                found
            };
            wanted.iter().map(position).collect()
        };
        let observations = differs(&own.observations, &wanted.observations)
            .then(|| positions(&own.observations, &wanted.observations));
        let actions =
            differs(&own.actions, &wanted.actions).then(|| positions(&own.actions, &wanted.actions));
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
            let (new, unused): (Vec<_>, Vec<_>) = (own.observations.iter())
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

    /// Numbers an agent's named choices as a model of its shape does, and warns of any that the model never saw.
    pub(crate) fn fit_actions(&mut self, agent: usize, model: &AgentSpace) -> Option<String> {
        let own = self.tracks[agent].space.clone();
        let (mut new, mut renumbered) = (BTreeSet::new(), Vec::new());
        let by_name = own.names.choices != model.names.choices
            && model.names.choices.iter().any(|names| !names.is_empty());
        for action in self.tracks[agent].actions.chunks(own.actions.width()).zip(0..) {
            let is_present = self.tracks[agent].is_present(action.1);
            for ((index, part), &value) in model.actions.parts().enumerate().zip(action.0) {
                let name = || own.choice_name(index, value as i64);
                let number = match model.names.choices.get(index).filter(|names| by_name && !names.is_empty())
                {
                    _ if value.is_nan() || !is_present => Some(value),
                    Some(names) => {
                        names.iter().position(|known| *known == name()).map(|number| number as f32)
                    }
                    None => part.position_of(value).map(|_| value),
                };
                new.extend(number.is_none().then(name));
                renumbered.extend(by_name.then(|| number.unwrap_or(f32::NAN)));
            }
        }
        let track = &self.tracks[agent];
        if by_name && track.masks.is_empty() {
            let track = &mut self.tracks_mut()[agent];
            track.actions = renumbered;
            track.space.actions = model.actions.clone();
            track.space.names.choices = model.names.choices.clone();
        } else if !track.masks.is_empty() && own.actions != model.actions {
            self.adopt_space(agent, model);
        }
        listed(new.iter()).map(|new| format!("training never saw action {new}, which counts as unknown"))
    }
}

/// The given columns of each row. One that is `None` is 0.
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
        self.finals.iter_mut().flatten().for_each(|last| *last = arranged(last, width, columns).into());
        self.space.observation_width = columns.len();
        self.space.names.observations = names;
    }

    fn arrange_actions(&mut self, columns: &[usize]) {
        let parts: Vec<_> = self.space.actions.parts().collect();
        let space = &mut self.space;
        let all: Vec<Option<usize>> = columns.iter().copied().map(Some).collect();
        self.actions = arranged(&self.actions, space.actions.width(), &all);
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
