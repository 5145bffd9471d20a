//! Transitions that take 3K numbers a step and not K², and forward-backward on them.

use super::Potentials;
use super::potentials::no_path;
use crate::error::Result;

/// The log potential of going from y to x is `table[y, x] + from[y] + to[x]`, plus `keep[y]` if the two are equal.
/// All are finite, so the recursions can run on probabilities and need few exponentials.
#[derive(Clone, Debug)]
pub(super) struct Factored {
    pub start: Vec<f32>,
    /// `K × K`
    pub table: Vec<f32>,
    /// For each step, `from`, `to` and `keep`. Empty if all are zero.
    pub terms: Vec<f32>,
}

/// The exponentials of a [`Factored`].
struct Chain {
    /// `K × K`, with zeros on the diagonal.
    switching: Vec<f64>,
    /// At one step: `from`, `to`, and the whole potential of staying, one after another.
    varying: Vec<f64>,
}

/// What forward-backward finds: each step's probabilities given the whole trajectory and given its past alone.
pub(super) struct Smoothed {
    pub posterior: Vec<f32>,
    pub filtered: Vec<f32>,
    pub log_likelihood: f64,
}

/// Most exponentials fit an `f32`, which takes half the time.
fn exp(value: f32) -> f64 {
    if value.abs() < 80.0 { value.exp().into() } else { f64::from(value).exp() }
}

impl Factored {
    fn terms(&self, step: usize) -> Option<[&[f32]; 3]> {
        let count = self.start.len();
        self.terms.get(step * 3 * count..(step + 1) * 3 * count).map(thirds)
    }

    pub fn log(&self, step: usize, previous: usize, subtask: usize) -> f32 {
        let varying = self.terms(step).map_or(0.0, |[from, to, keep]| {
            from[previous] + to[subtask] + if previous == subtask { keep[previous] } else { 0.0 }
        });
        self.table[previous * self.start.len() + subtask] + varying
    }

    /// One step's `(K + 1) × K` log potentials.
    pub fn spelt_out(&self, step: usize) -> Vec<f32> {
        let mut all = Vec::new();
        self.spell_out(step, &mut all);
        all
    }

    /// The same, in place of what `all` holds.
    pub fn spell_out(&self, step: usize, all: &mut Vec<f32>) {
        all.clone_from(&self.table);
        all.extend_from_slice(&self.start);
        if let Some([from, to, keep]) = self.terms(step) {
            for (previous, row) in all.chunks_mut(to.len()).take(to.len()).enumerate() {
                row.iter_mut().zip(to).for_each(|(cell, to)| *cell += from[previous] + to);
                row[previous] += keep[previous];
            }
        }
    }

    /// Runs the forward recursion, and shows `visit` each step's prediction before its action and belief after.
    pub fn filter(&self, potentials: &Potentials, mut visit: impl FnMut(&[f64], &[f64], f64)) -> Result<f64> {
        self.run_forward(potentials, |_, predicted, belief, evidence| visit(predicted, belief, evidence))
    }

    fn run_forward(
        &self,
        potentials: &Potentials,
        mut visit: impl FnMut(&Chain, &[f64], &[f64], f64),
    ) -> Result<f64> {
        let (mut chain, mut log_likelihood) = (Chain::new(self), 0.0);
        let mut predicted: Vec<f64> = self.start.iter().map(|&start| exp(start)).collect();
        let mut belief = predicted.clone();
        for (index, emissions) in potentials.emissions.chunks(belief.len()).enumerate() {
            if index > 0 {
                chain.move_to(self, index);
                chain.forward(&belief, &mut predicted);
            }
            let top = emissions.iter().copied().fold(f32::MIN, f32::max);
            for ((belief, predicted), emission) in belief.iter_mut().zip(&predicted).zip(emissions) {
                *belief = predicted * exp(emission - top);
            }
            let total: f64 = belief.iter().sum();
            if !total.is_normal() {
                return Err(no_path(index));
            }
            belief.iter_mut().for_each(|belief| *belief /= total);
            let evidence = total.ln() + f64::from(top);
            log_likelihood += evidence;
            visit(&chain, &predicted, &belief, evidence);
        }
        Ok(log_likelihood)
    }

    pub fn smooth(&self, potentials: &Potentials) -> Result<Smoothed> {
        let (count, size) = (self.start.len(), potentials.emissions.len());
        let (mut predictions, mut beliefs) = (Vec::with_capacity(size), Vec::with_capacity(size));
        let mut varying = Vec::with_capacity(self.terms.len());
        let log_likelihood = self.run_forward(potentials, |chain, predicted, belief, _| {
            predictions.extend_from_slice(predicted);
            beliefs.extend_from_slice(belief);
            if !self.terms.is_empty() {
                varying.extend_from_slice(&chain.varying);
            }
        })?;
        let filtered: Vec<f32> = beliefs.iter().map(|&belief| belief as f32).collect();
        let (mut chain, mut gains) = (Chain::new(self), vec![0.0; count]);
        for index in (1..potentials.steps()).rev() {
            let (before, now) = beliefs[(index - 1) * count..].split_at_mut(count);
            for ((gain, posterior), predicted) in
                gains.iter_mut().zip(&*now).zip(&predictions[index * count..])
            {
                *gain = posterior / predicted.max(f64::MIN_POSITIVE);
            }
            if let Some(own) = varying.get(3 * index * count..3 * (index + 1) * count) {
                chain.varying.copy_from_slice(own);
            }
            chain.backward(&gains, before);
        }
        let posterior = beliefs.iter().map(|&belief| belief.min(1.0) as f32).collect();
        Ok(Smoothed { posterior, filtered, log_likelihood })
    }
}

/// `from`, `to` and the third term, from their one slice.
fn thirds<T>(terms: &[T]) -> [&[T]; 3] {
    let (from, rest) = terms.split_at(terms.len() / 3);
    let (to, third) = rest.split_at(from.len());
    [from, to, third]
}

impl Chain {
    fn new(factored: &Factored) -> Self {
        let count = factored.start.len();
        let mut switching: Vec<f64> = factored.table.iter().map(|&cell| exp(cell)).collect();
        let mut varying = vec![1.0; 2 * count];
        varying.extend(switching.iter_mut().step_by(count + 1).map(std::mem::take));
        Self { switching, varying }
    }

    fn move_to(&mut self, factored: &Factored, step: usize) {
        let Some([from, to, keep]) = factored.terms(step) else { return };
        let count = from.len();
        for index in 0..count {
            let diagonal = factored.table[index * (count + 1)];
            self.varying[index] = exp(from[index]);
            self.varying[count + index] = exp(to[index]);
            self.varying[2 * count + index] = exp(diagonal + from[index] + to[index] + keep[index]);
        }
    }

    fn forward(&self, belief: &[f64], predicted: &mut [f64]) {
        let [from, to, staying] = thirds(&self.varying);
        predicted.fill(0.0);
        for ((row, belief), from) in self.switching.chunks_exact(belief.len()).zip(belief).zip(from) {
            let leaving = belief * from;
            predicted.iter_mut().zip(row).for_each(|(sum, cell)| *sum += leaving * cell);
        }
        for (((sum, to), belief), staying) in predicted.iter_mut().zip(to).zip(belief).zip(staying) {
            *sum = *sum * to + belief * staying;
        }
    }

    /// Turns the belief before this step into its posterior. `gains` is this step's posterior over its prediction.
    fn backward(&self, gains: &[f64], belief: &mut [f64]) {
        let [from, to, staying] = thirds(&self.varying);
        for (index, row) in self.switching.chunks_exact(gains.len()).enumerate() {
            let leaving: f64 = row.iter().zip(gains).zip(to).map(|((cell, gain), to)| cell * gain * to).sum();
            belief[index] *= from[index] * leaving + staying[index] * gains[index];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inference::{Filtering, ForwardBackward, SubtaskInference, Viterbi};
    use crate::random::{self, Stream};

    /// The dense solvers are checked against brute force.
    #[test]
    fn every_solver_agrees_with_the_same_table_spelt_out() {
        let rng = &mut random::generator(0, Stream::Agent, 0);
        for (count, steps) in [(1, 3), (2, 1), (3, 40), (7, 25)] {
            let mut draw = |size: usize| random::normals(size, rng).iter().map(|value| 4.0 * value).collect();
            let factored =
                Factored { start: draw(count), table: draw(count * count), terms: draw(steps * 3 * count) };
            let mut compact = Potentials::factored(factored.clone(), draw(steps * count));
            compact.constrain((0..steps).map(|step| (step % 5 == 2).then_some(step % count)), &[]);
            let transitions = (0..steps).flat_map(|step| factored.spelt_out(step)).collect();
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
