//! Models inside a user's own program.

use dtil::burn::module::{Module, Param, ParamId};
use dtil::burn::nn::{BatchNorm, BatchNormConfig, LayerNorm, LayerNormConfig, Linear, LinearConfig};
use dtil::burn::tensor::{Bool, Tensor, activation::relu};
use dtil::burn::{self};
use dtil::inference::Filtering;
use dtil::learn::e_step;
use dtil::live::{Row, TableFilter};
use dtil::model::{Actor, Layout, Level, ModuleModel, Net};
use dtil::train::Existing;
use dtil::{
    Action, AgentModel, Device, Dtil, Filter, Observation, Result, SubtaskInference, Team, TeamFilter,
    Trainer, Viterbi, eval,
};

use crate::patrol::*;
use crate::support::*;

#[test]
fn owned_forms_outlive_their_team_cross_threads_and_answer_as_borrowed_ones() {
    let (team, seen, done) =
        (learn(&Table::training().read()), Observation::new([0.5, 0.5]), Action::Discrete(2));
    let expected = (
        Actor::new(team.agent(1), 3).act(&seen).unwrap(),
        Filter::new(team.agent(1)).step(&seen, &done).unwrap().to_vec(),
    );
    let [manifest, weights] = team.to_bytes().unwrap();
    assert_fails(Team::from_bytes(&manifest, &weights[1..], &Device::flex()), &["damaged"]);
    let team = Team::from_bytes(&manifest, &weights, &Device::flex()).unwrap();
    let (actor, mut watcher) = (Actor::new(team.agent(1), 3).into_owned(), TeamFilter::new(&team));
    drop(team);
    let found = std::thread::spawn(move || {
        let both = [done.clone(), done];
        assert_fails(
            watcher.step(&[seen.clone(), Observation::new([0.0])], &both),
            &["agent bob", "has 1 value;"],
        );
        (actor.clone().act(&seen).unwrap(), watcher.step(&[seen.clone(), seen], &both).unwrap()[1].to_vec())
    });
    assert_eq!(found.join().unwrap(), expected);
}

/// Keeps its subtask, which shows in its action. It gives NaN for an observation below 0.
#[derive(Clone)]
struct Fragile(Layout);

impl AgentModel for Fragile {
    fn layout(&self) -> &Layout {
        &self.0
    }

    fn device(&self) -> Device {
        Device::flex()
    }

    fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3> {
        let sticky = Tensor::<3>::from_floats([[[3.0, 0.0], [0.0, 3.0], [0.0, 0.0]]], &self.device());
        sticky.repeat_dim(0, inputs.dims()[0])
    }

    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
        let logits = Tensor::<3>::from_floats([[[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]], &self.device());
        inputs.narrow(1, 0, 1).sqrt().unsqueeze_dim::<3>(2) * logits
    }
}

#[test]
fn a_step_on_which_one_model_fails_changes_no_agent() {
    let demos = Table::test().read();
    let model = |agent| Box::new(Fragile(Layout::new(demos.spaces().remove(agent), 2).unwrap())) as _;
    let mut watcher = TeamFilter::new(&Team::new(vec![model(0), model(1)]).unwrap());
    let mut undisturbed = watcher.clone();
    let (good, bad) = (Observation::new([1.0, 0.0]), Observation::new([-1.0, 0.0]));
    let actions = [Action::Discrete(0), Action::Discrete(0)];
    assert_fails(watcher.step(&[good.clone(), bad], &actions), &["not finite"]);
    let seen = [good.clone(), good];
    assert_eq!(watcher.step(&seen, &actions).unwrap(), undisturbed.step(&seen, &actions).unwrap());
}

#[test]
fn live_rows_give_what_their_table_does() {
    let zoned = |table: Table| table.set("zone", |number, _| ["left", "right", ""][number % 3].into());
    for (action, lag) in [("action = 'action'", 0), ("movement = ['x', 'y']", 1)] {
        let columns = format!("observations = ['x', 'zone']\nposition = ['x', 'y']\nteammates = 1\n{action}");
        let (team, table) =
            (learn(&zoned(Table::training()).read_with(&columns).unwrap()), zoned(Table::test()));
        let expected = Filtering
            .infer(team.agent(1), &table.read_with(&columns).unwrap().episode(0).agent(1).without_labels())
            .unwrap();
        let row = |cells: &Vec<String>| {
            let row = [3, 4, 5].into_iter().fold(Row::new(&cells[2]), |row, column| {
                row.number(&table.0[0][column], cells[column].parse().unwrap())
            });
            if cells[7].is_empty() { row.missing("zone") } else { row.text("zone", &cells[7]) }
        };
        let mut filter = TableFilter::new(&team);
        for step in 0..STEPS {
            assert_fails(filter.step(&[Row::new("bob").number("x", 1.0)]), &["agent bob", "`zone`"]);
            assert_fails(filter.step(&[row(&table.0[1 + step]).number("x", 1e300)]), &["must be finite"]);
            let beliefs = filter.step(&[row(&table.0[1 + step]), row(&table.0[1 + STEPS + step])]).unwrap();
            if let Some(step) = step.checked_sub(lag) {
                let mut pairs = beliefs[1].probabilities.iter().zip(expected.probabilities(step));
                assert!(pairs.all(|((_, live), batch)| (live - batch).abs() < 1e-3), "{action}, step {step}");
            }
        }
    }
}

#[test]
fn a_live_longitude_crosses_the_date_line_as_in_its_table() {
    let at_the_date_line = |table: Table| {
        table.set("lon", |_, row| {
            let east = 179.3 + row[3].parse::<f64>().unwrap();
            format!("{:.3}", if east > 180.0 { east - 360.0 } else { east })
        })
    };
    let columns = "observations = ['y']\nmovement = ['lon']";
    let team = learn(&at_the_date_line(Table::training()).read_with(columns).unwrap());
    let table = at_the_date_line(Table::test());
    let demos = table.read_with(columns).unwrap();
    let expected = Filtering.infer(team.agent(0), &demos.episode(0).agent(0).without_labels()).unwrap();
    let row = |step: usize| {
        let cells = &table.0[1 + step];
        [Row::new("ann").number("y", cells[4].parse().unwrap()).number("lon", cells[7].parse().unwrap())]
    };
    let mut filter = TableFilter::new(&team);
    filter.step(&row(0)).unwrap();
    for step in 1..STEPS {
        let beliefs = filter.step(&row(step)).unwrap();
        let mut pairs = beliefs[0].probabilities.iter().zip(expected.probabilities(step - 1));
        assert!(pairs.all(|((_, live), batch)| (live - batch).abs() < 1e-3), "step {step}");
    }
}

#[derive(Module, Debug)]
struct Layers {
    first: Linear,
    batch_norm: BatchNorm,
    frozen: LayerNorm,
    last: Linear,
    gain: Tensor<2>,
    is_muted: Param<Tensor<2, Bool>>,
}

pub fn layered(device: &Device) -> impl Fn(usize, Layout) -> Result<Box<dyn AgentModel>> + use<> {
    let device = device.clone();
    move |agent, layout| {
        let [zeta, pi] = [Level::Subtask, Level::Action].map(|level| {
            let layers = Layers {
                first: LinearConfig::new(layout.inputs(level), 16).init(&device),
                batch_norm: BatchNormConfig::new(16).init(&device),
                frozen: LayerNormConfig::new(16).init(&device).no_grad(),
                last: LinearConfig::new(16, layout.outputs(level)).init(&device),
                gain: Tensor::full([1, 16], 0.9, &device),
                is_muted: Param::initialized(
                    ParamId::new(),
                    Tensor::from_data([std::array::from_fn::<_, 16, _>(|unit| unit == 3)], &device),
                ),
            };
            Net::new(layers, |own: &Layers, inputs: Tensor<2>| {
                let hidden = own.frozen.forward(relu(own.batch_norm.forward(own.first.forward(inputs))));
                own.last.forward(hidden * own.gain.clone() * own.is_muted.val().bool_not().float())
            })
        });
        Ok(Box::new(ModuleModel::new(layout, zeta, pi)?.seeded(agent as u64)?))
    }
}

#[test]
fn a_burn_module_learns_resumes_to_the_same_bytes_and_keeps_what_is_frozen() {
    let (world, device) = (Cue::discrete(), Device::flex());
    let (demos, [whole, broken]) = (world.demos(30, 0), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let run = |folder: &tempfile::TempDir, stops: bool| {
        let flag = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
        let learner =
            Dtil::builder().models(layered(&device)).settings(small(&demos)).build(&demos, &device).unwrap();
        let trainer = Trainer::new(learner)
            .environment(world.clone())
            .folder(folder.path(), Existing::Resume)
            .interrupt_on(flag.clone());
        trainer
            .observe(|progress| {
                flag.store(stops && progress.iteration == 4, std::sync::atomic::Ordering::Relaxed)
            })
            .run()
            .unwrap()
    };
    let (team, _, _) = (run(&whole, false), run(&broken, true), run(&broken, false));
    assert!(world.score(&team) > 0.9 && contents(whole.path()) == contents(broken.path()));
    let loaded = Team::load_with(&whole, &device, layered(&device)).unwrap().to_device(&device).unwrap();
    assert_eq!(eval::score(&loaded, &demos).unwrap(), eval::score(&team, &demos).unwrap());

    let mut model = team.agent(0).clone_model();
    let tensors = model.parameter_names(Level::Action).into_iter().zip(model.parameters(Level::Action));
    let is_ones = |tensor: &Tensor<2>| (tensor.clone() - 1.0).abs().max().into_scalar::<f32>() < 1e-4;
    let ones: Vec<String> = tensors.filter(|(_, tensor)| is_ones(tensor)).map(|(name, _)| name).collect();
    assert_eq!(ones, ["batch_norm.running_var", "frozen.gamma"]);
    let narrow = || Net::new(LinearConfig::new(2, 1).init(&device), Linear::forward);
    assert_fails(
        ModuleModel::new(Layout::fitted(&demos, 0, 2, false).unwrap(), narrow(), narrow()),
        &["[1, 1]", "[1, 6]"],
    );
}

#[test]
fn the_public_e_step_keeps_labels_and_encodes_as_play_does() {
    let demos = Cue::discrete().demos(3, 0);
    let model = layered(&Device::flex())(0, Layout::fitted(&demos, 0, 2, true).unwrap()).unwrap();
    let (steps, first) = (e_step(&*model, &demos, 0, &Viterbi).unwrap(), demos.episode(0).agent(0));
    assert_eq!(
        (steps.len(), steps[0].previous_subtask, Some(steps[3].subtask)),
        (3 * LENGTH, 2, first.subtask(3))
    );
    let second = model
        .layout()
        .encode(&Observation::new(first.observation(1)), Some((&steps[0].inputs, &first.action(0))))
        .unwrap();
    assert!(second == steps[0].next_inputs && second == steps[1].inputs && steps[0].mask == [1.0, 1.0, 0.0]);
}
