//! A new learner in one file: offline IQ-Learn on linear models, from the library's E-step and loss.

use dtil::burn::nn::{Linear, LinearConfig};
use dtil::burn::tensor::{Int, Tensor, TensorData};
use dtil::domains::Domain;
use dtil::learn::{Archive, IqLoss, Iteration, Metrics, Practice, Provenance, Transition, e_step};
use dtil::model::{Layout, Level, ModuleModel, Net};
use dtil::{AgentModel, Demonstrations, Device, Learner, Result, Team, Trainer, Viterbi, eval};

const LEVELS: [Level; 2] = [Level::Subtask, Level::Action];
const ROUNDS: usize = 10;
const UPDATES: usize = 30;
const RATE: f32 = 30.0;

struct LinearIq {
    demos: Demonstrations,
    models: Vec<Box<dyn AgentModel>>,
    loss: IqLoss,
    provenance: Provenance,
    round: usize,
}

impl LinearIq {
    fn new(demos: Demonstrations, subtasks: usize) -> Result<Self> {
        let model = |agent: usize| -> Result<Box<dyn AgentModel>> {
            let layout = Layout::fitted(&demos, agent, subtasks, false)?;
            let [zeta, pi] = LEVELS.map(|level| {
                Net::new(
                    LinearConfig::new(layout.inputs(level), layout.outputs(level)).init(&Device::flex()),
                    Linear::forward,
                )
            });
            Ok(Box::new(ModuleModel::new(layout, zeta, pi)?.seeded(agent as u64)?))
        };
        let models = (0..demos.agent_count()).map(model).collect::<Result<_>>()?;
        let provenance = Provenance::new("linear-iq", 0, &demos);
        let mut loss = IqLoss::default();
        loss.discount = 0.5;
        Ok(Self { demos, models, loss, provenance, round: 0 })
    }
}

/// One level's loss. Its logits are Q / α, so that the soft value is α times their log-sum-exp.
fn level_loss(
    model: &dyn AgentModel,
    level: Level,
    steps: &[Transition],
    loss: &IqLoss,
) -> Result<Tensor<1>> {
    let (device, rows, width) = (model.device(), steps.len(), model.layout().inputs(level));
    let logits = |later: bool| {
        let inputs = steps
            .iter()
            .flat_map(|step| if later { &step.next_inputs[..width] } else { &step.inputs[..width] });
        let given: Vec<usize> = steps.iter().map(|step| step.given(level)[usize::from(later)]).collect();
        let inputs = TensorData::new(inputs.copied().collect(), [rows, width]);
        model.outputs_given(level, Tensor::from_data(inputs, &device), &given)
    };
    let value = |logits: Tensor<2>| logits.exp().sum_dim(1).log() * loss.temperature;
    let choice =
        |step: &Transition| if level == Level::Subtask { step.subtask as i32 } else { step.action[0] as i32 };
    let choices =
        Tensor::<2, Int>::from_data(TensorData::new(steps.iter().map(choice).collect(), [rows, 1]), &device);
    let continues: Vec<bool> = steps.iter().map(|step| step.continues).collect();
    let now = logits(false);
    loss.loss(
        now.clone().gather(1, choices) * loss.temperature,
        value(now),
        value(logits(true)),
        &continues,
        rows,
    )
}

impl Learner for LinearIq {
    fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
        for (agent, model) in self.models.iter_mut().enumerate() {
            let steps = e_step(&**model, &self.demos, agent, &Viterbi)?;
            for level in LEVELS.into_iter().cycle().take(2 * UPDATES) {
                model
                    .parameters(level)
                    .into_iter()
                    .for_each(|tensor| *tensor = tensor.clone().autodiff().require_grad());
                let gradients = level_loss(&**model, level, &steps, &self.loss)?.backward();
                for tensor in model.parameters(level) {
                    let gradient = tensor.grad(&gradients).expect("the loss reaches every parameter");
                    *tensor = tensor.clone().without_autodiff() - gradient.without_autodiff() * RATE;
                }
            }
        }
        self.round += 1;
        Ok(Iteration::new(Metrics::new(), UPDATES, self.round as f64 / ROUNDS as f64))
    }

    fn team(&self) -> Team {
        Team::new(self.models.clone()).expect("the models' shapes were checked when they were made")
    }

    fn provenance(&self) -> &Provenance {
        &self.provenance
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        for (agent, model) in self.models.iter_mut().enumerate() {
            for level in LEVELS {
                archive.tensors(&format!("{agent}.{level:?}"), model.parameters(level))?;
            }
        }
        archive.value("round", &mut self.round)
    }
}

fn main() -> Result<()> {
    let learner = LinearIq::new(Domain::Flood.demonstrations(50, 0)?.labelled_share(0.8)?, 4)?;
    let test = Domain::Flood.demonstrations(25, 1)?;
    let accuracy =
        |team: &Team| eval::score(team, &test).map(|scores| scores[0].action_accuracy.unwrap_or(f64::NAN));
    let (before, after) = (accuracy(&learner.team())?, accuracy(&Trainer::new(learner).run()?)?);
    println!("actions predicted on Flood: {before:.2} before training, {after:.2} after");
    assert!(after > before + 0.3);
    Ok(())
}
