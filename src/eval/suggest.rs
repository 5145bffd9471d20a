//! Choosing the stretches that are most worth labelling next.

use std::io::{self, Write};
use std::str::FromStr;

use rand::RngExt;

use super::{Decoded, Decoding, Segment};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::inference::{Corpus, Stretch, push_cues};
use crate::model::{Cues, RoleInfo, Team};
use crate::numeric::{argmax, squared_distance};
use crate::random::{self, Stream};
use crate::text;

/// A window is described by the mean of its cues in so many parts.
const PARTS: usize = 2;
/// A window that the model is sure of still has this much doubt, since a model is often surest where it is lost.
const LEAST_DOUBT: f32 = 0.1;
/// A subtask that is half as common is worth 2 to this power times as much.
const RARITY: f32 = 0.25;
/// How much the model's guess counts in a window's description, beside all of its cues.
const GUESS_WEIGHT: f32 = 0.7;
/// More windows than this are thinned.
const MOST_WINDOWS: usize = 3000;

/// How stretches are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Those that the model doubts, that are like much unlabelled data and unlike any labelled, and that may hold
    /// a rare subtask.
    #[default]
    Doubt,
    /// Those whose actions the model expected least.
    Surprise,
    /// Any. Labels on these give an unbiased check of a model.
    Random,
}

impl FromStr for Strategy {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "doubt" => Ok(Self::Doubt),
            "surprise" => Ok(Self::Surprise),
            "random" => Ok(Self::Random),
            _ => Err(Error::Settings(text::unknown("strategy", name, &["doubt", "surprise", "random"]))),
        }
    }
}

/// What to suggest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// How many stretches, over the whole team.
    pub count: usize,
    /// The steps in each. One is shorter only where no unlabelled run is as long.
    pub length: usize,
    /// How they are chosen.
    pub strategy: Strategy,
    /// The seed of [`Strategy::Random`].
    pub seed: u64,
}

impl Request {
    /// So many stretches of so many steps, by the default strategy.
    pub fn new(count: usize, length: usize) -> Self {
        Self { count, length, strategy: Strategy::Doubt, seed: 0 }
    }
}

/// Stretches to label, the most valuable first.
#[derive(Clone, Debug)]
pub struct Suggestions<'a> {
    decoding: Decoding<'a>,
    stretches: Vec<Segment>,
}

impl<'a> Suggestions<'a> {
    /// Each stretch, with the subtask that the model sees most of in it. There are fewer than were asked for if
    /// too few steps are unlabelled.
    pub fn stretches(&self) -> &[Segment] {
        &self.stretches
    }

    /// The same, cut wherever the model's guess changes.
    pub fn segments(&self) -> Vec<Segment> {
        let cut = |stretch: &Segment| {
            let (start, end) = (stretch.start, stretch.end);
            self.decoding.segments_within(stretch.episode, stretch.agent, start..end + 1)
        };
        self.stretches.iter().flat_map(cut).collect()
    }

    /// The decoding that the guesses come from.
    pub fn decoding(&self) -> &Decoding<'a> {
        &self.decoding
    }

    /// Writes the stretches as `episode,agent,start,end,subtask,probability`, which is a file of labels.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        self.decoding.write_intervals(self.stretches.iter().copied(), out)
    }

    /// The same for [`segments`](Self::segments).
    pub fn write_segments(&self, out: impl Write) -> io::Result<()> {
        self.decoding.write_intervals(self.segments().into_iter(), out)
    }
}

/// Consecutive steps of one trajectory that all have labels, or all have none.
struct Window {
    role: usize,
    segment: Segment,
    is_labelled: bool,
    /// How much a label here is worth, before others are taken into account.
    worth: f32,
    description: Vec<f32>,
}

/// Picks unlabelled stretches. No two overlap.
pub fn suggest<'a>(team: &'a Team, demos: &'a Demonstrations, request: Request) -> Result<Suggestions<'a>> {
    ensure!(
        request.count > 0 && request.length > 0,
        Error::Settings,
        "the count and the length must be 1 or more"
    );
    let (decoding, mut windows) = (super::decode(team, demos)?, Vec::new());
    let steps = decoding.demonstrations().step_count() * decoding.demonstrations().agent_count();
    let stride = (request.length / 2).max(steps / MOST_WINDOWS.max(request.count.saturating_mul(4))).max(1);
    for (number, role) in decoding.team().roles().iter().enumerate() {
        windows.extend(windows_of(&decoding, number, role, request, stride)?);
    }
    let mut rng = random::generator(
        request.seed,
        Stream::Episodes,
        windows.iter().filter(|window| window.is_labelled).count(),
    );
    if request.strategy == Strategy::Random {
        windows.iter_mut().for_each(|window| window.worth = rng.random());
    }
    let stretches = choose(&windows, request);
    Ok(Suggestions { decoding, stretches })
}

fn windows_of(
    decoding: &Decoding<'_>,
    number: usize,
    role: &RoleInfo,
    request: Request,
    stride: usize,
) -> Result<Vec<Window>> {
    let (demos, mut windows) = (decoding.demonstrations(), Vec::new());
    let rarities = rarities(decoding, role);
    for (&agent, (episode, steps)) in role
        .members
        .iter()
        .flat_map(|agent| demos.episodes().enumerate().map(move |episode| (agent, episode)))
    {
        let (layout, trajectory, decoded) =
            (decoding.team().agent(agent).layout(), steps.agent(agent), decoding.trajectory(episode, agent));
        let (corpus, cues, mut strip) = (Corpus::new(layout, [trajectory])?, Cues::new(layout), Vec::new());
        push_cues(&corpus, &cues, &Stretch { trajectory: 0, entries: 0..decoded.len() }, &mut strip);
        let is_labelled = |step: &Decoded| trajectory.subtask(step.step).is_some();
        let joins = |before: &Decoded, after: &Decoded| {
            is_labelled(before) == is_labelled(after)
                && (before.step + 1..after.step).all(|step| trajectory.is_waiting(step))
        };
        let mut first = 0;
        for run in decoded.chunk_by(joins) {
            let length = request.length.min(run.len());
            let mut starts: Vec<usize> = (0..run.len() - length).step_by(stride).collect();
            starts.push(run.len() - length);
            for start in starts {
                let (own, rows) = (
                    &run[start..start + length],
                    &strip[(first + start) * cues.width()..][..length * cues.width()],
                );
                let mean = |of: &dyn Fn(&Decoded) -> f32| own.iter().map(of).sum::<f32>() / length as f32;
                let worth = match request.strategy {
                    Strategy::Surprise => mean(&|step| -step.log_likelihood),
                    // Without labels, the model's probabilities are unchecked, and its subtasks have no names yet.
                    _ if role.validation.is_none() => mean(&|step| rarities[step.subtask]),
                    _ => {
                        (LEAST_DOUBT + mean(&|step| 1.0 - step.probability))
                            * mean(&|step| rarities[step.subtask])
                    }
                };
                windows.push(Window {
                    role: number,
                    segment: commonest(own, episode, agent, layout.subtasks()),
                    is_labelled: is_labelled(&own[0]),
                    worth,
                    description: describe(rows, cues.width(), own, layout.subtasks()),
                });
            }
            first += run.len();
        }
    }
    Ok(windows)
}

/// For each subtask, how rare it seems to be. One of the usual size has 1.
fn rarities(decoding: &Decoding<'_>, role: &RoleInfo) -> Vec<f32> {
    let mut steps = vec![1.0_f32; decoding.team().agent(role.members[0]).layout().subtasks()];
    for (&agent, episode) in role
        .members
        .iter()
        .flat_map(|agent| (0..decoding.demonstrations().episode_count()).map(move |episode| (agent, episode)))
    {
        decoding.trajectory(episode, agent).iter().for_each(|decoded| steps[decoded.subtask] += 1.0);
    }
    let usual = steps.iter().sum::<f32>() / steps.len() as f32;
    steps.iter().map(|own| (usual / own).powf(RARITY).min(3.0)).collect()
}

fn commonest(steps: &[Decoded], episode: usize, agent: usize, subtasks: usize) -> Segment {
    let mut shares = vec![0.0; subtasks];
    steps.iter().for_each(|step| shares[step.subtask] += step.probability / steps.len() as f32);
    let subtask = argmax(&shares);
    Segment {
        episode,
        agent,
        start: steps[0].step,
        end: steps[steps.len() - 1].step,
        subtask,
        probability: shares[subtask],
    }
}

/// The window's mean cues, part by part, and the share of it that each subtask takes.
fn describe(rows: &[f32], width: usize, steps: &[Decoded], subtasks: usize) -> Vec<f32> {
    let mut description = vec![0.0; PARTS * width + subtasks];
    let (length, guess_weight) = (steps.len() as f32, GUESS_WEIGHT * (width as f32).sqrt());
    for (index, (row, step)) in rows.chunks(width).zip(steps).enumerate() {
        let part = &mut description[index * PARTS / steps.len() * width..];
        part.iter_mut().zip(row).for_each(|(mean, value)| *mean += value * (PARTS as f32).sqrt() / length);
        description[PARTS * width + step.subtask] += guess_weight / length;
    }
    description
}

/// Takes windows one by one. Under [`Strategy::Doubt`], each is the one that brings the most doubt nearer to a label.
fn choose(windows: &[Window], request: Request) -> Vec<Segment> {
    let open: Vec<&Window> = windows.iter().filter(|window| !window.is_labelled).collect();
    let distance = |own: &Window, other: &Window| {
        if own.role == other.role {
            squared_distance(&own.description, &other.description).sqrt()
        } else {
            f32::INFINITY
        }
    };
    let is_spread = request.strategy == Strategy::Doubt;
    let witnesses = if is_spread { crate::numeric::evenly(&open, MOST_WINDOWS / 3) } else { Vec::new() };
    let distances: Vec<Vec<f32>> =
        open.iter().map(|own| witnesses.iter().map(|other| distance(own, other)).collect()).collect();
    let farthest =
        distances.iter().flatten().copied().filter(|distance| distance.is_finite()).fold(0.0, f32::max);
    let to_label = |own: &&Window| {
        windows
            .iter()
            .filter(|other| other.is_labelled)
            .map(|other| distance(own, other))
            .fold(farthest, f32::min)
    };
    let mut nearest: Vec<f32> = witnesses.iter().map(to_label).collect();

    let mut chosen: Vec<Segment> = Vec::new();
    while chosen.len() < request.count {
        let is_free = |index: &usize| {
            let own = open[*index].segment;
            chosen.iter().all(|other| {
                (own.episode, own.agent) != (other.episode, other.agent)
                    || own.end < other.start
                    || other.end < own.start
            })
        };
        let gain = |index: usize| {
            let nearer = distances[index]
                .iter()
                .zip(&nearest)
                .zip(&witnesses)
                .map(|((own, nearest), witness)| (nearest - own).max(0.0) * witness.worth);
            let gain =
                if is_spread { nearer.sum::<f32>() * open[index].worth.sqrt() } else { open[index].worth };
            ((open[index].segment.end - open[index].segment.start + 1).min(request.length), gain)
        };
        let scored = (0..open.len()).filter(is_free).map(|index| (index, gain(index)));
        let Some((best, _)) =
            scored.max_by(|(_, left), (_, right)| left.0.cmp(&right.0).then(left.1.total_cmp(&right.1)))
        else {
            break;
        };
        nearest.iter_mut().zip(&distances[best]).for_each(|(nearest, own)| *nearest = nearest.min(*own));
        chosen.push(open[best].segment);
    }
    chosen
}
