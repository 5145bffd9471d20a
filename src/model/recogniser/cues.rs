//! What a recogniser is shown of each step.

use std::ops::Range;

use super::View;
use crate::model::Layout;

/// The steps over which recent actions are averaged.
const WINDOW: usize = 9;
const CLIP: f32 = 6.0;
/// The share of an episode's mean that is put down to its subject or its rig, and not to its subtasks.
const BASELINE: f32 = 0.75;
/// These bring the averages to about unit scale.
const DRIFT_GAIN: f32 = 1.5;
const VIGOUR_GAIN: f32 = 1.2;
const PACE_GAIN: f32 = 1.2;

/// The shape of a step's cues: what the agent saw, the flags of the role's members, its action, the mean and the
/// log mean size of its recent actions, the log mean size of each smooth observation value's recent changes, the log
/// length of the mean action, which is the same in every direction, and a 1. A row of zeros is no step at all.
pub(crate) struct Cues<'a> {
    layout: &'a Layout,
    seen: usize,
    actions: usize,
}

impl<'a> Cues<'a> {
    /// How many steps before a moment, and after it, the evidence depends on.
    pub const PAST: usize = 31;
    pub const FUTURE: usize = 24;
    /// How many steps before a moment its own cues depend on.
    pub const WARM_UP: usize = WINDOW - 1;

    pub fn new(layout: &'a Layout) -> Self {
        Self { layout, seen: layout.member_flags().end, actions: layout.action_feature_width() }
    }

    pub fn width(&self) -> usize {
        self.seen + 3 * self.actions + self.layout.moving().len() + 2
    }

    /// Where the averages of recent actions are.
    pub fn averages(&self) -> Range<usize> {
        self.seen + self.actions..self.width() - 1
    }

    /// Where the sizes of the observation's recent changes are.
    pub fn movements(&self) -> Range<usize> {
        self.seen + 3 * self.actions..self.pace()
    }

    /// Every cue but the members' flags, the muted values and the closing 1.
    pub fn describable(&self) -> Vec<usize> {
        let (flags, muted) = (self.layout.member_flags(), self.layout.muted());
        (0..self.width() - 1).filter(|cue| !flags.contains(cue) && !muted.contains(cue)).collect()
    }

    /// Those that a profile may describe. With few labels, the movements only blur it.
    pub fn profiled(&self) -> Vec<usize> {
        self.describable().into_iter().filter(|cue| !self.movements().contains(cue)).collect()
    }

    pub fn pace(&self) -> usize {
        self.width() - 2
    }

    /// Adds the cues of consecutive steps, each an encoded row and action. The first `skipped` only warm up.
    pub fn push<'b>(
        &self,
        steps: impl Iterator<Item = (&'b [f32], &'b [f32])>,
        skipped: usize,
        out: &mut Vec<f32>,
    ) {
        let (mut actions, mut sums) = (Vec::new(), vec![0.0; 2 * self.actions]);
        let moving = self.layout.moving();
        let (mut before, mut changes, mut movements) = (None::<&[f32]>, Vec::new(), vec![0.0; moving.len()]);
        for (step, (row, action)) in steps.enumerate() {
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
            out.push(1.0);
        }
    }

    /// The chosen cues of each row of a strip. With the whole episode in view, the averages are centred on the
    /// step, and the observation loses part of `mean`, its mean over the episode.
    pub fn for_profiles(&self, strip: &[f32], chosen: &[usize], view: View, mean: &[f32]) -> Vec<f32> {
        let (width, averages) = (self.width(), self.averages());
        let lead = if view == View::Whole { WINDOW / 2 } else { 0 };
        let baseline =
            |&cue: &usize| mean.get(cue).filter(|_| view == View::Whole).map_or(0.0, |mean| BASELINE * mean);
        let baselines: Vec<f32> = chosen.iter().map(baseline).collect();
        let mut values = Vec::with_capacity(strip.len() / width * chosen.len());
        for (index, now) in strip.chunks(width).enumerate() {
            let ahead = strip[index * width..].chunks(width).take(lead + 1);
            let later = ahead.take_while(|row| row[width - 1] != 0.0).last().unwrap_or(now);
            let value = |(cue, baseline): (&usize, &f32)| {
                if averages.contains(cue) { later[*cue] } else { now[*cue] - baseline }
            };
            values.extend(chosen.iter().zip(&baselines).map(value));
        }
        values
    }
}
