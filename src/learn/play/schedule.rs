//! How long practice lasts, and how its learning rate falls.

use serde::{Deserialize, Serialize};

use crate::learn::practice::Budget;

/// One round's gap to the recordings is noisy, so the gaps are averaged over windows of this many rounds.
const WINDOW_ROUNDS: usize = 8;
/// A window counts as a gain if its mean gap is below the smallest so far by this fraction.
const LEAST_GAIN: f64 = 0.1;
/// The gains are taken to be over only after at least this many windows without one.
const LEAST_PATIENCE: usize = 3;
/// The progress bar's guess at how many steps the play will improve for.
const GUESSED_STEPS: f64 = 100_000.0;

/// The rate holds for the first half of the budget, and then falls to 0. If the budget is only a limit, the rate
/// starts to fall as soon as the play has stopped getting more like the recordings.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Schedule {
    /// The gaps of the rounds in the current window.
    window: Vec<f64>,
    /// The mean gap of the latest window that gained.
    smallest_gap: Option<f64>,
    /// How many windows are complete.
    windows: usize,
    /// The number of the latest window that gained.
    gained_at: usize,
    /// The steps that had been taken when the gains were found to be over.
    levelled_at: Option<usize>,
}

impl Schedule {
    /// Records a round's gap. `steps` is the number of steps taken by the end of that round.
    pub fn record_gap(&mut self, gap: f64, steps: usize, budget: Budget) {
        self.window.push(gap);
        if self.window.len() < WINDOW_ROUNDS {
            return;
        }
        self.windows += 1;
        let gap = self.window.drain(..).sum::<f64>() / WINDOW_ROUNDS as f64;
        if self.smallest_gap.is_none_or(|smallest| gap < (1.0 - LEAST_GAIN) * smallest) {
            (self.smallest_gap, self.gained_at) = (Some(gap), self.windows);
        } else if !budget.is_exact && steps < budget.steps / 2 && self.is_out_of_patience() {
            self.levelled_at.get_or_insert(steps);
        }
    }

    /// Gains come ever more slowly, so the wait for the next one is at least as long as it took to reach the last.
    fn is_out_of_patience(&self) -> bool {
        self.windows - self.gained_at >= self.gained_at.max(LEAST_PATIENCE)
    }

    /// The steps at which the rate starts to fall, and at which practice ends.
    fn fall(&self, budget: Budget) -> (usize, usize) {
        self.levelled_at.map_or((budget.steps / 2, budget.steps), |steps| (steps, steps + steps / 2))
    }

    pub fn steps_left(&self, steps: usize, budget: Budget) -> usize {
        let (_, end) = self.fall(budget);
        end.saturating_sub(steps)
    }

    /// The factor on the initial learning rate after `steps` steps.
    pub fn rate_factor(&self, steps: usize, budget: Budget) -> f32 {
        let (start, end) = self.fall(budget);
        (self.steps_left(steps, budget) as f32 / (end - start).max(1) as f32).min(1.0)
    }

    /// The fraction of practice that is done. It is a guess while the end is not yet known.
    pub fn progress(&self, steps: usize, budget: Budget) -> f64 {
        let (start, end) = self.fall(budget);
        if budget.is_exact || steps >= end {
            return crate::learn::share(steps, end);
        }
        let held = steps.min(start) as f64;
        let before_the_fall = 0.7 * held / (held + GUESSED_STEPS.min(budget.steps as f64 / 4.0));
        1.0 - (1.0 - before_the_fall) * f64::from(self.rate_factor(steps, budget))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps that practice takes, in rounds of 100, if the gap narrows for the first 4,000.
    fn length(budget: Budget) -> usize {
        let (mut schedule, mut steps, mut progress) = (Schedule::default(), 0, 0.0);
        while schedule.steps_left(steps, budget) > 0 {
            assert!(schedule.rate_factor(steps, budget) > 0.0 && progress < 1.0);
            steps += 100;
            schedule.record_gap(1.0 / steps.min(4000) as f64, steps, budget);
            assert!(schedule.progress(steps, budget) > progress);
            progress = schedule.progress(steps, budget);
        }
        assert_eq!(progress, 1.0);
        steps
    }

    #[test]
    fn practice_ends_after_the_gains_do_unless_its_steps_are_given() {
        // The last window to gain a tenth ends at 4,000. Practice waits another 4,000 for a gain, and the rate then
        // falls over half of those 8,000.
        assert_eq!(length(Budget { steps: 100_000, is_exact: false }), 12_000);
        assert_eq!(length(Budget { steps: 100_000, is_exact: true }), 100_000);
        assert_eq!(length(Budget { steps: 3000, is_exact: false }), 3000);
    }
}
