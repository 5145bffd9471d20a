//! Continuous control: chunks for people, who follow plans of their own, and none for scripts.

use dtil::domains::Domain;
use dtil::model::Actor;
use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, Dtil, Environment, Hbc, Observation,
    Result, Settings, Step, Team, Trainer, eval,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

/// A hand wipes a table from side to side, and earns for each side that it reaches. It sees only where it is, which
/// does not say which way it was going.
#[derive(Clone, Default)]
struct Wiping {
    /// Whether an action is a step, and not the place to go to.
    by_offsets: bool,
    place: f32,
    last_side: f32,
    time: usize,
}

/// The table's middle and half its width, in units far from 1.
const MIDDLE: f32 = 500.0;
const REACH: f32 = 200.0;

impl Wiping {
    fn demos(&self) -> Demonstrations {
        let (mut rng, mut calls, mut phase, mut pace) = (Pcg32::seed_from_u64(0), 0, 0.0, 0.0);
        let mut person = |seen: &[Observation]| {
            let place = seen[0].values[0];
            if calls % 100 == 0 {
                phase = ((place - MIDDLE) / REACH).asin();
                pace = rng.random_range(0.12..0.2);
            }
            calls += 1;
            phase += pace;
            let goal = MIDDLE + REACH * phase.sin();
            let action = Action::Continuous(vec![if self.by_offsets { goal - place } else { goal }]);
            vec![Decision::new(action).pursuing(usize::from(place > MIDDLE))]
        };
        Demonstrations::record(&mut self.clone(), &mut person, 30, 0).unwrap()
    }
}

impl Environment for Wiping {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(1, ActionSpace::continuous([-1000.0], [1000.0]))]
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        let place = MIDDLE + REACH * if Pcg32::seed_from_u64(seed).random() { 1.0 } else { -1.0 };
        *self = Self { by_offsets: self.by_offsets, place, ..Self::default() };
        Ok(vec![Observation::new([place])])
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.place = actions[0].continuous()?[0] + if self.by_offsets { self.place } else { 0.0 };
        let side = ((self.place - MIDDLE) / (0.8 * REACH)).trunc().clamp(-1.0, 1.0);
        let arrives = side != 0.0 && side != self.last_side;
        if arrives {
            self.last_side = side;
        }
        self.time += 1;
        Ok(Step::new(vec![Observation::new([self.place])])
            .rewards([f32::from(arrives)])
            .truncated(self.time == 100))
    }
}

fn trained(demos: &Demonstrations, subtasks: usize) -> Team {
    let settings = Settings::default().with_toml("hbc = { hidden = [32, 32], recogniser = false }").unwrap();
    let learner = Dtil::builder().subtasks(subtasks).settings(settings).build(demos, &Device::flex());
    Trainer::new(learner.unwrap()).run().unwrap()
}

fn plans_chunks(team: &Team) -> bool {
    team.findings().iter().any(|line| line.contains("actions at a time"))
}

/// The last action of an actor that is shown these places, each under its pin.
fn action_after(team: &Team, places: &[f32], pins: &[Option<usize>]) -> f32 {
    let mut actor = Actor::new(team.agent(0), 0);
    let act = |(&place, &pin): (&f32, &Option<usize>)| {
        actor.pin(pin).unwrap();
        actor.act(&Observation::new([place])).unwrap().action.continuous().unwrap()[0]
    };
    places.iter().zip(pins).map(act).collect::<Vec<f32>>()[places.len() - 1]
}

#[test]
fn a_person_is_imitated_in_chunks_of_places_or_of_offsets() {
    for by_offsets in [false, true] {
        let mut world = Wiping { by_offsets, ..Wiping::default() };
        let demos = world.demos();
        let team = trained(&demos, 1);
        let step_by_step =
            Trainer::new(Hbc::builder().subtasks(1).build(&demos, &Device::flex()).unwrap()).run().unwrap();
        let [ours, unplanned] = [&team, &step_by_step]
            .map(|team| eval::returns(&mut world, &mut team.actor(), 50, 1).unwrap().team_return);
        let theirs = demos.mean_return().unwrap();
        assert!(plans_chunks(&team) && (ours / theirs - 1.0).abs() < 0.2, "{ours} against {theirs}");
        assert!(unplanned < 0.5 * theirs, "one action at a time earns {unplanned} of {theirs}");
    }
}

#[test]
fn a_switch_or_a_pin_ends_a_chunk() {
    let team = trained(&Wiping::default().demos(), 2);
    // Within a chunk, the second place makes no difference to the second action.
    let reacts = |places: [f32; 3], pins: [Option<usize>; 2]| {
        let [first, second] = [1, 2].map(|other| action_after(&team, &[places[0], places[other]], &pins));
        first != second
    };
    let (on_one_side, across) = ([350.0, 340.0, 360.0], [465.0, 535.0, 540.0]);
    assert!(!reacts(on_one_side, [None; 2]) && !reacts(across, [Some(0); 2]));
    assert!(reacts(across, [None; 2]), "a switch");
    assert!(reacts(on_one_side, [None, Some(0)]), "a pin to the subtask that it already had");
}

#[test]
fn a_script_is_imitated_step_by_step() {
    assert!(!plans_chunks(&trained(&Domain::MultiJobs2.demonstrations(20, 0).unwrap(), 2)));
}
