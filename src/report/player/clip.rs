//! A few steps of a recording, as a player needs them. `web/clips.js` says what each field is.

use std::ops::{Range, RangeInclusive};

use serde::Serialize;

use super::map::{Landmark, Map};
use super::packing::{corners, pack};
use super::plots::{Plot, PlotDesign};
use crate::demos::{Demonstrations, Episode, Trajectory};
use crate::eval::Decoding;
use crate::model::RoleInfo;
use crate::report::marks::Sample;
use crate::report::measures::Measure;
use crate::report::world::{World, named_spaces};
use crate::space::AgentSpace;

/// On each side, a clip has half its own length as context, but no fewer steps than this.
const LEAST_CONTEXT: usize = 5;
const MOST_CONTEXT: usize = 40;
/// The size limit for the tracks of the unmarked agents, over all the clips of a page.
const TEAMMATE_BYTES: usize = 2_000_000;
/// A clip has the marked agent, and at most this many of the nearest others.
const MOST_TEAMMATES: usize = 40;
const PLOTS_WITH_A_MAP: usize = 2;
const PLOTS_WITHOUT_A_MAP: usize = 6;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::report) struct Scene {
    area: Option<[[f64; 2]; 2]>,
    landmarks: Vec<Landmark>,
    roles: Vec<String>,
    length_unit: &'static str,
    y_down: bool,
    counts_seconds: bool,
    rate: Option<f64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::report) struct Clip {
    /// The steps of the episode that the clip covers, context included.
    #[serde(skip)]
    pub steps: Range<usize>,
    episode: String,
    times: Vec<String>,
    clock: Vec<f64>,
    episode_end: f64,
    start: usize,
    end: usize,
    marked: Option<usize>,
    tracks: Vec<Track>,
    plots: Vec<Plot>,
    pub bands: Vec<Band>,
}

#[derive(Serialize)]
struct Track {
    agent: usize,
    name: String,
    role: usize,
    stride: usize,
    points: usize,
    range: [[f64; 2]; 2],
    packed: String,
    captions: Vec<(usize, String)>,
}

/// One agent's subtasks over a clip.
#[derive(Serialize)]
pub(in crate::report) struct Band {
    pub agent: usize,
    pub name: String,
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
pub(in crate::report) struct Run {
    pub start: usize,
    pub end: usize,
    pub name: String,
    pub colour: String,
}

/// What is shown of one agent.
#[derive(Clone)]
struct AgentView {
    name: String,
    role: usize,
    space: AgentSpace,
    plots: Vec<PlotDesign>,
}

/// Cuts clips from one set of recordings.
pub(in crate::report) struct ClipCutter<'a> {
    demos: &'a Demonstrations,
    map: Option<Map<'a>>,
    agents: Vec<AgentView>,
    role_names: Vec<String>,
}

impl<'a> ClipCutter<'a> {
    pub fn new(decoding: &'a Decoding<'_>, agent_names: &[String], world: Option<&'a World<'a>>) -> Self {
        let (team, demos) = (decoding.team(), decoding.demonstrations());
        let map = Map::new(demos, world);
        let spaces = named_spaces(demos, world);
        let plots_of = |members: &[usize]| {
            let sample = Sample::new(decoding, members);
            let mut measures = Measure::all(&spaces[members[0]]);
            // A map already shows where things are.
            measures.retain(|measure| map.is_none() || !measure.is_coordinate(&spaces[members[0]]));
            let count = if map.is_some() { PLOTS_WITH_A_MAP } else { PLOTS_WITHOUT_A_MAP };
            PlotDesign::most_informative(&sample, &measures, count)
        };
        let plots: Vec<_> = team.roles().iter().map(|role| plots_of(&role.members)).collect();
        let view = |(agent, space): (usize, &AgentSpace)| {
            let role = team.role_of(agent);
            AgentView {
                name: agent_names[agent].clone(),
                role,
                space: space.clone(),
                plots: plots[role].clone(),
            }
        };
        let role_name = |role: &RoleInfo| {
            let given = role.name.clone().filter(|name| !name.is_empty());
            given.unwrap_or_else(|| role.title(|agent| agent_names[agent].clone()))
        };
        let role_names = team.roles().iter().map(role_name).collect();
        Self { demos, agents: spaces.iter().enumerate().map(view).collect(), role_names, map }
    }

    /// A cutter for other recordings of the same agents, which plots the same values.
    pub fn with_recordings<'b>(&self, demos: &'b Demonstrations, map: Option<Map<'b>>) -> ClipCutter<'b> {
        ClipCutter { demos, map, agents: self.agents.clone(), role_names: self.role_names.clone() }
    }

    pub fn scene(&self) -> Scene {
        let map = self.map.as_ref();
        Scene {
            area: map.map(|map| map.area),
            landmarks: map.map(|map| map.landmarks.clone()).unwrap_or_default(),
            roles: self.role_names.clone(),
            length_unit: if map.is_some_and(|map| map.is_in_metres) { "m" } else { "" },
            y_down: map.is_some_and(Map::has_bodies),
            counts_seconds: self.demos.counts_time(),
            rate: self.demos.columns().and_then(|columns| columns.rate),
        }
    }

    /// A clip of some steps of one agent, with context. `clips` is the number of clips on the page, which share
    /// [`TEAMMATE_BYTES`].
    pub fn clip(&self, episode: usize, agent: usize, span: RangeInclusive<usize>, clips: usize) -> Clip {
        let episode = self.demos.episode(episode);
        let (start, end) = span.into_inner();
        let context = (end + 1 - start).div_ceil(2).clamp(LEAST_CONTEXT, MOST_CONTEXT);
        let steps = start.saturating_sub(context)..episode.len().min(end + 1 + context);
        Clip {
            start: start - steps.start,
            end: end - steps.start,
            marked: Some(agent),
            tracks: self.tracks(episode, Some(agent), &steps, TEAMMATE_BYTES / clips),
            plots: self.plots(episode, agent, &steps),
            ..bare_clip(episode.agent(agent), steps)
        }
    }

    /// The whole team over an episode's first steps. Where there is no map, it plots the first agent's values.
    pub fn team_clip(&self, episode: usize, most_steps: usize) -> Clip {
        let episode = self.demos.episode(episode);
        let steps = 0..episode.len().min(most_steps);
        let mut plots = if self.map.is_some() { Vec::new() } else { self.plots(episode, 0, &steps) };
        plots.iter_mut().for_each(|plot| plot.name = format!("{}: {}", self.agents[0].name, plot.name));
        Clip {
            tracks: self.tracks(episode, None, &steps, TEAMMATE_BYTES),
            plots,
            ..bare_clip(episode.agent(0), steps)
        }
    }

    fn plots(&self, episode: Episode<'_>, agent: usize, steps: &Range<usize>) -> Vec<Plot> {
        let AgentView { space, plots, .. } = &self.agents[agent];
        plots.iter().map(|design| design.plot(space, &episode.agent(agent), steps.clone())).collect()
    }

    /// The marked agent's track has every step. The other tracks are subsampled until they fit in `bytes`.
    fn tracks(
        &self,
        episode: Episode<'_>,
        marked: Option<usize>,
        steps: &Range<usize>,
        bytes: usize,
    ) -> Vec<Track> {
        let Some(map) = &self.map else { return Vec::new() };
        let centre = |agent: usize| {
            let points: Vec<_> =
                steps.clone().flat_map(|step| map.points(&episode.agent(agent), step)).collect();
            corners(points.iter().copied())
                .map(|[low, high]| [0, 1].map(|axis| low[axis].midpoint(high[axis])))
        };
        let others = (0..self.agents.len()).filter(|&agent| Some(agent) != marked);
        let mut others: Vec<_> = others.filter_map(|agent| Some((agent, centre(agent)?))).collect();
        if let Some([x, y]) = marked.and_then(centre) {
            let distance = |(_, centre): &(usize, [f64; 2])| (centre[0] - x).hypot(centre[1] - y);
            others.sort_by(|left, right| distance(left).total_cmp(&distance(right)));
        }
        others.truncate(MOST_TEAMMATES);
        let points: usize = others.iter().map(|&(agent, _)| steps.len() * map.point_count(agent)).sum();
        // A point is two numbers, of two characters each.
        let stride = (4 * points).div_ceil(bytes.max(1));
        let strides = marked
            .map(|agent| (agent, 1))
            .into_iter()
            .chain(others.iter().map(|&(agent, _)| (agent, stride)));
        strides.filter_map(|(agent, stride)| self.track(map, episode.agent(agent), steps, stride)).collect()
    }

    /// `None` if the agent has no position at any of these steps.
    fn track(
        &self,
        map: &Map<'_>,
        trajectory: Trajectory<'_>,
        steps: &Range<usize>,
        stride: usize,
    ) -> Option<Track> {
        let (_, agent) = trajectory.numbers();
        let points: Vec<[f64; 2]> =
            steps.clone().step_by(stride).flat_map(|step| map.points(&trajectory, step)).collect();
        let range @ [low, high] = corners(points.iter().copied())?;
        let packed_point = |point: &[f64; 2]| [0, 1].map(|axis| pack(point[axis], [low[axis], high[axis]]));
        let AgentView { name, role, .. } = &self.agents[agent];
        Some(Track {
            agent,
            name: name.clone(),
            role: *role,
            stride,
            points: map.point_count(agent),
            range,
            packed: points.iter().flat_map(packed_point).flatten().collect(),
            captions: map.captions(&trajectory, steps.clone()),
        })
    }
}

/// A clip that has only an agent's times.
fn bare_clip(trajectory: Trajectory<'_>, steps: Range<usize>) -> Clip {
    let (video_time, episode_end) = trajectory.video_clock();
    // Microseconds are enough, and keep the JSON short.
    let rounded = |time: f64| (time * 1e6).round() / 1e6;
    Clip {
        episode: trajectory.episode().name(),
        times: steps.clone().map(|step| trajectory.time(step)).collect(),
        clock: steps.clone().map(video_time).map(rounded).collect(),
        episode_end,
        start: 0,
        end: steps.len() - 1,
        marked: None,
        tracks: Vec::new(),
        plots: Vec::new(),
        bands: Vec::new(),
        steps,
    }
}
