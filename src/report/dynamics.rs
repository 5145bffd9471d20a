//! The section on how subtasks follow each other, and how long they last.

use super::charts::{self, Axis};
use super::html::{heading, introduced, row};
use super::study::Study;
use crate::error::Result;
use crate::model::RoleInfo;

impl Study<'_> {
    /// An agent's subtasks as one axis of a figure.
    pub fn axis(&self, agent: usize, title: impl Into<String>) -> Axis {
        let entry = |subtask: usize| (subtask, self.subtask_names[agent][subtask].clone());
        Axis::new(title.into(), self.subtasks(agent).into_iter().map(entry))
    }
}

pub(super) fn dynamics(study: &Study<'_>) -> Result<String> {
    let role_figures = |role: &RoleInfo| {
        let first = role.members[0];
        let segments = study.segments(&role.members);
        let count = study.subtask_names[first].len();
        let mut switches = vec![vec![0; count]; count];
        for [before, after] in segments.array_windows() {
            let is_switch = (before.episode, before.agent) == (after.episode, after.agent)
                && before.subtask != after.subtask;
            switches[before.subtask][after.subtask] += usize::from(is_switch);
        }
        let mut lengths = vec![Vec::new(); count];
        for segment in &segments {
            lengths[segment.subtask].push(segment.end - segment.start + 1);
        }
        lengths.iter_mut().for_each(|lengths| lengths.sort_unstable());
        let figures = [
            charts::heat_map(
                &switches,
                &study.axis(first, "subtask that ends"),
                &study.axis(first, "the next"),
            ),
            charts::durations(&lengths, &study.axis(first, ""), |subtask| study.colour(first, subtask)),
        ];
        Ok(heading(&study.role_title(role)) + &row(figures)?)
    };
    Ok(introduced(
        "Where each subtask leads when it ends, and how long it lasts.",
        study.roles_with_subtasks().map(role_figures).collect::<Result<_>>()?,
    ))
}
