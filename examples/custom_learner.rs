//! A new learner in one file: offline IQ-Learn, from the library's network, E-step, loss and optimiser.

use dtil::burn::tensor::activation::log_softmax;
use dtil::burn::tensor::{Int, Tensor, TensorData};
use dtil::domains::Domain;
use dtil::learn::{
    Archive, IqLoss, Iteration, Metrics, Optimiser, Practice, Provenance, Transition, e_step, network,
};
use dtil::model::{Layout, Level};
use dtil::{AgentModel, Demonstrations, Device, Learner, Result, Team, Trainer, Viterbi, eval};

const ROUNDS: usize = 10;
const UPDATES: usize = 20;

struct OfflineIq {
    demos: Demonstrations,
    agents: Vec<(Box<dyn AgentModel>, Optimiser)>,
    loss: IqLoss,
    provenance: Provenance,
    round: usize,
}

impl OfflineIq {
    fn new(demos: Demonstrations, subtasks: usize) -> Result<Self> {
        let mut agents = Vec::new();
        for agent in 0..demos.agent_count() {
            let layout = Layout::fitted(&demos, agent, subtasks, false)?;
            let mut model = network(layout, &[64], agent as u64, &Device::flex())?;
            let optimiser = Optimiser::new(&mut *model, 0.01, 0.1);
            agents.push((model, optimiser));
        }
        let provenance = Provenance::new("offline-iq", 0, &demos);
        let mut loss = IqLoss::default();
        loss.discount = 0.5;
        Ok(Self { demos, agents, loss, provenance, round: 0 })
    }
}

/// One level's loss. Its logits are Q / α, so the soft value V is α times their log-sum-exp.
fn level_loss(
    model: &dyn AgentModel,
    level: Level,
    steps: &[Transition],
    loss: &IqLoss,
) -> Result<Tensor<1>> {
    let (device, rows, width) = (model.device(), steps.len(), model.layout().inputs(level));
    let logits = |inputs: fn(&Transition) -> &[f32], given: Vec<usize>| {
        let values: Vec<f32> = steps.iter().flat_map(|step| &inputs(step)[..width]).copied().collect();
        model.outputs_given(level, Tensor::from_data(TensorData::new(values, [rows, width]), &device), &given)
    };
    let (given_now, given_next) = steps.iter().map(|step| step.given(level).into()).unzip();
    let now = logits(|step| &step.inputs, given_now);
    let next = logits(|step| &step.next_inputs, given_next);

    let choice = |step: &Transition| match level {
        Level::Subtask => step.subtask as i32,
        Level::Action => step.action[0] as i32,
    };
    let choices = TensorData::new(steps.iter().map(choice).collect(), [rows, 1]);
    let q = now.clone().gather(1, Tensor::<2, Int>::from_data(choices, &device)) * loss.temperature;
    // Any logit less its log-softmax is the log-sum-exp, and this form cannot overflow.
    let value = |logits: Tensor<2>| (logits.clone() - log_softmax(logits, 1)).mean_dim(1) * loss.temperature;
    let continues: Vec<bool> = steps.iter().map(|step| step.continues).collect();
    loss.loss(q, value(now), value(next), &continues, rows)
}

impl Learner for OfflineIq {
    fn iterate(&mut self, _: &mut Practice<'_>) -> Result<Iteration> {
        let mut metrics = Metrics::new();
        for (agent, (model, optimiser)) in self.agents.iter_mut().enumerate() {
            let steps = e_step(&**model, &self.demos, agent, &Viterbi)?;
            for level in [Level::Subtask, Level::Action] {
                for _ in 0..UPDATES {
                    let loss = optimiser
                        .step(&mut **model, level, |model| level_loss(model, level, &steps, &self.loss))?;
                    metrics.insert(format!("{agent}/{level:?} loss"), loss.into());
                }
            }
        }
        self.round += 1;
        Ok(Iteration::new(metrics, UPDATES, self.round as f64 / ROUNDS as f64))
    }

    fn team(&self) -> Team {
        let models = self.agents.iter().map(|(model, _)| model.clone()).collect();
        Team::new(models).expect("the built-in network has the shapes of its layout")
    }

    fn provenance(&self) -> &Provenance {
        &self.provenance
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        for (agent, (model, optimiser)) in self.agents.iter_mut().enumerate() {
            optimiser.archive(&agent.to_string(), &mut **model, archive)?;
        }
        archive.value("round", &mut self.round)
    }
}

fn main() -> Result<()> {
    let learner = OfflineIq::new(Domain::Flood.demonstrations(50, 0)?.labelled_share(0.8)?, 4)?;
    let test = Domain::Flood.demonstrations(25, 1)?;
    let accuracy =
        |team: &Team| eval::score(team, &test).map(|scores| scores[0].action_accuracy.unwrap_or(f64::NAN));
    let before = accuracy(&learner.team())?;
    let after = accuracy(&Trainer::new(learner).run()?)?;
    println!("actions predicted on Flood: {before:.2} before training, {after:.2} after");
    assert!(after > before + 0.3);
    Ok(())
}
