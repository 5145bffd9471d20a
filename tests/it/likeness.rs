//! Telling play from the recordings, and saying in what it differs.

use dtil::domains::Domain;
use dtil::experiment::{Algorithm, Likeness, sharpening_warning};
use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, Environment, Observation, Result,
    Settings, Step, TeamPolicy, Trainer,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use crate::support::*;

/// Two switches, of which the second earns 1 when it is turned on. Action 0 waits, and the others flip a switch.
#[derive(Default)]
struct Switches {
    on: [bool; 2],
    time: usize,
    length: usize,
}

impl Environment for Switches {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(2, ActionSpace::discrete(3))]
    }

    fn reset(&mut self, _: u64) -> Result<Vec<Observation>> {
        *self = Self { length: self.length, ..Self::default() };
        Ok(vec![Observation::new([0.0; 2])])
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let action = actions[0].discrete()? as usize;
        if action > 0 {
            self.on[action - 1] ^= true;
        }
        self.time += 1;
        let step = Step::new(vec![Observation::new(self.on.map(f32::from))]);
        Ok(step.rewards([f32::from(action == 2 && self.on[1])]).truncated(self.time == self.length))
    }
}

fn switches(length: usize) -> Switches {
    Switches { length, ..Switches::default() }
}

/// Someone who flips the first switch at 30 % of the steps, and the second at this share of them.
fn person(second: f64, seed: u64) -> impl TeamPolicy {
    let mut rng = Pcg32::seed_from_u64(seed);
    move |_: &[Observation]| {
        let action = if rng.random_bool(second) { 2 } else { rng.random_bool(0.3).into() };
        vec![Decision::new(Action::Discrete(action))]
    }
}

fn recorded() -> Demonstrations {
    Demonstrations::record(&mut switches(1200), &mut person(0.04, 0), 8, 0).unwrap()
}

#[test]
fn a_rare_event_that_goes_missing_is_seen_and_named() {
    let [same, lazy] = [0.04, 0.012]
        .map(|second| Likeness::of_play(&mut switches(400), &mut person(second, 1), &recorded(), 0).unwrap());
    assert!(
        (same.distinguishability - 0.5).abs() < 0.08 && lazy.distinguishability > 0.85,
        "{same:?}, {lazy:?}"
    );
    let first = &lazy.rate_differences[0];
    // Half of the flips turn the switch on, and half turn it off.
    assert!(first.value == "obs_1" && first.event.starts_with("turns"), "{first:?}");
    assert!((first.recorded_rate - 20.0).abs() < 3.0 && (first.played_rate - 6.0).abs() < 2.0, "{first:?}");
    let total = same.recorded_return.unwrap();
    assert!(
        (total - 24.0).abs() < 3.0
            && (same.recorded_return_at_played_length.unwrap() - total / 3.0).abs() < 1e-9
    );
}

#[test]
fn a_shared_reward_counts_once_in_the_recorded_return() {
    let (demos, mut world) = (Domain::Movers.demonstrations(6, 0).unwrap(), Domain::Movers.environment());
    let likeness = Likeness::of_play(&mut *world, &mut *Domain::Movers.expert(), &demos, 0).unwrap();
    // Each step costs the team 1.
    assert!((likeness.recorded_return.unwrap() + demos.step_count() as f64 / 6.0).abs() < 1e-9);

    // A team that earns nothing does not show how its world counts, and nothing is guessed.
    let (demos, mut world) = (Domain::Flood.demonstrations(6, 0).unwrap(), Domain::Flood.environment());
    let mut idle = |_: &[Observation]| vec![Decision::new(Action::Discrete(4)); 2];
    assert_eq!(Likeness::of_play(&mut *world, &mut idle, &demos, 0).unwrap().recorded_return, None);
}

#[test]
fn sharpening_warns_only_where_it_stalls_the_team() {
    let fitted = |demos: &Demonstrations, subtasks: usize| {
        let learner = Algorithm::Hbc.build(demos, Some(&[subtasks]), &small(demos), 0, &Device::flex());
        Trainer::new(learner.unwrap()).run().unwrap()
    };
    let (demos, mut world) = (recorded(), switches(400));
    let idler = fitted(&demos, 1);
    for demos in [Some(&demos), None] {
        let warning = sharpening_warning(&mut world, &idler, 0.3, demos, 0).unwrap().unwrap();
        assert!(warning.contains("less like the recordings") && warning.contains("stalls"), "{warning}");
        assert_eq!(sharpening_warning(&mut world, &idler, 0.97, demos, 0).unwrap(), None);
    }
    let (mut world, demos) = (Cue::discrete(), Cue::discrete().demos(30, 0));
    assert_eq!(sharpening_warning(&mut world, &fitted(&demos, 2), 0.3, Some(&demos), 0).unwrap(), None);
}

#[test]
#[ignore = "needs the reference data"]
fn other_people_are_like_the_recorded_ones_and_a_stalling_team_is_not() {
    let load = |name: &str| Demonstrations::load(reference_data(&format!("play/{name}.npz"))).unwrap();
    for kitchen in ["cramped_room", "coordination_ring", "forced_coordination"] {
        let likeness =
            Likeness::between(&load(&format!("{kitchen}.train")), &load(&format!("{kitchen}.test")), 0);
        let found = likeness.unwrap().distinguishability;
        println!("{kitchen}: {found:.2}");
        assert!((found - 0.5).abs() < 0.12, "{kitchen}: {found}");
    }
    // `hbc` stops where it predicts best, and then earns about a third of the people's score.
    let demos = load("coordination_ring.train");
    for seed in 0..3 {
        let learner = Algorithm::Hbc.build(&demos, Some(&[4]), &Settings::default(), seed, &Device::flex());
        let (team, mut kitchen) =
            (Trainer::new(learner.unwrap()).run().unwrap(), dtil::domains::Kitchen::coordination_ring());
        // One measurement of one team varies by nearly 0.1 with the games that it happens to play.
        let measured = [0, 1, 2].map(|games| {
            Likeness::of_play(&mut kitchen, &mut team.actor(), &demos, games).unwrap().distinguishability
        });
        assert!(measured.iter().sum::<f64>() / 3.0 > 0.8, "seed {seed}: {measured:?}");
    }
}
