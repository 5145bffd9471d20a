//! The most probable sequence of subtasks.

use super::batch::Form;
use super::no_path;
use super::{Batch, Inference, Potentials, SubtaskInference};
use crate::error::Result;
use crate::numeric::argmax;

/// Finds the single most probable sequence of subtasks. It is the paper's E-step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Viterbi;

impl SubtaskInference for Viterbi {
    fn solve_batch(&self, batch: &Batch) -> Result<Vec<Inference>> {
        match &batch.0 {
            Form::Host(_) => batch.each(|table| self.solve(table)),
            Form::Device(tables) => tables.viterbi(),
        }
    }

    fn solve(&self, potentials: &Potentials) -> Result<Inference> {
        let (steps, count) = (potentials.steps(), potentials.subtasks());
        // The score of the best path into each subtask, at the previous step and at this one.
        let (mut best, mut next) = (vec![0.0_f64; count], vec![0.0; count]);
        let mut came_from = vec![0_u32; steps * count];
        let mut buffer = Vec::new();
        for (step, came_from) in came_from.chunks_mut(count).enumerate() {
            next.fill(f64::NEG_INFINITY);
            let matrix = potentials.transition_matrix(step, &mut buffer);
            for (previous, so_far) in best.iter().enumerate() {
                // The matrix's last row is for the start.
                let row = if step > 0 { previous } else { count };
                let transitions = &matrix[row * count..][..count];
                for ((&transition, next), came_from) in transitions.iter().zip(&mut next).zip(&mut *came_from)
                {
                    let score = so_far + f64::from(transition);
                    *came_from = if score > *next { previous as u32 } else { *came_from };
                    *next = if score > *next { score } else { *next };
                }
            }
            for (score, &emission) in next.iter_mut().zip(potentials.emissions(step)) {
                *score += f64::from(emission);
            }
            if next.iter().all(|&score| score == f64::NEG_INFINITY) {
                return Err(no_path(step));
            }
            std::mem::swap(&mut best, &mut next);
        }
        let mut path = vec![argmax(&best); steps];
        for step in (1..steps).rev() {
            path[step - 1] = came_from[step * count + path[step]] as usize;
        }
        Inference::from_path(potentials, path)
    }
}
