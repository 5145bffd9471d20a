//! Inference on tensors, against brute force and against the loops.

use dtil::experiment::Algorithm;
use dtil::inference::{Batch, Filtering, Inference, Potentials};
use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, ForwardBackward, Observation,
    Recorder, Result, Step, SubtaskInference, Trainer, Viterbi, eval,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use crate::inference::{marginal, paths};
use crate::support::*;

/// Some switches and emissions are ruled out, as by masks, and every fifth step has a label. Staying in the
/// subtask of the labels is always possible.
fn random_table(count: usize, steps: usize, rng: &mut Pcg32) -> Potentials {
    let label = rng.random_range(0..count);
    let mut draw =
        |subtask: usize, is_labelled: bool| match subtask != label && (is_labelled || rng.random_bool(0.2)) {
            true => f32::NEG_INFINITY,
            false => rng.random_range(-6.0..0.0),
        };
    let transitions = (0..steps * (count + 1) * count).map(|cell| draw(cell % count, false)).collect();
    let emissions = (0..steps * count).map(|cell| draw(cell % count, cell / count % 5 == 3)).collect();
    Potentials::new(count, transitions, emissions).unwrap()
}

fn assert_alike(found: &Inference, expected: &Inference) {
    assert_eq!(found.subtasks().len(), expected.subtasks().len());
    let (own, theirs) = (found.log_likelihood(), expected.log_likelihood());
    assert!((own - theirs).abs() <= 1e-5 * theirs.abs().max(10.0), "{own} against {theirs}");
    for step in 0..expected.subtasks().len() {
        let mut pairs = found.probabilities(step).iter().zip(expected.probabilities(step));
        assert!(pairs.all(|(found, expected)| (found - expected).abs() < 1e-4), "step {step}");
    }
}

pub fn solves_batches(device: &Device) {
    let rng = &mut Pcg32::seed_from_u64(0);
    for (count, lengths) in [(2, &[5, 0, 1, 9, 1500, 2, 131][..]), (60, &[2, 1, 25, 0, 2])] {
        let tables: Vec<Potentials> = lengths.iter().map(|&steps| random_table(count, steps, rng)).collect();
        let batch = Batch::from(tables.clone()).to_device(device).unwrap();
        let solvers = [&Viterbi as &dyn SubtaskInference, &ForwardBackward, &Filtering];
        let answers = solvers.map(|solver| solver.solve_batch(&batch).unwrap());
        for (solver, answers) in solvers.iter().zip(&answers) {
            assert_eq!(answers.len(), tables.len());
            answers
                .iter()
                .zip(&tables)
                .for_each(|(answer, table)| assert_alike(answer, &solver.solve(table).unwrap()));
        }

        let is_small = |(_, table): &(usize, &Potentials)| (count as f64).powi(table.steps() as i32) < 4000.0;
        for (number, table) in tables.iter().enumerate().filter(is_small) {
            let (all, [best, smoothed, _]) =
                (paths(table, table.steps()), answers.each_ref().map(|own| &own[number]));
            assert_eq!(
                best.subtasks(),
                all.iter().max_by(|left, right| left.1.total_cmp(&right.1)).unwrap().0
            );
            assert!(
                (smoothed.log_likelihood() - all.iter().map(|(_, mass)| mass).sum::<f64>().ln()).abs() < 1e-4
            );
            for (step, subtask) in (0..table.steps() * count).map(|cell| (cell / count, cell % count)) {
                assert!((smoothed.probabilities(step)[subtask] - marginal(&all, step, subtask)).abs() < 1e-4);
            }
        }

        // A solver of one's own finds the third table after the steps of the first two.
        let (first, (transitions, emissions)) = (lengths[0] + lengths[1], batch.tensors().unwrap());
        let rows = [
            transitions.narrow(0, first, 1).narrow(1, 1, 1).reshape([1, count]),
            emissions.narrow(0, first, 1),
        ];
        for (row, expected) in rows.into_iter().zip([tables[2].transitions(0, None), tables[2].emissions(0)])
        {
            assert!(
                row.try_into_vec_as::<f32>()
                    .unwrap()
                    .into_iter()
                    .eq(expected.iter().map(|log| log.max(-1e30)))
            );
        }

        // A solver that knows only single tables gets them back from the device.
        struct Loops;
        impl SubtaskInference for Loops {
            fn solve(&self, potentials: &Potentials) -> Result<Inference> {
                Viterbi.solve(potentials)
            }
        }
        Loops
            .solve_batch(&batch)
            .unwrap()
            .iter()
            .zip(&answers[0])
            .for_each(|(own, best)| assert_alike(own, best));
    }

    // Labels ask for a switch that cannot happen, at step 21 of the second table.
    let never = f32::NEG_INFINITY;
    let labels = [[0.0, never].repeat(21), [never, 0.0].repeat(9)].concat();
    let stuck = Potentials::new(2, [0.0, never, never, 0.0, 0.0, 0.0].repeat(30), labels).unwrap();
    let batch = Batch::from(vec![random_table(2, 20, rng), stuck, random_table(2, 7, rng)]);
    for batch in [batch.to_device(device).unwrap(), batch] {
        for solver in [&Viterbi as &dyn SubtaskInference, &ForwardBackward] {
            assert_fails(solver.solve_batch(&batch), &["episode 1", "step 21", "no sequence of subtasks"]);
        }
    }
}

/// Episodes of unequal length with masks, absences, unknown actions, and labels on some steps.
fn untidy(actions: &ActionSpace, subtasks: usize) -> Demonstrations {
    let (space, rng) =
        (AgentSpace::new(2, actions.clone()).with_subtasks(subtasks), &mut Pcg32::seed_from_u64(1));
    let mut recorder = Recorder::new(vec![space]).unwrap();
    for length in [40, 1, 23, 60, 17] {
        for step in 0..length {
            let (subtask, choice) = ((length + step / 6) % subtasks, rng.random_range(0..2));
            let mut seen = Observation::new([subtask as f32 + rng.random::<f32>(), rng.random()]);
            let mut action = match actions {
                ActionSpace::Continuous { .. } => Action::Continuous(vec![rng.random(), choice as f32]),
                _ => {
                    seen = seen.with_mask([true, true, step % 2 == 0, true, true]);
                    Action::MultiDiscrete(vec![choice, subtask as i64 % 2])
                }
            };
            match step % 11 {
                4 => (seen, action) = (Observation::absent(), Action::Absent),
                7 => action = Action::Unknown,
                _ => {}
            }
            let (is_labelled, decision) = (step % 20 < 12 && seen.is_present(), Decision::new(action));
            let decision = if is_labelled { decision.pursuing(subtask) } else { decision };
            recorder
                .step(&[seen.clone()], &[decision], &Step::new(vec![seen]).truncated(step + 1 == length))
                .unwrap();
        }
    }
    recorder.finish().unwrap()
}

/// Every kind of ζ and π that is built in, with a recogniser and without.
pub fn decodes_as_the_cpu_does(device: &Device) {
    let few = "
        hbc = { warm_updates = 4, max_updates = 1, round_updates = 1, polish = 0, recogniser_updates = 4, restarts = 1 }
        paper.steps = 0
        gail.steps = 0";
    let [choices, values] =
        [ActionSpace::multi_discrete([3, 2]), ActionSpace::continuous([0.0; 2], [1.0; 2])];
    for (algorithm, actions, subtasks) in [
        (Algorithm::Hbc, &choices, 2),
        (Algorithm::Hbc, &values, 60),
        (Algorithm::DtilPaper, &values, 2),
        (Algorithm::MaOptionGail, &values, 2),
    ] {
        let demos = untidy(actions, subtasks);
        let learner = algorithm
            .build(&demos, None, &small(&demos).with_toml(few).unwrap(), 0, &Device::flex())
            .unwrap();
        let team =
            if algorithm == Algorithm::Hbc { Trainer::new(learner).run().unwrap() } else { learner.team() };
        assert_eq!(team.agent(0).decoder().is_some(), algorithm == Algorithm::Hbc);
        let moved = team.to_device(device).unwrap();
        let [ours, cpu] = [&moved, &team].map(|team| eval::decode(team, &demos).unwrap());
        for episode in 0..demos.episode_count() {
            let [ours, cpu] = [&ours, &cpu].map(|decoding| decoding.trajectory(episode, 0));
            assert_eq!(ours.len(), cpu.len());
            for (ours, cpu) in ours.iter().zip(cpu) {
                let is_alike = (ours.step, ours.subtask) == (cpu.step, cpu.subtask)
                    && (ours.probability - cpu.probability).abs() < 1e-3
                    && (ours.log_likelihood - cpu.log_likelihood).abs()
                        < 1e-3 * cpu.log_likelihood.abs().max(1.0);
                assert!(is_alike, "{algorithm:?} with {subtasks} subtasks: {ours:?} against {cpu:?}");
            }
        }
    }
}

#[test]
fn the_cpu_solves_batches_of_tensors() {
    solves_batches(&Device::flex());
}

#[test]
fn a_batch_that_no_device_can_take_says_why() {
    let rng = &mut Pcg32::seed_from_u64(0);
    let mixed = Batch::from(vec![random_table(2, 3, rng), random_table(3, 3, rng)]);
    assert_fails(mixed.to_device(&Device::flex()), &["same number of subtasks"]);
    assert_eq!(Viterbi.solve_batch(&mixed).unwrap().len(), 2);
    assert_fails(
        Batch::from(vec![random_table(256, 128, rng)]).to_device(&Device::flex()),
        &["smaller batches"],
    );
}
