//! The built-in network and optimiser, for a learner of your own.

use burn::tensor::{Device, Tensor};

use super::parts::adam::{Adam, Decay, archive_pair, track};
use super::parts::roles::archive_model;
use super::{Archive, HbcSettings, em};
use crate::device;
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::model::{AgentModel, Layout, Level};
use crate::random::{self, Stream};

/// An untrained network of the kind that [`Dtil`](crate::Dtil) learns, with hidden layers of these widths.
///
/// ζ and π are each a multilayer perceptron with a head for each subtask. ζ starts out inclined to keep its subtask.
/// A team of these is saved and loaded like any other, so the command and Python can read it.
///
/// # Errors
/// [`Error::Settings`] if a layer has no units, or more than [`limits::WIDTH`].
pub fn network(layout: Layout, hidden: &[usize], seed: u64, device: &Device) -> Result<Box<dyn AgentModel>> {
    ensure!(
        hidden.iter().all(|width| (1..=limits::WIDTH).contains(width)),
        Error::Settings,
        "the hidden widths are {hidden:?}, and each must be from 1 to {}",
        limits::WIDTH
    );
    let settings = HbcSettings { hidden: hidden.to_vec(), ..HbcSettings::default() };
    let mut rng = random::generator(seed, Stream::Agent, 0);
    Ok(Box::new(em::network(layout, &settings, &mut rng, &device.clone().without_autodiff())))
}

/// AdamW for both levels of one model. [`Learner`](super::Learner) has an example.
///
/// It turns autodiff on for the length of one step, so acting and decoding never build a graph.
pub struct Optimiser {
    /// ζ's, and then π's.
    adams: [Adam; 2],
    /// The shapes of each level's tensors.
    shapes: [Vec<[usize; 2]>; 2],
}

impl Optimiser {
    /// An optimiser for this model's [`parameters`](AgentModel::parameters). Weight decay spares biases.
    pub fn new(model: &mut dyn AgentModel, learning_rate: f32, weight_decay: f32) -> Self {
        let levels = [Level::Subtask, Level::Action];
        let shapes = levels.map(|level| shapes_of(model, level));
        let adams = levels
            .map(|level| Adam::new(model.parameters(level), learning_rate, Decay::Decoupled(weight_decay)));
        Self { adams, shapes }
    }

    /// Changes the learning rate for the steps to come.
    pub fn set_learning_rate(&mut self, learning_rate: f32) {
        self.adams.iter_mut().for_each(|adam| adam.rate = learning_rate);
    }

    /// Moves one level's parameters a step down the gradient of `loss`, and returns the loss before that step.
    ///
    /// # Errors
    /// Whatever `loss` returns, and the model then stays as it was. [`Error::Mismatch`] if the model has other shapes
    /// than the one that this optimiser was made for, or if the loss does not depend on the level's parameters.
    /// `Error::Device` if the loss cannot be read from its device, and the step has then been taken.
    pub fn step(
        &mut self,
        model: &mut dyn AgentModel,
        level: Level,
        loss: impl FnOnce(&dyn AgentModel) -> Result<Tensor<1>>,
    ) -> Result<f32> {
        ensure!(
            shapes_of(model, level) == self.shapes[level as usize],
            Error::Mismatch,
            "this optimiser was made for a model of other shapes"
        );
        track(model.parameters(level));
        let loss = loss(model).and_then(|loss| {
            ensure!(
                loss.is_tracked(),
                Error::Mismatch,
                "the loss does not depend on the parameters of {level:?}"
            );
            Ok(loss.mean())
        });
        match loss {
            Ok(loss) => Ok(device::read(self.adams[level as usize].step(model.parameters(level), loss))?[0]),
            Err(error) => {
                model
                    .parameters(level)
                    .into_iter()
                    .for_each(|tensor| *tensor = tensor.clone().without_autodiff());
                Err(error)
            }
        }
    }

    /// Saves or restores the model's parameters and this optimiser's state, under a name that no other model in the
    /// archive has. Call it from [`Learner::archive`](super::Learner::archive).
    ///
    /// # Errors
    /// If a checkpoint that is being restored lacks them, or has them in other shapes.
    pub fn archive(&mut self, name: &str, model: &mut dyn AgentModel, archive: &mut Archive) -> Result<()> {
        archive_model(name, model, archive)?;
        archive.within(name, |archive| archive_pair(&mut self.adams, archive))
    }
}

fn shapes_of(model: &mut dyn AgentModel, level: Level) -> Vec<[usize; 2]> {
    model.parameters(level).into_iter().map(|tensor| tensor.dims()).collect()
}
