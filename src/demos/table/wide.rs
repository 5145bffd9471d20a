//! Divides the columns of a wide table, whose rows hold all agents side by side, among those agents.

use super::columns::{Columns, Files, fits};
use super::survey::Survey;
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::text::counted;

/// An agent of a wide table, with the columns that it may use. A table that is not wide has one, with no agent.
type AgentColumns = (Option<String>, Visible);

/// Each agent with its own columns and the shared ones, and a message for each pattern in `agents` that matched
/// nothing.
pub(super) fn agents_columns(
    survey: &Survey<'_>,
    columns: &Columns,
) -> Result<(Vec<AgentColumns>, Vec<String>)> {
    let table = survey.table;
    // If an agent's number is never a whole word of a name, it may be attached to the end of one, as in `x1`.
    let is_attached = |pattern: &String| {
        pattern.parse::<u32>().is_ok()
            && table.names.iter().all(|name| split_off_agent(pattern, name).is_none())
    };
    let attached: Vec<bool> = columns.agents.iter().map(is_attached).collect();
    let split = |index: usize, name: &str| match (&columns.agents[index], attached[index]) {
        (number, true) => Some(split_off_number(name)).filter(|(suffix, _)| suffix == number),
        (pattern, false) => split_off_agent(pattern, name),
    };
    let mut agents: Vec<(String, Visible)> = Vec::new();
    let mut shared = Visible::new();
    let mut matched = vec![false; columns.agents.len()];
    // The agent of the previous column. With `fields`, an unnamed column belongs to it too.
    let mut latest = None;
    for (position, name) in
        table.names.iter().enumerate().filter(|(position, _)| !survey.copies.contains(position))
    {
        let found = (0..columns.agents.len()).filter_map(|index| Some((index, split(index, name)?)));
        let owner = match found.max_by_key(|(_, (agent, _))| agent.len()) {
            Some((pattern, (agent, rest))) => {
                matched[pattern] = true;
                let number = agents.iter().position(|(known, _)| *known == agent).unwrap_or(agents.len());
                if number == agents.len() {
                    agents.push((agent, Vec::new()));
                }
                Some((number, rest))
            }
            None => latest
                .filter(|_| name.is_empty() && !columns.fields.is_empty())
                .map(|number| (number, String::new())),
        };
        latest = owner.as_ref().map(|(number, _)| *number);
        match owner {
            Some((number, rest)) => agents[number].1.push((rest, position)),
            None => shared.push((name.clone(), position)),
        }
    }
    limits::check("agents", agents.len(), limits::AGENTS)?;
    // Each of a recording's files may have only some of its agents.
    let may_lack = columns.is_remembered || columns.files == Files::Agents;
    let unmatched = columns
        .agents
        .iter()
        .zip(matched)
        .filter(|(_, matched)| !matched && (!may_lack || agents.is_empty()));
    let missing =
        unmatched.map(|(pattern, _)| format!("no column has the agent `{pattern}` in its name")).collect();
    if agents.is_empty() {
        return Ok((vec![(None, shared)], missing));
    }
    let view = |(agent, mut agent_columns): (String, Visible)| {
        if !columns.fields.is_empty() {
            // A separator at the end of each line makes one more blank column.
            let wanted = columns.fields.len();
            if agent_columns.len() == wanted + 1 {
                agent_columns.pop_if(|(_, position)| *position + 1 == table.names.len());
            }
            ensure!(
                agent_columns.len() == wanted,
                Error::data,
                "agent {agent} has {}, but `fields` names {wanted}",
                counted(agent_columns.len(), "column")
            );
            for ((name, _), field) in agent_columns.iter_mut().zip(&columns.fields) {
                name.clone_from(field);
            }
        }
        let others: Visible = shared
            .iter()
            .filter(|(name, _)| agent_columns.iter().all(|(taken, _)| taken != name))
            .cloned()
            .collect();
        Ok((Some(agent), [agent_columns, others].concat()))
    };
    Ok((agents.into_iter().map(view).collect::<Result<_>>()?, missing))
}

/// The digits at the end of a name, and the rest of it.
pub(super) fn split_off_number(name: &str) -> (String, String) {
    let rest = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    (name[rest.len()..].into(), rest.into())
}

/// The whole words of a name that fit an agent's pattern, and the rest of the name.
fn split_off_agent(pattern: &str, name: &str) -> Option<(String, String)> {
    let is_break = |letter: char| !letter.is_alphanumeric() && letter != '*';
    let (mut words, mut start) = (Vec::new(), None);
    for (at, letter) in name.char_indices().chain([(name.len(), ' ')]) {
        match (start, letter.is_alphanumeric()) {
            (None, true) => start = Some(at),
            (Some(first), false) => {
                words.push(first..at);
                start = None;
            }
            _ => {}
        }
    }
    let length = pattern.split(is_break).filter(|word| !word.is_empty()).count().max(1);
    let span = words
        .windows(length)
        .map(|run| run[0].start..run[length - 1].end)
        .find(|span| fits(pattern, &name[span.clone()]))?;
    let sides =
        [name[..span.start].trim_end_matches(is_break), name[span.end..].trim_start_matches(is_break)];
    let rest: Vec<&str> = sides.into_iter().filter(|side| !side.is_empty()).collect();
    Some((name[span].to_owned(), rest.join("_")))
}

/// The name and position of each column that a view may use. In a wide table, the names leave out the agent's.
pub(super) type Visible = Vec<(String, usize)>;
