//! The layout of the pickles that DTIL's authors publish: a dict of `[episode][agent][step]` lists.

use super::pickle::{Id, Pickle, Value};
use super::track::{Entry, Track};
use super::{Demonstrations, Header};
use crate::error::{Error, Place, Result, ensure};
use crate::limits;

/// A list, an array or a number, anywhere in the file.
#[derive(Clone, Copy)]
enum Node<'a> {
    Missing,
    Number(f32, bool),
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
                Self::Array(inner, &values[index * (values.len() / length)..][..values.len() / length], float)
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
            Self::List(..) => (0..self.len()).map(|index| scalar(self.get(index))).try_fold(
                (Vec::new(), false),
                |(mut all, any_float), one| {
                    one.map(|(value, float)| {
                        all.push(value);
                        (all, any_float || float)
                    })
                },
            ),
            _ => scalar(self).map(|(value, float)| (vec![value], float)),
        }
    }
}

struct Layout<'a> {
    values: &'a [Value<'a>],
    dict: &'a [Id],
}

impl<'a> Layout<'a> {
    fn field(&self, key: &str) -> Node<'a> {
        let pair = self
            .dict
            .as_chunks()
            .0
            .iter()
            .find(|[name, _]| matches!(&self.values[*name], Value::Text(name) if name == key));
        pair.map(|&[_, value]| Node::new(self.values, value))
            .filter(|node| node.len() > 0)
            .unwrap_or(Node::Missing)
    }
}

pub(super) fn read(bytes: &[u8]) -> Result<Demonstrations> {
    let (values, root) = Pickle::parse(bytes)?;
    let Value::Dict(dict) = &values[root] else {
        return Err(Error::data("the pickle is not a dict of `states`, `actions` and so on"));
    };
    let layout = Layout { values: &values, dict };
    let keys = ["states", "actions", "latents", "avail_actions", "rewards", "next_states", "dones"];
    let fields = keys.map(|key| layout.field(key));
    let (states, agents, wins) = (fields[0], fields[0].get(0).len(), layout.field("wons"));
    ensure!(
        agents > 0 && fields[1].len() > 0,
        Error::data,
        "the pickle needs `states` and `actions`, each `[episode][agent][step]`"
    );
    limits::check("agents", agents, limits::AGENTS)?;

    let (mut headers, mut tracks, mut allowance) =
        (Vec::<Header>::new(), Vec::<Track>::new(), 64 * bytes.len());
    for episode in 0..states.len() {
        let (steps, mut terminated) = (states.get(episode).get(0).len(), true);
        let place = |step: Option<usize>, agent: usize| Place {
            episode: Some(episode.to_string()),
            step: step.map(|step| step as i64),
            agent: Some(agent.to_string()),
            ..Place::default()
        };
        ensure!(
            states.get(episode).len() == agents,
            |cause| place(None, 0).fault(cause),
            "the episode has {} agents, and the first has {agents}",
            states.get(episode).len()
        );
        for agent in 0..agents {
            let own = fields.map(|field| field.get(episode).get(agent));
            let lengths = [own[0].len(), own[1].len()];
            ensure!(
                steps > 0 && lengths == [steps; 2],
                |cause| place(None, agent).fault(cause),
                "there are {} states and {} actions, in an episode of {steps} steps",
                lengths[0],
                lengths[1]
            );
            for step in 0..steps {
                let mut add = || {
                    let read = |field: usize| own[field].get(step).numbers(keys[field]);
                    let ((observation, _), (action, floats), (label, _), (mask, _), (reward, _)) =
                        (read(0)?, read(1)?, read(2)?, read(3)?, read(4)?);
                    let size = observation.len() + action.len() + label.len() + mask.len() + reward.len();
                    allowance = allowance
                        .checked_sub(size + 8)
                        .ok_or_else(|| Error::data("the pickle claims far more data than the file holds"))?;
                    if agent == tracks.len() {
                        let discrete = action.len() == 1 && (!floats || !mask.is_empty());
                        tracks.push(Track::unsettled(
                            observation.len(),
                            action.len(),
                            discrete.then_some(mask.len()),
                        )?);
                    }
                    let label = label.first().filter(|&&label| label != -1.0);
                    ensure!(
                        label.is_none_or(|label| *label >= 0.0 && label.fract() == 0.0),
                        Error::data,
                        "the subtask {label:?} is not a whole number"
                    );
                    let mask: Vec<bool> = mask.iter().map(|&open| open != 0.0).collect();
                    let (subtask, mask) =
                        (label.map(|&label| label as usize), Some(&mask[..]).filter(|mask| !mask.is_empty()));
                    tracks[agent].push(Some(Entry {
                        observation: &observation,
                        action: &action,
                        subtask,
                        mask,
                        reward: reward.first().copied(),
                        ..Entry::default()
                    }))?;
                    if step + 1 == steps {
                        let (last, done) = (read(5)?.0, read(6)?.0);
                        ensure!(
                            last.is_empty() || last.len() == observation.len(),
                            Error::data,
                            "`next_states` has another width than `states`"
                        );
                        tracks[agent].finals.push((!last.is_empty()).then(|| last.into()));
                        terminated &= done.first().is_some_and(|&done| done != 0.0);
                    }
                    Ok(())
                };
                add().map_err(|error: Error| error.within(place(Some(step), agent)))?;
            }
        }
        let (start, won) = (
            headers.last().map_or(0, |header| header.rows.end),
            wins.get(episode).numbers("wons")?.0.first().map(|&won| won != 0.0),
        );
        headers.push(Header { rows: start..start + steps, terminated, won, ..Header::default() });
    }
    Demonstrations::infer(headers, tracks)
}
