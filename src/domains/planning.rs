//! The value iteration behind the Movers and Flood experts.

const DISCOUNT: f32 = 0.95;
const SWEEPS: usize = 300;
/// The experts draw from `softmax(Q / TEMPERATURE)`.
pub(super) const TEMPERATURE: f32 = 0.3;

/// Computes Q for every state and each of six actions. `backup(state, action, discounted)` returns one entry of Q from
/// the discounted values of all states, or −∞ if the action cannot be taken in that state.
pub(super) fn action_values(states: usize, backup: impl Fn(usize, usize, &[f32]) -> f32) -> Vec<[f32; 6]> {
    let mut q = vec![[0.0; 6]; states];
    for _ in 0..SWEEPS {
        let discounted: Vec<f32> =
            q.iter().map(|row| DISCOUNT * row.iter().copied().fold(f32::MIN, f32::max)).collect();
        q = (0..states)
            .map(|state| std::array::from_fn(|action| backup(state, action, &discounted)))
            .collect();
    }
    q
}
