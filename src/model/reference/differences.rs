//! Saying how new data differs from the training data.

use super::{DataSummary, Reference};
use crate::demos::Trajectory;
use crate::space::AgentSpace;
use crate::text::{decimals, listed, two_digits};

/// Scripts look for these words.
pub(crate) const UNLIKE: &str = "unlike the training data";
/// Fewer steps than this are not compared.
const LEAST_STEPS: usize = 20;
/// Sizes are reported if most columns differ from training by this factor. Subjects differ by less.
const COMMON_FACTOR: f64 = 1.5;
/// A single column's size is reported if it differs by this factor.
const SINGLE_FACTOR: f64 = 3.0;
/// A size must also differ by this many standard errors.
const STANDARD_ERRORS: f64 = 3.0;
/// This many differences are described, and the rest only counted.
const MOST_DESCRIBED: usize = 3;

/// A real-valued column's typical size in new data, against its size in the training data.
struct SizeRatio {
    column: usize,
    /// The log of the ratio.
    log: f64,
    /// Whether the difference is beyond chance.
    is_significant: bool,
}

impl Reference {
    /// A warning if an agent's trajectories differ from the training data, either as a whole or in some episodes.
    pub fn differences_of(&self, trajectories: &[Trajectory<'_>], space: &AgentSpace) -> Option<String> {
        if self.columns.is_empty() {
            return None;
        }
        // Each episode is a test of its own, so the threshold rises with their number.
        let errors = (STANDARD_ERRORS.powi(2) + 2.0 * (trajectories.len() as f64).ln()).sqrt();
        let mut overall = DataSummary::new(self);
        let mut odd_episodes = Vec::new();
        let mut first_difference = None;
        for &trajectory in trajectories {
            let summary = self.summarise(trajectory);
            overall.absorb(&summary);
            if let Some(how) = self.describe(&summary, space, errors) {
                odd_episodes.push(trajectory.episode().name());
                first_difference.get_or_insert(how);
            }
        }
        let present = trajectories.iter().filter(|trajectory| trajectory.steps().next().is_some()).count();
        let is_minority = 2 * odd_episodes.len() <= present;
        odd_episodes.dedup();
        let noun = if odd_episodes.len() > 1 { "episodes" } else { "episode" };
        let episodes = listed(odd_episodes.iter()).map(|list| format!("{noun} {list}"));
        match (self.describe(&overall, space, STANDARD_ERRORS), episodes) {
            (Some(how), Some(episodes)) if is_minority => {
                Some(warning(&format!("this data, and above all {episodes}, is"), &how))
            }
            (Some(how), _) => Some(warning("this data is", &how)),
            (None, Some(episode)) if odd_episodes.len() == 1 => {
                Some(warning(&format!("{episode} is"), &first_difference?))
            }
            (None, episodes) => {
                Some(warning(&format!("{} are", episodes?), &format!("in the first, {}", first_difference?)))
            }
        }
    }

    /// A warning if the summarised steps differ from the training data.
    pub fn differences(&self, summary: &DataSummary, space: &AgentSpace) -> Option<String> {
        self.describe(summary, space, STANDARD_ERRORS).map(|how| warning("this data is", &how))
    }

    /// Lists the differences, if there are any. A size must differ by `errors` standard errors to count.
    fn describe(&self, summary: &DataSummary, space: &AgentSpace, errors: f64) -> Option<String> {
        if summary.steps < LEAST_STEPS {
            return None;
        }
        let name = |column: usize| match column.checked_sub(space.observation_width) {
            None => format!("`{}`", space.observation_name(column)),
            Some(axis) => format!("`{}`", space.action_name(axis)),
        };
        let mut parts = Vec::new();
        let ratios = self.size_ratios(summary, errors);
        let common = common_ratio(&ratios);
        if let Some(common) = common {
            let agreeing =
                ratios.iter().filter(|ratio| ratio.log * common.ln().signum() > COMMON_FACTOR.ln());
            parts.push(format!(
                "a step in {} is {} times as large, as with other units or another frame rate{}",
                listed(agreeing.map(|ratio| name(ratio.column)))?,
                two_digits(common),
                if common < 1.0 { ", or an agent that mostly rests" } else { "" }
            ));
        }
        for (column, (usual, found)) in self.columns.iter().zip(&summary.columns).enumerate() {
            let Some(mean) = found.mostly_outside() else { continue };
            let [low, high] = usual.range;
            let digits = if low < high { decimals(f64::from(high - low) / 10.0) } else { 2 };
            parts.push(format!(
                "{} is around {mean:.digits$}, where it was {low:.digits$} to {high:.digits$}",
                name(column)
            ));
        }
        if common.is_none() {
            for &SizeRatio { column, log, is_significant } in &ratios {
                // Within one trajectory, an agent may well keep still along one axis.
                let is_telling = log > 0.0 || summary.samples() > 1;
                if is_significant && is_telling && log.abs() > SINGLE_FACTOR.ln() {
                    let ratio = two_digits(log.exp());
                    parts.push(format!("a step in {} is {ratio} times as large", name(column)));
                }
            }
        }
        if parts.len() > MOST_DESCRIBED {
            let more = parts.split_off(MOST_DESCRIBED).len();
            parts.push(format!("and {more} more"));
        }
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    /// The ratio for each column whose size is known both for the summarised steps and for the training data.
    fn size_ratios(&self, summary: &DataSummary, errors: f64) -> Vec<SizeRatio> {
        let noise = (1.0 / summary.samples() as f64 + 1.0 / self.samples.max(1) as f64).sqrt();
        let ratio = |column: usize| {
            let usual = self.columns[column].size?;
            let size = summary.columns[column].log_size()?;
            let log = size - f64::from(usual.overall);
            let [least, most] = usual.extremes.map(f64::from);
            // One trajectory may lack the quickest behaviour, and a short one may be all rest.
            let may_be_chance = (summary.samples() == 1
                && (least - SINGLE_FACTOR.ln()..most).contains(&size))
                || (log < 0.0 && summary.steps < DataSummary::SAMPLE_STEPS);
            let is_significant = !may_be_chance && log.abs() > errors * noise * f64::from(usual.spread);
            Some(SizeRatio { column, log, is_significant })
        };
        (0..self.columns.len()).filter_map(ratio).collect()
    }
}

/// If most columns have grown, or most have shrunk, the median ratio among them. It takes at least two columns.
fn common_ratio(ratios: &[SizeRatio]) -> Option<f64> {
    let in_direction = |sign: f64| {
        let moved =
            ratios.iter().filter(|ratio| ratio.is_significant && sign * ratio.log > COMMON_FACTOR.ln());
        let mut logs: Vec<f64> = moved.map(|ratio| ratio.log).collect();
        logs.sort_by(f64::total_cmp);
        (logs.len() >= 2 && 2 * logs.len() > ratios.len()).then(|| logs[logs.len() / 2].exp())
    };
    in_direction(1.0).or_else(|| in_direction(-1.0))
}

fn warning(subject: &str, how: &str) -> String {
    format!("{subject} {UNLIKE}: {how}. The decoding may be wrong, however sure it seems")
}
