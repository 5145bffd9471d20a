//! A report's moving pictures: each subtask's examples, and the team's play beside a recording.

use serde_json::{Map as JsonMap, Value, json};

use super::figure::hex;
use super::html::escape;
use super::player::{self, Band, Clip, Map, Run, Stage};
use super::study::Study;
use super::world::World;
use crate::demos::{Demonstrations, Recorder};
use crate::env::{Environment, Session, TeamPolicy};
use crate::error::{Error, Result};
use crate::eval::Segment;

pub(super) const STYLE: &str = include_str!("web/report.css");
const SCRIPT: &str = include_str!("web/report.js");
/// Only the first so many steps of an example are played, and of an episode.
pub(super) const EXAMPLE_STEPS: usize = 120;
const EPISODE_STEPS: usize = 1200;

/// What the page is to play. Each method returns the HTML of the places where its players go.
#[derive(Default)]
pub(super) struct Players {
    /// Each subtask's.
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

    /// The data and the scripts that fill those places.
    pub fn scripts(&self, study: &Study<'_>, environment: Option<&dyn Environment>) -> String {
        let world = environment.and_then(|environment| World::new(environment, study.demos()).ok());
        let stage = Stage::new(&study.decoding, &study.agent_names, world.as_ref());
        let count = self.examples.iter().map(Vec::len).sum();
        let example = |&Segment { episode, agent, start, end, .. }: &Segment| {
            let clip = stage.clip(episode, agent, start..=end.min(start + EXAMPLE_STEPS - 1), count);
            with_bands(clip, study, [agent], |agent, step| study.decoded_subtask(episode, agent, step))
        };
        let of_subtask = |(number, own): (usize, &Vec<Segment>)| {
            (format!("examples{number}"), json!(own.iter().map(example).collect::<Vec<_>>()))
        };
        let examples: JsonMap<_, _> = self.examples.iter().enumerate().map(of_subtask).collect();
        let episodes = self.played.as_ref().map_or(json!({}), |played| {
            let recorded = stage.team_clip(0, EPISODE_STEPS);
            let recorded = with_bands(recorded, study, study.agents(), |agent, step| {
                study.decoded_subtask(0, agent, step)
            });
            json!({
                "recorded": { "scene": stage.scene(), "clip": recorded, "isRecorded": true },
                "played": played.data(study, &stage, world.as_ref()),
            })
        });
        player::scripts(
            &json!({ "scene": stage.scene(), "examples": examples, "episodes": episodes }),
            &[SCRIPT],
        )
    }
}

impl Played {
    fn new(study: &Study<'_>, environment: &mut dyn Environment) -> Result<Self> {
        let mut actor = study.team().actor();
        let mut session = Session::new(environment, actor.spaces())?;
        let (mut recorder, mut positions) = (Recorder::new(session.spaces().to_vec())?, Vec::new());
        session.play(&mut actor, 0, 0, |moment| {
            positions.push(moment.positions.unwrap_or_default());
            recorder.step(moment.observations, moment.decisions, moment.outcome)
        })?;
        Ok(Self { demos: recorder.finish()?, positions })
    }

    fn data(&self, study: &Study<'_>, recorded: &Stage<'_>, world: Option<&World<'_>>) -> Value {
        let map = world.and_then(|world| {
            Map::of_world(&self.demos, world, |trajectory, step| {
                let told = self.positions[step].get(trajectory.numbers().1);
                told.map(|position| position.map(f64::from)).or_else(|| world.position(trajectory, step))
            })
        });
        let stage = recorded.with_recordings(&self.demos, map);
        let chosen = |agent: usize, step: usize| self.demos.episode(0).agent(agent).subtask(step);
        let clip = with_bands(stage.team_clip(0, EPISODE_STEPS), study, study.agents(), chosen);
        json!({ "scene": stage.scene(), "clip": clip, "isRecorded": false })
    }
}

/// Adds a band for each of some agents. `subtask_at` takes an agent and a step of the episode.
fn with_bands(
    mut clip: Clip,
    study: &Study<'_>,
    agents: impl IntoIterator<Item = usize>,
    subtask_at: impl Fn(usize, usize) -> Option<usize>,
) -> Clip {
    for agent in agents {
        let subtasks: Vec<Option<usize>> = clip.steps.clone().map(|step| subtask_at(agent, step)).collect();
        let (mut runs, mut start) = (Vec::new(), 0);
        for same in subtasks.chunk_by(|before, after| before == after) {
            runs.extend(same[0].map(|subtask| Run {
                start,
                end: start + same.len() - 1,
                name: study.subtask_title(agent, subtask),
                colour: hex(study.colour(agent, subtask)),
            }));
            start += same.len();
        }
        clip.bands.push(Band { agent, name: format!("{}:", study.agent_title(agent)), runs });
    }
    clip
}
