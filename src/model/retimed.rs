//! An agent's steps at its model's rate, where a table shows another.

use std::collections::BTreeMap;

use super::{Layout, UNLIKE};
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::text::{listed, two_digits};

/// Past this factor between two rates, the times are more likely in other units, and nothing is resampled.
const MOST_RESAMPLING: f64 = 16.0;

#[derive(Clone, Debug)]
pub(crate) struct Retimed {
    /// The agent alone, with only the steps at which it is present.
    pub demos: Demonstrations,
    /// For each episode that shows another rate, how many steps at the model's rate one of its own lasts.
    factors: Vec<Option<f64>>,
}

impl Retimed {
    /// `None` unless one of the agent's episodes shows another rate than the layout learned on.
    pub fn new(demos: &Demonstrations, agent: usize, layout: &Layout) -> Result<Option<Self>> {
        let reference = layout.reference();
        let factors: Vec<_> =
            demos.episodes().map(|episode| reference.rate_factor(episode.agent(agent))).collect();
        if factors.iter().all(Option::is_none) {
            return Ok(None);
        }
        let is_real = reference.real_columns(layout.space().observation_width);
        let demos =
            demos.resampled(agent, &factors.iter().copied().map(applied).collect::<Vec<_>>(), &is_real)?;
        Ok(Some(Self { demos, factors }))
    }

    /// For each episode, how many of these steps one of the file's has become.
    pub fn applied_factors(&self) -> impl Iterator<Item = f64> {
        self.factors.iter().copied().map(applied)
    }

    /// A line for each other rate than the model's, with its episodes.
    pub fn warnings(&self) -> Vec<String> {
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for (episode, &factor) in self.demos.episodes().zip(&self.factors) {
            let Some(factor) = factor else { continue };
            let outcome = match can_resample(factor) {
                true => "so they are decoded at the model's rate".into(),
                false => {
                    format!("which is {UNLIKE}, and too far off to convert; are the times in other units?")
                }
            };
            let text =
                format!("steps come {} times as often as in training, {outcome}", two_digits(1.0 / factor));
            found.entry(text).or_default().push(episode.name());
        }
        let line = |(text, mut episodes): (String, Vec<String>)| {
            episodes.dedup();
            Some(format!("in episode {}, {text}", listed(episodes.iter())?))
        };
        found.into_iter().filter_map(line).collect()
    }
}

fn can_resample(factor: f64) -> bool {
    factor.max(1.0 / factor) <= MOST_RESAMPLING
}

fn applied(factor: Option<f64>) -> f64 {
    factor.filter(|&factor| can_resample(factor)).unwrap_or(1.0)
}
