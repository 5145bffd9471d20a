//! Which agents share a model.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::text::{counted, there_are};

/// Which agents share a model under `dtil` and `hbc`. As text, it is `auto`, `none`, or a role for each agent, such as
/// `a,a,b`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
#[non_exhaustive]
pub enum Sharing {
    /// Agents share by the roles that the data gives them. Agents without a role share with others that have the same
    /// spaces, unless that clearly worsens the prediction of held-out steps.
    #[default]
    Auto,
    /// Each agent has its own model.
    None,
    /// A role's name for each agent. Agents with the same name share a model.
    Named(Vec<String>),
}

impl Sharing {
    /// Each agent's role, where the user or the data names one.
    pub(super) fn given_roles(&self, demos: &Demonstrations) -> Result<Vec<Option<String>>> {
        let agents = demos.agent_count();
        let roles: Vec<Option<String>> = match self {
            Self::Auto => demos.spaces().into_iter().map(|space| space.role).collect(),
            Self::None => vec![None; agents],
            Self::Named(names) => names.iter().cloned().map(Some).collect(),
        };
        ensure!(
            roles.len() == agents,
            Error::Settings,
            "{} for {}; give one for each",
            there_are(roles.len(), "role"),
            counted(agents, "agent")
        );
        Ok(roles)
    }
}

impl FromStr for Sharing {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let names: Vec<String> = text.split(',').map(|name| name.trim().to_owned()).collect();
        ensure!(
            names.iter().all(|name| !name.is_empty()),
            Error::Settings,
            "roles is `{text}`; give `auto`, `none`, or a name for each agent such as `a,a,b`"
        );
        Ok(match &text.trim().to_lowercase()[..] {
            "auto" => Self::Auto,
            "none" => Self::None,
            _ => Self::Named(names),
        })
    }
}

impl TryFrom<Value> for Sharing {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        match value {
            Value::Array(names) => Ok(Self::Named(names.iter().map(text).collect())),
            other => text(&other).parse(),
        }
    }
}

impl From<Sharing> for Value {
    fn from(sharing: Sharing) -> Self {
        match sharing {
            Sharing::Auto => "auto".into(),
            Sharing::None => "none".into(),
            Sharing::Named(names) => names.into(),
        }
    }
}
