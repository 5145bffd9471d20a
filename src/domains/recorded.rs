//! Tests that the worlds and experts agree with the authors' recordings, and the kitchens with people's games.

use super::multi_jobs::NOISE;
use super::{Domain, Flood, Kitchen, Movers, MultiJobs, two_choices};
use crate::demos::{Demonstrations, Episode};
use crate::env::{Environment, Observation, Step};
use crate::numeric::mean_and_deviation;
use crate::space::Action;

fn load(domain: Domain, part: &str) -> Demonstrations {
    Demonstrations::load(crate::reference_data(&format!("{}.{part}.npz", domain.name()))).unwrap()
}

fn seen(episode: Episode<'_>, step: usize, agent: usize) -> &[f32] {
    if step < episode.len() {
        episode.agent(agent).observation(step)
    } else {
        episode.agent(agent).final_observation().unwrap()
    }
}

fn same_views(observations: &[Observation], episode: Episode<'_>, step: usize) -> bool {
    (0..2).all(|agent| {
        observations[agent]
            .values
            .iter()
            .zip(seen(episode, step, agent))
            .all(|(ours, theirs)| (ours - theirs).abs() < 1e-4)
    })
}

/// `outcomes` gives every way in which a world could take a step. One of them must be the recorded one.
fn replay<W: Environment>(
    demos: &Demonstrations,
    start: impl Fn(Episode<'_>) -> W,
    outcomes: impl Fn(&W, &[Action], Episode<'_>, usize) -> Vec<(W, Step)>,
) {
    for episode in demos.episodes() {
        let mut world = start(episode);
        assert!(same_views(&world.reset(0).unwrap(), episode, 0), "the start of episode {}", episode.name());
        for step in 0..episode.len() {
            let actions = [0, 1].map(|agent| episode.agent(agent).action(step));
            let found = outcomes(&world, &actions, episode, step)
                .into_iter()
                .find(|(_, outcome)| same_views(&outcome.observations, episode, step + 1));
            let (next, outcome) =
                found.unwrap_or_else(|| panic!("episode {}, step {step} cannot happen", episode.name()));
            assert_eq!(
                outcome.rewards,
                [0, 1].map(|agent| episode.agent(agent).reward(step).unwrap()),
                "episode {}, step {step}",
                episode.name()
            );
            let last = step + 1 == episode.len();
            // The noisy Movers recordings were stopped before the world's own time limit.
            assert!(outcome.terminated == (last && episode.terminated()) && (last || !outcome.truncated));
            assert!(!last || outcome.is_last() || demos.episodes().all(|other| other.len() <= episode.len()));
            world = next;
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn every_recorded_transition_can_happen() {
    for part in ["train", "test", "noisy"] {
        replay(
            &load(Domain::Movers, part),
            |_| Movers::new(),
            |world, actions, _, _| {
                let follow = |leader| {
                    let mut world = world.clone();
                    let step = world.advance(two_choices(actions).unwrap(), leader);
                    (world, step)
                };
                (0..2).map(follow).collect()
            },
        );
        replay(
            &load(Domain::Flood, part),
            |_| Flood::new(),
            |world, actions, _, _| {
                let mut world = world.clone();
                let step = world.step(actions).unwrap();
                vec![(world, step)]
            },
        );
    }
    for (domain, layout) in
        [(Domain::MultiJobs2, MultiJobs::two_stations()), (Domain::MultiJobs3, MultiJobs::three_stations())]
    {
        for part in ["train", "test"] {
            let start = |episode: Episode<'_>| {
                layout
                    .clone()
                    .starting_at([0, 1].map(|agent| [0, 1].map(|axis| seen(episode, 0, agent)[axis])))
            };
            replay(&load(domain, part), start, |world, actions, episode, step| {
                let (mut world, before) = (world.clone(), world.positions().unwrap());
                let moves =
                    [0, 1].map(|agent| <[f32; 2]>::try_from(actions[agent].continuous().unwrap()).unwrap());
                let noise = |agent: usize, axis: usize| {
                    seen(episode, step + 1, agent)[axis] - before[agent][axis] - moves[agent][axis]
                };
                let step = world.advance(
                    moves,
                    [0, 1].map(|agent| [0, 1].map(|axis| noise(agent, axis).clamp(-NOISE, NOISE))),
                );
                vec![(world, step)]
            });
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn our_experts_earn_what_the_recorded_ones_did() {
    for &domain in Domain::ALL {
        let earners = if matches!(domain, Domain::Movers | Domain::Flood) { 1 } else { 2 };
        let files = ["train", "test"].map(|part| load(domain, part));
        let total = |episode: Episode<'_>| {
            (0..earners)
                .flat_map(|agent| {
                    (0..episode.len()).map(move |step| f64::from(episode.agent(agent).reward(step).unwrap()))
                })
                .sum()
        };
        let (recorded, deviation) =
            mean_and_deviation(files.iter().flat_map(Demonstrations::episodes).map(total));
        let ours = crate::eval::returns(&mut *domain.environment(), &mut *domain.expert(), 2000, 0)
            .unwrap()
            .team_return;
        assert!(
            (ours - recorded).abs() < 2.5 * deviation / 75_f64.sqrt(),
            "{domain:?}: {ours} against {recorded}"
        );
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_kitchens_replay_the_peoples_games() {
    for (name, part) in Kitchen::NAMES.iter().flat_map(|name| [(name, "train"), (name, "test")]) {
        let file = format!("play/{}.{part}.npz", name.replace('-', "_"));
        replay(
            &Demonstrations::load(crate::reference_data(&file)).unwrap(),
            |episode| Kitchen::named(name).unwrap().with_horizon(episode.len()).unwrap(),
            |world, actions, _, _| {
                let mut world = world.clone();
                let step = world.step(actions).unwrap();
                vec![(world, step)]
            },
        );
    }
}
