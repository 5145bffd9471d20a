use burn::tensor::Device;
use serde::Deserialize;

use super::loss::Values;
use crate::device::{matrix, read};
use crate::learn::{Divergence, IqLoss, Sampling};

/// The loss, and its gradient with respect to a table of Q, which has eight states and then their next states. The
/// first four transitions in `order` count as demonstrated.
fn evaluate(
    loss: &IqLoss,
    table: &[f32],
    actions: &[usize],
    terminated: &[bool],
    order: &[usize],
) -> (f32, Vec<f32>) {
    let device = Device::flex();
    let q = matrix(table.to_vec(), 3, &device).autodiff().require_grad();
    let next: Vec<usize> = order.iter().map(|row| row + 8).collect();
    let values = Values::soft(
        q.clone() / loss.temperature,
        loss.temperature,
        order,
        order.iter().map(|&row| actions[row]),
        &next,
    );
    let continues = matrix(order.iter().map(|&row| f32::from(!terminated[row])).collect(), 1, &device);
    let total = loss.evaluate(values, continues, 4);
    let gradient = q.grad(&total.backward()).unwrap();
    (read(total).unwrap()[0], read(gradient).unwrap())
}

#[test]
fn gradients_match_finite_differences() {
    let table: Vec<f32> = (0..48).map(|index| (index as f32 * 1.7).sin() * 0.1).collect();
    let actions = [0, 1, 2, 0, 1, 2, 0, 1];
    let terminated = [0, 0, 1, 0, 0, 1, 0, 0].map(|flag| flag == 1);
    let order = [0, 1, 2, 3, 4, 5, 6, 7];
    for divergence in
        [Divergence::None, Divergence::Chi, Divergence::Kl, Divergence::Js, Divergence::Hellinger]
    {
        for sampling in [Sampling::Value, Sampling::ValueExpert, Sampling::V0] {
            let loss =
                IqLoss { temperature: 0.1, divergence, sampling, regularize: true, ..IqLoss::default() };
            let at = |index: usize, shift: f32| {
                let mut table = table.clone();
                table[index] += shift;
                evaluate(&loss, &table, &actions, &terminated, &order)
            };
            for (index, slope) in at(0, 0.0).1.into_iter().enumerate() {
                let measured = (at(index, 1e-3).0 - at(index, -1e-3).0) / 2e-3;
                assert!(
                    (slope - measured).abs() < 1e-3,
                    "{loss:?}, entry {index}: {slope} against {measured}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn matches_the_reference_in_all_sixty_cases() {
    #[derive(Deserialize)]
    struct Cases {
        gamma: f32,
        q: Vec<Vec<f32>>,
        next_q: Vec<Vec<f32>>,
        action: Vec<usize>,
        terminated: Vec<bool>,
        is_expert: Vec<bool>,
        cases: Vec<Case>,
    }
    #[derive(Deserialize)]
    struct Case {
        temperature: f32,
        divergence: Divergence,
        sampling: Sampling,
        regularize: bool,
        loss: f32,
        grad_q: Vec<Vec<f32>>,
        grad_next_q: Vec<Vec<f32>>,
    }
    let file: Cases =
        serde_json::from_slice(&std::fs::read(crate::reference_data("iq_loss_cases.json")).unwrap()).unwrap();
    let mut order: Vec<usize> = (0..8).collect();
    order.sort_by_key(|&row| !file.is_expert[row]);
    assert_eq!(file.cases.len(), 60);
    for Case { temperature, divergence, sampling, regularize, loss: expected, grad_q, grad_next_q } in
        file.cases
    {
        let loss = IqLoss { discount: file.gamma, temperature, divergence, sampling, regularize };
        let (total, gradient) = evaluate(
            &loss,
            &[file.q.concat(), file.next_q.concat()].concat(),
            &file.action,
            &file.terminated,
            &order,
        );
        assert!((total - expected).abs() < 1e-5, "{loss:?}: {total} against {expected}");
        for (ours, theirs) in gradient.into_iter().zip([grad_q.concat(), grad_next_q.concat()].concat()) {
            assert!((ours - theirs).abs() < 1e-5, "{loss:?}: gradient {ours} against {theirs}");
        }
    }
}
