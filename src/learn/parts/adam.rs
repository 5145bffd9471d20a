//! Adam on a list of tensors. Burn's own works only on its modules, and cannot hand its state to an archive.

use std::ops::{Add, Div, Mul};

use burn::tensor::{DType, Device, Tensor, TensorData};

use crate::error::Result;
use crate::fused::vectorised;
use crate::learn::Archive;

const BETAS: [f32; 2] = [0.9, 0.999];
const EPSILON: f32 = 1e-8;
/// A dead unit's values decay into the subnormal range, where some processors are a hundred times slower. Adding this
/// offset and subtracting it again rounds them to zero before they get there.
const FLUSH_OFFSET: f32 = 1e-18;
/// The number of steps between flushes.
const FLUSH_EVERY: i32 = 64;

/// The kind of weight decay, and its coefficient.
#[derive(Clone, Copy)]
pub(crate) enum Decay {
    None,
    /// Added to the gradient, as in PyTorch's `Adam`.
    Coupled(f32),
    /// Shrinks the weights directly, as in AdamW, and spares biases.
    Decoupled(f32),
}

pub(crate) struct Adam {
    pub rate: f32,
    decay: Decay,
    /// Decayed sums of each tensor's gradient and its square. Leaving out the factors 1 − β saves two passes.
    sums: Vec<[Tensor<2>; 2]>,
    /// How many times each tensor has been updated.
    steps: Vec<i32>,
}

/// Makes the next loss differentiable in these tensors. [`Adam::step`] turns that off again, so that acting and
/// decoding never build a graph.
pub(crate) fn track(parameters: Vec<&mut Tensor<2>>) {
    parameters.into_iter().for_each(|tensor| *tensor = tensor.clone().autodiff().require_grad());
}

impl Adam {
    pub fn new(parameters: Vec<&mut Tensor<2>>, rate: f32, decay: Decay) -> Self {
        let sums = parameters.iter().map(|tensor| [tensor.zeros_like(), tensor.zeros_like()]).collect();
        Self { rate, decay, sums, steps: vec![0; parameters.len()] }
    }

    /// Takes one gradient step, and returns the loss without its graph. A tensor that the loss does not depend on stays
    /// as it is.
    pub fn step(&mut self, parameters: Vec<&mut Tensor<2>>, loss: Tensor<1>) -> Tensor<1> {
        self.step_part(0, parameters, loss)
    }

    /// Like [`Self::step`], for a consecutive subset of the optimiser's tensors that begins at index `first`.
    pub fn step_part(&mut self, first: usize, parameters: Vec<&mut Tensor<2>>, loss: Tensor<1>) -> Tensor<1> {
        let mut gradients = loss.is_tracked().then(|| loss.backward());
        let loss = loss.without_autodiff();
        let mut sums = self.sums.split_off(first).into_iter();
        for (index, parameter) in (first..).zip(parameters) {
            let gradient = gradients.as_mut().and_then(|gradients| parameter.grad_remove(gradients));
            *parameter = parameter.clone().without_autodiff();
            let Some(sums) = sums.next() else { continue };
            let sums = match gradient {
                Some(gradient) => self.descend(index, parameter, gradient.without_autodiff(), sums),
                None => sums,
            };
            self.sums.push(sums);
        }
        self.sums.extend(sums);
        loss
    }

    fn descend(
        &mut self,
        index: usize,
        parameter: &mut Tensor<2>,
        gradient: Tensor<2>,
        [first, second]: [Tensor<2>; 2],
    ) -> [Tensor<2>; 2] {
        self.steps[index] = self.steps[index].saturating_add(1);
        let is_bias = parameter.dims()[0] == 1;
        let decay =
            if is_bias && matches!(self.decay, Decay::Decoupled(_)) { Decay::None } else { self.decay };
        let rule = Rule::new(self.steps[index], self.rate, decay);
        let state = [parameter.extract(), first, second];
        let [weights, first, second] =
            if gradient.device() == Device::flex() && gradient.dtype() == DType::F32 {
                rule.apply_in_one_pass(state, gradient)
            } else {
                rule.apply(state, gradient)
            };
        *parameter = weights;
        [first, second]
    }

    pub fn archive(&mut self, name: &str, archive: &mut Archive) -> Result<()> {
        archive.value(name, &mut self.steps)?;
        archive.tensors(name, self.sums.iter_mut().flatten())
    }
}

/// A number or a tensor, so that the rule is written once.
trait Values:
    Clone
    + Add<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f32, Output = Self>
    + Mul<f32, Output = Self>
{
    fn root(self) -> Self;
}

impl Values for f32 {
    fn root(self) -> Self {
        self.sqrt()
    }
}

impl Values for Tensor<2> {
    fn root(self) -> Self {
        self.sqrt()
    }
}

/// One step's arithmetic, on weights and their two sums.
#[derive(Clone, Copy)]
struct Rule {
    rate: f32,
    decay: Decay,
    /// The negated learning rate, and ε. Both include the bias correction, and the factors 1 − β that the sums leave
    /// out.
    step_size: f32,
    epsilon: f32,
    flushes: bool,
}

impl Rule {
    fn new(step: i32, rate: f32, decay: Decay) -> Self {
        let [first_scale, second_scale] = BETAS.map(|beta| (1.0 - beta) / (1.0 - beta.powi(step)));
        let root_scale = second_scale.sqrt();
        let step_size = -rate * first_scale / root_scale;
        let epsilon = EPSILON / root_scale;
        Self { rate, decay, step_size, epsilon, flushes: step % FLUSH_EVERY == 0 }
    }

    #[inline(always)]
    fn apply<T: Values>(self, [mut weights, first, second]: [T; 3], mut gradient: T) -> [T; 3] {
        match self.decay {
            Decay::Coupled(decay) => gradient = gradient + weights.clone() * decay,
            Decay::Decoupled(decay) => weights = weights * (1.0 - self.rate * decay),
            Decay::None => {}
        }
        let first = first * BETAS[0] + gradient.clone();
        let second = second * BETAS[1] + gradient.clone() * gradient;
        let weights = first.clone() / (second.clone().root() + self.epsilon) * self.step_size + weights;
        let flush = |values: T| if self.flushes { values + FLUSH_OFFSET + -FLUSH_OFFSET } else { values };
        [flush(weights), flush(first), flush(second)]
    }

    /// [`Self::apply`] as a single loop, for `flex`, which fuses nothing and would make a dozen passes. A `flex` tensor
    /// hands over its memory without a copy.
    fn apply_in_one_pass(self, state: [Tensor<2>; 3], gradient: Tensor<2>) -> [Tensor<2>; 3] {
        let device = gradient.device();
        let mut gradient = gradient.into_data();
        let mut state = state.map(Tensor::into_data);
        let [weights, firsts, seconds] = state.each_mut().map(floats);
        let cells = weights.iter_mut().zip(firsts).zip(seconds).zip(floats(&mut gradient));
        vectorised(
            #[inline(always)]
            move || {
                for (((weight, first), second), gradient) in cells {
                    [*weight, *first, *second] = self.apply([*weight, *first, *second], *gradient);
                }
            },
        );
        state.map(|data| Tensor::from_data(data, &device))
    }
}

fn floats(data: &mut TensorData) -> &mut [f32] {
    data.as_mut_slice().expect("only f32 tensors are updated in one pass")
}

/// Archives the optimisers of ζ and of π.
pub(crate) fn archive_pair([zeta, pi]: &mut [Adam; 2], archive: &mut Archive) -> Result<()> {
    zeta.archive("zeta_adam", archive)?;
    pi.archive("pi_adam", archive)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{matrix, read};
    use crate::random::{self, Stream};

    #[test]
    fn one_pass_gives_the_same_bits_as_tensor_operations() {
        let mut rng = random::generator(0, Stream::Agent, 0);
        let mut draw = || matrix(random::normals(7 * 19, &mut rng), 19, &Device::flex());
        for decay in [Decay::None, Decay::Coupled(0.3), Decay::Decoupled(0.3)] {
            for step in [1, FLUSH_EVERY] {
                let rule = Rule::new(step, 0.1, decay);
                let state = [draw(), draw(), draw().square()];
                let gradient = draw();
                let values = |state: [Tensor<2>; 3]| state.map(|tensor| read(tensor).unwrap());
                // The originals are shared here, and must not be written to.
                let found = values(rule.apply_in_one_pass(state.clone(), gradient.clone()));
                assert_eq!(found, values(rule.apply(state, gradient)));
            }
        }
    }

    #[test]
    fn follows_the_textbook_recursion() {
        let mut weight = matrix(vec![1.5], 1, &Device::flex());
        let mut adam = Adam::new(vec![&mut weight], 0.1, Decay::Coupled(0.5));
        let (mut expected, mut mean, mut square) = (1.5_f64, 0.0, 0.0);
        for step in 1..=20 {
            track(vec![&mut weight]);
            let loss = (weight.clone() - 0.3).square().sum();
            adam.step(vec![&mut weight], loss);
            let gradient = 2.0 * (expected - 0.3) + 0.5 * expected;
            (mean, square) = (0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient * gradient);
            expected -= 0.1 * mean
                / (1.0 - 0.9_f64.powi(step))
                / ((square / (1.0 - 0.999_f64.powi(step))).sqrt() + 1e-8);
            assert!((f64::from(read(weight.clone()).unwrap()[0]) - expected).abs() < 1e-4, "step {step}");
        }
    }
}
