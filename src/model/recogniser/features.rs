//! What a recogniser is shown of each step.

use std::ops::Range;

use crate::model::geometry::Geometry;
use crate::model::{Layout, Steps, View};

/// The steps over which recent actions are averaged.
const WINDOW: usize = 9;
const CLIP: f32 = 6.0;
/// The share of an episode's mean that is put down to its subject or its rig, and not to its subtasks.
const BASELINE: f32 = 0.75;
/// These bring the averages to about unit scale.
const DRIFT_GAIN: f32 = 1.5;
const VIGOUR_GAIN: f32 = 1.2;
const PACE_GAIN: f32 = 1.2;

/// The shape of a step's features: what the agent saw, the flags of the role's members, its action, the mean and the
/// log mean size of its recent actions, the log mean size of each smooth observation value's recent changes, the log
/// length of the mean action, which is the same in every direction, those of any position, and a 1. A row of zeros is no step at all.
pub(crate) struct Features<'a> {
    layout: &'a Layout,
    seen: usize,
    actions: usize,
}

impl<'a> Features<'a> {
    /// How many steps before a moment, and after it, the evidence depends on.
    pub const PAST: usize = 31;
    pub const FUTURE: usize = 24;
    /// How many steps before a moment its own features depend on.
    pub const WARM_UP: usize = WINDOW - 1;

    pub fn new(layout: &'a Layout) -> Self {
        Self { layout, seen: layout.member_flags().end, actions: layout.action_feature_width() }
    }

    pub fn width(&self) -> usize {
        self.geometric().end + 1
    }

    pub fn action(&self) -> Range<usize> {
        self.seen..self.seen + self.actions
    }

    /// Where the averages of recent actions are.
    pub fn averages(&self) -> Range<usize> {
        self.seen + self.actions
            ..self.geometric().start + self.layout.geometry().map_or(0, Geometry::averages)
    }

    /// Where the sizes of the observation's recent changes are.
    pub fn movements(&self) -> Range<usize> {
        self.seen + 3 * self.actions..self.pace()
    }

    /// Every feature but the members' flags, the muted values and the closing 1.
    pub fn describable(&self) -> Vec<usize> {
        let (flags, muted) = (self.layout.member_flags(), self.layout.muted());
        (0..self.width() - 1).filter(|feature| !flags.contains(feature) && !muted.contains(feature)).collect()
    }

    /// Those that the Gaussians may describe. With few labels, the movements only blur them.
    pub fn gaussian_candidates(&self) -> Vec<usize> {
        self.describable().into_iter().filter(|feature| !self.movements().contains(feature)).collect()
    }

    /// Those of them that do not depend on where an agent is or heads. Without labels, states would follow those.
    pub fn free_of_heading_and_place(&self) -> Vec<usize> {
        let is_free = |geometry: &Geometry, feature: usize| match feature.checked_sub(self.seen) {
            None => !geometry.place_columns.contains(&feature),
            Some(own) if own < 3 * self.actions => !geometry.heading_axes.contains(&(own % self.actions)),
            Some(_) => feature != self.pace() || geometry.heading_axes.is_empty(),
        };
        let mut features = self.gaussian_candidates();
        features.retain(|&feature| self.layout.geometry().is_none_or(|geometry| is_free(geometry, feature)));
        features
    }

    fn pace(&self) -> usize {
        self.seen + 3 * self.actions + self.layout.moving().len()
    }

    /// Where those of the position are.
    pub fn geometric(&self) -> Range<usize> {
        self.pace() + 1..self.pace() + 1 + self.layout.geometry().map_or(0, Geometry::width)
    }

    /// Adds the features of consecutive steps, each an encoded row and action. The first `skipped` only warm up.
    pub fn push<'b>(
        &self,
        steps: impl Iterator<Item = (&'b [f32], &'b [f32])>,
        skipped: usize,
        out: &mut Vec<f32>,
    ) {
        let (mut actions, mut sums) = (Vec::new(), vec![0.0; 2 * self.actions]);
        let moving = self.layout.moving();
        let (mut before, mut changes, mut movements) = (None::<&[f32]>, Vec::new(), vec![0.0; moving.len()]);
        let (geometry, mut moments) = (self.layout.geometry(), Vec::new());
        for (step, (row, action)) in steps.enumerate() {
            let moment = geometry.map(|geometry| geometry.moment(self.layout, (row, action), moments.last()));
            moments.extend(moment);
            if let Some(before) = before.replace(row) {
                changes.extend(
                    moving.iter().map(|&(column, usual)| (row[column] - before[column]).abs() / usual),
                );
            }
            self.layout.push_action_features(action, &mut actions);
            actions[step * self.actions..].iter_mut().for_each(|value| *value = value.clamp(-CLIP, CLIP));
            if step < skipped {
                continue;
            }
            let recent = &actions[step.saturating_sub(Self::WARM_UP) * self.actions..];
            let steps = (recent.len() / self.actions) as f32;
            sums.fill(0.0);
            let (drifts, sizes) = sums.split_at_mut(self.actions);
            for action in recent.chunks(self.actions) {
                for ((drift, size), value) in drifts.iter_mut().zip(sizes.iter_mut()).zip(action) {
                    *drift += value;
                    *size += value.abs();
                }
            }
            out.extend(row[..self.seen].iter().map(|value| value.clamp(-CLIP, CLIP)));
            out.extend_from_slice(&actions[step * self.actions..]);
            out.extend(drifts.iter().map(|drift| DRIFT_GAIN * drift / steps));
            out.extend(sizes.iter().map(|size| VIGOUR_GAIN * (0.1 + size / steps).ln() + 1.0));
            let span = step.min(Self::WARM_UP);
            movements.fill(0.0);
            for change in changes[(step - span) * moving.len()..].chunks(moving.len().max(1)) {
                movements.iter_mut().zip(change).for_each(|(sum, change)| *sum += change);
            }
            out.extend(
                movements.iter().map(|sum| VIGOUR_GAIN * (0.15 + sum / span.max(1) as f32).ln() + 0.3),
            );
            let pace =
                (drifts.iter().map(|drift| drift * drift).sum::<f32>() / self.actions as f32).sqrt() / steps;
            out.push(PACE_GAIN * (0.05 + pace).ln() + 1.5);
            if let Some(geometry) = geometry {
                geometry.push(self.layout, &moments[step - span..], out);
            }
            out.push(1.0);
        }
    }

    /// The chosen features of each step. With the whole episode in view, the averages are centred on the step, and
    /// the observation loses part of its mean over the episode.
    pub fn rows(steps: &Steps<'a>, chosen: &[usize], view: View) -> Vec<f32> {
        let (features, mean, mut strip) = (Self::new(steps.layout), steps.mean, Vec::new());
        features.push(steps.encoded.iter().copied(), 0, &mut strip);
        let (width, averages) = (features.width(), features.averages());
        let lead = if view == View::Whole { WINDOW / 2 } else { 0 };
        let baseline = |&feature: &usize| {
            mean.get(feature).filter(|_| view == View::Whole).map_or(0.0, |mean| BASELINE * mean)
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
