//! The layout of the pickles that DTIL's authors publish: a dict of `[episode][agent][step]` lists.

use super::pickle::{Id, Pickle, Value};
use super::track::{Entry, Track};
use super::{Demonstrations, Header};
use crate::error::{Error, Place, Result, ensure};
use crate::limits;
use crate::text::counted;

/// A list, an array or a number, anywhere in the file.
#[derive(Clone, Copy)]
enum Node<'a> {
    Missing,
    /// A value, and whether it was a float.
    Number(f32, bool),
    /// All the values in the file, and which of them are the list's items.
    List(&'a [Value<'a>], &'a [Id]),
    /// A shape, its values, and whether they were floats.
    Array(&'a [usize], &'a [f32], bool),
    Other,
}

impl<'a> Node<'a> {
    fn new(values: &'a [Value<'a>], id: Id) -> Self {
        match &values[id] {
            Value::None => Self::Missing,
            Value::Number { value, float } => Self::Number(*value as f32, *float),
            Value::Long(value) => Self::Number(*value as f32, false),
            Value::List(items) | Value::Objects(items) => Self::List(values, items),
            Value::Array(array) => Self::Array(&array.shape, &array.values, array.float),
            _ => Self::Other,
        }
    }

    fn len(self) -> usize {
        match self {
            Self::List(_, items) => items.len(),
            Self::Array([length, ..], [_, ..], _) => *length,
            _ => 0,
        }
    }

    fn get(self, index: usize) -> Self {
        match self {
            Self::Missing => Self::Missing,
            Self::List(values, items) if index < items.len() => Self::new(values, items[index]),
            Self::Array([length, inner @ ..], values, float) if index < *length => {
                let stride = values.len() / length;
                Self::Array(inner, &values[index * stride..][..stride], float)
            }
            _ => Self::Other,
        }
    }

    /// The numbers of one step, and whether they were floats. There are none for a missing value.
    fn numbers(self, key: &str) -> Result<(Vec<f32>, bool)> {
        let scalar = |node| match node {
            Self::Number(value, float) | Self::Array(_, &[value], float) => Ok((value, float)),
            _ => Err(Error::data(format!(
                "`{key}` has no numbers here; it should be `[episode][agent][step]`"
            ))),
        };
        match self {
            Self::Missing => Ok((Vec::new(), false)),
            Self::Array(_, values, float) => Ok((values.to_vec(), float)),
            Self::List(..) => {
                let mut values = Vec::new();
                let mut any_float = false;
                for index in 0..self.len() {
                    let (value, float) = scalar(self.get(index))?;
                    values.push(value);
                    any_float |= float;
                }
                Ok((values, any_float))
            }
            _ => scalar(self).map(|(value, float)| (vec![value], float)),
        }
    }
}

/// An entry of the pickle's dict, or a part of that entry.
#[derive(Clone, Copy)]
struct Field<'a> {
    key: &'static str,
    node: Node<'a>,
}

impl<'a> Field<'a> {
    /// An empty entry counts as missing.
    fn find(key: &'static str, values: &'a [Value<'a>], dict: &[Id]) -> Self {
        let (pairs, _) = dict.as_chunks();
        let pair = pairs.iter().find(|[name, _]| matches!(&values[*name], Value::Text(name) if name == key));
        let node = pair.map(|&[_, value]| Node::new(values, value)).filter(|node| node.len() > 0);
        Self { key, node: node.unwrap_or(Node::Missing) }
    }

    fn len(self) -> usize {
        self.node.len()
    }

    fn get(self, index: usize) -> Self {
        Self { node: self.node.get(index), ..self }
    }

    fn numbers(self) -> Result<(Vec<f32>, bool)> {
        self.node.numbers(self.key)
    }
}

pub(super) fn read(bytes: &[u8]) -> Result<Demonstrations> {
    let (values, root) = Pickle::parse(bytes)?;
    let Value::Dict(dict) = &values[root] else {
        return Err(Error::data("the pickle is not a dict of `states`, `actions` and so on"));
    };
    let field = |key| Field::find(key, &values, dict);
    let states = field("states");
    let actions = field("actions");
    let latents = field("latents");
    let masks = field("avail_actions");
    let rewards = field("rewards");
    let next_states = field("next_states");
    let dones = field("dones");
    let wins = field("wons");
    let agents = states.get(0).len();
    ensure!(
        agents > 0 && actions.len() > 0,
        Error::data,
        "the pickle needs `states` and `actions`, each `[episode][agent][step]`"
    );
    limits::check("agents", agents, limits::AGENTS)?;

    let mut headers: Vec<Header> = Vec::new();
    let mut tracks: Vec<Track> = Vec::new();
    // How many more values may be read. A small file can refer to the same list again and again.
    let mut allowance = 64 * bytes.len();
    for episode in 0..states.len() {
        let steps = states.get(episode).get(0).len();
        let mut terminated = true;
        let place = |step: Option<usize>, agent: usize| Place {
            episode: Some(episode.to_string()),
            step: step.map(|step| step as i64),
            agent: Some(agent.to_string()),
            ..Place::default()
        };
        ensure!(
            states.get(episode).len() == agents,
            |cause| place(None, 0).fault(cause),
            "the episode has {}, and the first has {agents}",
            counted(states.get(episode).len(), "agent")
        );
        for agent in 0..agents {
            let state_count = states.get(episode).get(agent).len();
            let action_count = actions.get(episode).get(agent).len();
            ensure!(
                steps > 0 && state_count == steps && action_count == steps,
                |cause| place(None, agent).fault(cause),
                "there are {} and {}, in an episode of {}",
                counted(state_count, "state"),
                counted(action_count, "action"),
                counted(steps, "step")
            );
            for step in 0..steps {
                let mut add_step = || {
                    let read = |field: Field<'_>| field.get(episode).get(agent).get(step).numbers();
                    let (observation, _) = read(states)?;
                    let (action, is_float) = read(actions)?;
                    let (label, _) = read(latents)?;
                    let (mask, _) = read(masks)?;
                    let (reward, _) = read(rewards)?;
                    let size = observation.len() + action.len() + label.len() + mask.len() + reward.len();
                    allowance = allowance
                        .checked_sub(size + 8)
                        .ok_or_else(|| Error::data("the pickle claims far more data than the file holds"))?;
                    if agent == tracks.len() {
                        let is_discrete = action.len() == 1 && (!is_float || !mask.is_empty());
                        let choices = is_discrete.then_some(mask.len());
                        tracks.push(Track::unsettled(observation.len(), action.len(), choices)?);
                    }
                    let label = label.first().filter(|&&label| label != -1.0);
                    if let Some(label) = label {
                        ensure!(
                            *label >= 0.0 && label.fract() == 0.0,
                            Error::data,
                            "the subtask {label} is not a whole number"
                        );
                    }
                    let mask: Vec<bool> = mask.iter().map(|&available| available != 0.0).collect();
                    tracks[agent].push(Some(Entry {
                        observation: &observation,
                        action: &action,
                        subtask: label.map(|&label| label as usize),
                        mask: Some(&mask[..]).filter(|mask| !mask.is_empty()),
                        reward: reward.first().copied(),
                        ..Entry::default()
                    }))?;
                    if step + 1 == steps {
                        let (last, _) = read(next_states)?;
                        let (done, _) = read(dones)?;
                        ensure!(
                            last.is_empty() || last.len() == observation.len(),
                            Error::data,
                            "`next_states` has another width than `states`"
                        );
                        tracks[agent].final_observations.push((!last.is_empty()).then(|| last.into()));
                        terminated &= done.first().is_some_and(|&done| done != 0.0);
                    }
                    Ok(())
                };
                add_step().map_err(|error: Error| error.within(place(Some(step), agent)))?;
            }
        }
        let start = headers.last().map_or(0, |header| header.rows.end);
        let (won, _) = wins.get(episode).numbers()?;
        let won = won.first().map(|&won| won != 0.0);
        headers.push(Header { rows: start..start + steps, terminated, won, ..Header::default() });
    }
    Demonstrations::infer(headers, tracks)
}
