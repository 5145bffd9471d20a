//! Practice: that it pays, in one world or many, and what it leaves as it was.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dtil::domains::{Domain, Kitchen};
use dtil::experiment::{Algorithm, Recipe};
use dtil::model::Actor;
use dtil::train::{Existing, Stop};
use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, Dtil, Environment, Observation,
    Result, Settings, Step, Team, Trainer, eval,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use crate::support::*;

const LAP: usize = 6;

/// An agent earns for each lap of a track. Where the track is slippery, it sometimes slides into a ditch, which the
/// recordings never show. Going forward does nothing there, and only going back leads out.
#[derive(Clone)]
struct Track {
    is_slippery: bool,
    /// Whether places and actions are real values, and not flags and choices.
    is_real: bool,
    place: f32,
    in_ditch: bool,
    time: usize,
    rng: Pcg32,
}

impl Track {
    fn new(is_real: bool, is_slippery: bool) -> Self {
        Self { is_slippery, is_real, place: 0.0, in_ditch: false, time: 0, rng: Pcg32::seed_from_u64(0) }
    }

    fn observe(&self) -> Vec<Observation> {
        let mut values: Vec<f32> = match self.is_real {
            true => vec![self.place],
            false => (0..LAP).map(|cell| f32::from(cell == self.place as usize)).collect(),
        };
        values.push(self.in_ditch.into());
        vec![Observation::new(values)]
    }

    /// Someone who goes forward four times in five, on the dry track.
    fn demos(is_real: bool) -> Demonstrations {
        let mut rng = Pcg32::seed_from_u64(1);
        let mut person = |_: &[Observation]| {
            let push = rng.random_range(-0.25..1.0);
            let action =
                if is_real { Action::Continuous(vec![push]) } else { Action::Discrete((push > 0.0).into()) };
            vec![Decision::new(action)]
        };
        Demonstrations::record(&mut Self::new(is_real, false), &mut person, 40, 0).unwrap()
    }
}

impl Environment for Track {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![match self.is_real {
            true => AgentSpace::new(2, ActionSpace::continuous([-1.0], [1.0])),
            false => AgentSpace::new(LAP + 1, ActionSpace::discrete(2)),
        }]
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        *self = Self { rng: Pcg32::seed_from_u64(seed), ..Self::new(self.is_real, self.is_slippery) };
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let push = if self.is_real { actions[0].continuous()?[0] } else { actions[0].discrete()? as f32 };
        let ahead = self.place + if self.in_ditch { 0.0 } else { push.max(0.0) };
        let slips = self.is_slippery && self.rng.random_bool(if self.is_real { 0.05 } else { 0.25 });
        self.in_ditch = if self.in_ditch { push > 0.0 } else { slips };
        self.place = ahead % LAP as f32;
        self.time += 1;
        let lap = f32::from(ahead >= LAP as f32);
        Ok(Step::new(self.observe()).rewards([lap]).truncated(self.time == 60))
    }
}

fn dtil(demos: &Demonstrations, toml: &str) -> Dtil {
    let settings = Settings::default().with_toml(&format!("hbc.hidden = [32]\n{toml}")).unwrap();
    Dtil::builder().subtasks(1).settings(settings).build(demos, &Device::flex()).unwrap()
}

fn earned(mut world: impl Environment, team: &Team) -> f64 {
    eval::returns(&mut world, &mut team.actor(), 100, 9).unwrap().team_return
}

#[test]
fn practice_teaches_what_the_recordings_never_show() {
    // Going forward in the ditch as on the track makes about three laps. Real actions have no noise, so that never
    // leaves the ditch, and makes about one.
    for (is_real, least_practised, most_unrewarded) in [(false, 4.4, 3.8), (true, 2.2, 1.4)] {
        let (demos, world) = (Track::demos(is_real), Track::new(is_real, true));
        let [practised, unrewarded] = ["", "dtil = { matching = 0, iq_steps = 0 }"].map(|toml| {
            let trainer = Trainer::new(dtil(&demos, toml)).environments(|| world.clone()).steps(60_000);
            earned(world.clone(), &trainer.run().unwrap())
        });
        assert!(
            practised > least_practised && unrewarded < most_unrewarded,
            "real values {is_real}: {practised} against {unrewarded}"
        );
    }
}

#[test]
fn practice_ends_by_itself_unless_its_steps_are_given() {
    let (demos, world) = (Track::demos(false), Track::new(false, false));
    let [open, given] = [None, Some(30_001)].map(|steps| {
        let trainer = Trainer::new(dtil(&demos, "dtil.round_steps = 256")).environments(|| world.clone());
        steps.into_iter().fold(trainer, Trainer::steps).run_to_outcome().unwrap().progress.steps
    });
    // On the dry track the play is like the recordings from the start.
    assert!((1..30_000).contains(&open) && given == 30_001, "{open} and {given}");
}

#[test]
fn copies_resume_exactly_on_any_thread_count() {
    for world in [Cue::discrete(), Cue::continuous()] {
        let (demos, made) =
            (world.demos(12, 0).labelled_share(0.25).unwrap(), Arc::new(AtomicBool::new(false)));
        let [whole, broken, alone] = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let run = |folder: &tempfile::TempDir, threads, stops_early: bool, has_copies: bool| {
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
                let (flag, worlds) = (Arc::new(AtomicBool::new(false)), Rc::new(Cell::new(0)));
                let make = || {
                    worlds.set(worlds.get() + 1);
                    made.fetch_or(worlds.get() == 4, Ordering::Relaxed);
                    world.clone()
                };
                let trainer = Trainer::new(learner(Algorithm::Dtil, &demos, 1));
                let trainer =
                    if has_copies { trainer.environments(make) } else { trainer.environment(world.clone()) };
                let trainer =
                    trainer.steps(701).evaluate_every(300, 2).folder(folder.path(), Existing::Resume);
                let trainer = trainer
                    .interrupt_on(flag.clone())
                    .observe(|_| flag.store(stops_early, Ordering::Relaxed));
                matches!(trainer.run_to_outcome().unwrap().stop, Stop::Finished)
            })
        };
        assert!(run(&whole, 1, false, true) && run(&alone, 1, false, false) && made.load(Ordering::Relaxed));
        let breaks = (0..200).take_while(|_| !run(&broken, 2, true, true)).count();
        assert!(breaks > 5 && contents(whole.path()) == contents(broken.path()));
        let manifest = |folder: &tempfile::TempDir| std::fs::read(folder.path().join("model.json")).unwrap();
        assert_ne!(manifest(&whole), manifest(&alone));
    }
}

#[test]
fn learning_to_play_changes_no_score_and_keeps_pins_steering() {
    for world in [Cue::discrete(), Cue::continuous()] {
        let demos = world.demos(30, 0).labelled_share(0.3).unwrap();
        let [hbc, dtil] = [Algorithm::Hbc, Algorithm::Dtil].map(|algorithm| train(algorithm, &world, &demos));
        assert_eq!(eval::score(&hbc, &demos).unwrap(), eval::score(&dtil, &demos).unwrap());

        let [manifest, weights] = dtil.to_bytes().unwrap();
        let stored = Team::from_bytes(&manifest, &weights, &Device::flex()).unwrap();
        let record =
            |team: &Team| Demonstrations::record(&mut world.clone(), &mut team.actor(), 20, 0).unwrap();
        assert!(record(&stored) == record(&dtil) && (world.masked || record(&hbc) != record(&dtil)));

        let mut actor = Actor::new(stored.agent(0), 0);
        actor.set_temperature(0.0).unwrap();
        for subtask in [1, 0, 1] {
            actor.pin(Some(subtask)).unwrap();
            let action = actor.act(&Observation::new([0.0, 1.0])).unwrap().action;
            let is_high = action.continuous().map_or(action == Action::Discrete(1), |values| values[0] > 0.0);
            assert_eq!(is_high, subtask == 1, "{action:?}");
        }
    }
}

#[test]
fn a_table_without_actions_gets_no_fit_for_play() {
    let rows: String =
        (0..200).map(|step| format!("{},{}\n", step as f32 / 7.0, (step * step) % 11)).collect();
    let columns = dtil::Columns::from_toml("movement = ['x', 'y']").unwrap();
    let table = format!("x,y\n{rows}");
    let demos =
        Demonstrations::from_bytes_with(table.as_bytes(), dtil::demos::Format::Csv, &columns).unwrap();
    let [hbc, dtil] = [Algorithm::Hbc, Algorithm::Dtil].map(|algorithm| {
        let learner = algorithm.build(&demos, Some(&[2]), &small(&demos), 0, &Device::flex()).unwrap();
        Trainer::new(learner).run().unwrap().to_bytes().unwrap()
    });
    assert!(hbc == dtil);
}

#[test]
fn starting_from_a_practised_team_says_that_its_practice_is_lost() {
    let (world, mut warnings) = (Cue::discrete(), Vec::new());
    let demos = world.demos(8, 0);
    let fitted = Trainer::new(learner(Algorithm::Dtil, &demos, 0)).run().unwrap();
    for earlier in [fitted, train(Algorithm::Dtil, &world, &demos)] {
        let builder = Dtil::builder().settings(small(&demos)).starting_from(earlier);
        let (learner, mut own) = (builder.build(&demos, &Device::flex()).unwrap(), String::new());
        Trainer::new(learner).on_warning(|warning| own += warning).run().unwrap();
        warnings.push(own);
    }
    assert!(warnings[0].is_empty() && warnings[1].contains("is not carried over"), "{warnings:?}");
}

#[test]
fn retired_settings_are_accepted_with_a_note() {
    let retired = "dtil = { offline_updates = 1, offline_rate = 0.1, update_every = 1, e_step_every = 1, warm_steps = 1000 }";
    let notes = Recipe::default().with_toml(retired).unwrap().warnings();
    assert!(notes.len() == 5 && notes.iter().all(|note| note.contains("no longer applies")), "{notes:?}");
    assert_eq!(Recipe::default().with_toml("dtil.copies = 2").unwrap().warnings(), []);
    assert_eq!(Recipe::default().with_toml("algo = 'bc'\ndtil.copies = 2").unwrap().warnings().len(), 1);
}

#[test]
fn built_in_worlds_keep_the_contract_and_give_copies() {
    let kitchens = Kitchen::NAMES.map(|name| Box::new(Kitchen::named(name).unwrap()) as Box<dyn Environment>);
    for mut world in kitchens.into_iter().chain(Domain::ALL.iter().map(|domain| domain.environment())) {
        let mut copies = world.copies(3).unwrap();
        assert!(copies.len() == 3 && copies[2].reset(5).unwrap() == world.reset(5).unwrap());
        dtil::env::check(&mut *copies[0]).unwrap();
    }
    assert_fails(Kitchen::cramped_room().with_horizon(0), &["horizon is 0"]);
}

#[test]
#[ignore = "needs the reference data"]
fn practice_brings_a_kitchen_team_near_the_people() {
    let demos = Demonstrations::load(reference_data("play/forced_coordination.train.npz")).unwrap();
    let [offline, practised] = [0, 200_000].map(|steps| {
        let learner = Dtil::builder().subtasks(4).build(&demos, &Device::flex()).unwrap();
        let team =
            Trainer::new(learner).environment(Kitchen::forced_coordination()).steps(steps).run().unwrap();
        earned(Kitchen::forced_coordination(), &team)
    });
    // The people earn 113 in as many steps.
    assert!(offline > 40.0 && practised > 75.0 && practised > offline + 15.0, "{offline} and {practised}");
}
