//! What a table's columns are, as its owner says.

use std::path::Path;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::demos::{DateOrder, Unit};
use crate::error::{Error, Result, ensure};
use crate::text;
use crate::toml_file::{self, Table};

/// The most teammates whose positions an agent can be shown.
const MOST_TEAMMATES: usize = 100;

/// What a table's columns are. Whatever is left out is guessed, and `docs/data.md` says how.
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
    /// What the files of a folder are.
    pub files: Files,
    /// The names of the columns, for a file with no header.
    #[serde(deserialize_with = "one_or_more")]
    pub names: Vec<String>,
    /// The episode's name. Without one, each file is an episode.
    pub episode: Option<String>,
    /// Whole numbers, seconds or dates. Without one, the rows are in order.
    pub step: Option<String>,
    /// What the `step` column counts. Without it, the column's name or its values may say so.
    pub unit: Option<Unit>,
    /// How to read a date such as 01/02/2024, in the table and in its labels.
    pub dates: Option<DateOrder>,
    /// The agent's name. Without one, there is one agent.
    pub agent: Option<String>,
    /// The agents of a table whose rows hold them all. Each takes the columns that have its name as a whole word.
    #[serde(deserialize_with = "one_or_more")]
    pub agents: Vec<String>,
    /// The names of each of those agents' columns, in order, where the header leaves some blank.
    #[serde(deserialize_with = "one_or_more")]
    pub fields: Vec<String>,
    /// Agents with the same role share a model.
    pub role: Option<String>,
    /// Numbers, or text for categories. In every list, `*` matches any letters.
    #[serde(deserialize_with = "one_or_more")]
    pub observations: Vec<String>,
    /// A discrete action, as numbers or names, with a column for each part.
    #[serde(deserialize_with = "one_or_more")]
    pub action: Vec<String>,
    /// A continuous action.
    #[serde(deserialize_with = "one_or_more")]
    pub actions: Vec<String>,
    /// Where no action was recorded, it is the next change in these.
    #[serde(deserialize_with = "one_or_more")]
    pub movement: Vec<String>,
    /// Where the agent is, for maps and for `teammates`.
    #[serde(deserialize_with = "one_or_more")]
    pub position: Vec<String>,
    /// Whether `position` is longitude and latitude. Without it, the columns' names say so.
    pub degrees: Option<bool>,
    /// Adds to the observation where so many of the nearest others are, relative to the agent.
    pub teammates: usize,
    /// The values by which a tracker says that it lost a point. All the point's coordinates must have one.
    #[serde(deserialize_with = "numbers", serialize_with = "with_infinity")]
    pub missing: Vec<f64>,
    /// A point is lost if its likelihood, score or confidence is lower than this.
    pub min_likelihood: Option<f64>,
    /// The label.
    pub subtask: Option<String>,
    /// Steps a second, for labels that are in seconds.
    pub rate: Option<f64>,
    /// The subtask of time that a labelled agent's intervals leave out. Without one, it is unknown.
    pub unmarked: Option<String>,
    /// What the times in files of labels count. Without it, they count what the `step` column does.
    pub label_unit: Option<Unit>,
    /// The labels to keep. Where they overlap, the earlier in this list wins. Without any, all are kept.
    #[serde(deserialize_with = "one_or_more")]
    pub behaviours: Vec<String>,
    /// Whether these come from a model, for a new file that need not have labels, roles or every agent.
    #[serde(skip)]
    pub(crate) is_remembered: bool,
}

/// What the files of a folder are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Files {
    /// Each has episodes of its own.
    #[default]
    Episodes,
    /// Each has some agents of the same recording, such as one animal or one team.
    Agents,
    /// Each has some columns of the same recording, such as one sensor's.
    Columns,
}

/// JSON has no infinity, so that arrives as null from TOML, and is stored as text.
fn numbers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<f64>, D::Error> {
    let number = |value: Value| {
        let number = value.as_f64().or_else(|| {
            value.as_str().map_or(value.is_null().then_some(f64::INFINITY), |text| text.parse().ok())
        });
        number
            .filter(|number| !number.is_nan())
            .ok_or_else(|| serde::de::Error::custom(format!("expected a number, and found {value}")))
    };
    match Value::deserialize(deserializer)? {
        Value::Array(values) => values.into_iter().map(number).collect(),
        one => number(one).map(|number| vec![number]),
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
        one => name(one).map(|name| vec![name]),
    }
}

impl Columns {
    /// Reads a TOML file, in any common encoding. A misspelt key is refused, with the nearest one.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        toml_file::load(path.as_ref(), Self::from_table)
    }

    /// The same from the text of one.
    pub fn from_toml(toml: &str) -> Result<Self> {
        Self::from_table(toml_file::parse(toml)?)
    }

    fn from_table(table: Table) -> Result<Self> {
        let mut all = Self::default().to_table();
        let keys: Vec<String> = all.keys().cloned().collect();
        for (key, value) in table {
            let slot = all.get_mut(&text::plain_name(&key));
            let unknown = || {
                Error::Settings(text::unknown(
                    "key",
                    &key,
                    &keys.iter().map(String::as_str).collect::<Vec<_>>(),
                ))
            };
            *slot.ok_or_else(unknown)? = value;
            Self::deserialize(Value::Object(all.clone()))
                .map_err(|cause| Error::Settings(format!("key `{key}`: {cause}")))?;
        }
        let columns =
            Self::deserialize(Value::Object(all)).map_err(|cause| Error::Settings(cause.to_string()))?;
        columns.check().map(|()| columns)
    }

    fn to_table(&self) -> Table {
        serde_json::json!(self).as_object().cloned().unwrap_or_default()
    }

    /// The keys that are set, as the text of a TOML file.
    pub fn to_toml(&self) -> String {
        let (own, unset) = (self.to_table(), Self::default().to_table());
        let order = "files names episode step unit dates agent agents fields role observations action actions movement position \
                     degrees teammates missing min_likelihood subtask rate unmarked label_unit behaviours";
        let line = |key: &str| format!("{key} = {}\n", own[key].to_string().replace("\",\"", "\", \""));
        order.split(' ').filter(|key| own[*key] != unset[*key]).map(line).collect()
    }

    /// These, with the keys that they leave out taken from others.
    pub(super) fn or(&self, others: &Self) -> Result<Self> {
        let (mut own, unset) = (self.to_table(), Self::default().to_table());
        own.extend(others.to_table().into_iter().filter(|(key, _)| self.to_table()[key] == unset[key]));
        Self::from_table(own)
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

    /// A label's place in `behaviours`, or `None` if it is not to be kept. Without that list, all are equal. The
    /// `unmarked` subtask is always kept, and comes last.
    pub(crate) fn rank_of(&self, label: &str) -> Option<usize> {
        let mut kept = self.behaviours.iter().chain(&self.unmarked);
        if self.behaviours.is_empty() { Some(0) } else { kept.position(|own| own == label) }
    }

    pub(crate) fn infinity_is_lost(&self) -> bool {
        self.missing.iter().any(|value| value.is_infinite())
    }

    /// The columns that say where an agent is. Two or three of movement serve too.
    pub(crate) fn position_or_movement(&self) -> &[String] {
        let serves = self.teammates > 0
            || (2..=3).contains(&self.movement.len()) && !self.movement.concat().contains('*');
        if self.position.is_empty() && serves { &self.movement } else { &self.position }
    }
}

/// Whether a name fits a pattern in which `*` stands for any letters.
pub(super) fn fits(pattern: &str, name: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(mut rest) = name.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    for piece in pieces {
        let Some((_, after)) = rest.split_once(piece) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}
