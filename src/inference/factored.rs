//! Factored transitions, which take 3K numbers a step instead of K², and forward-backward on them.

use super::no_path;
use crate::error::Result;
use crate::fused::{subtract_row_maxima, vectorised, wide_exps};

/// The log potential of going from y to x is `table[y, x] + from[y] + to[x]`, plus `keep[y]` if the two are equal.
/// All are finite, so the recursions can run on probabilities and need few exponentials.
#[derive(Clone, Debug)]
pub(super) struct Factored {
    /// The log potential of starting with each subtask.
    pub start: Vec<f32>,
    /// `K × K`
    pub table: Vec<f32>,
    /// For each step, `from`, `to` and `keep`. Empty if all are zero.
    pub terms: Vec<f32>,
}

/// The exponentials of a [`Factored`].
struct Chain {
    count: usize,
    /// `K × K`, with zeros on the diagonal.
    switching: Vec<f64>,
    /// For each step, `from`, `to`, and the whole potential of staying. If the terms are empty, it holds a single
    /// step, which serves for every step.
    varying: Vec<f64>,
}

/// What forward-backward finds: each step's probabilities given the whole trajectory and given its past alone.
pub(super) struct Smoothed {
    pub posterior: Vec<f32>,
    pub filtered: Vec<f32>,
    pub log_likelihood: f64,
}

impl Factored {
    #[inline]
    fn terms(&self, step: usize) -> Option<[&[f32]; 3]> {
        let count = self.start.len();
        self.terms.get(step * 3 * count..(step + 1) * 3 * count).map(thirds)
    }

    #[inline]
    pub fn log(&self, step: usize, previous: usize, subtask: usize) -> f32 {
        let varying = self.terms(step).map_or(0.0, |[from, to, keep]| {
            from[previous] + to[subtask] + if previous == subtask { keep[previous] } else { 0.0 }
        });
        self.table[previous * self.start.len() + subtask] + varying
    }

    /// One step's `(K + 1) × K` log potentials.
    pub fn expanded(&self, step: usize) -> Vec<f32> {
        let mut matrix = Vec::new();
        self.expand_into(step, &mut matrix);
        matrix
    }

    /// Overwrites `matrix` with one step's `(K + 1) × K` log potentials.
    pub fn expand_into(&self, step: usize, matrix: &mut Vec<f32>) {
        matrix.clone_from(&self.table);
        matrix.extend_from_slice(&self.start);
        if let Some([from, to, keep]) = self.terms(step) {
            for (previous, row) in matrix.chunks_mut(to.len()).take(to.len()).enumerate() {
                row.iter_mut().zip(to).for_each(|(cell, to)| *cell += from[previous] + to);
                row[previous] += keep[previous];
            }
        }
    }

    /// The factored form of [`Forward::run`](super::Forward::run), which describes `visit`.
    pub fn filter(&self, emissions: &[f32], visit: impl FnMut(&[f64], &[f64], f64)) -> Result<f64> {
        self.run_forward(&Chain::new(self), emissions, visit)
    }

    fn run_forward(
        &self,
        chain: &Chain,
        emissions: &[f32],
        mut visit: impl FnMut(&[f64], &[f64], f64),
    ) -> Result<f64> {
        // Each step's largest emission is subtracted, so that the exponentials cannot all underflow.
        let mut lowered = emissions.to_vec();
        let tops = subtract_row_maxima(&mut lowered, chain.count);
        let weights = wide_exps(&lowered);
        let mut predicted = wide_exps(&self.start);
        let mut log_likelihood = 0.0;
        let mut belief = predicted.clone();
        vectorised(
            #[inline(always)]
            || {
                for (step, (weights, top)) in weights.chunks_exact(chain.count).zip(tops).enumerate() {
                    if step > 0 {
                        chain.forward(step, &belief, &mut predicted);
                    }
                    for ((belief, predicted), weight) in belief.iter_mut().zip(&predicted).zip(weights) {
                        *belief = predicted * weight;
                    }
                    let total: f64 = belief.iter().sum();
                    if !total.is_normal() {
                        return Err(no_path(step));
                    }
                    let factor = total.recip();
                    let step_log_likelihood = total.ln() + f64::from(top);
                    belief.iter_mut().for_each(|belief| *belief *= factor);
                    log_likelihood += step_log_likelihood;
                    visit(&predicted, &belief, step_log_likelihood);
                }
                Ok(log_likelihood)
            },
        )
    }

    pub fn smooth(&self, emissions: &[f32]) -> Result<Smoothed> {
        let chain = Chain::new(self);
        let count = self.start.len();
        let size = emissions.len();
        let (mut predictions, mut beliefs) = (Vec::with_capacity(size), Vec::with_capacity(size));
        let log_likelihood = self.run_forward(&chain, emissions, |predicted, belief, _| {
            predictions.extend_from_slice(predicted);
            beliefs.extend_from_slice(belief);
        })?;
        let filtered: Vec<f32> = beliefs.iter().map(|&belief| belief as f32).collect();
        let transposed: Vec<f64> =
            (0..count * count).map(|cell| chain.switching[cell % count * count + cell / count]).collect();
        let (mut ratios, mut leaving) = (vec![0.0; count], vec![0.0; count]);
        vectorised(
            #[inline(always)]
            || {
                // Going back, each belief is reweighted by the ratio of the next step's posterior to its prediction.
                for step in (1..size / count).rev() {
                    let (before, now) = beliefs[(step - 1) * count..].split_at_mut(count);
                    for ((ratio, posterior), predicted) in
                        ratios.iter_mut().zip(&*now).zip(&predictions[step * count..])
                    {
                        *ratio = posterior / predicted.max(f64::MIN_POSITIVE);
                    }
                    let [from, to, staying] = chain.at(step);
                    weighted_row_sum(&transposed, &ratios, to, &mut leaving);
                    for (subtask, belief) in before.iter_mut().enumerate() {
                        *belief *= from[subtask] * leaving[subtask] + staying[subtask] * ratios[subtask];
                    }
                }
            },
        );
        let posterior = beliefs.iter().map(|&belief| belief.min(1.0) as f32).collect();
        Ok(Smoothed { posterior, filtered, log_likelihood })
    }
}

/// Splits one step's terms into three equal parts: `from`, `to`, and the term for staying.
#[inline(always)]
fn thirds<T>(terms: &[T]) -> [&[T]; 3] {
    let (from, rest) = terms.split_at(terms.len() / 3);
    let (to, third) = rest.split_at(from.len());
    [from, to, third]
}

impl Chain {
    fn new(factored: &Factored) -> Self {
        let count = factored.start.len();
        let mut switching = wide_exps(&factored.table);
        switching.iter_mut().step_by(count + 1).for_each(|staying| *staying = 0.0);
        let diagonal: Vec<f32> = factored.table.iter().step_by(count + 1).copied().collect();
        let mut logs = if factored.terms.is_empty() { vec![0.0; 3 * count] } else { factored.terms.clone() };
        for terms in logs.chunks_exact_mut(3 * count) {
            let (others, keep) = terms.split_at_mut(2 * count);
            for (((keep, diagonal), from), to) in
                keep.iter_mut().zip(&diagonal).zip(&*others).zip(&others[count..])
            {
                *keep += diagonal + from + to;
            }
        }
        Self { count, switching, varying: wide_exps(&logs) }
    }

    #[inline(always)]
    fn at(&self, step: usize) -> [&[f64]; 3] {
        let size = 3 * self.count;
        thirds(self.varying.get(step * size..(step + 1) * size).unwrap_or(&self.varying))
    }

    #[inline(always)]
    fn forward(&self, step: usize, belief: &[f64], predicted: &mut [f64]) {
        let [from, to, staying] = self.at(step);
        weighted_row_sum(&self.switching, belief, from, predicted);
        for (((sum, to), belief), staying) in predicted.iter_mut().zip(to).zip(belief).zip(staying) {
            *sum = *sum * to + belief * staying;
        }
    }
}

/// Overwrites `sums` with the sum of a square matrix's rows, each multiplied by its weight and its factor.
#[inline(always)]
fn weighted_row_sum(rows: &[f64], weights: &[f64], factors: &[f64], sums: &mut [f64]) {
    sums.fill(0.0);
    for ((row, weight), factor) in rows.chunks_exact(sums.len()).zip(weights).zip(factors) {
        let weight = weight * factor;
        sums.iter_mut().zip(row).for_each(|(sum, cell)| *sum += weight * cell);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inference::Potentials;
    use crate::inference::{Filtering, ForwardBackward, SubtaskInference, Viterbi};
    use crate::random::{self, Stream};

    /// The dense solvers serve as the reference, since other tests check them against brute force.
    #[test]
    fn every_solver_agrees_on_the_factored_and_dense_forms_of_a_table() {
        let rng = &mut random::generator(0, Stream::Agent, 0);
        for (count, steps) in [(1, 3), (2, 1), (3, 40), (7, 25)] {
            let mut draw = |size: usize| random::normals(size, rng).iter().map(|value| 4.0 * value).collect();
            let factored =
                Factored { start: draw(count), table: draw(count * count), terms: draw(steps * 3 * count) };
            let mut compact = Potentials::factored(factored.clone(), draw(steps * count));
            compact.constrain((0..steps).map(|step| (step % 5 == 2).then_some(step % count)), &[]);
            let transitions = (0..steps).flat_map(|step| factored.expanded(step)).collect();
            let dense = Potentials::new(count, transitions, compact.emissions.clone()).unwrap();
            for solver in [&Viterbi as &dyn SubtaskInference, &ForwardBackward, &Filtering] {
                let [found, expected] = [&compact, &dense].map(|table| solver.solve(table).unwrap());
                assert!((found.log_likelihood() - expected.log_likelihood()).abs() < 1e-3);
                let pairs = (0..steps)
                    .flat_map(|step| found.probabilities(step).iter().zip(expected.probabilities(step)));
                assert!(pairs.into_iter().all(|(found, expected)| (found - expected).abs() < 1e-4));
            }
        }
    }
}
