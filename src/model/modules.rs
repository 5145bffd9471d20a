//! Burn's own modules as an [`AgentModel`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError};

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn::tensor::{Bool, Device, Tensor};
use rand::RngExt;

use super::{AgentModel, Layout, Level};
use crate::device::{self, matrix};
use crate::error::{Error, Result, ensure};
use crate::random::{self, Generator, Stream};
use crate::text::counted;

type Forward = dyn Fn(&[Tensor<2>], Tensor<2>) -> Tensor<2> + Send + Sync;

/// A Burn module with its forward function, which maps `[rows, Layout::inputs]` to `[rows, Layout::outputs]`.
///
/// Frozen parameters stay as they are. Dropout and batch normalisation layers run as they do in inference.
///
/// The whole module follows the model to another device, constants included. Keep a Boolean tensor in a `Param`, since
/// Burn cannot move a bare one to a GPU. Fields that are marked `#[module(skip)]` stay where they are.
#[derive(Clone)]
pub struct Net {
    /// The module's float tensors, each as a matrix.
    tensors: Vec<Tensor<2>>,
    slots: Arc<[Slot]>,
    forward: Arc<Forward>,
}

/// Where one tensor belongs in the module.
struct Slot {
    name: String,
    shape: Vec<usize>,
    is_trained: bool,
}

impl Net {
    /// Wraps a module, as in `Net::new(linear, Linear::forward)`.
    pub fn new<M: Module + Sync + 'static>(
        module: M,
        forward: impl Fn(&M, Tensor<2>) -> Tensor<2> + Send + Sync + 'static,
    ) -> Self {
        let mut found = Collector::default();
        // Only in training does a module show which of its tensors are parameters that are not frozen.
        let module = module.train();
        module.visit(&mut found);
        let module = module.valid().freeze();
        let slots: Arc<[Slot]> = found.slots.into();
        let forward_slots = slots.clone();
        let copies = Mutex::new(Vec::<(Device, M)>::new());
        let forward = move |tensors: &[Tensor<2>], inputs: Tensor<2>| {
            // The module is copied to each device once. That brings along its constants and non-float tensors.
            let device = inputs.device().without_autodiff();
            let mut copies = copies.lock().unwrap_or_else(PoisonError::into_inner);
            let index = copies.iter().position(|(other, _)| *other == device).unwrap_or_else(|| {
                copies.push((device.clone(), module.valid().map(&mut MaskMover(&device)).to_device(&device)));
                copies.len() - 1
            });
            let (_, on_device) = &copies[index];
            // `valid` copies running statistics, which clones would share.
            let copy = on_device.valid();
            drop(copies);
            let filled = copy.map(&mut Filler(tensors.iter().zip(forward_slots.iter())));
            forward(&filled, inputs)
        };
        Self { tensors: found.tensors, slots, forward: Arc::new(forward) }
    }

    /// Draws the trained weights uniformly, with a variance of 1 / fan-in, and sets the biases to 0.
    fn redraw(&mut self, rng: &mut Generator) -> Result<()> {
        for (tensor, slot) in self.tensors.iter_mut().zip(self.slots.iter()) {
            if !slot.is_trained {
                continue;
            }
            let values = device::read(tensor.clone())?;
            let [rows, columns] = tensor.dims();
            // A linear layer's inputs are its rows, and a convolution's are all but its first axis.
            let bound = match slot.shape.len() {
                1 if slot.name.ends_with("bias") => 0.0,
                // A constant vector, such as a normalisation layer's gain, stays as it is.
                1 if values.iter().all(|value| *value == values[0]) => continue,
                1 | 2 => (3.0 / rows as f32).sqrt(),
                _ => (3.0 / columns as f32).sqrt(),
            };
            let drawn = values.iter().map(|_| bound * rng.random_range(-1.0..1.0_f32));
            *tensor = matrix(drawn.collect(), columns, &tensor.device());
        }
        Ok(())
    }
}

/// Gathers a module's float parameters, each flattened to a matrix.
#[derive(Default)]
struct Collector {
    path: Vec<String>,
    tensors: Vec<Tensor<2>>,
    slots: Vec<Slot>,
}

impl ModuleVisitor for Collector {
    fn enter_module(&mut self, name: &str, _container: &str) {
        self.path.push(name.into());
    }

    fn exit_module(&mut self, _name: &str, _container: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let tensor = param.val();
        let shape = tensor.dims().to_vec();
        let rows = if D > 1 { shape[0] } else { 1 };
        let size: usize = shape.iter().product();
        self.slots.push(Slot { name: self.path.join("."), shape, is_trained: tensor.is_require_grad() });
        self.tensors.push(tensor.without_autodiff().reshape([rows, size / rows.max(1)]));
    }
}

/// Moves Boolean parameters as whole numbers. Burn stores them in one way on the CPU and in another on a GPU, and
/// cannot move them between the two.
struct MaskMover<'a>(&'a Device);

impl ModuleMapper for MaskMover<'_> {
    fn map_bool<const D: usize>(&mut self, param: Param<Tensor<D, Bool>>) -> Param<Tensor<D, Bool>> {
        param.map(|mask| mask.int().to_device(self.0).bool())
    }
}

/// Puts matrices back into a module as its float parameters, in the order in which [`Collector`] found them.
struct Filler<I>(I);

impl<'a, I: Iterator<Item = (&'a Tensor<2>, &'a Slot)>> ModuleMapper for Filler<I> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let Some((tensor, slot)) = self.0.next() else { return param };
        let tensor = if slot.is_trained { tensor.clone() } else { tensor.clone().without_autodiff() };
        Param::initialized(
            param.id,
            tensor.reshape(std::array::from_fn::<usize, D, _>(|axis| slot.shape[axis])),
        )
    }
}

/// An [`AgentModel`] made of two Burn modules, which the built-in learners train, save, resume and move between
/// devices. `examples/pixels.rs` has a convolutional one.
///
/// ```
/// use dtil::burn::nn::{Linear, LinearConfig};
/// use dtil::model::{Layout, Level, ModuleModel, Net};
/// use dtil::{AgentModel, Device, Result};
///
/// fn model(agent: usize, layout: Layout) -> Result<Box<dyn AgentModel>> {
///     let [zeta, pi] = [Level::Subtask, Level::Action].map(|level| {
///         let linear = LinearConfig::new(layout.inputs(level), layout.outputs(level)).init(&Device::flex());
///         Net::new(linear, Linear::forward)
///     });
///     Ok(Box::new(ModuleModel::new(layout, zeta, pi)?.seeded(agent as u64)?))
/// }
/// let builder = dtil::Hbc::builder().models(model);
/// ```
#[derive(Clone)]
pub struct ModuleModel {
    layout: Layout,
    nets: [Net; 2],
}

impl ModuleModel {
    /// Makes a model from a network for ζ and one for π. Each is run once on a row of zeros, to check its output.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`] if a module has no parameters, panics on an input as wide as [`Layout::inputs`] says, or gives
    /// an output that is not as wide as [`Layout::outputs`] says.
    pub fn new(layout: Layout, zeta: Net, pi: Net) -> Result<Self> {
        let model = Self { layout, nets: [zeta, pi] };
        for (level, name) in [(Level::Subtask, "ζ"), (Level::Action, "π")] {
            ensure!(
                !model.nets[level as usize].tensors.is_empty(),
                Error::Mismatch,
                "{name}'s module has no parameters"
            );
            let zeros = Tensor::zeros([1, model.layout.inputs(level)], &model.device());
            let found =
                catch_unwind(AssertUnwindSafe(|| model.forward(level, zeros).dims())).map_err(|_| {
                    let inputs = counted(model.layout.inputs(level), "input");
                    Error::Mismatch(format!(
                        "{name}'s module panicked on one row of {inputs}; check the sizes of its layers"
                    ))
                })?;
            let wanted = [1, model.layout.outputs(level)];
            ensure!(
                found == wanted,
                Error::Mismatch,
                "for one row, {name}'s module gives {found:?}; the layout calls for {wanted:?}"
            );
        }
        Ok(model)
    }

    /// Draws the weights afresh from a seed, and sets the biases to 0. Burn's own generator is shared by the whole
    /// process, so a run is reproducible only if you call this or load the weights yourself.
    ///
    /// # Errors
    ///
    /// [`Error::Device`] if the present weights cannot be read from their device.
    pub fn seeded(mut self, seed: u64) -> Result<Self> {
        let mut rng = random::generator(seed, Stream::Agent, 0);
        self.nets.iter_mut().try_for_each(|net| net.redraw(&mut rng))?;
        Ok(self)
    }

    fn forward(&self, level: Level, inputs: Tensor<2>) -> Tensor<2> {
        let net = &self.nets[level as usize];
        (net.forward)(&net.tensors, inputs)
    }
}

impl AgentModel for ModuleModel {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn device(&self) -> Device {
        self.nets[0].tensors[0].device().without_autodiff()
    }

    fn subtask_logits(&self, inputs: Tensor<2>) -> Tensor<3> {
        let (rows, count) = (inputs.dims()[0], self.layout.subtasks());
        self.forward(Level::Subtask, inputs).reshape([rows, count + 1, count])
    }

    fn action_outputs(&self, inputs: Tensor<2>) -> Tensor<3> {
        let rows = inputs.dims()[0];
        self.forward(Level::Action, inputs).reshape([
            rows,
            self.layout.subtasks(),
            self.layout.action_outputs(),
        ])
    }

    fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        self.nets[level as usize].tensors.iter_mut().collect()
    }

    fn parameter_names(&self, level: Level) -> Vec<String> {
        self.nets[level as usize].slots.iter().map(|slot| slot.name.clone()).collect()
    }
}
