//! What each subtask is: its marks, and its clearest examples.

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
    let roles = study.roles().into_iter().filter(|role| study.subtasks(role.members[0]).len() > 1);
    let playing =
        players.is_some().then(|| format!(" A player shows up to {EXAMPLE_STEPS} steps of an example."));
    introduced(
        &("For each subtask, the values that set its steps apart, and its clearest examples. A number is a median, and a \
         percentage is a share of steps. Separation runs from 0, no difference, to 1, no overlap.".to_owned() + &playing.unwrap_or_default()),
        roles
            .map(|role| heading(&study.role_title(role)) + &of_role(study, role, players.as_deref_mut()))
            .collect(),
    )
}

fn of_role(study: &Study<'_>, role: &RoleInfo, mut players: Option<&mut Players>) -> String {
    let (first, all) = (role.members[0], study.decoding.steps_of(&role.members));
    let (total, count) = (all.clone().count(), study.subtask_names[first].len());
    let mut held = vec![0; count];
    all.for_each(|(.., decoded)| held[decoded.subtask] += 1);
    let space = &study.spaces[first];
    let marks = Sample::new(&study.decoding, &role.members).marks(&Measure::all(space));
    let segments = study.segments(&role.members);

    let card = |subtask: usize| {
        let own: Vec<Segment> =
            segments.iter().filter(|segment| segment.subtask == subtask).copied().collect();
        let title = key(study.colour(first, subtask), &study.subtask_title(first, subtask));
        if own.is_empty() {
            return format!(
                "<div class=\"card\"><h4>{title}<small>never decoded in this file</small></h4></div>"
            );
        }
        let share = percent(held[subtask] as f64 / total as f64).replace('<', "&lt;");
        let (count, examples) = (counted(own.len(), "spell"), clearest(own));
        let tables = marks_table(&marks[subtask], space) + &examples_table(study, &examples);
        let body = match &mut players {
            Some(players) => format!(
                "<div class=\"watchable\"><div class=\"halves\">{tables}</div>{}</div>",
                players.add_examples(examples)
            ),
            None => format!("<div class=\"halves\">{tables}</div>"),
        };
        format!(
            "<div class=\"card\"><h4>{title}<small>{share} of the time, in {count}</small></h4>{body}</div>"
        )
    };
    study.subtasks(first).into_iter().map(card).collect()
}

fn marks_table(marks: &[Mark], space: &AgentSpace) -> String {
    let line = |mark: &Mark| {
        let show = |value: f64| {
            if mark.is_flag { percent(value) } else { number(value, mark.inside - mark.outside) }
        };
        let direction = [["lower", "higher"], ["rarer", "commoner"]][usize::from(mark.is_flag)]
            [usize::from(mark.separation > 0.0)];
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

/// The surest spells that are of a usual length or longer, from as many episodes as there are.
fn clearest(mut segments: Vec<Segment>) -> Vec<Segment> {
    let length = |segment: &Segment| (segment.end - segment.start + 1) as f32;
    let usual = segments.iter().map(length).sum::<f32>() / segments.len() as f32;
    let clarity = |segment: &Segment| segment.probability * (length(segment) / usual).min(1.0);
    segments.sort_by(|left, right| clarity(right).total_cmp(&clarity(left)));
    let (mut chosen, best): (Vec<Segment>, f32) = (Vec::new(), clarity(&segments[0]));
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
