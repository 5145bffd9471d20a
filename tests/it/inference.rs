use dtil::domains::Domain;
use dtil::experiment::Algorithm;
use dtil::inference::{Filtering, Potentials};
use dtil::{
    Action, Decision, Filter, ForwardBackward, Observation, Recorder, Step, SubtaskInference, Trainer,
    Viterbi,
};
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// Every path through the first `steps` steps, with its probability.
pub fn paths(table: &Potentials, steps: usize) -> Vec<(Vec<usize>, f64)> {
    let count = table.subtasks();
    let path = |number: usize| {
        let path: Vec<usize> = (0..steps as u32).map(|step| number / count.pow(step) % count).collect();
        let term = |step: usize| {
            table.transitions(step, step.checked_sub(1).map(|before| path[before]))[path[step]]
                + table.emissions(step)[path[step]]
        };
        let probability = (0..steps).map(|step| f64::from(term(step))).sum::<f64>().exp();
        (path, probability)
    };
    (0..count.pow(steps as u32)).map(path).collect()
}

pub fn marginal(paths: &[(Vec<usize>, f64)], step: usize, subtask: usize) -> f32 {
    let mass = |keep: &dyn Fn(&[usize]) -> bool| {
        paths.iter().filter(|(path, _)| keep(path)).map(|(_, mass)| mass).sum::<f64>()
    };
    (mass(&|path| path[step] == subtask) / mass(&|_| true)) as f32
}

#[test]
fn all_three_equal_brute_force() {
    let (mut rng, mut solvable) = (rand_pcg::Pcg32::seed_from_u64(0), 0);
    for _ in 0..300 {
        let (count, steps) = (rng.random_range(1..=4), rng.random_range(1..=5));
        let mut draw = |size: usize| {
            (0..size)
                .map(|_| if rng.random_bool(0.15) { f32::NEG_INFINITY } else { rng.random_range(-6.0..0.0) })
                .collect()
        };
        let table = Potentials::new(count, draw(steps * (count + 1) * count), draw(steps * count)).unwrap();
        let all = paths(&table, steps);
        let total: f64 = all.iter().map(|(_, mass)| mass).sum();
        let answers = [Viterbi.solve(&table), ForwardBackward.solve(&table), Filtering.solve(&table)];
        if total == 0.0 {
            answers.into_iter().for_each(|answer| assert_fails(answer, &["no sequence of subtasks"]));
            continue;
        }
        solvable += 1;
        let [best, smoothed, filtered] = answers.map(Result::unwrap);
        assert_eq!(best.subtasks(), all.iter().max_by(|left, right| left.1.total_cmp(&right.1)).unwrap().0);
        assert!(
            [&smoothed, &filtered].iter().all(|answer| (answer.log_likelihood() - total.ln()).abs() < 1e-4)
        );
        for (step, subtask) in (0..steps).flat_map(|step| (0..count).map(move |subtask| (step, subtask))) {
            assert!((smoothed.probabilities(step)[subtask] - marginal(&all, step, subtask)).abs() < 1e-4);
            assert!(
                (filtered.probabilities(step)[subtask] - marginal(&paths(&table, step + 1), step, subtask))
                    .abs()
                    < 1e-4
            );
        }
    }
    assert!((150..300).contains(&solvable));
}

#[test]
fn the_live_filter_equals_the_batch_one_with_memory_and_labels_are_kept() {
    for domain in [Domain::Movers, Domain::MultiJobs3] {
        let demos = domain.demonstrations(3, 0).unwrap();
        let team = Trainer::new(learner(Algorithm::Hbc, &demos, 0)).run().unwrap();
        let (model, trajectory) = (team.agent(1), demos.episode(2).agent(1));
        let (batch, mut filter) =
            (Filtering.infer(model, &trajectory.without_labels()).unwrap(), Filter::new(model));
        for step in trajectory.steps() {
            let live = filter
                .step(&Observation::new(trajectory.observation(step)), &trajectory.action(step))
                .unwrap();
            assert!(
                live.iter().zip(batch.probabilities(step)).all(|(live, batch)| (live - batch).abs() < 1e-3)
            );
        }
        assert_fails(filter.step(&Observation::new([0.0]), &trajectory.action(0)), &["has 1 value;"]);
        assert!((filter.log_likelihood() - batch.log_likelihood()).abs() < 1e-2);
        let labels: Vec<usize> = trajectory.steps().filter_map(|step| trajectory.subtask(step)).collect();
        assert_eq!(Viterbi.infer(model, &trajectory).unwrap().subtasks(), labels);
    }
}

#[test]
fn an_episode_of_100_000_steps_stays_exact() {
    let world = Cue::new(vec![dtil::ActionSpace::discrete(2)]);
    let demos = world.demos(30, 0);
    let team = train(Algorithm::Hbc, &world, &demos);
    let (mut recorder, mut filter) = (Recorder::new(demos.spaces()).unwrap(), Filter::new(team.agent(0)));
    let truth: Vec<usize> = (0..100_000).map(|step| step / 1000 % 2).collect();
    for (step, &subtask) in truth.iter().enumerate() {
        let (seen, action) = (Observation::new([0.0, (step % 2) as f32]), Action::Discrete(subtask as i64));
        filter.step(&seen, &action).unwrap();
        recorder.step(&[seen], &[Decision::new(action)], &Step::new(vec![])).unwrap();
    }
    let long = recorder.finish().unwrap();
    let [best, smoothed] = [&Viterbi as &dyn SubtaskInference, &ForwardBackward]
        .map(|method| method.infer(team.agent(0), &long.episode(0).agent(0)).unwrap());
    assert!(best.subtasks() == truth && smoothed.subtasks() == truth);
    assert!((smoothed.probabilities(0).iter().sum::<f32>() - 1.0).abs() < 1e-3);
    assert!(
        best.log_likelihood() <= smoothed.log_likelihood()
            && (filter.log_likelihood() / smoothed.log_likelihood() - 1.0).abs() < 1e-3
    );
}
