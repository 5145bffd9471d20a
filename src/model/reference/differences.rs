//! Saying how new data differs from the training data.

use super::{Profile, Reference};
use crate::demos::Trajectory;
use crate::space::AgentSpace;
use crate::text::{decimals, listed, two_digits};

/// Scripts look for these words.
pub(crate) const UNLIKE: &str = "unlike the training data";
/// Fewer steps than this say nothing.
const LEAST_STEPS: usize = 20;
/// Sizes must differ by this factor in most columns, or by the second in one. Subjects differ by less.
const FACTORS: (f64, f64) = (1.5, 3.0);
/// And by this many standard errors, or by more where many episodes each have their chance.
const ERRORS: f64 = 3.0;
/// So many columns are described, and the rest only counted.
const MOST_DESCRIBED: usize = 3;

impl Reference {
    /// How an agent's trajectories differ: all together, or else those episodes that do.
    pub fn differences_of(&self, trajectories: &[Trajectory<'_>], space: &AgentSpace) -> Option<String> {
        let (mut overall, mut odd, mut first) = (Profile::new(self), Vec::new(), None);
        let errors = (ERRORS.powi(2) + 2.0 * (trajectories.len() as f64).ln()).sqrt();
        for &trajectory in trajectories.iter().filter(|_| !self.columns.is_empty()) {
            let own = self.profile(trajectory);
            overall.absorb(&own);
            if let Some(how) = self.describe(&own, space, errors) {
                odd.push(trajectory.episode().name());
                first.get_or_insert(how);
            }
        }
        let present = trajectories.iter().filter(|own| own.steps().next().is_some()).count();
        let is_minority = 2 * odd.len() <= present;
        odd.dedup();
        let episodes =
            listed(odd.iter()).map(|list| format!("episode{} {list}", if odd.len() > 1 { "s" } else { "" }));
        match (self.describe(&overall, space, ERRORS), episodes) {
            (Some(how), Some(episodes)) if is_minority => {
                Some(warning(&format!("this data, and above all {episodes}, is"), &how))
            }
            (Some(how), _) => Some(warning("this data is", &how)),
            (None, Some(episode)) if odd.len() == 1 => Some(warning(&format!("{episode} is"), &first?)),
            (None, episodes) => {
                Some(warning(&format!("{} are", episodes?), &format!("in the first, {}", first?)))
            }
        }
    }

    /// How the steps of a profile differ, if they do.
    pub fn differences(&self, profile: &Profile, space: &AgentSpace) -> Option<String> {
        self.describe(profile, space, ERRORS).map(|how| warning("this data is", &how))
    }

    fn describe(&self, profile: &Profile, space: &AgentSpace, errors: f64) -> Option<String> {
        if profile.steps < LEAST_STEPS {
            return None;
        }
        let name = |column: usize| match column.checked_sub(space.observation_width) {
            None => format!("`{}`", space.observation_name(column)),
            Some(axis) => format!("`{}`", space.action_name(axis)),
        };
        let mut parts = Vec::new();
        let (ratios, common) = self.size_ratios(profile, errors);
        if let Some(ratio) = common {
            parts.push(format!(
                "a step in {} is {} times as large, as with other units or another frame rate{}",
                listed(ratios.iter().map(|&(column, ..)| name(column)))?,
                two_digits(ratio),
                if ratio < 1.0 { ", or an agent that mostly rests" } else { "" }
            ));
        }
        for (column, (usual, own)) in self.columns.iter().zip(&profile.columns).enumerate() {
            let [low, high] = usual.range;
            let digits = if low < high { decimals(f64::from(high - low) / 10.0) } else { 2 };
            parts.extend(own.mostly_outside().map(|mean| {
                format!(
                    "{} is around {mean:.digits$}, where it was {low:.digits$} to {high:.digits$}",
                    name(column)
                )
            }));
        }
        // Within one trajectory, an agent may well keep still along one axis.
        let is_far = |&&(_, log, is_sure): &&(usize, f64, bool)| {
            is_sure && log.abs() > FACTORS.1.ln() && (log > 0.0 || profile.samples() > 1)
        };
        for &(column, log, _) in ratios.iter().filter(is_far).filter(|_| common.is_none()) {
            parts.push(format!("a step in {} is {} times as large", name(column), two_digits(log.exp())));
        }
        if parts.len() > MOST_DESCRIBED {
            let more = parts.split_off(MOST_DESCRIBED).len();
            parts.push(format!("and {more} more"));
        }
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    /// Each real column, the log of its size against training's, and whether that is beyond chance. Then the median
    /// ratio, if most columns have grown, or most have shrunk.
    fn size_ratios(&self, profile: &Profile, errors: f64) -> (Vec<(usize, f64, bool)>, Option<f64>) {
        let noise = (1.0 / profile.samples() as f64 + 1.0 / self.samples.max(1) as f64).sqrt();
        let ratio = |column: usize| {
            let (usual, size) = (self.columns[column].size?, profile.columns[column].log_size()?);
            let (log, [least, most]) = (size - f64::from(usual.overall), usual.extremes.map(f64::from));
            // One trajectory may lack the quickest behaviour, and a short one may be all rest.
            let may_be_chance = profile.samples() == 1 && (least - FACTORS.1.ln()..most).contains(&size)
                || log < 0.0 && profile.steps < Profile::SAMPLE_STEPS;
            Some((column, log, !may_be_chance && log.abs() > errors * noise * f64::from(usual.spread)))
        };
        let ratios: Vec<(usize, f64, bool)> = (0..self.columns.len()).filter_map(ratio).collect();
        let common = |sign: f64| {
            let moved = ratios.iter().filter(|(_, log, is_sure)| *is_sure && sign * log > FACTORS.0.ln());
            let mut logs: Vec<f64> = moved.map(|(_, log, _)| *log).collect();
            logs.sort_by(f64::total_cmp);
            (logs.len() >= 2 && 2 * logs.len() > ratios.len()).then(|| logs[logs.len() / 2].exp())
        };
        let common = common(1.0).or_else(|| common(-1.0));
        let agrees = |(_, log, _): &(usize, f64, bool)| {
            common.is_none_or(|ratio| log * ratio.ln().signum() > FACTORS.0.ln())
        };
        (ratios.iter().copied().filter(agrees).collect(), common)
    }
}

fn warning(subject: &str, how: &str) -> String {
    format!("{subject} {UNLIKE}: {how}. The decoding may be wrong, however sure it seems")
}
