//! A continuous π as a differentiable distribution. Tensors have a row for each step of a batch.

use burn::tensor::Tensor;

use crate::device::matrix;
use crate::fused::student_log_densities;
use crate::model::Head;

/// A continuous π for a batch, in the model's units.
#[derive(Clone)]
pub(crate) struct Gaussian {
    pub means: Tensor<2>,
    pub log_spreads: Tensor<2>,
    squashed: bool,
}

impl Gaussian {
    pub fn new(head: &Head, outputs: Tensor<2>) -> Self {
        let width = outputs.dims()[1] / 2;
        Self {
            means: outputs.clone().narrow(1, 0, width),
            log_spreads: outputs.narrow(1, width, width),
            squashed: head.is_squashed(),
        }
    }

    /// A copy through which no gradient flows.
    pub fn frozen(&self) -> Self {
        Self {
            means: self.means.clone().without_autodiff(),
            log_spreads: self.log_spreads.clone().without_autodiff(),
            ..*self
        }
    }

    /// The log density of each row of values, as one column. The values are taken before any squashing.
    pub fn log_density(self, values: Tensor<2>) -> Tensor<2> {
        self.log_densities(values).sum_dim(1)
    }

    /// The log density of each value, not summed over the action's axes.
    pub fn log_densities(self, values: Tensor<2>) -> Tensor<2> {
        let distances = (values - self.means) * self.log_spreads.clone().neg().exp();
        standard_log_density(distances, self.log_spreads)
    }

    /// The log density of each value under Student's t with these means and spreads.
    pub fn student_log_densities(self, values: Tensor<2>) -> Tensor<2> {
        student_log_densities(values - self.means, self.log_spreads)
    }

    /// Reparameterised actions from standard normal noise, and their log densities.
    pub fn sample(self, noise: Vec<f32>) -> (Tensor<2>, Tensor<2>) {
        let noise = matrix(noise, self.means.dims()[1], &self.means.device().without_autodiff());
        let values = self.means + self.log_spreads.clone().exp() * noise.clone();
        let log_densities = standard_log_density(noise, self.log_spreads);
        if !self.squashed {
            return (values, log_densities.sum_dim(1));
        }
        let actions = values.tanh();
        let log_slopes = (actions.clone().square().neg() + (1.0 + Head::LEAST_SLOPE)).log();
        (actions, (log_densities - log_slopes).sum_dim(1))
    }
}

fn standard_log_density(distances: Tensor<2>, log_spreads: Tensor<2>) -> Tensor<2> {
    distances.square() * -0.5 - log_spreads - Head::LOG_ROOT_TAU
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::device::read;
    use crate::random::{self, Stream};

    fn on_the_host(head: &Head, outputs: &[f32], action: f32) -> f32 {
        head.log_likelihoods(&[(outputs, &[action])], 2)[0]
    }

    #[test]
    fn students_density_matches_the_host_and_integrates_to_one() {
        let (head, outputs) = (Head::Student(vec![[0.0, 1.0]]), [0.3, -0.7]);
        let points: Vec<f32> = (-4000..4000).map(|point| point as f32 / 100.0).collect();
        let policy = Gaussian::new(&head, matrix(outputs.repeat(points.len()), 2, &Device::flex()));
        let densities =
            read(policy.student_log_densities(matrix(points.clone(), 1, &Device::flex()))).unwrap();
        let mut pairs = points.iter().zip(&densities);
        assert!(pairs.all(|(&at, log)| (on_the_host(&head, &outputs, at) - log).abs() < 1e-4));
        assert!((densities.iter().map(|log| log.exp() / 100.0).sum::<f32>() - 1.0).abs() < 1e-3);
    }

    #[test]
    fn sampled_densities_match_the_host_and_integrate_to_one() {
        let outputs = [0.3, -0.7];
        for head in [Head::Gaussian(vec![[0.0, 1.0]]), Head::Squashed(vec![[0.0, 1.0]])] {
            let policy = Gaussian::new(&head, matrix(outputs.repeat(20), 2, &Device::flex()));
            let (actions, densities) =
                policy.sample(random::normals(20, &mut random::generator(0, Stream::Agent, 0)));
            for (action, density) in read(actions).unwrap().into_iter().zip(read(densities).unwrap()) {
                assert!((on_the_host(&head, &outputs, action) - density).abs() < 1e-4);
            }
            let reach = if head.is_squashed() { 1.0 } else { 5.0 };
            let points = (0..2000).map(|point| reach * ((point as f32 + 0.5) / 1000.0 - 1.0));
            let mass: f32 =
                points.map(|action| on_the_host(&head, &outputs, action).exp() * reach / 1000.0).sum();
            assert!((mass - 1.0).abs() < 1e-3, "{head:?} has mass {mass}");
        }
    }
}
