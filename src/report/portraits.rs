//! What each subtask is: its marks, and its clearest examples.

use super::html::{counted, heading, introduced, key, number, percent, table};
use super::marks::{self, Mark};
use super::study::Study;
use crate::eval::Segment;
use crate::model::RoleInfo;

const EXAMPLES: usize = 5;
/// Marks come from at most so many steps of a role, spread evenly.
const MOST_STEPS: usize = 20_000;

pub(super) fn portraits(study: &Study<'_>) -> String {
    let roles = study.roles().into_iter().filter(|role| study.subtasks(role.members[0]).len() > 1);
    introduced(
        "For each subtask, the values that set its steps apart, and its clearest examples. A number is a median, and a \
         percentage is a share of steps. Separation runs from 0, no difference, to 1, no overlap.",
        roles.map(|role| heading(&study.role_title(role)) + &of_role(study, role)).collect(),
    )
}

fn of_role(study: &Study<'_>, role: &RoleInfo) -> String {
    let (first, all) = (role.members[0], study.steps(&role.members));
    let (total, count) = (all.clone().count(), study.subtask_names[first].len());
    let mut held = vec![0; count];
    all.clone().for_each(|(.., decoded)| held[decoded.subtask] += 1);
    let sample = all.step_by(total.div_ceil(MOST_STEPS) | 1);
    let (steps, subtasks): (Vec<_>, Vec<usize>) = sample
        .map(|(episode, agent, decoded)| {
            ((study.demos().episode(episode).agent(agent), decoded.step), decoded.subtask)
        })
        .unzip();
    let marks = marks::marks(marks::measures(study.demos().space(first), &steps), &subtasks, count);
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
        format!(
            "<div class=\"card\"><h4>{title}<small>{share} of the time, in {}</small></h4><div class=\"halves\">{}{}</div></div>",
            counted(own.len(), "spell"),
            marks_table(&marks[subtask]),
            examples_table(study, own)
        )
    };
    study.subtasks(first).into_iter().map(card).collect()
}

fn marks_table(marks: &[Mark]) -> String {
    let line = |mark: &Mark| {
        let show = |value: f64| {
            if mark.is_flag { percent(value) } else { number(value, mark.inside - mark.outside) }
        };
        let direction = [["lower", "higher"], ["rarer", "commoner"]][usize::from(mark.is_flag)]
            [usize::from(mark.separation > 0.0)];
        vec![
            mark.name.clone(),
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
fn examples_table(study: &Study<'_>, mut segments: Vec<Segment>) -> String {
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
    let line = |segment: Segment| {
        let episode = study.demos().episode(segment.episode);
        vec![
            episode.name(),
            study.agent_names[segment.agent].clone(),
            episode.agent(segment.agent).time(segment.start),
            episode.agent(segment.agent).time(segment.end),
        ]
    };
    table(&["example: episode", "agent", "from", "to"], chosen.into_iter().map(line))
}
