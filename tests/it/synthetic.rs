//! Teams whose true parameters are known.

use dtil::inference::Potentials;
use dtil::learn::choose_subtasks;
use dtil::{
    Action, ActionSpace, AgentSpace, Decision, Demonstrations, Device, Dtil, Observation, Recorder, Settings,
    Step, SubtaskInference, Trainer, Viterbi, eval,
};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg32;

const STAY: f32 = 0.9;
const NOISE: f32 = 0.7;

/// An agent whose π is linear in its observation: logits of five actions, or the means of two.
struct Truth {
    count: usize,
    width: usize,
    discrete: bool,
    weights: Vec<Vec<f32>>,
}

fn normals(count: usize, rng: &mut Pcg32) -> Vec<f32> {
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

impl Truth {
    fn new(count: usize, width: usize, discrete: bool, rng: &mut Pcg32) -> Self {
        Self { count, width, discrete, weights: (0..count * 5).map(|_| normals(width + 1, rng)).collect() }
    }

    fn outputs(&self, raw: &[f32], subtask: usize) -> Vec<f32> {
        let inputs =
            || raw.iter().map(|value| (value - 5000.0) / 300.0 / (self.width as f32).sqrt()).chain([1.0]);
        let outputs = self.weights[subtask * 5..][..if self.discrete { 5 } else { 2 }].iter();
        outputs
            .map(|row| 1.5 * row.iter().zip(inputs()).map(|(weight, input)| weight * input).sum::<f32>())
            .collect()
    }

    fn act(&self, raw: &[f32], subtask: usize, rng: &mut Pcg32) -> Action {
        let outputs = self.outputs(raw, subtask);
        if self.discrete {
            let gumbel: Vec<f32> =
                outputs.iter().map(|logit| logit - (-rng.random::<f32>().ln()).ln()).collect();
            return Action::Discrete(
                3 + (0..5).max_by(|&left, &right| gumbel[left].total_cmp(&gumbel[right])).unwrap() as i64,
            );
        }
        Action::Continuous(
            outputs
                .iter()
                .zip(normals(2, rng))
                .map(|(mean, noise)| 200.0 + 40.0 * (mean + NOISE * noise))
                .collect(),
        )
    }

    fn log_pi(&self, raw: &[f32], subtask: usize, action: &Action) -> f32 {
        let outputs = self.outputs(raw, subtask);
        match action {
            Action::Discrete(action) => {
                outputs[*action as usize - 3] - outputs.iter().map(|logit| logit.exp()).sum::<f32>().ln()
            }
            other => other
                .continuous()
                .unwrap()
                .iter()
                .zip(outputs)
                .map(|(value, mean)| -0.5 * (((value - 200.0) / 40.0 - mean) / NOISE).powi(2))
                .sum(),
        }
    }

    /// Viterbi's accuracy with the true parameters.
    fn accuracy(&self, demos: &Demonstrations, agent: usize) -> f64 {
        let count = self.count;
        let chance = |index: usize| {
            if index / count == count {
                1.0 / count as f32
            } else {
                (1.0 - STAY) / count as f32 + STAY * f32::from(index / count == index % count)
            }
        };
        let zeta: Vec<f32> = (0..(count + 1) * count).map(|index| chance(index).ln()).collect();
        let right = |one: dtil::demos::Trajectory<'_>| {
            let emissions = one.steps().flat_map(|step| {
                (0..count).map(move |subtask| self.log_pi(one.observation(step), subtask, &one.action(step)))
            });
            let path = Viterbi
                .solve(
                    &Potentials::new(count, zeta.repeat(one.steps().count()), emissions.collect()).unwrap(),
                )
                .unwrap();
            one.steps().filter(|&step| one.subtask(step) == Some(path.subtasks()[step])).count()
        };
        demos.episodes().map(|episode| right(episode.agent(agent))).sum::<usize>() as f64
            / demos.step_count() as f64
    }
}

/// Fifty episodes, in which each step keeps its label with probability `labelled`.
fn record(team: &[Truth], labelled: f64, rng: &mut Pcg32) -> Demonstrations {
    let actions = |agent: &Truth| {
        if agent.discrete {
            ActionSpace::discrete_from(3, 5)
        } else {
            ActionSpace::continuous([-500.0; 2], [900.0; 2])
        }
    };
    let mut recorder =
        Recorder::new(team.iter().map(|agent| AgentSpace::new(agent.width, actions(agent))).collect())
            .unwrap();
    let mut held = vec![0; team.len()];
    for step in (0..50).flat_map(|_| 0..60) {
        let (mut observations, mut decisions) = (Vec::new(), Vec::new());
        for (agent, held) in team.iter().zip(&mut held) {
            if step == 0 || !rng.random_bool(STAY.into()) {
                *held = rng.random_range(0..agent.count);
            }
            let raw: Vec<f32> =
                normals(agent.width, rng).iter().map(|value| 5000.0 + 300.0 * value).collect();
            let decision = Decision::new(agent.act(&raw, *held, rng));
            decisions.push(if rng.random_bool(labelled) { decision.pursuing(*held) } else { decision });
            observations.push(Observation::new(raw));
        }
        recorder.step(&observations, &decisions, &Step::new(vec![]).truncated(step == 59)).unwrap();
    }
    recorder.finish().unwrap()
}

#[test]
fn accuracy_is_near_that_of_the_true_parameters() {
    let rng = &mut Pcg32::seed_from_u64(0);
    let team = [Truth::new(3, 4, true, rng), Truth::new(4, 7, false, rng), Truth::new(2, 12, true, rng)];
    let test = record(&team, 1.0, rng);
    let supervision = [
        ("episodes", record(&team, 1.0, rng).labelled_share(0.2).unwrap()),
        ("steps", record(&team, 0.1, rng)),
        ("none", record(&team, 0.0, rng)),
    ];
    for (labels, demos) in supervision {
        let learned = Trainer::new(
            Dtil::builder().subtasks_by_agent([3, 4, 2]).build(&demos, &Device::flex()).unwrap(),
        )
        .run()
        .unwrap();
        for (agent, score) in eval::score(&learned, &test).unwrap().into_iter().enumerate() {
            let ours = if labels == "none" { score.matched_subtask_accuracy } else { score.subtask_accuracy }
                .unwrap();
            let truth = team[agent].accuracy(&test, agent);
            println!("labels on {labels}, agent {agent}: {ours:.3} against {truth:.3}");
            assert!(ours > truth - 0.1);
        }
    }
}

#[test]
fn auto_finds_the_true_counts() {
    let rng = &mut Pcg32::seed_from_u64(1);
    let team = [Truth::new(1, 2, true, rng), Truth::new(2, 2, true, rng), Truth::new(3, 2, false, rng)];
    let settings = Settings::default().with_toml("hbc.hidden = [32, 32]").unwrap();
    let choices = choose_subtasks(&record(&team, 0.0, rng), &settings, 0, &Device::flex()).unwrap();
    assert_eq!(choices.iter().map(|choice| choice.chosen).collect::<Vec<_>>(), [1, 2, 3], "{choices:#?}");
}
