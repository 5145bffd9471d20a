//! A report's animations: each subtask's examples, and the team's play beside a recording.

use serde_json::{Map as JsonMap, Value, json};

use super::figure::hex;
use super::html::escape;
use super::player::{self, Band, Clip, ClipCutter, Map, Run};
use super::study::Study;
use super::world::World;
use crate::demos::{Demonstrations, Recorder};
use crate::env::{Environment, Session, TeamPolicy};
use crate::error::{Error, Result};
use crate::eval::Segment;

pub(super) const STYLE: &str = include_str!("web/report.css");
const SCRIPT: &str = include_str!("web/report.js");
/// An example is played for at most this many steps.
pub(super) const EXAMPLE_STEPS: usize = 120;
/// A whole episode is played for at most this many steps.
const EPISODE_STEPS: usize = 1200;

/// Collects what the page will play. Each `add_` method returns HTML with empty elements for the players.
#[derive(Default)]
pub(super) struct Players {
    /// The examples of each subtask.
    examples: Vec<Vec<Segment>>,
    played: Option<Played>,
}

/// One episode of the team's own play. Its labels are the subtasks that the team chose.
struct Played {
    demos: Demonstrations,
    /// By step and agent. Empty where the world gives none.
    positions: Vec<Vec<[f32; 2]>>,
}

impl Players {
    pub fn add_examples(&mut self, examples: Vec<Segment>) -> String {
        self.examples.push(examples);
        format!("<div id=\"examples{}\"></div>", self.examples.len() - 1)
    }

    pub fn add_play(&mut self, study: &Study<'_>, environment: &mut dyn Environment) -> Result<String> {
        self.played = match Played::new(study, environment) {
            Ok(played) => Some(played),
            Err(error @ Error::Environment(_)) => return Err(error),
            Err(error) => {
                return Ok(format!("<p>The two are not shown: {}.</p>", escape(&error.to_string())));
            }
        };
        Ok(format!(
            "<p>The first recorded episode, and one that the team plays, up to {EPISODE_STEPS} steps of each. Colour is the \
             subtask: as decoded in the recording, and as the team chose it in its play.</p>{}\
             <div class=\"watchable\"><div id=\"recorded\"><h3>Recorded</h3></div><div id=\"played\"><h3>Played</h3></div></div>",
            study.key()
        ))
    }

    /// The data and the scripts that put a player in each of those elements.
    pub fn scripts(&self, study: &Study<'_>, environment: Option<&dyn Environment>) -> String {
        let world = environment.and_then(|environment| World::new(environment, study.demos()).ok());
        let cutter = ClipCutter::new(&study.decoding, &study.agent_names, world.as_ref());
        let count = self.examples.iter().map(Vec::len).sum();
        let example = |&Segment { episode, agent, start, end, .. }: &Segment| {
            let clip = cutter.clip(episode, agent, start..=end.min(start + EXAMPLE_STEPS - 1), count);
            with_bands(clip, study, [agent], |agent, step| study.decoded_subtask(episode, agent, step))
        };
        let subtask_clips = |(number, segments): (usize, &Vec<Segment>)| {
            (format!("examples{number}"), json!(segments.iter().map(example).collect::<Vec<_>>()))
        };
        let examples: JsonMap<_, _> = self.examples.iter().enumerate().map(subtask_clips).collect();
        let episodes = self.played.as_ref().map_or(json!({}), |played| {
            let recorded = cutter.team_clip(0, EPISODE_STEPS);
            let recorded = with_bands(recorded, study, study.agents(), |agent, step| {
                study.decoded_subtask(0, agent, step)
            });
            json!({
                "recorded": { "scene": cutter.scene(), "clip": recorded, "isRecorded": true },
                "played": played.data(study, &cutter, world.as_ref()),
            })
        });
        player::scripts(
            &json!({ "scene": cutter.scene(), "examples": examples, "episodes": episodes }),
            &[SCRIPT],
        )
    }
}

impl Played {
    fn new(study: &Study<'_>, environment: &mut dyn Environment) -> Result<Self> {
        let mut actor = study.team().actor();
        let mut session = Session::new(environment, actor.spaces())?;
        let mut recorder = Recorder::new(session.spaces().to_vec())?;
        let mut positions = Vec::new();
        session.play(&mut actor, 0, 0, |moment| {
            positions.push(moment.positions.unwrap_or_default());
            recorder.step(moment.observations, moment.decisions, moment.outcome)
        })?;
        Ok(Self { demos: recorder.finish()?, positions })
    }

    fn data(&self, study: &Study<'_>, recorded: &ClipCutter<'_>, world: Option<&World<'_>>) -> Value {
        let map = world.and_then(|world| {
            Map::of_world(&self.demos, world, |trajectory, step| {
                let (_, agent) = trajectory.numbers();
                let reported = self.positions[step].get(agent);
                reported.map(|position| position.map(f64::from)).or_else(|| world.position(trajectory, step))
            })
        });
        let cutter = recorded.with_recordings(&self.demos, map);
        let chosen = |agent: usize, step: usize| self.demos.episode(0).agent(agent).subtask(step);
        let clip = with_bands(cutter.team_clip(0, EPISODE_STEPS), study, study.agents(), chosen);
        json!({ "scene": cutter.scene(), "clip": clip, "isRecorded": false })
    }
}

/// Adds a band of subtasks to the clip for each of `agents`. `subtask_at` takes an agent and a step of the episode.
fn with_bands(
    mut clip: Clip,
    study: &Study<'_>,
    agents: impl IntoIterator<Item = usize>,
    subtask_at: impl Fn(usize, usize) -> Option<usize>,
) -> Clip {
    for agent in agents {
        let subtasks: Vec<Option<usize>> = clip.steps.clone().map(|step| subtask_at(agent, step)).collect();
        let mut runs = Vec::new();
        let mut start = 0;
        for same in subtasks.chunk_by(|before, after| before == after) {
            if let Some(subtask) = same[0] {
                runs.push(Run {
                    start,
                    end: start + same.len() - 1,
                    name: study.subtask_title(agent, subtask),
                    colour: hex(study.colour(agent, subtask)),
                });
            }
            start += same.len();
        }
        clip.bands.push(Band { agent, name: format!("{}:", study.agent_title(agent)), runs });
    }
    clip
}
