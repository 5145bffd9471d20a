//! Every integration test, in one binary, since linking Burn is slow. All use the public API alone.

mod chunks;
#[cfg(feature = "cli")]
mod cli;
mod csv;
mod decoders;
mod devices;
mod dirty;
mod embedding;
mod environments;
mod files;
mod guessed_labels;
mod inference;
mod kinds;
mod label_files;
#[cfg(feature = "report")]
mod labelling_page;
mod labels;
mod learners;
mod library;
mod likeness;
mod patrol;
mod pitfalls;
mod play;
mod recognition;
#[cfg(feature = "report")]
mod report;
mod roles;
mod runs;
mod stored;
mod support;
mod sweeps;
mod synthetic;
mod tables;
mod times;
mod trackers;
mod trust;
mod unlike;
mod voles;
