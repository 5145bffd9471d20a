//! The built-in learners, one to a file.

pub(super) mod bc;
pub(super) mod btil;
pub(super) mod dtil;
pub(super) mod gail;
pub(super) mod hbc;
pub(super) mod paper;
