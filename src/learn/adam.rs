//! Adam on a list of tensors. Burn's own works only on its modules, and cannot hand its state to an archive.

use burn::tensor::Tensor;

use super::Archive;
use crate::error::Result;

const BETAS: [f32; 2] = [0.9, 0.999];
const EPSILON: f32 = 1e-8;
/// A dead unit's values decay into the subnormal range, where some processors are a hundred times slower.
/// Adding this and taking it away again every so many steps rounds them to zero first.
const FLUSH: (f32, i32) = (1e-18, 64);

#[derive(Clone, Copy)]
pub(super) enum Decay {
    None,
    /// Added to the gradient, as in PyTorch's `Adam`.
    Coupled(f32),
    /// Shrinks the weights directly, as in AdamW, and spares biases.
    Decoupled(f32),
}

pub(super) struct Adam {
    pub rate: f32,
    decay: Decay,
    /// Decayed sums of each tensor's gradient and its square. Leaving out the factors 1 − β saves two passes.
    sums: Vec<[Tensor<2>; 2]>,
    steps: Vec<i32>,
}

/// Makes the next loss differentiable in these tensors. [`Adam::step`] turns that off again, so that acting and
/// decoding never build a graph.
pub(super) fn track(parameters: Vec<&mut Tensor<2>>) {
    parameters.into_iter().for_each(|tensor| *tensor = tensor.clone().autodiff().require_grad());
}

impl Adam {
    pub fn new(parameters: Vec<&mut Tensor<2>>, rate: f32, decay: Decay) -> Self {
        let sums = parameters.iter().map(|tensor| [tensor.zeros_like(), tensor.zeros_like()]).collect();
        Self { rate, decay, sums, steps: vec![0; parameters.len()] }
    }

    /// One step down the loss, whose value it returns. A tensor that the loss does not reach stays as it is.
    pub fn step(&mut self, parameters: Vec<&mut Tensor<2>>, loss: Tensor<1>) -> Tensor<1> {
        self.step_part(0, parameters, loss)
    }

    /// The same for a run of the tensors, which begins at number `first`.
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
        mut gradient: Tensor<2>,
        [first, second]: [Tensor<2>; 2],
    ) -> [Tensor<2>; 2] {
        match self.decay {
            Decay::Coupled(decay) => gradient = gradient + parameter.clone() * decay,
            Decay::Decoupled(decay) if parameter.dims()[0] > 1 => {
                parameter.inplace(|weights| weights * (1.0 - self.rate * decay))
            }
            _ => {}
        }
        self.steps[index] = self.steps[index].saturating_add(1);
        let [first_unit, second_unit] = BETAS.map(|beta| (1.0 - beta) / (1.0 - beta.powi(self.steps[index])));
        let first = first * BETAS[0] + gradient.clone();
        let second = second * BETAS[1] + gradient.square();
        let root_unit = second_unit.sqrt();
        let direction = first.clone() / (second.clone().sqrt() + EPSILON / root_unit);
        *parameter = direction * (-self.rate * first_unit / root_unit) + parameter.clone();
        if self.steps[index] % FLUSH.1 != 0 {
            return [first, second];
        }
        parameter.inplace(|weights| weights + FLUSH.0 - FLUSH.0);
        [first, second].map(|sum| sum + FLUSH.0 - FLUSH.0)
    }

    pub fn archive(&mut self, name: &str, archive: &mut Archive) -> Result<()> {
        archive.value(name, &mut self.steps)?;
        archive.tensors(name, self.sums.iter_mut().flatten())
    }
}

/// Archives the optimisers of ζ and of π.
pub(super) fn archive_pair([zeta, pi]: &mut [Adam; 2], archive: &mut Archive) -> Result<()> {
    zeta.archive("zeta_adam", archive)?;
    pi.archive("pi_adam", archive)
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::device::{matrix, read};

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
