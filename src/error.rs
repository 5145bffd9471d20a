//! The error type, and the place in the data that an error points to.

use std::fmt;
use std::path::{Path, PathBuf};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. Every message names the cause and, where there is one, the place.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file could not be read or written.
    #[error("{}: {source}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What the operating system said.
        source: std::io::Error,
    },
    /// Demonstrations are faulty.
    #[error("{place}{cause}")]
    #[non_exhaustive]
    Data {
        /// Where the fault is, as far as that is known.
        place: Box<Place>,
        /// What the fault is.
        cause: String,
        /// What sort of fault it is.
        kind: DataErrorKind,
    },
    /// A stored model or checkpoint is damaged, or comes from a newer release.
    #[error("{}: {cause}", path.display())]
    #[non_exhaustive]
    Stored {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A setting or an argument is unknown or out of range.
    #[error("{0}")]
    Settings(String),
    /// An environment or a policy failed, or broke its contract.
    #[error("{0}")]
    Environment(String),
    /// Demonstrations, a model and an environment do not describe the same team.
    #[error("{0}")]
    Mismatch(String),
    /// The learner cannot take this input.
    #[error("{0}")]
    Unsupported(String),
    /// A loss, a weight or a model's output is no longer a usable number.
    #[error("{0}")]
    Diverged(String),
    /// A device is missing or failed.
    #[error("{0}")]
    Device(String),
    /// A run's folder is in use, or belongs to another run.
    #[error("{0}")]
    Run(String),
}

/// The faults in demonstrations that a program may want to handle by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DataErrorKind {
    /// A table has no row of column names. [`Columns::names`](crate::Columns::names) can give them.
    NoHeader,
    /// It is not clear what a table's columns are. [`Columns::guess`](crate::Columns::guess) proposes an answer.
    UnclearColumns,
    /// Any other fault. Later releases may give some of these a kind of their own.
    Other,
}

impl Error {
    /// An error for your own [`Environment`](crate::Environment) or policy to return.
    pub fn environment(cause: impl fmt::Display) -> Self {
        Self::Environment(cause.to_string())
    }

    pub(crate) fn data(cause: impl Into<String>) -> Self {
        Place::default().fault(cause)
    }

    /// Says what sort of fault a data error is.
    pub(crate) fn of_kind(mut self, own: DataErrorKind) -> Self {
        if let Self::Data { kind, .. } = &mut self {
            *kind = own;
        }
        self
    }

    pub(crate) fn io(path: &Path) -> impl FnOnce(std::io::Error) -> Self + '_ {
        move |source| Self::Io { path: path.to_owned(), source }
    }

    pub(crate) fn stored(path: &Path, cause: impl Into<String>) -> Self {
        Self::Stored { path: path.to_owned(), cause: cause.into() }
    }

    /// Fills in the parts of a data error's place that the code raising it could not know.
    pub(crate) fn within(mut self, outer: Place) -> Self {
        if let Self::Data { place, .. } = &mut self {
            place.file = place.file.take().or(outer.file);
            place.line = place.line.or(outer.line);
            place.episode = place.episode.take().or(outer.episode);
            place.step = place.step.or(outer.step);
            place.agent = place.agent.take().or(outer.agent);
        }
        self
    }
}

/// A place in a set of demonstrations.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The file that they came from.
    pub file: Option<PathBuf>,
    /// The line of a text file, from 1.
    pub line: Option<u64>,
    /// The episode's name or number.
    pub episode: Option<String>,
    /// The step, as the file numbers it.
    pub step: Option<i64>,
    /// The agent's name or number.
    pub agent: Option<String>,
}

impl Place {
    pub(crate) fn fault(self, cause: impl Into<String>) -> Error {
        Error::Data { place: Box::new(self), cause: cause.into(), kind: DataErrorKind::Other }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.file.as_ref().map(|file| file.display().to_string()),
            self.line.map(|line| format!("line {line}")),
            self.episode.as_ref().map(|episode| format!("episode {episode}")),
            self.step.map(|step| format!("step {step}")),
            self.agent.as_ref().map(|agent| format!("agent {agent}")),
        ];
        let known: Vec<String> = parts.into_iter().flatten().collect();
        if known.is_empty() { Ok(()) } else { write!(f, "{}: ", known.join(", ")) }
    }
}

/// All results, or the first error in their order, whichever thread met one first.
pub(crate) fn in_order<T: Send>(
    results: impl rayon::iter::IndexedParallelIterator<Item = Result<T>>,
) -> Result<Vec<T>> {
    results.collect::<Vec<_>>().into_iter().collect()
}

/// Returns `$kind(message)` from the enclosing function unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($kind(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;
