//! The decoder and the player of a user's model, which its layout keeps.
//!
//! A decoder and a player both depend on `Layout`, so the imports form a circle. The only way to avoid that is to wrap
//! the user's model, and a program could then not downcast it.

use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

use super::{Decoder, Player};

/// What training gives a role besides its policy.
#[derive(Clone, Default)]
pub(crate) struct Companions {
    pub decoder: Option<Arc<Decoder>>,
    pub player: Option<Arc<Player>>,
}

/// Where a layout keeps the companions of a user's model, which has no field for them. A team hands such a model out
/// under its own type, so that a program can downcast it. A copy of the layout starts empty.
#[derive(Default)]
pub(crate) struct Slot(RwLock<Companions>);

impl Slot {
    pub fn get(&self) -> Companions {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&self, companions: Companions) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = companions;
    }
}

impl Clone for Slot {
    fn clone(&self) -> Self {
        Self::default()
    }
}

/// All slots are equal, so that comparing layouts ignores them.
impl PartialEq for Slot {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slot").finish_non_exhaustive()
    }
}
