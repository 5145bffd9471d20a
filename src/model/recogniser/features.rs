//! What a recogniser is shown of each step.

use std::ops::Range;

use crate::fused::{combine, ln, map_in_place};
use crate::model::geometry::Geometry;
use crate::model::{Layout, Steps, View};

/// The steps over which recent actions are averaged.
const WINDOW: usize = 9;
const CLIP: f32 = 6.0;
/// The share of an episode's mean that is put down to its subject or its rig, and not to its subtasks.
const BASELINE_SHARE: f32 = 0.75;
/// These bring the averages to about unit scale.
const DRIFT_GAIN: f32 = 1.5;
const SIZE_GAIN: f32 = 1.2;
const PACE_GAIN: f32 = 1.2;

/// Computes a step's features, and says where each kind is in the row. In order, they are:
///
/// 1. The scaled observation, its gap flags and the flags of the role's members.
/// 2. The action.
/// 3. The drift, which is the mean of the recent actions.
/// 4. The log mean size of the recent actions.
/// 5. The movements: the log mean size of each smooth observation value's recent changes.
/// 6. The pace, which is the log length of the drift, and so the same in every direction.
/// 7. The features of the [`Geometry`], if the agent has a position.
/// 8. A constant 1, which tells a step from a padding row of zeros.
pub(crate) struct Features<'a> {
    layout: &'a Layout,
    /// The index of the action's first feature.
    first_action: usize,
    /// How many features an action has.
    action_width: usize,
}

impl<'a> Features<'a> {
    /// How many rows of features the networks see before a step, and after it.
    pub const PAST: usize = 31;
    pub const FUTURE: usize = 24;
    /// How many earlier steps one step's features depend on.
    pub const WARM_UP: usize = WINDOW - 1;

    pub fn new(layout: &'a Layout) -> Self {
        Self { layout, first_action: layout.member_flags().end, action_width: layout.action_feature_width() }
    }

    pub fn width(&self) -> usize {
        self.geometric().end + 1
    }

    pub fn action(&self) -> Range<usize> {
        self.first_action..self.first_action + self.action_width
    }

    /// Where the features that average over recent steps are.
    pub fn averages(&self) -> Range<usize> {
        let geometric_averages = self.layout.geometry().map_or(0, Geometry::averages);
        self.action().end..self.geometric().start + geometric_averages
    }

    /// Where the sizes of the observation's recent changes are.
    pub fn movements(&self) -> Range<usize> {
        self.first_action + 3 * self.action_width..self.pace()
    }

    /// Every feature but the members' flags, the muted values and the closing 1.
    pub fn informative(&self) -> Vec<usize> {
        let (flags, muted) = (self.layout.member_flags(), self.layout.muted());
        (0..self.width() - 1).filter(|feature| !flags.contains(feature) && !muted.contains(feature)).collect()
    }

    /// The features that the Gaussians may describe. The movements are left out: with few labels, they only add noise.
    pub fn gaussian_candidates(&self) -> Vec<usize> {
        self.informative().into_iter().filter(|feature| !self.movements().contains(feature)).collect()
    }

    /// The Gaussians' candidates that depend on neither place nor heading. Without labels, a hidden Markov model's
    /// states would otherwise follow where the agent is, and not what it does.
    pub fn free_of_heading_and_place(&self) -> Vec<usize> {
        let is_free = |geometry: &Geometry, feature: usize| match feature.checked_sub(self.first_action) {
            None => !geometry.place_columns.contains(&feature),
            // The action, its drift and its size each have one feature for each axis.
            Some(offset) if offset < 3 * self.action_width => {
                !geometry.heading_axes.contains(&(offset % self.action_width))
            }
            Some(_) => feature != self.pace() || geometry.heading_axes.is_empty(),
        };
        let mut features = self.gaussian_candidates();
        features.retain(|&feature| self.layout.geometry().is_none_or(|geometry| is_free(geometry, feature)));
        features
    }

    fn pace(&self) -> usize {
        self.first_action + 3 * self.action_width + self.layout.moving().len()
    }

    /// Where the features of the position are.
    pub fn geometric(&self) -> Range<usize> {
        self.pace() + 1..self.pace() + 1 + self.layout.geometry().map_or(0, Geometry::width)
    }

    /// Adds the features of consecutive steps, each an encoded row and action. The first `skipped` steps
    /// count in the averages of later ones, but get no row of their own.
    pub fn push<'b>(
        &self,
        steps: impl Iterator<Item = (&'b [f32], &'b [f32])>,
        skipped: usize,
        out: &mut Vec<f32>,
    ) {
        let steps: Vec<_> = steps.collect();
        let moving = self.layout.moving();
        let width = self.action_width;
        let mut actions = Vec::with_capacity(steps.len() * width);
        // The first step has no earlier one, so its changes are 0.
        let mut changes = vec![0.0; moving.len()];
        steps.iter().for_each(|(_, action)| self.layout.push_action_features(action, &mut actions));
        map_in_place(&mut actions, |value| value.clamp(-CLIP, CLIP));
        for [(before, _), (row, _)] in steps.array_windows() {
            changes
                .extend(moving.iter().map(|&(column, usual)| (row[column] - before[column]).abs() / usual));
        }

        // Each kind of average is worked out for all steps in a few long loops.
        let drifts = trailing_means(&actions, width, 0);
        let mut sizes =
            trailing_means(&actions.iter().map(|value| value.abs()).collect::<Vec<_>>(), width, 0);
        map_in_place(
            &mut sizes,
            #[inline(always)]
            |size| SIZE_GAIN * ln(0.1 + size) + 1.0,
        );
        let mut movements = trailing_means(&changes, moving.len(), 1);
        map_in_place(
            &mut movements,
            #[inline(always)]
            |size| SIZE_GAIN * ln(0.15 + size) + 0.3,
        );
        let mut paces: Vec<f32> =
            drifts.chunks_exact(width).map(|drifts| drifts.iter().map(|drift| drift * drift).sum()).collect();
        map_in_place(
            &mut paces,
            #[inline(always)]
            move |square| PACE_GAIN * ln(0.05 + (square / width as f32).sqrt()) + 1.5,
        );

        let geometry = self.layout.geometry();
        let mut motions = Vec::new();
        out.reserve(steps.len().saturating_sub(skipped) * self.width());
        for (step, &(row, action)) in steps.iter().enumerate() {
            if let Some(geometry) = geometry {
                motions.push(geometry.motion(self.layout, (row, action), motions.last()));
            }
            if step < skipped {
                continue;
            }
            let cells = step * width..(step + 1) * width;
            out.extend(row[..self.first_action].iter().map(|value| value.clamp(-CLIP, CLIP)));
            out.extend_from_slice(&actions[cells.clone()]);
            out.extend(drifts[cells.clone()].iter().map(|drift| DRIFT_GAIN * drift));
            out.extend_from_slice(&sizes[cells]);
            out.extend_from_slice(&movements[step * moving.len()..][..moving.len()]);
            out.push(paces[step]);
            if let Some(geometry) = geometry {
                geometry.push(self.layout, &motions[step.saturating_sub(Self::WARM_UP)..], out);
            }
            out.push(1.0);
        }
    }

    /// The chosen features of each step. With the whole episode in view, the averages are centred on the step, and
    /// part of the episode's mean observation is subtracted.
    pub fn rows(steps: &Steps<'a>, chosen: &[usize], view: View) -> Vec<f32> {
        let features = Self::new(steps.layout);
        let mut strip = Vec::new();
        features.push(steps.encoded.iter().copied(), 0, &mut strip);
        let (width, averages) = (features.width(), features.averages());
        let lead = if view == View::Whole { WINDOW / 2 } else { 0 };
        let baseline = |&feature: &usize| match steps.mean.get(feature) {
            Some(mean) if view == View::Whole => BASELINE_SHARE * mean,
            _ => 0.0,
        };
        let baselines: Vec<f32> = chosen.iter().map(baseline).collect();
        let mut values = Vec::with_capacity(strip.len() / width * chosen.len());
        for (index, now) in strip.chunks(width).enumerate() {
            let later = &strip[(index + lead).min(steps.len() - 1) * width..];
            let value = |(feature, baseline): (&usize, &f32)| {
                if averages.contains(feature) { later[*feature] } else { now[*feature] - baseline }
            };
            values.extend(chosen.iter().zip(&baselines).map(value));
        }
        values
    }
}

/// The mean of each step's row and those before it, over the latest [`WINDOW`] steps or as many as there are.
///
/// `blank` is 1 if the rows are changes between steps, and otherwise 0. The first row is then a placeholder of zeros,
/// and a window holds one row fewer.
fn trailing_means(rows: &[f32], width: usize, blank: usize) -> Vec<f32> {
    let length = WINDOW - blank;
    let mut sums = rows.to_vec();
    for lag in 1..length {
        combine(sums.get_mut(lag * width..).unwrap_or_default(), rows, |sum, earlier| sum + earlier);
    }
    let (early, rest) = sums.split_at_mut(rows.len().min(Features::WARM_UP * width));
    for (cell, sum) in early.iter_mut().enumerate() {
        *sum /= (cell / width + 1 - blank).max(1) as f32;
    }
    map_in_place(rest, move |sum| sum / length as f32);
    sums
}
