//! The paper's two Multi-Jobs figures, for the expert and for any teams trained on Multi-Jobs-3.
//!
//!     cargo run --release --features cli --example paper_figures -- OUT_FOLDER NAME=MODEL_FOLDER...

use std::path::PathBuf;

use dtil::domains::{MultiJobs, MultiJobsExpert};
use dtil::model::TeamActor;
use dtil::report::{Paths, Track};
use dtil::{Decision, Device, Environment, Observation, Result, Team, TeamPolicy};

/// Each agent starts beside the station that the other is sent to.
const CROSSING: ([[f32; 2]; 2], [usize; 2]) = ([[-3.0, -3.0], [3.0, -3.0]], [1, 0]);

enum Players<'a> {
    Expert(MultiJobsExpert),
    Learned(TeamActor<'a>),
}

/// Players with their subtasks held for the first step, or else held throughout and blind to each other.
struct Steered<'a> {
    players: Players<'a>,
    subtasks: [Option<usize>; 2],
    throughout: bool,
}

impl Steered<'_> {
    fn pin(&mut self, subtasks: [Option<usize>; 2]) -> Result<()> {
        subtasks.into_iter().enumerate().try_for_each(|(agent, subtask)| match &mut self.players {
            Players::Expert(expert) => expert.pin(agent, subtask),
            Players::Learned(actor) => actor.pin(agent, subtask),
        })
    }

    fn policy(&mut self) -> &mut dyn TeamPolicy {
        match &mut self.players {
            Players::Expert(expert) => expert,
            Players::Learned(actor) => actor,
        }
    }
}

impl TeamPolicy for Steered<'_> {
    fn reset(&mut self, seed: u64) -> Result<()> {
        self.pin(self.subtasks)?;
        self.policy().reset(seed)
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let mut observations = observations.to_vec();
        if self.throughout {
            observations[0].values[5..].fill(0.0);
        }
        let decisions = self.policy().act(&observations)?;
        if !self.throughout {
            self.pin([None; 2])?;
        }
        Ok(decisions)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let out = PathBuf::from(
        arguments.next().ok_or("give a folder for the figures, then NAME=MODEL_FOLDER for each team")?,
    );
    let mut teams = vec![("expert".to_owned(), None)];
    for argument in arguments {
        let (name, folder) = argument.split_once('=').ok_or("give each team as NAME=MODEL_FOLDER")?;
        teams.push((name.into(), Some(Team::load(folder, &Device::flex())?)));
    }

    let (mut world, mut crossing_world) =
        (MultiJobs::three_stations(), MultiJobs::three_stations().starting_at(CROSSING.0));
    let names = world.subtask_titles();
    let (mut pinned, mut crossing) = (Paths::new(&world, 3, names.clone()), Paths::new(&world, 5, names));
    for (name, team) in &teams {
        let players = team
            .as_ref()
            .map_or_else(|| Players::Expert(world.expert()), |team| Players::Learned(team.actor()));
        let mut steered = Steered { players, subtasks: [None; 2], throughout: true };
        for subtask in 0..3 {
            steered.subtasks = [Some(subtask), None];
            let tracks = (0..10).map(|episode| {
                Ok(Track::record(&mut world, &mut steered, 0, episode)?.swap_remove(0).truncated(20))
            });
            pinned.push(format!("{name}, station {subtask}"), tracks.collect::<Result<_>>()?);
        }
        (steered.subtasks, steered.throughout) = (CROSSING.1.map(Some), false);
        for episode in 0..5 {
            let tracks = Track::record(&mut crossing_world, &mut steered, 0, episode)?;
            crossing.push(
                format!("{name}, seed {episode}"),
                tracks.into_iter().map(|track| track.truncated(16)).collect(),
            );
        }
    }
    pinned.figure()?.save(out.join("pinned.svg"))?;
    Ok(crossing.figure()?.save(out.join("crossing.svg"))?)
}
