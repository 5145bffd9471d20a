//! A model that is borrowed, or else owned and shared between copies.

use std::ops::Deref;
use std::sync::Arc;

use super::AgentModel;

#[derive(Clone)]
pub(crate) enum Held<'a> {
    Borrowed(&'a dyn AgentModel),
    Shared(Arc<dyn AgentModel>),
}

impl Held<'_> {
    pub fn into_owned(self) -> Held<'static> {
        match self {
            Self::Borrowed(model) => Held::Shared(model.clone_model().into()),
            Self::Shared(model) => Held::Shared(model),
        }
    }
}

impl Deref for Held<'_> {
    type Target = dyn AgentModel;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Borrowed(model) => *model,
            Self::Shared(model) => &**model,
        }
    }
}
