//! A convolutional model of Burn's own layers learns a small world from pixels, and is saved and loaded.

use dtil::burn::module::Module;
use dtil::burn::nn::conv::{Conv2d, Conv2dConfig};
use dtil::burn::nn::{LayerNorm, LayerNormConfig, Linear, LinearConfig};
use dtil::burn::tensor::{Tensor, activation::relu};
use dtil::burn::{self};
use dtil::model::{Layout, Level, ModuleModel, Net};
use dtil::{Action, ActionSpace, AgentModel, AgentSpace, Decision, Demonstrations, Device, Environment, Hbc};
use dtil::{Observation, Result, Settings, Step, Team, TeamPolicy, Trainer, eval};

const SIDE: usize = 5;
const PIXELS: usize = 2 * SIDE * SIDE;
const MOVES: [[i64; 2]; 4] = [[1, 0], [-1, 0], [0, 1], [0, -1]];

/// Walk to the fruit, and then home to the corner. One channel shows the walker, and the other the fruit.
#[derive(Default)]
struct Orchard {
    walker: [i64; 2],
    fruit: Option<[i64; 2]>,
    steps: usize,
}

impl Orchard {
    fn picture(&self) -> Vec<Observation> {
        let mut pixels = vec![0.0; PIXELS];
        for (channel, [x, y]) in [self.walker].into_iter().chain(self.fruit).enumerate() {
            pixels[(channel * SIDE + y as usize) * SIDE + x as usize] = 1.0;
        }
        vec![Observation::new(pixels)]
    }
}

fn cell(number: usize) -> [i64; 2] {
    [(number % SIDE) as i64, (number / SIDE % SIDE) as i64]
}

impl Environment for Orchard {
    fn spaces(&self) -> Vec<AgentSpace> {
        vec![AgentSpace::new(PIXELS, ActionSpace::discrete(4)).with_subtasks(2)]
    }

    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        *self = Self { walker: [0, 0], fruit: Some(cell(1 + (seed % 24) as usize)), steps: 0 };
        Ok(self.picture())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let step = MOVES[actions[0].discrete()? as usize];
        self.walker = [0, 1].map(|axis| (self.walker[axis] + step[axis]).clamp(0, SIDE as i64 - 1));
        self.fruit.take_if(|fruit| *fruit == self.walker);
        self.steps += 1;
        let is_home = self.fruit.is_none() && self.walker == [0, 0];
        Ok(Step::new(self.picture())
            .shared_reward(f32::from(is_home))
            .terminated(is_home)
            .truncated(!is_home && self.steps == 20))
    }
}

struct Picker;

impl TeamPolicy for Picker {
    fn reset(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn act(&mut self, observations: &[Observation]) -> Result<Vec<Decision>> {
        let mut lit = (0..PIXELS).filter(|&pixel| observations[0].values[pixel] == 1.0).map(cell);
        let (walker, fruit) = (lit.next().unwrap_or_default(), lit.next());
        let goal = fruit.unwrap_or_default();
        let axis = usize::from(goal[0] == walker[0]);
        let choice = 2 * axis + usize::from(goal[axis] < walker[axis]);
        Ok(vec![Decision::new(Action::Discrete(choice as i64)).pursuing(usize::from(fruit.is_none()))])
    }
}

#[derive(Module, Debug)]
struct Eye {
    convolution: Conv2d,
    norm: LayerNorm,
    head: Linear,
}

impl Eye {
    fn new(outputs: usize, device: &Device) -> Self {
        let features = 16 * (SIDE - 2) * (SIDE - 2);
        Self {
            convolution: Conv2dConfig::new([2, 16], [3, 3]).init(device),
            norm: LayerNormConfig::new(features).init(device),
            head: LinearConfig::new(features, outputs).init(device),
        }
    }

    /// An input starts with the observation, and this model leaves out what follows, such as ζ's memory.
    fn forward(&self, inputs: Tensor<2>) -> Tensor<2> {
        let rows = inputs.dims()[0];
        let pictures = inputs.narrow(1, 0, PIXELS).reshape([rows, 2, SIDE, SIDE]);
        self.head.forward(self.norm.forward(relu(self.convolution.forward(pictures)).flatten(1, 3)))
    }
}

fn model(agent: usize, layout: Layout) -> Result<Box<dyn AgentModel>> {
    let net = |level| Net::new(Eye::new(layout.outputs(level), &Device::flex()), Eye::forward);
    let (zeta, pi) = (net(Level::Subtask), net(Level::Action));
    Ok(Box::new(ModuleModel::new(layout, zeta, pi)?.seeded(agent as u64)?))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let demos = Demonstrations::record(&mut Orchard::default(), &mut Picker, 150, 0)?;
    let settings =
        Settings::default().with_toml("hbc = { batch = 64, learning_rate = 0.005, patience = 8 }")?;
    let learner = Hbc::builder().models(model).settings(settings).build(&demos, &Device::flex())?;

    let folder = tempfile::tempdir()?;
    Trainer::new(learner).run()?.save(&folder)?;
    let team = Team::load_with(&folder, &Device::flex(), model)?;

    let home = eval::returns(&mut Orchard::default(), &mut team.actor(), 100, 1)?.team_return;
    println!("the fruit came home in {:.0} % of the episodes", 100.0 * home);
    assert!(home > 0.8);
    Ok(())
}
