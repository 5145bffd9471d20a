//! Demonstrations as an archive of NumPy arrays.

mod read;
mod write;

pub(super) use read::read;
pub(super) use write::write;

/// The newest format version, which is stored as the array `dtil_format_version`. A file without that is version 1.
/// Version 2 adds missing values, actions of several parts, waiting, roles, times and the names of columns.
/// Version 3 adds each agent's own times.
const VERSION: i64 = 3;
