mod batches;
mod traffic;

use dtil::burn::nn::LinearConfig;
use dtil::burn::tensor::Tensor;
use dtil::experiment::Algorithm;
use dtil::learn::Builder;
use dtil::model::{Layout, Level, ModuleModel, Net};
use dtil::train::Existing;
use dtil::{AgentModel, Device, Dtil, Hbc, Learner, Team, Trainer, eval};

use crate::patrol::{Table, quick};
use crate::support::*;

fn assert_close(ours: f64, cpu: f64, what: &str) {
    assert!((ours - cpu).abs() <= 1e-4 * cpu.abs().max(1.0), "{what}: {ours} against {cpu} on the CPU");
}

/// Every learner takes a few real steps on both devices. Each later loss depends on the gradients before it.
fn agrees_with_the_cpu(name: &str) {
    let (device, cpu) = (dtil::device::named(name).unwrap(), Device::flex());
    let few = "
        hbc = { warm_updates = 2, round_updates = 2, max_updates = 3, polish = 0, recogniser_updates = 3 }
        dtil = { fit_updates = 3, steps = 20, round_steps = 10, round_updates = 2 }
        paper = { steps = 12, warm_steps = 4, e_step_every = 4 }
        gail = { steps = 32, round_steps = 16, passes = 1, discriminator_steps = 2 }
        bc.updates = 3";
    for actions in [Cue::discrete(), Cue::continuous()] {
        let mut world = actions.clone();
        world.actions.truncate(1);
        let demos = world.demos(4, 0).labelled_share(0.5).unwrap();
        let settings = small(&demos).with_toml(few).unwrap();
        for &algorithm in
            Algorithm::ALL.iter().filter(|&&algorithm| algorithm != Algorithm::Btil || world.masked)
        {
            let run = |device: &Device, folder: &tempfile::TempDir| {
                let learner = algorithm.build(&demos, None, &settings, 0, device).unwrap();
                Trainer::new(learner)
                    .environment(world.clone())
                    .folder(folder.path(), Existing::Resume)
                    .run()
                    .unwrap()
            };
            let likelihood = |team: Team| eval::score(&team, &demos).unwrap()[0].log_likelihood;
            let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
            let (ours, expected) =
                (likelihood(run(&device, &folders[0])), likelihood(run(&cpu, &folders[1])));
            assert_close(ours, expected, algorithm.name());
            let [our_log, cpu_log] = folders.each_ref().map(|folder| dtil::train::history(folder).unwrap());
            for (ours, cpu) in our_log.iter().zip(&cpu_log) {
                cpu.metrics.iter().for_each(|(metric, &value)| {
                    assert_close(ours.metrics[metric], value, &format!("{algorithm:?} {metric}"))
                });
            }
            assert_close(
                likelihood(Team::load(&folders[1], &device).unwrap()),
                expected,
                "a model from the CPU",
            );
            assert_close(likelihood(run(&device, &folders[1])), expected, "a checkpoint from the CPU");
            assert_close(likelihood(run(&cpu, &folders[0])), ours, "a checkpoint for the CPU");
        }
    }
}

/// A role's shared model and a Burn module, moved from the CPU.
fn takes_moved_teams(name: &str) {
    let (device, demos) = (dtil::device::named(name).unwrap(), Table::new(3, &["ann", "bob"], 0).read());
    let untrained = |builder: Builder<Hbc>| {
        builder.roles("a,a".parse().unwrap()).build(&demos, &Device::flex()).unwrap().team()
    };
    for team in [untrained(quick()), untrained(quick().models(crate::embedding::layered(&Device::flex())))] {
        let moved = team.to_device(&device).unwrap();
        assert_eq!(moved.agent(1).device(), device);
        let [ours, cpu] = [moved, team].map(|team| eval::score(&team, &demos).unwrap()[1].log_likelihood);
        assert_close(ours, cpu, "a moved team");
    }
}

/// Burn cannot move one to a GPU.
fn refuses_a_bare_mask(device: &Device) {
    let model = |_, layout: Layout| -> dtil::Result<Box<dyn AgentModel>> {
        let [zeta, pi] = [Level::Subtask, Level::Action].map(|level| {
            let linear = LinearConfig::new(layout.inputs(level), layout.outputs(level)).init(&Device::flex());
            let mask = Tensor::<2>::ones([1, 1], &Device::flex()).bool();
            Net::new((linear, mask), |(linear, mask), inputs| linear.forward(inputs) * mask.clone().float())
        });
        Ok(Box::new(ModuleModel::new(layout, zeta, pi)?))
    };
    let team =
        quick().models(model).build(&Table::new(3, &["ann"], 0).read(), &Device::flex()).unwrap().team();
    assert_fails(team.to_device(device), &["all its tensors can be on"]);
}

#[test]
#[ignore = "needs the wgpu feature and Vulkan"]
fn wgpu_agrees_with_the_cpu() {
    agrees_with_the_cpu("wgpu");
    takes_moved_teams("wgpu");
    refuses_a_bare_mask(&dtil::device::named("wgpu").unwrap());
}

#[test]
#[ignore = "needs the wgpu feature and Vulkan"]
fn wgpu_solves_batches_and_decodes() {
    let device = dtil::device::named("wgpu").unwrap();
    batches::solves_batches(&device);
    batches::decodes_as_the_cpu_does(&device);
}

#[test]
#[ignore = "needs the wgpu feature and Vulkan"]
fn the_default_learner_learns_on_wgpu() {
    let (mut world, device) = (Cue::discrete(), dtil::device::named("wgpu").unwrap());
    world.actions.truncate(1);
    let (demos, folder) = (world.demos(16, 0).labelled_share(0.5).unwrap(), tempfile::tempdir().unwrap());
    let brief = "
        hbc = { learning_rate = 0.05, warm_updates = 20, round_updates = 10, max_updates = 30, polish = 0.3, recogniser_updates = 10 }
        dtil = { fit_updates = 100, fit_rate = 0.02, steps = 128, copies = 8, round_steps = 64, round_updates = 2 }";
    let learner =
        Dtil::builder().settings(small(&demos).with_toml(brief).unwrap()).build(&demos, &device).unwrap();
    let team = Trainer::new(learner)
        .environment(world.clone())
        .folder(folder.path(), Existing::Refuse)
        .run()
        .unwrap();

    let log = dtil::train::history(&folder).unwrap();
    for metric in ["recogniser_loss", "log_likelihood", "held_out_accuracy", "event_gap"] {
        assert!(log.iter().any(|row| row.metrics.contains_key(metric)), "{metric}");
    }
    assert_eq!(team.agent(0).device(), device);
    assert!(eval::score(&team, &world.demos(10, 1)).unwrap()[0].subtask_accuracy.unwrap() > 0.95);
    // An agent without subtasks gets 9 steps in 16 right at best.
    let played = world.score(&team.to_device(&Device::flex()).unwrap());
    assert!(played > 0.8, "{played}");
}

#[test]
#[ignore = "needs the ndarray feature"]
fn ndarray_agrees_with_the_cpu() {
    agrees_with_the_cpu("ndarray");
    takes_moved_teams("ndarray");
    batches::solves_batches(&dtil::device::named("ndarray").unwrap());
}

#[test]
fn a_missing_device_says_what_to_do() {
    assert_fails(dtil::device::named("gpu"), &["unknown device", "wgpu"]);
    if !cfg!(feature = "wgpu") {
        assert_fails(dtil::device::named("wgpu"), &["--features wgpu"]);
    }
}
