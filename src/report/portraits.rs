//! The section that describes each subtask, by the values that distinguish it and by its clearest examples.

use super::html::{heading, introduced, key, number, percent, table};
use super::marks::{Mark, Sample};
use super::measures::Measure;
use super::study::Study;
use super::watching::{EXAMPLE_STEPS, Players};
use crate::eval::Segment;
use crate::model::RoleInfo;
use crate::space::AgentSpace;
use crate::text::counted;

const EXAMPLES: usize = 5;

pub(super) fn portraits(study: &Study<'_>, mut players: Option<&mut Players>) -> String {
    let mut introduction =
        "For each subtask, the values that set its steps apart, and its clearest examples. \
         A number is a median, and a percentage is a share of steps. \
         Separation runs from 0, no difference, to 1, no overlap."
            .to_owned();
    if players.is_some() {
        introduction += &format!(" A player shows up to {EXAMPLE_STEPS} steps of an example.");
    }
    let mut body = String::new();
    for role in study.roles_with_subtasks() {
        body += &heading(&study.role_title(role));
        body += &cards(study, role, players.as_deref_mut());
    }
    introduced(&introduction, body)
}

/// One card for each of a role's subtasks.
fn cards(study: &Study<'_>, role: &RoleInfo, mut players: Option<&mut Players>) -> String {
    let first = role.members[0];
    let mut step_counts = vec![0_usize; study.subtask_names[first].len()];
    for (.., decoded) in study.decoding.steps_of(&role.members) {
        step_counts[decoded.subtask] += 1;
    }
    let total: usize = step_counts.iter().sum();
    let space = &study.spaces[first];
    let marks = Sample::new(&study.decoding, &role.members).marks(&Measure::all(space));
    let segments = study.segments(&role.members);

    let card = |subtask: usize| {
        let bouts: Vec<Segment> =
            segments.iter().filter(|segment| segment.subtask == subtask).copied().collect();
        let title = key(study.colour(first, subtask), &study.subtask_title(first, subtask));
        if bouts.is_empty() {
            return format!(
                "<div class=\"card\"><h4>{title}<small>never decoded in this file</small></h4></div>"
            );
        }
        let percentage = percent(step_counts[subtask] as f64 / total as f64).replace('<', "&lt;");
        let count = counted(bouts.len(), "bout");
        let examples = clearest(bouts);
        let tables = marks_table(&marks[subtask], space) + &examples_table(study, &examples);
        let body = match &mut players {
            Some(players) => format!(
                "<div class=\"watchable\"><div class=\"halves\">{tables}</div>{}</div>",
                players.add_examples(examples)
            ),
            None => format!("<div class=\"halves\">{tables}</div>"),
        };
        format!(
            "<div class=\"card\"><h4>{title}<small>{percentage} of the time, in {count}</small></h4>{body}</div>"
        )
    };
    study.subtasks(first).into_iter().map(card).collect()
}

fn marks_table(marks: &[Mark], space: &AgentSpace) -> String {
    let line = |mark: &Mark| {
        let show = |value: f64| {
            if mark.is_flag { percent(value) } else { number(value, mark.inside - mark.outside) }
        };
        let direction = match (mark.is_flag, mark.separation > 0.0) {
            (false, false) => "lower",
            (false, true) => "higher",
            (true, false) => "rarer",
            (true, true) => "commoner",
        };
        vec![
            mark.measure.name(space),
            direction.into(),
            show(mark.inside),
            show(mark.outside),
            format!("{:.2}", mark.separation.abs()),
        ]
    };
    match marks {
        [] => "<p>No single value sets it apart.</p>".into(),
        _ => table(&["mark", "is", "here", "elsewhere", "separation"], marks.iter().map(line)),
    }
}

/// The most probable segments, with a penalty on those shorter than the mean. Among nearly equal ones, it prefers
/// episodes that have no example yet.
fn clearest(mut segments: Vec<Segment>) -> Vec<Segment> {
    let length = |segment: &Segment| (segment.end - segment.start + 1) as f32;
    let mean_length = segments.iter().map(length).sum::<f32>() / segments.len() as f32;
    let clarity = |segment: &Segment| segment.probability * (length(segment) / mean_length).min(1.0);
    segments.sort_by(|left, right| clarity(right).total_cmp(&clarity(left)));
    let best = clarity(&segments[0]);
    let mut chosen: Vec<Segment> = Vec::new();
    while chosen.len() < EXAMPLES && !segments.is_empty() {
        let is_new = |segment: &Segment| {
            clarity(segment) > 0.95 * best && chosen.iter().all(|other| other.episode != segment.episode)
        };
        chosen.push(segments.remove(segments.iter().position(is_new).unwrap_or(0)));
    }
    chosen
}

fn examples_table(study: &Study<'_>, examples: &[Segment]) -> String {
    let line = |segment: &Segment| {
        let episode = study.demos().episode(segment.episode);
        vec![
            episode.name(),
            study.agent_names[segment.agent].clone(),
            episode.agent(segment.agent).time(segment.start),
            episode.agent(segment.agent).time(segment.end),
        ]
    };
    table(&["example: episode", "agent", "from", "to"], examples.iter().map(line))
}
