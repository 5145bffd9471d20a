//! Your own Dec-POMDP, checked, recorded, learned, decoded, steered and saved. `docs/rust.md` explains each step.

use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Dtil, Environment, Observation, Result, Step,
    Team, TeamPolicy, Trainer, device, env, eval,
};

const EAST_END: i64 = 5;

#[derive(Default)]
struct Corridor {
    cells: [i64; 2],
    last_ends: [Option<i64>; 2],
    time: usize,
}

impl Corridor {
    fn observe(&self) -> Vec<Observation> {
        let have_met = f32::from(self.cells[0] == self.cells[1]);
        self.cells.map(|cell| Observation::new([cell as f32, have_met])).to_vec()
    }
}

impl Environment for Corridor {
    fn spaces(&self) -> Vec<AgentSpace> {
        // Each guard observes two values, and moves by −1, 0 or 1.
        let guard = AgentSpace::new(2, ActionSpace::discrete_from(-1, 3));
        vec![guard.clone().named("ash"), guard.named("birch")]
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        // All randomness must come from the seed, so that a run can repeat and resume.
        let cells = [seed % 6, seed / 6 % 6].map(|cell| cell as i64);
        *self = Self { cells, ..Self::default() };
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let mut rewards = [0.0; 2];
        for (guard, action) in actions.iter().enumerate() {
            let cell = (self.cells[guard] + action.discrete()?).clamp(0, EAST_END);
            self.cells[guard] = cell;
            if (cell == 0 || cell == EAST_END) && self.last_ends[guard] != Some(cell) {
                self.last_ends[guard] = Some(cell);
                rewards[guard] = 1.0;
            }
        }
        self.time += 1;
        // A time limit truncates an episode. Only the end of the task itself terminates one.
        Ok(Step::new(self.observe()).rewards(rewards).truncated(self.time == 30))
    }
}

const WEST: usize = 0;
const EAST: usize = 1;

#[derive(Default)]
struct Script {
    headings: [usize; 2],
}

impl TeamPolicy for Script {
    fn reset(&mut self, _seed: u64) -> Result<()> {
        self.headings = [EAST, WEST];
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let mut decisions = Vec::new();
        for (seen, heading) in observations.iter().zip(&mut self.headings) {
            match seen.values[0] as i64 {
                0 => *heading = EAST,
                EAST_END => *heading = WEST,
                _ => {}
            }
            let action = Action::Discrete(if *heading == EAST { 1 } else { -1 });
            decisions.push(Decision::new(action).pursuing(*heading));
        }
        Ok(decisions)
    }
}

fn main() -> Result<()> {
    for warning in env::check(&mut Corridor::default())?.warnings {
        println!("warning: {warning}");
    }
    let recorded = Demonstrations::record(&mut Corridor::default(), &mut Script::default(), 40, 0)?;
    let (train, test) = recorded.split(0.25, 0)?;
    let train = train.labelled_share(0.1)?;

    let cpu = device::named("cpu")?;
    let learner = Dtil::builder().subtasks(2).build(&train, &cpu)?;
    let team = Trainer::new(learner)
        .environments(Corridor::default)
        .steps(4000)
        .on_warning(|warning| println!("warning: {warning}"))
        .run()?;
    let team = team.renamed(None, &[("0", "west"), ("1", "east")])?;
    team.findings().iter().for_each(|finding| println!("{finding}"));

    let learned = eval::returns(&mut Corridor::default(), &mut team.actor(), 100, 1)?.team_return;
    let scripted = eval::returns(&mut Corridor::default(), &mut Script::default(), 100, 1)?.team_return;
    println!("ends reached in an episode: {learned:.1} by the learned team, {scripted:.1} by the script");
    assert!(learned > 0.9 * scripted);

    let unlabelled = test.clone().labelled_share(0.0)?;
    let decoding = eval::decode(&team, &unlabelled)?;
    let (episode, ash) = (0, 0);
    for segment in decoding.segments(episode, ash) {
        let subtask = team.agent(ash).layout().subtask_name(segment.subtask);
        println!("steps {} to {}: ash heads {subtask}", segment.start, segment.end);
    }
    for score in eval::score(&team, &test)? {
        let accuracy = score.subtask_accuracy.expect("the test set has labels");
        println!("{}: subtask accuracy {accuracy:.2}", score.agent);
        assert!(accuracy > 0.95);
    }

    let (mut world, mut actor) = (Corridor::default(), team.actor());
    actor.pin(ash, Some(EAST))?;
    let mut seen = world.reset(0)?;
    for _ in 0..4 {
        let actions: Vec<Action> = actor.act(&seen)?.into_iter().map(|decision| decision.action).collect();
        seen = world.step(&actions)?.observations;
    }
    println!("sent east from cell 0, ash is in cell {} after four steps", world.cells[ash]);
    assert_eq!(world.cells[ash], 4);

    team.save("runs/patrol")?;
    let name = std::env::args().nth(1).unwrap_or("cpu".into());
    let moved = Team::load("runs/patrol", &cpu)?.to_device(&device::named(&name)?)?;
    let accuracy = eval::score(&moved, &test)?[ash].subtask_accuracy;
    println!("on {name}, ash's subtask accuracy is {:.2}", accuracy.unwrap_or(f64::NAN));
    Ok(())
}
