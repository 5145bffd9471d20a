//! Which file a label came from, and whether a person vouches for it.

use std::ops::Range;
use std::sync::Arc;

/// A file of intervals that demonstrations took labels from.
#[derive(Debug)]
pub(crate) struct LabelFile {
    /// The name that messages use for the file.
    pub name: String,
    /// A hash of its intervals, which does not depend on its name or format.
    pub digest: String,
    /// Whether it has the column `probability`, as the files that dtil writes do.
    pub is_written_by_dtil: bool,
    /// Whether it also has the column `checked`, as the files from the labelling page do.
    pub is_from_page: bool,
}

/// One interval of a file, on one agent's steps.
#[derive(Clone, Debug)]
pub(crate) struct FiledLabel {
    pub file: Arc<LabelFile>,
    pub episode: usize,
    pub steps: Range<usize>,
    /// The subtask's name in the file.
    pub subtask: String,
    /// Whether the file says that a person made or accepted it.
    pub is_checked: bool,
}
