//! The section that compares the team's own play with the recordings.

use super::html::{escape, percent, table};
use crate::demos::Demonstrations;
use crate::env::Environment;
use crate::error::{Error, Result};
use crate::eval::returns;
use crate::experiment::{Likeness, RateDifference};
use crate::model::Team;

const EPISODES: usize = 30;
/// At this distinguishability or above, the play is called unlike the recordings.
const UNLIKE_THRESHOLD: f64 = 0.7;

pub(super) fn likeness(
    team: &Team,
    demos: &Demonstrations,
    environment: &mut dyn Environment,
) -> Result<String> {
    let likeness = match Likeness::of_play(environment, &mut team.actor(), demos, 0) {
        Ok(likeness) => likeness,
        Err(error @ Error::Environment(_)) => return Err(error),
        Err(error) => return Ok(format!("<p>The two are not compared: {}.</p>", escape(&error.to_string()))),
    };
    let (class, verdict) = if likeness.distinguishability >= UNLIKE_THRESHOLD {
        ("caution", "The team does not play as the recordings do.")
    } else {
        ("checked", "The team plays much as the recordings do.")
    };
    let played_return = returns(environment, &mut team.actor(), EPISODES, 0)?.team_return;
    let (return_title, recorded_return) = match likeness.recorded_return_at_played_length {
        Some(total) => ("return, in as many steps as a played episode has", Some(total)),
        None => ("return", likeness.recorded_return),
    };
    let totals = [
        vec![
            return_title.into(),
            recorded_return.map_or("–".into(), |total| format!("{total:.2}")),
            format!("{played_return:.2}"),
        ],
        vec!["steps in stalls".into(), percent(likeness.recorded_stall_share), percent(likeness.stall_share)],
    ];
    Ok(format!(
        "<p class=\"{class}\">{verdict} A classifier tells the two apart with an accuracy of {:.2}, where 0.5 is chance.</p>\
         {}<p>The played return is the mean of {EPISODES} episodes. In a stall, the agent sees no event \
         for longer than in nearly all of the recordings.</p>\
         <h3>The events whose rates differ most</h3><p>An event is an observed value crossing a threshold, such as \
         a flag turning on. Rates are for 1,000 steps.</p>{}",
        likeness.distinguishability,
        table(&["", "recorded", "played"], totals),
        table(&RateDifference::HEADINGS, likeness.rate_differences.iter().map(RateDifference::cells))
    ))
}
