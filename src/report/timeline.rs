//! The section that draws each episode's subtasks over time, with one band for each agent.

use std::collections::BTreeSet;
use std::ops::Range;

use super::canvas::Canvas;
use super::figure::short;
use super::html::introduced;
use super::study::Study;
use crate::demos::Episode;
use crate::numeric::argmax;
use crate::text::counted;

const LEFT: usize = 110;
const WIDTH: usize = 840;
const MOST_AGENTS: usize = 60;
const MOST_EPISODES: usize = 60;
const MOST_BYTES: usize = 1_000_000;
/// An episode wraps onto more lines until its mean segment is this many pixels wide.
const SEGMENT_WIDTH: usize = 14;
/// Wrapping stops at this many bands, which is lines times agents.
const MOST_BANDS: usize = 90;
const MOST_LINES: usize = 20;
/// How many of the least likely episodes, and of the least likely steps, the report lists.
pub(super) const LEAST_LIKELY_SHOWN: usize = 10;

pub(super) fn timelines(study: &Study<'_>) -> String {
    // Not every episode may fit. The least likely are chosen first, since another section points the reader to them.
    let unlikely =
        study.episodes_by_likelihood().into_iter().take(LEAST_LIKELY_SHOWN).map(|(episode, _)| episode);
    let mut seen = BTreeSet::new();
    let wanted: Vec<usize> = unlikely
        .chain(study.episodes())
        .filter(|&episode| seen.insert(episode))
        .take(MOST_EPISODES)
        .collect();
    let longest = wanted.iter().map(|&episode| study.demos().episode(episode).len()).max().unwrap_or(1);
    let mut figures = Vec::new();
    let mut bytes = 0;
    for episode in wanted {
        let figure = timeline(study, episode, longest);
        bytes += figure.len();
        figures.push((episode, figure));
        if bytes > MOST_BYTES {
            break;
        }
    }
    figures.sort();
    let mut introduction = "Colour is the subtask, and a band is lower where the model is less sure. A thin strip below it shows \
                            any labels. Times are the file's own, and a long episode goes on in the next line."
        .to_owned();
    if figures.len() < study.episodes().len() {
        let (shown, total) = (figures.len(), study.episodes().len());
        introduction += &format!(
            " These are {shown} of the {total} episodes: the least likely, and the first. \
             <code>dtil decode</code> gives them all."
        );
    }
    let class = if figures.len() > 1 { "scroll" } else { "" };
    let figures: String = figures.into_iter().map(|(_, figure)| figure).collect();
    introduced(&introduction, format!("{}<div class=\"{class}\">{figures}</div>", study.key()))
}

/// Episodes that fit in one line share the scale of the `longest`, unless that would make them very short.
fn timeline(study: &Study<'_>, index: usize, longest: usize) -> String {
    let episode = study.demos().episode(index);
    let by_role = study.team().roles().iter().flat_map(|role| &role.members).copied();
    let present: Vec<usize> =
        by_role.filter(|&agent| !study.decoding.trajectory(index, agent).is_empty()).collect();
    let agents = &present[..present.len().min(MOST_AGENTS)];
    let segments_per_agent =
        agents.iter().map(|&agent| study.decoding.segments(index, agent).len()).sum::<usize>()
            / agents.len().max(1);
    let lines = (segments_per_agent * SEGMENT_WIDTH)
        .div_ceil(WIDTH)
        .min(MOST_BANDS / agents.len().max(1))
        .clamp(1, MOST_LINES);
    let scale = if lines > 1 { episode.len().div_ceil(lines) } else { longest.min(3 * episode.len()) };
    let has_labels = agents
        .iter()
        .any(|&agent| episode.agent(agent).steps().any(|step| episode.agent(agent).subtask(step).is_some()));
    let band = if agents.len() > 8 { 12 } else { 18 };
    let pitch = band + if has_labels { 11 } else { 3 };

    let mut canvas = Canvas::default();
    let mut top = 26;
    let cut = if agents.len() < present.len() {
        format!(", the first {MOST_AGENTS} agents")
    } else {
        String::new()
    };
    canvas.text(
        &format!("episode {}, {}{cut}", short(&episode.name(), 80), counted(episode.len(), "step")),
        [LEFT, 13],
        "start",
    );
    for first in (0..episode.len()).step_by(scale) {
        let line = Line { steps: first..episode.len().min(first + scale), scale };
        for &agent in agents {
            canvas.text(&short(&study.agent_title(agent), 15), [LEFT - 8, top + band / 2], "end");
            let steps = study.decoding.steps_within(index, agent, line.steps.clone());
            let decoded = steps.iter().map(|decoded| BandStep {
                step: decoded.step,
                colour: study.colour(agent, decoded.subtask),
                probability: decoded.probability,
            });
            line.band(&mut canvas, decoded, top, band);
            let labelled = steps.iter().filter_map(|decoded| {
                let label = episode.agent(agent).subtask(decoded.step)?;
                Some(BandStep { step: decoded.step, colour: study.colour(agent, label), probability: 1.0 })
            });
            line.band(&mut canvas, labelled, top + band + 2, 4);
            top += pitch;
        }
        line.axis(&mut canvas, episode, top);
        top += 28;
    }
    canvas.figure(LEFT + WIDTH + 20, top).svg().into()
}

struct BandStep {
    step: usize,
    colour: usize,
    probability: f32,
}

/// A rectangle of a band.
struct Block {
    pixels: Range<usize>,
    colour: usize,
    height: usize,
}

/// One line of a timeline, which may wrap onto several.
struct Line {
    steps: Range<usize>,
    /// How many steps fill the whole width.
    scale: usize,
}

impl Line {
    fn x(&self, step: usize) -> usize {
        LEFT + (step - self.steps.start) * WIDTH / self.scale
    }

    /// Draws a band whose height shows the probability. Where steps share a pixel, the commonest colour wins.
    fn band(
        &self,
        canvas: &mut Canvas,
        steps: impl Iterator<Item = BandStep>,
        top: usize,
        full_height: usize,
    ) {
        let steps: Vec<_> = steps.collect();
        let mut blocks: Vec<Block> = Vec::new();
        for pixel in steps.chunk_by(|left, right| self.x(left.step) == self.x(right.step)) {
            let mut votes = vec![0; pixel.iter().map(|step| step.colour + 1).max().unwrap_or(1)];
            pixel.iter().for_each(|step| votes[step.colour] += 1);
            let colour = argmax(&votes);
            let probability = pixel.iter().map(|step| step.probability).sum::<f32>() / pixel.len() as f32;
            let height = ((probability * 4.0).round() as usize).clamp(1, 4) * full_height / 4;
            let start = self.x(pixel[0].step);
            let end = self.x(pixel[pixel.len() - 1].step + 1).max(start + 1);
            match blocks.last_mut() {
                Some(last) if last.pixels.end == start && last.colour == colour && last.height == height => {
                    last.pixels.end = end;
                }
                _ => blocks.push(Block { pixels: start..end, colour, height }),
            }
        }
        for Block { pixels, colour, height } in blocks {
            canvas.block(colour, [pixels.start, top + full_height - height], [pixels.len(), height]);
        }
    }

    fn axis(&self, canvas: &mut Canvas, episode: Episode<'_>, top: usize) {
        let label = |step: usize| {
            let time = episode.time(step);
            time.parse::<f64>().map_or(time, |seconds| ((seconds * 1e3).round() / 1e3).to_string())
        };
        let room = (7 * label(self.steps.end - 1).chars().count() + 30).max(80);
        let round_gaps = (0..10).flat_map(|power| [1, 2, 5].map(|factor| factor * 10_usize.pow(power)));
        let gap = round_gaps.into_iter().find(|gap| gap * WIDTH >= room * self.scale).unwrap_or(self.scale);
        canvas.line(None, [[LEFT, top], [self.x(self.steps.end), top]]);
        for step in (self.steps.start.next_multiple_of(gap)..self.steps.end).step_by(gap) {
            canvas.line(None, [[self.x(step), top], [self.x(step), top + 5]]);
            if self.x(step) + room / 2 < LEFT + WIDTH + 35 {
                canvas.text(&label(step), [self.x(step), top + 12], "middle");
            }
        }
    }
}
