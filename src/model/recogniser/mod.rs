//! What tells subtasks from the steps around a moment, beside ζ and π. It plays no part in acting.

mod convolutions;
mod cues;
mod profiles;

use burn::tensor::{Device, Tensor};
pub(crate) use convolutions::Convolutions;
pub(crate) use cues::Cues;
pub(crate) use profiles::Profiles;
use serde::{Deserialize, Serialize};

use super::Layout;
use crate::error::Result;
use crate::limits;

/// The most networks that a stored recogniser may claim.
const MOST_NETWORKS: usize = 16;

/// Which steps an answer may draw on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum View {
    /// The whole episode.
    Whole,
    /// The step itself and those before it.
    Past,
}

/// How much each source counts in decoding. Each multiplies a log probability.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Weights {
    pub networks: f32,
    pub profiles: f32,
    /// The switches that were counted in the labels.
    pub switches: f32,
    pub zeta: f32,
    pub pi: f32,
    /// What each step costs a subtask that has no labels, beside the labelled one that is recognised best.
    pub unlabelled_cost: f32,
}

impl Weights {
    /// Whether π counts for more than the recogniser.
    pub fn policies_lead(&self) -> bool {
        self.pi > self.networks + self.profiles
    }

    pub fn without_evidence(self) -> Self {
        Self { networks: 0.0, profiles: 0.0, ..self }
    }

    /// The same balance, with the same likeliest path, and surer or less sure.
    pub fn times(self, factor: f32) -> Self {
        Self {
            networks: factor * self.networks,
            profiles: factor * self.profiles,
            switches: factor * self.switches,
            zeta: factor * self.zeta,
            pi: factor * self.pi,
            unlabelled_cost: factor * self.unlabelled_cost,
        }
    }
}

/// Everything about a recogniser but its tensors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Design {
    pub networks: usize,
    pub width: usize,
    /// The cues that the profiles describe.
    pub profile_cues: Vec<usize>,
    /// The subtasks that it has seen examples of.
    pub known: Vec<bool>,
    /// The log probability of each switch, laid out as ζ's logits are.
    pub switches: Vec<f32>,
    /// For each [`View`].
    pub weights: [Weights; 2],
}

#[derive(Clone)]
pub(crate) struct Recogniser {
    pub design: Design,
    pub networks: Vec<Convolutions>,
    /// For each [`View`].
    pub profiles: [Profiles; 2],
}

/// Log probabilities of each subtask at each step, one step after another. A source that is missing gives zeros.
#[derive(Clone, Default)]
pub(crate) struct Evidence {
    pub networks: Vec<f32>,
    pub profiles: Vec<f32>,
}

impl Recogniser {
    /// A recogniser for stored tensors to fill, or `None` if the design does not fit the layout.
    pub fn blank(design: Design, layout: &Layout, device: &Device) -> Option<Self> {
        let (count, cues) = (layout.subtasks(), Cues::new(layout).width());
        let fits = design.networks <= MOST_NETWORKS
            && (1..=limits::RECOGNISER_WIDTH).contains(&design.width)
            && (1..=Profiles::MOST_CUES).contains(&design.profile_cues.len())
            && design.profile_cues.iter().all(|&cue| cue < cues)
            && (design.known.len(), design.switches.len()) == (count, (count + 1) * count);
        fits.then(|| Self {
            networks: vec![Convolutions::zeros(cues, design.width, count, device); design.networks],
            profiles: [(); 2].map(|()| Profiles::zeros(design.profile_cues.len(), count, device)),
            design,
        })
    }

    pub fn set_networks(&mut self, networks: Vec<Convolutions>) {
        self.design.networks = networks.len();
        self.networks = networks;
    }

    pub fn named_tensors(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let mut all = Vec::new();
        for (number, network) in self.networks.iter_mut().enumerate() {
            let named = network.named_tensors().into_iter();
            all.extend(named.map(|(name, tensor)| (format!("network{number}.{name}"), tensor)));
        }
        for (view, profiles) in ["whole", "past"].into_iter().zip(&mut self.profiles) {
            let named = profiles.named_tensors().into_iter();
            all.extend(named.map(|(name, tensor)| (format!("profiles.{view}.{name}"), tensor)));
        }
        all
    }

    /// The networks' mean log probabilities at every row of a strip of cues, in which episodes lie at least
    /// [`Cues::PAST`] rows of zeros apart.
    pub fn log_shares(&self, cues: &Cues<'_>, strip: &[f32], view: View) -> Result<Vec<f32>> {
        let mut means = vec![0.0; strip.len() / cues.width() * self.design.known.len()];
        let weight = 1.0 / self.networks.len() as f32;
        for network in &self.networks {
            let shares = network.log_shares(strip, view)?;
            means.iter_mut().zip(shares).for_each(|(mean, share)| *mean += weight * share);
        }
        Ok(means)
    }

    /// The evidence for the last step of a strip, from the past alone.
    pub fn latest_evidence(&self, cues: &Cues<'_>, strip: &[f32]) -> Result<Evidence> {
        let mut networks = self.log_shares(cues, strip, View::Past)?;
        let row = cues.for_profiles(
            &strip[strip.len() - cues.width()..],
            &self.design.profile_cues,
            View::Past,
            &[],
        );
        Ok(Evidence {
            networks: networks.split_off(networks.len() - self.design.known.len()),
            profiles: self.profiles[View::Past as usize].log_shares(&row)?,
        })
    }
}
