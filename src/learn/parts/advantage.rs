//! Generalised advantage estimation.

use super::replay::Ending;

/// How far ahead an advantage looks.
#[derive(Clone, Copy)]
pub(crate) struct Horizon {
    /// γ
    pub discount: f32,
    /// λ
    pub gae: f32,
}

/// Each step's advantage. It bootstraps from the next value where an episode is truncated, but not where the task
/// terminates.
pub(crate) fn advantages(
    rewards: &[f32],
    values: &[f32],
    next_values: &[f32],
    endings: &[Ending],
    Horizon { discount, gae }: Horizon,
) -> Vec<f32> {
    let mut advantages = vec![0.0; rewards.len() + 1];
    for step in (0..rewards.len()).rev() {
        let ahead = match endings[step] {
            Ending::Continues => next_values[step] + gae * advantages[step + 1],
            Ending::Cut => next_values[step],
            Ending::Terminal => 0.0,
        };
        advantages[step] = rewards[step] + discount * ahead - values[step];
    }
    advantages.pop();
    advantages
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gae_matches_a_worked_example() {
        let horizon = Horizon { discount: 0.5, gae: 0.5 };
        let endings = [Ending::Continues, Ending::Terminal, Ending::Continues, Ending::Cut];
        // The one-step errors are 1 + 1 − 1, 4 − 2, 0 + 3 − 4 and 1 + 4 − 6. Each adds a quarter of the next advantage.
        let found = advantages(
            &[1.0, 4.0, 0.0, 1.0],
            &[1.0, 2.0, 4.0, 6.0],
            &[2.0, 9.0, 6.0, 8.0],
            &endings,
            horizon,
        );
        assert_eq!(found, [1.5, 2.0, -1.25, -1.0]);
    }
}
