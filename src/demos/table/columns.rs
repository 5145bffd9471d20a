//! The columns file, in which a user says what a table's columns mean.

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};

use crate::demos::{DateOrder, Unit};
use crate::error::{Error, Result, ensure};
use crate::text;
use crate::toml_file::{self, Table};

/// The most teammates whose positions an agent can be shown.
const MOST_TEAMMATES: usize = 100;

/// What a table's columns mean. Each field is a key of a columns file, which is written in TOML.
///
/// Whatever is left out is guessed, as `docs/data.md` describes.
///
/// ```
/// let columns = dtil::Columns::from_toml("agent = 'player'\nmovement = ['x', 'y']")?;
/// assert_eq!(columns.movement, ["x", "y"]);
/// # Ok::<(), dtil::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Columns {
    /// How the files of a folder relate to each other.
    pub files: Files,
    /// The names of the columns, for a file with no header.
    #[serde(deserialize_with = "one_or_more")]
    pub names: Vec<String>,
    /// The column that names the episode. Without one, each file is an episode.
    pub episode: Option<String>,
    /// The column of the step or time: integers, seconds or dates. Without one, each row is the next step.
    pub step: Option<String>,
    /// The unit of the `step` column. Without it, the unit may be inferred from the column's name or values.
    pub unit: Option<Unit>,
    /// How to read a date such as 01/02/2024, in the table and in its labels.
    pub dates: Option<DateOrder>,
    /// The column that names the agent. Without one, there is one agent.
    pub agent: Option<String>,
    /// The agents of a wide table, whose rows hold all agents side by side. Each agent takes the columns that have its
    /// name as a whole word.
    #[serde(deserialize_with = "one_or_more")]
    pub agents: Vec<String>,
    /// Names for the columns of each of the `agents`, in order, for a header that leaves some blank.
    #[serde(deserialize_with = "one_or_more")]
    pub fields: Vec<String>,
    /// The column that names the agent's role. Agents with the same role share a model.
    pub role: Option<String>,
    /// The columns that an agent observes: numbers, or text for categories. In every list of columns, `*` matches any
    /// run of characters.
    #[serde(deserialize_with = "one_or_more")]
    pub observations: Vec<String>,
    /// The columns of a discrete action, one for each of its parts. They hold integers or names.
    #[serde(deserialize_with = "one_or_more")]
    pub action: Vec<String>,
    /// The columns of a continuous action.
    #[serde(deserialize_with = "one_or_more")]
    pub actions: Vec<String>,
    /// For a table with no actions: the action is the change in these columns up to the next step.
    #[serde(deserialize_with = "one_or_more")]
    pub movement: Vec<String>,
    /// The columns of the agent's position, for maps and for `teammates`.
    #[serde(deserialize_with = "one_or_more")]
    pub position: Vec<String>,
    /// Whether `position` is longitude and latitude. Without it, this is guessed from the columns' names.
    pub degrees: Option<bool>,
    /// Adds to the observation the relative positions of this many of the nearest other agents.
    pub teammates: usize,
    /// The values that a tracker writes for a lost point. A point is lost if all its coordinates have such a value, or
    /// if infinity is listed and any coordinate is infinite.
    #[serde(deserialize_with = "numbers", serialize_with = "with_infinity")]
    pub missing: Vec<f64>,
    /// A point is lost if its likelihood, score or confidence is lower than this.
    pub min_likelihood: Option<f64>,
    /// The column of subtask labels.
    pub subtask: Option<String>,
    /// Steps per second, for labels that are in seconds.
    pub rate: Option<f64>,
    /// The subtask for the time between a labelled agent's intervals. Without it, that time stays unlabelled.
    pub unmarked: Option<String>,
    /// The unit of the times in label files. Without it, they have the unit of the `step` column.
    pub label_unit: Option<Unit>,
    /// The labels to keep. Where they overlap, the earlier in this list wins. Without any, all are kept.
    #[serde(deserialize_with = "one_or_more")]
    pub behaviours: Vec<String>,
    /// Whether a model remembered these columns from its training data. A new file may then lack episodes, labels,
    /// roles or some agents.
    #[serde(skip)]
    pub(crate) is_remembered: bool,
}

/// How the files of a folder relate to each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Files {
    /// Each file has episodes of its own.
    #[default]
    Episodes,
    /// Each file has some agents of the same recording, such as one animal or one team.
    Agents,
    /// Each file has some columns of the same recording, such as one sensor's.
    Columns,
}

/// Reads one number or a list. JSON has no infinity, so TOML's `inf` arrives as null, and a stored one as text.
fn numbers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<f64>, D::Error> {
    let number = |value: Value| {
        let number = match &value {
            Value::Null => Some(f64::INFINITY),
            Value::String(text) => text.parse().ok(),
            other => other.as_f64(),
        };
        number
            .filter(|number| !number.is_nan())
            .ok_or_else(|| serde::de::Error::custom(format!("expected a number, and found {value}")))
    };
    match Value::deserialize(deserializer)? {
        Value::Array(values) => values.into_iter().map(number).collect(),
        single => number(single).map(|number| vec![number]),
    }
}

fn with_infinity<S: Serializer>(numbers: &[f64], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(
        numbers.iter().map(|&number| if number.is_finite() { Value::from(number) } else { "inf".into() }),
    )
}

fn one_or_more<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let name = |value: Value| match value {
        Value::String(name) => Ok(name),
        Value::Number(number) => Ok(number.to_string()),
        other => {
            Err(serde::de::Error::custom(format!("expected a name or a list of names, and found {other}")))
        }
    };
    match Value::deserialize(deserializer)? {
        Value::Array(names) => names.into_iter().map(name).collect(),
        single => name(single).map(|name| vec![name]),
    }
}

impl Columns {
    /// Reads a columns file, in any common text encoding.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] if the file cannot be read. [`Error::Settings`] if its text cannot be decoded, or for any reason
    /// that [`from_toml`](Self::from_toml) gives.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        toml_file::load(path.as_ref(), Self::from_table)
    }

    /// Parses the text of a columns file.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if the text is not TOML, a key is unknown, a value has the wrong type or is out of range, or
    /// the keys do not fit together. For an unknown key, the message suggests the nearest one.
    pub fn from_toml(toml: &str) -> Result<Self> {
        Self::from_table(toml_file::parse(toml)?)
    }

    fn from_table(table: Table) -> Result<Self> {
        let defaults = Self::default().to_table();
        let keys: Vec<&str> = defaults.keys().map(String::as_str).collect();
        let mut given = Table::new();
        for (key, value) in table {
            let name = text::plain_name(&key);
            ensure!(keys.contains(&&name[..]), Error::Settings, "{}", text::unknown("key", &key, &keys));
            // Deserialising each key alone lets the error name the key at fault.
            Self::deserialize(json!({ &name: value }))
                .map_err(|cause| Error::Settings(format!("key `{key}`: {cause}")))?;
            given.insert(name, value);
        }
        let columns =
            Self::deserialize(Value::Object(given)).map_err(|cause| Error::Settings(cause.to_string()))?;
        columns.check()?;
        Ok(columns)
    }

    fn to_table(&self) -> Table {
        json!(self).as_object().cloned().unwrap_or_default()
    }

    /// The keys that are set, as the text of a TOML file.
    pub fn to_toml(&self) -> String {
        let (values, defaults) = (self.to_table(), Self::default().to_table());
        let order = "files names episode step unit dates agent agents fields role observations action actions movement position \
                     degrees teammates missing min_likelihood subtask rate unmarked label_unit behaviours";
        let line = |key: &str| match &values[key] {
            Value::Array(items) if items.iter().all(Value::is_string) => {
                format!("{key} = [{}]\n", items.iter().map(Value::to_string).collect::<Vec<_>>().join(", "))
            }
            value => format!("{key} = {value}\n"),
        };
        order.split(' ').filter(|key| values[*key] != defaults[*key]).map(line).collect()
    }

    /// A copy in which every key that is not set takes its value from `others`.
    pub(super) fn or(&self, others: &Self) -> Result<Self> {
        let (mut values, defaults) = (self.to_table(), Self::default().to_table());
        for (key, value) in others.to_table() {
            if values[&key] == defaults[&key] {
                values.insert(key, value);
            }
        }
        Self::from_table(values)
    }

    pub(crate) fn check(&self) -> Result<()> {
        let kinds =
            [&self.action, &self.actions, &self.movement].iter().filter(|list| !list.is_empty()).count();
        ensure!(kinds <= 1, Error::Settings, "give only one of `action`, `actions` and `movement`");
        ensure!(
            self.agent.is_none() || self.agents.is_empty(),
            Error::Settings,
            "give `agent` for a table with a row for each agent, or `agents` for one whose rows hold them all, and not both"
        );
        ensure!(
            self.fields.is_empty() || !self.agents.is_empty(),
            Error::Settings,
            "`fields` needs `agents`"
        );
        ensure!(
            self.teammates == 0 || !self.position.is_empty() || !self.movement.is_empty(),
            Error::Settings,
            "`teammates` needs `position`, the columns that say where an agent is"
        );
        ensure!(
            self.degrees != Some(true) || self.position_or_movement().len() >= 2,
            Error::Settings,
            "`degrees` needs `position`, the columns of the longitude and the latitude"
        );
        ensure!(
            self.teammates <= MOST_TEAMMATES,
            Error::Settings,
            "`teammates` must be at most {MOST_TEAMMATES}"
        );
        ensure!(
            self.rate.is_none_or(|rate| rate > 0.0 && rate.is_finite()),
            Error::Settings,
            "`rate` must be above 0"
        );
        ensure!(
            self.min_likelihood.is_none_or(f64::is_finite),
            Error::Settings,
            "`min_likelihood` must be a number"
        );
        Ok(())
    }

    /// Only the keys that are about labels and times.
    pub(crate) fn for_labels(&self) -> Self {
        let Self { rate, unit, label_unit, dates, .. } = *self;
        Self {
            rate,
            unit,
            label_unit,
            dates,
            unmarked: self.unmarked.clone(),
            behaviours: self.behaviours.clone(),
            ..Self::default()
        }
    }

    /// A label's index in `behaviours`, or `None` if it is to be dropped. Without that list, every label has rank 0.
    /// The `unmarked` subtask is always kept, and comes last.
    pub(crate) fn rank_of(&self, label: &str) -> Option<usize> {
        let mut kept = self.behaviours.iter().chain(&self.unmarked);
        if self.behaviours.is_empty() { Some(0) } else { kept.position(|name| name == label) }
    }

    /// A note that names the `labels` which `behaviours` does not list. `None` if all are kept.
    pub(in crate::demos) fn unlisted_note(&self, labels: &BTreeSet<String>) -> Option<String> {
        let unlisted = labels.iter().filter(|label| self.rank_of(label).is_none());
        let names = text::listed(unlisted.map(|name| format!("`{name}`")))?;
        Some(format!("left out the labels {names}, which `behaviours` does not list"))
    }

    pub(crate) fn marks_lost_points(&self) -> bool {
        !self.missing.is_empty() || self.min_likelihood.is_some()
    }

    pub(crate) fn infinity_is_lost(&self) -> bool {
        self.missing.iter().any(|value| value.is_infinite())
    }

    /// The columns of the position. Without `position`, `movement` is used if it names two or three columns exactly,
    /// or if `teammates` needs a position.
    pub(crate) fn position_or_movement(&self) -> &[String] {
        let serves = self.teammates > 0
            || (2..=3).contains(&self.movement.len()) && !self.movement.concat().contains('*');
        if self.position.is_empty() && serves { &self.movement } else { &self.position }
    }
}

/// Whether a name fits a pattern in which `*` stands for any letters.
pub(super) fn fits(pattern: &str, name: &str) -> bool {
    // A column's name may have a `?`, so that must not be a wildcard.
    wildmatch::WildMatchPattern::<'*', '\0'>::new(pattern).matches(name)
}
