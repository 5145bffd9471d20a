//! One episode's subtasks, agent above agent.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::Study;
use super::figure::{Figure, colour, font, short};
use crate::error::Result;

pub(super) const MOST_AGENTS: usize = 12;
const LEFT: i32 = 110;
const WIDTH: usize = 840;
const BAND: i32 = 18;
const STRIP: i32 = 4;
/// A longer episode is sampled, since more marks than this could not be seen.
const MOST_MARKS: usize = 280;

/// A band's colour is the subtask and its height the confidence. A strip below it has any labels. `scale` is the
/// number of steps that fills the width.
pub(super) fn timeline(study: &Study<'_>, index: usize, scale: usize) -> Result<Figure> {
    let (episode, agents) = (study.demos.episode(index), study.agents().take(MOST_AGENTS));
    let (pitch, stride) = (BAND + STRIP + 10, scale.div_ceil(MOST_MARKS));
    let x = |step: usize| LEFT + (step.min(episode.len()) * WIDTH / scale) as i32;
    Figure::draw(LEFT as usize + WIDTH + 10, 26 + pitch as usize * agents.len(), |area| {
        let title = format!("episode {}, {} steps", short(&episode.name(), 80), episode.len());
        area.draw(&Text::new(title, (LEFT, 12), font(HPos::Left)))?;
        for agent in agents {
            let (base, trajectory) = (22 + pitch * agent as i32 + BAND, episode.agent(agent));
            let name = trajectory
                .space()
                .name
                .clone()
                .unwrap_or_else(|| format!("agent {}", study.team.agent_name(agent)));
            area.draw(&Text::new(short(&name, 14), (LEFT - 8, base - BAND / 2), font(HPos::Right)))?;
            let sampled =
                study.decoding.trajectory(index, agent).iter().filter(|decoded| decoded.step % stride == 0);
            let height = |probability: f32| ((probability * 6.0).round() as i32).max(1) * BAND / 6;
            let bands = sampled
                .clone()
                .map(|decoded| (decoded.step, decoded.subtask, [base - height(decoded.probability), base]));
            let labels = sampled.filter_map(|decoded| {
                Some((decoded.step, trajectory.subtask(decoded.step)?, [base + 2, base + 2 + STRIP]))
            });
            let marks: Vec<(usize, usize, [i32; 2])> = bands.chain(labels).collect();
            for run in marks.chunk_by(|left, right| (left.0 + stride, left.1, left.2) == *right) {
                let (first, subtask, [top, bottom]) = run[0];
                area.draw(&Rectangle::new(
                    [(x(first), top), (x(first + stride * run.len()), bottom)],
                    colour(subtask).filled(),
                ))?;
            }
        }
        Ok(())
    })
}
