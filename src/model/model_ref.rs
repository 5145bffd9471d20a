//! A model that is borrowed, or else owned and shared between copies.

use std::ops::Deref;
use std::sync::Arc;

use super::AgentModel;

#[derive(Clone)]
pub(crate) enum ModelRef<'a> {
    Borrowed(&'a dyn AgentModel),
    Shared(Arc<dyn AgentModel>),
}

impl ModelRef<'_> {
    pub fn into_owned(self) -> ModelRef<'static> {
        match self {
            Self::Borrowed(model) => ModelRef::Shared(model.clone_model().into()),
            Self::Shared(model) => ModelRef::Shared(model),
        }
    }
}

impl Deref for ModelRef<'_> {
    type Target = dyn AgentModel;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Borrowed(model) => *model,
            Self::Shared(model) => &**model,
        }
    }
}
