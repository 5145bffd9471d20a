//! Your own `AgentModel` and `SubtaskInference`, trained by a built-in learner, then saved and loaded.

use dtil::burn::tensor::Tensor;
use dtil::domains::Domain;
use dtil::inference::{Inference, Potentials};
use dtil::model::{Layout, Level};
use dtil::{
    AgentModel, Device, ForwardBackward, Hbc, Result, Settings, SubtaskInference, Team, Trainer, eval,
};

/// ζ and π as linear maps, whose weights a person can read.
#[derive(Clone)]
struct Linear {
    layout: Layout,
    zeta: Tensor<2>,
    pi: Tensor<2>,
}

fn linear(_agent: usize, layout: Layout) -> Result<Box<dyn AgentModel>> {
    let (count, device) = (layout.subtasks(), Device::flex());
    let zeta = Tensor::zeros([layout.subtask_inputs(), (count + 1) * count], &device);
    let pi = Tensor::zeros([layout.action_inputs(), count * layout.action_outputs()], &device);
    Ok(Box::new(Linear { layout, zeta, pi }))
}

impl AgentModel for Linear {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn device(&self) -> Device {
        self.pi.device()
    }

    fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3> {
        let (rows, count) = (inputs.dims()[0], self.layout.subtasks());
        inputs.matmul(self.zeta.clone()).reshape([rows, count + 1, count])
    }

    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
        let rows = inputs.dims()[0];
        inputs.matmul(self.pi.clone()).reshape([rows, self.layout.subtasks(), self.layout.action_outputs()])
    }

    fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        vec![if level == Level::Subtask { &mut self.zeta } else { &mut self.pi }]
    }
}

/// Commits to each step's likeliest subtask, which makes EM hard.
struct StepByStep;

impl SubtaskInference for StepByStep {
    fn solve(&self, potentials: &Potentials) -> Result<Inference> {
        Inference::from_path(potentials, ForwardBackward.solve(potentials)?.subtasks().to_vec())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let demos = Domain::Flood.demonstrations(50, 0)?.labelled_share(0.4)?;
    let settings = Settings::default().with_toml("hbc.learning_rate = 0.03")?;
    let learner = Hbc::builder()
        .models(linear)
        .inference(StepByStep)
        .settings(settings)
        .build(&demos, &Device::flex())?;

    let folder = tempfile::tempdir()?;
    Trainer::new(learner).run()?.save(&folder)?;
    let team = Team::load_with(&folder, &Device::flex(), linear)?;

    let accuracy = eval::score(&team, &Domain::Flood.demonstrations(25, 1)?)?[0].subtask_accuracy;
    println!("subtask accuracy of a linear model on Flood: {:.2}", accuracy.unwrap_or(f64::NAN));
    assert!(accuracy > Some(0.6));
    Ok(())
}
