//! What a column of a table can mean.

/// The meaning of a column. The order matters: keys come before `Observation`, and values from there on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Episode,
    Step,
    Agent,
    Role,
    Subtask,
    Observation,
    Continuous,
    Discrete,
    Movement,
    Position,
    /// A tracker's confidence in a point.
    Likelihood,
    Mask,
    Reward,
    Terminated,
    Truncated,
    Won,
    Waiting,
}
