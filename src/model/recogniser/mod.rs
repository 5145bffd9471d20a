//! The built-in sources of evidence, which classify a step's subtask from the steps around it.

mod boosting;
mod convolutions;
mod densities;
mod features;
mod gaussians;
mod growing;
mod networks;
mod spans;
mod trees;

pub(crate) use convolutions::Convolutions;
pub(crate) use densities::Densities;
pub(crate) use features::Features;
pub(crate) use gaussians::{Gaussians, best_columns, columns_of};
pub(crate) use networks::Networks;
pub(crate) use spans::TimeScales;
pub(crate) use trees::Trees;
