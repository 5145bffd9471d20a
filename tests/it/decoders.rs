//! Users' own evidence, models and inference in the decoder.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dtil::burn::nn::{Linear, LinearConfig};
use dtil::burn::tensor::{Tensor, TensorData, activation::relu};
use dtil::inference::{Filtering, Inference, Potentials};
use dtil::learn::e_step;
use dtil::model::{Evidence, Layout, Level, ModuleModel, Net, Steps, View};
use dtil::train::{Existing, Stop};
use dtil::{
    AgentModel, Demonstrations, Device, Filter, ForwardBackward, Hbc, Observation, Result, Settings,
    SubtaskInference, Team, Trainer, Viterbi, eval,
};
use rand::{RngExt, SeedableRng};

use crate::embedding::layered;
use crate::patrol::*;
use crate::support::*;

/// Only the last digit of `y` shows the subtask, and it shows that of two steps later.
fn coded(episodes: usize, seed: u64) -> Demonstrations {
    let (mut rng, table) = (rand_pcg::Pcg32::seed_from_u64(seed), Table::new(episodes, &["ann"], seed));
    let code = |number: usize| {
        table.0.get(number + 3).map_or(0, |row| SUBTASKS.iter().position(|name| *name == row[6]).unwrap())
    };
    let coded = table.clone().set("y", |number, _| (10 * rng.random_range(0..90) + code(number)).to_string());
    coded.set("x", |_, _| "0".into()).set("action", |_, _| rng.random_range(0..3).to_string()).read()
}

/// Counts how each label goes with the digit of two steps before.
#[derive(Clone)]
struct Digit {
    counts: Tensor<2>,
    peeks: bool,
}

fn digit() -> Digit {
    Digit { counts: Tensor::zeros([1, 1], &Device::flex()), peeks: false }
}

impl Digit {
    fn at(&self, steps: &Steps<'_>, step: usize) -> usize {
        let read = if self.peeks { steps.len() - 1 - step } else { step.saturating_sub(2) };
        steps.observation(read, 1).round() as usize % 10
    }
}

impl Evidence for Digit {
    fn name(&self) -> &str {
        "digit"
    }

    fn context(&self) -> usize {
        2
    }

    fn fit(&mut self, examples: &[Steps<'_>], device: &Device) -> Result<()> {
        let mut counts = vec![1.0_f32; 30];
        for (steps, step) in examples.iter().flat_map(|steps| (0..steps.len()).map(move |step| (steps, step)))
        {
            steps.label(step).into_iter().for_each(|label| counts[3 * self.at(steps, step) + label] += 1.0);
        }
        self.counts = Tensor::from_data(TensorData::new(counts, [10, 3]), device);
        Ok(())
    }

    fn log_potentials(&self, steps: &Steps<'_>, _: View) -> Result<Vec<f32>> {
        assert!((0..steps.len()).all(|step| steps.label(step).is_none()));
        let logs: Vec<f32> = self.counts.clone().log().into_data().try_into_vec_as().unwrap();
        Ok((0..steps.len()).flat_map(|step| &logs[3 * self.at(steps, step)..][..3]).copied().collect())
    }

    fn parameters(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        vec![("counts".into(), &mut self.counts)]
    }
}

/// Gives so many copies of one value for each step.
#[derive(Clone)]
struct Constant(f32, usize);

impl Evidence for Constant {
    fn name(&self) -> &str {
        "constant"
    }

    fn log_potentials(&self, steps: &Steps<'_>, _: View) -> Result<Vec<f32>> {
        Ok(vec![self.0; steps.len() * self.1])
    }
}

#[test]
fn custom_evidence_is_weighed_saved_resumed_and_read_live() {
    let (demos, test, device) = (coded(18, 0).labelled_share(0.7).unwrap(), coded(10, 1), Device::flex());
    let finishes = |folder: &tempfile::TempDir, stops_early: bool| {
        let (learner, flag) =
            (quick().evidence(digit()).build(&demos, &device).unwrap(), Arc::new(AtomicBool::new(false)));
        let trainer =
            Trainer::new(learner).folder(folder.path(), Existing::Resume).interrupt_on(flag.clone());
        let outcome = trainer.observe(|_| flag.store(stops_early, Ordering::Relaxed)).run_to_outcome();
        matches!(outcome.unwrap().stop, Stop::Finished)
    };
    let [whole, broken] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    assert!(finishes(&whole, false) && (0..100).take_while(|_| !finishes(&broken, true)).count() > 4);
    assert!(contents(whole.path()) == contents(broken.path()));
    let without =
        Trainer::new(quick().build(&demos, &device).unwrap()).folder(whole.path(), Existing::Resume);
    assert_fails(without.run(), &["custom evidence", "digit"]);

    assert_fails(Team::load(&whole, &device), &["`digit`", "Team::loader"]);
    let team = Team::loader(&device).evidence(digit()).load(&whole).unwrap().to_device(&device).unwrap();
    assert!(accuracy(&team, &test) > 0.9 && accuracy(&learn(&demos), &test) < 0.6);

    let (trajectory, mut filter) = (test.episode(0).agent(0).without_labels(), Filter::new(team.agent(0)));
    let batch = Filtering.infer(team.agent(0), &trajectory).unwrap();
    for step in trajectory.steps() {
        let live =
            filter.step(&Observation::new(trajectory.observation(step)), &trajectory.action(step)).unwrap();
        assert!(live.iter().zip(batch.probabilities(step)).all(|(live, batch)| (live - batch).abs() < 1e-3));
    }
}

#[test]
fn faulty_or_unusable_evidence_is_named() {
    let (demos, device) = (coded(6, 0), Device::flex());
    let train = |builder: dtil::learn::Builder<Hbc>| Trainer::new(builder.build(&demos, &device)?).run();
    assert_fails(train(quick().evidence(Constant(0.0, 2))), &["`constant`", "3 subtasks"]);
    assert_fails(train(quick().evidence(Constant(f32::NAN, 3))), &["`constant`", "not finite"]);
    assert_fails(train(quick().evidence(Digit { peeks: true, ..digit() })), &["`digit`", "later steps"]);
    assert_fails(train(quick().evidence(digit()).evidence(digit())), &["`digit` is taken"]);
    assert_fails(dtil::learn::Bc::builder().evidence(digit()).build(&demos, &device), &["`bc`", "evidence"]);

    let (mut warnings, unlabelled) = (Vec::new(), demos.clone().labelled_share(0.0).unwrap());
    let learner = quick().subtasks(3).evidence(digit()).build(&unlabelled, &device).unwrap();
    Trainer::new(learner).on_warning(|line| warnings.push(line.to_string())).run().unwrap();
    assert_says(&warnings, &["`digit` is not used"]);
}

/// The subtask shows only in how much `y` trembles, which ζ and π cannot see in one step.
fn watching(episodes: usize, agents: &[&str], seed: u64) -> Demonstrations {
    let (mut rng, mut y) = (rand_pcg::Pcg32::seed_from_u64(seed), 0.0);
    let table = Table::new(episodes, agents, seed).set("action", |_, _| rng.random_range(0..3).to_string());
    let table = table.set("x", |_, _| "0".into()).set("y", |number, row| {
        let tremor = if row[6] == "rest" { 0.05 } else { 0.5 };
        let noise = rng.random_range(-1.0..1.0);
        y = if number.is_multiple_of(STEPS) { 100.0 * noise } else { y + tremor * noise };
        format!("{y:.3}")
    });
    table.set("subtask", |_, row| if row[6] == "rest" { "rest" } else { "work" }.into()).read()
}

#[test]
fn a_burn_module_gets_the_recogniser_roles_names_and_a_start_and_keeps_its_type() {
    let (demos, test, device) =
        (watching(16, &["ann", "bob"], 0), watching(60, &["ann", "bob"], 1), Device::flex());
    let team = fit(quick().models(layered(&device)), &demos);
    let [module, built_in] = [&team, &learn(&demos)].map(|team| accuracy(team, &test));
    assert!(
        team.roles().len() == 1 && module > built_in - 0.02,
        "{module} against {built_in}: {:?}",
        team.findings()
    );
    assert!(module > 0.8 && least(&team, &test, |score| score.policy_subtask_accuracy) < 0.72);
    assert!(team.agents().all(|model| (model as &dyn Any).is::<ModuleModel>()));

    let (blind, model) = (test.clone().labelled_share(0.0).unwrap(), team.agent(1).clone_model());
    let path = Viterbi.infer(&*model, &blind.episode(0).agent(1)).unwrap();
    let decoding = eval::decode(&team, &blind).unwrap();
    assert!(decoding.trajectory(0, 1).iter().map(|step| &step.subtask).eq(path.subtasks()));
    let transitions = e_step(&*model, &blind, 1, &Viterbi).unwrap();
    assert!(transitions.iter().map(|step| &step.subtask).take(STEPS - 1).eq(&path.subtasks()[..STEPS - 1]));

    let folder = tempfile::tempdir().unwrap();
    team.clone().renamed(None, &[("rest", "nap")]).unwrap().save(&folder).unwrap();
    let renamed = Team::load_with(&folder, &device, layered(&device)).unwrap();
    assert!(
        accuracy(&renamed, &test) == accuracy(&team, &test)
            && accuracy(&renamed, &watching(8, &["zed"], 2)) > 0.7
    );
    let later = fit(quick().models(layered(&device)).starting_from(renamed), &demos);
    let found = accuracy(&later, &test);
    assert!(
        later.subtask_names().contains(&"nap".into()) && found > module - 0.02,
        "{found} against {module}"
    );
}

fn perceptron(hidden: &[usize], layout: Layout, seed: u64) -> Result<Box<dyn AgentModel>> {
    let [zeta, pi] = [Level::Subtask, Level::Action].map(|level| {
        let widths = [&[layout.inputs(level)], hidden, &[layout.outputs(level)]].concat();
        let layers = widths.windows(2).map(|pair| LinearConfig::new(pair[0], pair[1]).init(&Device::flex()));
        Net::new(layers.collect(), |layers: &Vec<Linear>, inputs: Tensor<2>| {
            layers[1..].iter().fold(layers[0].forward(inputs), |hidden, layer| layer.forward(relu(hidden)))
        })
    });
    Ok(Box::new(ModuleModel::new(layout, zeta, pi)?.seeded(seed)?))
}

#[test]
fn unlike_custom_models_stay_apart_and_settings_that_they_ignore_are_named() {
    let (demos, mut warnings) = (Table::training().read(), Vec::new());
    let unlike = |agent: usize, layout| perceptron(&[8 + agent], layout, 0);
    let settings = Settings::default().with_toml(QUICK).unwrap().with_toml("hbc.dropout = 0.5").unwrap();
    let learner = quick().settings(settings).models(unlike).build(&demos, &Device::flex()).unwrap();
    let team = Trainer::new(learner).on_warning(|line| warnings.push(line.to_string())).run().unwrap();
    assert_eq!(team.roles().len(), 2);
    assert_says(&warnings, &["`hbc.dropout` does not apply"]);
    assert_fails(
        quick().models(unlike).roles("a,a".parse().unwrap()).build(&demos, &Device::flex()),
        &["tensors differ"],
    );
}

#[test]
#[ignore = "needs the reference data"]
fn a_burn_module_decodes_suturing_as_well_as_the_built_in_model() {
    let all = Demonstrations::load(reference_data("real/suturing.npz")).unwrap();
    let demos = all.clone().labelled_share(0.15).unwrap();
    let of_unlabelled = |team: Team| {
        let (mut right, mut steps) = (0, 0);
        for trajectory in all.episodes().skip(5).map(|episode| episode.agent(0)) {
            let path = Viterbi.infer(team.agent(0), &trajectory.without_labels()).unwrap();
            let pairs = trajectory
                .steps()
                .filter_map(|step| Some((trajectory.subtask(step)?, path.subtasks()[step])));
            pairs.for_each(|(label, decoded)| {
                (right, steps) = (right + usize::from(label == decoded), steps + 1)
            });
        }
        right as f64 / f64::from(steps)
    };
    let built_in = of_unlabelled(fit(Hbc::builder(), &demos));
    let module =
        of_unlabelled(fit(Hbc::builder().models(|_, layout| perceptron(&[128, 128], layout, 0)), &demos));
    assert!(module > built_in - 0.02 && module > 0.8, "{module} against {built_in}");
}

/// Forward-backward as a user would pass it on, with pairs that say that the subtask never changes, or with none.
struct Passed {
    never_switches: bool,
}

impl SubtaskInference for Passed {
    fn solve(&self, potentials: &Potentials) -> Result<Inference> {
        let (answer, steps) = (ForwardBackward.solve(potentials)?, 0..potentials.steps());
        let all = steps.clone().flat_map(|step| answer.probabilities(step)).copied().collect();
        let passed = Inference::from_probabilities(potentials, all, answer.log_likelihood())?;
        let pair = |step: usize, cell: usize| {
            answer.probabilities(step)[cell % 3] * f32::from(cell.is_multiple_of(4))
        };
        let pairs = steps.skip(1).flat_map(|step| (0..9).map(move |cell| pair(step, cell)));
        if self.never_switches { passed.with_pairs(pairs.collect()) } else { Ok(passed) }
    }
}

#[test]
fn a_users_inference_decodes_scores_and_supplies_pairs() {
    let (demos, test) = (Table::steering(20, 0).read(), Table::steering(10, 1).read());
    let (team, blind) = (learn(&demos), test.clone().labelled_share(0.0).unwrap());
    let score = eval::score_with(&team, &test, &Filtering).unwrap().remove(0);
    assert!(
        score.subtask_accuracy == score.live_subtask_accuracy
            && score.subtask_accuracy < Some(accuracy(&team, &test))
    );
    let (decoding, expected) = (
        eval::decode_with(&team, &blind, &Filtering).unwrap(),
        Filtering.infer(team.agent(0), &blind.episode(2).agent(0)).unwrap(),
    );
    for (step, own) in decoding.trajectory(2, 0).iter().enumerate() {
        assert!(
            own.subtask == expected.subtasks()[step]
                && (own.probability - expected.probabilities(step)[own.subtask]).abs() < 1e-4
        );
    }

    let staying = |never_switches: bool| {
        let settings =
            Settings::default().with_toml(QUICK).unwrap().with_toml("hbc.warm_updates = 1").unwrap();
        let team = fit(quick().settings(settings).inference(Passed { never_switches }), &demos);
        let inputs = Tensor::zeros([1, team.agent(0).layout().subtask_inputs()], &Device::flex());
        let logits = team.agent(0).subtask_logits(inputs);
        dtil::burn::tensor::activation::softmax(logits, 2).into_data().try_into_vec_as::<f32>().unwrap()[0]
    };
    assert!(staying(true) > 0.99 && staying(false) < 0.97);
    let table = Potentials::new(2, vec![0.0; 12], vec![0.0; 4]).unwrap();
    assert_fails(Viterbi.solve(&table).unwrap().with_pairs(vec![0.5; 3]), &["4 pairwise"]);
}
