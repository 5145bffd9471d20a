//! What a recogniser is shown of each step.

use std::ops::Range;

use crate::fused::{combine, ln, map_in_place};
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
        let (steps, moving, width) = (steps.collect::<Vec<_>>(), self.layout.moving(), self.actions);
        let (mut actions, mut changes) = (Vec::with_capacity(steps.len() * width), vec![0.0; moving.len()]);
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
            |size| VIGOUR_GAIN * ln(0.1 + size) + 1.0,
        );
        let mut movements = trailing_means(&changes, moving.len(), 1);
        map_in_place(
            &mut movements,
            #[inline(always)]
            |size| VIGOUR_GAIN * ln(0.15 + size) + 0.3,
        );
        let mut paces: Vec<f32> =
            drifts.chunks_exact(width).map(|drifts| drifts.iter().map(|drift| drift * drift).sum()).collect();
        map_in_place(
            &mut paces,
            #[inline(always)]
            move |square| PACE_GAIN * ln(0.05 + (square / width as f32).sqrt()) + 1.5,
        );

        let (geometry, mut moments) = (self.layout.geometry(), Vec::new());
        out.reserve(steps.len().saturating_sub(skipped) * self.width());
        for (step, &(row, action)) in steps.iter().enumerate() {
            let moment = geometry.map(|geometry| geometry.moment(self.layout, (row, action), moments.last()));
            moments.extend(moment);
            if step < skipped {
                continue;
            }
            let own = step * width..(step + 1) * width;
            out.extend(row[..self.seen].iter().map(|value| value.clamp(-CLIP, CLIP)));
            out.extend_from_slice(&actions[own.clone()]);
            out.extend(drifts[own.clone()].iter().map(|drift| DRIFT_GAIN * drift));
            out.extend_from_slice(&sizes[own]);
            out.extend_from_slice(&movements[step * moving.len()..][..moving.len()]);
            out.push(paces[step]);
            if let Some(geometry) = geometry {
                geometry.push(self.layout, &moments[step.saturating_sub(Self::WARM_UP)..], out);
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

/// The mean of each step's row and those before it, over the latest [`WINDOW`] steps or as many as there are. A change
/// between two steps has a `blank` of 1: the first step has none, and a window holds one fewer.
fn trailing_means(rows: &[f32], width: usize, blank: usize) -> Vec<f32> {
    let (length, mut sums) = (WINDOW - blank, rows.to_vec());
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
