//! Every integration test, in one binary, since linking Burn is slow. All use the public API alone.

#[cfg(feature = "cli")]
mod cli;
mod csv;
mod devices;
mod environments;
mod files;
mod inference;
mod learners;
mod pitfalls;
#[cfg(feature = "report")]
mod report;
mod runs;
mod stored;
mod support;
mod sweeps;
mod synthetic;
