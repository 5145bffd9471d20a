//! Builds one agent's [`Track`] from its rows.

use std::collections::{BTreeMap, HashMap};

use super::columns::Columns;
use super::derived;
use super::movement::Movement;
use super::part::Part;
use super::placing::masked_choice;
use super::sheet::{Row, Sheet};
use crate::demos::source::as_whole;
use crate::demos::track::{Entry, Track};
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::numeric::{one_hot, remainder};
use crate::space::{ActionSpace, ValueNames};

pub(super) struct Filling {
    pub track: Track,
    /// The fields that the agent observes.
    observed: Vec<usize>,
    /// The fields of its action or its movement.
    acted: Vec<usize>,
    /// Set if the action is the change in the `acted` fields.
    pub movement: Option<Movement>,
    /// Whether the track also stores what `f32` rounds away from each observation.
    keeps_remainders: bool,
    /// Maps an index in [`Sheet::subtasks`] to this agent's number for that subtask.
    labels: HashMap<usize, usize>,
}

impl Filling {
    /// An empty track with the agent's spaces. `rows` are its rows that have values, and `rank` is its index in the
    /// team.
    pub fn new(sheet: &Sheet, rows: &[&Row], rank: usize, columns: &Columns) -> Result<Self> {
        let at_first_row = |error: Error| error.within(sheet.place(rows[0]));
        let has_field = sheet.own_fields.get(&rows[0].agent);
        let has_value = |field: &usize| rows.iter().any(|row| !sheet.values(row)[*field].is_nan());
        let has_known_action =
            sheet.range(Part::Discrete).chain(sheet.range(Part::Continuous)).any(|field| has_value(&field));
        // People may write `?` across a whole row, even in other agents' columns. So it makes an observed field the
        // agent's only if every row has it, and an action's field only if the agent has no known action.
        let is_marked = |part: Part, field: usize| match part {
            Part::Observation => rows.iter().all(|row| sheet.is_unknown(row, field)),
            Part::Discrete | Part::Continuous => {
                !has_known_action && rows.iter().any(|row| sheet.is_unknown(row, field))
            }
            _ => false,
        };
        let fields = |part: Part| -> Vec<usize> {
            let mut fields: Vec<usize> = sheet
                .range(part)
                .filter(|&field| has_field.is_none_or(|has_field| has_field[field]))
                .collect();
            let is_filled = |field: &usize| has_value(field) || is_marked(part, *field);
            // In the native layout, an agent with fewer values than another leaves the rest empty.
            if sheet.is_native && part == Part::Observation {
                fields.truncate(fields.iter().rposition(is_filled).map_or(0, |last| last + 1));
            } else if sheet.is_native && fields.iter().any(is_filled)
                || part == Part::Mask
                || !fields.iter().any(is_filled)
            {
                fields.retain(is_filled);
            }
            fields
        };
        let [observed, discrete, continuous, movement, masks] =
            [Part::Observation, Part::Discrete, Part::Continuous, Part::Movement, Part::Mask].map(fields);
        ensure!(
            discrete.is_empty() || continuous.is_empty(),
            |cause| at_first_row(Error::data(cause)),
            "the agent fills both `action` and `action_0`; use the first for discrete actions, or the second for continuous ones"
        );
        let name = |field: &usize| sheet.fields[*field].name.clone();
        let mut names = ValueNames::default();
        for field in observed.iter().map(|&field| &sheet.fields[field]) {
            if field.categories.is_empty() {
                names.observations.push(field.name.clone());
            }
            for category in &field.categories {
                names.observations.push(format!("{}={category}", field.name));
            }
        }
        let axes: Vec<String> = sheet.range(Part::Position).map(|field| name(&field)).collect();
        names.observations.extend(derived::teammate_names(&axes, columns.teammates));
        let is_discrete = !discrete.is_empty();
        let moves = !sheet.range(Part::Movement).is_empty();
        let acted = if moves && movement.is_empty() {
            sheet.range(Part::Movement).collect()
        } else {
            [discrete, continuous, movement].concat()
        };
        ensure!(
            !acted.is_empty(),
            |cause| at_first_row(Error::data(cause)),
            "the actions have no values; write `?` for an action that is not known"
        );
        names.actions = acted
            .iter()
            .map(|field| if moves { [crate::space::CHANGE_IN, &name(field)].concat() } else { name(field) })
            .collect();
        if acted.iter().any(|&field| !sheet.fields[field].categories.is_empty()) {
            names.choices = acted.iter().map(|&field| sheet.fields[field].categories.clone()).collect();
        }

        let mut track =
            Track::unsettled(names.observations.len(), acted.len(), is_discrete.then_some(masks.len()))
                .map_err(at_first_row)?;
        if acted.len() > 1 && is_discrete && !masks.is_empty() {
            track.space.actions =
                masked_parts(masks.iter().map(|&field| &sheet.fields[field].name[..]), acted.len())
                    .map_err(at_first_row)?;
        }
        // Default names, such as `obs_0`, are not stored.
        let is_numbered = |names: &[String], stems: &[&str]| {
            let is_default = |(index, name): (usize, &String)| {
                stems.iter().any(|stem| *name == format!("{stem}_{index}") || *name == "action")
            };
            names.iter().enumerate().all(is_default)
        };
        if is_numbered(&names.observations, &["obs"]) {
            names.observations.clear();
        }
        if is_numbered(&names.actions, &["action", "choice"]) {
            names.actions.clear();
        }
        track.space.names = names;
        track.space.name =
            Some(sheet.agents.list[rows[0].agent].clone()).filter(|name| *name != rank.to_string());
        track.space.role = role_of(sheet, rows)?;
        let (labels, subtask_names) = labels_of(sheet, rows).map_err(at_first_row)?;
        track.subtask_names = subtask_names;
        let column = |field: usize| rows.iter().map(move |row| sheet.values(row)[field]);
        let keeps_remainders =
            observed.iter().any(|&field| derived::needs_remainders(column(field), rows.len()));
        let movement = moves.then(|| Movement::new(sheet, rows, &acted, columns));
        Ok(Self { track, observed, acted, movement, keeps_remainders, labels })
    }

    /// A row's observation, with categories one-hot encoded, followed by the teammates' relative positions.
    pub fn observation(&self, sheet: &Sheet, row: &Row, teammates: &[f64]) -> Vec<f64> {
        let mut values = Vec::with_capacity(self.track.space.observation_width);
        for &field in &self.observed {
            let value = sheet.values(row)[field];
            let categories = sheet.fields[field].categories.len();
            match categories {
                0 => values.push(value),
                _ if value.is_nan() => values.resize(values.len() + categories, f64::NAN),
                _ => values.extend(one_hot(value as usize, categories).map(f64::from)),
            }
        }
        values.extend_from_slice(teammates);
        values
    }

    /// Adds a step, with its movement if that is the action.
    pub fn push(
        &mut self,
        sheet: &Sheet,
        row: &Row,
        movement: Option<&[f32]>,
        teammates: &[f64],
    ) -> Result<()> {
        let exact = self.observation(sheet, row, teammates);
        let values = sheet.values(row);
        let observation: Vec<f32> = exact.iter().map(|&value| value as f32).collect();
        let remainders: Vec<f32> =
            exact.iter().filter(|_| self.keeps_remainders).map(|&value| remainder(value)).collect();
        let recorded = || self.acted.iter().map(|&field| values[field] as f32).collect();
        let action: Vec<f32> = movement.map_or_else(recorded, <[f32]>::to_vec);
        let mask: Vec<bool> = sheet
            .part(row, Part::Mask)
            .iter()
            .filter(|open| !open.is_nan())
            .map(|&open| open == 1.0)
            .collect();
        let position = &values[sheet.range(Part::Position)];
        let entry = Entry {
            observation: &observation,
            remainders: Some(&remainders[..]).filter(|remainders| !remainders.is_empty()),
            action: &action,
            subtask: row.subtask.map(|name| self.labels[&name]),
            mask: Some(&mask[..]).filter(|mask| !mask.is_empty()),
            reward: sheet.part(row, Part::Reward).first().map(|&reward| reward as f32),
            position: position.first().map(|&across| [across, position.get(1).copied().unwrap_or(0.0)]),
            line: Some(row.line),
            time: sheet.is_aligned.then(|| (row.written_time(), row.own_time)),
        };
        self.track.push(Some(entry)).map_err(|error| error.within(sheet.place(row)))
    }
}

/// The space of a multi-discrete action, with each part's range taken from the names of the mask columns.
fn masked_parts<'a>(names: impl Iterator<Item = &'a str>, parts: usize) -> Result<ActionSpace> {
    let mut ranges: Vec<(i64, usize)> = Vec::new();
    for name in names {
        let count = ranges.len();
        match (masked_choice(name), ranges.last_mut()) {
            (Some((part, action)), _) if part == count => ranges.push((action, 1)),
            (Some((part, action)), Some((start, length)))
                if part + 1 == count && action.checked_sub(*start) == Some(*length as i64) =>
            {
                *length += 1
            }
            _ => {
                return Err(Error::data(format!(
                    "for an action of several parts, masks are `mask_PART_ACTION`, in order; `{name}` is not the next"
                )));
            }
        }
    }
    ensure!(
        ranges.len() == parts,
        Error::data,
        "there are masks for {} of the action's {parts} parts",
        ranges.len()
    );
    Ok(ActionSpace::of_parts(ranges))
}

/// An agent's role, which must be the same in every row that gives one. It is an empty name if there is a role column
/// but no row fills it.
fn role_of(sheet: &Sheet, rows: &[&Row]) -> Result<Option<String>> {
    let mut named = rows
        .iter()
        .filter_map(|&row| Some((&sheet.roles.list[row.role?], row)))
        .filter(|(role, _)| !role.is_empty());
    let Some((role, first)) = named.next() else { return Ok(rows[0].role.map(|_| String::new())) };
    match named.find(|(other, _)| *other != role) {
        Some((other, row)) => Err(sheet.place(row).fault(format!(
            "the agent's role is `{other}` here, and `{role}` on line {}; an agent has one role, so give it another name for each",
            first.line
        ))),
        None => Ok(Some(role.clone())),
    }
}

/// Numbers the subtasks that the rows use. It returns a map from indices in [`Sheet::subtasks`] to those numbers, and
/// the subtasks' names, sorted. Labels that are all small integers are their own numbers, and have no names.
fn labels_of(sheet: &Sheet, rows: &[&Row]) -> Result<(HashMap<usize, usize>, Vec<String>)> {
    let mut used: BTreeMap<&str, (usize, &Row)> = BTreeMap::new();
    for (name, &row) in rows.iter().filter_map(|row| Some((row.subtask?, row))) {
        used.entry(&sheet.subtasks.list[name]).or_insert((name, row));
    }
    let is_number = |name: &&str| {
        name.parse::<f64>().is_ok_and(f64::is_finite) && (as_whole(name).is_some() || name.contains('.'))
    };
    let is_small = |name: &&str| name.parse::<usize>().is_ok_and(|number| number < limits::SUBTASKS);
    if used.keys().all(is_small) && used.keys().all(is_number) {
        let numbers = used.into_iter().map(|(text, (name, _))| (name, text.parse().unwrap_or_default()));
        return Ok((numbers.collect(), Vec::new()));
    }
    let is_code = |name: &&str| as_whole(name).is_some_and(|number| number >= 0);
    if used.keys().all(is_number)
        && let Some((text, (_, row))) = used.iter().find(|(name, _)| !is_code(name))
    {
        return Err(sheet
            .place(row)
            .fault(format!("subtask {text} must be a name, or a whole number from 0")));
    }
    limits::check("subtasks", used.len(), limits::SUBTASKS)?;
    let names = used.keys().map(|&name| name.into()).collect();
    Ok((used.into_values().enumerate().map(|(rank, (name, _))| (name, rank)).collect(), names))
}
