//! The policies by which a `dtil` model acts. The weights that play best do not predict best, so it keeps both.

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use super::{AgentModel, ChunkDesign, ChunkPolicy, Level};
use crate::random::{self, Stream};

/// ζ and π as fitted and practised for play. Scores and decoding never use them.
#[derive(Clone)]
pub struct Player {
    /// It has the shape of the model that predicts.
    pub(crate) model: Box<dyn AgentModel>,
    /// For continuous actions, this stands in for that model's π.
    pub(crate) chunks: Option<ChunkPolicy>,
    pub(crate) has_practised: bool,
}

/// Everything about a [`Player`] but its tensors.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PlayerDesign {
    pub chunks: Option<ChunkDesign>,
    has_practised: bool,
}

impl Player {
    /// A player that starts with a model's weights.
    pub(crate) fn new(model: &dyn AgentModel, chunks: Option<ChunkPolicy>) -> Self {
        Self { model: model.clone_model(), chunks, has_practised: false }
    }

    /// A player for stored tensors to fill, or `None` if the design does not fit the model.
    pub(crate) fn blank(design: PlayerDesign, model: &dyn AgentModel) -> Option<Self> {
        let layout = model.layout();
        let rng = &mut random::generator(0, Stream::Agent, 0);
        if design.chunks.as_ref().is_some_and(|chunks| !chunks.fits(layout)) {
            return None;
        }
        let chunks = design.chunks.map(|chunks| ChunkPolicy::blank(chunks, layout, rng, &model.device()));
        Some(Self { has_practised: design.has_practised, ..Self::new(model, chunks) })
    }

    pub(crate) fn design(&self) -> PlayerDesign {
        PlayerDesign {
            chunks: self.chunks.as_ref().map(|chunks| chunks.design.clone()),
            has_practised: self.has_practised,
        }
    }

    /// The tensors that one level learns.
    pub(crate) fn parameters(&mut self, level: Level) -> Vec<&mut Tensor<2>> {
        match &mut self.chunks {
            Some(chunks) if level == Level::Action => chunks.network.parameters(),
            _ => self.model.parameters(level),
        }
    }

    /// Calls `visit` on each tensor that the player acts by, with the name under which that tensor is stored.
    pub(crate) fn visit_tensors<E>(
        &mut self,
        mut visit: impl FnMut(String, &mut Tensor<2>) -> Result<(), E>,
    ) -> Result<(), E> {
        for (level, level_name) in super::store::LEVELS {
            let named = match &mut self.chunks {
                Some(chunks) if level == Level::Action => chunks.named_tensors(),
                _ => super::named_parameters(&mut *self.model, level),
            };
            for (name, tensor) in named {
                visit(format!("player.{level_name}.{name}"), tensor)?;
            }
        }
        Ok(())
    }
}
