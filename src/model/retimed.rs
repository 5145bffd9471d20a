//! An agent's steps, resampled to the rate that its model learned at.

use std::collections::BTreeMap;

use super::{Layout, UNLIKE};
use crate::demos::Demonstrations;
use crate::error::Result;
use crate::text::{listed, two_digits};
use crate::warning::{Warning, WarningKind};

/// Past this factor between two rates, the times are more likely in other units, and nothing is resampled.
const MOST_RESAMPLING: f64 = 16.0;

#[derive(Clone, Debug)]
pub(crate) struct Retimed {
    /// The agent alone, with only the steps at which it is present.
    pub demos: Demonstrations,
    /// For each episode, how many steps at the model's rate one recorded step lasts. `None` where the rates agree.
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

    /// For each episode, how many resampled steps there are for each recorded one.
    pub fn applied_factors(&self) -> impl Iterator<Item = f64> {
        self.factors.iter().copied().map(applied)
    }

    /// A warning for each rate that differs from the model's, with the episodes that have it.
    pub fn warnings(&self) -> Vec<Warning> {
        let mut episodes_by_rate = BTreeMap::<(String, bool), Vec<String>>::new();
        for (episode, &factor) in self.demos.episodes().zip(&self.factors) {
            let Some(factor) = factor else { continue };
            episodes_by_rate
                .entry((two_digits(1.0 / factor), can_resample(factor)))
                .or_default()
                .push(episode.name());
        }
        let warning = |((ratio, is_resampled), mut episodes): ((String, bool), Vec<String>)| {
            episodes.dedup();
            let episodes = listed(episodes.iter()).unwrap_or_default();
            let fact = format!("in episode {episodes}, steps come {ratio} times as often as in training");
            if is_resampled {
                return Warning::new(
                    WarningKind::Resampled,
                    format!("{fact}, so they are decoded at the model's rate"),
                );
            }
            let message = format!(
                "{fact}, which is {UNLIKE}, and too far off to convert; are the times in other units?"
            );
            Warning::new(WarningKind::UnlikeTrainingData, message)
        };
        episodes_by_rate.into_iter().map(warning).collect()
    }
}

fn can_resample(factor: f64) -> bool {
    factor.max(1.0 / factor) <= MOST_RESAMPLING
}

fn applied(factor: Option<f64>) -> f64 {
    factor.filter(|&factor| can_resample(factor)).unwrap_or(1.0)
}
