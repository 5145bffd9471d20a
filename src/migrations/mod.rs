//! Reading what earlier releases stored. `tests/stored` has files of each version.
//!
//! The live code only asks which version it has met, and calls the code here that brings it up to date. A field that an
//! older file merely lacks needs no migration, and has a serde default where it is declared. NPZ files need none
//! either, since their versions only add arrays.

mod checkpoints;
mod models;
mod runs;
mod sweeps;

pub(crate) use runs::first_release_run;
