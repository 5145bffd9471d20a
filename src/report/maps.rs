//! Agents' paths on a world's map.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::figure::{Area, Drawn, FAINT, Figure, INK, colour, font, legend, short};
use crate::env::{Environment, Session, TeamPolicy};
use crate::error::Result;
use crate::numeric::range;

const PANEL: usize = 196;
const INSET: f32 = 22.0;
const MOST_POINTS: usize = 300;

/// Where one agent went in one episode.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Track {
    /// The position before each step, and the subtask of that step.
    steps: Vec<([f32; 2], Option<usize>)>,
    agent: usize,
}

impl Track {
    /// Plays one episode, and returns each agent's track. `seed` fixes a sequence of episodes, and `episode` picks one
    /// of them. The tracks are empty if the environment gives no positions.
    ///
    /// # Errors
    /// If the policy does not fit the environment, or either of them fails during the episode.
    pub fn record(
        environment: &mut dyn Environment,
        policy: &mut dyn TeamPolicy,
        seed: u64,
        episode: usize,
    ) -> Result<Vec<Self>> {
        let mut session = Session::new(environment, policy.spaces())?;
        let mut tracks: Vec<Self> =
            (0..session.spaces().len()).map(|agent| Self { agent, steps: Vec::new() }).collect();
        session.play(policy, seed, episode, |moment| {
            for (agent, position) in moment.positions.into_iter().flatten().enumerate() {
                if moment.observations[agent].is_present() && position.iter().all(|value| value.is_finite()) {
                    tracks[agent].steps.push((position, moment.decisions[agent].subtask));
                }
            }
            Ok(())
        })?;
        Ok(tracks)
    }

    /// Keeps only the first `steps` steps.
    pub fn truncated(mut self, steps: usize) -> Self {
        self.steps.truncate(steps);
        self
    }

    /// Whether it has no positions.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}

/// A grid of maps with tracks on them, coloured by subtask. Even agents start at a dot, and odd ones at a triangle.
#[derive(Clone, Debug)]
pub struct Paths {
    landmarks: Vec<(String, [f32; 2])>,
    columns: usize,
    subtask_names: Vec<String>,
    panels: Vec<(String, Vec<Track>)>,
}

impl Paths {
    /// An empty grid that is `columns` maps wide. Each map shows the environment's landmarks, and `subtask_names`
    /// make the legend.
    pub fn new(environment: &dyn Environment, columns: usize, subtask_names: Vec<String>) -> Self {
        Self {
            landmarks: environment.landmarks(),
            columns: columns.max(1),
            subtask_names,
            panels: Vec::new(),
        }
    }

    /// Adds a map.
    pub fn push(&mut self, title: impl Into<String>, tracks: Vec<Track>) {
        self.panels.push((title.into(), tracks));
    }

    /// Draws all maps at one scale.
    ///
    /// # Errors
    /// If the figure cannot be drawn.
    pub fn figure(&self) -> Result<Figure> {
        let tracks = self.panels.iter().flat_map(|(_, tracks)| tracks);
        let visited = tracks.flat_map(|track| &track.steps).map(|&(position, _)| position);
        let points = visited.chain(self.landmarks.iter().map(|&(_, position)| position));
        let [(left, right), (bottom, top)] =
            [0, 1].map(|axis| range(points.clone().map(|point| point[axis])));
        let scale = (PANEL as f32 - 2.0 * INSET) / (right - left).max(top - bottom).max(1e-6);
        let middle = PANEL as f32 / 2.0;
        let pixel = |[x, y]: [f32; 2]| {
            (
                (middle + (x - left.midpoint(right)) * scale) as i32,
                (20.0 + middle - (y - bottom.midpoint(top)) * scale) as i32,
            )
        };
        let rows = self.panels.len().div_ceil(self.columns).max(1);
        let key_height = if self.subtask_names.is_empty() { 0 } else { 26 };
        Figure::draw(PANEL * self.columns, key_height + (PANEL + 22) * rows, |area| {
            let (key, maps) = area.split_vertically(key_height as u32);
            legend(&key, self.subtask_names.iter().map(|name| short(name, 16)).enumerate())?;
            maps.split_evenly((rows, self.columns))
                .iter()
                .zip(&self.panels)
                .try_for_each(|(area, (title, tracks))| self.panel(area, title, tracks, &pixel))
        })
    }

    fn panel(
        &self,
        area: &Area<'_>,
        title: &str,
        tracks: &[Track],
        pixel: &dyn Fn([f32; 2]) -> (i32, i32),
    ) -> Drawn {
        let side = PANEL as i32;
        area.draw(&Text::new(short(title, 32), (side / 2, 12), font(HPos::Center)))?;
        area.draw(&Rectangle::new([(2, 22), (side - 3, side + 18)], FAINT))?;
        for (name, position) in self.landmarks.iter().take(MOST_POINTS) {
            let (x, y) = pixel(*position);
            let reach = if name.is_empty() { 3 } else { 6 };
            area.draw(&Rectangle::new(
                [(x - reach, y - reach), (x + reach, y + reach)],
                INK.mix(0.2).filled(),
            ))?;
        }
        for track in tracks.iter().filter(|track| !track.is_empty()) {
            // On a grid, teammates would otherwise hide each other.
            let nudge = 3 * (track.agent as i32 % 2) - 1;
            let nudged = |(x, y): (i32, i32)| (x + nudge, y + nudge);
            let steps: Vec<_> = track
                .steps
                .iter()
                .step_by(track.steps.len().div_ceil(MOST_POINTS))
                .map(|&(position, subtask)| (nudged(pixel(position)), subtask))
                .collect();
            let mut first = 0;
            for segment in steps.chunk_by(|before, after| before.1 == after.1) {
                let mut line: Vec<(i32, i32)> =
                    steps[first..].iter().take(segment.len() + 1).map(|step| step.0).collect();
                line.dedup();
                first += segment.len();
                area.draw(&PathElement::new(
                    line,
                    segment[0].1.map_or(INK, colour).mix(0.7).stroke_width(2),
                ))?;
            }
            if track.agent % 2 == 0 {
                area.draw(&Circle::new(steps[0].0, 3, INK.filled()))?;
            } else {
                area.draw(&TriangleMarker::new(steps[0].0, 5, INK.filled()))?;
            }
        }
        for (name, position) in self.landmarks.iter().take(MOST_POINTS).filter(|(name, _)| !name.is_empty()) {
            let (x, y) = pixel(*position);
            let name = short(name, 16);
            let half_width = 3 * name.chars().count() as i32 + 2;
            let style = TextStyle { font: ("sans-serif", 12).into_font(), ..font(HPos::Center) };
            area.draw(&Text::new(name, (x.clamp(half_width, side - half_width), y - 13), style))?;
        }
        Ok(())
    }
}
