//! The machinery that the learners share.

pub(crate) mod adam;
pub(super) mod advantage;
pub(super) mod distribution;
pub(super) mod dropout;
pub(super) mod replay;
pub(crate) mod roles;
pub(super) mod rollout;
pub(super) mod table;
pub(super) mod tally;
