//! The policies by which a `dtil` model acts. The weights that play best do not predict best, so it keeps both.

use std::sync::Arc;

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use super::{AgentModel, ChunkDesign, ChunkPolicy, Level, Network};
use crate::random::{self, Stream};

/// ζ and π as fitted and practised for play. Scores and decoding never use them.
#[derive(Clone)]
pub(crate) struct Player {
    /// It has the shape of the model that predicts.
    pub model: Box<dyn AgentModel>,
    /// For continuous actions, this stands in for that model's π.
    pub chunks: Option<ChunkPolicy>,
    pub has_practised: bool,
}

/// All that it takes to make a player ready for its stored tensors.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PlayerDesign {
    pub chunks: Option<ChunkDesign>,
    has_practised: bool,
}

impl Player {
    pub fn of(model: &dyn AgentModel) -> Option<&Self> {
        Network::of(model)?.player.as_deref()
    }

    /// A player that starts with a model's weights.
    pub fn new(model: &dyn AgentModel, chunks: Option<ChunkPolicy>) -> Self {
        let mut model = model.clone_model();
        if let Some(network) = Network::of_mut(&mut *model) {
            (network.recogniser, network.player) = (None, None);
        }
        Self { model, chunks, has_practised: false }
    }

    /// `None` if the design does not fit the model.
    pub fn blank(design: PlayerDesign, model: &dyn AgentModel) -> Option<Self> {
        let (layout, rng) = (model.layout(), &mut random::generator(0, Stream::Agent, 0));
        if design.chunks.as_ref().is_some_and(|chunks| !chunks.fits(layout)) {
            return None;
        }
        let chunks = design.chunks.map(|chunks| ChunkPolicy::blank(chunks, layout, rng, &model.device()));
        Some(Self { has_practised: design.has_practised, ..Self::new(model, chunks) })
    }

    /// A model that predicts as this one does, and acts as the player does. A custom model has no place for a second
    /// set of weights, so there the player's do both.
    pub fn joined_to(&self, model: &dyn AgentModel) -> Box<dyn AgentModel> {
        let Some(mut network) = Network::of(model).cloned() else { return self.model.clone() };
        network.player = Some(Arc::new(self.clone()));
        Box::new(network)
    }

    pub fn design(&self) -> PlayerDesign {
        PlayerDesign {
            chunks: self.chunks.as_ref().map(|chunks| chunks.design.clone()),
            has_practised: self.has_practised,
        }
    }

    /// The tensors that one level learns.
    pub fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        match &mut self.chunks {
            Some(chunks) if level == Level::Action => chunks.network.parameters(),
            _ => self.model.parameters(level),
        }
    }

    /// Changes each tensor that it acts by, given with the name under which it is stored.
    pub fn visit_tensors<E>(
        &mut self,
        mut visit: impl FnMut(String, &mut Tensor<2>) -> Result<(), E>,
    ) -> Result<(), E> {
        for (level, word) in super::store::LEVELS {
            let named = match &mut self.chunks {
                Some(chunks) if level == Level::Action => chunks.named_tensors(),
                _ => super::named_parameters(&mut *self.model, level),
            };
            named
                .into_iter()
                .try_for_each(|(name, tensor)| visit(format!("player.{word}.{name}"), tensor))?;
        }
        Ok(())
    }
}
