//! The section on pairs of teammates.

use super::charts;
use super::coordination::{Agreement, Lead, Pair, held_together};
use super::html::{introduced, percent, row, table};
use super::study::Study;
use crate::error::Result;
use crate::text::counted;

const MOST_PAIRS: usize = 500;
const MOST_ROWS: usize = 15;
const MOST_FIGURES: usize = 3;

struct Finding {
    agents: [usize; 2],
    agreement: Agreement,
    lead: Option<Lead>,
    /// Whether the two agents' subtasks were paired by name, and not by the best matching.
    by_name: bool,
}

fn pair<'a>(study: &'a Study<'_>, agents: [usize; 2]) -> Pair<'a> {
    let both = study.episodes().map(|episode| agents.map(|agent| study.decoding.trajectory(episode, agent)));
    both.filter(|both| both.iter().all(|steps| !steps.is_empty())).collect()
}

fn subtask_count(study: &Study<'_>, agents: [usize; 2]) -> usize {
    study.subtask_names[agents[0]].len().max(study.subtask_names[agents[1]].len())
}

fn finding(study: &Study<'_>, agents: [usize; 2]) -> Option<Finding> {
    let team = study.team();
    let [first_names, second_names] = agents.map(|agent| &study.subtask_names[agent]);
    let namesakes: Vec<Option<usize>> =
        first_names.iter().map(|name| second_names.iter().position(|other| other == name)).collect();
    // Models trained without labels number their subtasks arbitrarily, so equal numbers in two of them mean nothing.
    let has_meaningful_names = |agent: usize| {
        team.roles()[team.role_of(agent)].validation.is_some()
            || study.subtask_names[agent].iter().any(|name| name.parse::<usize>().is_err())
    };
    let by_name = team.role_of(agents[0]) == team.role_of(agents[1])
        || agents.into_iter().all(has_meaningful_names) && namesakes.iter().any(Option::is_some);
    let pair = pair(study, agents);
    let agreement = Agreement::measure(&pair, subtask_count(study, agents), by_name.then_some(&namesakes))?;
    Some(Finding { agents, agreement, lead: Lead::find(&pair), by_name })
}

pub(super) fn teamwork(study: &Study<'_>) -> Result<String> {
    let with_subtasks = || study.agents().filter(|&agent| study.subtasks(agent).len() > 1);
    let pairs = with_subtasks().flat_map(|second| {
        with_subtasks().take_while(move |&first| first < second).map(move |first| [first, second])
    });
    let mut findings: Vec<Finding> =
        pairs.filter_map(|agents| finding(study, agents)).take(MOST_PAIRS).collect();
    if findings.is_empty() {
        return Ok(String::new());
    }
    findings.sort_by(|left, right| {
        let by_lead = right.lead.is_some().cmp(&left.lead.is_some());
        by_lead.then(right.agreement.excess.abs().total_cmp(&left.agreement.excess.abs()))
    });
    let line = |Finding { agents, agreement, lead, by_name }: &Finding| {
        let leader = lead.as_ref().map_or("neither, clearly".into(), |lead| {
            let name = study.agent_title(agents[lead.leader]);
            format!(
                "{name} leads by {} ({} of {} times)",
                counted(lead.steps, "step"),
                lead.times_first,
                lead.switches
            )
        });
        let names = agents.map(|agent| study.agent_names[agent].clone()).join(" and ")
            + if *by_name { "" } else { " *" };
        vec![
            names,
            percent(agreement.found),
            percent(agreement.by_chance),
            agreement.verdict().into(),
            leader,
        ]
    };
    let figure = |finding: &Finding| {
        let counts =
            held_together(&pair(study, finding.agents), subtask_count(study, finding.agents), 0, usize::MAX);
        let [down, across] = finding.agents.map(|agent| study.axis(agent, study.agent_title(agent)));
        charts::heat_map(&counts, &down, &across)
    };
    let mut introduction = "How often two teammates hold the same subtask, against chance: what they would if one's timeline were \
                            moved round within each episode. A leader is named when it is clearly first in the switches that \
                            the two make close together."
        .to_owned();
    if findings.len() > MOST_ROWS {
        introduction += &format!(
            " These are the clearest {MOST_ROWS} of {} pairs. Among so many, one may be clear by luck.",
            findings.len()
        );
    }
    if findings.iter().take(MOST_ROWS).any(|finding| !finding.by_name) {
        introduction +=
            " A star marks two whose subtasks have no names in common, and are paired as they fit best.";
    }
    let header = ["pair", "same subtask", "by chance", "that is", "who switches first"];
    let maps = introduced(
        "While one agent holds a row's subtask, what the other holds.",
        row(findings.iter().take(MOST_FIGURES).map(figure))?,
    );
    Ok(introduced(&introduction, table(&header, findings.iter().take(MOST_ROWS).map(line)) + &maps))
}
