//! A decoder in a model's files or a checkpoint.

use std::any::Any;

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::{Decoder, Evidence, Weights};
use crate::error::ensure;
use crate::model::{Gaussians, Layout, Networks, TimeScales, Trees};

const MISFIT: &str = "the decoder does not fit the model";

/// Everything about a decoder but its tensors.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DecoderDesign {
    pub sources: Vec<SourceDesign>,
    pub known: Vec<bool>,
    pub switches: Vec<f32>,
    pub weights: [Weights; 2],
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SourceDesign {
    Networks { count: usize, width: usize },
    Gaussians { features: Vec<usize> },
    Trees(TimeScales),
    Custom { name: String },
}

/// Whether a stored tensor must have the shape of the one that it replaces.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shape {
    Same,
    Any,
}

impl Shape {
    pub fn allows(self, stored: [usize; 2], tensor: &Tensor<2>) -> bool {
        stored == tensor.dims() || (self == Self::Any && !stored.contains(&0))
    }
}

impl SourceDesign {
    fn of(source: &dyn Evidence) -> Self {
        let any: &dyn Any = source;
        if let Some(Networks(networks)) = any.downcast_ref() {
            Self::Networks { count: networks.len(), width: networks[0].width() }
        } else if let Some(Gaussians { features, .. }) = any.downcast_ref() {
            Self::Gaussians { features: features.clone() }
        } else if let Some(Trees { scales, .. }) = any.downcast_ref() {
            Self::Trees(*scales)
        } else {
            Self::Custom { name: source.name().into() }
        }
    }

    /// A source for stored tensors to fill. A user's source is looked up in `custom`.
    fn blank(
        self,
        layout: &Layout,
        custom: &[Box<dyn Evidence>],
        device: &Device,
    ) -> Result<Box<dyn Evidence>, String> {
        match self {
            Self::Networks { count, width } => {
                Ok(Box::new(Networks::blank(count, width, layout, device).ok_or(MISFIT)?))
            }
            Self::Gaussians { features } => {
                Ok(Box::new(Gaussians::blank(features, layout, device).ok_or(MISFIT)?))
            }
            Self::Trees(scales) if scales.is_valid() => Ok(Box::new(Trees::unfitted(scales, device))),
            Self::Trees(_) => Err(MISFIT.into()),
            Self::Custom { name } => match custom.iter().find(|source| source.name() == name) {
                Some(source) => Ok(source.clone()),
                None => Err(format!(
                    "it decodes with the custom evidence `{name}`; give that to `Team::loader` in Rust"
                )),
            },
        }
    }
}

impl DecoderDesign {
    /// A decoder for stored tensors to fill, or the reason why it cannot be made. `custom` has the user's sources.
    pub fn blank(
        self,
        layout: &Layout,
        custom: &[Box<dyn Evidence>],
        device: &Device,
    ) -> Result<Decoder, String> {
        let Self { sources, known, switches, weights } = self;
        let count = layout.subtasks();
        let fits = known.len() == count
            && switches.len() == (count + 1) * count
            && weights.iter().all(|weights| weights.sources.len() == sources.len());
        ensure!(fits, String::from, "{MISFIT}");
        let sources = sources.into_iter().map(|source| source.blank(layout, custom, device));
        Ok(Decoder { sources: sources.collect::<Result<_, _>>()?, known, switches, weights })
    }
}

impl Decoder {
    /// `None` if ζ and π decode alone.
    pub(crate) fn design(&self) -> Option<DecoderDesign> {
        (!self.is_empty()).then(|| DecoderDesign {
            sources: self.sources.iter().map(|source| SourceDesign::of(&**source)).collect(),
            known: self.known.clone(),
            switches: self.switches.clone(),
            weights: self.weights.clone(),
        })
    }

    /// Each tensor, with the name under which it is stored.
    pub(crate) fn named_tensors(&mut self) -> Vec<(String, &mut Tensor<2>, Shape)> {
        let mut named = Vec::new();
        for source in &mut self.sources {
            let (prefix, shape) = match SourceDesign::of(&**source) {
                SourceDesign::Custom { name } => (format!("evidence.{name}"), Shape::Any),
                SourceDesign::Trees(_) => ("recogniser".into(), Shape::Any),
                _ => ("recogniser".into(), Shape::Same),
            };
            for (name, tensor) in source.parameters() {
                named.push((format!("{prefix}.{name}"), tensor, shape));
            }
        }
        named
    }

    pub(crate) fn to_device(&self, device: &Device) -> Self {
        let mut moved = self.clone();
        for (_, tensor, _) in moved.named_tensors() {
            *tensor = tensor.clone().to_device(device);
        }
        moved
    }
}
