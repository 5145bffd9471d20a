//! Means of the features over spans of nearby steps. They are the inputs of the boosted trees.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Features;
use crate::model::{Steps, View};

/// Features are summed in fixed point, in units of 1 / `RESOLUTION`. A mean is then exactly the same however a
/// recording is cut into pieces, and so falls on the same side of a threshold.
const RESOLUTION: f32 = 4096.0;
/// The limits of the long time scale, in steps.
const LEAST_LONG_SCALE: usize = 8;
const MOST_LONG_SCALE: usize = 256;

/// Two lengths in steps, from the labelled segments: half their lower quartile, and their median.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct TimeScales {
    short: usize,
    long: usize,
}

/// The first and the last step of a span, relative to the step that is being classified.
pub(super) type Span = [isize; 2];

impl TimeScales {
    pub fn of_segments(mut lengths: Vec<usize>) -> Self {
        lengths.sort_unstable();
        let quartile = |number: usize| lengths.get(lengths.len() * number / 4).copied().unwrap_or(0);
        let [lower, median] = [1, 2].map(|number| quartile(number).clamp(LEAST_LONG_SCALE, MOST_LONG_SCALE));
        Self { short: lower / 2, long: median }
    }

    pub fn is_valid(self) -> bool {
        (2..=self.long).contains(&self.short) && self.long <= MOST_LONG_SCALE
    }

    /// No span reaches farther than this.
    pub fn reach(self) -> usize {
        self.long
    }

    pub(super) fn spans(self, view: View) -> Vec<Span> {
        let (short, long) = (self.short as isize, self.long as isize);
        let past = [[0, 0], [-1, -1], [-short, 0], [-long, 0]];
        // The features include trailing averages. Those taken `lead` steps later are centred on the present step.
        let lead = Features::WARM_UP as isize / 2;
        match view {
            View::Past => [&past[..], &[[-2, 0], [-long, -short]]].concat(),
            View::Whole => {
                let around = [[-short / 2, short / 2], [-long / 2, long / 2]];
                [&past[..], &around, &[[1, 1], [lead, lead], [0, short], [0, long]]].concat()
            }
        }
    }
}

/// The running sums of each feature along some steps.
pub(super) struct Sums {
    width: usize,
    /// Where a continuous action is among the features.
    action: Range<usize>,
    /// A row before each step, and one after the last.
    rows: Vec<i32>,
}

/// A span, placed at one step.
#[derive(Clone, Copy)]
pub(super) struct Window<'a> {
    /// The rows of [`Sums`] that enclose it.
    before: &'a [i32],
    after: &'a [i32],
    /// What turns their difference into a mean.
    factor: f32,
    /// The squared length of the mean action, which shows a slow drift in any direction.
    drift: f32,
}

impl Sums {
    pub fn of(steps: &Steps<'_>) -> Self {
        let features = Features::new(steps.layout);
        let mut strip = Vec::new();
        features.push(steps.encoded.iter().copied(), 0, &mut strip);
        let width = features.width();
        let mut rows = vec![0_i32; width];
        for (cell, value) in strip.into_iter().enumerate() {
            rows.push(rows[cell].wrapping_add((value * RESOLUTION) as i32));
        }
        Self { width, action: if steps.layout.is_discrete() { 0..0 } else { features.action() }, rows }
    }

    /// A span that reaches past the steps is cut short.
    pub fn window(&self, step: usize, span: Span) -> Window<'_> {
        let last_step = self.rows.len() / self.width - 2;
        let [first, last] = span.map(|offset| step.saturating_add_signed(offset).min(last_step));
        let row = |number: usize| &self.rows[number * self.width..][..self.width];
        let factor = 1.0 / (RESOLUTION * (last + 1 - first) as f32);
        let window = Window { before: row(first), after: row(last + 1), factor, drift: 0.0 };
        Window { drift: self.action.clone().map(|axis| window.value(axis).powi(2)).sum(), ..window }
    }
}

impl Window<'_> {
    /// A feature's mean. The index just past the last feature gives the drift.
    pub fn value(&self, feature: usize) -> f32 {
        match self.after.get(feature) {
            Some(after) => after.wrapping_sub(self.before[feature]) as f32 * self.factor,
            None => self.drift,
        }
    }
}
