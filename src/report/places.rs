//! Maps of the recorded positions.

use std::collections::BTreeSet;

use super::canvas::Canvas;
use super::charts::MOST_SUBTASKS;
use super::figure::short;
use super::html::{escape, heading, introduced, number};
use super::study::Study;
use crate::numeric::{evenly, fence};

const MOST_DOTS: usize = 500;
const MOST_PATH_POINTS: usize = 3000;
const SMALL_SIDE: usize = 228;
const LARGE_SIDE: usize = 470;
const MARGIN: usize = 6;
const TITLE_HEIGHT: usize = 22;

/// The part of the plane that the maps show.
struct Bounds {
    low: [f64; 2],
    size: [f64; 2],
}

impl Bounds {
    /// The box around the points. It leaves out outliers, such as a tracker's value for a lost position.
    fn around(points: &[[f64; 2]]) -> Option<Self> {
        let span = |axis: usize| {
            let values = points.iter().map(|point| point[axis]);
            let fence = fence(values.clone(), points.len());
            let inliers = values.filter(|value| fence.contains(value));
            Some([inliers.clone().reduce(f64::min)?, inliers.reduce(f64::max)?])
        };
        let [across, up] = [span(0)?, span(1)?];
        Some(Self { low: [across[0], up[0]], size: [across[1] - across[0], up[1] - up[0]] })
    }

    fn scale(&self, side: usize) -> f64 {
        (side - 2 * MARGIN) as f64 / self.size[0].max(self.size[1]).max(f64::MIN_POSITIVE)
    }

    fn height(&self, side: usize) -> usize {
        TITLE_HEIGHT + 2 * MARGIN + (self.size[1] * self.scale(side)) as usize
    }

    fn pixel(&self, point: [f64; 2], side: usize) -> Option<[usize; 2]> {
        let [x, y] = [0, 1].map(|axis| {
            Some(point[axis] - self.low[axis]).filter(|offset| (0.0..=self.size[axis]).contains(offset))
        });
        Some([
            MARGIN + (x? * self.scale(side)) as usize,
            TITLE_HEIGHT + MARGIN + ((self.size[1] - y?) * self.scale(side)) as usize,
        ])
    }

    fn map(&self, title: &str, side: usize, draw: impl FnOnce(&mut Canvas)) -> String {
        let mut canvas = Canvas::default();
        let height = self.height(side);
        let right = 2 * MARGIN + (self.size[0] * self.scale(side)) as usize - 1;
        canvas.text(&short(title, side / 7), [0, 11], "start");
        canvas.line(
            None,
            [
                [1, TITLE_HEIGHT],
                [right, TITLE_HEIGHT],
                [right, height - 1],
                [1, height - 1],
                [1, TITLE_HEIGHT],
            ],
        );
        draw(&mut canvas);
        canvas.figure(side, height).svg().into()
    }
}

pub(super) fn places(study: &Study<'_>) -> String {
    let positions_and_subtasks = |agents: &[usize]| -> Vec<([f64; 2], usize)> {
        let position = |episode, agent, step| study.demos().episode(episode).agent(agent).position(step);
        study
            .decoding
            .steps_of(agents)
            .filter_map(|(episode, agent, decoded)| {
                Some((position(episode, agent, decoded.step)?, decoded.subtask))
            })
            .collect()
    };
    let everywhere: Vec<[f64; 2]> = positions_and_subtasks(&study.agents().collect::<Vec<_>>())
        .into_iter()
        .map(|(point, _)| point)
        .collect();
    let Some(bounds) = Bounds::around(&everywhere) else { return String::new() };
    let paths: String = study.episodes().take(2).map(|episode| paths(study, episode, &bounds)).collect();
    let mut body = format!("{}<div class=\"maps\">{paths}</div>", study.key());
    for role in study.roles() {
        let first = role.members[0];
        let steps = positions_and_subtasks(&role.members);
        let dots = |subtask: Option<usize>| {
            let points: Vec<[f64; 2]> = steps
                .iter()
                .filter(|&&(_, decoded)| subtask.is_none_or(|subtask| decoded == subtask))
                .map(|&(position, _)| position)
                .collect();
            evenly(&points, MOST_DOTS)
                .into_iter()
                .filter_map(|point| bounds.pixel(point, SMALL_SIDE))
                .collect::<BTreeSet<_>>()
        };
        let background = dots(None);
        let shown = study.subtasks(first).into_iter().take(MOST_SUBTASKS);
        let map = |subtask: usize| {
            bounds.map(&study.subtask_title(first, subtask), SMALL_SIDE, |canvas| {
                for &pixel in &background {
                    canvas.dot(None, pixel);
                }
                for pixel in dots(Some(subtask)) {
                    canvas.dot(Some(study.colour(first, subtask)), pixel);
                }
            })
        };
        body += &format!(
            "{}<div class=\"maps\">{}</div>",
            heading(&study.role_title(role)),
            shown.map(map).collect::<String>()
        );
    }
    let columns = study.demos().columns().cloned().unwrap_or_default();
    let [across, up] = [0, 1].map(|axis| {
        let name = columns.position_or_movement().get(axis).map_or(["x", "y"][axis], String::as_str);
        let [low, high] = [0.0, bounds.size[axis]]
            .map(|offset| number(bounds.low[axis] + offset, bounds.size[axis] / 10.0));
        format!("{} from {low} to {high}", escape(name))
    });
    introduced(
        &format!(
            "The paths of the first episodes, and then where each subtask happens, \
             over all places in grey. Across is {across}, and up is {up}."
        ),
        body,
    )
}

fn paths(study: &Study<'_>, index: usize, bounds: &Bounds) -> String {
    let episode = study.demos().episode(index);
    let stride = (episode.len() * study.agents().len()).div_ceil(MOST_PATH_POINTS);
    bounds.map(&format!("episode {}", episode.name()), LARGE_SIDE, |canvas| {
        for agent in study.agents() {
            let steps = study.decoding.trajectory(index, agent).iter().step_by(stride);
            let pixel = |step: usize| bounds.pixel(episode.agent(agent).position(step)?, LARGE_SIDE);
            for (from, to) in
                steps.clone().zip(steps.skip(1)).filter(|(from, to)| to.step - from.step <= 2 * stride)
            {
                if let (Some(start), Some(end)) = (pixel(from.step), pixel(to.step)) {
                    canvas.line(Some(study.colour(agent, from.subtask)), [start, end]);
                }
            }
        }
    })
}
